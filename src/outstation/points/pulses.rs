//! Trains of pulses on binary outputs.

use std::time::Duration;

use super::Database;
use super::scheduled::{Pulse, ScheduleKey, Scheduled};
use crate::outstation::table::Contact;
use crate::protocol::app::{Crob, Operation};
use crate::protocol::point::{Kind, PointId};
use crate::protocol::time::Now;

impl Database {
    /// Brings any earlier train to rest, and starts this one.
    pub(super) fn start_pulse(&mut self, now: Now, index: u16, operation: Operation, crob: Crob) {
        self.cancel_pulse(now, index);
        let on_time = Duration::from_millis(crob.on_ms.into());
        let off_time = Duration::from_millis(crob.off_ms.into());
        // "Pulse off" is the mirror of "pulse on": the output is off first, and comes to rest on.
        let rest = operation == Operation::PulseOff;
        let pulse = Pulse {
            index,
            contact: Contact::of(operation),
            rest,
            active_time: if rest { off_time } else { on_time },
            rest_time: if rest { on_time } else { off_time },
            edges: 2 * u16::from(crob.count.max(1)),
        };
        self.step_pulse(now, pulse);
    }

    /// Makes the next change of state, and schedules the one after it.
    pub(super) fn step_pulse(&mut self, now: Now, mut pulse: Pulse) {
        debug_assert!(pulse.edges > 0, "a train that has ended is not scheduled");
        let is_active = pulse.edges.is_multiple_of(2);
        let state = if is_active { !pulse.rest } else { pulse.rest };
        let output = PointId::new(Kind::BinaryOutput, pulse.index);
        match pulse.contact {
            Some(contact) => self.drive_contact(now, output, contact, state),
            None => self.drive(now, output, state.into()),
        }
        pulse.edges -= 1;
        if pulse.edges == 0 {
            return;
        }
        let hold = if is_active {
            pulse.active_time
        } else {
            pulse.rest_time
        };
        let key = ScheduleKey::Pulse(pulse.index);
        self.schedule
            .set(key, now.mono + hold, Scheduled::Pulse(pulse));
    }

    /// The output's status is on while either contact is. What it drives stays where the pulse has
    /// put it.
    fn drive_contact(&mut self, now: Now, output: PointId, contact: Contact, is_on: bool) {
        self.set_status(now, output, is_on.into());
        self.move_followers_of(now, output, Some(contact), is_on.into());
        if is_on {
            let is_closed = contact == Contact::Close;
            self.move_followers(now, output, is_closed.into());
        }
    }

    /// Skips to the last edge, which leaves the output at rest.
    pub(super) fn end_pulse(&mut self, now: Now, pulse: Pulse) {
        self.step_pulse(now, Pulse { edges: 1, ..pulse });
    }

    pub(super) fn cancel_pulse(&mut self, now: Now, index: u16) {
        let cancelled = self.schedule.cancel(ScheduleKey::Pulse(index));
        if let Some(Scheduled::Pulse(pulse)) = cancelled {
            self.end_pulse(now, pulse);
        }
    }
}
