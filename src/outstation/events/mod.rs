//! The event buffer: a queue for each master, so that no master can cost another an event.
//!
//! Reading changes nothing here. It yields a [`Receipt`], which the session brings back with the
//! master's confirm or forgets. So whatever was in flight is unsent again after a timeout, a new
//! request or a disconnect, with no step taken.

mod batch;
mod queue;
mod succession;

use std::sync::Arc;

pub use super::fetch::{Fetch, Levels, Selector, Wanted};
pub use super::lane::{LaneId, Queued, Receipt};
pub use super::reading::Event;
pub use succession::Displaced;

use self::queue::Queue;
use super::job::{Answer, EventQuery, Outcome, Ticket};
use super::masters::{MasterId, MasterKey};
use super::reading::Reading;
use super::saved::{MasterChange, SavedChanges, SavedMaster, SavedRequest};
use super::settings::Settings;
use super::stats::SessionStats;
use super::table::PointTable;
use crate::protocol::app::Iin;
use crate::protocol::point::{Classes, Kind, Value};

/// A response header, an object header and an index.
const STRING_OVERHEAD: usize = 11;

/// A master that is to have a queue.
#[derive(Clone)]
pub struct Recipient {
    pub id: MasterId,
    pub key: MasterKey,
    pub stats: Arc<SessionStats>,
}

struct Master {
    recipient: Recipient,
    queue: Queue,
    /// What its session must not do twice. It is here to be saved with the queue.
    requests: Vec<SavedRequest>,
    /// The levels that its session last heard.
    told: Levels,
}

impl Master {
    fn new(recipient: Recipient, journal: bool) -> Self {
        Self {
            recipient,
            queue: Queue::new(journal),
            requests: Vec::new(),
            told: Levels::default(),
        }
    }
}

/// An outstation's queues.
///
/// After any `handle_*` method, `poll_levels` has what each session should hear, and `poll_journal`
/// what should be stored. After `restore`, `reconfigure` or `inherit` the journal starts afresh,
/// from what `save` then returns.
pub struct EventBuffer {
    settings: Arc<Settings>,
    table: Arc<PointTable>,
    masters: Vec<Master>,
    /// The masters that have left the configuration, and may come back.
    absent: Vec<SavedMaster>,
    /// The serial number of the next event. They start at 1.
    next_serial: u64,
    /// The local control and device trouble bits, which pass through here on their way to the
    /// sessions.
    device_iin: Iin,
    /// The events since the latest `poll_journal`; `None` if nothing is stored.
    journal: Option<Vec<(LaneId, Queued)>>,
}

impl EventBuffer {
    /// With `journal`, each change is kept for `poll_journal`.
    pub fn new(
        settings: Arc<Settings>,
        table: Arc<PointTable>,
        recipients: Vec<Recipient>,
        journal: bool,
    ) -> Self {
        Self {
            settings,
            table,
            masters: recipients
                .into_iter()
                .map(|recipient| Master::new(recipient, journal))
                .collect(),
            absent: Vec::new(),
            next_serial: 1,
            device_iin: Iin::NONE,
            journal: journal.then(Vec::new),
        }
    }

    /// Queues each event for every master. `device_iin` is the local control and trouble bits.
    pub fn handle_events(&mut self, events: Vec<Event>, device_iin: Iin) {
        if events.is_empty() && device_iin == self.device_iin {
            return;
        }
        self.device_iin = device_iin;
        for event in events {
            let lane = LaneId {
                kind: event.id.kind,
                classes: event.classes,
            };
            match self.pieces(lane, &event.reading) {
                None => self.add(lane, event.id.index, event.reading),
                Some(pieces) => {
                    for piece in pieces {
                        self.add(lane, event.id.index, piece);
                    }
                }
            }
        }
        self.publish_all();
    }

    /// Events were lost before they got here. Each master is shown the overflow bit until it has
    /// read class 0.
    pub fn handle_upstream_loss(&mut self) {
        for master in &mut self.masters {
            master.queue.set_upstream_loss(true);
        }
        self.publish_all();
    }

    /// Shows one master the same, as a fault on demand. No event is lost.
    pub fn handle_feigned_loss(&mut self, id: MasterId) {
        if let Some(position) = self.position(id) {
            self.masters[position].queue.set_upstream_loss(true);
            self.publish(position);
        }
    }

    /// Keeps the requests that a master's session must not act on again, to be saved.
    pub fn handle_requests(&mut self, id: MasterId, requests: Vec<SavedRequest>) {
        let Some(position) = self.position(id) else {
            return;
        };
        let master = &mut self.masters[position];
        master
            .queue
            .note(|| MasterChange::Requests(requests.clone()));
        master.requests = requests;
    }

