//! What to offer for gas, and what a transaction can cost.

use agentpay_protocol::U256;
use alloy_primitives::U128;
use futures_util::join;
use serde_json::json;

use crate::abi::{GasPriceOracle, OP_GAS_PRICE_ORACLE};
use crate::node::{At, Head, Receipt, RpcResult};
use crate::{Node, RpcError, tip20};

/// Set aside for an OP-stack chain's extra fees when signing with no node to ask: 0.0001 of its coin.
pub const OFFLINE_SURCHARGE: u64 = 100_000_000_000_000;
/// What a transaction adds to its calldata, generously.
const ENVELOPE_BYTES: usize = 150;

/// Wei per gas. On a legacy transaction both are the gas price.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fees {
    pub max: u128,
    pub tip: u128,
}

impl Fees {
    /// The least for which nodes replace a transaction: a tenth more on both, rounded up.
    #[must_use]
    pub fn outbid(self) -> Self {
        let raise = |fee: u128| fee.saturating_add(fee.div_ceil(10).max(1));
        Self { max: raise(self.max), tip: raise(self.tip) }
    }

    #[must_use]
    pub fn at_least(self, other: Self) -> Self {
        Self { max: self.max.max(other.max), tip: self.tip.max(other.tip) }
    }
}

/// One reading of the fee market. A payment is checked and signed on the same one.
#[derive(Clone, Debug)]
pub struct Market {
    pub head: Head,
    pub gas_price: u128,
    pub tip: u128,
}

impl Market {
    pub async fn read(node: &Node, min_tip: u128) -> RpcResult<Self> {
        let (head, gas_price, suggested) = join!(
            node.head(),
            node.ask::<U128>("eth_gasPrice", json!([])),
            node.ask::<U128>("eth_maxPriorityFeePerGas", json!([]))
        );
        let (head, gas_price) = (head?, gas_price?.to::<u128>());
        let base: u128 = head.base_fee_per_gas.map_or(0, |base| base.to());
        let tip = match suggested {
            // With no base fee the tip is the whole price, and nodes take no less than their gas price.
            Ok(tip) if base == 0 => gas_price.max(tip.to()),
            Ok(tip) => tip.to(),
            Err(RpcError::Rejected { .. }) => gas_price.saturating_sub(base),
            Err(error) => return Err(error),
        };
        Ok(Self { head, gas_price, tip: tip.max(min_tip) })
    }

    pub fn base_fee(&self) -> u128 {
        self.head.base_fee_per_gas.map_or(0, |base| base.to())
    }

    pub fn is_legacy(&self) -> bool {
        self.head.base_fee_per_gas.is_none()
    }

    /// With room for the base fee to double.
    pub fn offer(&self, legacy: bool, tip: Option<u128>) -> Fees {
        let tip = tip.unwrap_or(self.tip);
        if legacy {
            let price = self.gas_price.max(self.base_fee().saturating_add(tip));
            return Fees { max: price, tip: price };
        }
        Fees { max: self.base_fee().saturating_mul(2).saturating_add(tip), tip }
    }
}

/// An OP-stack chain's L1 data fee and operator fee, doubled, since they move until inclusion.
pub async fn surcharge(node: &Node, calldata_bytes: usize, gas_limit: u64) -> RpcResult<U256> {
    let size = U256::from(calldata_bytes.saturating_add(ENVELOPE_BYTES));
    let (data_fee, operator_fee) = join!(
        node.read(
            OP_GAS_PRICE_ORACLE,
            GasPriceOracle::getL1FeeUpperBoundCall { unsignedSize: size },
            At::Latest
        ),
        node.read(
            OP_GAS_PRICE_ORACLE,
            GasPriceOracle::getOperatorFeeCall { gas: U256::from(gas_limit) },
            At::Latest
        ),
    );
    let data_fee = data_fee?.map_or(U256::from(OFFLINE_SURCHARGE), |fee| fee.saturating_mul(U256::from(2)));
    Ok(data_fee.saturating_add(operator_fee?.unwrap_or_default().saturating_mul(U256::from(2))))
}

/// What a mined transaction cost its sender. `max_fee` stands in where an old node does not say the price.
pub fn paid(receipt: &Receipt, max_fee: U256) -> U256 {
    if let Some(in_bundle) = &receipt.in_bundle {
        return in_bundle.fee_wei;
    }
    if let Some(fee) = &receipt.token_fee {
        return if fee.is_sponsored { U256::ZERO } else { tip20::in_wei(fee.amount) };
    }
    let gas = U256::from(receipt.gas_used);
    let price = receipt.effective_gas_price.map_or(max_fee, U256::from);
    let scaled = gas.saturating_mul(receipt.operator_fee_scalar.map_or(U256::ZERO, U256::from));
    // The Jovian upgrade changed the operator fee's scale, and added this field to receipts.
    let operator = if receipt.da_footprint_gas_scalar.is_some() {
        scaled.saturating_mul(U256::from(100))
    } else {
        scaled / U256::from(1_000_000)
    };
    [receipt.l1_fee.map(U256::from), receipt.operator_fee_constant.map(U256::from), Some(operator)]
        .into_iter()
        .flatten()
        .fold(gas.saturating_mul(price), U256::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replacement_raises_both_fees_by_a_tenth_rounded_up() {
        assert_eq!(Fees { max: 101, tip: 0 }.outbid(), Fees { max: 112, tip: 1 });
    }
}
