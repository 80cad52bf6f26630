//! What a node can tell of a wallet's past.

use std::ops::Range;
use std::sync::Arc;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::Price;
use agentpay_protocol::network::Network;
use agentpay_protocol::treasury::{Access, Source};
use agentpay_protocol::{Error, Result, U256, Wei, plan, view};
use agentpay_rail::{
    ChainSpend, History, Lifetime, NativeTransfer, NonceHistory, Outflow, Outflows, ReadAhead, Recheck,
    Sighting,
};
use alloy_primitives::Address;
use async_trait::async_trait;
use futures_util::try_join;
use jiff::Timestamp;

use crate::address::parse_hash;
use crate::caches::Caches;
use crate::calldata::{Flow, FlowKind, Meaning, decode};
use crate::convert::{account, address, stored_flows, stored_receipt};
use crate::node::{At, Node, Receipt, Sent};
use crate::operation::delegation::{self, Delegate, delegate_of};
use crate::operation::outflows::Bundles;
use crate::operation::own_part;
use crate::pulls::LoggedOutflows;
use crate::search::{self, Scan};
use crate::tempo::keychain;
use crate::tempo_transaction::VALIDITY_SECONDS;
use crate::{effects, outflows, uniswap};
use agentpay_rpc::RpcError;

pub struct EvmHistory {
    node: Node,
    network_id: String,
    confirmations: u64,
    is_tempo: bool,
    sends_operations: bool,
    caches: Arc<Caches>,
}

fn lacks(what: &str) -> Error {
    RpcError::Unavailable(format!("it lacks {what}")).into()
}

/// An allowance that a transaction set counts, even if that is less than the one before.
fn allowance_set_by(sent: &Sent, receipt: &Receipt) -> Option<Flow> {
    let Ok(Meaning::Known { flow, .. }) = decode(sent.from, sent.to?, &sent.input) else { return None };
    let is_own_allowance = flow.kind != FlowKind::Transfer && flow.owner == sent.from;
    (is_own_allowance && effects::shows(&receipt.logs, &flow)).then_some(flow)
}

/// What the wallet's key did as an access key of the owner's.
fn add_draw(spend: &mut ChainSpend, owner: Address, token: Address, receipt: &Receipt) {
    let source = Source { owner: account(owner), token: account(token), access: Access::AccessKey };
    spend.message.treasury = Some(Box::new(source));
    for flow in receipt.logs.iter().filter_map(effects::read).filter(|flow| flow.owner == owner) {
        if flow.kind == FlowKind::Transfer {
            spend.flows.push((&flow).into());
        } else {
            let Flow { token, to, amount, .. } = flow;
            spend.remarks.push(format!("allow {to} to take {amount} base units of {token} from {owner}"));
        }
    }
}

impl EvmHistory {
    pub fn new(node: Node, network: &Network, caches: Arc<Caches>) -> Self {
        Self {
            node,
            network_id: network.id.clone(),
            confirmations: network.confirmations,
            is_tempo: network.tempo,
            sends_operations: network.gasless.is_some(),
            caches,
        }
    }

    async fn read_outflows(
        &self,
        node: &Node,
        wallet: Address,
        tokens: &[AccountId],
        blocks: Range<u64>,
        most_requests: usize,
    ) -> Result<outflows::Outflows> {
        let search = outflows::Search {
            node,
            wallet,
            tokens: &tokens.iter().map(address).collect::<Result<Vec<_>>>()?,
            confirmations: self.confirmations,
            kept: &self.caches.kept_logs(&self.network_id, wallet),
            stopwatch: &self.caches.stopwatch,
        };
        let mut found = search.read(blocks.clone(), most_requests).await?;
        if self.is_tempo && !tokens.is_empty() {
            let kept = &self.caches.kept_logs(&format!("keychain of {}", self.network_id), wallet);
            let by_key = outflows::Search { kept, ..search }.read_draws(blocks, most_requests).await?;
            found.draws = by_key.draws;
            found.unread = found.unread.or(by_key.unread);
            found.was_refused |= by_key.was_refused;
        }
        Ok(found)
    }

