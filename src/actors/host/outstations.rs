//! Starts, changes and removes outstations.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio::sync::oneshot;

use super::absent::Absent;
use crate::actors::directory::{
    ChannelHandle, Fleet, OutstationHandle, SessionHandle, Shared, SourceHandle,
};
use crate::actors::driver::Mailbox;
use crate::actors::events::{Events, EventsInput};
use crate::actors::faults::{self, FaultSwitch};
use crate::actors::points::{Points, PointsInput};
use crate::actors::session::SessionActor;
use crate::config::plan::{MasterPlan, OutstationPlan, Plan};
use crate::outstation::masters::MasterId;
use crate::outstation::saved::Saved;
use crate::sources::Mapping;

pub type Outstations = HashMap<Arc<str>, Arc<OutstationHandle>>;

/// An outstation that has been told to stop, and what resolves to its state.
pub type Leaving = (Arc<str>, oneshot::Receiver<Saved>);

/// A session that has yet to be started, with its master's position.
type NewSession = (usize, Mailbox<SessionActor>);

/// Whether an earlier master and a present one are the same.
type Likeness<'a> = &'a dyn Fn(&MasterPlan, &MasterPlan) -> bool;

/// Whether a new session may have a queue and requests to take over.
#[derive(Clone, Copy)]
enum Past {
    None,
    ToBeRecalled,
}

/// What the outstations of a new configuration run among.
pub struct Site<'a> {
    pub shared: &'a Arc<Shared>,
    pub old: &'a Fleet,
    pub channels: &'a HashMap<Arc<str>, ChannelHandle>,
    pub sources: &'a HashMap<Arc<str>, SourceHandle>,
}

