//! Finds the bundles that ran user operations, or proves the operations dead.
//!
//! The entry point's logs find them. Logs that show nothing prove nothing, so death is proven by its nonce.

use std::collections::HashMap;

use agentpay_protocol::guard::Guard;
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{Evidence, Observation, Proof, WatchedTransaction};
use agentpay_rpc::RpcError;
use alloy_primitives::B256;
use uuid::Uuid;

use super::expiring::mined_as;
use super::snapshot::ChainSnapshot;
use crate::node::{At, MOST_LOG_REQUESTS, Order, RpcResult};
use crate::operation::contracts::is_nonce_used;
use crate::operation::encoding::Envelope;
use crate::operation::receipt::{Ran, operations_of};

/// Each takes calls of its own, so the others wait for the next pass.
const PROOFS_PER_PASS: usize = 16;
/// Logs are searched this far back for operations that are still valid.
const MOST_BLOCKS_SEARCHED: u64 = 1_000;
/// What no endpoint could tell is asked again after this long, by the chain's clock.
const UNPROVABLE_FOR_SECONDS: u64 = 60;

struct Wanted {
    transaction: WatchedTransaction,
    hash: B256,
    nonce: U256,
    until: u64,
}

/// The use of a nonce, as a log tells it.
struct Use {
    ran: Ran,
    bundle: B256,
    block: u64,
}

enum Fate {
    Mined { bundle: B256, block: u64 },
    Dead { block: u64 },
    Open,
    Unprovable(String),
}

#[derive(Default)]
pub struct UserOperations {
    /// By payment, the chain's time before which it is not asked about again.
    resting_until: HashMap<Uuid, u64>,
    are_open: bool,
}

impl Use {
    fn as_fate(&self) -> Fate {
        Fate::Mined { bundle: self.bundle, block: self.block }
    }
}

impl Wanted {
    fn of(transaction: WatchedTransaction) -> Result<Self> {
        let Guard::Expiring { until } = transaction.guard else {
            return Err(Error::internal("the user operation does not expire"));
        };
        let envelope = Envelope::read(&transaction.payload)?;
        Ok(Self { hash: envelope.hash(), nonce: envelope.user_operation.nonce, until, transaction })
    }

    fn signed_at(&self) -> u64 {
        self.transaction.signed_at_block.unwrap_or(0)
    }

    /// Another operation on its nonce is an earlier one of the same payment that came too late and failed,
    /// or one that another ledger signed. The comparison with the chain reports that one.
    fn is_settled_by(&self, found: &Use) -> bool {
        found.ran.hash == self.hash || !found.ran.success
    }
}

/// Reads from `from` to the head, and stops early once it has found `until_nonce`.
async fn uses(
    snapshot: &ChainSnapshot,
    from: u64,
    until_nonce: Option<U256>,
) -> RpcResult<HashMap<U256, Use>> {
    let filter = operations_of(snapshot.wallet);
    let mut unread = from..snapshot.head.number + 1;
    let mut found = HashMap::new();
    for _ in 0..MOST_LOG_REQUESTS {
        if unread.is_empty() || until_nonce.is_some_and(|nonce| found.contains_key(&nonce)) {
            break;
        }
        let page = snapshot.node.log_page(&filter, unread.clone(), Order::OldestFirst).await?;
        unread.start = page.blocks.end;
        for log in &page.logs {
            if let (Some(ran), Some(bundle), Some(block)) =
                (Ran::read(log), log.transaction_hash, log.block_number)
            {
                found.insert(ran.nonce, Use { ran, bundle, block: block.to() });
            }
        }
    }
    Ok(found)
}

