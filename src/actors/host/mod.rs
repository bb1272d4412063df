//! The Host actor: starts, reloads and stops the others.

mod absent;
mod channels;
mod outstations;
mod sources;
mod stop;

use std::sync::Arc;
use std::time::Duration;

use actix::{
    Actor, ActorFutureExt, Addr, ArbiterHandle, AsyncContext, AtomicResponse, Context, Handler,
    Message, MessageResult, ResponseFuture, WrapFuture,
};
use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::time::timeout;

use self::absent::Absent;
use self::outstations::{Leaving, Site};
use super::directory::{Fleet, Shared};
use super::owed;
use super::points::PointsInput;
use crate::config::plan::Plan;
use crate::store::sqlite::{self, OpenError};
use crate::store::{Backend, Contents, Store};

/// How often the state of absent outstations is looked at, for any whose day is over.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error(
        "channel {channel:?} cannot listen on {url}: {cause}; free the port, or choose another"
    )]
    Bind {
        channel: Arc<str>,
        url: String,
        cause: std::io::Error,
    },
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error(
        "outstation {outstation:?} has {events} unreported events here, and now belongs to shard {shard}; keep it here \
         with `shard` on its channel, or give the events up with --abandon-moved"
    )]
    Moved {
        outstation: Arc<str>,
        events: usize,
        shard: usize,
    },
    #[error("`{0}` cannot change while the host runs; restart it instead")]
    NeedsRestart(&'static str),
}

pub struct Host {
    shared: Arc<Shared>,
    lines: sources::RunningLines,
    absent: Absent,
    abandon_moved: bool,
}

pub struct Reload(pub Plan);

impl Message for Reload {
    type Result = Result<(), HostError>;
}

/// Stops accepting, lets controls finish and confirms arrive, and commits.
pub struct Stop;

impl Message for Stop {
    type Result = ();
}

/// Gives what resolves as each line has ended.
struct StopLines;

impl Message for StopLines {
    type Result = Vec<oneshot::Receiver<()>>;
}

/// The store needs the whole of the outstation with this name.
struct Rewrite(Arc<str>);

impl Message for Rewrite {
    type Result = ();
}

/// A host that has started, and what its threads share.
pub type Launched = (Addr<Host>, Arc<Shared>);

impl Host {
    /// Loads the state and binds every port, or fails with nothing started and nothing written.
    pub fn launch(
        plan: Plan,
        threads: Vec<ArbiterHandle>,
        abandon_moved: bool,
    ) -> Result<Launched, HostError> {
        let opened = plan.state_dir.as_deref().map(sqlite::open).transpose()?;
        if let Some(opened) = opened.as_ref().filter(|_| !abandon_moved) {
            let stored = &opened.contents.outstations;
            check_moves(&plan, |name| {
                stored.get(name).map_or(0, |saved| saved.event_count())
            })?;
        }
        Self::launch_on(plan, threads, abandon_moved, || {
            opened.map(|opened| opened.start()).transpose()
        })
    }

    /// `storage` gives the backend and what it holds, if there is one. It is called once the ports
    /// are bound.
    pub fn launch_on(
        plan: Plan,
        threads: Vec<ArbiterHandle>,
        abandon_moved: bool,
        storage: impl FnOnce() -> Result<Option<(Box<dyn Backend>, Contents)>, OpenError>,
    ) -> Result<Launched, HostError> {
        let plan = Arc::new(plan);
        let shared = Arc::new(Shared::new(plan.clone(), threads));
        let bound = channels::bind(&plan, &shared.fleet())?;
        let storage = storage()?;
        let address = Self::create(|ctx| {
            let mut stored = Contents::default();
            if let Some((backend, contents)) = storage {
                let host = ctx.address();
                let store = Store::start(backend, contents.sequence, move |name| {
                    host.do_send(Rewrite(name))
                });
                shared.store.get_or_init(|| store);
                stored = contents;
            }
            shared.owed.restore(stored.owed);
            let absent = Absent::new(shared.clone(), stored.outstations);
            let mut host = Self {
                shared: shared.clone(),
                lines: sources::RunningLines::default(),
                absent,
                abandon_moved,
            };
            host.apply(plan, bound);
            host.absent.settle(&shared.fleet());
            shared.abandon_owed(&shared.fleet());
            host
        });
        Ok((address, shared))
    }

