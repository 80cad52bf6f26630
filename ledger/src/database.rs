//! Opens the encrypted file and brings its schema up to date.

use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use agentpay_protocol::home::file_error;
use agentpay_protocol::{Code, Error, Result};
use rusqlite::{Connection, OpenFlags};
use zeroize::Zeroizing;

use crate::Settings;
use crate::tx::{storage, to_json};

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
const MIGRATIONS: &[&str] = &[include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];

pub struct Database(pub(crate) Connection);

impl Database {
    pub fn create(path: &Path, key: &[u8; 32], settings: &Settings) -> Result<Self> {
        let created = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        created.map_err(|error| file_error("create", path, &error))?;
        Self(connect(path, key).map_err(storage)?).initialise(settings)
    }

    /// A ledger that lasts as long as the value does.
    pub fn in_memory(settings: &Settings) -> Result<Self> {
        Self(Connection::open_in_memory().map_err(storage)?).initialise(settings)
    }

    /// A missing or empty file is an error: it must never pass for a fresh budget.
    pub fn open(path: &Path, key: &[u8; 32]) -> Result<Self> {
        let unusable = |cause: &str| {
            Error::new(Code::StorageFailed, format!("the ledger {} {cause}", path.display()))
                .hint("it holds the limits and what was spent; put it back, or restore a backup")
        };
        if !path.exists() {
            return Err(unusable("is missing"));
        }
        let connection = connect(path, key).map_err(|error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::NotADatabase | rusqlite::ErrorCode::DatabaseCorrupt) => {
                unusable("is damaged, or belongs to another vault")
            }
            _ => storage(error),
        })?;
        let database = Self(connection);
        match database.version()? {
            0 => Err(unusable("is empty")),
            version if version > MIGRATIONS.len() => Err(Error::new(
                Code::UnsupportedVersion,
                format!("the ledger has schema version {version}, from a later agentpay"),
            )
            .hint("upgrade agentpay")),
            _ => database.migrate(MIGRATIONS).map(|()| database),
        }
    }

    fn initialise(self, settings: &Settings) -> Result<Self> {
        self.migrate(MIGRATIONS)?;
        self.0.execute("INSERT INTO settings VALUES (1, ?1)", [to_json(settings)?]).map_err(storage)?;
        Ok(self)
    }

    fn version(&self) -> Result<usize> {
        self.0.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(storage)
    }

    fn migrate(&self, migrations: &[&str]) -> Result<()> {
        for (done, script) in migrations.iter().enumerate().skip(self.version()?) {
            let step = self.0.unchecked_transaction().map_err(storage)?;
            step.execute_batch(script).map_err(storage)?;
            step.pragma_update(None, "user_version", done + 1).map_err(storage)?;
            step.commit().map_err(storage)?;
        }
        Ok(())
    }
}

fn connect(path: &Path, key: &[u8; 32]) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    let digits = Zeroizing::new(hex::encode(key));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_runs_once_and_a_failed_one_leaves_the_old_schema() {
        let database = Database::in_memory(&Settings::default()).unwrap();
        let with = |script| [MIGRATIONS, &[script]].concat();
        assert!(database.migrate(&with("CREATE TABLE extra (x); NOT SQL")).is_err());
        assert_eq!(database.version().unwrap(), MIGRATIONS.len());

        database.migrate(&with("CREATE TABLE extra (x)")).unwrap();
        database.migrate(&with("CREATE TABLE extra (x)")).unwrap();
        assert_eq!(database.version().unwrap(), MIGRATIONS.len() + 1);
    }

    #[test]
    fn a_later_schema_and_a_foreign_key_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger.db");
        Database::create(&path, &[1; 32], &Settings::default())
            .unwrap()
            .0
            .pragma_update(None, "user_version", 999)
            .unwrap();
        assert_eq!(Database::open(&path, &[1; 32]).err().unwrap().code, Code::UnsupportedVersion);
        assert!(Database::open(&path, &[2; 32]).err().unwrap().message.contains("another vault"));
    }
}
