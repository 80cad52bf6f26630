//! Fees, which are priced in 10^-18 dollars and paid in base units of a dollar token.

use agentpay_protocol::account::AccountId;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::{Delivery, Plan};
use agentpay_protocol::{U256, Wei};

use crate::fees::Market;

/// A payee that empties its balance meanwhile makes a transfer fill a new storage slot.
const NEW_SLOT_GAS: u64 = 250_000;
/// A sponsor, or a fee in another token, costs a little that an estimate may not have met.
const SPARE_GAS: u64 = 30_000;

pub fn gas_limit(estimate: u64, has_room_for_new_slot: bool) -> u64 {
    let least_margin = if has_room_for_new_slot { NEW_SLOT_GAS + SPARE_GAS } else { SPARE_GAS };
    estimate.saturating_add((estimate / 10).max(least_margin))
}

/// Per gas. Sponsors cap the highest possible fee, and expect the official client's margin of a fifth.
pub fn most_for_sponsor(market: &Market) -> Wei {
    let base_fee = market.base_fee();
    Wei(U256::from(base_fee.saturating_add(base_fee / 5).saturating_add(market.tip)))
}

/// The token that pays the fee, as far as the settings and the plan say.
pub fn token_of(network: &Network, plan: &Plan) -> Option<AccountId> {
    let Plan::Transaction { message, flows, simulated, .. } = plan else { return None };
    if !network.tempo || message.delivery == Delivery::Sponsored {
        return None;
    }
    if let Some(source) = plan.treasury() {
        return Some(source.token.clone());
    }
    let sent = flows.first().filter(|_| !simulated).map(|flow| flow.token.clone());
    network.fee_token.clone().or(sent)
}
