//! One run: a scheduler that takes one random step at a time.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_chain::address::network_id;
use agentpay_chain::fees::Fees;
use agentpay_chain::node::Message;
use agentpay_chain::transaction::{Draft, assemble};
use agentpay_chain::{Address, Bytes};
use agentpay_daemon::{Caller, Engine, Follower, Paid, Principal, Ticket};
use agentpay_ledger::{Database, Lane, Ledger, Payment, Settings, Stage, Wallet, Writer};
use agentpay_policy::{Entry, List, RuleSpec, Source};
use agentpay_protocol::admin::Change;
use agentpay_protocol::approver::Verdict;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Result};
use agentpay_sandbox::{CHAIN_ID, Step};
use agentpay_vault::{Keyring, Signer, WalletKey};
use futures_util::future::BoxFuture;
use uuid::Uuid;

use crate::invariants::{ASK_ABOVE, DAILY, Judge, order_of};
use crate::network::{CONFIRMATIONS, Outside, START, Shared};

const STEPS: usize = 900;
const ORDERS: u8 = 12;
const AGENT: Uuid = Uuid::from_u128(1);

/// How often each kind of event happened.
pub type Reached = BTreeMap<String, usize>;

pub struct Connection(pub AtomicBool);

impl Caller for Connection {
    fn is_connected(&self) -> bool {
        self.0.load(SeqCst)
    }
}

/// Something that an agent wants paid once, and asks for until it has an answer.
struct Order {
    spend: Spend,
    last_ticket: Option<Ticket>,
    connection: Option<Arc<Connection>>,
    has_answer: bool,
}

enum Finished {
    Paying(usize, Arc<Connection>, Result<Paid>),
    Pass(Box<Follower>),
    Other,
}

pub struct Daemon {
    pub ledger: Ledger,
    pub engine: Arc<Engine>,
    pub writer: Writer,
    tasks: Vec<BoxFuture<'static, Finished>>,
    pub idle_follower: Option<Box<Follower>>,
}

struct Run {
    dice: fastrand::Rng,
    outside: Shared,
    keys: Arc<Keyring>,
    lane: Lane,
    daemon: Daemon,
    orders: Vec<Order>,
    hoard: Vec<Bytes>,
    judge: Judge,
    durable: Vec<Payment>,
    changed: Arc<Mutex<Vec<Uuid>>>,
    reached: Reached,
    chatty: bool,
}

/// The same keys, as a signer that must not see bytes before they are on disk.
struct Elsewhere(Arc<Keyring>);

impl Signer for Elsewhere {
    fn sign(
        &self,
        account: &str,
        payload: &[u8],
    ) -> Result<agentpay_vault::Signature, agentpay_vault::SignError> {
        self.0.sign(account, payload)
    }
}

pub fn boot(
    database: Database,
    outside: &Shared,
    keys: &Arc<Keyring>,
    lane: &Lane,
    changed: &Arc<Mutex<Vec<Uuid>>>,
) -> Daemon {
    let changed = Arc::clone(changed);
    let observer =
        move |committed: &agentpay_ledger::Committed| changed.lock().unwrap().extend(&committed.payments);
    let (ledger, writer) =
        Ledger::start(database, Arc::new(outside.clone()), agentpay_daemon::compile, observer).unwrap();
    let signer: Arc<dyn Signer> =
        if outside.get().dice.bool() { keys.clone() } else { Arc::new(Elsewhere(keys.clone())) };
    let engine = Arc::new(Engine::new(ledger.clone(), signer, Arc::new(outside.clone())));
    let idle_follower = Some(Box::new(Follower::new(Arc::clone(&engine), lane.clone())));
    Daemon { ledger, engine, writer, tasks: Vec::new(), idle_follower }
}

/// A wallet on the sandbox, with one agent and this one rule.
pub fn home(spec: RuleSpec) -> (Arc<Keyring>, Lane, Settings) {
    let (keys, key) = (Arc::new(Keyring::default()), WalletKey::from_bytes(&[7; 32]).unwrap());
    let lane = Lane { wallet: key.account(), network: network_id(CHAIN_ID) };
    keys.insert(Arc::new(key));
    let wallet = Wallet::new("main".into(), lane.wallet.clone(), false, START);
    let mut settings =
        agentpay_daemon::initial_settings(wallet, AGENT, &Secret::new("token"), true, START).unwrap();
    settings.networks.retain_mut(|network| {
        network.confirmations = CONFIRMATIONS;
        network.id == lane.network
    });
    settings.tokens.retain(|token| token.asset.network == lane.network);
    settings.rules = vec![Entry { id: "limit".into(), source: Source::File, spec }];
    (keys, lane, settings)
}

