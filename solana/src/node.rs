//! A node's methods, with types.

use std::sync::Arc;

use agentpay_rail::Head;
use agentpay_rpc::{InBackground, RpcError, Transport};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};
use solana_address::Address;

use crate::landed::Landed;

pub type RpcResult<T> = Result<T, RpcError>;

/// The most that `getSignatureStatuses` takes.
pub const STATUSES_PER_CALL: usize = 256;
/// The most that `getSignaturesForAddress` gives.
pub const SIGNATURES_PER_PAGE: usize = 1_000;
/// No more of an account's data is read. A recipient may be an account of megabytes.
pub const MAX_DATA_BYTES: usize = 16_384;

#[derive(Clone)]
pub struct Node(pub Arc<dyn Transport>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Commitment {
    Processed,
    /// Two thirds of the stake have voted for its block.
    Confirmed,
    Finalized,
}

/// An answer with the slot at which the node gave it.
#[derive(Deserialize)]
pub struct AtSlot<T> {
    pub context: Context,
    pub value: T,
}

#[derive(Deserialize)]
pub struct Context {
    pub slot: u64,
}

/// Some slots have no block, so a block's height is less than its slot.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tip {
    #[serde(rename = "absoluteSlot")]
    pub slot: u64,
    pub block_height: u64,
}

#[derive(Clone, PartialEq, Deserialize)]
pub struct Account {
    pub lamports: u64,
    #[serde(deserialize_with = "base58_address")]
    pub owner: Address,
    pub executable: bool,
    #[serde(deserialize_with = "base64_data")]
    pub data: Vec<u8>,
}

#[derive(Deserialize)]
pub struct OwnedAccount {
    #[serde(rename = "pubkey", deserialize_with = "base58_address")]
    pub address: Address,
    pub account: Account,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Blockhash {
    pub blockhash: String,
    pub last_valid_block_height: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Simulation {
    pub err: Option<Value>,
    pub logs: Option<Vec<String>>,
    pub units_consumed: Option<u64>,
    /// Those that were asked for, as the transaction would leave them.
    pub accounts: Option<Vec<Option<Account>>>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    pub slot: u64,
    pub err: Option<Value>,
    pub confirmation_status: Option<Commitment>,
}

/// A transaction that names an address.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listed {
    pub signature: String,
    pub slot: u64,
    pub err: Option<Value>,
    pub block_time: Option<i64>,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Listing {
    pub commitment: Commitment,
    pub limit: usize,
    /// Only transactions that are older than this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before: Option<String>,
    /// A node that has not reached this slot refuses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_context_slot: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Block {
    pub parent_slot: u64,
    pub block_height: Option<u64>,
    pub block_time: Option<i64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RecentFee {
    prioritization_fee: u64,
}

fn base58_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}

fn base64_data<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let (text, _encoding) = <(String, String)>::deserialize(deserializer)?;
    BASE64_STANDARD.decode(text).map_err(serde::de::Error::custom)
}

fn unreadable(method: &str) -> RpcError {
    RpcError::Unavailable(format!("its answer to {method} is unreadable"))
}

fn texts(addresses: &[Address]) -> Vec<String> {
    addresses.iter().map(Address::to_string).collect()
}

impl Listing {
    pub fn newest(commitment: Commitment) -> Self {
        Self { commitment, limit: SIGNATURES_PER_PAGE, before: None, min_context_slot: None }
    }
}

impl Node {
    /// For reading that no payment waits for.
    #[must_use]
    pub fn in_background(&self) -> Self {
        Self(Arc::new(InBackground(Arc::clone(&self.0))))
    }

    pub fn each_endpoint(&self) -> Vec<Self> {
        let endpoints = self.0.each_endpoint();
        if endpoints.is_empty() {
            return vec![self.clone()];
        }
        endpoints.into_iter().map(Self).collect()
    }

    pub async fn call<T: DeserializeOwned>(&self, method: &str, params: Value) -> RpcResult<T> {
        serde_json::from_value(self.0.request(method, params).await?).map_err(|_| unreadable(method))
    }

    pub async fn genesis_hash(&self) -> RpcResult<String> {
        self.call("getGenesisHash", json!([])).await
    }

    pub async fn tip(&self, commitment: Commitment) -> RpcResult<Tip> {
        self.call("getEpochInfo", json!([{ "commitment": commitment }])).await
    }

    pub async fn block_time(&self, slot: u64) -> RpcResult<Option<i64>> {
        self.call("getBlockTime", json!([slot])).await
    }

    /// The newest confirmed block. Its number is a slot.
    pub async fn head(&self) -> RpcResult<Head> {
        let slot = self.tip(Commitment::Confirmed).await?.slot;
        let Some(time) = self.block_time(slot).await? else {
            return Err(RpcError::Unavailable(format!("it has no time for slot {slot}")));
        };
        Ok(Head { number: slot, timestamp: time.unsigned_abs() })
    }

    /// As they are in the newest confirmed block.
    pub async fn accounts<const N: usize>(&self, addresses: [Address; N]) -> RpcResult<[Option<Account>; N]> {
        self.account_list(&addresses).await?.try_into().map_err(|_| unreadable("getMultipleAccounts"))
    }

