//! A request with its names resolved, and what a rail makes of it.

use agentpay_policy::Need;
use agentpay_protocol::U256;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::call::Scheme;
use agentpay_protocol::plan::{Flow, PayeeTerms, Plan};
use serde_json::Value;

/// Amounts are in base units.
pub enum Order {
    /// Without a token, it sends the native one.
    Transfer {
        token: Option<AccountId>,
        to: AccountId,
        amount: U256,
        terms: PayeeTerms,
    },
    Approve {
        token: AccountId,
        spender: AccountId,
        amount: U256,
    },
    Call {
        to: Option<AccountId>,
        value: U256,
        data_hex: String,
        delegate: Option<AccountId>,
    },
    /// As an agent, in the network's registry. With an id, that agent gets the new URI.
    Register {
        uri: String,
        agent_id: Option<u64>,
    },
    Authorize {
        scheme: Scheme,
        flow: Flow,
        valid_for: u64,
        deadline: Option<u64>,
        nonce: Option<U256>,
    },
    Message {
        text: String,
    },
    TypedData {
        data: Value,
    },
}

/// What the bytes to be signed would do, whichever order built them.
pub struct Draft {
    pub plan: Plan,
    /// Those with tokens come first, in the order of the plan's flows.
    pub steps: Vec<Step>,
    /// What is denied unless a rule allows it.
    pub needs: Vec<Need>,
    /// A contract that it calls or empowers, besides its recipients.
    pub contract: Option<AccountId>,
}

pub enum Step {
    /// `label` says by what means, unless it is a plain transfer or allowance.
    Tokens {
        flow: Flow,
        label: Option<String>,
    },
    Native {
        to: AccountId,
        amount: U256,
    },
    /// In words, something that no amount tells.
    Other(String),
}

impl Draft {
    pub fn new(plan: Plan, steps: Vec<Step>) -> Self {
        Self { plan, steps, needs: Vec::new(), contract: None }
    }
}