/// For one whose time is over by the head.
async fn fate_after_its_end(snapshot: &ChainSnapshot, wanted: &Wanted) -> RpcResult<Fate> {
    let ChainSnapshot { node, wallet, head, confirmations, .. } = snapshot;
    let last_final = (head.number + 1).saturating_sub(*confirmations);
    // Asked first, so that the nonce is read from a chain that has this block.
    let has_ended = node.block(last_final).await?.is_some_and(|block| block.timestamp >= wanted.until);
    if !is_nonce_used(node, *wallet, wanted.nonce, At::Block(head.number)).await? {
        return Ok(if has_ended { Fate::Dead { block: last_final } } else { Fate::Open });
    }
    let from = wanted.signed_at().saturating_sub(*confirmations);
    Ok(match uses(snapshot, from, Some(wanted.nonce)).await?.get(&wanted.nonce) {
        Some(found) if wanted.is_settled_by(found) => found.as_fate(),
        Some(found) if has_ended && snapshot.is_deep(found.block) => Fate::Dead { block: last_final },
        Some(_) => Fate::Open,
        None => Fate::Unprovable("the endpoint has its nonce as used, and no log of that".into()),
    })
}

impl UserOperations {
    /// Whether one may be mined or end soon.
    pub fn are_open(&self) -> bool {
        self.are_open
    }

    /// Returns those that are in a block, each with the hash of its bundle.
    pub async fn locate(
        &mut self,
        snapshot: &ChainSnapshot,
        transactions: Vec<WatchedTransaction>,
        seen: &mut Observation,
    ) -> Vec<WatchedTransaction> {
        let head = &snapshot.head;
        self.resting_until.retain(|_, until| head.timestamp < *until);
        let mut located = Vec::new();
        let mut missing = Vec::new();
        for transaction in transactions {
            if let Some(mined) = transaction.mined.clone() {
                located.push((mined.receipt.block_number, mined_as(transaction, mined.receipt.tx_hash)));
            } else if !self.resting_until.contains_key(&transaction.payment) {
                match Wanted::of(transaction) {
                    Ok(wanted) => missing.push(wanted),
                    Err(error) => seen.failure = Some(error),
                }
            }
        }
        self.are_open = !missing.is_empty();

        let mut recent = HashMap::new();
        let valid = missing.iter().filter(|wanted| head.timestamp < wanted.until);
        if let Some(oldest) = valid.map(Wanted::signed_at).min() {
            match uses(snapshot, oldest.max(head.number.saturating_sub(MOST_BLOCKS_SEARCHED)), None).await {
                Ok(found) => recent = found,
                Err(error) => seen.failure = Some(error.into()),
            }
        }
        let mut proofs_left = PROOFS_PER_PASS;
        for wanted in missing {
            let fate = match recent.get(&wanted.nonce) {
                Some(found) if wanted.is_settled_by(found) => Ok(found.as_fate()),
                _ if head.timestamp < wanted.until || proofs_left == 0 => Ok(Fate::Open),
                _ => {
                    proofs_left -= 1;
                    fate_after_its_end(snapshot, &wanted).await
                }
            };
            let WatchedTransaction { payment, guard, .. } = wanted.transaction;
            match fate {
                Ok(Fate::Mined { bundle, block }) => {
                    located.push((block, mined_as(wanted.transaction, bundle.to_string())));
                }
                Ok(Fate::Open) => {}
                Ok(Fate::Dead { block }) => {
                    seen.evidence.push(Evidence::Dead { payment, guard, proof: Proof::Expired { block } });
                }
                Ok(Fate::Unprovable(why)) | Err(RpcError::Rejected { message: why, .. }) => {
                    self.resting_until.insert(payment, head.timestamp + UNPROVABLE_FOR_SECONDS);
                    snapshot.node.0.rotate();
                    seen.evidence.push(Evidence::Unprovable { payment, guard, why });
                }
                Err(error) => seen.failure = Some(error.into()),
            }
        }
        // Each replaces the paymaster's allowance of the one before, so they are settled in this order.
        located.sort_by_key(|(block, _)| *block);
        located.into_iter().map(|(_, transaction)| transaction).collect()
    }
}
