//! Which nonce a transaction gets.

use std::collections::BTreeSet;

use agentpay_ledger::{Lane, LaneState, Payment, Tx};
use agentpay_protocol::{Code, Error, Result};
use jiff::{SignedDuration, Timestamp};

use super::quote::Counts;
use crate::outside::nonces::note_mined_count;

/// How long a lease lasts, and how long unsent signatures keep getting consecutive nonces.
pub const LEASE: SignedDuration = SignedDuration::from_mins(2);
/// A signature further ahead would hold its budget for good, as nobody could afford to cancel it.
pub const MAX_AHEAD: u64 = 1_024;
/// Signatures that may share one nonce.
pub const MAX_RIVALS: u32 = 64;

/// The nonces of a lane, as the ledger and a node see them together.
pub struct Book {
    pub state: LaneState,
    /// Below this, every nonce is mined or in a node's pool.
    seen: u64,
    mined: u64,
    /// Those of payments that are being sent, or are mined and not final.
    in_flight: BTreeSet<u64>,
    /// With those of delegations.
    owned: BTreeSet<u64>,
}

impl Book {
    pub fn open(tx: &mut Tx, lane: &Lane, counts: Option<Counts>) -> Result<Self> {
        let mut state = tx.lane(lane)?;
        if let Some(counts) = counts.filter(|counts| counts.trusted) {
            note_mined_count(tx, lane, &mut state, counts.mined)?;
        }
        // A node may lag, so the ledger wins where it is ahead.
        let mined = state
            .final_count
            .max(state.mined_count.unwrap_or(0))
            .max(counts.map_or(0, |counts| counts.mined));
        let in_flight = BTreeSet::from_iter(tx.owned_nonces(lane, state.final_count)?);
        let mut owned = in_flight.clone();
        owned.extend(state.enclosed.iter().map(|(nonce, _)| *nonce));
        Ok(Self {
            seen: mined.max(counts.map_or(0, |counts| counts.pending)),
            mined,
            in_flight,
            owned,
            state,
        })
    }

    fn first_unowned(&self, from: u64) -> u64 {
        (from..).find(|nonce| !self.owned.contains(nonce)).unwrap_or(from)
    }

    pub fn first_unleased(&self, from: u64) -> u64 {
        let leased = |nonce: u64| self.state.leases.iter().any(|lease| lease.nonce == nonce);
        (from.max(self.seen)..).find(|nonce| !self.owned.contains(nonce) && !leased(*nonce)).unwrap_or(from)
    }

    /// The nonce for this payment, or `None` if it must wait for a lease to end.
    pub fn assign(&mut self, tx: &Tx, payment: &Payment, span: u64) -> Result<Option<u64>> {
        let lane = payment.lane();
        let next = self.first_unowned(self.seen);
        let nonce = match payment.options.nonce {
            // The follower fills a gap, or the nonce of a delegation that was given up.
            Some(nonce) if payment.agent.is_none() && !self.in_flight.contains(&nonce) => nonce,
            Some(nonce) => {
                self.check_chosen(tx, payment, nonce, next)?;
                if payment.broadcast && nonce != next {
                    return Ok(None);
                }
                nonce
            }
            // The admin's remedies do not queue behind an agent's lease.
            None if payment.broadcast && !self.state.leases.is_empty() && !payment.by_admin => {
                return Ok(None);
            }
            None if payment.broadcast => next,
            None => self.next_unsent(tx, &lane, u64::MAX)?,
        };
        if span > 1 && self.owned.range(nonce..).next().is_some() {
            return Err(busy(
                "a delegation needs two nonces in a row, and later payments are in flight".into(),
            ));
        }
        if payment.broadcast {
            self.state.leases.retain(|lease| lease.nonce != nonce);
        } else if payment.options.nonce.is_none() || nonce == self.next_unsent(tx, &lane, nonce)? {
            self.state.last_unsent = Some((nonce, tx.now));
        }
        Ok(Some(nonce))
    }

    /// Recent signatures are followed, so that all of them can be sent. It looks no further than `most`.
    fn next_unsent(&self, tx: &Tx, lane: &Lane, most: u64) -> Result<u64> {
        let is_recent = |at: &Timestamp| tx.now.duration_since(*at) < LEASE;
        let last = self.state.last_unsent.filter(|(_, at)| is_recent(at));
        let mut nonce = self.first_unleased(last.map_or(0, |(nonce, _)| nonce + 1));
        while nonce <= most && tx.unsent_times(lane, nonce)?.iter().any(is_recent) {
            nonce = self.first_unleased(nonce + 1);
        }
        Ok(nonce)
    }

    /// A chosen nonce must not touch what another agent has, nor leave a gap under a broadcast.
    fn check_chosen(&self, tx: &Tx, payment: &Payment, nonce: u64, next: u64) -> Result<()> {
        let refuse = |cause: &str| {
            Err(Error::invalid(format!("nonce {nonce} {cause}"))
                .hint(format!("leave --nonce out; the next one is {next}")))
        };
        let lease = self.state.leases.iter().find(|lease| lease.nonce == nonce);
        let holds_lease = lease.is_some_and(|lease| Some(lease.agent) == payment.agent);
        if nonce < self.mined {
            return refuse("is already used");
        }
        let is_imported =
            tx.config().settings.wallet(&payment.action.payer.wallet).is_some_and(|wallet| wallet.imported);
        if nonce > next + MAX_AHEAD && (self.state.mined_count.is_some() || !is_imported) {
            return refuse(&format!("is more than {MAX_AHEAD} ahead of the wallet's"));
        }
        if self.owned.contains(&nonce) {
            return refuse(
                "belongs to a payment in flight; `agentpay payment speed-up` and `payment cancel` replace your own",
            );
        }
        if lease.is_some() && !holds_lease {
            return refuse("is reserved by another agent");
        }
        if payment.broadcast && nonce != next && (!holds_lease || nonce < next) {
            return refuse(if nonce < next {
                "is taken by a transaction in the node's pool"
            } else {
                "would leave a gap"
            });
        }
        let takes_it_anyway = holds_lease || payment.broadcast;
        if !takes_it_anyway
            && tx.on_nonce(&payment.lane(), nonce)?.iter().any(|other| other.agent != payment.agent)
        {
            return refuse("is used by another agent's signature");
        }
        Ok(())
    }
}

pub fn busy(message: String) -> Error {
    Error::new(Code::RateLimited, message).hint("try again shortly").retryable(true)
}
