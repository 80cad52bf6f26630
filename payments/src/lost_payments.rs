//! No chain shows the idempotency key or the batch row of a payment that the ledger lost. So for a
//! while, a person decides whether an equal payment is a retry.

use agentpay_ledger::{Payment, Tx};
use agentpay_policy::{Action, Asset, Leg};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::swap::Size;
use agentpay_protocol::{Result, U256};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{bills, cctp};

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

/// A swap pays whichever pools are best, and one that buys an exact amount pays whatever they ask.
fn id_of_sale(action: &Action, asset: &Asset, amount: Option<U256>) -> String {
    let amount = amount.map(|amount| amount.to_string()).unwrap_or_default();
    format!("{} {} {} sold {amount}", action.payer.wallet, action.network, asset.id)
}

pub(crate) fn note_adopted(tx: &mut Tx, action: &Action, hash: &str) -> Result<()> {
    let asks_until = tx.now + ASKS_FOR;
    for leg in action.legs.iter().filter(|leg| !leg.base_units.0.is_zero()) {
        let alike = action.legs.iter().filter(|other| other.asset == leg.asset);
        let total = alike.fold(U256::ZERO, |sum, other| sum.saturating_add(other.base_units.0));
        let sales = [Some(total), None].map(|amount| id_of_sale(action, &leg.asset, amount));
        for id in sales.into_iter().chain([id_of(action, leg)]) {
            tx.put(&LostPayment { id, hash: hash.into(), asks_until })?;
        }
    }
    Ok(())
}

/// Equal purchases are the rule, so one is left alone if it has no key, or if its nonce tells the token of
/// a retry.
fn is_left_alone(payment: &Payment) -> bool {
    let Some(purchase) = &payment.purchase else { return false };
    let is_transaction = matches!(payment.plan, Some(Plan::Transaction { .. }));
    // MPP derives the nonce from the challenge, and a retry gets a new one.
    let has_nonce_of_key = !is_transaction && purchase.offer.nonce.is_none();
    has_nonce_of_key || payment.idempotency_key.is_none()
}

/// One for each leg that equals an adopted payment.
pub fn reasons_to_ask(tx: &Tx, payment: &Payment) -> Result<Vec<String>> {
    if payment.agent.is_none() || is_left_alone(payment) {
        return Ok(Vec::new());
    }
    if let (Some(swap), Some(leg)) = (payment.swap(), payment.action.legs.first()) {
        let amount = matches!(swap.order.size, Size::Sell(_)).then_some(swap.worst.sold);
        return Ok(Vec::from_iter(reason(tx, &id_of_sale(&payment.action, &leg.asset, amount), tx.now)?));
    }
    // A bill may wait far longer than a retry does.
    let asked_at = bills::bill_of(tx, payment)?.map_or(tx.now, |bill| bill.created_at);
    // The chain shows what a bridge has burnt, and not whom it pays.
    if let Some(burnt) = cctp::burnt_leg(payment) {
        return reasons_to_ask_at(tx, &Action { legs: vec![burnt], ..payment.action.clone() }, asked_at);
    }
    reasons_to_ask_at(tx, &payment.action, asked_at)
}

/// The same for an agent's transfer that would be made at this time.
pub fn reasons_to_ask_at(tx: &Tx, action: &Action, at: Timestamp) -> Result<Vec<String>> {
    let mut reasons = Vec::new();
    for leg in &action.legs {
        reasons.extend(reason(tx, &id_of(action, leg), at)?);
    }
    Ok(reasons)
}

fn reason(tx: &Tx, id: &str, at: Timestamp) -> Result<Option<String>> {
    let lost = tx.get::<LostPayment>(id)?.filter(|lost| at < lost.asks_until);
    Ok(lost.map(|lost| format!("it may be a retry of {}, which the ledger had lost", lost.hash)))
}
