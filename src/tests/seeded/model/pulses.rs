//! Each pulse on a Modbus output begins once and is ended, and the write of its bit leaves the others
//! as they were.

use std::collections::BTreeMap;

use super::{Feat, Model};
use crate::tests::seeded::Millis;
use crate::tests::seeded::codec::on_time;
use crate::tests::seeded::site::{DEVICES, MAX_STEP, OUTPUTS, Origin};

/// How long the end of a pulse may wait for a line on which nothing is wrong.
const LATEST_END: Millis = 1000;

#[derive(Default)]
pub struct Pulses {
    /// The control of each switch that is on, and since when.
    on: BTreeMap<u16, (u16, Millis)>,
}

impl Model {
    pub fn begin_pulse(&mut self, device: usize, switch: u16) {
        let id = self.control_of(switch);
        let slot = OUTPUTS + switch;
        self.act(id, Origin { device, slot });
        self.pulses.on.insert(switch, (id, self.now));
    }

    pub fn end_pulse(&mut self, device: usize, switch: u16) {
        let (id, began) = self.pulses.on.remove(&switch).unwrap();
        note!(self.now, "the pulse of control {id} ends");
        let due = began + Millis::from(on_time(id));
        if self.is_line_calm(DEVICES[device].line) && self.troubled[device] < began {
            assert!(
                (due.saturating_sub(MAX_STEP)..due + LATEST_END).contains(&self.now),
                "the pulse of control {id} should have ended at {due}"
            );
            self.achieve(Feat::PulseTimed);
        }
        if self.host_ended >= Some(began) {
            self.achieve(Feat::PulseEndedByNextProcess);
        }
    }

    pub fn has_pulse_on(&self) -> bool {
        !self.pulses.on.is_empty()
    }

    pub(super) fn outstanding_pulse(&self) -> Option<String> {
        let (id, began) = self.pulses.on.values().next()?;
        Some(format!(
            "the pulse of control {id} has been on since {began}"
        ))
    }
}
