//! The Events actor: an outstation's queues, and the way of its state to the store.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, Context, Handler, Message};
use tokio::sync::oneshot;

use super::directory::{SessionHandle, Shared};
use super::driver::{ActorKind, Driver};
use super::session::{Role, SessionInput};
use crate::config::plan::OutstationPlan;
use crate::outstation::events::{Event, EventBuffer};
use crate::outstation::job::{EventQuery, Outcome, Ticket};
use crate::outstation::saved::{Saved, SavedMaster, SavedPoints};
use crate::protocol::app::Iin;
use crate::protocol::point::Kind;
use crate::store::{Ack, Content};

/// An outstation under one configuration.
#[derive(Clone)]
pub struct Setup {
    pub plan: Arc<OutstationPlan>,
    pub sessions: Vec<SessionHandle>,
    pub generation: u32,
}

pub enum EventsInput {
    /// New events, with the points that changed, so that both reach the disk together.
    Changes {
        events: Vec<Event>,
        device_iin: Iin,
        points: SavedPoints,
        ack: Option<Ack>,
    },
    Job(Ticket, EventQuery, Outcome),
    /// A job that asks nothing of the points, with the generation of the session that sent it.
    Query(u32, Ticket, EventQuery),
    /// Stores the whole outstation, of which these are the points.
    Rewrite(SavedPoints),
    /// Takes up stored queues.
    Restore(Vec<SavedMaster>),
    /// The stored points have been taken up too. If not all of either still apply, the outstation is stored afresh.
    Restored {
        points: SavedPoints,
        outdated: bool,
    },
    Restart(Duration),
    Reconfigure(Setup),
    Room(Kind, oneshot::Sender<usize>),
    Remove,
    #[cfg(test)]
    Panic,
}

impl Message for EventsInput {
    type Result = ();
}

pub struct Events {
    shared: Arc<Shared>,
    setup: Setup,
    buffer: EventBuffer,
    /// Some of the events that were stored at the start no longer apply.
    outdated: bool,
}

fn buffer(shared: &Shared, Setup { plan, sessions, .. }: &Setup) -> EventBuffer {
    let masters =
        plan.masters.iter().zip(sessions).map(|(master, session)| (master.label.clone(), session.stats.clone()));
    EventBuffer::new(plan.settings.clone(), plan.table().clone(), masters, shared.store.get().is_some())
}

impl Events {
    pub fn new(shared: Arc<Shared>, setup: Setup) -> Self {
        Self { buffer: buffer(&shared, &setup), shared, setup, outdated: false }
    }

    fn take(&mut self, input: EventsInput, ctx: &mut Context<Self>) {
        match input {
            EventsInput::Changes { events, device_iin, points, ack } => {
                self.buffer.handle_events(&events, device_iin);
                self.tell_levels();
                self.commit(points, ack);
            }
            EventsInput::Job(ticket, query, outcome) => self.answer(ticket, query, outcome),
            EventsInput::Query(generation, ..) if generation != self.setup.generation => {}
            EventsInput::Query(_, ticket, query) => self.answer(ticket, query, Outcome::default()),
            EventsInput::Rewrite(points) => self.rewrite(points),
            EventsInput::Restore(masters) => self.outdated = !self.restore(masters),
            EventsInput::Restored { points, outdated } => {
                if self.outdated || outdated {
                    self.rewrite(points);
                }
            }
            EventsInput::Restart(delay) => self.tell_all(|_| SessionInput::Restart(delay)),
            EventsInput::Reconfigure(setup) => {
                let kept = |old: &&SessionHandle| setup.sessions.iter().any(|new| new.address == old.address);
                self.setup
                    .sessions
                    .iter()
                    .filter(|old| !kept(old))
                    .for_each(|old| old.address.do_send(SessionInput::Stop));
                self.setup = setup;
                let Setup { plan, generation, .. } = &self.setup;
                self.tell_all(|position| {
                    SessionInput::Reconfigure(Role { plan: plan.clone(), position, generation: *generation })
                });
                self.rebuild();
            }
            EventsInput::Room(kind, reply) => _ = reply.send(self.buffer.room(kind)),
            EventsInput::Remove => {
                self.warn_of_discarded(self.buffer.save().iter().map(|master| master.events.len()).sum());
                self.shared.store.get().inspect(|store| store.commit(self.setup.plan.name(), Content::Removed, None));
                self.tell_all(|_| SessionInput::Stop);
                ctx.stop();
            }
            #[cfg(test)]
            EventsInput::Panic => panic!("injected"),
        }
    }

    fn answer(&mut self, ticket: Ticket, query: EventQuery, outcome: Outcome) {
        let confirmed = query.release.is_some();
        let answer = self.buffer.handle_query(ticket, query, outcome);
        self.setup.sessions[ticket.master].address.do_send(SessionInput::Answer(answer));
        if confirmed {
            self.commit(SavedPoints::default(), None);
        }
    }

    fn tell_all(&self, input: impl Fn(usize) -> SessionInput) {
        self.setup.sessions.iter().enumerate().for_each(|(position, session)| session.address.do_send(input(position)));
    }

    fn tell_levels(&mut self) {
        for (position, session) in self.setup.sessions.iter().enumerate() {
            if let Some(levels) = self.buffer.poll_levels(position) {
                session.address.do_send(SessionInput::Levels(levels));
            }
        }
    }

    fn commit(&mut self, points: SavedPoints, ack: Option<Ack>) {
        let Some(store) = self.shared.store.get() else {
            ack.map(|ack| ack.send(true));
            return;
        };
        let queues = self.buffer.poll_journal();
        if ack.is_some() || !queues.is_empty() || points != SavedPoints::default() {
            store.commit(self.setup.plan.name(), Content::Changes(points, queues), ack);
        }
    }

    fn rewrite(&mut self, points: SavedPoints) {
        if let Some(store) = self.shared.store.get() {
            self.buffer.poll_journal();
            store.commit(self.setup.plan.name(), Content::Whole(Saved { points, masters: self.buffer.save() }), None);
        }
    }

    /// Moves the events into a new buffer for the present configuration.
    fn rebuild(&mut self) {
        let old = std::mem::replace(&mut self.buffer, buffer(&self.shared, &self.setup));
        self.buffer.handle_events(&[], old.device_iin());
        self.restore(old.save());
    }

    /// Says whether every event was kept.
    fn restore(&mut self, masters: Vec<SavedMaster>) -> bool {
        let saved: u64 = masters.iter().map(|master| master.events.len() as u64).sum();
        let discarded = self.buffer.restore(masters);
        self.warn_of_discarded(discarded);
        self.tell_levels();
        self.setup.sessions.iter().map(|session| session.stats.events_queued.get()).sum::<u64>() == saved
    }

    fn warn_of_discarded(&self, events: usize) {
        if events > 0 {
            let outstation = &**self.setup.plan.name();
            tracing::warn!(
                outstation,
                events,
                "discarded the events of masters or points that are no longer configured"
            );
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
        (&self.shared, self.setup.plan.name())
    }

    /// The events are kept. Everything derived from them is built again, and the store asks for the whole outstation.
    fn recover(&mut self, _: &mut Context<Self>) {
        self.tell_all(|_| SessionInput::Restart(Duration::ZERO));
        self.rebuild();
        self.shared.store.get().inspect(|store| store.commit(self.setup.plan.name(), Content::Gap, None));
    }
}
