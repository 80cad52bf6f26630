//! The end of a run: the troubles stop, everything must settle, and the agent spends what is left.

use agentpay_daemon::report;
use agentpay_ledger::{Payment, Stage, Way};
use agentpay_payments::Principal;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::view::{Receipt, Status};
use agentpay_protocol::{Amount, U256};

use super::Run;
use crate::daemon::drive;
use crate::solana::cluster::{
    Deed, FINAL_DEPTH, Fate, PLENTY, TOKEN_ACCOUNT_BYTES, TREASURY, last_chance, rent, signed_at,
};
use crate::solana::endpoint::Endpoint;
use crate::solana::node::Serves;
use crate::solana::orders::{ASSETS, Asset, DAILY, Kind, Order, PAYEES, order_of};

const MOST_ROUNDS: usize = 12;
const BLOCKS_A_ROUND: usize = 80;
/// More than any transfer to an account that exists costs.
const A_FEE: u64 = 200_000;

impl Run {
    pub(super) fn end(&mut self) {
        self.note("end");
        self.outside.get().is_calm = true;
        self.finish_tasks();
        self.set_frozen(false);
        self.finish_tasks();
        // The endpoints are as the run has left them, and may be able to prove nothing.
        self.come_to_rest(4);
        self.mend_endpoints();
        self.come_to_rest(MOST_ROUNDS);
        self.check_at_rest();

        for asset in ASSETS {
            self.spend_what_is_left(asset);
        }
        self.check_at_rest();
        self.note_what_happened();
    }

    /// The first has the whole history. Any other is well, and has what it had.
    fn mend_endpoints(&mut self) {
        self.say(format_args!("the endpoints are mended"));
        let outside = &mut *self.outside.get();
        outside.endpoints[0] = Endpoint::new(Serves::Everything);
        for endpoint in &mut outside.endpoints {
            endpoint.mend();
        }
        outside.cluster.deeds.extend([(Deed::Open, PAYEES[0]), (Deed::Thaw, PAYEES[0])]);
        outside.cluster.deeds.push((Deed::Delegate(PLENTY), TREASURY));
    }

    fn come_to_rest(&mut self, most_rounds: usize) {
        for _ in 0..most_rounds {
            self.mine(BLOCKS_A_ROUND);
            self.follow();
            self.finish_tasks();
            let is_busy = |it: &Payment| it.holds_budget() || (it.stage() == Stage::Cleared && it.broadcast);
            if !self.judge.payments.iter().any(is_busy) {
                return;
            }
        }
    }

    /// An older ledger can lack a signature that landed.
    fn may_stay_open(&self, payment: &Payment) -> bool {
        let cluster = &self.outside.get().cluster;
        let mut signed = self.judge.signed_for(payment);
        payment.awaits_signature()
            && signed.any(|it| matches!(cluster.fate(&it.transaction), Fate::Landed(..)))
    }

    fn used(&mut self, rule: &str) -> Amount {
        let asking = report::budget(&self.daemon.payments.ledger, Principal::Admin, None);
        let budgets = drive(&mut self.daemon.writer, asking).unwrap();
        budgets.iter().find(|budget| budget.rule == rule).unwrap().used
    }

    /// In whole units: what has moved, and what is held for a payment that nothing can settle.
    fn spent(&self, asset: Asset) -> u64 {
        let cluster = &self.outside.get().cluster;
        let mut spent = self.judge.counted(asset, cluster, &self.orders);
        for payment in self.judge.payments.iter().filter(|payment| payment.holds_budget()) {
            let order = &self.orders[order_of(payment)];
            if order.asset == asset && !self.judge.signed_for(payment).any(|signed| signed.is_paid(cluster)) {
                spent += order.whole_units;
            }
        }
        spent
    }

    fn fees_counted(&mut self) -> u64 {
        self.used("fees").to_base(Asset::Sol.decimals()).unwrap().to()
    }

    /// The transactions that the ledger has both as its own and as adopted.
    fn settled_and_adopted(&mut self) -> Vec<Receipt> {
        let page = self.daemon.writer.inspect(|tx| tx.page(Way::OldestFirst, 0, None, u32::MAX)).unwrap();
        let mut receipts = Vec::new();
        for (_, stored) in page {
            let payment = stored.read().unwrap();
            let Some(mined) = payment.mined.filter(|_| payment.adopted) else { continue };
            if self.judge.payments.iter().any(|own| own.is_mined_as(&mined.receipt.tx_hash)) {
                receipts.push(mined.receipt);
            }
        }
        receipts
    }

