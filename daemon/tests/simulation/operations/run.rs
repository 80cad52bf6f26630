//! One run: a scheduler that takes one random step at a time, and what must hold by the chain's record.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::{admin, report};
use agentpay_evm::abi::Erc20;
use agentpay_evm::convert::account;
use agentpay_ledger::{Database, Payment, Way};
use agentpay_payments::reconcile::Resolution;
use agentpay_payments::resolve::resolve;
use agentpay_payments::{Follower, Found, Principal};
use agentpay_policy::{List, RuleSpec};
use agentpay_protocol::call::{Quantity, Spend};
use agentpay_protocol::gasless::{Gasless, TokenFee};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error, Result, U256};
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEvent;
use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::entry_point::{Bundle, PAYMASTER};
use super::services::Services;
use crate::chain::{CONFIRMATIONS, Deed};
use crate::daemon::{AGENTS, Connection, Daemon, Home};
use crate::judge::{DAILY, DOLLAR};
use crate::orders;
use crate::seeds::Reached;
use crate::signer::REFUSAL;

const STEPS: usize = 500;
const ORDERS: u8 = 14;
const ROUNDS_TO_REST: usize = 40;
/// In whole dollars. The fee is large, so that a budget that left it out would be overrun.
const PRICE: u64 = 10;
const MOST_FEE: u64 = 4;
/// Longer than an operation lasts.
const LONG_ENOUGH: Duration = Duration::from_secs(200);

enum Finished {
    Request(Result<Box<Found>>),
    Pass(Box<Follower>),
}

struct Run {
    dice: fastrand::Rng,
    home: Home,
    services: Services,
    daemon: Daemon,
    tasks: Vec<BoxFuture<'static, Finished>>,
    is_sponsored: bool,
    /// Those without a key are asked for once.
    asked: BTreeSet<u8>,
    /// How many of the bundler's operations were found in the ledger.
    operations_judged: usize,
    prints_steps: bool,
    reached: BTreeSet<String>,
}

fn payee_of(order: u8) -> Address {
    Address::repeat_byte(0x10 + order)
}

fn has_key(order: u8) -> bool {
    !order.is_multiple_of(4)
}

fn require_expected(error: &Error) {
    assert!(error.code != Code::Internal || error.message.contains(REFUSAL), "{error}");
}

fn signed_hashes(payment: &Payment) -> Vec<B256> {
    let signed = payment.attempts().iter().filter_map(|attempt| attempt.signed.as_ref());
    signed.map(|signed| signed.hash.parse().unwrap()).collect()
}

