//! Money that a route brings is kept for its payment, so that a newer one does not take it as it arrives.

use agentpay_ledger::{Lane, Payment, Stage, Tx};
use agentpay_policy::{Asset, Need};
use agentpay_protocol::{Result, U256};
use agentpay_rail::Balance;

use crate::context::NetworkContext;

pub(crate) fn is_routed(payment: &Payment) -> bool {
    payment.action.needs.contains(&Need::Route)
}

/// What the payment's legs take of the asset, in base units.
pub(crate) fn taken(payment: &Payment, asset: &Asset) -> U256 {
    let legs = payment.action.legs.iter().filter(|leg| leg.asset == *asset);
    legs.fold(U256::ZERO, |sum, leg| sum.saturating_add(leg.base_units.0))
}

/// All that the routed payments of the lane will take once they are signed.
pub(crate) fn claimed(tx: &Tx, lane: &Lane, asset: &Asset) -> Result<U256> {
    let mut total = U256::ZERO;
    for head in tx.payments(&tx.open_works_in_lane(lane)?)? {
        let is_unseen_by_chain =
            head.awaits_counterparty() && head.purchase.as_ref().is_some_and(|it| !it.delivered);
        if is_routed(&head) && (head.stage() == Stage::Cleared || is_unseen_by_chain) {
            total = total.saturating_add(taken(&head, asset));
        }
    }
    Ok(total)
}

/// For an agent's new request. What was decided earlier has as good a right to the money.
pub(crate) fn require_unclaimed(
    tx: &Tx,
    context: &NetworkContext,
    payment: &Payment,
    balances: &[Balance],
) -> Result<()> {
    if payment.agent.is_none() || payment.revision > 0 {
        return Ok(());
    }
    for Balance { token, amount } in balances {
        let asset = context.token_at(token.as_ref()).asset;
        let need = taken(payment, &asset);
        if need.is_zero() {
            continue;
        }
        let claimed = claimed(tx, &payment.lane(), &asset)?;
        let free = amount.saturating_sub(claimed);
        if !claimed.is_zero() && free < need {
            let why = "; the rest is kept for payments that have swapped or bridged for it";
            return Err(context.insufficient_funds(&payment.account(), token.as_ref(), free, need, why));
        }
    }
    Ok(())
}
