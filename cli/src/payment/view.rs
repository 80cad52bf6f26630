//! A payment as people see it, and as the result of a command.

use agentpay_protocol::error::variant_name;
use agentpay_protocol::family::Family;
use agentpay_protocol::shown::{self, Style, is_unsent};
use agentpay_protocol::swap::SwapView;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::{Forecast, Outcome, Payment, SIGN_IN, Status, Transaction};
use agentpay_protocol::{Amount, Code, Error, route, words};
use jiff::Timestamp;

use crate::output::{Output, render};

const GWEI_DECIMALS: u8 = 9;

fn headline(payment: &Payment) -> &'static str {
    match payment.status {
        Status::PendingApproval => "Waiting for approval",
        Status::Approved if payment.reserved => "Reserved",
        Status::Approved if !payment.steps.is_empty() => "Under way",
        Status::Approved if payment.broadcast => "Approved, and waiting to be signed",
        Status::Approved => "Approved",
        Status::Signed if payment.purchase.is_some() => "Authorized",
        Status::Signed if payment.summary.command == SIGN_IN => "Signed",
        Status::Signed if payment.cancel_requested => "Being cancelled",
        Status::Signed if payment.is_left_to_expire() => "No longer sent, and left to expire",
        Status::Signed => "Signed, not sent",
        Status::Broadcast if payment.is_in_flight() => "In flight",
        Status::Broadcast if payment.cancel_requested => "Sent, and being cancelled",
        Status::Broadcast => "Sent, not yet mined",
        Status::Confirmed if payment.is_final => "Confirmed",
        Status::Confirmed => "Confirmed, not yet final",
        Status::Reverted => "Reverted",
        Status::Cancelled => "Cancelled",
        Status::Denied => "Denied",
        Status::Rejected => "Rejected",
        Status::Expired => "Expired",
    }
}

fn signature<'a>(payment: &'a Payment, style: &Style) -> Option<&'a String> {
    if style.reveal_signature
        && let Some(tx) = &payment.transaction
    {
        return Some(&tx.signature_hex);
    }
    Some(&payment.authorization.as_ref()?.signature_hex)
}

