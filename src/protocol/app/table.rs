//! The one table of object variations. Encoding, decoding, explanations and device profiles all
//! read it.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use crate::protocol::point::Kind;

/// What a variation is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Static(Kind),
    Event(Kind),
    Command(Kind),
    Attribute,
    Deadband,
    Time,
    TimeAndInterval,
    RecordedTime,
    CommonTime,
    Delay,
    /// Class 0 to 3.
    Class(u8),
    Indications,
    TerminalOutput,
}

/// How the value is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Nothing,
    /// In the top bits of the flags octet.
    State,
    /// Packed, this many bits to a point.
    Packed(u8),
    U16,
    U32,
    I16,
    I32,
    F32,
    F64,
    Crob,
    /// As many octets as the variation number says.
    Octets,
    /// A type octet, a length octet and the value.
    Tagged,
}

impl Encoding {
    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    pub(super) const fn size(self) -> usize {
        match self {
            Self::U16 | Self::I16 => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::F64 => 8,
            Self::Crob => 10,
            _ => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeField {
    Untimed,
    Absolute,
    Relative,
}

// The octets in each kind of time field.
pub(super) const ABSOLUTE_TIME: usize = 6;
pub(super) const RELATIVE_TIME: usize = 2;

impl TimeField {
    const fn size(self) -> usize {
        match self {
            Self::Untimed => 0,
            Self::Absolute => ABSOLUTE_TIME,
            Self::Relative => RELATIVE_TIME,
        }
    }
}

// Where `Encoding::State` puts a state in the flags octet. The flags have the bits below it.
pub(super) const BINARY_SHIFT: u8 = 7;
pub(super) const BINARY_FLAGS: u8 = 0x7F;
pub(super) const DOUBLE_BIT_SHIFT: u8 = 6;
pub(super) const DOUBLE_BIT_FLAGS: u8 = 0x3F;

/// What one variation holds, and how it is laid out.
#[derive(Debug)]
pub struct VariationRow {
    pub group: u8,
    pub number: u8,
    pub role: Role,
    /// Has a flags octet, or for commands and their events a status octet.
    pub flags: bool,
    pub encoding: Encoding,
    pub time: TimeField,
    /// The lowest subset level whose masters must understand it; 5 is beyond every subset.
    pub level: u8,
    /// Octets per object; 0 where that is not fixed.
    pub size: usize,
}

const fn row(
    group: u8,
    number: u8,
    role: Role,
    flags: bool,
    encoding: Encoding,
    time: TimeField,
    level: u8,
) -> VariationRow {
    VariationRow {
        group,
        number,
        role,
        flags,
        encoding,
        time,
        level,
        size: flags as usize + encoding.size() + time.size(),
    }
}

/// In the order of groups, which `Variation::of_group` relies on.
#[rustfmt::skip]
static TABLE: &[VariationRow] = {
    use {Encoding::*, Kind::*, Role::*, TimeField::*};
    const FLAGS: bool = true;
    const BARE: bool = false;
    &[
        row(0, 0, Attribute, BARE, Tagged, Untimed, 4),
        row(1, 1, Static(BinaryInput), BARE, Packed(1), Untimed, 1),
        row(1, 2, Static(BinaryInput), FLAGS, State, Untimed, 1),
        row(2, 1, Event(BinaryInput), FLAGS, State, Untimed, 1),
        row(2, 2, Event(BinaryInput), FLAGS, State, Absolute, 1),
        row(2, 3, Event(BinaryInput), FLAGS, State, Relative, 1),
        row(3, 1, Static(DoubleBitInput), BARE, Packed(2), Untimed, 4),
        row(3, 2, Static(DoubleBitInput), FLAGS, State, Untimed, 4),
        row(4, 1, Event(DoubleBitInput), FLAGS, State, Untimed, 4),
        row(4, 2, Event(DoubleBitInput), FLAGS, State, Absolute, 4),
        row(4, 3, Event(DoubleBitInput), FLAGS, State, Relative, 4),
        row(10, 1, Static(BinaryOutput), BARE, Packed(1), Untimed, 5),
        row(10, 2, Static(BinaryOutput), FLAGS, State, Untimed, 1),
        row(11, 1, Event(BinaryOutput), FLAGS, State, Untimed, 4),
        row(11, 2, Event(BinaryOutput), FLAGS, State, Absolute, 4),
        row(12, 1, Command(BinaryOutput), FLAGS, Crob, Untimed, 1),
        row(13, 1, Event(BinaryCommand), FLAGS, State, Untimed, 4),
        row(13, 2, Event(BinaryCommand), FLAGS, State, Absolute, 4),
        row(20, 1, Static(Counter), FLAGS, U32, Untimed, 1),
        row(20, 2, Static(Counter), FLAGS, U16, Untimed, 1),
        row(20, 5, Static(Counter), BARE, U32, Untimed, 1),
        row(20, 6, Static(Counter), BARE, U16, Untimed, 1),
        row(21, 1, Static(FrozenCounter), FLAGS, U32, Untimed, 2),
        row(21, 2, Static(FrozenCounter), FLAGS, U16, Untimed, 2),
        row(21, 5, Static(FrozenCounter), FLAGS, U32, Absolute, 4),
        row(21, 6, Static(FrozenCounter), FLAGS, U16, Absolute, 4),
        row(21, 9, Static(FrozenCounter), BARE, U32, Untimed, 2),
        row(21, 10, Static(FrozenCounter), BARE, U16, Untimed, 2),
        row(22, 1, Event(Counter), FLAGS, U32, Untimed, 1),
        row(22, 2, Event(Counter), FLAGS, U16, Untimed, 1),
        row(22, 5, Event(Counter), FLAGS, U32, Absolute, 4),
        row(22, 6, Event(Counter), FLAGS, U16, Absolute, 4),
        row(23, 1, Event(FrozenCounter), FLAGS, U32, Untimed, 3),
        row(23, 2, Event(FrozenCounter), FLAGS, U16, Untimed, 3),
        row(23, 5, Event(FrozenCounter), FLAGS, U32, Absolute, 4),
        row(23, 6, Event(FrozenCounter), FLAGS, U16, Absolute, 4),
        row(30, 1, Static(AnalogInput), FLAGS, I32, Untimed, 1),
        row(30, 2, Static(AnalogInput), FLAGS, I16, Untimed, 1),
        row(30, 3, Static(AnalogInput), BARE, I32, Untimed, 1),
        row(30, 4, Static(AnalogInput), BARE, I16, Untimed, 1),
        row(30, 5, Static(AnalogInput), FLAGS, F32, Untimed, 4),
        row(30, 6, Static(AnalogInput), FLAGS, F64, Untimed, 5),
        row(32, 1, Event(AnalogInput), FLAGS, I32, Untimed, 1),
        row(32, 2, Event(AnalogInput), FLAGS, I16, Untimed, 1),
        row(32, 3, Event(AnalogInput), FLAGS, I32, Absolute, 4),
        row(32, 4, Event(AnalogInput), FLAGS, I16, Absolute, 4),
        row(32, 5, Event(AnalogInput), FLAGS, F32, Untimed, 4),
        row(32, 6, Event(AnalogInput), FLAGS, F64, Untimed, 5),
        row(32, 7, Event(AnalogInput), FLAGS, F32, Absolute, 4),
        row(32, 8, Event(AnalogInput), FLAGS, F64, Absolute, 5),
        row(34, 1, Deadband, BARE, U16, Untimed, 4),
        row(34, 2, Deadband, BARE, U32, Untimed, 4),
        row(34, 3, Deadband, BARE, F32, Untimed, 4),
        row(40, 1, Static(AnalogOutput), FLAGS, I32, Untimed, 3),
        row(40, 2, Static(AnalogOutput), FLAGS, I16, Untimed, 1),
        row(40, 3, Static(AnalogOutput), FLAGS, F32, Untimed, 4),
        row(40, 4, Static(AnalogOutput), FLAGS, F64, Untimed, 5),
        row(41, 1, Command(AnalogOutput), FLAGS, I32, Untimed, 3),
        row(41, 2, Command(AnalogOutput), FLAGS, I16, Untimed, 1),
        row(41, 3, Command(AnalogOutput), FLAGS, F32, Untimed, 4),
        row(41, 4, Command(AnalogOutput), FLAGS, F64, Untimed, 5),
        row(42, 1, Event(AnalogOutput), FLAGS, I32, Untimed, 4),
        row(42, 2, Event(AnalogOutput), FLAGS, I16, Untimed, 4),
        row(42, 3, Event(AnalogOutput), FLAGS, I32, Absolute, 4),
        row(42, 4, Event(AnalogOutput), FLAGS, I16, Absolute, 4),
        row(42, 5, Event(AnalogOutput), FLAGS, F32, Untimed, 4),
        row(42, 6, Event(AnalogOutput), FLAGS, F64, Untimed, 5),
        row(42, 7, Event(AnalogOutput), FLAGS, F32, Absolute, 4),
        row(42, 8, Event(AnalogOutput), FLAGS, F64, Absolute, 5),
        row(43, 1, Event(AnalogCommand), FLAGS, I32, Untimed, 4),
        row(43, 2, Event(AnalogCommand), FLAGS, I16, Untimed, 4),
        row(43, 3, Event(AnalogCommand), FLAGS, I32, Absolute, 4),
        row(43, 4, Event(AnalogCommand), FLAGS, I16, Absolute, 4),
        row(43, 5, Event(AnalogCommand), FLAGS, F32, Untimed, 4),
        row(43, 6, Event(AnalogCommand), FLAGS, F64, Untimed, 5),
        row(43, 7, Event(AnalogCommand), FLAGS, F32, Absolute, 4),
        row(43, 8, Event(AnalogCommand), FLAGS, F64, Absolute, 5),
        row(50, 1, Time, BARE, Nothing, Absolute, 1),
        row(50, 2, TimeAndInterval, BARE, U32, Absolute, 5),
        row(50, 3, RecordedTime, BARE, Nothing, Absolute, 1),
        row(51, 1, CommonTime, BARE, Nothing, Absolute, 1),
        row(51, 2, CommonTime, BARE, Nothing, Absolute, 1),
        row(52, 1, Delay, BARE, U16, Untimed, 1),
        row(52, 2, Delay, BARE, U16, Untimed, 1),
        row(60, 1, Class(0), BARE, Nothing, Untimed, 1),
        row(60, 2, Class(1), BARE, Nothing, Untimed, 1),
        row(60, 3, Class(2), BARE, Nothing, Untimed, 1),
        row(60, 4, Class(3), BARE, Nothing, Untimed, 1),
        row(80, 1, Indications, BARE, Packed(1), Untimed, 1),
        row(110, 0, Static(OctetString), BARE, Octets, Untimed, 5),
        row(111, 0, Event(OctetString), BARE, Octets, Untimed, 5),
        row(112, 0, TerminalOutput, BARE, Octets, Untimed, 5),
        row(113, 0, Event(Terminal), BARE, Octets, Untimed, 5),
    ]
};

/// The size of an object that the host never uses but that a field device may send, so that it can
/// be stepped over.
pub(super) fn foreign_size(group: u8, number: u8) -> Option<usize> {
    // Each list starts at variation 1.
    let sizes: &[usize] = match group {
        31 => &[5, 3, 11, 9, 4, 2, 5, 9],
        33 => &[5, 3, 11, 9, 5, 9, 11, 15],
        50 => &[6, 10, 6, 11],
        102 => &[1],
        121 => &[7],
        122 => &[7, 13],
        _ => &[],
    };
    sizes.get(usize::from(number).checked_sub(1)?).copied()
}

/// The counter that a delta counter is read as. They differ only in what the number counts from.
pub(super) fn counter_for_delta(group: u8, number: u8) -> Option<Variation> {
    let is_delta = matches!((group, number), (20..=23, 3 | 4 | 7 | 8) | (21, 11 | 12));
    // Each comes two after its counter.
    is_delta
        .then(|| Variation::find(group, number - 2))
        .flatten()
}

/// Whether a group's objects are events, in the table or not.
pub(super) fn is_event_group(group: u8) -> bool {
    let is_foreign = matches!(group, 33 | 88 | 122);
    is_foreign || Variation::of_group(group).any(|row| matches!(row.role, Role::Event(_)))
}

/// A row of the table.
#[derive(Clone, Copy)]
pub struct Variation(&'static VariationRow);

impl Variation {
    pub fn all() -> impl Iterator<Item = Self> {
        TABLE.iter().map(Self)
    }

    pub fn of_group(group: u8) -> impl Iterator<Item = Self> {
        let start = TABLE.partition_point(|row| row.group < group);
        TABLE[start..]
            .iter()
            .take_while(move |row| row.group == group)
            .map(Self)
    }

    /// Strings and attributes have one row each, whatever their variation number.
    pub fn find(group: u8, number: u8) -> Option<Self> {
        Self::of_group(group).find(|row| row.number == number || row.number == 0)
    }

    /// The variation that loses nothing: flags, the time of an event, and fractions unless the
    /// point is scaled.
    pub fn lossless(role: Role, scaled: bool) -> Option<Self> {
        let wanted = |row: &Self| match row.encoding {
            Encoding::Octets => true,
            Encoding::State | Encoding::U32 => true,
            Encoding::I32 => scaled,
            Encoding::F32 => !scaled,
            _ => false,
        };
        let timed =
            |row: &Self| (row.time == TimeField::Absolute) == matches!(role, Role::Event(_));
        Self::all()
            .filter(|row| row.role == role)
            .find(|row| wanted(row) && (timed(row) || row.number == 0))
    }

    /// The nearest variation that has flags.
    pub fn with_flags(self) -> Self {
        let same_value =
            |row: &Self| row.encoding == self.encoding || row.encoding == Encoding::State;
        Self::of_group(self.group)
            .find(|row| row.flags && same_value(row))
            .unwrap_or(self)
    }

    pub fn kind(self) -> Option<Kind> {
        match self.role {
            Role::Static(kind) | Role::Event(kind) | Role::Command(kind) => Some(kind),
            _ => None,
        }
    }

    /// What the whole group holds, in words.
    pub fn group_name(self) -> String {
        let name = match self.role {
            Role::Static(kind) if kind.is_output() => format!("{kind} status"),
            Role::Static(kind) => kind.to_string(),
            Role::Event(kind) => format!("{kind} event"),
            Role::Command(kind) => format!("{kind} command"),
            Role::Class(number) => format!("class {number} data"),
            Role::Attribute => "device attribute".into(),
            Role::Deadband => "analog input deadband".into(),
            Role::Time => "time and date".into(),
            Role::TimeAndInterval => "time and interval".into(),
            Role::RecordedTime => "last recorded time".into(),
            Role::CommonTime if self.number == 2 => "unsynchronised common time".into(),
            Role::CommonTime => "common time".into(),
            Role::Delay if self.number == 1 => "delay in seconds".into(),
            Role::Delay => "delay in milliseconds".into(),
            Role::Indications => "internal indications".into(),
            Role::TerminalOutput => "terminal output".into(),
        };
        name.replace('_', " ")
    }

    pub fn description(self) -> String {
        let value = match self.encoding {
            Encoding::Packed(_) => ", packed",
            Encoding::U16 | Encoding::I16 => ", 16-bit",
            Encoding::U32 | Encoding::I32 => ", 32-bit",
            Encoding::F32 => ", single float",
            Encoding::F64 => ", double float",
            _ => "",
        };
        let detail = match (self.role, self.time) {
            (Role::Static(_) | Role::Event(_), TimeField::Absolute) => ", with time",
            (Role::Event(_), TimeField::Relative) => ", with relative time",
            (Role::Static(_), _) if self.flags => ", with flags",
            (Role::Static(_), _) if self.size > 0 => ", without flags",
            _ => "",
        };
        format!("{}{value}{detail}", self.group_name())
    }
}

impl Deref for Variation {
    type Target = VariationRow;

    fn deref(&self) -> &VariationRow {
        self.0
    }
}

impl PartialEq for Variation {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl fmt::Display for Variation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if self.number == 0 {
            format!("g{}", self.group)
        } else {
            format!("g{}v{}", self.group, self.number)
        };
        f.pad(&name)
    }
}

impl fmt::Debug for Variation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Variation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::all()
            .find(|row| row.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| {
                format!("{text:?} is not a supported variation; write one such as g30v5")
            })
    }
}
