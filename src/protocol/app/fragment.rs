//! The header of an application fragment: control octet, function and internal indications.

use super::function::Function;
use super::headers::Headers;
use super::iin::Iin;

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

/// The control octet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AppControl {
    pub first: bool,
    pub last: bool,
    pub confirm: bool,
    pub unsolicited: bool,
    pub sequence: Sequence,
}

impl AppControl {
    const FIR: u8 = 0x80;
    const FIN: u8 = 0x40;
    const CON: u8 = 0x20;
    const UNS: u8 = 0x10;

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
        Self {
            first: octet & Self::FIR != 0,
            last: octet & Self::FIN != 0,
            confirm: octet & Self::CON != 0,
            unsolicited: octet & Self::UNS != 0,
            sequence: Sequence::new(octet),
        }
    }

    pub fn octet(self) -> u8 {
        let bit = |is_set: bool, mask: u8| if is_set { mask } else { 0 };
        bit(self.first, Self::FIR)
            | bit(self.last, Self::FIN)
            | bit(self.confirm, Self::CON)
            | bit(self.unsolicited, Self::UNS)
            | self.sequence.0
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
