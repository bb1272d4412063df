//! Each event that a device gave up reaches each master, once and in order. A loss shows as the
//! overflow bit.

use std::collections::{BTreeMap, BTreeSet};

use super::{Feat, Model};
use crate::tests::seeded::Millis;
use crate::tests::seeded::codec::Sample;
use crate::tests::seeded::layout::Layout;
use crate::tests::seeded::site::{
    DEVICE_EPOCH, DEVICES, Origin, SEATS, SOURCE_TIMEOUT, Seat, Value,
};

#[derive(Default)]
pub struct Events {
    /// When each event that a device has yet to give up was first sent.
    offered: BTreeMap<Value, Millis>,
    /// Events that the host may have taken twice, through no fault of its own.
    doubtful: BTreeSet<Value>,
    /// Events whose confirm the host sent in vain. It knows the timed ones again for as long as it
    /// runs.
    confirmed_in_vain: BTreeSet<Value>,
    /// Events that are in a reply, or a copy of one, that has yet to arrive, and since when.
    in_transit: BTreeMap<Value, Millis>,
    /// When the latest copy of each event reached the host.
    arrived: BTreeMap<Value, Millis>,
    /// For each device whose overflow bit is set, when it first sent it.
    overflows: [Option<Millis>; DEVICES.len()],
    /// When the host last ended with something unsaved.
    crashed: Option<Millis>,
    inboxes: [Inbox; SEATS.len()],
}

impl Events {
    /// Without a time, a copy that comes long after the confirm cannot be told from a new event.
    fn is_straggler(&self, value: Value, posted: Millis, now: Millis) -> bool {
        let is_given_up = !self.offered.contains_key(&value);
        is_given_up && !value.origin.is_timed() && now > posted + SOURCE_TIMEOUT / 2
    }
}

/// What one master has had, and is owed.
#[derive(Default)]
struct Inbox {
    points: BTreeMap<usize, Track>,
    /// Events whose confirms went, and when.
    confirmed: Vec<(Millis, Sample)>,
    /// Events whose confirms may not have counted. Each may come once more.
    may_return: Vec<Sample>,
    debts: Vec<Debt>,
    /// The device and the time of each overflow that this master must hear of, and what its
    /// hearing shows.
    overflows_owed: Vec<(usize, Millis, Feat)>,
    overflow_seen: Option<Millis>,
    integrity_poll_lost: Option<Millis>,
}

struct Debt {
    point: usize,
    value: Value,
    offered: Millis,
}

/// The events of one point, as one master has had them.
#[derive(Default)]
struct Track {
    newest: BTreeMap<Origin, u16>,
    /// The values that came as the device's own events.
    delivered: BTreeSet<Value>,
    was_offline: bool,
    /// How often the point may have gone offline without an event to say so.
    silent_outages: u32,
}

impl Inbox {
    fn has(&self, debt: &Debt) -> bool {
        self.points
            .get(&debt.point)
            .is_some_and(|track| track.delivered.contains(&debt.value))
    }

    fn saw_overflow_since(&self, time: Millis) -> bool {
        self.overflow_seen >= Some(time)
    }
}

/// What the devices report.
impl Model {
    pub fn offer(&mut self, value: Value) {
        self.events.offered.entry(value).or_insert(self.now);
    }

    /// The host has confirmed an event, so it owes it to each master that has been mapped to it
    /// since it was offered.
    pub fn give_up(&mut self, value: Value) {
        let offered = self.events.offered.remove(&value).unwrap();
        for seat in 0..SEATS.len() {
            for point in 0..self.layout().input_count(seat) {
                let is_mapped = self.layouts(offered, self.now).all(|layout| {
                    layout.has_seat(seat) && layout.input(seat, point) == Some(value.origin)
                });
                if is_mapped {
                    self.events.inboxes[seat].debts.push(Debt {
                        point,
                        value,
                        offered,
                    });
                }
            }
        }
    }

