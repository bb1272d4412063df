//! A port that devices dial in to, of which one connection is used at a time.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use ipnet::IpNet;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use super::tls::Tls;
use super::{Stream, is_allowed, tcp};
use crate::logging::RateLimit;

/// Connections that may wait for their turn. A newer one closes the oldest.
const MAX_WAITING: usize = 4;
/// What is read of a connection while it waits.
const MAX_UNREAD: usize = 8192;
/// While this many handshakes are under way, further connections are closed.
const MAX_HANDSHAKES: usize = 16;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Callers {
    listener: TcpListener,
    tls: Option<Tls>,
    /// Any address is let in if this is empty.
    networks: Vec<IpNet>,
    handshakes: FuturesUnordered<LocalBoxFuture<'static, Option<Stream>>>,
    /// Oldest first.
    waiting: VecDeque<Caller>,
}

struct Caller {
    stream: Stream,
    /// What it has sent while it waited. Its close is behind that.
    unread: Vec<u8>,
}

impl Caller {
    fn is_open(&mut self) -> bool {
        let mut buffer = [0; 512];
        while self.unread.len() < MAX_UNREAD {
            match self.stream.read(&mut buffer).now_or_never() {
                None => break,
                Some(Ok(0) | Err(_)) => return false,
                Some(Ok(length)) => self.unread.extend_from_slice(&buffer[..length]),
            }
        }
        true
    }

    fn into_stream(self) -> Stream {
        let (reader, writer) = tokio::io::split(self.stream);
        Box::new(tokio::io::join(
            io::Cursor::new(self.unread).chain(reader),
            writer,
        ))
    }
}

impl Callers {
    pub fn bind(address: SocketAddr, tls: Option<Tls>, networks: Vec<IpNet>) -> io::Result<Self> {
        Ok(Self {
            listener: TcpListener::from_std(tcp::bind(address)?)?,
            tls,
            networks,
            handshakes: FuturesUnordered::new(),
            waiting: VecDeque::new(),
        })
    }

    /// Resolves when one more connection is waiting. Safe to cancel.
    pub async fn arrival(&mut self) {
        loop {
            tokio::select! {
                biased;
                Some(shaken) = self.handshakes.next() => {
                    if let Some(stream) = shaken {
                        self.keep(stream);
                        return;
                    }
                }
                (socket, peer) = tcp::accept(&self.listener, |cause| refuse(None, &cause)) => {
                    self.admit(socket, peer);
                }
            }
        }
    }

    pub fn has_waiting(&mut self) -> bool {
        // A probe that has hung up must not take a device's place.
        self.waiting.retain_mut(Caller::is_open);
        !self.waiting.is_empty()
    }

    /// The newest connection that is still open.
    pub fn take(&mut self) -> Option<Stream> {
        if !self.has_waiting() {
            return None;
        }
        self.waiting.pop_back().map(Caller::into_stream)
    }

    fn keep(&mut self, stream: Stream) {
        if self.has_waiting() && self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(Caller {
            stream,
            unread: Vec::new(),
        });
    }

    fn admit(&mut self, socket: TcpStream, peer: SocketAddr) {
        if !is_allowed(&self.networks, Some(peer)) {
            refuse(Some(peer), &"its address is not in `allow_from`");
        } else if self.handshakes.len() >= MAX_HANDSHAKES {
            refuse(Some(peer), &"too many handshakes are under way");
        } else {
            let handshake = shake_hands(socket, peer, self.tls.clone());
            self.handshakes.push(handshake.boxed_local());
        }
    }
}

async fn shake_hands(socket: TcpStream, peer: SocketAddr, tls: Option<Tls>) -> Option<Stream> {
    let Some(tls) = tls else {
        return Some(Box::new(socket));
    };
    let shaken = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await;
    match shaken.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok((stream, _certificate)) => Some(stream),
        Err(cause) => {
            refuse(Some(peer), &cause);
            None
        }
    }
}

fn refuse(peer: Option<SocketAddr>, cause: &dyn std::fmt::Display) {
    static LINES: RateLimit = RateLimit::new(5);
    if LINES.allows() {
        let peer = peer.map(|peer| peer.to_string());
        tracing::warn!(peer, %cause, "refused a connection to a listening source");
    }
}
