//! The ways of a seed's devices, and the keys that its sources are given to suit them.

use fastrand::Rng;

use super::Millis;
use super::site::{DeviceSpec, LINES, Protocol};

/// Longer than a step, so that a device can tell whether they were kept.
const CONNECT_DELAY: Millis = 200;
const REQUEST_DELAY: Millis = 70;
/// The period of the one Modbus input that may have its own.
pub const SLOW_PERIOD: Millis = 1500;
pub const SLOW_SLOT: u16 = 2;
/// The input that a DNP3 device may leave out of class 0.
pub const HIDDEN_SLOT: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Habit {
    ClosesIdle,
    MuteFirstAddress,
    ConnectDelay,
    RequestDelay,
    Echo,
    LinkReset,
    LinkConfirm,
    WideQualifiers,
    ForeignEvents,
    HiddenInput,
    OneClassAtATime,
    ListedPolls,
    AlwaysSelects,
    SlowBlock,
    WritesMultiple,
}

impl Habit {
    pub const ALL: [Self; 15] = [
        Self::ClosesIdle,
        Self::MuteFirstAddress,
        Self::ConnectDelay,
        Self::RequestDelay,
        Self::Echo,
        Self::LinkReset,
        Self::LinkConfirm,
        Self::WideQualifiers,
        Self::ForeignEvents,
        Self::HiddenInput,
        Self::OneClassAtATime,
        Self::ListedPolls,
        Self::AlwaysSelects,
        Self::SlowBlock,
        Self::WritesMultiple,
    ];
}

#[derive(Clone, Debug)]
pub struct Habits {
    pub retries: u64,
    /// Otherwise the host is left to notice an echo.
    declares_echo: bool,
    drawn: Vec<Habit>,
}

impl Habits {
    pub fn new(rng: &mut Rng) -> Self {
        let mut drawn = Vec::new();
        for habit in Habit::ALL {
            let roll = rng.u8(..4);
            if roll == 0 {
                drawn.push(habit);
            }
        }
        Self {
            retries: rng.u64(0..=3),
            declares_echo: rng.bool(),
            drawn,
        }
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.drawn.contains(&habit)
    }

    pub fn connect_delay(&self) -> Millis {
        u64::from(self.has(Habit::ConnectDelay)) * CONNECT_DELAY
    }

    pub fn request_delay(&self) -> Millis {
        u64::from(self.has(Habit::RequestDelay)) * REQUEST_DELAY
    }

    /// More keys of a source, each after a comma.
    pub fn source_yaml(&self, device: &DeviceSpec) -> String {
        let mut yaml = format!(
            ", retries: {}, connect_delay: {}ms, request_delay: {}ms",
            self.retries,
            self.connect_delay(),
            self.request_delay()
        );
        let is_rtu = LINES[device.line].protocol == Protocol::ModbusRtu;
        if is_rtu && self.has(Habit::Echo) && self.declares_echo {
            yaml += ", echo: true";
        }
        if !device.is_dnp3() {
            if self.has(Habit::WritesMultiple) {
                yaml += ", write: multiple";
            }
            return yaml;
        }
        let confirm = if self.has(Habit::LinkConfirm) {
            "always"
        } else {
            "never"
        };
        let reset = self.has(Habit::LinkReset);
        yaml += &format!(", link: {{ reset: {reset}, confirm: {confirm} }}");
        if self.has(Habit::ListedPolls) {
            yaml += ", polls: [{ class: [1], period: 900ms }, { group: 30, index: 0-2, period: 1300ms }]";
        }
        yaml
    }
}
