//! A network, as the admin has set it up.

use serde::{Deserialize, Serialize};

use crate::account::AccountId;
use crate::gasless::{Gasless, TokenFee};
use crate::swap::Exchange;
use crate::{Error, U256, Wei};

/// It has no `Debug`, since RPC URLs may hold keys.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Network {
    /// The CAIP-2 id. A network is one network under all its keys.
    pub id: String,
    pub keys: Vec<String>,
    pub name: String,
    pub rpc_urls: Vec<String>,
    /// Without it, the built-in one is used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exchange: Option<Exchange>,
    /// What each of its endpoints allows. Without it, that is learnt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub calls_per_second: Option<u32>,
    pub explorer_url: Option<String>,
    /// On Tempo it is only the unit of fees.
    pub native_symbol: String,
    pub confirmations: u64,
    pub min_tip: Wei,
    /// Whether it charges for data and for its operator, outside gas.
    pub op_stack: bool,
    /// It takes Tempo's transactions and fees, and has no native token.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tempo: bool,
    /// On Tempo, the token that pays every fee. Without it, the token that is sent does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee_token: Option<AccountId>,
    /// In place of the one that is built in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cctp: Option<crate::cctp::Deployment>,
    /// With it, the calls that the daemon sends go as user operations.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gasless: Option<Gasless>,
}

/// What follows the colon in a network's id.
pub fn chain_of(network_id: &str) -> &str {
    network_id.split_once(':').map_or(network_id, |(_, chain)| chain)
}

impl Network {
    /// Tempo prices gas in 10^-18 dollars, and this many of those are one base unit of a token.
    pub const TEMPO_FEE_STEP: U256 = U256::from_limbs([1_000_000_000_000, 0, 0, 0]);

    pub fn has_native_token(&self) -> bool {
        !self.tempo
    }

    /// Present where a paymaster takes its fee in a token.
    pub fn paymaster_fee(&self) -> Option<&TokenFee> {
        self.gasless.as_ref()?.fee.as_ref()
    }

    pub fn no_native_token(&self) -> Error {
        Error::invalid(format!("{} has no native token; fees there are paid in a stablecoin", self.key()))
            .hint("name a token, as `agentpay balance` lists them")
    }

    fn fee_step(&self) -> U256 {
        if self.tempo { Self::TEMPO_FEE_STEP } else { U256::from(1) }
    }

    /// A cost in the unit of gas prices, in base units of the token that pays it.
    pub fn fee_in_base_units(&self, cost: U256) -> U256 {
        cost.div_ceil(self.fee_step())
    }

    /// A cost in the unit of gas prices, rounded up as the network charges it.
    pub fn fee_as_charged(&self, cost: U256) -> U256 {
        self.fee_in_base_units(cost).saturating_mul(self.fee_step())
    }

    pub fn key(&self) -> &str {
        self.keys.last().unwrap_or(&self.id)
    }

    /// What its endpoints must name: a chain id, or the start of a genesis hash.
    pub fn chain(&self) -> &str {
        chain_of(&self.id)
    }

    /// The explorer's page of a transaction. The explorer's URL may end in a query, as `?cluster=devnet`.
    pub fn transaction_url(&self, hash: &str) -> Option<String> {
        let explorer = self.explorer_url.as_ref()?;
        Some(match explorer.split_once('?') {
            Some((site, query)) => format!("{}/tx/{hash}?{query}", site.trim_end_matches('/')),
            None => format!("{explorer}/tx/{hash}"),
        })
    }
}
