//! A payment as people see it, and as the result of a command.

use agentpay_protocol::shown::{NOT_SENT, Style, approval_command, is_unsent, payment as json};
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Amount, Code, Error};

use crate::output::{Output, WAITING};
use crate::render;

pub fn text(payment: &Payment, style: &Style) -> String {
    let (summary, tx) = (&payment.summary, payment.transaction.as_ref());
    let headline = match payment.status {
        Status::PendingApproval => "Waiting for approval",
        Status::Approved if payment.reserved => "Reserved; `agentpay payment execute ID` pays it",
        Status::Approved if payment.broadcast => "Cleared, and waiting to be signed",
        Status::Approved if payment.purchase.is_some() => "Approved; the same request now gets its answer",
        Status::Signed if payment.purchase.is_some() => "Authorized",
        Status::Approved => "Approved; `agentpay payment wait ID` has it signed",
        Status::Signed if payment.cancel_requested => "Being cancelled",
        Status::Signed => "Signed, not sent",
        Status::Broadcast if payment.cancel_requested => "Sent, and being cancelled",
        Status::Broadcast => "Sent, not yet mined",
        Status::Confirmed if payment.is_final => "Confirmed",
        Status::Confirmed => "Confirmed, not yet final",
        Status::Reverted => "Reverted",
        Status::Cancelled => "Cancelled",
        Status::Denied => "Denied",
        Status::Rejected => "Rejected",
        Status::Expired => "Expired",
    };
    let shown = |wanted: bool, value: Option<&String>| value.filter(|_| wanted).cloned().unwrap_or_default();
    let signature = tx
        .map(|tx| &tx.signature_hex)
        .filter(|_| style.reveal_signature)
        .or(payment.authorization.as_ref().map(|it| &it.signature_hex));
    let (receipt, purchase) = (payment.receipt.as_ref(), payment.purchase.as_ref());
    let details = render::fields(&[
        ("payment", payment.payment_id.to_string()),
        ("network", summary.network_name.clone()),
        ("transaction", tx.map(|tx| format!("{} (nonce {})", tx.hash, tx.nonce)).unwrap_or_default()),
        (
            "block",
            receipt
                .map(|it| {
                    format!("{}, for a fee of {}", it.block_number, Amount::from_base(it.fee_wei.0, 18))
                })
                .unwrap_or_default(),
        ),
        (
            "explorer",
            shown(payment.broadcast || receipt.is_some(), tx.and_then(|tx| tx.explorer_url.as_ref())),
        ),
        ("raw", shown(is_unsent(payment) || style.reveal_raw_tx, tx.map(|tx| &tx.raw_hex))),
        ("signature", shown(true, signature)),
        (
            "valid until",
            payment
                .authorization
                .as_ref()
                .and_then(|it| it.valid_until)
                .map(render::time)
                .unwrap_or_default(),
        ),
        (
            "outcome",
            purchase
                .map(|it| agentpay_protocol::error::variant_name(&it.outcome).replace('_', " "))
                .unwrap_or_default(),
        ),
        (
            "goods",
            purchase
                .and_then(|it| it.seller_description.as_ref())
                .map(|text| format!("\"{text}\" (the seller's words)"))
                .unwrap_or_default(),
        ),
        ("memo", render::agents_words(payment.labels.memo.as_deref())),
        ("reference", render::agents_words(payment.labels.reference.as_deref())),
        ("note", shown(true, payment.note.as_ref())),
        ("link", shown(true, payment.approval_url.as_ref())),
        (
            "paused as",
            if payment.status == Status::PendingApproval {
                payment.approval_reasons.join("; ")
            } else {
                String::new()
            },
        ),
        ("expires", payment.expires_at.map(render::time).unwrap_or_default()),
    ]);
    let mut notes: Vec<String> =
        payment.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    notes.extend(
        payment
            .possible_duplicate_of
            .map(|twin| format!("warning: an equal payment, {twin}, was made within the last minute")),
    );
    notes.extend(
        payment
            .replayed
            .then(|| "This is the payment that an earlier, equal request made; nothing new was paid.".into()),
    );
    notes.extend(is_unsent(payment).then(|| NOT_SENT.into()));
    notes.extend(
        (payment.status == Status::PendingApproval)
            .then(|| format!("It is approved with: {}", approval_command(payment))),
    );
    [format!("{headline}: {}", summary.description), details]
        .into_iter()
        .chain(notes)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The payment, whatever has become of it.
pub fn shown(payment: &Payment, style: &Style) -> Output {
    let why = payment.failure.as_ref().map(|why| format!("\nwhy: {}", why.message)).unwrap_or_default();
    Output::new(json(payment, style), text(payment, style) + &why)
}

/// The payment as the result of asking for it: a failure where it was not paid.
pub fn outcome(payment: &Payment, style: &Style) -> Output {
    let output = Output::new(json(payment, style), text(payment, style));
    match &payment.failure {
        Some(why) => output.failing(&why.clone().payment(payment.payment_id)),
        None if payment.status == Status::PendingApproval => Output { exit: WAITING, ..output },
        None => output,
    }
}

/// The payment as the result of cancelling it: a failure where it was paid, or where nothing was done.
pub fn cancellation(payment: &Payment, style: &Style) -> Output {
    let mut output = shown(payment, style);
    if payment.status == Status::Confirmed {
        return output.failing(
            &Error::new(Code::AlreadyPaid, "too late to cancel: the payment went through")
                .payment(payment.payment_id),
        );
    }
    if matches!(payment.status, Status::Signed | Status::Broadcast) && !payment.cancel_requested {
        let cause = payment.failure.as_ref().map_or("another transaction has its nonce", |why| &why.message);
        let hint = "it can be paid until another transaction on its nonce is final; `agentpay payment wait` follows it";
        let failure = Error::new(Code::TransactionRefused, format!("the payment is not cancelled: {cause}"));
        return output.failing(&failure.hint(hint).payment(payment.payment_id));
    }
    if payment.failure.is_none() || matches!(payment.status, Status::Signed | Status::Broadcast) {
        let step = format!(
            "It may still be paid until another transaction on its nonce is mined: follow it with `agentpay payment wait {}`.",
            payment.payment_id
        );
        output.text.push_str(&format!("\n{step}"));
        output.json["next_step"] = step.into();
    }
    output
}
