//! What every seed draws on: the lines, devices and masters, and values that tell where they came
//! from.

use std::fmt;

use super::Millis;

/// Every source's `timeout`.
pub const SOURCE_TIMEOUT: Millis = 400;
/// The longest that the host runs before its peers look at their wires.
pub const MAX_STEP: Millis = 50;
/// The inputs of each device. A DNP3 device gives no time with the events of the last.
pub const INPUTS: u16 = 3;
pub const OUTPUTS: u16 = 2;
/// The binary outputs of each outstation, which the devices share out. Each is a pulsed bit or a
/// pair of trip and close, and has one control in a seed, so a write tells which control it is.
pub const SWITCHES: u16 = 8;
/// Three clocks that are years apart, so that a time tells whose it is.
pub const DEVICE_EPOCH: u64 = 1_000_000_000_000;
pub const MASTER_EPOCH: u64 = 1_400_000_000_000;
pub const SYSTEM_EPOCH: u64 = 1_700_000_000_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Dnp3,
    ModbusTcp,
    ModbusRtu,
}

pub struct LineSpec {
    pub url: &'static str,
    pub protocol: Protocol,
}

impl LineSpec {
    pub fn serial_path(&self) -> Option<&'static str> {
        self.url.strip_prefix("serial://")
    }

    /// An address that accepts, and has nothing behind it.
    pub fn mute_url(&self) -> String {
        self.url.replace("://", "://mute.")
    }
}

pub static LINES: [LineSpec; 4] = [
    LineSpec {
        url: "tcp://relay.test:20000",
        protocol: Protocol::Dnp3,
    },
    LineSpec {
        url: "serial:///test/dnp3",
        protocol: Protocol::Dnp3,
    },
    LineSpec {
        url: "tcp://meter.test:502",
        protocol: Protocol::ModbusTcp,
    },
    LineSpec {
        url: "serial:///test/modbus",
        protocol: Protocol::ModbusRtu,
    },
];

pub struct DeviceSpec {
    pub name: &'static str,
    pub line: usize,
    /// Its link address, or its unit.
    pub address: u16,
}

pub static DEVICES: [DeviceSpec; 6] = [
    DeviceSpec {
        name: "relay",
        line: 0,
        address: 21,
    },
    DeviceSpec {
        name: "left",
        line: 1,
        address: 22,
    },
    DeviceSpec {
        name: "right",
        line: 1,
        address: 23,
    },
    DeviceSpec {
        name: "meter",
        line: 2,
        address: 1,
    },
    DeviceSpec {
        name: "pump",
        line: 3,
        address: 1,
    },
    DeviceSpec {
        name: "valve",
        line: 3,
        address: 2,
    },
];

impl DeviceSpec {
    pub fn is_dnp3(&self) -> bool {
        LINES[self.line].protocol == Protocol::Dnp3
    }

    pub fn is_on_network(&self) -> bool {
        LINES[self.line].serial_path().is_none()
    }
}

pub struct StationSpec {
    pub name: &'static str,
    pub address: u16,
    pub unsolicited: bool,
}

pub const NORTH: usize = 0;
pub const SOUTH: usize = 1;
pub const NEIGHBOUR: usize = 2;

pub static STATIONS: [StationSpec; 3] = [
    StationSpec {
        name: "north",
        address: 10,
        unsolicited: true,
    },
    StationSpec {
        name: "south",
        address: 11,
        unsolicited: false,
    },
    StationSpec {
        name: "neighbour",
        address: 12,
        unsolicited: true,
    },
];

/// An entry in an outstation's `masters`, and the master that uses it.
pub struct Seat {
    pub name: &'static str,
    pub station: usize,
    pub channel: &'static str,
    pub address: u16,
    /// The entry says `address: any`.
    pub any: bool,
}

pub static SEATS: [Seat; 5] = [
    Seat {
        name: "north/1@main",
        station: NORTH,
        channel: "main",
        address: 1,
        any: false,
    },
    Seat {
        name: "north/1@backup",
        station: NORTH,
        channel: "backup",
        address: 1,
        any: false,
    },
    Seat {
        name: "north/2@main",
        station: NORTH,
        channel: "main",
        address: 2,
        any: false,
    },
    Seat {
        name: "south/any@open",
        station: SOUTH,
        channel: "open",
        address: 5,
        any: true,
    },
    Seat {
        name: "neighbour/3@main",
        station: NEIGHBOUR,
        channel: "main",
        address: 3,
        any: false,
    },
];

/// An input or an output of a device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    pub device: usize,
    pub slot: u16,
}

impl Origin {
    pub fn is_timed(self) -> bool {
        DEVICES[self.device].is_dnp3() && self.slot < INPUTS - 1
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", DEVICES[self.device].name, self.slot)
    }
}

/// The value that an input has after `serial` changes. In decimal it reads as device, slot and
/// serial.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value {
    pub origin: Origin,
    pub serial: u16,
}

impl Value {
    pub fn number(self) -> u16 {
        (self.origin.device as u16 + 1) * 10_000 + self.origin.slot * 1000 + self.serial
    }

    pub fn from_number(number: u32) -> Option<Self> {
        let device = (number as usize / 10_000).checked_sub(1)?;
        let slot = (number / 1000 % 10) as u16;
        let exists = device < DEVICES.len() && slot < INPUTS;
        exists.then_some(Self {
            origin: Origin { device, slot },
            serial: (number % 1000) as u16,
        })
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?}#{}", self.origin, self.serial)
    }
}