impl Run {
    fn new(seed: u64, chatty: bool) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        let (daily, approve_above) = (Some(Amount::whole(DAILY)), Some(Amount::whole(ASK_ABOVE)));
        let spec = RuleSpec {
            name: "limit".into(),
            token: Some(List::one("usd")),
            daily,
            approve_above,
            ..RuleSpec::default()
        };
        let (keys, lane, settings) = home(spec);
        let outside = Shared(Arc::new(Mutex::new(Outside::new(dice.u64(..), lane.wallet.parse().unwrap()))));
        let order = |number: u8| {
            let amount = Quantity::Units(Amount::whole(dice.u64(10..30)));
            let operation = Operation::Transfer {
                token: "usd".into(),
                to: Address::repeat_byte(number).to_string(),
                amount,
            };
            let idempotency_key = (dice.u8(..3) > 0).then(|| number.to_string());
            Order {
                spend: Spend {
                    broadcast: dice.u8(..5) > 0,
                    idempotency_key,
                    ..Spend::new("sandbox", operation)
                },
                last_ticket: None,
                connection: None,
                has_answer: false,
            }
        };
        let (orders, changed) = ((1..=ORDERS).map(order).collect(), Arc::default());
        let daemon = boot(Database::in_memory(&settings).unwrap(), &outside, &keys, &lane, &changed);
        Self {
            dice,
            outside,
            keys,
            lane,
            daemon,
            orders,
            hoard: Vec::new(),
            judge: Judge::default(),
            durable: Vec::new(),
            changed,
            reached: Reached::new(),
            chatty,
        }
    }

    fn note(&mut self, event: &str) {
        if self.chatty {
            let outside = self.outside.get();
            println!("{} block {}: {event}", outside.time, outside.mined.len());
        }
        *self.reached.entry(event.into()).or_default() += 1;
    }

    fn ticket(&mut self, principal: Principal, caller: Arc<Connection>) -> Ticket {
        let expires_at = self.daemon.ledger.clock().now() + Duration::from_secs(120);
        Ticket { id: Uuid::from_u128(self.dice.u128(..)), expires_at, principal, caller }
    }

    fn spawn<F: Future + Send + 'static>(
        &mut self,
        principal: Principal,
        work: impl FnOnce(Arc<Engine>, Ticket) -> F,
    ) {
        let ticket = self.ticket(principal, Arc::new(Connection(AtomicBool::new(true))));
        let work = work(Arc::clone(&self.daemon.engine), ticket);
        self.daemon.tasks.push(Box::pin(futures_util::FutureExt::map(work, |_| Finished::Other)));
    }

    /// The agent's host kills the command that is under way, if any, and runs it again.
    fn ask(&mut self, as_replay: bool) {
        let index = self.dice.usize(..self.orders.len());
        let connection = Arc::new(Connection(AtomicBool::new(true)));
        let fresh = self.ticket(Principal::Agent(AGENT), connection.clone());
        let order = &mut self.orders[index];
        let is_keyed = order.spend.idempotency_key.is_some();
        if order.has_answer && !is_keyed && !as_replay {
            return;
        }
        let ticket = match order.last_ticket.clone().filter(|_| as_replay) {
            Some(old) => Ticket { caller: connection.clone(), ..old },
            None => fresh,
        };
        if let Some(killed) = order.connection.replace(connection.clone()).filter(|_| !is_keyed) {
            killed.0.store(false, SeqCst);
        }
        order.last_ticket = Some(ticket.clone());
        let (engine, spend) = (Arc::clone(&self.daemon.engine), order.spend.clone());
        self.daemon.tasks.push(Box::pin(async move {
            Finished::Paying(index, connection, engine.pay(ticket, spend).await)
        }));
    }

    fn answered(&mut self, index: usize, connection: &Connection, answer: Result<Paid>) {
        let payment = match answer {
            Ok(Paid::Payment(payment)) => payment,
            Ok(Paid::DryRun(_)) => unreachable!(),
            Err(error) => return self.note(&format!("{:?}", error.code)),
        };
        if payment.replayed {
            self.note("replayed");
        }
        if let Some(transaction) = &payment.transaction {
            let raw: Bytes = transaction.raw_hex.parse().unwrap();
            self.outside.get().released.push(raw.clone());
            self.hoard.push(raw);
        }
        let reaches_the_agent = connection.0.swap(false, SeqCst) && self.dice.u8(..4) > 0;
        if reaches_the_agent
            && !matches!(payment.status, Status::PendingApproval | Status::Approved | Status::Denied)
        {
            self.orders[index].has_answer = true;
            self.spawn(Principal::Agent(AGENT), |engine, ticket| async move {
                engine.acknowledge(ticket, payment.payment_id).await
            });
        }
    }

    fn poll(&mut self, index: usize) {
        let Poll::Ready(finished) =
            self.daemon.tasks[index].as_mut().poll(&mut Context::from_waker(Waker::noop()))
        else {
            return;
        };
        drop(self.daemon.tasks.remove(index));
        match finished {
            Finished::Paying(order, connection, answer) => self.answered(order, &connection, answer),
            Finished::Pass(follower) => self.daemon.idle_follower = Some(follower),
            Finished::Other => {}
        }
    }

    fn follow(&mut self) {
        if let Some(mut follower) = self.daemon.idle_follower.take() {
            self.daemon.tasks.push(Box::pin(async move {
                let _ = follower.pass(true).await;
                Finished::Pass(follower)
            }));
        }
    }

    /// All that was in memory is lost, with the jobs that were not committed and the answers to those that were.
    fn crash(mut self) -> Self {
        self.note("crash");
        self.daemon =
            boot(self.daemon.writer.into_database(), &self.outside, &self.keys, &self.lane, &self.changed);
        let (resumed_at, true_time) = (self.daemon.ledger.clock().now(), self.outside.get().time);
        self.outside.get().lost = true_time.duration_since(resumed_at).unsigned_abs();
        self.judge.backdate(resumed_at);
        self
    }

    /// A long span with no step in it is what a laptop's sleep comes to.
    fn pass_time(&mut self, seconds: u64) {
        self.outside.get().time += Duration::from_secs(seconds);
        // Without a key, a repeat is recognised only for an hour, so agents give up on those.
        if seconds > 600 {
            self.orders.iter_mut().for_each(|order| order.has_answer = true);
            self.orders
                .iter()
                .filter_map(|order| order.connection.as_ref())
                .for_each(|it| it.0.store(false, SeqCst));
        }
    }

    fn meddle(&mut self, roll: u8) {
        let Some(payment) =
            self.dice.choice(self.durable.iter().filter(|it| !it.is_final).collect::<Vec<_>>()).cloned()
        else {
            return;
        };
        let id = payment.id;
        match (payment.stage(), roll) {
            (Stage::Waiting, _) => {
                let verdict = if roll == 0 { Verdict::Reject } else { Verdict::Approve };
                self.judge.approved.extend(order_of(&payment).filter(|_| verdict == Verdict::Approve));
                self.spawn(Principal::Admin, |engine, _| async move {
                    engine.decide_request(id, verdict, None).await
                });
            }
            (_, 0) => self.spawn(Principal::Agent(AGENT), |engine, ticket| async move {
                engine.cancel(ticket, id).await
            }),
            (_, 1) => self.spawn(Principal::Agent(AGENT), |engine, ticket| async move {
                engine.speed_up(ticket, id, None, None).await
            }),
            _ => {}
        }
    }

    fn use_key_elsewhere(&mut self) {
        let mut outside = self.outside.get();
        let (message, fees) =
            (Message::empty(outside.wallet), Fees { max: 900_000_000_001, tip: 90_000_000_001 });
        let draft = Draft {
            chain_id: CHAIN_ID,
            nonce: outside.next_nonce(),
            message: &message,
            gas_limit: 21_001,
            fees,
            legacy: false,
            delegation: None,
        };
        let payload = draft.payload().unwrap();
        let _ = outside.submit(
            assemble(&payload, &self.keys.sign(&self.lane.wallet, &payload).unwrap().0).unwrap().0.into(),
        );
    }

    fn disturb(&mut self) {
        match self.dice.u8(..24) {
            0..4 => self.outside.get().reorg(),
            4..6 => self.outside.get().forget_pool(),
            6..11 => self
                .dice
                .choice(self.hoard.clone())
                .into_iter()
                .for_each(|raw| drop(self.outside.get().submit(raw))),
            11 => self.use_key_elsewhere(),
            12..14 => assert!(
                self.outside
                    .get()
                    .add_block(Step::BaseFee(self.dice.choice([1, 1, 8]).unwrap() * 1_000_000_000))
            ),
            14..16 => {
                self.outside.get().set_back +=
                    Duration::from_secs(self.dice.choice([5, 3_600, 200_000]).unwrap())
            }
            16..18 => {
                let mut outside = self.outside.get();
                (outside.set_back, outside.lost) = (Duration::ZERO, Duration::ZERO);
            }
            18 => {
                let hours = self.dice.u64(6..30);
                self.pass_time(hours * 3_600);
            }
            19 => self.spawn(Principal::Agent(AGENT), |engine, ticket| async move {
                engine.reserve_nonce(ticket, "sandbox").await
            }),
            20 => self.spawn(Principal::Admin, |engine, ticket| async move {
                engine.change(ticket, Change::Freeze { agent: None, wallet: None }).await
            }),
            _ => self.unfreeze(),
        }
    }

    fn unfreeze(&mut self) {
        self.spawn(Principal::Admin, |engine, ticket| async move {
            engine.change(ticket, Change::Unfreeze { agent: None, wallet: None }).await
        });
    }

    fn check(&mut self) {
        for id in std::mem::take(&mut *self.changed.lock().unwrap()) {
            let Some(payment) = self.daemon.writer.inspect(|tx| tx.find_payment(id)).unwrap() else {
                continue;
            };
            if self.chatty {
                let versions: Vec<_> =
                    payment.attempts.iter().map(|it| (it.intention, it.nonce, it.signed.is_some())).collect();
                println!(
                    "  order {:?}: {} {:?} {versions:?} {:?}",
                    order_of(&payment),
                    payment.status,
                    payment.stage(),
                    payment.warnings.last()
                );
            }
            match self.durable.iter_mut().find(|known| known.id == id) {
                Some(known) => *known = payment,
                None => self.durable.push(payment),
            }
        }
        self.judge.check(&mut self.outside.get(), &self.durable);
    }

    /// Lets each task, and then the ledger, get one step further, or only some of them.
    fn work(&mut self, all: bool) {
        for index in (0..self.daemon.tasks.len()).rev() {
            if all || self.dice.u8(..4) > 0 {
                self.poll(index);
                self.check();
            }
        }
        if all || self.dice.u8(..4) > 0 {
            self.daemon.writer.commit_waiting();
        }
    }

    fn come_to_rest(&mut self) {
        self.outside.get().is_calm = true;
        self.outside.get().add_block(Step::BaseFee(1_000_000_000));
        let mut quiet_rounds = 0;
        for round in 0..150 {
            if round == 1 {
                self.unfreeze();
            }
            self.pass_time(20);
            self.outside.get().mine();
            self.follow();
            while !self.daemon.tasks.is_empty() {
                self.work(true);
            }
            self.check();
            let is_busy = self.durable.iter().any(|it| {
                matches!(it.stage(), Stage::Sending | Stage::Mined)
                    || (it.broadcast && it.stage() == Stage::Cleared)
            });
            quiet_rounds = if is_busy || self.outside.get().mined.last().unwrap().is_some() {
                0
            } else {
                quiet_rounds + 1
            };
            if quiet_rounds > CONFIRMATIONS + 3 {
                break;
            }
        }
        self.judge.check_at_rest(&self.outside.get(), &self.durable);
    }
}

/// Returns what happened, and the transactions that ended up on the chain.
pub fn simulate(seed: u64, chatty: bool) -> (Reached, Vec<Option<Bytes>>) {
    let mut run = Run::new(seed, chatty);
    for _ in 0..STEPS {
        match run.dice.u16(..1_000) {
            0..8 => run = run.crash(),
            8..48 => run.ask(false),
            48..54 => run.ask(true),
            54..84 => {
                let roll = run.dice.u8(..5);
                run.meddle(roll);
            }
            84..114 => run.disturb(),
            114..164 => run.outside.get().mine(),
            164..224 => run.pass_time(4),
            224..324 => run.follow(),
            _ => run.work(false),
        }
        run.check();
    }
    run.come_to_rest();
    let trail = run.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap();
    trail.iter().for_each(|entry| {
        *run.reached.entry(entry.entry["event"].as_str().unwrap().into()).or_default() += 1
    });
    let mined = run.outside.get().mined.clone();
    (run.reached, mined)
}
