//! When a lane is next held against the chain. It is kept in memory, so that every start checks anew.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use agentpay_ledger::Payment;
use agentpay_protocol::U256;
use agentpay_protocol::account::AccountId;
use agentpay_rail::Balance;

use crate::context::NetworkContext;

/// Checking now and then while signing keeps each check, and the one after a start, short.
const CHECK_LASTS: Duration = Duration::from_secs(300);
const SIGNATURES_PER_CHECK: u32 = 2_000;
/// Without nonces, what a newer ledger signed before this one started may still land for a while.
const EARLY_PERIOD: Duration = Duration::from_secs(120);
const EARLY_CHECK_LASTS: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Suspicion {
    pub checked_at: Option<Duration>,
    pub failed_at: Option<Duration>,
    /// Something has suggested a spend from elsewhere since the last check.
    pub is_raised: bool,
    /// Why some token logs could not be read, if they could not.
    pub unread: Option<String>,
    /// It is to be compared in the background.
    pub is_queued: bool,
    /// By this end of a lifetime, a newer ledger's last transaction is in a block or can never be.
    pub awaited_end: Option<u64>,
    pub skipped: Option<Skipped>,
    queued_at: Option<Duration>,
    early_until: Option<Duration>,
    signatures: u32,
    /// By token, and under `None` that of the native one.
    balances: HashMap<Option<AccountId>, WatchedBalance>,
}

/// Blocks that wait for `admin reconcile`, since reading them again would tell nothing new.
#[derive(Clone)]
pub struct Skipped {
    pub blocks: Range<u64>,
    /// Why they could not all be read, if they could not.
    pub unread: Option<String>,
}

#[derive(Default)]
struct WatchedBalance {
    last_seen: U256,
    /// What was signed, and has not been seen to leave.
    signed: U256,
}

impl Suspicion {
    pub fn is_due(&self, now: Duration) -> bool {
        let is_old = self.checked_at.is_none_or(|at| now >= at + self.check_lasts(at));
        is_old || self.is_raised || self.signatures >= SIGNATURES_PER_CHECK
    }

    fn check_lasts(&self, made_at: Duration) -> Duration {
        if self.early_until > Some(made_at) { EARLY_CHECK_LASTS } else { CHECK_LASTS }
    }

    pub fn begin_early_period(&mut self, now: Duration) {
        self.early_until.get_or_insert(now + EARLY_PERIOD);
    }

    /// As [`Self::is_due`], for a wallet whose signatures wait for no check. It answers yes only once.
    pub fn take_due(&mut self, now: Duration) -> bool {
        if !self.is_raised && self.queued_at.is_some_and(|at| now < at + CHECK_LASTS) {
            return false;
        }
        self.is_raised = false;
        self.queued_at = Some(now);
        true
    }

    pub fn skip(&mut self, blocks: Range<u64>) {
        self.skipped = Some(Skipped { blocks, unread: self.unread.clone() });
    }

    pub fn note_checked(&mut self, now: Duration) {
        self.checked_at = Some(now);
        self.signatures = 0;
        self.is_raised = false;
    }

    pub fn note_signed(&mut self, context: &NetworkContext, payment: &Payment) {
        self.signatures += 1;
        let is_drawn = payment.plan.as_ref().is_some_and(|plan| plan.treasury().is_some());
        for leg in payment.action.outgoing() {
            if !leg.unlimited && !is_drawn {
                self.expect_to_leave(context.rail.token_of(&leg.asset.id), leg.base_units.0);
            }
        }
        if let Some(attempt) = payment.attempts().last() {
            let token = context.token_paying_fee(&payment.action);
            let fee = context.fee_in_base_units(attempt.price.max_cost(), token.as_ref());
            self.expect_to_leave(token, fee);
        }
    }

    fn expect_to_leave(&mut self, token: Option<AccountId>, amount: U256) {
        let balance = self.balances.entry(token).or_default();
        balance.signed = balance.signed.saturating_add(amount);
    }

    /// A balance that fell by more than was signed raises it.
    pub fn note_balances(&mut self, balances: &[Balance]) {
        for Balance { token, amount } in balances {
            let balance = self.balances.entry(token.clone()).or_default();
            let fall = balance.last_seen.saturating_sub(*amount);
            self.is_raised |= fall > balance.signed;
            balance.last_seen = *amount;
            balance.signed = balance.signed.saturating_sub(fall);
        }
    }
}
