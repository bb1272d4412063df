//! How a channel gets its streams: by accepting, by dialling, or from a UDP socket.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tracing::Instrument;

use super::connection::{self, ConnectionSetup};
use super::socket::Listening;
use super::stats::warn_of_failure;
use super::{Channel, ChannelInput, Refusal};
use crate::actors::driver::OwnedTask;
use crate::wires::tls::Tls;
use crate::wires::{Dial, Dialer, Peer, Stream, Wire, tcp, udp};

/// For a TCP connect or a TLS handshake.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// What dialling has come to since a peer last spoke.
#[derive(Default)]
pub(super) struct DialAttempts {
    /// Each lengthens the pause before the next.
    redials: u32,
    connected: usize,
}

impl Channel {
    /// Starts the task that accepts or dials. Only dialling waits for `pause`.
    pub(super) fn start_opener(&mut self, pause: Duration) {
        self.opener = match (&self.socket, &self.plan.wire) {
            (Listening::Tcp(listener), _) => Some(self.spawn_acceptor(listener.clone())),
            (Listening::Udp(socket), Wire::Udp { peer, .. }) => {
                Some(self.spawn_udp(socket.clone(), *peer))
            }
            (Listening::None, Wire::Dial(dial)) => Some(self.spawn_dialer(dial.clone(), pause)),
            _ => None,
        };
    }

    fn spawn_acceptor(&self, listener: Arc<TcpListener>) -> OwnedTask {
        let channel = self.address.clone();
        let stats = self.stats.clone();
        let name = self.plan.name.clone();
        OwnedTask::spawn(async move {
            let failed = |error| {
                let refusal = stats.cut_off(Refusal::AcceptFailed);
                warn_of_failure(&name, &refusal, &error);
            };
            loop {
                let (socket, address) = tcp::accept(&listener, &failed).await;
                channel.do_send(ChannelInput::Accepted(socket, address));
            }
        })
    }

    fn spawn_udp(&self, socket: Arc<UdpSocket>, fixed_peer: Option<SocketAddr>) -> OwnedTask {
        let channel = self.address.clone();
        OwnedTask::spawn(udp::serve(socket, fixed_peer, move |stream, address| {
            let stream: Stream = Box::new(stream);
            channel.do_send(ChannelInput::Opened(Ok((stream, peer_at(address)))));
        }))
    }

    fn spawn_dialer(&self, mut dial: Dial, pause: Duration) -> OwnedTask {
        // An address that connects and never speaks must not keep the next from being tried.
        if let Dial::Network { targets, .. } = &mut dial {
            let first = self.attempts.connected % targets.len().max(1);
            targets.rotate_left(first);
        }
        let channel = self.address.clone();
        let max_stall = self.max_stall();
        let dialling = async move {
            tokio::time::sleep(pause).await;
            let dialer = Dialer {
                dial: &dial,
                timeout: HANDSHAKE_TIMEOUT,
            };
            let opened = dialer.open_with_max_stall(max_stall).await;
            channel.do_send(ChannelInput::Opened(opened));
        };
        let span = tracing::debug_span!(parent: None, "channel", channel = &*self.plan.name);
        OwnedTask::spawn(dialling.instrument(span))
    }

    /// Does nothing on a channel that listens.
    pub(super) fn redial(&mut self, cause: &io::Error) {
        let Wire::Dial(_) = self.plan.wire else {
            return;
        };
        let pause = self.plan.retry.pause(self.attempts.redials);
        self.start_opener(pause);
        self.attempts.redials += 1;
        if self.opener.is_some() {
            tracing::debug!(attempt = self.attempts.redials, ?pause, %cause, "will dial again");
        }
    }

    pub(super) fn stop_accepting(&mut self) {
        // The UDP task also carries what its peers send.
        if !matches!(self.socket, Listening::Udp(_)) {
            self.opener = None;
        }
        self.socket = Listening::Stopped;
    }

    pub(super) fn accept(&mut self, socket: TcpStream, address: SocketAddr) {
        if let Some(patience) = self.max_stall() {
            tcp::drop_if_stalled(&socket, patience);
        }
        let peer = peer_at(address);
        if let Some(tls) = self.plan.wire.tls().cloned() {
            self.add(peer.clone(), async move |setup| {
                secure_and_run(setup, &tls, socket, peer).await
            });
            return;
        }
        let (stream, writer) = tcp::share_writer(socket);
        let added = self.add_ready(stream, peer);
        if let Some(connection) = added.and_then(|id| self.connections.get(&id)) {
            connection.outlet.write_directly_to(writer);
        }
    }

    pub(super) fn opened(&mut self, result: io::Result<(Stream, Peer)>) {
        match result {
            Ok((stream, peer)) => {
                self.attempts.connected += 1;
                self.add_ready(stream, peer);
            }
            Err(error) => {
                let refusal = match error.get_ref() {
                    Some(inner) if inner.is::<rustls::Error>() => Refusal::Tls,
                    _ => Refusal::OpenFailed,
                };
                self.stats.cut_off(refusal);
                let url = self.plan.wire.url(None);
                let what = format_args!("cannot open {url}, and will try again");
                warn_of_failure(&self.plan.name, &what, &error);
                self.redial(&error);
            }
        }
    }
}

fn peer_at(address: SocketAddr) -> Peer {
    Peer {
        address: Some(address),
        certificate: None,
    }
}

/// Serves an accepted socket after its TLS handshake, and returns why it ended.
async fn secure_and_run(
    setup: ConnectionSetup,
    tls: &Tls,
    socket: TcpStream,
    mut peer: Peer,
) -> io::Error {
    let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await;
    match handshake.unwrap_or_else(|late| Err(late.into())) {
        Ok((stream, certificate)) => {
            peer.certificate = certificate;
            let secured = ChannelInput::Secured(setup.outlet.id, peer.clone());
            setup.outlet.channel.do_send(secured);
            connection::run(setup, stream, peer).await
        }
        Err(error) => {
            setup.outlet.stats.cut_off(Refusal::Tls);
            let what = format_args!("TLS with {peer} failed");
            warn_of_failure(&setup.plan.name, &what, &error);
            error
        }
    }
}
