//! The most that a payment's route can cost.

use std::collections::BTreeMap;

use agentpay_ledger::{Payment, Settings, WorkStep};
use agentpay_policy::Asset;
use agentpay_protocol::route::Sum;
use agentpay_protocol::{Amount, Result};
use agentpay_rail::Rails;

use crate::claims::is_routed;
use crate::context::NetworkContext;

fn add_steps(costs: &mut BTreeMap<Asset, Amount>, rails: Rails, steps: &[WorkStep]) -> Result<()> {
    for WorkStep { draft, .. } in steps {
        let action = &draft.action;
        let mut parts: Vec<_> = action.legs.iter().map(|leg| (leg.asset.clone(), leg.counted())).collect();
        if let Some(fee) = &action.fee {
            let coin =
                Asset { network: action.network.clone(), id: rails.of(&action.network)?.asset_id(None) };
            parts.push((fee.token.as_ref().map_or(coin, |token| token.asset.clone()), fee.max_cost));
        }
        for (asset, amount) in parts.into_iter().filter(|(_, amount)| !amount.is_zero()) {
            let total = costs.entry(asset).or_default();
            *total = total.plus(amount);
        }
        add_steps(costs, rails, draft.steps())?;
    }
    Ok(())
}

/// For a payment whose steps have not begun. Empty if it has no route.
pub(crate) fn by_asset(rails: Rails, payment: &Payment) -> Result<BTreeMap<Asset, Amount>> {
    let mut costs = BTreeMap::new();
    if is_routed(payment) {
        add_steps(&mut costs, rails, payment.steps())?;
    }
    Ok(costs)
}

pub(crate) fn shown(rails: Rails, settings: &Settings, payment: &Payment) -> Result<Vec<Sum>> {
    let mut sums = Vec::new();
    for (asset, amount) in by_asset(rails, payment)? {
        let context = NetworkContext::of(rails, settings, &asset.network)?;
        sums.push(Sum {
            network: context.network.key().into(),
            asset: context.token_by_id(&asset.id).symbol,
            amount,
            value_usd: payment.action.prices.value_of(&asset, amount),
        });
    }
    Ok(sums)
}
