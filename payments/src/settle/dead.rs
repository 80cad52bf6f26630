//! Ends a signature that can no longer be used. A payment that the daemon sends may then be signed anew.

use std::collections::BTreeSet;

use agentpay_ledger::{Blame, Payment, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Code, Error, Result};
use agentpay_rail::Proof;
use serde_json::json;

use super::delegation;
use crate::ending;

/// The start of a warning that a receipt or a proof of death makes obsolete.
pub const UNKNOWN_OUTCOME: &str = "the outcome of sending is unknown";
/// A payment is signed under at most this many guards.
const MAX_GUARDS: usize = 4;
const PAY_AFTER_ALL: &str = "to pay after all, run the command again, with a new key if it had one";

pub fn by_proof(tx: &mut Tx, mut payment: Payment, proof: Proof) -> Result<()> {
    let id = payment.id;
    payment.mined = None;
    payment.warnings.retain(|warning| !warning.starts_with(UNKNOWN_OUTCOME));
    let (status, message) = match proof {
        Proof::Expired { block } => {
            tx.audit("daemon", "proven_dead", json!({ "payment_id": id, "lapsed_by_block": block }))?;
            if deserves_another_guard(&payment) {
                return sign_anew(tx, payment, "its signature expired unused");
            }
            (Status::Expired, "the signature expired unused".to_owned())
        }
        Proof::UsedBy(winner) => {
            tx.audit("daemon", "proven_dead", json!({ "payment_id": id, "by": winner }))?;
            (Status::Cancelled, format!("its nonce was used by payment {winner}, so it can never be used"))
        }
    };
    ending::forget_unpaid_request(&mut payment);
    let mut why = Error::new(Code::Cancelled, message);
    if payment.broadcast && !payment.may_be_paid_elsewhere {
        why = why.hint(PAY_AFTER_ALL);
    }
    ending::close_unsigned(tx, &mut payment, status, why)
}

/// It may have been paid, so it keeps its budget and is not signed again.
pub fn without_proof(tx: &mut Tx, mut payment: Payment, why: &str) -> Result<()> {
    if payment.warnings.iter().any(|warning| warning.starts_with(UNKNOWN_OUTCOME) && warning.contains(why)) {
        return Ok(());
    }
    let warning = format!(
        "{UNKNOWN_OUTCOME}, as {why}; it keeps its budget and is not signed again until an admin saves an \
         endpoint that has the chain's history"
    );
    let id = payment.id.to_string();
    let blame = Blame::Wallet(payment.lane().wallet);
    tx.alert_about(blame, "stuck", &id, &format!("payment {id} is stuck: {warning}"))?;
    payment.warn(warning);
    tx.save(&mut payment)
}

/// The final transaction `hash` has its nonce. `winner` is the payment that it belongs to, if it is ours.
pub fn by_nonce(
    tx: &mut Tx,
    mut payment: Payment,
    nonce: u64,
    winner: Option<&Payment>,
    hash: &str,
) -> Result<()> {
    payment.mined = None;
    tx.audit("daemon", "proven_dead", json!({ "payment_id": payment.id, "nonce": nonce, "by": hash }))?;
    if delegation::has_gone_through(&payment) {
        ending::release(tx, &mut payment)?;
        delegation::show_gone_through(&mut payment);
        payment.is_final = true;
        return tx.save(&mut payment);
    }
    let (by, hint) = match winner {
        Some(winner) if awaits_signature_of(&payment, winner, hash) => {
            (format!("payment {}", winner.id), "that was the very same transaction, so do not pay again")
        }
        Some(winner) => {
            let by = format!("payment {}", winner.id);
            if payment.version_with(hash).is_none() && deserves_another_guard(&payment) {
                return sign_anew(tx, payment, &format!("{by} took its nonce {nonce}"));
            }
            // With the very same bytes, its seller may have been paid for this request.
            if payment.version_with(hash).is_none() {
                ending::forget_unpaid_request(&mut payment);
            }
            (by, PAY_AFTER_ALL)
        }
        // It may be the owner's own replacement of this very payment, so it is never made up for.
        None => {
            payment.replaced_by = Some(hash.into());
            let hint =
                "that transaction may have paid the same; if it did not, run the command with a new key";
            (format!("the outside transaction {hash}"), hint)
        }
    };
    let mut message = format!("its nonce {nonce} was used by {by}, so it can never be paid");
    if let Some(earlier) = payment.failure.take() {
        message = format!("{}; {message}", earlier.message);
    }
    ending::close_unsigned(
        tx,
        &mut payment,
        Status::Cancelled,
        Error::new(Code::Cancelled, message).hint(hint),
    )
}

/// Whether it still waits for its signer, with the bytes that the winner was mined with.
fn awaits_signature_of(payment: &Payment, winner: &Payment, hash: &str) -> bool {
    let (Some(unsigned), Some(version)) = (payment.attempts().last(), winner.version_with(hash)) else {
        return false;
    };
    payment.awaits_signature() && unsigned.payload == winner.attempts()[version].payload
}

fn deserves_another_guard(payment: &Payment) -> bool {
    let guards: BTreeSet<_> = payment.attempts().iter().map(|attempt| attempt.guard).collect();
    payment.broadcast
        && payment.purchase.is_none()
        && !payment.yielded
        && !payment.cancel_requested
        && !payment.may_be_paid_elsewhere
        && payment.options.nonce.is_none()
        && payment.nonce_span() == 1
        && guards.len() < MAX_GUARDS
}

/// Clears the payment again, so that it meets a new decision.
fn sign_anew(tx: &mut Tx, mut payment: Payment, cause: &str) -> Result<()> {
    ending::release(tx, &mut payment)?;
    payment.warn(format!("{cause}, so it is signed anew"));
    payment.status = Status::Approved;
    payment.guard = None;
    payment.drop_unsigned_attempt();
    tx.save(&mut payment)
}
