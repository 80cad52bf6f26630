//! Circle's Cross-Chain Transfer Protocol, version 2, as far as it is the same on every network.
//!
//! Its messages name accounts of any family by 32 bytes, which are called a word here.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::account::{AccountId, HexBytes};
use crate::{Amount, U256};

pub const MAINNET_API: &str = "https://iris-api.circle.com";
pub const TESTNET_API: &str = "https://iris-api-sandbox.circle.com";
/// Of a burn's message that has no hook.
pub const MESSAGE_BYTES: usize = 376;

/// CCTP on one network.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Deployment {
    pub domain: u32,
    /// The network's USDC.
    pub token: AccountId,
    pub messenger: AccountId,
    pub transmitter: AccountId,
    /// The attestation service. Domains are unique only among the networks of one service.
    pub api_url: String,
}

/// Absent values stay as they are, or as they are built in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeploymentChange {
    pub domain: Option<u32>,
    pub token: Option<String>,
    pub messenger: Option<String>,
    pub transmitter: Option<String>,
    pub api_url: Option<String>,
}

/// One side of a crossing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct End {
    /// The network's id.
    pub network: String,
    pub deployment: Deployment,
    pub token_word: U256,
    pub messenger_word: U256,
}

/// What a burn says. Amounts are in base units, which are the same on both sides.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BurnTerms {
    pub to_domain: u32,
    /// On Solana it is a token account, and not its owner.
    pub recipient_word: U256,
    pub amount: U256,
    /// It comes out of the amount.
    pub max_fee: U256,
    pub is_fast: bool,
}

impl BurnTerms {
    const FAST: u32 = 1_000;
    const STANDARD: u32 = 2_000;

    pub fn finality_of(is_fast: bool) -> u32 {
        if is_fast { Self::FAST } else { Self::STANDARD }
    }

    pub fn is_fast_finality(finality: u32) -> bool {
        finality <= Self::FAST
    }
}

/// A burn on one network, and the mint that it leads to on another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Crossing {
    pub from: End,
    pub to: End,
    pub sender_word: U256,
    /// Absent where a burn was adopted from the chain, and its word does not tell the owner.
    pub recipient: Option<AccountId>,
    pub terms: BurnTerms,
}

/// A message, with the signatures on which its destination mints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attested {
    pub message: HexBytes,
    pub attestation: HexBytes,
}

/// The places of a message's fields.
mod at {
    use std::ops::Range;

    pub const SOURCE_DOMAIN: Range<usize> = 4..8;
    pub const DESTINATION_DOMAIN: Range<usize> = 8..12;
    pub const NONCE: Range<usize> = 12..44;
    pub const SOURCE_MESSENGER: Range<usize> = 44..76;
    pub const DESTINATION_MESSENGER: Range<usize> = 76..108;
    pub const DESTINATION_CALLER: Range<usize> = 108..140;
    pub const BURN_TOKEN: Range<usize> = 152..184;
    pub const MINT_RECIPIENT: Range<usize> = 184..216;
    pub const AMOUNT: Range<usize> = 216..248;
    pub const SENDER: Range<usize> = 248..280;
    pub const MAX_FEE: Range<usize> = 280..312;
    pub const FEE: Range<usize> = 312..344;
    pub const EXPIRATION_BLOCK: Range<usize> = 344..376;
}

impl Attested {
    fn field(&self, place: std::ops::Range<usize>) -> U256 {
        self.message.0.get(place).map(U256::from_be_slice).unwrap_or_default()
    }

    /// The destination takes each nonce once. A renewed attestation has the same.
    pub fn nonce(&self) -> U256 {
        self.field(at::NONCE)
    }

    pub fn fee(&self) -> U256 {
        self.field(at::FEE)
    }

    pub fn can_expire(&self) -> bool {
        !self.field(at::EXPIRATION_BLOCK).is_zero()
    }

    /// Whether it mints just what this crossing burnt.
    pub fn is_for(&self, crossing: &Crossing) -> bool {
        let Crossing { from, to, terms, .. } = crossing;
        let expected = [
            (at::SOURCE_DOMAIN, U256::from(from.deployment.domain)),
            (at::DESTINATION_DOMAIN, U256::from(to.deployment.domain)),
            (at::SOURCE_MESSENGER, from.messenger_word),
            (at::DESTINATION_MESSENGER, to.messenger_word),
            (at::DESTINATION_CALLER, U256::ZERO),
            (at::BURN_TOKEN, from.token_word),
            (at::MINT_RECIPIENT, terms.recipient_word),
            (at::AMOUNT, terms.amount),
            (at::SENDER, crossing.sender_word),
            (at::MAX_FEE, terms.max_fee),
        ];
        // Nonce zero counts as used from the start, so it would pass for a mint that somebody has made.
        self.message.0.len() == MESSAGE_BYTES
            && !self.nonce().is_zero()
            && self.fee() <= terms.max_fee
            && expected.into_iter().all(|(place, value)| self.field(place) == value)
    }
}

/// What a bridge costs and delivers, in token units.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct BridgeView {
    pub to_network: String,
    pub fast: bool,
    /// The most that Circle takes out of the amount.
    pub max_fee: Amount,
    /// What it does take, once it has attested the burn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee: Option<Amount>,
    /// The amount less `fee`, or until that is known less `max_fee`.
    pub arrives: Amount,
}
