//! One EVM network, through its endpoints.

use std::sync::Arc;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Mined, Price};
use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::cctp::{Attested, BurnTerms, Crossing, Deployment};
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{Flow, Plan};
use agentpay_protocol::{Result, U256, Wei};
use agentpay_rail::{Burn, CctpReader, MintStep, Minted};
use agentpay_rail::{
    Chain, ChannelReader, FeeMarket, FeedAnswer, Head, History, Observer, Quote, QuoteError, QuoteRequest,
    Refusal, Sequences, Submission, SwapOffer, SwapRequest, Treasuries, WatchedTransaction,
};
use async_trait::async_trait;
use serde_json::json;

use crate::address::chain_id;
use crate::caches::Caches;
use crate::cctp;
use crate::convert::{address, optional_address};
use crate::fees::{self, Market};
use crate::gas::PLAIN_TRANSFER_GAS;
use crate::history::EvmHistory;
use crate::node::{At, Message, Node};
use crate::observe::{EvmObserver, unverified_receipt};
use crate::operation::{self, Services, is_operation};
use crate::price_feeds;
use crate::pricing::{self, per_gas};
use crate::quote::{Quoter, check_decimals};
use crate::quote_authorization::{check_authorization, draft_authorization};
use crate::received::received;
use crate::refusal::{classify, stated_minimum};
use crate::simulate::estimate_gas;
use crate::tempo;
use crate::tempo::access_key::AccessKeys;
use crate::tempo_transaction::Call;
use crate::treasury::EvmTreasuries;
use crate::uniswap;
use agentpay_rpc::RpcError;

pub struct EvmChain {
    node: Node,
    history: EvmHistory,
    treasuries: Box<dyn Treasuries>,
    network: Network,
    caches: Arc<Caches>,
    services: Option<Services>,
}

impl EvmChain {
    pub fn new(node: Node, network: Network, caches: Arc<Caches>) -> Self {
        let history = EvmHistory::new(node.clone(), &network, Arc::clone(&caches));
        let treasuries: Box<dyn Treasuries> = if network.tempo {
            let (network_id, caches) = (network.id.clone(), Arc::clone(&caches));
            Box::new(AccessKeys { node: node.clone(), network_id, caches })
        } else {
            Box::new(EvmTreasuries::new(node.clone(), &network.id))
        };
        Self { history, treasuries, node, network, caches, services: None }
    }

    /// Only beside the saved endpoints, since only those say what became of an operation.
    #[must_use]
    pub fn with_services(self, services: Option<Services>) -> Self {
        Self { services, ..self }
    }

    async fn submit_operation(&self, raw: &[u8]) -> Submission {
        let Some(services) = &self.services else {
            let message = format!("{} no longer has a bundler", self.network.key());
            return Submission::Refused { refusal: Refusal::Unknown, message, least_tip: None };
        };
        services.submit(&self.node, raw).await
    }
}

#[async_trait]
impl Chain for EvmChain {
    async fn head(&self) -> Result<Head> {
        let head = self.node.head().await?;
        Ok(Head { number: head.number, timestamp: head.timestamp })
    }

    async fn balance(&self, owner: &AccountId, token: Option<&AccountId>) -> Result<U256> {
        if token.is_none() && !self.network.has_native_token() {
            return Err(self.network.no_native_token());
        }
        Ok(self.node.balance(address(owner)?, optional_address(token)?).await?)
    }

    async fn allowance(&self, owner: &AccountId, token: &AccountId, spender: &AccountId) -> Result<U256> {
        let reading =
            self.node.allowance(address(owner)?, address(token)?, address(spender)?, false, At::Latest);
        Ok(reading.await?.0)
    }

    async fn check_decimals(&self, token: &AccountId, decimals: u8) -> Result<()> {
        check_decimals(&self.node, address(token)?, decimals).await
    }

    async fn read_feed(&self, feed: &AccountId) -> Result<Option<FeedAnswer>> {
        price_feeds::read(&self.node, address(feed)?).await
    }

    async fn check_network(&self) -> Result<()> {
        // The endpoint is asked for its chain before any other question.
        self.node.count("eth_blockNumber", json!([])).await?;
        Ok(())
    }

