//! The rules, and what they allow.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::{Map, Value};
use uuid::Uuid;

use crate::amount::{Amount, AmountError};
use crate::view::Outcome;

const UNLIMITED: &str = "unlimited";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PolicyView {
    pub id: String,
    pub name: String,
    pub source: RuleSource,
    pub priority: u32,
    /// The keys of a policy file, as `Change::SetRule` takes them. The policy crate defines them.
    pub rule: Map<String, Value>,
    /// Of the EVM networks that it names.
    pub chain_ids: Vec<u64>,
    /// The CAIP-2 ids of all the networks that it names.
    #[serde(default)]
    pub network_ids: Vec<String>,
    pub tokens: Vec<PolicyToken>,
}

/// What made a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RuleSource {
    File,
    /// The limits given with a token.
    Token,
    /// The fee budget given with a network.
    Network,
    ManualApproval,
    /// Any other command.
    Command,
    /// An agent, for its sub-agent.
    Parent,
}

/// A token that a rule names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PolicyToken {
    pub asset_id: String,
    pub symbol: String,
    pub decimals: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExportedPolicy {
    /// The text of a policy file.
    pub policy: String,
}

/// What a draft of the policy would have made of past requests.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PolicyReplay {
    pub replayed: usize,
    /// How many would have been decided otherwise. `differences` may list fewer.
    pub changed: usize,
    pub differences: Vec<ReplayDifference>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplayDifference {
    pub payment_id: Uuid,
    pub created_at: Timestamp,
    pub agent: Option<String>,
    pub description: String,
    pub was: Outcome,
    pub would_be: Outcome,
    pub why: Vec<String>,
}

/// The most that one agent can lose of one asset.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExposureRow {
    pub agent: String,
    pub wallet: String,
    pub network: String,
    pub asset: String,
    pub kind: ExposureKind,
    /// `USD` where the bounds are in dollars, and not in units of the asset.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
    pub day: LossBound,
    pub week: LossBound,
    pub ever: LossBound,
    /// The agent whose token is saved in the home, if this agent can read it and so spend as both.
    pub also_as: Option<String>,
    /// The rules that let it sign in where it has bought nothing, and so use what a seller keeps for the
    /// wallet. No limit counts that.
    #[serde(default)]
    pub sign_in_allowed_by: Vec<String>,
    /// The tokens that it can swap the asset for. The bounds count what swaps lose, and not what they sell.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub swappable_for: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ExposureKind {
    Amount,
    Gas,
}

/// It is written as the amount, or as `unlimited`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LossBound {
    AtMost(Amount),
    Unlimited,
}

impl fmt::Display for LossBound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(amount) => amount.fmt(f),
            Self::Unlimited => f.pad(UNLIMITED),
        }
    }
}

impl FromStr for LossBound {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == UNLIMITED {
            return Ok(Self::Unlimited);
        }
        match text.parse() {
            Ok(amount) => Ok(Self::AtMost(amount)),
            // A sum of limits can be more than any wallet can hold.
            Err(AmountError::TooLarge(_)) => Ok(Self::Unlimited),
            Err(error) => Err(error),
        }
    }
}

crate::serde_as_text!(LossBound);
