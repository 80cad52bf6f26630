//! Ends payments of which nothing can be mined.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use serde_json::json;

use super::record::release;
use super::retry::REPLAY_WINDOW;

/// Ends a payment that has no live signature.
pub fn close_unsigned(tx: &mut Tx, payment: &mut Payment, status: Status, why: Error) -> Result<()> {
    release(tx, payment)?;
    (payment.status, payment.is_final, payment.failure) = (status, true, Some(why));
    // A refusal uses up no key, and the same request may be put again.
    if status == Status::Denied {
        (payment.idempotency_key, payment.replay_until) = (None, None);
    } else {
        super::shares::note_unpaid(tx, payment)?;
    }
    tx.save(payment)
}

/// What a ledger that was behind has as open, for one wallet or for all, may have been paid since. So its
/// requests end, and its transactions keep their nonces and are never signed for another.
pub fn expire_open_requests(tx: &mut Tx, wallet: Option<&str>) -> Result<()> {
    for stage in [Stage::Waiting, Stage::Cleared, Stage::Sending, Stage::Mined, Stage::Yielded, Stage::Unsent]
    {
        for mut payment in tx.in_stage(stage, u32::MAX)? {
            if wallet.is_some_and(|wallet| wallet != payment.action.payer.wallet) {
                continue;
            }
            if payment.nonce.is_some() {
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

pub fn close_as_maybe_paid(tx: &mut Tx, payment: &mut Payment, mut why: Error) -> Result<()> {
    why.message.push_str("; this request may have been paid by a newer ledger, so it is not signed");
    payment.may_be_paid_elsewhere = true;
    close_unsigned(tx, payment, Status::Expired, why)
}

/// Ends a payment that has waited too long for a person or for a nonce. Says whether it did.
pub fn expire_if_due(tx: &mut Tx, payment: &mut Payment) -> Result<bool> {
    let due = matches!(payment.stage(), Stage::Waiting | Stage::Cleared) && expiry(payment) <= tx.now;
    if due {
        tx.audit("daemon", "expired", json!({ "payment_id": payment.id }))?;
        let cause = if payment.reserved_until.is_some() {
            "the reservation was not executed within 5 minutes"
        } else {
            "the request expired before it was approved and signed"
        };
        let why = Error::new(Code::ApprovalExpired, cause).hint("ask again, with a new key if it had one");
        payment.replay_until = None;
        close_unsigned(tx, payment, Status::Expired, why)?;
    }
    Ok(due)
}

pub fn expiry(payment: &Payment) -> jiff::Timestamp {
    let queued = || payment.updated_at.checked_add(REPLAY_WINDOW).unwrap_or(payment.updated_at);
    payment
        .reserved_until
        .or(payment.approval.as_ref().map(|approval| approval.expires_at))
        .unwrap_or_else(queued)
}
