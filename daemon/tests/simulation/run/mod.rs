//! One run: a scheduler that takes one random step at a time.
//!
//! Each seed has only some kinds of order and of trouble, so that those it has meet each other often.

mod agents;
mod ending;
mod restore;
mod strangers;
mod trouble;

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::{Engine, schedule};
use agentpay_ledger::Database;
use agentpay_payments::{Follower, Principal, Ticket};
use agentpay_policy::{List, RuleSpec};
use agentpay_protocol::admin::{Change, OutsideSpends};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Result};
use alloy_primitives::B256;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use trouble::{TROUBLES, Trouble};
use uuid::Uuid;

use crate::chain::Sent;
use crate::daemon::{Connection, Daemon, Home};
use crate::judge::{ASK_ABOVE, DAILY, Judge, order_of};
use crate::orders::{Answer, KINDS, Kind, Order, PAYEES};
use crate::outside::Released;
use crate::seeds::Reached;
use crate::treasury::{self, Safe};

const STEPS: usize = 300;
const ORDERS: usize = 9;

enum Finished {
    Order(usize, Arc<Connection>, Box<Result<Answer>>),
    Pass(Box<Follower>),
    Other,
}

struct Run {
    dice: fastrand::Rng,
    home: Home,
    daemon: Daemon,
    tasks: Vec<BoxFuture<'static, Finished>>,
    orders: Vec<Order>,
    troubles: Vec<Trouble>,
    /// Every signature that has left the daemon. Strangers have them all.
    hoard: Vec<Released>,
    batch_requests: Vec<(Uuid, Vec<String>)>,
    snapshot: Option<restore::Snapshot>,
    judge: Judge,
    reached: Reached,
    chatty: bool,
}

fn rules() -> Vec<RuleSpec> {
    let limit = RuleSpec {
        name: "limit".into(),
        token: Some(List::one("usd")),
        daily: Some(Amount::whole(DAILY)),
        approve_above: Some(Amount::whole(ASK_ABOVE)),
        ..RuleSpec::default()
    };
    vec![limit, RuleSpec { name: "delegation".into(), allow_delegation: Some(true), ..RuleSpec::default() }]
}

impl Run {
    fn new(seed: u64, chatty: bool) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let count = dice.choice([1, 2, 2, 3, 4, KINDS.len()]).unwrap();
        let kinds = dice.choose_multiple(KINDS, count);
        let payees = &PAYEES[..dice.usize(1..=PAYEES.len())];
        let mut orders = Vec::new();
        for number in 0..ORDERS {
            let kind = *dice.choice(&kinds).unwrap();
            orders.push(Order::random(number, kind, payees, &mut dice));
        }
        let troubles: Vec<Trouble> = TROUBLES.into_iter().filter(|_| dice.bool()).collect();

