//! One run on Tempo: a scheduler that takes one random step at a time, and what must hold after it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::Engine;
use agentpay_evm::convert::account;
use agentpay_evm::tempo_transaction::{Transaction, id, split};
use agentpay_evm::tip20::in_wei;
use agentpay_ledger::{Database, Lane, Ledger, Payment, Settings, Tx, Wallet, Way};
use agentpay_payments::resolve::resolve_on_terms;
use agentpay_payments::{Follower, Found, Paid, Principal};
use agentpay_policy::{Entry, List, RuleSpec, Source};
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::plan::{PayeeTerms, Split};
use agentpay_protocol::treasury::{self, Access, Treasury};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Result, U256};
use agentpay_vault::{Keyring, WalletKey};
use alloy_primitives::Address;
use futures_util::future::BoxFuture;
use uuid::Uuid;

use super::chain::{FEE, Shared, TOKEN};
use super::keychain::TREASURY;
use crate::daemon::{AGENTS, Connection, Daemon};
use crate::outside::START;
use crate::seeds::Reached;
use crate::signer::{REFUSAL, TEMPERS, UnreliableSigner, evm_keys};

pub const NETWORK: &str = "eip155:42431";
const STEPS: usize = 400;
const ORDERS: usize = 16;
const ROUNDS_TO_REST: usize = 70;
/// In whole units. Every order has the same price, so that equal payments must stay two.
const PRICE: u64 = 10;
const DAILY: u64 = 100;
pub const UNIT: u64 = 1_000_000;
pub const SELLER: Address = Address::repeat_byte(0x11);
const PARTNER: Address = Address::repeat_byte(0x22);
const DENIED: Address = Address::repeat_byte(0x66);

pub fn key() -> WalletKey {
    WalletKey::from_bytes(&[7; 32]).unwrap()
}

pub fn settings() -> Settings {
    let wallet = Wallet::new("main".into(), key().account(), false, START);
    let mut settings =
        agentpay_daemon::initial_settings(wallet, AGENTS[0], &Secret::new("token"), false, START).unwrap();
    let spec = RuleSpec {
        name: "dollars".into(),
        token: Some(List::one("pathusd")),
        daily: Some(Amount::whole(DAILY)),
        deny_recipients: Some(List::one(DENIED.to_string())),
        ..RuleSpec::default()
    };
    settings.rules.push(Entry { id: spec.name.clone(), source: Source::File, spec });
    settings
}

fn treasury() -> Treasury {
    let source =
        treasury::Source { owner: account(TREASURY), token: account(TOKEN), access: Access::AccessKey };
    Treasury {
        name: None,
        wallet: key().account(),
        network: NETWORK.into(),
        source,
        float: None,
        is_removed: false,
    }
}

pub fn boot(model: &Shared, database: Database) -> Daemon {
    let clock = Arc::new(model.clone());
    let (ledger, writer) = Ledger::start(database, clock, agentpay_daemon::compile, |_| ()).unwrap();
    let keyring = Arc::new(Keyring::default());
    keyring.insert(Arc::new(key()));
    let temper = model.get().dice.choice(TEMPERS).unwrap();
    let dice = model.clone();
    let roll = Box::new(move || dice.get().roll());
    let signer = Arc::new(UnreliableSigner { keys: evm_keys(keyring, temper), temper, roll });
    let engine = Arc::new(Engine::new(ledger.clone(), signer, Arc::new(model.clone())));
    let lane = Lane { wallet: key().account(), network: NETWORK.into() };
    let idle_follower = Some(Box::new(Follower::new(Arc::clone(&engine.payments), lane)));
    Daemon { ledger, engine, writer, idle_follower }
}

fn terms_of(order: usize) -> PayeeTerms {
    let split = |to| vec![Split { to: account(to), amount: U256::from(UNIT), memo: None }];
    PayeeTerms {
        memo: Some("the same for all".into()),
        is_sent_by_payee: true,
        is_sponsored: order.is_multiple_of(2),
        splits: match order % 5 {
            0 => split(PARTNER),
            1 => split(DENIED),
            _ => Vec::new(),
        },
        ..PayeeTerms::default()
    }
}

pub fn all_payments(tx: &Tx) -> Vec<Payment> {
    let page = tx.page(Way::OldestFirst, 0, None, u32::MAX).unwrap();
    page.iter().map(|(_, stored)| stored.read().unwrap()).collect()
}

