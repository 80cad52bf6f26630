//! The one shape of every failure.

use std::fmt;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::schema::Time;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Code {
    PolicyDenied,
    InvalidInput,
    Unauthorized,
    Frozen,
    InsufficientFunds,
    WouldRevert,
    Reverted,
    Cancelled,
    AlreadyPaid,
    TransactionRefused,
    ApprovalRejected,
    ApprovalExpired,
    IdempotencyConflict,
    ReplayDetected,
    RequestExpired,
    PayloadTooLarge,
    UnsupportedVersion,
    RateLimited,
    RpcUnavailable,
    ChainMismatch,
    DaemonUnavailable,
    NotFound,
    AlreadyExists,
    VaultDamaged,
    StorageFailed,
    CheckFailed,
    HttpFailed,
    UnsupportedOffer,
    PaidRequestFailed,
    Timeout,
    SignerRefused,
    /// Also what a client reads for a code from a later version.
    #[serde(other)]
    Internal,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// True only where running the same command again cannot pay twice.
    pub retryable: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub violations: Vec<Violation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payment_id: Option<Uuid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub details: Option<Box<Value>>,
}

/// One reason for a refusal. Amounts are in token units.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Violation {
    pub rule: String,
    pub kind: String,
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requested: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Time>")]
    pub retry_at: Option<Timestamp>,
}

impl Violation {
    pub fn new(rule: &str, kind: &str, message: impl Into<String>) -> Self {
        let (rule, kind, message) = (rule.into(), kind.into(), message.into());
        Self { rule, kind, message, limit: None, used: None, requested: None, retry_at: None }
    }

    #[must_use]
    pub fn over(self, limit: impl ToString, requested: impl ToString) -> Self {
        Self { limit: Some(limit.to_string()), requested: Some(requested.to_string()), ..self }
    }
}

const TOMORROW: &str = "try again tomorrow";

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let message = message.into();
        Self {
            code,
            message,
            retryable: false,
            hint: None,
            violations: Vec::new(),
            payment_id: None,
            details: None,
        }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::InvalidInput, message)
    }

    pub fn internal(cause: impl fmt::Display) -> Self {
        Self::new(Code::Internal, cause.to_string())
    }

    pub fn denied(violations: Vec<Violation>) -> Self {
        let reasons: Vec<&str> = violations.iter().map(|violation| violation.message.as_str()).collect();
        let refusal = Self::new(Code::PolicyDenied, format!("denied by policy: {}", reasons.join("; ")));
        Self { violations, ..refusal }
    }

    /// For an offer that fails a condition of the caller's own. Each violation's `rule` is a flag.
    pub fn stopped_by_caller(violations: Vec<Violation>) -> Self {
        let flags: Vec<&str> = violations.iter().map(|violation| violation.rule.as_str()).collect();
        let reasons: Vec<&str> = violations.iter().map(|violation| violation.message.as_str()).collect();
        let (flags, reasons) = (flags.join(" and "), reasons.join("; "));
        let message = format!("stopped by your own {flags}, not by the owner's policy: {reasons}");
        let refusal =
            Self::new(Code::PolicyDenied, message).details(serde_json::json!({ "set_by": "caller" }));
        Self { violations, ..refusal }
    }

    #[must_use]
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Keeps the details that it has.
    #[must_use]
    pub fn with_detail(mut self, key: &str, value: impl Serialize) -> Self {
        self.details.get_or_insert_default()[key] = serde_json::json!(value);
        self
    }

    /// For a limit that is counted by the day.
    #[must_use]
    pub fn until_tomorrow(self) -> Self {
        self.hint(TOMORROW)
    }

    pub fn lasts_until_tomorrow(&self) -> bool {
        self.hint.as_deref() == Some(TOMORROW)
    }

    #[must_use]
    pub fn retryable(self, retryable: bool) -> Self {
        Self { retryable, ..self }
    }

    #[must_use]
    pub fn payment(self, id: Uuid) -> Self {
        Self { payment_id: Some(id), ..self }
    }

    #[must_use]
    pub fn details(self, details: Value) -> Self {
        Self { details: Some(Box::new(details)), ..self }
    }

    /// One field of `details`.
    pub fn detail<T: serde::de::DeserializeOwned>(&self, key: &str) -> Option<T> {
        T::deserialize(self.details.as_ref()?.get(key)?).ok()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// The serde name of a unit variant, such as `pending_approval`.
pub fn variant_name(variant: &impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(Value::String(name)) => name,
        _ => String::new(),
    }
}
