//! `report`: totals, days and forecasts as tables with bars.

use std::collections::BTreeMap;

use agentpay_protocol::call::{Call, Dimension};
use agentpay_protocol::client::Client;
use agentpay_protocol::{Amount, Result};
use serde_json::{Value, json};

use crate::history::Filters;
use crate::output::Output;
use crate::render;

const BAR_WIDTH: usize = 30;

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
