//! Finds out from a trusted node what became of each transaction.

use std::collections::BTreeSet;

use agentpay_chain::address::parse_hash;
use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_chain::node::{At, Receipt};
use agentpay_chain::search::{Scan, Sighting, find_by_nonce};
use agentpay_chain::{B256, RpcError, effects, fees};
use agentpay_ledger::{Intention, Mined, Payment, Stage};
use agentpay_protocol::{Error, Result, U256, Wei, view};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::{BATCH, Follower, Scene, delegation, settle, still_open};
use crate::outside::nonces::note_mined_count;
use crate::pay::plan::{self, Plan};

/// Receipts are also asked for this many nonces past the node's count, which may be stale if it stands still.
const LOOK_AHEAD: u64 = 4;
const AT_ONCE: usize = 8;
const SEARCHES_PER_PASS: usize = 4;

/// What a mined transaction did.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    /// The logs show every transfer and allowance that the calldata asked for.
    pub as_asked: bool,
    /// For a simulated call, what it really took and allowed.
    pub flows: Vec<Flow>,
    /// For a new allowance, how much of the one before it was still unspent, if the node could say.
    pub unspent: Option<U256>,
}

impl Findings {
    pub fn of(mined: &Mined) -> Result<Self> {
        Self::deserialize(&mined.findings).map_err(Error::internal)
    }
}

enum News {
    None,
    Mined {
        mined: Mined,
        is_final: bool,
    },
    /// Its block is gone.
    Unmined,
}

pub struct Search {
    scan: Scan,
    found: Option<Sighting>,
}

fn mined(payment: &Payment, attempt: usize, receipt: &Receipt, findings: &Findings) -> Result<Mined> {
    let receipt = view::Receipt {
        tx_hash: receipt.transaction_hash.to_string(),
        block_number: receipt.block_number,
        block_hash: receipt.block_hash.to_string(),
        transaction_index: receipt.transaction_index,
        success: receipt.status == 1,
        fee_wei: Wei(fees::paid(receipt, payment.attempts[attempt].price.max_fee_per_gas.0)),
    };
    Ok(Mined { attempt, receipt, findings: serde_json::to_value(findings).map_err(Error::internal)? })
}

fn as_asked(plan: &Plan, receipt: &Receipt) -> bool {
    match plan {
        Plan::Transaction { simulated: false, flows, .. } => {
            flows.iter().all(|flow| effects::shows(&receipt.logs, flow))
        }
        _ => true,
    }
}

/// A receipt from an endpoint that is not believed. Without findings, it is read anew from one that is.
pub fn hearsay(payment: &Payment, attempt: usize, receipt: &Receipt) -> Result<Mined> {
    let findings = Findings { as_asked: as_asked(&plan::of(payment)?, receipt), ..Findings::default() };
    let mut mined = mined(payment, attempt, receipt, &findings)?;
    mined.receipt.block_hash = B256::ZERO.to_string();
    Ok(mined)
}

impl Scene {
    async fn findings(
        &self,
        payment: &Payment,
        attempt: usize,
        receipt: &Receipt,
        ours: &[B256],
    ) -> Result<Findings> {
        let plan = plan::of(payment)?;
        let mut findings = Findings { as_asked: as_asked(&plan, receipt), ..Findings::default() };
        if receipt.status != 1 || payment.attempts[attempt].intention != Intention::Pay {
            return Ok(findings);
        }
        let Plan::Transaction { simulated, flows, .. } = plan else { return Ok(findings) };
        let overwrites = |flow: &&Flow| {
            flow.owner == self.wallet
                && matches!(flow.kind, FlowKind::SetAllowance | FlowKind::SetPermit2Allowance)
        };
        if simulated {
            let before = At::Block(receipt.block_number.saturating_sub(1));
            findings.flows = effects::outflows(&self.node, self.wallet, &receipt.logs, before).await;
        } else if let Some(flow) = flows.iter().find(overwrites) {
            findings.unspent = match effects::unspent_before(&self.node, flow, receipt, ours).await {
                Ok(unspent) => Some(unspent),
                Err(RpcError::Rejected { .. }) => None,
                Err(error) => return Err(error.into()),
            };
        }
        Ok(findings)
    }

