//! Transactions that wait in a node's pool, on nonces that the ledger has only unsent signatures for.

use agentpay_chain::address::parse_hash;
use agentpay_ledger::{Payment, Stage};
use agentpay_protocol::Result;

use super::pulls::ChainView;
use crate::Engine;

const MOST_NONCES: u64 = 32;

impl Engine {
    /// How many of them the node does not show to be those signatures. A node that lags shows none, so
    /// this is a reason to wait, and no proof of an outside spend.
    pub(crate) async fn count_doubtful_in_pool(&self, chain: &ChainView) -> Result<u64> {
        let mut count = 0;
        for nonce in chain.mined..chain.pending.min(chain.mined + MOST_NONCES) {
            let lane = chain.lane.clone();
            let reading = self.ledger.run(move |tx| {
                let is_dismissed = nonce < tx.lane(&lane)?.dismissed_count;
                if is_dismissed { Ok(Vec::new()) } else { tx.transactions_on(&lane, nonce..nonce + 1) }
            });
            let payments = reading.await?;
            let is_unsent = |payment: &Payment| matches!(payment.stage(), Stage::Unsent | Stage::Yielded);
            if !payments.is_empty() && payments.iter().all(is_unsent) && !chain.has_one_of(&payments).await? {
                count += 1;
            }
        }
        Ok(count)
    }
}

impl ChainView {
    async fn has_one_of(&self, payments: &[Payment]) -> Result<bool> {
        for payment in payments {
            for (.., signed) in payment.versions().rev() {
                if self.node.transaction(parse_hash(&signed.hash)?).await?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
