//! Commands that an agent runs on its own payments, and the admin on everybody's.

use agentpay_protocol::Result;
use agentpay_protocol::call::Call;
use agentpay_protocol::channel::ChannelUse;
use agentpay_protocol::client::Client;
use agentpay_protocol::reply::Allowance;
use agentpay_protocol::view::Balance;
use clap::Subcommand;
use serde::Serialize;
use uuid::Uuid;

use super::budget::{self, Shape};
use super::history::{self, History};
use super::payment::{self, PaymentCommand};
use super::{events, proposals, report, statement};
use crate::context::Context;
use crate::output::{Output, render};
use crate::reply::{Verbatim, show_fields};

const MAX_BALANCE_WARNINGS: usize = 3;

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Read {
    /// Show, wait for, cancel or speed up a payment
    #[command(subcommand)]
    Payment(PaymentCommand),
    /// List payments, newest first
    #[command(alias = "activity")]
    History(History),
    /// Add up what was paid, and say when budgets and balances run out at this rate
    Report(report::Report),
    /// List all that moved in a month, with fees, and balances that are checked against the chain
    Statement(statement::StatementArgs),
    /// Show what is left of each budget, and every other limit that can stop a payment or ask for a person
    Budget {
        /// With --json: print one object with all limits, in place of the array of budgets
        #[arg(long)]
        all: bool,
        /// For the admin: one agent's budgets
        #[arg(long)]
        agent: Option<String>,
        #[command(subcommand)]
        command: Option<proposals::Budget>,
    },
    /// Show the wallet's balances on the networks in use
    Balance {
        /// Only on this network
        #[arg(long)]
        network: Option<String>,
        /// Only of this token
        #[arg(long)]
        token: Option<String>,
    },
    /// List what others may still take: allowances, permits, authorizations and channels
    Allowances,
    /// List or follow events, the same that webhooks get
    Events(events::EventsArgs),
    /// Get play money on the sandbox
    Faucet {
        /// For the admin: which wallet
        #[arg(long)]
        wallet: Option<String>,
    },
}

fn balances(mut client: Client, network: Option<String>, token: Option<String>) -> Result<Output> {
    let balances: Verbatim<Vec<Balance>> = client.call(Call::Balance { network, token })?;
    let mut columns = vec!["wallet", "network", "asset", "amount"];
    if balances.iter().any(|balance| balance.in_flight.is_some()) {
        columns.push("in_flight");
    }
    let table = render::table(&balances, &columns, "No network is in use yet; name one with --network.");
    let mut failures: Vec<_> = balances.iter().filter_map(|balance| balance.unavailable.as_ref()).collect();
    failures.truncate(MAX_BALANCE_WARNINGS);
    Ok(Output::new(&balances, table + &render::warnings(&failures)))
}

#[derive(Serialize)]
struct ChannelRow<'a> {
    channel: Uuid,
    #[serde(flatten)]
    used: &'a ChannelUse,
}

fn allowances(mut client: Client) -> Result<Output> {
    let lines: Verbatim<Vec<Allowance>> = client.call(Call::Allowances)?;
    let columns = ["network", "asset", "spender", "amount", "state", "permit2", "expires_at"];
    let mut text = render::table(&lines, &columns, "No allowance, permit or authorization is open.");
    let mut channels = Vec::new();
    for line in lines.iter() {
        if let Some(used) = &line.channel {
            channels.push(ChannelRow { channel: line.payment_id, used });
        }
    }
    if !channels.is_empty() {
        let table = render::table(&channels, &["channel", "service", "calls", "signed", "state"], "");
        let advice = "A seller can take only what is signed. `agentpay payment cancel ID` closes a channel.";
        text.push_str(&format!("\n\n{table}\n{advice}"));
    }
    Ok(Output::new(&lines, text))
}

/// `connect` says as whom the command runs.
pub fn run(context: &Context, connect: &dyn Fn() -> Result<Client>, command: Read) -> Result<Output> {
    match command {
        Read::Payment(command) => payment::run(connect()?, command, context.global.json),
        Read::History(args) => history::run(connect()?, args, context.global.json),
        Read::Report(args) => report::run(connect()?, args),
        Read::Statement(args) => statement::run(connect()?, args, context.global.json),
        Read::Events(args) => events::run(connect, args),
        Read::Budget { command: Some(command), .. } => proposals::budget(context, command),
        Read::Budget { all, agent, command: None } => {
            let shape = if all || context.global.compact { Shape::Everything } else { Shape::Budgets };
            budget::run(connect()?, agent, shape, context.global.json)
        }
        Read::Balance { network, token } => balances(connect()?, network, token),
        Read::Allowances => allowances(connect()?),
        Read::Faucet { wallet } => {
            let keys = ["address", "network", "usd", "eth"];
            show_fields(connect()?, Call::Faucet { wallet }, "Play money was added.", &keys)
        }
    }
}
