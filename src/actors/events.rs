//! The Events actor: an outstation's queues, and the way of its state to the store.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, Context, Handler, Message};
use tokio::sync::oneshot;

use super::directory::{OutstationHandle, Shared};
use super::driver::{ActorKind, Driver};
use super::session::SessionInput;
use crate::clock;
use crate::config::plan::MasterPlan;
use crate::outstation::events::{Displaced, Event, EventBuffer, Recipient};
use crate::outstation::job::{EventQuery, Outcome, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::saved::{Saved, SavedChanges, SavedMaster, SavedPoints, SavedRequest};
use crate::protocol::app::Iin;
use crate::protocol::point::Kind;
use crate::store::{Ack, Content, Durability};

/// New events, with the points that changed, so that both reach the disk together.
pub struct NewEvents {
    pub events: Vec<Event>,
    pub device_iin: Iin,
    pub points: SavedPoints,
    pub ack: Option<Ack>,
}

/// What an earlier process, or an earlier configuration, saved of an outstation.
pub struct Legacy {
    pub saved: Saved,
    /// The name that it was saved under, if that was another.
    pub former_name: Option<Arc<str>>,
}

pub enum EventsInput {
    Changes(NewEvents),
    /// Events were lost before they got here.
    UpstreamLoss,
    /// A fault on demand shows this master an overflow.
    FeignedLoss(MasterId),
    Job(Ticket, EventQuery, Outcome),
    /// A job that asks nothing of the points.
    Query(Ticket, EventQuery),
    Remember(MasterId, Vec<SavedRequest>),
    /// Stores the whole outstation, of which these are the points.
    Rewrite(SavedPoints),
    /// Takes up saved queues. `Restored` follows.
    Restore(Box<Legacy>),
    /// The saved points have been taken up too. If not all of either still apply, the outstation is
    /// stored afresh.
    Restored {
        points: SavedPoints,
        is_outdated: bool,
    },
    /// Adds the queues that were saved under a former name. These are the present points.
    Inherit(Box<Legacy>, SavedPoints),
    Restart(Duration),
    /// The points have panicked, and may have had a session's job.
    LostJobs,
    Reconfigure(Arc<OutstationHandle>, SavedPoints),
    Room(Kind, oneshot::Sender<usize>),
    /// Stops, and gives back the whole outstation, of which these are the points.
    Remove(SavedPoints, oneshot::Sender<Saved>),
    #[cfg(test)]
    Panic,
}

impl Message for EventsInput {
    type Result = ();
}

/// What the store has of this outstation.
enum OnDisk {
    Nothing,
    /// Something that the journal cannot build on. It is about to be replaced, and deleted under
    /// any former name.
    Outdated {
        former_name: Option<Arc<str>>,
    },
    Current,
}

pub struct Events {
    shared: Arc<Shared>,
    outstation: Arc<OutstationHandle>,
    buffer: EventBuffer,
    on_disk: OnDisk,
}

fn recipients(outstation: &OutstationHandle) -> Vec<Recipient> {
    let keys = outstation.plan.masters.iter().map(MasterPlan::key);
    let masters = keys.zip(&outstation.sessions);
    masters
        .map(|(key, session)| Recipient {
            id: session.id,
            key,
            stats: session.stats.clone(),
        })
        .collect()
}

impl Events {
    pub fn new(shared: Arc<Shared>, outstation: Arc<OutstationHandle>) -> Self {
        let plan = &outstation.plan;
        let is_stored = shared.store.get().is_some();
        let buffer = EventBuffer::new(
            plan.settings.clone(),
            plan.table().clone(),
            recipients(&outstation),
            is_stored,
        );
        Self {
            shared,
            outstation,
            buffer,
            on_disk: OnDisk::Nothing,
        }
    }

    fn take(&mut self, input: EventsInput, ctx: &mut Context<Self>) {
        match input {
            EventsInput::Changes(NewEvents {
                events,
                device_iin,
                points,
                ack,
            }) => {
                self.buffer.handle_events(events, device_iin);
                self.tell_levels();
                self.commit(points, ack);
            }
            EventsInput::UpstreamLoss => {
                self.buffer.handle_upstream_loss();
                self.commit(SavedPoints::default(), None);
            }
            EventsInput::FeignedLoss(master) => {
                self.buffer.handle_feigned_loss(master);
                self.commit(SavedPoints::default(), None);
            }
            EventsInput::Job(ticket, query, outcome) => self.answer(ticket, query, outcome),
            EventsInput::Query(ticket, query) => self.answer(ticket, query, Outcome::default()),
            EventsInput::Remember(master, requests) => {
                self.buffer.handle_requests(master, requests);
                self.commit(SavedPoints::default(), None);
            }
            EventsInput::Rewrite(points) => self.rewrite(points, None),
            EventsInput::Restore(legacy) => self.restore(*legacy),
            EventsInput::Restored {
                points,
                is_outdated,
            } => {
                if is_outdated || !matches!(self.on_disk, OnDisk::Current) {
                    self.rewrite(points, None);
                }
            }
            EventsInput::Inherit(legacy, points) => {
                self.inherit(legacy.saved.masters, legacy.former_name, points)
            }
            EventsInput::Restart(delay) => self.tell_all(|| SessionInput::Restart(delay)),
            EventsInput::LostJobs => self.tell_all(|| SessionInput::LostJob),
            EventsInput::Reconfigure(outstation, points) => self.reconfigure(outstation, points),
            EventsInput::Room(kind, reply) => _ = reply.send(self.buffer.room(kind)),
            EventsInput::Remove(points, reply) => {
                self.tell_all(|| SessionInput::Stop);
                let _ = reply.send(self.buffer.save(points));
                ctx.stop();
            }
            #[cfg(test)]
            EventsInput::Panic => panic!("injected"),
        }
    }

    fn answer(&mut self, ticket: Ticket, query: EventQuery, outcome: Outcome) {
        let may_change_queue = query.release.is_some() || query.reads_class_0;
        let Some(answer) = self.buffer.handle_query(ticket, query, outcome) else {
            return;
        };
        // The commit goes first, so that a stop which has seen the session settle finds it in the
        // journal.
        if may_change_queue {
            self.commit(SavedPoints::default(), None);
        }
        if let Some((_, session)) = self.outstation.master(ticket.master) {
            session.address.do_send(SessionInput::Answer(answer));
        }
    }

    fn restore(&mut self, Legacy { saved, former_name }: Legacy) {
        let restoration = self
            .buffer
            .restore(clock::now().wall, saved.masters, saved.next_serial);
        let is_current =
            restoration.is_unchanged && saved.absent_since.is_none() && former_name.is_none();
        self.on_disk = if is_current {
            OnDisk::Current
        } else {
            OnDisk::Outdated { former_name }
        };
        // Its devices were polled while it was away, and gave up their events to others.
        if saved.absent_since.is_some() && self.outstation.mapping.has_events() {
            self.buffer.handle_upstream_loss();
        }
        self.after_succession(restoration.displaced);
    }

    fn inherit(
        &mut self,
        masters: Vec<SavedMaster>,
        former_name: Option<Arc<str>>,
        points: SavedPoints,
    ) {
        let displaced = self.buffer.inherit(clock::now().wall, masters);
        self.on_disk = OnDisk::Outdated { former_name };
        self.after_succession(displaced);
        self.rewrite(points, None);
    }

    fn reconfigure(&mut self, outstation: Arc<OutstationHandle>, points: SavedPoints) {
        let old = std::mem::replace(&mut self.outstation, outstation);
        for session in old
            .sessions
            .iter()
            .filter(|session| self.outstation.master(session.id).is_none())
        {
            session.address.do_send(SessionInput::Stop);
        }
        self.tell_all(|| SessionInput::Reconfigure(self.outstation.clone()));
        let former_name =
            Some(old.plan.name().clone()).filter(|name| name != self.outstation.plan.name());
        self.on_disk = OnDisk::Outdated { former_name };
        self.rebuild();
        self.rewrite(points, None);
    }

    /// Moves the events into queues for the present configuration.
    fn rebuild(&mut self) {
        let plan = &self.outstation.plan;
        let recipients = recipients(&self.outstation);
        let displaced = self.buffer.reconfigure(
            clock::now().wall,
            plan.settings.clone(),
            plan.table().clone(),
            recipients,
        );
        self.after_succession(displaced);
    }

    fn after_succession(
        &mut self,
        Displaced {
            set_aside,
            discarded,
        }: Displaced,
    ) {
        if set_aside + discarded > 0 {
            tracing::warn!(
                outstation = &**self.outstation.plan.name(),
                events = set_aside + discarded,
                kept_for_a_day = set_aside,
                "unqueued the events of masters or points that are no longer configured"
            );
        }
        for session in &self.outstation.sessions {
            let requests = self.buffer.requests(session.id);
            session
                .address
                .do_send(SessionInput::Recall(requests.to_vec()));
        }
        self.tell_levels();
    }

    fn tell_all(&self, input: impl Fn() -> SessionInput) {
        for session in &self.outstation.sessions {
            session.address.do_send(input());
        }
    }

    fn tell_levels(&mut self) {
        for session in &self.outstation.sessions {
            if let Some(levels) = self.buffer.poll_levels(session.id) {
                session.address.do_send(SessionInput::Levels(levels));
            }
        }
    }

    fn commit(&mut self, points: SavedPoints, ack: Option<Ack>) {
        let Some(store) = self.shared.store.get() else {
            if let Some(ack) = ack {
                let _ = ack.send(Durability::Stored);
            }
            return;
        };
        let changes = SavedChanges {
            points,
            ..self.buffer.poll_journal()
        };
        if changes.is_empty() && ack.is_none() {
            return;
        }
        match self.on_disk {
            OnDisk::Current => {
                store.commit(self.outstation.plan.name(), Content::Changes(changes), ack)
            }
            // The first changes are all that differs from a fresh start.
            OnDisk::Nothing => self.rewrite(changes.points, ack),
            // `Restored` is on its way, ahead of anything that could want an acknowledgment.
            OnDisk::Outdated { .. } => {}
        }
    }

    fn rewrite(&mut self, points: SavedPoints, ack: Option<Ack>) {
        let before = std::mem::replace(&mut self.on_disk, OnDisk::Current);
        let Some(store) = self.shared.store.get() else {
            return;
        };
        self.buffer.poll_journal();
        store.commit(
            self.outstation.plan.name(),
            Content::Whole(self.buffer.save(points)),
            ack,
        );
        if let OnDisk::Outdated {
            former_name: Some(former_name),
        } = before
        {
            store.commit(&former_name, Content::Removed, None);
        }
    }
}

impl Actor for Events {
    type Context = Context<Self>;
}

impl Handler<EventsInput> for Events {
    type Result = ();

    fn handle(&mut self, input: EventsInput, ctx: &mut Context<Self>) {
        self.guard(ctx, |events, ctx| events.take(input, ctx));
    }
}

impl Driver for Events {
    const KIND: ActorKind = ActorKind::Events;

    fn identity(&self) -> (&Shared, &str) {
        (&self.shared, self.outstation.plan.name())
    }

    /// The events are kept. Everything derived from them is built again, and the store asks for the
    /// whole outstation.
    fn recover(&mut self, _: &mut Context<Self>) {
        self.tell_all(|| SessionInput::LostJob);
        self.rebuild();
        self.on_disk = OnDisk::Current;
        if let Some(store) = self.shared.store.get() {
            store.commit(self.outstation.plan.name(), Content::Gap, None);
        }
    }
}
