//! The event buffer: a queue for each master, so that no master can cost another an event.
//!
//! Reading changes nothing here. It yields a [`Receipt`], which the session brings back with the master's confirm or
//! forgets. So whatever was in flight is unsent again after a timeout, a new request or a disconnect, with no step taken.

mod batch;
mod queue;

use std::sync::Arc;

pub use batch::{Batch, Fetch, Selector, Wanted};
pub use queue::{LaneId, Queued, Receipt};

use self::queue::Queue;
use super::job::{Answer, EventQuery, Outcome, Ticket};
use super::points::Reading;
use super::saved::{QueueChange, SavedMaster};
use super::settings::Settings;
use super::stats::SessionStats;
use super::table::PointTable;
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, PointId};

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub id: PointId,
    pub classes: Classes,
    pub reading: Reading,
}

/// The events waiting in each class, counted no further than the number that triggers an unsolicited response.
pub type Levels = [usize; 3];

struct Master {
    label: Arc<str>,
    queue: Queue,
    stats: Arc<SessionStats>,
    /// The levels that its session last heard.
    told: Levels,
}

pub struct EventBuffer {
    settings: Arc<Settings>,
    table: Arc<PointTable>,
    masters: Vec<Master>,
    /// The serial number of the next event. They start at 1.
    next_serial: u64,
    /// The local control and device trouble bits, which pass through here on their way to the sessions.
    device_iin: Iin,
}

impl EventBuffer {
    /// With `journal`, each change to a queue is kept for `poll_journal`.
    pub fn new(
        settings: Arc<Settings>,
        table: Arc<PointTable>,
        masters: impl IntoIterator<Item = (Arc<str>, Arc<SessionStats>)>,
        journal: bool,
    ) -> Self {
        let master = |(label, stats)| Master { label, queue: Queue::new(journal), stats, told: Levels::default() };
        Self {
            settings,
            table,
            masters: masters.into_iter().map(master).collect(),
            next_serial: 1,
            device_iin: Iin::NONE,
        }
    }

    pub fn handle_events(&mut self, events: &[Event], device_iin: Iin) {
        if events.is_empty() && device_iin == self.device_iin {
            return;
        }
        self.device_iin = device_iin;
        for position in 0..self.masters.len() {
            let (master, mut lost) = (&mut self.masters[position], 0);
            for (event, serial) in events.iter().zip(self.next_serial..) {
                let lane = LaneId { kind: event.id.kind, classes: event.classes };
                let queued = Queued { serial, index: event.id.index, reading: event.reading.clone() };
                lost += master.queue.push(lane, queued, self.settings.events.of(lane.kind));
            }
            master.stats.event_overflows.add(lost);
            self.publish(position);
        }
        self.next_serial += events.len() as u64;
    }

    pub fn device_iin(&self) -> Iin {
        self.device_iin
    }

    /// Completes a job with the events that it asks for.
    pub fn handle_query(&mut self, ticket: Ticket, query: EventQuery, outcome: Outcome) -> Answer {
        if let Some(receipt) = &query.release {
            let master = &mut self.masters[ticket.master];
            master.stats.events_confirmed.add(master.queue.release(receipt, &self.settings.events));
            self.publish(ticket.master);
        }
        let levels = self.levels(ticket.master);
        let master = &mut self.masters[ticket.master];
        master.told = levels;
        let batch = query.fetch.map(|fetch| batch::take(&master.queue, &self.table, fetch, self.next_serial));
        let carried = batch.as_ref().and_then(|batch| batch.receipt.as_ref()).or(query.in_flight.as_ref());
        let iin = self.device_iin | master.queue.iin(carried);
        Answer { ticket, outcome, batch, iin, levels }
    }

    /// The master's levels, if its session has yet to hear of them.
    pub fn poll_levels(&mut self, master: usize) -> Option<Levels> {
        let levels = self.levels(master);
        (std::mem::replace(&mut self.masters[master].told, levels) != levels).then_some(levels)
    }

    pub fn poll_journal(&mut self) -> Vec<(Arc<str>, Vec<QueueChange>)> {
        let journals = self.masters.iter_mut().map(|master| (&master.label, master.queue.take_journal()));
        journals.filter(|(_, changes)| !changes.is_empty()).map(|(label, changes)| (label.clone(), changes)).collect()
    }

    /// How many more events of a kind the master with the most room can take.
    pub fn room(&self, kind: Kind) -> usize {
        let least = self.masters.iter().map(|master| master.queue.count(kind)).min().unwrap_or(0);
        self.settings.events.of(kind).capacity.0.saturating_sub(least)
    }

    pub fn save(&self) -> Vec<SavedMaster> {
        self.masters.iter().map(|master| master.queue.save(master.label.clone())).collect()
    }

    /// Takes up saved queues, and returns how many events were for a master or a point that no longer exists.
    /// Events beyond a buffer's capacity overflow as usual.
    pub fn restore(&mut self, saved: Vec<SavedMaster>) -> usize {
        let mut discarded = 0;
        for SavedMaster { label, mut events, overflow } in saved {
            let Some(position) = self.masters.iter().position(|master| master.label == label) else {
                discarded += events.len();
                continue;
            };
            let master = &mut self.masters[position];
            events.sort_by_key(|(_, event)| event.serial);
            for (lane, event) in events {
                self.next_serial = self.next_serial.max(event.serial + 1);
                if self.table.event_format(PointId::new(lane.kind, event.index)).is_some() {
                    master.stats.event_overflows.add(master.queue.push(
                        lane,
                        event,
                        self.settings.events.of(lane.kind),
                    ));
                } else {
                    discarded += 1;
                }
            }
            master.queue.restore_overflow(overflow);
            master.queue.take_journal();
            self.publish(position);
        }
        discarded
    }

    fn levels(&self, master: usize) -> Levels {
        if !self.settings.unsolicited.is_on() {
            return Levels::default();
        }
        let triggers = self.settings.unsolicited.triggers();
        std::array::from_fn(|n| self.masters[master].queue.class_count(Classes::EACH[n]).min(triggers[n].count.0))
    }

    fn publish(&self, master: usize) {
        let Master { queue, stats, .. } = &self.masters[master];
        let counts = Kind::ALL.map(|kind| (queue.count(kind), self.settings.events.of(kind).capacity.0));
        let fills = counts.iter().filter(|(count, _)| *count > 0).map(|(count, capacity)| count * 1000 / capacity);
        stats.events_queued.set(counts.iter().map(|(count, _)| *count as u64).sum());
        stats.queue_fill.set(fills.max().unwrap_or(0) as u64);
        stats.events_iin.set((self.device_iin | queue.iin(None)).0.into());
    }
}
