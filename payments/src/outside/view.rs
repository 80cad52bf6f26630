//! One wallet on one network, as a trusted node has it now.

use std::sync::Arc;

use agentpay_ledger::{Lane, LaneState, Ledger, Payment, Stage, Tx};
use agentpay_protocol::Result;
use agentpay_protocol::account::AccountId;
use agentpay_rail::{CctpReader, Chain, Head, History, NonceCounts, NonceHistory, Rails, unsupported};
use futures_util::try_join;

use super::nonces::needs_dated_start;
use crate::names;
use crate::networks::Networks;

/// A chain's clock may be this far behind ours.
const CLOCK_MARGIN_SECONDS: u64 = 300;
const MOST_POOL_NONCES: u64 = 32;

pub struct ChainView {
    pub ledger: Ledger,
    pub rails: Rails,
    pub lane: Lane,
    pub wallet: AccountId,
    pub head: Head,
    /// Zero on a network without nonces.
    pub counts: NonceCounts,
    chain: Arc<dyn Chain>,
}

async fn read_counts(chain: &dyn Chain, wallet: &AccountId) -> Result<NonceCounts> {
    let Some(sequences) = chain.sequences() else { return Ok(NonceCounts { mined: 0, pending: 0 }) };
    let (mined, pending) = try_join!(sequences.mined_count(wallet), sequences.pending_count(wallet))?;
    Ok(NonceCounts { mined, pending: pending.max(mined) })
}

/// Newest first.
fn hashes(payments: &[Payment]) -> Vec<&str> {
    let mut hashes = Vec::new();
    for payment in payments {
        hashes.extend(payment.versions().rev().map(|(.., signed)| signed.hash.as_str()));
    }
    hashes
}

impl ChainView {
    pub async fn read(ledger: &Ledger, networks: &Networks, lane: &Lane) -> Result<Self> {
        let chain = networks.trusted(names::stored_network(&ledger.config().settings, &lane.network)?)?;
        let wallet = lane.account(&ledger.config().settings);
        let (head, counts) = try_join!(chain.head(), read_counts(chain.as_ref(), &wallet))?;
        Ok(Self {
            ledger: ledger.clone(),
            rails: networks.rails,
            lane: lane.clone(),
            wallet,
            head,
            counts,
            chain,
        })
    }

    pub fn history(&self) -> Result<&dyn History> {
        self.chain.history().ok_or_else(|| unsupported("reading a wallet's past"))
    }

    pub fn cctp(&self) -> Result<&dyn CctpReader> {
        self.chain.cctp()
    }

    pub fn has_nonces(&self) -> bool {
        self.chain.sequences().is_some()
    }

    /// Whether the daemon sends transactions for it that take none of its nonces, so that only time keeps two
    /// ledgers from both paying.
    pub fn sends_without_nonces(&self) -> bool {
        let config = self.ledger.config();
        let mut treasuries = config.settings.treasuries_of(&self.lane.wallet, &self.lane.network);
        !self.has_nonces() || treasuries.any(|treasury| treasury.source.access.is_sent_by_owner())
    }

    pub fn counts_every_transaction(&self) -> bool {
        self.chain.counts_every_transaction()
    }

    pub fn nonce_history(&self) -> Result<&dyn NonceHistory> {
        self.history()?.nonces().ok_or_else(|| unsupported("nonces"))
    }

    /// Those that are configured on its network.
    pub fn tokens(&self) -> Result<Vec<AccountId>> {
        let rail = self.rails.of(&self.lane.network)?;
        let mut tokens = Vec::new();
        for token in &self.ledger.config().settings.tokens {
            if token.asset.network == self.lane.network {
                tokens.extend(rail.token_of(&token.asset.id));
            }
        }
        Ok(tokens)
    }

    pub async fn job<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx, &Lane) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.ledger.run_in_lane(&self.lane, work).await
    }

    /// The lane's state, with the block and the nonce from which the ledger answers for the wallet. The
    /// nonce stays unknown only for an imported key on a node that has forgotten that block's state.
    pub async fn find_start(&self) -> Result<LaneState> {
        let state = self.job(|tx, lane| tx.lane(lane)).await?;
        if state.unread_block.is_some() && state.first_count.is_some() {
            return Ok(state);
        }
        let settings = &self.ledger.config().settings;
        let wallet = names::wallet(settings, Some(&self.lane.wallet))?;
        let since = wallet.known_since.as_second().unsigned_abs().saturating_sub(CLOCK_MARGIN_SECONDS);
        let block = match state.unread_block {
            Some(block) => block,
            None => self.history()?.first_block_since(since, self.head.number, self.head.timestamp).await?,
        };
        let count = if !wallet.imported {
            Some(0)
        } else if self.counts.mined == 0 || !needs_dated_start(settings, &self.lane, &state) {
            Some(self.counts.mined)
        } else if block == 0 {
            Some(0)
        } else {
            self.nonce_history()?.count_at(&self.wallet, block - 1).await?
        };
        self.job(move |tx, lane| save_start(tx, lane, block, count)).await
    }

    pub async fn has_a_receipt(&self, payments: &[Payment]) -> Result<bool> {
        for hash in hashes(payments) {
            if self.nonce_history()?.is_mined(hash).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn knows_one_of(&self, payments: &[Payment]) -> Result<bool> {
        for hash in hashes(payments) {
            if self.nonce_history()?.is_known(hash).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Of the transactions in the node's pool, on nonces that the ledger has only unsent signatures for:
    /// how many the node does not show to be those signatures. A node that lags shows none, so this is a
    /// reason to wait, and no proof of an outside spend.
    pub async fn count_doubtful_in_pool(&self) -> Result<u64> {
        let NonceCounts { mined, pending } = self.counts;
        let is_unsent = |payment: &Payment| matches!(payment.stage(), Stage::Unsent | Stage::Yielded);
        let mut count = 0;
        for nonce in mined..pending.min(mined + MOST_POOL_NONCES) {
            let payments = self.job(move |tx, lane| undismissed_on(tx, lane, nonce)).await?;
            if !payments.is_empty() && payments.iter().all(is_unsent) && !self.knows_one_of(&payments).await?
            {
                count += 1;
            }
        }
        Ok(count)
    }
}

fn save_start(tx: &mut Tx, lane: &Lane, block: u64, count: Option<u64>) -> Result<LaneState> {
    let mut state = tx.lane(lane)?;
    state.unread_block.get_or_insert(block);
    state.first_count = state.first_count.or(count);
    state.mined_count = state.mined_count.or(count);
    tx.save_lane(lane, &state)?;
    Ok(state)
}

fn undismissed_on(tx: &Tx, lane: &Lane, nonce: u64) -> Result<Vec<Payment>> {
    if nonce < tx.lane(lane)?.dismissed_count {
        return Ok(Vec::new());
    }
    tx.transactions_on(lane, nonce..nonce + 1)
}
