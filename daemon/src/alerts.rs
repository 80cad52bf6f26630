//! What is worth telling the admin about a payment, or about a refusal.

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Blame, Mandate, Payment, Tx, day_of};
use agentpay_policy::{Leg, Measure, Usage};
use agentpay_protocol::admin::Trust;
use agentpay_protocol::{Amount, Code, Error, Result};
use serde::{Deserialize, Serialize};

pub const KINDS: [&str; 18] = [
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

struct Teller<'a> {
    tx: &'a Tx<'a>,
    payment: &'a Payment,
}

impl Teller<'_> {
    fn tell(&self, kind: &str, subject: &str, message: impl std::fmt::Display) -> Result<()> {
        let (config, payment) = (self.tx.config(), self.payment);
        // A batch tells of its first such row, and stands for the others.
        let (subject, message) = match &payment.mandate {
            Some(Mandate::Batch { run_id, .. }) if kind != "budget" => (
                format!("{:?} {run_id}", payment.agent),
                format!("{message}, in a batch that may have more such rows"),
            ),
            _ => (subject.into(), message.to_string()),
        };
        let who =
            payment.agent.and_then(|id| config.settings.agent(id)).map_or("a top-up", |agent| &agent.name);
        self.tx.alert_about(
            payment.agent.map_or(Blame::Nobody, Blame::Agent),
            kind,
            &subject,
            &format!("{who} {message}"),
        )
    }

    fn size(&self, leg: &Leg) -> Result<()> {
        let (tx, action, config, amount) = (self.tx, &self.payment.action, self.tx.config(), leg.counted());
        let mut is_large =
            leg.unlimited || config.settings.large_payment.is_some_and(|least| amount >= least);
        for rule in config.rules.matching(&action.footprint_of(leg)) {
            for limit in rule.limits.iter().filter(|limit| limit.measure == Measure::Amount) {
                let meter = rule.meter(limit, &action.payer, &action.network);
                let before = limit.read(&meter, tx, tx.now).map_err(|cause| Error::internal(cause.0))?.used;
                is_large |= config.settings.large_payment.is_none() && amount.times(2) >= limit.most;
                let (after, mark) = (before.plus(amount), limit.most.times(4));
                if before.times(5) < mark && after.times(5) >= mark {
                    let subject =
                        format!("{} {} {} {}", rule.entry.id, limit.kind, meter.member, day_of(tx.now));
                    self.tell(
                        "budget",
                        &subject,
                        format_args!(
                            "has brought the {} budget \"{}\" to {after} of {}",
                            limit.kind,
                            rule.name(),
                            limit.most
                        ),
                    )?;
                }
            }
        }
        if is_large {
            self.tell(
                "large_payment",
                &self.payment.id.to_string(),
                format_args!("makes a large payment: {}", self.payment.summary.description),
            )?;
        }
        Ok(())
    }

    fn party(&self, leg: &Leg) -> Result<()> {
        let (action, root) = (&self.payment.action, self.payment.action.payer.root());
        let usual_price = action.purchasing.as_ref().and_then(|past| past.usual_price);
        match (&action.service, usual_price) {
            (Some(service), None) => {
                return self.tell(
                    "new_service",
                    &format!("{root} {service}"),
                    format_args!("pays {service} for the first time"),
                );
            }
            (Some(service), Some(usual)) if leg.counted().times(2) > usual.times(3) => {
                let price = leg.counted();
                self.tell(
                    "price_jump",
                    &format!("{service} {price}"),
                    format_args!("pays {price} {} for {service}, where {usual} was usual", leg.symbol),
                )?;
            }
            _ => {}
        }
        if leg.trust < Trust::Known
            && !self.tx.standing(&action.payer, leg).map_err(|cause| Error::internal(cause.0))?.paid_before
        {
            self.tell(
                "new_counterparty",
                &format!("{root} {}", leg.recipient),
                format_args!("pays {} for the first time", checksummed(&leg.recipient)),
            )?;
        }
        Ok(())
    }

    fn pace(&self, leg: &Leg) -> Result<()> {
        let (id, hour) = (
            format!("{} {} {}", self.payment.action.payer.root(), leg.asset.network, leg.asset.id),
            self.tx.now.as_second() / 3_600,
        );
        let mut pace = self.tx.get(&id)?.unwrap_or(Pace { id, hours: Vec::new() });
        let (_, count_before, sum_before) =
            pace.hours.pop_if(|(last, ..)| *last == hour).unwrap_or((hour, 0, Amount::ZERO));
        let (count, sum, known) = (count_before + 1, sum_before.plus(leg.counted()), pace.hours.len() as u64);
        let (counts, sums) = pace
            .hours
            .iter()
            .fold((0, Amount::ZERO), |all, (_, count, sum)| (all.0 + count, all.1.plus(*sum)));
        let (has_learnt, subject) = (known >= HOURS_TO_LEARN, format!("{} {hour}", pace.id));
        if count == if has_learnt { QUIET_HOUR.max(UNUSUAL * counts / known) } else { UNUSUAL * QUIET_HOUR } {
            self.tell(
                "frequency",
                &subject,
                format_args!("has made {count} payments in this hour, which is unusual"),
            )?;
        }
        let is_unusual = |sum: Amount| has_learnt && sum.times(known) > sums.times(UNUSUAL);
        if is_unusual(sum) && !is_unusual(sum_before) {
            self.tell(
                "burn_rate",
                &subject,
                format_args!("has spent {sum} {} in this hour, over {UNUSUAL} times the usual", leg.symbol),
            )?;
        }
        pace.hours.drain(..pace.hours.len().saturating_sub(HOURS_REMEMBERED));
        pace.hours.push((hour, count, sum));
        self.tx.put(&pace)
    }
}

/// Called before the payment's budget is held and its recipients are noted.
pub fn about_payment(tx: &Tx, payment: &Payment) -> Result<()> {
    let teller = Teller { tx, payment };
    let spent = payment
        .action
        .legs
        .iter()
        .filter(|leg| !leg.base_units.0.is_zero() && !payment.action.payer.lineage.is_empty());
    for leg in spent {
        teller.size(leg)?;
        teller.party(leg)?;
        // Batches and schedules come in bursts by their nature.
        if payment.mandate.is_none() {
            teller.pace(leg)?;
        }
    }
    Ok(())
}

pub fn about_refusal(tx: &Tx, payment: &Payment, why: &Error) -> Result<()> {
    let (teller, now, payer) = (Teller { tx, payment }, tx.now.as_second(), &payment.action.payer);
    if why.code == Code::InsufficientFunds {
        let subject = format!("{} {} {}", payer.wallet, payment.action.network, day_of(tx.now));
        return tx.alert_about(
            Blame::Wallet(payer.wallet.clone()),
            "low_balance",
            &subject,
            &format!("a payment on {} was refused: {why}", payment.summary.network_name),
        );
    }
    let mut denials = tx.get(payer.root())?.unwrap_or(Denials { id: payer.root().into(), times: Vec::new() });
    denials.times.retain(|at| now - at < DENIALS_WITHIN);
    denials.times.push(now);
    if denials.times.len() >= DENIALS {
        let subject = format!(
            "{} {}",
            payer.root(),
            if tx.reaction("repeated_denials") == agentpay_protocol::standing::Reaction::Freeze {
                tx.now.as_millisecond()
            } else {
                now / 3_600
            }
        );
        teller.tell(
            "repeated_denials",
            &subject,
            format_args!("was denied {DENIALS} times in 10 minutes, last: {why}"),
        )?;
        denials.times.clear();
    }
    tx.put(&denials)
}
