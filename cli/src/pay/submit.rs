//! Hands a spend to the daemon, and says what is known of it if that is cut off.

use std::sync::Arc;

use agentpay_protocol::call::{Call, Spend};
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::{Forecast, Outcome, Payment};
use agentpay_protocol::{Code, Error, Result};

use crate::context::Context;
use crate::output::Output;
use crate::wait::{self, Patience, Waiter};
use crate::{payment_output, receipt, render};

/// Says that the payment may exist, and what is safe to do about that.
pub fn cut_off(cause: Error, has_key: bool, again: bool, known: Option<&Payment>) -> Error {
    let (state, look) = match (known, has_key) {
        (Some(payment), _) => (
            "the payment exists, and the daemon carries on with it",
            format!("payment show {}", payment.payment_id),
        ),
        (None, true) => ("the payment may exist", "history --idempotency-key KEY".into()),
        (None, false) => ("the payment may exist", "history".into()),
    };
    let rerun = match (has_key, again) {
        (true, _) => "; running the same command again is safe",
        (false, false) => "; within the hour, the same command returns that payment and makes no other",
        (false, true) => " before you run this again, as --again makes a new payment",
    };
    let error = Error {
        message: format!("{}; {state}", cause.message),
        payment_id: known.map(|payment| payment.payment_id),
        ..cause
    };
    error.hint(format!("look it up with `agentpay {look}`{rerun}")).retryable(has_key)
}

/// The same for an error that leaves open whether the daemon acted.
pub fn if_cut_off(error: Error, has_key: bool, again: bool) -> Error {
    let is_unknown = error.detail::<bool>("outcome_unknown").is_some() || error.code == Code::Internal;
    if is_unknown { cut_off(error, has_key, again, None) } else { error }
}

pub fn submit(
    context: &Context,
    spend: Spend,
    style: Style,
    patience: Patience,
    invoice: Option<Vec<u8>>,
) -> Result<Output> {
    let mut client = context.agent()?;
    let call = Call::Spend(Box::new(spend.clone()));
    if spend.dry_run {
        return client.call(call).map(dry_run);
    }
    let (key, again, shown) = (spend.idempotency_key.is_some(), spend.again, style.clone());
    let interrupted = move |payment: Option<&Payment>| match payment {
        Some(payment) => payment_output::outcome(payment, &shown),
        None => cut_off(
            Error::new(Code::Cancelled, "the command was stopped before the daemon answered"),
            key,
            again,
            None,
        )
        .into(),
    };
    let waiter = Waiter::new(context.global.json, Arc::new(interrupted))?;
    let first: Payment = client.call(call).map_err(|error| if_cut_off(error, key, again))?;
    waiter.note(&first);
    // The payment stands even if its invoice cannot be kept.
    let unkept = invoice
        .filter(|_| first.failure.is_none())
        .and_then(|content| receipt::attach(&mut client, first.payment_id, &content).err());
    let mut payment = match spend.broadcast && !spend.reserve {
        true => waiter
            .follow(&mut client, first.clone(), patience)
            .map_err(|error| cut_off(error, key, again, Some(&first)))?,
        false => first,
    };
    payment.warnings.extend(unkept.map(|error| format!("only the invoice's hash is kept: {error}")));
    Ok(wait::acknowledged(payment_output::outcome(&payment, &style), client, &payment))
}

pub fn dry_run(forecast: Forecast) -> Output {
    let shown = agentpay_protocol::shown::dry_run(&forecast);
    let verdict =
        if forecast.decision == Outcome::Allow { "Would be allowed" } else { "Would need approval" };
    let details = render::fields(&[
        ("fee", forecast.max_fee.map(|fee| format!("up to {fee}")).unwrap_or_default()),
        ("paused as", forecast.approval_reasons.join("; ")),
        ("rules", forecast.rules.join(", ")),
    ]);
    Output::new(
        shown,
        format!("{verdict}: {}\n{details}\nNothing was signed or counted.", forecast.summary.description),
    )
}
