//! The arguments of each operation. A field's doc comment is its description in the OpenAPI document.

use std::collections::BTreeMap;
use std::time::Duration;

use agentpay_protocol::Amount;
use agentpay_protocol::milestone::Milestone;
use agentpay_protocol::short_id::ShortId;
use agentpay_protocol::view::Status;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::field::http_only;

/// The largest integer that JavaScript holds exactly.
const MAX_CURSOR: u64 = 1 << 53;
/// MCP clients give up on a call after a minute.
const MAX_WAIT_SECONDS: u64 = 50;

/// Name the payment with a key of your own, and send the same key with each retry.
#[derive(Deserialize, JsonSchema)]
pub struct IdempotencyKey(pub String);

/// How long to wait for a person and for the receipt. Without it, spending waits 30 s for the receipt alone.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub struct WaitSeconds(#[schemars(range(max = MAX_WAIT_SECONDS))] u64);

impl WaitSeconds {
    pub const LONGEST: Self = Self(MAX_WAIT_SECONDS);

    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0)
    }

    pub fn milliseconds(self) -> u64 {
        self.0 * 1_000
    }
}

/// Only a network that is left out means the default. An empty one may be a variable that was not set.
fn not_empty<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text.is_empty() {
        return Err(serde::de::Error::custom("it is empty; leave it out to use the default"));
    }
    Ok(text)
}

#[derive(Deserialize, JsonSchema)]
pub struct NoArguments {}

