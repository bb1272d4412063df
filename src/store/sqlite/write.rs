//! Writes batches to a store of the present format.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, OptionalExtension, Params, Result, params};

use super::{SHARED, added, codes, history, owed};
use crate::outstation::events::{LaneId, Queued};
use crate::outstation::saved::{
    MasterChange, Saved, SavedChanges, SavedMaster, SavedPoints, SavedRequest,
};
use crate::protocol::point::Classes;
use crate::store::{Batch, Content};

pub fn batch(database: &mut Connection, batch: &Batch) -> Result<()> {
    if batch.contents.is_empty() {
        return probe(database);
    }
    let transaction = database.transaction()?;
    execute(
        &transaction,
        "UPDATE journal SET sequence = ?",
        [batch.sequence as i64],
    )?;
    for (name, content) in &batch.contents {
        match content {
            Content::Changes(changes) => Rows::existing(&transaction, name)?.apply(changes)?,
            Content::Whole(saved) => whole(&transaction, name, saved)?,
            Content::Removed => remove(&transaction, name)?,
            Content::Owed(writes) => owed::replace(&transaction, writes)?,
            Content::Gap => {}
        }
    }
    transaction.commit()
}

/// A small write, which costs less than finding out with a whole fleet's state.
fn probe(database: &Connection) -> Result<()> {
    // On a full disk, emptying the log may be what makes room.
    let _ = database.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
    database.execute_batch("INSERT INTO probe VALUES (zeroblob(65536)); DELETE FROM probe;")
}

fn execute(database: &Connection, statement: &str, values: impl Params) -> Result<()> {
    database.prepare_cached(statement)?.execute(values)?;
    Ok(())
}

fn remove(database: &Connection, name: &str) -> Result<()> {
    let Some(rows) = Rows::existing(database, name).optional()? else {
        return Ok(());
    };
    added::remove(database, name)?;
    for table in [
        "points",
        "attributes",
        "masters",
        "events",
        "cursors",
        "requests",
    ] {
        execute(
            database,
            &format!("DELETE FROM {table} WHERE outstation = ?"),
            [rows.id],
        )?;
    }
    execute(database, "DELETE FROM outstations WHERE id = ?", [rows.id])
}

pub(super) fn whole(database: &Connection, name: &str, saved: &Saved) -> Result<()> {
    remove(database, name)?;
    let absent_since = saved.absent_since.map(|since| since.millis() as i64);
    execute(
        database,
        "INSERT INTO outstations (name, next_serial, absent_since) VALUES (?, ?, ?)",
        params![name, saved.next_serial as i64, absent_since],
    )?;
    let rows = Rows {
        database,
        id: database.last_insert_rowid(),
        name,
    };
    rows.put_points(&saved.points)?;
    for (slot, master) in (1..).zip(&saved.masters) {
        rows.put_master(slot, master)?;
    }
    let events = saved.masters.iter().flat_map(|master| &master.events);
    let lanes: BTreeSet<LaneId> = events.map(|(lane, _)| *lane).collect();
    for lane in lanes {
        rows.put_lane(lane, &saved.masters)?;
    }
    Ok(())
}

/// One outstation's rows.
struct Rows<'a> {
    database: &'a Connection,
    id: i64,
    name: &'a str,
}

impl<'a> Rows<'a> {
    fn existing(database: &'a Connection, name: &'a str) -> Result<Self> {
        let mut statement = database.prepare_cached("SELECT id FROM outstations WHERE name = ?")?;
        Ok(Self {
            database,
            id: statement.query_row([name], |row| row.get(0))?,
            name,
        })
    }

    fn apply(&self, changes: &SavedChanges) -> Result<()> {
        self.put_points(&changes.points)?;
        self.put_events(
            SHARED,
            changes.events.iter().map(|(lane, event)| (*lane, event)),
        )?;
        let mut released_lanes = BTreeSet::new();
        for (position, changes) in &changes.masters {
            released_lanes.extend(self.apply_to_master(*position as i64 + 1, changes)?);
        }
        for lane in released_lanes {
            self.delete_unwanted(lane)?;
        }
        Ok(())
    }

    /// Returns the lanes in which the master's cursor has moved.
    fn apply_to_master(&self, slot: i64, changes: &[MasterChange]) -> Result<Vec<LaneId>> {
        // One move of each cursor stands for all.
        let mut cursors = BTreeMap::new();
        for change in changes {
            match change {
                MasterChange::Released(lane, through) => {
                    let cursor = cursors.entry(*lane).or_insert(*through);
                    *cursor = (*through).max(*cursor);
                }
                // Every master that still holds an event replaces it at the same moment.
                MasterChange::Replaced(lane, serial) => execute(
                    self.database,
                    "DELETE FROM events WHERE outstation = ? AND owner IN (?, ?) AND lane = ? AND serial = ?",
                    params![
                        self.id,
                        SHARED,
                        slot,
                        codes::lane_code(*lane),
                        *serial as i64
                    ],
                )?,
                MasterChange::Losses(losses) => execute(
                    self.database,
                    "UPDATE masters SET overflows = ?, upstream_loss = ? WHERE outstation = ? AND slot = ?",
                    params![
                        codes::kinds_code(&losses.buffers),
                        losses.upstream,
                        self.id,
                        slot
                    ],
                )?,
                MasterChange::Requests(requests) => self.put_requests(slot, requests)?,
            }
        }
        for (&lane, &through) in &cursors {
            self.move_cursor(slot, lane, through)?;
            self.delete_through(slot, lane, through as i64)?;
        }
        Ok(cursors.into_keys().collect())
    }

