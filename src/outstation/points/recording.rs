//! What the database puts in its history.

use super::Database;
use crate::outstation::history::{History, Occurrence, SavedHistory, Subject};
use crate::outstation::reading::{ControlRecord, Reading};
use crate::outstation::table::PointTable;
use crate::protocol::point::PointId;
use crate::protocol::time::{Now, Stamp};

impl Database {
    /// `None` if the outstation keeps none.
    pub fn history(&self) -> Option<&History> {
        self.history.as_deref()
    }

    /// Adds the history that was saved under a former name. The whole database must then be saved.
    pub fn inherit_history(&mut self, former: SavedHistory) {
        if let Some(history) = &mut self.history {
            history.inherit(former);
        }
    }

    /// Records the point as it now stands.
    #[inline]
    pub(super) fn record_point(
        &mut self,
        id: PointId,
        position: usize,
        occurrence: fn(Reading) -> Occurrence,
    ) {
        if self.history.is_some() {
            let reading = self.values.reading(id.kind, position);
            self.add_entry(Subject::of(&self.table, id), occurrence(reading));
        }
    }

    /// Must come before a restart gives the point a new reading, of which masters get no event.
    pub(super) fn record_reset(&mut self, now: Now, id: PointId, position: usize, new: &Reading) {
        if self.history.is_none() {
            return;
        }
        let old = self.values.reading(id.kind, position);
        if old.value != new.value || old.flags != new.flags {
            let reading = Reading {
                stamp: Stamp::host(now),
                ..new.clone()
            };
            self.add_entry(Subject::of(&self.table, id), Occurrence::Change(reading));
        }
    }

    /// `addressed` has the points as the control found them, before any reload that it waited
    /// through.
    pub(super) fn record_control(&mut self, record: &ControlRecord, addressed: &PointTable) {
        if self.history.is_some() {
            let output = record.control.output();
            let occurrence = Occurrence::Control(record.clone(), addressed.scale_of(output));
            self.add_entry(Subject::of(addressed, output), occurrence);
        }
    }

    pub(super) fn save_history(&self, first_serial: Option<u64>) -> SavedHistory {
        match (&self.history, first_serial) {
            (Some(history), Some(serial)) => history.save_from(serial),
            _ => SavedHistory::default(),
        }
    }

    fn add_entry(&mut self, subject: Subject, occurrence: Occurrence) {
        if let Some(history) = &mut self.history {
            let serial = history.record(subject, occurrence);
            self.changes.first_entry.get_or_insert(serial);
        }
    }
}
