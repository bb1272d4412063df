//! The two octets of status in every response.

use std::ops::{BitOr, BitOrAssign};

use crate::protocol::point::Classes;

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
    pub const ALREADY_EXECUTING: Self = Self(1 << 12);
    pub const CONFIGURATION_CORRUPT: Self = Self(1 << 13);
    /// The three bits that refuse a request.
    pub const REQUEST_ERRORS: Self =
        Self(Self::NO_FUNCTION.0 | Self::OBJECT_UNKNOWN.0 | Self::PARAMETER_ERROR.0);

    /// Lowest bit first.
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

    /// The bits that say that these classes have events, which are IIN1.1 to IIN1.3.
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
