//! What is stored of a run.

use std::collections::BTreeSet;

use agentpay_ledger::{Payment, Tx, record};
use agentpay_protocol::batch::MAX_ROWS;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::check::Asks;
use super::{Line, Order, ROWS_PER_JOB, ask, short_hash};
use crate::{Engine, Ticket};

const BATCHES_A_DAY: u32 = 1_000;
/// A larger batch counts as several.
const ROWS_IN_A_SHARE: usize = 1_000;
/// Over all its files. Their keys are read whole.
const MAX_ROWS_OF_A_RUN: usize = 2 * MAX_ROWS;

#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub id: String,
    pub agent: Uuid,
    pub wallet: String,
    pub name: String,
    /// Of each file that it was run with, the last one last.
    pub files: Vec<String>,
    /// A request that an earlier version made, and the hash of its file. Newer ones are stored apart.
    pub approval: Option<(Uuid, String)>,
}

/// Leads from a file, a row or one of a row's traits to the newest run that had it.
#[derive(Serialize, Deserialize)]
pub struct Mark {
    id: String,
    pub agent: Uuid,
    pub run: String,
    pub key: String,
}

#[derive(Serialize, Deserialize)]
pub struct StoredRow {
    pub id: String,
    pub order: Order,
    pub approval: Option<Uuid>,
    pub payment: Option<Uuid>,
    /// The run has gone on with a file that lacks it.
    pub is_dropped: bool,
}

/// Of every row that a run has had.
#[derive(Serialize, Deserialize)]
pub struct Keys {
    id: String,
    pub keys: BTreeSet<String>,
}

record!(Run, "batch_run", id);
record!(Keys, "batch_keys", id);
record!(Mark, "batch_mark", id);
record!(StoredRow, "batch_row", id);

pub fn id(agent: Uuid, parts: &[&str]) -> String {
    short_hash(json!([agent, parts]).to_string())
}

/// `within` is a wallet, or the id of an agent.
fn mark_id(within: &str, what: &str) -> String {
    short_hash(json!([within, what]).to_string())
}

pub fn mark(tx: &Tx, within: &str, what: &str) -> Result<Option<Mark>> {
    tx.get(&mark_id(within, what))
}

pub fn row(tx: &Tx, agent: Uuid, run: &str, key: &str) -> Result<Option<StoredRow>> {
    tx.get(&id(agent, &[run, key]))
}

impl StoredRow {
    /// Its payment, if that is, or may yet be, paid. Earlier versions pruned denied payments that rows
    /// point to, and no others, so one that is missing paid nothing.
    pub fn live_payment(&self, tx: &Tx) -> Result<Option<Payment>> {
        let Some(id) = self.payment else { return Ok(None) };
        Ok(tx.find_payment(id)?.filter(|payment| !payment.is_void()))
    }

    pub fn is_paid(&self, tx: &Tx) -> Result<bool> {
        Ok(self.live_payment(tx)?.is_some())
    }
}

impl Run {
    fn put_mark(&self, tx: &Tx, within: &str, what: &str, key: &str) -> Result<()> {
        tx.put(&Mark {
            id: mark_id(within, what),
            agent: self.agent,
            run: self.name.clone(),
            key: key.into(),
        })
    }

    fn put_row(&self, tx: &Tx, order: Order, needs_approval: bool) -> Result<()> {
        let old = row(tx, self.agent, &self.name, &order.key)?;
        if old.as_ref().map(|old| old.is_paid(tx)).transpose()? == Some(true) {
            return Ok(());
        }
        order.traits_in_any_run().try_for_each(|what| self.put_mark(tx, &self.wallet, &what, &order.key))?;
        // An approval is for the row as it was shown, and for one payment.
        let approval = old
            .filter(|old| needs_approval && old.order == order && old.payment.is_none())
            .and_then(|old| old.approval);
        tx.put(&StoredRow {
            id: id(self.agent, &[&self.name, &order.key]),
            order,
            approval,
            payment: None,
            is_dropped: false,
        })
    }

