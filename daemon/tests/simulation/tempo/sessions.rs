//! One run of calls on payment channels, and what must hold after each step of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use agentpay_daemon::admin;
use agentpay_evm::convert::account;
use agentpay_ledger::{Database, Payment, Settings, Stage};
use agentpay_payments::channels::CallRequest;
use agentpay_payments::resolve::resolve;
use agentpay_payments::{Follower, Principal};
use agentpay_policy::Purchasing;
use agentpay_protocol::admin::Change;
use agentpay_protocol::call::{Operation, Quantity, Spend};
use agentpay_protocol::channel::{SellerEndpoint, SessionTerms};
use agentpay_protocol::fetch::Protocol;
use agentpay_protocol::purchase::{Currency, Means, Offer, Price, Purchase};
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Result, U256, Wei};
use futures_util::future::BoxFuture;
use serde_json::json;

use super::chain::{Shared, TOKEN};
use super::run::{self, NETWORK, SELLER, UNIT, all_payments, boot, key};
use super::seller::{PRICE, Seller};
use crate::daemon::{AGENTS, Connection, Daemon};
use crate::seeds::Reached;
use crate::signer::REFUSAL;

const STEPS: usize = 700;
const ROUNDS_TO_REST: usize = 120;
/// In whole units.
const DAILY: u64 = 3;
/// Agents repeat one of this many newest orders.
const REPEATED_ORDERS: usize = 4;

fn settings() -> Settings {
    let mut settings = run::settings();
    let spec = &mut settings.rules.last_mut().unwrap().spec;
    spec.daily = Some(Amount::whole(DAILY));
    spec.close_channels_after = Some("2m".parse().unwrap());
    settings
}

fn offer(is_sponsored: bool) -> Offer {
    let suggested_deposit = Some(U256::from(4 * PRICE));
    let terms = SessionTerms { operator: None, is_sponsored, suggested_deposit, is_per_request: false };
    let price = Price {
        network: NETWORK.into(),
        token: Currency::Token(account(TOKEN)),
        pay_to: account(SELLER),
        amount: U256::from(PRICE),
        means: Means::Session(terms),
    };
    let (header, echo) = Default::default();
    Offer {
        protocol: Protocol::Mpp,
        price,
        valid_for: 300,
        nonce: None,
        sponsored_approvals: Vec::new(),
        description: None,
        header,
        echo,
    }
}

/// In base units: what the ledger holds for this deposit, or has counted as spent of it.
fn counted(deposit: &Payment) -> u64 {
    let counts = deposit.holds_budget() || deposit.status == Status::Confirmed;
    if counts { deposit.summary.amount_wei.0.to() } else { 0 }
}

enum Finished {
    Work(Result<()>),
    Pass(Box<Follower>),
}

struct Run {
    dice: fastrand::Rng,
    seller: Seller,
    is_sponsored: bool,
    daemon: Daemon,
    tasks: Vec<BoxFuture<'static, Finished>>,
    orders: usize,
    reached: BTreeSet<String>,
}

impl Run {
    fn spawn(&mut self, work: impl Future<Output = Result<()>> + Send + 'static) {
        self.tasks.push(Box::pin(async move { Finished::Work(work.await) }));
    }

    /// Every third order is for a stream.
    fn ask(&mut self, order: usize) {
        let amount = Quantity::Wei(Wei(U256::from(PRICE)));
        let operation = Operation::Transfer { token: "pathusd".into(), to: SELLER.to_string(), amount };
        let spend = Spend { idempotency_key: Some(order.to_string()), ..Spend::new(NETWORK, operation) };
        let payments = Arc::clone(&self.daemon.engine.payments);
        let settings = &self.daemon.ledger.config().settings;
        let payer = settings.payer(&settings.agents[0]);
        let now = self.daemon.ledger.clock().now();
        let mut draft =
            resolve(payments.networks.rails, settings, payer, Some(AGENTS[0]), spend, now).unwrap();
        let unit_price = Some(draft.summary.amount);
        draft.action.purchasing = Some(Purchasing { unit_price, ..Purchasing::default() });
        draft.action.service = Some("shop.test/goods".into());
        draft.fingerprint = format!("order {order}");
        draft.purchase = Some(Box::new(Purchase::new(offer(self.is_sponsored), Vec::new())));
        let origin = String::from("https://shop.test");
        let request = CallRequest {
            ticket: self.daemon.ticket(Principal::Agent(AGENTS[0]), Connection::open()),
            draft,
            again: false,
            method: "GET".into(),
            seller: SellerEndpoint { url: origin.clone(), takes_get: true, is_public_only: true },
            origin,
            most: None,
            most_unused: None,
        };
        let length = if order.is_multiple_of(3) { 4 } else { 1 };
        self.spawn(self.seller.clone().sell(payments, request, length));
    }

    fn change(&mut self, change: Change) {
        let engine = Arc::clone(&self.daemon.engine);
        let ticket = self.daemon.ticket(Principal::Admin, Connection::open());
        self.spawn(
            async move { admin::change(&engine.ledger, &*engine.nodes, ticket, change).await.map(drop) },
        );
    }

    fn unfreeze(&mut self) {
        self.change(Change::Unfreeze { agent: Some(AGENTS[0].to_string()), wallet: None });
    }

