//! Getting a payment the money that it lacks, by a swap or a bridge.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Amount, Wei};

/// Keys in the `details` of `InsufficientFunds`.
pub const SHORTAGE: &str = "shortage";
pub const ELSEWHERE: &str = "elsewhere";

/// What the wallet has too little of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shortage {
    pub network_id: String,
    pub asset_id: String,
    pub have_wei: Wei,
    pub need_wei: Wei,
}

/// An amount of one token on one network.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Sum {
    pub network: String,
    pub asset: String,
    pub amount: Amount,
    /// If a rule in dollars covers the token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_usd: Option<Amount>,
}

/// Such as `5 USDC on base, 0.1 ETH on eth (200 USD)`.
pub fn in_words(sums: &[Sum]) -> String {
    let mut parts = Vec::new();
    for Sum { network, asset, amount, value_usd } in sums {
        match value_usd.filter(|value| value != amount) {
            Some(value) => parts.push(format!("{amount} {asset} on {network} ({value} USD)")),
            None => parts.push(format!("{amount} {asset} on {network}")),
        }
    }
    parts.join(", ")
}

/// Empty for a payment that has no route.
pub fn cost_in_words(cost: &[Sum]) -> String {
    if cost.is_empty() { String::new() } else { format!("up to {}", in_words(cost)) }
}
