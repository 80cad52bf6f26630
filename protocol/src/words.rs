//! Requests and values in words, the same in a terminal, a chat and a browser.

use jiff::Timestamp;
use serde_json::Value;

use crate::Amount;
use crate::account::HexBytes;
use crate::family::Family;
use crate::plan::PayeeTerms;
use crate::route;
use crate::text::printable;
use crate::view::{ApprovalRequest, Step, Summary};

pub fn time(at: Timestamp) -> String {
    at.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}

/// A count with its noun, as in "1 row" and "3 rows".
pub fn count(count: usize, noun: &str) -> String {
    if count == 1 { format!("1 {noun}") } else { format!("{count} {noun}s") }
}

/// How long ago something was, in its largest whole unit.
pub fn age(then: Timestamp, now: Timestamp) -> String {
    let seconds = usize::try_from(now.duration_since(then).as_secs()).unwrap_or(0);
    let length = match seconds {
        0..60 => count(seconds, "second"),
        60..3_600 => count(seconds / 60, "minute"),
        3_600..86_400 => count(seconds / 3_600, "hour"),
        _ => count(seconds / 86_400, "day"),
    };
    format!("{length} ago")
}

/// Who can approve a pending request, and with which command.
pub fn how_to_approve(request: uuid::Uuid, needs_quorum: bool) -> String {
    if needs_quorum {
        return format!("To approve it, each approver runs: agentpay approver approve {request} --key FILE");
    }
    format!("To approve it, the owner runs: agentpay admin approve {request}")
}

/// One value on one line.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => (if *yes { "yes" } else { "no" }).into(),
        Value::String(text) => text.parse().map_or_else(|_| printable(text, 600), time),
        Value::Array(values) if values.is_empty() => "-".into(),
        Value::Array(values) => values.iter().map(cell).collect::<Vec<_>>().join(", "),
        other => printable(&other.to_string(), 600),
    }
}

/// Empty for a value that is not known.
pub fn dollars(value: Option<Amount>) -> String {
    value.map(|value| format!("{value} USD")).unwrap_or_default()
}

/// The agent's own words, marked as such.
pub fn agents_words(text: Option<&str>) -> String {
    text.map(|text| format!("\"{}\" (the agent's words)", printable(text, 500))).unwrap_or_default()
}

/// Shows an intent, which is all that an approver on another machine has to go by.
pub fn intent(intent: &Value) -> Vec<(&'static str, String)> {
    let Ok(summary) = serde_json::from_value::<Summary>(intent["summary"].clone()) else {
        let changes = intent["changes"].as_array().into_iter().flatten().map(|change| {
            (
                if intent["type"] == "batch" { "batch" } else { "change" },
                change.as_str().unwrap_or_default().into(),
            )
        });
        let asker = intent["agent"].as_str().map(|name| ("agent", name.into()));
        let reason = intent["agent_says"]["memo"].as_str().map(|text| ("reason", agents_words(Some(text))));
        return asker.into_iter().chain(changes).chain(reason).collect();
    };
    let is_raw = summary.command == "broadcast" || intent["plan"]["kind"] == "signature";
    let raw = [&intent["plan"]["message"]["data"], &intent["plan"]["typed_data"]]
        .into_iter()
        .find(|it| is_raw && !it.is_null());
    let text = || hex_text(intent["plan"]["payload"].as_str()?).filter(|_| raw.is_none());
    let fee = intent["max_fee"].as_str().filter(|fee| fee.parse() != Ok(Amount::ZERO));
    let (coin, limit) = (cell(&intent["fee_asset"]), cell(&intent["fee_limit"]));
    let fee = fee
        .map(|fee| format!("up to {fee} {coin} at present prices; if they rise, up to the limit of {limit}"));
    let network = match intent["network_id"].as_str() {
        Some(id) => format!("{} ({id})", summary.network_name),
        None => format!("{} (chain {})", summary.network_name, summary.chain_id),
    };
    let public_memo = public_memo(&summary, &intent["plan"]);
    let mut amount = format!("{} {}", summary.amount, summary.asset);
    if let Some(value) = intent["value_usd"].as_str() {
        amount.push_str(&format!(", worth {} USD at the present price", printable(value, 100)));
    }
    let mut pairs = vec![
        ("agent", cell(&intent["agent"])),
        ("wants to", summary.description),
        ("amount", amount),
        ("recipient", summary.counterparty),
        ("network", network),
        ("from", summary.from),
        ("fee", fee.unwrap_or_default()),
        (
            "delivery",
            (if summary.command == "fetch" {
                "given to the seller"
            } else if intent["broadcast"] == true {
                "sent by the daemon"
            } else {
                "only signed; the agent gets the signature"
            })
            .into(),
        ),
        ("data", raw.map(Value::to_string).or_else(text).unwrap_or_default()),
        ("memo", agents_words(intent["agent_says"]["memo"].as_str())),
        ("reference", agents_words(intent["agent_says"]["reference"].as_str())),
        ("category", agents_words(intent["agent_says"]["category"].as_str())),
    ];
    pairs.extend(public_memo.map(|text| ("public memo", text)));
    pairs.extend(steps(&serde_json::from_value::<Vec<Step>>(intent["steps"].clone()).unwrap_or_default()));
    if let Ok(cost) = serde_json::from_value::<Vec<route::Sum>>(intent["route_cost"].clone()) {
        pairs.push(("route cost", route::cost_in_words(&cost)));
    }
    pairs.push(("why held", cell(&intent["reasons"])));
    pairs
}

