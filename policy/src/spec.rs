//! A rule as it is written: in a policy file, by flags or in the TUI.

use std::collections::BTreeMap;

use agentpay_protocol::admin::Trust;
use agentpay_protocol::{Amount, Period, Wei};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

/// Named address lists, which rules refer to as `@name`.
pub type Lists = BTreeMap<String, List>;

/// One value or several.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct List(pub Vec<String>);

impl List {
    pub fn one(value: impl Into<String>) -> Self {
        Self(vec![value.into()])
    }
}

impl<'de> Deserialize<'de> for List {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let values = match Value::deserialize(deserializer)? {
            Value::Array(values) => values,
            one => vec![one],
        };
        let text = |value: &Value| value.as_str().map(|text| text.trim().to_owned());
        let texts = values.iter().map(text).collect::<Option<_>>();
        texts.map(Self).ok_or_else(|| serde::de::Error::custom("expected text in quotes, or a list of it"))
    }
}

/// A count, written with or without quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Whole(pub u32);

impl<'de> Deserialize<'de> for Whole {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned());
        text.parse()
            .map(Self)
            .map_err(|_| serde::de::Error::custom("expected a whole number from 0 to 4294967295"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ count = 10, per = \"1m\" }")]
pub struct MaxPayments {
    pub count: Whole,
    pub per: Period,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ above = \"100\", need = 2, from = \"finance\" }")]
pub struct Tier {
    pub above: Amount,
    pub need: Whole,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

impl Tier {
    pub(crate) fn quorum(&self) -> crate::Quorum {
        crate::Quorum {
            group: self.from.as_ref().map(|group| group.trim().to_lowercase()),
            need: self.need.0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ contract = \"0x…\", function = \"deposit(uint256)\" }")]
pub struct AllowedCall {
    pub contract: String,
    pub function: List,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ score = \"80\", reviewers = [\"0x…\"] }")]
pub struct MinReputation {
    pub score: Amount,
    pub reviewers: List,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<Whole>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
}

macro_rules! rule_spec {
    ($($key:ident: $type:ty,)*) => {
        /// `docs/reference/policy.md` describes each key.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct RuleSpec {
            pub name: String,
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $key: Option<$type>,)*
        }
        impl RuleSpec {
            pub const KEYS: &[&str] = &["name", $(stringify!($key),)*];
        }
    };
}

rule_spec! {
    priority: Whole,
    wallet: List,
    group: List,
    agent: List,
    network: List,
    token: List,
    recipient: List,
    service: List,
    category: List,
    currency: String,
    per_tx: Amount,
    per_tx_wei: Wei,
    daily: Amount,
    weekly: Amount,
    monthly: Amount,
    lifetime: Amount,
    window: String,
    timezone: String,
    pool: String,
    max_payments: MaxPayments,
    hours: List,
    days: List,
    blackout: List,
    starts: String,
    ends: String,
    allow_tokens: List,
    allow_recipients: List,
    deny_recipients: List,
    allow_services: List,
    deny_services: List,
    allow_categories: List,
    deny_categories: List,
    min_trust: Trust,
    min_reputation: MinReputation,
    require_memo: bool,
    require_session: bool,
    approve_above: Amount,
    approve_from_wei: Wei,
    approve_new_recipients: bool,
    approve_below_trust: Trust,
    approve_new_services: bool,
    approve_changed_payee: bool,
    approve_price_rise_percent: Whole,
    approvals: Vec<Tier>,
    max_gas_per_tx: Amount,
    daily_gas: Amount,
    max_gas_limit: Whole,
    max_fee_per_gas_wei: Wei,
    max_priority_fee_per_gas_wei: Wei,
    max_calldata_bytes: Whole,
    max_permit_lifetime: Period,
    max_deposit: Amount,
    close_channels_after: Period,
    max_slippage: Amount,
    deny_swaps: bool,
    deny_bridges: bool,
    allow_calls: Vec<AllowedCall>,
    allow_unlimited_allowance: bool,
    allow_delegation: bool,
    allow_contract_creation: bool,
    allow_message_signing: bool,
    allow_typed_data: bool,
    allow_routes: bool,
    allow_sign_in: bool,
    deny_sign_in: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    File,
    /// The limits given with a token.
    Token,
    /// The fee budget given with a network.
    Network,
    ManualApproval,
    /// Any other that a command made.
    Command,
    /// The limits that an agent set for its sub-agent. They can only restrict.
    Parent,
}

/// A stored rule.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: String,
    pub source: Source,
    #[serde(rename = "rule")]
    pub spec: RuleSpec,
}
