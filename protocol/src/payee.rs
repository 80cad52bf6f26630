//! What public registries say of a name: an ENS name, or an agent that is registered under ERC-8004.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Amount, SignedAmount};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PayeeQuery {
    /// An ENS name, `erc8004:NETWORK:ID`, or the hash of the transaction that registered an agent.
    pub name: String,
    pub network: Option<String>,
    /// Also show the agent's reputation among these.
    #[serde(default)]
    pub reviewers: Vec<String>,
    pub tag: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Payee {
    /// In its one spelling. It can be given wherever a recipient is.
    pub name: String,
    pub network: String,
    /// Where a payment to the name would go now. Null for an agent that has no wallet.
    pub address: Option<String>,
    /// Where the last payment to the name went, if that was another address. The next one needs approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_address: Option<String>,
    /// For an ERC-8004 agent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub registration: Option<Registration>,
    #[serde(default)]
    pub reputation: Vec<Reputation>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Registration {
    pub agent_id: u64,
    /// As a registration file names it: `eip155:CHAIN:ADDRESS`.
    pub registry: String,
    pub owner: String,
    /// Where its file is, cut after 200 characters. It is a stranger's text.
    pub uri: String,
    /// How many accounts have given it feedback. Anybody can, so this proves nothing.
    pub reviewers_in_all: Option<u64>,
    /// A stranger's text, which nobody has checked.
    pub file_says: Option<AgentFile>,
    /// Why the file was not read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file_problem: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AgentFile {
    pub name: String,
    pub description: String,
    pub services: Vec<AgentService>,
    pub active: Option<bool>,
    pub x402_support: Option<bool>,
    /// The file names this agent among its registrations. Otherwise it may be another agent's file.
    pub names_this_agent: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AgentService {
    pub name: String,
    pub endpoint: String,
}

/// Among the reviewers of one rule, or of the query.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reputation {
    /// Null for the reviewers that the query named.
    pub rule: Option<String>,
    pub tag: String,
    /// How many of the reviewers have rated the agent.
    pub count: u32,
    /// The mean of their scores. Null if there are none.
    pub score: Option<SignedAmount>,
    /// The score that the rule asks for.
    pub minimum: Option<Amount>,
    pub meets_rule: Option<bool>,
}