/// A line for each step: what it may cost until it has begun, and then how far it is.
pub fn steps(steps: &[Step]) -> Vec<(&'static str, String)> {
    let mut pairs = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        let mut line = format!("{}. on {}, {}", index + 1, step.network, step.description);
        if let Some(waits_for) = &step.waits_for {
            line.push_str(&format!(" (waiting: {waits_for})"));
        } else if let Some(status) = step.status {
            line.push_str(&format!(" ({status})"));
        } else if let (Some(fee), Some(asset)) = (step.max_fee, &step.fee_asset) {
            line.push_str(&format!(" (gas up to {fee} {asset})"));
        }
        pairs.push(("step", line));
    }
    pairs
}

/// The text that a transfer on Solana puts on the chain.
fn public_memo(summary: &Summary, plan: &Value) -> Option<String> {
    if summary.family() != Family::Solana {
        return None;
    }
    let data: HexBytes = serde_json::from_value(plan["message"]["data"].clone()).ok()?;
    let memo = serde_json::from_slice::<PayeeTerms>(&data.0).ok()?.memo?;
    Some(format!("\"{}\" (not AgentPay's words; anybody can read it on the chain)", printable(&memo, 500)))
}

fn hex_text(payload: &str) -> Option<String> {
    String::from_utf8(hex::decode(payload.strip_prefix("0x19")?).ok()?).ok()
}

/// All that a person should see before deciding.
pub fn request(request: &ApprovalRequest) -> Vec<(&'static str, String)> {
    let mut pairs = intent(&request.intent);
    if let Some(payment) = &request.payment {
        pairs
            .iter_mut()
            .filter(|(label, _)| *label == "recipient")
            .for_each(|(_, text)| text.push_str(&format!(" ({})", payment.recipient_is)));
        let left = payment
            .budget_after
            .iter()
            .map(|it| format!("{} of {} {} {}", it.remaining, it.limit, it.asset, it.window));
        pairs.push(("remaining", left.collect::<Vec<_>>().join("; ")));
    }
    pairs.extend(request.payment.is_none().then(|| ("why held", request.reasons.join("; "))));
    pairs.extend([
        ("needs", request.needs.join(" and ")),
        ("approved by", request.approved_by.join(", ")),
        ("rejection", request.rejection_reason.clone().unwrap_or_default()),
        ("expires", time(request.expires_at)),
    ]);
    pairs
}

/// What has become of a deposit, or which channel has paid for a call. Empty for any other payment.
pub fn channel(payment: &crate::view::Payment) -> String {
    use crate::channel::ChannelState;

    let Some(channel) = &payment.channel else { return String::new() };
    let (deposit, asset) = (channel.deposit, &payment.summary.asset);
    match channel.state {
        _ if payment.call_id.is_some() => format!("{}; that payment is its deposit", channel.state),
        ChannelState::Opening | ChannelState::Open => {
            format!("{}; the whole deposit counts until it closes", channel.state)
        }
        ChannelState::Closing => "closing; what the seller has not earned comes back".into(),
        ChannelState::Closed if payment.status == crate::view::Status::Confirmed => {
            let kept = payment.summary.amount;
            format!("closed; the seller kept {kept} {asset}, and {} came back", deposit.left_after(kept))
        }
        ChannelState::Closed => "the deposit was never made".into(),
    }
}
