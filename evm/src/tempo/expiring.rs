//! Finds a transaction with an expiring nonce on the chain, or proves that it never will be there.
//!
//! The tokens' logs find most at once. Logs that show nothing prove nothing, so death is proven from the
//! state of the last block that could hold the transaction, or else from every such block.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use agentpay_protocol::guard::Guard;
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::WatchedTransaction;
use agentpay_rpc::RpcError;
use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEvent;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::abi::Erc20;
use crate::calldata::Flow;
use crate::convert::{account, evm_flows};
use crate::node::{At, Head, Node, RpcResult};
use crate::tempo_transaction::{NONCE_KEEPER, VALIDITY_SECONDS, id, id_of_told, slot_of, split};
use crate::{effects, search};

/// A transaction lasts about 50 blocks.
const MOST_BLOCKS_READ: u64 = 1_000;
const BLOCKS_AT_ONCE: usize = 4;
/// Logs are searched this far back for transactions that are still valid.
const MOST_BLOCKS_SEARCHED: u64 = 1_000;

pub struct Wanted {
    pub id: B256,
    pub until: u64,
    /// The wallet, or the account whose access key it is.
    sender: Address,
    signed_at_block: Option<u64>,
    flows: Vec<Flow>,
}

pub enum Fate {
    Mined(B256),
    /// This block is the first that was too late for it.
    Expired(u64),
    /// That block is not final yet.
    Open,
    Unprovable(String),
}

impl Wanted {
    pub fn of(transaction: &WatchedTransaction, wallet: Address) -> Result<Self> {
        let Guard::Expiring { until } = transaction.guard else {
            return Err(Error::internal("the transaction does not expire"));
        };
        Ok(Self {
            id: id(&transaction.payload, wallet),
            until,
            sender: split(&transaction.payload).1.unwrap_or(wallet),
            signed_at_block: transaction.signed_at_block,
            flows: evm_flows(&transaction.plan.flows(&account(wallet)))?,
        })
    }

    /// The chain may send a blocked transfer elsewhere, so the payee is not compared.
    fn may_have_logged(&self, logged: &Flow) -> bool {
        self.flows.iter().any(|flow| (flow.token, flow.amount) == (logged.token, logged.amount))
    }
}

/// A transaction that a log has named.
struct Seen {
    block: u64,
    id: Option<B256>,
}

pub struct Finder {
    node: Node,
    /// By hash, so that each is asked for once.
    seen: HashMap<B256, Seen>,
}

impl Finder {
    pub fn new(node: Node) -> Self {
        Self { node, seen: HashMap::new() }
    }

    pub fn hash_of(&self, wanted: &Wanted) -> Option<B256> {
        self.seen.iter().find(|(_, seen)| seen.id == Some(wanted.id)).map(|(hash, _)| *hash)
    }

    /// Forgets all but what is still wanted, and what the next search would meet again.
    pub fn forget_others(&mut self, wanted: &[&Wanted], head: u64) {
        let ids: BTreeSet<B256> = wanted.iter().map(|wanted| wanted.id).collect();
        let is_recent = |seen: &Seen| seen.block + MOST_BLOCKS_SEARCHED >= head;
        self.seen.retain(|_, seen| is_recent(seen) || seen.id.is_some_and(|id| ids.contains(&id)));
    }

    /// For a hash that has no receipt after all.
    pub fn forget(&mut self, hash: B256) {
        self.seen.remove(&hash);
    }

    /// One search serves all that were signed lately.
    pub async fn search_recent_logs(&mut self, wanted: &[&Wanted], head: u64) -> RpcResult<()> {
        let Some(oldest) = wanted.iter().filter_map(|wanted| wanted.signed_at_block).min() else {
            return Ok(());
        };
        self.search_logs(wanted, oldest.max(head.saturating_sub(MOST_BLOCKS_SEARCHED))..head + 1).await
    }

    async fn search_logs(&mut self, wanted: &[&Wanted], blocks: Range<u64>) -> RpcResult<()> {
        let senders: BTreeSet<Address> = wanted.iter().map(|wanted| wanted.sender).collect();
        for sender in senders {
            self.search_logs_of(sender, wanted, blocks.clone()).await?;
        }
        Ok(())
    }

