//! Holds the rows that are still to pay against the rules and the funds, each as if those before it
//! were paid.

use std::collections::HashMap;

use agentpay_ledger::{Agent, Payment, Tx};
use agentpay_payments::{lost_payments, payees, reference};
use agentpay_policy::{
    Asset, Decision, Leg, Measure, Meter, Payer, Prices, Quorum, Standing, Unreadable, Usage, decide,
    merge_quorums,
};
use agentpay_protocol::batch::{MAX_PROBLEMS, Problem, refusal};
use agentpay_protocol::words::agents_words;
use agentpay_protocol::{Amount, Code, Error, Result, Violation};
use jiff::Timestamp;

use super::batches::Batches;
use super::funds::{add_to, likely_cost};
use super::order::{Line, Order, ROWS_PER_JOB};
use crate::rails::RAILS;

/// More could not be read by whoever approves them.
const MAX_ROWS_TO_APPROVE: usize = 2_000;
/// Text in all the waiting requests of a top-level agent's batches. The inbox is read whole.
pub const MAX_BYTES_TO_APPROVE: usize = 2 * 1024 * 1024;
const MAX_VIOLATIONS_LISTED: usize = 100;

/// The rows that need a person.
#[derive(Default)]
pub struct Asks {
    pub count: usize,
    /// As many as one request shows, with what to show of each.
    pub rows: Vec<(Order, String)>,
    pub quorums: Vec<Quorum>,
}

impl Asks {
    fn add(&mut self, line: Line, draft: &Payment, reasons: &[String], quorums: Vec<Quorum>) {
        self.count += 1;
        if self.count > MAX_ROWS_TO_APPROVE {
            return;
        }
        let mut text =
            format!("line {}: {} ({})", line.number, draft.summary.description, reasons.join("; "));
        let labels = &line.order.labels;
        for label in [&labels.memo, &labels.reference, &labels.category].into_iter().flatten() {
            text += &format!(", {}", agents_words(Some(label)));
        }
        self.rows.push((line.order, text));
        self.quorums = merge_quorums([std::mem::take(&mut self.quorums), quorums].concat());
    }

    pub fn bytes_shown(&self) -> usize {
        self.rows.iter().map(|(_, text)| text.len()).sum()
    }

    pub fn require_one_request(&self) -> Result<()> {
        if self.count > MAX_ROWS_TO_APPROVE {
            let message = format!(
                "{} rows need approval, and one request can hold at most {MAX_ROWS_TO_APPROVE}",
                self.count
            );
            return Err(Error::invalid(message).hint("split the file"));
        }
        if self.bytes_shown() > MAX_BYTES_TO_APPROVE {
            let message = "the request for the rows that need approval would be larger than 2 MB";
            return Err(Error::invalid(message).hint("split the file, or shorten its memos"));
        }
        Ok(())
    }
}

/// What the rules say of the rows so far.
#[derive(Default)]
struct Findings {
    /// What those rows would add to each meter.
    ahead: HashMap<Meter, Amount>,
    /// Each with its line.
    violations: Vec<(usize, Violation)>,
    asks: Asks,
}

/// The ledger's usage, with the rows ahead on hold.
struct UsageWithRows<'a> {
    ledger: &'a Tx<'a>,
    ahead: &'a HashMap<Meter, Amount>,
}

impl Usage for UsageWithRows<'_> {
    fn held(&self, meter: &Meter) -> Result<Amount, Unreadable> {
        Ok(self.ledger.held(meter)?.plus(self.ahead.get(meter).copied().unwrap_or_default()))
    }

    fn settled(&self, meter: &Meter, since: Timestamp) -> Result<Amount, Unreadable> {
        self.ledger.settled(meter, since)
    }

    fn reached(&self, _: &Meter, _: Timestamp, _: Amount) -> Result<Option<Timestamp>, Unreadable> {
        Ok(None)
    }

    fn standing(&self, payer: &Payer, leg: &Leg) -> Result<Standing, Unreadable> {
        self.ledger.standing(payer, leg)
    }
}

