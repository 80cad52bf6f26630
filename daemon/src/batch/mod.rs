//! Batches. A row is known by what it pays, so a file can be saved anew or reordered and is still the same run.

mod check;
mod pay;
mod runs;

use std::collections::HashMap;

use agentpay_chain::address::{canonical, checksummed};
use agentpay_ledger::{Agent, Payment, Settings};
use agentpay_policy::Asset;
use agentpay_protocol::batch::refusal;
use agentpay_protocol::batch::{Batch, MAX_ROWS, Plan, PlannedRow, Problem, Row};
use agentpay_protocol::call::{Labels, Scope};
use agentpay_protocol::{Amount, Code, Error, Result};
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
}

#[derive(Clone)]
struct Line {
    number: usize,
    id: Option<String>,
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
            let to = canonical(names::address(settings, Some(network), &row.to)?);
            let typed = row
                .token
                .as_ref()
                .or(batch.token.as_ref())
                .ok_or_else(|| Error::invalid("it names no token, and there is no --token"))?;
            let (token, labels) = (
                names::token(settings, network, typed)?,
                Labels { memo: row.memo.clone(), category: batch.category.clone(), ..Labels::default() },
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
            let order = Order {
                key: short_hash(format!("{pays} {}", alike.len())),
                asset: token.asset,
                to,
                amount,
                labels,
            };
            order
                .draft(settings, agent, now)
                .map(|_| Some(Line { number: row.line, id: row.id.clone(), symbol: token.symbol, order }))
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
        if !problems.is_empty() || !is_whole {
            return Err(refusal(Code::InvalidInput, problems));
        }
        let run = self.find_run(agent.id, &batch, &lines).await?;
        let payments = self.payments_of(&run, &lines).await?;
        let unpaid: Vec<&Line> = lines
            .iter()
            .zip(&payments)
            .filter(|(_, paid)| paid.as_ref().is_none_or(|it| it.is_void))
            .map(|(line, _)| line)
            .collect();
        if !unpaid.is_empty() {
            require_unfrozen(settings, &agent.wallet, Some(agent.id))?;
        }
        let asks = self.check_rows(agent, &unpaid).await?;
        let (run_id, needs_approval) = (run.name.clone(), !asks.rows.is_empty());
        let approval_request_id =
            if batch.dry_run { None } else { self.store_run(&ticket, run, &lines, &unpaid, asks).await? };
        let planned = |(Line { number, id, symbol, order }, payment)| PlannedRow {
            line: number,
            key: order.key,
            to: checksummed(&order.to),
            amount: order.amount,
            asset: symbol,
            id,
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
