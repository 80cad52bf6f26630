//! The terms under which the index lists a payment for the history's filters.

use agentpay_ledger::{Payment, Terms};
use agentpay_policy::Asset;
use agentpay_protocol::error::variant_name;
use agentpay_protocol::view::Status;
use jiff::Timestamp;

/// With more alternatives than this, a filter does without the index.
const MOST_ALTERNATIVES: usize = 200;
/// A payment is listed under the stretch of each of these lengths in which it was made, so that a few
/// terms cover any period. Its position would not do, since an adopted payment is dated by its block.
const STRETCHES_IN_HOURS: [i64; 5] = [65_536, 4_096, 256, 16, 1];
/// In the year 2209. Later times count as the hour before it.
const END_OF_HOURS: i64 = 32 * 65_536;

pub fn agent(id: &str) -> String {
    format!("agent {id}")
}

pub fn wallet(account: &str) -> String {
    format!("wallet {account}")
}

pub fn network(id: &str) -> String {
    format!("network {id}")
}

pub fn recipient(account: &str) -> String {
    format!("recipient {account}")
}

pub fn asset(asset: &Asset) -> String {
    format!("asset {} {}", asset.network, asset.id)
}

pub fn symbol(symbol: &str) -> String {
    format!("symbol {}", symbol.to_ascii_lowercase())
}

pub fn category(category: &str) -> String {
    format!("category {}", category.to_lowercase())
}

pub fn status(status: Status) -> String {
    format!("status {}", variant_name(&status))
}

fn hour_of(time: Timestamp) -> i64 {
    (time.as_second() / 3_600).clamp(0, END_OF_HOURS - 1)
}

fn stretch(length: i64, hour: i64) -> String {
    format!("hours {length} {}", hour / length)
}

/// `None` for a period without bounds.
pub fn period(since: Option<Timestamp>, until: Option<Timestamp>) -> Option<Terms> {
    since.or(until)?;
    let mut hour = since.map_or(0, hour_of);
    let end = until.map_or(END_OF_HOURS, |until| hour_of(until).max(hour) + 1);
    let mut stretches = Vec::new();
    while hour < end {
        let fits = |length: &i64| hour % length == 0 && hour + length <= end;
        let length = STRETCHES_IN_HOURS.into_iter().find(fits).unwrap_or(1);
        stretches.push(Terms::One(stretch(length, hour)));
        hour += length;
    }
    Some(Terms::Any(stretches))
}

pub fn any_of(alternatives: Vec<Terms>) -> Option<Terms> {
    (1..=MOST_ALTERNATIVES).contains(&alternatives.len()).then_some(Terms::Any(alternatives))
}

pub fn of(payment: &Payment) -> Vec<String> {
    let action = &payment.action;
    let mut terms = vec![wallet(&action.payer.wallet), network(&action.network), status(payment.status)];
    terms.extend(STRETCHES_IN_HOURS.map(|length| stretch(length, hour_of(payment.created_at))));
    terms.extend(payment.shown_category().map(|name| category(name)));
    terms.extend(payment.agent.map(|id| agent(&id.to_string())));
    for member in &action.payer.lineage {
        terms.push(agent(&member.agent));
    }
    for target in action.footprint().targets {
        terms.push(recipient(&target.recipient));
    }
    for leg in &action.legs {
        terms.extend([recipient(&leg.recipient), asset(&leg.asset), symbol(&leg.symbol)]);
    }
    terms
}
