//! What the ledger and the rails both know of one signed transaction.

use serde::{Deserialize, Serialize};

use crate::gasless::PaymasterCharge;
use crate::plan::Flow;
use crate::swap::Trade;
use crate::view::Receipt;
use crate::{U256, Wei};

/// In base units of the native token, or in 10^-18 of the token that pays the fee.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Price {
    pub gas_limit: u64,
    pub max_fee_per_gas: Wei,
    pub max_priority_fee_per_gas: Wei,
    pub legacy: bool,
    /// Fees outside gas, with headroom.
    pub surcharge: Wei,
}

impl Price {
    pub fn max_cost(&self) -> U256 {
        let gas = U256::from(self.gas_limit).saturating_mul(self.max_fee_per_gas.0);
        gas.saturating_add(self.surcharge.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intention {
    Pay,
    /// An empty transaction that takes the payment's nonce.
    Cancel,
    /// A signature that the payment's transaction carries inside it.
    Enclose,
}

/// One of a payment's attempts, in a block.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mined {
    pub attempt: usize,
    pub receipt: Receipt,
    pub findings: Findings,
}

/// What a mined transaction did, read while nodes still have the state around its block.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Findings {
    /// The chain shows every transfer and allowance that the transaction asked for.
    pub as_asked: bool,
    /// For a simulated call, what it really took and allowed. For a swap, what it took besides its sale.
    pub flows: Vec<Flow>,
    /// For a new allowance, how much of the one before it was still unspent, if the node could say.
    pub unspent: Option<U256>,
    /// For a swap that went through.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traded: Option<Trade>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paymaster: Option<Box<PaymasterCharge>>,
}
