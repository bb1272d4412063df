//! The Channel actor: one port, dial-out or serial line, its connections, and the way from them to
//! the sessions.

mod arrivals;
mod connection;
mod echoes;
mod lifecycle;
mod modbus;
mod opening;
mod outlet;
mod routing;
mod sessions;
mod socket;
mod stats;
mod switchboard;
mod trace;
mod transit;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

pub use self::connection::Permit;
use self::echoes::Echoes;
use self::opening::DialAttempts;
pub use self::outlet::{Outgoing, Outlet};
pub use self::routing::RouteDirection;
use self::socket::Listening;
pub use self::socket::Socket;
pub use self::stats::{ChannelStats, Refusal};
pub use self::switchboard::ChannelSession;
use self::switchboard::Switchboard;
pub use self::trace::{TraceDirection, Traced};
use self::transit::Forwarded;
use super::directory::Shared;
use super::driver::{ActorKind, Driver, OwnedTask};
use super::session::SessionActor;
use crate::config::plan::ChannelPlan;
use crate::modbus::server::ServerRequest;
use crate::outstation::faults::Struck;
use crate::protocol::link::{Address, Frame};
use crate::wires::{Peer, Stream, Wire};

/// Unique in the process, and higher for a newer connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

impl ConnectionId {
    fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// Where a channel's frames can go.
#[derive(Default)]
pub struct Destinations {
    pub sessions: Vec<ChannelSession<Addr<SessionActor>>>,
    pub routes: Vec<RouteDirection>,
}

pub enum ChannelInput {
    Configure(Arc<ChannelPlan>, Destinations),
    Accepted(TcpStream, SocketAddr),
    /// A stream that the host dialled, or a UDP peer's.
    Opened(io::Result<(Stream, Peer)>),
    /// The TLS handshake is done.
    Secured(ConnectionId, Peer),
    Closed(ConnectionId, io::Error),
    /// With the earliest that it can have reached the host.
    Frame(ConnectionId, Frame, Instant, Permit),
    /// What an outstation has sent to a peer, for the tracers.
    Wrote(Address, Option<SocketAddr>, Vec<u8>),
    /// A fault on demand at an outstation, for the tracers.
    Struck(ConnectionId, Address, Struck),
    /// A frame from another channel, to be sent here unchanged.
    Forward(Box<Forwarded>),
    /// The port now speaks Modbus for the outstation with this name.
    SwitchToModbus(Arc<str>),
    Modbus(ConnectionId, ServerRequest, Permit),
    Trace(Address, mpsc::Sender<Traced>),
    StopAccepting,
    Stop,
}

impl Message for ChannelInput {
    type Result = ();
}

/// What the channel keeps of a connection. Dropping it ends the connection's task.
struct ConnectionHandle {
    peer: Peer,
    outlet: Arc<Outlet>,
    /// Any handshake is done.
    ready: bool,
    /// It has sent a valid frame.
    spoke: bool,
    /// Frames that it has sent along a route watch this, to learn that it has closed.
    open: Arc<()>,
    _task: OwnedTask,
}

pub struct Channel {
    shared: Arc<Shared>,
    plan: Arc<ChannelPlan>,
    stats: Arc<ChannelStats>,
    address: Addr<Self>,
    socket: Listening,
    /// The task that accepts or dials.
    opener: Option<OwnedTask>,
    attempts: DialAttempts,
    board: Switchboard<Addr<SessionActor>>,
    connections: HashMap<ConnectionId, ConnectionHandle>,
    /// How many of the connections each IP address has.
    per_address: HashMap<IpAddr, usize>,
    routes: Arc<[RouteDirection]>,
    /// Where each routed address last spoke from.
    routed: HashMap<Address, ConnectionId>,
    echoes: Echoes,
    /// The outstation that the port speaks Modbus for, while it does.
    modbus: Option<Arc<str>>,
    tracers: Vec<(Address, mpsc::Sender<Traced>)>,
}

impl Channel {
    pub fn new(
        shared: Arc<Shared>,
        plan: Arc<ChannelPlan>,
        stats: Arc<ChannelStats>,
        address: Addr<Self>,
        socket: Socket,
    ) -> Self {
        Self {
            shared,
            plan,
            stats,
            address,
            socket: socket.register(),
            opener: None,
            attempts: DialAttempts::default(),
            board: Switchboard::new(),
            connections: HashMap::new(),
            per_address: HashMap::new(),
            routes: Arc::default(),
            routed: HashMap::new(),
            echoes: Echoes::default(),
            modbus: None,
            tracers: Vec::new(),
        }
    }

