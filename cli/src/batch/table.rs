//! Finds the table in a file: its delimiter, its header and its records, each with its line in the file.

use agentpay_protocol::batch::MAX_ROWS;
use agentpay_protocol::text::quoted;
use agentpay_protocol::{Code, Error, Result};

use super::number;

const DELIMITERS: [u8; 4] = *b"\t;,|";
const LINES_BEFORE_HEADER: usize = 30;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Column {
    To,
    Amount,
    Token,
    Memo,
    Id,
    Reference,
    Network,
    Ignored,
}

const NAMES: [(Column, &[&str]); 7] = [
    (
        Column::To,
        &[
            "to",
            "address",
            "recipient",
            "receiver",
            "toaddress",
            "recipientaddress",
            "receiveraddress",
            "walletaddress",
            "wallet",
            "payee",
        ],
    ),
    (Column::Amount, &["amount", "value"]),
    (
        Column::Token,
        &["token", "tokenaddress", "tokensymbol", "asset", "currency", "currencycode", "symbol", "coin"],
    ),
    (Column::Memo, &["memo"]),
    (Column::Id, &["id"]),
    (Column::Reference, &["reference"]),
    (Column::Network, &["network", "networkname", "chain", "chainid"]),
];
/// To pass over one of these could pay something other than the row says.
const UNSAFE_TO_IGNORE: [&str; 8] =
    ["token", "currency", "asset", "network", "chain", "decimals", "amountwei", "unit"];

pub struct Record {
    pub line: usize,
    /// Trimmed, and without the empty ones at the end.
    pub cells: Vec<String>,
    pub has_open_quote: bool,
}

/// What a blank token cell stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum BlankToken {
    /// The token of `--token`, as in our own layout.
    Default,
    /// The network's coin, as in Safe's layout.
    Coin,
    /// Either: the layout is like Safe's, and may be another tool's.
    Doubtful,
}

pub struct Table {
    pub delimiter: u8,
    pub columns: Vec<Column>,
    pub has_header: bool,
    pub blank_token: BlankToken,
    pub records: Vec<Record>,
    pub warnings: Vec<String>,
}

fn is_blank(c: char) -> bool {
    c.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&c)
}

pub fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut raw, mut start, mut line) = (csv::StringRecord::new(), 0, 1);
    let next = move || {
        reader.read_record(&mut raw).ok().filter(|has_read| *has_read)?;
        let source = text.get(start..reader.position().byte() as usize)?;
        let first = line + source.bytes().take_while(|byte| *byte == b'\n').count();
        (start, line) = (start + source.len(), line + source.matches('\n').count());
        // A space before a quote keeps the reader from seeing the cell as quoted.
        let unquoted = |cell: &str| {
            cell.strip_prefix('"')
                .and_then(|it| it.strip_suffix('"'))
                .unwrap_or(cell)
                .trim_matches(is_blank)
                .to_owned()
        };
        let mut cells: Vec<String> = raw
            .iter()
            .map(|cell| {
                if cell.starts_with(' ') {
                    unquoted(cell.trim_matches(is_blank))
                } else {
                    cell.trim_matches(is_blank).into()
                }
            })
            .collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        Some(Record {
            line: first,
            cells,
            has_open_quote: source.matches('"').count() % 2 == 1 && raw.as_slice().contains('\n'),
        })
    };
    std::iter::from_fn(next).filter(|record| !record.cells.is_empty())
}

