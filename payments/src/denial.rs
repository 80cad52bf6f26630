//! Writes down a refusal, and explains a denial by the policy.

use agentpay_ledger::{Grant, Ledger, Payment, Stage, Tx};
use agentpay_protocol::price::NO_PRICE;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use serde_json::json;

use crate::principal::Principal;
use crate::ticket::Ticket;
use crate::{alerts, ending, prices};

const HOLDERS_NAMED: u32 = 10;
const HOLDERS: [(&[Stage], &str); 3] = [
    (&[Stage::Unsent, Stage::Yielded], "unsent signatures hold budget until `agentpay payment cancel ID`"),
    (&[Stage::Authorized], "permits and paid requests hold budget until they are used or expire"),
    (&[Stage::Allowing], "allowances hold budget until `agentpay approve --amount 0 --broadcast`"),
];
/// Nothing can cancel a transaction that has no nonce.
const EXPIRING_HOLDERS: &str =
    "paid requests and unsent signatures hold budget until they are used or expire";

const CHANNEL_HOLDERS: &str = "channels hold budget until `agentpay payment cancel ID` has closed them, and \
    allowances until `agentpay approve --amount 0 --broadcast`";

/// Returns the error to answer with. A denial by the policy also goes into the history.
pub async fn refuse(ledger: &Ledger, ticket: Ticket, draft: Option<Payment>, error: Error) -> Error {
    if let Some(payment) = draft.clone()
        && matches!(error.code, Code::PolicyDenied | Code::InsufficientFunds)
    {
        let why = error.clone();
        // The refusal stands whether or not its alert could be raised.
        let _ = ledger.run(move |tx| alerts::about_refusal(tx, &payment, &why)).await;
    }
    let (Some(payment), Code::PolicyDenied) = (draft, error.code) else {
        ticket.note_refusal(ledger, "spend", &error).await;
        return error;
    };
    let denial = error.clone();
    ledger.run(move |tx| record_denial(tx, &ticket, payment, denial)).await.unwrap_or(error)
}

fn record_denial(tx: &mut Tx, ticket: &Ticket, mut payment: Payment, mut denial: Error) -> Result<Error> {
    if denial.hint.is_none() {
        denial.hint = Some(hint(tx, &payment, &denial)?);
    }
    let violations = &denial.violations;
    let detail = json!({ "payment_id": payment.id, "summary": payment.summary, "violations": violations });
    if ticket.refuse(tx, detail)? {
        // Only what the history shows is kept, so that a refusal stays small.
        payment.plan = None;
        payment.labels.metadata = None;
        payment.purchase = None;
        payment.deposit = None;
        payment.work = None;
        denial.payment_id = Some(payment.id);
        ending::close_unsigned(tx, &mut payment, Status::Denied, denial.clone())?;
    }
    Ok(denial)
}

/// Their keys, for a purchase. Its seller chose them, so the caller may know neither.
fn token_and_network(tx: &Tx, denied: &Payment) -> Option<String> {
    denied.purchase.as_ref()?;
    let settings = &tx.config().settings;
    let token = settings.token(&denied.action.legs.first()?.asset)?;
    Some(format!("{} {}", token.keys.last()?, settings.network(&denied.action.network)?.key()))
}

/// It names the agent's own open signatures, since the agent can free what they hold.
fn hint(tx: &Tx, denied: &Payment, denial: &Error) -> Result<String> {
    let violations = &denial.violations;
    if violations.iter().any(|violation| violation.kind == "no_limit") {
        let names = token_and_network(tx, denied).unwrap_or_else(|| "TOKEN NETWORK".into());
        let command = format!("agentpay admin token set-chain {names} --daily AMOUNT");
        return Ok(format!("an admin can set a limit with `{command}`"));
    }
    let mut hints = Vec::new();
    if violations.iter().any(|violation| violation.kind == NO_PRICE) {
        hints.push(prices::how_to_set("TOKEN", "NETWORK"));
    }
    if violations.iter().any(|violation| violation.used.is_some()) {
        for (stages, mut advice) in HOLDERS {
            if stages.contains(&Stage::Unsent) && lacks_nonces(tx, denied, stages)? {
                advice = EXPIRING_HOLDERS;
            }
            if stages.contains(&Stage::Allowing) && !tx.live_channels_in_lane(&denied.lane())?.is_empty() {
                advice = CHANNEL_HOLDERS;
            }
            let holders = holders(tx, denied, stages)?;
            if !holders.is_empty() {
                hints.push(format!("{advice}: {}", holders.join(", ")));
            }
        }
    }
    let all_pass = violations.iter().all(|violation| violation.retry_at.is_some());
    if all_pass && let Some(at) = violations.iter().filter_map(|violation| violation.retry_at).max() {
        hints.push(format!("try again at {at}"));
    }
    if hints.is_empty() {
        return Ok("`agentpay budget` shows the limits; only an admin can change them".into());
    }
    Ok(hints.join("; "))
}

fn lacks_nonces(tx: &Tx, denied: &Payment, stages: &[Stage]) -> Result<bool> {
    for stage in stages {
        if !tx.without_nonce(&denied.lane(), *stage, 1)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What a paymaster may still take is little, and zeroing it would cost another fee.
fn holds_only_a_fee(payment: &Payment) -> bool {
    let left = payment.mined.as_ref().and_then(|mined| mined.findings.paymaster.as_ref()?.left.as_ref());
    let is_paymasters = |grant: &Grant| left.is_some_and(|left| left.to.as_str() == grant.leg.recipient);
    !payment.grants.is_empty() && payment.grants.iter().all(is_paymasters)
}

fn holders(tx: &Tx, denied: &Payment, stages: &[Stage]) -> Result<Vec<String>> {
    let viewer = denied.agent.map_or(Principal::Admin, Principal::Agent);
    let lane = denied.lane();
    let mut named = Vec::new();
    let mut count = 0;
    for stage in stages {
        count += tx.count_in_lane(&lane, *stage)? as usize;
        for id in tx.ids_of_family(&lane, *stage, denied.action.payer.root(), HOLDERS_NAMED)? {
            let payment = tx.payment(id)?;
            if holds_only_a_fee(&payment) {
                count = count.saturating_sub(1);
            } else if viewer.sees(&payment) {
                named.push(id.to_string());
            }
        }
    }
    let others = count.saturating_sub(named.len());
    if others > 0 {
        let whose = if named.len() < HOLDERS_NAMED as usize { "made by other agents" } else { "more" };
        named.push(format!("{others} {whose}"));
    }
    Ok(named)
}
