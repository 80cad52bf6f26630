//! Holds the rows that are still to pay against the rules and the balances, each as if those before it were paid.

use std::collections::{BTreeMap, HashMap};

use agentpay_chain::address::{parse_address, token_address};
use agentpay_ledger::{Agent, Payment, Tx};
use agentpay_policy::{
    Asset, Decision, Fee, Leg, Measure, Meter, Payer, Quorum, Standing, Unreadable, Usage, decide,
};
use agentpay_protocol::batch::{MAX_PROBLEMS, Problem};
use agentpay_protocol::words::agents_words;
use agentpay_protocol::{Amount, Code, Error, Result, U256, Violation};
use jiff::Timestamp;

use super::{Line, ROWS_PER_JOB, refusal};
use crate::pay::price;
use crate::{Engine, names};

/// More could not be read by whoever approves them.
const MAX_ROWS_TO_APPROVE: usize = 2_000;
/// Text in all the waiting requests of a top-level agent's batches. The inbox is read whole.
pub const MAX_BYTES_TO_APPROVE: usize = 2 * 1024 * 1024;

/// The rows that need a person.
#[derive(Default)]
pub struct Asks {
    pub count: usize,
    /// As many as one request shows, with what to show of each.
    pub rows: Vec<(super::Order, String)>,
    pub quorums: Vec<Quorum>,
}

impl Asks {
    pub fn bytes_shown(&self) -> usize {
        self.rows.iter().map(|(_, text)| text.len()).sum()
    }

    pub fn require_one_request(&self) -> Result<()> {
        if self.count > MAX_ROWS_TO_APPROVE {
            let message = format!(
                "{} rows need a person, and one request shows at most {MAX_ROWS_TO_APPROVE}",
                self.count
            );
            return Err(Error::invalid(message).hint("split the file"));
        }
        if self.bytes_shown() > MAX_BYTES_TO_APPROVE {
            let message = "the rows that need a person take more than 2 MB to show";
            return Err(Error::invalid(message).hint("split the file, or shorten its memos"));
        }
        Ok(())
    }
}

#[derive(Default)]
struct Findings {
    ahead: HashMap<Meter, Amount>,
    violations: Vec<(usize, Violation)>,
    asks: Asks,
}

/// The ledger's usage, with the rows ahead on hold.
struct WithRows<'a>(&'a Tx<'a>, &'a HashMap<Meter, Amount>);

impl Usage for WithRows<'_> {
    fn held(&self, meter: &Meter) -> Result<Amount, Unreadable> {
        Ok(self.0.held(meter)?.plus(self.1.get(meter).copied().unwrap_or_default()))
    }

    fn settled(&self, meter: &Meter, since: Timestamp) -> Result<Amount, Unreadable> {
        self.0.settled(meter, since)
    }

    fn reached(&self, _: &Meter, _: Timestamp, _: Amount) -> Result<Option<Timestamp>, Unreadable> {
        Ok(None)
    }

    fn standing(&self, payer: &Payer, leg: &Leg) -> Result<Standing, Unreadable> {
        self.0.standing(payer, leg)
    }
}

/// What a transaction costs at today's base fee. Its maximum allows for twice that.
fn likely_cost(fee: &Fee) -> Amount {
    let per_gas = fee.max_fee_per_gas.0.saturating_add(fee.max_priority_fee_per_gas.0) >> 1;
    let headroom = U256::from(fee.gas_limit).saturating_mul(fee.max_fee_per_gas.0.saturating_sub(per_gas));
    fee.max_cost.left_after(price::in_coin(headroom))
}

impl Findings {
    fn add(&mut self, tx: &Tx, line: usize, order: super::Order, draft: &Payment) -> Result<()> {
        let (config, action) = (tx.config(), &draft.action);
        let decision = decide(&config.rules, action, &WithRows(tx, &self.ahead), tx.now);
        match crate::outside::twins::ask_if_retry(tx, draft, decision)? {
            Decision::Allow => {}
            Decision::Approve { .. } if self.asks.count >= MAX_ROWS_TO_APPROVE => self.asks.count += 1,
            Decision::Approve { reasons, quorums } => {
                self.asks.count += 1;
                let labels = [&order.labels.memo, &order.labels.reference, &order.labels.category];
                let says: String = labels
                    .into_iter()
                    .flatten()
                    .map(|text| format!(", {}", agents_words(Some(text))))
                    .collect();
                self.asks.rows.push((
                    order,
                    format!("line {line}: {} ({}){says}", draft.summary.description, reasons.join("; ")),
                ));
                self.asks.quorums = agentpay_policy::merge_quorums(
                    [std::mem::take(&mut self.asks.quorums), quorums].concat(),
                );
            }
            // A budget is reported at the line that passes it, and not again for each one after.
            Decision::Deny { violations } => {
                for violation in violations {
                    let is_known = |(_, known): &(usize, Violation)| {
                        (&known.rule, &known.kind) == (&violation.rule, &violation.kind)
                    };
                    if violation.used.is_none() || !self.violations.iter().any(is_known) {
                        self.violations.push((line, violation));
                    }
                }
            }
        }
        for (measure, footprint, amount) in action.charges() {
            let amount = action.fee.as_ref().filter(|_| measure == Measure::Gas).map_or(amount, likely_cost);
            for meter in config.rules.meters(measure, &footprint) {
                self.ahead.entry(meter).and_modify(|ahead| *ahead = ahead.plus(amount)).or_insert(amount);
            }
        }
        Ok(())
    }
}

