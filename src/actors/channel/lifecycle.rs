//! How connections come and go, and how sessions follow them.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;

use super::connection::{self, Link};
use super::outlet::{Command, Outlet};
use super::switchboard::Switchboard;
use super::{Channel, ChannelInput, Connection, ConnectionId, Hop, Refusal, Seat};
use crate::actors::driver::Task;
use crate::actors::session::{Attachment, SessionInput};
use crate::clock;
use crate::config::plan::ChannelPlan;
use crate::logging::RateLimit;
use crate::protocol::link::Address;
use crate::wires::{Dial, Dialer, Peer, Stream, Wire, tcp, udp};

/// For a TCP connect or a TLS handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

static COMINGS_AND_GOINGS: RateLimit = RateLimit::new(100);
static FAILURES: RateLimit = RateLimit::new(20);

/// A socket that was bound before anything started.
pub enum Socket {
    Tcp(std::net::TcpListener),
    Udp(std::net::UdpSocket),
    None,
}

pub(super) enum Listening {
    Tcp(Arc<TcpListener>),
    Udp(Arc<UdpSocket>),
    None,
    Stopped,
}

impl Socket {
    pub fn bind(wire: &Wire) -> io::Result<(Self, Option<SocketAddr>)> {
        Ok(match wire {
            Wire::Listen { address, .. } => tcp::bind(*address)
                .map(|socket| (socket.local_addr().ok(), socket))
                .map(|(at, s)| (Self::Tcp(s), at))?,
            Wire::Udp { address, .. } => udp::bind(*address)
                .map(|socket| (socket.local_addr().ok(), socket))
                .map(|(at, s)| (Self::Udp(s), at))?,
            Wire::Dial(_) => (Self::None, None),
        })
    }

    /// Hands the socket to this thread's runtime.
    pub(super) fn register(self) -> Listening {
        let registered = match self {
            Self::Tcp(socket) => {
                TcpListener::from_std(socket).map(|socket| Listening::Tcp(socket.into()))
            }
            Self::Udp(socket) => {
                UdpSocket::from_std(socket).map(|socket| Listening::Udp(socket.into()))
            }
            Self::None => Ok(Listening::None),
        };
        registered
            .inspect_err(|error| tracing::error!(%error, "a listener cannot be started"))
            .unwrap_or(Listening::Stopped)
    }
}

