//! Typed questions to a node.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use agentpay_protocol::U256;
use agentpay_protocol::gasless::PaymasterCharge;
use alloy_primitives::{Address, B256, Bytes, U64, U128};
use alloy_sol_types::{SolCall, SolEvent};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

use crate::abi::{Erc20, PERMIT2, Permit2};
use crate::tempo_transaction::id_of_told;
use crate::tip20;
use crate::tip20::FEE_MANAGER;
use crate::{RpcError, Transport};
use agentpay_rpc::InBackground;

/// One address may lead to several nodes. One of them may be this many blocks behind the others.
pub const REPLICA_LAG: u64 = 64;
/// A question is put this often where a replica that lags may have answered.
pub const TRIES_AMONG_REPLICAS: usize = 3;
/// For a search that is made all at once.
pub const MOST_LOG_REQUESTS: u64 = 128;

pub type RpcResult<T> = Result<T, RpcError>;

#[derive(Clone, Copy, Debug)]
pub enum At {
    Latest,
    Pending,
    Block(u64),
}

impl Serialize for At {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Latest => serializer.serialize_str("latest"),
            Self::Pending => serializer.serialize_str("pending"),
            Self::Block(number) => U64::from(*number).serialize(serializer),
        }
    }
}

/// A count that fits the ledger's signed 64-bit columns with room to spare.
pub(crate) fn quantity<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let value: u64 = U64::deserialize(deserializer)?.to();
    if value < 1 << 53 { Ok(value) } else { Err(serde::de::Error::custom("the number is out of range")) }
}

/// For a field that only saves a call, and must not make the answer unreadable.
fn if_readable<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<U64>, D::Error> {
    Ok(U64::deserialize(Value::deserialize(deserializer)?).ok())
}

