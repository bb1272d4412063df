//! What a point is: its kind, value, flags and event classes.

use std::fmt;
use std::ops::{BitAnd, BitOr};
use std::sync::Arc;

super::named_enum! {
    /// A kind of data. The first eight are points; the rest exist only as events.
    /// The order is that of a class 0 response.
    Kind {
        BinaryInput = "binary_input",
        DoubleBitInput = "double_bit_input",
        Counter = "counter",
        FrozenCounter = "frozen_counter",
        AnalogInput = "analog_input",
        BinaryOutput = "binary_output",
        AnalogOutput = "analog_output",
        OctetString = "octet_string",
        BinaryCommand = "binary_command",
        AnalogCommand = "analog_command",
        Terminal = "terminal",
    }
}

impl Kind {
    pub const POINT_KINDS: usize = 8;

    pub fn points() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().take(Self::POINT_KINDS)
    }

    pub fn is_binary(self) -> bool {
        matches!(
            self,
            Self::BinaryInput | Self::BinaryOutput | Self::BinaryCommand
        )
    }

    /// Binary or double-bit: the value is a state rather than a quantity.
    pub fn is_state(self) -> bool {
        self.is_binary() || self == Self::DoubleBitInput
    }

    pub fn is_counter(self) -> bool {
        matches!(self, Self::Counter | Self::FrozenCounter)
    }

    pub fn is_analog(self) -> bool {
        matches!(
            self,
            Self::AnalogInput | Self::AnalogOutput | Self::AnalogCommand
        )
    }

    pub fn is_output(self) -> bool {
        matches!(self, Self::BinaryOutput | Self::AnalogOutput)
    }

    /// For a command event, the output that it is about; otherwise the kind itself.
    pub fn subject(self) -> Self {
        match self {
            Self::BinaryCommand => Self::BinaryOutput,
            Self::AnalogCommand => Self::AnalogOutput,
            other => other,
        }
    }

    /// The kind of command event that an output makes.
    pub fn command(self) -> Option<Self> {
        match self {
            Self::BinaryOutput => Some(Self::BinaryCommand),
            Self::AnalogOutput => Some(Self::AnalogCommand),
            _ => None,
        }
    }
}

/// One point of an outstation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PointId {
    pub kind: Kind,
    pub index: u16,
}

impl PointId {
    pub fn new(kind: Kind, index: u16) -> Self {
        Self { kind, index }
    }
}

impl fmt::Display for PointId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.index)
    }
}

/// The names of a double-bit input's states, in the order of their values.
pub const DOUBLE_BIT_STATES: [&str; 4] = ["intermediate", "off", "on", "indeterminate"];

/// States and counts are numbers too: an `f64` holds each of them exactly.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Number(f64),
    Octets(Arc<[u8]>),
}

impl Value {
    pub fn number(&self) -> f64 {
        match self {
            Self::Number(number) => *number,
            Self::Octets(_) => 0.0,
        }
    }

    /// The number for on or off in a point of this kind.
    pub fn state(kind: Kind, on: bool) -> f64 {
        match (kind, on) {
            (Kind::DoubleBitInput, false) => 1.0,
            (Kind::DoubleBitInput, true) => 2.0,
            (_, false) => 0.0,
            (_, true) => 1.0,
        }
    }
}

/// Quality flags, without the state bits that share their octet on the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    pub const ONLINE: Self = Self(0x01);
    pub const RESTART: Self = Self(0x02);
    pub const COMM_LOST: Self = Self(0x04);
    pub const LOCAL_FORCED: Self = Self(0x10);
    pub const OVER_RANGE: Self = Self(0x20);
    pub const REFERENCE_ERROR: Self = Self(0x40);

    const COMMON_NAMES: [&str; 5] = [
        "online",
        "restart",
        "comm_lost",
        "remote_forced",
        "local_forced",
    ];

    /// The flags that a kind has, lowest bit first.
    pub fn vocabulary(kind: Kind) -> impl Iterator<Item = &'static str> {
        let own: &[&str] = match kind {
            Kind::BinaryInput | Kind::DoubleBitInput => &["chatter_filter"],
            Kind::Counter | Kind::FrozenCounter => &["rollover", "discontinuity"],
            Kind::AnalogInput | Kind::AnalogOutput => &["over_range", "reference_error"],
            _ => &[],
        };
        Self::COMMON_NAMES.into_iter().chain(own.iter().copied())
    }

    pub fn names(self, kind: Kind) -> Vec<&'static str> {
        Self::vocabulary(kind)
            .enumerate()
            .filter(|(bit, _)| self.0 >> bit & 1 == 1)
            .map(|(_, name)| name)
            .collect()
    }

    pub fn from_name(kind: Kind, name: &str) -> Option<Self> {
        Self::vocabulary(kind)
            .position(|known| known == name)
            .map(|bit| Self(1 << bit))
    }

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A set of the event classes 1, 2 and 3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Classes(u8);

impl Classes {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(0b111);
    pub const EACH: [Self; 3] = [Self(1), Self(2), Self(4)];

    /// The set that holds class `number` alone; empty for any other number.
    pub fn of(number: u8) -> Self {
        match number {
            1..=3 => Self::EACH[usize::from(number) - 1],
            _ => Self::NONE,
        }
    }

    pub fn from_bits(bits: u8) -> Self {
        Self(bits & 0b111)
    }

    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn numbers(self) -> impl Iterator<Item = u8> {
        (1..=3).filter(move |&number| self.intersects(Self::of(number)))
    }
}

impl BitOr for Classes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Classes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl fmt::Display for Classes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<_> = self.numbers().map(|number| number.to_string()).collect();
        if numbers.is_empty() {
            f.pad("none")
        } else {
            f.pad(&numbers.join(" "))
        }
    }
}
