//! Reads a store of format 1.

use std::sync::Arc;

use rusqlite::{Connection, Result};

use super::codes::{self, damaged};
use super::read::{self, StoredOutstations};
use crate::outstation::masters::MasterKey;
use crate::outstation::saved::{Saved, SavedMaster};
use crate::protocol::link::Address;
use crate::store::Contents;

pub fn contents(database: &Connection) -> Result<Contents> {
    let mut outstations = StoredOutstations::new(database)?;
    // Format 1 does not say where a value came from.
    outstations.read_points("0")?;
    outstations.each(
        "SELECT outstation, master, lane, serial, idx, reading FROM events",
        |saved, row| {
            let event = read::event(saved, row)?;
            master(saved, row.get_ref(1)?.as_str()?)?.events.push(event);
            Ok(())
        },
    )?;
    outstations.each(
        "SELECT outstation, master, kinds FROM overflows",
        |saved, row| {
            master(saved, row.get_ref(1)?.as_str()?)?.losses.buffers = codes::kinds(row.get(2)?);
            Ok(())
        },
    )?;
    Ok(Contents {
        sequence: 0,
        outstations: outstations.finish(),
        owed: Vec::new(),
    })
}

/// A label is an address or `any`, followed by `@` and a channel for all but the first master with
/// that address.
fn master<'a>(saved: &'a mut Saved, label: &str) -> Result<&'a mut SavedMaster> {
    let mut parts = label.splitn(2, '@');
    let address = match parts.next().unwrap_or_default() {
        "any" => None,
        number => Some(Address(number.parse().map_err(|_| damaged("master"))?)),
    };
    let channel = parts.next();
    let is_it = |master: &SavedMaster| {
        master.key.address == address && master.key.channel.as_deref() == channel
    };
    let position = saved
        .masters
        .iter()
        .position(is_it)
        .unwrap_or(saved.masters.len());
    if position == saved.masters.len() {
        let key = MasterKey {
            address,
            channel: channel.map(Arc::from),
        };
        saved.masters.push(SavedMaster {
            key,
            ..SavedMaster::default()
        });
    }
    Ok(&mut saved.masters[position])
}
