//! The point database: values, flags, deadbands, debounce, freezes and the state of outputs.

mod actions;
mod attributes;
mod calculated;
mod changes;
mod followers;
mod freezes;
mod identity;
mod outputs;
mod persistence;
mod pulses;
mod recording;
mod schedule;
mod scheduled;
#[cfg(test)]
mod tests;
mod updates;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

pub use super::reading::{ControlRecord, Reading, Update};
pub use super::values::Values;
pub use attributes::MAX_ATTRIBUTE_TEXT;
pub use changes::{Changes, DeviceFreeze, Effect};
pub use identity::Identity;
pub use outputs::DecidedControl;

use self::calculated::Moment;
use self::schedule::Schedule;
use self::scheduled::{ScheduleKey, Scheduled};
use super::history::History;
use super::settings::Settings;
use super::table::PointTable;
use super::values::Reported;
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, PointId};
use crate::protocol::time::Now;

/// An outstation's points, which all of its masters share.
///
/// Call any `handle_*` method, or `settle`; then `poll_changes`, and give its events to the event
/// buffer together with `iin`; then call `handle_timeout` by `deadline`. An early timeout is
/// harmless, and a late one does each thing as of the time when it fell due.
///
/// A new database takes up earlier state before any of those: by `restore` after a restart of the
/// host, or by `succeed` and then `handle_rebound` after a reload. Its table never changes, and an
/// action names points by their positions in it, so one made under another table must not be given
/// to `handle_action`.
pub struct Database {
    settings: Arc<Settings>,
    table: Arc<PointTable>,
    identity: Identity,
    values: Arc<Values>,
    reported: Reported,
    /// What masters have assigned and written, in place of the configuration's.
    classes: BTreeMap<PointId, Classes>,
    attributes: BTreeMap<u8, String>,
    /// For each forced point, what it would show otherwise.
    forced: BTreeMap<PointId, Reading>,
    /// The outputs that are flagged as under local control.
    local_outputs: usize,
    schedule: Schedule<ScheduleKey, Scheduled>,
    /// The latest operate attempts, oldest first.
    controls: VecDeque<ControlRecord>,
    history: Option<Box<History>>,
    changes: Changes,
    /// The inputs that have changed since the calculations last ran.
    moment: Option<Box<Moment>>,
    /// The switches that are set over HTTP.
    pub local_switch: bool,
    pub trouble_switch: bool,
    pub corrupt_switch: bool,
    /// Keep every change of a point, for [`Changes::points`].
    pub tracking: bool,
}

impl Database {
    pub fn new(settings: Arc<Settings>, table: Arc<PointTable>, identity: Identity) -> Self {
        let history = settings.history.as_ref();
        Self {
            history: history.map(|history| Box::new(History::new(history.capacity.0))),
            values: table.initial.clone(),
            settings,
            table,
            identity,
            reported: Reported::default(),
            classes: BTreeMap::new(),
            attributes: BTreeMap::new(),
            forced: BTreeMap::new(),
            local_outputs: 0,
            schedule: Schedule::default(),
            controls: VecDeque::new(),
            changes: Changes::default(),
            moment: None,
            local_switch: false,
            trouble_switch: false,
            corrupt_switch: false,
            tracking: false,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn table(&self) -> &Arc<PointTable> {
        &self.table
    }

    pub fn values(&self) -> &Arc<Values> {
        &self.values
    }

    pub fn reading(&self, id: PointId) -> Option<Reading> {
        let (position, _) = self.table.find(id)?;
        Some(self.values.reading(id.kind, position))
    }

    /// The number that a point would show if it were not forced.
    pub fn actual(&self, id: PointId) -> Option<f64> {
        let (position, _) = self.table.find(id)?;
        Some(self.unforced(id, position).value.number())
    }

    pub fn is_local(&self) -> bool {
        self.local_switch || self.any_on(&self.table.wiring.local)
    }

    pub fn has_trouble(&self) -> bool {
        self.trouble_switch || self.any_on(&self.table.wiring.trouble)
    }

    pub fn is_corrupt(&self) -> bool {
        self.corrupt_switch || self.any_on(&self.table.wiring.corrupt)
    }

    /// The local control, device trouble and corrupt configuration indications.
    pub fn iin(&self) -> Iin {
        Iin::LOCAL_CONTROL.when(self.is_local() || self.local_outputs > 0)
            | Iin::DEVICE_TROUBLE.when(self.has_trouble())
            | Iin::CONFIGURATION_CORRUPT.when(self.is_corrupt())
    }

    pub fn handle_timeout(&mut self, now: Now) {
        while let Some((due, task)) = self.schedule.pop_due(now.mono) {
            // A late wake-up neither stretches a pulse nor shifts its events' times.
            let then = now.at(due);
            match task {
                Scheduled::Debounce(id) => self.end_debounce(then, id),
                Scheduled::Pulse(pulse) => self.step_pulse(then, pulse),
                Scheduled::Follow(input, value) => self.set_online(then, input, value),
                Scheduled::Freeze(master, freeze) => {
                    self.run_scheduled_freeze(now, then, master, freeze);
                }
            }
            // Tasks that fall due together, such as two contacts of one breaker, are one moment.
            if self.schedule.deadline() != Some(due) {
                self.end_moment(then);
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.schedule.deadline()
    }

    pub fn poll_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    fn any_on(&self, inputs: &[PointId]) -> bool {
        inputs
            .iter()
            .filter_map(|&id| self.reading(id))
            .any(|reading| reading.value.number() != 0.0)
    }

    /// What a point would show if it were not forced.
    fn unforced(&self, id: PointId, position: usize) -> Reading {
        match self.forced.get(&id) {
            Some(actual) => actual.clone(),
            None => self.values.reading(id.kind, position),
        }
    }

    /// The point exists, and its value comes from a field device.
    fn is_sourced(&self, id: PointId) -> bool {
        self.table
            .find(id)
            .is_some_and(|(_, point)| point.spec.sourced)
    }
}
