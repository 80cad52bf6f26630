//! What an action's tokens were worth when it was decided.

use agentpay_protocol::Amount;
use serde::{Deserialize, Serialize};

use crate::Asset;

const DOLLAR_DECIMALS: u8 = 6;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnitPrice {
    pub asset: Asset,
    /// For one whole token.
    pub usd: Amount,
}

impl UnitPrice {
    pub fn par(asset: Asset) -> Self {
        Self { asset, usd: Amount::whole(1) }
    }

    /// Exact at par, and otherwise rounded up to a millionth of a dollar.
    pub fn value_of(&self, amount: Amount) -> Amount {
        if self.usd == Amount::whole(1) {
            return amount;
        }
        amount.worth_at(self.usd).rounded_up(DOLLAR_DECIMALS)
    }
}

/// Only of the assets that a rule in dollars covers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Prices {
    pub known: Vec<UnitPrice>,
    /// Each with the reason, in words.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unknown: Vec<(Asset, String)>,
    /// The coins of the networks, which pay the fees that name no token.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub coins: Vec<Asset>,
}

impl Prices {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn of(&self, asset: &Asset) -> Option<&UnitPrice> {
        self.known.iter().find(|price| price.asset == *asset)
    }

    pub fn value_of(&self, asset: &Asset, amount: Amount) -> Option<Amount> {
        Some(self.of(asset)?.value_of(amount))
    }

    pub fn why_unknown(&self, asset: &Asset) -> Option<&str> {
        self.unknown.iter().find(|(unknown, _)| unknown == asset).map(|(_, why)| why.as_str())
    }
}
