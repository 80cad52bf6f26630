//! A transaction of ours is in a block, or no longer is.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_protocol::attempt::{Intention, Mined};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::Rails;
use serde_json::json;

use super::dead::UNKNOWN_OUTCOME;
use super::{delegation, fees, nonces, spent};
use crate::context::NetworkContext;
use crate::nonce::MAX_RIVALS;
use crate::{ending, swap_terms};

fn is_cancellation(payment: &Payment, mined: &Mined) -> bool {
    payment.attempts().get(mined.attempt).is_some_and(|attempt| attempt.intention == Intention::Cancel)
}

/// Sets the status by the receipt. It moves no budget.
pub fn show_mined(payment: &mut Payment, mined: Mined) {
    let hash = &mined.receipt.tx_hash;
    let is_cancelled = is_cancellation(payment, &mined);
    payment.status = Status::Confirmed;
    payment.failure = None;
    if is_cancelled {
        payment.status = Status::Cancelled;
        let message = format!("the payment was cancelled by the transaction {hash}");
        payment.failure = Some(Error::new(Code::Cancelled, message));
    } else if !mined.receipt.success {
        payment.status = Status::Reverted;
        let is_operation = payment.plan.as_ref().is_some_and(Plan::is_user_operation);
        let what = if is_operation { "the user operation in the transaction" } else { "the transaction" };
        let message = format!("{what} {hash} reverted; only its fee was paid");
        payment.failure = Some(Error::new(Code::Reverted, message));
    } else if !mined.findings.as_asked {
        payment.status = Status::Reverted;
        let message = format!(
            "the transaction {hash} succeeded, but the token did not log the expected transfer \
             or approval"
        );
        payment.failure = Some(Error::new(Code::Reverted, message));
    }
    if let Some(traded) = mined.findings.traded {
        swap_terms::show_sold(&mut payment.summary, traded.sold);
    }
    payment.warnings.retain(|warning| !warning.starts_with(UNKNOWN_OUTCOME));
    if payment.status == Status::Confirmed && (payment.cancel_requested || payment.yielded) {
        payment.warn("the payment went through before it could be stopped");
    }
    // Whatever a node once said of it, this is the version to send again after a reorg.
    payment.mark_offered(mined.attempt);
    payment.set_refused(mined.attempt, false);
    payment.cancel_requested |= is_cancelled;
    payment.mined = Some(mined);
}

/// The payments in a stage that have the same nonce.
fn rivals(tx: &Tx, payment: &Payment, stage: Stage) -> Result<Vec<Payment>> {
    let Some(nonce) = payment.nonce() else { return Ok(Vec::new()) };
    tx.in_lane(&payment.lane(), stage, Some(nonce..nonce + 1), MAX_RIVALS)
}

/// Equal requests on one nonce can have the very same bytes. They are then the payment's that the daemon
/// is sending, which would otherwise be signed again, whichever of them a node gave the receipt for.
fn rightful_owner(tx: &Tx, payment: Payment, mined: Mined) -> Result<(Payment, Mined)> {
    if matches!(payment.stage(), Stage::Unsent | Stage::Yielded) {
        for sending in rivals(tx, &payment, Stage::Sending)? {
            if let Some(attempt) = sending.version_with(&mined.receipt.tx_hash) {
                return Ok((sending, Mined { attempt, ..mined }));
            }
        }
    }
    Ok((payment, mined))
}

pub fn included(tx: &mut Tx, rails: Rails, payment: Payment, mined: Mined, is_final: bool) -> Result<()> {
    let (mut payment, mined) = rightful_owner(tx, payment, mined)?;
    let receipt = &mined.receipt;
    // Of those with the same bytes, only one was paid.
    for other in rivals(tx, &payment, Stage::Mined)? {
        if other.id != payment.id && other.is_mined_as(&receipt.tx_hash) {
            return Ok(());
        }
    }
    let is_cancelled = is_cancellation(&payment, &mined);
    let is_final = is_final && !(is_cancelled && payment.has_open_delegation());
    if !is_final && payment.mined.as_ref() == Some(&mined) {
        return Ok(());
    }
    show_mined(&mut payment, mined.clone());
    delegation::show_gone_through(&mut payment);
    if !is_cancelled {
        spent::count_payment(tx, &mut payment)?;
    }
    if !is_final {
        return tx.save(&mut payment);
    }

    let config = tx.config();
    let context = NetworkContext::of(rails, &config.settings, &payment.action.network)?;
    fees::settle_fee(tx, &context, &mut payment, &mined)?;
    if receipt.success && !is_cancelled {
        spent::settle_legs(tx, &context, &mut payment, &mined.findings, receipt.block_number)?;
    }
    if !receipt.success || is_cancelled {
        ending::forget_unpaid_request(&mut payment);
    }
    ending::release(tx, &mut payment)?;
    payment.is_final = true;
    let detail = json!({ "payment_id": payment.id, "status": payment.status, "receipt": receipt });
    tx.audit("daemon", "settled", detail)?;
    tx.save(&mut payment)?;

    // Without a nonce, only this note leads from the transaction's block to the payment.
    let Some(nonce) = payment.nonce() else { return tx.note_permission(&payment, receipt.block_number) };
    let span = if is_cancelled { 1 } else { payment.nonce_span() };
    for used in nonce..nonce + span {
        nonces::close(tx, rails, &payment.lane(), used, Some(&payment), &receipt.tx_hash)?;
    }
    Ok(())
}

pub fn reorged(tx: &mut Tx, mut payment: Payment) -> Result<()> {
    let Some(mined) = payment.mined.take() else { return Ok(()) };
    // It was on the chain once, so it is sent again, unless it never was ours to send or another has its
    // nonce.
    if payment.broadcast {
        payment.yielded = false;
    }
    if !rivals(tx, &payment, Stage::Sending)?.is_empty() {
        payment.yielded = true;
    }
    payment.status = if payment.broadcast && !payment.yielded { Status::Broadcast } else { Status::Signed };
    payment.failure = None;
    let block = mined.receipt.block_number;
    payment.warn(format!("block {block} is no longer on the chain, so the payment is in flight again"));
    tx.audit("daemon", "reorged", json!({ "payment_id": payment.id, "block_number": block }))?;
    tx.save(&mut payment)
}
