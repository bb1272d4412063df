//! The Points actor: an outstation's database, its simulation, and its dealings with sources and outside programs.

mod controls;
mod terminal;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, Message};
use futures_util::future::BoxFuture;
use tokio::sync::{broadcast, oneshot};

pub use self::controls::Question;
use self::terminal::Terminal;
use super::channel::ChannelInput;
use super::directory::Shared;
use super::driver::{ActorKind, Driver, Timed, Timer};
use super::events::{Events, EventsInput, Setup};
use crate::clock;
use crate::config::plan::OutstationPlan;
use crate::outstation::job::{Action, ControlRequest, EventQuery, Job, Outcome, Ticket};
use crate::outstation::points::{ControlRecord, Database, Effect, Reading, Update, Verdict};
use crate::outstation::saved::SavedPoints;
use crate::protocol::app::{Iin, Status};
use crate::protocol::point::PointId;
use crate::protocol::time::{Now, earliest};
use crate::sources::Sink;
use crate::sources::simulation::Simulator;
use crate::store::Ack;

/// Batches of notices that a watcher may fall behind by.
const WATCH_BACKLOG: usize = 1024;

/// What those who watch an outstation are told.
#[derive(Clone, Debug)]
pub enum Notice {
    Points(Arc<[(PointId, Reading)]>),
    Control(ControlRecord),
    Question(Question),
}

pub type Change = Box<dyn FnOnce(&mut Database, Now) + Send>;

pub enum PointsInput {
    /// With the generation of the session that sent it.
    Job(u32, Job),
    /// The sources and programs have had their say on a job's controls.
    Decided {
        generation: u32,
        ticket: Ticket,
        query: EventQuery,
        request: ControlRequest,
        verdicts: Vec<Verdict>,
    },
    /// With `durable`, the acknowledgment waits for the store.
    Change {
        change: Change,
        durable: bool,
        ack: Ack,
    },
    Inspect(Box<dyn FnOnce(&Database) + Send>),
    /// `answers` says that the watcher decides on controls.
    Watch {
        answers: bool,
        reply: oneshot::Sender<(broadcast::Receiver<Notice>, Option<Arc<()>>)>,
    },
    /// A program's answer to a question. The reply says whether it was still open.
    Approve(u64, Status, oneshot::Sender<bool>),
    Rewrite,
    Restore(SavedPoints),
    Reconfigure(Setup),
    /// Takes no more controls, and drops the sender once those in progress are done.
    Drain(oneshot::Sender<()>),
    Remove,
}

impl Message for PointsInput {
    type Result = ();
}

/// What only some outstations need, so the rest do not pay for it.
#[derive(Default)]
struct Extras {
    watchers: Option<broadcast::Sender<Notice>>,
    /// Cloned by each watcher that answers questions.
    answerers: Arc<()>,
    questions: HashMap<u64, oneshot::Sender<Status>>,
    /// Requests whose controls are with a source or a program.
    undecided: usize,
    terminals: Vec<Terminal>,
    stopping: bool,
    drained: Option<oneshot::Sender<()>>,
}

pub struct Points {
    shared: Arc<Shared>,
    plan: Arc<OutstationPlan>,
    generation: u32,
    database: Database,
    simulator: Option<Box<Simulator>>,
    events: Addr<Events>,
    /// The device bits that the events were last told.
    iin: Iin,
    extras: Option<Box<Extras>>,
    timer: Timer,
}

fn database(plan: &OutstationPlan) -> Database {
    Database::new(plan.settings.clone(), plan.table().clone(), plan.identity.clone())
}

