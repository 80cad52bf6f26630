//! What is worth telling the admin about a payment, or about a refusal.

use agentpay_ledger::{Blame, Mandate, Payment, Tx, day_of};
use agentpay_policy::{Leg, Measure, Usage};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::standing::Reaction;
use agentpay_protocol::{Amount, Code, Error, Result};
use agentpay_rail::Rail;
use serde::{Deserialize, Serialize};

pub const KINDS: [&str; 22] = [
    "budget",
    "large_payment",
    "new_counterparty",
    "new_service",
    "price_jump",
    "frequency",
    "burn_rate",
    "repeated_denials",
    "low_balance",
    "outside_nonce",
    "outside_transfer",
    "schedule_failed",
    "schedule_missed",
    "top_up_failed",
    "simulation_missed",
    "stuck",
    "gap",
    "chain_behind",
    "telegram",
    "delegation_in_force",
    "bill_due",
    "bill_overdue",
];
/// An hour is unusual at this many times the usual, once a few hours have shown what that is.
const UNUSUAL: u64 = 5;
const HOURS_TO_LEARN: u64 = 3;
const HOURS_REMEMBERED: usize = 24;
/// Fewer payments in an hour are never unusual; with nothing to compare, five times as many are.
const QUIET_HOUR: u64 = 20;
const DENIALS: usize = 5;
const DENIALS_WITHIN: i64 = 600;

/// The hours in which an agent paid one token, oldest first, with count and sum.
#[derive(Serialize, Deserialize)]
struct Pace {
    id: String,
    hours: Vec<(i64, u64, Amount)>,
}

#[derive(Serialize, Deserialize)]
struct Denials {
    id: String,
    times: Vec<i64>,
}

agentpay_ledger::record!(Pace, "pace", id);

agentpay_ledger::record!(Denials, "denials", id);

fn unreadable(cause: agentpay_policy::Unreadable) -> Error {
    Error::internal(cause.0)
}

/// Raises an alert about the payment's agent. `does` goes on from the agent's name.
fn raise(tx: &Tx, payment: &Payment, kind: &str, subject: &str, does: &str) -> Result<()> {
    let settings = &tx.config().settings;
    let who = match payment.agent.and_then(|id| settings.agent(id)) {
        Some(agent) => &agent.name,
        None => "a top-up",
    };
    let mut subject = subject.to_owned();
    let mut message = format!("{who} {does}");
    // A batch tells of its first such row, and stands for the others.
    if let Some(Mandate::Batch { run_id, .. }) = &payment.mandate
        && kind != "budget"
    {
        subject = format!("{:?} {run_id}", payment.agent);
        message.push_str(", in a batch that may have more such rows");
    }
    tx.alert_about(payment.agent.map_or(Blame::Nobody, Blame::Agent), kind, &subject, &message)
}

fn about_size(tx: &Tx, payment: &Payment, leg: &Leg) -> Result<()> {
    let config = tx.config();
    let action = &payment.action;
    let amount = leg.counted();
    let threshold = config.settings.large_payment;
    let mut is_large = leg.unlimited || threshold.is_some_and(|least| amount >= least);
    for rule in config.rules.matching(&action.footprint_of(leg)) {
        let amount = config.rules.amount_under(rule, action, leg).unwrap_or_default();
        for limit in rule.limits.iter().filter(|limit| limit.measure == Measure::Amount) {
            let meter = rule.meter(limit, &action.payer, &action.network);
            let before = limit.read(&meter, tx, tx.now).map_err(unreadable)?.used;
            let after = before.plus(amount);
            is_large |= threshold.is_none() && amount.times(2) >= limit.most;
            let is_four_fifths = |used: Amount| used.times(5) >= limit.most.times(4);
            if is_four_fifths(after) && !is_four_fifths(before) {
                let kind = limit.kind;
                let subject = format!("{} {kind} {} {}", rule.entry.id, meter.member, day_of(tx.now));
                let name = rule.name();
                let does = format!("has brought the {kind} budget \"{name}\" to {after} of {}", limit.most);
                raise(tx, payment, "budget", &subject, &does)?;
            }
        }
    }
    if is_large {
        let does = format!("makes a large payment: {}", payment.summary.description);
        raise(tx, payment, "large_payment", &payment.id.to_string(), &does)?;
    }
    Ok(())
}