    /// Nothing is stuck, and the budgets say what the chain says.
    fn check_at_rest(&mut self) {
        // What an older ledger holds for a signature that it lacks, it may also have adopted. It may then
        // make the very same signature, and settle that too.
        let adopted_too = self.settled_and_adopted();
        let is_held = self.judge.is_restored && self.judge.payments.iter().any(Payment::holds_budget);
        let may_count_twice = is_held || !adopted_too.is_empty();
        let mut doubtful_fees: u64 = adopted_too.iter().map(|receipt| receipt.fee_wei.0.to::<u64>()).sum();
        for payment in &self.judge.payments {
            let is_stuck = payment.holds_budget() && !self.may_stay_open(payment);
            assert!(!is_stuck, "invariant 10: order {} still holds budget", order_of(payment));
            // Where no node showed whether rent was paid, it counts.
            let most_cost = payment.attempts().last().map_or(U256::ZERO, |attempt| attempt.price.max_cost());
            if payment.holds_budget() {
                doubtful_fees += most_cost.to::<u64>();
            } else if payment.mined.as_ref().is_some_and(|mined| mined.receipt.fee_wei.0 == most_cost) {
                doubtful_fees +=
                    most_cost.to::<u64>() / rent(TOKEN_ACCOUNT_BYTES) * rent(TOKEN_ACCOUNT_BYTES);
            }
        }
        for asset in ASSETS {
            let spent = Amount::whole(self.spent(asset));
            let used = self.used(asset.key());
            let is_right = used == spent || (may_count_twice && used > spent);
            assert!(is_right, "invariant 2: {spent} {} count as {used}", asset.key());
        }
        let counted = self.fees_counted();
        let cluster = &self.outside.get().cluster;
        let paid: u64 = self.judge.signed.values().map(|signed| signed.most_fee(cluster)).sum();
        let is_right = (paid..=paid + doubtful_fees).contains(&counted);
        assert!(is_right, "invariant 2: fees of {paid} lamports count as {counted}");
    }

    /// No budget is lost: all that is left can be paid.
    fn spend_what_is_left(&mut self, asset: Asset) {
        let used: u64 = self.used(asset.key()).to_base(0).unwrap().to();
        let left = DAILY.saturating_sub(used);
        if left == 0 || self.fees_counted() + A_FEE > self.judge.daily_fees {
            return;
        }
        let number = self.orders.len();
        let order = Order::new(Kind::Broadcast, asset, PAYEES[0], left);
        self.orders.push(Order { has_treasury: self.has_treasury, ..order });
        self.ask(number);
        self.finish_tasks();
        let payment = self.judge.payments.iter().find(|payment| order_of(payment) == number).cloned();
        if let Some(waiting) = payment.filter(|payment| payment.stage() == Stage::Waiting) {
            self.decide(&waiting, Verdict::Approve);
            self.finish_tasks();
        }
        for _ in 0..2 {
            self.follow();
            self.finish_tasks();
            self.mine(FINAL_DEPTH + 1);
        }
        let cluster = &self.outside.get().cluster;
        let is_paid =
            self.judge.signed.values().any(|signed| signed.order == number && signed.is_paid(cluster));
        assert!(is_paid, "invariant 10: what is left of the budget cannot be spent");
    }

    fn note_what_happened(&mut self) {
        let mut events = Vec::new();
        for entry in self.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
            events.push(entry.entry["event"].as_str().unwrap().to_owned());
        }
        for payment in &self.judge.payments {
            events.extend(self.events_of(payment).into_iter().map(String::from));
            if payment.status == Status::Confirmed {
                let order = &self.orders[order_of(payment)];
                events.push(format!("paid {} ({:?})", order.asset.key(), order.kind));
            }
        }
        for event in events {
            *self.reached.entry(event).or_default() += 1;
        }
    }

    fn events_of(&self, payment: &Payment) -> Vec<&'static str> {
        let cluster = &self.outside.get().cluster;
        let is_drawn = self.orders[order_of(payment)].is_drawn();
        let mut events = vec![
            ("signed anew", payment.attempts().len() > 1),
            ("out of blockhashes", payment.attempts().len() > 3 && payment.status == Status::Expired),
            ("reverted", payment.status == Status::Reverted),
            ("drawn", is_drawn && payment.status == Status::Confirmed),
            ("draw reverted", is_drawn && payment.status == Status::Reverted),
            ("draw signed anew", is_drawn && payment.attempts().len() > 1),
            ("settled in a flood", payment.is_final && self.flooded.contains(&payment.id)),
        ];
        for signed in self.judge.signed_for(payment) {
            let transaction = &signed.transaction;
            let Fate::Landed(block, executed) = cluster.fate(transaction) else { continue };
            let last_slot = cluster.blocks.get(last_chance(transaction)).map(|last| last.slot);
            events.push(("landed at the last moment", last_slot == Some(block.slot)));
            events.push(("rent paid", executed.after.tokens.len() > executed.before.tokens.len()));
            let has_twin = self.judge.signed.values().any(|other| {
                other.payment != payment.id
                    && other.transaction.transfer == transaction.transfer
                    && signed_at(&other.transaction) == signed_at(transaction)
                    && other.is_paid(cluster)
            });
            events.push(("equal payments under one blockhash", has_twin));
        }
        events.into_iter().filter_map(|(event, has_happened)| has_happened.then_some(event)).collect()
    }
}
