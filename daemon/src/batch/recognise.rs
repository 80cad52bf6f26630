//! Which run a file belongs to. Where a row may or may not be one that was paid, it refuses.

use std::collections::HashSet;
use std::sync::Arc;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Agent, Tx};
use agentpay_protocol::batch::Batch;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use serde_json::json;

use super::runs::{self, Mark, Run, StoredRow};
use super::{Line, ROWS_PER_JOB, short_hash};
use crate::Engine;
use crate::pay::checks::checked_key;

impl Line {
    /// A row with one of these from an earlier run is that row, or a correction of it.
    pub fn traits_in_any_run(&self) -> impl Iterator<Item = String> {
        let by_id = self.order.id.as_ref().map(|id| format!("id {id} to {}", self.order.to));
        [self.order.key.clone()].into_iter().chain(self.by_name.clone()).chain(by_id)
    }

    /// Within one run, so is a row with the same id or the same payee.
    pub fn traits_in_its_run(&self) -> impl Iterator<Item = String> {
        let payee = format!("payee {} {}", self.order.to, self.order.asset.id);
        self.order.id.iter().map(|id| format!("id {id}")).chain(self.by_name.clone()).chain([payee])
    }
}

/// The keys and the ids of a file's rows.
struct Present {
    keys: HashSet<String>,
    ids: HashSet<String>,
}

fn conflict(message: String, hint: impl Into<String>) -> Error {
    Error::new(Code::IdempotencyConflict, message).hint(hint)
}

fn needs_a_choice(message: String, run: &str) -> Error {
    let hint = format!(
        "give --resume {} to pay only what that run has not paid, or a new --run-id to pay every row",
        quoted(run)
    );
    conflict(message, hint).details(json!({ "run_id": run }))
}

fn paid_row(tx: &Tx, mark: Option<Mark>) -> Result<Option<(String, StoredRow)>> {
    let Some(Mark { agent, run, key, .. }) = mark else { return Ok(None) };
    let Some(row) = runs::row(tx, agent, &run, &key)? else { return Ok(None) };
    Ok(row.is_paid(tx)?.then_some((run, row)))
}

/// For a file that names no run, and that no run was made with.
fn require_unheard_of(tx: &Tx, run: &Run, line: &Line) -> Result<()> {
    for what in line.traits_in_any_run() {
        match runs::mark(tx, &run.wallet, &what)? {
            Some(mark) if mark.agent == run.agent => {
                let message = format!(
                    "line {} matches a row of the earlier run {}, whose rows were not the same",
                    line.number,
                    quoted(&mark.run)
                );
                return Err(needs_a_choice(message, &mark.run));
            }
            Some(_) => {
                let message = format!(
                    "line {} matches a row that another agent of this wallet had in a batch",
                    line.number
                );
                return Err(conflict(
                    message,
                    "run the file as that agent, or give a new --run-id to pay every row",
                ));
            }
            None => {}
        }
    }
    Ok(())
}

/// For a row of a run that exists.
fn require_no_doubt(tx: &Tx, run: &Run, present: &Present, line: &Line) -> Result<()> {
    let (number, own) = (line.number, runs::row(tx, run.agent, &run.name, &line.order.key)?);
    if let Some(own) = &own
        && own.is_paid(tx)?
    {
        let other_id =
            own.order.id.as_ref().filter(|id| line.order.id.is_some() && !present.ids.contains(*id));
        return other_id.map_or(Ok(()), |id| {
            let message = format!(
                "line {number} pays what the run {} paid under the id {}",
                quoted(&run.name),
                quoted(id)
            );
            Err(conflict(
                message,
                "put that id back if it is the same payment, or give a new --run-id to pay every row",
            ))
        });
    }
    for what in line.traits_in_its_run() {
        if let Some((_, StoredRow { order, .. })) = paid_row(tx, runs::mark(tx, &run.id, &what)?)?
            .filter(|(_, row)| !present.keys.contains(&row.order.key))
        {
            let message = format!(
                "line {number} looks like a change of a row that this run has paid, as {} to {}",
                order.amount,
                checksummed(&order.to)
            );
            return Err(conflict(
                message,
                "keep the paid row as it was, and add what is still owed as a row of its own",
            ));
        }
    }
    for what in line.traits_in_any_run().filter(|_| own.is_none() && run.files.len() > 1) {
        let is_another = |mark: &Mark| (mark.agent, &mark.run) != (run.agent, &run.name);
        if paid_row(tx, runs::mark(tx, &run.wallet, &what)?.filter(is_another))?.is_some() {
            let message = format!(
                "line {number} is new to the run {}, and matches a row that another run has paid",
                quoted(&run.name)
            );
            return Err(conflict(message, "remove it, or pay it from a file of its own with a new --run-id"));
        }
    }
    Ok(())
}

impl Engine {
    /// Runs a check on each line, and stops at the first that fails.
    async fn check_each(
        &self,
        lines: &[Line],
        check: impl Fn(&Tx, &Line) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let check = Arc::new(check);
        for lines in lines.chunks(ROWS_PER_JOB) {
            let (lines, check) = (lines.to_vec(), Arc::clone(&check));
            self.ledger.run(move |tx| lines.iter().try_for_each(|line| check(tx, line))).await?;
        }
        Ok(())
    }

    pub(super) async fn find_run(&self, agent: &Agent, batch: &Batch, lines: &[Line]) -> Result<Run> {
        let mut keys: Vec<&str> = lines.iter().map(|line| line.order.key.as_str()).collect();
        keys.sort_unstable();
        let (file, named) = (
            short_hash(keys.concat()),
            batch.resume.clone().or(batch.run_id.clone()).map(checked_key).transpose()?,
        );
        let (agent, wallet, digest) = (agent.id, agent.wallet.clone(), file.clone());
        let finding = self.ledger.run(move |tx| {
            let name = named.or(runs::mark(tx, &agent.to_string(), &digest)?.map(|mark| mark.run));
            Ok((
                name.as_ref().map(|name| tx.get::<Run>(&runs::id(agent, &[name]))).transpose()?.flatten(),
                name,
            ))
        });
        let new = |name: String| Run {
            id: runs::id(agent, &[&name]),
            agent,
            wallet,
            name,
            files: vec![file.clone()],
            approval: None,
        };
        match finding.await? {
            (Some(mut run), _) if batch.resume.is_some() || run.files.contains(&file) => {
                run.files.retain(|known| *known != file);
                run.files.push(file.clone());
                let ids = lines.iter().filter_map(|line| line.order.id.clone()).collect();
                let (known, present) =
                    (run.clone(), Present { keys: keys.into_iter().map(String::from).collect(), ids });
                self.check_each(lines, move |tx, line| require_no_doubt(tx, &known, &present, line))
                    .await
                    .map(|()| run)
            }
            (Some(run), _) => Err(needs_a_choice(
                format!("the run {} had other rows than this file", quoted(&run.name)),
                &run.name,
            )),
            (None, Some(name)) if batch.resume.is_some() => {
                Err(Error::new(Code::NotFound, format!("this agent has no run {}", quoted(&name))))
            }
            (None, Some(name)) => Ok(new(name)),
            (None, None) => {
                let run = new(format!("run-{file:.10}"));
                let known = run.clone();
                self.check_each(lines, move |tx, line| require_unheard_of(tx, &known, line))
                    .await
                    .map(|()| run)
            }
        }
    }
}
