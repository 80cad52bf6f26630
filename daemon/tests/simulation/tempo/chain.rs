//! A Tempo chain with one token, behind nodes that lag, forget old state and leave out logs.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use agentpay_daemon::Connector;
use agentpay_evm::abi::Erc20;
use agentpay_evm::tempo::channel::{ESCROW, Reserve};
use agentpay_evm::tempo::keychain::{KEYCHAIN, Keychain};
use agentpay_evm::tempo_transaction::{Call, Transaction, id, slot_of, split};
use agentpay_evm::tip20::{FEE_MANAGER, Tip20};
use agentpay_evm::{RpcError, Transport};
use agentpay_ledger::{Clock, Network};
use agentpay_protocol::Result;
use agentpay_rpc::Dialect;
use alloy_primitives::{Address, B256, Bytes, U64, U128, U256, address, keccak256};
use alloy_sol_types::{SolCall, SolEvent, SolValue};
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::escrow::{Escrow, Moment, deposit_of};
use super::keychain::{self, LIMIT, TREASURY};
use crate::outside::START;
use crate::signer::pause;

pub const TOKEN: Address = address!("0x20c0000000000000000000000000000000000000");
/// In base units, whatever the transaction.
pub const FEE: u64 = 1_021;
const FUNDS: u64 = 1_000_000_000;
const SIGNATURE_ITEM_BYTES: usize = 67;
const SPONSOR: Address = Address::repeat_byte(0x55);

pub struct Included {
    pub transaction: Transaction,
    /// The wallet, or the treasury.
    pub sender: Address,
    pub id: B256,
    pub hash: B256,
    pub block: usize,
    pub has_succeeded: bool,
}

pub struct Model {
    pub dice: fastrand::Rng,
    pub wallet: Address,
    /// The time of each block. All are final.
    times: Vec<u64>,
    pub included: Vec<Included>,
    pub escrow: Escrow,
    pub elapsed: Duration,
    pub is_calm: bool,
    /// How many blocks back the nodes have state.
    states_kept: usize,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<Model>>);

fn hash_of_block(number: usize) -> B256 {
    keccak256(number.to_be_bytes())
}

fn refusal(message: &str) -> RpcError {
    RpcError::Rejected { code: -32000, message: message.into(), data: None }
}

impl Included {
    /// Payees and amounts. Both kinds of transfer begin with those.
    pub fn transfers(&self) -> Vec<(Address, u64)> {
        let word = |input: &Bytes, index: usize| B256::from_slice(&input[4 + 32 * index..][..32]);
        let transfer =
            |input: &Bytes| (Address::from_word(word(input, 0)), U256::from_be_bytes(word(input, 1).0).to());
        let calls = self.transaction.calls.iter().filter(|_| self.has_succeeded);
        let moved = |call: &Call| match call.to == Some(ESCROW) {
            true => deposit_of(&call.input).map(|amount| (ESCROW, amount)),
            false => Some(transfer(&call.input)),
        };
        calls.filter_map(moved).collect()
    }

    fn fee_payer(&self) -> Address {
        if self.transaction.is_sponsored { SPONSOR } else { self.sender }
    }

    /// What it took from its sender.
    fn cost(&self) -> u64 {
        let fee = if self.transaction.is_sponsored { 0 } else { FEE };
        fee + self.transfers().iter().map(|(_, amount)| amount).sum::<u64>()
    }

    fn keychain_log(&self, wallet: Address) -> Option<Value> {
        let [account, key, token] = [TREASURY, wallet, TOKEN].map(|address| address.into_word());
        let log = json!({
            "address": KEYCHAIN,
            "topics": [Keychain::AccessKeySpend::SIGNATURE_HASH, account, key, token],
            "data": Bytes::from((self.cost(), 0_u64).abi_encode()),
            "transactionHash": self.hash,
            "blockNumber": U64::from(self.block),
        });
        (self.sender == TREASURY).then_some(log)
    }

