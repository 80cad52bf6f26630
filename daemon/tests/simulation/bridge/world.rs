//! Two chains behind nodes that lag, and an attestation service that is late, fails and lets messages expire.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use agentpay_daemon::Connector;
use agentpay_evm::abi::Erc20;
use agentpay_evm::{RpcError, Transport};
use agentpay_ledger::{Clock, Network};
use agentpay_paywall::client::Reach;
use agentpay_paywall::{Request, Response};
use agentpay_protocol::Result;
use agentpay_rpc::Dialect;
use alloy_primitives::{Address, B256, Bytes, U64, U256};
use alloy_sol_types::SolCall;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::routes;
use crate::cctp::{self, MESSENGER, depositForBurnCall, receiveMessageCall};
use crate::chain::{CONFIRMATIONS, Chain, Deed, decode};
use crate::contracts::Contracts;
use crate::node::{Node, refused};
use crate::outside::START;
use crate::signer::pause;

/// A chain's place here is its domain.
pub const NETWORKS: [&str; 2] = ["eip155:7000", "eip155:7001"];
const FAST: u32 = 1_000;
const SECONDS_TO_EXPIRY: u64 = 40;

pub struct World {
    pub dice: fastrand::Rng,
    pub chains: [Chain; 2],
    pub time: Timestamp,
    pub is_calm: bool,
    pub service_is_down: bool,
    /// The wallet then has only what was minted for it on the far chain.
    pub has_routes: bool,
    /// Every message that the service has given out. Strangers have them all.
    attested: Vec<(usize, Bytes)>,
    pub renewed: BTreeSet<B256>,
}

#[derive(Clone)]
pub struct Shared(Arc<Mutex<World>>);

struct Endpoint {
    world: Shared,
    domain: usize,
}

impl World {
    pub fn roll(&mut self) -> u8 {
        if self.is_calm { 100 } else { self.dice.u8(..100) }
    }

    pub fn mine(&mut self, domain: usize, most: usize) {
        self.chains[domain].mine(self.time.as_second().unsigned_abs(), most, &mut self.dice);
    }

    pub fn mint_as_stranger(&mut self) {
        let Some((domain, message)) = self.attested.last().cloned() else { return };
        let call = receiveMessageCall { message, attestation: Bytes::new() };
        self.chains[domain].deeds.push(Deed::Mint(call.abi_encode().into()));
    }

    fn take_transaction(&mut self, domain: usize, raw: &Bytes) -> Result<Value, RpcError> {
        let roll = self.roll();
        let mut submit = || self.chains[domain].submit(decode(raw));
        let answer = match roll {
            0..5 => Err("txpool is full"),
            5..10 => Ok(()),
            // It says no, and takes it all the same.
            10..13 => submit().and(Err("intrinsic gas too low")),
            _ => submit(),
        };
        answer.map(|()| json!("0x")).map_err(refused)
    }

    fn serve(&mut self, domain: usize, method: &str, params: &Value) -> Result<Value, RpcError> {
        if method == "eth_sendRawTransaction" {
            return self.take_transaction(domain, &Bytes::deserialize(&params[0]).unwrap());
        }
        let roll = self.roll();
        let chain = &self.chains[domain];
        let blocks = match roll {
            0..10 => &chain.blocks[..=self.dice.usize(chain.final_block()..chain.blocks.len())],
            _ if method == "eth_getTransactionCount" && params[1] == "pending" => {
                return Ok(json!(U64::from(chain.pending_nonce())));
            }
            _ => &chain.blocks[..],
        };
        let node = Node { wallet: chain.wallet, blocks, states_kept: usize::MAX };
        if let Ok(data) = Bytes::deserialize(&params[0]["data"]) {
            let block = node.with_state(params.get(1).unwrap_or(&json!("latest")))?;
            if self.has_routes && domain == routes::FAR && data.starts_with(&Erc20::balanceOfCall::SELECTOR) {
                return Ok(json!(B256::from(routes::balance(blocks))));
            }
            if let Some(output) = cctp::read(&block.state, domain as u32, &data) {
                return Ok(json!(Bytes::from(output)));
            }
            if cctp::is_call(&data) {
                let (state, timestamp) = (&mut block.state.clone(), block.timestamp);
                let mut contracts = Contracts { state, wallet: chain.wallet, timestamp, logs: Vec::new() };
                cctp::call(&mut contracts, &data);
                if contracts.logs.is_empty() {
                    return Err(refused("execution reverted"));
                }
                return Ok(if method == "eth_call" { json!("0x") } else { json!(U64::from(150_000)) });
            }
        }
        let mut answer = node.answer(method, params)?;
        if method == "eth_getTransactionReceipt" && answer["logs"] == json!([]) {
            // Only a cancellation succeeds without a log.
            if node.answer("eth_getTransactionByHash", params)?["input"] != "0x" {
                answer["status"] = json!("0x0");
            }
        }
        Ok(answer)
    }

