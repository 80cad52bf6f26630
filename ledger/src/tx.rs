//! What a job sees of the ledger.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use agentpay_protocol::{Code, Error, Result};
use jiff::Timestamp;
use rusqlite::{Connection, OptionalExtension, Params, Row, ToSql, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use crate::meter_cache::MeterCache;
use crate::packing::Stored;
use crate::payment_cache::PaymentCache;
use crate::{Blame, Committed, Compile, Config, Headings, Settings};

/// One job's part of a transaction. If the job fails, all that it did is undone.
pub struct Tx<'a> {
    pub(crate) connection: &'a Connection,
    /// Whether the transaction has changed a row.
    pub(crate) has_written: Cell<bool>,
    pub(crate) cache: &'a RefCell<MeterCache>,
    pub(crate) payments: &'a RefCell<PaymentCache>,
    pub(crate) compile: Compile,
    pub(crate) headings: Option<Headings>,
    pub(crate) config: Arc<Config>,
    pub(crate) committed: Committed,
    pub(crate) wall: Timestamp,
    pub(crate) has_news: Cell<bool>,
    pub(crate) to_freeze: RefCell<Vec<Blame>>,
    /// One instant for the whole job. It never goes back from one job to the next.
    pub now: Timestamp,
}

pub(crate) fn storage(error: impl std::fmt::Display) -> Error {
    Error::new(Code::StorageFailed, format!("the ledger cannot be read or written: {error}"))
        .hint("check the disk and its free space; nothing is signed until the ledger can record it")
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<String> {
    // Room for a payment, so that the text is not moved as it grows.
    let mut text = Vec::with_capacity(4_096);
    serde_json::to_writer(&mut text, value).map_err(Error::internal)?;
    String::from_utf8(text).map_err(Error::internal)
}

pub(crate) fn from_json<T: DeserializeOwned>(text: &str) -> Result<T> {
    serde_json::from_str(text).map_err(storage)
}

impl Tx<'_> {
    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.config)
    }

    /// `newborn` is the id of a rule that covers only a new agent, and so has no past to count.
    pub fn set_settings(&mut self, settings: Settings, newborn: Option<&str>) -> Result<()> {
        self.config = Arc::new(Config::new(settings, self.compile)?);
        self.committed.settings_changed = true;
        self.save_settings()?;
        self.sync_meters(newborn)
    }

    /// For a change that only stops things, while the disk takes nothing. It is saved with the next write.
    pub fn set_settings_in_memory(&mut self, settings: Settings) -> Result<()> {
        self.config = Arc::new(Config::new(settings, self.compile)?);
        self.committed.settings_changed = true;
        self.committed.settings_unsaved = true;
        Ok(())
    }

    pub(crate) fn save_settings(&self) -> Result<()> {
        self.execute("UPDATE settings SET body = ?1", params![to_json(&self.config.settings)?])?;
        Ok(())
    }

    /// Changes nothing, but makes the commit write.
    pub fn touch(&self) -> Result<()> {
        self.execute("UPDATE clock SET latest = latest", params![])?;
        Ok(())
    }

    pub fn request_was_seen(&self, id: Uuid) -> Result<bool> {
        self.exists("SELECT 1 FROM requests WHERE id = ?1", [id.as_bytes()])
    }

    /// Uses up a request id. False if it was used before.
    pub fn accept_request(&self, id: Uuid, expires_at: Timestamp) -> Result<bool> {
        let params = params![id.as_bytes(), expires_at.as_millisecond()];
        Ok(self.execute("INSERT OR IGNORE INTO requests VALUES (?1, ?2)", params)? == 1)
    }

    /// Ids are kept until the system's date has passed them too, so resetting the clock revives none.
    pub(crate) fn forget_expired_requests(&self) -> Result<()> {
        let cutoff = self.now.min(self.wall).as_millisecond();
        self.execute("DELETE FROM requests WHERE expires_at < ?1", params![cutoff])?;
        Ok(())
    }

    /// Returns how many rows it changed. Every write goes through here, or it might not be committed.
    pub(crate) fn execute(&self, sql: &str, params: &[&dyn ToSql]) -> Result<usize> {
        // A read that fails can end the transaction too. A write after that would reach the file by itself.
        if self.connection.is_autocommit() {
            return Err(storage("an earlier read or write failed"));
        }
        let mut statement = self.connection.prepare_cached(sql).map_err(storage)?;
        let rows_changed = statement.execute(params).map_err(storage)?;
        if rows_changed > 0 {
            self.has_written.set(true);
        }
        Ok(rows_changed)
    }

    pub(crate) fn exists(&self, sql: &str, params: impl Params) -> Result<bool> {
        let mut statement = self.connection.prepare_cached(sql).map_err(storage)?;
        statement.exists(params).map_err(storage)
    }

    pub(crate) fn row<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        let mut statement = self.connection.prepare_cached(sql).map_err(storage)?;
        statement.query_row(params, read).optional().map_err(storage)
    }

    pub(crate) fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let mut statement = self.connection.prepare_cached(sql).map_err(storage)?;
        let rows = statement.query_map(params, read).map_err(storage)?;
        rows.collect::<rusqlite::Result<_>>().map_err(storage)
    }

    /// The rows of a query whose one column is JSON.
    pub(crate) fn documents<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Vec<T>> {
        let stored: Vec<Stored> = self.rows(sql, params, |row| row.get(0))?;
        stored.iter().map(Stored::read).collect()
    }

    pub(crate) fn document<T: DeserializeOwned>(&self, sql: &str, params: impl Params) -> Result<Option<T>> {
        match self.row(sql, params, |row| row.get::<_, Stored>(0))? {
            Some(stored) => Ok(Some(stored.read()?)),
            None => Ok(None),
        }
    }
}
