//! CSV that is safe to open in a spreadsheet.

use agentpay_protocol::text::printable;
use agentpay_protocol::{Error, Result};
use serde_json::Value;

/// A spreadsheet runs a cell that starts like a formula, and may split cells at semicolons too.
fn inert(value: &Value) -> String {
    let defused = |part: &str| {
        let is_formula = part
            .trim_start_matches(|c: char| c.is_whitespace() || c == '"')
            .starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        if is_formula { format!("'{part}") } else { part.into() }
    };
    let text =
        value.as_number().map_or_else(|| value.as_str().unwrap_or_default().into(), ToString::to_string);
    printable(&text, usize::MAX).split(';').map(defused).collect::<Vec<_>>().join(";")
}

pub fn csv(rows: &[Value], columns: &[&str]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(columns).map_err(Error::internal)?;
    for row in rows {
        writer.write_record(columns.iter().map(|column| inert(&row[column]))).map_err(Error::internal)?;
    }
    Ok(String::from_utf8_lossy(&writer.into_inner().map_err(Error::internal)?).trim_end().into())
}