impl Findings {
    fn add(&mut self, tx: &Tx, line: Line, mut draft: Payment) -> Result<()> {
        draft.action.caution = reference::duplicate_reference(tx, &draft)?;
        let config = tx.config();
        let action = &draft.action;
        let usage = UsageWithRows { ledger: tx, ahead: &self.ahead };
        let decision = decide(&config.rules, action, &usage, tx.now);
        let mut more_reasons = lost_payments::reasons_to_ask(tx, &draft)?;
        more_reasons.extend(payees::changed_account(tx, RAILS, &draft)?);
        match decision.also_asking(more_reasons) {
            Decision::Allow => {}
            Decision::Approve { reasons, quorums } => self.asks.add(line, &draft, &reasons, quorums),
            Decision::Deny { violations } => {
                for violation in violations {
                    self.add_violation(line.number, violation);
                }
            }
        }
        for (measure, footprint, amount) in action.charges() {
            let amount = match &action.fee {
                Some(fee) if measure == Measure::Gas => {
                    likely_cost(fee, draft.summary.family().native_decimals())
                }
                _ => amount,
            };
            for (meter, amount) in config.rules.meters(measure, &footprint).counting(amount) {
                add_to(self.ahead.entry(meter.clone()).or_default(), amount);
            }
        }
        Ok(())
    }

    /// A budget is reported at the line that passes it, and not again for each one after.
    fn add_violation(&mut self, line: usize, violation: Violation) {
        let is_of_a_budget = violation.used.is_some();
        let is_same = |known: &Violation| known.rule == violation.rule && known.kind == violation.kind;
        if is_of_a_budget && self.violations.iter().any(|(_, known)| is_same(known)) {
            return;
        }
        self.violations.push((line, violation));
    }

    /// The rows that need a person, if neither the rules nor the chain have a problem with any row.
    fn conclude(self, mut problems: Vec<Problem>) -> Result<Asks> {
        let code = if !self.violations.is_empty() {
            Code::PolicyDenied
        } else if problems.iter().any(|problem| problem.line.is_some()) {
            Code::WouldRevert
        } else if !problems.is_empty() {
            Code::InsufficientFunds
        } else {
            return Ok(self.asks);
        };
        let mut violations = Vec::new();
        for (line, violation) in self.violations {
            let message = format!("{}: {}", violation.rule, violation.message);
            problems.push(Problem { line: Some(line), message });
            violations.push(violation);
        }
        violations.truncate(MAX_VIOLATIONS_LISTED);
        Err(Error { violations, ..refusal(code, problems) })
    }
}

impl Batches {
    pub(super) async fn check_rows(&self, agent: &Agent, lines: &[&Line]) -> Result<Asks> {
        let funds = self.check_funds(agent, lines).await?;
        let config = self.ledger.config();
        let now = self.ledger.clock().now();
        let mut findings = Findings::default();
        let mut prices = HashMap::<Asset, Prices>::new();
        let networks = &self.payments.networks;
        let mut ratings = Vec::new();
        for lines in lines.chunks(ROWS_PER_JOB) {
            let mut drafts = Vec::new();
            for line in lines {
                let mut draft = line.order.draft(&config.settings, agent, now)?;
                draft.action.fee = funds.fee_of(&line.order);
                match prices.get(&line.order.asset) {
                    Some(known) => draft.action.prices.clone_from(known),
                    None => {
                        self.payments.price(&mut draft.action).await?;
                        prices.insert(line.order.asset.clone(), draft.action.prices.clone());
                    }
                }
                let named = draft.named_payee.as_ref();
                payees::read_ratings(&self.ledger, networks, named, &mut draft.action, &mut ratings).await?;
                drafts.push((Line::clone(line), draft));
            }
            let checking = self.ledger.run(move |tx| {
                for (line, draft) in drafts {
                    findings.add(tx, line, draft)?;
                }
                Ok(findings)
            });
            findings = checking.await?;
            if findings.violations.len() > MAX_PROBLEMS {
                break;
            }
        }
        findings.conclude(funds.problems)
    }
}
