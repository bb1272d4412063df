//! The way of an order through a Modbus line, up to the sending of each of its writes.

use std::collections::VecDeque;

use super::ModbusPoller;
use crate::clearance::Fate;
use crate::master::{Order, QueuedOrder, Safekeeping};
use crate::modbus::{OwedWrite, Write};
use crate::protocol::app::{Function, Status};
use crate::sources::modbus::orders::{self, OrderWrites, Step};
use crate::sources::modbus::unit::{Addressee, Unit};
use crate::sources::{Dispatch, LineIo, LineOutput, Target};

impl ModbusPoller {
    pub(super) fn take_order(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        let Dispatch {
            source,
            order,
            targets,
            ..
        } = dispatch;
        let same_device = self
            .units
            .iter()
            .filter(|unit| unit.feed.source().address == source.address);
        let Some(unit) = same_device.max_by_key(|unit| unit.feed.source().name == source.name)
        else {
            io.refuse(&order, Status::DOWNSTREAM_FAIL);
            return;
        };
        let writes = OrderWrites {
            addressee: unit.addressee(),
            statuses: Vec::new(),
            rest: self.steps(unit, &order, &targets),
        };
        let is_full = self.orders.is_full() || self.unrecorded.is_full();
        if writes.steps().next().is_none() || is_full {
            io.push(LineOutput::Statuses(
                order.id,
                writes.give_up(Status::PROCESSING_LIMITED),
            ));
            return;
        }
        let mut ends = Vec::new();
        for (_, write) in writes.steps().filter_map(|step| step.pulse.clone()) {
            let owed = OwedWrite {
                device: source.address.clone(),
                write,
            };
            self.pulses.add(
                order.id,
                owed.clone(),
                writes.addressee,
                unit.feed.shared_stats(),
            );
            ends.push(owed);
        }
        let is_shared = self.units.len() > 1;
        let reads_first = writes.steps().any(|step| step.write.mask.is_some());
        let mut queued = QueuedOrder::new(writes, order, unit.device.timeout, is_shared);
        if reads_first {
            queued.drop_at += unit.device.timeout;
        }
        if ends.is_empty() {
            self.orders.push(queued);
        } else {
            // No pulse begins until a crash could not make the host forget to end it.
            io.push(LineOutput::Record(queued.order.id, ends));
            self.unrecorded.push(queued);
        }
    }

    fn steps(
        &self,
        unit: &Unit,
        order: &Order,
        targets: &[Target],
    ) -> VecDeque<Result<Step, Status>> {
        let mut steps: VecDeque<Result<Step, Status>> = VecDeque::new();
        for (control, target) in order.controls.iter().zip(targets) {
            let meets_a_pulse = |write: Write| {
                let mut own_pulses = steps.iter().flatten().filter(|other| other.pulse.is_some());
                self.pulses.is_in_the_way(unit.feed.source(), &write)
                    || own_pulses.any(|other| other.write.overlaps(&write))
            };
            let step = match orders::step(control, target) {
                Err(status) => {
                    tracing::debug!(%status, "refused a control that no Modbus write can carry");
                    Err(status)
                }
                Ok(_) if !unit.takes_controls() => {
                    tracing::debug!("refused a control, since its device is down");
                    Err(Status::DOWNSTREAM_FAIL)
                }
                // The end of the pulse would undo it, or a trip and a close would be on together.
                Ok(Some(_)) if orders::reach(target).any(meets_a_pulse) => {
                    Err(Status::ALREADY_ACTIVE)
                }
                // Modbus has no select, so one succeeds if the operate could be sent.
                Ok(Some(step)) if order.function != Function::SELECT => Ok(step),
                Ok(_) => Err(Status::SUCCESS),
            };
            steps.push_back(step);
        }
        steps
    }

    pub(super) fn release_order(&mut self, io: &mut LineIo, order: u64, safekeeping: Safekeeping) {
        for waiting in self.unrecorded.remove(|waiting| waiting.order.id == order) {
            match safekeeping {
                Safekeeping::Safe => self.orders.push(waiting),
                Safekeeping::Failed => {
                    tracing::warn!(
                        "refused a pulse, since the store cannot record that its end is owed"
                    );
                    give_up(io, waiting);
                }
            }
        }
    }

