//! A payment, from the request to the proof of what became of it.

use agentpay_policy::{Action, Leg, Quorum};
use agentpay_protocol::call::{Labels, TransactionOptions};
use agentpay_protocol::view::{Receipt, Status, Summary};
use agentpay_protocol::{Error, Wei};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::{Hold, Lane};

/// What the daemon still has to do about a payment. It follows from the payment's other fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// For a person.
    Waiting,
    /// To be signed.
    Cleared,
    /// A signed transaction that the daemon does not send.
    Unsent,
    /// It owns its nonce, and the daemon sends it until it is mined.
    Sending,
    /// The daemon has stopped sending it and its nonce is free for others, but it may still be mined.
    Yielded,
    /// In a block that is not final.
    Mined,
    /// A signature without a nonce, which somebody else may use.
    Authorized,
    /// Final, and it left an allowance that is still open.
    Allowing,
    Closed,
    /// Refused as it was asked for. Nothing points to it, so old ones can be pruned.
    Denied,
}

impl Stage {
    /// The stages in which a signature may still move money.
    pub const LIVE: [Self; 6] =
        [Self::Sending, Self::Mined, Self::Yielded, Self::Unsent, Self::Authorized, Self::Allowing];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Price {
    pub gas_limit: u64,
    pub max_fee_per_gas: Wei,
    pub max_priority_fee_per_gas: Wei,
    pub legacy: bool,
    /// Fees outside gas, with headroom.
    pub surcharge: Wei,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intention {
    Pay,
    /// An empty transaction that takes the payment's nonce.
    Cancel,
    /// A signature that the payment's transaction carries inside it.
    Enclose,
}

/// What became of a delegation whose own transaction was not mined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delegation {
    /// Another transaction has used its nonce.
    Dead,
    /// Somebody else's transaction carried it to the chain.
    InForce,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signed {
    #[serde(with = "const_hex::serde::no_prefix")]
    pub signature: Vec<u8>,
    pub hash: String,
    /// What is sent to a node; empty for a signature that is no transaction.
    #[serde(with = "const_hex::serde::no_prefix")]
    pub raw: Vec<u8>,
}

/// One thing that was signed for a payment, or is about to be.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub intention: Intention,
    pub nonce: Option<u64>,
    pub price: Price,
    #[serde(with = "const_hex::serde::no_prefix")]
    pub payload: Vec<u8>,
    pub recorded_at: Timestamp,
    pub signed: Option<Signed>,
    pub offered: bool,
    /// A node turned it down in a way that sending again will not mend.
    pub refused: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mined {
    pub attempt: usize,
    pub receipt: Receipt,
    /// What it did, read while nodes still have the state around its block.
    pub findings: Value,
}

/// An allowance that is in force on chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Its amount is what is not yet known to be spent.
    pub leg: Leg,
    /// The contract that keeps the allowance, if not the token itself.
    pub keeper: Option<String>,
    pub since_block: u64,
    pub hold: Hold,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vote {
    pub by: String,
    /// The approver's signature; none for the vault password.
    pub signature: Option<String>,
    /// What else it takes to check the signature, if a passkey made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub assertion: Option<agentpay_protocol::passkey::Assertion>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Approval {
    /// Exactly what people decide on. It does not change.
    pub intent: Value,
    pub reasons: Vec<String>,
    pub quorums: Vec<Quorum>,
    pub expires_at: Timestamp,
    pub votes: Vec<Vote>,
    pub rejection_reason: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub link: Option<Link>,
}

/// Lets a browser see a request. It decides nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    pub secret: Uuid,
    pub until: Timestamp,
}

impl Approval {
    pub fn new(intent: Value, reasons: Vec<String>, quorums: Vec<Quorum>, expires_at: Timestamp) -> Self {
        Self { intent, reasons, quorums, expires_at, votes: Vec::new(), rejection_reason: None, link: None }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Payment {
    pub id: Uuid,
    pub revision: u64,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub status: Status,
    pub is_final: bool,

    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<Uuid>,
    pub action: Action,
    pub summary: Summary,
    /// What to sign, in the chain's own terms.
    pub plan: Value,
    /// For paid HTTP: the offer and what came of it, in the daemon's own terms.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purchase: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mandate: Option<crate::Mandate>,
    /// It is a reservation. It becomes a broadcast when it is executed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub awaits_execution: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserved_until: Option<Timestamp>,
    /// The status that events have last told of.
    #[serde(default)]
    pub announced: Option<Status>,
    pub labels: Labels,
    /// The owner's note, and the category under which reports file it. Neither affects a decision.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filed_under: Option<String>,
    pub broadcast: bool,
    pub options: TransactionOptions,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpc_url: Option<String>,

    /// Equal for equal requests of one agent.
    pub fingerprint: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<String>,
    /// Until when an equal request gets this payment. None once a caller has had the result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replay_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub possible_duplicate_of: Option<Uuid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<Approval>,

    /// Attempts on other nonces are proven dead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonce: Option<u64>,
    pub attempts: Vec<Attempt>,
    /// One for each leg of the action, in order, until they are resolved.
    pub leg_holds: Vec<Hold>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gas_hold: Option<Hold>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count_hold: Option<Hold>,
    pub grants: Vec<Grant>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mined: Option<Mined>,
    /// The chain's height when it was signed, if a trusted node was asked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signed_at_block: Option<u64>,
    /// The hash of a transaction from elsewhere that took its nonce, and may have paid the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegation: Option<Delegation>,
    /// The ledger did not sign it, and took it in from the chain.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adopted: bool,
    /// It was open when the ledger was found to be behind, so a newer ledger may have paid it in another way.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_be_paid_elsewhere: bool,
    pub yielded: bool,
    pub cancel_requested: bool,
    /// The admin asked for it, or for its cancellation.
    pub by_admin: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<Error>,
    pub warnings: Vec<String>,
}

impl Payment {
    pub fn new(now: Timestamp, agent: Option<Uuid>, action: Action, summary: Summary, plan: Value) -> Self {
        Self {
            id: Uuid::now_v7(),
            revision: 0,
            created_at: now,
            updated_at: now,
            status: Status::Approved,
            is_final: false,
            agent,
            action,
            summary,
            plan,
            purchase: None,
            mandate: None,
            awaits_execution: false,
            reserved_until: None,
            announced: None,
            labels: Labels::default(),
            note: None,
            filed_under: None,
            broadcast: false,
            options: TransactionOptions::default(),
            rpc_url: None,
            fingerprint: String::new(),
            idempotency_key: None,
            replay_until: None,
            possible_duplicate_of: None,
            approval: None,
            nonce: None,
            attempts: Vec::new(),
            leg_holds: Vec::new(),
            gas_hold: None,
            count_hold: None,
            grants: Vec::new(),
            mined: None,
            signed_at_block: None,
            replaced_by: None,
            delegation: None,
            adopted: false,
            may_be_paid_elsewhere: false,
            yielded: false,
            cancel_requested: false,
            by_admin: false,
            failure: None,
            warnings: Vec::new(),
        }
    }

    /// The category to show and search by. Decisions use the one in `labels`.
    pub fn shown_category(&self) -> Option<&String> {
        self.filed_under.as_ref().or(self.labels.category.as_ref())
    }

    pub fn lane(&self) -> Lane {
        Lane { wallet: self.action.payer.wallet.clone(), network: self.action.network.clone() }
    }

    pub fn stage(&self) -> Stage {
        match self.status {
            Status::Denied if self.approval.is_none() && self.revision <= 1 => Stage::Denied,
            Status::PendingApproval => Stage::Waiting,
            Status::Approved => Stage::Cleared,
            _ if self.is_final && self.grants.is_empty() => Stage::Closed,
            _ if self.is_final => Stage::Allowing,
            _ if self.nonce.is_none() => Stage::Authorized,
            _ if self.mined.is_some() => Stage::Mined,
            _ if self.yielded => Stage::Yielded,
            _ if self.broadcast || self.cancel_requested => Stage::Sending,
            _ => Stage::Unsent,
        }
    }

    /// Whether it is proven that nothing was paid, and nothing can be. A token that logged nothing may
    /// have moved, and so may a transaction from elsewhere.
    pub fn is_void(&self) -> bool {
        let succeeded = self.mined.as_ref().is_some_and(|mined| mined.receipt.success);
        let may_have_moved = (succeeded && self.status != Status::Cancelled)
            || self.replaced_by.is_some()
            || self.may_be_paid_elsewhere;
        self.is_final && !matches!(self.status, Status::Confirmed | Status::Signed) && !may_have_moved
    }

    /// Only while it waits.
    pub fn link(&self) -> Option<&Link> {
        self.approval.as_ref()?.link.as_ref().filter(|_| self.status == Status::PendingApproval)
    }

    pub fn approval_url(&self, settings: &crate::Settings) -> Option<String> {
        Some(format!("{}/approve/{}/{}", settings.approval_url.as_ref()?, self.id, self.link()?.secret))
    }

    /// Whether the daemon takes it on by itself once it is cleared: to its signature, or to its hold.
    pub fn goes_on_unasked(&self) -> bool {
        self.broadcast || (self.awaits_execution && self.reserved_until.is_none())
    }

    /// Whether the daemon sends it once it is signed. A reservation is judged as what it will become.
    pub fn will_be_sent(&self) -> bool {
        self.broadcast || self.awaits_execution
    }

    pub fn holds_budget(&self) -> bool {
        !self.leg_holds.is_empty() || self.gas_hold.is_some() || !self.grants.is_empty()
    }

    /// The signed transactions that may still be mined, oldest first, with their positions.
    pub fn versions(&self) -> impl DoubleEndedIterator<Item = (usize, &Attempt, &Signed)> {
        let current = |attempt: &Attempt| attempt.nonce.is_some() && attempt.nonce == self.nonce;
        self.attempts
            .iter()
            .enumerate()
            .filter(move |(_, attempt)| current(attempt))
            .filter_map(|(index, attempt)| attempt.signed.as_ref().map(|signed| (index, attempt, signed)))
    }

    /// The position of its attempt with this transaction hash.
    pub fn version_with(&self, hash: &str) -> Option<usize> {
        self.versions().find(|(.., signed)| signed.hash == hash).map(|(index, ..)| index)
    }

    /// How many nonces it takes: an enclosed signature uses the one after the transaction's.
    pub fn nonce_span(&self) -> u64 {
        1 + u64::from(self.attempts.iter().any(|attempt| attempt.intention == Intention::Enclose))
    }

    /// Whether it has signed a delegation whose nonce is not known to be used.
    pub fn has_open_delegation(&self) -> bool {
        let is_signed = |it: &Attempt| it.intention == Intention::Enclose && it.signed.is_some();
        self.delegation.is_none() && self.attempts.iter().any(is_signed)
    }

    /// Whether all that the daemon still does for it is the admin's act.
    pub fn is_remedy(&self) -> bool {
        self.by_admin && (self.agent.is_none() || self.cancel_requested)
    }

    /// Keeps the newest few, each once.
    pub fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.drain(..self.warnings.len().saturating_sub(7));
            self.warnings.push(warning);
        }
    }
}
