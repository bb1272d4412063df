//! Controls: whether an output takes one, and what it then does.

use std::time::Duration;

use super::{Database, Effect, Reading, Task, TaskKey};
use crate::outstation::job::{ControlRequest, Outcome};
use crate::outstation::table::{Decider, Model, OperateMode, OutputAction, OutputSpec};
use crate::protocol::app::{Command, Control, Crob, Function, Iin, Operation, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp, Timestamp};

/// How many operate attempts are remembered.
const CONTROL_LOG: usize = 128;

/// Where a control stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Decided(Status),
    AskSource,
    AskProgram,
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
    index: u16,
    /// The state between pulses and after the last.
    pub rest: bool,
    active_time: Duration,
    rest_time: Duration,
    /// Changes of state still to come; even while at rest.
    edges: u16,
}

impl Database {
    /// What the host itself has to say about each control. Changes nothing.
    pub fn vet(&self, request: &ControlRequest) -> Vec<Verdict> {
        let verdict = |(n, control)| match request.refusal {
            Some(status) => Verdict::Decided(status),
            None if n >= self.settings.controls.max_per_request.0 => Verdict::Decided(Status::TOO_MANY_OPS),
            None => match self.check(request.function, control) {
                Ok(Decider::Host) => Verdict::Decided(Status::SUCCESS),
                Ok(Decider::Source) => Verdict::AskSource,
                Ok(Decider::Program) => Verdict::AskProgram,
                Err(status) => Verdict::Decided(status),
            },
        };
        request.controls.iter().enumerate().map(verdict).collect()
    }

    /// Operates the outputs whose controls succeeded, and records every attempt. A select does neither.
    pub fn conclude(&mut self, now: Now, master: usize, request: &ControlRequest, verdicts: Vec<Verdict>) -> Outcome {
        let (table, mut outcome) = (self.table.clone(), Outcome::default());
        for (control, verdict) in request.controls.iter().zip(verdicts) {
            let status = if let Verdict::Decided(status) = verdict { status } else { Status::DOWNSTREAM_FAIL };
            let output =
                table.find(control.output()).and_then(|(_, point)| Some((point.spec.output.as_ref()?, point.scale)));
            outcome.statuses.push(status);
            outcome.errors |= Iin::PARAMETER_ERROR.when(output.is_none() && status == Status::NOT_SUPPORTED);
            if request.function == Function::SELECT {
                continue;
            }
            let (master_address, function) = (request.master, request.function);
            self.record(ControlRecord { time: now.wall, master: master_address, function, control: *control, status });
            let Some((spec, scale)) = output else { continue };
            self.emit_command_event(now, control, spec, scale, status);
            if status == Status::SUCCESS && spec.decider != Decider::Source {
                self.operate(now, master, control, spec, scale);
            }
        }
        outcome
    }

    /// The latest operate attempts, oldest first.
    pub fn control_log(&self) -> impl Iterator<Item = &ControlRecord> {
        self.controls.iter()
    }

    /// An output is pulsing, or an input has yet to follow one.
    pub fn is_operating(&self) -> bool {
        self.schedule.tasks().any(|task| matches!(task, Task::Pulse(_) | Task::Follow(..)))
    }