    /// So that a command that still has the old file cannot pay it beside the row that replaces it.
    fn drop_row(&self, tx: &Tx, key: &str) -> Result<()> {
        match row(tx, self.agent, &self.name, key)? {
            Some(row) if row.is_paid(tx)? => Err(Error::new(
                Code::IdempotencyConflict,
                "another command is paying this run from another file",
            )
            .hint("let it end")),
            Some(row) => tx.put(&StoredRow { is_dropped: true, approval: None, ..row }),
            None => Ok(()),
        }
    }

    fn add_keys(&self, tx: &Tx, keys: Vec<String>) -> Result<()> {
        let mut known = tx.get(&self.id)?.unwrap_or(Keys { id: self.id.clone(), keys: BTreeSet::new() });
        let count_before = known.keys.len();
        known.keys.extend(keys);
        if known.keys.len() > MAX_ROWS_OF_A_RUN.max(count_before) {
            let message =
                format!("the run {} would have had more than {MAX_ROWS_OF_A_RUN} rows", quoted(&self.name));
            return Err(Error::invalid(message).hint("pay the new rows from a file of their own"));
        }
        tx.put(&known)
    }
}

impl Engine {
    /// The run goes first, so that a crash on the way leaves one that the same file goes on with.
    pub(super) async fn begin_run(
        &self,
        ticket: &Ticket,
        run: &Run,
        unpaid: &[&Line],
        asks: &Asks,
        description: &str,
    ) -> Result<()> {
        let (stored, actor, shares) =
            (run.clone(), ticket.principal.clone(), unpaid.len().div_ceil(ROWS_IN_A_SHARE).max(1));
        let detail = json!({ "run_id": run.name, "does": description });
        let keys: Vec<String> = unpaid.iter().map(|line| line.order.key.clone()).collect();
        let asking: Vec<String> = asks.rows.iter().map(|(order, _)| order.key.clone()).collect();
        let beginning = self.once(ticket, move |tx| {
            let settings = &tx.config().settings;
            let share = format!("batches of {}", settings.payer(actor.agent(settings, tx.now)?).root());
            for _ in 0..shares {
                if !tx.within_share(&share, BATCHES_A_DAY)? {
                    return Err(Error::new(
                        Code::RateLimited,
                        "this agent has run 1,000 batches, or a million rows, today",
                    )
                    .until_tomorrow());
                }
            }
            tx.audit(&actor.actor(settings), "planned_batch", detail)?;
            stored
                .files
                .last()
                .map(|file| stored.put_mark(tx, &stored.agent.to_string(), file, ""))
                .transpose()?;
            stored.add_keys(tx, keys)?;
            ask::review_requests(tx, &stored, &asking)?;
            tx.put(&Run { approval: None, ..stored })
        });
        beginning.await
    }

    pub(super) async fn store_rows(
        &self,
        run: &Run,
        unpaid: &[&Line],
        dropped: &[String],
        asks: &Asks,
    ) -> Result<()> {
        for keys in dropped.chunks(ROWS_PER_JOB) {
            let (run, keys) = (run.clone(), keys.to_vec());
            self.ledger.run(move |tx| keys.iter().try_for_each(|key| run.drop_row(tx, key))).await?;
        }
        let asking: BTreeSet<&String> = asks.rows.iter().map(|(order, _)| &order.key).collect();
        for lines in unpaid.chunks(ROWS_PER_JOB) {
            let (run, rows) = (
                run.clone(),
                Vec::from_iter(
                    lines.iter().map(|line| (line.order.clone(), asking.contains(&line.order.key))),
                ),
            );
            self.ledger
                .run(move |tx| rows.into_iter().try_for_each(|(order, asks)| run.put_row(tx, order, asks)))
                .await?;
        }
        Ok(())
    }
}
