//! Networks, tokens, wallets and people, as listings and changes show them.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::admin::{OutsideSpends, Role, Trust};
use crate::approver::PublicKey;
use crate::call::Scope;
use crate::family::Family;
use crate::passkey::Passkey;
use crate::{Amount, Wei};

/// The networks and tokens that an agent can name.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Catalog {
    pub networks: Vec<NetworkView>,
    pub tokens: Vec<TokenView>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NetworkView {
    /// The newest of its keys.
    pub key: String,
    pub keys: Vec<String>,
    /// Zero on Solana, which has none.
    pub chain_id: u64,
    #[serde(default = "family_of_older_daemons")]
    pub family: Family,
    /// Its CAIP-2 id, such as `eip155:8453`.
    #[serde(default)]
    pub id: String,
    pub name: String,
    /// Redacted, since an RPC URL may hold an API key.
    pub rpc_urls: Vec<String>,
    /// Where it swaps, as saved or built in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uniswap_router: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uniswap_quoter: Option<String>,
    /// Redacted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub jupiter_url: Option<String>,
    /// The most that each endpoint is asked. Absent where the daemon learns it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calls_per_second: Option<u32>,
    pub explorer_url: Option<String>,
    pub native_symbol: String,
    pub confirmations: u64,
    pub min_tip_wei: Wei,
    pub op_stack: bool,
    /// It has no native token, and `native_symbol` is only the unit of its fees.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tempo: bool,
    /// The address of the token that pays every fee on Tempo, or that the paymaster takes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_token: Option<String>,
    /// Present where USDC can be bridged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cctp: Option<crate::cctp::Deployment>,
    /// The most that the paymaster may take for one operation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_token_fee: Option<Amount>,
    /// Redacted, as the next is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bundler_url: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paymaster_url: Option<String>,
    pub max_gas_per_tx: Option<Amount>,
    pub daily_gas: Option<Amount>,
    /// Whether commands use it when they name no network.
    pub active: bool,
    pub builtin: bool,
}

fn family_of_older_daemons() -> Family {
    Family::Evm
}

impl NetworkView {
    /// By a key, its chain id or its id.
    pub fn is_called(&self, typed: &str) -> bool {
        let is_its_chain_id = self.chain_id != 0 && self.chain_id.to_string() == typed;
        is_its_chain_id || self.id == typed || self.keys.iter().any(|key| key.eq_ignore_ascii_case(typed))
    }
}

/// A token under one of its keys, with the limits that were given for that key.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TokenView {
    pub key: String,
    pub network: String,
    pub chain_id: u64,
    pub symbol: String,
    pub native: bool,
    /// Null for the native token.
    pub address: Option<String>,
    pub decimals: u8,
    pub per_tx: Option<Amount>,
    pub daily: Option<Amount>,
    pub weekly: Option<Amount>,
    /// A person decides on a payment above it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approve_above: Option<Amount>,
    /// The most that waits unused in one payment channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_deposit: Option<Amount>,
    /// How rules in dollars value it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<crate::price::PriceSource>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WalletView {
    pub name: String,
    pub address: String,
    pub solana_address: Option<String>,
    /// Frozen by the admin, or stopped by a spend that the ledger did not sign.
    pub frozen: bool,
    pub imported: bool,
    pub outside_spends: OutsideSpends,
    /// Those of its keys that are not in the vault.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub external_keys: Vec<crate::external::ExternalKeyView>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AgentView {
    pub name: String,
    pub agent_key_id: Uuid,
    pub status: AgentStatus,
    /// The name of its wallet.
    pub wallet: Option<String>,
    pub address: String,
    pub groups: Vec<String>,
    pub scopes: Vec<Scope>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// The OS user that was enrolled for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AgentStatus {
    Active,
    Paused,
    Expired,
    Revoked,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ContactView {
    pub name: String,
    pub address: String,
    /// Null if the contact is for every network.
    pub network: Option<String>,
    pub trust: Trust,
    pub note: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApproverView {
    pub name: String,
    pub role: Role,
    pub groups: Vec<String>,
    pub public_key: PublicKey,
    pub passkeys: Vec<Passkey>,
}
