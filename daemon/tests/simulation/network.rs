//! The world outside the daemon: a real EVM behind a pool and an unreliable wire, and a clock.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::time::Duration;

use agentpay_chain::{Bytes, Node, RpcError, Transport};
use agentpay_daemon::Connector;
use agentpay_ledger::{Clock, Network};
use agentpay_sandbox::{Chain, Entry, Step};
use alloy_consensus::{Transaction, TxEnvelope};
use alloy_eips::Decodable2718;
use alloy_primitives::{Address, U64};
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde_json::{Value, json};

/// Reorgs are shallower than this.
pub const CONFIRMATIONS: u64 = 3;
pub const START: Timestamp = Timestamp::constant(1_800_000_000, 0);

pub struct Outside {
    pub dice: fastrand::Rng,
    pub chain: Chain,
    pub wallet: Address,
    pool: BTreeMap<u64, (TxEnvelope, Bytes)>,
    /// What each block holds.
    pub mined: Vec<Option<Bytes>>,
    highest: usize,
    /// Signed transactions that have left the daemon since the last check.
    pub released: Vec<Bytes>,
    pub is_calm: bool,
    /// True time, and how far the system's date is behind it.
    pub time: Timestamp,
    pub set_back: Duration,
    /// Time that the daemon cannot know has passed: it restarted while the date was set back.
    pub lost: Duration,
}

#[derive(Clone)]
pub struct Shared(pub Arc<Mutex<Outside>>);

pub fn decode(raw: &[u8]) -> TxEnvelope {
    TxEnvelope::decode_2718_exact(raw).unwrap()
}

fn refused(message: &str) -> RpcError {
    RpcError::Rejected { code: -32000, message: message.into(), data: None }
}

impl Outside {
    pub fn new(seed: u64, wallet: Address) -> Self {
        let mut outside = Self {
            dice: fastrand::Rng::with_seed(seed),
            chain: Chain::default(),
            wallet,
            pool: BTreeMap::new(),
            mined: vec![None],
            highest: 0,
            released: Vec::new(),
            is_calm: false,
            time: START,
            set_back: Duration::ZERO,
            lost: Duration::ZERO,
        };
        outside.add_block(Step::Faucet(wallet));
        (0..CONFIRMATIONS).for_each(|_| outside.mine());
        outside
    }

    pub fn add_block(&mut self, step: Step) -> bool {
        let raw = if let Step::Transaction(raw) = &step { Some(raw.clone()) } else { None };
        // The seconds differ, so that a block that replaces another has another hash.
        let added = self
            .chain
            .mine(&Entry { timestamp: self.chain.timestamp() + self.dice.u64(1..1_000), step })
            .is_ok();
        self.mined.extend(added.then_some(raw));
        self.highest = self.highest.max(self.chain.height());
        added
    }

    pub fn count(&self, block: usize) -> u64 {
        self.mined[..=block].iter().flatten().count() as u64
    }

    pub fn next_nonce(&self) -> u64 {
        self.count(self.chain.height())
    }

    pub fn pending_nonce(&self) -> u64 {
        (self.next_nonce()..).find(|nonce| !self.pool.contains_key(nonce)).unwrap()
    }

    /// The newest block that no reorg will take away.
    pub fn final_block(&self) -> usize {
        self.highest + 1 - CONFIRMATIONS as usize
    }

    pub fn mine(&mut self) {
        let next = self.next_nonce();
        self.pool.retain(|nonce, _| *nonce >= next);
        let waiting = self.pool.get(&next).map(|(_, raw)| Step::Transaction(raw.clone()));
        if !waiting.is_some_and(|step| self.add_block(step)) {
            self.add_block(Step::Empty);
        }
    }

    pub fn reorg(&mut self) {
        while self.chain.height() > self.final_block() && self.chain.rewind() {
            if let Some(raw) = self.mined.pop().flatten().filter(|_| self.dice.bool()) {
                self.pool.insert(decode(&raw).nonce(), (decode(&raw), raw));
            }
        }
    }

