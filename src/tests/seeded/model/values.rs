//! Online means that the value came from the point's origin, and from a device heard lately. A set
//! clock stays set.

use std::collections::BTreeMap;

use super::{Feat, Model};
use crate::tests::seeded::Millis;
use crate::tests::seeded::codec::Sample;
use crate::tests::seeded::habits::{Habit, SLOW_PERIOD, SLOW_SLOT};
use crate::tests::seeded::site::{
    DEVICE_EPOCH, DEVICES, INPUTS, MASTER_EPOCH, MAX_STEP, Origin, SEATS, SOURCE_TIMEOUT, Value,
};

/// Time enough for a poll to fall due, wait behind a dead neighbour, and time out.
const STALE_AFTER: Millis = 4500;
/// How long the host may wait for a disk before it takes it to be failing.
const DISK_PATIENCE: Millis = 5000;

pub struct Values {
    /// For each device and input, when each of its values began.
    births: Vec<Vec<Vec<Millis>>>,
    heard: [Millis; DEVICES.len()],
    /// When a fault cost a line a timeout, and which line.
    wasted: Vec<(Millis, usize)>,
    disk_troubled: Option<Millis>,
    /// When each DNP3 device last had a select.
    selected: [Option<Millis>; DEVICES.len()],
    /// For each seat and point, the latest static value and when it was asked for.
    shown: BTreeMap<(usize, usize), (Millis, Sample)>,
    /// For each seat, when it set its clock.
    clocks: [Option<Millis>; SEATS.len()],
    /// For each seat, when the host last had cause to forget its clock.
    clocks_forgotten: [Millis; SEATS.len()],
}

impl Values {
    pub fn new() -> Self {
        Self {
            births: vec![vec![vec![0]; INPUTS.into()]; DEVICES.len()],
            heard: Default::default(),
            wasted: Vec::new(),
            disk_troubled: None,
            selected: Default::default(),
            shown: BTreeMap::new(),
            clocks: Default::default(),
            clocks_forgotten: Default::default(),
        }
    }

    fn births(&self, origin: Origin) -> &[Millis] {
        &self.births[origin.device][usize::from(origin.slot)]
    }
}

impl Model {
    pub fn current(&self, origin: Origin) -> Value {
        Value {
            origin,
            serial: self.values.births(origin).len() as u16 - 1,
        }
    }

    pub fn born(&self, value: Value) -> Millis {
        self.values.births(value.origin)[usize::from(value.serial)]
    }

    /// No two events of an input share a time. The host takes those that do for a stopped clock,
    /// and may repeat them.
    pub fn device_time(&self, value: Value) -> u64 {
        DEVICE_EPOCH + self.born(value) + u64::from(value.serial)
    }

    /// Gives an input its next value.
    pub fn change(&mut self, origin: Origin) -> Value {
        self.values.births[origin.device][usize::from(origin.slot)].push(self.now);
        self.current(origin)
    }

    /// No poll may come between a select and its operate.
    pub fn hold_polls(&mut self, device: usize) {
        self.values.selected[device] = Some(self.now);
    }

    /// A fault has taken a request or its reply, or made the reply late.
    pub fn waste_timeout(&mut self, line: usize) {
        self.values.wasted.push((self.now, line));
    }

    /// Each read of a poll has retries of its own, and controls go ahead of it. So every timeout on
    /// the line puts a poll off, even while its device is answering.
    fn time_wasted(&self, device: usize, since: Millis) -> Millis {
        let counts = |(at, line): &&(Millis, usize)| since <= *at && *line == DEVICES[device].line;
        self.values.wasted.iter().filter(counts).count() as Millis * SOURCE_TIMEOUT
    }

    pub fn hear_from(&mut self, device: usize) {
        self.values.heard[device] = self.now;
    }

    pub(super) fn disk_troubled(&self) -> Option<Millis> {
        self.values.disk_troubled
    }

    /// How long a value may stand after its device has changed it or fallen silent.
    fn stale_after(&self, origin: Origin) -> Millis {
        let habits = self.habits();
        // Each retry waits out its own timeout, and may wait for a dead neighbour's.
        let retries = habits.retries * 2 * (SOURCE_TIMEOUT + self.line_delays());
        let is_slow = habits.has(Habit::SlowBlock)
            && origin.slot == SLOW_SLOT
            && !DEVICES[origin.device].is_dnp3();
        STALE_AFTER + retries + u64::from(is_slow) * SLOW_PERIOD
    }

