//! Receipts, and whether their blocks stand.

use agentpay_protocol::attempt::{Findings, Intention, Mined};
use agentpay_protocol::gasless::PaymasterCharge;
use agentpay_protocol::plan::{Delivery, Plan};
use agentpay_protocol::{Result, U256, Wei};
use agentpay_rail::{Evidence, Observation, Version, WatchedTransaction};
use alloy_primitives::B256;
use futures_util::{StreamExt, stream};

use super::snapshot::{AT_ONCE, ChainSnapshot};
use crate::address::parse_hash;
use crate::calldata::{self, Flow, FlowKind};
use crate::convert::{address, evm_flows, stored_flows, stored_receipt};
use crate::node::{At, Head, Node, Receipt};
use crate::operation::own_part;
use crate::{effects, uniswap};
use agentpay_rpc::RpcError;

fn mined(plan: &Plan, version: &Version, receipt: &Receipt, findings: Findings) -> Mined {
    let mut receipt = stored_receipt(receipt, version.price.max_fee_per_gas.0);
    // It is void unless somebody else pays, even if the receipt does not say who did.
    if matches!(plan, Plan::Transaction { message, .. } if message.delivery == Delivery::Sponsored) {
        receipt.fee_wei = Wei::default();
    }
    Mined { attempt: version.attempt, receipt, findings }
}

/// All that the receipt alone can tell.
fn findings_in_logs(plan: &Plan, version: &Version, receipt: &Receipt) -> Result<Findings> {
    if let (Plan::Transaction { message, .. }, Some(swap)) = (plan, plan.swap())
        && receipt.status == 1
        && version.intention == Intention::Pay
    {
        return uniswap::findings(message, swap, &receipt.logs);
    }
    let mut as_asked = true;
    if let Plan::Transaction { simulated: false, flows, .. } = plan {
        as_asked = evm_flows(flows)?.iter().all(|flow| effects::shows(&receipt.logs, flow));
    }
    Ok(Findings { as_asked, ..Findings::default() })
}

/// It names no block's hash, so a trusted node is asked for it anew.
pub async fn unverified_receipt(node: &Node, transaction: &WatchedTransaction) -> Result<Option<Mined>> {
    for version in transaction.versions.iter().rev() {
        if let Some(receipt) = node.receipt(parse_hash(&version.hash)?).await? {
            let findings = findings_in_logs(&transaction.plan, version, &receipt)?;
            let mut mined = mined(&transaction.plan, version, &receipt, findings);
            mined.receipt.block_hash = B256::ZERO.to_string();
            return Ok(Some(mined));
        }
    }
    Ok(None)
}

/// Of a bundle's receipt, it keeps the part that is the plan's.
fn narrowed(plan: &Plan, receipt: Option<Receipt>) -> Result<Option<Receipt>> {
    match (plan, receipt) {
        (Plan::Transaction { message, .. }, Some(receipt)) => own_part(receipt, message),
        (_, receipt) => Ok(receipt),
    }
}

/// What was left of the allowances that it replaced.
fn unspent_amounts(findings: &mut Findings) -> [Option<&mut U256>; 2] {
    [findings.unspent.as_mut(), findings.paymaster.as_mut().and_then(|charge| charge.unspent.as_mut())]
}

/// Whether it only calls a token's own `transfer`, which draws on nobody's allowance. A bundle may do more.
fn is_plain_token_transfer(plan: &Plan) -> Result<bool> {
    if plan.is_user_operation() {
        return Ok(false);
    }
    let Plan::Transaction { message, flows, simulated: false, delegate: None } = plan else {
        return Ok(false);
    };
    let [flow] = &flows[..] else { return Ok(false) };
    Ok(flow.kind == FlowKind::Transfer
        && calldata::transfer(address(&flow.to)?, flow.amount) == message.data.0)
}

fn own_transfers(transactions: &[WatchedTransaction]) -> Result<Vec<B256>> {
    let mut hashes = Vec::new();
    for transaction in transactions {
        if is_plain_token_transfer(&transaction.plan)? {
            for version in &transaction.versions {
                hashes.push(parse_hash(&version.hash)?);
            }
        }
    }
    Ok(hashes)
}

