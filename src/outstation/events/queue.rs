//! One master's events, in a lane for each kind and set of classes.
//!
//! Every read takes a lane's oldest events, so what a response carried is one serial number for
//! each lane, and reading one class never walks past the backlog of another.

use std::collections::{HashMap, VecDeque};

use crate::outstation::lane::{LaneId, Queued, Receipt};
use crate::outstation::saved::{Losses, MasterChange};
use crate::outstation::settings::{BufferSettings, EventSettings, Keep};
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId};

/// A drained lane keeps no more room than this.
const IDLE_CAPACITY: usize = 64;

/// A replaced event stays behind as a gap, so that replacing costs no shuffling.
#[derive(Debug)]
pub(super) enum Slot {
    Event(Queued),
    Gap(u64),
}

impl Slot {
    fn serial(&self) -> u64 {
        match self {
            Self::Event(event) => event.serial,
            Self::Gap(serial) => *serial,
        }
    }

    pub fn event(&self) -> Option<&Queued> {
        match self {
            Self::Event(event) => Some(event),
            Self::Gap(_) => None,
        }
    }
}

/// Never starts or ends with a gap.
#[derive(Debug)]
pub(super) struct Lane {
    pub id: LaneId,
    pub slots: VecDeque<Slot>,
    /// The slots that are not gaps.
    live: usize,
    /// The newest event lost since the overflow bit was last clear; 0 for none.
    lost_through: u64,
}

impl Lane {
    fn oldest_serial(&self) -> Option<u64> {
        self.slots.front().map(Slot::serial)
    }

    fn newest_serial(&self) -> Option<u64> {
        self.slots.back().map(Slot::serial)
    }

    fn has_lost(&self) -> bool {
        self.lost_through != 0
    }

    fn push(&mut self, event: Queued) {
        debug_assert!(
            self.newest_serial()
                .is_none_or(|newest| newest < event.serial),
            "a lane is in the order of its serial numbers"
        );
        self.slots.push_back(Slot::Event(event));
        self.live += 1;
    }

    fn pop(&mut self) -> Option<Queued> {
        let oldest = self.slots.pop_front()?;
        debug_assert!(oldest.event().is_some(), "a lane never starts with a gap");
        let Slot::Event(event) = oldest else {
            return None;
        };
        self.live -= 1;
        self.trim();
        Some(event)
    }

    /// Takes out an event from anywhere in the lane; `None` if it has left already.
    fn remove(&mut self, serial: u64) -> Option<Queued> {
        let position = self
            .slots
            .binary_search_by_key(&serial, Slot::serial)
            .ok()?;
        let slot = std::mem::replace(&mut self.slots[position], Slot::Gap(serial));
        let Slot::Event(event) = slot else {
            return None;
        };
        self.live -= 1;
        self.trim();
        // Sweeping only when gaps outnumber events keeps the cost of each removal constant.
        if self.slots.len() > 2 * self.live {
            self.slots.retain(|slot| slot.event().is_some());
        }
        Some(event)
    }

    fn trim(&mut self) {
        while let Some(Slot::Gap(_)) = self.slots.front() {
            self.slots.pop_front();
        }
        while let Some(Slot::Gap(_)) = self.slots.back() {
            self.slots.pop_back();
        }
    }
}

/// An event stays from `push` until a confirm releases it, a newer one replaces it, or it is
/// evicted to make room. Events must be pushed in the order of their serial numbers.
#[derive(Debug)]
pub(super) struct Queue {
    /// Only ever added to, so a receipt can name lanes by position.
    pub lanes: Vec<Lane>,
    counts: [u32; Kind::ALL.len()],
    /// For buffers that keep the last event only: the lane and serial number of each point's
    /// latest.
    latest: HashMap<PointId, (usize, u64)>,
    upstream_loss: bool,
    /// What has changed, other than that events were added; `None` if nothing is stored.
    journal: Option<Vec<MasterChange>>,
}

