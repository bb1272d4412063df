//! Saving the database, and taking it up again under a configuration that may have changed.

use std::sync::Arc;

use super::Database;
use super::calculated::Announce;
use super::changes::Changes;
use super::scheduled::{ScheduleKey, Scheduled};
use crate::outstation::reading::{Reading, Update};
use crate::outstation::saved::{SavedPoint, SavedPoints};
use crate::outstation::table::{Point, PointTable};
use crate::protocol::point::{Classes, Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp};

impl Database {
    pub fn save(&self) -> SavedPoints {
        let mut points = Vec::new();
        for (id, position, _) in self.table.iter() {
            let Some(point) = self.save_point(id) else {
                continue;
            };
            let is_fresh = point.deadband.is_none()
                && point.classes.is_none()
                && point.reading == self.table.initial.reading(id.kind, position);
            if !is_fresh {
                points.push(point);
            }
        }
        SavedPoints {
            points,
            attributes: self.save_attributes(),
            history: self.save_history(Some(0)),
        }
    }

    /// The part of `save` that `changes` touched.
    pub fn save_changes(&self, changes: &Changes) -> SavedPoints {
        let mut ids: Vec<_> = changes.points.iter().map(|(id, _)| *id).collect();
        ids.sort_unstable();
        ids.dedup();
        let points = ids
            .into_iter()
            .filter_map(|id| self.save_point(id))
            .collect();
        let attributes = if changes.attributes {
            self.save_attributes()
        } else {
            Vec::new()
        };
        SavedPoints {
            points,
            attributes,
            history: self.save_history(changes.first_entry),
        }
    }

    /// Takes up what an earlier process saved, and returns how many of its points no longer exist.
    pub fn restore(&mut self, now: Now, saved: SavedPoints) -> usize {
        let table = self.table.clone();
        let mut missing = 0;
        self.attributes.extend(saved.attributes);
        if let Some(history) = &mut self.history {
            history.restore(saved.history);
        }
        for saved in saved.points {
            match table.find(saved.id) {
                Some((position, point)) => self.restore_point(now, position, point, saved),
                None => missing += 1,
            }
        }
        for &output in table.wiring.followers.keys() {
            if self.is_sourced(output) {
                self.lose_followers(now, output);
            } else {
                self.release_contacts(now, output);
            }
        }
        self.recalculate(now, Announce::NewValues);
        missing
    }

    /// Takes over from the database of an earlier configuration, and returns how many of its points
    /// no longer exist.
    ///
    /// A point that both have goes on as it was, with its force and whatever it was doing, and
    /// makes no event. The owner then calls `handle_rebound` for those in `rebound`, whose values
    /// now come from elsewhere. That also runs the calculations, so it is called even for none.
    pub fn succeed(&mut self, now: Now, mut old: Self, rebound: &[PointId]) -> usize {
        let table = self.table.clone();
        let old_table = old.table.clone();
        while let Some((key, due, task)) = old.schedule.pop_first() {
            if goes_on(&task, &old_table, &table) {
                self.schedule.set(key, due, task);
            } else {
                old.end_task(now, task);
            }
        }
        if let Some(earlier) = old.history.take()
            && let Some(history) = &mut self.history
        {
            history.succeed(*earlier);
        }
        let saved = old.save();
        let mut missing = 0;
        for point in &saved.points {
            if table.find(point.id).is_some() {
                self.restore_written(point.id, point.deadband, point.classes);
            } else {
                missing += 1;
            }
        }
        let changed = saved.points.iter().map(|point| &point.id);
        for &id in changed.chain(old.forced.keys()).chain(rebound) {
            self.copy_point(&old, id);
        }
        let were_calculated = calculated_points(&old_table);
        for id in were_calculated.clone().chain(calculated_points(&table)) {
            self.copy_point(&old, id);
        }
        self.forced = old.forced;
        self.forced.retain(|&id, _| table.find(id).is_some());
        self.changes = old.changes;
        self.changes
            .events
            .retain(|event| table.event_format(event.id).is_some());
        self.changes
            .points
            .retain(|(id, _)| table.find(*id).is_some());
        self.attributes = old.attributes;
        self.controls = old.controls;
        self.local_switch = old.local_switch;
        self.trouble_switch = old.trouble_switch;
        self.corrupt_switch = old.corrupt_switch;
        self.disown_values(now, were_calculated);
        missing
    }

    /// These points have been bound to another address, or to none. Their values came from the old
    /// one.
    pub fn handle_rebound(&mut self, now: Now, points: &[PointId]) {
        self.disown_values(now, points.iter().copied());
        self.recalculate(now, Announce::Everything);
    }

