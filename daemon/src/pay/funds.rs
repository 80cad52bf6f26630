//! Whether the wallet can pay, beside what it has in flight.

use agentpay_chain::Address;
use agentpay_chain::calldata::FlowKind;
use agentpay_ledger::{Payment, Price, Stage, Tx};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Result, U256};

use super::plan::{self, Plan};
use super::price;
use super::quote::{Quote, insufficient};
use crate::names;

/// The most that a transaction takes from the wallet of one token, or of the coin.
pub fn outlay(plan: &Plan, price: &Price, token: Option<Address>) -> U256 {
    let Plan::Transaction { message, flows, .. } = plan else { return U256::ZERO };
    let taken = flows.iter().filter(|flow| {
        Some(flow.token) == token && flow.kind == FlowKind::Transfer && flow.owner == message.from
    });
    let coin =
        if token.is_none() { message.value.saturating_add(price::max_cost(price)) } else { U256::ZERO };
    taken.fold(coin, |sum, flow| sum.saturating_add(flow.amount))
}

/// Counts in the payments that were sent but are not yet in the balances that the node gave.
pub fn require_funds(tx: &Tx, payment: &Payment, quote: &Quote) -> Result<()> {
    let Some(counts) = quote.counts else { return Ok(()) };
    if quote.recent.as_ref().is_some_and(|recent| recent.take(payment, quote)) {
        return Ok(());
    }
    let (lane, mut ahead) = (payment.lane(), Vec::new());
    // A gap is filled for the sake of the payments above it, so they take nothing from under it.
    let below = if payment.agent.is_none() { payment.options.nonce.unwrap_or(u64::MAX) } else { u64::MAX };
    for stage in [Stage::Sending, Stage::Mined, Stage::Closed] {
        for other in tx.in_lane(&lane, stage, Some(counts.mined..below), u32::MAX)? {
            // A lagging node's count is too low, and what was seen mined before is in its balances.
            if stage != Stage::Sending && other.updated_at < quote.begun_at {
                continue;
            }
            let newest = other
                .attempts
                .last()
                .filter(|_| matches!(other.status, Status::Broadcast | Status::Confirmed));
            ahead.extend(
                newest.map(|attempt| plan::of(&other).map(|plan| (plan, attempt.price))).transpose()?,
            );
        }
    }
    let (config, wallet) = (tx.config(), plan::wallet_of(payment)?);
    let network = names::stored_network(&config.settings, &lane.network)?;
    let mut leaves = Vec::new();
    for (token, balance) in &quote.balances {
        let left = ahead
            .iter()
            .fold(*balance, |left, (plan, price)| left.saturating_sub(outlay(plan, price, *token)));
        let need = outlay(&quote.plan, &quote.price, *token);
        if left < need {
            let token = names::token_at(&config.settings, network, *token);
            let shown = |units| Amount::from_base(units, token.decimals);
            let fees = if token.asset.id == agentpay_chain::address::NATIVE_ASSET {
                " with the highest possible fee"
            } else {
                ""
            };
            return Err(insufficient(&token.symbol, shown(left), format!("{}{fees}", shown(need)), wallet));
        }
        leaves.push((*token, left - need));
    }
    quote.recent.iter().for_each(|recent| recent.note(payment, quote, leaves.clone()));
    Ok(())
}