fn bare(name: &str) -> String {
    name.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

/// `Amount (USDC)` is the amount only where that is the token that was asked for.
fn column(cell: &str, token: Option<&str>) -> Column {
    let name = bare(cell);
    if token.is_some_and(|token| name == format!("amount{}", bare(token))) {
        return Column::Amount;
    }
    NAMES
        .iter()
        .find(|(_, names)| names.contains(&name.as_str()))
        .map_or(Column::Ignored, |(column, _)| *column)
}

/// A title is passed over. With a number beside it, it could also be a contact's row, so that is said.
fn above_header(record: &Record) -> Result<Option<String>> {
    if record.cells.len() > 1 && record.cells.iter().any(|cell| cell.to_lowercase().starts_with("0x")) {
        let message = format!("line {} stands above the header, and looks like a payment", record.line);
        return Err(Error::invalid(message).hint("move it below the header, or remove it"));
    }
    let has_amount = record.cells.iter().any(|cell| number::read(cell, false).is_ok());
    Ok(has_amount.then(|| format!("line {} stands above the header, and is not paid", record.line)))
}

/// Refuses a first row that names only one of the two columns.
fn require_no_half_header(first: &Record, token: Option<&str>) -> Result<()> {
    let names = |wanted| first.cells.iter().any(|cell| column(cell, token) == wanted);
    let missing = match (names(Column::To), names(Column::Amount)) {
        _ if first.cells.iter().any(|cell| cell.starts_with(|c: char| c.is_ascii_digit())) => return Ok(()),
        (true, _) => "amount or value",
        (_, true) => "to, address, recipient or receiver",
        _ => return Ok(()),
    };
    Err(Error::invalid(format!("line {}: the header has no column called {missing}", first.line))
        .hint("rename that column"))
}

fn checked_header(header: &Record, columns: &[Column]) -> Result<Vec<String>> {
    let (mut warnings, refusal) =
        (Vec::new(), |cause: String| Error::invalid(format!("line {}: {cause}", header.line)));
    for (index, (cell, column)) in
        header.cells.iter().zip(columns).enumerate().filter(|(_, (cell, _))| !cell.is_empty())
    {
        let name = bare(cell);
        if *column != Column::Ignored {
            if let Some(first) = columns[..index].iter().position(|other| other == column) {
                return Err(refusal(format!(
                    "the columns {} and {} mean the same",
                    quoted(&header.cells[first]),
                    quoted(cell)
                ))
                .hint("rename or remove one"));
            }
        } else if UNSAFE_TO_IGNORE.iter().any(|known| {
            (known.len() > 4 && name.contains(known))
                || strsim::damerau_levenshtein(known, &name) <= known.len() / 5
        }) {
            return Err(refusal(format!(
                "the column {} is not understood, and may change what a row pays",
                quoted(cell)
            ))
            .hint("rename it to token or network if it is that, and else remove it"));
        } else {
            warnings.push(format!("the column {} is not used", quoted(cell)));
        }
    }
    Ok(warnings)
}

/// Safe's columns are `token_address,receiver,amount`. A first column of tokens may be that one, renamed.
fn blank_token(header: &Record, columns: &[Column]) -> BlankToken {
    let has = |name: &str| header.cells.iter().any(|cell| bare(cell) == name);
    let first_used = columns.iter().find(|column| **column != Column::Ignored);
    if has("tokenaddress") && has("receiver") {
        BlankToken::Coin
    } else if has("tokenaddress") || first_used == Some(&Column::Token) {
        BlankToken::Doubtful
    } else {
        BlankToken::Default
    }
}

fn find_header(text: &str, delimiter: u8, token: Option<&str>) -> Option<(Record, Vec<Column>)> {
    records(text, delimiter).take(LINES_BEFORE_HEADER).find_map(|record| {
        let columns: Vec<Column> = record.cells.iter().map(|cell| column(cell, token)).collect();
        (columns.contains(&Column::To) && columns.contains(&Column::Amount)).then_some((record, columns))
    })
}

pub fn find(text: &str, token: Option<&str>) -> Result<Table> {
    // Spreadsheets may name the delimiter on a first line.
    let named =
        text.get(..6).and_then(|start| start.strip_prefix("sep=")?.strip_suffix('\n')?.bytes().next());
    let (text, candidates) =
        named.map_or((text, DELIMITERS.to_vec()), |delimiter| (&text[5..], vec![delimiter]));
    let header =
        candidates.iter().find_map(|delimiter| Some((*delimiter, find_header(text, *delimiter, token)?)));
    let mut table = Table {
        delimiter: b',',
        columns: vec![Column::To, Column::Amount, Column::Token, Column::Memo, Column::Id],
        has_header: false,
        blank_token: BlankToken::Default,
        records: Vec::new(),
        warnings: Vec::new(),
    };
    let mut header_line = 0;
    if let Some((delimiter, (header, columns))) = header {
        let above = records(text, delimiter).take_while(|record| record.line < header.line);
        let titles: Vec<String> =
            above.filter_map(|record| above_header(&record).transpose()).collect::<Result<_>>()?;
        (table.warnings, header_line) = ([titles, checked_header(&header, &columns)?].concat(), header.line);
        table.blank_token = blank_token(&header, &columns);
        (table.delimiter, table.columns, table.has_header) = (delimiter, columns, true);
    } else {
        // The mark that follows the first recipient is the delimiter, whatever later cells hold.
        let first = text
            .lines()
            .find(|line| !line.starts_with('#') && line.bytes().any(|byte| byte.is_ascii_alphanumeric()))
            .unwrap_or_default();
        table.delimiter = first.bytes().find(|byte| candidates.contains(byte)).unwrap_or(b',');
        records(text, table.delimiter).take(1).try_for_each(|first| require_no_half_header(&first, token))?;
    }
    table.records = records(text, table.delimiter)
        .skip_while(|record| record.line <= header_line)
        .take(MAX_ROWS + 1)
        .collect();
    if table.records.len() > MAX_ROWS {
        return Err(Error::new(Code::PayloadTooLarge, "the file has more than 100,000 rows").hint("split it"));
    }
    Ok(table)
}
