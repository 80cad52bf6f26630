//! What Circle takes out of a burn.

use agentpay_protocol::{Amount, Error, Result, U256};

/// A rate is read in millionths of a basis point, of which this many are the whole amount.
const RATE_DECIMALS: u8 = 6;
const WHOLE: u64 = 10_000_000_000;
/// A service that asks for more is taken to be broken.
const MOST_BASIS_POINTS: u64 = 100;

/// In base units.
#[derive(Clone, Copy)]
pub enum BridgeAmount {
    /// The fee comes out of it.
    Sent(U256),
    /// The fee comes on top.
    Arriving(U256),
}

/// The amount to burn, and the most that the fee can be at this rate in basis points.
pub(super) fn amount_and_fee(asked: BridgeAmount, rate: Amount) -> Result<(U256, U256)> {
    let fine_rate = rate.to_base(RATE_DECIMALS).ok().filter(|_| rate <= Amount::whole(MOST_BASIS_POINTS));
    let Some(rate) = fine_rate else {
        let message = format!("the attestation service asks for a fee of {rate} basis points");
        return Err(Error::invalid(message).hint("more than 1% is never paid; try again later"));
    };
    let whole = U256::from(WHOLE);
    let times = |amount: U256, factor: U256| {
        amount.checked_mul(factor).ok_or_else(|| Error::invalid("the amount is absurdly large"))
    };
    let amount = match asked {
        BridgeAmount::Sent(amount) => amount,
        BridgeAmount::Arriving(amount) => times(amount, whole)?.div_ceil(whole - rate),
    };
    let fee = times(amount, rate)?.div_ceil(whole);
    if amount.is_zero() {
        return Err(Error::invalid("the amount is zero").hint("give an amount above zero"));
    }
    if fee >= amount {
        return Err(Error::invalid("the fee would take the whole amount").hint("bridge more"));
    }
    Ok((amount, fee))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_what_is_to_arrive_is_left_after_the_fee() {
        for rate in ["0", "1", "1.3", "14", "100"] {
            for wanted in [1_u64, 2, 9_999, 10_000, 1_234_567, 10_u64.pow(13)] {
                let asked = BridgeAmount::Arriving(U256::from(wanted));
                let (amount, fee) = amount_and_fee(asked, rate.parse().unwrap()).unwrap();
                assert_eq!(amount - fee, U256::from(wanted), "{rate} {wanted}");
            }
        }
    }
}
