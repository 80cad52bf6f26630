//! What an exchange offers for a swap.

use agentpay_protocol::Result;
use agentpay_protocol::account::AccountId;
use agentpay_protocol::network::Network;
use agentpay_protocol::plan::Plan;
use agentpay_protocol::swap::{Swap, SwapOrder, Trade};
use jiff::Timestamp;

pub struct SwapRequest<'a> {
    pub network: &'a Network,
    pub wallet: &'a AccountId,
    pub order: &'a SwapOrder,
    pub now: Timestamp,
}

/// The exchange's best route. Anybody may have set up the pools on it, so its amounts bound nothing.
pub trait SwapOffer: Send + Sync {
    fn expected(&self) -> Trade;

    /// Present where the exchange must first be allowed to take the token. The swap cannot be simulated
    /// until then, and this is about how much gas it will take.
    fn gas_after_allowance(&self) -> Option<u64> {
        None
    }

    /// A transaction to the exchange that pays the wallet, and that fails if it would do worse than
    /// `swap.worst` or is not mined within minutes.
    fn plan(&self, swap: Swap) -> Result<Plan>;
}