impl Engine {
    /// The fee of one row of each token, and what the wallet lacks.
    async fn check_funds(
        &self,
        agent: &Agent,
        lines: &[&Line],
    ) -> Result<(BTreeMap<Asset, Fee>, Vec<Problem>)> {
        let (config, now, mut by_asset) =
            (self.ledger.config(), self.ledger.clock().now(), BTreeMap::<&Asset, Vec<&Line>>::new());
        lines.iter().for_each(|line| by_asset.entry(&line.order.asset).or_default().push(line));
        let (mut fees, mut needs, mut problems) = (BTreeMap::new(), BTreeMap::<_, Amount>::new(), Vec::new());
        for (asset, lines) in by_asset {
            let Some(smallest) = lines.iter().min_by_key(|line| line.order.amount) else { continue };
            let mut need = |token, amount: Amount| {
                let sum = needs.entry((&asset.network, token)).or_default();
                *sum = sum.plus(amount);
            };
            need(token_address(&asset.id), lines.iter().map(|line| line.order.amount).sum());
            match self.quote(&smallest.order.draft(&config.settings, agent, now)?).await {
                Ok(quote) => {
                    let fee = quote.action.fee.unwrap_or_default();
                    need(None, likely_cost(&fee).times(lines.len() as u64));
                    fees.insert(asset.clone(), fee);
                }
                Err(error) if error.code == Code::InsufficientFunds => {}
                Err(error) if error.code == Code::WouldRevert => {
                    problems.push(Problem { line: Some(smallest.number), message: error.message })
                }
                Err(error) => return Err(error),
            }
        }
        for ((network, contract), need) in needs {
            let network = names::stored_network(&config.settings, network)?;
            let token = names::token_at(&config.settings, network, contract);
            let has = Amount::from_base(
                self.trusted_node(network)?.balance(parse_address(&agent.wallet)?, contract).await?,
                token.decimals,
            );
            let with_fees = if contract.is_none() { ", with fees at today's price" } else { "" };
            problems.extend((has < need).then(|| Problem {
                line: None,
                message: format!(
                    "the wallet has {has} {}, and the rows need {need}{with_fees}",
                    token.symbol
                ),
            }));
        }
        Ok((fees, problems))
    }

    pub(super) async fn check_rows(&self, agent: &Agent, lines: &[&Line]) -> Result<Asks> {
        let ((fees, mut problems), mut findings) =
            (self.check_funds(agent, lines).await?, Findings::default());
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        for lines in lines.chunks(ROWS_PER_JOB) {
            let prepare = |line: &&Line| {
                let mut draft = line.order.draft(&config.settings, agent, now)?;
                draft.action.fee = fees.get(&line.order.asset).cloned();
                Ok((line.number, line.order.clone(), draft))
            };
            let rows = lines.iter().map(prepare).collect::<Result<Vec<_>>>()?;
            let checking = self.ledger.run(move |tx| {
                for (line, order, mut draft) in rows {
                    draft.action.caution = crate::pay::reference::caution(tx, &draft)?;
                    findings.add(tx, line, order, &draft)?;
                }
                Ok(findings)
            });
            findings = checking.await?;
            if findings.violations.len() > MAX_PROBLEMS {
                break;
            }
        }
        let code =
            match (findings.violations.is_empty(), problems.iter().all(|problem| problem.line.is_none())) {
                (true, _) if problems.is_empty() => return Ok(findings.asks),
                (true, true) => Code::InsufficientFunds,
                (true, false) => Code::WouldRevert,
                (false, _) => Code::PolicyDenied,
            };
        problems.extend(findings.violations.iter().map(|(line, it)| Problem {
            line: Some(*line),
            message: format!("{}: {}", it.rule, it.message),
        }));
        Err(Error {
            violations: findings.violations.into_iter().map(|(_, violation)| violation).take(100).collect(),
            ..refusal(code, problems)
        })
    }
}
