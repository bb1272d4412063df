//! Descriptions of wires, as a configuration or a command line gives them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use super::modem::Modem;
use super::tls::Tls;
use crate::protocol::named_enum;

named_enum! {
    Scheme {
        Tcp = "tcp",
        Tls = "tls",
        Udp = "udp",
    }
}

named_enum! {
    Parity {
        None = "none",
        Even = "even",
        Odd = "odd",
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
    pub fn parse(url: &str, default_port: u16) -> Result<Self, String> {
        let wrong = || {
            format!("{url:?} is not an address; write one such as tcp://127.0.0.1:{default_port}")
        };
        let (scheme, rest) = url.split_once("://").ok_or_else(wrong)?;
        let scheme = crate::units::choose(scheme, Scheme::ALL.map(|known| (known, known.name())))?;
        let rest = rest.trim_end_matches('/');
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (
                host,
                port.parse()
                    .map_err(|_| format!("{port:?} is not a port; use 0 to 65535"))?,
            ),
            None => (
                rest,
                if scheme == Scheme::Tls {
                    19_999
                } else {
                    default_port
                },
            ),
        };
        let bracketed = host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'));
        let plain = |c: char| c.is_ascii_alphanumeric() || "-._{}".contains(c);
        match bracketed {
            Some(host) if host.parse::<IpAddr>().is_ok() => Ok(Self {
                scheme,
                host: host.into(),
                port,
            }),
            None if !host.is_empty() && host.chars().all(plain) => Ok(Self {
                scheme,
                host: host.into(),
                port,
            }),
            _ => Err(wrong()),
        }
    }

    /// The address to bind, which needs no name lookup.
    pub fn local(&self) -> Result<SocketAddr, String> {
        let ip = if self.host == "localhost" {
            Ok(Ipv4Addr::LOCALHOST.into())
        } else {
            self.host.parse::<IpAddr>()
        };
        ip.map(|ip| SocketAddr::new(ip, self.port)).map_err(|_| {
            format!(
                "{:?} is not an IP address; use one such as 127.0.0.1, or 0.0.0.0 for all",
                self.host
            )
        })
    }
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

#[derive(Clone, Debug, PartialEq)]
pub struct Serial {
    pub path: PathBuf,
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
    pub rs485: bool,
    /// The silence after which an unfinished frame is given up.
    pub frame_timeout: Duration,
    pub reply_delay: Duration,
    pub modem: Option<Modem>,
}

impl Serial {
    /// Eight data bits, no parity and one stop bit.
    pub fn plain(path: PathBuf, baud: u32) -> Self {
        let (frame_timeout, reply_delay) = (Duration::from_secs(1), Duration::ZERO);
        Self {
            path,
            baud,
            parity: Parity::None,
            stop_bits: 1,
            rs485: false,
            frame_timeout,
            reply_delay,
            modem: None,
        }
    }

    /// How long this many octets take on the wire.
    pub fn wire_time(&self, octets: usize) -> Duration {
        let bits = 9 + u64::from(self.parity != Parity::None) + u64::from(self.stop_bits);
        Duration::from_micros(octets as u64 * bits * 1_000_000 / u64::from(self.baud))
    }
}

/// A wire that the host opens itself.
#[derive(Clone, Debug, PartialEq)]
pub enum Dial {
    /// The targets are tried in order. `bind` is the local address for UDP.
    Network {
        targets: Vec<Target>,
        tls: Option<Tls>,
        bind: Option<SocketAddr>,
    },
    Serial(Serial),
}

impl Dial {
    pub fn serial(&self) -> Option<&Serial> {
        if let Self::Serial(serial) = self {
            Some(serial)
        } else {
            None
        }
    }

    pub fn is_datagram(&self) -> bool {
        matches!(self, Self::Network { targets, .. } if targets.iter().any(|target| target.scheme == Scheme::Udp))
    }
}

impl fmt::Display for Dial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(serial) => write!(f, "serial://{}", serial.path.display()),
            Self::Network { targets, .. } => f.write_str(
                &targets
                    .iter()
                    .map(Target::to_string)
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
        }
    }
}

/// The wire of a channel.
#[derive(Clone, Debug, PartialEq)]
pub enum Wire {
    Listen {
        address: SocketAddr,
        tls: Option<Tls>,
    },
    /// With `peer`, only that host is heard, and everything is sent to that address.
    Udp {
        address: SocketAddr,
        peer: Option<SocketAddr>,
    },
    Dial(Dial),
}

impl Wire {
    pub fn serial(&self) -> Option<&Serial> {
        if let Self::Dial(dial) = self {
            dial.serial()
        } else {
            None
        }
    }

    pub fn is_datagram(&self) -> bool {
        matches!(self, Self::Udp { .. }) || matches!(self, Self::Dial(dial) if dial.is_datagram())
    }

    pub fn tls(&self) -> Option<&Tls> {
        match self {
            Self::Listen { tls, .. } | Self::Dial(Dial::Network { tls, .. }) => tls.as_ref(),
            _ => None,
        }
    }

    /// The same socket or port, whatever the certificates.
    pub fn same_place(&self, other: &Self) -> bool {
        match (self, other) {
            (
                Self::Listen { address, .. },
                Self::Listen {
                    address: theirs, ..
                },
            )
            | (
                Self::Udp { address, .. },
                Self::Udp {
                    address: theirs, ..
                },
            ) => address == theirs,
            (
                Self::Dial(Dial::Network { targets, bind, .. }),
                Self::Dial(Dial::Network {
                    targets: t,
                    bind: b,
                    ..
                }),
            ) => targets == t && bind == b,
            _ => self == other,
        }
    }

    /// As a URL; `bound` replaces an address whose port the system chose.
    pub fn url(&self, bound: Option<SocketAddr>) -> String {
        match self {
            Self::Listen { address, tls: None } => format!("tcp://{}", bound.unwrap_or(*address)),
            Self::Listen { address, .. } => format!("tls://{}", bound.unwrap_or(*address)),
            Self::Udp { address, .. } => format!("udp://{}", bound.unwrap_or(*address)),
            Self::Dial(dial) => dial.to_string(),
        }
    }
}
