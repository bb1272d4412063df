//! The wires that DNP3 and Modbus travel on, each presented as a stream of octets.

pub mod bus;
mod dial;
pub mod modem;
mod serial;
mod spec;
pub mod tcp;
pub mod tls;
mod trust;
pub mod udp;

pub use dial::{Backoff, Dialer};
pub use spec::{Dial, Parity, Scheme, Serial, Target, Wire};
use tokio::io::{AsyncRead, AsyncWrite};

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

pub type Stream = Box<dyn Duplex>;

/// Who is at the other end, as far as the wire can tell.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub address: Option<std::net::SocketAddr>,
    /// The certificate that it proved to hold, in DER.
    pub certificate: Option<Vec<u8>>,
}

impl std::fmt::Display for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.address {
            Some(address) => address.fmt(f),
            None => f.write_str("serial line"),
        }
    }
}
