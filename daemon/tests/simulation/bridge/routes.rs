//! Transfers on the far chain, where the wallet has only what its routes have brought.

use std::collections::BTreeSet;
use std::sync::Arc;

use agentpay_evm::abi::Erc20;
use agentpay_ledger::Payment;
use agentpay_policy::Need;
use agentpay_protocol::Amount;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::view::{Budget, Status};
use alloy_primitives::U256;
use alloy_sol_types::SolCall;

use super::judge::{ASK_ABOVE, DAILY};
use crate::cctp::{amount_in, depositForBurnCall, receiveMessageCall};
use crate::chain::{Block, Chain};
use crate::orders::PAYEES;

/// The domain of the chain on which the transfers are made.
pub const FAR: usize = 1;
const DECIMALS: u8 = 6;

/// Each order has an amount of its own, by which its transfer is known.
pub fn order(number: u64) -> Spend {
    let amount = Quantity::Units(Amount::whole(10 + number));
    let operation = Operation::Transfer { token: "usd".into(), to: PAYEES[0].to_string(), amount };
    Spend { broadcast: true, idempotency_key: Some(number.to_string()), ..Spend::new("far", operation) }
}

/// The calls of one function that succeeded.
fn calls<C: SolCall>(blocks: &[Arc<Block>]) -> Vec<C> {
    let included = blocks.iter().flat_map(|block| &block.transactions).filter(|it| !it.logs.is_empty());
    included.filter_map(|it| C::abi_decode(&it.input()).ok()).collect()
}

pub fn balance(blocks: &[Arc<Block>]) -> U256 {
    let mut minted = U256::ZERO;
    for mint in calls::<receiveMessageCall>(blocks) {
        let fee = U256::from_be_slice(&mint.message[312..344]);
        minted += amount_in(&mint.message) - fee;
    }
    minted.saturating_sub(calls::<Erc20::transferCall>(blocks).iter().map(|transfer| transfer.amount).sum())
}

/// `approved` has the amounts that a person has agreed to. Returns what has happened.
pub fn check(
    [near, far]: &[Chain; 2],
    payments: &[Payment],
    approved: &BTreeSet<U256>,
    budget: &Budget,
) -> BTreeSet<String> {
    let dollars = |count: u64| Amount::whole(count).to_base(DECIMALS).unwrap();
    let burns = calls::<depositForBurnCall>(&near.blocks);
    assert_eq!(calls::<receiveMessageCall>(&far.blocks).len(), burns.len(), "a burn was never minted");
    let routed: Vec<&Payment> =
        payments.iter().filter(|it| it.action.needs.contains(&Need::Route) && it.work.is_some()).collect();
    assert!(burns.len() <= routed.len(), "invariant 4: a route was taken twice");

    let mut spent: U256 = burns.iter().map(|burn| burn.maxFee).sum();
    let mut paid = BTreeSet::new();
    for Erc20::transferCall { amount, .. } in calls(&far.blocks) {
        assert!(paid.insert(amount), "invariant 4: {amount} was paid twice");
        assert!(amount <= dollars(ASK_ABOVE) || approved.contains(&amount), "{amount} had no approval");
        spent += amount;
    }
    assert!(spent <= dollars(DAILY), "invariant 2: {spent} were spent");
    assert_eq!(budget.used.to_base(DECIMALS).unwrap(), spent, "the budget does not count what was spent");
    assert!(budget.held.is_zero(), "invariant 10: budget is still held");

    let mut events = BTreeSet::new();
    for head in routed {
        let is_paid = head.status == Status::Confirmed;
        events.insert(if is_paid { "paid by a route" } else { "route given up" }.into());
    }
    events
}
