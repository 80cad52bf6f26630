//! From an upload to lines with their names resolved. Rows are counted before any is built.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use agentpay_ledger::{Agent, Network, Settings};
use agentpay_payments::checks::checked_category;
use agentpay_payments::names;
use agentpay_protocol::batch::{Batch, MAX_PROBLEMS, MAX_ROWS, Problem, Row, refusal};
use agentpay_protocol::call::Labels;
use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use serde::Deserializer;
use serde::de::{self, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::names::Names;
use super::order::{Line, Order, ROWS_PER_JOB, short_hash};
use super::stated;
use crate::rails;

const MAX_ROW_BYTES: usize = 8 * 1024;
const MAX_WARNINGS: usize = 1_000;

fn not_rows() -> Error {
    Error::invalid("the rows that were uploaded are not a JSON array of rows")
}

/// Collects the elements of an array unparsed, and stops at the first one too many.
struct Splitter<'a, 'de>(&'a mut Vec<&'de RawValue>);

impl<'de> Visitor<'de> for Splitter<'_, 'de> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array of rows")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(row) = elements.next_element()? {
            self.0.push(row);
            if self.0.len() > MAX_ROWS {
                return Err(de::Error::custom("too many rows"));
            }
        }
        Ok(())
    }
}

/// The text of each row.
pub fn split(upload: &[u8]) -> Result<Vec<&RawValue>> {
    let mut rows = Vec::new();
    let mut reader = serde_json::Deserializer::from_slice(upload);
    let is_array = reader.deserialize_seq(Splitter(&mut rows)).is_ok() && reader.end().is_ok();
    if rows.len() > MAX_ROWS || (is_array && rows.is_empty()) {
        return Err(Error::invalid(format!("a batch has from 1 to {MAX_ROWS} rows")));
    }
    if !is_array {
        return Err(not_rows());
    }
    Ok(rows)
}

pub struct Resolved {
    /// Those that can be paid.
    pub lines: Vec<Line>,
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
    /// The client could not read a row's amount, and has the problem to tell itself.
    pub lacks_an_amount: bool,
}

/// The rows so far that pay one amount of one token to one payee.
struct Equals {
    first_line: usize,
    count: usize,
}

struct Resolver<'a> {
    settings: &'a Settings,
    agent: &'a Agent,
    network: &'a Network,
    names: &'a Names,
    default_token: Option<&'a str>,
    category: Option<String>,
    now: Timestamp,
    /// By the hash of what they pay.
    equals: HashMap<String, Equals>,
    /// The line of each id, by the id's hash.
    ids: HashMap<String, usize>,
    warnings: Vec<String>,
    warnings_left_out: usize,
    currency_warnings: BTreeSet<String>,
}

impl Resolver<'_> {
    /// Counts the row among those that pay the same, and returns how many there now are.
    fn count_equal(&mut self, pays: &str, line: usize) -> usize {
        let equals = self.equals.entry(short_hash(pays)).or_insert(Equals { first_line: line, count: 0 });
        equals.count += 1;
        if equals.count > 1 && self.warnings.len() < MAX_WARNINGS {
            self.warnings
                .push(format!("line {line} pays the same as line {}; both are paid", equals.first_line));
        } else if equals.count > 1 {
            self.warnings_left_out += 1;
        }
        equals.count
    }

    /// Nothing for a row that is right but for its missing amount.
    fn line(&mut self, row: Row, bytes: usize) -> Result<Option<Line>> {
        if bytes > MAX_ROW_BYTES {
            return Err(Error::invalid("it is longer than 8 KB; shorten its cells"));
        }
        if row.to.is_empty() {
            return Err(Error::invalid("it has no recipient"));
        }
        let context = rails::context(self.settings, self.network)?;
        stated::check_network(&context, &row)?;
        // With its prefix or without, an address makes the same row.
        let payee = context.without_prefix(&row.to)?;
        let named = self.names.of(self.settings, payee)?;
        let payee_name = named.as_ref().map(|payee| payee.name.clone());
        let to = String::from(match named {
            Some(payee) => payee.account,
            None => context.address(payee)?,
        });
        let token = stated::token(&context, &row, self.default_token)?;
        let Some(amount) = row.amount else { return Ok(None) };
        self.currency_warnings.extend(stated::check_token(&context, &row, &token)?);
        if let Some(id) = &row.id
            && let Some(first) = self.ids.insert(short_hash(id), row.line)
        {
            return Err(Error::invalid(format!("its id is also on line {first}")));
        }
        // Stored rows are found by these two texts, so they never change.
        let network = &self.network.id;
        let pays_to = |payee: &str| format!("{network} {} {payee} {amount}", token.asset.id);
        let pays = pays_to(payee_name.as_deref().unwrap_or(&to));
        let count = self.count_equal(&pays, row.line);
        let is_named = !payee.eq_ignore_ascii_case(&to);
        let mut by_name = is_named
            .then(|| format!("name {} {network} {} {amount} {count}", row.to.to_lowercase(), token.asset.id));
        if payee_name.is_some() {
            // The key that the row would have with the address in its cell.
            by_name = Some(short_hash(format!("{} {count}", pays_to(&to))));
        }
        let labels = Labels {
            memo: row.memo,
            category: self.category.clone(),
            reference: row.reference,
            ..Labels::default()
        };
        let key = short_hash(format!("{pays} {count}"));
        let order = Order { key, asset: token.asset, to, amount, labels, id: row.id, by_name, payee_name };
        order.draft(self.settings, self.agent, self.now)?;
        Ok(Some(Line { number: row.line, symbol: token.symbol, order }))
    }
}

pub async fn resolve(
    settings: &Settings,
    agent: &Agent,
    batch: &Batch,
    rows: Vec<&RawValue>,
    names: &Names,
    now: Timestamp,
) -> Result<Resolved> {
    let mut resolver = Resolver {
        settings,
        agent,
        network: names::network(settings, &batch.network)?,
        names,
        default_token: batch.token.as_deref(),
        // Every row gets a copy, so it is bounded first.
        category: checked_category(batch.category.clone())?,
        now,
        equals: HashMap::new(),
        ids: HashMap::new(),
        warnings: Vec::new(),
        warnings_left_out: 0,
        currency_warnings: BTreeSet::new(),
    };
    let mut lines = Vec::with_capacity(rows.len());
    let mut problems = Vec::new();
    let mut lacks_an_amount = false;
    for texts in rows.chunks(ROWS_PER_JOB) {
        for text in texts {
            let row: Row = serde_json::from_str(text.get()).map_err(|_| not_rows())?;
            let number = row.line;
            match resolver.line(row, text.get().len()) {
                Ok(Some(line)) => lines.push(line),
                Ok(None) => lacks_an_amount = true,
                Err(error) => problems.push(Problem { line: Some(number), message: error.message }),
            }
        }
        if problems.len() > MAX_PROBLEMS {
            return Err(refusal(Code::InvalidInput, problems));
        }
        if rows.len() > ROWS_PER_JOB {
            // Other calls get their turn on this thread. It needs no runtime.
            tokio::task::yield_now().await;
        }
    }
    let mut warnings = Vec::from_iter(resolver.currency_warnings);
    warnings.extend(resolver.warnings);
    if resolver.warnings_left_out > 0 {
        warnings.push(format!("{} more lines pay the same as an earlier one", resolver.warnings_left_out));
    }
    Ok(Resolved { lines, problems, warnings, lacks_an_amount })
}
