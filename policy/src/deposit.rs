//! How much to put into a payment channel at once. It only informs: `decide` has the last word.

use agentpay_protocol::{Amount, U256};
use jiff::Timestamp;

use crate::{Action, Leg, Measure, Rule, Rules, Unreadable, Usage};

/// In token units, where no rule has `max_deposit`.
const DEFAULT_MAX_DEPOSIT: u64 = 5;

fn approval_thresholds(rule: &Rule, leg: &Leg) -> Vec<Amount> {
    let spec = &rule.entry.spec;
    let mut thresholds = Vec::from_iter(spec.approve_above);
    thresholds.extend(spec.approvals.iter().flatten().map(|tier| tier.above));
    if let Some(from) = spec.approve_from_wei {
        thresholds.push(Amount::from_base(from.0.saturating_sub(U256::from(1)), leg.decimals));
    }
    thresholds
}

/// For how many calls like this one a deposit may pay. It leaves half of each budget for other payments, and
/// asks no person where one call would not.
pub fn most_prepaid_calls(
    rules: &Rules,
    call: &Action,
    usage: &dyn Usage,
    now: Timestamp,
) -> Result<u64, Unreadable> {
    let Some(leg) = call.legs.first() else { return Ok(0) };
    let matching = rules.matching(&call.footprint());
    let mut most = u64::MAX;
    if matching.iter().all(|rule| rule.entry.spec.max_deposit.is_none()) {
        most = Amount::whole(DEFAULT_MAX_DEPOSIT).how_many(leg.counted()).unwrap_or(u64::MAX);
    }
    for rule in matching {
        let Some(price) = rules.amount_under(rule, call, leg) else { return Ok(0) };
        let calls_in = |amount: Amount| amount.how_many(price).unwrap_or(u64::MAX);
        let spec = &rule.entry.spec;
        let mut bounds = approval_thresholds(rule, leg);
        bounds.retain(|threshold| *threshold >= price);
        bounds.extend(spec.max_deposit);
        bounds.extend(spec.per_tx);
        bounds.extend(spec.per_tx_wei.map(|most| Amount::from_base(most.0, leg.decimals)));
        for bound in bounds {
            most = most.min(calls_in(bound));
        }
        for limit in rule.limits.iter().filter(|limit| limit.measure == Measure::Amount) {
            let limit = rules.raised(rule, limit, &call.payer, now, |raised| *raised == leg.asset);
            let meter = rule.meter(&limit, &call.payer, &call.network);
            let remaining = limit.most.left_after(limit.read(&meter, usage, now)?.used);
            most = most.min(calls_in(remaining) / 2);
        }
    }
    Ok(most)
}
