//! The database's share of each request other than a control: reads, writes, classes and restarts.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Database;
use super::calculated::Announce;
use super::changes::Effect;
use super::scheduled::Scheduled;
use crate::outstation::action::{Action, Part, Pick, Write};
use crate::outstation::job::Outcome;
use crate::outstation::masters::MasterId;
use crate::outstation::snapshot::Snapshot;
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId};
use crate::protocol::time::Now;

impl Database {
    /// Does a job's action at once.
    pub fn handle_action(&mut self, now: Now, master: MasterId, action: Action) -> Outcome {
        let mut outcome = Outcome::default();
        match action {
            Action::Read(parts) => {
                outcome.snapshot = Some(self.snapshot(parts, &mut outcome.errors));
            }
            Action::Write(writes) => {
                if let Err(refusal) = self.write(now, master, writes) {
                    outcome.errors = refusal;
                }
            }
            Action::Freeze(freeze) => {
                if let Err(refusal) = self.start_freeze(now, master, freeze) {
                    outcome.errors = refusal;
                }
            }
            Action::AssignClass(assignments) => {
                for (kind, pick, classes) in assignments {
                    self.assign_class(kind, &pick, classes);
                }
            }
            Action::Restart { cold } => self.restart(now, cold),
        }
        self.end_moment(now);
        outcome
    }

    fn snapshot(&self, mut parts: Vec<Part>, errors: &mut Iin) -> Snapshot {
        if parts.iter().any(|part| matches!(part, Part::Attribute(_))) {
            parts = self.encode_attributes(parts, errors);
        }
        Snapshot {
            table: self.table.clone(),
            values: self.values.clone(),
            settings: self.settings.clone(),
            parts: VecDeque::from(parts),
        }
    }

    /// Puts the encoded objects in the place of each attribute that is asked for.
    fn encode_attributes(&self, parts: Vec<Part>, errors: &mut Iin) -> Vec<Part> {
        let mut encoded = Vec::new();
        for part in parts {
            let Part::Attribute(variation) = part else {
                encoded.push(part);
                continue;
            };
            let objects = self.read_attribute(variation);
            *errors |= Iin::OBJECT_UNKNOWN.when(objects.is_empty());
            encoded.extend(objects.into_iter().map(Part::Encoded));
        }
        encoded
    }

    /// Does all of the writes, or none.
    fn write(&mut self, now: Now, master: MasterId, writes: Vec<Write>) -> Result<(), Iin> {
        let is_allowed = |write: &Write| match write {
            Write::Attribute(variation, text) => Self::can_write(*variation, text),
            _ => true,
        };
        if !writes.iter().all(is_allowed) {
            return Err(Iin::PARAMETER_ERROR);
        }
        for write in writes {
            match write {
                Write::Deadband(index, deadband) => self.write_deadband(index, deadband),
                Write::Attribute(variation, text) => {
                    self.attributes.insert(variation, text);
                    self.changes.attributes = true;
                }
                Write::Terminal(index, bytes) => {
                    let output = Effect::TerminalOutput {
                        master,
                        index,
                        bytes,
                    };
                    self.changes.effects.push(output);
                }
                Write::ClockMoved(millis) => self.move_freeze(now, master, millis),
            }
        }
        Ok(())
    }

    /// The wire carries a deadband scaled, as it does the value.
    fn write_deadband(&mut self, index: u16, scaled: f64) {
        let id = PointId::new(Kind::AnalogInput, index);
        let Some((position, point)) = self.table.find(id) else {
            return;
        };
        let deadband = scaled / point.scale.abs();
        Arc::make_mut(&mut self.values).write_deadband(index, deadband);
        self.track(id, position);
    }

    fn assign_class(&mut self, kind: Kind, pick: &Pick, classes: Classes) {
        for position in pick.positions() {
            let id = PointId::new(kind, self.table.column(kind)[position].index);
            let earlier = self.classes.insert(id, classes);
            if earlier != Some(classes) {
                self.track(id, position);
            }
        }
    }

    /// Either restart ends what outputs are doing. A cold one also returns the points to their
    /// initial values, and a warm one only those that are volatile.
    fn restart(&mut self, now: Now, cold: bool) {
        self.settle(now);
        let delay = self.settings.restart.delay(cold);
        self.changes.effects.push(Effect::Restart(delay));
        if cold {
            self.reset_points(now);
            self.recalculate(now, Announce::ToHistory);
        } else if self.table.iter().any(|(_, _, point)| point.spec.volatile) {
            self.reset_volatile_points(now);
            self.recalculate(now, Announce::ToHistory);
        }
    }

    /// A force outlasts a warm restart, so only the value beneath it is reset.
    fn reset_volatile_points(&mut self, now: Now) {
        let table = self.table.clone();
        for (id, position, point) in table.iter() {
            if !point.spec.volatile || point.spec.sourced || self.is_calculated(id) {
                continue;
            }
            let initial = table.initial.reading(id.kind, position);
            if let Some(actual) = self.forced.get_mut(&id) {
                *actual = initial;
            } else if initial != self.values.reading(id.kind, position) {
                self.record_reset(now, id, position, &initial);
                self.put(id.kind, position, &initial, initial.value.number());
                if matches!(id.kind, Kind::BinaryOutput | Kind::AnalogOutput) {
                    self.move_followers(now, id, initial.value.number());
                }
            }
            self.track(id, position);
        }
    }

    /// Undoes what masters and users have set, with no event. A device's point keeps its value and
    /// its force.
    fn reset_points(&mut self, now: Now) {
        let table = self.table.clone();
        self.forced
            .retain(|&id, _| table.find(id).is_some_and(|(_, point)| point.spec.sourced));
        let classes = std::mem::take(&mut self.classes);
        let deadbands = std::mem::take(&mut Arc::make_mut(&mut self.values).deadbands);
        for (id, position, point) in table.iter() {
            let initial = table.initial.reading(id.kind, position);
            let is_own = !point.spec.sourced && !self.is_calculated(id);
            let needs_reset = is_own && initial != self.values.reading(id.kind, position);
            if needs_reset {
                self.record_reset(now, id, position, &initial);
                self.put(id.kind, position, &initial, initial.value.number());
            }
            let had_classes = classes.contains_key(&id);
            let had_deadband = id.kind == Kind::AnalogInput && deadbands.contains_key(&id.index);
            if needs_reset || had_classes || had_deadband {
                self.track(id, position);
            }
        }
    }

    /// Ends every timed task at once: pulses come to rest, inputs reach their outputs, and held
    /// states are reported.
    pub fn settle(&mut self, now: Now) {
        while let Some((_, _, task)) = self.schedule.pop_first() {
            self.end_task(now, task);
        }
        self.end_moment(now);
    }

    pub(super) fn end_task(&mut self, now: Now, task: Scheduled) {
        match task {
            Scheduled::Debounce(id) => self.end_debounce(now, id),
            Scheduled::Pulse(pulse) => self.end_pulse(now, pulse),
            Scheduled::Follow(input, value) => self.set_online(now, input, value),
            Scheduled::Freeze(..) => {}
        }
    }
}