impl Queue {
    pub fn new(journal: bool) -> Self {
        Self {
            lanes: Vec::new(),
            counts: Default::default(),
            latest: HashMap::new(),
            upstream_loss: false,
            journal: journal.then(Vec::new),
        }
    }

    pub fn len(&self) -> usize {
        self.lanes.iter().map(|lane| lane.live).sum()
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.counts[kind as usize] as usize
    }

    pub fn class_count(&self, classes: Classes) -> usize {
        self.lanes
            .iter()
            .filter(|lane| lane.id.classes.intersects(classes))
            .map(|lane| lane.live)
            .sum()
    }

    /// The class and overflow bits, leaving out the events that `carried` covers.
    pub fn iin(&self, carried: Option<&Receipt>) -> Iin {
        let mut iin = Iin::OVERFLOW.when(self.upstream_loss);
        for (position, lane) in self.lanes.iter().enumerate() {
            let mark = carried.map_or(0, |receipt| receipt.mark(position));
            let is_waiting = lane.newest_serial().is_some_and(|newest| newest > mark);
            iin |= Iin::events(lane.id.classes).when(is_waiting);
            iin |= Iin::OVERFLOW.when(lane.has_lost());
        }
        iin
    }

    /// Adds an event, and returns how many were lost to make room for it.
    pub fn push(&mut self, id: LaneId, event: Queued, buffer: &BufferSettings) -> u64 {
        let position = self.lane(id);
        if buffer.keep == Keep::Last {
            self.replace_latest(PointId::new(id.kind, event.index), position, event.serial);
        }
        let is_full = self.count(id.kind) >= buffer.capacity.0;
        if is_full {
            self.evict(id.kind);
        }
        self.lanes[position].push(event);
        self.counts[id.kind as usize] += 1;
        is_full.into()
    }

    /// Removes exactly what a confirmed response carried, and returns how many events that was.
    pub fn release(&mut self, receipt: &Receipt, settings: &EventSettings) -> u64 {
        let mut released = 0;
        for position in 0..self.lanes.len() {
            released += self.release_lane(position, receipt.mark(position));
        }
        self.clear_overflow(receipt, settings);
        debug_assert_eq!(self.counts.iter().sum::<u32>() as usize, self.len());
        released as u64
    }

    /// The overflow bit stays set until a confirm has left room in the buffer that overflowed.
    fn clear_overflow(&mut self, receipt: &Receipt, settings: &EventSettings) {
        let mut has_cleared = false;
        for (position, lane) in self.lanes.iter_mut().enumerate() {
            let count = self.counts[lane.id.kind as usize] as usize;
            let has_room = count < settings.of(lane.id.kind).capacity.0;
            // The bit outlasts a confirm if the master has neither seen it nor received what was
            // dropped.
            let is_known = receipt.showed_overflow || lane.lost_through <= receipt.mark(position);
            if lane.has_lost() && has_room && is_known {
                lane.lost_through = 0;
                has_cleared = true;
            }
        }
        if has_cleared {
            self.note_losses();
        }
    }

    pub fn has_upstream_loss(&self) -> bool {
        self.upstream_loss
    }

    pub fn set_upstream_loss(&mut self, upstream_loss: bool) {
        self.upstream_loss = upstream_loss;
        self.note_losses();
    }

    pub fn losses(&self) -> Losses {
        let has_lost = |kind: &Kind| {
            self.lanes
                .iter()
                .any(|lane| lane.id.kind == *kind && lane.has_lost())
        };
        Losses {
            buffers: Kind::ALL.into_iter().filter(has_lost).collect(),
            upstream: self.upstream_loss,
        }
    }

    pub fn restore_losses(&mut self, losses: &Losses) {
        self.upstream_loss |= losses.upstream;
        for &kind in &losses.buffers {
            // Which events were lost is no longer known, so only a response that shows the bit can
            // clear it.
            let position = self.lane(LaneId {
                kind,
                classes: Classes::NONE,
            });
            self.lanes[position].lost_through = u64::MAX;
        }
    }