    /// A fast burn is attested before it is final, and its message expires unless it is renewed.
    fn message_of(&mut self, domain: usize, hash: B256) -> Option<Bytes> {
        let chain = &self.chains[domain];
        let (number, block, included) = chain.blocks.iter().enumerate().find_map(|(number, block)| {
            let included = block.transactions.iter().find(|it| it.hash == hash && !it.logs.is_empty())?;
            Some((number, block, included))
        })?;
        let burn = depositForBurnCall::abi_decode(&included.input()).ok()?;
        if burn.finality != FAST && number > chain.final_block() {
            return None;
        }
        let can_expire = burn.finality == FAST && !self.renewed.contains(&hash);
        let expiry = if can_expire { block.timestamp + SECONDS_TO_EXPIRY } else { 0 };
        let word = |number: U256| number.to_be_bytes_vec();
        let fields = [
            [1, domain as u32, burn.domain].map(u32::to_be_bytes).concat(),
            hash.to_vec(),
            MESSENGER.into_word().repeat(2),
            burn.caller.to_vec(),
            [burn.finality, burn.finality, 1].map(u32::to_be_bytes).concat(),
            burn.token.into_word().to_vec(),
            burn.recipient.to_vec(),
            word(burn.amount),
            chain.wallet.into_word().to_vec(),
            word(burn.maxFee).repeat(2),
            word(U256::from(expiry)),
        ];
        let message = Bytes::from(fields.concat());
        self.attested.push((burn.domain as usize, message.clone()));
        Some(message)
    }

    fn attest(&mut self, request: &Request) -> (u16, Value) {
        let path: Vec<&str> = request.url.path_segments().unwrap().collect();
        if self.roll() < 5 || (self.service_is_down && path[1] != "burn") {
            return (503, Value::Null);
        }
        match path[1] {
            "burn" => {
                let tier = |finality, fee| json!({ "finalityThreshold": finality, "minimumFee": fee });
                (200, json!([tier(FAST, 14), tier(2_000, 0)]))
            }
            "reattest" => {
                self.renewed.insert(path[2].parse().unwrap());
                (200, json!({}))
            }
            _ => {
                let (_, hash) = request.url.query_pairs().next().unwrap();
                let Some(message) = self.message_of(path[2].parse().unwrap(), hash.parse().unwrap()) else {
                    return (404, Value::Null);
                };
                let entry = json!({ "status": "complete", "message": message, "attestation": "0x01" });
                (200, json!({ "messages": [entry] }))
            }
        }
    }
}

impl Shared {
    pub fn new(seed: u64, wallet: Address) -> Self {
        let mut world = World {
            dice: fastrand::Rng::with_seed(seed),
            chains: NETWORKS.map(|_| Chain::new(wallet, START.as_second().unsigned_abs())),
            time: START,
            is_calm: false,
            service_is_down: false,
            has_routes: false,
            attested: Vec::new(),
            renewed: BTreeSet::new(),
        };
        for _ in 0..CONFIRMATIONS {
            world.mine(0, 0);
            world.mine(1, 0);
        }
        Self(Arc::new(Mutex::new(world)))
    }

    pub fn get(&self) -> MutexGuard<'_, World> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Transport for Endpoint {
    fn request<'a>(&'a self, method: &'a str, params: Value) -> BoxFuture<'a, Result<Value, RpcError>> {
        Box::pin(async move {
            let answer = self.world.get().serve(self.domain, method, &params);
            pause().await;
            if self.world.get().roll() == 0 {
                return Err(RpcError::Unavailable("it timed out".into()));
            }
            answer
        })
    }
}

impl Connector for Shared {
    fn saved_transport(&self, network: &Network) -> Result<Option<Arc<dyn Transport>>> {
        let domain = NETWORKS.iter().position(|id| *id == network.id).unwrap();
        Ok(Some(Arc::new(Endpoint { world: self.clone(), domain })))
    }

    fn named_transport(&self, _: &str, _: &dyn Dialect, _: Option<&str>) -> Result<Arc<dyn Transport>> {
        unreachable!("a bridge names no endpoint")
    }

    fn send_and_forget(&self, _: &str, _: &Network, _: Vec<u8>) {
        unreachable!("a bridge names no endpoint")
    }

    fn pause(&self, length: Duration) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            for _ in 0..=length.as_secs() {
                pause().await;
            }
        })
    }

    fn ask_seller<'a>(
        &'a self,
        request: &'a Request,
        _: Reach,
        _: Duration,
    ) -> BoxFuture<'a, Result<Response>> {
        Box::pin(async move {
            let (status, body) = self.get().attest(request);
            pause().await;
            Ok(http::Response::builder().status(status).body(body.to_string()).unwrap().into())
        })
    }
}

impl Clock for Shared {
    fn wall(&self) -> Timestamp {
        self.get().time
    }

    fn elapsed(&self) -> Duration {
        self.get().time.as_duration().unsigned_abs()
    }
}
