//! What a batch prints, and its results file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use agentpay_protocol::batch::{Plan, PlannedRow};
use agentpay_protocol::shown::{NOT_SENT, extend};
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Error};
use serde_json::{Value, json};

use crate::output::Output;
use crate::whole_file::WholeFile;
use crate::{render, spreadsheet};

const RESULT_COLUMNS: [&str; 10] =
    ["line", "id", "to", "amount", "asset", "status", "payment_id", "tx_hash_hex", "failure", "raw_tx_hex"];
const ROWS_SHOWN: usize = 30;

pub fn is_due(row: &PlannedRow) -> bool {
    row.payment.as_ref().is_none_or(|payment| payment.is_void)
}

/// To send a row that was only signed is to pay it.
pub fn is_still_to_do(row: &PlannedRow, broadcast: bool) -> bool {
    is_due(row) || (broadcast && row.payment.as_ref().is_some_and(|payment| payment.raw_tx_hex.is_some()))
}

fn totals<'a>(rows: impl Iterator<Item = &'a PlannedRow>) -> BTreeMap<&'a str, Amount> {
    rows.fold(BTreeMap::new(), |mut sums, row| {
        let sum: &mut Amount = sums.entry(&row.asset).or_default();
        *sum = sum.plus(row.amount);
        sums
    })
}

fn in_words<'a>(rows: impl Iterator<Item = &'a PlannedRow> + Clone) -> String {
    let sums: Vec<String> =
        totals(rows.clone()).iter().map(|(asset, sum)| format!("{sum} {asset}")).collect();
    match rows.count() {
        0 => "no rows".into(),
        1 => format!("1 row, {}", sums.concat()),
        count => format!("{count} rows, {}", sums.join(" and ")),
    }
}

pub fn due_in_words(plan: &Plan, broadcast: bool) -> String {
    format!(
        "The run {} has {}. To pay now: {}.",
        quoted(&plan.run_id),
        in_words(plan.rows.iter()),
        in_words(plan.rows.iter().filter(|row| is_still_to_do(row, broadcast)))
    )
}

fn row_keys(row: &PlannedRow) -> Value {
    let mut keys = json!({ "line": row.line, "id": row.id, "to": row.to, "amount": row.amount, "asset": row.asset, "status": "unpaid" });
    if let Some(it) = &row.payment {
        let failure = it.failure.as_ref().map(|why| &why.message);
        extend(
            &mut keys,
            json!({ "status": it.status, "payment_id": it.payment_id, "tx_hash_hex": it.tx_hash_hex, "raw_tx_hex": it.raw_tx_hex, "failure": failure }),
        );
    }
    keys.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| !value.is_null()));
    keys
}

/// Amounts of different tokens have no one total.
pub fn keys(plan: &Plan) -> Value {
    let totals = totals(plan.rows.iter());
    let (total, rows) = (
        totals.values().next().filter(|_| totals.len() == 1),
        Value::from_iter(plan.rows.iter().map(row_keys)),
    );
    json!({ "run_id": plan.run_id, "total": total, "totals": totals, "rows": rows, "warnings": plan.warnings })
}

fn shown(json: Value, conclusion: &str) -> Output {
    let rows = json["rows"].as_array().map_or(&[][..], Vec::as_slice);
    let table = render::table(
        &json!(rows[..rows.len().min(ROWS_SHOWN)]),
        &["line", "to", "amount", "asset", "status"],
        "",
    );
    let more = if rows.len() > ROWS_SHOWN {
        format!("\nand {} more", rows.len() - ROWS_SHOWN)
    } else {
        String::new()
    };
    let text = format!("{table}{more}\n{conclusion}");
    Output::new(json, text)
}

pub fn dry_run(plan: &Plan, broadcast: bool) -> Output {
    let mut json = keys(plan);
    extend(
        &mut json,
        json!({ "dry_run": true, "decision": if plan.needs_approval { "approve" } else { "allow" } }),
    );
    let asks = if plan.needs_approval { " It would need approval." } else { "" };
    let warnings = render::lines(&json["warnings"], "warning: ");
    shown(json, &format!("{}{asks} Nothing was signed or counted.{warnings}", due_in_words(plan, broadcast)))
}

fn failure(plan: &Plan, stopped: Option<Error>) -> Option<Error> {
    let mut failed =
        plan.rows.iter().filter_map(|row| Some((row.line, row.payment.as_ref()?.failure.clone()?)));
    let first = failed.next().map(|(line, why)| Error {
        message: format!("{} row(s) were not paid; line {line}: {why}", failed.count() + 1),
        ..why
    });
    stopped.or(first).map(|error| {
        error.hint("the same command goes on with what is unpaid, and pays no row twice").retryable(true)
    })
}

pub fn after_paying(
    plan: Plan,
    were_due: usize,
    stopped: Option<Error>,
    results: Option<(WholeFile, PathBuf)>,
) -> Output {
    let (mut json, payments) = (keys(&plan), || plan.rows.iter().filter_map(|row| row.payment.as_ref()));
    let with = |status: Status| {
        plan.rows
            .iter()
            .filter(move |row| row.payment.as_ref().is_some_and(|payment| payment.status == status))
    };
    let mut lines = vec![format!(
        "Confirmed: {}. In all: {}.",
        in_words(with(Status::Confirmed)),
        in_words(plan.rows.iter())
    )];
    json["replayed"] = json!(were_due == 0);
    if let Some(at) = payments()
        .map(|payment| payment.created_at)
        .max()
        .filter(|_| were_due == 0 && payments().all(|it| it.raw_tx_hex.is_none()))
    {
        let notice = format!(
            "Every row has had its payment since {}; nothing new was paid. --run-id NAME starts a new run.",
            render::time(at)
        );
        extend(&mut json, json!({ "already_paid_at": at, "notice": notice }));
        lines.push(notice);
    }
    if payments().any(|payment| payment.raw_tx_hex.is_some()) {
        lines.push(format!("{NOT_SENT} With --broadcast the same command sends them."));
    }
    if let Some((file, path)) = results {
        let rows = json["rows"].as_array().map_or(&[][..], Vec::as_slice);
        let written = spreadsheet::csv(rows, &RESULT_COLUMNS)
            .and_then(|text| file.fill(format!("{text}\n").as_bytes()));
        json["results_file"] = json!(written.is_ok().then(|| path.display().to_string()));
        lines.push(written.map_or_else(
            |error| format!("warning: {error}"),
            |()| format!("The results are in {}.", path.display()),
        ));
    }
    let output = shown(json, &lines.join("\n"));
    match failure(&plan, stopped) {
        Some(error) => output.failing(&error),
        None if with(Status::PendingApproval).next().is_some() => {
            Output { exit: crate::output::WAITING, ..output }
        }
        None => output,
    }
}
