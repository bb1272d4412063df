//! Inputs that move when an output does, as a breaker's status follows its control.

use std::time::Duration;

use super::Database;
use super::scheduled::{ScheduleKey, Scheduled};
use crate::outstation::reading::{Reading, Update};
use crate::outstation::table::{Contact, Follower, Point};
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::Now;

/// The state of a double-bit input while its contacts travel.
const INTERMEDIATE: f64 = 0.0;

impl Follower {
    /// It has the output's own value, once any delay is over.
    pub fn is_copy(&self) -> bool {
        self.sets.is_none() && self.contact.is_none()
    }
}

impl Database {
    /// An output's status has been updated from outside. An input that copies a device's output is
    /// as good as it.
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
            self.regain_followers(now, output, new.value.number());
        }
    }

    pub(super) fn move_followers(&mut self, now: Now, output: PointId, value: f64) {
        self.move_followers_of(now, output, None, value);
    }

    /// Moves the inputs that show one contact, or with `None` those that follow the whole output.
    pub(super) fn move_followers_of(
        &mut self,
        now: Now,
        output: PointId,
        contact: Option<Contact>,
        value: f64,
    ) {
        let table = self.table.clone();
        for follower in table.wiring.followers_of(output) {
            if follower.contact == contact {
                self.move_follower(now, follower, value);
            }
        }
    }

    /// No pulse outlasts its process, so a contact that was stored as on has opened.
    pub(super) fn release_contacts(&mut self, now: Now, output: PointId) {
        let table = self.table.clone();
        for follower in table.wiring.followers_of(output) {
            let input = follower.input;
            let on = value_for(input, true, 1.0);
            let is_on = self
                .reading(input)
                .is_some_and(|reading| reading.value.number() == on);
            if follower.contact.is_some() && is_on {
                self.set_online(now, input, value_for(input, false, 0.0));
            }
        }
    }

    pub(super) fn lose_followers(&mut self, now: Now, output: PointId) {
        for input in self.copies_of(output) {
            self.schedule.cancel(ScheduleKey::Follow(input, true));
            self.schedule.cancel(ScheduleKey::Follow(input, false));
            self.apply_updates(now, [Update::lost(input)]);
        }
    }

    /// The output is back as it was, so its copies have no distance to travel.
    fn regain_followers(&mut self, now: Now, output: PointId, value: f64) {
        for input in self.copies_of(output) {
            let copy = value_for(input, value != 0.0, value);
            self.set_online(now, input, copy);
        }
    }

    fn move_follower(&mut self, now: Now, follower: &Follower, value: f64) {
        let is_on = match follower.sets {
            None => value != 0.0,
            // An input that the output sets stays as it is when the output turns off.
            Some(_) if value == 0.0 => return,
            Some(state) => state,
        };
        let input = follower.input;
        let target = value_for(input, is_on, value);
        if follower.delay.is_zero() {
            self.set_online(now, input, target);
            return;
        }
        let is_moving = self
            .reading(input)
            .is_some_and(|reading| reading.value.number() != target);
        if input.kind == Kind::DoubleBitInput && is_moving {
            self.set_online(now, input, INTERMEDIATE);
        }
        let mut due = now.mono + follower.delay;
        // Keep the order of two moves that fall due at the same instant.
        if let Some(opposite) = self.schedule.due(ScheduleKey::Follow(input, !is_on)) {
            due = due.max(opposite + Duration::from_nanos(1));
        }
        let key = ScheduleKey::Follow(input, is_on);
        self.schedule
            .set(key, due, Scheduled::Follow(input, target));
    }

    fn copies_of(&self, output: PointId) -> Vec<PointId> {
        let followers = self.table.wiring.followers_of(output);
        followers
            .iter()
            .filter(|follower| follower.is_copy())
            .map(|follower| follower.input)
            .collect()
    }
}

/// An input with states takes the one for `is_on`, and any other takes the output's value.
fn value_for(input: PointId, is_on: bool, output_value: f64) -> f64 {
    if input.kind.is_state() {
        Value::state(input.kind, is_on)
    } else {
        output_value
    }
}