    /// The host has confirmed an event that came behind an unreadable object at `sent`, so it owes
    /// the overflow bit in its place.
    pub fn give_up_unread(&mut self, value: Value, sent: Millis) {
        self.events.offered.remove(&value);
        self.owe_overflow(value.origin.device, sent, Feat::UnreadEventFlagged);
    }

    /// The device will send its events again, and the host can recognise only those with a time.
    pub fn lose_hosts_confirm(&mut self, device: usize) {
        for &value in self
            .events
            .offered
            .keys()
            .filter(|value| value.origin.device == device)
        {
            self.events.confirmed_in_vain.insert(value);
            if !value.origin.is_timed() {
                self.events.doubtful.insert(value);
            }
        }
    }

    /// After a device's restart, an event without a time may be a new one that only looks the same.
    pub fn reboot_device(&mut self, device: usize) {
        let offered = self.events.offered.keys();
        let untimed =
            offered.filter(|value| value.origin.device == device && !value.origin.is_timed());
        self.events.doubtful.extend(untimed);
    }

    /// A reply has left the device, with any of the events that it has on offer.
    pub fn post_reply(&mut self, device: usize) {
        let offered = self.events.offered.keys();
        for &value in offered.filter(|value| value.origin.device == device) {
            self.events.in_transit.entry(value).or_insert(self.now);
        }
    }

    /// No reply of the device is on its way.
    pub fn drain_replies(&mut self, device: usize) {
        let events = &mut self.events;
        let is_own = |value: &Value, _: &mut Millis| value.origin.device == device;
        let drained: Vec<_> = events.in_transit.extract_if(.., is_own).collect();
        for (value, posted) in drained {
            events.arrived.insert(value, self.now);
            if events.is_straggler(value, posted, self.now) {
                events.doubtful.insert(value);
            }
        }
    }

    pub(super) fn arrival(&self, value: Value) -> Option<Millis> {
        self.events.arrived.get(&value).copied()
    }

    pub fn flag_overflow(&mut self, device: usize) {
        self.events.overflows[device].get_or_insert(self.now);
    }

    /// The host has confirmed a fragment with the overflow bit, so it owes the bit to all who draw
    /// on the device.
    pub fn clear_overflow(&mut self, device: usize) {
        let flagged = self.events.overflows[device].take().unwrap();
        self.owe_overflow(device, flagged, Feat::DeviceOverflowPassedOn);
    }

    fn owe_overflow(&mut self, device: usize, flagged: Millis, feat: Feat) {
        for (seat, spec) in SEATS.iter().enumerate() {
            let draws_on_it = self.layouts(flagged, self.now).all(|layout| {
                let mut origins = layout.stations[spec.station].inputs.iter().flatten();
                layout.has_seat(seat) && origins.any(|origin| origin.device == device)
            });
            if draws_on_it {
                self.events.inboxes[seat]
                    .overflows_owed
                    .push((device, flagged, feat));
            }
        }
    }
}

/// What the masters report.
impl Model {
    pub fn deliver(&mut self, seat: usize, event: &Sample) {
        let inbox = &mut self.events.inboxes[seat];
        let track = inbox.points.entry(event.point).or_default();
        let was_offline = std::mem::replace(&mut track.was_offline, !event.is_online());
        if !event.is_online() {
            return;
        }
        let value = self.trace(seat, event, 0);
        if has_devices_time(event) {
            let expected = Some(self.device_time(value));
            assert_eq!(
                event.time, expected,
                "{} got {event:?} with its time changed",
                SEATS[seat].name
            );
        } else {
            self.check_stamp(seat, event, value);
        }

        let inbox = &mut self.events.inboxes[seat];
        let track = inbox.points.get_mut(&event.point).unwrap();
        let was_delivered = track.delivered.contains(&value);
        if has_devices_time(event) || !value.origin.is_timed() {
            track.delivered.insert(value);
        }
        let newest = track.newest.get(&value.origin).copied();
        if newest < Some(value.serial) {
            track.newest.insert(value.origin, value.serial);
            return;
        }
        let is_newest = newest == Some(value.serial);
        // The host may have stamped an event for the present value before the device's own event
        // for it came.
        if is_newest && has_devices_time(event) && !was_delivered {
            return;
        }
        let may_be_a_return = is_newest && !has_devices_time(event);
        let is_excused = self.excuse(seat, event, value, may_be_a_return, was_offline);
        assert!(
            is_excused,
            "{} got {event:?} again or out of order, after #{}",
            SEATS[seat].name,
            newest.unwrap()
        );
    }