impl Points {
    pub fn new(shared: Arc<Shared>, plan: Arc<OutstationPlan>, events: Addr<Events>) -> Self {
        let (database, timer) = (database(&plan), Timer::default());
        Self { shared, plan, generation: 0, database, simulator: None, events, iin: Iin::NONE, extras: None, timer }
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Starts what the plan asks for beside the database.
    fn begin(&mut self, now: Now, ctx: &mut Context<Self>) {
        self.database.tracking =
            self.shared.store.get().is_some() || self.extras.as_ref().is_some_and(|e| e.watchers.is_some());
        self.simulator = self.plan.simulation.clone().map(|simulation| Box::new(Simulator::new(simulation, now.mono)));
        self.preset(now);
        if self.extras.is_some() || !self.plan.terminals.is_empty() {
            let start = |(index, target): &(u16, _)| {
                Terminal::start(&self.plan, *index, Clone::clone(target), ctx.address(), self.events.clone())
            };
            self.extras().terminals = self.plan.terminals.iter().map(start).collect();
        }
    }

    fn preset(&mut self, now: Now) {
        let initial = self.simulator.as_ref().map(|simulator| simulator.initial(&self.database));
        initial.into_iter().flatten().for_each(|(id, value)| self.database.preset(now, id, value));
    }

    fn take(&mut self, input: PointsInput, ctx: &mut Context<Self>) {
        let now = clock::now();
        match input {
            // A job from before a reload names masters and points by positions that may have changed.
            PointsInput::Job(generation, _) if generation != self.generation => {}
            PointsInput::Job(_, Job { ticket, action: Action::Controls(request), query }) => {
                self.begin_controls(now, ticket, query, request, ctx)
            }
            PointsInput::Job(_, Job { ticket, action, query }) => {
                let outcome = self.database.handle_action(now, ticket.master, action);
                self.flush(now, None, Some((ticket, query, outcome)));
            }
            PointsInput::Decided { generation, ticket, query, request, verdicts } => {
                self.extras().undecided -= 1;
                self.extras().questions.retain(|_, answer| !answer.is_closed());
                let outcome = self.database.conclude(now, ticket.master, &request, verdicts);
                self.flush(now, None, (generation == self.generation).then_some((ticket, query, outcome)));
            }
            PointsInput::Change { durable: true, ack, .. }
                if self.shared.store.get().is_some_and(|store| store.is_failing()) =>
            {
                let _ = ack.send(false);
            }
            PointsInput::Change { change, durable, ack } => {
                change(&mut self.database, now);
                let ack = if durable { Some(ack) } else { ack.send(true).ok().and(None) };
                self.flush(now, ack, None);
            }
            PointsInput::Inspect(inspect) => inspect(&self.database),
            PointsInput::Watch { answers, reply } => {
                self.database.tracking = true;
                let extras = self.extras();
                let notices = extras.watchers.get_or_insert_with(|| broadcast::Sender::new(WATCH_BACKLOG)).subscribe();
                let _ = reply.send((notices, answers.then(|| extras.answerers.clone())));
            }
            PointsInput::Approve(id, status, reply) => {
                let _ =
                    reply.send(self.extras().questions.remove(&id).is_some_and(|answer| answer.send(status).is_ok()));
            }
            PointsInput::Rewrite => self.events.do_send(EventsInput::Rewrite(self.database.save())),
            PointsInput::Restore(points) => {
                let missing = self.database.restore(now, points, true);
                let outdated = self.warn_of_missing(missing);
                self.events.do_send(EventsInput::Restored { points: self.stored_points(), outdated });
                self.flush(now, None, None);
            }
            PointsInput::Reconfigure(setup) => {
                (self.plan, self.generation) = (setup.plan.clone(), setup.generation);
                self.renew(now, ctx);
                self.events.do_send(EventsInput::Reconfigure(setup));
                self.flush(now, None, None);
                self.events.do_send(EventsInput::Rewrite(self.stored_points()));
            }
            PointsInput::Drain(done) => {
                (self.extras().stopping, self.extras().drained, self.simulator) = (true, Some(done), None);
                self.flush(now, None, None);
            }
            PointsInput::Remove => {
                self.events.do_send(EventsInput::Remove);
                ctx.stop();
            }
        }
    }

    fn stored_points(&self) -> SavedPoints {
        self.shared.store.get().map(|_| self.database.save()).unwrap_or_default()
    }

    /// Moves the values into a new database for the present plan.
    fn renew(&mut self, now: Now, ctx: &mut Context<Self>) {
        let old = std::mem::replace(&mut self.database, database(&self.plan));
        let missing = self.database.succeed(now, old);
        self.warn_of_missing(missing);
        self.begin(now, ctx);
    }

    fn warn_of_missing(&self, points: usize) -> bool {
        if points > 0 {
            tracing::warn!(
                outstation = &**self.plan.name(),
                points,
                "discarded the values of points that are no longer configured"
            );
        }
        points > 0
    }

    /// Passes on what has changed, and then the job, which so finds every event older than its snapshot.
    fn flush(&mut self, now: Now, ack: Option<Ack>, job: Option<(Ticket, EventQuery, Outcome)>) {
        let (changes, device_iin) = (self.database.poll_changes(), self.database.iin());
        let stored = self.shared.store.get().filter(|_| !changes.points.is_empty() || changes.attributes);
        let points = stored.map(|_| self.database.save_changes(&changes));
        if std::mem::replace(&mut self.iin, device_iin) != device_iin
            || !changes.events.is_empty()
            || points.is_some()
            || ack.is_some()
        {
            self.events.do_send(EventsInput::Changes {
                events: changes.events,
                device_iin,
                points: points.unwrap_or_default(),
                ack,
            });
        }
        if let Some((ticket, query, outcome)) = job {
            self.events.do_send(EventsInput::Job(ticket, query, outcome));
        }
        changes.effects.into_iter().for_each(|effect| self.carry_out(now, effect));
        if !changes.points.is_empty() {
            self.notify(|| Notice::Points(changes.points.into()));
        }
        if let Some(extras) = &mut self.extras {
            extras.drained.take_if(|_| extras.undecided == 0 && !self.database.is_operating());
        }
    }

    fn notify(&mut self, notice: impl FnOnce() -> Notice) {
        let Some(extras) = &mut self.extras else { return };
        if extras.watchers.take_if(|watchers| watchers.send(notice()).is_err()).is_some() {
            self.database.tracking = self.shared.store.get().is_some();
        }
    }

    fn carry_out(&mut self, now: Now, effect: Effect) {
        let outstation = &**self.plan.name();
        match effect {
            Effect::Control(record) => {
                let ControlRecord { master, function, control, status, .. } = &record;
                let (output, command) = (control.output(), control.command);
                let name = self.plan.table().find(output).and_then(|(_, point)| point.name.as_deref());
                let (kind, index) = (output.kind.name(), output.index);
                tracing::info!(outstation, master = master.0, %function, r#type = kind, index, name, %command, %status, "control");
                self.notify(|| Notice::Control(record));
            }
            Effect::Restart(delay) => {
                tracing::info!(outstation, "a master restarted the outstation");
                self.preset(now);
                self.events.do_send(EventsInput::Restart(delay));
            }
            Effect::SwitchToModbus { master } => {
                let fleet = self.shared.fleet();
                if let Some(channel) =
                    self.plan.masters.get(master).and_then(|master| fleet.channels.get(&master.channel))
                {
                    channel.address.do_send(ChannelInput::SwitchToModbus(self.plan.name().clone()));
                }
            }
            Effect::TerminalOutput(index, bytes) => {
                self.extras
                    .iter()
                    .flat_map(|extras| &extras.terminals)
                    .filter(|terminal| terminal.index == index)
                    .for_each(|terminal| terminal.write(&bytes));
            }
        }
    }
}

/// Makes a change. `Some(false)` if it had to be stored and was not; `None` if the outstation has gone.
pub fn change(points: &Addr<Points>, durable: bool, change: Change) -> impl Future<Output = Option<bool>> + use<> {
    let (ack, done) = oneshot::channel();
    points.do_send(PointsInput::Change { change, durable, ack });
    async { done.await.ok() }
}

/// Reads something from the database; `None` if the outstation has gone.
pub async fn inspect<T: Send + 'static>(
    points: &Addr<Points>,
    read: impl FnOnce(&Database) -> T + Send + 'static,
) -> Option<T> {
    let (reply, result) = oneshot::channel();
    points.do_send(PointsInput::Inspect(Box::new(move |database| drop(reply.send(read(database))))));
    result.await.ok()
}

impl Sink for Addr<Points> {
    fn update(&self, updates: Vec<Update>, durable: bool) -> BoxFuture<'static, bool> {
        let done = change(self, durable, Box::new(move |database, now| database.handle_updates(now, updates)));
        Box::pin(async { done.await == Some(true) })
    }
}

