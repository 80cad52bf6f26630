//! Batches. A row is known by what it pays, so a file can be saved anew or reordered and is still the same run.

mod ask;
mod check;
mod pay;
mod recognise;
mod runs;

use std::collections::HashMap;

use agentpay_chain::address::{canonical, checksummed};
use agentpay_ledger::{Agent, Payment, Settings};
use agentpay_policy::Asset;
use agentpay_protocol::batch::{Batch, MAX_ROWS, Plan, PlannedRow, Problem, Row, RowPayment, refusal};
use agentpay_protocol::call::{Labels, Scope};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result};
use ask::MAX_ROWS_TO_APPROVE;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::pay::mandate::Transfer;
use crate::principal::{require_scope, require_unfrozen};
use crate::{Engine, Ticket, names};

/// Rows in one job of the ledger, so that other payments get their turn.
const ROWS_PER_JOB: usize = 500;

/// A row with its names resolved.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    /// Equal rows are told apart by their count, and by nothing that an edit could change.
    key: String,
    asset: Asset,
    to: String,
    amount: Amount,
    labels: Labels,
    /// The file's own name for the row.
    id: Option<String>,
    /// As the key, with a contact's name in place of its address, which may change.
    by_name: Option<String>,
}

#[derive(Clone)]
struct Line {
    number: usize,
    symbol: String,
    order: Order,
}

impl Order {
    fn draft(&self, settings: &Settings, agent: &Agent, now: Timestamp) -> Result<Payment> {
        Transfer { asset: &self.asset, to: &self.to, amount: self.amount, labels: self.labels.clone() }.draft(
            settings,
            settings.payer(agent),
            Some(agent.id),
            now,
        )
    }
}

fn short_hash(text: impl AsRef<[u8]>) -> String {
    hex::encode(&Sha256::digest(text)[..12])
}

fn totals(lines: &[&Line]) -> String {
    let mut sums = std::collections::BTreeMap::<&str, Amount>::new();
    for line in lines {
        let sum = sums.entry(&line.symbol).or_default();
        *sum = sum.plus(line.order.amount);
    }
    sums.iter().map(|(symbol, sum)| format!("{sum} {symbol}")).collect::<Vec<_>>().join(" and ")
}

