//! The versions of the ledger's tables.

use agentpay_protocol::Result;
use rusqlite::Connection;

use crate::tx::storage;

/// Entry `n` takes the schema from version `n` to `n + 1`. A released entry never changes.
pub const MIGRATIONS: &[&str] = &[
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
    include_str!("migrations/4.sql"),
    include_str!("migrations/5.sql"),
    include_str!("migrations/6.sql"),
    include_str!("migrations/7.sql"),
    include_str!("migrations/8.sql"),
    include_str!("migrations/9.sql"),
];

pub fn version(connection: &Connection) -> Result<usize> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(storage)
}

pub fn migrate(connection: &Connection, migrations: &[&str]) -> Result<()> {
    for (done, script) in migrations.iter().enumerate().skip(version(connection)?) {
        let step = connection.unchecked_transaction().map_err(storage)?;
        step.execute_batch(script).map_err(storage)?;
        step.pragma_update(None, "user_version", done + 1).map_err(storage)?;
        step.commit().map_err(storage)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_runs_once_and_a_failed_one_leaves_the_old_schema() {
        let connection = Connection::open_in_memory().unwrap();
        let with = |script| [MIGRATIONS, &[script]].concat();
        assert!(migrate(&connection, &with("CREATE TABLE extra (x); NOT SQL")).is_err());
        assert_eq!(version(&connection).unwrap(), MIGRATIONS.len());

        migrate(&connection, &with("CREATE TABLE extra (x)")).unwrap();
        migrate(&connection, &with("CREATE TABLE extra (x)")).unwrap();
        assert_eq!(version(&connection).unwrap(), MIGRATIONS.len() + 1);
    }
}
