//! Network addresses, as URLs spell them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::protocol::named_enum;
use crate::units::choose;

/// The port that is registered for DNP3 over TLS.
const TLS_PORT: u16 = 19_999;

named_enum! {
    Scheme {
        Tcp = "tcp",
        Tls = "tls",
        Udp = "udp",
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error("{url:?} is not an address; write one such as tcp://127.0.0.1:{default_port}")]
    Malformed { url: String, default_port: u16 },
    #[error("{0}")]
    Scheme(String),
    #[error("{0:?} is not a port; use 0 to 65535")]
    Port(String),
    #[error("{0:?} is not an IP address; use one such as 127.0.0.1, or 0.0.0.0 for all")]
    NotAnIp(String),
}

impl From<TargetError> for String {
    fn from(error: TargetError) -> Self {
        error.to_string()
    }
}

/// A network address with its scheme.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub scheme: Scheme,
    pub host: String,
    pub port: u16,
}

impl Target {
    /// Reads `scheme://host:port`. Without a port, TLS takes 19999 and the others `default_port`.
    pub fn parse(url: &str, default_port: u16) -> Result<Self, TargetError> {
        let malformed = || TargetError::Malformed {
            url: url.into(),
            default_port,
        };
        let (scheme, rest) = url.split_once("://").ok_or_else(malformed)?;
        let schemes = Scheme::ALL.map(|known| (known, known.name()));
        let scheme = choose(scheme, schemes).map_err(TargetError::Scheme)?;
        let (host, port) = split_port(rest.trim_end_matches('/'));
        let port = match port {
            Some(port) => port.parse().map_err(|_| TargetError::Port(port.into()))?,
            None if scheme == Scheme::Tls => TLS_PORT,
            None => default_port,
        };
        let host = bare_host(host).ok_or_else(malformed)?.into();
        Ok(Self { scheme, host, port })
    }

    /// The address to bind, which needs no name lookup.
    pub fn local(&self) -> Result<SocketAddr, TargetError> {
        let ip = match self.host.as_str() {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            host => host
                .parse()
                .map_err(|_| TargetError::NotAnIp(host.into()))?,
        };
        Ok(SocketAddr::new(ip, self.port))
    }
}

fn split_port(authority: &str) -> (&str, Option<&str>) {
    match authority.rsplit_once(':') {
        // A colon between brackets is part of an IPv6 address.
        Some((host, port)) if !authority.ends_with(']') => (host, Some(port)),
        _ => (authority, None),
    }
}

/// The host without its brackets, if it is well formed.
fn bare_host(host: &str) -> Option<&str> {
    let bracketed = host
        .strip_prefix('[')
        .and_then(|host| host.strip_suffix(']'));
    if let Some(ip) = bracketed {
        return ip.parse::<IpAddr>().is_ok().then_some(ip);
    }
    // Braces are for the `{n}` of a fleet.
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._{}".contains(c);
    (!host.is_empty() && host.chars().all(is_allowed)).then_some(host)
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scheme, host, port } = self;
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}
