//! What people decide on when a payment waits for them.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Amount;
use crate::call::{Labels, TransactionOptions};
use crate::plan::Plan;
use crate::view::{Step, Summary};

/// It is stored and signed as the JSON that it made when the payment was asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename = "payment")]
pub struct PaymentIntent {
    pub id: Uuid,
    pub expires_at: Timestamp,
    /// The agent's name.
    pub agent: Option<String>,
    pub summary: Summary,
    /// The most that its swaps and bridges can cost on top of the payment, with their gas.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub route_cost: Vec<crate::route::Sum>,
    /// Its value when it was asked for, if a rule in dollars covers its token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
    /// The CAIP-2 id of a network that has no chain id, since a name does not bind a signature to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network_id: Option<String>,
    /// Whether the daemon will send it.
    pub broadcast: bool,
    /// The most that its fee came to when it was asked for, in the native token.
    pub max_fee: Amount,
    /// The most that the rules let its fee come to.
    pub fee_limit: Option<Amount>,
    pub fee_asset: Option<String>,
    #[serde(default)]
    pub transaction: TransactionOptions,
    pub plan: Option<Plan>,
    /// One decision covers all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    #[serde(default)]
    pub reasons: Vec<String>,
    #[serde(default)]
    pub agent_says: Labels,
}
