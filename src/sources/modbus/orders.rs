//! What the controls of an order become for a Modbus device.

use std::collections::VecDeque;
use std::time::Duration;

use super::LONGEST_PULSE;
use super::unit::Addressee;
use crate::modbus::Write;
use crate::protocol::app::{Command, Control, Operation, Status};
use crate::sources::{Origin, Target};

/// One control.
#[derive(Clone, Debug)]
pub(super) struct Step {
    pub write: Write,
    /// For a pulse, its length and the write that ends it.
    pub pulse: Option<(Duration, Write)>,
}

/// An order's controls, each a write of its own.
pub(super) struct OrderWrites {
    pub addressee: Addressee,
    /// Those of the controls that are done.
    pub statuses: Vec<Status>,
    /// For each of the others, its step, or the status that it has without one.
    pub rest: VecDeque<Result<Step, Status>>,
}

impl OrderWrites {
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.rest.iter().flatten()
    }

    /// Ends the next control.
    pub fn finish_step(&mut self, status: Status) -> Option<Step> {
        self.statuses.push(status);
        self.rest.pop_front()?.ok()
    }

    /// Every status, with this one for each control that has yet to be written.
    pub fn give_up(mut self, status: Status) -> Vec<Status> {
        let rest = self.rest.into_iter();
        self.statuses
            .extend(rest.map(|step| step.err().unwrap_or(status)));
        self.statuses
    }
}

/// A write to each place that the target's output can operate.
pub(super) fn reach(target: &Target) -> impl Iterator<Item = Write> {
    target.places.iter().filter_map(|place| match place {
        Origin::Modbus(register) => Write::of(register, 0.0),
        _ => None,
    })
}

/// `None` for a count of zero, which asks for nothing.
pub(super) fn step(control: &Control, target: &Target) -> Result<Option<Step>, Status> {
    let Origin::Modbus(register) = &target.origin else {
        return Err(Status::NOT_SUPPORTED);
    };
    let write = |value| Write::of(register, value).ok_or(Status::OUT_OF_RANGE);
    let mut pulse = None;
    let value = match control.command {
        Command::Analog(_, value) => value,
        Command::Binary(crob) => match crob.meaning() {
            _ if crob.count == 0 => return Ok(None),
            Some(Operation::LatchOn | Operation::Close) => target.on,
            Some(Operation::LatchOff | Operation::Trip) => target.off,
            // Losing a pulse's second write would leave the output on, so the user must ask for it.
            Some(Operation::PulseOn) if target.may_pulse && crob.count == 1 => {
                let length = Duration::from_millis(crob.on_ms.into());
                if length > LONGEST_PULSE {
                    return Err(Status::OUT_OF_RANGE);
                }
                pulse = Some((length, write(target.off)?));
                target.on
            }
            _ => return Err(Status::NOT_SUPPORTED),
        },
    };
    Ok(Some(Step {
        write: write(value)?,
        pulse,
    }))
}