    /// A cursor never moves back: releasing the master's own older events says nothing of the
    /// shared ones.
    fn move_cursor(&self, slot: i64, lane: LaneId, through: u64) -> Result<()> {
        execute(
            self.database,
            "INSERT INTO cursors VALUES (?, ?, ?, ?)
             ON CONFLICT DO UPDATE SET released = max(released, excluded.released)",
            params![self.id, slot, codes::lane_code(lane), through as i64],
        )
    }

    /// Deletes the shared events that every configured master has released.
    fn delete_unwanted(&self, lane: LaneId) -> Result<()> {
        let mut slowest = self.database.prepare_cached(
            "SELECT coalesce(min(coalesce(released, 0)), 0) FROM masters
             LEFT JOIN cursors ON cursors.outstation = masters.outstation AND cursors.slot = masters.slot AND lane = ?
             WHERE masters.outstation = ? AND absent_since IS NULL",
        )?;
        let through =
            slowest.query_row(params![codes::lane_code(lane), self.id], |row| row.get(0))?;
        self.delete_through(SHARED, lane, through)
    }

    fn delete_through(&self, owner: i64, lane: LaneId, through: i64) -> Result<()> {
        execute(
            self.database,
            "DELETE FROM events WHERE outstation = ? AND owner = ? AND lane = ? AND serial <= ?",
            params![self.id, owner, codes::lane_code(lane), through],
        )
    }

    fn put_points(&self, saved: &SavedPoints) -> Result<()> {
        let mut insert = self
            .database
            .prepare_cached("REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?)")?;
        for point in &saved.points {
            insert.execute(params![
                self.id,
                codes::kind_code(point.id.kind),
                point.id.index,
                codes::reading_code(&point.reading),
                point.sourced,
                point.reported.to_bits() as i64,
                point.deadband,
                point.classes.map(Classes::bits),
            ])?;
        }
        for (variation, text) in &saved.attributes {
            execute(
                self.database,
                "REPLACE INTO attributes VALUES (?, ?, ?)",
                params![self.id, variation, text],
            )?;
        }
        history::put(self.database, self.name, &saved.history)
    }

    fn put_master(&self, slot: i64, master: &SavedMaster) -> Result<()> {
        execute(
            self.database,
            "INSERT INTO masters VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                self.id,
                slot,
                master.key.address.map(|address| address.0),
                master.key.channel.as_deref(),
                codes::kinds_code(&master.losses.buffers),
                master.losses.upstream,
                master.absence.map(|absence| absence.since.millis() as i64),
                master.absence.map(|absence| absence.serial as i64),
            ],
        )?;
        self.put_requests(slot, &master.requests)
    }

    fn put_requests(&self, slot: i64, requests: &[SavedRequest]) -> Result<()> {
        execute(
            self.database,
            "DELETE FROM requests WHERE outstation = ? AND slot = ?",
            [self.id, slot],
        )?;
        for request in requests {
            let SavedRequest {
                source,
                broadcast,
                octets,
                response,
                time,
            } = request;
            execute(
                self.database,
                "REPLACE INTO requests VALUES (?, ?, ?, ?, ?, ?, ?)",
                params![
                    self.id,
                    slot,
                    source.0,
                    broadcast,
                    octets,
                    response,
                    time.millis() as i64
                ],
            )?;
        }
        Ok(())
    }

    /// The longest queue is shared, and any other that is its tail needs only a cursor.
    fn put_lane(&self, lane: LaneId, masters: &[SavedMaster]) -> Result<()> {
        let queues: Vec<Vec<&Queued>> =
            masters.iter().map(|master| in_lane(master, lane)).collect();
        let configured = masters
            .iter()
            .zip(&queues)
            .filter(|(master, _)| master.absence.is_none());
        let shared = configured
            .map(|(_, queue)| queue.as_slice())
            .max_by_key(|queue| queue.len())
            .unwrap_or(&[]);
        self.put_events(SHARED, shared.iter().map(|&event| (lane, event)))?;
        for (position, queue) in queues.iter().enumerate() {
            let slot = position as i64 + 1;
            let is_tail = masters[position].absence.is_none() && ends_with(shared, queue);
            let unwanted = if is_tail {
                &shared[..shared.len() - queue.len()]
            } else {
                shared
            };
            if let Some(newest) = unwanted.last() {
                self.move_cursor(slot, lane, newest.serial)?;
            }
            if !is_tail {
                self.put_events(slot, queue.iter().map(|&event| (lane, event)))?;
            }
        }
        Ok(())
    }

    fn put_events<'e>(
        &self,
        owner: i64,
        events: impl Iterator<Item = (LaneId, &'e Queued)>,
    ) -> Result<()> {
        let mut insert = self
            .database
            .prepare_cached("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?)")?;
        for (lane, event) in events {
            let reading = codes::reading_code(&event.reading);
            insert.execute(params![
                self.id,
                owner,
                codes::lane_code(lane),
                event.serial as i64,
                event.index,
                reading
            ])?;
        }
        Ok(())
    }
}

/// A master's events in one lane, oldest first.
fn in_lane(master: &SavedMaster, lane: LaneId) -> Vec<&Queued> {
    let mut events: Vec<_> = master
        .events
        .iter()
        .filter(|(own, _)| *own == lane)
        .map(|(_, event)| event)
        .collect();
    events.sort_by_key(|event| event.serial);
    events
}

/// Within an outstation, a serial number names one event.
fn ends_with(queue: &[&Queued], tail: &[&Queued]) -> bool {
    let Some(start) = queue.len().checked_sub(tail.len()) else {
        return false;
    };
    queue[start..]
        .iter()
        .zip(tail)
        .all(|(one, other)| one.serial == other.serial)
}