struct Reader<'a> {
    snapshot: &'a ChainSnapshot,
    /// The hashes of the wallet's plain transfers.
    own_transfers: Vec<B256>,
}

impl Reader<'_> {
    async fn unspent_before(&self, overwrite: &Flow, receipt: &Receipt) -> Result<Option<U256>> {
        match effects::unspent_before(&self.snapshot.node, overwrite, receipt, &self.own_transfers).await {
            Ok(unspent) => Ok(Some(unspent)),
            Err(RpcError::Rejected { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    async fn paymaster_charge(&self, receipt: &Receipt) -> Result<Option<Box<PaymasterCharge>>> {
        let Some(mut charge) = receipt.in_bundle.as_ref().and_then(|in_bundle| in_bundle.charge.clone())
        else {
            return Ok(None);
        };
        if let (Some(left), false) = (&charge.left, charge.follows_another) {
            charge.unspent = self.unspent_before(&Flow::try_from(left)?, receipt).await?;
        }
        Ok(Some(Box::new(charge)))
    }

    async fn findings(&self, plan: &Plan, version: &Version, receipt: &Receipt) -> Result<Findings> {
        let ChainSnapshot { node, wallet, .. } = self.snapshot;
        let mut findings = findings_in_logs(plan, version, receipt)?;
        findings.paymaster = self.paymaster_charge(receipt).await?;
        let Plan::Transaction { simulated, flows, .. } = plan else { return Ok(findings) };
        if receipt.status != 1 || version.intention != Intention::Pay {
            return Ok(findings);
        }
        if *simulated {
            let before = At::Block(receipt.block_number.saturating_sub(1));
            findings.flows = stored_flows(&effects::outflows(node, *wallet, &receipt.logs, before).await);
            return Ok(findings);
        }
        let flows = evm_flows(flows)?;
        if let Some(overwrite) = flows.iter().find(|flow| flow.owner == *wallet && flow.kind.overwrites()) {
            findings.unspent = self.unspent_before(overwrite, receipt).await?;
        }
        Ok(findings)
    }

    /// What was left of an allowance frees budget. It was read before the block was final, when a node may
    /// have answered for another block, so it is read again if the node still can.
    async fn confirm(&self, transaction: &WatchedTransaction, mut known: Mined) -> Result<Option<Evidence>> {
        let version = transaction.versions.iter().find(|version| version.attempt == known.attempt);
        let frees_budget = unspent_amounts(&mut known.findings).into_iter().flatten().any(|it| !it.is_zero());
        if let Some(version) = version.filter(|_| frees_budget) {
            let receipt = self.snapshot.node.receipt(parse_hash(&known.receipt.tx_hash)?).await?;
            let Some(receipt) = narrowed(&transaction.plan, receipt)? else { return Ok(None) };
            let mut again = self.findings(&transaction.plan, version, &receipt).await?;
            for pair in unspent_amounts(&mut known.findings).into_iter().zip(unspent_amounts(&mut again)) {
                if let (Some(first), Some(second)) = pair {
                    *first = (*first).min(*second);
                }
            }
        }
        Ok(Some(included(transaction, known, true)))
    }

    async fn news_of(&self, transaction: &WatchedTransaction) -> Result<Option<Evidence>> {
        let mut block_stands = None;
        if let Some(known) = &transaction.mined {
            let block = known.receipt.block_number;
            block_stands = self.snapshot.has_block(block, parse_hash(&known.receipt.block_hash)?).await?;
            if block_stands == Some(true) {
                if !self.snapshot.is_deep(block) {
                    return Ok(None);
                }
                return self.confirm(transaction, known.clone()).await;
            }
        }
        for version in transaction.versions.iter().rev() {
            let receipt = self.snapshot.receipt(parse_hash(&version.hash)?).await?;
            let Some(receipt) = narrowed(&transaction.plan, receipt)? else { continue };
            let mined = mined(
                &transaction.plan,
                version,
                &receipt,
                self.findings(&transaction.plan, version, &receipt).await?,
            );
            if transaction.mined.as_ref() == Some(&mined) {
                return Ok(None);
            }
            return Ok(Some(included(transaction, mined, false)));
        }
        // A missing receipt alone proves nothing: the node may lag.
        let is_gone = block_stands == Some(false) || !is_below_count(self.snapshot, transaction);
        if transaction.mined.is_some() && is_gone {
            return Ok(Some(Evidence::Reorged { payment: transaction.payment, guard: transaction.guard }));
        }
        Ok(None)
    }

    /// A receipt that was just found may be deep enough already, and then needs no second pass.
    async fn judge_finality(&self, evidence: &mut [Evidence]) -> Result<()> {
        let snapshot = self.snapshot;
        let mut later_head: Option<Head> = None;
        for found in evidence {
            let Evidence::Included { mined, is_final: is_final @ false, .. } = found else { continue };
            let block = mined.receipt.block_number;
            let hash = parse_hash(&mined.receipt.block_hash)?;
            if block > snapshot.head.number && later_head.is_none() {
                later_head = Some(snapshot.node.head().await?);
            }
            let head = later_head.as_ref().unwrap_or(&snapshot.head);
            if snapshot.is_deep_under(block, head.number) {
                *is_final = head.hash == hash || snapshot.has_block(block, hash).await? == Some(true);
            }
        }
        Ok(())
    }
}

fn included(transaction: &WatchedTransaction, mined: Mined, is_final: bool) -> Evidence {
    Evidence::Included {
        payment: transaction.payment,
        guard: transaction.guard,
        mined: Box::new(mined),
        is_final,
    }
}

fn is_below_count(snapshot: &ChainSnapshot, transaction: &WatchedTransaction) -> bool {
    transaction.guard.nonce().is_some_and(|nonce| nonce < snapshot.count)
}

/// A block is looked at again when it is deep enough, or when there is a sign of a reorg.
fn worth_asking<'a>(
    snapshot: &ChainSnapshot,
    transactions: &'a [WatchedTransaction],
) -> Vec<&'a WatchedTransaction> {
    let newest_mined = transactions.iter().rposition(|transaction| transaction.mined.is_some());
    let mut chosen = Vec::new();
    for (position, transaction) in transactions.iter().enumerate() {
        let is_due =
            transaction.mined.as_ref().is_none_or(|mined| snapshot.is_deep(mined.receipt.block_number));
        // No count tells that an operation's block is gone, but the newest one's would be gone too.
        let may_be_gone = !is_below_count(snapshot, transaction) && !transaction.plan.is_user_operation();
        if is_due || may_be_gone || Some(position) == newest_mined {
            chosen.push(transaction);
        }
    }
    chosen
}

/// Returns those whose nonce is used, and that have no receipt.
pub async fn observe_transactions<'a>(
    snapshot: &ChainSnapshot,
    transactions: &'a [WatchedTransaction],
    seen: &mut Observation,
) -> Vec<&'a WatchedTransaction> {
    let reader = match own_transfers(transactions) {
        Ok(own_transfers) => Reader { snapshot, own_transfers },
        Err(error) => {
            seen.failure = Some(error);
            return Vec::new();
        }
    };
    let asked = worth_asking(snapshot, transactions);
    let questions: Vec<_> = asked.iter().map(|transaction| reader.news_of(transaction)).collect();
    let answers: Vec<_> = stream::iter(questions).buffered(AT_ONCE).collect().await;

    let mut unexplained = Vec::new();
    for (transaction, answer) in asked.into_iter().zip(answers) {
        match answer {
            Ok(Some(evidence)) => seen.evidence.push(evidence),
            Ok(None) if transaction.mined.is_none() && is_below_count(snapshot, transaction) => {
                unexplained.push(transaction)
            }
            Ok(None) => {}
            Err(error) => seen.failure = Some(error),
        }
    }
    if let Err(error) = reader.judge_finality(&mut seen.evidence).await {
        seen.failure = Some(error);
    }
    unexplained
}
