//! `history`, and the filters that it shares with `report`.

use agentpay_protocol::Result;
use agentpay_protocol::call::{Call, Direction, HistoryFilter};
use agentpay_protocol::client::Client;
use agentpay_protocol::reply::IncomingGap;
use agentpay_protocol::short_id::{IdKind, ShortId};
use agentpay_protocol::shown::{self, Style};
use agentpay_protocol::timespan::{Timespan, parse_time, time_zone};
use agentpay_protocol::view::{Payment, Status};
use clap::Args;
use jiff::Timestamp;

use super::history_csv;
use crate::input;
use crate::output::progress::Progress;
use crate::output::{Output, render};

const PAGE: u32 = 1_000;
const DEFAULT_LIMIT: u32 = 50;
const COLUMNS: [&str; 9] =
    ["created_at", "payment_id", "agent", "status", "direction", "amount", "asset", "counterparty", "memo"];

#[derive(Args)]
pub struct Filters {
    /// Only in this month, such as 2027-01, or `last`
    #[arg(long, conflicts_with_all = ["since", "until"])]
    month: Option<String>,
    /// A time, a date, a month, or a length of time such as 7d
    #[arg(long)]
    since: Option<String>,
    /// Up to, and not including, this time
    #[arg(long)]
    until: Option<String>,
    /// In which days and months start: an IANA name such as Europe/Berlin, or `local` [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = input::time_zone)]
    pub timezone: Option<String>,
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
    #[arg(long, value_parser = input::word::<Status>)]
    status: Option<Status>,
    /// Only in this category
    #[arg(long)]
    category: Option<String>,
    /// Words, in any order, of the memo, reference, hash, contact, service, category or note
    #[arg(long, visible_alias = "search", value_name = "WORDS")]
    text: Option<String>,
    /// Only the payment with this key
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
}

impl Filters {
    pub fn resolve(self, now: Timestamp) -> Result<HistoryFilter> {
        let zone = time_zone(self.timezone.as_deref())?;
        let mut filter = HistoryFilter {
            agent: self.agent,
            wallet: self.wallet,
            network: self.network,
            token: self.token,
            recipient: self.recipient,
            status: self.status,
            category: self.category,
            text: self.text,
            idempotency_key: self.idempotency_key,
            ..HistoryFilter::default()
        };
        if let Some(month) = &self.month {
            let month = Timespan::month(month, &zone, now)?;
            filter.since = Some(month.since);
            filter.until = Some(month.until);
        }
        if let Some(since) = &self.since {
            filter.since = Some(parse_time(since, &zone, now)?);
        }
        if let Some(until) = &self.until {
            filter.until = Some(parse_time(until, &zone, now)?);
        }
        Ok(filter)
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
    before: Option<ShortId>,
    /// out, in or all [default: all, or out with --json]
    #[arg(long, value_parser = input::word::<Direction>)]
    direction: Option<Direction>,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    filters: Filters,
}

/// If the daemon is too old for this call, or refuses it, the listing searches or fails by itself.
fn search_incoming(client: &mut Client, filter: &mut HistoryFilter) -> Vec<IncomingGap> {
    if filter.direction.unwrap_or_default() == Direction::Out {
        return Vec::new();
    }
    let gaps =
        client.call(Call::SearchIncoming { network: filter.network.clone(), wallet: filter.wallet.clone() });
    filter.no_search = gaps.is_ok();
    gaps.unwrap_or_default()
}

pub fn run(mut client: Client, args: History, as_json: bool) -> Result<Output> {
    let limit = args.limit.unwrap_or(if args.csv { u32::MAX } else { DEFAULT_LIMIT });
    // Scripts add up what they get as spending.
    let default_direction = if as_json { None } else { Some(Direction::All) };
    let mut filter = args.filters.resolve(Timestamp::now())?;
    if let Some(id) = args.before {
        filter.before = Some(client.expand(IdKind::Payment, id)?);
    }
    filter.direction = args.direction.or(default_direction);

    let gaps = search_incoming(&mut client, &mut filter);
    for gap in &gaps {
        Progress::IncomingIncomplete(gap).print(as_json, &format!("Warning: {}.", gap.message));
    }

    let mut payments = Vec::new();
    loop {
        let page_size = PAGE.min(limit - payments.len() as u32);
        filter.limit = Some(page_size);
        let page: Vec<Payment> = client.call(Call::History(Box::new(filter.clone())))?;
        filter.before = page.last().map(|payment| payment.payment_id);
        let is_last_page = page.len() < page_size as usize;
        payments.extend(page);
        if is_last_page || payments.len() == limit as usize {
            break;
        }
    }
    let rows: Vec<_> = payments.iter().map(|payment| shown::payment(payment, &Style::default())).collect();
    let text = if args.csv {
        history_csv::export(&mut client, &payments)?
    } else {
        let mut columns = COLUMNS.to_vec();
        if payments.iter().any(|payment| payment.swap.is_some()) {
            columns.extend(["bought", "bought_asset"]);
        }
        render::table(&rows, &columns, if gaps.is_empty() { "No payments." } else { "None found so far." })
    };
    Ok(Output::new(rows, text))
}