    /// What was left of an allowance frees budget. It was read before the block was final, when a node may
    /// have answered for another block, so it is read again if the node still can.
    async fn confirm_findings(&self, payment: &Payment, mut known: Mined, ours: &[B256]) -> Result<News> {
        let mut findings = Findings::of(&known)?;
        if let Some(first) = findings.unspent.filter(|unspent| !unspent.is_zero()) {
            let Some(receipt) = self.node.receipt(parse_hash(&known.receipt.tx_hash)?).await? else {
                return Ok(News::None);
            };
            let again = self.findings(payment, known.attempt, &receipt, ours).await?;
            findings.unspent = Some(first.min(again.unspent.unwrap_or(first)));
            known.findings = serde_json::to_value(findings).map_err(Error::internal)?;
        }
        Ok(News::Mined { mined: known, is_final: true })
    }

    async fn news_of(&self, payment: &Payment, ours: &[B256]) -> Result<News> {
        let known = payment.mined.as_ref();
        let mut block_stands = None;
        if let Some(known) = known {
            block_stands =
                self.has_block(known.receipt.block_number, parse_hash(&known.receipt.block_hash)?).await?;
            if block_stands == Some(true) {
                if !self.is_deep(known.receipt.block_number) {
                    return Ok(News::None);
                }
                return self.confirm_findings(payment, known.clone(), ours).await;
            }
        }
        for (attempt, _, signed) in payment.versions().rev() {
            let hash = parse_hash(&signed.hash)?;
            let at_hand = self.receipt.clone().filter(|receipt| receipt.transaction_hash == hash);
            if let Some(receipt) = if at_hand.is_some() { at_hand } else { self.node.receipt(hash).await? } {
                let mined = mined(
                    payment,
                    attempt,
                    &receipt,
                    &self.findings(payment, attempt, &receipt, ours).await?,
                )?;
                return Ok(if known == Some(&mined) {
                    News::None
                } else {
                    News::Mined { mined, is_final: false }
                });
            }
        }
        // A missing receipt alone proves nothing: the node may lag.
        let is_gone = known.is_some() && (block_stands == Some(false) || payment.nonce >= Some(self.count));
        Ok(if is_gone { News::Unmined } else { News::None })
    }
}

