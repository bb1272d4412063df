//! Controls: whether an output takes one, and what it then does.

use std::time::Duration;

use super::{Database, Effect, Reading, Task, TaskKey, Update};
use crate::outstation::masters::MasterId;
use crate::outstation::table::{Decider, Model, OperateMode, OutputAction, OutputSpec, Point};
use crate::protocol::app::{Command, Control, Crob, Function, Operation, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp, Timestamp};

/// How many operate attempts are remembered.
const CONTROL_LOG: usize = 128;

/// The last word on one attempt to operate.
#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub master: MasterId,
    pub address: Address,
    pub function: Function,
    pub control: Control,
    pub status: Status,
    /// Since the control arrived, its index has come to mean another output.
    pub is_outdated: bool,
}

/// One attempt to operate one output.
#[derive(Clone, Debug, PartialEq)]
pub struct ControlRecord {
    pub time: Timestamp,
    pub master: Address,
    pub function: Function,
    pub control: Control,
    pub status: Status,
}

/// A train of pulses in progress.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pulse {
    pub index: u16,
    /// The state between pulses and after the last.
    pub rest: bool,
    active_time: Duration,
    rest_time: Duration,
    /// Changes of state still to come; even while at rest.
    edges: u16,
}

impl Database {
    /// Records an attempt to operate, and carries it out if it succeeded here rather than in a device.
    pub fn handle_decision(&mut self, now: Now, decision: &Decision) {
        let Decision {
            master,
            address,
            function,
            control,
            status,
            is_outdated,
        } = *decision;
        self.record(ControlRecord {
            time: now.wall,
            master: address,
            function,
            control,
            status,
        });
        let table = self.table.clone();
        let Some((_, point)) = table.find(control.output()).filter(|_| !is_outdated) else {
            return;
        };
        let Some(spec) = &point.spec.output else {
            return;
        };
        self.emit_command_event(now, &control, spec, point.scale, status);
        if status == Status::SUCCESS && spec.decider != Decider::Source {
            self.operate(now, master, &control, spec, point.scale);
        }
    }

    /// The latest operate attempts, oldest first.
    pub fn control_log(&self) -> impl Iterator<Item = &ControlRecord> {
        self.controls.iter()
    }

    /// An output is pulsing, or an input has yet to follow one.
    pub fn is_operating(&self) -> bool {
        self.schedule
            .tasks()
            .any(|task| matches!(task, Task::Pulse(_) | Task::Follow(..)))
    }

    /// Who decides a control, or why the host refuses it. Changes nothing.
    pub fn check_control(&self, function: Function, control: &Control) -> Result<Decider, Status> {
        let id = control.output();
        let (position, point) = self.table.find(id).ok_or(Status::NOT_SUPPORTED)?;
        let spec = point.spec.output.as_ref().ok_or(Status::NOT_SUPPORTED)?;
        let mode = match function {
            Function::DIRECT_OPERATE => OperateMode::Direct,
            Function::DIRECT_OPERATE_NO_ACK => OperateMode::DirectNoAck,
            _ => OperateMode::Select,
        };
        let understood = match control.command {
            Command::Binary(crob) => {
                let in_model = |operation| {
                    Model::of(operation).is_none_or(|model| spec.models.contains(&model))
                };
                crob.operation().is_some_and(in_model) && spec.pattern.matches(crob)
            }
            Command::Analog(..) => true,
        };
        if !understood || !spec.modes.contains(&mode) {
            return Err(Status::NOT_SUPPORTED);
        }
        if self.is_local()
            || self.values.column(id.kind)[position]
                .flags
                .contains(Flags::LOCAL_FORCED)
        {
            return Err(Status::LOCAL);
        }
        if spec.action == Some(OutputAction::ResetCounters) {
            self.check_reset()?;
        }
        match control.command {
            Command::Analog(_, value)
                if !(spec.min..=spec.max).contains(&(value / point.scale)) =>
            {
                Err(Status::OUT_OF_RANGE)
            }
            _ => Ok(spec.decider),
        }
    }

    /// A reset is of every counter, or of none.
    fn check_reset(&self) -> Result<(), Status> {
        if self
            .table
            .column(Kind::Counter)
            .iter()
            .any(|counter| counter.spec.sourced)
        {
            // The device keeps its own count.
            return Err(Status::NOT_SUPPORTED);
        }
        if self.forced.keys().any(|id| id.kind == Kind::Counter) {
            // The true count would be lost, and the master would see no change.
            return Err(Status::LOCAL);
        }
        Ok(())
    }

    fn record(&mut self, record: ControlRecord) {
        if self.controls.len() == CONTROL_LOG {
            self.controls.pop_front();
        }
        self.controls.push_back(record.clone());
        self.changes.effects.push(Effect::Control(record));
    }

    fn emit_command_event(
        &mut self,
        now: Now,
        control: &Control,
        spec: &OutputSpec,
        scale: f64,
        status: Status,
    ) {
        let (kind, value) = match control.command {
            Command::Binary(crob) => (
                Kind::BinaryCommand,
                f64::from(crob.operation().is_some_and(Operation::turns_on)),
            ),
            Command::Analog(_, value) => (Kind::AnalogCommand, value / scale),
        };
        let reading = Reading {
            value: Value::Number(value),
            flags: Flags(status.0),
            stamp: Stamp::host(now),
        };
        self.emit(
            PointId::new(kind, control.index),
            spec.command_classes,
            reading,
        );
    }