        let (home, mut settings) = Home::new(dice.u64(..), rules());
        if kinds.contains(&Kind::Swap) {
            crate::exchange::set_up(&mut settings);
        }
        if seed % 4 == 3 {
            crate::feed::count_in_dollars(&mut settings);
        }
        home.outside.get().is_pruned = dice.u8(..5) == 0;
        if !troubles.contains(&Trouble::Restore) && dice.u8(..3) == 0 {
            settings.wallets[0].outside_spends = Some(OutsideSpends::Alert);
        }
        if chatty {
            println!("{kinds:?} with {troubles:?}; pruned: {}", home.outside.get().is_pruned);
        }
        Self {
            daemon: home.boot(Database::in_memory(&settings).unwrap()),
            dice,
            home,
            tasks: Vec::new(),
            orders,
            troubles,
            hoard: Vec::new(),
            batch_requests: Vec::new(),
            snapshot: None,
            judge: Judge::default(),
            reached: Reached::new(),
            chatty,
        }
    }

    fn note(&mut self, event: &str) {
        if self.chatty {
            let outside = self.home.outside.get();
            println!("{} block {}: {event}", outside.time, outside.chain.blocks.len() - 1);
        }
        *self.reached.entry(event.into()).or_default() += 1;
    }

    fn spawn<F: Future + Send + 'static>(
        &mut self,
        principal: Principal,
        work: impl FnOnce(Arc<Engine>, Ticket) -> F,
    ) {
        let ticket = self.daemon.ticket(principal, Connection::open());
        self.tasks.push(Box::pin(work(Arc::clone(&self.daemon.engine), ticket).map(|_| Finished::Other)));
    }

    fn follow(&mut self) {
        if let Some(mut follower) = self.daemon.idle_follower.take() {
            self.tasks.push(Box::pin(async move {
                let _ = follower.pass(true).await;
                Finished::Pass(follower)
            }));
        }
    }

    fn poll(&mut self, index: usize) {
        let Poll::Ready(finished) = self.tasks[index].as_mut().poll(&mut Context::from_waker(Waker::noop()))
        else {
            return;
        };
        drop(self.tasks.remove(index));
        match finished {
            Finished::Order(order, connection, answer) => self.answered(order, &connection, *answer),
            Finished::Pass(follower) => self.daemon.idle_follower = Some(follower),
            Finished::Other => {}
        }
    }

    /// Lets each task, and then the ledger, get one step further, or only some of them.
    fn work(&mut self, all: bool) {
        for index in (0..self.tasks.len()).rev() {
            if all || self.dice.u8(..4) > 0 {
                self.poll(index);
                self.check_released();
            }
        }
        if (all || self.dice.u8(..4) > 0) && self.daemon.writer.commit_waiting() {
            self.check_commit();
        }
    }

    fn finish_tasks(&mut self) {
        while !self.tasks.is_empty() {
            self.work(true);
        }
    }

    fn check_released(&mut self) {
        let proofs = std::mem::take(&mut self.home.outside.get().members.proofs);
        for proof in proofs {
            self.judge.check_sign_in(proof);
            self.note("signed in");
        }
        let released = std::mem::take(&mut self.home.outside.get().released);
        for signature in released {
            self.judge.check_released(&signature);
            if self.hoard.iter().all(|known| known.id() != signature.id()) {
                self.hoard.push(signature);
            }
        }
    }

    fn check_commit(&mut self) {
        let mut changed = Vec::new();
        for id in std::mem::take(&mut *self.home.changed.lock().unwrap()) {
            if changed.iter().all(|known: &agentpay_ledger::Payment| known.id != id) {
                changed.extend(self.daemon.writer.inspect(|tx| tx.find_payment(id)).unwrap());
            }
        }
        for payment in changed.iter().filter(|_| self.chatty) {
            let versions: Vec<_> = payment.attempts().iter().map(|it| (it.intention, it.guard)).collect();
            let order = order_of(payment).unwrap_or(payment.summary.command.clone());
            let (amount, stage, warning) = (payment.summary.amount, payment.stage(), payment.warnings.last());
            println!("  {order} of {amount}: {} {stage:?} {versions:?} {warning:?}", payment.status);
        }
        self.judge.note_commit(changed, &self.daemon.ledger.config().settings);
        self.judge.check_nonces();
    }

    fn mine(&mut self, most: usize) {
        let mut outside = self.home.outside.get();
        outside.mine(most);
        let block = outside.chain.head();
        if self.chatty && !block.transactions.is_empty() {
            let orders: Vec<_> = block.transactions.iter().map(|it| self.judge.orders_of(&it.used)).collect();
            let number = outside.chain.blocks.len() - 1;
            println!(
                "block {number} has {orders:?}; nonce {}, spent {}",
                block.state.nonce, block.state.spent
            );
        }
        self.judge.check_chain(&outside);
    }

    /// A long span with no step in it is what a laptop's sleep comes to.
    fn pass_time(&mut self, seconds: u64) {
        self.home.outside.get().time += Duration::from_secs(seconds);
    }

    /// All that was in memory is lost, with the jobs that were not committed and the answers to those that
    /// were.
    fn restart(mut self, older: Option<Database>) -> Self {
        self.tasks.clear();
        let database = self.daemon.writer.into_database();
        self.daemon = self.home.boot(older.unwrap_or(database));
        let resumed_at = self.daemon.ledger.clock().now();
        self.judge.note_restart(resumed_at, self.home.outside.get().time);
        self
    }

    fn step(mut self) -> Self {
        match self.dice.u16(..1_000) {
            0..60 => self.ask(false),
            60..66 => self.ask(true),
            66..130 => self.meddle(),
            130..196 => self.act_as_stranger(),
            196..200 => self.renew_permits(),
            200..240 => return self.make_trouble(),
            240..340 => {
                let most = self.dice.usize(..4);
                self.mine(most);
            }
            340..400 => self.pass_time(8),
            400..410 => self.spawn(Principal::Admin, |engine, _| async move {
                schedule::run_schedules(&engine.ledger).await
            }),
            410..500 => self.follow(),
            _ => {
                for _ in 0..self.dice.usize(1..5) {
                    self.work(false);
                }
            }
        }
        self
    }
}

/// Returns what happened, and the wallet's transactions that ended up on the chain.
pub fn simulate(seed: u64, chatty: bool) -> (Reached, Vec<B256>) {
    simulate_from(seed, chatty, |_| {})
}

/// The wallet has only a small float, and draws on a Safe.
pub fn simulate_with_treasury(seed: u64, chatty: bool) -> Reached {
    let add_treasury = |run: &mut Run| {
        {
            let chain = &mut run.home.outside.get().chain;
            for block in &mut chain.blocks {
                Arc::get_mut(block).unwrap().state.safe = Some(Safe::new(chain.wallet));
            }
        }
        run.change(Change::SetTreasury { treasury: treasury::saved_for(&run.home.lane) });
        run.finish_tasks();
    };
    simulate_from(seed, chatty, add_treasury).0
}

fn simulate_from(seed: u64, chatty: bool, prepare: fn(&mut Run)) -> (Reached, Vec<B256>) {
    // Paid requests set timers, which never fire since nothing runs this runtime.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _timers = runtime.enter();

    let mut run = Run::new(seed, chatty);
    prepare(&mut run);
    run.set_the_scene(seed);
    for _ in 0..STEPS {
        run = run.step();
    }
    run.end();

    for entry in run.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
        *run.reached.entry(entry.entry["event"].as_str().unwrap().into()).or_default() += 1;
    }
    for payment in &run.judge.payments {
        if payment.status == Status::Confirmed && payment.plan.as_ref().and_then(Plan::treasury).is_some() {
            *run.reached.entry(format!("drawn ({})", payment.summary.command)).or_default() += 1;
        }
        // It was recorded, and ended with no signature.
        if let (true, Some(why), None) = (!payment.attempts().is_empty(), &payment.failure, payment.guard) {
            match why.code {
                Code::Frozen => *run.reached.entry("signature withheld".into()).or_default() += 1,
                Code::SignerRefused => *run.reached.entry("signer refused".into()).or_default() += 1,
                _ => {}
            }
        }
    }
    for order in run.judge.paid_orders() {
        let kind = order.split_once(" (").map_or("other)", |(_, kind)| kind);
        *run.reached.entry(format!("paid ({kind}")).or_default() += 1;
    }
    let outside = run.home.outside.get();
    let included = outside.chain.blocks.iter().flat_map(|block| &block.transactions);
    let own = included.filter(|it| matches!(it.sent, Sent::ByWallet(_))).map(|it| it.hash).collect();
    (run.reached, own)
}
