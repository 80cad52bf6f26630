//! `batch`: has a file's rows checked, approved where needed, and paid.

mod number;
mod outcome;
mod rows;
mod send;
mod table;

use std::path::PathBuf;
use std::time::Duration;

use agentpay_protocol::batch::{Batch, Plan, Problem, refusal};
use agentpay_protocol::call::Call;
use agentpay_protocol::client::Client;
use agentpay_protocol::view::ApprovalStatus;
use agentpay_protocol::{Code, Error, Result};
use clap::Args;
use serde_json::json;

use crate::context::Context;
use crate::output::Output;
use crate::whole_file::WholeFile;
use crate::{asking, output};

#[derive(Args)]
pub struct Run {
    /// A CSV with the columns to and amount, and optionally token, memo and id
    file: PathBuf,
    /// A name or a chain id
    #[arg(long)]
    network: String,
    /// For rows that name none
    #[arg(long)]
    token: Option<String>,
    /// Send them. Without this they are only signed
    #[arg(long)]
    broadcast: bool,
    /// Check every row and show the total; sign and count nothing
    #[arg(long)]
    dry_run: bool,
    /// Start a run of this name, which pays every row once more
    #[arg(long, value_name = "NAME")]
    run_id: Option<String>,
    /// Pay only those rows of an edited file that this run has not paid
    #[arg(long, value_name = "RUN", conflicts_with = "run_id")]
    resume: Option<String>,
    /// A word to add its payments up by
    #[arg(long)]
    category: Option<String>,
    /// Where the results go [default: beside FILE, as NAME.results.csv]
    #[arg(long, visible_alias = "output", value_name = "FILE")]
    results: Option<PathBuf>,
    /// How long to wait for a person
    #[arg(long, default_value_t = 300, value_name = "SECONDS")]
    approval_timeout: u64,
}

impl Run {
    /// The daemon checks the rows even where the file has problems, so that all are listed at once.
    fn plan(&self, client: &mut Client, sheet: &rows::Sheet) -> Result<Plan> {
        client.upload(&serde_json::to_vec(&sheet.rows).map_err(Error::internal)?)?;
        let planned = client.call::<Plan>(Call::Batch(Batch {
            network: self.network.clone(),
            token: self.token.clone(),
            category: self.category.clone(),
            run_id: self.run_id.clone(),
            resume: self.resume.clone(),
            dry_run: self.dry_run,
        }));
        match planned {
            Ok(plan) => {
                let replaced = outcome::replaced_rows(&plan);
                Ok(Plan { warnings: [sheet.warnings.clone(), plan.warnings, replaced].concat(), ..plan })
            }
            Err(error) => match error.detail::<Vec<Problem>>("problems") {
                Some(others) if !sheet.problems.is_empty() => {
                    Err(refusal(Code::InvalidInput, [sheet.problems.clone(), others].concat()))
                }
                _ => Err(error),
            },
        }
    }

    fn results_path(&self) -> Result<PathBuf> {
        let path = self.results.clone().unwrap_or_else(|| self.file.with_extension("results.csv"));
        if path.canonicalize().is_ok_and(|path| self.file.canonicalize().is_ok_and(|file| file == path)) {
            return Err(
                Error::invalid("the results would replace the batch file").hint("give another --results")
            );
        }
        Ok(path)
    }
}

pub fn run(context: &Context, args: Run) -> Result<Output> {
    let (mut client, path) = (context.agent()?, args.results_path()?);
    let sheet = rows::read(&args.file, &args.network, args.token.as_deref())?;
    let mut plan = args.plan(&mut client, &sheet)?;
    if args.dry_run {
        return Ok(outcome::dry_run(&plan, args.broadcast));
    }
    let results = match WholeFile::open(&path) {
        Err(error) if args.results.is_none() => {
            plan.warnings.push(format!("no results file is written: {error}; give --results"));
            None
        }
        opened => Some(opened?),
    };
    let due = plan.rows.iter().filter(|row| outcome::is_still_to_do(row, args.broadcast)).count();
    let totals = outcome::due_in_words(&plan, args.broadcast);
    output::tell(
        context,
        json!({ "event": "batchPlanned", "run_id": plan.run_id, "rows_to_pay": due, "warnings": plan.warnings }),
        &(totals + &crate::render::lines(&json!(plan.warnings), "warning: ")),
    );
    while let Some(id) = plan.approval_request_id {
        let patience = Duration::from_secs(if args.broadcast { args.approval_timeout } else { 0 });
        let request = asking::await_decision(context, &mut client, id, patience)?;
        if request.status != ApprovalStatus::Approved {
            let mut output = asking::outcome(
                &request,
                "Run the same command again once it is approved; it pays each row once.",
            );
            agentpay_protocol::shown::extend(&mut output.json, outcome::keys(&plan));
            return Ok(output);
        }
        // Another command may have put other labels on the rows, or paid them, during the wait.
        plan = Plan { warnings: plan.warnings, ..args.plan(&mut client, &sheet)? };
    }
    let replayed: Vec<bool> =
        plan.rows.iter().map(|row| !outcome::is_still_to_do(row, args.broadcast)).collect();
    let stopped = send::all(context, &mut client, &mut plan, args.broadcast).err();
    Ok(outcome::after_paying(plan, &replayed, stopped, results.map(|file| (file, path))))
}
