//! A signature that a wallet makes once, and that a payment carries to the chain: the delegation that its
//! first user operation needs.
//!
//! It is a payment of its own, which moves nothing. So the ledger knows the nonce that it takes.

use agentpay_ledger::{Lane, Payment, Tx};
use agentpay_policy::{Action, Payer, Purpose};
use agentpay_protocol::{Error, Result};
use agentpay_rail::Prerequisite;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::context::NetworkContext;
use crate::errors::busy;
use crate::names;

const COMMAND: &str = "delegate-wallet";
const MISSING: &str = "the wallet's delegation is not signed yet";

/// The newest one of a lane.
#[derive(Serialize, Deserialize)]
struct Newest {
    id: String,
    payment: Uuid,
}

agentpay_ledger::record!(Newest, "prerequisite", id);

/// Ends the job of a payment that is allowed, so that it is signed only for one that needs it now.
pub fn missing() -> Error {
    busy(MISSING.into())
}

pub fn is_missing(error: &Error) -> bool {
    error.message == MISSING
}

/// Whoever holds this turn looks for the lane's prerequisite, and signs one if there is none.
pub fn turn_of(lane: &Lane) -> Uuid {
    names::fixed_id(&lane.key_of(COMMAND))
}

pub fn note_recorded(tx: &Tx, payment: &Payment) -> Result<()> {
    if !payment.plan()?.is_bare_delegation() {
        return Ok(());
    }
    tx.put(&Newest { id: payment.lane().key_of(COMMAND), payment: payment.id })
}

/// The one whose nonce is not known to be used. It may still wait for its signature.
pub fn open(tx: &Tx, lane: &Lane) -> Result<Option<Payment>> {
    let Some(newest) = tx.get::<Newest>(&lane.key_of(COMMAND))? else { return Ok(None) };
    Ok(tx.find_payment(newest.payment)?.filter(|payment| !payment.is_final))
}

pub fn signed(tx: &Tx, lane: &Lane) -> Result<Option<Vec<u8>>> {
    let Some(payment) = open(tx, lane)? else { return Ok(None) };
    let signed = payment.attempts().first().and_then(|attempt| attempt.signed.as_ref());
    Ok(signed.map(|signed| signed.raw.clone()))
}

pub fn draft(
    context: &NetworkContext,
    needed: Prerequisite,
    by: &Payment,
    now: Timestamp,
) -> Result<Payment> {
    let payer = Payer { wallet: by.action.payer.wallet.clone(), lineage: Vec::new() };
    let action = Action::new(payer, by.action.network.clone(), Purpose::Upkeep);
    let summary = context.summary(&action, COMMAND, needed.description)?;
    let mut draft = Payment::new(now, None, action, summary, Some(needed.plan));
    draft.set_account(by.account());
    draft.options.nonce = Some(needed.nonce);
    draft.by_admin = by.is_remedy();
    Ok(draft)
}
