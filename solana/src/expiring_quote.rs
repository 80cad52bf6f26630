//! The form of every quote on Solana, whatever its transaction does.

use agentpay_protocol::attempt::Price;
use agentpay_protocol::guard::Guard;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::{Error, Result, U256, Wei};
use agentpay_rail::{GuardSource, Quote};
use serde::Serialize;

use crate::node::{AtSlot, Blockhash};

/// It ends with the blockhash that `recipe` has. `cost` is all that the wallet pays, in lamports.
pub fn expiring_quote(
    plan: &Plan,
    latest: &AtSlot<Blockhash>,
    recipe: &impl Serialize,
    compute_limit: u32,
    cost: u64,
) -> Result<Quote> {
    let price =
        Price { gas_limit: compute_limit.into(), surcharge: Wei(U256::from(cost)), ..Price::default() };
    let guard = GuardSource::Given(Guard::Expiring { until: latest.value.last_valid_block_height });
    Ok(Quote {
        block: Some(latest.context.slot),
        recipe: serde_json::to_vec(recipe).map_err(Error::internal)?,
        ..Quote::new(plan.clone(), price, guard)
    })
}