    async fn quote(&self, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError> {
        let quoter = Quoter {
            node: &self.node,
            network: &self.network,
            chain_id: chain_id(&self.network.id)?,
            caches: &self.caches,
            wallet: address(request.wallet)?,
            request,
        };
        match request.plan {
            Plan::Transaction { .. } if self.network.tempo => tempo::quote::transaction(&quoter).await,
            Plan::Transaction { .. } => operation::quote::transaction(&quoter, self.services.as_ref()).await,
            Plan::Authorize { .. } => draft_authorization(&quoter).await,
            Plan::Signature { .. } => check_authorization(&quoter).await,
        }
    }

    async fn price_ahead(&self, gas: u64, calldata_bytes: usize) -> Result<Option<Price>> {
        if !self.network.has_native_token() {
            return Ok(None);
        }
        let market = Market::read(&self.node, per_gas(self.network.min_tip)).await?;
        let mut price = pricing::choose(&market, &TransactionOptions::default(), gas, true)?;
        if self.network.op_stack {
            price.surcharge = Wei(fees::surcharge(&self.node, calldata_bytes, gas).await?);
        }
        Ok(Some(price))
    }

    async fn swap_offer(&self, request: &SwapRequest<'_>) -> Result<Box<dyn SwapOffer>> {
        uniswap::best_offer(&self.node, request).await
    }

    async fn submit(&self, raw: &[u8]) -> Submission {
        if is_operation(raw) {
            return self.submit_operation(raw).await;
        }
        let Err(error) = self.node.send(raw).await else { return Submission::Accepted };
        let RpcError::Rejected { message, .. } = &error else {
            return Submission::Unanswered { message: error.to_string() };
        };
        Submission::Refused {
            refusal: classify(message),
            least_tip: stated_minimum(message),
            message: error.to_string(),
        }
    }

    fn observer(&self, wallet: &AccountId) -> Result<Box<dyn Observer>> {
        let stopwatch = Arc::clone(&self.caches.stopwatch);
        let observer =
            EvmObserver::new(self.node.clone(), address(wallet)?, self.network.confirmations, stopwatch);
        Ok(Box::new(observer))
    }

    async fn unverified_receipt(&self, transaction: &WatchedTransaction) -> Result<Option<Mined>> {
        unverified_receipt(&self.node, transaction).await
    }

    async fn received(
        &self,
        typed_id: &str,
        payee: &AccountId,
        token: Option<&AccountId>,
    ) -> Result<Option<agentpay_rail::Received>> {
        let hash = crate::address::parse_hash(typed_id)?;
        let confirmations = self.network.confirmations;
        received(&self.node, confirmations, hash, address(payee)?, optional_address(token)?).await
    }

    fn rotate(&self) {
        self.node.0.rotate();
    }

    fn sequences(&self) -> Option<&dyn Sequences> {
        Some(self)
    }

    fn counts_every_transaction(&self) -> bool {
        !self.network.tempo && self.network.gasless.is_none()
    }

    fn channels(&self) -> Option<&dyn ChannelReader> {
        self.network.tempo.then_some(&self.node)
    }

    fn treasuries(&self) -> Option<&dyn Treasuries> {
        Some(self.treasuries.as_ref())
    }

    fn cctp(&self) -> Result<&dyn CctpReader> {
        Ok(self)
    }

    fn history(&self) -> Option<&dyn History> {
        Some(&self.history)
    }
}

#[async_trait]
impl Sequences for EvmChain {
    async fn mined_count(&self, wallet: &AccountId) -> Result<u64> {
        Ok(self.node.nonce(address(wallet)?, At::Latest).await?)
    }

    async fn pending_count(&self, wallet: &AccountId) -> Result<u64> {
        Ok(self.node.nonce(address(wallet)?, At::Pending).await?)
    }

    async fn fee_market(&self) -> Result<Box<dyn FeeMarket>> {
        Ok(Box::new(Market::read(&self.node, per_gas(self.network.min_tip)).await?))
    }

    async fn empty_transaction(&self, wallet: &AccountId) -> Result<Price> {
        let wallet = address(wallet)?;
        if self.network.tempo {
            let estimate =
                tempo::quote::estimate_gas(&self.node, wallet, &[Call::new(wallet, [])], None).await?;
            return Ok(Price { gas_limit: tempo::fee::gas_limit(estimate, false), ..Price::default() });
        }
        let estimate = estimate_gas(&self.node, &Message::empty(wallet)).await?;
        let gas_limit =
            if estimate <= PLAIN_TRANSFER_GAS { PLAIN_TRANSFER_GAS } else { estimate + estimate / 5 };
        let mut price = Price { gas_limit, ..Price::default() };
        if self.network.op_stack {
            price.surcharge = Wei(fees::surcharge(&self.node, 0, gas_limit).await?);
        }
        Ok(price)
    }
}

#[async_trait]
impl CctpReader for EvmChain {
    async fn burn(&self, wallet: &AccountId, crossing: &Crossing) -> Result<Burn> {
        cctp::burn(&self.node, wallet, crossing).await
    }

    async fn burn_in(&self, deployment: &Deployment, hash: &str, sent: &Flow) -> Result<Option<BurnTerms>> {
        cctp::burn_in(&self.node, deployment, hash, sent).await
    }

    async fn check_mint(&self, crossing: &Crossing) -> Result<Option<Price>> {
        cctp::check_mint(&self.node, crossing).await?;
        self.price_ahead(cctp::MINT_GAS, cctp::MINT_CALLDATA_BYTES).await
    }

    async fn mint(&self, wallet: &AccountId, crossing: &Crossing, attested: &Attested) -> Result<MintStep> {
        Ok(MintStep::Mint(cctp::mint(wallet, crossing, attested)?))
    }

    async fn minted(&self, deployment: &Deployment, nonce: U256, seen_by: Option<u64>) -> Result<Minted> {
        cctp::minted(&self.node, self.network.confirmations, deployment, nonce, seen_by).await
    }
}