    pub fn forget_pool(&mut self) {
        self.pool.clear();
    }

    pub fn submit(&mut self, raw: Bytes) -> Result<Value, RpcError> {
        let transaction = decode(&raw);
        let outbids = |old: &TxEnvelope| {
            transaction.max_fee_per_gas() * 10 >= old.max_fee_per_gas() * 11
                && transaction.priority_fee_or_price() * 10 >= old.priority_fee_or_price() * 11
        };
        match self.pool.get(&transaction.nonce()) {
            _ if transaction.nonce() < self.next_nonce() => Err(refused("nonce too low")),
            Some((_, known)) if *known == raw => Err(refused("already known")),
            Some((old, _)) if !outbids(old) => Err(refused("replacement transaction underpriced")),
            _ => {
                let hash = *transaction.tx_hash();
                self.pool.insert(transaction.nonce(), (transaction, raw));
                Ok(json!(hash))
            }
        }
    }

    fn serve(&mut self, method: &str, params: &Value) -> Result<Value, RpcError> {
        let roll = if self.is_calm { 100 } else { self.dice.u8(..100) };
        match method {
            "eth_sendRawTransaction" => {
                let raw: Bytes = serde_json::from_value(params[0].clone()).unwrap();
                self.released.push(raw.clone());
                match roll {
                    0..5 => Err(refused("sender or to in black list")),
                    5..10 => Err(refused("transaction underpriced")),
                    10..14 => Err(refused("txpool is full")),
                    14..18 => Ok(json!("0x")),
                    // It says no, and takes it all the same.
                    18..22 => self.submit(raw).and(Err(refused("intrinsic gas too low"))),
                    // The message arrives twice.
                    22..30 => self.submit(raw.clone()).and(self.submit(raw)),
                    _ => self.submit(raw),
                }
            }
            "eth_getTransactionReceipt" if roll < 20 => Ok(Value::Null),
            "eth_getTransactionCount" if roll < 15 && !params[1].as_str().unwrap().starts_with("0x") => {
                let old_block = self.dice.usize(..=self.chain.height());
                Ok(json!(U64::from(self.count(old_block))))
            }
            "eth_getTransactionCount" if params[1] == "pending" => Ok(json!(U64::from(self.pending_nonce()))),
            _ => self.chain.query(method, params).map_err(|it| RpcError::Rejected {
                code: it.code,
                message: it.message,
                data: None,
            }),
        }
    }
}

/// Lets anything happen, a crash included, before the caller goes on.
async fn pause() {
    let mut paused = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

impl Shared {
    pub fn get(&self) -> MutexGuard<'_, Outside> {
        self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    fn lose_message(&self) -> Result<(), RpcError> {
        let mut outside = self.get();
        if !outside.is_calm && outside.dice.u8(..100) == 0 {
            Err(RpcError::Unavailable("it timed out".into()))
        } else {
            Ok(())
        }
    }
}

impl Transport for Shared {
    fn request<'a>(&'a self, method: &'a str, params: Value) -> BoxFuture<'a, Result<Value, RpcError>> {
        Box::pin(async move {
            pause().await;
            self.lose_message()?;
            let answer = self.get().serve(method, &params);
            pause().await;
            self.lose_message().and(answer)
        })
    }
}

impl Connector for Shared {
    fn saved(&self, _: &Network) -> agentpay_protocol::Result<Option<Node>> {
        Ok(Some(Node(Arc::new(self.clone()))))
    }

    fn named(&self, _: &str, _: Option<u64>) -> agentpay_protocol::Result<Node> {
        Ok(Node(Arc::new(self.clone())))
    }

    fn send_and_forget(&self, _: &str, _: u64, raw: Vec<u8>) {
        self.get().released.push(raw.into());
    }
}

impl Clock for Shared {
    fn wall(&self) -> Timestamp {
        let outside = self.get();
        outside.time - outside.set_back
    }

    fn elapsed(&self) -> Duration {
        self.get().time.as_duration().unsigned_abs()
    }
}
