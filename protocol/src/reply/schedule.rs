//! Scheduled payments.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Amount;
use crate::error::variant_name;
use crate::schema::Time;
use crate::standing::{CatchUp, ScheduleAction};
use crate::view::Status;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScheduleStatus {
    Active,
    Paused,
    /// It has no run left.
    Finished,
}

impl std::fmt::Display for ScheduleStatus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&variant_name(self))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Schedule {
    pub id: Uuid,
    pub name: String,
    pub status: ScheduleStatus,
    /// This, `network` and `asset` are null if what they name was removed.
    pub agent: Option<String>,
    pub network: Option<String>,
    pub asset: Option<String>,
    pub to: String,
    /// The ENS or ERC-8004 name that had this address when the schedule was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
    pub amount: Amount,
    /// When it runs, in words.
    pub repeats: String,
    pub catch_up: CatchUp,
    #[schemars(with = "Option<Time>")]
    pub next_run: Option<Timestamp>,
    /// The next five at most.
    #[schemars(with = "Vec<Time>")]
    pub next_runs: Vec<Timestamp>,
    pub runs_made: u32,
    pub runs_missed: u32,
    pub last_payment_id: Option<Uuid>,
    pub last_status: Option<Status>,
}

/// A schedule that was paused, resumed or cancelled.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScheduleChanged {
    pub id: Uuid,
    pub name: String,
    pub action: ScheduleAction,
}
