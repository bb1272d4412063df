//! The database's share of each request other than a control: reads, writes, freezes, classes and restarts.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{Database, Effect, Part, Pick, Reading, Snapshot, Task, TaskKey};
use crate::outstation::job::{Action, Freeze, Outcome, Write};
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp};

/// Repeated freezes come no faster, so that one request cannot keep a thread busy.
const SHORTEST_FREEZE_INTERVAL: Duration = Duration::from_millis(100);

impl Database {
    /// Carries out an action for the master at position `master`. A control that needs a source or a program fails:
    /// for those, the owner calls `vet` and `conclude` and asks in between.
    pub fn handle_action(&mut self, now: Now, master: usize, action: Action) -> Outcome {
        let mut outcome = Outcome::default();
        match action {
            Action::Nothing => {}
            Action::Read(parts) => outcome.snapshot = Some(self.snapshot(parts, &mut outcome.errors)),
            Action::Controls(request) => return self.conclude(now, master, &request, self.vet(&request)),
            Action::Write(writes) => outcome.errors = self.write(writes),
            Action::Freeze(freeze) => outcome.errors = self.start_freeze(now, freeze),
            Action::AssignClass(assignments) => {
                assignments.iter().for_each(|(kind, pick, classes)| self.assign_class(*kind, pick, *classes));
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
        Snapshot { values: self.values.clone(), parts: VecDeque::from(parts) }
    }

    fn write(&mut self, writes: Vec<Write>) -> Iin {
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
                    let Some((position, point)) = self.table.find(id) else { continue };
                    let deadband = deadband / point.scale.abs();
                    Arc::make_mut(&mut Arc::make_mut(&mut self.values).deadbands).insert(index, deadband);
                    self.track(id, position);
                }
                Write::Attribute(variation, text) => {
                    self.attributes.insert(variation, text);
                    self.changes.attributes = true;
                }
                Write::Terminal(index, bytes) => self.changes.effects.push(Effect::TerminalOutput(index, bytes)),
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

    fn start_freeze(&mut self, now: Now, freeze: Freeze) -> Iin {
        match freeze.schedule {
            None => self.freeze(now, &freeze),
            Some((_, interval)) if !interval.is_zero() && interval < SHORTEST_FREEZE_INTERVAL => {
                return Iin::PARAMETER_ERROR;
            }
            Some((first, _)) => self.schedule.set(TaskKey::Freeze, first, Task::Freeze(freeze)),
        }
        Iin::NONE
    }

    pub(super) fn run_scheduled_freeze(&mut self, now: Now, due: Now, freeze: Freeze) {
        self.freeze(due, &freeze);
        if let Some((_, interval)) = freeze.schedule.filter(|(_, interval)| !interval.is_zero()) {
            // Periods that passed while the host was suspended are skipped, and the phase is kept.
            let into_period = (now.mono - due.mono).as_nanos() % interval.as_nanos();
            let next = now.mono + interval - Duration::from_nanos(into_period as u64);
            self.schedule.set(TaskKey::Freeze, next, Task::Freeze(freeze));
        }
    }

    fn freeze(&mut self, now: Now, freeze: &Freeze) {
        let table = self.table.clone();
        // A counter named twice is frozen once: a second freeze-and-clear would lose its count.
        let mut named = vec![false; table.column(Kind::Counter).len()];
        freeze.counters.iter().flat_map(Pick::positions).for_each(|position| named[position] = true);
        for (position, counter) in table.column(Kind::Counter).iter().enumerate().filter(|(at, _)| named[*at]) {
            let Some((twin, frozen)) = table.find(PointId::new(Kind::FrozenCounter, counter.index)) else { continue };
            let reading = Reading { stamp: Stamp::host(now), ..self.values.reading(Kind::Counter, position) };
            self.set(now, Kind::FrozenCounter, twin, frozen, reading.clone(), true);
            if freeze.clear && !counter.spec.sourced {
                self.set(
                    now,
                    Kind::Counter,
                    position,
                    counter,
                    Reading { value: Value::Number(0.0), ..reading },
                    false,
                );
            }
        }
    }

    /// Either restart ends what outputs are doing. A cold one also returns the points to their initial values.
    fn restart(&mut self, now: Now, cold: bool) {
        self.settle(now);
        let restart = &self.settings.restart;
        self.changes.effects.push(Effect::Restart(if cold { *restart.cold_delay } else { *restart.warm_delay }));
        if !cold {
            return;
        }
        let table = self.table.clone();
        self.forced.retain(|&id, _| table.find(id).is_some_and(|(_, point)| point.spec.sourced));
        let classes = std::mem::take(&mut self.classes);
        let deadbands = std::mem::take(&mut Arc::make_mut(&mut self.values).deadbands);
        for (id, position, point) in table.iter() {
            let initial = table.initial.reading(id.kind, position);
            let reset = !point.spec.sourced && initial != self.values.reading(id.kind, position);
            if reset {
                self.put(id.kind, position, &initial, initial.value.number());
            }
            if reset || classes.contains_key(&id) || id.kind == Kind::AnalogInput && deadbands.contains_key(&id.index) {
                self.track(id, position);
            }
        }
    }

    /// Ends every timed task at once: pulses come to rest, inputs reach their outputs, and held states are reported.
    pub fn settle(&mut self, now: Now) {
        self.schedule.cancel(TaskKey::Freeze);
        while let Some((_, task)) = self.schedule.deadline().and_then(|due| self.schedule.pop_due(due)) {
            match task {
                Task::Debounce(id) => self.end_debounce(now, id),
                Task::Pulse(pulse) => self.end_pulse(now, pulse),
                Task::Follow(input, value) => self.set_online(now, input, value),
                Task::Freeze(_) => {}
            }
        }
    }
}
