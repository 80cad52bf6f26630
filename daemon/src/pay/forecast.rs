//! Decisions on which nothing is done.

use agentpay_ledger::{Payment, Tx};
use agentpay_policy::{Decision, Rules};
use agentpay_protocol::Result;
use agentpay_protocol::view::{Forecast, Outcome};

use super::judge::decide_now;
use super::quote::Quote;

pub fn forecast(rules: &Rules, payment: Payment, decision: Decision) -> Forecast {
    let (decision, violations, approval_reasons) = match decision {
        Decision::Allow => (Outcome::Allow, Vec::new(), Vec::new()),
        Decision::Approve { reasons, .. } => (Outcome::Approve, Vec::new(), reasons),
        Decision::Deny { violations } => (Outcome::Deny, violations, Vec::new()),
    };
    Forecast {
        decision,
        violations,
        approval_reasons,
        rules: rules.matching(&payment.action.footprint()).iter().map(|rule| rule.name().into()).collect(),
        max_fee: payment.action.fee.map(|fee| fee.max_cost),
        summary: payment.summary,
    }
}

/// What the real request would be refused for, a dry run is refused for too.
pub fn dry_run(tx: &Tx, mut payment: Payment, quote: &Quote) -> Result<Forecast> {
    let decision = decide_now(tx, &mut payment, quote)?;
    Ok(forecast(&tx.config().rules, payment, decision))
}
