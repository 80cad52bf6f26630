//! Batches. A row is known by what it pays, so a file can be saved anew or reordered and is still the same run.

mod ask;
mod check;
mod pay;
mod recognise;
mod resolve;
mod runs;
mod slots;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Agent, Payment, Settings};
use agentpay_policy::Asset;
use agentpay_protocol::batch::{Batch, Plan, PlannedRow, Problem, RowPayment, refusal};
use agentpay_protocol::call::{Labels, Scope};
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use self::check::Asks;
use self::runs::Run;
use self::slots::Slot;
pub use self::slots::Slots;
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

fn unpaid<'a>(lines: &'a [Line], payments: &[Option<RowPayment>]) -> Vec<&'a Line> {
    let mut unpaid = Vec::new();
    for (line, payment) in lines.iter().zip(payments) {
        if payment.as_ref().is_none_or(|payment| payment.is_void) {
            unpaid.push(line);
        }
    }
    unpaid
}

fn planned_row(line: Line, payment: Option<RowPayment>) -> PlannedRow {
    PlannedRow {
        line: line.number,
        key: line.order.key,
        to: checksummed(&line.order.to),
        amount: line.order.amount,
        asset: line.symbol,
        id: line.order.id,
        payment,
    }
}

/// A file that can be paid.
struct Checked {
    run: Run,
    /// The keys of the run's unpaid rows that the file no longer has.
    dropped: Vec<String>,
    /// Of each line.
    payments: Vec<Option<RowPayment>>,
    asks: Asks,
}

impl Engine {
    async fn check_batch(
        &self,
        agent: &Agent,
        batch: &Batch,
        lines: &[Line],
        slot: &mut Slot<'_>,
    ) -> Result<Checked> {
        let (run, dropped) = self.find_run(agent, batch, lines, slot).await?;
        let payments = self.payments_of(&run, lines).await?;
        let unpaid = unpaid(lines, &payments);
        if !unpaid.is_empty() {
            require_unfrozen(&self.ledger.config().settings, &agent.wallet, Some(agent.id))?;
        }
        let asks = self.check_rows(agent, &unpaid).await?;
        Ok(Checked { run, dropped, payments, asks })
    }

    /// Checks all rows and finds their run. Unless it is a dry run, it stores them and asks for approval. It pays none.
    pub async fn plan_batch(&self, ticket: Ticket, batch: Batch, upload: &[u8]) -> Result<Plan> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let now = self.ledger.clock().now();
        let agent = ticket.principal.agent(settings, now)?;
        require_scope(settings, agent, Scope::Transfer)?;
        let rows = resolve::split(upload)?;
        let mut slot = self.slot_to_plan(&ticket, settings.payer(agent).root(), rows.len(), upload.len())?;

        let resolved = resolve::resolve(settings, agent, &batch, rows, now).await?;
        let checked = self.check_batch(agent, &batch, &resolved.lines, &mut slot).await;
        if !resolved.problems.is_empty() || resolved.lacks_an_amount {
            let more: Vec<Problem> =
                checked.err().and_then(|error| error.detail("problems")).unwrap_or_default();
            return Err(refusal(Code::InvalidInput, [resolved.problems, more].concat()));
        }
        let Checked { run, dropped, payments, asks } = checked?;
        asks.require_one_request()?;

        let run_id = run.name.clone();
        let needs_approval = asks.count > 0;
        let mut approval_request_id = None;
        if !batch.dry_run {
            let unpaid = unpaid(&resolved.lines, &payments);
            let description = format!(
                "pay {} row(s) of the batch {} on {}, {} in all",
                unpaid.len(),
                quoted(&run.name),
                names::network(settings, &batch.network)?.key(),
                totals(&unpaid)
            );
            self.begin_run(&ticket, &run, &unpaid, &asks, &description).await?;
            self.store_rows(&run, &unpaid, &dropped, &asks).await?;
            if needs_approval {
                approval_request_id =
                    self.ledger.run(move |tx| ask::ask(tx, &run, asks, description)).await?;
            }
        }
        let rows =
            resolved.lines.into_iter().zip(payments).map(|(line, paid)| planned_row(line, paid)).collect();
        Ok(Plan { run_id, rows, warnings: resolved.warnings, needs_approval, approval_request_id })
    }
}