impl Site<'_> {
    /// Makes the outstations match the plan. Takes from `absent` the state of each one that it
    /// starts.
    pub fn update(&self, plan: &Plan, absent: &mut Absent) -> (Outstations, Vec<Leaving>) {
        let old = self.old;
        let mut outstations = Outstations::new();
        let mut continued = HashSet::new();
        for plan in &plan.outstations {
            let renamed = plan
                .renamed_from
                .as_ref()
                .filter(|_| !absent.contains(plan.name()));
            let running = old
                .outstations
                .get(plan.name())
                .or_else(|| old.outstations.get(renamed?));
            let handle = match running {
                Some(running) => {
                    continued.insert(running.plan.name());
                    faults::reload(self.carry_on(plan, running), plan)
                }
                None => self.start(plan, absent),
            };
            outstations.insert(plan.name().clone(), handle);
        }
        let mut leaving = Vec::new();
        for gone in old
            .each_outstation()
            .filter(|outstation| !continued.contains(outstation.plan.name()))
        {
            let (reply, saved) = oneshot::channel();
            gone.points.do_send(PointsInput::Remove(reply));
            leaving.push((gone.plan.name().clone(), saved));
        }
        (outstations, leaving)
    }

    fn start(&self, plan: &Arc<OutstationPlan>, absent: &mut Absent) -> Arc<OutstationHandle> {
        let (sessions, new_sessions) = sessions(vec![None; plan.masters.len()]);
        let events = Mailbox::new();
        let points = Mailbox::new();
        // These are in the mailboxes before the actors run, so nothing can get ahead of them.
        let legacy = absent.take_for(plan);
        let past = if legacy.is_some() {
            Past::ToBeRecalled
        } else {
            Past::None
        };
        if let Some(mut legacy) = legacy {
            points.address.do_send(PointsInput::Restore(std::mem::take(
                &mut legacy.saved.points,
            )));
            events
                .address
                .do_send(EventsInput::Restore(Box::new(legacy)));
        }
        if plan.settings.restart.binary_events {
            points.address.do_send(PointsInput::Start);
        }
        let handle = Arc::new(OutstationHandle {
            plan: plan.clone(),
            points: points.address.clone(),
            events: events.address.clone(),
            sessions,
            mapping: self.mapping(plan),
            lines: self
                .sources_of(plan)
                .map(|source| source.line.clone())
                .collect(),
            thread: self.channels[&plan.masters[0].channel].thread,
            generation: 0,
            faults: FaultSwitch::start(plan),
        });
        self.spawn(events, &handle, Events::new);
        self.spawn(points, &handle, Points::new);
        self.start_sessions(&handle, new_sessions, past);
        handle
    }

    /// Gives a running outstation whatever has changed: its plan, its sources, both or neither.
    fn carry_on(
        &self,
        plan: &Arc<OutstationPlan>,
        running: &Arc<OutstationHandle>,
    ) -> Arc<OutstationHandle> {
        let has_same_plan = running.plan.serves_like(plan);
        let mut sources = self
            .sources_of(plan)
            .zip(running.mapping.sources.iter().zip(&running.lines));
        let is_unchanged = |(new, (old, line)): (&SourceHandle, (_, _))| {
            Arc::ptr_eq(&new.source, old) && new.line.same_channel(line)
        };
        if has_same_plan && sources.all(is_unchanged) {
            return running.clone();
        }
        let mut handle = OutstationHandle::clone(running);
        handle.mapping = self.mapping(plan);
        handle.lines = self
            .sources_of(plan)
            .map(|source| source.line.clone())
            .collect();
        let mut new_sessions = Vec::new();
        if !has_same_plan {
            tracing::info!(
                outstation = &**plan.name(),
                "changed; it keeps its events, and its masters see a restart"
            );
            let (sessions, fresh) = sessions(self.continuing_sessions(plan, running));
            handle.plan = plan.clone();
            handle.sessions = sessions;
            handle.generation += 1;
            new_sessions = fresh;
        }
        let handle = Arc::new(handle);
        handle
            .points
            .do_send(PointsInput::Reconfigure(handle.clone()));
        self.start_sessions(&handle, new_sessions, Past::ToBeRecalled);
        handle
    }

    /// For each master, the running session that hears the same frames as it will, if there is one.
    /// Whether any other has moved or has come back is left to the event buffer, which alone knows
    /// the absent masters.
    fn continuing_sessions(
        &self,
        plan: &OutstationPlan,
        running: &OutstationHandle,
    ) -> Vec<Option<SessionHandle>> {
        // A channel that has been renamed is still the same port, with the same connections.
        let is_same_port = |earlier: &MasterPlan, master: &MasterPlan| {
            self.old.channels[&earlier.channel].address == self.channels[&master.channel].address
        };
        let likenesses: [Likeness<'_>; 3] = [
            &|earlier, master| earlier.key() == master.key(),
            &|earlier, master| earlier.address == master.address && is_same_port(earlier, master),
            &|earlier, master| {
                earlier.address.and(master.address).is_none() && is_same_port(earlier, master)
            },
        ];
        let mut unclaimed: Vec<_> = running.plan.masters.iter().zip(&running.sessions).collect();
        let mut sessions = vec![None; plan.masters.len()];
        for is_like in likenesses {
            for (master, session) in plan
                .masters
                .iter()
                .zip(&mut sessions)
                .filter(|(_, session)| session.is_none())
            {
                if let Some(position) = unclaimed
                    .iter()
                    .position(|(earlier, _)| is_like(earlier, master))
                {
                    *session = Some(unclaimed.remove(position).1.clone());
                }
            }
        }
        sessions
    }

    fn sources_of(&self, plan: &OutstationPlan) -> impl Iterator<Item = &SourceHandle> {
        plan.sources.iter().map(|name| &self.sources[name])
    }

    fn mapping(&self, plan: &OutstationPlan) -> Arc<Mapping> {
        let sources = self
            .sources_of(plan)
            .map(|handle| handle.source.clone())
            .collect();
        Arc::new(Mapping {
            bindings: plan.points.bindings.clone(),
            sources,
        })
    }

    fn start_sessions(
        &self,
        handle: &Arc<OutstationHandle>,
        new_sessions: Vec<NewSession>,
        past: Past,
    ) {
        for (position, mailbox) in new_sessions {
            self.spawn(mailbox, handle, move |shared, handle| {
                let session = SessionActor::new(shared, handle, position);
                match past {
                    Past::None => session,
                    Past::ToBeRecalled => session.awaiting_recall(),
                }
            });
        }
    }

    fn spawn<A: actix::Actor<Context = actix::Context<A>>>(
        &self,
        mailbox: Mailbox<A>,
        handle: &Arc<OutstationHandle>,
        make: impl FnOnce(Arc<Shared>, Arc<OutstationHandle>) -> A + Send + 'static,
    ) {
        let thread = &self.shared.threads[handle.thread];
        let shared = self.shared.clone();
        let handle = handle.clone();
        mailbox.start(thread, move || make(shared, handle));
    }
}

/// Fills the gaps among the sessions that continue with new ones.
fn sessions(continuing: Vec<Option<SessionHandle>>) -> (Vec<SessionHandle>, Vec<NewSession>) {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let mut sessions = Vec::new();
    let mut new_sessions = Vec::new();
    for (position, session) in continuing.into_iter().enumerate() {
        if let Some(session) = session {
            sessions.push(session);
            continue;
        }
        let mailbox = Mailbox::new();
        let id = MasterId(NEXT_ID.fetch_add(1, Relaxed));
        sessions.push(SessionHandle {
            id,
            address: mailbox.address.clone(),
            stats: Arc::default(),
        });
        new_sessions.push((position, mailbox));
    }
    (sessions, new_sessions)
}
