//! No chain shows the idempotency key or the batch row of a payment that the ledger lost. So for a
//! while, a person decides whether an equal payment is a retry.

use agentpay_ledger::{Payment, Tx};
use agentpay_policy::{Action, Decision, Leg};
use agentpay_protocol::Result;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

const ASKS_FOR: SignedDuration = SignedDuration::from_hours(7 * 24);

#[derive(Serialize, Deserialize)]
struct LostPayment {
    id: String,
    hash: String,
    asks_until: Timestamp,
}

agentpay_ledger::record!(LostPayment, "lost_payment", id);

fn id_of(action: &Action, leg: &Leg) -> String {
    let wallet = &action.payer.wallet;
    format!("{wallet} {} {} {} {}", action.network, leg.asset.id, leg.recipient, leg.base_units.0)
}

pub fn note_adopted(tx: &mut Tx, action: &Action, hash: &str) -> Result<()> {
    let asks_until = tx.now + ASKS_FOR;
    for leg in action.legs.iter().filter(|leg| !leg.base_units.0.is_zero()) {
        tx.put(&LostPayment { id: id_of(action, leg), hash: hash.into(), asks_until })?;
    }
    Ok(())
}

/// Adds a reason to ask a person if the payment equals an adopted one. A purchase is left alone: its
/// nonce tells the token of a retry, and equal purchases are the rule.
pub fn ask_if_retry(tx: &Tx, payment: &Payment, decision: Decision) -> Result<Decision> {
    if payment.agent.is_none() || payment.purchase.is_some() {
        return Ok(decision);
    }
    let mut doubts = Vec::new();
    for leg in &payment.action.legs {
        let lost = tx.get::<LostPayment>(&id_of(&payment.action, leg))?;
        if let Some(lost) = lost.filter(|lost| tx.now < lost.asks_until) {
            doubts.push(format!("it may be a retry of {}, which the ledger had lost", lost.hash));
        }
    }
    Ok(match decision {
        Decision::Allow if !doubts.is_empty() => Decision::Approve { reasons: doubts, quorums: Vec::new() },
        Decision::Approve { reasons, quorums } => {
            Decision::Approve { reasons: [reasons, doubts].concat(), quorums }
        }
        other => other,
    })
}
