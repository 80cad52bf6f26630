//! One run: a scheduler that takes one random step at a time.
//!
//! Each seed has only some kinds of order and of trouble, so that those it has meet each other often.

mod agents;
mod ending;
mod restore;
mod strangers;
mod trouble;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use agentpay_ledger::{Database, Payment};
use agentpay_payments::{Follower, Found, Payments, Principal, Ticket};
use agentpay_protocol::admin::OutsideSpends;
use agentpay_protocol::{Code, Error, Result};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use trouble::{TROUBLES, Trouble};
use uuid::Uuid;

use super::cluster::{Deed, TREASURY};
use super::daemon::{Daemon, settings, treasury};
use super::judge::Judge;
use super::node::Serves;
use super::orders::{KINDS, Order, PAYEES};
use super::outside::Shared;
use super::wire::Transaction;
use crate::daemon::Connection;
use crate::seeds::Reached;
use crate::signer::REFUSAL;

const STEPS: usize = 250;
const ORDERS: usize = 12;
/// In lamports: one new token account and a few transfers, or more than any run needs.
const DAILY_FEES: [u64; 3] = [2_300_000, 1_000_000_000, 1_000_000_000];
/// In base units. It is less than the daily limit, so that either can be what stops a draw.
const DELEGATED: u64 = 70_000_000;
const SERVICES: [Serves; 4] = [Serves::Everything, Serves::Everything, Serves::NoBlocks, Serves::NoHistory];

/// Which request an answer is for.
struct Asked {
    order: usize,
    round: usize,
    connection: Arc<Connection>,
}

enum Finished {
    Order(Asked, Box<Result<Found>>),
    Pass(Box<Follower>),
    Other,
}

struct Run {
    dice: fastrand::Rng,
    outside: Shared,
    daemon: Daemon,
    tasks: Vec<BoxFuture<'static, Finished>>,
    orders: Vec<Order>,
    has_treasury: bool,
    troubles: Vec<Trouble>,
    /// Every signature that has left the daemon. Strangers have them all.
    hoard: Vec<Transaction>,
    /// The payments whose markers very many other transactions name.
    flooded: BTreeSet<Uuid>,
    snapshot: Option<restore::Snapshot>,
    judge: Judge,
    reached: Reached,
    chatty: bool,
}

fn require_no_bug(error: &Error) {
    assert!(error.code != Code::Internal || error.message.contains(REFUSAL), "{error}");
}

impl Run {
    fn new(seed: u64, chatty: bool) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let count = dice.usize(1..=KINDS.len());
        let kinds = dice.choose_multiple(KINDS, count);
        let has_treasury = seed % 3 == 2;
        let orders =
            (0..ORDERS).map(|_| Order { has_treasury, ..Order::random(&kinds, &mut dice) }).collect();
        let troubles: Vec<Trouble> = TROUBLES.into_iter().filter(|_| dice.bool()).collect();
        let endpoints: Vec<Serves> = (0..dice.u8(1..=3)).map(|_| dice.choice(SERVICES).unwrap()).collect();
        if chatty {
            println!("{kinds:?} with {troubles:?} through {endpoints:?}");
        }

