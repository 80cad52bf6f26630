//! A payment, from the request to the proof of what became of it.

use agentpay_policy::{Action, Leg, Need};
use agentpay_protocol::account::AccountId;
use agentpay_protocol::attempt::{Intention, Mined};
use agentpay_protocol::bill::Attachment;
use agentpay_protocol::call::{Labels, TransactionOptions};
use agentpay_protocol::channel::SellerEndpoint;
use agentpay_protocol::guard::{Guard, Sender};
use agentpay_protocol::plan::Plan;
use agentpay_protocol::purchase::{Means, Purchase};
use agentpay_protocol::swap::{Swap, Trade};
use agentpay_protocol::view::{Status, Summary};
use agentpay_protocol::{Error, Result, U256};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use uuid::Uuid;

use crate::attempt::guard_or_nonce;
use crate::{Approval, Attempt, Attempts, Hold, Lane, Link, Signed};

const WARNINGS_KEPT: usize = 8;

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
    /// The daemon sends it until it is mined or proven dead. It owns its nonce, if it has one.
    Sending,
    /// The daemon has stopped sending it and its nonce is free for others, but it may still be mined.
    Yielded,
    /// In a block that is not final.
    Mined,
    /// A signature that is no transaction, which somebody else may use.
    Authorized,
    /// Final, and it left an allowance or a payment channel that is still open.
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

/// What became of a delegation whose own transaction was not mined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delegation {
    /// Another transaction has used its nonce.
    Dead,
    /// Somebody else's transaction carried it to the chain.
    InForce,
}

/// What makes a payment a deposit in a channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deposit {
    /// The payment that opens the channel, which may be this one.
    pub channel: Uuid,
    /// In base units. When the channel closes, the payment's leg shrinks to what the seller kept of it.
    pub amount: U256,
    pub seller: SellerEndpoint,
    pub is_closing: bool,
}

/// A public registry's name, with the account that it had when it was read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NamedPayee {
    pub name: String,
    pub account: AccountId,
}

/// An allowance that is in force on chain, or a deposit that lies in a channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    /// Its amount is what is not yet known to be spent.
    pub leg: Leg,
    /// Permit2 keeps the allowance, and not the token itself.
    #[serde(alias = "keeper", deserialize_with = "flag_or_keeper")]
    pub by_permit2: bool,
    pub since_block: u64,
    pub hold: Hold,
}

/// Ledgers up to version 4 have the address of Permit2, or null.
fn flag_or_keeper<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Stored {
        Flag(bool),
        Keeper(Option<String>),
    }
    Ok(match Stored::deserialize(deserializer)? {
        Stored::Flag(by_permit2) => by_permit2,
        Stored::Keeper(address) => address.is_some(),
    })
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(remote = "Self")]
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
    /// The wallet's account on this network, where that is not the one by which the wallet is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub account: Option<AccountId>,
    pub summary: Summary,
    /// Absent for a refusal and for money that came in.
    pub plan: Option<Plan>,
    /// For paid HTTP: the offer and what came of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purchase: Option<Box<Purchase>>,
    /// For a sponsored approval: the purchase that needs it, and that counts its amount.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub for_purchase: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deposit: Option<Box<Deposit>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mandate: Option<crate::Mandate>,
    /// The steps before and after it, which are decided with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub work: Option<Box<crate::Work>>,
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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub attachments: Vec<Attachment>,
    /// The reference keys of the link that it pays, if that link asks for one certain amount.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub link_references: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub named_payee: Option<NamedPayee>,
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

    /// That of its live attempts. Those with another guard are proven dead.
    #[serde(default, alias = "nonce", deserialize_with = "guard_or_nonce")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guard: Option<Guard>,
    pub attempts: Attempts,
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

impl Serialize for Payment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Self::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Payment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut payment = Self::deserialize(deserializer)?;
        payment.derive_missing_guards();
        Ok(payment)
    }
}

impl Payment {
    pub fn swap(&self) -> Option<&Swap> {
        self.plan.as_ref()?.swap()
    }

    /// For a swap that is in a block, and went through.
    pub fn traded(&self) -> Option<Trade> {
        self.mined.as_ref()?.findings.traded
    }

