//! Which nonce a transaction gets.

use std::collections::BTreeSet;

use agentpay_ledger::{Lane, LaneState, Payment, Tx};
use agentpay_protocol::{Error, Result};
use agentpay_rail::NonceCounts;
use jiff::{SignedDuration, Timestamp};

use crate::errors::busy;

/// How long a lease lasts, and how long unsent signatures keep getting consecutive nonces.
pub const LEASE: SignedDuration = SignedDuration::from_mins(2);
/// A signature further ahead would hold its budget for good, as nobody could afford to cancel it.
pub const MAX_AHEAD: u64 = 1_024;
/// Signatures that may share one nonce.
pub const MAX_RIVALS: u32 = 64;

/// The nonces of a lane, as the ledger and a node see them together.
pub struct NonceAllocator {
    pub state: LaneState,
    /// Below this, every nonce is mined or in a node's pool.
    seen: u64,
    mined: u64,
    /// Those of payments that are being sent, or are mined and not final.
    in_flight: BTreeSet<u64>,
    /// With those of delegations.
    owned: BTreeSet<u64>,
}

impl NonceAllocator {
    pub fn open(tx: &Tx, lane: &Lane, counts: Option<NonceCounts>) -> Result<Self> {
        let state = tx.lane(lane)?;
        let counts = counts.unwrap_or(NonceCounts { mined: 0, pending: 0 });
        // A node may lag, so the ledger wins where it is ahead.
        let mined = counts.mined.max(state.final_count).max(state.mined_count.unwrap_or(0));
        let in_flight = BTreeSet::from_iter(tx.owned_nonces(lane, state.final_count)?);
        let mut owned = in_flight.clone();
        for (nonce, _) in &state.enclosed {
            owned.insert(*nonce);
        }
        Ok(Self { seen: mined.max(counts.pending), mined, in_flight, owned, state })
    }

    fn first_unowned(&self) -> u64 {
        let mut nonce = self.seen;
        while self.owned.contains(&nonce) {
            nonce += 1;
        }
        nonce
    }

    pub fn first_unleased(&self, from: u64) -> u64 {
        let mut nonce = from.max(self.seen);
        while self.owned.contains(&nonce) || self.state.leases.iter().any(|lease| lease.nonce == nonce) {
            nonce += 1;
        }
        nonce
    }

    /// The nonce for this payment, or `None` if it must wait for a lease to end. One that `encloses` a
    /// signature takes the next nonce too.
    pub fn assign(&mut self, tx: &Tx, payment: &Payment, encloses: bool) -> Result<Option<u64>> {
        let lane = payment.lane();
        let Some(nonce) = self.choose(tx, payment)? else { return Ok(None) };
        if encloses {
            if self.owned.range(nonce..).next().is_some() {
                let message = "a delegation needs two nonces in a row, and later payments are in flight";
                return Err(busy(message.into()));
            }
            self.state.enclosed.push((nonce + 1, payment.id));
        }
        if payment.broadcast {
            self.state.leases.retain(|lease| lease.nonce != nonce);
        } else if payment.options.nonce.is_none() || nonce == self.next_unsent(tx, &lane, nonce)? {
            self.state.last_unsent = Some((nonce, tx.now));
        }
        Ok(Some(nonce))
    }

    fn choose(&self, tx: &Tx, payment: &Payment) -> Result<Option<u64>> {
        let next = self.first_unowned();
        if let Some(nonce) = payment.options.nonce {
            if payment.is_filler() && !self.in_flight.contains(&nonce) {
                return Ok(Some(nonce));
            }
            self.check_chosen(tx, payment, nonce, next)?;
            let must_wait = payment.broadcast && nonce != next;
            return Ok(if must_wait { None } else { Some(nonce) });
        }
        // A seller sends it at once, so it cannot follow signatures that may never be sent.
        if !payment.broadcast && !payment.is_for_seller() {
            return Ok(Some(self.next_unsent(tx, &payment.lane(), u64::MAX)?));
        }
        // The admin's remedies do not queue behind an agent's lease.
        let must_wait = !self.state.leases.is_empty() && !payment.by_admin;
        Ok(if must_wait { None } else { Some(next) })
    }

    /// Recent signatures are followed, so that all of them can be sent. It looks no further than `most`.
    fn next_unsent(&self, tx: &Tx, lane: &Lane, most: u64) -> Result<u64> {
        let is_recent = |at: &Timestamp| tx.now.duration_since(*at) < LEASE;
        let from = match self.state.last_unsent {
            Some((last, at)) if is_recent(&at) => last + 1,
            _ => 0,
        };
        let mut nonce = self.first_unleased(from);
        while nonce <= most && tx.unsent_times(lane, nonce)?.iter().any(is_recent) {
            nonce = self.first_unleased(nonce + 1);
        }
        Ok(nonce)
    }

    /// A chosen nonce must not touch what another agent has, nor leave a gap under a broadcast.
    fn check_chosen(&self, tx: &Tx, payment: &Payment, nonce: u64, next: u64) -> Result<()> {
        let refuse = |cause: &str| {
            let hint = format!("leave --nonce out; the next one is {next}");
            Err(Error::invalid(format!("nonce {nonce} {cause}")).hint(hint))
        };
        let lane = payment.lane();
        let lease = self.state.leases.iter().find(|lease| lease.nonce == nonce);
        let holds_lease = lease.is_some_and(|lease| Some(lease.agent) == payment.agent);
        let is_imported = tx.config().settings.wallet(&lane.wallet).is_some_and(|wallet| wallet.imported);
        let knows_the_count = self.state.mined_count.is_some() || !is_imported;
        if nonce < self.mined {
            return refuse("is already used");
        }
        if nonce > next + MAX_AHEAD && knows_the_count {
            return refuse(&format!("is more than {MAX_AHEAD} ahead of the wallet's"));
        }
        if self.owned.contains(&nonce) {
            return refuse(
                "belongs to a payment in flight; `agentpay payment speed-up` and `payment cancel` replace \
                 your own",
            );
        }
        if lease.is_some() && !holds_lease {
            return refuse("is reserved by another agent");
        }
        if payment.broadcast && nonce < next {
            return refuse("is taken by a transaction in the node's pool");
        }
        if payment.broadcast && nonce > next && !holds_lease {
            return refuse("would leave a gap");
        }
        // A delegation is sent too, inside an operation. A wallet with no gas could not cancel its rival.
        let takes_it_anyway = holds_lease || payment.broadcast || payment.plan()?.is_bare_delegation();
        if !takes_it_anyway && tx.on_nonce(&lane, nonce)?.iter().any(|other| other.agent != payment.agent) {
            return refuse("is used by another agent's signature");
        }
        Ok(())
    }
}
