//! Modbus devices as sources, several to a line.
//!
//! The Modbus library names the exceptions. Its client is not used: that takes the first frame that
//! comes for the answer, and can neither listen between requests nor pass over a frame that answers
//! an earlier one.

mod blocks;
mod client;
mod echo;
mod ledger;
mod orders;
mod poller;
mod pulses;
mod request;
mod scans;
mod settling;
mod unit;

use std::time::Duration;

use super::{Poller, Protocol};
use crate::wires::Dial;

/// The longest that an output is pulsed for.
pub const LONGEST_PULSE: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, PartialEq)]
pub struct ModbusDevice {
    pub dial: Dial,
    pub unit: u8,
    /// RTU framing, on a serial line or through a transparent gateway.
    pub rtu: bool,
    pub poll: Duration,
    pub timeout: Duration,
    /// The most registers that nobody wants which one read may span.
    pub max_gap: u16,
    pub max_registers: u16,
    /// It lacks functions 5 and 6, and is written with 15 and 16.
    pub writes_multiple: bool,
}

impl Protocol for ModbusDevice {
    fn name(&self) -> &'static str {
        "modbus"
    }

    fn framing(&self) -> &'static str {
        if self.rtu { "modbus rtu" } else { "modbus tcp" }
    }

    fn dial(&self) -> Option<&Dial> {
        Some(&self.dial)
    }

    fn unit(&self) -> u16 {
        self.unit.into()
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn poller(&self) -> Box<dyn Poller> {
        Box::new(poller::ModbusPoller::new(self))
    }
}
