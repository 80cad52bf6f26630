//! What the history and `request --wait` ask of a network.

use std::ops::Range;

use agentpay_protocol::account::AccountId;
use agentpay_protocol::{Result, U256};
use async_trait::async_trait;
use jiff::Timestamp;

const FIRST_SEARCH_SECONDS: u64 = 2 * 24 * 3_600;
/// A chain's clock may be this far behind ours.
const CLOCK_MARGIN_SECONDS: u64 = 600;

/// Money that came in. Its amount is never zero: thieves send nothing to plant an address in the history.
pub struct Inflow {
    pub hash: String,
    /// With the hash, it tells this one from all others on the network. It is stored, so it never changes.
    pub position: String,
    pub time: Timestamp,
    /// `None` for the native token.
    pub token: Option<AccountId>,
    /// The address of all zeros where the chain names nobody, as for tokens that were minted.
    pub sender: AccountId,
    pub amount: U256,
    /// A stranger's text.
    pub memo: Option<String>,
}

pub struct Page {
    /// Those that were read. They are never none.
    pub blocks: Range<u64>,
    pub inflows: Vec<Inflow>,
}

/// Where the final blocks end.
pub struct FinalEnd {
    pub end: u64,
    /// A replica that lags finds nothing in the newest blocks, so the next search reads again from here.
    pub settled_end: u64,
    /// A first search begins with the blocks from here on, before it finds its oldest.
    pub recent_start: u64,
}

/// How far back a first search goes.
#[derive(Clone, Copy)]
pub struct Reach {
    pub now: Timestamp,
    /// Nothing came to a key before the vault made it.
    pub key_made_at: Option<Timestamp>,
}

impl Reach {
    /// As a Unix time on the clock of a chain, given that of its head.
    pub fn since(self, head_time: u64) -> u64 {
        let now = self.now.as_second().unsigned_abs();
        let mut seconds = FIRST_SEARCH_SECONDS;
        if let Some(made_at) = self.key_made_at {
            let age = now.saturating_sub(made_at.as_second().unsigned_abs());
            seconds = seconds.min(age + CLOCK_MARGIN_SECONDS);
        }
        head_time.min(now).saturating_sub(seconds)
    }
}

/// One look of somebody who waits for money.
pub struct Wait<'a> {
    pub token: Option<&'a AccountId>,
    pub after_block: u64,
    /// Only transfers that carry this key count.
    pub reference: Option<&'a str>,
    /// What this treasury sends is a refill, and nobody's payment.
    pub refilled_by: Option<&'a AccountId>,
}

pub struct Arrived {
    /// The next look goes on after this block.
    pub last_read: u64,
    pub received: U256,
    pub head: u64,
    /// At the head, on a network where `received` can miss money.
    pub balance: Option<U256>,
    /// Why not all was read, if it was not.
    pub unread: Option<String>,
}

/// One wallet on one network. Every call gives way to payments.
#[async_trait]
pub trait Inflows: Send + Sync {
    async fn final_end(&self) -> Result<FinalEnd>;

    /// Where a first search starts.
    async fn first_block(&self, reach: Reach) -> Result<u64>;

    /// Reads the newest of these final blocks, as many as make a short step.
    async fn newest_in(&self, blocks: Range<u64>, tokens: &[AccountId]) -> Result<Page>;

    /// Up to the head, final or not.
    async fn arrived(&self, wait: Wait<'_>) -> Result<Arrived>;
}
