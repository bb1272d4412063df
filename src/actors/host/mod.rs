//! The Host actor: starts, reloads and stops the others.

mod channels;
mod outstations;
mod sources;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, ArbiterHandle, Context, Handler, Message, ResponseFuture};
use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::channel::ChannelInput;
use super::directory::{Fleet, Shared};
use super::points::{self, PointsInput};
use crate::config::plan::Plan;
use crate::outstation::saved::Saved;
use crate::store::{self, Content, OpenError};

/// The shares of the five seconds in which a stop is complete: controls in progress, then their answers, then the disk.
const DRAIN: Duration = Duration::from_millis(3000);
const SETTLE: Duration = Duration::from_millis(700);
const LAST_WRITES: Duration = Duration::from_millis(50);
const LAST_COMMIT: Duration = Duration::from_millis(900);

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error("channel {channel:?} cannot listen on {url}: {cause}; free the port, or choose another")]
    Bind { channel: Arc<str>, url: String, cause: std::io::Error },
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("the store's thread cannot start: {0}")]
    Thread(#[from] std::io::Error),
    #[error(
        "outstation {outstation:?} has {events} unreported events here, and now belongs to shard {shard}; keep it here \
         with `shard` on its channel, or give the events up with --abandon-moved"
    )]
    Moved { outstation: Arc<str>, events: usize, shard: usize },
    #[error("`{0}` cannot change while the host runs; restart it instead")]
    NeedsRestart(&'static str),
}

pub struct Host {
    shared: Arc<Shared>,
    lines: sources::Lines,
    /// Outstations and channels on each thread.
    load: Vec<usize>,
    abandon_moved: bool,
}

pub struct Reload(pub Plan);

impl Message for Reload {
    type Result = Result<(), HostError>;
}

/// Stops accepting, lets controls finish, and commits.
pub struct Stop;

impl Message for Stop {
    type Result = ();
}

impl Host {
    /// Loads the state and binds every port, or fails with nothing started.
    pub fn launch(
        plan: Plan,
        threads: Vec<ArbiterHandle>,
        abandon_moved: bool,
    ) -> Result<(Addr<Self>, Arc<Shared>), HostError> {
        let (plan, load) = (Arc::new(plan), vec![0; threads.len()]);
        let shared = Arc::new(Shared::new(plan.clone(), threads));
        let mut host = Self { shared: shared.clone(), lines: sources::Lines::default(), load, abandon_moved };
        let mut opened = plan.state_dir.as_deref().map(store::open).transpose()?;
        let saved = opened.as_mut().map(|opened| std::mem::take(&mut opened.saved)).unwrap_or_default();
        host.check_moves(&plan, |name| saved.get(name).map_or(0, Saved::event_count))?;
        let bound = channels::bind(&plan, &shared.fleet())?;
        if let Some(opened) = opened {
            let weak = Arc::downgrade(&shared);
            let rewrite = move |name: &str| {
                let outstation = weak.upgrade().and_then(|shared| shared.fleet().outstations.get(name).cloned());
                outstation.inspect(|outstation| outstation.points.do_send(PointsInput::Rewrite));
            };
            let _ = shared.store.set(opened.start(rewrite)?);
        }
        host.apply(plan, bound, saved);
        Ok((host.start(), shared))
    }

    /// Refuses to leave events behind that another shard's master would never get.
    fn check_moves(&self, plan: &Plan, events: impl Fn(&str) -> usize) -> Result<(), HostError> {
        match plan.elsewhere.iter().find(|(name, _)| !self.abandon_moved && events(name) > 0) {
            Some((name, shard)) => {
                Err(HostError::Moved { outstation: name.clone(), events: events(name), shard: *shard })
            }
            None => Ok(()),
        }
    }

    /// Makes what runs match the plan. Everything that could fail has been done by now.
    fn apply(&mut self, plan: Arc<Plan>, bound: channels::Bound, mut saved: HashMap<Arc<str>, Saved>) {
        let old = self.shared.fleet();
        let channels = channels::start(&self.shared, &plan, bound, &mut self.load);
        let outstations = outstations::update(&self.shared, &plan, &old, &channels, &mut saved);
        for (name, saved) in saved {
            tracing::warn!(
                outstation = &*name,
                events = saved.event_count(),
                "discarded the state of an outstation that is no longer here"
            );
            self.shared.store.get().inspect(|store| store.commit(&name, Content::Removed, None));
        }
        let sources = self.lines.update(&self.shared, &plan, &old, &outstations);
        self.shared.publish(Fleet { plan, outstations, channels, sources });
        channels::configure(&self.shared.fleet(), &old);
    }
}

impl Actor for Host {
    type Context = Context<Self>;
}

impl Handler<Reload> for Host {
    type Result = Result<(), HostError>;

    fn handle(&mut self, Reload(plan): Reload, _: &mut Context<Self>) -> Self::Result {
        let old = self.shared.fleet();
        if plan.http.listen != old.plan.http.listen {
            return Err(HostError::NeedsRestart("http.listen"));
        } else if plan.state_dir != old.plan.state_dir {
            return Err(HostError::NeedsRestart("state_dir"));
        } else if plan.threads != old.plan.threads {
            tracing::warn!("the new number of threads takes effect at the next start");
        }
        let sessions = |name: &str| old.outstations.get(name).into_iter().flat_map(|outstation| &outstation.sessions);
        self.check_moves(&plan, |name| sessions(name).map(|session| session.stats.events_queued.get() as usize).sum())?;
        let bound = channels::bind(&plan, &old)?;
        self.apply(Arc::new(plan), bound, HashMap::new());
        Ok(())
    }
}

impl Handler<Stop> for Host {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Stop, _: &mut Context<Self>) -> Self::Result {
        let (shared, fleet) = (self.shared.clone(), self.shared.fleet());
        shared.stats.ready.set(0);
        fleet.channels.values().for_each(|channel| channel.address.do_send(ChannelInput::StopAccepting));
        Box::pin(async move {
            let drains = fleet.outstations.values().map(|outstation| {
                let (done, drained) = oneshot::channel();
                outstation.points.do_send(PointsInput::Drain(done));
                drained
            });
            if timeout(DRAIN, join_all(drains)).await.is_err() {
                tracing::warn!("some controls did not finish in time");
            }
            let settle = |points| points::change(points, true, Box::new(|database, now| database.settle(now)));
            if shared.store.get().is_some() {
                let _ =
                    timeout(SETTLE, join_all(fleet.outstations.values().map(|outstation| settle(&outstation.points))))
                        .await;
            }
            tokio::time::sleep(LAST_WRITES).await;
            if let Some(store) = shared.store.get()
                && timeout(LAST_COMMIT, store.close()).await != Ok(true)
            {
                tracing::error!("the latest changes could not be stored; none of them was acknowledged");
            }
        })
    }
}

/// Whether every thread gets to a new task in time.
pub async fn threads_respond(shared: &Shared, patience: Duration) -> bool {
    let pings = shared.threads.iter().map(|thread| {
        let (pong, heard) = oneshot::channel();
        thread.spawn_fn(move || _ = pong.send(()));
        heard
    });
    timeout(patience, join_all(pings)).await.is_ok_and(|pongs| pongs.iter().all(Result::is_ok))
}
