//! Alerts, watched balances and their top-ups.

use agentpay_protocol::admin::{Change, Listing};
use agentpay_protocol::standing::{Reaction, TopUp, WatchTerms};
use agentpay_protocol::{Amount, Period, Result};
use clap::{Args, Subcommand};

use super::{change, changed, list};
use crate::args::word;
use crate::context::Context;
use crate::output::Output;

const WATCH_KEYS: [&str; 8] =
    ["wallet", "network", "asset", "below", "every", "top_up_from", "top_up_amount", "daily_cap"];

#[derive(Subcommand)]
pub enum Alerts {
    /// List the kinds of alert, and what each does
    Kinds,
    /// Say what a kind of alert does
    Set {
        /// One of those that `admin alerts kinds` lists
        kind: String,
        /// tell, freeze (the agent or wallet that it is about) or mute
        #[arg(long, value_parser = word::<Reaction>, required_unless_present = "above")]
        action: Option<Reaction>,
        /// For large_payment: from this amount [default: half of a limit]
        #[arg(long, value_name = "AMOUNT")]
        above: Option<Amount>,
    },
}

#[derive(Args)]
pub struct Balance {
    /// A name or a chain id
    #[arg(long)]
    network: String,
    /// A token, or `gas` for the network's own coin
    #[arg(long)]
    token: String,
    /// [default: the first]
    #[arg(long)]
    wallet: Option<String>,
}

#[derive(Subcommand)]
pub enum Watch {
    /// Watch a balance, and optionally keep it up from a treasury wallet
    Set {
        #[command(flatten)]
        balance: Balance,
        /// It is low under this amount
        #[arg(long, value_name = "AMOUNT")]
        below: Amount,
        /// How often to ask the node [default: 1m]
        #[arg(long, value_name = "TIME")]
        every: Option<Period>,
        /// Top it up from this wallet
        #[arg(long, value_name = "WALLET", requires_all = ["amount", "daily_cap"])]
        from: Option<String>,
        /// Of one top-up
        #[arg(long, requires = "from")]
        amount: Option<Amount>,
        /// The most in any 24 hours
        #[arg(long, requires = "from", value_name = "AMOUNT")]
        daily_cap: Option<Amount>,
    },
    /// List the watched balances
    List,
    /// Stop watching one, and topping it up
    Remove(Balance),
}

pub fn alerts(context: &Context, command: Option<Alerts>) -> Result<Output> {
    match command {
        None => list(context, Listing::Alerts, &["at", "kind", "message"], "No alerts."),
        Some(Alerts::Kinds) => list(context, Listing::AlertKinds, &["kind", "reaction", "above"], ""),
        Some(Alerts::Set { kind, action, above }) => Ok(changed(
            change(context, Change::SetAlert { alert: kind, reaction: action, above })?,
            "Saved.",
            &["kind", "reaction"],
        )),
    }
}

pub fn watch(context: &Context, command: Watch) -> Result<Output> {
    let terms = |Balance { network, token, wallet }| WatchTerms {
        wallet,
        network,
        token,
        below: None,
        every: None,
        top_up: None,
    };
    match command {
        Watch::List => list(context, Listing::Watches, &WATCH_KEYS, "No balance is watched."),
        Watch::Remove(balance) => {
            Ok(changed(change(context, Change::SetWatch(terms(balance)))?, "Removed.", &[]))
        }
        Watch::Set { balance, below, every, from, amount, daily_cap } => {
            let top_up = from.zip(amount).zip(daily_cap).map(|((from, amount), daily_cap)| TopUp {
                from,
                amount,
                daily_cap,
            });
            let terms = WatchTerms { below: Some(below), every, top_up, ..terms(balance) };
            Ok(changed(change(context, Change::SetWatch(terms))?, "Saved.", &WATCH_KEYS))
        }
    }
}