    fn close_due(&mut self) {
        self.spawn(self.seller.clone().close_due(Arc::clone(&self.daemon.engine.payments)));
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
            let mut context = Context::from_waker(Waker::noop());
            let Poll::Ready(finished) = self.tasks[index].as_mut().poll(&mut context) else { continue };
            drop(self.tasks.remove(index));
            match finished {
                Finished::Work(Ok(())) => {}
                Finished::Work(Err(error)) => {
                    assert!(error.code != Code::Internal || error.message.contains(REFUSAL), "{error}");
                    self.reached.insert(format!("{:?}", error.code));
                }
                Finished::Pass(follower) => self.daemon.idle_follower = Some(follower),
            }
        }
        self.judge_vouchers();
        self.daemon.writer.commit_waiting();
    }

    fn crash(mut self) -> Self {
        self.tasks.clear();
        // The ledger may have a first voucher that the seller has not seen, and cannot know that.
        for channel in self.daemon.writer.inspect(|tx| tx.live_channels().unwrap()) {
            let mut books = self.seller.books.lock().unwrap();
            books.accounts.entry(channel.on_chain.id.parse().unwrap()).or_default().crashes += 1;
        }
        self.reached.insert("crash".into());
        self.daemon = boot(&self.seller.model, self.daemon.writer.into_database());
        self
    }

    fn cash_any(&mut self, closes: bool) {
        let ids = Vec::from_iter(self.seller.books.lock().unwrap().accounts.keys().copied());
        for id in ids {
            self.seller.cash(id, closes);
        }
    }

    fn step(mut self) -> Self {
        match self.dice.u16(..1_000) {
            0..60 => {
                self.orders += 1;
                self.ask(self.orders);
            }
            60..100 => {
                let order = self.orders.saturating_sub(self.dice.usize(..REPEATED_ORDERS));
                self.ask(order);
            }
            100..112 => return self.crash(),
            112..116 => self.change(Change::Freeze { agent: Some(AGENTS[0].to_string()), wallet: None }),
            116..150 => self.unfreeze(),
            150..156 => self.cash_any(false),
            156..158 => self.cash_any(true),
            158..161 => self.seller.model.get().elapsed += Duration::from_secs(130),
            161..200 => self.close_due(),
            200..270 => self.seller.model.get().mine(),
            270..400 => self.follow(),
            _ => (0..8).for_each(|_| self.work()),
        }
        self
    }

    fn judge_vouchers(&self) {
        let mut books = self.seller.books.lock().unwrap();
        for account in books.accounts.values() {
            let steps = account.received + 1 + account.crashes;
            assert!(account.released <= steps * PRICE, "a voucher is more than one step ahead of delivery");
        }
        for (payment, total) in books.unjudged.drain(..) {
            let recorded = self.daemon.writer.inspect(|tx| tx.channel(payment).unwrap().signed());
            assert!(total <= recorded, "invariant 1: a voucher is not on record");
        }
    }

    /// Gives what the ledger counts.
    fn judge_budget(&self) -> u64 {
        let payments = self.daemon.writer.inspect(all_payments);
        let counted = payments.iter().filter(|payment| payment.deposit.is_some()).map(counted).sum();
        let outflow = self.seller.model.get().escrow.outflow();
        assert!(outflow <= counted, "invariant 3: budget came back before its money");
        assert!(counted <= DAILY * UNIT, "invariant 2: {counted} count against the limit");
        counted
    }

    fn come_to_rest(&mut self) {
        self.seller.model.get().is_calm = true;
        for _ in 0..ROUNDS_TO_REST {
            while !self.tasks.is_empty() {
                self.work();
            }
            self.unfreeze();
            self.close_due();
            self.follow();
            self.seller.model.get().elapsed += Duration::from_secs(3);
            self.seller.model.get().mine();
        }
    }

    fn judge_the_end(&mut self) {
        let counted = self.judge_budget();
        let channels = self.daemon.writer.inspect(|tx| tx.live_channels().unwrap());
        let mut held = self.daemon.writer.inspect(all_payments);
        // A transaction that the signer has refused holds its fee until its nonce is used.
        held.retain(|payment| payment.holds_budget() && payment.stage() != Stage::Yielded);
        assert!(held.is_empty(), "invariant 10: budget is still held: {:#}", json!([channels, held]));
        for entry in self.daemon.writer.inspect(|tx| tx.audit_entries(0, u32::MAX, false)).unwrap() {
            self.reached.insert(entry.entry["event"].as_str().unwrap().into());
        }
        let model = self.seller.model.get();
        assert!(model.escrow.channels.values().all(|held| held.closed_in.is_some()), "a channel stays open");
        assert_eq!(counted, model.escrow.outflow());
        let stops = &self.daemon.ledger.config().settings.wallets[0].stops;
        assert!(stops.is_empty(), "a channel's transaction was taken for an outside one");

        let books = self.seller.books.lock().unwrap();
        assert!(books.served.values().all(|times| *times == 1), "invariant 4: an order was paid twice");
        self.reached.extend(books.events.iter().map(|event| event.to_string()));
        if model.escrow.withdrawals > 0 {
            self.reached.insert("withdrawn".into());
        }
    }
}

/// Counts each kind of event that happened once.
pub fn simulate(seed: u64, _prints_steps: bool) -> Reached {
    let mut dice = fastrand::Rng::with_seed(seed);
    let model = Shared::new(dice.u64(..), key().account().parse().unwrap());
    let daemon = boot(&model, Database::in_memory(&settings()).unwrap());
    let seller = Seller { model, books: Arc::default(), is_fair: dice.u8(..3) > 0 };
    let is_sponsored = dice.bool();
    let mut run =
        Run { dice, seller, is_sponsored, daemon, tasks: Vec::new(), orders: 0, reached: BTreeSet::new() };
    for step in 0..STEPS {
        run = run.step();
        if step % 5 == 0 {
            run.judge_budget();
        }
    }
    run.come_to_rest();
    run.judge_the_end();
    run.reached.into_iter().map(|event| (event, 1)).collect()
}