    pub fn trouble_disk(&mut self) {
        self.values.disk_troubled = Some(self.now);
    }

    /// The value in an online sample, which its point must have been bound to at some time since
    /// `from`.
    pub(super) fn trace(&self, seat: usize, sample: &Sample, from: Millis) -> Value {
        let name = SEATS[seat].name;
        let value =
            Value::from_number(sample.number).filter(|value| *value <= self.current(value.origin));
        let value = value
            .unwrap_or_else(|| panic!("{name} got {sample:?} online, which no device ever had"));
        let from = from.max(self.born(value));
        let was_bound = self
            .layouts(from, self.now)
            .any(|layout| layout.input(seat, sample.point) == Some(value.origin));
        assert!(
            was_bound,
            "{name} got {sample:?} online, from an origin that the point is not bound to"
        );
        value
    }

    /// A master has a static value, in answer to the read that it sent at `asked`.
    pub fn show(&mut self, seat: usize, asked: Millis, sample: &Sample) {
        self.values
            .shown
            .insert((seat, sample.point), (asked, *sample));
        if !sample.is_online() {
            self.feats.push(Feat::PointOffline);
            return;
        }
        let name = SEATS[seat].name;
        let value = self.trace(seat, sample, asked);
        let device = value.origin.device;

        // Only a DNP3 source has anything to wait on the disk for.
        let disk_troubled = self
            .values
            .disk_troubled
            .is_some_and(|at| asked < at + STALE_AFTER);
        let limit = if disk_troubled && DEVICES[device].is_dnp3() {
            self.stale_after(value.origin) + DISK_PATIENCE
        } else {
            self.stale_after(value.origin)
        };
        let heard = self.values.heard[device];
        let is_awaiting_operate = self.values.selected[device]
            .is_some_and(|at| heard <= at && asked < at + super::controls::SELECT_TIMEOUT + limit);
        assert!(
            asked < heard + limit || is_awaiting_operate,
            "{name} got {sample:?} online, from a device last heard at {heard}"
        );
        if let Some(&replaced) = self
            .values
            .births(value.origin)
            .get(usize::from(value.serial) + 1)
        {
            // An old event that has only just come is the latest that the host can know of, until
            // its next poll.
            let stale_from = replaced.max(self.arrival(value).unwrap_or(0));
            assert!(
                asked < stale_from + limit + self.time_wasted(device, stale_from),
                "{name} got {sample:?} online, though it changed at {replaced}"
            );
        }
    }

    pub fn has_set_clock(&self, seat: usize) -> bool {
        self.values.clocks[seat].is_some()
    }

    /// The host has accepted the time that a master wrote at `asked`.
    pub fn set_clock(&mut self, seat: usize, asked: Millis) {
        if asked >= self.values.clocks_forgotten[seat] {
            self.values.clocks[seat] = Some(self.now);
        }
    }

    pub(super) fn forget_clock(&mut self, seat: usize) {
        self.values.clocks[seat] = None;
        self.values.clocks_forgotten[seat] = self.now;
    }

    /// The host stamped an event between the change and now, and must say so by the master's clock.
    pub(super) fn check_stamp(&mut self, seat: usize, event: &Sample, value: Value) {
        let born = self.born(value);
        if self.values.clocks[seat].is_none_or(|set| born <= set) {
            return;
        }
        let span = MASTER_EPOCH + born - MAX_STEP..=MASTER_EPOCH + self.now + MAX_STEP;
        assert!(
            span.contains(&event.time.unwrap()),
            "{} got {event:?}, timed outside {span:?}",
            SEATS[seat].name
        );
        self.feats.push(Feat::ClockChecked);
    }

    pub(super) fn outstanding_value(&self, calm_from: Millis) -> Option<String> {
        for (seat, spec) in SEATS.iter().enumerate() {
            for point in 0..self.layout().input_count(seat) {
                let shown = self
                    .values
                    .shown
                    .get(&(seat, point))
                    .filter(|(asked, _)| *asked > calm_from);
                let Some((_, sample)) = shown else {
                    return Some(format!("{} has not been shown point {point}", spec.name));
                };
                let truth = self
                    .layout()
                    .input(seat, point)
                    .map(|origin| self.current(origin));
                let online = Value::from_number(sample.number).filter(|_| sample.is_online());
                if online != truth {
                    return Some(format!(
                        "{} is shown {sample:?} in place of {truth:?}",
                        spec.name
                    ));
                }
            }
        }
        None
    }
}
