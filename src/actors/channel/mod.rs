//! The Channel actor: one port, dial-out or serial line, its connections, and the way from them to the sessions.

mod arrivals;
mod connection;
mod lifecycle;
mod modbus;
mod outlet;
mod routing;
mod stats;
mod switchboard;
mod transit;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

pub use self::connection::Permit;
pub use self::lifecycle::Socket;
pub use self::outlet::{Outgoing, Outlet};
pub use self::routing::Hop;
pub use self::stats::{ChannelStats, Refusal};
use self::switchboard::Switchboard;
use self::transit::Forwarded;
use super::directory::Shared;
use super::driver::{ActorKind, Driver, Task};
use super::session::{SessionActor, SessionInput};
use crate::clock;
use crate::config::plan::ChannelPlan;
use crate::modbus::server;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Frame};
use crate::protocol::time::Timestamp;
use crate::wires::{Peer, Stream};

pub type Seat = switchboard::Seat<Addr<SessionActor>>;

/// Unique in the process, and higher for a newer connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(u64);

/// Frames that crossed the wire.
#[derive(Debug)]
pub struct Traced {
    pub time: Timestamp,
    pub received: bool,
    pub peer: Option<SocketAddr>,
    pub bytes: Vec<u8>,
}

pub enum ChannelInput {
    Configure {
        plan: Arc<ChannelPlan>,
        seats: Vec<Seat>,
        hops: Vec<Hop>,
    },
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
    /// A frame from another channel, to be sent here unchanged.
    Forward(Box<Forwarded>),
    /// The port now speaks Modbus for the outstation with this name.
    SwitchToModbus(Arc<str>),
    Modbus(ConnectionId, server::Request, Permit),
    Trace(Address, mpsc::Sender<Traced>),
    StopAccepting,
    Stop,
}

impl Message for ChannelInput {
    type Result = ();
}

struct Connection {
    peer: Peer,
    outlet: Arc<Outlet>,
    seats: BTreeSet<usize>,
    /// Any handshake is done.
    ready: bool,
    /// It has sent a valid frame.
    spoke: bool,
    /// Frames that it has sent along a route watch this, to learn that it has closed.
    open: Arc<()>,
    _task: Task,
}

