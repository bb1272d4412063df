//! The socket that a channel listens on.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::{TcpListener, UdpSocket};

use crate::wires::{Wire, tcp, udp};

/// A socket that was bound before anything started.
pub enum Socket {
    Tcp(std::net::TcpListener),
    Udp(std::net::UdpSocket),
    /// The channel dials.
    None,
}

/// The socket, once it belongs to the channel's thread.
pub(super) enum Listening {
    Tcp(Arc<TcpListener>),
    Udp(Arc<UdpSocket>),
    /// The channel dials.
    None,
    /// The channel neither accepts nor dials any more.
    Stopped,
}

impl Socket {
    pub fn bind(wire: &Wire) -> io::Result<Self> {
        match wire {
            Wire::Listen { address, .. } => tcp::bind(*address).map(Self::Tcp),
            Wire::Udp { address, .. } => udp::bind(*address).map(Self::Udp),
            Wire::Dial(_) => Ok(Self::None),
        }
    }

    pub fn local_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(socket) => socket.local_addr().ok(),
            Self::Udp(socket) => socket.local_addr().ok(),
            Self::None => None,
        }
    }

    /// Hands the socket to this thread's runtime.
    pub(super) fn register(self) -> Listening {
        match self.try_register() {
            Ok(listening) => listening,
            Err(error) => {
                tracing::error!(%error, "a listener cannot be started");
                Listening::Stopped
            }
        }
    }

    fn try_register(self) -> io::Result<Listening> {
        Ok(match self {
            Self::Tcp(socket) => Listening::Tcp(TcpListener::from_std(socket)?.into()),
            Self::Udp(socket) => Listening::Udp(UdpSocket::from_std(socket)?.into()),
            Self::None => Listening::None,
        })
    }
}