    fn logs(&self, wallet: Address) -> Vec<Value> {
        let mut moves: Vec<_> =
            self.transfers().into_iter().map(|(to, amount)| (self.sender, to, amount)).collect();
        moves.push((self.fee_payer(), FEE_MANAGER, FEE));
        let log = |(from, to, amount): (Address, Address, u64)| {
            json!({
                "address": TOKEN,
                "topics": [Erc20::Transfer::SIGNATURE_HASH, from.into_word(), to.into_word()],
                "data": B256::from(U256::from(amount)),
                "transactionHash": self.hash,
                "blockNumber": U64::from(self.block),
            })
        };
        self.keychain_log(wallet).into_iter().chain(moves.into_iter().map(log)).collect()
    }

    fn told(&self) -> Value {
        let Transaction { chain_id, bid, nonce_key, valid_before, valid_after, is_sponsored, .. } =
            self.transaction;
        let calls = self.transaction.calls.iter();
        let told_call = |call: &Call| json!({ "to": call.to, "value": call.value, "input": call.input });
        json!({
            "hash": self.hash,
            "from": self.sender,
            "chainId": U64::from(chain_id),
            "gas": U64::from(bid.gas_limit),
            "maxFeePerGas": U128::from(bid.max_fee),
            "maxPriorityFeePerGas": U128::from(bid.tip),
            "calls": Value::from_iter(calls.map(told_call)),
            "nonceKey": nonce_key,
            "nonce": U64::from(self.transaction.nonce),
            "validBefore": U64::from(valid_before),
            "validAfter": U64::from(valid_after),
            "feeToken": TOKEN,
            "feePayerSignature": is_sponsored.then_some("a signature"),
        })
    }

    fn receipt(&self, wallet: Address) -> Value {
        json!({
            "transactionHash": self.hash,
            "blockNumber": U64::from(self.block),
            "blockHash": hash_of_block(self.block),
            "transactionIndex": "0x0",
            "status": U64::from(u8::from(self.has_succeeded)),
            "gasUsed": "0xc75b",
            "from": self.sender,
            "feePayer": self.fee_payer(),
            "logs": self.logs(wallet),
        })
    }
}

impl Model {
    pub fn roll(&mut self) -> u8 {
        if self.is_calm { 100 } else { self.dice.u8(..100) }
    }

    pub fn now(&self) -> u64 {
        (START + self.elapsed).as_second().unsigned_abs()
    }

    pub fn mine(&mut self) {
        self.elapsed += Duration::from_millis(self.dice.u64(500..4_000));
        self.times.push(self.now());
    }

    /// In a block of its own, unless it has expired or is in an earlier one.
    pub fn send(&mut self, built: &[u8]) {
        let hash = keccak256(self.dice.u128(..).to_be_bytes());
        self.send_as(built, hash);
    }

    fn send_as(&mut self, built: &[u8], hash: B256) {
        self.mine();
        let (payload, account) = split(built);
        let transaction = Transaction::of_payload(payload).unwrap();
        let id = id(built, self.wallet);
        let is_valid = (transaction.valid_after..transaction.valid_before).contains(&self.now());
        if is_valid && self.included.iter().all(|included| included.id != id) {
            self.include(transaction, account.unwrap_or(self.wallet), id, hash);
        }
    }

    pub fn now_on_chain(&self) -> Moment {
        Moment { block: self.times.len() - 1, time: *self.times.last().unwrap() }
    }

    fn include(&mut self, transaction: Transaction, sender: Address, id: B256, hash: B256) {
        let now = self.now_on_chain();
        let mut has_succeeded = self.roll() >= 15;
        if has_succeeded && transaction.calls[0].to == Some(ESCROW) {
            has_succeeded = self.escrow.run(self.wallet, id, &transaction.calls[0].input, now).is_some();
        }
        let mut included = Included { transaction, sender, id, hash, block: now.block, has_succeeded };
        included.has_succeeded &= sender != TREASURY || included.cost() <= self.left_of_limit(now.block);
        self.included.push(included);
    }

    fn nonce(&self, block: usize) -> u64 {
        let is_queued = |it: &&Included| it.block <= block && it.transaction.nonce_key.is_zero();
        self.included.iter().filter(is_queued).count() as u64
    }