    /// A transaction that the wallet did not send, and paid no fee for.
    async fn spend_in(&self, wallet: &AccountId, hash: &str, block_number: u64) -> Result<ChainSpend> {
        let block = self.node.known_block(block_number).await?;
        let receipt = view::Receipt {
            tx_hash: hash.into(),
            block_number,
            block_hash: block.hash.to_string(),
            transaction_index: 0,
            success: true,
            fee_wei: Wei::default(),
        };
        Ok(ChainSpend {
            message: plan::Message::empty(wallet),
            native: Vec::new(),
            flows: Vec::new(),
            delegates: false,
            remarks: Vec::new(),
            receipt,
            fee_token: None,
            at: Timestamp::from_second(block.timestamp.cast_signed()).map_err(Error::internal)?,
        })
    }

    /// One that is not the wallet's own has carried its delegation on this nonce, or else its operation.
    async fn spend_of_transaction(
        &self,
        wallet: &AccountId,
        nonce: Option<u64>,
        hash: &str,
    ) -> Result<ChainSpend> {
        let id = parse_hash(hash)?;
        let (sent, receipt) = try_join!(self.node.known_transaction(id), self.node.known_receipt(id))?;
        let sent = sent.ok_or_else(|| lacks("a transaction"))?;
        let receipt = receipt.ok_or_else(|| lacks("a receipt"))?;
        let mut spend = self.spend_in(wallet, hash, receipt.block_number).await?;
        spend.receipt.transaction_index = receipt.transaction_index;
        let key = address(wallet)?;
        let drawn_on = receipt.logs.iter().find_map(|log| keychain::spend_by(log, key));
        let drawn_on = drawn_on.filter(|_| self.is_tempo && nonce.is_none());
        if !self.is_tempo && sent.from != key && nonce.is_none() {
            spend.remarks.push("run a user operation that paid no known token".into());
            return Ok(spend);
        }
        if drawn_on.is_none() && (sent.from != key || sent.nonce != nonce) {
            // That account runs only what the key signs, so it explains no later outflow.
            if delegate_of(&self.node, key).await? == Delegate::Account {
                spend.remarks.push(delegation::in_words());
            } else {
                spend.delegates = true;
            }
            return Ok(spend);
        }
        let paid = stored_receipt(&receipt, U256::ZERO);
        spend.receipt.success = paid.success;
        spend.receipt.fee_wei = paid.fee_wei;
        spend.fee_token =
            receipt.token_fee.as_ref().filter(|fee| !fee.is_sponsored).map(|fee| account(fee.token));
        spend.message.to = sent.to.map(account);
        if let Some((owner, token)) = drawn_on {
            add_draw(&mut spend, owner, token, &receipt);
            return Ok(spend);
        }
        spend.message.value = sent.value;
        if !sent.value.is_zero() {
            let to = account(sent.to.unwrap_or_default());
            spend.native.push(NativeTransfer { to, amount: sent.value });
        }
        let before = At::Block(receipt.block_number.saturating_sub(1));
        let mut flows = effects::outflows(&self.node, sent.from, &receipt.logs, before).await;
        if let Some(allowance) = allowance_set_by(&sent, &receipt) {
            // On Tempo, further calls may have done more.
            flows.retain(|flow| {
                flow.kind == FlowKind::Transfer || (flow.token, flow.to) != (allowance.token, allowance.to)
            });
            flows.insert(0, allowance);
        }
        flows
            .extend(effects::drawn(&receipt.logs, sent.from).into_iter().filter(|flow| flow.to == sent.from));
        spend.flows = stored_flows(&flows);
        Ok(spend)
    }
}

#[async_trait]
impl History for EvmHistory {
    async fn first_block_since(&self, time: u64, head: u64, head_time: u64) -> Result<u64> {
        Ok(search::first_block_since(&self.node, time, head, head_time).await?)
    }

    async fn outflows(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
        most_requests: usize,
    ) -> Result<Box<dyn Outflows>> {
        let wallet = address(wallet)?;
        let found = self.read_outflows(&self.node, wallet, tokens, blocks.clone(), most_requests).await?;
        let mut bundles = Bundles::new(wallet, self.sends_operations);
        bundles.search(&self.node, blocks).await?;
        Ok(Box::new(LoggedOutflows::new(self.node.clone(), wallet, found, bundles)))
    }

