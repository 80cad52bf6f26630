//! From a file's records to rows, with all that is wrong with them.

use std::path::Path;

use agentpay_protocol::batch::{Problem, Row};
use agentpay_protocol::fetch::MAX_UPLOAD_BYTES;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Amount, Error, Result};

use super::number;
use super::table::{self, BlankToken, Column, Record, Table};
use crate::input;

pub struct Sheet {
    pub rows: Vec<Row>,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
}

impl Table {
    fn position(&self, column: Column) -> Option<usize> {
        self.columns.iter().position(|known| *known == column)
    }

    fn cell<'a>(&self, record: &'a Record, column: Column) -> &'a str {
        self.position(column).and_then(|index| record.cells.get(index)).map_or("", String::as_str)
    }

    /// Where a row would start with `#`, as an id can, the line is a comment only if it has one cell.
    fn is_comment(&self, record: &Record) -> bool {
        // `#N/A` and `####` are a spreadsheet's failures.
        let is_remark = |rest: &str| rest.is_empty() || rest.contains(|c: char| c == ' ' || c.is_lowercase());
        record.cells[0].strip_prefix('#').is_some_and(is_remark)
            && (record.cells.len() == 1 || matches!(self.columns[0], Column::To | Column::Amount))
    }

    fn has_numbered_rows(&self) -> bool {
        let mut ids = self.records.iter().take(10).map(|record| self.cell(record, Column::Id));
        self.records.len() > 1 && ids.all(|id| id.parse::<u64>().is_ok())
    }

    fn check_quotes(&self, record: &Record) -> Result<(), String> {
        let is_row = |inner: Record| number::read(self.cell(&inner, Column::Amount), false).is_ok();
        let swallows_rows = |cell: &String| {
            cell.split_once('\n').is_some_and(|(_, rest)| table::records(rest, self.delimiter).any(is_row))
        };
        if record.has_open_quote || record.cells.iter().any(swallows_rows) {
            return Err("a quote opens here, and takes in the lines below; close it on this line".into());
        }
        Ok(())
    }

    /// Between commas, `1,500` and `2,5` fall into two cells.
    fn check_cells(&self, record: &Record) -> Result<(), String> {
        let (amount, after) =
            (self.cell(record, Column::Amount), self.position(Column::Amount).map_or(0, |index| index + 1));
        let joined = format!("{amount},{}", record.cells.get(after).map_or("", String::as_str));
        let (is_number, is_grouped) = (
            !joined.ends_with(',') && joined.chars().all(|c| c.is_ascii_digit() || ".,".contains(c)),
            number::is_grouped(joined.split('.').next().unwrap_or_default(), ','),
        );
        let is_split = self.delimiter == b','
            && match self.columns.get(after) {
                Some(Column::To | Column::Amount | Column::Network) => false,
                Some(Column::Id) => is_grouped && !self.has_numbered_rows(),
                Some(Column::Reference | Column::Ignored) => is_grouped,
                Some(Column::Memo) => {
                    is_grouped || (is_number && !amount.contains('.') && joined.len() <= amount.len() + 3)
                }
                Some(Column::Token) | None => is_number,
            };
        if is_split {
            return Err(format!(
                "{} could be one amount or two cells; write the amount with a point, and no comma",
                quoted(&joined)
            ));
        }
        if record.cells.len() > self.columns.len() {
            return Err(format!(
                "it has {} cells, for {} columns; put quotes around a cell that holds the delimiter",
                record.cells.len(),
                self.columns.len()
            ));
        }
        Ok(())
    }

    fn amount(&self, record: &Record, points_are_doubtful: bool) -> Result<Amount, String> {
        self.check_quotes(record)?;
        self.check_cells(record)?;
        let advice = if self.has_header {
            ""
        } else {
            " (with no header that names to and amount, the columns are to, amount, token, memo, id)"
        };
        number::read(self.cell(record, Column::Amount), points_are_doubtful).map_err(|cause| cause + advice)
    }
}

pub fn read(path: &Path, network: &str, token: Option<&str>) -> Result<Sheet> {
    let mut table = table::find(&input::read_text(path, MAX_UPLOAD_BYTES as u64)?, token)?;
    let mut sheet =
        Sheet { rows: Vec::new(), problems: Vec::new(), warnings: std::mem::take(&mut table.warnings) };
    let (comments, records): (Vec<&Record>, Vec<&Record>) = table
        .records
        .iter()
        .partition(|record| table.is_comment(record) && table.check_quotes(record).is_ok());
    sheet
        .warnings
        .extend(comments.iter().map(|record| format!("line {} starts with #, and is not paid", record.line)));
    let uses = |mark: char| {
        records.iter().any(|record| number::decimal_mark(table.cell(record, Column::Amount)) == Some(mark))
    };
    let has_millions =
        records.iter().any(|record| table.cell(record, Column::Amount).matches('.').count() > 1);
    let points_are_doubtful = uses(',') || has_millions || (table.delimiter != b',' && !uses('.'));
    let blank_is_coin = match table.blank_token {
        BlankToken::Default => false,
        BlankToken::Coin => true,
        // The daemon then refuses the row, unless --token is the coin too.
        BlankToken::Doubtful => token.is_some(),
    };
    for record in records {
        let (line, named) = (record.line, table.cell(record, Column::Network));
        let amount = match named.is_empty() || named.eq_ignore_ascii_case(network.trim()) {
            true => table.amount(record, points_are_doubtful),
            false => {
                Err(format!("it is for the network {}, and --network is {}", quoted(named), quoted(network)))
            }
        };
        let given = |column| {
            Some(table.cell(record, column).replace(['\n', '\t'], " ")).filter(|cell| !cell.is_empty())
        };
        let to = given(Column::To).unwrap_or_default();
        sheet.problems.extend(amount.clone().err().map(|message| Problem { line: Some(line), message }));
        sheet.rows.push(Row {
            line,
            to,
            amount: amount.ok(),
            token: given(Column::Token),
            blank_is_coin: blank_is_coin && given(Column::Token).is_none(),
            memo: given(Column::Memo),
            id: given(Column::Id),
            reference: given(Column::Reference),
        });
    }
    if sheet.rows.is_empty() {
        return Err(Error::invalid(format!("{} has no rows", path.display()))
            .hint("write a recipient and an amount on each line"));
    }
    Ok(sheet)
}