    /// Besides draws, the daemon sends only what closes a channel. With or without its signature, that has a
    /// length of two bytes.
    fn send_raw(&mut self, raw: &[u8]) -> Result<Value, RpcError> {
        if let Some(built) = keychain::verify(raw, self.wallet) {
            if self.roll() >= 50 {
                self.send_as(&built, keccak256(raw));
            }
            return Ok(json!(keccak256(raw)));
        }
        let items = &raw[4..raw.len() - SIGNATURE_ITEM_BYTES];
        let payload = [&raw[..2], &(items.len() as u16).to_be_bytes(), items].concat();
        let transaction = Transaction::of_payload(&payload).unwrap();
        if transaction.nonce < self.nonce(usize::MAX) {
            return Err(refusal("nonce too low"));
        }
        if transaction.nonce == self.nonce(usize::MAX) {
            self.mine();
            self.include(transaction, self.wallet, id(&payload, self.wallet), keccak256(raw));
        }
        Ok(json!(keccak256(raw)))
    }

    fn spent(&self, account: Address, block: usize) -> u64 {
        let is_its = |included: &&Included| included.sender == account && included.block <= block;
        self.included.iter().filter(is_its).map(Included::cost).sum()
    }

    fn left_of_limit(&self, block: usize) -> u64 {
        LIMIT.saturating_sub(self.spent(TREASURY, block))
    }

    fn call(&self, request: &Value, block: usize) -> Bytes {
        let data = Bytes::deserialize(&request["data"]).unwrap();
        if request["to"] == json!(KEYCHAIN) {
            return keychain::read(&data, self.wallet, TOKEN, self.left_of_limit(block));
        }
        match *data.first_chunk().unwrap() {
            Erc20::balanceOfCall::SELECTOR => {
                let owner = Erc20::balanceOfCall::abi_decode(&data).unwrap().owner;
                (FUNDS - self.spent(owner, block)).abi_encode().into()
            }
            Tip20::currencyCall::SELECTOR => "USD".to_owned().abi_encode().into(),
            _ => true.abi_encode().into(),
        }
    }

    fn block(&self, number: usize, is_full: bool) -> Value {
        let here = self.included.iter().filter(|included| is_full && included.block == number);
        json!({
            "number": U64::from(number),
            "hash": hash_of_block(number),
            "timestamp": U64::from(self.times[number]),
            "baseFeePerGas": U64::from(20_000_000_000_u64),
            "transactions": Value::from_iter(here.map(Included::told)),
        })
    }

    /// The chain erases a slot as soon as it may.
    fn slot(&self, slot: &Value, block: usize) -> U256 {
        let is_there = |it: &&Included| it.block <= block && self.times[block] < it.transaction.valid_before;
        let found = self.included.iter().filter(is_there).find(|it| json!(slot_of(it.id)) == *slot);
        U256::from(found.map_or(0, |included| included.transaction.valid_before))
    }