    /// Completes a job with the events that it asks for; `None` if its master has gone.
    pub fn handle_query(
        &mut self,
        ticket: Ticket,
        query: EventQuery,
        outcome: Outcome,
    ) -> Option<Answer> {
        let position = self.position(ticket.master)?;
        if let Some(receipt) = &query.release {
            let master = &mut self.masters[position];
            let released = master.queue.release(receipt, &self.settings.events);
            master.recipient.stats.events_confirmed.add(released);
            self.publish(position);
        }
        let levels = self.levels(position);
        let master = &mut self.masters[position];
        master.told = levels;
        let events = query
            .fetch
            .map(|fetch| batch::take(&master.queue, &self.table, fetch, self.next_serial));
        let fetched = events.as_ref().and_then(|events| events.receipt.as_ref());
        // The class bits tell of the events that are waiting beyond those on their way.
        let carried = fetched.or(query.in_flight.as_ref());
        let iin = self.device_iin | master.queue.iin(carried);
        // The response that makes good the loss still tells of it, since it may be the first to.
        if query.reads_class_0 && master.queue.has_upstream_loss() {
            master.queue.set_upstream_loss(false);
            self.publish(position);
        }
        Some(Answer {
            ticket,
            outcome,
            events,
            iin,
            levels,
        })
    }

    /// The master's levels, if its session has yet to hear of them.
    pub fn poll_levels(&mut self, id: MasterId) -> Option<Levels> {
        let position = self.position(id)?;
        let levels = self.levels(position);
        let told = std::mem::replace(&mut self.masters[position].told, levels);
        (told != levels).then_some(levels)
    }

    pub fn poll_journal(&mut self) -> SavedChanges {
        let Some(events) = &mut self.journal else {
            return SavedChanges::default();
        };
        let mut changes = SavedChanges {
            events: std::mem::take(events),
            ..SavedChanges::default()
        };
        for (position, master) in self.masters.iter_mut().enumerate() {
            let own = master.queue.take_journal();
            if !own.is_empty() {
                changes.masters.push((position, own));
            }
        }
        changes
    }

    /// The requests that were saved for a master.
    pub fn requests(&self, id: MasterId) -> &[SavedRequest] {
        match self.position(id) {
            Some(position) => &self.masters[position].requests,
            None => &[],
        }
    }

    /// How many more events of a kind the master with the most room can take.
    pub fn room(&self, kind: Kind) -> usize {
        let capacity = self.settings.events.of(kind).capacity.0;
        let counts = self.masters.iter().map(|master| master.queue.count(kind));
        capacity.saturating_sub(counts.min().unwrap_or(0))
    }

    fn position(&self, id: MasterId) -> Option<usize> {
        self.masters
            .iter()
            .position(|master| master.recipient.id == id)
    }

    fn take_serial(&mut self) -> u64 {
        let serial = self.next_serial;
        self.next_serial += 1;
        serial
    }

    fn add(&mut self, lane: LaneId, index: u16, reading: Reading) {
        let event = Queued {
            serial: self.take_serial(),
            index,
            reading,
        };
        for position in 0..self.masters.len() {
            self.push(position, lane, event.clone());
        }
        if let Some(journal) = &mut self.journal {
            journal.push((lane, event));
        }
    }

    fn push(&mut self, position: usize, lane: LaneId, event: Queued) {
        let master = &mut self.masters[position];
        let buffer = self.settings.events.of(lane.kind);
        let evicted = master.queue.push(lane, event, buffer);
        if evicted > 0 {
            master.recipient.stats.event_overflows.add(evicted);
        }
    }

    /// A terminal's text in pieces that each fit a fragment; `None` if it fits as it is. Every
    /// other event does, in any fragment size that the configuration allows.
    fn pieces(&self, lane: LaneId, reading: &Reading) -> Option<Vec<Reading>> {
        let longest = self.settings.application.max_response.0 - STRING_OVERHEAD;
        let Value::Octets(text) = &reading.value else {
            return None;
        };
        if lane.kind != Kind::Terminal || text.len() <= longest {
            return None;
        }
        let piece = |text: &[u8]| Reading {
            value: Value::Octets(text.into()),
            ..reading.clone()
        };
        Some(text.chunks(longest).map(piece).collect())
    }

    fn levels(&self, position: usize) -> Levels {
        if !self.settings.unsolicited.is_on() {
            return Levels::default();
        }
        let queue = &self.masters[position].queue;
        let triggers = self.settings.unsolicited.triggers();
        std::array::from_fn(|class| {
            let waiting = queue.class_count(Classes::EACH[class]);
            waiting.min(triggers[class].count.0)
        })
    }

    fn publish_all(&self) {
        for position in 0..self.masters.len() {
            self.publish(position);
        }
    }

    /// Sets the master's gauges.
    fn publish(&self, position: usize) {
        let Master {
            queue, recipient, ..
        } = &self.masters[position];
        let mut queued = 0;
        let mut fullest_per_mille = 0;
        for kind in Kind::ALL {
            let count = queue.count(kind);
            if count > 0 {
                queued += count;
                let capacity = self.settings.events.of(kind).capacity.0;
                fullest_per_mille = fullest_per_mille.max(count * 1000 / capacity);
            }
        }
        recipient.stats.events_queued.set(queued as u64);
        recipient.stats.queue_fill.set(fullest_per_mille as u64);
        let iin = self.device_iin | queue.iin(None);
        recipient.stats.events_iin.set(iin.0.into());
    }
}