enum Finished {
    Request(Result<Box<Found>>),
    Pass(Box<Follower>),
}

struct Run {
    dice: fastrand::Rng,
    model: Shared,
    daemon: Daemon,
    tasks: Vec<BoxFuture<'static, Finished>>,
    /// The bytes whose signatures have left the daemon.
    released: Vec<Vec<u8>>,
    reached: BTreeSet<String>,
}

impl Run {
    /// Agents repeat their orders at random, each under its key.
    fn ask(&mut self, order: usize) {
        let amount = Quantity::Units(Amount::whole(PRICE));
        let operation = Operation::Transfer { token: "pathusd".into(), to: SELLER.to_string(), amount };
        let spend = Spend { idempotency_key: Some(order.to_string()), ..Spend::new(NETWORK, operation) };
        let payments = Arc::clone(&self.daemon.engine.payments);
        let settings = &self.daemon.ledger.config().settings;
        if !settings.treasuries.is_empty() && order % 4 >= 2 {
            return self.ask_for_draw(spend);
        }
        let payer = settings.payer(&settings.agents[0]);
        let now = self.daemon.ledger.clock().now();
        let rails = payments.networks.rails;
        let mut draft =
            resolve_on_terms(rails, settings, payer, Some(AGENTS[0]), spend, terms_of(order), now).unwrap();
        assert_eq!(draft.summary.amount, Amount::whole(PRICE));
        draft.id = Uuid::from_u128(self.dice.u128(..));
        let ticket = self.daemon.ticket(Principal::Agent(AGENTS[0]), Connection::open());
        let pay = async move {
            let mut found = payments.pay_draft(&ticket, draft, false).await?;
            found.payment = payments.advance(found.payment).await?;
            Ok(Box::new(found))
        };
        self.tasks.push(Box::pin(async move { Finished::Request(pay.await) }));
    }

    fn ask_for_draw(&mut self, spend: Spend) {
        let payments = Arc::clone(&self.daemon.engine.payments);
        let ticket = self.daemon.ticket(Principal::Agent(AGENTS[0]), Connection::open());
        let pay = async move {
            match payments.pay(ticket, Spend { broadcast: true, ..spend }).await? {
                Paid::Payment(found) => Ok(found),
                Paid::DryRun(_) => unreachable!(),
            }
        };
        self.tasks.push(Box::pin(async move { Finished::Request(pay.await) }));
    }

    fn answered(&mut self, answer: Result<Box<Found>>) {
        match answer {
            Ok(found) => {
                if !found.is_new {
                    self.reached.insert("replayed".into());
                }
                self.released
                    .extend(found.payment.versions().map(|(_, attempt, _)| attempt.built().to_vec()));
            }
            Err(error) => {
                assert!(error.code != Code::Internal || error.message.contains(REFUSAL), "{error}");
                self.reached.insert(format!("{:?}", error.code));
            }
        }
    }

