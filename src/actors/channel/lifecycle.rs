//! How connections come and go, within the channel's limits.

use std::io;
use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tracing::Instrument;

use super::connection::{self, ConnectionSetup};
use super::outlet::{ConnectionInput, Outlet};
use super::stats::warn_of_failure;
use super::{Channel, ChannelInput, ConnectionHandle, ConnectionId, Refusal};
use crate::actors::driver::OwnedTask;
use crate::clock;
use crate::logging::RateLimit;
use crate::wires::{Peer, Stream, Wire};

static COMINGS_AND_GOINGS: RateLimit = RateLimit::new(100);

impl Channel {
    /// Adds a connection that needs no handshake.
    pub(super) fn add_ready(&mut self, stream: Stream, peer: Peer) -> Option<ConnectionId> {
        let tasks_peer = peer.clone();
        let id = self.add(peer.clone(), async move |setup| {
            connection::run(setup, stream, tasks_peer).await
        })?;
        self.make_ready(id, peer);
        Some(id)
    }

    /// Starts a connection's task, unless a limit forbids it.
    pub(super) fn add(
        &mut self,
        peer: Peer,
        serve: impl AsyncFnOnce(ConnectionSetup) -> io::Error + 'static,
    ) -> Option<ConnectionId> {
        if let Err(refusal) = self.check_limits(&peer) {
            let cause = self.stats.cut_off(refusal);
            warn_of_failure(&self.plan.name, &format_args!("refused {peer}"), &cause);
            return None;
        }
        if let Some(ip) = ip_of(&peer) {
            *self.per_address.entry(ip).or_default() += 1;
        }
        let id = ConnectionId::next();
        let setup = self.set_up(id);
        let outlet = setup.outlet.clone();
        let channel = self.address.clone();
        let work = async move {
            let ended = AssertUnwindSafe(serve(setup)).catch_unwind().await;
            let cause = ended.unwrap_or_else(|_| io::Error::other("its task panicked"));
            channel.do_send(ChannelInput::Closed(id, cause));
        };
        let span = tracing::debug_span!("connection", %peer);
        let connection = ConnectionHandle {
            peer,
            outlet,
            ready: false,
            spoke: false,
            open: Arc::default(),
            _task: OwnedTask::spawn(work.instrument(span)),
        };
        self.connections.insert(id, connection);
        self.stats.opened.increment();
        self.stats.connections.set(self.connections.len() as u64);
        Some(id)
    }

    fn check_limits(&self, peer: &Peer) -> Result<(), Refusal> {
        let from_there = ip_of(peer).and_then(|ip| self.per_address.get(&ip));
        if from_there.is_some_and(|count| *count >= self.plan.max_connections_per_address) {
            return Err(Refusal::AddressLimit);
        }
        if self.connections.len() >= self.plan.max_connections {
            return Err(Refusal::ChannelLimit);
        }
        Ok(())
    }

    fn set_up(&self, id: ConnectionId) -> ConnectionSetup {
        let (sender, receiver) = mpsc::unbounded_channel();
        let outlet = Outlet {
            id,
            channel: self.address.clone(),
            stats: self.stats.clone(),
            inputs: sender,
            socket: Default::default(),
            unread: Default::default(),
            max_unread: self.plan.max_unread as u64,
        };
        // A sole peer keeps nobody else out, so it may stay silent.
        let first_frame_by = if self.has_sole_peer() {
            None
        } else {
            Some(clock::mono() + self.plan.first_frame_timeout)
        };
        ConnectionSetup {
            outlet: Arc::new(outlet),
            plan: self.plan.clone(),
            inputs: receiver,
            first_frame_by,
        }
    }

    pub(super) fn make_ready(&mut self, id: ConnectionId, peer: Peer) {
        let Some(connection) = self.connections.get_mut(&id) else {
            return;
        };
        if COMINGS_AND_GOINGS.allows() {
            tracing::info!(channel = &*self.plan.name, %peer, "connected");
        }
        connection.peer = peer.clone();
        connection.ready = true;
        if self.modbus.is_some() {
            connection.outlet.tell(ConnectionInput::SpeakModbus);
        }
        self.board.handle_ready(id, peer);
        self.flush_board();
    }

    pub(super) fn close(&mut self, id: ConnectionId, cause: &io::Error) {
        let Some(connection) = self.connections.remove(&id) else {
            return;
        };
        let peer = &connection.peer;
        if connection.ready && COMINGS_AND_GOINGS.allows() {
            tracing::info!(channel = &*self.plan.name, %peer, %cause, "disconnected");
        }
        self.stats.connections.set(self.connections.len() as u64);
        if let Some(ip) = ip_of(peer)
            && let Some(count) = self.per_address.get_mut(&ip)
        {
            *count -= 1;
            if *count == 0 {
                self.per_address.remove(&ip);
            }
        }
        self.board.handle_closed(id);
        self.flush_board();
        self.redial(cause);
    }

    pub(super) fn close_all(&mut self, cause: &str) {
        self.board.handle_all_closed();
        self.flush_board();
        let ids: Vec<_> = self.connections.keys().copied().collect();
        for id in ids {
            self.close(id, &io::Error::other(cause));
        }
    }

    /// A UDP peer never hangs up, so it is forgotten once nothing depends on it.
    pub(super) fn close_if_spare(&mut self, id: ConnectionId) {
        let is_spare = matches!(self.plan.wire, Wire::Udp { peer: None, .. })
            && !self.board.has_sessions_on(id)
            && !self.routed.values().any(|routed| *routed == id);
        if is_spare {
            self.close(id, &io::Error::other("it has no session"));
        }
    }
}

fn ip_of(peer: &Peer) -> Option<IpAddr> {
    peer.address.map(|address| address.ip())
}
