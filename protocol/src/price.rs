//! Where a token's price in dollars comes from.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Period;

/// The one currency that rules can count in.
pub const USD: &str = "USD";
/// The kind of a violation for a token whose value is not known.
pub const NO_PRICE: &str = "no_price";
/// Twice the heartbeat of Chainlink's feed for ether on Ethereum.
pub const DEFAULT_MAX_AGE: Period = Period::from_seconds(2 * 3_600);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "source", rename_all = "snake_case")]
pub enum PriceSource {
    /// One token is one dollar.
    Par,
    Feed(Feed),
}

/// A Chainlink feed of dollars for one token.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Feed {
    /// The id of the feed's network, which need not be the token's.
    pub network: String,
    pub address: String,
    /// An older answer is stale.
    pub max_age: Period,
}

/// A token's new price, as the admin typed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "source", rename_all = "snake_case", deny_unknown_fields)]
pub enum PriceChange {
    Par,
    Feed {
        address: String,
        /// The token's own, unless it is given.
        network: Option<String>,
        max_age: Option<Period>,
    },
    /// It has none, not even one that is built in.
    None,
}
