//! What a payment will sign, in EVM terms. The ledger keeps it without looking inside.

use agentpay_chain::address::{canonical, parse_address};
use agentpay_chain::authorization::Authorization;
use agentpay_chain::calldata::{Flow, FlowKind};
use agentpay_chain::node::Message;
use agentpay_chain::{Address, Bytes};
use agentpay_ledger::{Network, Payment, Settings};
use agentpay_policy::Leg;
use agentpay_protocol::call::{Scheme, Scope};
use agentpay_protocol::{Error, Result, U256, Wei};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::names;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Plan {
    Transaction {
        message: Message,
        /// One for each of the action's first legs. A last leg without a flow is the network's coin.
        flows: Vec<Flow>,
        /// The flows come from a simulation, and the receipt corrects them.
        simulated: bool,
        delegate: Option<Address>,
    },
    /// Becomes a `Signature` when it is signed, since its deadline and nonce depend on when that is.
    Authorize {
        scheme: Scheme,
        flow: Flow,
        valid_for: u64,
        deadline: Option<u64>,
        nonce: Option<U256>,
    },
    Signature {
        payload: Bytes,
        typed_data: Option<Value>,
        authorization: Option<Authorization>,
    },
}

pub fn of(payment: &Payment) -> Result<Plan> {
    Plan::deserialize(&payment.plan).map_err(Error::internal)
}

pub fn wallet_of(payment: &Payment) -> Result<Address> {
    parse_address(&payment.action.payer.wallet)
}

pub fn scopes(payment: &Payment, plan: &Plan) -> Vec<Scope> {
    match payment.mandate {
        Some(agentpay_ledger::Mandate::Schedule { .. }) => vec![Scope::Schedule],
        _ if payment.purchase.is_some() => vec![Scope::Http],
        _ => plan.scopes(),
    }
}

impl Plan {
    pub fn to_value(&self) -> Result<Value> {
        serde_json::to_value(self).map_err(Error::internal)
    }

    pub fn flows(&self, wallet: Address) -> Vec<Flow> {
        match self {
            Self::Transaction { flows, .. } => flows.clone(),
            Self::Authorize { flow, .. } => vec![flow.clone()],
            Self::Signature { authorization, .. } => authorization.iter().map(|it| it.flow(wallet)).collect(),
        }
    }

    /// Scopes go by what a spend does, not by the command that asked for it.
    pub fn scopes(&self) -> Vec<Scope> {
        let by_flow =
            |flow: &Flow| if flow.kind == FlowKind::Transfer { Scope::Transfer } else { Scope::Approve };
        let mut scopes: Vec<Scope> = self.flows(Address::ZERO).iter().map(by_flow).collect();
        match self {
            Self::Transaction { message, delegate, simulated, .. } => {
                scopes
                    .extend((message.data.is_empty() || !message.value.is_zero()).then_some(Scope::Transfer));
                scopes.extend((*simulated || delegate.is_some()).then_some(Scope::Call));
            }
            Self::Signature { authorization: None, .. } => scopes.push(Scope::Call),
            Self::Authorize { .. } | Self::Signature { .. } => {}
        }
        scopes
    }
}

pub fn leg(settings: &Settings, network: &Network, token: Option<Address>, to: Address, amount: U256) -> Leg {
    let (token, recipient) = (names::token_at(settings, network, token), canonical(to));
    Leg {
        trust: settings.trust(&network.id, &recipient),
        asset: token.asset,
        symbol: token.symbol,
        decimals: token.decimals,
        base_units: Wei(amount),
        recipient,
        unlimited: false,
    }
}

pub fn leg_of_flow(settings: &Settings, network: &Network, flow: &Flow) -> Leg {
    Leg { unlimited: flow.is_unlimited(), ..leg(settings, network, Some(flow.token), flow.to, flow.amount) }
}
