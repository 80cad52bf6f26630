//! Burning USDC on one network and minting it on another, by Circle's CCTP.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::cctp::{Attested, BurnTerms, Crossing, Deployment};
use agentpay_protocol::plan::{Flow, Plan};
use agentpay_protocol::{Amount, Result, U256};
use async_trait::async_trait;

/// What needs no node.
pub trait CctpRail: Send + Sync {
    fn built_in(&self, network: &str) -> Option<Deployment>;

    fn word_of(&self, account: &AccountId) -> Result<U256>;

    /// What a burn must name for this owner to get the tokens.
    fn recipient_word(&self, owner: &AccountId, token: &AccountId) -> Result<U256>;

    /// The owner, if the word tells it.
    fn recipient_of(&self, word: U256) -> Option<AccountId>;
}

pub struct Burn {
    /// Its one flow is the whole amount.
    pub plan: Plan,
    /// Present where the messenger must first be allowed to take the tokens. The burn cannot be simulated
    /// until then, and this is about how much gas it will take.
    pub gas_after_allowance: Option<u64>,
}

pub enum MintStep {
    /// The recipient needs an account for the token first.
    OpenAccount(Plan),
    Mint(Plan),
}

/// Whether anybody has minted a message.
#[derive(Clone, Copy, PartialEq)]
pub enum Minted {
    No,
    /// By this block, which is not final.
    By(u64),
    Finally,
}

#[async_trait]
pub trait CctpReader: Send + Sync {
    /// On the source. It fails unless the contracts there would send this to the crossing's destination.
    async fn burn(&self, wallet: &AccountId, crossing: &Crossing) -> Result<Burn>;

    /// On the source. What one of the wallet's transactions has burnt, if it is a burn. `sent` is what
    /// left the wallet in it, and tells the burn from others in a bundle.
    async fn burn_in(&self, deployment: &Deployment, hash: &str, sent: &Flow) -> Result<Option<BurnTerms>>;

    /// On the destination. It fails unless the contracts there would mint it for its recipient now.
    /// The price is that of all that minting takes, where the native token pays it.
    async fn check_mint(&self, crossing: &Crossing) -> Result<Option<Price>>;

    /// On the destination, the transaction that is to be made next.
    async fn mint(&self, wallet: &AccountId, crossing: &Crossing, attested: &Attested) -> Result<MintStep>;

    /// On the destination. `seen_by` is the block that an earlier answer named.
    async fn minted(&self, deployment: &Deployment, nonce: U256, seen_by: Option<u64>) -> Result<Minted>;
}

/// Circle's attestation service.
#[async_trait]
pub trait Attester: Send + Sync {
    /// In basis points. `None` if it does not offer that speed between these domains.
    async fn fee_rate(&self, from: u32, to: u32, is_fast: bool) -> Result<Option<Amount>>;

    /// Those of a transaction's messages that are attested by now.
    async fn attestations(&self, domain: u32, hash: &str) -> Result<Vec<Attested>>;

    /// Asks for an attestation that does not expire. It comes later, in place of the first.
    async fn renew(&self, nonce: U256) -> Result<()>;
}
