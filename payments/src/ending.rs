//! Ends payments of which nothing can be mined, and stops sending those of which something can.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_protocol::external::WAITS_FOR_SIGNER;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::freeze::{frozen_by, ledger_problems};
use crate::shares;

/// How long a cleared payment waits for its turn, if no approval or reservation says otherwise.
const QUEUED_FOR: SignedDuration = SignedDuration::from_hours(1);

/// Gives back all that the payment holds. Only for one that was never signed or is proven dead.
pub(crate) fn release(tx: &Tx, payment: &mut Payment) -> Result<()> {
    let mut holds = std::mem::take(&mut payment.leg_holds);
    holds.extend(payment.gas_hold.take());
    holds.extend(payment.count_hold.take());
    for hold in holds {
        tx.settle(hold, Amount::ZERO)?;
    }
    Ok(())
}

/// Gives back what is held for the steps that have no payment yet.
pub(crate) fn release_steps(tx: &Tx, head: &mut Payment) -> Result<()> {
    for step in head.steps_mut() {
        release(tx, &mut step.draft)?;
        release_steps(tx, &mut step.draft)?;
    }
    Ok(())
}

/// For a payment of which no signature has left the daemon.
pub(crate) fn give_guard_back(tx: &mut Tx, payment: &mut Payment) -> Result<()> {
    let lane = payment.lane();
    let mut state = tx.lane(&lane)?;
    state.enclosed.retain(|(_, holder)| *holder != payment.id);
    state.last_unsent.take_if(|(nonce, _)| Some(*nonce) == payment.nonce());
    payment.guard = None;
    tx.save_lane(&lane, &state)
}

/// A request that got nothing and paid nothing may be made anew.
pub(crate) fn forget_unpaid_request(payment: &mut Payment) {
    if payment.purchase.as_ref().is_some_and(|purchase| !purchase.delivered) {
        payment.replay_until = None;
    }
}

pub(crate) fn forget_outage(payment: &mut Payment) {
    payment.warnings.retain(|warning| warning != WAITS_FOR_SIGNER);
}

/// Ends a payment that has no live signature.
pub fn close_unsigned(tx: &mut Tx, payment: &mut Payment, status: Status, why: Error) -> Result<()> {
    release(tx, payment)?;
    release_steps(tx, payment)?;
    forget_outage(payment);
    payment.status = status;
    payment.is_final = true;
    payment.failure = Some(why);
    if status == Status::Denied {
        // A refusal uses up no key, and the same request may be put again.
        payment.idempotency_key = None;
        payment.replay_until = None;
    } else {
        shares::note_unpaid(tx, payment)?;
    }
    tx.save(payment)
}

/// Ends a payment that was cleared, and may not be signed after all.
pub(crate) fn deny(tx: &mut Tx, payment: &mut Payment, why: Error) -> Result<()> {
    // A denial would free its key, though a newer ledger may have paid it.
    if let Some(problem) = ledger_problems(&tx.config().settings, Some(&payment.action.payer.wallet)).pop() {
        return close_as_maybe_paid(tx, payment, frozen_by(problem));
    }
    let detail = json!({ "payment_id": payment.id, "code": why.code, "message": why.message });
    tx.audit("daemon", "denied", detail)?;
    close_unsigned(tx, payment, Status::Denied, why)
}

/// Stops sending. The payment still counts, since its signature may be mined until it is proven dead.
pub(crate) fn give_up(tx: &Tx, payment: &mut Payment, why: Error) -> Result<()> {
    let hint = match payment.nonce() {
        Some(_) => format!(
            "it counts against the budget until its nonce is used; `agentpay payment cancel {}` uses \
             the nonce at once",
            payment.id
        ),
        None => "it counts against the budget until its signature has expired".into(),
    };
    tx.audit("daemon", "gave_up", json!({ "payment_id": payment.id, "why": why.message }))?;
    payment.yielded = true;
    payment.cancel_requested = false;
    payment.status = Status::Signed;
    payment.failure = Some(why.hint(hint).retryable(false));
    Ok(())
}

/// What a ledger that was behind has as open, for one wallet or for all, may have been paid since. So its
/// requests end, and its transactions keep their guards and are never signed for another.
pub fn expire_open_requests(tx: &mut Tx, wallet: Option<&str>) -> Result<()> {
    let stages =
        [Stage::Waiting, Stage::Cleared, Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent];
    for stage in stages {
        for mut payment in tx.in_stage(stage, u32::MAX)? {
            if wallet.is_some_and(|wallet| wallet != payment.action.payer.wallet) {
                continue;
            }
            if payment.guard.is_some() {
                payment.may_be_paid_elsewhere = true;
                tx.save(&mut payment)?;
            } else {
                let why = Error::new(Code::ApprovalExpired, "the ledger was behind the chain");
                close_as_maybe_paid(tx, &mut payment, why)?;
            }
        }
    }
    Ok(())
}

fn close_as_maybe_paid(tx: &mut Tx, payment: &mut Payment, mut why: Error) -> Result<()> {
    why.message.push_str("; this request may have been paid by a newer ledger, so it is not signed");
    payment.may_be_paid_elsewhere = true;
    close_unsigned(tx, payment, Status::Expired, why)
}

pub(crate) fn expired(payment: &Payment) -> Error {
    let cause = match payment.reserved_until {
        Some(_) => "the reservation was not executed within 5 minutes",
        None => "the request expired before it was approved and signed",
    };
    Error::new(Code::ApprovalExpired, cause).hint("ask again, with a new key if it had one")
}

/// Ends a payment that has waited too long for a person or for a nonce. Says whether it did.
pub fn expire_if_due(tx: &mut Tx, payment: &mut Payment) -> Result<bool> {
    if !matches!(payment.stage(), Stage::Waiting | Stage::Cleared) || tx.now < expiry(payment) {
        return Ok(false);
    }
    tx.audit("daemon", "expired", json!({ "payment_id": payment.id }))?;
    payment.replay_until = None;
    close_unsigned(tx, payment, Status::Expired, expired(payment))?;
    Ok(true)
}

pub fn expiry(payment: &Payment) -> Timestamp {
    if let Some(until) = payment.reserved_until {
        return until;
    }
    match &payment.approval {
        Some(approval) => approval.expires_at,
        None => payment.updated_at.checked_add(QUEUED_FOR).unwrap_or(payment.updated_at),
    }
}
