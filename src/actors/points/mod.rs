//! The Points actor: an outstation's database, its simulation, and its dealings with sources and
//! outside programs.

mod controls;
mod freezes;
mod input;
mod lifecycle;
mod terminal;

use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Context, Handler};
use tokio::sync::{broadcast, oneshot};

pub use input::{Change, Gone, Notice, PointsInput, Wait, change, inspect};

use self::freezes::WaitingFreeze;
use self::terminal::Terminals;
use super::channel::ChannelInput;
use super::directory::{OutstationHandle, Shared};
use super::driver::{ActorKind, Driver, Timed, Timer};
use super::events::{EventsInput, NewEvents};
use crate::clock;
use crate::outstation::controls::ControlDesk;
use crate::outstation::job::{Action, Job, Outcome, Work};
use crate::outstation::masters::MasterId;
use crate::outstation::points::{Database, Effect};
use crate::outstation::saved::SavedPoints;
use crate::protocol::app::Iin;
use crate::protocol::time::{Now, earliest};
use crate::sources::simulation::Simulator;
use crate::sources::{Delivery, Merger};
use crate::store::{Ack, Durability, Store};

/// Batches of notices that a watcher may fall behind by.
const WATCH_BACKLOG: usize = 1024;

/// What only some outstations need, so the rest do not pay for it.
#[derive(Default)]
struct Extras {
    desk: ControlDesk,
    freezes: Vec<WaitingFreeze>,
    watchers: Option<broadcast::Sender<Notice>>,
    /// Cloned by each watcher that answers questions.
    answerers: Arc<()>,
    terminals: Terminals,
    drained: Option<oneshot::Sender<()>>,
}

pub struct Points {
    shared: Arc<Shared>,
    outstation: Arc<OutstationHandle>,
    database: Database,
    simulator: Option<Box<Simulator>>,
    /// Only where a point has several bindings.
    merger: Option<Box<Merger>>,
    /// The device bits that the events were last told.
    iin: Iin,
    extras: Option<Box<Extras>>,
    timer: Timer,
}

