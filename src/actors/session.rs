//! The Session actor: one master of one outstation.

mod faults;

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message};
use tokio::sync::oneshot;

use super::channel::{ConnectionId, Outgoing, Outlet, Permit};
use super::directory::{OutstationHandle, Shared};
use super::driver::{ActorKind, Driver, Timed, Timer};
use super::events::EventsInput;
use super::faults::{FaultInput, FaultSwitch};
use super::points::PointsInput;
use crate::clock;
use crate::logging::{self, RateLimit};
use crate::outstation::events::Levels;
use crate::outstation::job::{Answer, Job, Work};
use crate::outstation::masters::MasterId;
use crate::outstation::saved::SavedRequest;
use crate::outstation::session::{Session, SessionOutput, Transmit};
use crate::protocol::link::Frame;

static REPEATS: RateLimit = RateLimit::new(20);

/// The connection that a session is to use.
pub struct Attachment {
    pub outlet: Arc<Outlet>,
    /// Given for a serial line.
    pub turnaround: Option<Duration>,
}

#[allow(
    clippy::large_enum_variant,
    reason = "each message is boxed already, and answers are the most common"
)]
pub enum SessionInput {
    Attach(Attachment),
    Detach(ConnectionId),
    /// The permit goes back to the connection once the frame has been served.
    Frame(Frame, Permit),
    Sent(ConnectionId, Instant),
    Answer(Answer),
    Levels(Levels),
    Recall(Vec<SavedRequest>),
    Restart(Duration),
    Faults(FaultInput),
    /// An actor that may have had the session's job has panicked.
    LostJob,
    Reconfigure(Arc<OutstationHandle>),
    /// Sends no more events, and drops the sender once those in flight are confirmed or given up.
    Drain(oneshot::Sender<()>),
    Stop,
    #[cfg(test)]
    Panic,
}

impl Message for SessionInput {
    type Result = ();
}

pub struct SessionActor {
    shared: Arc<Shared>,
    outstation: Arc<OutstationHandle>,
    /// The master's position in the outstation's present plan.
    position: usize,
    machine: Session,
    attachment: Option<Attachment>,
    /// Held while requests wait their turn, so that a master which floods is not read any faster
    /// than it is served.
    permits: Vec<Permit>,
    drained: Option<oneshot::Sender<()>>,
    fault_switch: Option<Arc<FaultSwitch>>,
    timer: Timer,
}

impl SessionActor {
    pub fn new(shared: Arc<Shared>, outstation: Arc<OutstationHandle>, position: usize) -> Self {
        let session = &outstation.sessions[position];
        let machine = Session::new(
            outstation.plan.terms(position, session.id),
            session.stats.clone(),
        );
        Self {
            fault_switch: outstation.faults.clone(),
            shared,
            outstation,
            position,
            machine,
            attachment: None,
            permits: Vec::new(),
            drained: None,
            timer: Timer::default(),
        }
    }

    /// For a master that may have a past: it serves nothing until the events have told it of that.
    pub fn awaiting_recall(mut self) -> Self {
        self.machine.await_recall();
        self
    }

    fn id(&self) -> MasterId {
        self.outstation.sessions[self.position].id
    }

    fn label(&self) -> &str {
        &self.outstation.plan.masters[self.position].label
    }

    fn span(&self) -> tracing::span::EnteredSpan {
        tracing::debug_span!(
            "session",
            outstation = &**self.outstation.plan.name(),
            master = self.label()
        )
        .entered()
    }

