//! The statements that a commit ran, kept so that they can be run again after a crash.
//!
//! A statement that writes must therefore depend on nothing but its values and the tables.

use agentpay_protocol::Result;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, ToSql};
use serde::{Deserialize, Serialize};

use crate::tx::storage;

/// This and [`Value`] are stored in the redo log, so they never change.
#[derive(Serialize, Deserialize)]
struct Statement<'a> {
    sql: &'a str,
    #[serde(borrow)]
    values: Vec<Value<'a>>,
    rows_changed: usize,
}

#[derive(Serialize, Deserialize)]
enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Blob(&'a [u8]),
}

impl<'a> Value<'a> {
    fn of(output: &'a ToSqlOutput) -> Result<Self> {
        let value = match output {
            ToSqlOutput::Borrowed(value) => *value,
            ToSqlOutput::Owned(value) => value.into(),
            _ => return Err(storage("a value is of a kind that cannot be logged")),
        };
        Ok(match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(number) => Self::Integer(number),
            ValueRef::Text(text) => Self::Text(str::from_utf8(text).map_err(storage)?),
            ValueRef::Blob(bytes) => Self::Blob(bytes),
            ValueRef::Real(_) => return Err(storage("the ledger holds no floats")),
        })
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match *self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
        }))
    }
}

fn run(connection: &Connection, sql: &str, values: &[Value]) -> Result<usize> {
    let mut statement = connection.prepare_cached(sql).map_err(storage)?;
    statement.execute(rusqlite::params_from_iter(values)).map_err(storage)
}

pub struct Writes {
    encoded: Vec<u8>,
    /// Once it is past this, the commit cannot go to the redo log, and no more is kept.
    room: usize,
}

impl Writes {
    pub fn within(room: usize) -> Self {
        Self { encoded: Vec::new(), room }
    }

    /// Returns how many rows it changed.
    pub fn execute(&mut self, connection: &Connection, sql: &str, params: &[&dyn ToSql]) -> Result<usize> {
        let outputs = params.iter().map(ToSql::to_sql).collect::<Result<Vec<_>, _>>().map_err(storage)?;
        let values = outputs.iter().map(Value::of).collect::<Result<Vec<_>>>()?;
        let rows_changed = run(connection, sql, &values)?;
        if rows_changed > 0 && self.encoded.len() <= self.room {
            postcard::to_io(&Statement { sql, values, rows_changed }, &mut self.encoded).map_err(storage)?;
        }
        Ok(rows_changed)
    }

    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    /// A point to go back to, where a job fails.
    pub fn mark(&self) -> usize {
        self.encoded.len()
    }

    pub fn undo_to(&mut self, mark: usize) {
        self.encoded.truncate(mark);
    }

    /// All of them as one record, unless they are too many.
    pub fn record(&self) -> Option<&[u8]> {
        (self.encoded.len() <= self.room).then_some(&self.encoded)
    }
}

pub fn redo(connection: &Connection, mut record: &[u8]) -> Result<()> {
    while !record.is_empty() {
        let (statement, rest) = postcard::take_from_bytes::<Statement>(record).map_err(storage)?;
        if run(connection, statement.sql, &statement.values)? != statement.rows_changed {
            return Err(storage("its redo log does not fit its tables"));
        }
        record = rest;
    }
    Ok(())
}
