//! The point database: values, flags, deadbands, debounce, freezes and the state of outputs.

mod actions;
mod attributes;
mod freezes;
mod outputs;
mod persistence;
mod schedule;
mod snapshot;
mod values;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use attributes::{Identity, MAX_ATTRIBUTE_TEXT};
pub use outputs::{ControlRecord, Decision};
pub use snapshot::{Part, Pick, Selection, Snapshot};
pub use values::Values;

use self::outputs::Pulse;
use self::schedule::Schedule;
use super::events::Event;
use super::job::Freeze;
use super::masters::MasterId;
use super::settings::Settings;
use super::table::{Point, PointTable};
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp};

/// A new value for a point.
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub id: PointId,
    /// `None` if the source has gone silent: the point keeps its value and is marked comm-lost.
    pub value: Option<Value>,
    pub flags: Flags,
    /// `None` for now.
    pub stamp: Option<Stamp>,
    /// The device reported it as an event, so it is one here, whatever the deadband or debounce.
    pub is_event: bool,
}

impl Update {
    pub fn online(id: PointId, value: f64) -> Self {
        Self {
            id,
            value: Some(Value::Number(value)),
            flags: Flags::ONLINE,
            stamp: None,
            is_event: false,
        }
    }

    pub fn lost(id: PointId) -> Self {
        Self {
            id,
            value: None,
            flags: Flags::COMM_LOST,
            stamp: None,
            is_event: false,
        }
    }
}

/// A point's value, flags and time together.
#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    pub value: Value,
    pub flags: Flags,
    pub stamp: Stamp,
}

/// Something that the database's owner must do or pass on.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Control(ControlRecord),
    SwitchToModbus {
        master: MasterId,
    },
    TerminalOutput {
        master: MasterId,
        index: u16,
        bytes: Vec<u8>,
    },
    /// The outstation restarts, and is silent for this long.
    Restart(Duration),
}