impl Actor for Points {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.step(ctx, |points, ctx| {
            let now = clock::now();
            points.begin(now, ctx);
            points.flush(now, None, None);
        });
    }
}

impl Handler<PointsInput> for Points {
    type Result = ();

    fn handle(&mut self, input: PointsInput, ctx: &mut Context<Self>) {
        self.step(ctx, |points, ctx| points.take(input, ctx));
    }
}

impl Driver for Points {
    const KIND: ActorKind = ActorKind::Points;

    fn identity(&self) -> (&Shared, &str) {
        (&self.shared, self.plan.name())
    }

    /// A warm restart: the values and events are kept, and the masters are told.
    fn recover(&mut self, ctx: &mut Context<Self>) {
        let now = clock::now();
        self.events.do_send(EventsInput::Restart(Duration::ZERO));
        self.renew(now, ctx);
        self.flush(now, None, None);
    }
}

impl Timed for Points {
    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.database.deadline(), self.simulator.as_ref().map(|simulator| simulator.deadline())])
    }

    fn wake(&mut self, _: &mut Context<Self>) {
        let now = clock::now();
        self.database.handle_timeout(now);
        if let Some(simulator) = &mut self.simulator {
            let updates = simulator.handle_timeout(now.mono, &self.database);
            self.database.handle_updates(now, updates);
        }
        self.flush(now, None, None);
    }
}
