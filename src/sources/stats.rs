//! What any thread can see of a source: its counts, and in words what is wrong.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::outstation::stats::Count;
use crate::protocol::time::Timestamp;

/// Notes that are kept for each source. A device could otherwise cause any number.
const MAX_NOTES: usize = 32;

#[derive(Debug, Default)]
pub struct SourceStats {
    pub up: Count,
    /// 1 while a user has taken it off scan.
    pub off_scan: Count,
    pub polls: Count,
    pub failures: Count,
    pub retries: Count,
    pub bad_replies: Count,
    pub events: Count,
    pub overflows: Count,
    /// Pulses whose second write is overdue.
    pub pulses_owed: Count,
    pub poll_micros: Count,
    /// In milliseconds since 1970.
    pub last_success: Count,
    remarks: Mutex<Remarks>,
}

#[derive(Clone, Debug, Default)]
pub struct Remarks {
    pub last_error: Option<(Timestamp, String)>,
    /// What the device does that the host has had to work around, each told once.
    pub notes: Vec<String>,
}

impl SourceStats {
    pub fn remarks(&self) -> Remarks {
        self.lock().clone()
    }

    pub(super) fn set_last_error(&self, time: Timestamp, text: String) {
        self.lock().last_error = Some((time, text));
    }

    /// Returns whether the note is new, and has been kept.
    pub(super) fn add_note(&self, text: &str) -> bool {
        let notes = &mut self.lock().notes;
        let is_new = notes.len() < MAX_NOTES && notes.iter().all(|note| note != text);
        if is_new {
            notes.push(text.into());
        }
        is_new
    }

    fn lock(&self) -> MutexGuard<'_, Remarks> {
        self.remarks.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
