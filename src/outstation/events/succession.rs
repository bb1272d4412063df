//! Carries each master's queue across a restart, a reload and a change of name.

use std::sync::Arc;

use super::{EventBuffer, LaneId, Master, Queued, Recipient};
use crate::outstation::masters::{MasterKey, predecessors};
use crate::outstation::saved::{Absence, Saved, SavedMaster, SavedPoints, has_expired};
use crate::outstation::settings::Settings;
use crate::outstation::table::PointTable;
use crate::protocol::point::{Kind, PointId};
use crate::protocol::time::Timestamp;

/// Masters that have left the configuration and whose queues are kept. Beyond this one is
/// forgotten: an empty one, or else the longest gone.
const MAX_ABSENT: usize = 16;

/// The events that have left the queues because the configuration has no place for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Displaced {
    /// Their master has gone. They are kept in case it comes back.
    pub set_aside: usize,
    /// Their point has gone.
    pub discarded: usize,
}

pub struct Restoration {
    pub displaced: Displaced,
    /// Every master and event is where it was, so the journal can build on what is stored.
    pub is_unchanged: bool,
}

/// Enough of a buffer to tell whether restoring it changed anything.
#[derive(PartialEq)]
struct Outline {
    masters: Vec<(MasterKey, usize, Option<Absence>)>,
    next_serial: u64,
}

fn outline(master: &SavedMaster) -> (MasterKey, usize, Option<Absence>) {
    (master.key.clone(), master.events.len(), master.absence)
}

/// `events` are by rising serial number.
fn contains(events: &[(LaneId, Queued)], wanted: &(LaneId, Queued)) -> bool {
    let found = events.binary_search_by_key(&wanted.1.serial, |(_, event)| event.serial);
    found.is_ok_and(|position| events[position] == *wanted)
}

/// Oldest first, and each once.
fn put_in_order(events: &mut Vec<(LaneId, Queued)>) {
    events.sort_by_key(|(_, event)| event.serial);
    events.dedup_by_key(|(_, event)| event.serial);
}

impl Master {
    fn save(&self) -> SavedMaster {
        SavedMaster {
            key: self.recipient.key.clone(),
            events: self.queue.events(),
            losses: self.queue.losses(),
            requests: self.requests.clone(),
            absence: None,
        }
    }
}

impl EventBuffer {
    /// The whole outstation, of which these are the points.
    pub fn save(&self, points: SavedPoints) -> Saved {
        let mut masters: Vec<_> = self.masters.iter().map(Master::save).collect();
        masters.extend(self.absent.iter().cloned());
        Saved {
            points,
            masters,
            next_serial: self.next_serial,
            absent_since: None,
        }
    }

    /// Takes up saved queues, before any event has come. Events beyond a buffer's capacity overflow
    /// as usual.
    pub fn restore(
        &mut self,
        now: Timestamp,
        masters: Vec<SavedMaster>,
        next_serial: u64,
    ) -> Restoration {
        self.next_serial = next_serial.max(1);
        let before = Outline {
            masters: masters.iter().map(outline).collect(),
            next_serial: self.next_serial,
        };
        let newcomers = vec![true; self.masters.len()];
        let displaced = self.hand_over(now, masters, &newcomers);
        Restoration {
            displaced,
            is_unchanged: self.outline() == before,
        }
    }

    fn outline(&self) -> Outline {
        let configured = self
            .masters
            .iter()
            .map(|master| (master.recipient.key.clone(), master.queue.len(), None));
        let masters = configured.chain(self.absent.iter().map(outline)).collect();
        Outline {
            masters,
            next_serial: self.next_serial,
        }
    }

    /// Takes a new configuration. A master that stays keeps its very queue, so a receipt that it
    /// holds is still good.
    pub fn reconfigure(
        &mut self,
        now: Timestamp,
        settings: Arc<Settings>,
        table: Arc<PointTable>,
        recipients: Vec<Recipient>,
    ) -> Displaced {
        self.settings = settings;
        self.table = table;
        let mut earlier = std::mem::take(&mut self.masters);
        let mut newcomers = Vec::new();
        for recipient in recipients {
            let same = earlier
                .iter()
                .position(|master| master.recipient.id == recipient.id);
            newcomers.push(same.is_none());
            let master = match same {
                Some(position) => {
                    let stayer = earlier.remove(position);
                    Master {
                        recipient,
                        ..stayer
                    }
                }
                None => Master::new(recipient, self.journal.is_some()),
            };
            self.masters.push(master);
        }
        let mut saved = std::mem::take(&mut self.absent);
        saved.extend(earlier.iter().map(Master::save));
        self.hand_over(now, saved, &newcomers)
    }

    /// Puts the queues that the outstation had under another name ahead of the present ones.
    pub fn inherit(&mut self, now: Timestamp, masters: Vec<SavedMaster>) -> Displaced {
        let mut displaced = Displaced::default();
        let earlier: Vec<_> = masters.iter().map(|master| &master.key).collect();
        let present = self.keys();
        let found = predecessors(&earlier, &present);
        for (position, ancestors) in found.iter().enumerate() {
            let mut events = self.merge(position, ancestors.iter().map(|&at| &masters[at]));
            // A crash may have left the same events on disk under both names.
            let mut own = self.masters[position].queue.events();
            own.sort_by_key(|(_, event)| event.serial);
            events.retain(|inherited| !contains(&own, inherited));
            if !events.is_empty() {
                events.extend(self.masters[position].queue.drain());
                self.renumber(&mut events);
                displaced.discarded += self.fill(position, events);
            }
        }
        for (position, mut master) in masters.into_iter().enumerate() {
            if !found.iter().any(|ancestors| ancestors.contains(&position)) {
                if let Some(namesake) = self.absent.iter().find(|other| other.key == master.key) {
                    let mut own = namesake.events.clone();
                    own.sort_by_key(|(_, event)| event.serial);
                    master.events.retain(|inherited| !contains(&own, inherited));
                }
                master.events.sort_by_key(|(_, event)| event.serial);
                self.renumber(&mut master.events);
                displaced.set_aside += self.set_aside(now, master);
            }
        }
        self.finish_succession();
        displaced
    }