    /// Every event, lane by lane.
    pub fn events(&self) -> Vec<(LaneId, Queued)> {
        let mut events = Vec::with_capacity(self.len());
        for lane in &self.lanes {
            for event in lane.slots.iter().filter_map(Slot::event) {
                events.push((lane.id, event.clone()));
            }
        }
        events
    }

    /// Takes out every event, oldest first. The lanes stay, and so does the meaning of a receipt.
    pub fn drain(&mut self) -> Vec<(LaneId, Queued)> {
        let mut events = self.events();
        events.sort_by_key(|(_, event)| event.serial);
        for lane in &mut self.lanes {
            lane.slots.clear();
            lane.live = 0;
        }
        self.counts = Default::default();
        self.latest.clear();
        events
    }

    /// Adds a change to the journal, if there is one.
    pub fn note(&mut self, change: impl FnOnce() -> MasterChange) {
        if let Some(journal) = &mut self.journal {
            journal.push(change());
        }
    }

    pub fn take_journal(&mut self) -> Vec<MasterChange> {
        match &mut self.journal {
            Some(journal) => std::mem::take(journal),
            None => Vec::new(),
        }
    }

    fn note_losses(&mut self) {
        let losses = self.losses();
        self.note(|| MasterChange::Losses(losses));
    }

    /// The position of a lane, which is made if it is new.
    fn lane(&mut self, id: LaneId) -> usize {
        if let Some(position) = self.lanes.iter().position(|lane| lane.id == id) {
            return position;
        }
        self.lanes.push(Lane {
            id,
            slots: VecDeque::new(),
            live: 0,
            lost_through: 0,
        });
        self.lanes.len() - 1
    }

    fn release_lane(&mut self, position: usize, mark: u64) -> usize {
        let lane = &mut self.lanes[position];
        let before = lane.live;
        while lane.oldest_serial().is_some_and(|oldest| oldest <= mark) {
            lane.pop();
        }
        if lane.slots.is_empty() {
            lane.slots.shrink_to(IDLE_CAPACITY);
        }
        let id = lane.id;
        let released = before - lane.live;
        if released > 0 {
            self.counts[id.kind as usize] -= released as u32;
            self.note(|| MasterChange::Released(id, mark));
        }
        released
    }

    /// Notes a point's newest event, and removes the one before it if that is still here.
    fn replace_latest(&mut self, point: PointId, position: usize, serial: u64) {
        let replaced = self.latest.insert(point, (position, serial));
        let Some((earlier_position, earlier)) = replaced else {
            return;
        };
        let lane = &mut self.lanes[earlier_position];
        let id = lane.id;
        let removed = lane.remove(earlier);
        if removed.is_some() {
            self.counts[point.kind as usize] -= 1;
            self.note(|| MasterChange::Replaced(id, earlier));
        }
    }

