//! Saving the database, and restoring it under a configuration that may have changed.

use std::sync::Arc;

use super::{Changes, Database, Task, TaskKey};
use crate::outstation::saved::{SavedPoint, SavedPoints};
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::Now;

impl Database {
    pub fn save(&self) -> SavedPoints {
        let fresh = |point: &SavedPoint, position| {
            point.deadband.is_none()
                && point.classes.is_none()
                && point.reading == self.table.initial.reading(point.id.kind, position)
        };
        let points = self.table.iter().filter_map(|(id, at, _)| self.save_point(id).filter(|point| !fresh(point, at)));
        SavedPoints { points: points.collect(), attributes: self.attributes.clone().into_iter().collect() }
    }

    /// The part of `save` that `changes` touched.
    pub fn save_changes(&self, changes: &Changes) -> SavedPoints {
        let mut ids: Vec<_> = changes.points.iter().map(|(id, _)| *id).collect();
        ids.sort_unstable();
        ids.dedup();
        let attributes = if changes.attributes { self.attributes.clone().into_iter().collect() } else { Vec::new() };
        SavedPoints { points: ids.into_iter().filter_map(|id| self.save_point(id)).collect(), attributes }
    }

    /// Takes up saved state, and returns how many of its points no longer exist.
    /// With `stale`, values that came from sources are marked comm-lost until they are refreshed.
    pub fn restore(&mut self, now: Now, saved: SavedPoints, stale: bool) -> usize {
        let (table, mut missing) = (self.table.clone(), 0);
        self.attributes.extend(saved.attributes);
        for SavedPoint { id, mut reading, reported, deadband, classes } in saved.points {
            let Some((position, point)) = table.find(id) else {
                missing += 1;
                continue;
            };
            if stale && point.spec.sourced {
                reading.flags = reading.flags.without(Flags::ONLINE) | Flags::COMM_LOST;
            }
            self.put(id.kind, position, &reading, reported);
            self.classes.extend(classes.map(|classes| (id, classes)));
            if let Some(deadband) = deadband {
                Arc::make_mut(&mut Arc::make_mut(&mut self.values).deadbands).insert(id.index, deadband);
            }
            // A change that was waiting out its debounce is still owed its event.
            if id.kind.is_state() {
                self.end_debounce(now, id);
            }
        }
        missing
    }

    /// Takes over from the database of an earlier configuration, and returns how many of its points no longer exist.
    pub fn succeed(&mut self, now: Now, mut old: Self) -> usize {
        old.settle(now);
        self.changes = old.poll_changes();
        let missing = self.restore(now, old.save(), false);
        for &id in old.forced.keys() {
            self.handle_force(now, id, old.reading(id).map(|reading| reading.value));
        }
        (self.local_switch, self.trouble_switch, self.controls) = (old.local_switch, old.trouble_switch, old.controls);
        missing
    }

    /// A point as it should come back: not forced, and not in the middle of a pulse.
    fn save_point(&self, id: PointId) -> Option<SavedPoint> {
        let (position, _) = self.table.find(id)?;
        let mut reading = self.unforced(id, position);
        let mut reported = self.reported.get(&self.values, id.kind, position);
        if let (Kind::BinaryOutput, Some(Task::Pulse(pulse))) = (id.kind, self.schedule.get(TaskKey::Pulse(id.index))) {
            reading.value = Value::Number(pulse.rest.into());
        } else if self.forced.contains_key(&id) {
            reported = reading.value.number();
        }
        let deadband = self.values.deadbands.get(&id.index).filter(|_| id.kind == Kind::AnalogInput).copied();
        Some(SavedPoint { id, reading, reported, deadband, classes: self.classes.get(&id).copied() })
    }
}