/// What has happened since the owner last looked.
#[derive(Debug, Default)]
pub struct Changes {
    pub events: Vec<Event>,
    /// Every change of a point, in order; kept only while `Database::tracking`.
    pub points: Vec<(PointId, Reading)>,
    pub attributes: bool,
    pub effects: Vec<Effect>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum TaskKey {
    Debounce(PointId),
    Pulse(u16),
    /// One for each direction, so that a pulse shorter than the delay still comes through.
    Follow(PointId, bool),
    Freeze,
}

#[derive(Debug)]
enum Task {
    Debounce(PointId),
    Pulse(Pulse),
    Follow(PointId, f64),
    /// With the master by whose clock it is timed.
    Freeze(MasterId, Freeze),
}

pub struct Database {
    settings: Arc<Settings>,
    table: Arc<PointTable>,
    identity: Identity,
    values: Arc<Values>,
    reported: values::Reported,
    /// What masters have assigned and written, in place of the configuration's.
    classes: BTreeMap<PointId, Classes>,
    attributes: BTreeMap<u8, String>,
    /// For each forced point, what it would show otherwise.
    forced: BTreeMap<PointId, Reading>,
    /// The outputs that are flagged as under local control.
    local_outputs: usize,
    schedule: Schedule<TaskKey, Task>,
    controls: VecDeque<ControlRecord>,
    changes: Changes,
    /// The switches that are set over HTTP.
    pub local_switch: bool,
    pub trouble_switch: bool,
    pub tracking: bool,
}

impl Database {
    pub fn new(settings: Arc<Settings>, table: Arc<PointTable>, identity: Identity) -> Self {
        Self {
            values: table.initial.clone(),
            settings,
            table,
            identity,
            reported: values::Reported::default(),
            classes: BTreeMap::new(),
            attributes: BTreeMap::new(),
            forced: BTreeMap::new(),
            local_outputs: 0,
            schedule: Schedule::default(),
            controls: VecDeque::new(),
            changes: Changes::default(),
            local_switch: false,
            trouble_switch: false,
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
        Some(self.values.reading(id.kind, self.table.find(id)?.0))
    }

    /// The number that a point would show if it were not forced.
    pub fn actual(&self, id: PointId) -> Option<f64> {
        Some(self.unforced(id, self.table.find(id)?.0).value.number())
    }

    /// Gives a point its first value, with no event.
    pub fn preset(&mut self, now: Now, id: PointId, value: f64) {
        let Some((position, _)) = self.table.find(id) else {
            return;
        };
        let reading = Reading {
            value: Value::Number(value),
            flags: Flags::ONLINE,
            stamp: Stamp::host(now),
        };
        self.put(id.kind, position, &reading, value);
    }

    pub fn is_local(&self) -> bool {
        self.local_switch || self.any_on(&self.table.wiring.local)
    }

    pub fn has_trouble(&self) -> bool {
        self.trouble_switch || self.any_on(&self.table.wiring.trouble)
    }

    /// The local control and device trouble indications.
    pub fn iin(&self) -> Iin {
        Iin::LOCAL_CONTROL.when(self.is_local() || self.local_outputs > 0)
            | Iin::DEVICE_TROUBLE.when(self.has_trouble())
    }

    /// Applies updates in order. One for a point that does not exist is ignored.
    pub fn handle_updates(&mut self, now: Now, updates: impl IntoIterator<Item = Update>) {
        let table = self.table.clone();
        for update in updates {
            let id = update.id;
            let stamp = update.stamp.unwrap_or(Stamp::host(now));
            if let (Some(&classes), Some(value)) = (table.wiring.terminal(id), &update.value) {
                self.emit(
                    id,
                    classes,
                    Reading {
                        value: value.clone(),
                        flags: Flags::ONLINE,
                        stamp,
                    },
                );
            }
            let Some((position, point)) = table.find(id) else {
                continue;
            };
            let reading = match update.value {
                Some(value) => Reading {
                    value,
                    flags: update.flags,
                    stamp,
                },
                None => {
                    let last = self.unforced(id, position);
                    Reading {
                        value: last.value,
                        flags: last.flags.without(Flags::ONLINE) | update.flags,
                        stamp,
                    }
                }
            };
            if id.kind.is_output() {
                self.follow_update(now, id, point, &self.unforced(id, position), &reading);
            }
            self.set(now, id.kind, position, point, reading, update.is_event);
        }
    }

    /// Shows masters `value` with the local-forced flag, whatever updates arrive; `None` releases the point.
    pub fn handle_force(&mut self, now: Now, id: PointId, value: Option<Value>) {
        let table = self.table.clone();
        let Some((position, point)) = table.find(id) else {
            return;
        };
        let (actual, stamp) = (self.unforced(id, position), Stamp::host(now));
        self.forced.remove(&id);
        let Some(value) = value else {
            return self.set(
                now,
                id.kind,
                position,
                point,
                Reading { stamp, ..actual },
                false,
            );
        };
        let forced = Reading {
            value,
            flags: Flags::ONLINE | Flags::LOCAL_FORCED,
            stamp,
        };
        self.set(now, id.kind, position, point, forced, false);
        self.forced.insert(id, actual);
    }

    pub fn handle_timeout(&mut self, now: Now) {
        while let Some((due, task)) = self.schedule.pop_due(now.mono) {
            // A late wake-up neither stretches a pulse nor shifts its events' times.
            let then = now.at(due);
            match task {
                Task::Debounce(id) => self.end_debounce(then, id),
                Task::Pulse(pulse) => self.step_pulse(then, pulse),
                Task::Follow(input, value) => self.set_online(then, input, value),
                Task::Freeze(master, freeze) => {
                    self.run_scheduled_freeze(now, then, master, freeze)
                }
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

    fn unforced(&self, id: PointId, position: usize) -> Reading {
        self.forced
            .get(&id)
            .cloned()
            .unwrap_or_else(|| self.values.reading(id.kind, position))
    }

    fn set_online(&mut self, now: Now, id: PointId, value: f64) {
        let table = self.table.clone();
        if let Some((position, point)) = table.find(id) {
            let reading = Reading {
                value: Value::Number(value),
                flags: Flags::ONLINE,
                stamp: Stamp::host(now),
            };
            self.set(now, id.kind, position, point, reading, false);
        }
    }

    /// Stores a reading, and makes an event if it is one.
    fn set(
        &mut self,
        now: Now,
        kind: Kind,
        position: usize,
        point: &Point,
        mut new: Reading,
        is_event: bool,
    ) {
        let id = PointId::new(kind, point.index);
        if kind.is_counter() {
            let count = new.value.number() * point.scale;
            if count < 0.0 || count.round() >= point.spec.rollover {
                new.value =
                    Value::Number(count.round().rem_euclid(point.spec.rollover) / point.scale);
            }
        }
        if let Some(actual) = self.forced.get_mut(&id) {
            *actual = new;
            return self.track(id, position);
        }
        let old = self.values.column(kind)[position];
        let (number, reported) = (
            new.value.number(),
            self.reported.get(&self.values, kind, position),
        );
        let (changed, significant) = match &new.value {
            Value::Octets(octets) => {
                let changed = kind == Kind::OctetString && octets != self.values.octets(position);
                (changed, changed)
            }
            Value::Number(_) => (
                differs(number, old.value, 0.0),
                differs(number, reported, self.values.deadband(id, point)),
            ),
        };
        let held =
            !point.spec.debounce.is_zero() && self.schedule.get(TaskKey::Debounce(id)).is_some();
        let reportable = is_event || new.flags != old.flags || significant && !held;
        // While a state waits out its debounce, it keeps the time at which it was reached.
        let stamp = if held && !changed && !reportable {
            old.stamp
        } else {
            new.stamp
        };
        self.put(
            kind,
            position,
            &Reading { stamp, ..new },
            if reportable { number } else { reported },
        );
        if reportable {
            self.report(now, kind, position, point);
        }
        if reportable || changed || stamp.is_supplied() {
            self.track(id, position);
        }
    }

    /// Stores a reading and the value in the latest event, and nothing more.
    fn put(&mut self, kind: Kind, position: usize, reading: &Reading, reported: f64) {
        if kind.is_output() {
            let local = |flags: Flags| usize::from(flags.contains(Flags::LOCAL_FORCED));
            self.local_outputs = self.local_outputs + local(reading.flags)
                - local(self.values.column(kind)[position].flags);
        }
        Arc::make_mut(&mut self.values).put(kind, position, reading);
        self.reported.set(&self.values, kind, position, reported);
    }

    /// Makes an event of the point as it stands.
    fn report(&mut self, now: Now, kind: Kind, position: usize, point: &Point) {
        let id = PointId::new(kind, point.index);
        if !point.spec.debounce.is_zero() {
            self.schedule.set(
                TaskKey::Debounce(id),
                now.mono + point.spec.debounce,
                Task::Debounce(id),
            );
        }
        let classes = self.classes.get(&id).copied().unwrap_or(point.spec.classes);
        self.emit(id, classes, self.values.reading(kind, position));
    }

    fn emit(&mut self, id: PointId, classes: Classes, reading: Reading) {
        if !classes.is_empty() {
            self.changes.events.push(Event {
                id,
                classes,
                reading,
            });
        }
    }

    fn track(&mut self, id: PointId, position: usize) {
        if self.tracking {
            self.changes
                .points
                .push((id, self.values.reading(id.kind, position)));
        }
    }

    fn end_debounce(&mut self, now: Now, id: PointId) {
        let table = self.table.clone();
        let Some((position, point)) = table.find(id) else {
            return;
        };
        let value = self.values.column(id.kind)[position].value;
        if value != self.reported.get(&self.values, id.kind, position) {
            self.reported.set(&self.values, id.kind, position, value);
            self.report(now, id.kind, position, point);
            self.track(id, position);
        }
    }
}

/// More than `deadband` apart, where becoming or ceasing to be NaN is a change.
fn differs(a: f64, b: f64, deadband: f64) -> bool {
    (a - b).abs() > deadband || a.is_nan() != b.is_nan()
}
