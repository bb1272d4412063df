//! Changing a point's value, and deciding whether the change is an event.

use std::sync::Arc;

use super::Database;
use super::calculated::{Announce, simultaneity};
use super::scheduled::{ScheduleKey, Scheduled};
use crate::outstation::history::Occurrence;
use crate::outstation::reading::{Event, Reading, Update};
use crate::outstation::table::Point;
use crate::protocol::point::{Classes, Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp};

/// How a new value compares with what a point has.
struct Movement {
    /// It is not the present value.
    has_changed: bool,
    /// It is further than the deadband from the value in the latest event.
    is_significant: bool,
}

impl Database {
    /// Gives a point its first value, with no event.
    pub fn preset(&mut self, now: Now, id: PointId, value: f64) {
        if let Some((position, _)) = self.table.find(id) {
            self.put(id.kind, position, &Reading::online(now, value), value);
            self.note_change(id, Stamp::host(now));
            self.run_due(now, Announce::Nothing);
        }
    }

    /// The outstation has started. An input that is not online makes its event when it comes to be.
    pub fn handle_start(&mut self, now: Now) {
        if !self.settings.restart.binary_events {
            return;
        }
        let table = self.table.clone();
        let kind = Kind::BinaryInput;
        for (position, point) in table.column(kind).iter().enumerate() {
            let mut reading = self.values.reading(kind, position);
            if !reading.flags.contains(Flags::ONLINE) {
                continue;
            }
            reading.stamp = Stamp::host(now);
            self.put(kind, position, &reading, reading.value.number());
            self.report(now, kind, position, point);
            self.track(PointId::new(kind, point.index), position);
        }
    }

    /// Applies updates in order. One for a point that is calculated, or does not exist, is ignored.
    pub fn handle_updates(&mut self, now: Now, updates: impl IntoIterator<Item = Update>) {
        if self.table.wiring.calculations.is_empty() {
            self.apply_updates(now, updates);
            return;
        }
        let mut previous = None;
        for update in updates {
            let present = simultaneity(&update);
            if present.is_none() || present != previous {
                self.end_moment(now);
            }
            previous = present;
            if !self.is_calculated(update.id) {
                self.apply_updates(now, [update]);
            }
        }
        self.end_moment(now);
    }

    /// Leaves the calculations to the caller.
    pub(super) fn apply_updates(&mut self, now: Now, updates: impl IntoIterator<Item = Update>) {
        let table = self.table.clone();
        for update in updates {
            if let Some(&classes) = table.wiring.terminal(update.id) {
                self.update_terminal(now, classes, update);
            } else if let Some((position, point)) = table.find(update.id) {
                self.update_point(now, position, point, update);
            }
        }
    }

    /// Shows masters `value` with the local-forced flag, whatever updates arrive; `None` releases
    /// the point.
    pub fn handle_force(&mut self, now: Now, id: PointId, value: Option<Value>) {
        let table = self.table.clone();
        let Some((position, point)) = table.find(id) else {
            return;
        };
        let actual = self.unforced(id, position);
        let stamp = Stamp::host(now);
        // While a point is listed as forced, `set` does not change what masters see.
        let was_forced = self.forced.remove(&id).is_some();
        // The force or release is the one entry in the history, so `set` must not add a change.
        let history = self.history.take();
        match value {
            Some(value) => {
                let flags = Flags::ONLINE | Flags::LOCAL_FORCED;
                let forced = Reading {
                    value,
                    flags,
                    stamp,
                };
                self.set(now, id.kind, position, point, forced, false);
                self.forced.insert(id, actual);
            }
            None => {
                let released = Reading { stamp, ..actual };
                self.set(now, id.kind, position, point, released, false);
            }
        }
        self.history = history;
        if self.forced.contains_key(&id) {
            self.record_point(id, position, Occurrence::Force);
        } else if was_forced {
            self.record_point(id, position, Occurrence::Release);
        }
        self.end_moment(now);
    }

    /// A virtual terminal has no static value: its text goes out only as events.
    fn update_terminal(&mut self, now: Now, classes: Classes, update: Update) {
        let Some(value) = update.value else {
            return;
        };
        let reading = Reading {
            value,
            flags: Flags::ONLINE,
            stamp: update.stamp.unwrap_or(Stamp::host(now)),
        };
        self.emit(update.id, classes, reading);
    }

    #[inline]
    fn update_point(&mut self, now: Now, position: usize, point: &Point, update: Update) {
        let id = update.id;
        let stamp = update.stamp.unwrap_or(Stamp::host(now));
        let reading = match update.value {
            Some(value) => Reading {
                value,
                flags: update.flags,
                stamp,
            },
            // A point that has lost its source keeps its last value, and is no longer online.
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
            let last = self.unforced(id, position);
            self.follow_update(now, id, point, &last, &reading);
        }
        self.set(now, id.kind, position, point, reading, update.is_event);
    }