#[derive(Deserialize, JsonSchema)]
pub struct BalanceRequest {
    /// A name or a chain id.
    #[schemars(transform = http_only)]
    pub network: Option<String>,
    /// A symbol, key or address.
    #[schemars(transform = http_only)]
    pub token: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct TransferRequest {
    /// A name or a chain id. By default the active network, or the only one in use.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "String::is_empty")]
    pub network: String,
    /// A symbol, key or address.
    pub token: String,
    /// An address, a contact, an ENS or ERC-8004 name, or a payment link that agrees with the other fields.
    pub to: String,
    /// In token units, such as "2.5".
    pub amount: Amount,
    pub idempotency_key: IdempotencyKey,
    /// What it is for, shown to the owner.
    pub memo: Option<String>,
    /// On Tempo or Solana, a memo that goes on the chain, where anybody can read it.
    pub public_memo: Option<String>,
    /// The payee's invoice number. Paying it again needs approval.
    pub reference: Option<String>,
    /// For reports. A rule may require one.
    pub category: Option<String>,
    /// Kept with the payment.
    pub metadata: Option<Map<String, Value>>,
    #[schemars(transform = http_only)]
    pub wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
pub struct DryRunRequest {
    /// A name or a chain id. By default the active network, or the only one in use.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "String::is_empty")]
    pub network: String,
    /// A symbol, key or address.
    pub token: String,
    /// An address, a contact, an ENS or ERC-8004 name, or a payment link that agrees with the other fields.
    pub to: String,
    /// In token units, such as "2.5".
    pub amount: Amount,
    /// What it is for, shown to the owner.
    pub memo: Option<String>,
    /// On Tempo or Solana, a memo that goes on the chain, where anybody can read it.
    #[schemars(transform = http_only)]
    pub public_memo: Option<String>,
    /// The payee's invoice number. Paying it again needs approval.
    pub reference: Option<String>,
    /// For reports. A rule may require one.
    pub category: Option<String>,
    /// Kept with the payment.
    pub metadata: Option<Map<String, Value>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct AllowanceRequest {
    /// A name or a chain id. By default the active network, or the only one in use.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "String::is_empty")]
    pub network: String,
    /// A symbol, key or address.
    pub token: String,
    /// An address, a contact, or an ENS or ERC-8004 name.
    pub spender: String,
    /// In token units, such as "2.5".
    pub amount: Amount,
    pub idempotency_key: IdempotencyKey,
    /// What it is for, shown to the owner.
    pub memo: Option<String>,
    /// The payee's invoice number. Paying it again needs approval.
    pub reference: Option<String>,
    /// For reports. A rule may require one.
    pub category: Option<String>,
    /// Kept with the payment.
    pub metadata: Option<Map<String, Value>>,
    #[schemars(transform = http_only)]
    pub wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
pub struct FetchRequest {
    /// https, on a public address unless a rule names the host.
    pub url: String,
    pub idempotency_key: IdempotencyKey,
    /// Pay no more than this, in token units.
    pub max_amount: Option<Amount>,
    /// GET, or POST with a body.
    pub method: Option<String>,
    /// For the seller.
    // A `Map` keeps their order.
    #[schemars(with = "Option<BTreeMap<String, String>>")]
    pub headers: Option<Map<String, Value>>,
    /// Text, at most 8 MB.
    pub body: Option<String>,
    /// How long to wait for the answer. A paid one is still read after that, and a repeat collects it.
    #[schemars(range(min = 1, max = 3_600))]
    pub timeout_seconds: Option<u64>,
    /// Bytes, in place of body.
    #[schemars(transform = http_only)]
    pub body_base64: Option<String>,
    /// Only show the price.
    pub dry_run: Option<bool>,
    /// What it is for, shown to the owner.
    pub memo: Option<String>,
    /// The payee's invoice number. Paying it again needs approval.
    pub reference: Option<String>,
    /// For reports. A rule may require one.
    pub category: Option<String>,
    /// Kept with the payment.
    pub metadata: Option<Map<String, Value>>,
    #[schemars(transform = http_only)]
    pub wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
pub struct PaymentRequest {
    /// As the payment gave it, or a unique beginning of it.
    pub payment_id: ShortId,
    pub wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
pub struct PaymentStatusRequest {
    /// As the payment gave it, or a unique beginning of it.
    pub payment_id: ShortId,
    pub wait_seconds: Option<WaitSeconds>,
    /// Fail with `Timeout` unless the payment gets this far within wait_seconds, which is then 50 by default.
    #[schemars(transform = http_only)]
    pub until: Option<Milestone>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ReleaseRequest {
    /// As the payment gave it, or a unique beginning of it.
    pub payment_id: ShortId,
}

#[derive(Deserialize, JsonSchema)]
pub struct HistoryRequest {
    /// Only payments with this status.
    pub status: Option<Status>,
    /// Words, in any order, of the memo, reference, hash, contact or service.
    pub search: Option<String>,
    /// An RFC 3339 time.
    #[schemars(with = "Option<String>", transform = http_only)]
    pub since: Option<Timestamp>,
    /// The payment that has this key.
    #[schemars(transform = http_only)]
    pub idempotency_key: Option<String>,
    /// A name or a chain id.
    #[schemars(transform = http_only)]
    pub network: Option<String>,
    /// A symbol, key or address.
    #[schemars(transform = http_only)]
    pub token: Option<String>,
    /// For reports.
    #[schemars(transform = http_only)]
    pub category: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct StatementRequest {
    /// Such as 2027-01, or "last". Without it or since, this month.
    pub month: Option<String>,
    /// The start of any other period: a month, a date or an RFC 3339 time.
    pub since: Option<String>,
    /// Its end, which is not included. Without it, now.
    pub until: Option<String>,
    /// An IANA name, such as Europe/Berlin. Without it, UTC.
    pub timezone: Option<String>,
    /// A name or a chain id.
    pub network: Option<String>,
    /// Only the rows of this agent or sub-agent.
    pub agent: Option<String>,
    /// Add the totals of the period before.
    pub compare: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
pub struct DecisionRequest {
    /// As the payment gave it, or a unique beginning of it.
    pub approval_request_id: ShortId,
    /// How long to wait for a decision.
    pub wait_seconds: Option<WaitSeconds>,
}

#[derive(Deserialize, JsonSchema)]
pub struct EventsRequest {
    /// The `next` of the answer before. Without it, from now on.
    #[schemars(range(max = MAX_CURSOR))]
    pub after: Option<u64>,
    /// How long to wait for one.
    pub wait_seconds: Option<WaitSeconds>,
}
