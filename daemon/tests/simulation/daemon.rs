//! The daemon's real payment logic and ledger, with nothing that runs by itself.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::{Connector, Engine};
use agentpay_evm::address::network_id;
use agentpay_ledger::{Agent, Committed, Database, Lane, Ledger, Settings, Wallet, Writer};
use agentpay_payments::{Caller, Follower, Principal, Ticket};
use agentpay_policy::{Entry, RuleSpec, Source};
use agentpay_protocol::frame::Secret;
use agentpay_sandbox::CHAIN_ID;
use agentpay_vault::{Keyring, WalletKey};
use uuid::Uuid;

use crate::chain::CONFIRMATIONS;
use crate::outside::{START, Shared};
use crate::signer::{TEMPERS, UnreliableSigner, evm_keys};

pub const AGENTS: [Uuid; 2] = [Uuid::from_u128(1), Uuid::from_u128(2)];

pub struct Connection(pub AtomicBool);

impl Connection {
    pub fn open() -> Arc<Self> {
        Arc::new(Self(AtomicBool::new(true)))
    }

    /// Says whether it was open.
    pub fn close(&self) -> bool {
        self.0.swap(false, SeqCst)
    }
}

impl Caller for Connection {
    fn is_connected(&self) -> bool {
        self.0.load(SeqCst)
    }
}

/// What outlasts a crash, beside the ledger.
pub struct Home {
    pub keys: Arc<Keyring>,
    pub lane: Lane,
    pub outside: Shared,
    /// The payments that commits have changed, since they were last taken from here.
    pub changed: Arc<Mutex<Vec<Uuid>>>,
}

pub struct Daemon {
    pub ledger: Ledger,
    pub engine: Arc<Engine>,
    pub writer: Writer,
    pub idle_follower: Option<Box<Follower>>,
}

impl Home {
    /// A wallet on one network, with two agents and these rules.
    pub fn new(seed: u64, rules: Vec<RuleSpec>) -> (Self, Settings) {
        let key = WalletKey::from_bytes(&[7; 32]).unwrap();
        let lane = Lane { wallet: key.account(), network: network_id(CHAIN_ID) };
        let keys = Arc::new(Keyring::default());
        keys.insert(Arc::new(key));

        let wallet = Wallet::new("main".into(), lane.wallet.clone(), false, START);
        let mut settings =
            agentpay_daemon::initial_settings(wallet, AGENTS[0], &Secret::new("token"), true, START).unwrap();
        settings.agents.push(Agent { id: AGENTS[1], name: "other".into(), ..settings.agents[0].clone() });
        settings.networks.retain(|network| network.id == lane.network);
        settings.networks[0].confirmations = CONFIRMATIONS as u64;
        settings.tokens.retain(|token| token.asset.network == lane.network);
        let as_entry = |spec: RuleSpec| Entry { id: spec.name.clone(), source: Source::File, spec };
        settings.rules = rules.into_iter().map(as_entry).collect();

        let outside = Shared::new(seed, lane.wallet.parse().unwrap());
        (Self { keys, lane, outside, changed: Arc::default() }, settings)
    }

    pub fn boot(&self, database: Database) -> Daemon {
        self.boot_with(database, Arc::new(self.outside.clone()))
    }

    pub fn boot_with(&self, database: Database, nodes: Arc<dyn Connector>) -> Daemon {
        let changed = Arc::clone(&self.changed);
        let observer = move |committed: &Committed| changed.lock().unwrap().extend(&committed.payments);
        let clock = Arc::new(self.outside.clone());
        let (ledger, writer) = Ledger::start(database, clock, agentpay_daemon::compile, observer).unwrap();
        let temper = self.outside.get().dice.choice(TEMPERS).unwrap();
        let outside = self.outside.clone();
        let roll = Box::new(move || outside.get().roll());
        let keys = evm_keys(Arc::clone(&self.keys), temper);
        let signer = Arc::new(UnreliableSigner { keys, temper, roll });
        let engine = Arc::new(Engine::new(ledger.clone(), signer, nodes));
        let idle_follower = Some(Box::new(Follower::new(Arc::clone(&engine.payments), self.lane.clone())));
        Daemon { ledger, engine, writer, idle_follower }
    }
}

pub fn ticket(ledger: &Ledger, principal: Principal, caller: Arc<Connection>) -> Ticket {
    let expires_at = ledger.clock().now() + Duration::from_secs(120);
    Ticket { id: Uuid::new_v4(), expires_at, principal, caller }
}

/// Runs one piece of work to its end, with nothing else going on.
pub fn drive<T>(writer: &mut Writer, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        if let Poll::Ready(done) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return done;
        }
        writer.commit_waiting();
    }
}

impl Daemon {
    pub fn ticket(&self, principal: Principal, caller: Arc<Connection>) -> Ticket {
        ticket(&self.ledger, principal, caller)
    }

    pub fn drive<T>(&mut self, work: impl Future<Output = T>) -> T {
        drive(&mut self.writer, work)
    }
}
