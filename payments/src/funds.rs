//! Whether the wallet can pay, beside what it has in flight.

use agentpay_ledger::{Payment, Stage, Tx};
use agentpay_policy::Action;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::treasury::Source;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Result, U256};
use agentpay_rail::{Balance, GuardSource};

use crate::claims;
use crate::context::NetworkContext;
use crate::quote::{Funding, Quoted};
use crate::{float, treasury};

/// What a transaction moves, and what its fee can be.
struct Outlay<'a> {
    plan: &'a Plan,
    /// In base units of the token that pays it.
    fee: U256,
    /// `None` for the native token.
    fee_token: Option<AccountId>,
}

impl<'a> Outlay<'a> {
    fn new(context: &NetworkContext, plan: &'a Plan, price: &Price, action: &Action) -> Self {
        let fee_token = context.token_paying_fee(action);
        Self { plan, fee: context.fee_in_base_units(price.max_cost(), fee_token.as_ref()), fee_token }
    }

    fn pays_fee_in(&self, token: Option<&AccountId>) -> bool {
        self.fee_token.as_ref() == token
            && !self.plan.treasury().is_some_and(|it| it.access.is_sent_by_owner())
    }

    /// The most that it takes from a treasury.
    fn of_treasury(&self, source: &Source) -> U256 {
        let pays_fee = source.access.is_sent_by_owner() && self.plan.treasury() == Some(source);
        treasury::drawn(self.plan, source).saturating_add(if pays_fee { self.fee } else { U256::ZERO })
    }

    /// The most that it takes from the wallet of one token, or of the native one.
    fn of(&self, token: Option<&AccountId>) -> U256 {
        let Plan::Transaction { message, flows, .. } = self.plan else { return U256::ZERO };
        let mut sum = if self.pays_fee_in(token) { self.fee } else { U256::ZERO };
        let Some(token) = token else { return sum.saturating_add(message.value) };
        for flow in flows {
            if flow.token == *token && flow.is_transfer_from(&message.from) {
                sum = sum.saturating_add(flow.amount);
            }
        }
        sum
    }
}

/// The payments that were sent, and may not yet be in the balances that the node gave.
fn in_flight(tx: &Tx, payment: &Payment, quoted: &Quoted) -> Result<Vec<Payment>> {
    let lane = payment.lane();
    let mut found = Vec::new();
    match quoted.quote.guard {
        GuardSource::NextNonce(Some(counts)) => {
            // A gap is filled for the sake of the payments above it, so they take nothing from under it.
            let below = payment.options.nonce.filter(|_| payment.is_filler()).unwrap_or(u64::MAX);
            for stage in [Stage::Sending, Stage::Mined, Stage::Closed] {
                found.extend(tx.in_lane(&lane, stage, Some(counts.mined..below), u32::MAX)?);
            }
        }
        _ => {
            for stage in [Stage::Sending, Stage::Mined] {
                found.extend(tx.without_nonce(&lane, stage, u32::MAX)?);
            }
        }
    }
    // A lagging node's count is too low, and what was seen mined before is in its balances.
    found.retain(|other| other.stage() == Stage::Sending || other.updated_at >= quoted.begun_at);
    found.retain(|other| matches!(other.status, Status::Broadcast | Status::Confirmed));
    Ok(found)
}

pub fn require_funds(tx: &Tx, context: &NetworkContext, payment: &Payment, quoted: &Quoted) -> Result<()> {
    let quote = &quoted.quote;
    match (&quoted.funding, quote.plan.treasury()) {
        (Funding::Refill(_), _) => return Ok(()),
        (Funding::Treasury(reading), Some(source)) => {
            let mut ahead = U256::ZERO;
            for other in in_flight(tx, payment, quoted)? {
                let price = other.attempts().last().map(|newest| newest.price).unwrap_or_default();
                let outlay = Outlay::new(context, other.plan()?, &price, &other.action);
                ahead = ahead.saturating_add(outlay.of_treasury(source));
            }
            let own = Outlay::new(context, &quote.plan, &quote.price, &quoted.action);
            treasury::require_room(context, source, reading, ahead, own.of_treasury(source))?;
        }
        _ => {}
    }
    claims::require_unclaimed(tx, context, payment, &quote.balances)?;
    if quote.balances.is_empty() || !matches!(quote.plan, Plan::Transaction { .. }) {
        return Ok(());
    }
    // The facilitator first sends what the wallet lacks for the fee.
    if payment.for_purchase.is_some() {
        return Ok(());
    }
    let ahead = in_flight(tx, payment, quoted)?;
    let own = Outlay::new(context, &quote.plan, &quote.price, &quoted.action);
    let refilled = float::treasury_for(context.settings, payment).map(|treasury| &treasury.source.token);
    for Balance { token, amount } in &quote.balances {
        let token = token.as_ref();
        // What the float lacks is found when the payment is allowed, and brings a refill.
        if token.is_some() && token == refilled {
            continue;
        }
        let mut left = *amount;
        for other in &ahead {
            if let Some(newest) = other.attempts().last() {
                let outlay = Outlay::new(context, other.plan()?, &newest.price, &other.action);
                left = left.saturating_sub(outlay.of(token));
            }
        }
        let need = own.of(token);
        if left < need {
            let why = if own.pays_fee_in(token) { " with the highest possible fee" } else { "" };
            return Err(context.insufficient_funds(&payment.account(), token, left, need, why));
        }
    }
    Ok(())
}
