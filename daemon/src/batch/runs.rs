//! Which run a file belongs to, and what is stored of it.

use agentpay_ledger::{Approval, Proposal, Tx, record};
use agentpay_protocol::batch::Batch;
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Amount, Code, Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::check::Asks;
use super::{Line, Order, ROWS_PER_JOB, short_hash};
use crate::pay::checks::checked_key;
use crate::{Engine, Ticket, admin};

/// More could not be read by whoever approves them.
const MAX_ROWS_TO_APPROVE: usize = 2_000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    id: String,
    pub agent: Uuid,
    pub name: String,
    /// Of each file that it was run with, the last one last.
    files: Vec<String>,
    approval: Option<Uuid>,
}

/// The newest run that has a row, or that was run with a file.
#[derive(Serialize, Deserialize)]
struct Mark {
    id: String,
    run: String,
}

/// What a row with an id of its own paid in a run.
#[derive(Serialize, Deserialize)]
struct Named {
    id: String,
    key: String,
}

#[derive(Serialize, Deserialize)]
pub struct StoredRow {
    pub id: String,
    pub order: Order,
    pub approval: Option<Uuid>,
    pub payment: Option<Uuid>,
}

record!(Run, "batch_run", id);
record!(Mark, "batch_mark", id);
record!(Named, "batch_named", id);
record!(StoredRow, "batch_row", id);

fn id(agent: Uuid, parts: &[&str]) -> String {
    short_hash(json!([agent, parts]).to_string())
}

impl Run {
    fn new(agent: Uuid, name: String) -> Self {
        Self { id: id(agent, &[&name]), agent, name, files: Vec::new(), approval: None }
    }
}

pub fn row(tx: &Tx, agent: Uuid, run: &str, key: &str) -> Result<Option<StoredRow>> {
    tx.get(&id(agent, &[run, key]))
}

fn conflict(message: String, run: &str) -> Error {
    let hint = format!(
        "give --resume {} to pay only what that run has not paid, or a new --run-id to pay every row",
        quoted(run)
    );
    Error::new(Code::IdempotencyConflict, message).hint(hint).details(json!({ "run_id": run }))
}

fn require_new_row(tx: &Tx, agent: Uuid, line: &Line) -> Result<()> {
    let Some(Mark { run, .. }) = tx.get(&id(agent, &["row", &line.order.key]))? else { return Ok(()) };
    Err(conflict(
        format!(
            "line {} is also in the earlier run {}, whose file was not the same",
            line.number,
            quoted(&run)
        ),
        &run,
    ))
}

fn require_id_unchanged(tx: &Tx, run: &Run, Line { number, id: own, order: now, .. }: &Line) -> Result<()> {
    let named =
        own.as_ref().map(|own| tx.get::<Named>(&id(run.agent, &[&run.name, own]))).transpose()?.flatten();
    let Some(StoredRow { order: was, payment: Some(payment), .. }) =
        named.map(|named| row(tx, run.agent, &run.name, &named.key)).transpose()?.flatten()
    else {
        return Ok(());
    };
    if (&was.asset, &was.to, was.amount) == (&now.asset, &now.to, now.amount)
        || tx.payment(payment)?.is_void()
    {
        return Ok(());
    }
    let message = format!("line {number}: its id was paid in this run, as {} to {}", was.amount, was.to);
    Err(Error::new(Code::IdempotencyConflict, message).hint("give the row a new id to pay it too"))
}

fn totals(lines: &[&Line]) -> String {
    let mut sums = std::collections::BTreeMap::<&str, Amount>::new();
    for line in lines {
        let sum = sums.entry(&line.symbol).or_default();
        *sum = sum.plus(line.order.amount);
    }
    sums.iter().map(|(symbol, sum)| format!("{sum} {symbol}")).collect::<Vec<_>>().join(" and ")
}

/// The run's request, if it still stands and covers these rows. Says whether it is yet to be decided.
fn standing_request(tx: &Tx, run: &Run, asks: &Asks) -> Result<Option<(Uuid, bool)>> {
    let Some(proposal) = run
        .approval
        .map(|id| tx.proposal(id))
        .transpose()?
        .flatten()
        .filter(|it| tx.now < it.approval.expires_at)
    else {
        return Ok(None);
    };
    for (key, _) in &asks.rows {
        if row(tx, run.agent, &run.name, key)?.is_none_or(|row| row.approval != Some(proposal.id)) {
            return Ok(None);
        }
    }
    Ok(matches!(proposal.status, ApprovalStatus::Pending | ApprovalStatus::Approved)
        .then_some((proposal.id, proposal.status == ApprovalStatus::Pending)))
}

/// Returns the request if it is yet to be decided.
fn ask(tx: &Tx, run: &mut Run, asks: Asks, description: String) -> Result<Option<Uuid>> {
    if let Some((id, is_pending)) = standing_request(tx, run, &asks)? {
        return Ok(is_pending.then_some(id));
    }
    let (id, config) = (Uuid::now_v7(), tx.config());
    admin::require_room_for_request(tx, run.agent)?;
    let expires_at =
        tx.now.checked_add(config.settings.approval_lifetime.duration()).map_err(Error::internal)?;
    let shown: Vec<&String> =
        [&description].into_iter().chain(asks.rows.iter().map(|(_, line)| line)).collect();
    let agent = config.settings.agent(run.agent).map(|agent| &agent.name);
    let intent = json!({ "type": "batch", "id": id, "expires_at": expires_at, "agent": agent, "description": description, "changes": shown });
    let approval = Approval::new(
        intent,
        vec![format!("{} row(s) need a person", asks.rows.len())],
        asks.quorums,
        expires_at,
    );
    tx.save_proposal(&Proposal {
        id,
        created_at: tx.now,
        status: ApprovalStatus::Pending,
        change: Value::Null,
        approval,
        agent: Some(run.agent),
    })?;
    for (key, _) in &asks.rows {
        row(tx, run.agent, &run.name, key)?
            .map(|row| tx.put(&StoredRow { approval: Some(id), ..row }))
            .transpose()?;
    }
    Ok(Some(*run.approval.insert(id)))
}