impl Points {
    pub fn new(shared: Arc<Shared>, outstation: Arc<OutstationHandle>) -> Self {
        let database = outstation.plan.database();
        let merger = Merger::is_needed(&outstation.mapping).then(Box::default);
        Self {
            shared,
            outstation,
            database,
            merger,
            simulator: None,
            iin: Iin::NONE,
            extras: None,
            timer: Timer::default(),
        }
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    fn span(&self) -> tracing::span::EnteredSpan {
        tracing::debug_span!("points", outstation = &**self.outstation.plan.name()).entered()
    }

    fn take(&mut self, input: PointsInput, ctx: &mut Context<Self>) {
        let _span = self.span();
        let now = clock::now();
        match input {
            PointsInput::Job(generation, job) => self.take_job(now, generation, job),
            PointsInput::Deselect(master) => self.extras().desk.handle_deselect(master),
            PointsInput::Statuses(order, statuses) => {
                let desk = &mut self.extras.get_or_insert_default().desk;
                desk.handle_statuses(now, &mut self.database, order, &statuses);
                self.finish_freeze(order, &statuses);
            }
            PointsInput::Approve(question, status, reply) => {
                let desk = &mut self.extras.get_or_insert_default().desk;
                let result = desk.handle_approval(now, &mut self.database, question, status);
                let _ = reply.send(result);
            }
            PointsInput::Deliver {
                delivery,
                wait,
                ack,
            } => {
                self.take_delivery(now, delivery);
                self.acknowledge(now, wait, ack);
            }
            PointsInput::Change {
                wait: Wait::UntilStored,
                ack,
                ..
            } if self.is_store_failing() => {
                let _ = ack.send(Durability::NotStored);
            }
            PointsInput::Change { change, wait, ack } => {
                change(&mut self.database, now);
                self.acknowledge(now, wait, ack);
            }
            PointsInput::Inspect(inspect) => inspect(&self.database),
            PointsInput::Watch { answers, reply } => {
                self.database.tracking = true;
                let extras = self.extras();
                let notices = extras
                    .watchers
                    .get_or_insert_with(|| broadcast::Sender::new(WATCH_BACKLOG))
                    .subscribe();
                let _ = reply.send((notices, answers.then(|| extras.answerers.clone())));
            }
            PointsInput::Rewrite => self.tell_events(EventsInput::Rewrite(self.stored_points())),
            PointsInput::Restore(points) => self.restore(now, points),
            PointsInput::Start => self.database.handle_start(now),
            PointsInput::Inherit(legacy) => self.inherit(legacy),
            PointsInput::Reconfigure(outstation) => self.reconfigure(now, outstation),
            PointsInput::Drain(drained) => {
                self.simulator = None;
                self.extras().desk.handle_close();
                self.extras().drained = Some(drained);
            }
            PointsInput::AbortControls => self.abort_controls(now),
            PointsInput::Remove(reply) => self.remove(now, reply, ctx),
        }
        self.flush(now);
    }

    fn take_job(&mut self, now: Now, generation: u32, job: Job) {
        let Job {
            ticket,
            work,
            query,
        } = job;
        let outcome = match work {
            Work::Controls(request) => {
                self.begin_controls(now, ticket, query, request);
                return;
            }
            Work::Nothing => Outcome::default(),
            // An action from before a reload names points by positions that may have changed.
            Work::Action(_) if generation != self.outstation.generation => {
                let outcome = Outcome {
                    is_outdated: true,
                    ..Outcome::default()
                };
                self.tell_events(EventsInput::Job(ticket, Default::default(), outcome));
                return;
            }
            Work::Action(action) if !self.terminals_admit(ticket.master, &action) => Outcome {
                errors: Iin::PARAMETER_ERROR,
                ..Outcome::default()
            },
            Work::Action(action) => self.database.handle_action(now, ticket.master, action),
        };
        // The job follows the changes, and so finds every event that is older than its snapshot.
        let mut effects = self.pass_changes(None);
        let mut orders = Vec::new();
        for effect in effects.extract_if(.., |effect| matches!(effect, Effect::Freeze(_))) {
            if let Effect::Freeze(freeze) = effect {
                orders.extend(self.pass_freeze(now, &freeze));
            }
        }
        if orders.is_empty() {
            self.tell_events(EventsInput::Job(ticket, query, outcome));
        } else {
            self.extras().freezes.push(WaitingFreeze {
                ticket,
                query,
                outcome,
                orders,
            });
        }
        self.carry_out(now, effects);
    }

    fn take_delivery(&mut self, now: Now, delivery: Delivery) {
        let Delivery {
            mapping,
            mut updates,
            mut has_lost_events,
            asked,
        } = delivery;
        let present = &self.outstation.mapping;
        // A reload has overtaken it. A value from where a point was bound before is not that
        // point's.
        if !Arc::ptr_eq(&mapping, present) {
            updates.retain(|(_, update)| mapping.agrees_with(present, update.id));
        }
        let updates = match &mut self.merger {
            Some(merger) => {
                let merged = match asked {
                    Some((source, asked)) => merger.note_asked(present, &source, asked),
                    None => merger.merge(now, present, updates),
                };
                has_lost_events |= merged.has_lost_events;
                merged.updates
            }
            None => updates.into_iter().map(|(_, update)| update).collect(),
        };
        if has_lost_events {
            self.tell_events(EventsInput::UpstreamLoss);
        }
        self.database.handle_updates(now, updates);
    }

    fn acknowledge(&mut self, now: Now, wait: Wait, ack: Ack) {
        let effects = match wait {
            Wait::UntilStored => self.pass_changes(Some(ack)),
            Wait::UntilApplied => {
                let effects = self.pass_changes(None);
                let _ = ack.send(Durability::Stored);
                effects
            }
        };
        self.carry_out(now, effects);
    }

    fn terminals_admit(&self, master: MasterId, action: &Action) -> bool {
        match (action, &self.extras, self.outstation.master(master)) {
            (Action::Write(writes), Some(extras), Some((_, session))) => {
                extras.terminals.admit(writes, &session.stats)
            }
            _ => true,
        }
    }

    fn is_store_failing(&self) -> bool {
        self.shared.store.get().is_some_and(Store::is_failing)
    }

    fn stored_points(&self) -> SavedPoints {
        if self.shared.store.get().is_some() {
            self.database.save()
        } else {
            SavedPoints::default()
        }
    }

    fn tell_events(&self, input: EventsInput) {
        self.outstation.events.do_send(input);
    }

    /// Passes on whatever has changed or been decided.
    fn flush(&mut self, now: Now) {
        self.review_controls(now);
        let effects = self.pass_changes(None);
        self.pass_desk_outputs();
        self.carry_out(now, effects);
        if let Some(extras) = &mut self.extras
            && extras.drained.is_some()
            && extras.desk.is_idle()
            && extras.freezes.is_empty()
            && !self.database.is_operating()
        {
            extras.drained = None;
        }
    }

    /// Sends the database's changes to the events and the watchers, and returns what else it wants
    /// done.
    fn pass_changes(&mut self, ack: Option<Ack>) -> Vec<Effect> {
        let changes = self.database.poll_changes();
        let is_stored = self.shared.store.get().is_some();
        let points = if is_stored {
            self.database.save_changes(&changes)
        } else {
            SavedPoints::default()
        };
        let device_iin = self.database.iin();
        if device_iin != self.iin
            || !changes.events.is_empty()
            || !points.is_empty()
            || ack.is_some()
        {
            self.iin = device_iin;
            self.tell_events(EventsInput::Changes(NewEvents {
                events: changes.events,
                device_iin,
                points,
                ack,
            }));
        }
        // A watcher hears of a control before the changes that it made.
        for effect in &changes.effects {
            if let Effect::Control(record) = effect {
                self.notify(|| Notice::Control(record.clone()));
            }
        }
        if !changes.points.is_empty() {
            self.notify(|| Notice::Points(changes.points.into()));
        }
        changes.effects
    }

    fn notify(&mut self, notice: impl FnOnce() -> Notice) {
        let Some(extras) = &mut self.extras else {
            return;
        };
        let Some(watchers) = &extras.watchers else {
            return;
        };
        let has_listeners = watchers.send(notice()).is_ok();
        if !has_listeners {
            extras.watchers = None;
            self.database.tracking = self.shared.store.get().is_some();
        }
    }

    fn carry_out(&mut self, now: Now, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Control(record) => self.log_control(&record),
                // No request waits for a freeze that was set for a time.
                Effect::Freeze(freeze) => _ = self.pass_freeze(now, &freeze),
                Effect::Restart(delay) => {
                    tracing::info!(
                        outstation = &**self.outstation.plan.name(),
                        "a master restarted the outstation"
                    );
                    self.preset(now);
                    self.database.handle_start(now);
                    if let Some(extras) = &mut self.extras {
                        extras.desk.handle_restart();
                    }
                    self.tell_events(EventsInput::Restart(delay));
                }
                Effect::SwitchToModbus { master } => self.switch_to_modbus(master),
                Effect::TerminalOutput {
                    master,
                    index,
                    bytes,
                } => {
                    let author = self
                        .outstation
                        .master(master)
                        .map(|(_, session)| session.stats.clone());
                    self.extras().terminals.write(
                        now.mono,
                        index,
                        bytes,
                        author.unwrap_or_default(),
                    );
                }
            }
        }
    }

    fn switch_to_modbus(&self, master: MasterId) {
        let Some((master, _)) = self.outstation.master(master) else {
            return;
        };
        if let Some(channel) = self.shared.fleet().channels.get(&master.channel) {
            channel.address.do_send(ChannelInput::SwitchToModbus(
                self.outstation.plan.name().clone(),
            ));
        }
    }
}

