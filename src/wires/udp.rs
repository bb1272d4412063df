//! UDP as a stream: a read is one datagram, and each frame written goes in a datagram of its own.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use crate::protocol::link::{LENGTH_AT, START, frame_length};

/// Holds the frames of a whole fragment.
pub const MAX_DATAGRAM: usize = 4096;
/// Datagrams that wait for one peer's connection; more are dropped, as the network might have.
const PEER_BACKLOG: usize = 64;
/// Peers whose connections have closed are forgotten once there are at least this many peers.
const FIRST_SWEEP: usize = 64;

pub fn bind(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// The socket is never connected, so a peer that is absent causes no error and the port stays
/// bound.
pub struct Datagrams {
    socket: Arc<UdpSocket>,
    peer: SocketAddr,
    /// The peer's share of a socket that others use too; `None` if the socket is this stream's
    /// alone.
    inbox: Option<mpsc::Receiver<Vec<u8>>>,
}

pub fn connect(peer: SocketAddr, local: Option<SocketAddr>) -> io::Result<Datagrams> {
    let any = if peer.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let local = local.unwrap_or(SocketAddr::new(any, 0));
    let socket = UdpSocket::from_std(bind(local)?)?;
    Ok(Datagrams {
        socket: Arc::new(socket),
        peer,
        inbox: None,
    })
}

/// Gives each peer that sends to `socket` a stream of its own. With `fixed`, that is the only peer.
pub async fn serve(
    socket: Arc<UdpSocket>,
    fixed: Option<SocketAddr>,
    mut opened: impl FnMut(Datagrams, SocketAddr),
) {
    let mut open = |peer| {
        let (sender, inbox) = mpsc::channel(PEER_BACKLOG);
        let stream = Datagrams {
            socket: socket.clone(),
            peer,
            inbox: Some(inbox),
        };
        opened(stream, peer);
        sender
    };
    let mut peers = HashMap::new();
    // A fixed peer can be sent to before it has said anything.
    if let Some(peer) = fixed {
        peers.insert(peer, open(peer));
    }
    let mut buffer = vec![0; MAX_DATAGRAM];
    let mut sweep_at = FIRST_SWEEP;
    loop {
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        let datagram = &buffer[..length];
        let is_stranger = fixed.is_some_and(|peer| peer.ip() != from.ip().to_canonical());
        if is_stranger || !datagram.starts_with(&START) {
            continue;
        }
        let peer = fixed.unwrap_or(from);
        if peers.get(&peer).is_none_or(mpsc::Sender::is_closed) {
            // Sweeping only when the map has doubled keeps the cost for each new peer constant.
            if peers.len() >= sweep_at {
                peers.retain(|_, sender| !sender.is_closed());
                sweep_at = FIRST_SWEEP.max(2 * peers.len());
            }
            peers.insert(peer, open(peer));
        }
        // A datagram that finds the inbox full is lost like any other.
        let _ = peers[&peer].try_send(datagram.to_vec());
    }
}

impl AsyncRead for Datagrams {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(inbox) = &mut self.inbox {
            let datagram = ready!(inbox.poll_recv(cx)).unwrap_or_default();
            buffer.put_slice(&datagram[..datagram.len().min(buffer.remaining())]);
            return Poll::Ready(Ok(()));
        }
        let start = buffer.filled().len();
        loop {
            let from = ready!(self.socket.poll_recv_from(cx, buffer))?;
            // An empty datagram would read as the end of the stream.
            let is_empty = buffer.filled().len() == start;
            if from.ip() == self.peer.ip() && !is_empty {
                return Poll::Ready(Ok(()));
            }
            buffer.set_filled(start);
        }
    }
}

impl AsyncWrite for Datagrams {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // Only the first frame is taken, so the caller writes the next one by itself.
        let length = match bytes.get(LENGTH_AT) {
            Some(&length) => frame_length(length).min(bytes.len()),
            None => bytes.len(),
        };
        // A datagram that cannot be sent is lost like any other.
        let _ = ready!(self.socket.poll_send_to(cx, &bytes[..length], self.peer));
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
