//! One master's events, in a lane for each kind and set of classes.
//!
//! Every read takes a lane's oldest events, so what a response carried is one serial number for each lane,
//! and reading one class never walks past the backlog of another.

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
        if let Self::Event(event) = self {
            Some(event)
        } else {
            None
        }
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
        let Slot::Event(event) = self.slots.pop_front()? else {
            return None;
        };
        self.live -= 1;
        self.trim();
        Some(event)
    }

    fn remove(&mut self, serial: u64) -> bool {
        let Ok(position) = self.slots.binary_search_by_key(&serial, Slot::serial) else {
            return false;
        };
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
            let is_waiting = lane
                .slots
                .back()
                .is_some_and(|newest| newest.serial() > mark);
            iin |= Iin::events(lane.id.classes).when(is_waiting);
            iin |= Iin::OVERFLOW.when(lane.lost_through != 0);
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
        let lane = &mut self.lanes[position];
        debug_assert!(
            lane.slots
                .back()
                .is_none_or(|newest| newest.serial() < event.serial)
        );
        lane.slots.push_back(Slot::Event(event));
        lane.live += 1;
        self.counts[id.kind as usize] += 1;
        is_full.into()
    }

    /// Removes exactly what a confirmed response carried, and returns how many events that was.
    pub fn release(&mut self, receipt: &Receipt, settings: &EventSettings) -> u64 {
        let mut released = 0;
        for position in 0..self.lanes.len() {
            released += self.release_lane(position, receipt.mark(position));
        }
        let mut has_cleared = false;
        for (position, lane) in self.lanes.iter_mut().enumerate() {
            let has_room = (self.counts[lane.id.kind as usize] as usize)
                < settings.of(lane.id.kind).capacity.0;
            // The bit outlasts a confirm if the master has neither seen it nor received what was dropped.
            let is_known = receipt.showed_overflow || lane.lost_through <= receipt.mark(position);
            if lane.lost_through != 0 && has_room && is_known {
                lane.lost_through = 0;
                has_cleared = true;
            }
        }
        if has_cleared {
            self.note_losses();
        }
        released as u64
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
                .any(|lane| lane.id.kind == *kind && lane.lost_through != 0)
        };
        Losses {
            buffers: Kind::ALL.into_iter().filter(has_lost).collect(),
            upstream: self.upstream_loss,
        }
    }

    pub fn restore_losses(&mut self, losses: &Losses) {
        self.upstream_loss |= losses.upstream;
        for &kind in &losses.buffers {
            // Which events were lost is no longer known, so only a response that shows the bit can clear it.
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
            events.extend(
                lane.slots
                    .iter()
                    .filter_map(Slot::event)
                    .map(|event| (lane.id, event.clone())),
            );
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

    pub fn note(&mut self, change: impl FnOnce() -> MasterChange) {
        if let Some(journal) = &mut self.journal {
            journal.push(change());
        }
    }

    pub fn take_journal(&mut self) -> Vec<MasterChange> {
        self.journal
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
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
        while lane
            .slots
            .front()
            .is_some_and(|oldest| oldest.serial() <= mark)
        {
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
        let Some((earlier_position, earlier)) = self.latest.insert(point, (position, serial))
        else {
            return;
        };
        let lane = &mut self.lanes[earlier_position];
        let id = lane.id;
        let was_here = lane.remove(earlier);
        if was_here {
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
        let Some(lane) = lanes.min_by_key(|lane| lane.slots.front().map(Slot::serial)) else {
            return;
        };
        let Some(event) = lane.pop() else { return };
        let id = lane.id;
        let is_first_loss = lane.lost_through == 0;
        lane.lost_through = event.serial;
        self.counts[kind as usize] -= 1;
        self.note(|| MasterChange::Released(id, event.serial));
        if is_first_loss {
            self.note_losses();
        }
    }
}
