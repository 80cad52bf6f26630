//! Encodes an order, and reads from those bytes what they would do.

use agentpay_policy::Need;
use agentpay_protocol::account::HexBytes;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::plan::PayeeTerms;
use agentpay_protocol::plan::{self, Plan};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{Draft, Order, Step};
use alloy_primitives::{Address, Bytes};
use serde_json::Value;

use crate::abi::ENTRY_POINT;
use crate::address::{canonical, parse_data};
use crate::calldata::{self, Flow, Meaning};
use crate::convert::{account, address, optional_address};
use crate::erc8004;
use crate::node::Message;
use crate::typed_data;

pub fn resolve(chain_id: u64, wallet: Address, order: Order) -> Result<Draft> {
    let call = |to, value, data| Message { from: wallet, to, value, data };
    match order {
        Order::Transfer { terms, .. } if terms != PayeeTerms::default() => {
            Err(agentpay_rail::unsupported("a transfer with a public memo, a reference, splits or a sponsor"))
        }
        Order::Transfer { token: None, to, amount, .. } => {
            transaction(&call(Some(address(&to)?), amount, Bytes::new()), None)
        }
        Order::Transfer { token: Some(token), to, amount, .. } => {
            let data = calldata::transfer(address(&to)?, amount);
            transaction(&call(Some(address(&token)?), U256::ZERO, data), None)
        }
        Order::Approve { token, spender, amount } => {
            let data = calldata::approve(address(&spender)?, amount);
            transaction(&call(Some(address(&token)?), U256::ZERO, data), None)
        }
        Order::Call { to, value, data_hex, delegate } => {
            let message = call(optional_address(to.as_ref())?, value, parse_data(&data_hex)?);
            transaction(&message, optional_address(delegate.as_ref())?)
        }
        Order::Register { uri, agent_id } => {
            let registry = erc8004::Registries::on(chain_id)?.identity;
            let data = erc8004::registration(&uri, agent_id)?;
            let draft = transaction(&call(Some(registry), U256::ZERO, data), None)?;
            let words = match agent_id {
                Some(id) => format!("give the ERC-8004 agent {id} the file {}", quoted(&uri)),
                None => format!("register as an ERC-8004 agent with the file {}", quoted(&uri)),
            };
            Ok(Draft { steps: vec![Step::Other(words)], ..draft })
        }
        Order::Authorize { scheme, flow, valid_for, deadline, nonce } => {
            let label = format!("sign a {}", variant_name(&scheme).replace('_', " "));
            let step = token_step(&Flow::try_from(&flow)?, Some(label))?;
            Ok(Draft::new(Plan::Authorize { scheme, flow, valid_for, deadline, nonce }, vec![step]))
        }
        Order::Message { text } => message(&text),
        Order::TypedData { data } => typed_data(chain_id, wallet, data),
    }
}

fn zero_address() -> Error {
    Error::invalid("the recipient is the zero address, where funds are lost").hint("give the payee's address")
}

fn token_step(flow: &Flow, label: Option<String>) -> Result<Step> {
    if flow.to.is_zero() {
        return Err(zero_address());
    }
    if flow.to == flow.token {
        let message = format!("{} is the token's own contract, where tokens are lost", flow.to);
        return Err(Error::invalid(message).hint("give the payee's address"));
    }
    Ok(Step::Tokens { flow: flow.into(), label })
}

/// Every transaction is judged by its bytes, whichever order built them.
pub fn transaction(message: &Message, delegate: Option<Address>) -> Result<Draft> {
    let mut flows = Vec::new();
    let mut steps = Vec::new();
    let mut needs = Vec::new();
    let mut contract = None;
    let mut simulated = false;
    if let Some(to) = message.to {
        match calldata::decode(message.from, to, &message.data)? {
            Meaning::Plain => {}
            Meaning::Known { function, flow } => {
                let is_plain = matches!(function, "transfer" | "transferWithMemo" | "approve");
                steps.push(token_step(&flow, (!is_plain).then(|| function.into()))?);
                flows.push(plan::Flow::from(&flow));
            }
            Meaning::Unknown(selector) => {
                needs.push(Need::Call { contract: canonical(to), function: selector.to_string() });
                steps.push(Step::Other(format!("call {selector} on {to}")));
                contract = Some(account(to));
                simulated = true;
            }
        }
    } else if message.data.is_empty() {
        return Err(Error::invalid("there is neither a recipient nor code to deploy").hint("give --to"));
    } else {
        needs.push(Need::ContractCreation);
        steps.push(Step::Other(format!("create a contract from {} bytes", message.data.len())));
        simulated = true;
    }

    if !message.value.is_zero() || (message.data.is_empty() && delegate.is_none()) {
        if message.to == Some(Address::ZERO) {
            return Err(zero_address());
        }
        steps.push(Step::Native { to: account(message.to.unwrap_or_default()), amount: message.value });
    }
    if let Some(delegate) = delegate {
        steps.push(Step::Other(format!("delegate the whole wallet to the code at {delegate}")));
        contract = Some(account(delegate));
    }
    let plan =
        Plan::Transaction { message: message.into(), flows, simulated, delegate: delegate.map(account) };
    Ok(Draft { plan, steps, needs, contract })
}

/// A delegated wallet would run whatever calls the data holds, with value that no log shows.
pub fn refuse_call_of_itself(plan: &Plan) -> Result<()> {
    match plan {
        Plan::Transaction { message, .. }
            if message.to.as_ref() == Some(&message.from) && !message.data.0.is_empty() =>
        {
            Err(Error::invalid("a wallet that sends user operations cannot call itself")
                .hint("make each call by itself"))
        }
        _ => Ok(()),
    }
}

fn message(text: &str) -> Result<Draft> {
    let payload = HexBytes(typed_data::message_payload(text)?);
    let plan = Plan::Signature { payload, typed_data: None, authorization: None };
    let step = Step::Other(format!("sign the message {}", quoted(text)));
    Ok(Draft { needs: vec![Need::MessageSigning], ..Draft::new(plan, vec![step]) })
}

fn typed_data(chain_id: u64, wallet: Address, data: Value) -> Result<Draft> {
    let reading = typed_data::read(&data, chain_id)?;
    // It is refused on every network, since the signature would last until the wallet is delegated.
    if reading.contract == Some(ENTRY_POINT) {
        return Err(Error::invalid(
            "the typed data is a user operation, which could move all that the wallet has",
        )
        .hint("ask for the transfer or the call itself"));
    }
    let plan = Plan::Signature {
        payload: HexBytes(reading.payload),
        typed_data: Some(data),
        authorization: reading.authorization.as_ref().map(plan::Authorization::from),
    };
    let Some(authorization) = reading.authorization else {
        let step = Step::Other(format!("sign unknown typed data of type {}", quoted(&reading.primary_type)));
        let contract = reading.contract.map(account);
        return Ok(Draft { plan, steps: vec![step], needs: vec![Need::TypedData], contract });
    };
    if authorization.owner.is_some_and(|owner| owner != wallet) {
        return Err(Error::invalid(format!("the typed data is not from this wallet, {wallet}")));
    }
    let label = format!("sign a {}", reading.primary_type);
    Ok(Draft::new(plan, vec![token_step(&authorization.flow(wallet), Some(label))?]))
}
