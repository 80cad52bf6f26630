//! Plans a run: checks a file, stores its rows and asks for approval. It pays nothing.

use std::collections::{BTreeMap, BTreeSet};

use agentpay_ledger::{Agent, Tx};
use agentpay_payments::freeze::require_unfrozen;
use agentpay_payments::principal::require_scope;
use agentpay_payments::{Principal, Ticket, default_network, names};
use agentpay_protocol::batch::{Batch, Plan, PlannedRow, Problem, RowPayment, refusal};
use agentpay_protocol::call::Scope;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Code, Error, Result, words};
use serde_json::json;

use super::batches::Batches;
use super::check::Asks;
use super::names::{Names, with_paid_addresses};
use super::order::{Line, Order, ROWS_PER_JOB};
use super::runs::Run;
use super::slots::Slot;
use super::{ask, resolve};
use crate::rails::RAILS;

const BATCHES_A_DAY: u32 = 1_000;
/// A larger batch counts as several.
const ROWS_IN_A_SHARE: usize = 1_000;

fn totals(lines: &[&Line]) -> String {
    let mut sums = BTreeMap::<&str, Amount>::new();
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
        to: RAILS.show_account(&line.order.to),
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

fn count_against_daily_share(tx: &Tx, principal: &Principal, rows: usize) -> Result<()> {
    let settings = &tx.config().settings;
    let share = format!("batches of {}", settings.payer(principal.agent(settings, tx.now)?).root());
    for _ in 0..rows.div_ceil(ROWS_IN_A_SHARE).max(1) {
        if !tx.within_share(&share, BATCHES_A_DAY)? {
            let message = "this agent has run 1,000 batches, or a million rows, today";
            return Err(Error::new(Code::RateLimited, message).until_tomorrow());
        }
    }
    Ok(())
}

impl Batches {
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

    /// Checks all rows and finds their run. Unless it is a dry run, it stores them and asks for approval.
    pub async fn plan_batch(&self, ticket: Ticket, mut batch: Batch, upload: &[u8]) -> Result<Plan> {
        let config = self.ledger.config();
        let settings = &config.settings;
        let now = self.ledger.clock().now();
        let agent = ticket.principal.agent(settings, now)?;
        require_scope(settings, agent, Scope::Transfer)?;
        let is_on_default_network = batch.network.is_empty();
        if is_on_default_network {
            batch.network = default_network::default_for(&config, agent)?.id.clone();
        }
        let network_name = names::network(settings, &batch.network)?.key().to_owned();
        let rows = resolve::split(upload)?;
        let mut slot =
            self.slots.slot_to_plan(&ticket, settings.payer(agent).root(), rows.len(), upload.len())?;

        let network = names::network(settings, &batch.network)?;
        let named = Box::pin(Names::read(&self.payments, settings, agent, network, &rows)).await?;
        let mut resolved = resolve::resolve(settings, agent, &batch, rows, &named, now).await?;
        if is_on_default_network {
            self.require_not_run_elsewhere(agent, &resolved.lines).await?;
        }
        let checked = self.check_batch(agent, &batch, &resolved.lines, &mut slot).await;
        if !resolved.problems.is_empty() || resolved.lacks_an_amount {
            let more: Vec<Problem> =
                checked.err().and_then(|error| error.detail("problems")).unwrap_or_default();
            return Err(refusal(Code::InvalidInput, [resolved.problems, more].concat()));
        }
        let Checked { run, dropped, payments, asks } = checked?;
        asks.require_one_request()?;
        self.show_paid_addresses(&run, &mut resolved.lines).await?;

        let run_id = run.name.clone();
        let needs_approval = asks.count > 0;
        let mut approval_request_id = None;
        if !batch.dry_run {
            let unpaid = unpaid(&resolved.lines, &payments);
            let description = format!(
                "pay {} of the batch {} on {network_name}, {} in all",
                words::count(unpaid.len(), "row"),
                quoted(&run.name),
                totals(&unpaid)
            );
            self.begin_run(&ticket, &run, &unpaid, &asks, &description).await?;
            self.drop_rows(&run, &dropped).await?;
            self.store_rows(&run, &unpaid, &asks).await?;
            if needs_approval {
                approval_request_id =
                    self.ledger.run(move |tx| ask::ask(tx, &run, asks, description)).await?;
            }
        }
        let rows =
            resolved.lines.into_iter().zip(payments).map(|(line, paid)| planned_row(line, paid)).collect();
        Ok(Plan {
            run_id,
            network_name,
            rows,
            warnings: resolved.warnings,
            needs_approval,
            approval_request_id,
        })
    }

    async fn show_paid_addresses(&self, run: &Run, lines: &mut [Line]) -> Result<()> {
        for part in lines.chunks_mut(ROWS_PER_JOB) {
            if part.iter().all(|line| line.order.payee_name.is_none()) {
                continue;
            }
            let run = run.clone();
            let copies = part.to_vec();
            part.clone_from_slice(&self.ledger.run(move |tx| with_paid_addresses(tx, &run, copies)).await?);
        }
        Ok(())
    }

    /// The run goes first, so that a crash on the way leaves one that the same file goes on with.
    async fn begin_run(
        &self,
        ticket: &Ticket,
        run: &Run,
        unpaid: &[&Line],
        asks: &Asks,
        description: &str,
    ) -> Result<()> {
        let run = run.clone();
        let principal = ticket.principal.clone();
        let detail = json!({ "run_id": run.name, "does": description });
        let keys: Vec<String> = unpaid.iter().map(|line| line.order.key.clone()).collect();
        let asking: Vec<String> = asks.rows.iter().map(|(order, _)| order.key.clone()).collect();
        let beginning = ticket.run_once(&self.ledger, move |tx| {
            count_against_daily_share(tx, &principal, keys.len())?;
            tx.audit(&principal.actor(&tx.config().settings), "planned_batch", detail)?;
            run.mark_newest_file(tx)?;
            run.add_keys(tx, keys)?;
            ask::review_requests(tx, &run, &asking)?;
            tx.put(&Run { approval: None, ..run })
        });
        beginning.await
    }

    async fn drop_rows(&self, run: &Run, dropped: &[String]) -> Result<()> {
        for keys in dropped.chunks(ROWS_PER_JOB) {
            let run = run.clone();
            let keys = keys.to_vec();
            self.ledger.run(move |tx| keys.iter().try_for_each(|key| run.drop_row(tx, key))).await?;
        }
        Ok(())
    }

    async fn store_rows(&self, run: &Run, unpaid: &[&Line], asks: &Asks) -> Result<()> {
        let asking: BTreeSet<&String> = asks.rows.iter().map(|(order, _)| &order.key).collect();
        for lines in unpaid.chunks(ROWS_PER_JOB) {
            let run = run.clone();
            let rows: Vec<(Order, bool)> =
                lines.iter().map(|line| (line.order.clone(), asking.contains(&line.order.key))).collect();
            let storing = self.ledger.run(move |tx| {
                for (order, needs_approval) in rows {
                    run.put_row(tx, order, needs_approval)?;
                }
                Ok(())
            });
            storing.await?;
        }
        Ok(())
    }
}