    fn take(&mut self, input: SessionInput, ctx: &mut Context<Self>) {
        let _span = self.span();
        let now = clock::now();
        let current = self
            .attachment
            .as_ref()
            .map(|attachment| attachment.outlet.id);
        match input {
            SessionInput::Attach(attachment) => {
                self.machine.handle_connected(now, attachment.turnaround);
                self.attachment = Some(attachment);
            }
            SessionInput::Detach(connection) if current == Some(connection) => {
                self.attachment = None;
                self.machine.handle_disconnected(now);
            }
            SessionInput::Sent(connection, clear_at) if current == Some(connection) => {
                self.machine.handle_sent(clear_at)
            }
            // News of a connection that the session has left.
            SessionInput::Detach(_) | SessionInput::Sent(..) => {}
            SessionInput::Frame(frame, permit) => {
                self.machine.handle_frame(now, &frame);
                if self.machine.has_backlog() {
                    self.permits.push(permit);
                }
            }
            SessionInput::Answer(answer) => self.machine.handle_answer(now, answer),
            SessionInput::Levels(levels) => self.machine.handle_levels(now, levels),
            SessionInput::Recall(requests) => self.machine.handle_recalled(now, requests),
            SessionInput::Restart(delay) => self.machine.handle_restart(now, delay),
            SessionInput::Faults(input) => self.take_faults(input),
            SessionInput::LostJob => self.machine.handle_lost_job(now),
            SessionInput::Reconfigure(outstation) => {
                let id = self.id();
                let Some(position) = outstation
                    .sessions
                    .iter()
                    .position(|session| session.id == id)
                else {
                    return;
                };
                self.machine
                    .handle_reload(now, outstation.plan.terms(position, id));
                self.outstation = outstation;
                self.position = position;
            }
            SessionInput::Drain(drained) => {
                self.machine.handle_stop(now);
                self.drained = Some(drained);
            }
            SessionInput::Stop => ctx.stop(),
            #[cfg(test)]
            SessionInput::Panic => panic!("injected"),
        }
        self.flush(ctx);
    }

    fn write(&self, transmit: Transmit, ctx: &mut Context<Self>) {
        if let Some(attachment) = &self.attachment {
            // Only a slow line reports when a transmission has left.
            let sender = attachment.turnaround.map(|_| ctx.address());
            let source = self.outstation.plan.address;
            attachment.outlet.write(Outgoing {
                bytes: transmit.bytes,
                asked: transmit.asked,
                source,
                sender,
            });
        }
    }

    fn flush(&mut self, ctx: &mut Context<Self>) {
        if self.machine.has_injector() {
            self.flush_faults(ctx);
        } else if let Some(transmit) = self.machine.poll_transmit() {
            self.write(transmit, ctx);
        }
        while let Some(output) = self.machine.poll_output() {
            self.pass_on(output);
        }
        if !self.machine.has_backlog() {
            self.permits.clear();
        }
        if self.drained.is_some() && self.machine.is_settled() {
            self.drained = None;
        }
    }

    fn pass_on(&self, output: SessionOutput) {
        let OutstationHandle {
            plan,
            points,
            events,
            generation,
            ..
        } = &*self.outstation;
        let outstation = &**plan.name();
        match output {
            SessionOutput::Job(Job {
                ticket,
                work: Work::Nothing,
                query,
            }) => {
                events.do_send(EventsInput::Query(ticket, query));
            }
            SessionOutput::Job(job) => points.do_send(PointsInput::Job(*generation, job)),
            SessionOutput::Deselect => points.do_send(PointsInput::Deselect(self.id())),
            SessionOutput::Remember(requests) => {
                events.do_send(EventsInput::Remember(self.id(), requests))
            }
            SessionOutput::Repeated(function) if REPEATS.allows() => {
                let master = self.label();
                tracing::info!(outstation, master, %function, "a repeat got the stored response, and did not act again");
            }
            SessionOutput::Dropped(reason) if logging::allows_drop(reason) => {
                tracing::warn!(outstation, master = self.label(), %reason, "dropped");
            }
            SessionOutput::Repeated(_) | SessionOutput::Dropped(_) => {}
        }
    }
}

impl Actor for SessionActor {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.start_faults();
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
        (&self.shared, self.outstation.plan.name())
    }

    /// Starts the session afresh on the connection that it has.
    fn recover(&mut self, ctx: &mut Context<Self>) {
        self.machine = Session::replacing(&mut self.machine);
        if let Some(attachment) = &self.attachment {
            self.machine
                .handle_connected(clock::now(), attachment.turnaround);
        }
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
        let _span = self.span();
        self.machine.handle_timeout(clock::now());
        self.flush(ctx);
    }
}
