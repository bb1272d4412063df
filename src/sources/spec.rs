//! Descriptions of sources.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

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

    /// How long it has to answer, and how long a control may wait for its turn.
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

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: Arc<str>,
    pub device: Device,
    /// Says which device this is, whatever it is called and however it is polled.
    pub address: Arc<str>,
}

impl Source {
    pub fn new(name: Arc<str>, device: Device) -> Self {
        let address = format!(
            "{} {} {}",
            device.name(),
            line(&name, &device),
            device.unit()
        )
        .into();
        Self {
            name,
            device,
            address,
        }
    }

    /// Sources with the same line share one connection or port.
    pub fn line(&self) -> String {
        line(&self.name, &self.device)
    }

    /// Whether one wire and one poller can serve both.
    pub fn can_share_line_with(&self, other: &Self) -> bool {
        self.device.dial() == other.device.dial() && self.device.framing() == other.device.framing()
    }
}

fn line(name: &str, device: &Device) -> String {
    match device.dial() {
        Some(dial) => dial.to_string(),
        None => format!("{} {name}", device.name()),
    }
}