impl Channel {
    /// Takes a plan and its sessions. Those that stay keep their connections.
    pub(super) fn configure(&mut self, plan: Arc<ChannelPlan>, seats: Vec<Seat>, hops: Vec<Hop>) {
        let old_plan = std::mem::replace(&mut self.plan, plan);
        let peer_changed =
            matches!(self.plan.wire, Wire::Udp { .. }) && old_plan.wire != self.plan.wire;
        if peer_changed || old_plan.wire.tls().is_some() != self.plan.wire.tls().is_some() {
            self.close_all("the channel was changed");
            self.opener = None;
        }
        let old = std::mem::replace(&mut self.board, Switchboard::new(seats));
        #[allow(
            clippy::mutable_key_type,
            reason = "an address hashes by its mailbox's identity"
        )]
        let mut held: HashMap<_, _> = old
            .seats
            .into_iter()
            .filter_map(|seat| Some((seat.session.clone(), (seat.connection?, seat))))
            .collect();
        self.connections
            .values_mut()
            .for_each(|connection| connection.seats.clear());
        for (position, seat) in self.board.seats.iter_mut().enumerate() {
            let Some((id, old)) = held.get(&seat.session) else {
                continue;
            };
            if let Some(connection) = self
                .connections
                .get_mut(id)
                .filter(|connection| seat.master().admission.admits(&connection.peer))
            {
                // A changed outstation is heard afresh, which renews its keep-alive.
                (seat.connection, seat.heard) =
                    (Some(*id), old.heard && Arc::ptr_eq(&old.plan, &seat.plan));
                connection.seats.insert(position);
                held.remove(&seat.session);
            }
        }
        held.into_iter()
            .for_each(|(session, (id, _))| session.do_send(SessionInput::Detach(id)));
        self.set_hops(hops);
        if self
            .modbus
            .as_ref()
            .is_some_and(|name| self.board.seats.iter().all(|seat| seat.plan.name() != name))
        {
            self.set_modbus(None);
        }
        self.adopt_orphans();
        if self.opener.is_none() {
            self.start_opener(Duration::ZERO);
        }
    }

    fn start_opener(&mut self, pause: Duration) {
        let (channel, stats, name) = (
            self.address.clone(),
            self.stats.clone(),
            self.plan.name.clone(),
        );
        self.opener = match (&self.socket, &self.plan.wire) {
            (Listening::Tcp(listener), _) => {
                let listener = listener.clone();
                Some(Task::spawn(async move {
                    loop {
                        let failed =
                            |error| warn(&name, &stats.cut_off(Refusal::AcceptFailed), &error);
                        let (socket, address) = tcp::accept(&listener, failed).await;
                        channel.do_send(ChannelInput::Accepted(socket, address));
                    }
                }))
            }
            (Listening::Udp(socket), Wire::Udp { peer, .. }) => Some(Task::spawn(udp::serve(
                socket.clone(),
                *peer,
                move |stream, address| {
                    channel.do_send(ChannelInput::Opened(Ok((
                        Box::new(stream),
                        Peer {
                            address: Some(address),
                            certificate: None,
                        },
                    ))));
                },
            ))),
            (Listening::None, Wire::Dial(dial)) => {
                let mut dial = dial.clone();
                // An address that connects and never speaks must not keep the next from being tried.
                if let Dial::Network { targets, .. } = &mut dial {
                    let first = self.attempts.1 % targets.len().max(1);
                    targets.rotate_left(first);
                }
                let max_stall = self.max_stall();
                Some(Task::spawn(async move {
                    tokio::time::sleep(pause).await;
                    let dialer = Dialer {
                        dial: &dial,
                        timeout: HANDSHAKE_TIMEOUT,
                    };
                    let opened = dialer.open_with_max_stall(max_stall).await;
                    channel.do_send(ChannelInput::Opened(opened));
                }))
            }
            _ => None,
        };
    }

    fn redial(&mut self) {
        if let Wire::Dial(_) = self.plan.wire {
            self.start_opener(self.plan.retry.pause(self.attempts.0));
            self.attempts.0 += 1;
        }
    }

    pub(super) fn stop_accepting(&mut self) {
        // The UDP task also carries what its peers send.
        self.opener
            .take_if(|_| !matches!(self.socket, Listening::Udp(_)));
        self.socket = Listening::Stopped;
    }

    pub(super) fn accept(&mut self, socket: TcpStream, address: SocketAddr) {
        if let Some(patience) = self.max_stall() {
            tcp::drop_if_stalled(&socket, patience);
        }
        let peer = Peer {
            address: Some(address),
            certificate: None,
        };
        let Some(tls) = self.plan.wire.tls().cloned() else {
            let (stream, writer) = tcp::share_writer(socket);
            if let Some(connection) = self
                .add_ready(stream, peer)
                .and_then(|id| self.connections.get(&id))
            {
                connection.outlet.write_directly_to(writer);
            }
            return;
        };
        let secured = peer.clone();
        self.add(peer, async move |link: Link| {
            match tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(socket))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok((stream, certificate)) => {
                    let peer = Peer {
                        certificate,
                        ..secured
                    };
                    link.outlet
                        .channel
                        .do_send(ChannelInput::Secured(link.outlet.id, peer.clone()));
                    connection::run(link, stream, peer).await
                }
                Err(error) => {
                    link.outlet.stats.cut_off(Refusal::Tls);
                    warn(
                        &link.plan.name,
                        &format_args!("TLS with {secured} failed"),
                        &error,
                    );
                    error
                }
            }
        });
    }

    pub(super) fn opened(&mut self, result: io::Result<(Stream, Peer)>) {
        match result {
            Ok((stream, peer)) => {
                self.attempts.1 += 1;
                self.add_ready(stream, peer);
            }
            Err(error) => {
                let is_tls = error
                    .get_ref()
                    .is_some_and(|inner| inner.is::<rustls::Error>());
                self.stats.cut_off(if is_tls {
                    Refusal::Tls
                } else {
                    Refusal::OpenFailed
                });
                warn(
                    &self.plan.name,
                    &format_args!(
                        "cannot open {}, and will try again",
                        self.plan.wire.url(None)
                    ),
                    &error,
                );
                self.redial();
            }
        }
    }

    /// Adds a connection that needs no handshake.
    fn add_ready(&mut self, stream: Stream, peer: Peer) -> Option<ConnectionId> {
        let theirs = peer.clone();
        let id = self.add(peer.clone(), async move |link| {
            connection::run(link, stream, theirs).await
        })?;
        self.make_ready(id, peer);
        Some(id)
    }

    /// Starts a connection's task, unless a limit forbids it.
    fn add(
        &mut self,
        peer: Peer,
        serve: impl AsyncFnOnce(Link) -> io::Error + 'static,
    ) -> Option<ConnectionId> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let ip = peer.address.map(|address| address.ip());
        let crowded = ip
            .and_then(|ip| self.per_address.get(&ip))
            .is_some_and(|count| *count >= self.plan.max_connections_per_address);
        if crowded || self.connections.len() >= self.plan.max_connections {
            let refusal = self.stats.cut_off(if crowded {
                Refusal::AddressLimit
            } else {
                Refusal::ChannelLimit
            });
            warn(&self.plan.name, &format_args!("refused {peer}"), &refusal);
            return None;
        }
        ip.into_iter()
            .for_each(|ip| *self.per_address.entry(ip).or_default() += 1);
        let (id, (commands, inbox)) = (
            ConnectionId(NEXT.fetch_add(1, Relaxed)),
            mpsc::unbounded_channel(),
        );
        let (channel, stats, max_unread) = (
            self.address.clone(),
            self.stats.clone(),
            self.plan.max_unread as u64,
        );
        let (socket, unread) = Default::default();
        let outlet = Arc::new(Outlet {
            id,
            channel,
            stats,
            commands,
            socket,
            unread,
            max_unread,
        });
        let link = Link {
            outlet: outlet.clone(),
            plan: self.plan.clone(),
            commands: inbox,
            first_frame_by: (!self.has_sole_peer())
                .then(|| clock::mono() + self.plan.first_frame_timeout),
        };
        let ended = outlet.clone();
        let task = Task::spawn(async move {
            let cause = std::panic::AssertUnwindSafe(serve(link))
                .catch_unwind()
                .await;
            ended.channel.do_send(ChannelInput::Closed(
                id,
                cause.unwrap_or_else(|_| io::Error::other("its task panicked")),
            ));
        });
        let connection = Connection {
            peer,
            outlet,
            seats: BTreeSet::new(),
            ready: false,
            spoke: false,
            open: Arc::default(),
            _task: task,
        };
        self.connections.insert(id, connection);
        self.stats.opened.increment();
        self.stats.connections.set(self.connections.len() as u64);
        Some(id)
    }

    pub(super) fn make_ready(&mut self, id: ConnectionId, peer: Peer) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        if COMINGS_AND_GOINGS.allows() {
            tracing::info!(channel = &*self.plan.name, %peer, "connected");
        }
        (connection.peer, connection.ready) = (peer, true);
        self.silent.insert(id);
        if self.modbus.is_some() {
            return connection.outlet.command(Command::Modbus(true));
        }
        let connection = &self.connections[&id];
        if let Some((seat, master)) = self
            .board
            .presumed(&connection.peer)
            .and_then(|seat| Some((seat, seat.master().address?)))
        {
            self.keep_alive(connection, seat, master);
        }
        self.adopt(id);
    }

    pub(super) fn close(&mut self, id: ConnectionId, cause: &io::Error) {
        let Some(connection) = self.connections.remove(&id) else {
            return;
        };
        if connection.ready && COMINGS_AND_GOINGS.allows() {
            tracing::info!(channel = &*self.plan.name, peer = %connection.peer, %cause, "disconnected");
        }
        self.silent.remove(&id);
        self.stats.connections.set(self.connections.len() as u64);
        if let Some(ip) = connection.peer.address.map(|address| address.ip())
            && self
                .per_address
                .get_mut(&ip)
                .is_some_and(|count| std::mem::replace(count, *count - 1) == 1)
        {
            self.per_address.remove(&ip);
        }
        for &position in &connection.seats {
            let seat = &mut self.board.seats[position];
            seat.connection = None;
            seat.session.do_send(SessionInput::Detach(id));
            // A master that a passing visitor displaced gets its session back.
            if let Some(previous) = seat
                .previous
                .take()
                .filter(|previous| self.connections.contains_key(previous))
            {
                self.attach(position, previous);
            }
        }
        if !connection.seats.is_empty() {
            self.adopt_orphans();
        }
        self.redial();
    }

    pub(super) fn close_all(&mut self, cause: &str) {
        self.silent.clear();
        self.board
            .seats
            .iter_mut()
            .for_each(|seat| seat.previous = None);
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            self.close(id, &io::Error::other(cause));
        }
    }

    /// A UDP peer never hangs up, so it is forgotten once nothing depends on it.
    pub(super) fn close_if_spare(&mut self, id: ConnectionId) {
        let spare = matches!(self.plan.wire, Wire::Udp { peer: None, .. })
            && self
                .connections
                .get(&id)
                .is_some_and(|connection| connection.seats.is_empty())
            && !self.routed.values().any(|routed| *routed == id);
        if spare {
            self.close(id, &io::Error::other("it has no session"));
        }
    }

    /// Only one peer can be on this wire, so it is every master's.
    fn has_sole_peer(&self) -> bool {
        matches!(
            self.plan.wire,
            Wire::Dial(_) | Wire::Udp { peer: Some(_), .. }
        )
    }

    /// A serial line and a fixed UDP peer have no connection that a keep-alive could usefully close.
    pub(super) fn keep_alive(&self, connection: &Connection, seat: &Seat, master: Address) {
        let pointless = self.plan.wire.serial().is_some()
            || self.plan.wire.is_datagram() && self.has_sole_peer();
        if let Some(probe) = seat.probe(master).filter(|_| !pointless) {
            connection.outlet.command(Command::KeepAlive(probe.into()));
        }
    }

    pub(super) fn adopt_orphans(&mut self) {
        let sole = self
            .connections
            .keys()
            .next()
            .filter(|_| self.has_sole_peer());
        if let Some(&id) = sole
            .or(self.silent.last())
            .filter(|_| self.modbus.is_none())
        {
            self.adopt(id);
        }
    }

    fn adopt(&mut self, id: ConnectionId) {
        let orphans = self
            .connections
            .get(&id)
            .map(|connection| self.board.adoptable(&connection.peer, self.has_sole_peer()));
        orphans
            .into_iter()
            .flatten()
            .for_each(|position| self.attach(position, id));
    }

    pub(super) fn attach(&mut self, position: usize, id: ConnectionId) {
        let seat = &mut self.board.seats[position];
        let from = seat.connection.replace(id);
        if from == Some(id) {
            return;
        }
        (seat.previous, seat.heard) = (from.filter(|_| seat.heard), false);
        let turnaround = self.plan.wire.serial().map(|serial| serial.reply_delay);
        if let Some(connection) = self.connections.get_mut(&id) {
            seat.session.do_send(SessionInput::Attach(Attachment {
                outlet: connection.outlet.clone(),
                turnaround,
            }));
            connection.seats.insert(position);
        }
        if let Some(from) = from {
            self.connections
                .entry(from)
                .and_modify(|connection| _ = connection.seats.remove(&position));
            self.close_if_spare(from);
        }
    }
}

fn warn(channel: &str, what: &dyn std::fmt::Display, cause: &io::Error) {
    if FAILURES.allows() {
        tracing::warn!(channel, %cause, "{what}");
    }
}