impl Run {
    fn new(seed: u64, prints_steps: bool) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let limit = RuleSpec {
            name: "limit".into(),
            token: Some(List::one("usd")),
            daily: Some(Amount::whole(DAILY)),
            ..RuleSpec::default()
        };
        let (home, mut settings) = Home::new(dice.u64(..), vec![limit]);
        let is_sponsored = dice.u8(..4) == 0;
        let fee = TokenFee { token: account(agentpay_sandbox::DOLLAR), most: Amount::whole(MOST_FEE) };
        settings.networks[0].gasless = Some(Gasless {
            bundler_url: "http://bundler.invalid".into(),
            paymaster_url: "http://paymaster.invalid".into(),
            context: serde_json::Map::new(),
            fee: (!is_sponsored).then_some(fee),
        });
        let services = Services { outside: home.outside.clone(), received: Arc::default() };
        Self {
            daemon: home.boot_with(Database::in_memory(&settings).unwrap(), Arc::new(services.clone())),
            dice,
            home,
            services,
            tasks: Vec::new(),
            is_sponsored,
            asked: BTreeSet::new(),
            operations_judged: 0,
            prints_steps,
            reached: BTreeSet::new(),
        }
    }

    fn note(&mut self, event: &str) {
        if self.prints_steps {
            println!("{event}");
        }
        self.reached.insert(event.into());
    }

    fn payments(&mut self) -> Vec<Payment> {
        self.daemon.writer.inspect(|tx| {
            let page = tx.page(Way::OldestFirst, 0, None, u32::MAX).unwrap();
            page.iter().map(|(_, stored)| stored.read().unwrap()).collect()
        })
    }

    fn ask(&mut self, order: u8, amount: Amount) {
        if !self.asked.insert(order) && !has_key(order) {
            return;
        }
        let transfer = orders::transfer(payee_of(order), Quantity::Units(amount));
        let idempotency_key = has_key(order).then(|| order.to_string());
        let spend = Spend { idempotency_key, broadcast: true, ..orders::spend("an order", transfer) };
        let payments = Arc::clone(&self.daemon.engine.payments);
        let settings = &self.daemon.ledger.config().settings;
        let payer = settings.payer(&settings.agents[0]);
        let now = self.daemon.ledger.clock().now();
        let mut draft =
            resolve(payments.networks.rails, settings, payer, Some(AGENTS[0]), spend, now).unwrap();
        draft.id = Uuid::from_u128(self.dice.u128(..));
        let ticket = self.daemon.ticket(Principal::Agent(AGENTS[0]), Connection::open());
        self.tasks.push(Box::pin(async move {
            Finished::Request(payments.pay_draft(&ticket, draft, false).await.map(Box::new))
        }));
    }

    fn answered(&mut self, answer: Result<Box<Found>>) {
        match answer {
            Ok(found) => self.note(if found.is_new { "accepted" } else { "replayed" }),
            Err(error) => {
                require_expected(&error);
                self.note(&format!("{:?}", error.code));
            }
        }
    }

    fn follow(&mut self) {
        let Some(mut follower) = self.daemon.idle_follower.take() else { return };
        self.tasks.push(Box::pin(async move {
            if let Err(error) = follower.pass(true).await {
                require_expected(&error);
            }
            Finished::Pass(follower)
        }));
    }

    /// Lets each task, and then the ledger, get one step further.
    fn work(&mut self) {
        for index in (0..self.tasks.len()).rev() {
            let Poll::Ready(finished) =
                self.tasks[index].as_mut().poll(&mut Context::from_waker(Waker::noop()))
            else {
                continue;
            };
            drop(self.tasks.remove(index));
            match finished {
                Finished::Request(answer) => self.answered(answer),
                Finished::Pass(follower) => self.daemon.idle_follower = Some(follower),
            }
        }
        self.judge_released();
        self.daemon.writer.commit_waiting();
    }

    fn finish_tasks(&mut self) {
        while !self.tasks.is_empty() {
            self.work();
        }
    }

    /// The bundler sends up to `most` of its `newest` operations, whatever it has answered.
    fn bundle(&mut self, newest: usize, most: usize) {
        let received = self.services.received();
        let from = received.operations.len().saturating_sub(newest);
        let mut outside = self.home.outside.get();
        let bundle = Bundle {
            operations: self.dice.choose_multiple(received.operations[from..].iter().cloned(), most),
            fee: U256::from(self.dice.u64(1..=2 * MOST_FEE) * DOLLAR),
            is_doomed: outside.roll() < 15,
        };
        if outside.chain.head().state.delegate.is_none() {
            outside.chain.deeds.extend(received.delegations.last().cloned().map(Deed::Delegate));
        }
        outside.chain.deeds.push(Deed::Bundle(Arc::new(bundle)));
    }

    fn take_allowance(&self) {
        let pull = Deed::Pull { spender: PAYMASTER, by_permit2: false, most: U256::MAX };
        self.home.outside.get().chain.deeds.push(pull);
    }

    fn mine(&mut self, after: Duration) {
        let mut outside = self.home.outside.get();
        outside.time += after;
        outside.mine(0);
    }

    fn restart(mut self, older: Option<Database>) -> Self {
        self.tasks.clear();
        let database = self.daemon.writer.into_database();
        self.daemon = self.home.boot_with(older.unwrap_or(database), Arc::new(self.services.clone()));
        self
    }

    fn step(mut self) -> Self {
        match self.dice.u16(..1_000) {
            0..80 => {
                let order = self.dice.u8(..ORDERS);
                self.ask(order, Amount::whole(PRICE));
            }
            80..120 => self.bundle(3, 2),
            120..130 => self.bundle(usize::MAX, 3),
            130..140 => self.take_allowance(),
            140..150 => {
                self.note("crash");
                return self.restart(None);
            }
            150..165 => {
                self.note("reorg");
                self.home.outside.get().chain.reorg(&mut self.dice);
            }
            165..170 => self.mine(LONG_ENOUGH),
            170..250 => self.mine(Duration::from_secs(4)),
            250..400 => self.follow(),
            _ => (0..12).for_each(|_| self.work()),
        }
        self
    }

    /// The bundler and the paymaster use all that they have, until nothing is open.
    fn come_to_rest(&mut self) {
        self.home.outside.get().is_calm = true;
        for round in 0..ROUNDS_TO_REST {
            self.finish_tasks();
            if round > ROUNDS_TO_REST / 3 {
                let count = self.services.received().operations.len();
                self.bundle(count, count);
            }
            self.mine(Duration::from_secs(20));
            self.follow();
        }
        self.finish_tasks();
    }

    fn spend_what_is_left(&mut self) {
        let engine = Arc::clone(&self.daemon.engine);
        let budgets = self.daemon.drive(report::budget(&engine.ledger, Principal::Admin, None)).unwrap();
        let fee = Amount::whole(if self.is_sponsored { 0 } else { MOST_FEE });
        let left = budgets[0].remaining.left_after(fee);
        self.take_allowance();
        if !left.is_zero() {
            self.ask(ORDERS, left);
            self.finish_tasks();
            self.follow();
            self.finish_tasks();
            self.bundle(1, 1);
        }
        self.mine(Duration::from_secs(4));
        self.take_allowance();
        self.come_to_rest();
    }

    fn judge_released(&mut self) {
        let released: Vec<B256> =
            self.services.received().operations[self.operations_judged..].iter().map(|it| it.hash).collect();
        self.operations_judged += released.len();
        for hash in released {
            let is_on_disk = self.payments().iter().any(|payment| signed_hashes(payment).contains(&hash));
            assert!(is_on_disk, "invariant 1: an operation left before it was on disk");
        }
    }

    /// The hashes of the operations that went through.
    fn judge_chain(&self, most: u64) -> BTreeSet<B256> {
        let outside = self.home.outside.get();
        let mut succeeded = BTreeSet::new();
        let mut payees = BTreeSet::new();
        for included in outside.chain.blocks.iter().flat_map(|block| &block.transactions) {
            succeeded.extend(&included.used);
            for log in &included.logs {
                let Ok(transfer) = Erc20::Transfer::decode_log(log) else { continue };
                let is_first = transfer.to == PAYMASTER || payees.insert(transfer.to);
                assert!(is_first, "invariant 4: {} was paid twice", transfer.to);
            }
        }
        let spent = outside.chain.head().state.spent;
        assert!(spent <= U256::from(most * DOLLAR), "invariant 2: {spent} base units left the wallet");
        succeeded
    }

    fn judge_at_rest(&mut self) {
        let succeeded = self.judge_chain(DAILY);
        for payment in self.payments().iter().filter(|payment| payment.agent.is_some()) {
            let is_paid = signed_hashes(payment).iter().any(|hash| succeeded.contains(hash));
            assert_eq!(payment.status == Status::Confirmed, is_paid, "invariant 3: {}", payment.id);
            assert!(payment.is_final, "invariant 10: {} is still open", payment.id);
            if is_paid {
                self.note(if self.is_sponsored { "sponsored" } else { "paid" });
            } else if payment.mined.is_some() {
                self.note("failed in its bundle");
            }
        }
        let stops = &self.daemon.ledger.config().settings.wallets[0].stops;
        assert!(stops.is_empty(), "invariant 9: stopped with no outside spend: {stops:?}");
        for entry in self.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
            self.reached.insert(entry.entry["event"].as_str().unwrap().into());
        }
    }

    /// Agents ask an older ledger again for all that has a key, before and after it is put right.
    fn judge_older_ledger(mut self, older: Database) -> Self {
        self.note("old copy");
        self = self.restart(Some(older));
        for _ in 0..2 {
            for order in (0..ORDERS).filter(|order| has_key(*order)) {
                self.ask(order, Amount::whole(PRICE));
            }
            self.come_to_rest();
            let engine = Arc::clone(&self.daemon.engine);
            self.daemon.drive(admin::reconcile(&engine.payments, None, Resolution::Adopt)).unwrap();
        }
        self.judge_chain(DAILY);
        self
    }
}

/// Counts each kind of event that happened once.
pub fn simulate(seed: u64, prints_steps: bool) -> Reached {
    let mut run = Run::new(seed, prints_steps);
    for _ in 0..CONFIRMATIONS {
        run.mine(Duration::from_secs(4));
    }
    let snapshot_at = run.dice.usize(..2 * STEPS);
    let mut older = None;
    for step in 0..STEPS {
        if step == snapshot_at {
            older = Some(run.daemon.writer.copy_to_memory().unwrap());
        }
        run = run.step();
    }
    run.come_to_rest();
    if older.is_none() {
        run.spend_what_is_left();
    }
    run.judge_at_rest();
    if let Some(older) = older {
        run = run.judge_older_ledger(older);
    }
    run.reached.into_iter().map(|event| (event, 1)).collect()
}