    fn operate(
        &mut self,
        now: Now,
        master: MasterId,
        control: &Control,
        spec: &OutputSpec,
        scale: f64,
    ) {
        let crob = match control.command {
            Command::Analog(_, value) => return self.drive(now, control.output(), value / scale),
            Command::Binary(crob) => crob,
        };
        // A count of zero asks for nothing to be done, unless the output is defined by that very count.
        let idle = crob.count == 0 && spec.pattern.count != Some(0);
        match (spec.action, crob.operation()) {
            (_, Some(Operation::Cancel)) => self.cancel_pulse(now, control.index),
            _ if idle => {}
            (Some(OutputAction::ResetCounters), _) => self.reset_counters(now),
            (Some(OutputAction::SwitchToModbus), _) => {
                self.changes.effects.push(Effect::SwitchToModbus { master })
            }
            (Some(OutputAction::Log), _) | (None, None) => {}
            (None, Some(operation)) => self.switch(now, control.index, operation, crob),
        }
    }

    /// A new command takes over from a train of pulses that is still running.
    fn switch(&mut self, now: Now, index: u16, operation: Operation, crob: Crob) {
        if Model::of(operation) != Some(Model::Pulse) {
            self.schedule.cancel(TaskKey::Pulse(index));
            return self.drive(
                now,
                PointId::new(Kind::BinaryOutput, index),
                operation.turns_on().into(),
            );
        }
        self.cancel_pulse(now, index);
        let (on, off) = (
            Duration::from_millis(crob.on_ms.into()),
            Duration::from_millis(crob.off_ms.into()),
        );
        let (active_time, rest_time) = if operation.turns_on() {
            (on, off)
        } else {
            (off, on)
        };
        let edges = 2 * u16::from(crob.count.max(1));
        self.step_pulse(
            now,
            Pulse {
                index,
                rest: !operation.turns_on(),
                active_time,
                rest_time,
                edges,
            },
        );
    }

    pub(super) fn step_pulse(&mut self, now: Now, pulse: Pulse) {
        let active = pulse.edges.is_multiple_of(2);
        self.drive(
            now,
            PointId::new(Kind::BinaryOutput, pulse.index),
            (active != pulse.rest).into(),
        );
        if pulse.edges > 1 {
            let due = now.mono
                + if active {
                    pulse.active_time
                } else {
                    pulse.rest_time
                };
            self.schedule.set(
                TaskKey::Pulse(pulse.index),
                due,
                Task::Pulse(Pulse {
                    edges: pulse.edges - 1,
                    ..pulse
                }),
            );
        }
    }

    pub(super) fn end_pulse(&mut self, now: Now, pulse: Pulse) {
        self.step_pulse(now, Pulse { edges: 1, ..pulse });
    }

    fn cancel_pulse(&mut self, now: Now, index: u16) {
        if let Some(Task::Pulse(pulse)) = self.schedule.cancel(TaskKey::Pulse(index)) {
            self.end_pulse(now, pulse);
        }
    }

    fn drive(&mut self, now: Now, output: PointId, value: f64) {
        self.set_online(now, output, value);
        self.move_followers(now, output, value);
    }

    /// An output's status has been updated from outside. An input that copies a device's output is as good as it.
    pub(super) fn follow_update(
        &mut self,
        now: Now,
        output: PointId,
        point: &Point,
        old: &Reading,
        new: &Reading,
    ) {
        let is_lost =
            |reading: &Reading| point.spec.sourced && !reading.flags.contains(Flags::ONLINE);
        if is_lost(new) {
            self.lose_followers(now, output);
        } else if new.value != old.value {
            self.move_followers(now, output, new.value.number());
        } else if is_lost(old) {
            for input in self.copies_of(output) {
                let value = new.value.number();
                let copy = if input.kind.is_state() {
                    Value::state(input.kind, value != 0.0)
                } else {
                    value
                };
                self.set_online(now, input, copy);
            }
        }
    }

    pub(super) fn lose_followers(&mut self, now: Now, output: PointId) {
        for input in self.copies_of(output) {
            self.schedule.cancel(TaskKey::Follow(input, true));
            self.schedule.cancel(TaskKey::Follow(input, false));
            self.handle_updates(now, [Update::lost(input)]);
        }
    }

    fn copies_of(&self, output: PointId) -> Vec<PointId> {
        let followers = self
            .table
            .wiring
            .followers
            .get(&output)
            .into_iter()
            .flatten();
        followers
            .filter(|follower| follower.sets.is_none())
            .map(|follower| follower.input)
            .collect()
    }

    fn move_followers(&mut self, now: Now, output: PointId, value: f64) {
        let table = self.table.clone();
        for follower in table.wiring.followers.get(&output).into_iter().flatten() {
            let (input, on) = (follower.input, follower.sets.unwrap_or(value != 0.0));
            if follower.sets.is_some() && value == 0.0 {
                continue;
            }
            let target = if input.kind.is_state() {
                Value::state(input.kind, on)
            } else {
                value
            };
            if follower.delay.is_zero() {
                self.set_online(now, input, target);
                continue;
            }
            let moving = self
                .reading(input)
                .is_some_and(|reading| reading.value.number() != target);
            if input.kind == Kind::DoubleBitInput && moving {
                self.set_online(now, input, 0.0);
            }
            // Keep the order of two moves that fall due at the same instant.
            let other = self
                .schedule
                .due(TaskKey::Follow(input, !on))
                .map(|due| due + Duration::from_nanos(1));
            let due = (now.mono + follower.delay).max(other.unwrap_or(now.mono));
            self.schedule
                .set(TaskKey::Follow(input, on), due, Task::Follow(input, target));
        }
    }

    fn reset_counters(&mut self, now: Now) {
        let table = self.table.clone();
        for counter in table.column(Kind::Counter) {
            self.set_online(now, PointId::new(Kind::Counter, counter.index), 0.0);
        }
    }
}
