//! DNP3 devices as sources.

mod polled;
mod poller;
mod survey;

use std::time::Duration;

use super::{Poller, Protocol};
use crate::master::Options;
use crate::wires::Dial;

#[derive(Clone, Debug, PartialEq)]
pub struct Dnp3Device {
    pub dial: Dial,
    pub options: Options,
}

impl Protocol for Dnp3Device {
    fn name(&self) -> &'static str {
        "dnp3"
    }

    fn dial(&self) -> Option<&Dial> {
        Some(&self.dial)
    }

    fn unit(&self) -> u16 {
        self.options.outstation.0
    }

    fn timeout(&self) -> Duration {
        self.options.timeout
    }

    fn has_events(&self) -> bool {
        true
    }

    fn poller(&self) -> Box<dyn Poller> {
        Box::new(poller::Dnp3Poller::new(self.dial.clone()))
    }
}