#[derive(Deserialize)]
struct Quantity(#[serde(deserialize_with = "quantity")] u64);

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    #[serde(deserialize_with = "quantity")]
    pub number: u64,
    pub hash: B256,
    pub parent_hash: Option<B256>,
    #[serde(deserialize_with = "quantity")]
    pub timestamp: u64,
    /// Absent on a chain without EIP-1559.
    pub base_fee_per_gas: Option<U128>,
    /// Present from the Glamsterdam upgrade on.
    pub block_access_list_hash: Option<B256>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Log {
    pub address: Address,
    pub topics: Vec<B256>,
    pub data: Bytes,
    pub transaction_hash: Option<B256>,
    pub block_number: Option<U64>,
    pub log_index: Option<U64>,
    /// Newer nodes give it.
    #[serde(default, deserialize_with = "if_readable")]
    pub block_timestamp: Option<U64>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Receipt {
    pub transaction_hash: B256,
    #[serde(deserialize_with = "quantity")]
    pub block_number: u64,
    pub block_hash: B256,
    #[serde(deserialize_with = "quantity")]
    pub transaction_index: u64,
    #[serde(deserialize_with = "quantity")]
    pub status: u64,
    #[serde(deserialize_with = "quantity")]
    pub gas_used: u64,
    pub effective_gas_price: Option<U128>,
    pub l1_fee: Option<U128>,
    pub operator_fee_scalar: Option<U64>,
    pub operator_fee_constant: Option<U64>,
    pub da_footprint_gas_scalar: Option<U64>,
    /// Without that of a `token_fee`.
    pub logs: Vec<Log>,
    #[serde(skip)]
    pub token_fee: Option<TokenFee>,
    /// Present once it is narrowed to one user operation.
    #[serde(skip)]
    pub in_bundle: Option<InBundle>,
}

#[derive(Clone, Debug)]
pub struct InBundle {
    /// The index in its block of the operation's first log.
    pub first_log: u64,
    /// In 10^-18 of the token that the paymaster took.
    pub fee_wei: U256,
    pub charge: Option<PaymasterCharge>,
}

/// A fee that was paid in a token, as on Tempo.
#[derive(Clone, Debug)]
pub struct TokenFee {
    pub token: Address,
    pub amount: U256,
    /// Somebody other than the sender paid it.
    pub is_sponsored: bool,
}

impl Receipt {
    fn read(answer: &Value) -> Option<Self> {
        let mut receipt = Self::deserialize(answer).ok()?;
        // Only Tempo's receipts name a fee payer, and end in a transfer to the fee manager. That says who
        // paid, since anvil names the sender even where a sponsor did.
        if answer["feePayer"].is_string()
            && let Some(log) = receipt.logs.last()
            && tip20::is_token(log.address)
            && let [event, payer, payee] = log.topics[..]
            && (event, payee) == (Erc20::Transfer::SIGNATURE_HASH, FEE_MANAGER.into_word())
        {
            let amount = U256::from_be_bytes(*log.data.first_chunk::<32>()?);
            let is_sponsored = Address::deserialize(&answer["from"]).ok()?.into_word() != payer;
            receipt.token_fee = Some(TokenFee { token: log.address, amount, is_sponsored });
            receipt.logs.pop();
        }
        Some(receipt)
    }
}

/// A transaction as a node tells of it. Of several calls, it has the first.
#[derive(Clone, Debug)]
pub struct Sent {
    pub from: Address,
    pub to: Option<Address>,
    /// Absent for one of Tempo's that is not on the account's nonce.
    pub nonce: Option<u64>,
    pub value: U256,
    pub input: Bytes,
    /// That by which Tempo knows it, whoever sponsored it.
    pub tempo_id: Option<B256>,
}

impl Sent {
    fn read(answer: &Value) -> Option<Self> {
        let call = answer["calls"].get(0).unwrap_or(answer);
        let nonce_key = Option::<U256>::deserialize(&answer["nonceKey"]).ok()?;
        let mut nonce = None;
        if nonce_key.is_none_or(|key| key.is_zero()) {
            nonce = Some(quantity(&answer["nonce"]).ok()?);
        }
        Some(Self {
            from: Address::deserialize(&answer["from"]).ok()?,
            to: Option::deserialize(&call["to"]).ok()?,
            nonce,
            value: Deserialize::deserialize(&call["value"]).ok()?,
            input: Bytes::deserialize(&call["input"]).ok()?,
            tempo_id: id_of_told(answer),
        })
    }
}

/// A transaction as far as it can be run without a signature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub from: Address,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Address>,
    pub value: U256,
    pub data: Bytes,
}

impl Message {
    /// A payment of nothing to oneself, which does no more than use a nonce.
    pub fn empty(wallet: Address) -> Self {
        Self { from: wallet, to: Some(wallet), value: U256::ZERO, data: Bytes::new() }
    }
}

/// Which logs a search is for.
pub struct LogFilter {
    contracts: Vec<Address>,
    topics: Value,
}

impl LogFilter {
    pub fn new(contracts: &[Address], topics: &[Option<B256>]) -> Self {
        Self { contracts: contracts.to_vec(), topics: json!(topics) }
    }

    /// Any of these events that name `owner` first.
    pub fn of_owner(contracts: &[Address], events: &[B256], owner: Address) -> Self {
        Self { contracts: contracts.to_vec(), topics: json!([events, owner.into_word()]) }
    }

    pub fn transfers_to(wallet: Address, tokens: &[Address]) -> Self {
        Self::new(tokens, &[Some(Erc20::Transfer::SIGNATURE_HASH), None, Some(wallet.into_word())])
    }
}

/// The end of a range at which a search begins.
#[derive(Clone, Copy)]
pub enum Order {
    OldestFirst,
    NewestFirst,
}

/// What one request found, and the blocks that it covered.
pub struct LogPage {
    pub blocks: Range<u64>,
    pub logs: Vec<Log>,
}

#[derive(Clone)]
pub struct Node(pub Arc<dyn Transport>);

impl Node {
    /// The same node, for reading that gives way to payments.
    #[must_use]
    pub fn in_background(&self) -> Self {
        Self(Arc::new(InBackground(Arc::clone(&self.0))))
    }

    pub async fn ask<T: DeserializeOwned>(&self, method: &str, params: Value) -> RpcResult<T> {
        let answer = self.0.request(method, params).await?;
        T::deserialize(answer)
            .map_err(|_| RpcError::Unavailable(format!("the answer to {method} is unreadable")))
    }

    pub async fn count(&self, method: &str, params: Value) -> RpcResult<u64> {
        self.ask::<Quantity>(method, params).await.map(|quantity| quantity.0)
    }

    pub async fn head(&self) -> RpcResult<Head> {
        self.ask("eth_getBlockByNumber", json!([At::Latest, false])).await
    }

    /// `None` where the node cannot serve the block yet.
    pub async fn block(&self, number: u64) -> RpcResult<Option<Head>> {
        self.ask("eth_getBlockByNumber", json!([At::Block(number), false])).await
    }

    /// A block that is known to exist.
    pub async fn known_block(&self, number: u64) -> RpcResult<Head> {
        for _ in 0..TRIES_AMONG_REPLICAS {
            if let Some(block) = self.block(number).await? {
                return Ok(block);
            }
            self.0.rotate();
        }
        Err(RpcError::Unavailable(format!("it lacks block {number}")))
    }

    pub async fn nonce(&self, account: Address, at: At) -> RpcResult<u64> {
        self.count("eth_getTransactionCount", json!([account, at])).await
    }

    pub async fn code(&self, account: Address) -> RpcResult<Bytes> {
        self.ask("eth_getCode", json!([account, At::Latest])).await
    }

    pub async fn balance(&self, owner: Address, token: Option<Address>) -> RpcResult<U256> {
        self.balance_at(owner, token, At::Latest).await
    }

    pub async fn balance_at(&self, owner: Address, token: Option<Address>, at: At) -> RpcResult<U256> {
        match token {
            None => self.ask("eth_getBalance", json!([owner, at])).await,
            Some(token) => self.must_read(token, Erc20::balanceOfCall { owner }, at).await,
        }
    }

    /// What the spender may take, and until when.
    pub async fn allowance(
        &self,
        owner: Address,
        token: Address,
        spender: Address,
        permit2: bool,
        at: At,
    ) -> RpcResult<(U256, u64)> {
        if permit2 {
            let allowed =
                self.must_read(PERMIT2, Permit2::allowanceCall { owner, token, spender }, at).await?;
            return Ok((U256::from(allowed.amount), allowed.expiration.to()));
        }
        Ok((self.must_read(token, Erc20::allowanceCall { owner, spender }, at).await?, u64::MAX))
    }

    /// `None` where there is no such contract or function.
    pub async fn read<C: SolCall>(&self, contract: Address, call: C, at: At) -> RpcResult<Option<C::Return>> {
        let request = json!([{ "to": contract, "data": Bytes::from(call.abi_encode()) }, at]);
        match self.ask::<Bytes>("eth_call", request).await {
            Ok(output) => Ok(C::abi_decode_returns_validate(&output).ok()),
            Err(error) if crate::refusal::is_revert(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn must_read<C: SolCall>(&self, contract: Address, call: C, at: At) -> RpcResult<C::Return> {
        let missing = || RpcError::Rejected {
            code: 0,
            message: format!("{contract} has no {}", C::SIGNATURE),
            data: None,
        };
        self.read(contract, call, at).await?.ok_or_else(missing)
    }

    pub async fn send(&self, raw: &[u8]) -> RpcResult<()> {
        // The hash that the node names is not used: we follow the hash of our own bytes.
        self.ask::<Value>("eth_sendRawTransaction", json!([Bytes::copy_from_slice(raw)])).await.map(drop)
    }

    pub async fn receipt(&self, hash: B256) -> RpcResult<Option<Receipt>> {
        let answer: Value = self.ask("eth_getTransactionReceipt", json!([hash])).await?;
        // Some nodes give a receipt for a transaction that is in no block yet.
        if answer["blockNumber"].is_null() || answer["blockHash"] == json!(B256::ZERO) {
            return Ok(None);
        }
        let receipt = Receipt::read(&answer).filter(|receipt| receipt.transaction_hash == hash);
        receipt.map(Some).ok_or_else(|| RpcError::Unavailable("its receipt is unreadable".into()))
    }

    /// That of a transaction which is said to be mined. `None` if no replica that was asked has it.
    pub async fn known_receipt(&self, hash: B256) -> RpcResult<Option<Receipt>> {
        for _ in 0..TRIES_AMONG_REPLICAS {
            if let Some(receipt) = self.receipt(hash).await? {
                return Ok(Some(receipt));
            }
        }
        Ok(None)
    }

    pub async fn transaction(&self, hash: B256) -> RpcResult<Option<Sent>> {
        let answer: Option<Value> = self.ask("eth_getTransactionByHash", json!([hash])).await?;
        let unreadable =
            || RpcError::Unavailable("the answer to eth_getTransactionByHash is unreadable".into());
        answer.map(|answer| Sent::read(&answer).ok_or_else(unreadable)).transpose()
    }

    /// A transaction that a log or a receipt has named. `None` if no replica that was asked has it.
    pub async fn known_transaction(&self, hash: B256) -> RpcResult<Option<Sent>> {
        for _ in 0..TRIES_AMONG_REPLICAS {
            if let Some(sent) = self.transaction(hash).await? {
                return Ok(Some(sent));
            }
        }
        Ok(None)
    }

    /// Searches as many of `blocks` as an endpoint serves at once. The range must not be empty.
    pub async fn log_page(&self, filter: &LogFilter, blocks: Range<u64>, order: Order) -> RpcResult<LogPage> {
        let mut width = self.0.log_range().min(blocks.end.saturating_sub(blocks.start)).max(1);
        loop {
            let first = match order {
                Order::OldestFirst => blocks.start,
                Order::NewestFirst => blocks.end.saturating_sub(width),
            };
            let query = json!({
                "address": filter.contracts,
                "topics": filter.topics,
                "fromBlock": At::Block(first),
                "toBlock": At::Block(first + width - 1),
            });
            let error = match self.ask("eth_getLogs", json!([query])).await {
                Ok(logs) => return Ok(LogPage { blocks: first..first + width, logs }),
                Err(error) => error,
            };
            let narrower = self.0.log_range().max(1);
            if narrower >= width {
                return Err(error);
            }
            width = narrower;
        }
    }

    /// Oldest first. It is refused as a whole if it would take too many requests.
    async fn all_logs(&self, filter: &LogFilter, blocks: RangeInclusive<u64>) -> RpcResult<Vec<Log>> {
        let mut unread = *blocks.start()..blocks.end().saturating_add(1);
        let mut logs = Vec::new();
        let mut requests_left = MOST_LOG_REQUESTS;
        while !unread.is_empty() {
            let page = self.log_page(filter, unread.clone(), Order::OldestFirst).await?;
            let width = page.blocks.end - page.blocks.start;
            unread.start = page.blocks.end;
            logs.extend(page.logs);
            requests_left -= 1;
            if unread.end - unread.start > width.saturating_mul(requests_left) {
                let message = format!("it searches only {width} blocks for logs at once");
                return Err(RpcError::Rejected { code: 0, message, data: None });
            }
        }
        Ok(logs)
    }

    /// The logs of any of these events that name `owner` first.
    pub async fn logs_of_owner(
        &self,
        contracts: &[Address],
        events: &[B256],
        owner: Address,
        blocks: RangeInclusive<u64>,
    ) -> RpcResult<Vec<Log>> {
        self.all_logs(&LogFilter::of_owner(contracts, events, owner), blocks).await
    }

    pub async fn logs(
        &self,
        tokens: &[Address],
        topics: &[Option<B256>],
        from: u64,
        to: u64,
    ) -> RpcResult<Vec<Log>> {
        self.all_logs(&LogFilter::new(tokens, topics), from..=to).await
    }
}
