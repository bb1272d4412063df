//! Reads a whole store of the present format.

use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::{Connection, Result, Row};

use super::codes::{self, damaged};
use super::{SHARED, history};
use crate::outstation::events::{LaneId, Queued};
use crate::outstation::masters::MasterKey;
use crate::outstation::saved::{Absence, Losses, Saved, SavedMaster, SavedPoint, SavedRequest};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, PointId};
use crate::store::Contents;

/// The outstations of a store while its tables are read, by their row ids.
pub(super) struct StoredOutstations<'a> {
    database: &'a Connection,
    by_id: HashMap<i64, (Arc<str>, Saved)>,
}

impl<'a> StoredOutstations<'a> {
    pub fn new(database: &'a Connection) -> Result<Self> {
        let mut by_id = HashMap::new();
        let mut statement = database.prepare("SELECT id, name FROM outstations")?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            by_id.insert(
                row.get(0)?,
                (row.get_ref(1)?.as_str()?.into(), Saved::default()),
            );
        }
        Ok(Self { database, by_id })
    }

    /// Gives `take` each row of `query`, with the outstation that its first column names.
    pub fn each(
        &mut self,
        query: &str,
        mut take: impl FnMut(&mut Saved, &Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.database.prepare(query)?;
        let mut rows = statement.query([])?;
        while let Some(row) = rows.next()? {
            let (_, saved) = self
                .by_id
                .get_mut(&row.get(0)?)
                .ok_or_else(|| damaged("outstation"))?;
            take(saved, row)?;
        }
        Ok(())
    }

    /// `sourced` is the column that says whether a point's value came from a source, or a constant.
    pub fn read_points(&mut self, sourced: &str) -> Result<()> {
        let query = format!(
            "SELECT outstation, kind, idx, reading, {sourced}, reported, deadband, classes FROM points"
        );
        self.each(&query, |saved, row| {
            let id = PointId::new(codes::kind(row.get(1)?)?, row.get(2)?);
            saved.points.points.push(SavedPoint {
                id,
                reading: codes::reading(id.kind, row.get_ref(3)?.as_blob()?)?,
                sourced: row.get(4)?,
                reported: f64::from_bits(row.get::<_, i64>(5)? as u64),
                deadband: row.get(6)?,
                classes: row.get::<_, Option<u8>>(7)?.map(Classes::from_bits),
            });
            Ok(())
        })?;
        self.each(
            "SELECT outstation, variation, text FROM attributes",
            |saved, row| {
                saved.points.attributes.push((row.get(1)?, row.get(2)?));
                Ok(())
            },
        )
    }

    pub fn finish(self) -> HashMap<Arc<str>, Saved> {
        self.by_id.into_values().collect()
    }
}

/// The event in columns 2 to 5 of a row: lane, serial number, index and reading.
pub(super) fn event(saved: &mut Saved, row: &Row<'_>) -> Result<(LaneId, Queued)> {
    let lane = codes::lane(row.get(2)?)?;
    let serial = codes::serial(row.get(3)?)?;
    let reading = codes::reading(lane.kind, row.get_ref(5)?.as_blob()?)?;
    saved.next_serial = saved.next_serial.max(serial + 1);
    Ok((
        lane,
        Queued {
            serial,
            index: row.get(4)?,
            reading,
        },
    ))
}

pub fn contents(database: &Connection) -> Result<Contents> {
    let mut outstations = StoredOutstations::new(database)?;
    outstations.each(
        "SELECT id, next_serial, absent_since FROM outstations",
        |saved, row| {
            saved.next_serial = codes::serial(row.get(1)?)?;
            saved.absent_since = row.get::<_, Option<i64>>(2)?.map(codes::time);
            Ok(())
        },
    )?;
    outstations.read_points("sourced")?;
    read_masters(&mut outstations)?;
    read_events(&mut outstations)?;
    history::read(database, &mut outstations)?;
    let sequence = database.query_row("SELECT sequence FROM journal", [], |row| row.get(0))?;
    Ok(Contents {
        sequence: codes::serial(sequence)?,
        outstations: outstations.finish(),
        owed: super::owed::read(database)?,
    })
}

fn master(saved: &mut Saved, slot: i64) -> Result<&mut SavedMaster> {
    let position = slot
        .checked_sub(1)
        .and_then(|position| usize::try_from(position).ok());
    position
        .and_then(|position| saved.masters.get_mut(position))
        .ok_or_else(|| damaged("master"))
}

fn read_masters(outstations: &mut StoredOutstations<'_>) -> Result<()> {
    let query = "SELECT outstation, slot, address, channel, overflows, upstream_loss, absent_since, absent_serial
                 FROM masters ORDER BY outstation, slot";
    outstations.each(query, |saved, row| {
        if row.get::<_, i64>(1)? != saved.masters.len() as i64 + 1 {
            return Err(damaged("master"));
        }
        let address = row.get::<_, Option<u16>>(2)?.map(Address);
        let channel = row.get::<_, Option<String>>(3)?.map(Arc::from);
        let losses = Losses {
            buffers: codes::kinds(row.get(4)?),
            upstream: row.get(5)?,
        };
        let absence = match row.get::<_, Option<i64>>(6)? {
            Some(since) => Some(Absence {
                since: codes::time(since),
                serial: codes::serial(row.get(7)?)?,
            }),
            None => None,
        };
        let key = MasterKey { address, channel };
        saved.masters.push(SavedMaster {
            key,
            losses,
            absence,
            ..SavedMaster::default()
        });
        Ok(())
    })?;
    let query = "SELECT outstation, slot, source, broadcast, request, response, time FROM requests";
    outstations.each(query, |saved, row| {
        master(saved, row.get(1)?)?.requests.push(SavedRequest {
            source: Address(row.get(2)?),
            broadcast: row.get(3)?,
            octets: row.get(4)?,
            response: row.get(5)?,
            time: codes::time(row.get(6)?),
        });
        Ok(())
    })
}

fn read_events(outstations: &mut StoredOutstations<'_>) -> Result<()> {
    let mut cursors: HashMap<(i64, i64, LaneId), u64> = HashMap::new();
    outstations.each(
        "SELECT outstation, slot, lane, released FROM cursors",
        |saved, row| {
            let released = codes::serial(row.get(3)?)?;
            // A new event at or below a cursor would count as released.
            saved.next_serial = saved.next_serial.max(released + 1);
            cursors.insert(
                (row.get(0)?, row.get(1)?, codes::lane(row.get(2)?)?),
                released,
            );
            Ok(())
        },
    )?;
    outstations.each(
        "SELECT outstation, owner, lane, serial, idx, reading FROM events",
        |saved, row| {
            let outstation = row.get(0)?;
            let owner = row.get(1)?;
            let (lane, event) = event(saved, row)?;
            if owner != SHARED {
                master(saved, owner)?.events.push((lane, event));
                return Ok(());
            }
            for (slot, master) in (1..).zip(&mut saved.masters) {
                let released = cursors.get(&(outstation, slot, lane)).copied().unwrap_or(0);
                if master.absence.is_none() && event.serial > released {
                    master.events.push((lane, event.clone()));
                }
            }
            Ok(())
        },
    )
}
