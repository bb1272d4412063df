//! Decodes the objects under a header.

use super::command::{Command, Crob, Status};
use super::fragment::Fragment;
use super::headers::{Header, ParseError, Range};
use super::table::{Encoding, Role, TimeField, Variation};
use crate::protocol::little_endian;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::{Stamp, Stamper, Timestamp};

/// One object, of a variation in the table.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    pub variation: Variation,
    pub index: u16,
    /// For a packed variation, the octet that holds the point.
    pub bytes: &'a [u8],
    /// Where `bytes` ends in the body of the fragment.
    pub end: usize,
    shift: usize,
}

impl<'a> Header<'a> {
    fn stride(&self) -> usize {
        self.data.len().checked_div(self.range.count()).unwrap_or(0)
    }

    /// The index of each object, or each index asked for.
    pub fn indices(&self) -> impl Iterator<Item = u16> + use<'a> {
        let (data, stride, prefix) = (self.data, self.stride(), self.qualifier.prefix());
        let start = if let Range::Span(start, _) = self.range {
            start
        } else {
            0
        };
        (0..self.range.count()).map(move |n| {
            if prefix > 0 {
                little_endian(&data[n * stride..][..prefix]) as u16
            } else {
                start + n as u16
            }
        })
    }

    pub fn objects(&self) -> impl Iterator<Item = Object<'a>> + use<'a> {
        let (header, stride) = (*self, self.stride());
        let variation = self.variation.filter(|_| self.has_objects);
        self.indices().enumerate().map_while(move |(n, index)| {
            let variation = variation?;
            let (start, end, shift) = match variation.encoding {
                Encoding::Packed(bits) => {
                    let bit = n * usize::from(bits);
                    (bit / 8, bit / 8 + 1, bit % 8)
                }
                _ => (n * stride + header.qualifier.prefix(), (n + 1) * stride, 0),
            };
            Some(Object {
                variation,
                index,
                bytes: &header.data[start..end],
                end: header.offset + end,
                shift,
            })
        })
    }
}

impl Object<'_> {
    /// The value: a state, a count or a quantity.
    pub fn number(&self) -> f64 {
        let start = match self.variation.role {
            Role::Static(_) | Role::Event(_) => usize::from(self.variation.flags),
            Role::TimeAndInterval => 6,
            _ => 0,
        };
        let raw = little_endian(&self.bytes[start..start + self.variation.encoding.size()]);
        match self.variation.encoding {
            Encoding::State if self.variation.kind() == Some(Kind::DoubleBitInput) => {
                f64::from(self.bytes[0] >> 6)
            }
            Encoding::State => f64::from(self.bytes[0] >> 7),
            Encoding::Packed(bits) => f64::from(self.bytes[0] >> self.shift & ((1 << bits) - 1)),
            Encoding::I16 => f64::from(raw as i16),
            Encoding::I32 => f64::from(raw as i32),
            Encoding::F32 => f64::from(f32::from_bits(raw as u32)),
            Encoding::F64 => f64::from_bits(raw),
            _ => raw as f64,
        }
    }

    /// The time, counted from `common` if it is relative.
    pub fn time(&self, common: Option<Timestamp>) -> Option<Timestamp> {
        let tail = |length: usize| little_endian(&self.bytes[self.bytes.len() - length..]);
        match (self.variation.time, self.variation.role) {
            (TimeField::Untimed, _) => None,
            (_, Role::TimeAndInterval) => {
                Some(Timestamp::from_millis(little_endian(&self.bytes[..6])))
            }
            (TimeField::Absolute, _) => Some(Timestamp::from_millis(tail(6))),
            (TimeField::Relative, _) => common.map(|base| base.shifted(tail(2) as i64)),
        }
    }

    pub fn command(&self) -> Option<(Command, Status)> {
        let Role::Command(_) = self.variation.role else {
            return None;
        };
        let command = match *self.bytes {
            [code, count, a, b, c, d, e, f, g, h, _] => {
                let (on_ms, off_ms) = (
                    u32::from_le_bytes([a, b, c, d]),
                    u32::from_le_bytes([e, f, g, h]),
                );
                Command::Binary(Crob {
                    code,
                    count,
                    on_ms,
                    off_ms,
                })
            }
            _ => Command::Analog(self.variation, self.number()),
        };
        Some((command, Status(self.bytes.last()? & 0x7F)))
    }

    pub fn measurement(&self, common: Option<Timestamp>) -> Option<Measurement> {
        let (Role::Static(kind) | Role::Event(kind)) = self.variation.role else {
            return None;
        };
        let value = match self.variation.encoding {
            Encoding::Octets => Value::Octets(self.bytes.into()),
            _ => Value::Number(self.number()),
        };
        let flags = match kind {
            _ if !self.variation.flags => Flags::ONLINE,
            Kind::DoubleBitInput => Flags(self.bytes[0] & 0x3F),
            _ => Flags(self.bytes[0] & 0x7F),
        };
        let id = PointId::new(kind, self.index);
        Some(Measurement {
            id,
            variation: self.variation,
            value,
            flags,
            time: self.time(common),
            synchronised: true,
        })
    }
}

/// A static value or an event, as an outstation reported it.
#[derive(Clone, Debug, PartialEq)]
pub struct Measurement {
    pub id: PointId,
    pub variation: Variation,
    pub value: Value,
    /// For a command event, its status.
    pub flags: Flags,
    pub time: Option<Timestamp>,
    /// False if the time counts from a common time that is marked as unsynchronised.
    pub synchronised: bool,
}

impl Measurement {
    pub fn stamp(&self) -> Option<Stamp> {
        let stamper = if self.synchronised {
            Stamper::Source
        } else {
            Stamper::UnsynchronisedSource
        };
        Some(Stamp::new(self.time?, stamper))
    }

    pub fn is_event(&self) -> bool {
        matches!(self.variation.role, Role::Event(_))
    }

    /// The flags in words, or the status of a command event.
    pub fn quality(&self) -> Vec<String> {
        match self.id.kind {
            Kind::BinaryCommand | Kind::AnalogCommand => vec![Status(self.flags.0).to_string()],
            kind => self
                .flags
                .names(kind)
                .into_iter()
                .map(String::from)
                .collect(),
        }
    }
}

/// Every value in a response, in order; an error if any part of it cannot be read.
pub fn measurements(response: &Fragment<'_>) -> Result<Vec<Measurement>, ParseError> {
    let mut found = Vec::new();
    let mut common = None;
    let mut common_is_synchronised = true;
    for header in response.headers() {
        for object in header?.objects() {
            if object.variation.role == Role::CommonTime {
                common = object.time(None);
                common_is_synchronised = object.variation.number == 1;
            }
            if let Some(mut measurement) = object.measurement(common) {
                measurement.synchronised =
                    common_is_synchronised || object.variation.time != TimeField::Relative;
                found.push(measurement);
            }
        }
    }
    Ok(found)
}
