//! Controls: what a master asks of an output, and the status that it gets back.

use std::fmt;

use super::encode::put_count_header;
use super::headers::Qualifier;
use super::table::Variation;
use crate::protocol::point::{Kind, PointId};
use crate::protocol::{named_code, named_enum};

named_code! {
    Status {
        SUCCESS = 0 "success",
        TIMEOUT = 1 "timeout",
        NO_SELECT = 2 "no_select",
        FORMAT_ERROR = 3 "format_error",
        NOT_SUPPORTED = 4 "not_supported",
        ALREADY_ACTIVE = 5 "already_active",
        HARDWARE_ERROR = 6 "hardware_error",
        LOCAL = 7 "local",
        TOO_MANY_OPS = 8 "too_many_ops",
        NOT_AUTHORIZED = 9 "not_authorized",
        AUTOMATION_INHIBIT = 10 "automation_inhibit",
        PROCESSING_LIMITED = 11 "processing_limited",
        OUT_OF_RANGE = 12 "out_of_range",
        DOWNSTREAM_LOCAL = 13 "downstream_local",
        ALREADY_COMPLETE = 14 "already_complete",
        BLOCKED = 15 "blocked",
        CANCELLED = 16 "cancelled",
        BLOCKED_OTHER_MASTER = 17 "blocked_other_master",
        DOWNSTREAM_FAIL = 18 "downstream_fail",
        NON_PARTICIPATING = 126 "non_participating",
        UNDEFINED = 127 "undefined",
    }
}

named_enum! {
    /// The control codes that mean the same to every device.
    Operation {
        PulseOn = "pulse_on",
        PulseOff = "pulse_off",
        LatchOn = "latch_on",
        LatchOff = "latch_off",
        Close = "close",
        Trip = "trip",
        Cancel = "cancel",
    }
}

impl Operation {
    pub fn code(self) -> u8 {
        match self {
            Self::PulseOn => 0x01,
            Self::PulseOff => 0x02,
            Self::LatchOn => 0x03,
            Self::LatchOff => 0x04,
            Self::Close => 0x41,
            Self::Trip => 0x81,
            Self::Cancel => Crob::CLEAR,
        }
    }

    /// The state that the operation commands.
    pub fn turns_on(self) -> bool {
        matches!(self, Self::PulseOn | Self::LatchOn | Self::Close)
    }
}

/// A control relay output block, g12v1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Crob {
    pub code: u8,
    pub count: u8,
    pub on_ms: u32,
    pub off_ms: u32,
}

impl Crob {
    const GROUP: u8 = 12;
    const VARIATION: u8 = 1;
    /// Ends whatever the output is doing, before any operation in the same code.
    const CLEAR: u8 = 0x20;

    /// A trip and a close with no operation of their own, which some old masters send.
    const BARE_TRIP: u8 = 0x80;
    const BARE_CLOSE: u8 = 0x40;

    /// The code, to be carried out once, with no times.
    pub fn once(code: u8) -> Self {
        Self {
            code,
            count: 1,
            on_ms: 0,
            off_ms: 0,
        }
    }

    /// Whether it ends what the output is doing, alone or before an operation.
    pub fn clears(self) -> bool {
        self.code & Self::CLEAR != 0
    }

    /// Its operation, where a bare trip or close counts as one too.
    pub fn meaning(self) -> Option<Operation> {
        match self.code {
            Self::BARE_TRIP => Some(Operation::Trip),
            Self::BARE_CLOSE => Some(Operation::Close),
            _ => self.operation(),
        }
    }

    pub fn operation(self) -> Option<Operation> {
        // The clear bit is a cancel when it stands alone, and is otherwise ignored.
        let code = if self.code == Self::CLEAR {
            self.code
        } else {
            self.code & !Self::CLEAR
        };
        Operation::ALL
            .into_iter()
            .find(|operation| operation.code() == code)
    }

    pub fn operation_name(self) -> String {
        match self.operation() {
            Some(operation) => operation.to_string(),
            None => format!("0x{:02X}", self.code),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    Binary(Crob),
    /// A g41 variation and the value as the wire carries it.
    Analog(Variation, f64),
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Binary(crob) => {
                write!(
                    f,
                    "{}, count {}, on {} ms, off {} ms",
                    crob.operation_name(),
                    crob.count,
                    crob.on_ms,
                    crob.off_ms
                )
            }
            Self::Analog(_, value) => write!(f, "set to {value}"),
        }
    }
}

/// A command for one output.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Control {
    pub index: u16,
    pub command: Command,
    /// The index goes in one octet if it fits, as under qualifier 0x17.
    pub has_short_index: bool,
}

impl Control {
    pub fn output(&self) -> PointId {
        let kind = match self.command {
            Command::Binary(_) => Kind::BinaryOutput,
            Command::Analog(..) => Kind::AnalogOutput,
        };
        PointId::new(kind, self.index)
    }

    /// Writes controls in order. Neighbours share a header where they can.
    pub fn put_all(controls: &[Self], out: &mut Vec<u8>) {
        let runs = controls.chunk_by(|one, other| one.header() == other.header());
        for run in runs.flat_map(|run| run.chunks(u8::MAX.into())) {
            let (group, number, qualifier) = run[0].header();
            put_count_header(out, group, number, qualifier, run.len() as u16);
            for control in run {
                out.extend_from_slice(&control.index.to_le_bytes()[..qualifier.prefix()]);
                control.command.put(out);
            }
        }
    }

    /// Whether an echo is of this control, whatever its qualifier.
    pub fn is_echoed_by(&self, index: u16, command: Command) -> bool {
        let spelling = |command: Command| {
            let mut octets = Vec::new();
            command.put(&mut octets);
            (command.object(), octets)
        };
        index == self.index && spelling(command) == spelling(self.command)
    }

    fn header(&self) -> (u8, u8, Qualifier) {
        let (group, number) = self.command.object();
        let qualifier = if self.has_short_index && self.index <= u8::MAX.into() {
            Qualifier::Index8
        } else {
            Qualifier::Index16
        };
        (group, number, qualifier)
    }
}

impl Command {
    /// Its group and variation.
    fn object(self) -> (u8, u8) {
        match self {
            Self::Binary(_) => (Crob::GROUP, Crob::VARIATION),
            Self::Analog(variation, _) => (variation.group, variation.number),
        }
    }

    fn put(self, out: &mut Vec<u8>) {
        match self {
            Self::Binary(crob) => {
                out.extend_from_slice(&[crob.code, crob.count]);
                out.extend_from_slice(&crob.on_ms.to_le_bytes());
                out.extend_from_slice(&crob.off_ms.to_le_bytes());
            }
            Self::Analog(variation, value) => variation.encoding.put(out, value),
        }
        out.push(Status::SUCCESS.0);
    }
}
