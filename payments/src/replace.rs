//! Records another transaction on a payment's nonce: a dearer one, an empty one that cancels it, or the one
//! around its delegation.

use agentpay_ledger::{Attempt, Payment, Tx, Uncommitted};
use agentpay_policy::{Action, Fee, Purpose, Ruling, authorize};
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_protocol::{Error, Result, Wei};
use agentpay_rail::{BuildRequest, Rail, Rails};
use jiff::Timestamp;
use serde_json::json;

use crate::context::NetworkContext;
use crate::decide::exempt_from_fee_budget;
use crate::errors::busy;
use crate::freeze::require_not_frozen;

/// Versions of one payment, every one of which must be followed.
const MAX_VERSIONS: usize = 32;

/// The prices of the versions that a node may hold, which a replacement must outbid.
pub fn prices_to_outbid<'a>(
    payments: impl IntoIterator<Item = &'a Payment>,
    also_unoffered: bool,
) -> Vec<Price> {
    let mut prices = Vec::new();
    for payment in payments {
        for (_, attempt, _) in payment.versions() {
            if also_unoffered || attempt.offered {
                prices.push(attempt.price);
            }
        }
    }
    prices
}

pub fn add_version(
    tx: &mut Tx,
    rails: Rails,
    payment: &mut Payment,
    intention: Intention,
    price: Price,
    actor: &str,
) -> Result<Uncommitted> {
    require_not_frozen(&tx.config().settings, payment)?;
    // Each kind has its own, so that an agent cannot use up those of the admin's cancellation.
    let kinds = 1 + usize::from(intention == Intention::Cancel) + usize::from(payment.is_remedy());
    if payment.attempts().len() >= kinds * MAX_VERSIONS {
        let message = format!("the payment was already signed {MAX_VERSIONS} times");
        return Err(Error::invalid(message).hint("wait for it, or cancel it"));
    }
    if payment.awaits_signature() {
        return Err(busy("another version of the payment is being signed".into()));
    }
    let event = if intention == Intention::Cancel { "cancelling" } else { "repriced" };
    let detail = json!({ "payment_id": payment.id, "max_fee_per_gas_wei": price.max_fee_per_gas });
    tx.audit(actor, event, detail)?;
    record_version(tx, rails, payment, intention, price)
}

/// What the payment moves was decided with its first attempt. This decides on the fee: it needs room in
/// the fee budget for what it may cost beyond the others.
pub fn record_version(
    tx: &mut Tx,
    rails: Rails,
    payment: &mut Payment,
    intention: Intention,
    price: Price,
) -> Result<Uncommitted> {
    let config = tx.config();
    let context = NetworkContext::of(rails, &config.settings, &payment.action.network)?;
    let action = upkeep(&context, payment, price);
    let permit = match authorize(&config.rules, action, tx, tx.now, Vec::new()) {
        Ruling::Allow(permit) => permit,
        Ruling::Ask(_) => return Err(Error::internal("a higher fee cannot be sent for approval")),
        Ruling::Deny(violations) => {
            let hint = "an admin can raise the fee budget with `agentpay admin chain add`";
            return Err(Error::denied(violations).hint(hint));
        }
    };
    let guard = payment.guard.ok_or_else(|| Error::internal("the payment has no live attempt"))?;
    let fee_token = context.token_paying_fee(&payment.action);
    let request = BuildRequest {
        network: context.network,
        payment: payment.id,
        plan: payment.plan()?,
        intention,
        guard,
        price,
        fee_token: fee_token.as_ref(),
        recipe: &[],
        enclosed: if intention == Intention::Pay { enclosed_signature(payment) } else { None },
    };
    let attempt = build_attempt(context.rail, &request, tx.now)?;
    tx.record_replacement(permit, payment, attempt, context.max_fee(&price))
}

pub fn build_attempt(rail: &dyn Rail, request: &BuildRequest, now: Timestamp) -> Result<Attempt> {
    let BuildRequest { intention, guard, price, .. } = *request;
    let built = rail.build(request)?;
    Ok(match rail.payload_of(&built) {
        Some(payload) => Attempt { envelope: built, ..Attempt::new(intention, guard, price, payload, now) },
        None => Attempt::new(intention, guard, price, built, now),
    })
}

fn upkeep(context: &NetworkContext, payment: &Payment, price: Price) -> Action {
    let mut action = Action { purpose: Purpose::Upkeep, ..payment.action.clone() };
    let token = context.token_paying_fee(&payment.action);
    if payment.is_remedy() {
        // It may have to outbid a transaction at the fee limits, so it is judged at half its price.
        let half = Price {
            max_fee_per_gas: Wei(price.max_fee_per_gas.0 >> 1),
            max_priority_fee_per_gas: Wei(price.max_priority_fee_per_gas.0 >> 1),
            ..price
        };
        action.fee = Some(context.fee(&half, token.as_ref(), 0));
        exempt_from_fee_budget(&mut action);
    } else {
        let already_held = payment.gas_hold.as_ref().map(|hold| hold.amount).unwrap_or_default();
        action.fee = Some(Fee { already_held, ..context.fee(&price, token.as_ref(), 0) });
    }
    action
}

fn enclosed_signature(payment: &Payment) -> Option<(&[u8], &[u8])> {
    let attempt = payment.attempts().iter().find(|attempt| attempt.intention == Intention::Enclose)?;
    Some((&attempt.payload, &attempt.signed.as_ref()?.signature))
}