        let outside = Shared::new(dice.u64(..), &endpoints);
        outside.get().skips_slots = dice.u8(..4) > 0;
        outside.get().is_forgetful = troubles.contains(&Trouble::Prune) && dice.bool();
        outside.get().cluster.deeds.push((Deed::Open, PAYEES[0]));
        outside.get().cluster.deeds.push((Deed::Delegate(DELEGATED), TREASURY));
        outside.get().mine(2);
        let daily_fees = dice.choice(DAILY_FEES).unwrap();
        let mut settings = settings(daily_fees);
        settings.treasuries.extend(has_treasury.then(treasury));
        if !troubles.contains(&Trouble::Restore) && dice.bool() {
            settings.wallets[0].outside_spends = Some(OutsideSpends::Alert);
        }
        Self {
            daemon: Daemon::boot(&outside, Database::in_memory(&settings).unwrap()),
            dice,
            outside,
            tasks: Vec::new(),
            orders,
            has_treasury,
            troubles,
            hoard: Vec::new(),
            flooded: BTreeSet::new(),
            snapshot: None,
            judge: Judge::new(daily_fees),
            reached: Reached::new(),
            chatty,
        }
    }

    fn say(&self, words: std::fmt::Arguments) {
        if self.chatty {
            let cluster = &self.outside.get().cluster;
            println!("height {}, slot {}: {words}", cluster.height(), cluster.slot);
        }
    }

    fn note(&mut self, event: &str) {
        self.say(format_args!("{event}"));
        *self.reached.entry(event.into()).or_default() += 1;
    }

    fn spawn<F: Future + Send + 'static>(
        &mut self,
        principal: Principal,
        work: impl FnOnce(Arc<Payments>, Ticket) -> F,
    ) {
        let ticket = self.daemon.ticket(principal, Connection::open());
        self.tasks.push(Box::pin(work(Arc::clone(&self.daemon.payments), ticket).map(|_| Finished::Other)));
    }

    fn follow(&mut self) {
        let Some(mut follower) = self.daemon.idle_follower.take() else { return };
        self.tasks.push(Box::pin(async move {
            if let Err(error) = follower.pass(true).await {
                require_no_bug(&error);
            }
            Finished::Pass(follower)
        }));
    }

    fn poll(&mut self, index: usize) {
        let Poll::Ready(finished) = self.tasks[index].as_mut().poll(&mut Context::from_waker(Waker::noop()))
        else {
            return;
        };
        drop(self.tasks.remove(index));
        match finished {
            Finished::Order(asked, answer) => self.answered(&asked, *answer),
            Finished::Pass(follower) => self.daemon.idle_follower = Some(follower),
            Finished::Other => {}
        }
    }

    /// Lets each task, and then the ledger, get one step further.
    fn work(&mut self) {
        for index in (0..self.tasks.len()).rev() {
            self.poll(index);
        }
        self.check_released();
        if self.daemon.writer.commit_waiting() {
            self.check_commit();
        }
    }

    fn finish_tasks(&mut self) {
        while !self.tasks.is_empty() {
            self.work();
        }
    }

    fn check_released(&mut self) {
        let released = std::mem::take(&mut self.outside.get().released);
        for transaction in released {
            self.judge.check_released(&transaction);
            if self.hoard.iter().all(|known| known.signatures != transaction.signatures) {
                self.hoard.push(transaction);
            }
        }
    }

    fn check_commit(&mut self) {
        let ids = std::mem::take(&mut *self.daemon.changed.lock().unwrap());
        let mut changed: Vec<Payment> = Vec::new();
        for id in ids {
            if changed.iter().all(|known| known.id != id) {
                changed.extend(self.daemon.writer.inspect(|tx| tx.find_payment(id)).unwrap());
            }
        }
        changed.retain(|payment| !payment.adopted);
        for payment in &changed {
            if payment.warnings.iter().any(|warning| warning.contains("it keeps its budget")) {
                self.note("unprovable");
            }
            let Payment { labels, status, guard, warnings, .. } = payment;
            let (order, stage, warning) = (&labels.memo, payment.stage(), warnings.last());
            self.say(format_args!("order {order:?} is {status}, {stage:?}, {guard:?}, {warning:?}"));
        }
        let settings = &self.daemon.payments.ledger.config().settings;
        self.judge.note_commit(changed, settings, &self.outside.get().cluster, &self.orders);
    }

    fn mine(&mut self, blocks: usize) {
        self.outside.get().mine(blocks);
    }

    /// All that was in memory is lost, with the jobs that were not committed and the answers to those that
    /// were.
    fn restart(mut self, older: Option<Database>) -> Self {
        self.tasks.clear();
        let database = self.daemon.writer.into_database();
        self.daemon = Daemon::boot(&self.outside, older.unwrap_or(database));
        self
    }

    fn step(mut self) -> Self {
        let size = self.dice.usize(1..12);
        match self.dice.u8(..100) {
            0..12 => self.ask_for_some_orders(),
            12..17 => self.meddle(),
            17..25 => self.act_as_stranger(),
            25..35 => return self.make_trouble(),
            35..47 => self.mine(size),
            47..50 => self.mine_to_the_end_of_a_blockhash(),
            50..65 => self.follow(),
            _ => {
                for _ in 0..2 * size {
                    self.work();
                }
            }
        }
        self
    }
}

/// Returns what happened.
pub fn simulate(seed: u64, chatty: bool) -> Reached {
    let mut run = Run::new(seed, chatty);
    for _ in 0..STEPS {
        run = run.step();
    }
    run.end();
    run.reached
}