    /// Gives the `saved` queues to the masters that they belong to, and sets the rest aside.
    fn hand_over(
        &mut self,
        now: Timestamp,
        mut saved: Vec<SavedMaster>,
        newcomers: &[bool],
    ) -> Displaced {
        let is_expired = |absence: Absence| has_expired(absence.since, now);
        saved.retain(|master| !master.absence.is_some_and(is_expired));
        let found = self.find_ancestors(&saved, newcomers);
        let mut displaced = Displaced::default();
        // Splitting and renumbering below use serial numbers, and make no event that anyone could
        // have missed.
        let next_serial = self.next_serial;
        for (position, ancestors) in found.iter().enumerate() {
            let ancestors = ancestors.iter().map(|&at| &saved[at]);
            let mut absences = ancestors.clone().filter_map(|master| master.absence);
            // A master that was away while events came has missed them.
            if absences.any(|absence| absence.serial < next_serial) {
                self.masters[position].queue.set_upstream_loss(true);
            }
            let mut events = self.merge(position, ancestors);
            let has_inherited = !events.is_empty();
            events.extend(self.masters[position].queue.drain());
            if has_inherited && !newcomers[position] {
                // A receipt that is in flight would release older events that it never carried.
                put_in_order(&mut events);
                self.renumber(&mut events);
            }
            displaced.discarded += self.fill(position, events);
        }
        for (position, master) in saved.into_iter().enumerate() {
            if !found.iter().any(|ancestors| ancestors.contains(&position)) {
                displaced.set_aside += self.set_aside(now, master);
            }
        }
        self.finish_succession();
        displaced
    }

    fn keys(&self) -> Vec<&MasterKey> {
        self.masters
            .iter()
            .map(|master| &master.recipient.key)
            .collect()
    }

    /// For each master, the positions of the `saved` ones that it takes over from.
    fn find_ancestors(&self, saved: &[SavedMaster], newcomers: &[bool]) -> Vec<Vec<usize>> {
        let earlier: Vec<_> = saved.iter().map(|master| &master.key).collect();
        let present = self.keys();
        let mut found = predecessors(&earlier, &present);
        for (position, ancestors) in found.iter_mut().enumerate() {
            if !newcomers[position] {
                // A master that has a queue already takes only what was set aside under its very
                // key.
                ancestors.retain(|&at| earlier[at] == present[position]);
            } else if ancestors.iter().any(|&at| saved[at].absence.is_none()) {
                // A master that has just gone is a better guess than one that went earlier.
                ancestors.retain(|&at| saved[at].absence.is_none());
            }
        }
        found
    }

    /// Gives a master its ancestors' losses and requests, and returns their events, oldest first
    /// and each once.
    fn merge<'a>(
        &mut self,
        position: usize,
        ancestors: impl Iterator<Item = &'a SavedMaster>,
    ) -> Vec<(LaneId, Queued)> {
        let master = &mut self.masters[position];
        let mut events = Vec::new();
        for ancestor in ancestors {
            events.extend(ancestor.events.iter().cloned());
            master.queue.restore_losses(&ancestor.losses);
            if master.requests.is_empty() {
                master.requests.clone_from(&ancestor.requests);
            }
        }
        put_in_order(&mut events);
        events
    }

    fn renumber(&mut self, events: &mut [(LaneId, Queued)]) {
        for (_, event) in events {
            event.serial = self.take_serial();
        }
    }

    /// Fills an empty queue under the present settings, and returns how many events were for points
    /// that have gone.
    fn fill(&mut self, position: usize, mut events: Vec<(LaneId, Queued)>) -> usize {
        let offered = events.len();
        events.retain(|(lane, event)| {
            let id = PointId::new(lane.kind, event.index);
            self.table.event_format(id).is_some()
        });
        let discarded = offered - events.len();
        // Pieces need serial numbers of their own, and the text after them must stay after them.
        let mut is_splitting = false;
        for (lane, event) in events {
            let pieces = self.pieces(lane, &event.reading);
            is_splitting |= pieces.is_some();
            if !is_splitting || lane.kind != Kind::Terminal {
                self.push(position, lane, event);
                continue;
            }
            for reading in pieces.unwrap_or_else(|| vec![event.reading]) {
                let piece = Queued {
                    serial: self.take_serial(),
                    index: event.index,
                    reading,
                };
                self.push(position, lane, piece);
            }
        }
        discarded
    }

    /// Returns how many events have only now been set aside. Even an empty queue is kept, or its
    /// master would on its return be taken for another that has moved, and be given that one's
    /// events.
    fn set_aside(&mut self, now: Timestamp, mut master: SavedMaster) -> usize {
        let mut events = 0;
        if master.absence.is_none() {
            events = master.events.len();
            master.absence = Some(Absence {
                since: now,
                serial: self.next_serial,
            });
        }
        if let Some(namesake) = self.absent.iter_mut().find(|other| other.key == master.key) {
            namesake.events.append(&mut master.events);
            return events;
        }
        if self.absent.len() == MAX_ABSENT {
            let cheapest = self
                .absent
                .iter()
                .position(SavedMaster::is_empty)
                .unwrap_or(0);
            self.absent.remove(cheapest);
        }
        self.absent.push(master);
        events
    }

    fn finish_succession(&mut self) {
        // The journal starts afresh, from what `save` returns.
        self.poll_journal();
        self.publish_all();
    }
}
