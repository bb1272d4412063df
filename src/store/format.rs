//! Format 1 of the store: its tables, and how state is written to and read from them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use rusqlite::{Connection, Error, Result, Row, params};

use super::Content;
use crate::outstation::events::{LaneId, Queued};
use crate::outstation::points::Reading;
use crate::outstation::saved::{QueueChange, Saved, SavedMaster, SavedPoint, SavedPoints};
use crate::protocol::little_endian;
use crate::protocol::point::{Classes, Flags, Kind, PointId, Value};
use crate::protocol::time::{Era, Stamp, Stamper, Timestamp};

pub const VERSION: i64 = 1;
/// "DNP3" in ASCII.
pub const APPLICATION_ID: i64 = 0x444E_5033;

pub const TABLES: &str = "
    CREATE TABLE outstations (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE) STRICT;
    CREATE TABLE points (
        outstation INTEGER, kind INTEGER, idx INTEGER,
        reading BLOB NOT NULL, reported INTEGER NOT NULL, deadband REAL, classes INTEGER,
        PRIMARY KEY (outstation, kind, idx)) STRICT, WITHOUT ROWID;
    CREATE TABLE attributes (
        outstation INTEGER, variation INTEGER, text TEXT NOT NULL,
        PRIMARY KEY (outstation, variation)) STRICT, WITHOUT ROWID;
    CREATE TABLE events (
        outstation INTEGER, master TEXT, lane INTEGER, serial INTEGER, idx INTEGER NOT NULL, reading BLOB NOT NULL,
        PRIMARY KEY (outstation, master, lane, serial)) STRICT, WITHOUT ROWID;
    CREATE TABLE overflows (
        outstation INTEGER, master TEXT, kinds INTEGER NOT NULL,
        PRIMARY KEY (outstation, master)) STRICT, WITHOUT ROWID;
    CREATE TABLE probe (filler BLOB) STRICT;";

/// SQLite checks its own structure but not what is in a row, so each reading has a checksum.
const CHECKSUM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_IBM_SDLC);

/// Flags, a mark for a supplied time, six octets of time, the value, and the checksum.
fn encode(reading: &Reading) -> Vec<u8> {
    let mut blob = Vec::with_capacity(18);
    blob.extend_from_slice(&[reading.flags.0, reading.stamp.is_supplied().into()]);
    blob.extend_from_slice(&reading.stamp.time.octets());
    match &reading.value {
        Value::Number(number) => blob.extend_from_slice(&number.to_le_bytes()),
        Value::Octets(octets) => blob.extend_from_slice(octets),
    }
    blob.extend_from_slice(&CHECKSUM.checksum(&blob).to_le_bytes());
    blob
}

fn damaged(what: &str) -> Error {
    Error::ToSqlConversionFailure(format!("a stored {what} is not valid").into())
}

fn decode(kind: Kind, blob: &[u8]) -> Result<Reading> {
    let parts = blob.split_last_chunk().filter(|(body, sum)| CHECKSUM.checksum(body).to_le_bytes() == **sum);
    let (head, value) = parts.and_then(|(body, _)| body.split_first_chunk::<8>()).ok_or_else(|| damaged("reading"))?;
    let value = match (kind, value.len()) {
        (Kind::OctetString | Kind::Terminal, 1..=255) => Value::Octets(value.into()),
        (_, 8) => Value::Number(f64::from_bits(little_endian(value))),
        _ => return Err(damaged("value")),
    };
    let stamp = Stamp::new(
        Timestamp::from_millis(little_endian(&head[2..])),
        if head[1] == 0 { Stamper::Host(Era::FIRST) } else { Stamper::Source },
    );
    Ok(Reading { value, flags: Flags(head[0]), stamp })
}

fn kind(position: u8) -> Result<Kind> {
    Kind::ALL.get(usize::from(position)).copied().ok_or_else(|| damaged("point type"))
}

fn lane_number(lane: LaneId) -> u8 {
    (lane.kind as u8) << 3 | lane.classes.bits()
}

fn master<'a>(saved: &'a mut Saved, label: &str) -> &'a mut SavedMaster {
    let position = saved.masters.iter().position(|master| &*master.label == label).unwrap_or_else(|| {
        saved.masters.push(SavedMaster { label: label.into(), ..SavedMaster::default() });
        saved.masters.len() - 1
    });
    &mut saved.masters[position]
}

