//! The database's share of each request other than a control: reads, writes, classes and restarts.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Database, Effect, Part, Pick, Snapshot, Task};
use crate::outstation::job::{Action, Outcome, Write};
use crate::outstation::masters::MasterId;
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId};
use crate::protocol::time::Now;

impl Database {
    pub fn handle_action(&mut self, now: Now, master: MasterId, action: Action) -> Outcome {
        let mut outcome = Outcome::default();
        match action {
            Action::Read(parts) => {
                outcome.snapshot = Some(self.snapshot(parts, &mut outcome.errors))
            }
            Action::Write(writes) => outcome.errors = self.write(now, master, writes),
            Action::Freeze(freeze) => outcome.errors = self.start_freeze(now, master, freeze),
            Action::AssignClass(assignments) => {
                for (kind, pick, classes) in assignments {
                    self.assign_class(kind, &pick, classes);
                }
            }
            Action::Restart { cold } => self.restart(now, cold),
        }
        outcome
    }

    fn snapshot(&self, mut parts: Vec<Part>, errors: &mut Iin) -> Snapshot {
        if parts.iter().any(|part| matches!(part, Part::Attribute(_))) {
            let mut expand = |part| match part {
                Part::Attribute(variation) => {
                    let found = self.read_attribute(variation);
                    *errors |= Iin::OBJECT_UNKNOWN.when(found.is_empty());
                    found.into_iter().map(Part::Encoded).collect()
                }
                other => vec![other],
            };
            parts = parts.into_iter().flat_map(&mut expand).collect();
        }
        Snapshot {
            table: self.table.clone(),
            values: self.values.clone(),
            parts: VecDeque::from(parts),
        }
    }

    fn write(&mut self, now: Now, master: MasterId, writes: Vec<Write>) -> Iin {
        if writes
            .iter()
            .any(|write| matches!(write, Write::Attribute(variation, text) if !Self::can_write(*variation, text)))
        {
            return Iin::PARAMETER_ERROR;
        }
        for write in writes {
            match write {
                Write::Deadband(index, deadband) => {
                    let id = PointId::new(Kind::AnalogInput, index);
                    let Some((position, point)) = self.table.find(id) else {
                        continue;
                    };
                    let deadband = deadband / point.scale.abs();
                    Arc::make_mut(&mut Arc::make_mut(&mut self.values).deadbands)
                        .insert(index, deadband);
                    self.track(id, position);
                }
                Write::Attribute(variation, text) => {
                    self.attributes.insert(variation, text);
                    self.changes.attributes = true;
                }
                Write::Terminal(index, bytes) => {
                    self.changes.effects.push(Effect::TerminalOutput {
                        master,
                        index,
                        bytes,
                    })
                }
                Write::ClockMoved(millis) => self.move_freeze(now, master, millis),
            }
        }
        Iin::NONE
    }

    fn assign_class(&mut self, kind: Kind, pick: &Pick, classes: Classes) {
        for position in pick.positions() {
            let id = PointId::new(kind, self.table.column(kind)[position].index);
            if self.classes.insert(id, classes) != Some(classes) {
                self.track(id, position);
            }
        }
    }

    /// Either restart ends what outputs are doing. A cold one also returns the points to their initial values.
    fn restart(&mut self, now: Now, cold: bool) {
        self.settle(now);
        let restart = &self.settings.restart;
        self.changes.effects.push(Effect::Restart(if cold {
            *restart.cold_delay
        } else {
            *restart.warm_delay
        }));
        if !cold {
            return;
        }
        let table = self.table.clone();
        self.forced
            .retain(|&id, _| table.find(id).is_some_and(|(_, point)| point.spec.sourced));
        let classes = std::mem::take(&mut self.classes);
        let deadbands = std::mem::take(&mut Arc::make_mut(&mut self.values).deadbands);
        for (id, position, point) in table.iter() {
            let initial = table.initial.reading(id.kind, position);
            let reset = !point.spec.sourced && initial != self.values.reading(id.kind, position);
            if reset {
                self.put(id.kind, position, &initial, initial.value.number());
            }
            if reset
                || classes.contains_key(&id)
                || id.kind == Kind::AnalogInput && deadbands.contains_key(&id.index)
            {
                self.track(id, position);
            }
        }
    }

    /// Ends every timed task at once: pulses come to rest, inputs reach their outputs, and held states are reported.
    pub fn settle(&mut self, now: Now) {
        while let Some((_, _, task)) = self.schedule.pop_first() {
            self.end_task(now, task);
        }
    }

    pub(super) fn end_task(&mut self, now: Now, task: Task) {
        match task {
            Task::Debounce(id) => self.end_debounce(now, id),
            Task::Pulse(pulse) => self.end_pulse(now, pulse),
            Task::Follow(input, value) => self.set_online(now, input, value),
            Task::Freeze(..) => {}
        }
    }
}
