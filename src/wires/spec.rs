//! Descriptions of wires, as a configuration or a command line gives them.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::modem::Modem;
use super::target::{Scheme, Target};
use super::tls::Tls;
use crate::protocol::named_enum;

named_enum! {
    Parity {
        None = "none",
        Even = "even",
        Odd = "odd",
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
    /// The least silence between hearing and sending.
    pub reply_delay: Duration,
    pub modem: Option<Modem>,
}

impl Serial {
    /// Eight data bits, no parity and one stop bit.
    pub fn plain(path: PathBuf, baud: u32) -> Self {
        Self {
            path,
            baud,
            parity: Parity::None,
            stop_bits: 1,
            rs485: false,
            frame_timeout: Duration::from_secs(1),
            reply_delay: Duration::ZERO,
            modem: None,
        }
    }

    /// How long this many octets take on the wire.
    pub fn wire_time(&self, octets: usize) -> Duration {
        const START_AND_DATA_BITS: u64 = 1 + 8;
        let parity_bits = u64::from(self.parity != Parity::None);
        let bits = START_AND_DATA_BITS + parity_bits + u64::from(self.stop_bits);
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
        match self {
            Self::Serial(serial) => Some(serial),
            Self::Network { .. } => None,
        }
    }

    pub fn tls(&self) -> Option<&Tls> {
        match self {
            Self::Network { tls, .. } => tls.as_ref(),
            Self::Serial(_) => None,
        }
    }

    /// The same wire once for each of its addresses, with that one alone.
    pub fn each_address(&self) -> Vec<Self> {
        let Self::Network { targets, tls, bind } = self else {
            return vec![self.clone()];
        };
        let alone = |target: &Target| Self::Network {
            targets: vec![target.clone()],
            tls: tls.clone(),
            bind: *bind,
        };
        targets.iter().map(alone).collect()
    }

    pub fn has_fallback(&self) -> bool {
        matches!(self, Self::Network { targets, .. } if targets.len() > 1)
    }

    pub fn is_datagram(&self) -> bool {
        match self {
            Self::Serial(_) => false,
            Self::Network { targets, .. } => {
                targets.iter().any(|target| target.scheme == Scheme::Udp)
            }
        }
    }
}

impl fmt::Display for Dial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(serial) => write!(f, "serial://{}", serial.path.display()),
            Self::Network { targets, .. } => {
                let urls: Vec<_> = targets.iter().map(Target::to_string).collect();
                f.write_str(&urls.join(", "))
            }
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
        match self {
            Self::Dial(dial) => dial.serial(),
            Self::Listen { .. } | Self::Udp { .. } => None,
        }
    }

    pub fn is_datagram(&self) -> bool {
        match self {
            Self::Listen { .. } => false,
            Self::Udp { .. } => true,
            Self::Dial(dial) => dial.is_datagram(),
        }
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
                    targets: their_targets,
                    bind: their_bind,
                    ..
                }),
            ) => targets == their_targets && bind == their_bind,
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