impl Engine {
    /// Runs a check on each line, and stops at the first that fails.
    async fn check_each(
        &self,
        lines: &[Line],
        check: impl Fn(&Tx, &Line) -> Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        for lines in lines.chunks(ROWS_PER_JOB) {
            let (lines, check) = (lines.to_vec(), check.clone());
            self.ledger.run(move |tx| lines.iter().try_for_each(|line| check(tx, line))).await?;
        }
        Ok(())
    }

    pub(super) async fn find_run(&self, agent: Uuid, batch: &Batch, lines: &[Line]) -> Result<Run> {
        let mut keys: Vec<&str> = lines.iter().map(|line| line.order.key.as_str()).collect();
        keys.sort_unstable();
        let file = short_hash(keys.concat());
        let (named, digest) =
            (batch.resume.clone().or(batch.run_id.clone()).map(checked_key).transpose()?, file.clone());
        let finding = self.ledger.run(move |tx| {
            let name = named.map_or_else(
                || tx.get::<Mark>(&id(agent, &["file", &digest])).map(|mark| mark.map(|mark| mark.run)),
                |name| Ok(Some(name)),
            )?;
            Ok((name.as_ref().map(|name| tx.get::<Run>(&id(agent, &[name]))).transpose()?.flatten(), name))
        });
        let mut run = match finding.await? {
            (Some(run), _) if batch.resume.is_some() || run.files.contains(&file) => run,
            (Some(run), _) => {
                return Err(conflict(
                    format!("the run {} had other rows than this file", quoted(&run.name)),
                    &run.name,
                ));
            }
            (None, Some(name)) if batch.resume.is_some() => {
                return Err(Error::new(Code::NotFound, format!("this agent has no run {}", quoted(&name))));
            }
            (None, Some(name)) => Run::new(agent, name),
            (None, None) => {
                self.check_each(lines, move |tx, line| require_new_row(tx, agent, line)).await?;
                Run::new(agent, format!("run-{file:.10}"))
            }
        };
        if !run.files.is_empty() && !run.files.contains(&file) {
            let known = run.clone();
            self.check_each(lines, move |tx, line| require_id_unchanged(tx, &known, line)).await?;
        }
        run.files.retain(|known| *known != file);
        run.files.push(file);
        Ok(run)
    }

    /// The run goes first, so that a crash on the way leaves one that the same file goes on with.
    pub(super) async fn store_run(
        &self,
        ticket: &Ticket,
        run: Run,
        lines: &[Line],
        unpaid: &[&Line],
        asks: Asks,
    ) -> Result<Option<Uuid>> {
        if asks.rows.len() > MAX_ROWS_TO_APPROVE {
            return Err(Error::invalid(format!(
                "{} rows need a person, and one request shows at most {MAX_ROWS_TO_APPROVE}",
                asks.rows.len()
            ))
            .hint("split the file"));
        }
        let (agent, description) = (
            run.agent,
            format!(
                "pay {} row(s) of the batch {}, {} in all",
                unpaid.len(),
                quoted(&run.name),
                totals(unpaid)
            ),
        );
        let (stored, actor, detail, count) = (
            run.clone(),
            ticket.principal.clone(),
            json!({ "run_id": run.name, "does": description }),
            lines.len(),
        );
        let beginning = self.once(ticket, move |tx| {
            let root = tx
                .config()
                .settings
                .agent(agent)
                .map(|it| tx.config().settings.payer(it).root().to_owned())
                .unwrap_or_default();
            if !(0..count.div_ceil(1_000))
                .map(|_| tx.within_share(&format!("batches of {root}"), 1_000))
                .try_fold(true, |all, one| one.map(|one| all && one))?
            {
                return Err(Error::new(
                    Code::RateLimited,
                    "this agent has run 1,000 batches, or a million rows, today",
                )
                .hint("try again tomorrow"));
            }
            tx.audit(&actor.actor(&tx.config().settings), "planned_batch", detail)?;
            stored
                .files
                .last()
                .map(|file| tx.put(&Mark { id: id(agent, &["file", file]), run: stored.name.clone() }))
                .transpose()?;
            tx.put(&stored)
        });
        beginning.await?;
        for lines in unpaid.chunks(ROWS_PER_JOB) {
            let (name, rows): (_, Vec<_>) =
                (run.name.clone(), lines.iter().map(|line| (line.id.clone(), line.order.clone())).collect());
            let storing = self.ledger.run(move |tx| {
                rows.into_iter().try_for_each(|(own, order)| {
                    tx.put(&Mark { id: id(agent, &["row", &order.key]), run: name.clone() })?;
                    own.map(|own| tx.put(&Named { id: id(agent, &[&name, &own]), key: order.key.clone() }))
                        .transpose()?;
                    let (approval, payment) = row(tx, agent, &name, &order.key)?
                        .map_or((None, None), |row| (row.approval, row.payment));
                    tx.put(&StoredRow { id: id(agent, &[&name, &order.key]), order, approval, payment })
                })
            });
            storing.await?;
        }
        if asks.rows.is_empty() {
            return Ok(None);
        }
        let asking = self.ledger.run(move |tx| {
            let mut run = tx.get(&run.id)?.unwrap_or(run);
            let waiting = ask(tx, &mut run, asks, description)?;
            tx.put(&run).map(|()| waiting)
        });
        asking.await
    }
}
