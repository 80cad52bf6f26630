//! Which run a file belongs to. Where a row may or may not be one that was paid, it refuses.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use agentpay_chain::address::checksummed;
use agentpay_ledger::{Agent, Tx};
use agentpay_protocol::batch::Batch;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};
use jiff::SignedDuration;
use serde_json::json;

use super::runs::{self, Keys, Mark, Run, StoredRow};
use super::slots::Slot;
use super::{Line, Order, ROWS_PER_JOB, short_hash};
use crate::Engine;
use crate::pay::checks::checked_key;

/// Within this time a row with another memo is a correction. Later it may be the next period's payment.
const CORRECTED_WITHIN: SignedDuration = SignedDuration::from_hours(24);

impl Order {
    /// What it pays and what for. Equal rows may change places, so its key is no part of it.
    fn purpose(&self) -> String {
        let Self { asset, to, amount, labels, .. } = self;
        short_hash(json!([asset.id, to, amount, labels.memo, labels.reference]).to_string())
    }

    fn in_words(&self) -> String {
        format!("{} to {}", self.amount, checksummed(&self.to))
    }

    /// A row with one of these from an earlier run is that row, or a correction of it.
    pub fn traits_in_any_run(&self) -> impl Iterator<Item = String> {
        let by_id = self.id.as_ref().map(|id| format!("id {id} to {}", self.to));
        [self.key.clone()].into_iter().chain(self.by_name.clone()).chain(by_id)
    }

    /// Within one run, so is a row with the same id or the same payee.
    fn traits_in_its_run(&self) -> impl Iterator<Item = String> {
        let payee = format!("payee {} {}", self.to, self.asset.id);
        self.id.iter().map(|id| format!("id {id}")).chain(self.by_name.clone()).chain([payee])
    }
}

/// A file beside the run that it goes on with.
struct Present {
    /// The hashes of its ids.
    ids: HashSet<String>,
    /// Of its rows. Absent with `--resume`, which says that the file is this run whatever its memos are.
    purposes: Option<HashSet<String>>,
    /// The paid rows that it lacks, in words, by the hash of each of their traits.
    lacks: HashMap<String, String>,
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
    for what in line.order.traits_in_any_run() {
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
        && let Some(payment) = own.live_payment(tx)?
    {
        let is_old = tx.now.duration_since(payment.created_at) > CORRECTED_WITHIN;
        if is_old && present.purposes.as_ref().is_some_and(|known| !known.contains(&own.order.purpose())) {
            let message = format!(
                "line {number} pays what the run {} paid on {} with another memo or reference",
                quoted(&run.name),
                payment.created_at.strftime("%Y-%m-%d")
            );
            return Err(needs_a_choice(message, &run.name));
        }
        let other_id = own
            .order
            .id
            .as_ref()
            .filter(|id| line.order.id.is_some() && !present.ids.contains(&short_hash(id)));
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
    if let Some(paid) = line.order.traits_in_its_run().find_map(|what| present.lacks.get(&short_hash(what))) {
        let message = format!("line {number} looks like a change of a row that this run has paid, as {paid}");
        return Err(conflict(
            message,
            "keep the paid row as it was, and add what is still owed as a row of its own",
        ));
    }
    for what in line.order.traits_in_any_run().filter(|_| own.is_none() && run.files.len() > 1) {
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

    /// The run's rows that are not among these sorted keys: the paid ones by their traits, and the keys of the others.
    async fn rows_left_out(
        &self,
        run: &Run,
        keys: &[&str],
    ) -> Result<(HashMap<String, String>, Vec<String>)> {
        let id = run.id.clone();
        let known = self.ledger.run(move |tx| tx.get::<Keys>(&id)).await?.into_iter().flat_map(|it| it.keys);
        let missing: Vec<String> = known.filter(|key| keys.binary_search(&key.as_str()).is_err()).collect();
        let (mut paid, mut unpaid) = (HashMap::new(), Vec::new());
        for keys in missing.chunks(ROWS_PER_JOB) {
            let (run, keys) = (run.clone(), keys.to_vec());
            let reading = self.ledger.run(move |tx| {
                let rows = keys.iter().filter_map(|key| runs::row(tx, run.agent, &run.name, key).transpose());
                rows.map(|row| row.and_then(|row| Ok((row.is_paid(tx)?, row.order))))
                    .collect::<Result<Vec<_>>>()
            });
            for (is_paid, order) in reading.await? {
                match is_paid {
                    true => paid
                        .extend(order.traits_in_its_run().map(|what| (short_hash(what), order.in_words()))),
                    false => unpaid.push(order.key),
                }
            }
        }
        Ok((paid, unpaid))
    }

    /// With the keys of its unpaid rows that the file no longer has.
    pub(super) async fn find_run(
        &self,
        agent: &Agent,
        batch: &Batch,
        lines: &[Line],
        slot: &mut Slot<'_>,
    ) -> Result<(Run, Vec<String>)> {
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
                // A short file may go on with a long run, whose rows are then read too.
                let id = run.id.clone();
                let counting =
                    self.ledger.run(move |tx| Ok(tx.get::<Keys>(&id)?.map_or(0, |it| it.keys.len())));
                slot.widen_to(counting.await?)?;
                let (lacks, dropped) = self.rows_left_out(&run, &keys).await?;
                let ids = lines.iter().filter_map(|line| line.order.id.as_ref().map(short_hash)).collect();
                let purposes =
                    batch.resume.is_none().then(|| lines.iter().map(|line| line.order.purpose()).collect());
                let present = Present { ids, purposes, lacks };
                let known = run.clone();
                self.check_each(lines, move |tx, line| require_no_doubt(tx, &known, &present, line))
                    .await
                    .map(|()| (run, dropped))
            }
            (Some(run), _) => Err(needs_a_choice(
                format!("the run {} had other rows than this file", quoted(&run.name)),
                &run.name,
            )),
            (None, Some(name)) if batch.resume.is_some() => {
                Err(Error::new(Code::NotFound, format!("this agent has no run {}", quoted(&name))))
            }
            (None, Some(name)) => Ok((new(name), Vec::new())),
            (None, None) => {
                let run = new(format!("run-{file:.10}"));
                let known = run.clone();
                self.check_each(lines, move |tx, line| require_unheard_of(tx, &known, line))
                    .await
                    .map(|()| (run, Vec::new()))
            }
        }
    }
}