    fn serve(&mut self, method: &str, params: &Value) -> Result<Value, RpcError> {
        let lag = if self.roll() < 20 { self.dice.usize(..6) } else { 0 };
        let omits_logs = self.roll() < 30;
        let head = (self.times.len() - 1).saturating_sub(lag);
        let number = |tag: &Value| U64::deserialize(tag).map_or(head, |number| number.to());
        let mut known = self.included.iter().filter(|included| included.block <= head);
        let wallet = self.wallet;
        Ok(match method {
            "eth_gasPrice" => json!(U64::from(21_000_000_000_u64)),
            "eth_maxPriorityFeePerGas" => json!(U64::from(1_000_000_000)),
            "eth_estimateGas" => json!(U64::from(60_000)),
            "eth_getTransactionCount" => json!(U64::from(self.nonce(number(&params[1]).min(head)))),
            "eth_sendRawTransaction" => self.send_raw(&Bytes::deserialize(&params[0]).unwrap())?,
            "eth_call" if params[0]["to"] == json!(ESCROW) => {
                if number(&params[1]) > head {
                    return Err(refusal("header not found"));
                }
                json!(self.escrow.read(&Bytes::deserialize(&params[0]["data"]).unwrap(), number(&params[1])))
            }
            "eth_call" => json!(self.call(&params[0], head)),
            "eth_getBlockByNumber" if number(&params[0]) > head => Value::Null,
            "eth_getBlockByNumber" => self.block(number(&params[0]), params[1] == true),
            "eth_getStorageAt" if params[0] == json!(KEYCHAIN) => json!(U256::from(LIMIT)),
            "eth_getStorageAt" => match head.checked_sub(number(&params[2])) {
                Some(age) if age < self.states_kept => json!(self.slot(&params[1], number(&params[2]))),
                _ => return Err(refusal("missing trie node")),
            },
            "eth_getTransactionByHash" => {
                json!(known.find(|it| json!(it.hash) == params[0]).map(Included::told))
            }
            "eth_getTransactionReceipt" => {
                json!(known.find(|it| json!(it.hash) == params[0]).map(|it| it.receipt(wallet)))
            }
            "eth_getLogs" if params[0]["topics"][0] == json!(Reserve::ChannelClosed::SIGNATURE_HASH) => {
                let blocks = number(&params[0]["fromBlock"])..=number(&params[0]["toBlock"]).min(head);
                let found = self.escrow.closing_log(B256::deserialize(&params[0]["topics"][1]).unwrap());
                let shown = found.filter(|(block, _)| !omits_logs && blocks.contains(block));
                Value::from_iter(shown.map(|(_, log)| log))
            }
            "eth_getLogs" => {
                let blocks = number(&params[0]["fromBlock"])..=number(&params[0]["toBlock"]);
                let logs = known
                    .filter(|it| !omits_logs && blocks.contains(&it.block))
                    .flat_map(|it| it.logs(wallet));
                let contracts = params[0]["address"].as_array().unwrap();
                // The keychain is asked for the key, and a token for the owner.
                let party = if contracts.contains(&json!(KEYCHAIN)) { 2 } else { 1 };
                Value::from_iter(logs.filter(|log| {
                    contracts.contains(&log["address"]) && log["topics"][party] == params[0]["topics"][party]
                }))
            }
            _ => panic!("the node was asked {method}"),
        })
    }
}

impl Shared {
    pub fn new(seed: u64, wallet: Address) -> Self {
        let mut dice = fastrand::Rng::with_seed(seed);
        Self(Arc::new(Mutex::new(Model {
            states_kept: dice.choice([1, 4, usize::MAX]).unwrap(),
            dice,
            wallet,
            times: vec![START.as_second().unsigned_abs()],
            included: Vec::new(),
            escrow: Escrow::default(),
            elapsed: Duration::ZERO,
            is_calm: false,
        })))
    }

    pub fn get(&self) -> MutexGuard<'_, Model> {
        self.0.lock().unwrap()
    }
}

impl Clock for Shared {
    fn wall(&self) -> Timestamp {
        START + self.get().elapsed
    }

    fn elapsed(&self) -> Duration {
        self.get().elapsed
    }
}

impl Transport for Shared {
    fn request<'a>(&'a self, method: &'a str, params: Value) -> BoxFuture<'a, Result<Value, RpcError>> {
        Box::pin(async move {
            pause().await;
            let mut model = self.get();
            if model.roll() < 1 {
                return Err(RpcError::Unavailable("the connection was lost".into()));
            }
            model.serve(method, &params)
        })
    }
}

impl Connector for Shared {
    fn saved_transport(&self, _: &Network) -> Result<Option<Arc<dyn Transport>>> {
        Ok(Some(Arc::new(self.clone())))
    }

    fn named_transport(&self, _: &str, _: &dyn Dialect, _: Option<&str>) -> Result<Arc<dyn Transport>> {
        unreachable!("no request names an endpoint")
    }

    fn send_and_forget(&self, _: &str, _: &Network, _: Vec<u8>) {
        unreachable!("no request names an endpoint")
    }
}
