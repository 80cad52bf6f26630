//! What goes on without a request: schedules, top-ups, watches, webhooks and the Telegram bot.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;

use crate::frame::Secret;
use crate::schema::Time;
use crate::{Amount, Period};

/// The events about payments, approvals, balances and alerts.
pub const EVENT_TYPES: [&str; 8] = [
    "transaction.completed",
    "transaction.declined",
    "approval.required",
    "approval.approved",
    "approval.rejected",
    "balance.low",
    "balance.funded",
    "alert",
];

/// Every type of event that a webhook can ask for.
pub fn event_types() -> Vec<&'static str> {
    [&EVENT_TYPES[..], &crate::bill::EVENT_TYPES[..]].concat()
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    pub id: Uuid,
    /// It grows from one event to the next, and serves as a cursor.
    pub seq: u64,
    #[serde(rename = "type")]
    pub kind: String,
    #[schemars(with = "Time")]
    pub timestamp: Timestamp,
    pub data: Value,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Events {
    pub events: Vec<Event>,
    pub next: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Repeat {
    Once,
    Daily,
    Weekly,
    Monthly,
    Cron(String),
}

/// What becomes of the runs that fell due while the daemon was off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CatchUp {
    #[default]
    Latest,
    All,
    None,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ScheduleTerms {
    pub name: String,
    /// Whose limits it spends from. For the admin; an agent's schedule is its own.
    pub agent: Option<String>,
    pub network: String,
    pub token: String,
    pub to: String,
    pub amount: Amount,
    pub repeat: Repeat,
    pub timezone: Option<String>,
    /// A date and time on the clocks of that zone. Absent: now.
    pub start: Option<String>,
    /// The last date, included.
    pub until: Option<String>,
    pub count: Option<u32>,
    pub total: Option<Amount>,
    #[serde(default)]
    pub catch_up: CatchUp,
    pub memo: Option<String>,
    pub category: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScheduleAction {
    Pause,
    Resume,
    Cancel,
}

/// One balance to keep an eye on, and optionally to top up.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WatchTerms {
    pub wallet: Option<String>,
    pub network: String,
    pub token: String,
    /// Absent: stop watching it.
    pub below: Option<Amount>,
    pub every: Option<Period>,
    pub top_up: Option<TopUp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TopUp {
    /// The treasury wallet.
    pub from: String,
    /// Where that wallet's money is, if it has to be bridged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from_network: Option<String>,
    pub amount: Amount,
    pub daily_cap: Amount,
}

/// Absent values stay as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TelegramTerms {
    pub token: Option<Secret>,
    pub api_url: Option<String>,
    /// It unpairs whoever was paired.
    pub pairing_code: Option<Secret>,
    /// With any, only payments of these tokens up to these amounts can be approved there.
    pub caps: Option<Vec<(String, Amount)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reaction {
    Tell,
    Freeze,
    Mute,
}

/// What an agent can ask the admin for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum Wish {
    Contact { name: String, address: String, network: Option<String> },
    Schedule { terms: Box<ScheduleTerms> },
    Raise { network: Option<String>, token: Option<String>, amount: Amount, expires_in: Option<Period> },
}
