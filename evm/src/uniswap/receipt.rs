//! What a swap's logs say that it sold and bought.

use agentpay_protocol::attempt::Findings;
use agentpay_protocol::plan::Message;
use agentpay_protocol::swap::{Swap, Trade};
use agentpay_protocol::{Result, U256};
use alloy_primitives::Address;

use crate::calldata::{Flow, FlowKind};
use crate::convert::{address, optional_address};
use crate::effects;
use crate::node::Log;

/// One of the two tokens, and who holds it on our side of the pool.
struct Side {
    /// `None` for the wrapped native token, which only the router holds.
    token: Option<Address>,
    holder: Address,
}

impl Side {
    fn is_moved_by(&self, flow: &Flow) -> bool {
        flow.kind == FlowKind::Transfer && self.token.is_none_or(|token| token == flow.token)
    }
}

/// What the logs do not show counts as the worst: all was sold, and nothing was bought.
pub fn findings(message: &Message, swap: &Swap, logs: &[Log]) -> Result<Findings> {
    let wallet = address(&message.from)?;
    let router = optional_address(message.to.as_ref())?.unwrap_or_default();
    let side = |token: Option<Address>| Side { token, holder: if token.is_some() { wallet } else { router } };
    let selling = side(optional_address(swap.order.sell.as_ref())?);
    let buying = side(optional_address(swap.order.buy.as_ref())?);
    let flows: Vec<Flow> = logs.iter().filter_map(effects::read).collect();

    let mut trade = Trade { sold: swap.worst.sold, bought: U256::ZERO };
    if let Some(proceeds) = flows.iter().find(|flow| buying.is_moved_by(flow) && flow.to == buying.holder) {
        trade.bought = proceeds.amount;
        let pool = proceeds.owner;
        let is_payment = |flow: &&Flow| flow.owner == selling.holder && flow.to == pool;
        if let Some(paid) = flows.iter().filter(is_payment).find(|flow| selling.is_moved_by(flow)) {
            trade.sold = paid.amount;
        }
    }
    Ok(Findings { as_asked: !trade.bought.is_zero(), traded: Some(trade), ..Findings::default() })
}
