//! One master's events, in a lane for each kind and set of classes.
//!
//! Every read takes a lane's oldest events, so what a response carried is one serial number for each lane,
//! and reading one class never walks past the backlog of another.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::outstation::points::Reading;
use crate::outstation::saved::{QueueChange, SavedMaster};
use crate::outstation::settings::{BufferSettings, EventSettings, Keep};
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId};

/// A drained lane keeps no more room than this.
const IDLE_CAPACITY: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneId {
    pub kind: Kind,
    pub classes: Classes,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Queued {
    /// Orders events across lanes.
    pub serial: u64,
    pub index: u16,
    pub reading: Reading,
}

/// What a response carried.
#[derive(Clone, Debug, Default)]
pub struct Receipt {
    /// For each lane, the serial number of the newest event carried; 0 for none.
    pub(super) marks: SmallVec<[u64; 4]>,
    /// The response had the overflow bit set.
    pub(super) showed_overflow: bool,
}

impl Receipt {
    fn mark(&self, lane: usize) -> u64 {
        self.marks.get(lane).copied().unwrap_or(0)
    }
}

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
        if let Self::Event(event) = self { Some(event) } else { None }
    }
}

/// Never starts or ends with a gap.
#[derive(Debug)]
pub(super) struct Lane {
    pub id: LaneId,
    pub slots: VecDeque<Slot>,
    live: usize,
    /// The newest event lost since the overflow bit was last clear; 0 for none.
    lost_through: u64,
}

impl Lane {
    fn pop(&mut self) -> Option<Queued> {
        let Slot::Event(event) = self.slots.pop_front()? else { return None };
        self.live -= 1;
        self.trim();
        Some(event)
    }