    /// Drops the oldest event of a kind, whatever its class.
    fn evict(&mut self, kind: Kind) {
        let lanes = self
            .lanes
            .iter_mut()
            .filter(|lane| lane.id.kind == kind && lane.live > 0);
        let Some(lane) = lanes.min_by_key(|lane| lane.oldest_serial()) else {
            return;
        };
        let Some(event) = lane.pop() else { return };
        let id = lane.id;
        let is_first_loss = !lane.has_lost();
        lane.lost_through = event.serial;
        self.counts[kind as usize] -= 1;
        self.note(|| MasterChange::Released(id, event.serial));
        if is_first_loss {
            self.note_losses();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outstation::reading::Reading;
    use crate::protocol::point::{Flags, Value};
    use crate::protocol::time::Stamp;
    use crate::units::Within;

    /// A queue of analog events. Its lanes are in the order in which their classes first come.
    struct Analogs {
        queue: Queue,
        settings: EventSettings,
        serial: u64,
    }

    impl Analogs {
        fn new(capacity: usize, keep: Keep) -> Self {
            let settings = EventSettings {
                analog_inputs: BufferSettings {
                    capacity: Within(capacity),
                    keep,
                },
                ..EventSettings::default()
            };
            Self {
                queue: Queue::new(false),
                settings,
                serial: 0,
            }
        }

        /// Returns how many events were lost.
        fn push(&mut self, class: u8, index: u16) -> u64 {
            self.serial += 1;
            let lane = LaneId {
                kind: Kind::AnalogInput,
                classes: Classes::of(class),
            };
            let reading = Reading {
                value: Value::Number(0.0),
                flags: Flags::ONLINE,
                stamp: Stamp::default(),
            };
            let event = Queued {
                serial: self.serial,
                index,
                reading,
            };
            self.queue.push(lane, event, &self.settings.analog_inputs)
        }

        fn confirm(&mut self, marks: &[u64], showed_overflow: bool) -> u64 {
            let receipt = Receipt {
                marks: marks.into(),
                showed_overflow,
            };
            self.queue.release(&receipt, &self.settings)
        }

        fn serials(&self) -> Vec<u64> {
            let events = self.queue.events();
            let mut serials: Vec<_> = events.iter().map(|(_, event)| event.serial).collect();
            serials.sort_unstable();
            serials
        }

        fn shows_overflow(&self) -> bool {
            self.queue.iin(None).intersects(Iin::OVERFLOW)
        }
    }

    #[test]
    fn a_confirm_releases_only_what_its_response_carried() {
        let mut analogs = Analogs::new(10, Keep::All);
        for class in [1, 2, 1, 1] {
            analogs.push(class, 0);
        }
        assert_eq!(analogs.confirm(&[3], false), 2);
        assert_eq!(analogs.serials(), [2, 4]);
        assert_eq!(analogs.confirm(&[3], false), 0);
    }

    #[test]
    fn the_class_bits_leave_out_what_is_being_carried() {
        let mut analogs = Analogs::new(10, Keep::All);
        analogs.push(1, 0);
        analogs.push(2, 0);
        let carried = Receipt {
            marks: [1, 0][..].into(),
            showed_overflow: false,
        };
        assert_eq!(analogs.queue.iin(None), Iin(0x0006));
        assert_eq!(analogs.queue.iin(Some(&carried)), Iin(0x0004));
    }

    #[test]
    fn a_full_buffer_drops_its_oldest_event_whatever_the_class() {
        let mut analogs = Analogs::new(2, Keep::All);
        assert_eq!(analogs.push(1, 0), 0);
        assert_eq!(analogs.push(2, 0), 0);
        assert!(!analogs.shows_overflow());
        assert_eq!(analogs.push(2, 0), 1);
        assert_eq!(analogs.serials(), [2, 3]);
        assert!(analogs.shows_overflow());
    }

    #[test]
    fn the_overflow_bit_outlasts_the_confirm_of_a_response_that_did_not_show_it() {
        let mut analogs = Analogs::new(2, Keep::All);
        for class in [1, 2, 2] {
            analogs.push(class, 0);
        }
        analogs.confirm(&[0, 2], false);
        assert!(analogs.shows_overflow());
        analogs.confirm(&[0, 3], true);
        assert!(!analogs.shows_overflow());
    }

    #[test]
    fn an_event_that_was_dropped_in_flight_and_then_confirmed_is_no_loss() {
        let mut analogs = Analogs::new(2, Keep::All);
        for index in 0..3 {
            analogs.push(1, index);
        }
        assert_eq!(analogs.confirm(&[2], false), 1);
        assert!(!analogs.shows_overflow());
    }

    #[test]
    fn a_buffer_that_keeps_the_last_event_replaces_without_overflowing() {
        let mut analogs = Analogs::new(3, Keep::Last);
        for index in [7, 8, 9, 8, 8] {
            assert_eq!(analogs.push(1, index), 0);
        }
        assert_eq!(analogs.serials(), [1, 3, 5]);
        assert!(!analogs.shows_overflow());
    }
}
