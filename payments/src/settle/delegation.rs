//! A delegation is signed for the nonce after its transaction's. Whatever becomes of that
//! transaction, anybody can put the delegation in force until its own nonce is used.

use agentpay_ledger::{Blame, Delegation, Lane, LaneState, Payment, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::attempt::Intention;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::view::Status;
use serde_json::json;

use crate::ending;

/// The open delegations whose own transaction is not to be mined, each with its nonce.
pub fn abandoned(tx: &Tx, state: &LaneState) -> Result<Vec<(u64, Payment)>> {
    let mut found = Vec::new();
    for (nonce, holder) in &state.enclosed {
        let holder = tx.payment(*holder)?;
        let is_abandoned = match &holder.mined {
            Some(mined) => holder.attempts()[mined.attempt].intention == Intention::Cancel,
            None => holder.cancel_requested || holder.yielded,
        };
        if is_abandoned && holder.has_open_delegation() {
            found.push((*nonce, holder));
        }
    }
    Ok(found)
}

/// The open payment whose delegation is for this nonce.
pub fn holder_of(tx: &Tx, lane: &Lane, nonce: u64) -> Result<Option<Payment>> {
    let state = tx.lane(lane)?;
    match state.enclosed.iter().find(|(enclosed, _)| *enclosed == nonce) {
        Some((_, holder)) => tx.payment(*holder).map(Some),
        None => Ok(None),
    }
}

/// A final block shows what used the delegation's nonce.
pub fn note_outcome(tx: &mut Tx, holder: &mut Payment, outcome: Delegation) -> Result<()> {
    if holder.is_final || !holder.has_open_delegation() {
        return Ok(());
    }
    holder.delegation = Some(outcome);
    if outcome == Delegation::InForce {
        let warning = "somebody else sent its delegation before it could be stopped, so that is in force";
        holder.warn(warning);
        let blame = Blame::Wallet(holder.action.payer.wallet.clone());
        let message = format!("payment {}: {warning}", holder.id);
        tx.alert_about(blame, "delegation_in_force", &holder.id.to_string(), &message)?;
    }
    tx.save(holder)
}

/// Whether it is a delegation for a user operation to carry, which is in force or may be.
pub fn is_bare_and_not_dead(payment: &Payment) -> bool {
    let is_bare = payment.plan.as_ref().is_some_and(Plan::is_bare_delegation);
    is_bare && (!payment.is_final || payment.status == Status::Confirmed)
}

/// The final transaction `hash` has carried a bare delegation to the chain.
pub fn note_carried(tx: &mut Tx, mut payment: Payment, hash: &str) -> Result<Payment> {
    if payment.is_final {
        return Ok(payment);
    }
    ending::release(tx, &mut payment)?;
    payment.delegation = Some(Delegation::InForce);
    show_gone_through(&mut payment);
    payment.is_final = true;
    tx.audit("daemon", "settled", json!({ "payment_id": payment.id, "status": payment.status, "by": hash }))?;
    tx.save(&mut payment)?;
    Ok(payment)
}

/// A payment that did nothing but delegate has gone through if the delegation has, whoever sent it.
pub fn has_gone_through(payment: &Payment) -> bool {
    payment.delegation == Some(Delegation::InForce) && payment.action.legs.is_empty()
}

pub fn show_gone_through(payment: &mut Payment) {
    if has_gone_through(payment) {
        payment.status = Status::Confirmed;
        payment.failure = None;
    }
}
