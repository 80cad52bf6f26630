//! The settings for what goes on without a request. None has `Debug`, since several hold secrets.

use agentpay_policy::{Asset, Recurrence};
use agentpay_protocol::frame::Secret;
use agentpay_protocol::standing::{CatchUp, TopUp};
use agentpay_protocol::{Amount, Period};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Clone, Serialize, Deserialize)]
pub struct Webhook {
    pub id: Uuid,
    pub url: String,
    /// Empty means all.
    pub events: Vec<String>,
    pub secret: Secret,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Telegram {
    pub token: Secret,
    pub api_url: String,
    /// The hash of the code that pairs, and its end.
    pub pairing: Option<([u8; 32], Timestamp)>,
    /// In a private chat, the user's id is also the chat's.
    pub user: Option<i64>,
    pub caps: Vec<(String, Amount)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Watch {
    pub wallet: String,
    pub asset: Asset,
    pub below: Amount,
    pub every: Period,
    /// Its `from` is an account.
    pub top_up: Option<TopUp>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScheduleState {
    Active,
    PausedByAgent,
    PausedByAdmin,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Schedule {
    pub id: Uuid,
    pub name: String,
    pub agent: Uuid,
    pub asset: Asset,
    pub to: String,
    /// The public registry's name by which `to` was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
    pub amount: Amount,
    pub recurrence: Recurrence,
    pub catch_up: CatchUp,
    pub memo: Option<String>,
    pub category: Option<String>,
    pub state: ScheduleState,
}

/// What made a payment whose terms were set down beforehand.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Mandate {
    Schedule { id: Uuid, name: String, due_at: Timestamp },
    TopUp { watch: String },
    Batch { run_id: String, approval: Option<Uuid> },
    Bill { id: Uuid },
    Step { of: Uuid, role: crate::StepRole },
    Refill,
}

impl Watch {
    pub fn id(&self) -> String {
        format!("{} {} {}", self.wallet, self.asset.network, self.asset.id)
    }
}
