//! One run: a scheduler that takes one random step at a time.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::{Engine, Paid, admin, approvals, report};
use agentpay_evm::convert::account;
use agentpay_ledger::{Database, Lane, Ledger, Network, Payment, Settings, Stage, Way, Writer};
use agentpay_payments::bridge::Minter;
use agentpay_payments::votes::Ballot;
use agentpay_payments::{Follower, Principal, Ticket, amend};
use agentpay_policy::{List, RuleSpec};
use agentpay_protocol::admin::Change;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::cctp::Deployment;
use agentpay_protocol::{Amount, Code, Result, U256};
use agentpay_sandbox::DOLLAR;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::judge::{ASK_ABOVE, DAILY, Shown};
use super::routes;
use super::world::{NETWORKS, Shared};
use crate::cctp::{MESSENGER, TRANSMITTER};
use crate::daemon::{AGENTS, Connection, Home, drive, ticket};
use crate::orders::PAYEES;
use crate::seeds::Reached;
use crate::signer::{TEMPERS, UnreliableSigner, evm_keys};

const STEPS: usize = 700;
const ORDERS: u64 = 10;
const MOST_ROUNDS: usize = 300;
const KEYS: [&str; 2] = ["near", "far"];

fn rules() -> Vec<RuleSpec> {
    let limit = RuleSpec {
        name: "limit".into(),
        token: Some(List::one("usd")),
        daily: Some(Amount::whole(DAILY)),
        approve_above: Some(Amount::whole(ASK_ABOVE)),
        allow_routes: Some(true),
        ..RuleSpec::default()
    };
    vec![limit, RuleSpec { name: "fees".into(), daily_gas: Some(Amount::whole(1)), ..RuleSpec::default() }]
}

/// Puts the two chains in the place of the sandbox, each with its tokens.
fn with_both_networks(mut settings: Settings) -> Settings {
    let sandbox = settings.networks.remove(0);
    let tokens = std::mem::take(&mut settings.tokens);
    for (domain, id) in NETWORKS.into_iter().enumerate() {
        let cctp = Some(Deployment {
            domain: domain as u32,
            token: account(DOLLAR),
            messenger: account(MESSENGER),
            transmitter: account(TRANSMITTER),
            api_url: "https://attestations.invalid".into(),
        });
        settings.networks.push(Network {
            id: id.into(),
            keys: vec![KEYS[domain].into()],
            cctp,
            ..sandbox.clone()
        });
        for mut token in tokens.clone() {
            token.asset.network = id.into();
            settings.tokens.push(token);
        }
    }
    settings.active_network = None;
    settings
}

/// What the daemon runs in the background.
enum Worker {
    Follower(Box<Follower>),
    Minter(Minter),
}

enum Finished {
    Order(Result<Paid>),
    Pass(Worker),
    Other,
}

struct Daemon {
    engine: Arc<Engine>,
    writer: Writer,
    idle: Vec<Worker>,
    tasks: Vec<BoxFuture<'static, Finished>>,
}

impl Daemon {
    fn boot(home: &Home, world: &Shared, database: Database) -> Self {
        let clock = Arc::new(world.clone());
        let (ledger, writer) = Ledger::start(database, clock, agentpay_daemon::compile, |_| ()).unwrap();
        let temper = world.get().dice.choice(TEMPERS).unwrap();
        let dice = world.clone();
        let roll = Box::new(move || dice.get().roll());
        let keys = evm_keys(Arc::clone(&home.keys), temper);
        let signer = Arc::new(UnreliableSigner { keys, temper, roll });
        let engine = Arc::new(Engine::new(ledger, signer, Arc::new(world.clone())));
        let mut idle = vec![Worker::Minter(Minter::new(Arc::clone(&engine.payments)))];
        for network in NETWORKS {
            let lane = Lane { wallet: home.lane.wallet.clone(), network: network.into() };
            idle.push(Worker::Follower(Box::new(Follower::new(Arc::clone(&engine.payments), lane))));
        }
        Self { engine, writer, idle, tasks: Vec::new() }
    }

    fn start_passes(&mut self) {
        for mut worker in self.idle.drain(..) {
            self.tasks.push(Box::pin(async move {
                let failure = match &mut worker {
                    Worker::Follower(follower) => follower.pass(true).await.err(),
                    Worker::Minter(minter) => minter.pass().await.err(),
                };
                if let Some(error) = failure {
                    assert!(error.code != Code::Internal, "{error}");
                }
                Finished::Pass(worker)
            }));
        }
    }

    fn payments(&mut self) -> Vec<Payment> {
        self.writer.inspect(|tx| {
            let page = tx.page(Way::OldestFirst, 0, None, u32::MAX).unwrap();
            page.iter().map(|(_, stored)| stored.read().unwrap()).collect()
        })
    }
}