    pub(super) fn set_online(&mut self, now: Now, id: PointId, value: f64) {
        let table = self.table.clone();
        if let Some((position, point)) = table.find(id) {
            let reading = Reading::online(now, value);
            self.set(now, id.kind, position, point, reading, false);
        }
    }

    /// Stores a reading, and makes an event if it is one.
    pub(super) fn set(
        &mut self,
        now: Now,
        kind: Kind,
        position: usize,
        point: &Point,
        mut new: Reading,
        is_event: bool,
    ) {
        debug_assert_eq!(self.table.column(kind)[position].index, point.index);
        let id = PointId::new(kind, point.index);
        if kind.is_counter() {
            new.value = Value::Number(point.rolled_over(new.value.number()));
        }
        self.prepare_change(now, id);
        if let Some(actual) = self.forced.get_mut(&id) {
            *actual = new;
            self.track(id, position);
            return;
        }

        let old = self.values.column(kind)[position];
        let reported = self.reported.get(&self.values, kind, position);
        let Movement {
            has_changed,
            is_significant,
        } = self.movement(id, position, point, &new.value, reported);
        let is_held = self.is_debouncing(id, point);
        // A change of flags is always an event. Deadband and debounce hold back only the value.
        let is_reportable = is_event || new.flags != old.flags || (is_significant && !is_held);
        // While a state waits out its debounce, it keeps the time at which it was reached.
        if is_held && !has_changed && !is_reportable {
            new.stamp = old.stamp;
        }

        if is_reportable {
            self.put(kind, position, &new, new.value.number());
            self.report(now, kind, position, point);
        } else {
            self.put(kind, position, &new, reported);
        }
        if has_changed || new.flags != old.flags {
            self.note_change(id, new.stamp);
        }
        if is_reportable || has_changed || new.stamp.is_supplied() {
            self.track(id, position);
        }
    }

    #[inline]
    fn movement(
        &self,
        id: PointId,
        position: usize,
        point: &Point,
        new: &Value,
        reported: f64,
    ) -> Movement {
        match new {
            Value::Octets(octets) => {
                let has_changed =
                    id.kind == Kind::OctetString && octets != self.values.octets(position);
                Movement {
                    has_changed,
                    is_significant: has_changed,
                }
            }
            &Value::Number(number) => {
                let present = self.values.column(id.kind)[position].value;
                let deadband = self.values.deadband(id, point);
                Movement {
                    has_changed: differs(number, present, 0.0),
                    is_significant: differs(number, reported, deadband),
                }
            }
        }
    }

    /// The point's latest event was less than its debounce time ago.
    fn is_debouncing(&self, id: PointId, point: &Point) -> bool {
        !point.spec.debounce.is_zero() && self.schedule.get(ScheduleKey::Debounce(id)).is_some()
    }

    /// Stores a reading and the value in the latest event, and nothing more.
    pub(super) fn put(&mut self, kind: Kind, position: usize, reading: &Reading, reported: f64) {
        if kind.is_output() {
            let old = &self.values.column(kind)[position];
            self.local_outputs += usize::from(reading.flags.contains(Flags::LOCAL_FORCED));
            self.local_outputs -= usize::from(old.flags.contains(Flags::LOCAL_FORCED));
        }
        Arc::make_mut(&mut self.values).put(kind, position, reading);
        self.reported.set(&self.values, kind, position, reported);
    }

    /// Makes an event of the point as it stands.
    fn report(&mut self, now: Now, kind: Kind, position: usize, point: &Point) {
        let id = PointId::new(kind, point.index);
        if !point.spec.debounce.is_zero() {
            let due = now.mono + point.spec.debounce;
            self.schedule
                .set(ScheduleKey::Debounce(id), due, Scheduled::Debounce(id));
        }
        self.record_point(id, position, Occurrence::Change);
        let classes = self.classes.get(&id).copied().unwrap_or(point.spec.classes);
        self.emit(id, classes, self.values.reading(kind, position));
    }

    /// A point that is in no class has no events.
    pub(super) fn emit(&mut self, id: PointId, classes: Classes, reading: Reading) {
        if !classes.is_empty() {
            self.changes.events.push(Event {
                id,
                classes,
                reading,
            });
        }
    }

    /// Notes for the owner that a point has changed.
    pub(super) fn track(&mut self, id: PointId, position: usize) {
        if self.tracking {
            let reading = self.values.reading(id.kind, position);
            self.changes.points.push((id, reading));
        }
    }

    /// Reports the state that a point has reached while its events were held back.
    pub(super) fn end_debounce(&mut self, now: Now, id: PointId) {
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
