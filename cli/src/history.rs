//! `history`, and the filters that it shares with `report`.

use agentpay_protocol::Result;
use agentpay_protocol::call::{Call, Direction, HistoryFilter};
use agentpay_protocol::client::Client;
use agentpay_protocol::shown::Style;
use agentpay_protocol::view::{Payment, Status};
use clap::Args;
use jiff::Timestamp;
use serde_json::json;
use uuid::Uuid;

use crate::output::Output;
use crate::{args, render};

const PAGE: u32 = 1_000;
const CSV_COLUMNS: [&str; 15] = [
    "created_at",
    "payment_id",
    "status",
    "command",
    "agent",
    "wallet",
    "network_name",
    "asset",
    "amount",
    "counterparty",
    "tx_hash_hex",
    "category",
    "memo",
    "note",
    "direction",
];

#[derive(Args)]
pub struct Filters {
    /// A time, a date, or a length of time such as 7d
    #[arg(long, value_parser = args::time)]
    since: Option<Timestamp>,
    /// Up to, and not including, this time
    #[arg(long, value_parser = args::time)]
    until: Option<Timestamp>,
    /// Only this agent's and its sub-agents'
    #[arg(long)]
    agent: Option<String>,
    /// Only this wallet's
    #[arg(long)]
    wallet: Option<String>,
    /// Only on this network
    #[arg(long)]
    network: Option<String>,
    /// Only in this token
    #[arg(long)]
    token: Option<String>,
    /// Only to this address or contact
    #[arg(long, visible_alias = "to")]
    recipient: Option<String>,
    /// Only with this status, such as confirmed or denied
    #[arg(long, value_parser = args::word::<Status>)]
    status: Option<Status>,
    /// Only in this category
    #[arg(long)]
    category: Option<String>,
    /// Words in the description, memo, note or category
    #[arg(long, visible_alias = "search")]
    text: Option<String>,
    /// Only the payment with this key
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

pub fn run(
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
        return Ok(Output::new(json!(rows), crate::spreadsheet::csv(&rows, &CSV_COLUMNS)?));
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
