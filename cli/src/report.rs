//! `report`, and the history as CSV.

use std::collections::BTreeMap;

use agentpay_protocol::call::{Call, Dimension};
use agentpay_protocol::client::Client;
use agentpay_protocol::text::printable;
use agentpay_protocol::{Amount, Error, Result};
use serde_json::{Value, json};

use crate::output::Output;
use crate::read::Filters;
use crate::render;

const BAR_WIDTH: usize = 30;
const CSV_COLUMNS: [&str; 15] = [
    "created_at",
    "payment_id",
    "status",
    "command",
    "agent",
    "wallet",
    "network_name",
    "asset",
    "amount",
    "counterparty",
    "tx_hash_hex",
    "category",
    "memo",
    "note",
    "direction",
];

fn amount(row: &Value) -> Amount {
    row["amount"].as_str().and_then(|text| text.parse().ok()).unwrap_or_default()
}

/// Each bar is measured against the largest of its own asset.
fn with_bars(rows: &[Value]) -> Value {
    let barred = |row: &Value| {
        let most =
            rows.iter().filter(|other| other["asset"] == row["asset"]).map(amount).max().unwrap_or_default();
        let mut row = row.clone();
        row["share"] =
            "█".repeat((usize::from(amount(&row).percent_of(most)) * BAR_WIDTH).div_ceil(100).max(1)).into();
        row
    };
    rows.iter().map(barred).collect()
}

pub fn report(mut client: Client, by: Dimension, filters: Filters) -> Result<Output> {
    let report: Value = client.call(Call::Report { by, filter: Box::new(filters.into()) })?;
    let rows = |key: &str| report[key].as_array().cloned().unwrap_or_default();
    let mut days = BTreeMap::<(String, String), Amount>::new();
    for row in rows("series") {
        let sum = days
            .entry((render::cell(&row["asset"]), row["date"].as_str().unwrap_or_default().into()))
            .or_default();
        *sum = sum.plus(amount(&row));
    }
    let days: Vec<Value> = days
        .into_iter()
        .map(|((asset, date), amount)| json!({ "date": date, "asset": asset, "amount": amount }))
        .collect();
    let tables = [
        render::table(
            &with_bars(&rows("totals")),
            &["key", "amount", "asset", "count", "share"],
            "Nothing was paid.",
        ),
        render::table(&with_bars(&days), &["date", "amount", "asset", "share"], ""),
        render::table(
            &report["paid_but_failed"],
            &["payment_id", "service", "amount", "asset", "http_status", "outcome"],
            "",
        ),
        render::table(&report["internal"], &["from_wallet", "to_wallet", "amount", "asset", "count"], ""),
        render::table(&report["budgets"], &["rule", "window", "remaining", "asset", "runs_out_at"], ""),
        render::table(&report["balances"], &["wallet", "network", "remaining", "asset", "runs_out_at"], ""),
    ];
    let text = tables.into_iter().filter(|table| !table.is_empty()).collect::<Vec<_>>().join("\n\n");
    Ok(Output::new(report, text))
}

/// A spreadsheet runs a cell that starts like a formula, and may split cells at semicolons too.
fn inert(value: &Value) -> String {
    let defused = |part: &str| {
        let is_formula = part
            .trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        if is_formula { format!("'{part}") } else { part.into() }
    };
    printable(value.as_str().unwrap_or_default(), usize::MAX)
        .split(';')
        .map(defused)
        .collect::<Vec<_>>()
        .join(";")
}

pub fn csv(payments: &[Value]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(CSV_COLUMNS).map_err(Error::internal)?;
    for payment in payments {
        writer.write_record(CSV_COLUMNS.map(|column| inert(&payment[column]))).map_err(Error::internal)?;
    }
    Ok(String::from_utf8_lossy(&writer.into_inner().map_err(Error::internal)?).trim_end().into())
}
