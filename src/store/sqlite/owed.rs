//! The ends of Modbus pulses that are owed to devices.

use rusqlite::{Connection, Result, params};

use super::codes::damaged;
use crate::modbus::{Area, OwedWrite, Write};

pub const TABLE: &str = "
    CREATE TABLE IF NOT EXISTS owed_writes (
        device TEXT NOT NULL, is_coil INTEGER NOT NULL, address INTEGER NOT NULL, words BLOB NOT NULL, mask BLOB) STRICT;";

/// The widest value has this many registers.
const MAX_WORDS: usize = 4;

pub fn replace(database: &Connection, all: &[OwedWrite]) -> Result<()> {
    database.execute("DELETE FROM owed_writes", [])?;
    for OwedWrite { device, write } in all {
        database.execute(
            "INSERT INTO owed_writes VALUES (?, ?, ?, ?, ?)",
            params![
                &**device,
                write.area == Area::Coil,
                write.address,
                octets(&write.words),
                write.mask.as_deref().map(octets),
            ],
        )?;
    }
    Ok(())
}

pub fn read(database: &Connection) -> Result<Vec<OwedWrite>> {
    if !database.table_exists(None, "owed_writes")? {
        return Ok(Vec::new());
    }
    let mut statement =
        database.prepare("SELECT device, is_coil, address, words, mask FROM owed_writes")?;
    let mut rows = statement.query([])?;
    let mut all = Vec::new();
    while let Some(row) = rows.next()? {
        let write = Write {
            area: if row.get(1)? {
                Area::Coil
            } else {
                Area::Holding
            },
            address: row.get(2)?,
            words: words(row.get_ref(3)?.as_blob()?),
            mask: row.get_ref(4)?.as_blob_or_null()?.map(words),
        };
        let length = write.words.len();
        if !(1..=MAX_WORDS).contains(&length)
            || write.mask.as_ref().is_some_and(|mask| mask.len() != length)
        {
            return Err(damaged("pulse"));
        }
        all.push(OwedWrite {
            device: row.get_ref(0)?.as_str()?.into(),
            write,
        });
    }
    Ok(all)
}

fn octets(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn words(octets: &[u8]) -> Vec<u16> {
    let (pairs, _) = octets.as_chunks();
    pairs.iter().copied().map(u16::from_be_bytes).collect()
}
