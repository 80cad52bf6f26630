//! What a batch prints, and its results file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use agentpay_protocol::batch::{Plan, PlannedRow};
use agentpay_protocol::shown::{NOT_SENT, extend};
use agentpay_protocol::text::quoted;
use agentpay_protocol::view::Status;
use agentpay_protocol::{Amount, Code, Error};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::output::Output;
use crate::whole_file::WholeFile;
use crate::{render, spreadsheet};

const RESULT_COLUMNS: [&str; 12] = [
    "line",
    "id",
    "to",
    "amount",
    "asset",
    "status",
    "payment_id",
    "tx_hash_hex",
    "failure",
    "raw_tx_hex",
    "already_paid_at",
    "replaced_by",
];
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

/// What became of a row whose nonce an outside transaction took.
fn replacement(row: &PlannedRow) -> Option<String> {
    let hash = row.payment.as_ref()?.replaced_by.as_ref()?;
    Some(format!(
        "the outside transaction {hash} took its nonce and may have paid it, so it is not paid again"
    ))
}

pub fn replaced_rows(plan: &Plan) -> Vec<String> {
    plan.rows.iter().filter_map(|row| Some(format!("line {}: {}", row.line, replacement(row)?))).collect()
}

fn row_keys(row: &PlannedRow) -> Value {
    let mut keys = json!({ "line": row.line, "id": row.id, "to": row.to, "amount": row.amount, "asset": row.asset, "status": "unpaid" });
    if let Some(it) = &row.payment {
        let failure = replacement(row).or(it.failure.as_ref().map(|why| why.message.clone()));
        keys["status"] = json!(it.status);
        keys["payment_id"] = json!(it.payment_id);
        keys["tx_hash_hex"] = json!(it.tx_hash_hex);
        keys["raw_tx_hex"] = json!(it.raw_tx_hex);
        keys["failure"] = json!(failure);
        keys["replaced_by"] = json!(it.replaced_by);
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
    let mut listed = rows[..rows.len().min(ROWS_SHOWN)].to_vec();
    for row in &mut listed {
        if row["replaced_by"].is_string() {
            row["status"] = json!("replaced outside");
        } else if row["already_paid_at"].is_string() {
            row["status"] = json!("paid earlier");
        }
    }
    let table = render::table(&json!(listed), &["line", "to", "amount", "asset", "status"], "");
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
    let mut failed = plan.rows.iter().filter_map(|row| {
        let payment = row.payment.as_ref().filter(|payment| payment.replaced_by.is_none())?;
        Some((row.line, payment.failure.clone()?))
    });
    let first = failed.next().map(|(line, why)| Error {
        message: format!("{} row(s) were not paid; line {line}: {why}", failed.count() + 1),
        ..why
    });
    if let Some(error) = stopped.or(first) {
        let hint = "the same command goes on with what is unpaid, and pays no row twice";
        return Some(error.hint(hint).retryable(true));
    }
    let replaced = replaced_rows(plan);
    let first = replaced.first()?;
    let message = format!("{} row(s) were replaced from another wallet; {first}", replaced.len());
    let hint = format!(
        "if that transaction did not pay the row, add the payment as a new row and give --resume {}",
        quoted(&plan.run_id)
    );
    Some(Error::new(Code::Cancelled, message).hint(hint))
}

/// When the last row got its payment, if every row has one that was sent and has not failed.
fn all_paid_at(plan: &Plan) -> Option<Timestamp> {
    let mut latest = None;
    for row in &plan.rows {
        let payment = row.payment.as_ref()?;
        if payment.raw_tx_hex.is_some() || payment.failure.is_some() {
            return None;
        }
        latest = latest.max(Some(payment.created_at));
    }
    latest
}

/// So that an earlier command's hashes are not taken for new payments.
fn mark_replayed(json: &mut Value, plan: &Plan, replayed: &[bool]) {
    for (index, row) in plan.rows.iter().enumerate() {
        let Some(payment) = row.payment.as_ref().filter(|_| replayed[index]) else { continue };
        json["rows"][index]["replayed"] = json!(true);
        if payment.status == Status::Confirmed {
            json["rows"][index]["already_paid_at"] = json!(payment.created_at);
        }
    }
}

/// `replayed` says of each row whether an earlier command had left nothing to do for it.
pub fn after_paying(
    plan: Plan,
    replayed: &[bool],
    stopped: Option<Error>,
    results: Option<(WholeFile, PathBuf)>,
) -> Output {
    let mut json = keys(&plan);
    mark_replayed(&mut json, &plan, replayed);
    let payments = || plan.rows.iter().filter_map(|row| row.payment.as_ref());
    let with = |status: Status| {
        plan.rows
            .iter()
            .filter(move |row| row.payment.as_ref().is_some_and(|payment| payment.status == status))
    };
    let is_repeat = replayed.iter().all(|is_replayed| *is_replayed);
    json["replayed"] = json!(is_repeat);
    let mut opening = String::new();
    if is_repeat && let Some(at) = all_paid_at(&plan) {
        let notice = format!(
            "Nothing new was paid: every row has had its payment since {}. --run-id NAME starts a new run.",
            render::time(at)
        );
        extend(&mut json, json!({ "already_paid_at": at, "notice": notice }));
        opening = format!("{notice}\n");
    }
    let mut lines = vec![format!(
        "{}: {}. In all: {}.",
        if is_repeat { "Confirmed earlier" } else { "Confirmed" },
        in_words(with(Status::Confirmed)),
        in_words(plan.rows.iter())
    )];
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
    let mut output = shown(json, &lines.join("\n"));
    output.text.insert_str(0, &opening);
    match failure(&plan, stopped) {
        Some(error) => output.failing(&error),
        None if with(Status::PendingApproval).next().is_some() => {
            Output { exit: crate::output::WAITING, ..output }
        }
        None => output,
    }
}
