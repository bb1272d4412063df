//! The header of an application fragment: control octet, function and internal indications.

use std::ops::{BitOr, BitOrAssign};

use super::headers::Headers;
use crate::protocol::named_code;
use crate::protocol::point::Classes;

pub const MAX_FRAGMENT: usize = 2048;
pub const RESPONSE_HEADER: usize = 4;

/// A four-bit application sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sequence(u8);

impl Sequence {
    pub fn new(value: u8) -> Self {
        Self(value & 0x0F)
    }

    pub fn next(self) -> Self {
        Self::new(self.0 + 1)
    }

    pub fn value(self) -> u8 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AppControl {
    pub first: bool,
    pub last: bool,
    pub confirm: bool,
    pub unsolicited: bool,
    pub sequence: Sequence,
}

impl AppControl {
    /// A whole message in one fragment.
    pub fn single(sequence: Sequence) -> Self {
        Self {
            first: true,
            last: true,
            confirm: false,
            unsolicited: false,
            sequence,
        }
    }

    pub fn from_octet(octet: u8) -> Self {
        let bit = |n: u8| octet >> n & 1 == 1;
        Self {
            first: bit(7),
            last: bit(6),
            confirm: bit(5),
            unsolicited: bit(4),
            sequence: Sequence::new(octet),
        }
    }

    pub fn octet(self) -> u8 {
        let flags = [self.first, self.last, self.confirm, self.unsolicited];
        flags
            .into_iter()
            .fold(0, |bits, flag| bits << 1 | u8::from(flag))
            << 4
            | self.sequence.0
    }
}

named_code! {
    Function {
        CONFIRM = 0 "confirm",
        READ = 1 "read",
        WRITE = 2 "write",
        SELECT = 3 "select",
        OPERATE = 4 "operate",
        DIRECT_OPERATE = 5 "direct_operate",
        DIRECT_OPERATE_NO_ACK = 6 "direct_operate_no_ack",
        FREEZE = 7 "freeze",
        FREEZE_NO_ACK = 8 "freeze_no_ack",
        FREEZE_CLEAR = 9 "freeze_clear",
        FREEZE_CLEAR_NO_ACK = 10 "freeze_clear_no_ack",
        FREEZE_AT_TIME = 11 "freeze_at_time",
        FREEZE_AT_TIME_NO_ACK = 12 "freeze_at_time_no_ack",
        COLD_RESTART = 13 "cold_restart",
        WARM_RESTART = 14 "warm_restart",
        INITIALIZE_DATA = 15 "initialize_data",
        INITIALIZE_APPLICATION = 16 "initialize_application",
        START_APPLICATION = 17 "start_application",
        STOP_APPLICATION = 18 "stop_application",
        SAVE_CONFIGURATION = 19 "save_configuration",
        ENABLE_UNSOLICITED = 20 "enable_unsolicited",
        DISABLE_UNSOLICITED = 21 "disable_unsolicited",
        ASSIGN_CLASS = 22 "assign_class",
        DELAY_MEASURE = 23 "delay_measure",
        RECORD_CURRENT_TIME = 24 "record_current_time",
        OPEN_FILE = 25 "open_file",
        CLOSE_FILE = 26 "close_file",
        DELETE_FILE = 27 "delete_file",
        GET_FILE_INFO = 28 "get_file_info",
        AUTHENTICATE_FILE = 29 "authenticate_file",
        ABORT_FILE = 30 "abort_file",
        ACTIVATE_CONFIGURATION = 31 "activate_configuration",
        AUTHENTICATE = 32 "authenticate",
        AUTHENTICATE_NO_ACK = 33 "authenticate_no_ack",
        RESPONSE = 129 "response",
        UNSOLICITED_RESPONSE = 130 "unsolicited_response",
        AUTHENTICATE_RESPONSE = 131 "authenticate_response",
    }
}

impl Function {
    pub fn is_response(self) -> bool {
        (Self::RESPONSE..=Self::AUTHENTICATE_RESPONSE).contains(&self)
    }

    /// The master expects no response, not even an error.
    pub fn is_no_ack(self) -> bool {
        matches!(
            self,
            Self::DIRECT_OPERATE_NO_ACK
                | Self::FREEZE_NO_ACK
                | Self::FREEZE_CLEAR_NO_ACK
                | Self::FREEZE_AT_TIME_NO_ACK
                | Self::AUTHENTICATE_NO_ACK
        )
    }

    pub fn is_control(self) -> bool {
        (Self::SELECT..=Self::DIRECT_OPERATE_NO_ACK).contains(&self)
    }

    pub fn is_freeze(self) -> bool {
        (Self::FREEZE..=Self::FREEZE_AT_TIME_NO_ACK).contains(&self)
    }

    pub fn is_timed_freeze(self) -> bool {
        matches!(self, Self::FREEZE_AT_TIME | Self::FREEZE_AT_TIME_NO_ACK)
    }
}

/// The internal indications, IIN1 in the low octet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Iin(pub u16);

impl Iin {
    pub const NONE: Self = Self(0);
    pub const BROADCAST: Self = Self(1);
    pub const NEED_TIME: Self = Self(1 << 4);
    pub const LOCAL_CONTROL: Self = Self(1 << 5);
    pub const DEVICE_TROUBLE: Self = Self(1 << 6);
    pub const RESTART: Self = Self(1 << 7);
    pub const NO_FUNCTION: Self = Self(1 << 8);
    pub const OBJECT_UNKNOWN: Self = Self(1 << 9);
    pub const PARAMETER_ERROR: Self = Self(1 << 10);
    pub const OVERFLOW: Self = Self(1 << 11);
    /// The three bits that refuse a request.
    pub const REQUEST_ERRORS: Self = Self(7 << 8);

    const NAMES: [&str; 14] = [
        "broadcast",
        "class_1_events",
        "class_2_events",
        "class_3_events",
        "need_time",
        "local_control",
        "device_trouble",
        "device_restart",
        "function_not_supported",
        "object_unknown",
        "parameter_error",
        "event_overflow",
        "already_executing",
        "configuration_corrupt",
    ];

    pub fn events(classes: Classes) -> Self {
        Self(u16::from(classes.bits()) << 1)
    }

    pub fn classes(self) -> Classes {
        Classes::from_bits((self.0 >> 1) as u8)
    }

    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// These bits if `condition` holds, otherwise none.
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    pub fn names(self) -> Vec<&'static str> {
        Self::NAMES
            .into_iter()
            .enumerate()
            .filter(|(bit, _)| self.0 >> bit & 1 == 1)
            .map(|(_, name)| name)
            .collect()
    }
}

impl BitOr for Iin {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Iin {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// A checked view of a request or response.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<'a> {
    pub control: AppControl,
    pub function: Function,
    /// Empty in a request.
    pub iin: Iin,
    pub objects: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// `None` if the octets end within the header.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (&[control, function], rest) = bytes.split_first_chunk()?;
        let function = Function(function);
        let (&iin, objects) = if function.is_response() {
            rest.split_first_chunk()?
        } else {
            (&[0, 0], rest)
        };
        Some(Self {
            control: AppControl::from_octet(control),
            function,
            iin: Iin(u16::from_le_bytes(iin)),
            objects,
        })
    }

    pub fn headers(&self) -> Headers<'a> {
        Headers::new(self.function, self.objects)
    }
}