impl Actor for Points {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.step(ctx, |points, _| {
            let now = clock::now();
            points.begin(now);
            points.flush(now);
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
        (&self.shared, self.outstation.plan.name())
    }

    /// A warm restart: the values and events are kept, and the masters are told.
    fn recover(&mut self, _: &mut Context<Self>) {
        let now = clock::now();
        self.tell_events(EventsInput::LostJobs);
        // The message that was lost may have been a device's events.
        if self.outstation.mapping.has_events() {
            self.tell_events(EventsInput::UpstreamLoss);
        }
        self.renew(now, &[]);
        self.database.handle_rebound(now, &[]);
        self.flush(now);
    }
}

impl Timed for Points {
    fn timer(&mut self) -> &mut Timer {
        &mut self.timer
    }

    fn deadline(&self) -> Option<Instant> {
        let simulator = self
            .simulator
            .as_ref()
            .map(|simulator| simulator.deadline());
        let desk = self
            .extras
            .as_ref()
            .and_then(|extras| extras.desk.deadline());
        earliest([self.database.deadline(), simulator, desk])
    }

    fn wake(&mut self, _: &mut Context<Self>) {
        let _span = self.span();
        let now = clock::now();
        self.database.handle_timeout(now);
        if let Some(simulator) = &mut self.simulator {
            let updates = simulator.handle_timeout(now.mono, &self.database);
            self.database.handle_updates(now, updates);
        }
        self.flush(now);
    }
}