    fn begin_reload(&mut self, plan: Plan) -> Result<Vec<Leaving>, HostError> {
        let old = self.shared.fleet();
        if plan.http.listen != old.plan.http.listen {
            return Err(HostError::NeedsRestart("http.listen"));
        }
        if plan.state_dir != old.plan.state_dir {
            return Err(HostError::NeedsRestart("state_dir"));
        }
        if plan.threads != old.plan.threads {
            tracing::warn!("the new number of threads takes effect at the next start");
        }
        if !self.abandon_moved {
            check_moves(&plan, |name| {
                queued_events(&old, name) + self.absent.event_count(name)
            })?;
        }
        let bound = channels::bind(&plan, &old)?;
        Ok(self.apply(Arc::new(plan), bound))
    }

    /// Makes what runs match the plan. Everything that could fail has been done by now.
    fn apply(&mut self, plan: Arc<Plan>, bound: channels::Bound) -> Vec<Leaving> {
        self.absent.expire();
        let old = self.shared.fleet();
        let channels = channels::start(&self.shared, &plan, bound);
        let sources = self.lines.open(&self.shared, &plan, &old);
        let site = Site {
            shared: &self.shared,
            old: &old,
            channels: &channels,
            sources: &sources,
        };
        let (outstations, leaving) = site.update(&plan, &mut self.absent);
        self.shared.publish(Fleet {
            plan,
            outstations,
            channels,
            sources,
        });
        // The outstations have been told first, so nothing that is sent under the new plan finds
        // one under the old.
        let fleet = self.shared.fleet();
        self.lines.configure(&fleet);
        channels::configure(&fleet, &old);
        leaving
    }
}

/// Refuses to leave events behind that another shard's master would never get.
fn check_moves(plan: &Plan, events_here: impl Fn(&str) -> usize) -> Result<(), HostError> {
    for (name, shard) in &plan.elsewhere {
        let events = events_here(name);
        if events > 0 {
            return Err(HostError::Moved {
                outstation: name.clone(),
                events,
                shard: *shard,
            });
        }
    }
    Ok(())
}

fn queued_events(fleet: &Fleet, outstation: &str) -> usize {
    let sessions = fleet
        .outstations
        .get(outstation)
        .into_iter()
        .flat_map(|outstation| &outstation.sessions);
    sessions
        .map(|session| session.stats.events_queued.get() as usize)
        .sum()
}

impl Actor for Host {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.run_interval(EXPIRY_INTERVAL, |host, _| host.absent.expire());
    }
}

impl Handler<Reload> for Host {
    /// Nothing else is done until the outstations that go have given back their state, so a name is
    /// always either running or absent.
    type Result = AtomicResponse<Self, Result<(), HostError>>;

    fn handle(&mut self, Reload(plan): Reload, _: &mut Context<Self>) -> Self::Result {
        let leaving = self.begin_reload(plan);
        let left = async move {
            let mut left = Vec::new();
            for (name, saved) in leaving? {
                left.extend(saved.await.ok().map(|saved| (name, saved)));
            }
            Ok(left)
        };
        let finished = left
            .into_actor(self)
            .map(|left: Result<_, HostError>, host, _| {
                for (name, saved) in left? {
                    host.absent.insert(name, saved);
                }
                host.absent.settle(&host.shared.fleet());
                Ok(())
            });
        AtomicResponse::new(Box::pin(finished))
    }
}

impl Handler<Rewrite> for Host {
    type Result = ();

    fn handle(&mut self, Rewrite(name): Rewrite, _: &mut Context<Self>) {
        match self.shared.fleet().outstations.get(&name) {
            Some(outstation) => outstation.points.do_send(PointsInput::Rewrite),
            None if &*name == owed::JOURNAL_NAME => self.shared.change_owed(|_| {}, None),
            None => self.absent.commit(&name),
        }
    }
}

impl Handler<Stop> for Host {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Stop, ctx: &mut Context<Self>) -> Self::Result {
        let host = ctx.address();
        let shared = self.shared.clone();
        Box::pin(async move { stop::run(host, &shared, &shared.fleet()).await })
    }
}

impl Handler<StopLines> for Host {
    type Result = MessageResult<StopLines>;

    fn handle(&mut self, _: StopLines, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.lines.stop())
    }
}

/// Whether every thread gets to a new task in time.
pub async fn threads_respond(shared: &Shared, patience: Duration) -> bool {
    let mut pongs = Vec::new();
    for thread in &shared.threads {
        let (pong, heard) = oneshot::channel();
        thread.spawn_fn(move || _ = pong.send(()));
        pongs.push(heard);
    }
    timeout(patience, join_all(pongs))
        .await
        .is_ok_and(|pongs| pongs.iter().all(Result::is_ok))
}
