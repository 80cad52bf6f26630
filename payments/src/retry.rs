//! Recognises a request that was made before.

use agentpay_ledger::{Ledger, PaidCall, Payment, Stage, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use jiff::SignedDuration;
use uuid::Uuid;

use crate::callers::Callers;
use crate::errors::busy;
use crate::principal::Principal;
use crate::ticket::Ticket;

pub const REPLAY_WINDOW: SignedDuration = SignedDuration::from_hours(1);

/// What tells one request from another.
#[derive(Clone)]
pub struct Asked {
    pub agent: Option<Uuid>,
    pub key: Option<String>,
    pub fingerprint: String,
}

impl From<&Payment> for Asked {
    fn from(draft: &Payment) -> Self {
        Self {
            agent: draft.agent,
            key: draft.idempotency_key.clone(),
            fingerprint: draft.fingerprint.clone(),
        }
    }
}

/// The payment that answers this request, if there is one already.
pub fn earlier(
    tx: &Tx,
    callers: &Callers,
    ticket: &Ticket,
    asked: &Asked,
    again: bool,
) -> Result<Option<Payment>> {
    let found = match (&asked.key, asked.agent) {
        (Some(key), Some(agent)) => {
            require_no_call_with_key(tx, agent, key, &asked.fingerprint)?;
            tx.payment_with_key(agent, key)?
        }
        _ if again => None,
        _ => unclaimed(tx, callers, asked)?,
    };
    match found {
        Some(payment) => Ok(Some(claim(tx, callers, ticket, asked, payment)?)),
        None => Ok(None),
    }
}

/// As [`earlier`], for an equal request only, and it claims nothing.
pub(crate) fn peek(tx: &Tx, callers: &Callers, asked: &Asked, again: bool) -> Result<Option<Payment>> {
    let found = match (&asked.key, asked.agent) {
        (Some(key), Some(agent)) => tx.payment_with_key(agent, key)?,
        _ if again => None,
        _ => unclaimed(tx, callers, asked)?,
    };
    Ok(found.filter(|payment| payment.fingerprint == asked.fingerprint))
}

/// A call that a channel has paid for is no payment, and its key is taken all the same.
fn require_no_call_with_key(tx: &Tx, agent: Uuid, key: &str, fingerprint: &str) -> Result<()> {
    match tx.call_with_key(agent, key)? {
        None => Ok(()),
        Some(call) if call.fingerprint == fingerprint => {
            Err(busy("another request has just paid under this idempotency key".into()))
        }
        Some(call) => Err(conflict_with_call(&call)),
    }
}

pub(crate) fn conflict_with_call(call: &PaidCall) -> Error {
    let message = format!(
        "this idempotency key belongs to a call of {} that the channel of payment {} paid for, and this \
         request differs from that one, if only in a memo or another option",
        call.service, call.channel
    );
    Error::new(Code::IdempotencyConflict, message)
        .hint("if this was a retry, that is your payment, so do not pay again; a new payment needs a new key")
        .details(serde_json::json!({ "payment_id": call.channel }))
}

/// Attaches the caller to a payment that an equal request made.
pub fn claim(
    tx: &Tx,
    callers: &Callers,
    ticket: &Ticket,
    asked: &Asked,
    payment: Payment,
) -> Result<Payment> {
    if payment.fingerprint != asked.fingerprint {
        let message = format!(
            "this idempotency key belongs to payment {} ({}: {}), and this request differs from that \
             one, if only in a memo or another option",
            payment.id, payment.status, payment.summary.description
        );
        let hint =
            "if this was a retry, that is your payment, so do not pay again; a new payment needs a new key";
        return Err(Error::new(Code::IdempotencyConflict, message)
            .hint(hint)
            .details(serde_json::json!({ "payment_id": payment.id })));
    }
    ticket.redeem(tx)?;
    callers.attach(payment.id, &ticket.caller);
    Ok(payment)
}

/// For an undelivered payment: whether it waits for a person, or its caller left without the result.
pub(crate) fn is_unclaimed(callers: &Callers, payment: &Payment) -> bool {
    let awaits_signing =
        payment.approval.is_some() && matches!(payment.stage(), Stage::Waiting | Stage::Cleared);
    awaits_signing || !callers.is_awaited(payment.id)
}

fn unclaimed(tx: &Tx, callers: &Callers, asked: &Asked) -> Result<Option<Payment>> {
    for id in tx.undelivered(&asked.fingerprint)? {
        let payment = tx.payment(id)?;
        if is_unclaimed(callers, &payment) {
            return Ok(Some(payment));
        }
    }
    Ok(None)
}

pub(crate) fn as_new(tx: &Tx, callers: &Callers, ticket: &Ticket, mut payment: Payment) -> Result<Payment> {
    crate::shares::require_room_today(tx, &payment)?;
    if payment.idempotency_key.is_none() {
        // Its retry may already be ahead of it, and would not have found it.
        if !ticket.caller.is_connected() {
            return Err(Error::new(Code::Cancelled, "the caller left before anything was recorded"));
        }
        payment.replay_until = tx.now.checked_add(REPLAY_WINDOW).ok();
        callers.attach(payment.id, &ticket.caller);
    }
    if let Some(twin) = tx.recent_equal(&payment.fingerprint)?
        && !matches!(twin.status, Status::Denied | Status::Rejected)
    {
        payment.possible_duplicate_of = Some(twin.id);
    }
    Ok(payment)
}

/// The caller has the result, so an equal request from now on means another payment.
pub async fn acknowledge(ledger: &Ledger, callers: &Callers, principal: Principal, id: Uuid) -> Result<()> {
    if ledger.run(move |tx| end_replay(tx, &principal, id)).await? {
        callers.detach(id);
    }
    Ok(())
}

/// Says whether the payment has a result.
fn end_replay(tx: &mut Tx, principal: &Principal, id: Uuid) -> Result<bool> {
    if let Some(call) = tx.find_call(id)? {
        principal.own_payment(tx, call.channel)?;
        if call.idempotency_key.is_none() {
            tx.forget_call(id)?;
        }
        return Ok(true);
    }
    let mut payment = principal.own_payment(tx, id)?;
    if matches!(payment.shown_status(), Status::PendingApproval | Status::Approved) {
        return Ok(false);
    }
    if payment.replay_until.take().is_some() {
        tx.save(&mut payment)?;
    }
    Ok(true)
}