type Fields = Vec<(&'static str, String)>;

/// Who made it and when, which the command that has just made it need not say.
fn origin(payment: &Payment, approved_by: &[String]) -> Fields {
    let age = words::age(payment.created_at, Timestamp::now());
    vec![
        ("time", format!("{} ({age})", words::time(payment.created_at))),
        ("agent", payment.agent.clone().unwrap_or_default()),
        ("wallet", payment.wallet.clone()),
        ("approved by", approved_by.join(", ")),
    ]
}

fn offered_fee(payment: &Payment, tx: &Transaction) -> String {
    if let Some(symbol) = &payment.fee_asset {
        return format!("up to {} {symbol}", payment.summary.fee(tx.max_cost_wei));
    }
    if tx.user_operation.is_some() {
        return "none, as it is sponsored".into();
    }
    if payment.summary.family() == Family::Solana {
        return format!("up to {} SOL", payment.summary.fee(tx.max_cost_wei));
    }
    let cap = Amount::from_base(tx.max_fee_per_gas_wei.0, GWEI_DECIMALS);
    let tip = Amount::from_base(tx.max_priority_fee_per_gas_wei.0, GWEI_DECIMALS);
    format!("up to {cap} gwei per gas, with a tip of {tip} gwei")
}

/// `is_done` once the amounts are no longer a quote.
fn swap_fields(swap: Option<&SwapView>, sold_asset: &str, is_done: bool, is_final: bool) -> Fields {
    let Some(swap) = swap else { return Fields::new() };
    let trade = format!("{} {sold_asset} for {} {}", swap.sold, swap.bought, swap.bought_asset);
    let loss = format!("{} {sold_asset}", swap.loss);
    vec![
        (if is_done { "swapped" } else { "quoted" }, trade),
        ("counts as", if is_final { loss } else { format!("up to {loss}") }),
    ]
}

fn details(payment: &Payment, style: &Style, origin: Fields) -> String {
    let mut fields = vec![("payment", payment.payment_id.to_string())];
    fields.push(("network", payment.summary.network_name.clone()));
    fields.push(("value", words::dollars(payment.value_usd)));
    let swap = payment.swap.as_ref().filter(|swap| !swap.sold.is_zero());
    fields.extend(swap_fields(swap, &payment.summary.asset, payment.receipt.is_some(), payment.is_final));
    fields.extend(origin);
    if let Some(tx) = &payment.transaction {
        match tx.used_nonce() {
            Some(nonce) => fields.push(("transaction", format!("{} (nonce {nonce})", tx.hash))),
            None if tx.user_operation.is_some() && payment.receipt.is_none() => {}
            None => fields.push(("transaction", tx.hash.clone())),
        }
        if let Some(operation) = &tx.user_operation {
            fields.push(("operation", operation.hash.clone()));
        }
        if payment.receipt.is_none() && !payment.is_final {
            fields.push(("fee offered", offered_fee(payment, tx)));
            if let Some(height) = tx.last_valid_block_height {
                fields.push(("valid until", format!("block height {height}")));
            }
            if let Some(operation) = &tx.user_operation {
                fields.push(("valid until", words::time(operation.valid_until)));
            }
        }
    }
    if let Some(receipt) = &payment.receipt {
        let mut fee = payment.summary.fee(receipt.fee_wei).to_string();
        if let Some(symbol) = &payment.fee_asset {
            fee = format!("{fee} {symbol}");
        }
        let block = payment.summary.family().block_word();
        fields.push((block, format!("{}, for a fee of {fee}", receipt.block_number)));
    }
    if let Some(tx) = &payment.transaction {
        if payment.broadcast || payment.receipt.is_some() {
            fields.push(("explorer", tx.explorer_url.clone().unwrap_or_default()));
        }
        if is_unsent(payment) || style.reveal_raw_tx {
            fields.push(("raw", tx.raw_base64().unwrap_or_else(|| tx.raw_hex.clone())));
        }
    }
    if let Some(signature) = signature(payment, style) {
        fields.push(("signature", signature.clone()));
    }
    if let Some(authorization) = &payment.authorization
        && let Some(until) = authorization.valid_until
    {
        fields.push(("valid until", words::time(until)));
    }
    if let Some(purchase) = &payment.purchase {
        fields.push(("outcome", variant_name(&purchase.outcome).replace('_', " ")));
        fields.push(("settled in", purchase.tx_hash.clone().unwrap_or_default()));
        if let Some(receipt) = &purchase.signed_receipt {
            fields.push(("receipt", receipt.in_words()));
        }
        if let Some(description) = &purchase.seller_description {
            fields.push(("goods", format!("\"{description}\" (the seller's words)")));
        }
    }
    fields.extend(words::steps(&payment.steps));
    fields.push(("channel", words::channel(payment)));
    fields.push(("memo", words::agents_words(payment.labels.memo.as_deref())));
    fields.push(("reference", words::agents_words(payment.labels.reference.as_deref())));
    fields.push(("category", payment.labels.category.as_deref().map(quoted).unwrap_or_default()));
    for attachment in &payment.attachments {
        fields.push(("attached", attachment.name.clone()));
    }
    fields.push(("note", payment.note.clone().unwrap_or_default()));
    fields.push(("link", payment.approval_url.clone().unwrap_or_default()));
    if payment.status == Status::PendingApproval {
        fields.push(("why held", payment.approval_reasons.join("; ")));
    }
    if let Some(at) = payment.expires_at {
        fields.push(("expires", words::time(at)));
    }
    render::fields(&fields)
}

fn describe(payment: &Payment, style: &Style, origin: Fields) -> String {
    let mut lines = vec![format!("{}: {}", headline(payment), payment.summary.description)];
    lines.push(details(payment, style, origin));
    for warning in &payment.warnings {
        lines.push(format!("warning: {warning}"));
    }
    if let Some(other) = payment.possible_duplicate_of {
        lines.push(format!("warning: an identical payment, {other}, was made within the last minute"));
    }
    if payment.replayed {
        lines.push("An earlier, identical request made this payment. Nothing new was paid.".into());
    }
    lines.extend(shown::unsent_notice(payment).map(String::from));
    lines.extend(shown::payment(payment, style)["next_step"].as_str().map(String::from));
    if payment.status == Status::PendingApproval {
        lines.push(words::how_to_approve(payment.payment_id, payment.needs_quorum));
    }
    lines.join("\n")
}

pub fn text(payment: &Payment, style: &Style) -> String {
    describe(payment, style, Fields::new())
}

fn with_reason(payment: &Payment, style: &Style, mut text: String) -> Output {
    if let Some(failure) = &payment.failure {
        text.push_str(&format!("\nreason: {}", failure.message));
    }
    Output::new(shown::payment(payment, style), text)
}

/// All that is known of the payment, whatever has become of it.
pub fn record(payment: &Payment, style: &Style, approved_by: &[String]) -> Output {
    with_reason(payment, style, describe(payment, style, origin(payment, approved_by)))
}

/// The payment, with the error that ends the command.
pub fn failed(payment: &Payment, style: &Style, error: &Error) -> Output {
    Output::new(shown::payment(payment, style), text(payment, style)).failing(error)
}

/// The payment as the result of asking for it: a failure where it was not paid.
pub fn outcome(payment: &Payment, style: &Style) -> Output {
    if let Some(failure) = &payment.failure {
        return failed(payment, style, &failure.clone().payment(payment.payment_id));
    }
    let output = Output::new(shown::payment(payment, style), text(payment, style));
    if payment.status == Status::PendingApproval { output.waiting() } else { output }
}

/// The payment as the result of cancelling it: a failure where it was paid, or where nothing was done.
pub fn cancellation(payment: &Payment, style: &Style) -> Output {
    let id = payment.payment_id;
    let output = with_reason(payment, style, text(payment, style));
    if payment.is_closing_channel() {
        return output;
    }
    if payment.status == Status::Confirmed || payment.is_in_flight() {
        let error = Error::new(Code::AlreadyPaid, "too late to cancel: the payment went through");
        return output.failing(&error.payment(id));
    }
    let is_live = matches!(payment.status, Status::Signed | Status::Broadcast);
    if is_live && payment.summary.family() == Family::Solana {
        let message = "the payment is not cancelled yet: a signed Solana transaction cannot be taken back";
        let hint = "it can be paid until its blockhash expires, in about a minute; \
                    `agentpay payment wait` follows it";
        return output.failing(&Error::new(Code::TransactionRefused, message).hint(hint).payment(id));
    }
    if is_live && let Some(operation) = payment.transaction.as_ref().and_then(|tx| tx.user_operation.as_ref())
    {
        let message = "the payment is not cancelled yet: a signed user operation cannot be taken back";
        let until = words::time(operation.valid_until);
        let hint = format!("it can be paid until {until}; `agentpay payment wait` follows it");
        return output.failing(&Error::new(Code::TransactionRefused, message).hint(hint).payment(id));
    }
    if is_live && !payment.cancel_requested {
        let cause = payment.failure.as_ref().map_or("another transaction has its nonce", |why| &why.message);
        let hint = "it can be paid until another transaction on its nonce is final; \
                    `agentpay payment wait` follows it";
        let error = Error::new(Code::TransactionRefused, format!("the payment is not cancelled: {cause}"));
        return output.failing(&error.hint(hint).payment(id));
    }
    output
}

pub fn dry_run(forecast: &Forecast) -> Output {
    let verdict = match forecast.decision {
        Outcome::Allow => "Would be allowed",
        Outcome::Approve | Outcome::Deny => "Would need approval",
    };
    let mut fields = vec![
        ("network", forecast.summary.network_name.clone()),
        ("value", words::dollars(forecast.value_usd)),
        ("fee", forecast.max_fee.map(|fee| format!("up to {fee}")).unwrap_or_default()),
    ];
    fields.extend(swap_fields(forecast.swap.as_ref(), &forecast.summary.asset, false, false));
    fields.extend(words::steps(&forecast.steps));
    fields.push(("route cost", route::cost_in_words(&forecast.route_cost)));
    fields.push(("why held", forecast.approval_reasons.join("; ")));
    fields.push(("rules", forecast.rules.join(", ")));
    let details = render::fields(&fields);
    let description = &forecast.summary.description;
    let text = format!("{verdict}: {description}\n{details}\nNothing was signed or counted.");
    Output::new(shown::dry_run(forecast), text)
}