    /// Finds a reason for an event that is no newer than the last, and uses that reason up.
    fn excuse(
        &mut self,
        seat: usize,
        event: &Sample,
        value: Value,
        may_be_a_return: bool,
        was_offline: bool,
    ) -> bool {
        let posted = self.events.in_transit.get(&value);
        if posted.is_some_and(|&posted| self.events.is_straggler(value, posted, self.now)) {
            return true;
        }
        let born = self.born(value);
        let short_queues = self.layout().short_queues;
        let inbox = &mut self.events.inboxes[seat];
        if let Some(position) = inbox
            .may_return
            .iter()
            .position(|earlier| is_same(earlier, event))
        {
            inbox.may_return.swap_remove(position);
            self.feats.push(Feat::RepeatExcused);
            return true;
        }
        if self.events.doubtful.contains(&value) {
            return true;
        }
        // A full queue may have dropped the event that said offline, and a crash may bring back
        // what it dropped.
        let overflowed = short_queues && inbox.saw_overflow_since(born);
        if overflowed && (may_be_a_return || self.events.crashed > Some(born)) {
            return true;
        }
        if !may_be_a_return {
            return false;
        }
        if was_offline {
            return true;
        }
        let track = inbox.points.get_mut(&event.point).unwrap();
        let had_outage = track.silent_outages > 0;
        track.silent_outages = track.silent_outages.saturating_sub(1);
        had_outage
    }

    pub fn confirm(&mut self, seat: usize, events: Vec<Sample>) {
        let now = self.now;
        self.events.inboxes[seat]
            .confirmed
            .extend(events.into_iter().map(|event| (now, event)));
    }

    pub fn lose_confirm(&mut self, seat: usize, events: Vec<Sample>) {
        self.events.inboxes[seat].may_return.extend(events);
    }

    /// The confirms that a master has sent since `from` may not have counted.
    pub fn doubt_confirms(&mut self, seat: usize, from: Millis) {
        let inbox = &mut self.events.inboxes[seat];
        let certain = inbox.confirmed.partition_point(|(sent, _)| *sent < from);
        for (_, event) in inbox.confirmed.drain(certain..) {
            inbox.may_return.push(event);
        }
    }

    pub fn see_overflow(&mut self, seat: usize) {
        self.events.inboxes[seat].overflow_seen = Some(self.now);
    }

    /// A class 0 read clears the bit that tells of a device's overflow, even if the response is
    /// lost.
    pub fn lose_integrity_poll(&mut self, seat: usize) {
        self.events.inboxes[seat].integrity_poll_lost = Some(self.now);
    }
}

impl Model {
    /// The point may come online anew, with an event that bears the value that it had.
    pub(super) fn allow_return(&mut self, seat: usize, point: usize) {
        self.events.inboxes[seat]
            .points
            .entry(point)
            .or_default()
            .silent_outages += 1;
    }

    /// The host does not store which events it has taken, so even a clean stop forgets them. That
    /// matters if the confirm was lost, if the device could not be reached for it, or if a copy of
    /// the reply is still on a serial line.
    pub(super) fn doubt_taken_events(&mut self) {
        let still_offered = self
            .events
            .confirmed_in_vain
            .iter()
            .filter(|value| self.events.offered.contains_key(value));
        self.events.doubtful.extend(still_offered);

        for (&value, &offered) in &self.events.offered {
            // A fault shows only once a request has timed out.
            let faulted = self.faulted[value.origin.device];
            let was_unreachable =
                faulted.is_some_and(|faulted| offered < faulted + 2 * SOURCE_TIMEOUT);
            // A stop waits only so long for the disk to let it confirm.
            let was_unkept = self.disk_troubled() >= Some(offered);
            if was_unreachable || was_unkept {
                self.events.doubtful.insert(value);
            }
        }

        let in_transit = self.events.in_transit.keys();
        let given_up = in_transit.filter(|value| !self.events.offered.contains_key(value));
        self.events.doubtful.extend(given_up);
    }

