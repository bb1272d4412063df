//! An outstation's sequence of events: its latest changes, control attempts and forces.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::reading::{ControlRecord, Reading};
use super::table::PointTable;
use crate::protocol::point::PointId;
use crate::protocol::time::Timestamp;

/// Entries are shared with readers, and freed, this many at a time.
const CHUNK: usize = 128;

/// A point as it was configured at one time, which a reload cannot change.
#[derive(Clone, Debug, PartialEq)]
pub struct Subject {
    pub id: PointId,
    pub name: Option<Arc<str>>,
    /// Empty for none.
    pub unit: Box<str>,
}

impl Subject {
    pub fn of(table: &PointTable, id: PointId) -> Self {
        let point = table.find(id).map(|(_, point)| point);
        Self {
            id,
            name: point.and_then(|point| point.name.clone()),
            unit: point.map_or("", |point| &point.spec.unit).into(),
        }
    }
}

/// Each reading is what masters were shown from then on.
#[derive(Clone, Debug, PartialEq)]
pub enum Occurrence {
    Change(Reading),
    Force(Reading),
    Release(Reading),
    /// With the scale of its output.
    Control(ControlRecord, f64),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// One more than that of the entry before it.
    pub serial: u64,
    pub subject: Subject,
    pub occurrence: Occurrence,
}

impl Entry {
    pub fn time(&self) -> Timestamp {
        match &self.occurrence {
            Occurrence::Change(reading)
            | Occurrence::Force(reading)
            | Occurrence::Release(reading) => reading.stamp.time,
            Occurrence::Control(record, _) => record.time,
        }
    }
}

/// The whole of a history, or its latest entries.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedHistory {
    /// Every entry with a lower serial number has been dropped.
    pub first_serial: u64,
    pub entries: Vec<Entry>,
}

/// Entries in the order in which they were recorded. When it is full, the oldest is dropped.
///
/// A clone copies no entry, so a reader takes one and searches it on another thread.
#[derive(Clone, Debug)]
pub struct History {
    capacity: u64,
    /// The first may begin with entries that have been dropped.
    chunks: VecDeque<Arc<Vec<Entry>>>,
    first_serial: u64,
    next_serial: u64,
}

impl History {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity: capacity as u64,
            chunks: VecDeque::new(),
            first_serial: 0,
            next_serial: 0,
        }
    }

    /// Oldest first.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        let held = self.chunks.iter().flat_map(|chunk| chunk.iter());
        held.filter(|entry| entry.serial >= self.first_serial)
    }

    /// Returns the entry's serial number.
    pub(super) fn record(&mut self, subject: Subject, occurrence: Occurrence) -> u64 {
        let serial = self.next_serial;
        self.push(Entry {
            serial,
            subject,
            occurrence,
        });
        serial
    }

    /// The entries from this serial number on.
    pub(super) fn save_from(&self, serial: u64) -> SavedHistory {
        let newest_first = self.entries().rev();
        let wanted = newest_first.take_while(|entry| entry.serial >= serial);
        let mut entries: Vec<_> = wanted.cloned().collect();
        entries.reverse();
        SavedHistory {
            first_serial: self.first_serial,
            entries,
        }
    }

    /// Takes up what was saved, before anything has been recorded.
    pub(super) fn restore(&mut self, saved: SavedHistory) {
        debug_assert!(self.chunks.is_empty(), "restoring comes first");
        for entry in saved.entries {
            self.push(entry);
        }
    }

    /// Goes on from the history of an earlier configuration, whose capacity may differ.
    pub(super) fn succeed(&mut self, old: Self) {
        *self = Self {
            capacity: self.capacity,
            ..old
        };
        self.drop_excess();
    }

    /// Puts the entries of a former name ahead of its own, and numbers them all afresh.
    pub(super) fn inherit(&mut self, former: SavedHistory) {
        let own: HashMap<_, _> = self.entries().map(|entry| (entry.serial, entry)).collect();
        let (shared, mut entries): (Vec<_>, Vec<_>) = former
            .entries
            .into_iter()
            .partition(|entry| own.get(&entry.serial) == Some(&entry));
        entries.extend(self.entries().cloned());
        // A crash in the middle of a renaming leaves two copies of one history, of which either
        // may be the longer.
        if !shared.is_empty() {
            entries.sort_by_key(|entry| entry.serial);
        }
        *self = Self::new(self.capacity as usize);
        for entry in entries {
            self.record(entry.subject, entry.occurrence);
        }
    }

    fn push(&mut self, entry: Entry) {
        self.next_serial = entry.serial + 1;
        match self.chunks.back_mut() {
            Some(chunk) if chunk.len() < CHUNK => Arc::make_mut(chunk).push(entry),
            _ => self.chunks.push_back(Arc::new(vec![entry])),
        }
        self.drop_excess();
    }

    fn drop_excess(&mut self) {
        let first_that_fits = self.next_serial.saturating_sub(self.capacity);
        self.first_serial = self.first_serial.max(first_that_fits);
        while let Some(newest) = self.chunks.front().and_then(|chunk| chunk.last())
            && newest.serial < self.first_serial
        {
            self.chunks.pop_front();
        }
    }
}
