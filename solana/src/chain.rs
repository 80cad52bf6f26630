//! One Solana cluster, through its endpoints.

use std::sync::Arc;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{
    Chain, FixedFee, Head, History, Observer, PayeeNeeds, Quote, QuoteError, QuoteRequest, Submission,
    SwapOffer, SwapRequest, Treasuries,
};
use agentpay_rpc::RpcError;
use async_trait::async_trait;

use crate::address::address;
use crate::cctp;
use crate::delegate::Delegates;
use crate::history::SolanaHistory;
use crate::listings::Listings;
use crate::mint::Mint;
use crate::node::{Commitment, Node};
use crate::observer::SolanaObserver;
use crate::{failure, jupiter, parties, payees, quote, sweep};

pub struct SolanaChain {
    node: Node,
    history: SolanaHistory,
    cctp: cctp::Reader,
    delegates: Delegates,
}

impl SolanaChain {
    pub fn new(node: Node, network_id: &str, listings: Arc<Listings>) -> Self {
        let history = SolanaHistory { node: node.clone(), network_id: network_id.into(), listings };
        let cctp = cctp::Reader { node: node.clone(), network_id: network_id.into() };
        Self { delegates: Delegates(node.clone()), node, history, cctp }
    }
}

#[async_trait]
impl Chain for SolanaChain {
    async fn head(&self) -> Result<Head> {
        Ok(self.node.head().await?)
    }

    async fn balance(&self, owner: &AccountId, token: Option<&AccountId>) -> Result<U256> {
        let mint = token.map(address).transpose()?;
        Ok(U256::from(parties::balance(&self.node, address(owner)?, mint).await?))
    }

    async fn check_decimals(&self, token: &AccountId, decimals: u8) -> Result<()> {
        let mint = Mint::fetch(&self.node, address(token)?).await?;
        if mint.decimals != decimals {
            let message =
                format!("the token {} has {} decimals, and not {decimals}", mint.address, mint.decimals);
            return Err(
                Error::invalid(message).hint("an admin corrects it with `agentpay admin token set-chain`")
            );
        }
        Ok(())
    }

    async fn check_network(&self) -> Result<()> {
        // The endpoint is asked for its genesis hash before any other question.
        self.node.tip(Commitment::Confirmed).await?;
        Ok(())
    }

    async fn quote(&self, request: &QuoteRequest<'_>) -> Result<Quote, QuoteError> {
        if request.plan.swap().is_some() {
            return jupiter::quote(&self.node, request).await;
        }
        if let Some(call) = cctp::Call::of(request.plan)? {
            return cctp::quote(&self.node, &call, request).await;
        }
        quote::quote(&self.node, request).await
    }

    async fn swap_offer(&self, request: &SwapRequest<'_>) -> Result<Box<dyn SwapOffer>> {
        jupiter::best_offer(&self.node, request).await
    }

    async fn payee_needs(&self, token: Option<&AccountId>, payees: &[AccountId]) -> Result<Vec<PayeeNeeds>> {
        let payees = payees.iter().map(address).collect::<Result<Vec<_>>>()?;
        payees::needs(&self.node, token.map(address).transpose()?, &payees).await
    }

    async fn submit(&self, raw: &[u8]) -> Submission {
        let Err(error) = self.node.send(raw).await else { return Submission::Accepted };
        let RpcError::Rejected { message, .. } = &error else {
            return Submission::Unanswered { message: error.to_string() };
        };
        Submission::Refused {
            refusal: failure::classify(message),
            message: error.to_string(),
            least_tip: None,
        }
    }

    fn observer(&self, wallet: &AccountId) -> Result<Box<dyn Observer>> {
        Ok(Box::new(SolanaObserver::new(self.node.clone(), wallet.clone())))
    }

    fn cctp(&self) -> Result<&dyn agentpay_rail::CctpReader> {
        Ok(&self.cctp)
    }

    fn history(&self) -> Option<&dyn History> {
        Some(&self.history)
    }

    fn treasuries(&self) -> Option<&dyn Treasuries> {
        Some(&self.delegates)
    }

    async fn exact_fee(&self, from: &AccountId, to: &AccountId) -> Result<Option<FixedFee>> {
        Ok(Some(sweep::fixed_fee(&self.node, address(from)?, address(to)?).await?))
    }

    async fn received(
        &self,
        typed_id: &str,
        payee: &AccountId,
        token: Option<&AccountId>,
    ) -> Result<Option<agentpay_rail::Received>> {
        crate::received::received(&self.node, typed_id, address(payee)?, token).await
    }

    fn rotate(&self) {
        self.node.0.rotate();
    }
}
