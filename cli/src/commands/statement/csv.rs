//! A statement's rows for a spreadsheet. It has no other lines, so that a column can be summed.

use agentpay_protocol::Result;
use agentpay_protocol::books::Statement;
use agentpay_protocol::timespan::Timespan;

use crate::output::{render, spreadsheet};

const COLUMNS: [&str; 26] = [
    "time",
    "direction",
    "agent",
    "counterparty",
    "contact",
    "service",
    "asset",
    "amount",
    "fee",
    "fee_asset",
    "reference",
    "memo",
    "category",
    "approved_by",
    "tx_hash",
    "date",
    "kind",
    "wallet",
    "network",
    "asset_id",
    "internal",
    "note",
    "block_number",
    "payment_id",
    "time_is_estimate",
    "description",
];

pub fn rows(statement: &Statement, period: &Timespan) -> Result<String> {
    let mut lines = Vec::new();
    for row in &statement.rows {
        let mut line = render::to_json(row);
        line["time"] = row.time.display_with_offset(period.zone.to_offset(row.time)).to_string().into();
        line["date"] = period.day_of(row.time).to_string().into();
        line["amount"] = row.signed_amount.to_string().into();
        lines.push(line);
    }
    let mut columns = COLUMNS.to_vec();
    if statement.rows.iter().any(|row| row.value_usd.is_some() || row.fee_usd.is_some()) {
        columns.extend(["value_usd", "fee_usd"]);
    }
    spreadsheet::csv_with_signs(&lines, &columns, &["amount"])
}
