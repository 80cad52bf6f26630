//! The call that moves tokens from a treasury to a payee.

use agentpay_protocol::plan::{PayeeTerms, Plan};
use agentpay_protocol::treasury::{Access, Source};
use agentpay_protocol::{Error, Result, U256};
use agentpay_rail::{Draft, Order, Step, unsupported};
use alloy_primitives::Address;

use super::{delegation, safe};
use crate::calldata::{Flow, FlowKind};
use crate::convert::{address, stored_flows};
use crate::node::Message;

pub fn draw(wallet: Address, source: &Source, order: Order) -> Result<Draft> {
    let Order::Transfer { to, amount, terms, .. } = order else {
        return Err(Error::internal("only a transfer draws on a treasury"));
    };
    if terms != PayeeTerms::default() {
        return Err(unsupported("a transfer from a treasury with a public memo, a reference or splits"));
    }
    let flow = Flow {
        token: address(&source.token)?,
        owner: address(&source.owner)?,
        to: address(&to)?,
        amount,
        kind: FlowKind::Transfer,
    };
    let (contract, data) = match &source.access {
        Access::SafeAllowance { module } => (module, safe::transfer(wallet, &flow)?),
        Access::Delegation { manager, context } => (manager, delegation::transfer(&context.0, &flow)),
        Access::AccessKey | Access::TokenDelegate => return Err(unsupported("this kind of treasury")),
    };
    let message = Message { from: wallet, to: Some(address(contract)?), value: U256::ZERO, data };
    let step = Step::Tokens { flow: (&flow).into(), label: None };
    Ok(Draft::new(Plan::transaction((&message).into(), stored_flows(&[flow])), vec![step]))
}
