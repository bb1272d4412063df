//! Descriptions of sources, and of which point takes which of their values.

use std::sync::Arc;
use std::time::Duration;

use super::modbus::Register;
use super::replay::Recording;
use crate::master;
use crate::protocol::point::PointId;
use crate::wires::Dial;

#[derive(Clone, Debug, PartialEq)]
pub struct ModbusDevice {
    pub unit: u8,
    /// RTU framing, on a serial line or through a transparent gateway.
    pub rtu: bool,
    pub poll: Duration,
    pub timeout: Duration,
    /// The most registers that nobody wants which one read may span.
    pub max_gap: u16,
    pub max_registers: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Replay {
    pub recording: Arc<Recording>,
    pub speed: f64,
    pub repeat: bool,
    /// Stamp values with the times in the file, rather than the present.
    pub recorded_times: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Device {
    Modbus(Dial, ModbusDevice),
    Dnp3(Dial, master::Options),
    Replay(Replay),
}

impl Device {
    pub fn protocol(&self) -> &'static str {
        match self {
            Self::Modbus(..) => "modbus",
            Self::Dnp3(..) => "dnp3",
            Self::Replay(_) => "replay",
        }
    }

    pub fn dial(&self) -> Option<&Dial> {
        match self {
            Self::Modbus(dial, _) | Self::Dnp3(dial, _) => Some(dial),
            Self::Replay(_) => None,
        }
    }

    /// How long a control may wait for its turn.
    pub fn timeout(&self) -> Duration {
        match self {
            Self::Modbus(_, device) => device.timeout,
            Self::Dnp3(_, options) => options.timeout,
            Self::Replay(_) => Duration::ZERO,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub name: Arc<str>,
    pub device: Device,
}

impl Source {
    /// Sources with the same line share one connection or port.
    pub fn line(&self) -> String {
        self.device.dial().map_or_else(|| format!("replay {}", self.name), Dial::to_string)
    }
}

/// Where in a source a value is.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    Dnp3(PointId),
    Modbus(Register),
    Column(String),
    /// On while the source is answering.
    Health,
}

/// Ties one point to one value of a source. The point takes the value times `multiplier`, plus `offset`.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub point: PointId,
    /// A position in the outstation's list of source names.
    pub source: usize,
    pub origin: Origin,
    pub multiplier: f64,
    pub offset: f64,
}

impl Binding {
    pub fn to_point(&self, raw: f64) -> f64 {
        raw * self.multiplier + self.offset
    }

    pub fn to_device(&self, value: f64) -> f64 {
        (value - self.offset) / self.multiplier
    }
}