struct Run {
    dice: fastrand::Rng,
    home: Home,
    world: Shared,
    daemon: Daemon,
    orders: Vec<Spend>,
    approved: BTreeSet<U256>,
    reached: BTreeSet<String>,
}

fn order(number: u64, dice: &mut fastrand::Rng) -> Spend {
    let from = usize::from(dice.u8(..4) == 0);
    let operation = Operation::Bridge {
        token: "usd".into(),
        to_network: KEYS[1 - from].into(),
        to: (dice.u8(..3) > 0).then(|| PAYEES[0].to_string()),
        amount: Quantity::Units(Amount::whole(10 + number)),
        fast: dice.bool(),
        max_fee: None,
    };
    Spend { broadcast: true, idempotency_key: Some(number.to_string()), ..Spend::new(KEYS[from], operation) }
}

impl Run {
    fn ticket(&self, principal: Principal) -> Ticket {
        ticket(&self.daemon.engine.ledger, principal, Connection::open())
    }

    fn spawn_as_admin<F: Future + Send + 'static>(&mut self, work: impl FnOnce(Arc<Engine>, Ticket) -> F) {
        let work = work(Arc::clone(&self.daemon.engine), self.ticket(Principal::Admin));
        self.daemon.tasks.push(Box::pin(work.map(|_| Finished::Other)));
    }

    /// Agents repeat their orders at random, each under its key.
    fn ask(&mut self) {
        let index = self.dice.usize(..self.orders.len());
        let ticket = self.ticket(Principal::Agent(AGENTS[index % AGENTS.len()]));
        let (payments, spend) = (Arc::clone(&self.daemon.engine.payments), self.orders[index].clone());
        let asking = async move { Finished::Order(agentpay_daemon::spend(&payments, ticket, spend).await) };
        self.daemon.tasks.push(Box::pin(asking));
    }

    fn answered(&mut self, answer: Result<Paid>) {
        match answer {
            Ok(Paid::Payment(payment)) if payment.replayed => drop(self.reached.insert("replayed".into())),
            Ok(_) => {}
            Err(error) => {
                assert!(error.code != Code::Internal, "{error}");
                self.reached.insert(format!("{:?}", error.code));
            }
        }
    }

    /// Lets each task, and then the ledger, get one step further.
    fn work(&mut self) {
        for index in (0..self.daemon.tasks.len()).rev() {
            let context = &mut Context::from_waker(Waker::noop());
            let Poll::Ready(finished) = self.daemon.tasks[index].as_mut().poll(context) else { continue };
            drop(self.daemon.tasks.remove(index));
            match finished {
                Finished::Order(answer) => self.answered(answer),
                Finished::Pass(worker) => self.daemon.idle.push(worker),
                Finished::Other => {}
            }
        }
        self.daemon.writer.commit_waiting();
    }

    fn finish_tasks(&mut self) {
        while !self.daemon.tasks.is_empty() {
            self.work();
        }
    }

    fn approve(&mut self, payment: &Payment) {
        self.approved.insert(payment.summary.amount_wei.0);
        let (id, ballot) = (payment.id, Ballot::Password { verdict: Verdict::Approve, reason: None });
        self.spawn_as_admin(|engine, _| async move { approvals::cast(&engine.ledger, id, ballot).await });
    }

    /// The admin approves a bridge or cancels it, wherever it has got to.
    fn meddle(&mut self) {
        let mut heads = self.daemon.payments();
        heads.retain(|payment| payment.work.is_some() && !payment.is_wholly_final());
        let Some(head) = self.dice.choice(heads) else { return };
        if head.stage() == Stage::Waiting {
            self.approve(&head);
        } else if self.dice.u8(..3) == 0 {
            self.cancel(&head);
        }
    }

    fn cancel(&mut self, payment: &Payment) {
        let id = payment.id;
        self.spawn_as_admin(
            |engine, ticket| async move { amend::cancel(&engine.payments, ticket, id).await },
        );
    }

    fn change(&mut self, change: Change) {
        self.spawn_as_admin(|engine, ticket| async move {
            admin::change(&engine.ledger, &*engine.nodes, ticket, change).await
        });
    }

    fn unfreeze(&mut self) {
        self.change(Change::Unfreeze { agent: None, wallet: None });
    }

    fn make_trouble(mut self) -> Self {
        let domain = self.dice.usize(..NETWORKS.len());
        match self.dice.u8(..40) {
            0..10 => {
                self.reached.insert("crash".into());
                self.daemon.tasks.clear();
                self.daemon = Daemon::boot(&self.home, &self.world, self.daemon.writer.into_database());
            }
            10..20 => self.world.get().chains[domain].reorg(&mut self.dice),
            20..23 => self.world.get().chains[domain].pool.clear(),
            23..27 => self.world.get().service_is_down = self.dice.bool(),
            27..29 => self.change(Change::Freeze { agent: None, wallet: None }),
            29..37 => self.unfreeze(),
            37 => self.change(Change::RevokeAgent { agent: "other".into() }),
            _ => self.world.get().time += Duration::from_secs(1_000),
        }
        self
    }

    fn step(mut self) -> Self {
        match self.dice.u16(..1_000) {
            0..40 => self.ask(),
            40..65 => self.meddle(),
            65..80 => self.world.get().mint_as_stranger(),
            80..120 => return self.make_trouble(),
            120..320 => self.world.get().mine(self.dice.usize(..NETWORKS.len()), self.dice.usize(..4)),
            320..380 => self.world.get().time += Duration::from_secs(4),
            380..560 => self.daemon.start_passes(),
            _ => (0..6).for_each(|_| self.work()),
        }
        self
    }

    /// No stranger helps from here on.
    fn come_to_rest(&mut self) {
        self.world.get().is_calm = true;
        self.world.get().service_is_down = false;
        self.finish_tasks();
        self.unfreeze();
        for round in 0..MOST_ROUNDS {
            self.finish_tasks();
            let payments = self.daemon.payments();
            if payments.iter().all(|payment| payment.is_final && !payment.has_open_work()) {
                return;
            }
            for payment in payments.iter().filter(|payment| payment.stage() == Stage::Waiting) {
                self.approve(payment);
            }
            // What was given up holds its budget until its nonce is used.
            if round > MOST_ROUNDS / 2 {
                for payment in payments.iter().filter(|payment| payment.stage() == Stage::Yielded) {
                    self.cancel(payment);
                }
            }
            self.world.get().time += Duration::from_secs(30);
            for domain in 0..NETWORKS.len() {
                self.world.get().mine(domain, usize::MAX);
            }
            self.daemon.start_passes();
        }
        self.finish_tasks();
    }

    fn judge(&mut self, chatty: bool) {
        let payments = self.daemon.payments();
        for payment in payments.iter().filter(|_| chatty) {
            let (id, what, status) = (payment.id, &payment.summary.description, payment.status);
            let steps: Vec<_> = payment.steps().iter().map(|it| (it.progress, &it.waits_for)).collect();
            println!("{id} {what}: {status} {:?} {steps:?} {:?}", payment.stage(), payment.failure);
        }
        let ledger = &self.daemon.engine.ledger;
        let stops = ledger.config().settings.wallets[0].stops.len();
        assert_eq!(stops, 0, "the ledger's own transaction was taken for an outside one");
        let budgets = drive(&mut self.daemon.writer, report::budget(ledger, Principal::Admin, None)).unwrap();
        let budget = budgets.iter().find(|budget| budget.rule == "limit").unwrap();
        for entry in self.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
            self.reached.insert(entry.entry["event"].as_str().unwrap().into());
        }

        let world = self.world.get();
        let mut shown = Shown::by(&world);
        shown.check_ledger(&world, &payments);
        if world.has_routes {
            self.reached.extend(routes::check(&world.chains, &payments, &self.approved, budget));
        } else {
            shown.check_burns(&world, &self.approved, budget);
        }
        self.reached.extend(shown.events.into_iter().map(String::from));
    }
}

pub fn simulate(seed: u64, chatty: bool) -> Reached {
    simulate_orders(seed, chatty, false)
}

pub fn simulate_routes(seed: u64, chatty: bool) -> Reached {
    simulate_orders(seed, chatty, true)
}

/// Counts each kind of event that happened once.
fn simulate_orders(seed: u64, chatty: bool, has_routes: bool) -> Reached {
    let mut dice = fastrand::Rng::with_seed(seed);
    let (home, settings) = Home::new(seed, rules());
    let world = Shared::new(dice.u64(..), home.lane.wallet.parse().unwrap());
    let daemon = Daemon::boot(&home, &world, Database::in_memory(&with_both_networks(settings)).unwrap());
    world.get().has_routes = has_routes;
    let orders =
        (0..ORDERS).map(|number| if has_routes { routes::order(number) } else { order(number, &mut dice) });
    let orders = orders.collect();
    let mut run =
        Run { dice, home, world, daemon, orders, approved: BTreeSet::new(), reached: BTreeSet::new() };
    for _ in 0..STEPS {
        run = run.step();
    }
    run.come_to_rest();
    run.judge(chatty);
    run.reached.into_iter().map(|event| (event, 1)).collect()
}
