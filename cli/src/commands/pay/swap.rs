//! `swap`.

use agentpay_protocol::call::{Operation, Quantity};
use agentpay_protocol::{Amount, Result};
use clap::Args;

use super::flags::{SpendFlags, WorkFlags, missing};
use crate::context::Context;
use crate::output::Output;

#[derive(Args)]
pub struct Swap {
    /// A name or a chain id
    #[arg(long)]
    network: String,
    /// The token to sell: an address, key or symbol
    #[arg(long, value_name = "TOKEN")]
    sell: String,
    /// The token to buy
    #[arg(long, value_name = "TOKEN")]
    buy: String,
    /// Sell exactly this much, in token units
    #[arg(long, allow_hyphen_values = true)]
    amount: Option<String>,
    /// Buy exactly this much, in token units
    #[arg(long, allow_hyphen_values = true, value_name = "AMOUNT", conflicts_with = "amount")]
    buy_amount: Option<String>,
    /// How much worse than the tokens' prices in dollars it may come out, the pool's fee included
    /// [default: 1]
    #[arg(long, allow_hyphen_values = true, value_name = "PERCENT")]
    max_slippage: Option<String>,
    #[command(flatten)]
    spend: SpendFlags,
    /// A swap is always sent.
    #[arg(long = "broadcast", hide = true)]
    _broadcast: bool,
    #[command(flatten)]
    work: WorkFlags,
}

fn quantity(typed: Option<String>) -> Result<Option<Quantity>> {
    Ok(typed.map(|typed| typed.parse()).transpose()?.map(Quantity::Units))
}

fn percent(typed: &str) -> Result<Amount> {
    let typed = typed.trim();
    Ok(typed.strip_suffix('%').unwrap_or(typed).parse()?)
}

pub fn swap(context: &Context, args: Swap) -> Result<Output> {
    if args.amount.is_none() && args.buy_amount.is_none() {
        return Err(missing("--amount or --buy-amount"));
    }
    let operation = Operation::Swap {
        sell: args.sell,
        buy: args.buy,
        amount: quantity(args.amount)?,
        buy_amount: quantity(args.buy_amount)?,
        max_slippage: args.max_slippage.as_deref().map(percent).transpose()?,
    };
    args.work.submit(context, args.spend, args.network, operation)
}