pub fn read(database: &Connection) -> Result<HashMap<Arc<str>, Saved>> {
    let named = |row: &Row<'_>| Ok((row.get(0)?, (Arc::from(row.get::<_, String>(1)?), Saved::default())));
    let mut all: HashMap<i64, _> =
        database.prepare("SELECT id, name FROM outstations")?.query_map([], named)?.collect::<Result<_>>()?;
    let mut each = |query: &str, take: &dyn Fn(&mut Saved, &Row<'_>) -> Result<()>| {
        let mut statement = database.prepare(query)?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            take(&mut all.get_mut(&row.get(0)?).ok_or_else(|| damaged("outstation"))?.1, row)?;
        }
        Ok::<_, Error>(())
    };
    each("SELECT outstation, kind, idx, reading, reported, deadband, classes FROM points", &|saved, row| {
        let id = PointId::new(kind(row.get(1)?)?, row.get(2)?);
        let (reading, reported) =
            (decode(id.kind, row.get_ref(3)?.as_blob()?)?, f64::from_bits(row.get::<_, i64>(4)? as u64));
        let classes = row.get::<_, Option<u8>>(6)?.map(Classes::from_bits);
        saved.points.points.push(SavedPoint { id, reading, reported, deadband: row.get(5)?, classes });
        Ok(())
    })?;
    each("SELECT outstation, variation, text FROM attributes", &|saved, row| {
        saved.points.attributes.push((row.get(1)?, row.get(2)?));
        Ok(())
    })?;
    each("SELECT outstation, master, lane, serial, idx, reading FROM events", &|saved, row| {
        let number: u8 = row.get(2)?;
        let lane = LaneId { kind: kind(number >> 3)?, classes: Classes::from_bits(number) };
        let serial = u64::try_from(row.get::<_, i64>(3)?).map_err(|_| damaged("serial number"))?;
        let event = Queued { serial, index: row.get(4)?, reading: decode(lane.kind, row.get_ref(5)?.as_blob()?)? };
        master(saved, row.get_ref(1)?.as_str()?).events.push((lane, event));
        Ok(())
    })?;
    each("SELECT outstation, master, kinds FROM overflows", &|saved, row| {
        master(saved, row.get_ref(1)?.as_str()?).overflow = row.get(2)?;
        Ok(())
    })?;
    Ok(all.into_values().collect())
}

/// Writes one outstation's commit, within the caller's transaction.
pub fn write(database: &Connection, outstation: &str, content: &Content) -> Result<()> {
    database.prepare_cached("INSERT OR IGNORE INTO outstations (name) VALUES (?)")?.execute([outstation])?;
    let id: i64 = database
        .prepare_cached("SELECT id FROM outstations WHERE name = ?")?
        .query_row([outstation], |row| row.get(0))?;
    if matches!(content, Content::Whole(_) | Content::Removed) {
        for table in ["points", "attributes", "events", "overflows"] {
            database.prepare_cached(&format!("DELETE FROM {table} WHERE outstation = ?"))?.execute([id])?;
        }
    }
    match content {
        Content::Changes(points, queues) => {
            write_points(database, id, points)?;
            queues.iter().try_for_each(|(master, changes)| write_queue(database, id, master, changes))
        }
        Content::Whole(saved) => {
            write_points(database, id, &saved.points)?;
            saved.masters.iter().try_for_each(|master| {
                let events = master.events.iter().map(|(lane, event)| QueueChange::Added(*lane, event.clone()));
                write_queue(
                    database,
                    id,
                    &master.label,
                    &events.chain([QueueChange::Overflow(master.overflow)]).collect::<Vec<_>>(),
                )
            })
        }
        Content::Removed => database.execute("DELETE FROM outstations WHERE id = ?", [id]).map(drop),
        Content::Gap => Ok(()),
    }
}

fn write_points(database: &Connection, id: i64, saved: &SavedPoints) -> Result<()> {
    let mut insert = database.prepare_cached("REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for point in &saved.points {
        let (reported, classes) = (point.reported.to_bits() as i64, point.classes.map(Classes::bits));
        insert.execute(params![
            id,
            point.id.kind as u8,
            point.id.index,
            encode(&point.reading),
            reported,
            point.deadband,
            classes
        ])?;
    }
    for (variation, text) in &saved.attributes {
        database.prepare_cached("REPLACE INTO attributes VALUES (?, ?, ?)")?.execute(params![id, variation, text])?;
    }
    Ok(())
}

fn write_queue(database: &Connection, id: i64, master: &str, changes: &[QueueChange]) -> Result<()> {
    // One deletion for each lane stands for all, and an event that it covers need not be written at all.
    let released = changes.iter().filter_map(|change| {
        if let QueueChange::Released(lane, through) = change { Some((*lane, *through)) } else { None }
    });
    let released: BTreeMap<LaneId, u64> = released.fold(BTreeMap::new(), |mut marks, (lane, through)| {
        marks.entry(lane).and_modify(|mark| *mark = through.max(*mark)).or_insert(through);
        marks
    });
    let mut insert = database.prepare_cached("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)")?;
    for change in changes {
        match change {
            QueueChange::Added(lane, event) if released.get(lane).is_none_or(|through| event.serial > *through) => {
                insert.execute(params![
                    id,
                    master,
                    lane_number(*lane),
                    event.serial as i64,
                    event.index,
                    encode(&event.reading)
                ])?
            }
            QueueChange::Replaced(lane, serial) => database
                .prepare_cached("DELETE FROM events WHERE outstation = ? AND master = ? AND lane = ? AND serial = ?")?
                .execute(params![id, master, lane_number(*lane), *serial as i64])?,
            QueueChange::Overflow(kinds) => database
                .prepare_cached("REPLACE INTO overflows VALUES (?, ?, ?)")?
                .execute(params![id, master, kinds])?,
            _ => 0,
        };
    }
    let mut delete = database
        .prepare_cached("DELETE FROM events WHERE outstation = ? AND master = ? AND lane = ? AND serial <= ?")?;
    released.into_iter().try_for_each(|(lane, through)| {
        delete.execute(params![id, master, lane_number(lane), through as i64]).map(drop)
    })
}