    fn follow(&mut self) {
        let Some(mut follower) = self.daemon.idle_follower.take() else { return };
        self.tasks.push(Box::pin(async move {
            if let Err(error) = follower.pass(true).await {
                assert!(error.code != Code::Internal || error.message.contains(REFUSAL), "{error}");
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
        self.daemon.writer.commit_waiting();
    }

    fn finish_tasks(&mut self) {
        while !self.tasks.is_empty() {
            self.work();
        }
    }

    fn send_as_seller(&mut self) {
        let newest = &self.released[self.released.len().saturating_sub(4)..];
        if let Some(payload) = self.dice.choice(newest) {
            self.model.get().send(payload);
        }
    }

    fn step(mut self) -> Self {
        match self.dice.u16(..1_000) {
            0..80 => {
                let order = self.dice.usize(..ORDERS);
                self.ask(order);
            }
            80..130 => self.send_as_seller(),
            130..140 => {
                self.reached.insert("crash".into());
                self.tasks.clear();
                self.daemon = boot(&self.model, self.daemon.writer.into_database());
            }
            140..220 => self.model.get().mine(),
            220..370 => self.follow(),
            _ => (0..8).for_each(|_| self.work()),
        }
        self
    }

    fn come_to_rest(&mut self) {
        self.model.get().is_calm = true;
        for _ in 0..ROUNDS_TO_REST {
            self.finish_tasks();
            self.model.get().mine();
            self.follow();
        }
        self.finish_tasks();
    }

    fn judge(&mut self) {
        let payments = self.daemon.writer.inspect(all_payments);
        let model = self.model.get();
        let mut paid_orders = BTreeSet::new();
        let mut total = 0;
        let mut ids = BTreeSet::new();
        for payment in &payments {
            let Some((attempt, earlier)) = payment.attempts().split_last() else { continue };
            for dead in earlier.iter().map(|attempt| id(attempt.built(), model.wallet)) {
                assert!(model.included.iter().all(|it| it.id != dead), "invariant 3: {}", payment.id);
                self.reached.insert("draw signed anew".into());
            }
            let id = id(attempt.built(), model.wallet);
            assert!(ids.insert(id), "two payments have one transaction");
            let included = model.included.iter().find(|included| included.id == id);
            let transfers = included.map(|included| included.transfers()).unwrap_or_default();
            assert!(!payment.holds_budget(), "invariant 10: {} still holds budget", payment.id);
            assert_eq!(
                payment.status == Status::Confirmed,
                !transfers.is_empty(),
                "invariant 3: {}",
                payment.id
            );
            let Some(included) = included else { continue };
            let is_sponsored = included.transaction.is_sponsored;
            let fee = payment.mined.as_ref().map(|mined| mined.receipt.fee_wei.0).unwrap_or_default();
            assert_eq!(fee, in_wei(U256::from(if is_sponsored { 0 } else { FEE })));
            if transfers.is_empty() {
                self.reached.insert("reverted".into());
                continue;
            }
            assert!(payment.is_mined_as(&included.hash.to_string()));
            assert!(paid_orders.insert(&payment.idempotency_key), "invariant 4: an order was paid twice");
            assert!(transfers.iter().all(|(to, _)| *to != DENIED), "invariant 6: a denied payee was paid");
            assert_eq!(transfers.iter().map(|(_, amount)| amount).sum::<u64>(), PRICE * UNIT);
            total += PRICE;
            self.reached.insert(if is_sponsored { "sponsored" } else { "paid" }.into());
            assert_eq!(included.sender == TREASURY, payment.broadcast, "the wrong account paid");
            if included.sender == TREASURY {
                self.reached.insert("drawn".into());
            }
            if transfers.len() > 1 {
                self.reached.insert("split".into());
            }
        }
        // The ledger's clock takes the same lock.
        drop(model);
        assert!(total <= DAILY, "invariant 2: {total} were paid");
        assert!(
            !self.reached.contains("Frozen"),
            "the ledger's own transaction was taken for an outside one"
        );
        for entry in self.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
            self.reached.insert(entry.entry["event"].as_str().unwrap().into());
        }
    }

    /// Somebody else with the key repeats one of the ledger's payments.
    fn judge_an_outside_spend(&mut self) {
        let Some(built) = self.released.last() else { return };
        let (payload, account) = split(built);
        let valid_before = self.model.get().now() + 20;
        let copy = Transaction { valid_before, ..Transaction::of_payload(payload).unwrap() };
        match account {
            Some(treasury) => {
                self.model.get().send(&copy.for_account(treasury));
                self.reached.insert("outside draw".into());
            }
            None => self.model.get().send(&copy.payload()),
        }
        // By then the next comparison is due, and all budget is back.
        self.model.get().elapsed += Duration::from_secs(2 * 86_400);
        self.model.get().mine();
        self.ask(ORDERS + 1);
        self.finish_tasks();
        assert!(self.reached.contains("Frozen"), "invariant 9: an outside spend went unnoticed");
    }
}

/// Counts each kind of event that happened once.
pub fn simulate(seed: u64, _prints_steps: bool) -> Reached {
    let mut dice = fastrand::Rng::with_seed(seed);
    let model = Shared::new(dice.u64(..), key().account().parse().unwrap());
    let mut settings = settings();
    settings.treasuries.extend((seed % 2 == 1).then(treasury));
    let daemon = boot(&model, Database::in_memory(&settings).unwrap());
    let mut run =
        Run { dice, model, daemon, tasks: Vec::new(), released: Vec::new(), reached: BTreeSet::new() };
    for _ in 0..STEPS {
        run = run.step();
    }
    run.come_to_rest();
    run.judge();
    run.judge_an_outside_spend();
    run.reached.into_iter().map(|event| (event, 1)).collect()
}