    pub fn new(
        now: Timestamp,
        agent: Option<Uuid>,
        action: Action,
        summary: Summary,
        plan: Option<Plan>,
    ) -> Self {
        Self {
            id: Uuid::now_v7(),
            revision: 0,
            created_at: now,
            updated_at: now,
            status: Status::Approved,
            is_final: false,
            agent,
            action,
            account: None,
            summary,
            plan,
            purchase: None,
            for_purchase: None,
            deposit: None,
            mandate: None,
            work: None,
            awaits_execution: false,
            reserved_until: None,
            announced: None,
            labels: Labels::default(),
            note: None,
            filed_under: None,
            attachments: Vec::new(),
            link_references: Vec::new(),
            named_payee: None,
            broadcast: false,
            options: TransactionOptions::default(),
            rpc_url: None,
            fingerprint: String::new(),
            idempotency_key: None,
            replay_until: None,
            possible_duplicate_of: None,
            approval: None,
            guard: None,
            attempts: Attempts::default(),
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

    /// Ledgers up to version 4 stored only the nonces of transactions. The other guards follow from the plan.
    fn derive_missing_guards(&mut self) {
        let Some(first) = self.attempts.0.first_mut() else { return };
        match (&self.plan, self.guard) {
            (Some(Plan::Signature { authorization, .. }), None) => {
                if let Some(authorization) = authorization {
                    first.guard = Guard::Expiring { until: authorization.deadline };
                }
                self.guard = Some(first.guard);
            }
            (_, Some(Guard::Sequence { nonce })) if first.intention == Intention::Enclose => {
                first.guard = Guard::Sequence { nonce: nonce + 1 };
            }
            _ => {}
        }
    }

    pub fn plan(&self) -> Result<&Plan> {
        self.plan.as_ref().ok_or_else(|| Error::internal("the payment has no plan"))
    }

    pub fn deposit(&self) -> Result<&Deposit> {
        self.deposit.as_deref().ok_or_else(|| Error::internal("the payment is no deposit"))
    }

    /// Oldest first.
    pub fn attempts(&self) -> &[Attempt] {
        &self.attempts.0
    }

    pub fn mark_offered(&mut self, attempt: usize) {
        if let Some(attempt) = self.attempts.0.get_mut(attempt) {
            attempt.offered = true;
        }
    }

    pub fn set_refused(&mut self, attempt: usize, refused: bool) {
        if let Some(attempt) = self.attempts.0.get_mut(attempt) {
            attempt.refused = refused;
        }
    }

    pub fn is_mined_as(&self, hash: &str) -> bool {
        self.mined.as_ref().is_some_and(|mined| mined.receipt.tx_hash == hash)
    }

    /// Whether its newest attempt was recorded and has no signature yet.
    pub fn awaits_signature(&self) -> bool {
        !self.is_final && self.attempts.0.last().is_some_and(|attempt| attempt.signed.is_none())
    }

    pub fn drop_unsigned_attempt(&mut self) {
        self.attempts.0.pop_if(|attempt| attempt.signed.is_none());
    }

    /// Until its first signature is stored, it is no more than cleared. Money in flight is not confirmed.
    pub fn shown_status(&self) -> Status {
        if self.is_in_flight() {
            return Status::Broadcast;
        }
        let is_unsigned = self.awaits_signature() && self.versions().next().is_none();
        if is_unsigned && !self.yielded { Status::Approved } else { self.status }
    }

    /// The wallet's account on the payment's network.
    pub fn account(&self) -> AccountId {
        match &self.account {
            Some(account) => account.clone(),
            None => AccountId::from_canonical(&self.action.payer.wallet),
        }
    }

    pub fn set_account(&mut self, account: AccountId) {
        self.account = (account.as_str() != self.action.payer.wallet).then_some(account);
    }

    /// Whether its signature may let somebody move anything.
    pub fn is_unbounded(&self) -> bool {
        self.action.needs.iter().any(|need| matches!(need, Need::Delegation | Need::TypedData))
    }

    pub fn nonce(&self) -> Option<u64> {
        self.guard?.nonce()
    }

    pub fn sender(&self) -> Sender {
        if !matches!(self.plan, Some(Plan::Transaction { .. })) {
            Sender::Counterparty
        } else if self.broadcast || self.cancel_requested {
            Sender::Daemon
        } else {
            Sender::Agent
        }
    }

    /// Whether the daemon made it to use up a nonce, so that later payments can be mined.
    pub fn is_filler(&self) -> bool {
        self.agent.is_none() && self.options.nonce.is_some()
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
            _ if self.mined.is_some() => Stage::Mined,
            _ if self.yielded => Stage::Yielded,
            _ => match self.sender() {
                Sender::Daemon => Stage::Sending,
                Sender::Agent => Stage::Unsent,
                Sender::Counterparty => Stage::Authorized,
            },
        }
    }

    /// How a purchase is paid.
    pub fn means(&self) -> Option<&Means> {
        self.purchase.as_ref().map(|purchase| &purchase.offer.price.means)
    }

    /// Whether it is a purchase, or the approval for one. Either is signed only while its seller waits.
    pub fn is_for_seller(&self) -> bool {
        self.purchase.is_some() || self.for_purchase.is_some()
    }

    /// Whether a payee or spender has its signature, or is to get it, and may yet use it.
    pub fn awaits_counterparty(&self) -> bool {
        match self.stage() {
            Stage::Authorized => true,
            Stage::Unsent => self.purchase.is_some(),
            _ => false,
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
        if self.waits_for_steps() {
            return !self.has_open_work();
        }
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
        let is_transaction = self.sender() != Sender::Counterparty;
        self.attempts.0.iter().enumerate().filter_map(move |(index, attempt)| {
            let is_live = is_transaction && Some(attempt.guard) == self.guard;
            let signed = attempt.signed.as_ref().filter(|_| is_live)?;
            Some((index, attempt, signed))
        })
    }

    /// The position of its attempt with this transaction hash.
    pub fn version_with(&self, hash: &str) -> Option<usize> {
        self.versions().find(|(.., signed)| signed.hash == hash).map(|(index, ..)| index)
    }

    /// How many nonces it takes: an enclosed signature uses the one after the transaction's.
    pub fn nonce_span(&self) -> u64 {
        1 + u64::from(self.attempts.0.iter().any(|attempt| attempt.intention == Intention::Enclose))
    }

    /// Whether it has signed a delegation whose nonce is not known to be used.
    pub fn has_open_delegation(&self) -> bool {
        let is_signed = |it: &Attempt| it.intention == Intention::Enclose && it.signed.is_some();
        self.delegation.is_none() && self.attempts.0.iter().any(is_signed)
    }

    /// Whether all that the daemon still does for it is the admin's act.
    pub fn is_remedy(&self) -> bool {
        self.by_admin && (self.agent.is_none() || self.cancel_requested)
    }

    /// Keeps the newest few, each once.
    pub fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.drain(..self.warnings.len().saturating_sub(WARNINGS_KEPT - 1));
            self.warnings.push(warning);
        }
    }
}
