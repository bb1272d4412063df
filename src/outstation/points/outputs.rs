//! Controls: whether an output takes one, and what it then does.

use super::Database;
use super::changes::Effect;
use super::scheduled::{ScheduleKey, Scheduled};
use crate::outstation::masters::MasterId;
use crate::outstation::reading::{ControlRecord, Reading};
use crate::outstation::table::{
    Decider, Model, OperateMode, OutputAction, OutputSpec, Point, PointTable,
};
use crate::protocol::app::{Command, Control, Crob, Function, Operation, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp};

/// How many operate attempts are remembered.
const CONTROL_LOG: usize = 128;

/// The last word on one attempt to operate.
#[derive(Clone, Copy, Debug)]
pub struct DecidedControl<'a> {
    pub master: MasterId,
    pub address: Address,
    pub function: Function,
    pub control: Control,
    pub status: Status,
    /// Since the control arrived, its index has come to mean another output.
    pub is_outdated: bool,
    /// The points as they were when the control arrived.
    pub addressed: &'a PointTable,
}

impl Database {
    /// Records an attempt to operate, and carries it out if it succeeded here rather than in a
    /// device.
    pub fn handle_decision(&mut self, now: Now, decision: &DecidedControl<'_>) {
        let DecidedControl {
            master,
            address,
            function,
            control,
            status,
            is_outdated,
            addressed,
        } = *decision;
        let record = ControlRecord {
            time: now.wall,
            master: address,
            function,
            // How its index was spelt is no part of the record.
            control: Control {
                has_short_index: false,
                ..control
            },
            status,
        };
        self.record_control(&record, addressed);
        self.log_control(record);
        if is_outdated {
            return;
        }
        let table = self.table.clone();
        let Some((_, point)) = table.find(control.output()) else {
            return;
        };
        let Some(spec) = &point.spec.output else {
            return;
        };
        self.emit_command_event(now, &control, spec, point.scale, status);
        if status == Status::SUCCESS && spec.decider != Decider::Source {
            self.operate(now, master, &control, spec, point.scale);
            self.end_moment(now);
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
            .any(|task| matches!(task, Scheduled::Pulse(_) | Scheduled::Follow(..)))
    }

    /// Who decides a control, or why the host refuses it. Changes nothing.
    pub fn check_control(&self, function: Function, control: &Control) -> Result<Decider, Status> {
        let id = control.output();
        let refuse = |status, reason: &str| {
            tracing::debug!(output = %id, reason, "refused a control");
            status
        };
        let missing = || refuse(Status::NOT_SUPPORTED, "there is no such output");
        let (position, point) = self.table.find(id).ok_or_else(missing)?;
        let spec = point.spec.output.as_ref().ok_or_else(missing)?;
        check_command(spec, control.command)
            .map_err(|reason| refuse(Status::NOT_SUPPORTED, reason))?;
        if !self.settings.controls.pulse_off && is_pulse_off(control.command) {
            return Err(refuse(
                Status::NOT_SUPPORTED,
                "`controls.pulse_off` is false",
            ));
        }
        if !spec.modes.contains(&mode_of(function)) {
            return Err(refuse(
                Status::NOT_SUPPORTED,
                "its `operate` does not allow this function",
            ));
        }
        // Local control, of the outstation or of this one output, shuts masters out.
        let flags = self.values.column(id.kind)[position].flags;
        if self.is_local() || flags.contains(Flags::LOCAL_FORCED) {
            return Err(refuse(
                Status::LOCAL,
                "local control is on, or the output is forced",
            ));
        }
        // A device judges its own outputs, and one that has had no value yet is not at fault.
        if self.settings.controls.refuse_offline && is_offline(flags) && !point.spec.sourced {
            return Err(refuse(Status::HARDWARE_ERROR, "the output is offline"));
        }
        self.check_busy(control)?;
        if spec.action == Some(OutputAction::ResetCounters) {
            self.check_reset()
                .map_err(|status| refuse(status, "a counter is sourced, calculated or forced"))?;
        }
        if let Command::Analog(_, value) = control.command {
            let unscaled = value / point.scale;
            if !(spec.min..=spec.max).contains(&unscaled) {
                return Err(refuse(
                    Status::OUT_OF_RANGE,
                    "the value is beyond its `min` or `max`",
                ));
            }
        }
        self.check_interlock(id)?;
        Ok(spec.decider)
    }

    /// What the controls before it in the same request may have changed.
    pub fn recheck_control(&self, control: &Control) -> Result<(), Status> {
        self.check_busy(control)?;
        self.check_interlock(control.output())
    }

    fn check_busy(&self, control: &Control) -> Result<(), Status> {
        if self.settings.controls.refuse_busy && self.interrupts_pulse(control) {
            tracing::debug!(output = %control.output(), "refused a control for a pulsing output");
            return Err(Status::ALREADY_ACTIVE);
        }
        Ok(())
    }

    /// The output is pulsing, and the control does not ask for that to end.
    fn interrupts_pulse(&self, control: &Control) -> bool {
        let Command::Binary(crob) = control.command else {
            return false;
        };
        let pulse = self.schedule.get(ScheduleKey::Pulse(control.index));
        pulse.is_some() && !crob.clears()
    }

    /// A reset is of every counter, or of none.
    fn check_reset(&self) -> Result<(), Status> {
        let counters = self.table.column(Kind::Counter);
        if !counters.iter().all(|counter| self.keeps_count(counter)) {
            return Err(Status::NOT_SUPPORTED);
        }
        if self.forced.keys().any(|id| id.kind == Kind::Counter) {
            // The true count would be lost, and the master would see no change.
            return Err(Status::LOCAL);
        }
        Ok(())
    }

    /// A device keeps its own count, and a calculated one follows its inputs.
    pub(super) fn keeps_count(&self, counter: &Point) -> bool {
        !counter.spec.sourced && !self.is_calculated(PointId::new(Kind::Counter, counter.index))
    }

    fn log_control(&mut self, record: ControlRecord) {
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
            Command::Binary(crob) => {
                let turns_on = crob.meaning().is_some_and(Operation::turns_on);
                (Kind::BinaryCommand, f64::from(turns_on))
            }
            Command::Analog(_, value) => (Kind::AnalogCommand, value / scale),
        };
        // A command event carries the control's status where other events have flags.
        let reading = Reading {
            value: Value::Number(value),
            flags: Flags(status.0),
            stamp: Stamp::host(now),
        };
        let id = PointId::new(kind, control.index);
        self.emit(id, spec.command_classes, reading);
    }