    /// Whatever gave these points their values no longer does. Those that are calculated now are
    /// left to their calculations.
    fn disown_values(&mut self, now: Now, points: impl Iterator<Item = PointId>) {
        let table = self.table.clone();
        for id in points.filter(|&id| !table.wiring.calculations.gives(id)) {
            let Some((position, point)) = table.find(id) else {
                continue;
            };
            let last = self.unforced(id, position);
            if point.spec.sourced {
                // One that has never had a value says so already.
                if last.flags != Flags::RESTART {
                    self.apply_updates(now, [Update::lost(id)]);
                }
                continue;
            }
            let initial = table.initial.reading(id.kind, position);
            let value = if point.spec.initial.is_some() {
                initial.value
            } else {
                last.value
            };
            let reading = Reading {
                value,
                flags: initial.flags,
                stamp: Stamp::host(now),
            };
            self.set(now, id.kind, position, point, reading, false);
        }
    }

    fn restore_point(&mut self, now: Now, position: usize, point: &Point, saved: SavedPoint) {
        let id = saved.id;
        self.restore_written(id, saved.deadband, saved.classes);
        // A value from a device or a calculation is not that of a point that now has neither.
        if saved.sourced && !point.spec.sourced && !self.is_calculated(id) {
            return;
        }
        let mut reading = saved.reading;
        if point.spec.sourced {
            reading.flags = reading.flags.without(Flags::ONLINE) | Flags::COMM_LOST;
        }
        self.put(id.kind, position, &reading, saved.reported);
        // A change that was waiting out its debounce is still owed its event.
        if id.kind.is_state() {
            self.end_debounce(now, id);
        }
    }

    fn copy_point(&mut self, old: &Self, id: PointId) {
        let Some((position, _)) = self.table.find(id) else {
            return;
        };
        let Some((old_position, _)) = old.table.find(id) else {
            return;
        };
        let reading = old.values.reading(id.kind, old_position);
        let reported = old.reported.get(&old.values, id.kind, old_position);
        self.put(id.kind, position, &reading, reported);
    }

    fn restore_written(&mut self, id: PointId, deadband: Option<f64>, classes: Option<Classes>) {
        if let Some(classes) = classes {
            self.classes.insert(id, classes);
        }
        // No master could write back one that has been fixed since.
        let is_fixed = self
            .table
            .find(id)
            .is_some_and(|(_, point)| point.spec.fixed_deadband);
        if let Some(deadband) = deadband.filter(|_| !is_fixed) {
            Arc::make_mut(&mut self.values).write_deadband(id.index, deadband);
        }
    }

    fn save_attributes(&self) -> Vec<(u8, String)> {
        self.attributes.clone().into_iter().collect()
    }

    /// A point as it should come back: not forced, and not in the middle of a pulse.
    fn save_point(&self, id: PointId) -> Option<SavedPoint> {
        let (position, point) = self.table.find(id)?;
        let mut reading = self.unforced(id, position);
        let mut reported = self.reported.get(&self.values, id.kind, position);
        if id.kind == Kind::BinaryOutput
            && let Some(Scheduled::Pulse(pulse)) = self.schedule.get(ScheduleKey::Pulse(id.index))
        {
            reading.value = Value::Number(pulse.rest.into());
        } else if self.forced.contains_key(&id) {
            reported = reading.value.number();
        }
        let deadband = self.values.written_deadband(id);
        let classes = self.classes.get(&id).copied();
        Some(SavedPoint {
            id,
            reading,
            sourced: point.spec.sourced || self.is_calculated(id),
            reported,
            deadband,
            classes,
        })
    }
}

fn calculated_points(table: &PointTable) -> impl Iterator<Item = PointId> + Clone {
    let calculations = table.wiring.calculations.all();
    calculations.iter().map(|calculation| calculation.point)
}

/// Whether a timed task still means under the `new` points what it meant under the `old`.
fn goes_on(task: &Scheduled, old: &PointTable, new: &PointTable) -> bool {
    let is_own = |id| new.find(id).is_some_and(|(_, point)| !point.spec.sourced);
    match task {
        Scheduled::Debounce(id) => new.find(*id).is_some(),
        Scheduled::Pulse(pulse) => {
            old.has_same_output(new, PointId::new(Kind::BinaryOutput, pulse.index))
        }
        Scheduled::Follow(input, _) => is_own(*input) && !new.wiring.calculations.gives(*input),
        // A freeze names its counters by their positions.
        Scheduled::Freeze(..) => {
            let indices = |table: &PointTable| {
                Vec::from_iter(table.column(Kind::Counter).iter().map(|point| point.index))
            };
            indices(old) == indices(new)
        }
    }
}
