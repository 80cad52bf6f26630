//! Finds evidence of what became of one wallet's signatures on one network.

use std::sync::Arc;

use agentpay_policy::Footprint;
use agentpay_protocol::attempt::{Intention, Mined, Price};
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::{Authorization, Plan};
use agentpay_protocol::{Error, Result, U256};
use async_trait::async_trait;
use uuid::Uuid;

use crate::evidence::{Evidence, Slot};

pub enum Watched {
    Transaction(Box<WatchedTransaction>),
    /// The nonce of a delegation whose own transaction is not to be mined.
    Nonce(u64),
    /// Oldest first within a family.
    Authorization(Arc<WatchedAuthorization>),
    /// `held` is what the ledger has as not yet spent of a grant, in force since `since_block`.
    Allowance {
        slot: Slot,
        held: U256,
        since_block: u64,
        family: String,
    },
}

pub struct WatchedTransaction {
    pub payment: Uuid,
    pub guard: Guard,
    pub plan: Plan,
    /// Those that may be mined, oldest first.
    pub versions: Vec<Version>,
    /// The position of its newest attempt, and that one's bytes as built. It may have no signature yet.
    pub attempt: usize,
    pub payload: Vec<u8>,
    /// What the ledger has been shown so far.
    pub mined: Option<Mined>,
    pub signed_at_block: Option<u64>,
}

pub struct Version {
    /// Its position among the payment's attempts.
    pub attempt: usize,
    pub hash: String,
    pub intention: Intention,
    pub price: Price,
}

pub struct WatchedAuthorization {
    pub payment: Uuid,
    pub guard: Guard,
    pub authorization: Authorization,
    /// Absent while it waits for the signer.
    pub signature: Option<Vec<u8>>,
    /// Authorizations with equal footprints and amounts count alike, whichever of them was used.
    pub footprint: Footprint,
    /// The transaction that a seller says used it. It proves nothing, and may spare a search.
    pub claimed_use: Option<String>,
    pub signed_at_block: Option<u64>,
}

/// A failure over one thing does not void the evidence about others.
#[derive(Default)]
pub struct Observation {
    pub evidence: Vec<Evidence>,
    pub failure: Option<Error>,
}

/// It lasts from pass to pass. What it remembers may only spare work, since a crash forgets it.
#[async_trait]
pub trait Observer: Send + Sync {
    /// Begins a pass with a look at the chain's head. Returns the wallet's count of mined transactions,
    /// on a network with nonces. `expected` is a transaction that will probably be asked about.
    async fn begin_pass(&mut self, expected: Option<&str>) -> Result<Option<u64>>;

    /// A pass calls it once with transactions and nonces, and at times again with all the rest.
    async fn observe(&mut self, watched: Vec<Watched>) -> Observation;

    /// Slower work that earlier calls have left: searches, and readings that waited for finality.
    async fn follow_up(&mut self) -> Observation {
        Observation::default()
    }

    /// Whether another pass is likely to bring evidence soon.
    fn expects_evidence(&self) -> bool {
        false
    }

    /// Whether it ran out of time before it had read all authorizations and allowances.
    fn has_backlog(&self) -> bool {
        false
    }
}