fn about_payee(tx: &Tx, rail: &dyn Rail, payment: &Payment, leg: &Leg) -> Result<()> {
    let action = &payment.action;
    let root = action.payer.root();
    if let Some(service) = &action.service {
        let Some(usual) = action.purchasing.as_ref().and_then(|past| past.usual_price) else {
            let does = format!("pays {service} for the first time");
            return raise(tx, payment, "new_service", &format!("{root} {service}"), &does);
        };
        let price = action.unit_price().unwrap_or(leg.counted());
        if price.times(2) > usual.times(3) {
            let does = format!("pays {price} {} for {service}, where {usual} was usual", leg.symbol);
            raise(tx, payment, "price_jump", &format!("{service} {price}"), &does)?;
        }
    }
    if leg.trust < Trust::Known && !tx.standing(&action.payer, leg).map_err(unreadable)?.paid_before {
        let does = format!("pays {} for the first time", rail.show_account(&leg.recipient));
        raise(tx, payment, "new_counterparty", &format!("{root} {}", leg.recipient), &does)?;
    }
    Ok(())
}

fn about_pace(tx: &Tx, payment: &Payment, leg: &Leg) -> Result<()> {
    let id = format!("{} {} {}", payment.action.payer.root(), leg.asset.network, leg.asset.id);
    let hour = tx.now.as_second() / 3_600;
    let subject = format!("{id} {hour}");
    let mut pace = tx.get(&id)?.unwrap_or(Pace { id, hours: Vec::new() });
    let this_hour = pace.hours.pop_if(|(last, ..)| *last == hour);
    let (_, count_before, sum_before) = this_hour.unwrap_or((hour, 0, Amount::ZERO));
    let count = count_before + 1;
    let sum = sum_before.plus(leg.counted());

    let earlier_hours = pace.hours.len() as u64;
    let earlier_count: u64 = pace.hours.iter().map(|(_, count, _)| count).sum();
    let earlier_sum: Amount = pace.hours.iter().map(|(.., sum)| *sum).sum();
    let has_learnt = earlier_hours >= HOURS_TO_LEARN;
    let unusual_count = if has_learnt {
        QUIET_HOUR.max(UNUSUAL * earlier_count / earlier_hours)
    } else {
        UNUSUAL * QUIET_HOUR
    };
    if count == unusual_count {
        let does = format!("has made {count} payments in this hour, which is unusual");
        raise(tx, payment, "frequency", &subject, &does)?;
    }
    let is_unusual = |sum: Amount| has_learnt && sum.times(earlier_hours) > earlier_sum.times(UNUSUAL);
    if is_unusual(sum) && !is_unusual(sum_before) {
        let does = format!("has spent {sum} {} in this hour, over {UNUSUAL} times the usual", leg.symbol);
        raise(tx, payment, "burn_rate", &subject, &does)?;
    }
    pace.hours.drain(..pace.hours.len().saturating_sub(HOURS_REMEMBERED));
    pace.hours.push((hour, count, sum));
    tx.put(&pace)
}

/// Called before the payment's budget is held and its recipients are noted.
pub(crate) fn about_payment(tx: &Tx, rail: &dyn Rail, payment: &Payment) -> Result<()> {
    if payment.action.payer.lineage.is_empty() {
        return Ok(());
    }
    for leg in payment.action.legs.iter().filter(|leg| !leg.base_units.0.is_zero()) {
        about_size(tx, payment, leg)?;
        about_payee(tx, rail, payment, leg)?;
        // Batches and schedules come in bursts by their nature.
        if matches!(payment.mandate, None | Some(Mandate::Bill { .. })) {
            about_pace(tx, payment, leg)?;
        }
    }
    Ok(())
}

pub(crate) fn about_refusal(tx: &Tx, payment: &Payment, why: &Error) -> Result<()> {
    let payer = &payment.action.payer;
    if why.code == Code::InsufficientFunds {
        let subject = payment.lane().key_of(&day_of(tx.now).to_string());
        let message = format!("a payment on {} was refused: {why}", payment.summary.network_name);
        return tx.alert_about(Blame::Wallet(payer.wallet.clone()), "low_balance", &subject, &message);
    }
    let now = tx.now.as_second();
    let mut denials = tx.get(payer.root())?.unwrap_or(Denials { id: payer.root().into(), times: Vec::new() });
    denials.times.retain(|at| now - at < DENIALS_WITHIN);
    denials.times.push(now);
    if denials.times.len() >= DENIALS {
        // One that freezes is raised each time, and any other once an hour.
        let freezes = tx.reaction("repeated_denials") == Reaction::Freeze;
        let occasion = if freezes { tx.now.as_millisecond() } else { now / 3_600 };
        let does = format!("was denied {DENIALS} times in 10 minutes, last: {why}");
        raise(tx, payment, "repeated_denials", &format!("{} {occasion}", payer.root()), &does)?;
        denials.times.clear();
    }
    tx.put(&denials)
}