    /// One for each of at most 100 addresses.
    pub async fn account_list(&self, addresses: &[Address]) -> RpcResult<Vec<Option<Account>>> {
        const METHOD: &str = "getMultipleAccounts";
        let options = json!({
            "commitment": Commitment::Confirmed,
            "encoding": "base64",
            "dataSlice": { "offset": 0, "length": MAX_DATA_BYTES },
        });
        let answer: AtSlot<Vec<Option<Account>>> =
            self.call(METHOD, json!([texts(addresses), options])).await?;
        if answer.value.len() != addresses.len() {
            return Err(unreadable(METHOD));
        }
        Ok(answer.value)
    }

    /// An owner's accounts of one token program, each with its address.
    pub async fn token_accounts(&self, owner: &Address, program: &Address) -> RpcResult<Vec<OwnedAccount>> {
        let options = json!({ "commitment": Commitment::Confirmed, "encoding": "base64" });
        let params = json!([owner.to_string(), { "programId": program.to_string() }, options]);
        let answer: AtSlot<Vec<OwnedAccount>> = self.call("getTokenAccountsByOwner", params).await?;
        Ok(answer.value)
    }

    /// Of a finalized block, so that every node knows it and no fork takes it away.
    pub async fn blockhash(&self) -> RpcResult<AtSlot<Blockhash>> {
        self.call("getLatestBlockhash", json!([{ "commitment": Commitment::Finalized }])).await
    }

    /// The lamports that an account with this much data must hold.
    pub async fn rent(&self, data_bytes: usize) -> RpcResult<u64> {
        self.call("getMinimumBalanceForRentExemption", json!([data_bytes])).await
    }

    /// For each recent block, the lowest price of a compute unit that got a write to these accounts into it.
    pub async fn recent_prices(&self, written: &[Address]) -> RpcResult<Vec<u64>> {
        let fees: Vec<RecentFee> = self.call("getRecentPrioritizationFees", json!([texts(written)])).await?;
        Ok(fees.iter().map(|fee| fee.prioritization_fee).collect())
    }

    /// The transaction's signatures are not looked at.
    pub async fn simulate(&self, raw: &[u8]) -> RpcResult<Simulation> {
        self.simulate_showing(raw, &[]).await
    }

    pub async fn simulate_showing(&self, raw: &[u8], accounts: &[Address]) -> RpcResult<Simulation> {
        let mut options =
            json!({ "commitment": Commitment::Confirmed, "encoding": "base64", "sigVerify": false });
        if !accounts.is_empty() {
            let addresses: Vec<String> = accounts.iter().map(Address::to_string).collect();
            options["accounts"] = json!({ "encoding": "base64", "addresses": addresses });
        }
        let answer: AtSlot<Simulation> =
            self.call("simulateTransaction", json!([BASE64_STANDARD.encode(raw), options])).await?;
        Ok(answer.value)
    }

    pub async fn send(&self, raw: &[u8]) -> RpcResult<String> {
        let options = json!({ "encoding": "base64", "preflightCommitment": Commitment::Confirmed });
        self.call("sendTransaction", json!([BASE64_STANDARD.encode(raw), options])).await
    }

    /// Without `in_history`, a node looks only at its latest blocks.
    pub async fn statuses(&self, ids: &[&str], in_history: bool) -> RpcResult<AtSlot<Vec<Option<Status>>>> {
        const METHOD: &str = "getSignatureStatuses";
        let answer: AtSlot<Vec<Option<Status>>> =
            self.call(METHOD, json!([ids, { "searchTransactionHistory": in_history }])).await?;
        if answer.value.len() != ids.len() {
            return Err(unreadable(METHOD));
        }
        Ok(answer)
    }

    /// Newest first.
    pub async fn signatures_for(&self, address: &Address, listing: &Listing) -> RpcResult<Vec<Listed>> {
        self.call("getSignaturesForAddress", json!([address.to_string(), listing])).await
    }

    /// `None` if the node has not confirmed it, or has forgotten it.
    pub async fn transaction(&self, id: &str) -> RpcResult<Option<Landed>> {
        self.transaction_as(id).await
    }

    pub async fn transaction_as<T: DeserializeOwned>(&self, id: &str) -> RpcResult<Option<T>> {
        let options = json!({
            "commitment": Commitment::Confirmed,
            "encoding": "json",
            "maxSupportedTransactionVersion": 1,
        });
        self.call("getTransaction", json!([id, options])).await
    }

    /// The node has forgotten all before this slot.
    pub async fn first_available_block(&self) -> RpcResult<u64> {
        self.call("getFirstAvailableBlock", json!([])).await
    }

    /// The slots of the finalized blocks that the node has, from `first` on.
    pub async fn blocks_from(&self, first: u64, most: u64) -> RpcResult<Vec<u64>> {
        self.call("getBlocksWithLimit", json!([first, most, { "commitment": Commitment::Finalized }])).await
    }

    pub async fn block(&self, slot: u64) -> RpcResult<Option<Block>> {
        let options = json!({
            "commitment": Commitment::Finalized,
            "transactionDetails": "none",
            "rewards": false,
            "maxSupportedTransactionVersion": 1,
        });
        self.call("getBlock", json!([slot, options])).await
    }
}
