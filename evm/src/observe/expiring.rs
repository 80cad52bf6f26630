//! Gives Tempo's expiring transactions the hashes under which they were mined, or proves them dead.

use std::collections::HashMap;

use agentpay_protocol::Result;
use agentpay_protocol::attempt::{Intention, Price};
use agentpay_rail::{Evidence, Observation, Proof, Version, WatchedTransaction};
use alloy_primitives::B256;

use super::snapshot::ChainSnapshot;
use crate::node::Node;
use crate::tempo::expiring::{Fate, Finder, Wanted};

/// Each takes calls of its own, so the others wait for the next pass.
const PROOFS_PER_PASS: usize = 16;
/// What no endpoint could tell is asked again after this long, by the chain's clock.
const UNPROVABLE_FOR_SECONDS: u64 = 60;

pub struct ExpiringTransactions {
    finder: Finder,
    /// By id, the chain's time before which it is not asked about again.
    resting_until: HashMap<B256, u64>,
    are_open: bool,
}

/// A ledger may have lost the commit that stored the signature, after it was released.
pub fn mined_as(mut transaction: WatchedTransaction, hash: String) -> WatchedTransaction {
    let price = transaction.versions.last().map_or_else(Price::default, |version| version.price);
    transaction.versions =
        vec![Version { attempt: transaction.attempt, hash, intention: Intention::Pay, price }];
    transaction
}

/// Nobody else signs a draw, so it is nearly always mined under its own hash. That finds one that reverted,
/// too. A failure here only leaves it to the search.
async fn mined_hash_of_draw(snapshot: &ChainSnapshot, transaction: &WatchedTransaction) -> Option<String> {
    transaction.plan.treasury()?;
    let hash = &transaction.versions.last()?.hash;
    snapshot.receipt(hash.parse().ok()?).await.ok()??;
    Some(hash.clone())
}

impl ExpiringTransactions {
    pub fn new(node: Node) -> Self {
        Self { finder: Finder::new(node), resting_until: HashMap::new(), are_open: false }
    }

    /// Whether one may be mined or end within seconds.
    pub fn are_open(&self) -> bool {
        self.are_open
    }

    /// Returns those that are in a block, each with its hash there.
    pub async fn locate(
        &mut self,
        snapshot: &ChainSnapshot,
        transactions: Vec<WatchedTransaction>,
        seen: &mut Observation,
    ) -> Vec<WatchedTransaction> {
        let mut located = Vec::new();
        let mut missing = Vec::new();
        for transaction in transactions {
            match (transaction.mined.clone(), Wanted::of(&transaction, snapshot.wallet)) {
                (Some(mined), Ok(wanted)) => {
                    // If its block goes, it may come back under another sponsor's hash.
                    if let Some(hash) = self.finder.hash_of(&wanted) {
                        self.finder.forget(hash);
                    }
                    located.push(mined_as(transaction, mined.receipt.tx_hash));
                }
                (None, Ok(wanted)) => match mined_hash_of_draw(snapshot, &transaction).await {
                    Some(hash) => located.push(mined_as(transaction, hash)),
                    None => missing.push((transaction, wanted)),
                },
                (_, Err(error)) => seen.failure = Some(error),
            }
        }
        let head = &snapshot.head;
        self.resting_until.retain(|_, until| head.timestamp < *until);
        missing.retain(|(_, wanted)| !self.resting_until.contains_key(&wanted.id));
        self.are_open = !missing.is_empty();

        let mut wanted: Vec<&Wanted> = missing.iter().map(|(_, wanted)| wanted).collect();
        self.finder.forget_others(&wanted, head.number);
        wanted.retain(|wanted| head.timestamp < wanted.until);
        if let Err(error) = self.finder.search_recent_logs(&wanted, head.number).await {
            seen.failure = Some(error.into());
        }
        let mut proofs_left = PROOFS_PER_PASS;
        for (transaction, wanted) in missing {
            match self.fate(snapshot, &wanted, &mut proofs_left).await {
                Ok(Fate::Mined(hash)) => located.push(mined_as(transaction, hash.to_string())),
                Ok(Fate::Open) => {}
                Ok(Fate::Expired(block)) => {
                    let WatchedTransaction { payment, guard, .. } = transaction;
                    seen.evidence.push(Evidence::Dead { payment, guard, proof: Proof::Expired { block } });
                }
                Ok(Fate::Unprovable(why)) => {
                    let WatchedTransaction { payment, guard, .. } = transaction;
                    self.resting_until.insert(wanted.id, head.timestamp + UNPROVABLE_FOR_SECONDS);
                    snapshot.node.0.rotate();
                    seen.evidence.push(Evidence::Unprovable { payment, guard, why });
                }
                Err(error) => seen.failure = Some(error),
            }
        }
        located
    }

    async fn fate(
        &mut self,
        snapshot: &ChainSnapshot,
        wanted: &Wanted,
        proofs_left: &mut usize,
    ) -> Result<Fate> {
        if let Some(hash) = self.finder.hash_of(wanted) {
            if snapshot.receipt(hash).await?.is_some() {
                return Ok(Fate::Mined(hash));
            }
            self.finder.forget(hash);
            return Ok(Fate::Open);
        }
        let head = &snapshot.head;
        if head.timestamp < wanted.until || *proofs_left == 0 {
            return Ok(Fate::Open);
        }
        *proofs_left -= 1;
        let last_final = (head.number + 1).saturating_sub(snapshot.confirmations);
        Ok(self.finder.fate(wanted, head, last_final).await?)
    }
}