    /// Refuses the orders that are too late or cannot be sent, so that none acts late.
    pub(super) fn drop_hopeless_orders(&mut self, io: &mut LineIo) {
        for queue in [&mut self.orders, &mut self.unrecorded] {
            let mut hopeless =
                queue.remove(|waiting| !can_reach(&self.units, waiting.target.addressee));
            hopeless.extend(queue.remove_lapsed(io.now.mono));
            for waiting in hopeless {
                tracing::debug!("dropped a control that cannot be sent in time");
                give_up(io, waiting);
            }
        }
    }

    /// The next write of any order. Orders that need no more are answered on the way.
    pub(super) fn next_write(&mut self, io: &mut LineIo) -> Option<(Addressee, Write)> {
        loop {
            let mut waiting = self.order.take().or_else(|| self.orders.pop())?;
            let writes = &mut waiting.target;
            let can_send =
                io.now.mono < waiting.drop_at && can_reach(&self.units, writes.addressee);
            while let Some(next) = writes.rest.front() {
                let is_withdrawn = waiting.order.clearances[writes.statuses.len()].is_withdrawn();
                let status = match next {
                    Ok(step) if can_send && !is_withdrawn => {
                        let write = (writes.addressee, step.write.clone());
                        self.order = Some(waiting);
                        return Some(write);
                    }
                    Ok(_) => Status::DOWNSTREAM_FAIL,
                    Err(status) => *status,
                };
                writes.finish_step(status);
            }
            give_up(io, waiting);
        }
    }

    /// Whether the order's next write may go. If so, it counts as sent.
    pub(super) fn clear_write(&self) -> bool {
        self.order.as_ref().is_some_and(|waiting| {
            let clearance = &waiting.order.clearances[waiting.target.statuses.len()];
            clearance.try_use() == Fate::Used
        })
    }

    /// Ends the next control of the order that has the line.
    pub(super) fn finish_step(&mut self, io: &LineIo, status: Status) {
        let Some(waiting) = &mut self.order else {
            return;
        };
        let step = waiting.target.finish_step(status);
        // A device may fail after it has switched the output.
        if let Some((length, end)) = step.and_then(|step| step.pulse)
            && matches!(
                status,
                Status::SUCCESS | Status::TIMEOUT | Status::HARDWARE_ERROR
            )
        {
            self.pulses
                .begin(io.now.mono, waiting.order.id, length, &end);
        }
    }

    pub(super) fn drop_unsent_pulses(&mut self, io: &mut LineIo) {
        let is_open = |order| {
            self.order
                .as_ref()
                .is_some_and(|waiting| waiting.order.id == order)
                || self.orders.has(order)
                || self.unrecorded.has(order)
        };
        self.pulses.drop_unsent(io, is_open);
    }

    pub(super) fn adopt_pulse(&mut self, io: &LineIo, owed: OwedWrite) {
        if let Some(unit) = unit_of(&self.units, &owed.device) {
            self.pulses.adopt(
                io.now.mono,
                owed,
                unit.addressee(),
                unit.feed.shared_stats(),
            );
        }
    }

    pub(super) fn readdress_pulses(&mut self, io: &LineIo) {
        let find = |device: &str| {
            let unit = unit_of(&self.units, device)?;
            Some((unit.addressee(), unit.feed.shared_stats()))
        };
        self.pulses.readdress(io.now.mono, find);
    }
}

fn unit_of<'a>(units: &'a [Unit], device: &str) -> Option<&'a Unit> {
    units
        .iter()
        .find(|unit| unit.feed.source().has_device(device))
}

fn can_reach(units: &[Unit], addressee: Addressee) -> bool {
    units
        .iter()
        .any(|unit| unit.addressee().id == addressee.id && unit.takes_controls())
}

/// Answers an order. Any control that it still has is not sent.
fn give_up(io: &mut LineIo, waiting: QueuedOrder<OrderWrites>) {
    let statuses = waiting.target.give_up(Status::DOWNSTREAM_FAIL);
    io.push(LineOutput::Statuses(waiting.order.id, statuses));
}
