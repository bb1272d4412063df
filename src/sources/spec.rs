//! Descriptions of sources.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::{Poller, dnp3, modbus, replay};
use crate::wires::Dial;

/// What the rest of the host needs to know of a source's settings, whatever its protocol.
pub trait Protocol {
    /// The key that chooses it in the configuration.
    fn name(&self) -> &'static str;

    /// Sources can share a line only if they spell their frames alike.
    fn framing(&self) -> &'static str {
        self.name()
    }

    /// `None` if it needs no wire.
    fn dial(&self) -> Option<&Dial>;

    /// Tells the device from the others on its line.
    fn unit(&self) -> u16;

    /// How long it has to answer.
    fn timeout(&self) -> Duration;

    /// It keeps events of its own, which are gone once they have been confirmed.
    fn has_events(&self) -> bool {
        false
    }

    /// A poller for its line, with no sources yet.
    fn poller(&self) -> Box<dyn Poller>;
}

#[derive(Clone, Debug, PartialEq)]
pub enum Device {
    Modbus(modbus::ModbusDevice),
    Dnp3(dnp3::Dnp3Device),
    Replay(replay::Replay),
}

impl Deref for Device {
    type Target = dyn Protocol;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Modbus(device) => device,
            Self::Dnp3(device) => device,
            Self::Replay(device) => device,
        }
    }
}

/// What a device needs of whoever talks to it, whatever its protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Manners {
    /// Further tries of a read before the source is down.
    pub retries: u32,
    /// From opening the wire to the first request.
    pub connect_delay: Duration,
    /// From a reply to the next request.
    pub request_delay: Duration,
    /// The wire returns what was sent.
    pub echo: bool,
}

impl Manners {
    /// Those of a line, which must suit each of its sources.
    pub fn of_line<'a>(sources: impl IntoIterator<Item = &'a Source>) -> Self {
        let mut line = Self::default();
        for Source { manners, .. } in sources {
            line.connect_delay = line.connect_delay.max(manners.connect_delay);
            line.request_delay = line.request_delay.max(manners.request_delay);
            line.echo |= manners.echo;
        }
        line
    }
}

/// Where the host waits for a device that dials in.
#[derive(Clone, Debug, PartialEq)]
pub struct Listening {
    pub address: SocketAddr,
    /// The only networks that it may call from; empty for any.
    pub networks: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: Arc<str>,
    pub device: Device,
    pub manners: Manners,
    pub listening: Option<Listening>,
    /// Says which device this is, whatever it is called and however it is polled.
    pub address: Arc<str>,
}

/// The parts of a source's `address`.
struct Identity<'a> {
    protocol: &'a str,
    line: &'a str,
    unit: &'a str,
}

impl<'a> Identity<'a> {
    fn of(address: &'a str) -> Option<Self> {
        let (protocol, rest) = address.split_once(' ')?;
        let (line, unit) = rest.rsplit_once(' ')?;
        Some(Self {
            protocol,
            line,
            unit,
        })
    }

    fn paths(&self) -> impl Iterator<Item = &'a str> {
        self.line.split(", ")
    }
}

impl Source {
    pub fn new(
        name: Arc<str>,
        device: Device,
        manners: Manners,
        listening: Option<Listening>,
    ) -> Self {
        let mut source = Self {
            name,
            device,
            manners,
            listening,
            address: "".into(),
        };
        let device = &source.device;
        source.address = format!("{} {} {}", device.name(), source.line(), device.unit()).into();
        source
    }

    /// Whether its device is the one that had this `address`, give or take other paths to it.
    pub fn has_device(&self, address: &str) -> bool {
        let Some((ours, theirs)) = Identity::of(&self.address).zip(Identity::of(address)) else {
            return false;
        };
        let is_theirs = |path| theirs.paths().any(|their_path| their_path == path);
        ours.protocol == theirs.protocol && ours.unit == theirs.unit && ours.paths().any(is_theirs)
    }

    /// Sources with the same line share one connection or port.
    pub fn line(&self) -> String {
        match (self.device.dial(), &self.listening) {
            (Some(dial), Some(_)) => format!("listening on {dial}"),
            (Some(dial), None) => dial.to_string(),
            (None, _) => format!("{} {}", self.device.name(), self.name),
        }
    }

    /// Whether one wire and one poller can serve both.
    pub fn can_share_line_with(&self, other: &Self) -> bool {
        self.device.dial() == other.device.dial()
            && self.device.framing() == other.device.framing()
            && self.listening == other.listening
    }

    /// How long a control may wait for its turn.
    pub fn patience(&self) -> Duration {
        self.device.timeout() + self.manners.connect_delay + self.manners.request_delay
    }
}