    async fn search_logs_of(
        &mut self,
        sender: Address,
        wanted: &[&Wanted],
        blocks: Range<u64>,
    ) -> RpcResult<()> {
        let tokens: BTreeSet<Address> =
            wanted.iter().flat_map(|it| &it.flows).map(|flow| flow.token).collect();
        if tokens.is_empty() || blocks.is_empty() {
            return Ok(());
        }
        let topics = [Some(Erc20::Transfer::SIGNATURE_HASH), Some(sender.into_word())];
        for log in self.node.logs(&Vec::from_iter(tokens), &topics, blocks.start, blocks.end - 1).await? {
            let (Some(hash), Some(flow)) = (log.transaction_hash, effects::read(&log)) else { continue };
            if self.seen.contains_key(&hash) || !wanted.iter().any(|wanted| wanted.may_have_logged(&flow)) {
                continue;
            }
            if let Some(sent) = self.node.transaction(hash).await? {
                let block = log.block_number.unwrap_or_default().to();
                self.seen.insert(hash, Seen { block, id: sent.tempo_id });
            }
        }
        Ok(())
    }

    /// For one that has ended by the head. `last_final` is the newest block that is deep enough.
    pub async fn fate(&mut self, wanted: &Wanted, head: &Head, last_final: u64) -> RpcResult<Fate> {
        match self.try_fate(wanted, head, last_final).await {
            Err(error @ RpcError::Rejected { .. }) => {
                Ok(Fate::Unprovable(format!("the endpoint does not serve the blocks of its time ({error})")))
            }
            other => other,
        }
    }

    async fn try_fate(&mut self, wanted: &Wanted, head: &Head, last_final: u64) -> RpcResult<Fate> {
        let lacks_blocks = || Fate::Unprovable("the endpoint no longer has the blocks of its time".into());
        let end = search::first_block_since(&self.node, wanted.until, head.number, head.timestamp).await?;
        if end > last_final {
            return Ok(Fate::Open);
        }
        // On a node that has forgotten those blocks, the search ends at the oldest one that it has.
        let last = end.saturating_sub(1);
        if self.node.block(last).await?.is_none_or(|block| block.timestamp >= wanted.until) {
            return Ok(lacks_blocks());
        }
        let first = match wanted.signed_at_block {
            Some(block) => block,
            None => {
                let signed_at = wanted.until.saturating_sub(VALIDITY_SECONDS);
                search::first_block_since(&self.node, signed_at, head.number, head.timestamp)
                    .await?
                    .saturating_sub(1)
            }
        };

        // The slot rests on the chain's layout of storage, so it counts only if the logs agree.
        let are_logs_read = unless_refused(self.search_logs(&[wanted], first..end).await)?.is_some();
        if let Some(hash) = self.hash_of(wanted) {
            return Ok(Fate::Mined(hash));
        }
        let slot = unless_refused(self.read_slot(wanted, last).await)?;
        if are_logs_read && slot == Some(U256::ZERO) {
            return Ok(Fate::Expired(end));
        }
        if end.saturating_sub(first) > MOST_BLOCKS_READ {
            return Ok(Fate::Unprovable("the endpoint has no state of its time, and too many blocks".into()));
        }
        let mut blocks =
            stream::iter(first..end).map(|block| ids_in(self.node.clone(), block)).buffered(BLOCKS_AT_ONCE);
        while let Some(ids) = blocks.next().await {
            let Some(ids) = ids? else { return Ok(lacks_blocks()) };
            if let Some(hash) = ids.get(&wanted.id) {
                return Ok(Fate::Mined(*hash));
            }
        }
        if slot.is_some_and(|slot| !slot.is_zero()) {
            return Ok(Fate::Unprovable("the endpoint has its nonce as used, and no block with it".into()));
        }
        Ok(Fate::Expired(end))
    }

    /// The chain erases a slot only once its transaction has expired, and `last` is earlier.
    async fn read_slot(&self, wanted: &Wanted, last: u64) -> RpcResult<U256> {
        self.node.ask("eth_getStorageAt", json!([NONCE_KEEPER, slot_of(wanted.id), At::Block(last)])).await
    }
}

fn unless_refused<T>(answer: RpcResult<T>) -> RpcResult<Option<T>> {
    match answer {
        Err(RpcError::Rejected { .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// The hashes of a block's transactions, by their ids. `None` where the node lacks the block.
async fn ids_in(node: Node, number: u64) -> RpcResult<Option<HashMap<B256, B256>>> {
    #[derive(Deserialize)]
    struct Block {
        transactions: Vec<Value>,
    }
    let block: Option<Block> = node.ask("eth_getBlockByNumber", json!([At::Block(number), true])).await?;
    let Some(block) = block else { return Ok(None) };
    let mut hashes = HashMap::new();
    for transaction in &block.transactions {
        // A block that lists only hashes would otherwise pass for one without the transaction.
        let hash = B256::deserialize(&transaction["hash"])
            .map_err(|_| RpcError::Unavailable(format!("its block {number} is unreadable")))?;
        hashes.extend(id_of_told(transaction).map(|id| (id, hash)));
    }
    Ok(Some(hashes))
}
