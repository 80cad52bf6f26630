//! `bridge`.

use agentpay_protocol::call::Operation;
use agentpay_protocol::{Amount, Result};
use clap::Args;

use super::flags::{AmountFlags, SpendFlags, WorkFlags};
use crate::context::Context;
use crate::output::Output;

#[derive(Args)]
pub struct Bridge {
    /// The network that has the money: a name or a chain id
    #[arg(long)]
    network: String,
    /// The network on which it is to arrive
    #[arg(long, value_name = "NETWORK")]
    to_network: String,
    /// The first network's USDC: an address, key or symbol
    #[arg(long, default_value = "usdc")]
    token: String,
    #[command(flatten)]
    quantity: AmountFlags,
    /// An address, a contact or a name on --to-network [default: the wallet's own account]
    #[arg(long)]
    to: Option<String>,
    /// Arrive in seconds, for a fee that comes out of the amount. Otherwise it takes about 20 minutes
    #[arg(long)]
    fast: bool,
    /// Fail if Circle's fee would be above this, in token units
    #[arg(long, value_name = "AMOUNT")]
    max_fee: Option<Amount>,
    #[command(flatten)]
    spend: SpendFlags,
    #[command(flatten)]
    work: WorkFlags,
}

pub fn bridge(context: &Context, args: Bridge) -> Result<Output> {
    let Bridge { network, to_network, token, quantity, to, fast, max_fee, spend, work } = args;
    let operation = Operation::Bridge { token, to_network, to, amount: quantity.parse(None)?, fast, max_fee };
    work.submit(context, spend, network, operation)
}