    async fn read_ahead(
        &self,
        wallet: &AccountId,
        tokens: &[AccountId],
        blocks: Range<u64>,
    ) -> Result<ReadAhead> {
        let node = self.node.in_background();
        let found = self.read_outflows(&node, address(wallet)?, tokens, blocks, usize::MAX).await?;
        Ok(match found.unread {
            None => ReadAhead::Done,
            Some(_) if found.was_refused => ReadAhead::Refused,
            Some(_) => ReadAhead::MoreToRead,
        })
    }

    async fn spend_of(&self, wallet: &AccountId, outflow: &Outflow) -> Result<ChainSpend> {
        let pull = match outflow {
            Outflow::Pull(pull) => pull,
            Outflow::Transaction { hash } => return self.spend_of_transaction(wallet, None, hash).await,
        };
        let mut spend = self.spend_in(wallet, &pull.hash, pull.block_number).await?;
        spend.flows.push(pull.flow.clone());
        Ok(spend)
    }

    async fn recheck(&self, hash: &str, message: &plan::Message, price: &Price) -> Result<Option<Recheck>> {
        let hash = parse_hash(hash)?;
        let Some(receipt) = self.node.known_receipt(hash).await? else { return Ok(None) };
        let Some(receipt) = own_part(receipt, message)? else { return Ok(None) };
        let mut value = U256::ZERO;
        if !message.value.is_zero() {
            value = self.node.known_transaction(hash).await?.ok_or_else(|| lacks("a transaction"))?.value;
        }
        // The router gives back what the pool did not take.
        if let Some(swap) = message.swap.as_deref().filter(|swap| swap.order.sell.is_none()) {
            value = uniswap::findings(message, swap, &receipt.logs)?.traded.map_or(value, |trade| trade.sold);
        }
        let flows: Vec<Flow> = receipt.logs.iter().filter_map(effects::read).collect();
        let receipt = stored_receipt(&receipt, price.max_fee_per_gas.0);
        Ok(Some(Recheck { receipt, value, flows: stored_flows(&flows) }))
    }

    /// In the chain's time. A draw on Tempo is kept apart from another ledger's by no nonce.
    async fn lifetime(&self, _: &AccountId, _: &[AccountId]) -> Result<Option<Lifetime>> {
        if !self.is_tempo {
            return Ok(None);
        }
        let now = self.node.head().await?.timestamp;
        Ok(Some(Lifetime { now, end: now.saturating_add(VALIDITY_SECONDS) }))
    }

    fn nonces(&self) -> Option<&dyn NonceHistory> {
        Some(self)
    }
}

#[async_trait]
impl NonceHistory for EvmHistory {
    async fn count_at(&self, wallet: &AccountId, block: u64) -> Result<Option<u64>> {
        match self.node.nonce(address(wallet)?, At::Block(block)).await {
            Err(RpcError::Rejected { .. }) => Ok(None),
            count => Ok(Some(count?)),
        }
    }

    async fn is_mined(&self, hash: &str) -> Result<bool> {
        Ok(self.node.receipt(parse_hash(hash)?).await?.is_some())
    }

    async fn is_known(&self, hash: &str) -> Result<bool> {
        Ok(self.node.transaction(parse_hash(hash)?).await?.is_some())
    }

    async fn find_by_nonce(
        &self,
        wallet: &AccountId,
        nonce: u64,
        head: u64,
        rounds: usize,
    ) -> Result<Option<Sighting>> {
        let wallet = address(wallet)?;
        let mut scan = Scan::around(head);
        for _ in 0..rounds {
            if let Some(found) = search::find_by_nonce(&self.node, wallet, nonce, head, &mut scan).await? {
                return Ok(Some(found.into()));
            }
        }
        Ok(None)
    }

    async fn spend_on_nonce(&self, wallet: &AccountId, nonce: u64, hash: &str) -> Result<ChainSpend> {
        self.spend_of_transaction(wallet, Some(nonce), hash).await
    }
}
