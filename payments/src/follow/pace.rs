//! How soon a lane's next pass is wanted.

use agentpay_ledger::{Lane, Payment, Stage, Tx};
use agentpay_protocol::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    /// Nothing is open.
    Idle,
    /// Only allowances are open.
    Rare,
    /// Something waits for a person, or for somebody else to use a signature.
    Slow,
    /// Something waits for its block to become final.
    Steady,
    /// Something waits to be mined.
    Eager,
}

pub struct Paces {
    /// For what only a node can tell of.
    pub on_chain: Pace,
    pub off_chain: Pace,
}

impl Paces {
    pub fn read(tx: &Tx, lane: &Lane) -> Result<Self> {
        let mut paces = Self { on_chain: Pace::Idle, off_chain: Pace::Idle };
        for stage in Stage::LIVE {
            let pace = match stage {
                Stage::Sending => Pace::Eager,
                Stage::Mined => Pace::Steady,
                Stage::Allowing => Pace::Rare,
                _ => Pace::Slow,
            };
            if pace > paces.on_chain && tx.lane_has(lane, stage)? {
                paces.on_chain = pace;
            }
        }
        // A clean-up may be waiting for a thaw.
        let has_open_work = !tx.open_works_in_lane(lane)?.is_empty();
        let cleared = tx.in_lane(lane, Stage::Cleared, None, u32::MAX)?;
        if cleared.iter().any(Payment::goes_on_unasked) {
            // The chain shows when a leased nonce is used.
            paces.on_chain = Pace::Eager;
            paces.off_chain = Pace::Eager;
        } else if has_open_work || !cleared.is_empty() || tx.lane_has(lane, Stage::Waiting)? {
            paces.off_chain = Pace::Slow;
        }
        Ok(paces)
    }

    pub fn overall(&self) -> Pace {
        self.on_chain.max(self.off_chain)
    }
}
