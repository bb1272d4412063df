//! The table of histories, with a row for each entry.

use std::sync::Arc;

use rusqlite::{Connection, Result, params};

use super::added::AddedTable;
use super::codes::{self, damaged};
use super::read::StoredOutstations;
use crate::outstation::history::{Entry, Occurrence, SavedHistory, Subject};
use crate::outstation::points::ControlRecord;
use crate::protocol::app::{Command, Control, Crob, Function, Status, Variation};
use crate::protocol::link::Address;
use crate::protocol::point::{Kind, PointId};
use crate::protocol::time::Timestamp;

pub(super) const TABLE: AddedTable = AddedTable {
    name: "history",
    definition: "outstation TEXT, serial INTEGER,
        kind INTEGER NOT NULL, idx INTEGER NOT NULL, name TEXT, unit TEXT NOT NULL,
        occurrence INTEGER NOT NULL, detail BLOB NOT NULL,
        PRIMARY KEY (outstation, serial)",
};

// The codes in the column `occurrence`. They are on users' disks, and never change.
const CHANGE: u8 = 0;
const FORCE: u8 = 1;
const RELEASE: u8 = 2;
const CONTROL: u8 = 3;

/// Adds the entries, and deletes those that they have pushed out.
pub(super) fn put(database: &Connection, outstation: &str, saved: &SavedHistory) -> Result<()> {
    if saved.entries.is_empty() {
        return Ok(());
    }
    database
        .prepare_cached("DELETE FROM history WHERE outstation = ? AND serial < ?")?
        .execute(params![outstation, saved.first_serial as i64])?;
    let mut insert =
        database.prepare_cached("REPLACE INTO history VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
    for entry in &saved.entries {
        let (occurrence, detail) = match &entry.occurrence {
            Occurrence::Change(reading) => (CHANGE, codes::reading_code(reading)),
            Occurrence::Force(reading) => (FORCE, codes::reading_code(reading)),
            Occurrence::Release(reading) => (RELEASE, codes::reading_code(reading)),
            Occurrence::Control(record, scale) => (CONTROL, control_code(record, *scale)),
        };
        let Subject { id, name, unit } = &entry.subject;
        insert.execute(params![
            outstation,
            entry.serial as i64,
            codes::kind_code(id.kind),
            id.index,
            name.as_deref(),
            &**unit,
            occurrence,
            detail,
        ])?;
    }
    Ok(())
}

pub(super) fn read(database: &Connection, outstations: &mut StoredOutstations<'_>) -> Result<()> {
    if !TABLE.exists(database)? {
        return Ok(());
    }
    let query = "SELECT id, serial, kind, idx, history.name, unit, occurrence, detail
                 FROM history JOIN outstations ON outstations.name = outstation
                 ORDER BY outstation, serial";
    outstations.each(query, |saved, row| {
        let id = PointId::new(codes::kind(row.get(2)?)?, row.get(3)?);
        let detail = row.get_ref(7)?.as_blob()?;
        let occurrence = match row.get(6)? {
            CHANGE => Occurrence::Change(codes::reading(id.kind, detail)?),
            FORCE => Occurrence::Force(codes::reading(id.kind, detail)?),
            RELEASE => Occurrence::Release(codes::reading(id.kind, detail)?),
            CONTROL => control(id, detail).ok_or_else(|| damaged("control"))?,
            _ => return Err(damaged("history entry")),
        };
        let subject = Subject {
            id,
            name: row.get_ref(4)?.as_str_or_null()?.map(Arc::from),
            unit: row.get_ref(5)?.as_str()?.into(),
        };
        saved.points.history.entries.push(Entry {
            serial: codes::serial(row.get(1)?)?,
            subject,
            occurrence,
        });
        Ok(())
    })
}

/// Time, master, function, status, scale, the command's fields, and the checksum.
fn control_code(record: &ControlRecord, scale: f64) -> Vec<u8> {
    let mut blob = record.time.millis().to_le_bytes().to_vec();
    blob.extend(record.master.0.to_le_bytes());
    blob.extend([record.function.0, record.status.0]);
    blob.extend(scale.to_le_bytes());
    match record.control.command {
        Command::Binary(crob) => {
            blob.extend([crob.code, crob.count]);
            blob.extend(crob.on_ms.to_le_bytes());
            blob.extend(crob.off_ms.to_le_bytes());
        }
        Command::Analog(variation, value) => {
            blob.extend([variation.group, variation.number]);
            blob.extend(value.to_le_bytes());
        }
    }
    codes::with_checksum(blob)
}

fn control(output: PointId, blob: &[u8]) -> Option<Occurrence> {
    let rest = &mut codes::checked(blob)?;
    let time = Timestamp::from_millis(u64::from_le_bytes(take(rest)?));
    let master = Address(u16::from_le_bytes(take(rest)?));
    let [function, status] = take(rest)?;
    let scale = f64::from_le_bytes(take(rest)?);
    let command = if output.kind == Kind::BinaryOutput {
        let [code, count] = take(rest)?;
        Command::Binary(Crob {
            code,
            count,
            on_ms: u32::from_le_bytes(take(rest)?),
            off_ms: u32::from_le_bytes(take(rest)?),
        })
    } else {
        let [group, number] = take(rest)?;
        let variation = Variation::find(group, number)?;
        Command::Analog(variation, f64::from_le_bytes(take(rest)?))
    };
    let record = ControlRecord {
        time,
        master,
        function: Function(function),
        control: Control {
            has_short_index: false,
            index: output.index,
            command,
        },
        status: Status(status),
    };
    Some(Occurrence::Control(record, scale))
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    let (first, after) = rest.split_first_chunk()?;
    *rest = after;
    Some(*first)
}
