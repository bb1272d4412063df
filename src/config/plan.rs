//! A configuration that has been checked whole. Nothing later checks it again.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::document::{Node, Problem};
pub use super::keys::Detail;
use super::scalars::Indices;
use crate::outstation::faults::FaultPlan;
use crate::outstation::masters::{MasterId, MasterKey};
use crate::outstation::points::{Database, Identity};
use crate::outstation::session::Terms;
use crate::outstation::settings::Settings;
use crate::outstation::table::PointTable;
use crate::protocol::link::Address;
use crate::protocol::point::Kind;
use crate::sources::simulation::Simulation;
use crate::sources::{Binding, Source};
use crate::wires::tls::Tls;
use crate::wires::{Backoff, Peer, Target, Wire, is_allowed};

/// The subset level given to objects that are in none of the four, such as virtual terminals.
const BEYOND_SUBSETS: u8 = 5;

#[derive(Debug)]
pub struct Plan {
    pub http: HttpPlan,
    pub threads: Option<usize>,
    pub state_dir: Option<PathBuf>,
    pub detail: Detail,
    /// How often to look for changed files.
    pub watch: Option<Duration>,
    pub shards: usize,
    pub channels: Vec<Arc<ChannelPlan>>,
    pub routes: Vec<Route>,
    pub sources: Vec<Arc<Source>>,
    pub outstations: Vec<Arc<OutstationPlan>>,
    /// The outstations that other shards serve, with their shards.
    pub elsewhere: Vec<(Arc<str>, usize)>,
    pub warnings: Vec<Problem>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HttpPlan {
    pub listen: SocketAddr,
    pub token: Option<Token>,
    pub tls: Option<Tls>,
    pub allowed_hosts: Vec<String>,
}

/// A secret that does not print.
#[derive(Clone, PartialEq)]
pub struct Token(pub String);

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ChannelPlan {
    pub name: Arc<str>,
    pub wire: Wire,
    pub retry: Backoff,
    pub frame_timeout: Duration,
    pub first_frame_timeout: Duration,
    pub max_connections: usize,
    pub max_connections_per_address: usize,
    pub max_unread: usize,
    /// The shard that the file asks for.
    pub shard: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub from: Arc<str>,
    pub to: Arc<str>,
    pub outstations: Vec<Indices>,
    pub masters: Vec<Indices>,
    /// Which peers of `from` may use it.
    pub admission: Admission,
}

impl Route {
    pub fn has_outstation(&self, address: Address) -> bool {
        self.outstations
            .iter()
            .any(|range| range.contains(address.0))
    }

    pub fn has_master(&self, address: Address) -> bool {
        self.masters.iter().any(|range| range.contains(address.0))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct MasterPlan {
    /// Unique in its outstation, for metrics and the log.
    pub label: Arc<str>,
    pub address: Option<Address>,
    /// Answers any address.
    pub any: bool,
    pub channel: Arc<str>,
    pub read_only: bool,
    pub admission: Arc<Admission>,
}

impl MasterPlan {
    pub fn key(&self) -> MasterKey {
        MasterKey {
            address: self.address,
            channel: Some(self.channel.clone()),
        }
    }
}

/// Which peers may speak as a master. An empty list restricts nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Admission {
    pub networks: Vec<IpNet>,
    pub certificates: Vec<Vec<u8>>,
}

impl Admission {
    pub fn admits(&self, peer: &Peer) -> bool {
        let is_listed = |held: &Vec<u8>| self.certificates.contains(held);
        let network_passes = is_allowed(&self.networks, peer.address);
        let certificate_passes =
            self.certificates.is_empty() || peer.certificate.as_ref().is_some_and(is_listed);
        network_passes && certificate_passes
    }
}

/// An outstation's points, which a whole fleet shares.
#[derive(Debug)]
pub struct PointSet {
    pub table: Arc<PointTable>,
    /// By rising point.
    pub bindings: Arc<[Binding]>,
    /// The entries as they were written.
    pub entries: Vec<(Kind, Indices, Arc<Node>)>,
}

impl PartialEq for PointSet {
    fn eq(&self, other: &Self) -> bool {
        self.table == other.table && self.bindings == other.bindings
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutstationPlan {
    pub identity: Identity,
    pub renamed_from: Option<Arc<str>>,
    pub address: Address,
    pub profile: Option<Arc<str>>,
    pub settings: Arc<Settings>,
    pub masters: Vec<MasterPlan>,
    pub points: Arc<PointSet>,
    /// The names that bindings refer to by position.
    pub sources: Vec<Arc<str>>,
    pub simulation: Option<Simulation>,
    pub terminals: Vec<(u16, Target)>,
    /// As configured when this plan was read. The running ones are in the outstation's switch.
    pub faults: Option<Box<FaultPlan>>,
}

impl OutstationPlan {
    pub fn name(&self) -> &Arc<str> {
        &self.identity.name
    }

    pub fn table(&self) -> &Arc<PointTable> {
        &self.points.table
    }

    /// Whether a master could tell no difference. A former name and faults on demand can be added
    /// or dropped without a restart.
    pub fn serves_like(&self, other: &Self) -> bool {
        if self.renamed_from == other.renamed_from && self.faults == other.faults {
            return self == other;
        }
        let alike = Self {
            renamed_from: self.renamed_from.clone(),
            faults: self.faults.clone(),
            ..other.clone()
        };
        *self == alike
    }

    /// The points as they are at a fresh start.
    pub fn database(&self) -> Database {
        Database::new(
            self.settings.clone(),
            self.table().clone(),
            self.identity.clone(),
        )
    }

    /// The terms of the session of the master at this position.
    pub fn terms(&self, position: usize, id: MasterId) -> Terms {
        let master = &self.masters[position];
        Terms {
            id,
            outstation: self.address,
            master: master.address,
            read_only: master.read_only,
            settings: self.settings.clone(),
            table: self.table().clone(),
        }
    }

    /// The DNP3 subset level that a master needs for what it is sent unasked or by default; 5 is
    /// beyond them all.
    pub fn level(&self) -> u8 {
        let levels = self.table().iter().flat_map(|(_, _, point)| {
            let commands = point
                .spec
                .output
                .as_ref()
                .filter(|output| !output.command_classes.is_empty());
            [
                point.class_0.then_some(point.variation),
                (!point.spec.classes.is_empty()).then_some(point.spec.event),
                commands.map(|output| output.command_event),
            ]
        });
        let terminals = if self.terminals.is_empty() {
            1
        } else {
            BEYOND_SUBSETS
        };
        levels
            .flatten()
            .map(|variation| variation.level)
            .fold(terminals, u8::max)
    }
}
