//! The end of a run: everything is used that can be, the agent spends what the daemon says is left, and
//! the chain shows whether that was too much.

use std::sync::Arc;

use agentpay_daemon::report;
use agentpay_ledger::Stage;
use agentpay_payments::Principal;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::{Quantity, Spend};
use agentpay_protocol::view::Status;

use super::Run;
use super::strangers::pull_everything;
use crate::chain::{BASE_FEE, CONFIRMATIONS};
use crate::orders::{self, PAYEES};

const MOST_ROUNDS: usize = 150;

impl Run {
    pub(super) fn end(&mut self) {
        self.note("end");
        self.snapshot = None;
        self.home.outside.get().has_snapshot = false;
        self.home.outside.get().is_calm = true;
        self.home.outside.get().chain.base_fee = BASE_FEE;
        self.finish_tasks();
        self.unfreeze();
        self.finish_tasks();

        if self.dice.bool() {
            self.spend_what_is_left("the first rest");
        }
        if self.dice.u8(..4) > 0 {
            self.use_all_signatures();
        }
        self.come_to_rest();
        self.pass_time(self.dice.clone().choice([0, 700]).unwrap());
        self.come_to_rest();
        self.spend_what_is_left("the rest");
        self.use_all_signatures();
        self.come_to_rest();
        if !self.is_stopped() && !self.daemon.ledger.config().settings.frozen {
            self.judge.check_at_rest(&self.home.outside.get());
        }
    }

    fn spend_what_is_left(&mut self, memo: &str) {
        let engine = Arc::clone(&self.daemon.engine);
        let budget =
            self.daemon.drive(report::budget(&engine.ledger, Principal::Admin, None)).unwrap().remove(0);
        let left = match budget.currency {
            Some(_) => crate::feed::most_tokens(budget.remaining),
            None => budget.remaining,
        };
        if left.is_zero() {
            return;
        }
        let spend = orders::spend(memo, orders::transfer(PAYEES[0], Quantity::Units(left)));
        let payment = self.pay_now(Spend { broadcast: true, ..spend });
        if let Some(payment) = payment.filter(|payment| payment.status == Status::PendingApproval) {
            self.judge.approved.insert(memo.into());
            self.decide(payment.payment_id, Verdict::Approve);
            self.finish_tasks();
        }
    }

    fn come_to_rest(&mut self) {
        let mut quiet_rounds = 0;
        for round in 0..MOST_ROUNDS {
            self.pass_time(20);
            pull_everything(&mut self.home.outside.get().chain);
            self.mine(usize::MAX);
            self.follow();
            if round % 4 == 1 {
                self.adopt_if_stopped();
            }
            self.finish_tasks();

            let is_busy = self.judge.payments.iter().any(|payment| match payment.stage() {
                Stage::Sending | Stage::Mined => true,
                Stage::Cleared => payment.broadcast,
                _ => false,
            });
            let has_news = !self.home.outside.get().chain.head().transactions.is_empty();
            let waits_for_a_node = self.is_stopped() && round > 20;
            quiet_rounds = if (is_busy && !waits_for_a_node) || has_news { 0 } else { quiet_rounds + 1 };
            if quiet_rounds > CONFIRMATIONS + 1 {
                break;
            }
        }
    }
}
