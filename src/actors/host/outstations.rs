//! Starts, changes and removes outstations.

use std::collections::HashMap;
use std::sync::Arc;

use crate::actors::directory::{ChannelHandle, Fleet, OutstationHandle, SessionHandle, Shared};
use crate::actors::driver::Mailbox;
use crate::actors::events::{Events, EventsInput, Setup};
use crate::actors::points::{Points, PointsInput};
use crate::actors::session::{Role, SessionActor};
use crate::config::plan::{OutstationPlan, Plan};
use crate::outstation::saved::Saved;

pub type Outstations = HashMap<Arc<str>, Arc<OutstationHandle>>;

/// Takes from `saved` the state of each outstation that it starts.
pub fn update(
    shared: &Arc<Shared>,
    plan: &Plan,
    old: &Fleet,
    channels: &HashMap<Arc<str>, ChannelHandle>,
    saved: &mut HashMap<Arc<str>, Saved>,
) -> Outstations {
    let handle = |plan: &Arc<OutstationPlan>| match old.outstations.get(plan.name()) {
        Some(running) if running.plan == *plan => running.clone(),
        Some(running) => change(shared, plan, running),
        None => start(shared, plan, channels[&plan.masters[0].channel].thread, saved.remove(plan.name())),
    };
    let outstations: Outstations =
        plan.outstations.iter().map(handle).map(|handle| (handle.plan.name().clone(), handle)).collect();
    let gone = old.outstations.iter().filter(|(name, _)| !outstations.contains_key(*name));
    gone.for_each(|(_, outstation)| outstation.points.do_send(PointsInput::Remove));
    outstations
}

/// A session for each master: the one that it has, or a mailbox for a new one.
fn sessions(
    plan: &OutstationPlan,
    running: Option<&OutstationHandle>,
) -> (Vec<SessionHandle>, Vec<Option<Mailbox<SessionActor>>>) {
    let existing = |label: &Arc<str>| {
        let (_, session) =
            running?.plan.masters.iter().zip(&running?.sessions).find(|(master, _)| master.label == *label)?;
        Some((session.clone(), None))
    };
    let fresh = || {
        let mailbox = Mailbox::new();
        (SessionHandle { address: mailbox.address.clone(), stats: Arc::default() }, Some(mailbox))
    };
    plan.masters.iter().map(|master| existing(&master.label).unwrap_or_else(fresh)).unzip()
}

fn start_sessions(
    shared: &Arc<Shared>,
    handle: OutstationHandle,
    mailboxes: Vec<Option<Mailbox<SessionActor>>>,
) -> Arc<OutstationHandle> {
    for (position, mailbox) in mailboxes.into_iter().enumerate().filter_map(|(at, mailbox)| Some((at, mailbox?))) {
        let role = Role { plan: handle.plan.clone(), position, generation: handle.generation };
        let (host, stats) = (shared.clone(), handle.sessions[position].stats.clone());
        let (points, events) = (handle.points.clone(), handle.events.clone());
        mailbox.start(&shared.threads[handle.thread], move || SessionActor::new(host, role, stats, points, events));
    }
    Arc::new(handle)
}

fn start(
    shared: &Arc<Shared>,
    plan: &Arc<OutstationPlan>,
    thread: usize,
    saved: Option<Saved>,
) -> Arc<OutstationHandle> {
    let (arbiter, (sessions, mailboxes)) = (&shared.threads[thread], sessions(plan, None));
    let (events, points) = (Mailbox::new(), Mailbox::new());
    // These are in the mailboxes before the actors run, so nothing can get ahead of them.
    if let Some(saved) = saved {
        events.address.do_send(EventsInput::Restore(saved.masters));
        points.address.do_send(PointsInput::Restore(saved.points));
    }
    let (host, setup) = (shared.clone(), Setup { plan: plan.clone(), sessions: sessions.clone(), generation: 0 });
    let events = events.start(arbiter, move || Events::new(host, setup));
    let (host, own, queues) = (shared.clone(), plan.clone(), events.clone());
    let points = points.start(arbiter, move || Points::new(host, own, queues));
    start_sessions(
        shared,
        OutstationHandle { plan: plan.clone(), points, events, sessions, thread, generation: 0 },
        mailboxes,
    )
}

/// The change goes round like a job, through the points and the events to the sessions, so none is ahead of another.
fn change(shared: &Arc<Shared>, plan: &Arc<OutstationPlan>, running: &OutstationHandle) -> Arc<OutstationHandle> {
    tracing::info!(outstation = &**plan.name(), "changed; it keeps its events, and its masters see a restart");
    let ((sessions, mailboxes), generation) = (sessions(plan, Some(running)), running.generation + 1);
    running.points.do_send(PointsInput::Reconfigure(Setup {
        plan: plan.clone(),
        sessions: sessions.clone(),
        generation,
    }));
    let handle = OutstationHandle {
        plan: plan.clone(),
        points: running.points.clone(),
        events: running.events.clone(),
        sessions,
        thread: running.thread,
        generation,
    };
    start_sessions(shared, handle, mailboxes)
}
