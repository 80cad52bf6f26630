//! A change of settings in progress. Each kind of setting adds its methods in a file of its own.

use std::collections::BTreeMap;

use agentpay_ledger::{Settings, Tx};
use agentpay_protocol::admin::Change;
use agentpay_protocol::admin_reply::NewAgent;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A change with all that is random or read from a chain fixed, so that it comes out the same
/// when a quorum has it applied later. Proposals store it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Step {
    pub change: Change,
    /// For whatever it creates.
    pub id: Uuid,
    pub at: Timestamp,
    pub token_hash: [u8; 32],
    /// For the agents that a policy file may add, by the id that each would get.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub new_token_hashes: BTreeMap<Uuid, [u8; 32]>,
    /// A token's decimals, as its chain confirmed or stated them.
    pub decimals_on_chain: Option<u8>,
    /// The id of the Solana cluster that a network's endpoints serve.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    /// The registry's name whose address a schedule or a contact has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payee_name: Option<String>,
}

pub struct Edit<'a> {
    pub tx: &'a Tx<'a>,
    /// A copy. Nothing is in force until it is committed.
    pub settings: Settings,
    pub warnings: Vec<String>,
    /// Those that a policy file has added, still without their tokens.
    pub new_agents: Vec<NewAgent>,
}

pub fn already_exists(what: &str, name: &str) -> Error {
    Error::new(Code::AlreadyExists, format!("{what} {name} exists")).hint("choose another name")
}

/// `what` is also the name of the command that lists such things.
pub fn not_found(what: &str, name: &str) -> Error {
    Error::new(Code::NotFound, format!("there is no {what} {}", quoted(name)))
        .hint(format!("see `agentpay admin {what} list`"))
}
