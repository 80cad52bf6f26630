//! What a statement asks of each network, whatever its family.

use std::collections::BTreeMap;

use agentpay_ledger::{Payment, Reach, Token};
use agentpay_payments::NetworkContext;
use agentpay_policy::Leg;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Error, Result, U256};
use async_trait::async_trait;
use jiff::Timestamp;
use uuid::Uuid;

use super::movement::Movement;

pub const MOST_PAYMENTS: usize = 50_000;
/// For each reader and network. With more, all are forgotten.
pub const MOST_FACTS_KEPT: usize = 300_000;

/// What the chain says of one asset. Each error says why something is unknown.
pub struct AssetReading {
    pub token: Token,
    pub opening: Result<U256, String>,
    pub closing: Result<U256, String>,
    /// What the reader should know if a balance is unknown, in whole sentences.
    pub if_unknown: &'static str,
    /// The likely cause if the movements do not explain the balances, in whole sentences.
    pub if_different: String,
}

/// A kind of record that was not read to its end.
pub struct Unread {
    /// As in "The token logs".
    pub what: &'static str,
    pub why: String,
    /// As in "Tokens that came in".
    pub missing: &'static str,
}

/// One wallet on one network in one period.
pub struct Gathered {
    pub account: AccountId,
    pub movements: Vec<Movement>,
    /// `None` is the native token.
    pub assets: BTreeMap<Option<AccountId>, AssetReading>,
    pub opening_block: Option<u64>,
    pub closing_block: Option<u64>,
    pub unread: Option<Unread>,
    /// Purchases whose settling transaction is now proven.
    pub settlements: Vec<(Uuid, String)>,
}

/// A network that cannot be read is no failure: its part then has the ledger's word, and says so.
#[async_trait]
pub trait Part: Send + Sync {
    /// Finds the head, before anything is added.
    async fn connect(&mut self);

    /// Where the ledger's index has all closed payments that the periods need. `None` if that is not known.
    fn reaches(&self) -> Option<Vec<Reach>>;

    /// Payments come oldest first. One that has nothing to do with the periods is passed over.
    fn add_payment(&mut self, payment: &Payment) -> Result<()>;

    /// Money that an earlier search for the history found to have come in.
    fn add_arrival(&mut self, arrival: &Payment) -> Result<()>;

    /// For the period and then the one before, each wallet.
    async fn gather(&mut self) -> Vec<Vec<Gathered>>;

    fn has_more_to_read(&self) -> bool;

    fn head_time(&self) -> Option<Timestamp>;

    /// Whether the period's last block is known, and final.
    fn is_final(&self) -> bool;
}

pub fn assets_of(context: NetworkContext) -> Vec<Token> {
    let mut assets = context.settings.tokens.clone();
    assets.retain(|token| token.asset.network == context.network.id);
    if context.network.has_native_token() {
        assets.push(context.token_at(None));
    }
    assets
}

/// A token that was removed from the settings is shown as its payment had it.
pub fn token_of_leg(leg: &Leg) -> Token {
    Token {
        asset: leg.asset.clone(),
        keys: Vec::new(),
        symbol: leg.symbol.clone(),
        decimals: leg.decimals,
        checked: false,
    }
}

pub fn require_room(payments: usize) -> Result<()> {
    if payments > MOST_PAYMENTS {
        let message = format!("a statement holds at most {MOST_PAYMENTS} payments on each network");
        return Err(Error::invalid(message).hint("ask for a shorter period, or for one wallet"));
    }
    Ok(())
}
