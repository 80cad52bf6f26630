//! Commands that an agent runs on its own payments, and the admin on everybody's.

use agentpay_protocol::Result;
use agentpay_protocol::call::{Call, Dimension};
use agentpay_protocol::client::Client;
use clap::Subcommand;
use serde_json::Value;
use uuid::Uuid;

use crate::context::Context;
use crate::history::{self, Filters, History};
use crate::output::Output;
use crate::payment::{self, PaymentCommand};
use crate::{args, asking, events, render, report};

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Look {
    /// Show, wait for, cancel or speed up a payment
    #[command(subcommand)]
    Payment(PaymentCommand),
    /// List payments, newest first
    History(History),
    /// Add up what was paid, and say when budgets and balances run out at this rate
    Report {
        /// agent, group, recipient, service or category
        #[arg(long, default_value = "agent", value_parser = args::word::<Dimension>)]
        by: Dimension,
        #[command(flatten)]
        filters: Filters,
    },
    /// Show each limit, and what is left of it
    Budget {
        /// For the admin: one agent's budgets
        #[arg(long)]
        agent: Option<String>,
        #[command(subcommand)]
        command: Option<asking::Budget>,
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
    /// List what others may still take: allowances, permits and authorizations
    Allowances,
    /// List or follow events, the same that webhooks get
    Events(events::Listen),
    /// Get play money on the sandbox
    Faucet {
        /// For the admin: which wallet
        #[arg(long)]
        wallet: Option<String>,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Nonce {
    /// Take a two-minute lease on the next nonce. Broadcasts wait for it
    Reserve {
        /// A name or a chain id
        #[arg(long)]
        network: String,
    },
    /// End a lease
    Release {
        /// The lease's id
        id: Uuid,
    },
}

pub fn tabled(mut client: Client, call: Call, columns: &[&str], if_empty: &str) -> Result<Output> {
    let rows: Value = client.call(call)?;
    let text = render::table(&rows, columns, if_empty);
    Ok(Output::new(rows, text))
}

pub fn listed(mut client: Client, call: Call, headline: &str, keys: &[&str]) -> Result<Output> {
    let result: Value = client.call(call)?;
    let text = format!("{headline}\n{}", render::object(&result, keys));
    Ok(Output::new(result, text))
}

pub fn run(context: &Context, connect: &mut dyn FnMut() -> Result<Client>, command: Look) -> Result<Output> {
    match command {
        Look::Payment(command) => payment::run(context, connect()?, command),
        Look::History(args) => history::run(connect()?, args, context.global.json),
        Look::Report { by, filters } => report::report(connect()?, by, filters),
        Look::Events(args) => events::run(connect, args),
        Look::Budget { command: Some(command), .. } => asking::budget(context, command),
        Look::Budget { agent, command: None } => {
            let columns = ["rule", "asset", "window", "limit", "used", "remaining", "held", "pool"];
            tabled(
                connect()?,
                Call::Budget { agent },
                &columns,
                "No limit is set, so nothing can be spent. An admin sets one with `agentpay admin token set-chain`.",
            )
        }
        Look::Balance { network, token } => {
            let mut output = tabled(
                connect()?,
                Call::Balance { network, token },
                &["wallet", "network", "asset", "amount"],
                "No network is in use yet; name one with --network.",
            )?;
            let failed: Value = output
                .json
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|row| row.get("unavailable").cloned())
                .take(3)
                .collect();
            output.text.push_str(&render::lines(&failed, "warning: "));
            Ok(output)
        }
        Look::Allowances => {
            let columns = ["network", "asset", "spender", "amount", "state", "permit2", "expires_at"];
            tabled(connect()?, Call::Allowances, &columns, "No allowance, permit or authorization is open.")
        }
        Look::Faucet { wallet } => listed(
            connect()?,
            Call::Faucet { wallet },
            "Play money was added.",
            &["address", "network", "usd", "eth"],
        ),
    }
}

pub fn nonce(context: &Context, command: Nonce) -> Result<Output> {
    match command {
        Nonce::Reserve { network } => listed(
            context.agent()?,
            Call::ReserveNonce { network },
            "Reserved. Use it with --nonce.",
            &["nonce", "reservation_id", "expires_at"],
        ),
        Nonce::Release { id } => listed(
            context.agent()?,
            Call::ReleaseNonce { reservation_id: id },
            "Released.",
            &["nonce", "reservation_id"],
        ),
    }
}
