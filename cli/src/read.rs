//! Commands that an agent runs on its own payments, and the admin on everybody's.

use std::sync::Arc;
use std::time::Duration;

use agentpay_protocol::call::{Call, Dimension, Direction, HistoryFilter};
use agentpay_protocol::client::Client;
use agentpay_protocol::view::{Payment, Status};
use agentpay_protocol::{Code, Error, Result, Wei};
use clap::{Args, Subcommand};
use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::context::Context;
use crate::output::Output;
use crate::payment_json;
use crate::wait::{self, Patience, Until, Waiter};
use crate::{args, render, report};
use agentpay_protocol::shown::Style;

const PAGE: u32 = 1_000;

#[derive(Subcommand)]
pub enum Look {
    /// Show, wait for, cancel or speed up a payment
    #[command(subcommand, after_help = "Example:\n  agentpay payment wait ID --json")]
    Payment(PaymentCommand),
    /// List payments, newest first
    #[command(after_help = "Example:\n  agentpay history --since 7d --status confirmed")]
    History(History),
    /// Add up what was paid, and say when budgets and balances run out at this rate
    #[command(after_help = "Example:\n  agentpay admin report --by category --since 30d")]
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
    },
    /// Show the wallet's balances on the networks in use
    Balance {
        #[arg(long)]
        network: Option<String>,
        #[arg(long)]
        token: Option<String>,
    },
    /// List what others may still take: allowances, permits and authorizations
    Allowances,
    /// Get play money on the sandbox
    Faucet {
        /// For the admin: which wallet
        #[arg(long)]
        wallet: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum PaymentCommand {
    /// Show a payment as it stands
    Show {
        id: Uuid,
        #[arg(long)]
        reveal_raw_tx: bool,
        #[arg(long)]
        reveal_signature: bool,
    },
    /// Wait until a payment is decided and mined
    Wait {
        id: Uuid,
        #[arg(long, default_value_t = 300, value_name = "SECONDS")]
        timeout: u64,
        /// Wait on until its block is final
        #[arg(long = "final")]
        until_final: bool,
    },
    /// For the admin: add a note, or file it under another category. An empty text removes either
    Edit {
        id: Uuid,
        #[arg(long, allow_hyphen_values = true, required_unless_present = "category")]
        note: Option<String>,
        #[arg(long)]
        category: Option<String>,
    },
    /// Withdraw a request, or replace a signed payment with an empty transaction
    Cancel {
        id: Uuid,
        #[arg(long)]
        no_wait: bool,
    },
    /// Replace a payment that is not mined with one that pays higher fees
    SpeedUp {
        id: Uuid,
        #[arg(long, value_name = "WEI")]
        max_fee_per_gas_wei: Option<Wei>,
        #[arg(long, value_name = "WEI")]
        max_priority_fee_per_gas_wei: Option<Wei>,
        #[arg(long)]
        no_wait: bool,
    },
}

#[derive(Args)]
pub struct Filters {
    /// A time, a date, or a length of time such as 7d
    #[arg(long, value_parser = args::time)]
    since: Option<Timestamp>,
    /// Up to, and not including, this time
    #[arg(long, value_parser = args::time)]
    until: Option<Timestamp>,
    #[arg(long)]
    agent: Option<String>,
    #[arg(long)]
    wallet: Option<String>,
    #[arg(long)]
    network: Option<String>,
    #[arg(long)]
    token: Option<String>,
    #[arg(long, visible_alias = "to")]
    recipient: Option<String>,
    #[arg(long, value_parser = args::word::<Status>)]
    status: Option<Status>,
    #[arg(long)]
    category: Option<String>,
    /// Words in the description, memo, note or category
    #[arg(long, visible_alias = "search")]
    text: Option<String>,
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

impl From<Filters> for HistoryFilter {
    fn from(filters: Filters) -> Self {
        let Filters {
            since,
            until,
            agent,
            wallet,
            network,
            token,
            recipient,
            status,
            category,
            text,
            idempotency_key,
        } = filters;
        Self {
            limit: None,
            direction: None,
            before: None,
            since,
            until,
            agent,
            wallet,
            network,
            token,
            recipient,
            status,
            category,
            text,
            idempotency_key,
        }
    }
}

#[derive(Args)]
#[group(id = "history_flags")]
pub struct History {
    /// [default: 50, or all with --csv]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// Go on from this payment: the last of the page before
    #[arg(long, value_name = "ID")]
    before: Option<Uuid>,
    /// out, in or all [default: all, or out with --json]
    #[arg(long, value_parser = args::word::<Direction>)]
    direction: Option<Direction>,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    filters: Filters,
}

#[derive(Subcommand)]
pub enum Nonce {
    /// Take a two-minute lease on the next nonce. Broadcasts wait for it
    Reserve {
        #[arg(long)]
        network: String,
    },
    /// End a lease
    Release { id: Uuid },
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
        Look::Payment(command) => payment(context, connect()?, command),
        Look::History(args) => history(connect()?, args, context.global.json),
        Look::Report { by, filters } => report::report(connect()?, by, filters),
        Look::Budget { agent } => {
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

/// Follows a payment that a command has in hand, and shows it with `show`.
pub fn follow(
    context: &Context,
    mut client: Client,
    payment: Payment,
    patience: Patience,
    show: fn(&Payment, &Style) -> Output,
) -> Result<(Output, Payment, Client)> {
    let interrupted = move |payment: Option<&Payment>| {
        payment.map_or_else(
            || Error::new(Code::Cancelled, "the command was stopped").into(),
            |payment| show(payment, &Style::default()),
        )
    };
    let id = payment.payment_id;
    let waiter = Waiter::new(context.global.json, Arc::new(interrupted))?;
    let payment = waiter.follow(&mut client, payment, patience).map_err(|error| error.payment(id))?;
    Ok((show(&payment, &Style::default()), payment, client))
}

fn payment(context: &Context, mut client: Client, command: PaymentCommand) -> Result<Output> {
    match command {
        PaymentCommand::Show { id, reveal_raw_tx, reveal_signature } => {
            let style = Style { reveal_raw_tx, reveal_signature, ..Style::default() };
            Ok(payment_json::shown(&client.call(Call::Payment { payment_id: id })?, &style))
        }
        PaymentCommand::Wait { id, timeout, until_final } => {
            let (until, time) =
                (if until_final { Until::Final } else { Until::Mined }, Duration::from_secs(timeout));
            let first: Payment = client.call(Call::Payment { payment_id: id })?;
            let patience = Patience { until, approval: time, receipt: time, overall: Some(time) };
            let (output, payment, client) = follow(context, client, first, patience, payment_json::outcome)?;
            Ok(wait::acknowledged(output, client, &payment))
        }
        PaymentCommand::Edit { id, note, category } => Ok(payment_json::shown(
            &client.call(Call::Annotate { payment_id: id, note, category })?,
            &Style::default(),
        )),
        PaymentCommand::Cancel { id, no_wait } => {
            let first = client.call(Call::Cancel { payment_id: id })?;
            let (output, payment, client) = follow(
                context,
                client,
                first,
                Patience::for_sending(no_wait, Duration::ZERO),
                payment_json::cancellation,
            )?;
            Ok(if payment.status == Status::Cancelled {
                wait::acknowledged(output, client, &payment)
            } else {
                output
            })
        }
        PaymentCommand::SpeedUp { id, max_fee_per_gas_wei, max_priority_fee_per_gas_wei, no_wait } => {
            let first = client.call(Call::SpeedUp {
                payment_id: id,
                max_fee_per_gas_wei,
                max_priority_fee_per_gas_wei,
            })?;
            Ok(follow(
                context,
                client,
                first,
                Patience::for_sending(no_wait, Duration::ZERO),
                payment_json::outcome,
            )?
            .0)
        }
    }
}

fn history(
    mut client: Client,
    History { limit, before, direction, csv, filters }: History,
    for_script: bool,
) -> Result<Output> {
    let limit = limit.unwrap_or(if csv { u32::MAX } else { 50 });
    // Scripts add up what they get as spending.
    let direction = direction.or((!for_script).then_some(Direction::All));
    let (mut filter, mut rows) = (HistoryFilter { before, direction, ..filters.into() }, Vec::new());
    loop {
        let wanted = PAGE.min(limit - rows.len() as u32);
        let page: Vec<Payment> =
            client.call(Call::History(Box::new(HistoryFilter { limit: Some(wanted), ..filter.clone() })))?;
        filter.before = page.last().map(|payment| payment.payment_id);
        rows.extend(page.iter().map(|payment| agentpay_protocol::shown::payment(payment, &Style::default())));
        if page.len() < wanted as usize || rows.len() == limit as usize {
            break;
        }
    }
    if csv {
        return Ok(Output::new(json!(rows), report::csv(&rows)?));
    }
    let rows = json!(rows);
    let text = render::table(
        &rows,
        &[
            "created_at",
            "payment_id",
            "agent",
            "status",
            "direction",
            "amount",
            "asset",
            "counterparty",
            "memo",
        ],
        "No payments.",
    );
    Ok(Output::new(rows, text))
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
