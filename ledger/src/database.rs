//! The encrypted file, and how a commit to it becomes durable.
//!
//! One SQLite transaction stays open over many commits, each of which is on disk in the redo log.
//! A *fold* commits that transaction and starts the log anew, so a page is encrypted and written once
//! for hundreds of payments. After any failure the transaction is made again from the log.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use agentpay_protocol::home::file_error;
use agentpay_protocol::{Code, Error, Result};
use rusqlite::backup::Backup;
use rusqlite::{Connection, OpenFlags};
use zeroize::Zeroizing;

use crate::mark::{Mark, MarkFile};
use crate::redo_log::{Epoch, RedoLog};
use crate::schema::{self, FIRST_WITH_REDO_LOG, MIGRATIONS};
use crate::tx::{storage, to_json};
use crate::writes::{self, Writes};
use crate::{Headings, Settings};

pub struct Database {
    connection: Connection,
    /// Without one, as in memory or on a disk too full for it, each commit is a fold.
    log: Option<RedoLog>,
    /// A ledger in memory has none.
    pub(crate) mark: Option<MarkFile>,
    pub(crate) headings: Option<Headings>,
}

fn log_path(path: &Path) -> PathBuf {
    path.with_extension("db-redo")
}

fn unusable(path: &Path, cause: &str) -> Error {
    Error::new(Code::StorageFailed, format!("the ledger {} {cause}", path.display()))
        .hint("it holds the limits and what was spent; put it back, or restore a backup")
}

impl Database {
    pub fn create(path: &Path, key: &[u8; 32], settings: &Settings) -> Result<Self> {
        let created = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        created.map_err(|error| file_error("create", path, &error))?;
        let mut database = Self::initialise(connect(path, key).map_err(storage)?, settings)?;
        database.mark = MarkFile::beside(path, key);
        Ok(database)
    }

    /// A ledger that lasts as long as the value does.
    pub fn in_memory(settings: &Settings) -> Result<Self> {
        Self::initialise(connect_in_memory().map_err(storage)?, settings)
    }

    pub(crate) fn copy_to_memory(&mut self) -> Result<Self> {
        // SQLite copies nothing while a transaction is open.
        self.make_whole()?;
        let mut copy = connect_in_memory().map_err(storage)?;
        Backup::new(&self.connection, &mut copy).and_then(|backup| backup.step(-1)).map_err(storage)?;
        Ok(Self::with(copy, None))
    }

