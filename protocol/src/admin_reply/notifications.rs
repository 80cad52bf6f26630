//! Webhooks, Telegram, alerts and watched balances.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::standing::Reaction;
use crate::{Amount, Period};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WebhookView {
    pub id: Uuid,
    /// Redacted, since its path may be a secret.
    pub url: String,
    pub events: Vec<String>,
}

/// One event on its way to one receiver.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeliveryView {
    pub id: Uuid,
    /// A webhook's id, or `telegram`.
    pub webhook_id: String,
    pub event_id: Uuid,
    #[serde(rename = "type")]
    pub event_type: String,
    pub status: DeliveryStatus,
    pub attempts: u32,
    pub next_attempt_at: Option<Timestamp>,
    pub delivered_at: Option<Timestamp>,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryStatus {
    Pending,
    Delivered,
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TelegramView {
    pub configured: bool,
    pub paired: bool,
    /// Its keys are absent if no bot is configured.
    #[serde(flatten)]
    pub bot: Option<TelegramBot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TelegramBot {
    /// The paired user.
    pub user_id: Option<i64>,
    /// Redacted.
    pub api_url: String,
    /// The most that can be approved in the chat, such as `50 usdc`.
    pub caps: Vec<String>,
}

/// A kind of alert, and what the daemon does about it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AlertKindView {
    pub kind: String,
    pub reaction: Reaction,
    /// The threshold of `large_payment`.
    pub above: Option<Amount>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WatchView {
    pub wallet: String,
    pub network: Option<String>,
    pub asset: Option<String>,
    pub below: Amount,
    pub every: Period,
    pub top_up_from: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub top_up_network: Option<String>,
    pub top_up_amount: Option<Amount>,
    pub daily_cap: Option<Amount>,
}
