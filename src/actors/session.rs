//! The Session actor: one master of one outstation.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message};

use super::channel::{ConnectionId, Outgoing, Outlet, Permit};
use super::directory::Shared;
use super::driver::{ActorKind, Driver, Timed, Timer};
use super::events::{Events, EventsInput};
use super::points::{Points, PointsInput};
use crate::config::plan::OutstationPlan;
use crate::outstation::events::Levels;
use crate::outstation::job::{Action, Answer, Job};
use crate::outstation::session::{Parties, Session};
use crate::outstation::stats::SessionStats;
use crate::protocol::link::Frame;
use crate::protocol::time::Now;
use crate::{clock, logging};

/// The connection that a session is to use.
pub struct Attachment {
    pub outlet: Arc<Outlet>,
    /// Given for a serial line.
    pub turnaround: Option<Duration>,
}

/// Which master of which configuration a session is.
#[derive(Clone)]
pub struct Role {
    pub plan: Arc<OutstationPlan>,
    pub position: usize,
    pub generation: u32,
}

#[allow(clippy::large_enum_variant, reason = "each message is boxed already, and answers are the most common")]
pub enum SessionInput {
    Attach(Attachment),
    Detach(ConnectionId),
    /// The permit goes back to the connection once the frame has been served.
    Frame(Frame, Permit),
    Sent(ConnectionId, Instant),
    Answer(Answer),
    Levels(Levels),
    Restart(Duration),
    Reconfigure(Role),
    Stop,
    #[cfg(test)]
    Panic,
}

impl Message for SessionInput {
    type Result = ();
}

pub struct SessionActor {
    shared: Arc<Shared>,
    role: Role,
    stats: Arc<SessionStats>,
    machine: Session,
    points: Addr<Points>,
    events: Addr<Events>,
    attachment: Option<Attachment>,
    /// Held while requests wait their turn, so that a master which floods is not read any faster than it is served.
    permits: Vec<Permit>,
    timer: Timer,
}

impl Role {
    pub fn machine(&self, stats: Arc<SessionStats>) -> Session {
        let Self { plan, position, .. } = self;
        let master = &plan.masters[*position];
        let parties = Parties {
            outstation: plan.address,
            master: master.address,
            position: *position,
            read_only: master.read_only,
        };
        Session::new(plan.settings.clone(), plan.table().clone(), parties, stats)
    }
}

impl SessionActor {
    pub fn new(
        shared: Arc<Shared>,
        role: Role,
        stats: Arc<SessionStats>,
        points: Addr<Points>,
        events: Addr<Events>,
    ) -> Self {
        Self {
            machine: role.machine(stats.clone()),
            shared,
            role,
            stats,
            points,
            events,
            attachment: None,
            permits: Vec::new(),
            timer: Timer::default(),
        }
    }

    fn take(&mut self, input: SessionInput, ctx: &mut Context<Self>) {
        let now = clock::now();
        let current = self.attachment.as_ref().map(|attachment| attachment.outlet.id);
        match input {
            SessionInput::Attach(attachment) => {
                self.machine.handle_connected(now, attachment.turnaround);
                self.attachment = Some(attachment);
            }
            SessionInput::Detach(connection) if current == Some(connection) => {
                self.attachment = None;
                self.machine.handle_disconnected(now);
            }
            SessionInput::Frame(frame, permit) => {
                self.machine.handle_frame(now, &frame);
                self.permits.extend(self.machine.has_backlog().then_some(permit));
            }
            SessionInput::Sent(connection, clear_at) if current == Some(connection) => {
                self.machine.handle_sent(clear_at)
            }
            SessionInput::Detach(_) | SessionInput::Sent(..) => {}
            SessionInput::Answer(answer) => self.machine.handle_answer(now, answer),
            SessionInput::Levels(levels) => self.machine.handle_levels(now, levels),
            SessionInput::Restart(delay) => self.machine.handle_restart(now, delay),
            SessionInput::Reconfigure(role) => {
                self.role = role;
                self.renew(now);
            }
            SessionInput::Stop => ctx.stop(),
            #[cfg(test)]
            SessionInput::Panic => panic!("injected"),
        }
        self.flush(ctx);
    }

    /// Starts the session afresh on the connection that it has.
    fn renew(&mut self, now: Now) {
        let old = std::mem::replace(&mut self.machine, self.role.machine(self.stats.clone()));
        self.machine.succeed(old);
        if let Some(attachment) = &self.attachment {
            self.machine.handle_connected(now, attachment.turnaround);
        }
    }

    fn flush(&mut self, ctx: &mut Context<Self>) {
        if let Some((transmit, attachment)) = self.machine.poll_transmit().zip(self.attachment.as_ref()) {
            let sender = attachment.turnaround.map(|_| ctx.address());
            let outgoing =
                Outgoing { bytes: transmit.bytes, asked: transmit.asked, source: self.role.plan.address, sender };
            attachment.outlet.write(outgoing);
        }
        match self.machine.poll_job() {
            Some(Job { ticket, action: Action::Nothing, query }) => {
                self.events.do_send(EventsInput::Query(self.role.generation, ticket, query));
            }
            Some(job) => self.points.do_send(PointsInput::Job(self.role.generation, job)),
            None => {}
        }
        if let Some(reason) = self.machine.poll_dropped().filter(|&reason| logging::allows_drop(reason)) {
            let (outstation, master) = (&**self.role.plan.name(), &*self.role.plan.masters[self.role.position].label);
            tracing::warn!(outstation, master, %reason, "dropped");
        }
        if !self.machine.has_backlog() {
            self.permits.clear();
        }
    }
}

impl Actor for SessionActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.step(ctx, Self::wake);
    }
}

impl Handler<SessionInput> for SessionActor {
    type Result = ();

    fn handle(&mut self, input: SessionInput, ctx: &mut Context<Self>) {
        self.step(ctx, |session, ctx| session.take(input, ctx));
    }
}

impl Driver for SessionActor {
    const KIND: ActorKind = ActorKind::Session;

    fn identity(&self) -> (&Shared, &str) {
        (&self.shared, self.role.plan.name())
    }

    fn recover(&mut self, ctx: &mut Context<Self>) {
        self.renew(clock::now());
        self.flush(ctx);
    }
}

impl Timed for SessionActor {
    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }

    fn deadline(&self) -> Option<Instant> {
        self.machine.deadline()
    }

    fn wake(&mut self, ctx: &mut Context<Self>) {
        self.machine.handle_timeout(clock::now());
        self.flush(ctx);
    }
}
