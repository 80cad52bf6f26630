//! What a transaction bids, and what it then costs.

use agentpay_protocol::call::TransactionOptions;
use agentpay_protocol::{Error, Result};
use agentpay_rail::unsupported;

pub const SIGNATURE_FEE: u64 = 5_000;
const MICRO: u128 = 1_000_000;
pub const MAX_COMPUTE_LIMIT: u32 = 1_400_000;
/// The highest that the official sellers take. With a usual transfer, it comes to 0.0002 SOL at most.
const MAX_COMPUTE_PRICE: u64 = 5_000_000;
/// Units beyond those of the simulation, for accounts that change before the transaction lands.
const SPARE_UNITS: u64 = 1_000;

/// What a request's flags fix. The node is asked for the rest.
#[derive(Clone, Copy)]
pub struct Bid {
    pub compute_limit: Option<u32>,
    pub compute_price: Option<u64>,
}

impl Bid {
    pub fn of(options: &TransactionOptions) -> Result<Self> {
        if options.nonce.is_some() || options.max_fee_per_gas_wei.is_some() || options.tx_type.is_some() {
            return Err(unsupported("--nonce, --tx-type or --max-fee-per-gas-wei").hint("leave the flag out"));
        }
        let mut bid = Self { compute_limit: None, compute_price: None };
        if let Some(limit) = options.gas_limit {
            let Ok(limit @ 1..=MAX_COMPUTE_LIMIT) = u32::try_from(limit) else {
                let message =
                    format!("on Solana, --gas-limit is from 1 to {MAX_COMPUTE_LIMIT} compute units");
                return Err(Error::invalid(message));
            };
            bid.compute_limit = Some(limit);
        }
        if let Some(price) = options.max_priority_fee_per_gas_wei {
            let too_high = |_| Error::invalid("the priority fee is higher than any on Solana can be");
            bid.compute_price = Some(price.0.try_into().map_err(too_high)?);
        }
        Ok(bid)
    }
}

pub fn compute_limit(units_consumed: u64) -> u32 {
    let padded = units_consumed.saturating_add(units_consumed / 5).saturating_add(SPARE_UNITS);
    u32::try_from(padded).unwrap_or(u32::MAX).min(MAX_COMPUTE_LIMIT)
}

/// What would have been enough in three of four recent blocks.
pub fn going_price(mut recent: Vec<u64>) -> u64 {
    recent.sort_unstable();
    recent.get(recent.len() * 3 / 4).copied().unwrap_or(0).min(MAX_COMPUTE_PRICE)
}

/// The highest price at which the priority fee is no more than `lamports`.
pub fn price_within(lamports: u64, compute_limit: u32) -> u64 {
    let price = u128::from(lamports) * MICRO / u128::from(compute_limit.max(1));
    u64::try_from(price).unwrap_or(u64::MAX)
}

/// It is charged for the limit, whatever is used.
pub fn priority_fee(compute_limit: u32, compute_price: u64) -> u64 {
    let fee = (u128::from(compute_limit) * u128::from(compute_price)).div_ceil(MICRO);
    u64::try_from(fee).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_price_within_a_budget_never_costs_more() {
        for limit in [1, 999, 1_450, 200_000, MAX_COMPUTE_LIMIT] {
            for lamports in [0, 1, 7, 4_999, 1_000_000] {
                let price = price_within(lamports, limit);
                assert!(priority_fee(limit, price) <= lamports);
                assert!(priority_fee(limit, price + 1) > lamports);
            }
        }
    }

    #[test]
    fn one_dear_block_does_not_set_the_price_and_no_node_sets_it_without_bound() {
        assert_eq!(going_price(vec![0, 10, 10, 10, 10, 10, 10, 9_000_000]), 10);
        assert_eq!(going_price(vec![u64::MAX; 150]), MAX_COMPUTE_PRICE);
        assert_eq!(going_price(Vec::new()), 0);
    }
}