    fn check(&self, function: Function, control: &Control) -> Result<Decider, Status> {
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
                let in_model = |operation| Model::of(operation).is_none_or(|model| spec.models.contains(&model));
                crob.operation().is_some_and(in_model) && spec.pattern.matches(crob)
            }
            Command::Analog(..) => true,
        };
        if !understood || !spec.modes.contains(&mode) {
            return Err(Status::NOT_SUPPORTED);
        }
        if self.is_local() || self.values.column(id.kind)[position].flags.contains(Flags::LOCAL_FORCED) {
            return Err(Status::LOCAL);
        }
        match control.command {
            Command::Analog(_, value) if !(spec.min..=spec.max).contains(&(value / point.scale)) => {
                Err(Status::OUT_OF_RANGE)
            }
            _ => Ok(spec.decider),
        }
    }

    fn record(&mut self, record: ControlRecord) {
        if self.controls.len() == CONTROL_LOG {
            self.controls.pop_front();
        }
        self.controls.push_back(record.clone());
        self.changes.effects.push(Effect::Control(record));
    }

    fn emit_command_event(&mut self, now: Now, control: &Control, spec: &OutputSpec, scale: f64, status: Status) {
        let (kind, value) = match control.command {
            Command::Binary(crob) => {
                (Kind::BinaryCommand, f64::from(crob.operation().is_some_and(Operation::turns_on)))
            }
            Command::Analog(_, value) => (Kind::AnalogCommand, value / scale),
        };
        let reading = Reading { value: Value::Number(value), flags: Flags(status.0), stamp: Stamp::host(now) };
        self.emit(PointId::new(kind, control.index), spec.command_classes, reading);
    }

    fn operate(&mut self, now: Now, master: usize, control: &Control, spec: &OutputSpec, scale: f64) {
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
            (Some(OutputAction::SwitchToModbus), _) => self.changes.effects.push(Effect::SwitchToModbus { master }),
            (Some(OutputAction::Log), _) | (None, None) => {}
            (None, Some(operation)) => self.switch(now, control.index, operation, crob),
        }
    }

    /// A new command takes over from a train of pulses that is still running.
    fn switch(&mut self, now: Now, index: u16, operation: Operation, crob: Crob) {
        if Model::of(operation) != Some(Model::Pulse) {
            self.schedule.cancel(TaskKey::Pulse(index));
            return self.drive(now, PointId::new(Kind::BinaryOutput, index), operation.turns_on().into());
        }
        self.cancel_pulse(now, index);
        let (on, off) = (Duration::from_millis(crob.on_ms.into()), Duration::from_millis(crob.off_ms.into()));
        let (active_time, rest_time) = if operation.turns_on() { (on, off) } else { (off, on) };
        let edges = 2 * u16::from(crob.count.max(1));
        self.step_pulse(now, Pulse { index, rest: !operation.turns_on(), active_time, rest_time, edges });
    }

    pub(super) fn step_pulse(&mut self, now: Now, pulse: Pulse) {
        let active = pulse.edges.is_multiple_of(2);
        self.drive(now, PointId::new(Kind::BinaryOutput, pulse.index), (active != pulse.rest).into());
        if pulse.edges > 1 {
            let due = now.mono + if active { pulse.active_time } else { pulse.rest_time };
            self.schedule.set(TaskKey::Pulse(pulse.index), due, Task::Pulse(Pulse { edges: pulse.edges - 1, ..pulse }));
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

    pub(super) fn move_followers(&mut self, now: Now, output: PointId, value: f64) {
        let table = self.table.clone();
        for follower in table.wiring.followers.get(&output).into_iter().flatten() {
            let (input, on) = (follower.input, follower.sets.unwrap_or(value != 0.0));
            if follower.sets.is_some() && value == 0.0 {
                continue;
            }
            let target = if input.kind.is_state() { Value::state(input.kind, on) } else { value };
            if follower.delay.is_zero() {
                self.set_online(now, input, target);
                continue;
            }
            let moving = self.reading(input).is_some_and(|reading| reading.value.number() != target);
            if input.kind == Kind::DoubleBitInput && moving {
                self.set_online(now, input, 0.0);
            }
            // Keep the order of two moves that fall due at the same instant.
            let other = self.schedule.due(TaskKey::Follow(input, !on)).map(|due| due + Duration::from_nanos(1));
            let due = (now.mono + follower.delay).max(other.unwrap_or(now.mono));
            self.schedule.set(TaskKey::Follow(input, on), due, Task::Follow(input, target));
        }
    }

    fn reset_counters(&mut self, now: Now) {
        let table = self.table.clone();
        for counter in table.column(Kind::Counter).iter().filter(|counter| !counter.spec.sourced) {
            self.set_online(now, PointId::new(Kind::Counter, counter.index), 0.0);
        }
    }
}