    fn operate(
        &mut self,
        now: Now,
        master: MasterId,
        control: &Control,
        spec: &OutputSpec,
        scale: f64,
    ) {
        match control.command {
            Command::Analog(_, value) => self.drive(now, control.output(), value / scale),
            Command::Binary(crob) => self.operate_binary(now, master, control.index, spec, crob),
        }
    }

    fn operate_binary(
        &mut self,
        now: Now,
        master: MasterId,
        index: u16,
        spec: &OutputSpec,
        crob: Crob,
    ) {
        // A count of zero asks for nothing to be done, unless the output is defined by that very
        // count.
        let is_idle = crob.count == 0 && spec.pattern.count != Some(0);
        match (spec.action, crob.meaning()) {
            (_, Some(Operation::Cancel)) => self.cancel_pulse(now, index),
            _ if is_idle => {}
            (Some(OutputAction::ResetCounters), _) => self.reset_counters(now),
            (Some(OutputAction::SwitchToModbus), _) => {
                self.changes.effects.push(Effect::SwitchToModbus { master });
            }
            (Some(OutputAction::Log), _) | (None, None) => {}
            (None, Some(operation)) => self.switch(now, index, operation, crob),
        }
    }

    /// A new command takes over from a train of pulses that is still running.
    fn switch(&mut self, now: Now, index: u16, operation: Operation, crob: Crob) {
        let is_timed = match Model::of(operation) {
            Some(Model::Pulse) => true,
            Some(Model::TripClose) => self.settings.controls.two_contacts,
            Some(Model::Latch) | None => false,
        };
        if is_timed {
            self.start_pulse(now, index, operation, crob);
            return;
        }
        self.schedule.cancel(ScheduleKey::Pulse(index));
        let output = PointId::new(Kind::BinaryOutput, index);
        self.drive(now, output, operation.turns_on().into());
    }

    /// Sets an output, and moves the inputs that follow it.
    pub(super) fn drive(&mut self, now: Now, output: PointId, value: f64) {
        self.set_status(now, output, value);
        self.move_followers(now, output, value);
    }

    /// Where being offline shuts controls out, the rest of a pulse must not undo it.
    pub(super) fn set_status(&mut self, now: Now, output: PointId, value: f64) {
        let table = self.table.clone();
        let Some((position, point)) = table.find(output) else {
            return;
        };
        let mut reading = Reading::online(now, value);
        let flags = self.unforced(output, position).flags;
        if self.settings.controls.refuse_offline && is_offline(flags) {
            reading.flags = flags;
        }
        self.set(now, output.kind, position, point, reading, false);
    }

    fn reset_counters(&mut self, now: Now) {
        let table = self.table.clone();
        for counter in table.column(Kind::Counter) {
            self.set_online(now, PointId::new(Kind::Counter, counter.index), 0.0);
        }
    }
}

fn is_offline(flags: Flags) -> bool {
    !flags.contains(Flags::ONLINE) && flags != Flags::RESTART
}

fn is_pulse_off(command: Command) -> bool {
    matches!(command, Command::Binary(crob) if crob.operation() == Some(Operation::PulseOff))
}

fn mode_of(function: Function) -> OperateMode {
    match function {
        Function::DIRECT_OPERATE => OperateMode::Direct,
        Function::DIRECT_OPERATE_NO_ACK => OperateMode::DirectNoAck,
        _ => OperateMode::Select,
    }
}

/// A binary command must be of one of the output's models, and match its pattern.
/// The error is the reason, for the log.
fn check_command(spec: &OutputSpec, command: Command) -> Result<(), &'static str> {
    let Command::Binary(crob) = command else {
        return Ok(());
    };
    // A bare trip or close is taken only by an output that names its code.
    let operation = if spec.pattern.codes.contains(&crob.code) {
        crob.meaning()
    } else {
        crob.operation()
    };
    let operation = operation.ok_or("the control code is not defined")?;
    // A cancel belongs to no model, and suits them all.
    let is_in_model = Model::of(operation).is_none_or(|model| spec.models.contains(&model));
    if !is_in_model {
        return Err("its `model` does not have this control code");
    }
    if !spec.pattern.matches(crob) {
        return Err("the command does not match its `accept`");
    }
    Ok(())
}
