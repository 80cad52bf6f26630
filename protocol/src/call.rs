//! What can be asked of the daemon.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::admin::AdminCall;
use crate::approver::SignedDecision;
use crate::view::Status;
use crate::{Amount, Period, Wei};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "method", content = "params", rename_all = "snake_case", deny_unknown_fields)]
pub enum Call {
    /// Reply: [`reply::DaemonStatus`](crate::reply::DaemonStatus).
    Status,
    /// Reply: [`reply::Identity`](crate::reply::Identity).
    Identity,
    /// The networks and tokens that can be named.
    /// Reply: [`admin_reply::Catalog`](crate::admin_reply::Catalog).
    Catalog,
    /// The admin may name an agent, and otherwise asks for all agents together.
    /// Reply: [`reply::NetworksInUse`](crate::reply::NetworksInUse).
    NetworksInUse { agent: Option<String> },
    /// Finds the one thing of this kind whose id begins so, among those that the caller may see.
    /// Reply: [`short_id::Candidate`](crate::short_id::Candidate).
    ExpandId { kind: crate::short_id::IdKind, prefix: crate::short_id::ShortId },
    /// Reply: [`view::Payment`](crate::view::Payment), or for a dry run
    /// [`view::Forecast`](crate::view::Forecast).
    Spend(Box<Spend>),
    /// Reply: [`fetch::Fetched`](crate::fetch::Fetched).
    Fetch(Box<crate::fetch::Fetch>),
    /// Reply: [`paid_tool::ToolProgress`](crate::paid_tool::ToolProgress).
    PaidTool(crate::paid_tool::ToolStep),
    /// Reply: [`services::FoundServices`](crate::services::FoundServices).
    SearchServices(crate::services::ServiceSearch),
    /// A part of the body of this connection's next `Fetch`.
    /// Reply: [`reply::Empty`](crate::reply::Empty).
    Upload { body: crate::fetch::Body },
    /// The next part of the answer to this connection's last `Fetch`.
    /// Reply: [`fetch::Part`](crate::fetch::Part).
    Download,
    /// The caller has passed the result on, so an equal request from now on is a new payment.
    /// Reply: [`reply::Empty`](crate::reply::Empty).
    Acknowledge { payment_id: Uuid },
    /// Reply: [`view::Payment`](crate::view::Payment).
    Payment { payment_id: Uuid },
    /// As `Payment`, but one that was approved to be signed only is signed now.
    /// Reply: [`view::Payment`](crate::view::Payment).
    Collect { payment_id: Uuid },
    /// Answers once the payment is past `revision`, or when the time is up.
    /// Reply: [`view::Payment`](crate::view::Payment).
    Watch { payment_id: Uuid, revision: u64, timeout_ms: u64 },
    /// Reply: [`view::Payment`](crate::view::Payment).
    Cancel { payment_id: Uuid },
    /// Reply: [`view::Payment`](crate::view::Payment).
    SpeedUp { payment_id: Uuid, max_fee_per_gas_wei: Option<Wei>, max_priority_fee_per_gas_wei: Option<Wei> },
    /// Reply: a list of [`view::Payment`](crate::view::Payment), newest first.
    History(Box<HistoryFilter>),
    /// Searches for money that came in, for a moment, and goes on afterwards.
    /// Reply: a list of [`reply::IncomingGap`](crate::reply::IncomingGap), empty if the search is complete.
    SearchIncoming { network: Option<String>, wallet: Option<String> },
    /// Reply: [`reply::SpendingReport`](crate::reply::SpendingReport).
    Report { by: Dimension, filter: Box<HistoryFilter> },
    /// As `Report`, split two ways or in a time zone.
    /// Reply: [`reply::SpendingReport`](crate::reply::SpendingReport).
    SplitReport(Box<crate::books::ReportRequest>),
    /// Reply: [`books::Statement`](crate::books::Statement).
    Statement(Box<crate::books::StatementRequest>),
    /// With `find_hashes`, endpoints are asked for the transactions that settled purchases.
    /// Reply: [`books::BookEntries`](crate::books::BookEntries).
    BookEntries { payment_ids: Vec<Uuid>, find_hashes: bool },
    /// For the admin. An absent value stays, and an empty one is removed.
    /// Reply: [`view::Payment`](crate::view::Payment).
    Annotate { payment_id: Uuid, note: Option<String>, category: Option<String> },
    /// Reply: a list of [`view::Budget`](crate::view::Budget).
    Budget { agent: Option<String> },
    /// Reply: [`limits::Limits`](crate::limits::Limits).
    Limits { agent: Option<String> },
    /// Reply: a list of [`view::Balance`](crate::view::Balance).
    Balance { network: Option<String>, token: Option<String> },
    /// Reply: a list of [`reply::Allowance`](crate::reply::Allowance).
    Allowances,
    /// Reply: [`reply::NonceReservation`](crate::reply::NonceReservation).
    ReserveNonce { network: String },
    /// Reply: [`reply::NonceReleased`](crate::reply::NonceReleased).
    ReleaseNonce { reservation_id: Uuid },
    /// Reply: [`reply::SubAgentAdded`](crate::reply::SubAgentAdded).
    AddSubAgent(Box<SubAgent>),
    /// Reply: [`reply::SubAgentRevoked`](crate::reply::SubAgentRevoked).
    RevokeSubAgent { agent: String },
    /// Reply: the node's answer, whose keys depend on the query.
    Rpc { network: Option<String>, rpc_url: Option<String>, query: RpcQuery },
    /// Reply: [`verify::Verification`](crate::verify::Verification).
    Verify(Box<crate::verify::Claim>),
    /// Reply: [`payee::Payee`](crate::payee::Payee).
    Payee(crate::payee::PayeeQuery),
    /// Tries the endpoints and tokens of one network, or of those in use.
    /// Reply: [`reply::Diagnosis`](crate::reply::Diagnosis).
    Doctor { network: Option<String> },
    /// Reply: [`reply::Funded`](crate::reply::Funded).
    Faucet { wallet: Option<String> },
    /// Pays a reservation.
    /// Reply: [`view::Payment`](crate::view::Payment).
    Execute { payment_id: Uuid },
    /// Keeps what was uploaded as the payment's invoice.
    /// Reply: [`reply::Empty`](crate::reply::Empty).
    AttachInvoice { payment_id: Uuid },
    /// Reply: its bytes, as a [`fetch::Body`](crate::fetch::Body).
    Invoice { payment_id: Uuid },
    /// Keeps what was uploaded with a payment that was made, as its receipt.
    /// Reply: [`view::Payment`](crate::view::Payment).
    Attach { payment_id: Uuid, file: Invoice },
    /// The name may be left out where the payment has one attachment.
    /// Reply: [`bill::File`](crate::bill::File).
    Attachment { payment_id: Uuid, name: Option<String> },
    /// Reply: as each [`BillCall`](crate::bill::BillCall) says.
    Bill(crate::bill::BillCall),
    /// Plans a run of the rows that were uploaded.
    /// Reply: [`batch::Plan`](crate::batch::Plan).
    Batch(crate::batch::Batch),
    /// Reply: a list of [`batch::RowPayment`](crate::batch::RowPayment).
    PayRows(crate::batch::PayRows),
    /// Reply: a list of [`admin_reply::ContactView`](crate::admin_reply::ContactView).
    Contacts,
    /// Reply: a list of [`reply::Schedule`](crate::reply::Schedule).
    Schedules,
    /// Reply: [`reply::ScheduleChanged`](crate::reply::ScheduleChanged).
    SteerSchedule { name: String, action: crate::standing::ScheduleAction },
    /// Reply: [`admin_reply::PendingChange`](crate::admin_reply::PendingChange).
    Wish { wish: crate::standing::Wish, reason: Option<String> },
    /// Answers once it is decided, or when the time is up.
    /// Reply: [`view::ApprovalRequest`](crate::view::ApprovalRequest).
    Request { approval_request_id: Uuid, timeout_ms: u64 },
    /// Reply: [`reply::Arrivals`](crate::reply::Arrivals).
    Arrivals {
        network: Option<String>,
        token: Option<String>,
        after_block: Option<u64>,
        /// A Solana Pay reference key. Only transfers that carry it are counted.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        reference: Option<String>,
    },
    /// Answers once there are any, or when the time is up.
    /// Reply: [`standing::Events`](crate::standing::Events).
    Events { after: Option<u64>, timeout_ms: u64 },
    /// Reply: as each [`BrowserCall`] says.
    Browser(BrowserCall),
    /// Reply: a list of [`view::ApprovalRequest`](crate::view::ApprovalRequest), newest first.
    Approvals { pending_only: bool },
    /// Reply: [`view::ApprovalRequest`](crate::view::ApprovalRequest).
    Decide(SignedDecision),
    /// Reply: as each [`AdminCall`] says.
    Admin(AdminCall),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spend {
    /// Empty for the default network.
    pub network: String,
    pub operation: Operation,
    #[serde(default)]
    pub broadcast: bool,
    #[serde(default)]
    pub dry_run: bool,
    #[serde(default)]
    pub again: bool,
    /// Only decide and hold the budget, until `Execute` or `Cancel`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reserve: bool,
    pub idempotency_key: Option<String>,
    pub from: Option<String>,
    pub rpc_url: Option<String>,
    /// For a transfer on Tempo or Solana. Unlike the memo among the labels, it goes on the chain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_memo: Option<String>,
    #[serde(default)]
    pub transaction: TransactionOptions,
    #[serde(default)]
    #[serde(deserialize_with = "Labels::strictly")]
    pub labels: Labels,
}

impl Spend {
    pub fn new(network: impl Into<String>, operation: Operation) -> Self {
        Self {
            network: network.into(),
            operation,
            broadcast: false,
            dry_run: false,
            again: false,
            reserve: false,
            idempotency_key: None,
            from: None,
            rpc_url: None,
            public_memo: None,
            transaction: TransactionOptions::default(),
            labels: Labels::default(),
        }
    }
}

/// The agent's own words about a payment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Labels {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memo: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub category: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Value>,
    /// The payee's name for what is paid, such as an invoice number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invoice: Option<Invoice>,
}