    fn remove(&mut self, serial: u64) -> bool {
        let Ok(position) = self.slots.binary_search_by_key(&serial, Slot::serial) else { return false };
        self.slots[position] = Slot::Gap(serial);
        self.live -= 1;
        self.trim();
        if self.slots.len() > 2 * self.live {
            self.slots.retain(|slot| slot.event().is_some());
        }
        true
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

#[derive(Debug)]
pub(super) struct Queue {
    /// Only ever added to, so a receipt can name lanes by position.
    pub lanes: Vec<Lane>,
    counts: [u32; Kind::ALL.len()],
    /// For buffers that keep the last event only: the lane and serial number of each point's latest.
    latest: HashMap<PointId, (usize, u64)>,
    journal: Option<Vec<QueueChange>>,
}

impl Queue {
    pub fn new(journal: bool) -> Self {
        Self { lanes: Vec::new(), counts: Default::default(), latest: HashMap::new(), journal: journal.then(Vec::new) }
    }

    pub fn count(&self, kind: Kind) -> usize {
        self.counts[kind as usize] as usize
    }

    pub fn class_count(&self, classes: Classes) -> usize {
        self.lanes.iter().filter(|lane| lane.id.classes.intersects(classes)).map(|lane| lane.live).sum()
    }

    /// The class and overflow bits, leaving out the events that `carried` covers.
    pub fn iin(&self, carried: Option<&Receipt>) -> Iin {
        self.lanes.iter().enumerate().fold(Iin::NONE, |iin, (position, lane)| {
            let mark = carried.map_or(0, |receipt| receipt.mark(position));
            let waiting = lane.slots.back().is_some_and(|newest| newest.serial() > mark);
            iin | Iin::events(lane.id.classes).when(waiting) | Iin::OVERFLOW.when(lane.lost_through != 0)
        })
    }

    /// Adds an event, and returns how many were lost to make room for it.
    pub fn push(&mut self, id: LaneId, event: Queued, buffer: &BufferSettings) -> u64 {
        let position = self.lane(id);
        if buffer.keep == Keep::Last
            && let Some((lane, serial)) =
                self.latest.insert(PointId::new(id.kind, event.index), (position, event.serial))
            && self.lanes[lane].remove(serial)
        {
            self.counts[id.kind as usize] -= 1;
            self.note(|queue| QueueChange::Replaced(queue.lanes[lane].id, serial));
        }
        let full = self.count(id.kind) >= buffer.capacity.0;
        if full {
            self.evict(id.kind);
        }
        self.note(|_| QueueChange::Added(id, event.clone()));
        self.counts[id.kind as usize] += 1;
        let lane = &mut self.lanes[position];
        lane.slots.push_back(Slot::Event(event));
        lane.live += 1;
        full.into()
    }

    /// Removes exactly what a confirmed response carried, and returns how many events that was.
    pub fn release(&mut self, receipt: &Receipt, settings: &EventSettings) -> u64 {
        let (mut released, overflow) = (0, self.overflow());
        for position in 0..self.lanes.len() {
            let (lane, mark) = (&mut self.lanes[position], receipt.mark(position));
            let (id, before) = (lane.id, lane.live);
            while lane.slots.front().is_some_and(|oldest| oldest.serial() <= mark) {
                lane.pop();
            }
            if lane.slots.is_empty() {
                lane.slots.shrink_to(IDLE_CAPACITY);
            }
            let count = before - lane.live;
            if count > 0 {
                self.counts[id.kind as usize] -= count as u32;
                self.note(|_| QueueChange::Released(id, mark));
                released += count as u64;
            }
        }
        for (position, lane) in self.lanes.iter_mut().enumerate() {
            let has_room = (self.counts[lane.id.kind as usize] as usize) < settings.of(lane.id.kind).capacity.0;
            // The bit outlasts a confirm if the master has neither seen it nor received what was dropped.
            if has_room && (receipt.showed_overflow || lane.lost_through <= receipt.mark(position)) {
                lane.lost_through = 0;
            }
        }
        if self.overflow() != overflow {
            self.note(|queue| QueueChange::Overflow(queue.overflow()));
        }
        released
    }

    pub fn take_journal(&mut self) -> Vec<QueueChange> {
        self.journal.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn save(&self, label: Arc<str>) -> SavedMaster {
        let events = self
            .lanes
            .iter()
            .flat_map(|lane| lane.slots.iter().filter_map(|slot| Some((lane.id, slot.event()?.clone()))));
        SavedMaster { label, events: events.collect(), overflow: self.overflow() }
    }

    pub fn restore_overflow(&mut self, kinds: u16) {
        for kind in Kind::ALL.into_iter().filter(|&kind| kinds >> kind as u16 & 1 == 1) {
            let position = self.lane(LaneId { kind, classes: Classes::NONE });
            self.lanes[position].lost_through = u64::MAX;
        }
    }

    fn overflow(&self) -> u16 {
        self.lanes.iter().filter(|lane| lane.lost_through != 0).fold(0, |kinds, lane| kinds | 1 << lane.id.kind as u16)
    }

    fn lane(&mut self, id: LaneId) -> usize {
        self.lanes.iter().position(|lane| lane.id == id).unwrap_or_else(|| {
            self.lanes.push(Lane { id, slots: VecDeque::new(), live: 0, lost_through: 0 });
            self.lanes.len() - 1
        })
    }

    fn evict(&mut self, kind: Kind) {
        let lanes = self.lanes.iter_mut().filter(|lane| lane.id.kind == kind && lane.live > 0);
        let Some(lane) = lanes.min_by_key(|lane| lane.slots.front().map(Slot::serial)) else { return };
        let Some(event) = lane.pop() else { return };
        let (id, first) = (lane.id, lane.lost_through == 0);
        lane.lost_through = event.serial;
        self.counts[kind as usize] -= 1;
        self.note(|_| QueueChange::Released(id, event.serial));
        if first {
            self.note(|queue| QueueChange::Overflow(queue.overflow()));
        }
    }

    fn note(&mut self, change: impl FnOnce(&Self) -> QueueChange) {
        if self.journal.is_some() {
            let change = change(self);
            self.journal.get_or_insert_default().push(change);
        }
    }
}