    /// The host may have forgotten the confirms since `from`, and which of the events on offer it
    /// has taken.
    pub(super) fn doubt_events(&mut self, from: Millis) {
        self.events.crashed = Some(self.now);
        self.events.doubtful.extend(self.events.offered.keys());
        for seat in 0..SEATS.len() {
            self.doubt_confirms(seat, from);
        }
    }

    pub(super) fn outstanding_event(&self) -> Option<String> {
        for (inbox, seat) in self.events.inboxes.iter().zip(&SEATS) {
            for debt in &inbox.debts {
                let overflowed =
                    self.layout().short_queues && inbox.saw_overflow_since(debt.offered);
                if !inbox.has(debt) && !overflowed && !self.went_with_a_move(seat, debt) {
                    return Some(format!(
                        "{} never got {:?} on point {}",
                        seat.name, debt.value, debt.point
                    ));
                }
            }
            for &(device, flagged, _) in &inbox.overflows_owed {
                if !inbox.saw_overflow_since(flagged) && inbox.integrity_poll_lost < Some(flagged) {
                    return Some(format!(
                        "{} never heard that {} overflowed at {flagged}",
                        seat.name, DEVICES[device].name
                    ));
                }
            }
        }
        None
    }

    /// A master whose entry gives way to one with its address on another channel has moved, and
    /// takes its events along.
    fn went_with_a_move(&self, seat: &Seat, debt: &Debt) -> bool {
        let is_namesake =
            |other: &Seat| other.station == seat.station && other.address == seat.address;
        let was_owed = |inbox: &Inbox| inbox.debts.iter().any(|own| own.value == debt.value);
        let mut others = self.events.inboxes.iter().zip(&SEATS);
        others.any(|(inbox, other)| {
            is_namesake(other) && inbox.has(debt) && !was_owed(inbox) && self.has_moved(seat, other)
        })
    }

    /// One reload took out the entry `from` and put in the entry `to`.
    fn has_moved(&self, from: &Seat, to: &Seat) -> bool {
        let position = |seat: &Seat| {
            SEATS
                .iter()
                .position(|each| each.name == seat.name)
                .unwrap()
        };
        let has_only = |layout: &Layout, one: &Seat, other: &Seat| {
            layout.has_seat(position(one)) && !layout.has_seat(position(other))
        };
        let layouts: Vec<_> = self.layouts(0, self.now).collect();
        layouts
            .windows(2)
            .any(|pair| has_only(pair[0], from, to) && has_only(pair[1], to, from))
    }

    pub(super) fn count_deliveries(&mut self) {
        for inbox in &self.events.inboxes {
            for debt in &inbox.debts {
                self.feats.push(if inbox.has(debt) {
                    Feat::OwedEventDelivered
                } else {
                    Feat::QueueOverflowed
                });
            }
            for &(_, flagged, feat) in &inbox.overflows_owed {
                if inbox.saw_overflow_since(flagged) {
                    self.feats.push(feat);
                }
            }
        }
    }
}

fn has_devices_time(event: &Sample) -> bool {
    const DAY: u64 = 86_400_000;
    event
        .time
        .is_some_and(|time| time.abs_diff(DEVICE_EPOCH) < DAY)
}

/// The host's own stamp is left out, since it changes when the master sets its clock.
fn is_same(one: &Sample, other: &Sample) -> bool {
    let identity = |event: &Sample| {
        (
            event.point,
            event.flags,
            event.number,
            has_devices_time(event),
        )
    };
    identity(one) == identity(other)
}
