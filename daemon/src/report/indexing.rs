//! What the ledger's index holds of each payment. A change to it needs a migration that indexes all anew.

use agentpay_ledger::{IndexEntry, Ledger, Payment, Tx};
use agentpay_protocol::Result;

use super::{search_words, spans, terms};

/// Indexed in one job, so that no payment waits for long.
const BATCH: u32 = 100;

pub fn index_entry(payment: &Payment) -> IndexEntry {
    let mut terms = terms::of(payment);
    terms.extend(search_words::terms_of(payment));
    terms.sort();
    terms.dedup();
    IndexEntry { terms, span: spans::span_of(payment) }
}

/// Indexes a batch of payments if a whole one waits, and says whether it did.
pub async fn index_whole_batch(ledger: &Ledger) -> Result<bool> {
    let index = |tx: &mut Tx| {
        let is_whole = tx.has_unindexed(BATCH)?;
        if is_whole {
            tx.index_some(BATCH, index_entry)?;
        }
        Ok(is_whole)
    };
    ledger.run(index).await
}

/// Before a search, so that the next one need not read the newest payments either.
pub async fn index_newest(ledger: &Ledger) {
    if ledger.write_failure().is_none() {
        // A search is right without it.
        let _ = ledger.run(|tx| tx.index_some(BATCH, index_entry)).await;
    }
}
