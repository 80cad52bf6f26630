//! One network, through its endpoints.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Mined, Price};
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::network::Network;
use agentpay_protocol::{Amount, Error, Result, U256};
use async_trait::async_trait;

use crate::cctp::{Attester, CctpReader};
use crate::channels::ChannelReader;
use crate::history::History;
use crate::observer::{Observer, WatchedTransaction};
use crate::quote::{Quote, QuoteError, QuoteRequest};
use crate::rail::unsupported;
use crate::received::Received;
use crate::registries::Registries;
use crate::sequences::Sequences;
use crate::submission::Submission;
use crate::swaps::{SwapOffer, SwapRequest};
use crate::treasuries::Treasuries;

#[derive(Clone, Copy)]
pub struct Head {
    pub number: u64,
    /// Unix time.
    pub timestamp: u64,
}

/// A transfer of the native token with these options costs this much at most.
pub struct FixedFee {
    pub cost: U256,
    pub options: TransactionOptions,
}

/// What a transfer to one payee takes, beyond a transfer to any other.
#[derive(Default)]
pub struct PayeeNeeds {
    /// Why it cannot be paid at all.
    pub refusal: Option<Error>,
    /// What the first transfer to it costs on top, in base units of the native token.
    pub first_fee: U256,
    /// The least that the first transfer to it can be, in base units.
    pub least_first_amount: U256,
}

/// A price feed's latest answer. Times are Unix times.
pub struct FeedAnswer {
    /// `None` for an answer below zero.
    pub price: Option<Amount>,
    pub updated_at: u64,
    /// That of the chain's newest block.
    pub chain_time: u64,
}

#[async_trait]
pub trait Chain: Send + Sync {
    async fn head(&self) -> Result<Head>;

    /// Without a token, that of the native one.
    async fn balance(&self, owner: &AccountId, token: Option<&AccountId>) -> Result<U256>;

    /// How much of the owner's token the spender may take.
    async fn allowance(&self, _owner: &AccountId, _token: &AccountId, _spender: &AccountId) -> Result<U256> {
        Err(unsupported("reading an allowance"))
    }

    /// Fails if the chain has other decimals for the token, or has no such token.
    async fn check_decimals(&self, token: &AccountId, decimals: u8) -> Result<()>;

    /// `None` where the account is no price feed.
    async fn read_feed(&self, _feed: &AccountId) -> Result<Option<FeedAnswer>> {
        Ok(None)
    }

    /// Fails with `ChainMismatch` if the endpoint serves another network.
    async fn check_network(&self) -> Result<()>;

    /// Says what the plan would cost and do, and where its guard comes from. It changes nothing.
    async fn quote(&self, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError>;

    /// Today's price of a transaction that cannot be simulated yet, if it takes this much gas. `None` where
    /// that cannot be said, or the native token does not pay.
    async fn price_ahead(&self, _gas: u64, _calldata_bytes: usize) -> Result<Option<Price>> {
        Ok(None)
    }

    /// One for each payee, or none at all on a network where payees do not differ.
    async fn payee_needs(
        &self,
        _token: Option<&AccountId>,
        _payees: &[AccountId],
    ) -> Result<Vec<PayeeNeeds>> {
        Ok(Vec::new())
    }

    /// The best that the network's exchange offers now.
    async fn swap_offer(&self, _request: &SwapRequest<'_>) -> Result<Box<dyn SwapOffer>> {
        Err(unsupported("swaps"))
    }

    async fn submit(&self, raw: &[u8]) -> Submission;

    fn observer(&self, wallet: &AccountId) -> Result<Box<dyn Observer>>;

    /// What an endpoint that an agent named says of a transaction. It is shown, and is no `Evidence`.
    async fn unverified_receipt(&self, _transaction: &WatchedTransaction) -> Result<Option<Mined>> {
        Ok(None)
    }

    /// What anybody's transaction brought the payee of a token, or of the native one. `None` if it is in no
    /// block.
    async fn received(
        &self,
        _typed_id: &str,
        _payee: &AccountId,
        _token: Option<&AccountId>,
    ) -> Result<Option<Received>> {
        Err(unsupported("verifying a payment"))
    }

    /// Asks another endpoint first from now on, where there is one: this one may be lagging.
    fn rotate(&self) {}

    /// Present where a transfer of the native token costs exactly that, so a wallet can be emptied to zero.
    async fn exact_fee(&self, _from: &AccountId, _to: &AccountId) -> Result<Option<FixedFee>> {
        Ok(None)
    }

    /// Present on a network whose transactions are guarded by nonces.
    fn sequences(&self) -> Option<&dyn Sequences> {
        None
    }

    /// Whether the wallet's count of nonces shows each of its transactions.
    fn counts_every_transaction(&self) -> bool {
        self.sequences().is_some()
    }

    /// Present on a network that has payment channels.
    fn channels(&self) -> Option<&dyn ChannelReader> {
        None
    }

    /// Present on a network where a wallet can draw on another account.
    fn treasuries(&self) -> Option<&dyn Treasuries> {
        None
    }

    fn cctp(&self) -> Result<&dyn CctpReader> {
        Err(unsupported("bridging"))
    }

    /// Without it, a spend that the ledger lacks goes unnoticed.
    fn history(&self) -> Option<&dyn History> {
        None
    }
}

/// Gives each network its chain.
pub trait Connector: Send + Sync {
    /// Through the endpoints that the admin saved, if there are any. Only these are believed.
    fn saved(&self, network: &Network) -> Result<Option<Arc<dyn Chain>>>;

    /// Through an endpoint that a request names.
    fn named(&self, network: &Network, url: &str) -> Result<Arc<dyn Chain>>;

    /// Hands a transaction to a named endpoint, and does not wait for its answer.
    fn send_and_forget(&self, network: &Network, url: &str, raw: Vec<u8>);

    /// Lets time pass between two looks at a payment. Only a connector to real networks has a timer.
    fn pause(&self, _length: Duration) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        Box::pin(std::future::ready(()))
    }

    /// Without them, a recipient is an address or a contact.
    fn registries(&self) -> Option<&dyn Registries> {
        None
    }

    /// The attestation service at a URL that is built in, or that the admin saved.
    fn attester(&self, _url: &str) -> Result<Arc<dyn Attester>> {
        Err(unsupported("bridging"))
    }
}
