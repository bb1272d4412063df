//! What every wire gives once it is open.

use tokio::io::{AsyncRead, AsyncWrite};

/// Anything that can be both read and written.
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

/// Whether `allow_from` lets this address in. With no networks it lets in any, and a wire with none.
pub fn is_allowed(networks: &[ipnet::IpNet], address: Option<std::net::SocketAddr>) -> bool {
    let is_listed = |ip| networks.iter().any(|network| network.contains(&ip));
    networks.is_empty() || address.is_some_and(|address| is_listed(address.ip().to_canonical()))
}

impl std::fmt::Display for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.address {
            Some(address) => address.fmt(f),
            None => f.write_str("serial line"),
        }
    }
}