    fn take(&mut self, input: ChannelInput, ctx: &mut Context<Self>) {
        let _span = tracing::debug_span!("channel", channel = &*self.plan.name).entered();
        match input {
            ChannelInput::Frame(id, frame, arrived, permit) => {
                self.receive(id, frame, arrived, permit)
            }
            ChannelInput::Wrote(outstation, peer, bytes) => {
                self.trace(outstation, TraceDirection::Sent, peer, &bytes)
            }
            ChannelInput::Struck(id, outstation, struck) => {
                self.trace_fault(id, outstation, &struck)
            }
            ChannelInput::Configure(plan, destinations) => self.configure(plan, destinations),
            ChannelInput::Accepted(socket, address) => self.accept(socket, address),
            ChannelInput::Opened(result) => self.opened(result),
            ChannelInput::Secured(id, peer) => self.make_ready(id, peer),
            ChannelInput::Closed(id, cause) => self.close(id, &cause),
            ChannelInput::Forward(forwarded) => self.send_forwarded(&forwarded),
            ChannelInput::SwitchToModbus(outstation) => self.switch_to_modbus(outstation),
            ChannelInput::Modbus(id, request, permit) => self.serve_modbus(id, request, permit),
            ChannelInput::Trace(outstation, tracer) => self.add_tracer(outstation, tracer),
            ChannelInput::StopAccepting => self.stop_accepting(),
            ChannelInput::Stop => {
                self.stop_accepting();
                self.close_all("the channel was removed");
                ctx.stop();
            }
        }
    }

    /// Takes a plan, at the start or on a reload. Sessions that stay keep their connections.
    fn configure(&mut self, plan: Arc<ChannelPlan>, destinations: Destinations) {
        let old = std::mem::replace(&mut self.plan, plan);
        let wire = &self.plan.wire;
        let udp_peer_changed = matches!(wire, Wire::Udp { .. }) && old.wire != *wire;
        let tls_switched = old.wire.tls().is_some() != wire.tls().is_some();
        if udp_peer_changed || tls_switched {
            self.close_all("the channel was changed");
            self.opener = None;
        }
        self.set_routes(destinations.routes);
        self.board
            .handle_reload(destinations.sessions, self.has_sole_peer());
        self.flush_board();
        if let Some(outstation) = &self.modbus
            && !self.board.table().has_outstation(outstation)
        {
            self.switch_to_dnp3();
        }
        if self.opener.is_none() {
            self.start_opener(Duration::ZERO);
        }
    }

    /// Only one peer can be on this wire.
    fn has_sole_peer(&self) -> bool {
        matches!(
            self.plan.wire,
            Wire::Dial(_) | Wire::Udp { peer: Some(_), .. }
        )
    }
}

impl Actor for Channel {
    type Context = Context<Self>;
}

impl Handler<ChannelInput> for Channel {
    type Result = ();

    fn handle(&mut self, input: ChannelInput, ctx: &mut Context<Self>) {
        self.guard(ctx, |channel, ctx| channel.take(input, ctx));
    }
}

impl Driver for Channel {
    const KIND: ActorKind = ActorKind::Channel;

    fn identity(&self) -> (&Shared, &str) {
        (&self.shared, &self.plan.name)
    }

    fn recover(&mut self, _: &mut Context<Self>) {
        self.close_all("the channel was restarted");
    }
}