/// The lines that can be paid, what is wrong with the others, and warnings about equal ones.
fn resolve(
    settings: &Settings,
    agent: &Agent,
    batch: &Batch,
    rows: Vec<Row>,
    now: Timestamp,
) -> Result<(Vec<Line>, Vec<Problem>, Vec<String>)> {
    let network = names::network(settings, &batch.network)?;
    let (mut lines, mut problems, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    let (mut equal, mut ids) = (HashMap::<String, Vec<usize>>::new(), HashMap::new());
    for row in rows {
        let mut read = || {
            if row.to.is_empty() {
                return Err(Error::invalid("it has no recipient"));
            }
            let to = canonical(names::address(settings, Some(network), &row.to)?);
            let typed = row
                .token
                .as_ref()
                .or(batch.token.as_ref())
                .ok_or_else(|| Error::invalid("it names no token, and there is no --token"))?;
            let (token, labels) = (
                names::token(settings, network, typed)?,
                Labels {
                    memo: row.memo.clone(),
                    category: batch.category.clone(),
                    reference: row.reference.clone(),
                    ..Labels::default()
                },
            );
            let Some(amount) = row.amount else { return Ok(None) };
            if let Some(first) = row.id.as_ref().and_then(|id| ids.insert(id.clone(), row.line)) {
                return Err(Error::invalid(format!("its id is also on line {first}")));
            }
            let pays = format!("{} {} {to} {amount}", network.id, token.asset.id);
            let alike = equal.entry(pays.clone()).or_default();
            warnings.extend(
                alike
                    .first()
                    .map(|first| format!("line {} pays the same as line {first}; both are paid", row.line)),
            );
            alike.push(row.line);
            let (count, is_named) = (alike.len(), !row.to.eq_ignore_ascii_case(&to));
            let by_name = is_named.then(|| {
                format!("name {} {} {} {amount} {count}", row.to.to_lowercase(), network.id, token.asset.id)
            });
            let order = Order {
                key: short_hash(format!("{pays} {count}")),
                asset: token.asset,
                to,
                amount,
                labels,
                id: row.id.clone(),
                by_name,
            };
            order
                .draft(settings, agent, now)
                .map(|_| Some(Line { number: row.line, symbol: token.symbol, order }))
        };
        match read() {
            Ok(line) => lines.extend(line),
            Err(error) => problems.push(Problem { line: Some(row.line), message: error.message }),
        }
    }
    Ok((lines, problems, warnings))
}

impl Engine {
    /// Checks all rows and finds their run. Unless it is a dry run, it stores them and asks for approval. It pays none.
    pub(crate) async fn plan_batch(&self, ticket: Ticket, batch: Batch, rows: &[u8]) -> Result<Plan> {
        let (config, now) = (self.ledger.config(), self.ledger.clock().now());
        let (settings, agent) = (&config.settings, ticket.principal.agent(&config.settings, now)?);
        require_scope(settings, agent, Scope::Transfer)?;
        let (is_whole, (lines, problems, warnings)) = tokio::task::block_in_place(|| {
            let rows: Vec<Row> = serde_json::from_slice(rows)
                .map_err(|_| Error::invalid("the rows that were uploaded are not a JSON array of rows"))?;
            if !(1..=MAX_ROWS).contains(&rows.len()) {
                return Err(Error::invalid(format!("a batch has from 1 to {MAX_ROWS} rows")));
            }
            Ok((rows.iter().all(|row| row.amount.is_some()), resolve(settings, agent, &batch, rows, now)?))
        })?;
        let checked = async {
            let (run, dropped) = self.find_run(agent, &batch, &lines).await?;
            let payments = self.payments_of(&run, &lines).await?;
            let is_unpaid = |paid: &Option<RowPayment>| paid.as_ref().is_none_or(|it| it.is_void);
            let unpaid: Vec<&Line> = lines
                .iter()
                .zip(&payments)
                .filter(|(_, paid)| is_unpaid(paid))
                .map(|(line, _)| line)
                .collect();
            if !unpaid.is_empty() {
                require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
            }
            Ok::<_, Error>((self.check_rows(agent, &unpaid).await?, run, dropped, payments, unpaid))
        };
        let checked = checked.await;
        if !problems.is_empty() || !is_whole {
            let more: Vec<Problem> =
                checked.err().and_then(|error| error.detail("problems")).unwrap_or_default();
            return Err(refusal(Code::InvalidInput, [problems, more].concat()));
        }
        let (asks, run, dropped, payments, unpaid) = checked?;
        if asks.rows.len() > MAX_ROWS_TO_APPROVE {
            let message = format!(
                "{} rows need a person, and one request shows at most {MAX_ROWS_TO_APPROVE}",
                asks.rows.len()
            );
            return Err(Error::invalid(message).hint("split the file"));
        }
        let (run_id, needs_approval, mut approval_request_id) =
            (run.name.clone(), !asks.rows.is_empty(), None);
        let description = format!(
            "pay {} row(s) of the batch {} on {}, {} in all",
            unpaid.len(),
            quoted(&run.name),
            names::network(settings, &batch.network)?.key(),
            totals(&unpaid)
        );
        if !batch.dry_run {
            self.begin_run(&ticket, &run, &unpaid, &description).await?;
            self.store_rows(&run, &unpaid, &dropped, &asks).await?;
        }
        if !batch.dry_run && needs_approval {
            let rows_hash = run.files.last().cloned().unwrap_or_default();
            approval_request_id =
                self.ledger.run(move |tx| ask::ask(tx, run, asks, description, rows_hash)).await?;
        }
        let planned = |(Line { number, symbol, order, .. }, payment)| PlannedRow {
            line: number,
            key: order.key,
            to: checksummed(&order.to),
            amount: order.amount,
            asset: symbol,
            id: order.id,
            payment,
        };
        Ok(Plan {
            run_id,
            rows: lines.into_iter().zip(payments).map(planned).collect(),
            warnings,
            needs_approval,
            approval_request_id,
        })
    }
}