impl Labels {
    /// For requests. Replies flatten labels among other keys, so the type itself cannot refuse unknown ones.
    pub(crate) fn strictly<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        const KEYS: &[&str] = &["memo", "category", "metadata", "reference", "invoice"];
        let given = serde_json::Map::deserialize(deserializer)?;
        match given.keys().find(|key| !KEYS.contains(&key.as_str())) {
            Some(unknown) => Err(D::Error::unknown_field(unknown, KEYS)),
            None => Self::deserialize(Value::Object(given)).map_err(D::Error::custom),
        }
    }
}

pub const MAX_INVOICE_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Invoice {
    pub name: String,
    pub sha256: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum BrowserCall {
    /// Reply: [`reply::OpenEnrolment`](crate::reply::OpenEnrolment).
    Enrolment { code: Uuid },
    /// Reply: [`reply::EnrolledPasskey`](crate::reply::EnrolledPasskey).
    Enrol { code: Uuid, credential_id: String, public_key: String },
    /// Reply: [`reply::BrowserRequest`](crate::reply::BrowserRequest).
    Request { id: Uuid, secret: Uuid },
    /// Reply: [`reply::BrowserDecision`](crate::reply::BrowserDecision).
    Decide {
        id: Uuid,
        secret: Uuid,
        decision: crate::approver::Verdict,
        assertion: crate::passkey::Assertion,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TransactionOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nonce: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gas_limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_fee_per_gas_wei: Option<Wei>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_priority_fee_per_gas_wei: Option<Wei>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tx_type: Option<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Quantity {
    Units(Amount),
    Wei(Wei),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Operation {
    Transfer {
        token: String,
        to: String,
        amount: Quantity,
    },
    TransferNative {
        to: String,
        amount: Quantity,
    },
    Approve {
        token: String,
        spender: String,
        amount: Quantity,
    },
    /// It takes either `amount`, which is what it sells, or `buy_amount`.
    Swap {
        sell: String,
        buy: String,
        amount: Option<Quantity>,
        buy_amount: Option<Quantity>,
        /// In percent.
        max_slippage: Option<Amount>,
    },
    /// Any transaction. Without `to` it creates a contract.
    Call {
        to: Option<String>,
        #[serde(default)]
        value_wei: Wei,
        #[serde(default)]
        data_hex: String,
        #[serde(default)]
        delegation_enabled: bool,
        delegate: Option<String>,
    },
    /// Registers the wallet as an agent whose file is at `uri`. With an id, that agent gets the new URI.
    Register {
        uri: String,
        agent_id: Option<u64>,
    },
    /// A signature that lets `to` take tokens, good for `valid_for`.
    Authorize {
        scheme: Scheme,
        token: String,
        to: String,
        amount: Quantity,
        valid_for: Option<Period>,
        /// Unix time, in place of `valid_for`.
        deadline: Option<u64>,
        nonce: Option<String>,
    },
    Message {
        text: String,
    },
    TypedData {
        data: Value,
    },
    /// Burns USDC, and mints it on another network: for `to`, or else for the wallet itself.
    Bridge {
        token: String,
        to_network: String,
        to: Option<String>,
        amount: Quantity,
        #[serde(default)]
        fast: bool,
        /// The most that Circle may take out of the amount.
        max_fee: Option<Amount>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    Permit,
    Permit2,
    Permit2Transfer,
    TransferAuthorization,
    ReceiveAuthorization,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HistoryFilter {
    pub limit: Option<u32>,
    /// Only payments older than this one: the last id of the page before.
    pub before: Option<Uuid>,
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub agent: Option<String>,
    pub wallet: Option<String>,
    pub network: Option<String>,
    pub token: Option<String>,
    pub recipient: Option<String>,
    pub status: Option<Status>,
    pub category: Option<String>,
    /// Words that a payment must all have, in any order.
    pub text: Option<String>,
    pub idempotency_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<Direction>,
    /// Lists the incoming money that was found so far, and asks no node for more.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub no_search: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    #[default]
    Out,
    In,
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Read,
    Transfer,
    Approve,
    Call,
    Http,
    Schedule,
}

impl Scope {
    pub const ALL: [Self; 6] =
        [Self::Read, Self::Transfer, Self::Approve, Self::Call, Self::Http, Self::Schedule];
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SubAgent {
    pub name: String,
    pub scopes: Option<Vec<Scope>>,
    pub expires_in: Option<Period>,
    pub tokens: Vec<String>,
    /// With any, it is a session.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<String>,
    pub per_tx: Option<Amount>,
    pub daily: Option<Amount>,
    pub lifetime: Option<Amount>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum RpcQuery {
    Chain,
    BlockNumber,
    Account { address: String },
    Balance { address: String, token: Option<String>, decimals: Option<u8> },
    Nonce { address: String },
    Fees,
    GasEstimate { from: String, to: String, value_wei: Wei, data_hex: String },
    Tx { hash: String },
    Receipt { hash: String },
    Code { address: String },
    BroadcastRaw { raw_tx_hex: String },
}

/// What a report adds payments up by.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Agent,
    Group,
    Recipient,
    Service,
    Category,
    Month,
}
