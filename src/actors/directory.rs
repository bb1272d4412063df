//! What every thread can look up: the running fleet, the store and the host's own counters.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use actix::{Addr, ArbiterHandle};
use tokio::sync::{mpsc, watch};

use super::ActorKind;
use super::channel::{Channel, ChannelStats};
use super::events::Events;
use super::faults::FaultSwitch;
use super::line::LineInput;
use super::owed::OwedWrites;
use super::points::Points;
use super::session::SessionActor;
use crate::clock;
use crate::config::plan::{ChannelPlan, MasterPlan, OutstationPlan, Plan};
use crate::outstation::masters::MasterId;
use crate::outstation::stats::{Count, Counts, SessionStats};
use crate::protocol::time::Timestamp;
use crate::sources::{Mapping, Source, SourceStats};
use crate::store::Store;

#[derive(Clone)]
pub struct SessionHandle {
    pub id: MasterId,
    pub address: Addr<SessionActor>,
    pub stats: Arc<SessionStats>,
}

/// An outstation under one configuration.
#[derive(Clone)]
pub struct OutstationHandle {
    pub plan: Arc<OutstationPlan>,
    pub points: Addr<Points>,
    pub events: Addr<Events>,
    /// In the order of the plan's masters.
    pub sessions: Vec<SessionHandle>,
    pub mapping: Arc<Mapping>,
    /// The line of each of the mapping's sources.
    pub lines: Vec<mpsc::UnboundedSender<LineInput>>,
    pub thread: usize,
    /// Rises with each change of its plan.
    pub generation: u32,
    /// `None` unless it allows faults on demand. Only the fleet's copy is always up to date.
    pub faults: Option<Arc<FaultSwitch>>,
}

impl OutstationHandle {
    pub fn master(&self, id: MasterId) -> Option<(&MasterPlan, &SessionHandle)> {
        self.plan
            .masters
            .iter()
            .zip(&self.sessions)
            .find(|(_, session)| session.id == id)
    }
}

#[derive(Clone)]
pub struct ChannelHandle {
    pub plan: Arc<ChannelPlan>,
    pub address: Addr<Channel>,
    pub stats: Arc<ChannelStats>,
    pub bound: Option<SocketAddr>,
    pub thread: usize,
}

#[derive(Clone)]
pub struct SourceHandle {
    pub source: Arc<Source>,
    pub stats: Arc<SourceStats>,
    pub line: mpsc::UnboundedSender<LineInput>,
}

/// Everything that one configuration runs. A reload publishes a new one.
pub struct Fleet {
    pub plan: Arc<Plan>,
    pub outstations: HashMap<Arc<str>, Arc<OutstationHandle>>,
    pub channels: HashMap<Arc<str>, ChannelHandle>,
    pub sources: HashMap<Arc<str>, SourceHandle>,
}

impl Fleet {
    /// In the order of the configuration.
    pub fn each_outstation(&self) -> impl Iterator<Item = &Arc<OutstationHandle>> {
        self.plan
            .outstations
            .iter()
            .filter_map(|plan| self.outstations.get(plan.name()))
    }

    pub fn each_channel(&self) -> impl Iterator<Item = &ChannelHandle> {
        self.plan
            .channels
            .iter()
            .filter_map(|plan| self.channels.get(&plan.name))
    }

    pub fn each_source(&self) -> impl Iterator<Item = &SourceHandle> {
        self.plan
            .sources
            .iter()
            .filter_map(|source| self.sources.get(&source.name))
    }
}

#[derive(Default)]
pub struct HostStats {
    pub reloads: Count,
    pub reload_failures: Count,
    pub last_reload_failed: Count,
    pub panics: Counts<{ ActorKind::ALL.len() }>,
    pub ready: Count,
}

pub struct Shared {
    fleet: watch::Sender<Arc<Fleet>>,
    pub store: OnceLock<Store>,
    pub owed: OwedWrites,
    pub stats: HostStats,
    pub threads: Vec<ArbiterHandle>,
    pub started: Timestamp,
}

impl Shared {
    /// Starts with nothing running.
    pub fn new(plan: Arc<Plan>, threads: Vec<ArbiterHandle>) -> Self {
        let fleet = Fleet {
            plan,
            outstations: HashMap::new(),
            channels: HashMap::new(),
            sources: HashMap::new(),
        };
        Self {
            fleet: watch::Sender::new(Arc::new(fleet)),
            store: OnceLock::new(),
            owed: OwedWrites::default(),
            stats: HostStats::default(),
            threads,
            started: clock::now().wall,
        }
    }

    pub fn fleet(&self) -> Arc<Fleet> {
        self.fleet.borrow().clone()
    }

    pub fn publish(&self, fleet: Fleet) {
        self.fleet.send_replace(Arc::new(fleet));
    }

    pub fn note_panic(&self, kind: ActorKind, name: &str) {
        self.stats.panics.0[kind as usize].increment();
        tracing::error!(
            actor = kind.name(),
            name,
            "an actor panicked and is being restarted; please report this"
        );
    }
}