pub struct Channel {
    shared: Arc<Shared>,
    plan: Arc<ChannelPlan>,
    stats: Arc<ChannelStats>,
    address: Addr<Self>,
    socket: lifecycle::Listening,
    /// The task that accepts or dials.
    opener: Option<Task>,
    /// Attempts to dial since a peer last spoke, and how many of them connected.
    attempts: (u32, usize),
    board: Switchboard<Addr<SessionActor>>,
    connections: HashMap<ConnectionId, Connection>,
    /// The connections that are ready and have not spoken.
    silent: BTreeSet<ConnectionId>,
    per_address: HashMap<IpAddr, usize>,
    hops: Arc<[Hop]>,
    /// Where each routed address last spoke from.
    routed: HashMap<Address, ConnectionId>,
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
            attempts: (0, 0),
            board: Switchboard::new(Vec::new()),
            connections: HashMap::new(),
            silent: BTreeSet::new(),
            per_address: HashMap::new(),
            hops: Arc::default(),
            routed: HashMap::new(),
            modbus: None,
            tracers: Vec::new(),
        }
    }

    fn take(&mut self, input: ChannelInput, ctx: &mut Context<Self>) {
        match input {
            ChannelInput::Frame(id, frame, arrived, permit) => {
                self.receive(id, frame, arrived, permit)
            }
            ChannelInput::Wrote(outstation, peer, bytes) => {
                self.trace(outstation, false, peer, &bytes)
            }
            ChannelInput::Configure { plan, seats, hops } => self.configure(plan, seats, hops),
            ChannelInput::Accepted(socket, address) => self.accept(socket, address),
            ChannelInput::Opened(result) => self.opened(result),
            ChannelInput::Secured(id, peer) => self.make_ready(id, peer),
            ChannelInput::Closed(id, cause) => self.close(id, &cause),
            ChannelInput::Forward(forwarded) => self.send_forwarded(&forwarded),
            ChannelInput::SwitchToModbus(outstation) => self.set_modbus(Some(outstation)),
            ChannelInput::Modbus(id, request, permit) => self.serve_modbus(id, request, permit),
            ChannelInput::Trace(outstation, tracer) => {
                self.tracers.retain(|(_, tracer)| !tracer.is_closed());
                self.tracers.push((outstation, tracer));
                self.stats.tracers.set(self.tracers.len() as u64);
            }
            ChannelInput::StopAccepting => self.stop_accepting(),
            ChannelInput::Stop => {
                self.stop_accepting();
                self.close_all("the channel was removed");
                ctx.stop();
            }
        }
    }

    fn receive(&mut self, id: ConnectionId, frame: Frame, arrived: Instant, mut permit: Permit) {
        let Some(connection) = self
            .connections
            .get_mut(&id)
            .filter(|_| self.modbus.is_none())
        else {
            return;
        };
        if !std::mem::replace(&mut connection.spoke, true) {
            self.silent.remove(&id);
            self.attempts = (0, 0);
        }
        self.stats.frames_received.increment();
        let peer = connection.peer.address;
        if !self.tracers.is_empty() {
            self.trace(frame.destination, true, peer, &frame.encode());
        }
        let result = match self.board.find(&frame) {
            Some(seat) => match self.admit(id, seat, &frame) {
                Ok(()) => {
                    return self.board.seats[seat]
                        .session
                        .do_send(SessionInput::Frame(frame, permit));
                }
                refused => refused,
            },
            None if frame.destination.is_broadcast() => {
                let forwarded = self.forward(id, &frame, arrived, &mut permit);
                self.broadcast(id, &frame, permit).or(forwarded)
            }
            None => self.forward(id, &frame, arrived, &mut permit),
        };
        if let (Err(reason), Some(connection)) = (result, self.connections.get(&id)) {
            self.stats
                .discard(&self.plan.name, &connection.peer, reason, Some(&frame));
            self.close_if_spare(id);
        }
    }

    /// Moves the session to this connection, if the frame is valid and the peer may speak for its master.
    fn admit(
        &mut self,
        id: ConnectionId,
        position: usize,
        frame: &Frame,
    ) -> Result<(), DropReason> {
        let seat = &self.board.seats[position];
        if seat.connection == Some(id) && seat.heard {
            return Ok(());
        }
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        if !seat.master().admission.admits(&connection.peer) {
            return Err(DropReason::PeerNotAllowed);
        }
        check_from_master(frame)?;
        self.keep_alive(connection, seat, frame.source);
        self.attach(position, id);
        self.board.seats[position].heard = true;
        Ok(())
    }

    /// A broadcast moves no session: it says nothing of where each outstation's master is.
    fn broadcast(
        &self,
        id: ConnectionId,
        frame: &Frame,
        mut permit: Permit,
    ) -> Result<(), DropReason> {
        check_from_master(frame)?;
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        if frame.payload.is_empty() {
            return Err(DropReason::BadBroadcast);
        }
        let mut audience = self
            .board
            .audience(frame.source, &connection.peer)
            .peekable();
        audience.peek().ok_or(DropReason::UnknownAddress)?;
        while let Some(seat) = audience.next() {
            seat.session.do_send(SessionInput::Frame(
                frame.clone(),
                permit.take_if(|_| audience.peek().is_none()),
            ));
        }
        Ok(())
    }

    /// A tracer that falls behind misses frames, and holds nothing up.
    fn trace(
        &mut self,
        outstation: Address,
        received: bool,
        peer: Option<SocketAddr>,
        bytes: &[u8],
    ) {
        self.tracers.retain(|(_, tracer)| !tracer.is_closed());
        self.stats.tracers.set(self.tracers.len() as u64);
        for (_, tracer) in self
            .tracers
            .iter()
            .filter(|(wanted, _)| *wanted == outstation || outstation > Address::MAX)
        {
            let _ = tracer.try_send(Traced {
                time: clock::now().wall,
                received,
                peer,
                bytes: bytes.to_vec(),
            });
        }
    }
}

fn check_from_master(frame: &Frame) -> Result<(), DropReason> {
    frame.function().ok_or(DropReason::BadControl)?;
    if frame.control.sent_by_master() {
        Ok(())
    } else {
        Err(DropReason::WrongDirection)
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