    /// A missing or empty file is an error: it must never pass for a fresh budget.
    pub fn open(path: &Path, key: &[u8; 32]) -> Result<Self> {
        if !path.exists() {
            return Err(unusable(path, "is missing"));
        }
        let connection = connect(path, key).map_err(|error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::NotADatabase | rusqlite::ErrorCode::DatabaseCorrupt) => {
                unusable(path, "is damaged, or belongs to another vault")
            }
            _ => storage(error),
        })?;
        let version = schema::version(&connection)?;
        if version == 0 {
            return Err(unusable(path, "is empty"));
        }
        if version > MIGRATIONS.len() {
            let message = format!("the ledger has schema version {version}, from a later agentpay");
            return Err(Error::new(Code::UnsupportedVersion, message).hint("upgrade agentpay"));
        }
        let log = match if version < FIRST_WITH_REDO_LOG { None } else { epoch(&connection)? } {
            Some(epoch) => Some(resume(path, key, epoch)?),
            None => RedoLog::create(&log_path(path), key).ok(),
        };
        let mut database = Self::with(connection, log);
        database.mark = MarkFile::beside(path, key);
        if (FIRST_WITH_REDO_LOG..MIGRATIONS.len()).contains(&version) {
            // The log's statements are for the tables that they were written to.
            database.make_whole()?;
        }
        schema::migrate(&database.connection, MIGRATIONS)?;
        database.begin().map(|()| database)
    }

    /// Opens a ledger that was unpacked from a backup, which has no mark.
    pub fn open_restored(path: &Path, key: &[u8; 32]) -> Result<Self> {
        let mut database = Self::open(path, key)?;
        if let Some(mark) = &mut database.mark {
            mark.write(Mark::default()).map_err(storage)?;
        }
        Ok(database)
    }

    /// Keeps the daily sums under these headings.
    #[must_use]
    pub fn summing(mut self, headings: Headings) -> Self {
        self.headings = Some(headings);
        self
    }

    fn with(connection: Connection, log: Option<RedoLog>) -> Self {
        connection.set_prepared_statement_cache_capacity(256);
        Self { connection, log, mark: None, headings: None }
    }

    fn initialise(connection: Connection, settings: &Settings) -> Result<Self> {
        schema::migrate(&connection, MIGRATIONS)?;
        connection.execute("INSERT INTO settings VALUES (1, ?1)", [to_json(settings)?]).map_err(storage)?;
        Ok(Self::with(connection, None))
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    /// For a statement that starts or ends a transaction or a savepoint.
    pub(crate) fn control(&self, sql: &str) -> Result<()> {
        self.connection.prepare_cached(sql).and_then(|mut it| it.execute([])).map(drop).map_err(storage)
    }

    pub(crate) fn no_writes(&self) -> Writes {
        Writes::within(self.log.as_ref().map_or(0, RedoLog::room))
    }

    /// Sees to it that a transaction is open, with all that was committed in it.
    pub(crate) fn begin(&self) -> Result<()> {
        if !self.connection.is_autocommit() {
            return Ok(());
        }
        let records = self.log.as_ref().map(RedoLog::records).transpose().map_err(storage)?;
        self.control("BEGIN")?;
        let redone = records.iter().flatten().try_for_each(|record| writes::redo(&self.connection, record));
        redone.inspect_err(|_| self.abandon())
    }

    /// Returns once these writes, which the open transaction has run, are on disk.
    pub(crate) fn commit(&mut self, writes: &Writes) -> Result<()> {
        match (&mut self.log, writes.record()) {
            _ if writes.is_empty() => Ok(()),
            (Some(log), Some(record)) => log.append(record).map_err(storage),
            _ => self.fold_and_go_on(),
        }
    }

    /// Undoes what was not committed.
    pub(crate) fn abandon(&self) {
        // It fails where the transaction has already ended by itself.
        let _ = self.control("ROLLBACK");
    }

    pub(crate) fn wants_room(&self) -> bool {
        self.log.as_ref().is_some_and(RedoLog::is_nearly_full)
    }

    /// Folds if the log is nearly full, or may hold a write that failed. If it cannot, the next write reports that.
    pub(crate) fn make_room(&mut self) {
        if self.wants_room() {
            let _ = self.begin().and_then(|()| self.fold_and_go_on());
        }
    }

    /// Until the next write, the file and its WAL hold everything, and open without the redo log.
    pub(crate) fn make_whole(&mut self) -> Result<()> {
        self.begin().and_then(|()| self.fold(None))
    }

    fn fold_and_go_on(&mut self) -> Result<()> {
        self.fold(self.log.is_some().then(|| uuid::Uuid::new_v4().into_bytes()))
    }

    /// The log's commits and the name of its next epoch reach the file together, so none is run twice.
    fn fold(&mut self, next: Option<Epoch>) -> Result<()> {
        // A commit that fails may be on disk all the same, and would hide whatever the old epoch gained after it.
        self.log.iter_mut().for_each(RedoLog::stop_taking);
        let named = self.connection.execute("UPDATE redo SET epoch = ?1 WHERE epoch IS NOT ?1", [next]);
        named.map_err(storage).and_then(|_| self.control("COMMIT")).inspect_err(|_| self.abandon())?;
        self.log.iter_mut().for_each(|log| log.begin(next));
        Ok(())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // A panic may have left a job half done. Where this is skipped or fails, the log still has everything.
        if !std::thread::panicking() {
            let _ = self.make_whole();
        }
    }
}

fn epoch(connection: &Connection) -> Result<Option<Epoch>> {
    connection.query_row("SELECT epoch FROM redo", [], |row| row.get(0)).map_err(storage)
}

fn resume(path: &Path, key: &[u8; 32], epoch: Epoch) -> Result<RedoLog> {
    let log_path = log_path(path);
    let resumed = RedoLog::open(&log_path, key).and_then(|mut log| log.resume(epoch).map(|()| log));
    resumed.map_err(|error| {
        unusable(path, &format!("was not closed, and needs its newest part, {}: {error}", log_path.display()))
    })
}

fn connect(path: &Path, key: &[u8; 32]) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    let digits = Zeroizing::new(const_hex::encode(key));
    connection.execute_batch(&Zeroizing::new(format!("PRAGMA key = \"x'{}'\"", *digits)))?;
    // Without it, SQLite compiles a statement anew whenever a bound value might suit a partial index.
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    // Temporary files would not be encrypted, so there are none.
    connection.execute_batch(
        "PRAGMA cipher_log_level = NONE; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
         PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -8192;
         PRAGMA wal_autocheckpoint = 4000;",
    )?;
    Ok(connection)
}

fn connect_in_memory() -> rusqlite::Result<Connection> {
    let connection = Connection::open_in_memory()?;
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(connection)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_schema_and_a_foreign_key_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger.db");
        Database::create(&path, &[1; 32], &Settings::default())
            .unwrap()
            .connection
            .pragma_update(None, "user_version", 999)
            .unwrap();
        assert_eq!(Database::open(&path, &[1; 32]).err().unwrap().code, Code::UnsupportedVersion);
        assert!(Database::open(&path, &[2; 32]).err().unwrap().message.contains("another vault"));
    }
}
