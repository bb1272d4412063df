//! Tables that format 2 has gained since it was first released. A store that lacks one is whole,
//! and gets it when it is started.
//!
//! An earlier release ignores these tables, and numbers outstations afresh as it writes. So each
//! that is about an outstation has the column `outstation`, with the outstation's name.

use rusqlite::{Connection, Result};

use super::{history, owed};

pub(super) struct AddedTable {
    pub name: &'static str,
    /// Its columns and primary key.
    pub definition: &'static str,
}

const ADDED_TABLES: [AddedTable; 1] = [history::TABLE];

impl AddedTable {
    /// A store is read before it is started, so a reader must ask.
    pub fn exists(&self, database: &Connection) -> Result<bool> {
        database.table_exists(None, self.name)
    }
}

/// Creates those that are missing, and deletes the rows of outstations that an earlier release has
/// removed.
pub fn prepare(database: &Connection) -> Result<()> {
    database.execute_batch(owed::TABLE)?;
    for AddedTable { name, definition } in ADDED_TABLES {
        database.execute_batch(&format!(
            "CREATE TABLE IF NOT EXISTS {name} ({definition}) STRICT, WITHOUT ROWID;
             DELETE FROM {name} WHERE outstation NOT IN (SELECT name FROM outstations);"
        ))?;
    }
    Ok(())
}

pub(super) fn remove(database: &Connection, outstation: &str) -> Result<()> {
    for AddedTable { name, .. } in ADDED_TABLES {
        let statement = format!("DELETE FROM {name} WHERE outstation = ?");
        database.prepare_cached(&statement)?.execute([outstation])?;
    }
    Ok(())
}