impl Follower {
    pub(super) async fn observe(&mut self, scene: &mut Scene) -> Result<()> {
        let (count, head, depth) = (scene.count, scene.head.number, scene.network.confirmations);
        let look_ahead = if self.note_count(count) { 0 } else { LOOK_AHEAD };
        let (watched, ours, delegated) = self
            .job(move |tx, lane| {
                let mut state = tx.lane(lane)?;
                if note_mined_count(tx, lane, &mut state, count)? {
                    tx.save_lane(lane, &state)?;
                }
                let (used, mined) =
                    (state.mined_count.unwrap_or(count), tx.in_lane(lane, Stage::Mined, None, 4 * BATCH)?);
                let taken: BTreeSet<Option<u64>> = mined.iter().map(|payment| payment.nonce).collect();
                // Sending comes first: it is the one that gets a transaction whose bytes two payments share.
                let mut watched = tx.in_lane(lane, Stage::Sending, Some(0..used + look_ahead), BATCH)?;
                watched.extend(tx.in_lane(lane, Stage::Yielded, Some(0..used), BATCH)?);
                watched.extend(tx.in_lane(lane, Stage::Unsent, Some(0..used), BATCH)?);
                watched.retain(|payment| !taken.contains(&payment.nonce));
                let plain_transfers = watched
                    .iter()
                    .chain(&mined)
                    .filter(|payment| payment.summary.command == "transfer")
                    .flat_map(Payment::versions);
                let ours = plain_transfers
                    .map(|(.., signed)| parse_hash(&signed.hash))
                    .collect::<Result<Vec<_>>>()?;
                // A block is looked at again when it is deep enough, or when there is a sign of a reorg.
                let newest = mined.last().map(|payment| payment.id);
                let wants_a_look = |payment: &Payment| {
                    let is_deep = payment
                        .mined
                        .as_ref()
                        .is_some_and(|mined| mined.receipt.block_number + depth <= head + 1);
                    is_deep || payment.nonce >= Some(count) || Some(payment.id) == newest
                };
                let mut delegated = Vec::new();
                for (nonce, _) in delegation::abandoned(tx, &state)? {
                    if nonce < count && !taken.contains(&Some(nonce)) {
                        delegated.push(nonce);
                    }
                }
                Ok(([mined.into_iter().filter(wants_a_look).collect(), watched].concat(), ours, delegated))
            })
            .await?;

        let (mut news, mut outcome) = (Vec::new(), Ok(()));
        let view: &Scene = scene;
        let asking: Vec<_> = watched.iter().map(|payment| view.news_of(payment, &ours)).collect();
        for answer in futures_util::stream::iter(asking).buffered(AT_ONCE).collect::<Vec<_>>().await {
            news.push(answer.map_err(|error| outcome = Err(error)).ok());
        }
        self.judge_finality(scene, &mut news).await?;

        let unexplained: BTreeSet<u64> = watched
            .iter()
            .zip(&news)
            .filter(|(payment, news)| matches!(news, Some(News::None)) && payment.mined.is_none())
            .filter_map(|(payment, _)| payment.nonce.filter(|nonce| *nonce < count))
            .chain(delegated)
            .collect();
        let updates: Vec<_> = watched
            .iter()
            .zip(news)
            .filter_map(|(payment, news)| Some((payment.id, payment.nonce, news?)))
            .collect();
        if updates.iter().any(|(.., news)| !matches!(news, News::None)) {
            self.job(move |tx, _| {
                for (id, nonce, news) in updates {
                    match (still_open(tx, id, nonce)?, news) {
                        (Some(payment), News::Mined { mined, is_final }) => {
                            settle::mined(tx, payment, mined, is_final)?
                        }
                        (Some(payment), News::Unmined) => settle::unmined(tx, payment)?,
                        _ => {}
                    }
                }
                Ok(())
            })
            .await?;
        }
        self.searches.retain(|nonce, _| unexplained.contains(nonce));
        for nonce in unexplained.into_iter().take(SEARCHES_PER_PASS) {
            let signed_at = watched
                .iter()
                .filter(|payment| payment.nonce == Some(nonce))
                .filter_map(|payment| payment.signed_at_block)
                .min();
            self.explain_nonce(scene, nonce, signed_at).await?;
        }
        outcome
    }

    /// A receipt that was just found may be deep enough already, and then needs no second pass.
    async fn judge_finality(&self, scene: &mut Scene, news: &mut [Option<News>]) -> Result<()> {
        let mut later_head = None;
        for found in news.iter_mut().flatten() {
            let News::Mined { mined, is_final: is_final @ false } = found else { continue };
            let (block, hash) = (mined.receipt.block_number, parse_hash(&mined.receipt.block_hash)?);
            if block > scene.head.number && later_head.is_none() {
                later_head = Some(scene.node.head().await?);
            }
            let height = later_head.as_ref().map_or(scene.head.number, |head| head.number);
            if block.saturating_add(scene.network.confirmations) <= height + 1 {
                *is_final = later_head.as_ref().is_some_and(|head| head.hash == hash)
                    || scene.has_block(block, hash).await? == Some(true);
            }
        }
        Ok(())
    }

    /// A nonce is used and none of our transactions has a receipt. Only the sight of another
    /// transaction on it, in a final block, proves ours dead.
    async fn explain_nonce(&mut self, scene: &Scene, nonce: u64, signed_at: Option<u64>) -> Result<()> {
        let scan = Scan::around(signed_at.unwrap_or(u64::MAX).min(scene.head.number));
        let search = self.searches.entry(nonce).or_insert(Search { scan, found: None });
        if search.found.is_none() {
            search.found =
                find_by_nonce(&scene.node, scene.wallet, nonce, scene.head.number, &mut search.scan).await?;
        }
        let Some(sighting) = search.found.clone() else { return Ok(()) };
        let stands = scene.has_block(sighting.block_number, sighting.block_hash).await?;
        if stands == Some(false) {
            self.searches.remove(&nonce);
            return Ok(());
        }
        let is_final = stands == Some(true) && scene.is_deep(sighting.block_number);
        let is_ours = self.job(move |tx, lane| settle::sighted(tx, lane, nonce, &sighting, is_final)).await?;
        if is_ours {
            // The node has the block and not its receipt; another may have both.
            scene.node.0.rotate();
        }
        Ok(())
    }
}
