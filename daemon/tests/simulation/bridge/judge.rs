//! What must hold once a run has come to rest, by what the two chains show.

use std::collections::BTreeSet;

use agentpay_ledger::{Payment, StepRole};
use agentpay_protocol::Code;
use agentpay_protocol::view::{Budget, Status};
use alloy_primitives::U256;
use alloy_sol_types::SolCall;

use super::world::World;
use crate::cctp::{MESSENGER, amount_in, depositForBurnCall, receiveMessageCall};
use crate::chain::Sent;

pub const DAILY: u64 = 60;
pub const ASK_ABOVE: u64 = 15;
const DECIMALS: u8 = 6;

/// Each order has an amount of its own, by which its burn and its mint are known.
pub struct Shown {
    burns: Vec<depositForBurnCall>,
    minted: BTreeSet<U256>,
    pub events: BTreeSet<&'static str>,
}

impl Shown {
    pub fn by(world: &World) -> Self {
        let mut shown = Self { burns: Vec::new(), minted: BTreeSet::new(), events: BTreeSet::new() };
        let blocks = world.chains.iter().flat_map(|chain| &chain.blocks);
        for included in blocks.flat_map(|block| &block.transactions) {
            let has_succeeded = !included.logs.is_empty();
            if has_succeeded && let Ok(burn) = depositForBurnCall::abi_decode(&included.input()) {
                shown.burns.push(burn);
            }
            let Ok(mint) = receiveMessageCall::abi_decode(&included.input()) else { continue };
            shown.events.insert(match included.sent {
                _ if !has_succeeded => "mint reverted",
                Sent::ByWallet(_) => "minted by the wallet",
                Sent::ByStranger(_) => "minted by a stranger",
            });
            if has_succeeded {
                shown.minted.insert(amount_in(&mint.message));
            }
        }
        if !world.renewed.is_empty() {
            shown.events.insert("renewed");
        }
        shown
    }

    /// `approved` has the amounts that a person has agreed to.
    pub fn check_burns(&self, world: &World, approved: &BTreeSet<U256>, budget: &Budget) {
        let dollars = |count: u64| U256::from(count * 10u64.pow(DECIMALS.into()));
        let mut burnt = BTreeSet::new();
        let mut spent = U256::ZERO;
        for burn in &self.burns {
            let amount = burn.amount;
            assert!(burnt.insert(amount), "invariant 4: {amount} was burnt twice");
            assert!(self.minted.contains(&amount), "{amount} was burnt and never minted");
            let is_to_own_account = burn.recipient == world.chains[0].wallet.into_word();
            let cost = if is_to_own_account { burn.maxFee } else { amount };
            assert!(cost <= dollars(ASK_ABOVE) || approved.contains(&amount), "{amount} had no approval");
            spent += cost;
        }
        assert!(spent <= dollars(DAILY), "invariant 2: {spent} were spent");
        assert_eq!(budget.used.to_base(DECIMALS).unwrap(), spent, "the budget does not count what was spent");
        assert!(budget.held.is_zero(), "invariant 10: budget is still held");
    }

    pub fn check_ledger(&mut self, world: &World, payments: &[Payment]) {
        let mut may_leave_allowance = false;
        for payment in payments {
            let id = payment.id;
            assert!(!payment.has_open_work() && !payment.holds_budget(), "invariant 10: {id} is still open");
            assert!(payment.steps().iter().all(|step| !step.draft.holds_budget()), "{id} holds for a step");
            if payment.transit().is_some() && payment.status == Status::Confirmed {
                let is_burnt = self.burns.iter().any(|burn| burn.amount == payment.summary.amount_wei.0);
                assert!(is_burnt, "invariant 3: {id} is confirmed, and no chain has it");
            }
            if let Some((_, StepRole::Cleanup)) = payment.step_of() {
                self.events.insert("allowance zeroed");
                may_leave_allowance |=
                    payment.failure.as_ref().is_some_and(|it| it.code == Code::SignerRefused);
            }
        }
        for chain in &world.chains {
            let left = chain.head().state.allowances.get(&MESSENGER).copied().unwrap_or_default();
            assert!(left.is_zero() || may_leave_allowance, "an allowance of {left} is left");
        }
    }
}
