//! Watched balances and their top-ups.

use agentpay_protocol::admin::{Change, Listing};
use agentpay_protocol::client::Client;
use agentpay_protocol::standing::{TopUp, WatchTerms};
use agentpay_protocol::{Amount, Period, Result};
use clap::{Args, Subcommand};

use crate::network::NetworkFlag;
use crate::output::Output;
use crate::settings::{show_change, show_list};

const KEYS: [&str; 9] = [
    "wallet",
    "network",
    "asset",
    "below",
    "every",
    "top_up_from",
    "top_up_network",
    "top_up_amount",
    "daily_cap",
];

#[derive(Args)]
pub struct Balance {
    #[command(flatten)]
    network: NetworkFlag,
    /// A token, or `gas` for the network's own coin
    #[arg(long)]
    token: String,
    /// The wallet's name [default: the first wallet]
    #[arg(long)]
    wallet: Option<String>,
}

#[derive(Subcommand)]
pub enum Watch {
    /// Watch a balance, and optionally top it up from another wallet
    Set {
        #[command(flatten)]
        balance: Balance,
        /// The balance counts as low under this amount
        #[arg(long, value_name = "AMOUNT")]
        below: Amount,
        /// How often to ask the node [default: 1m]
        #[arg(long, value_name = "TIME")]
        every: Option<Period>,
        /// Top it up from this wallet
        #[arg(long, value_name = "WALLET", requires_all = ["amount", "daily_cap"])]
        from: Option<String>,
        /// Bridge each top-up from this network. --from may then be the watched wallet itself
        #[arg(long, value_name = "NETWORK", requires = "from")]
        from_network: Option<String>,
        /// The amount of each top-up
        #[arg(long, requires = "from")]
        amount: Option<Amount>,
        /// The most in any 24 hours
        #[arg(long, requires = "from", value_name = "AMOUNT")]
        daily_cap: Option<Amount>,
    },
    /// List the watched balances
    List,
    /// Stop watching a balance, and stop its top-ups
    Remove(Balance),
}

/// Terms without a threshold, which end a watch.
fn unwatched(client: &mut Client, Balance { network, token, wallet }: Balance) -> Result<WatchTerms> {
    let network = network.or_default(client, None)?;
    Ok(WatchTerms { wallet, network, token, below: None, every: None, top_up: None })
}

pub fn run(mut client: Client, command: Watch) -> Result<Output> {
    match command {
        Watch::List => show_list(client, Listing::Watches, &KEYS, "No balance is watched."),
        Watch::Remove(balance) => {
            let terms = unwatched(&mut client, balance)?;
            show_change(client, Change::SetWatch(terms), "Removed.", &["network"])
        }
        Watch::Set { balance, below, every, from, from_network, amount, daily_cap } => {
            let top_up = match (from, amount, daily_cap) {
                (Some(from), Some(amount), Some(daily_cap)) => {
                    Some(TopUp { from, from_network, amount, daily_cap })
                }
                _ => None,
            };
            let terms = WatchTerms { below: Some(below), every, top_up, ..unwatched(&mut client, balance)? };
            show_change(client, Change::SetWatch(terms), "Saved.", &KEYS)
        }
    }
}
