//! Decodes the objects under a header.

use super::command::{Command, Crob, Status};
use super::headers::{Header, Range};
use super::table::{
    ABSOLUTE_TIME, BINARY_FLAGS, BINARY_SHIFT, DOUBLE_BIT_FLAGS, DOUBLE_BIT_SHIFT, Encoding,
    RELATIVE_TIME, Role, TimeField, Variation,
};
use crate::protocol::octets::little_endian;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::{Stamp, Stamper, Timestamp};

/// The top bit of a status octet is reserved.
const STATUS_BITS: u8 = 0x7F;

/// One object, of a variation in the table.
#[derive(Clone, Copy, Debug)]
pub struct Object<'a> {
    pub variation: Variation,
    pub index: u16,
    /// For a packed variation, the octet that holds the point.
    pub bytes: &'a [u8],
    /// Where `bytes` ends in the body of the fragment.
    pub end: usize,
    /// For a packed variation, the lowest bit of the point in its octet.
    shift: usize,
}

impl<'a> Header<'a> {
    /// The octets from one object to the next, with its index.
    fn stride(&self) -> usize {
        self.data.len().checked_div(self.range.count()).unwrap_or(0)
    }

    /// The index of each object, or each index asked for.
    pub fn indices(&self) -> impl Iterator<Item = u16> + use<'a> {
        self.each_index().flatten()
    }

    /// `None` for an index that is too large for any point.
    fn each_index(&self) -> impl Iterator<Item = Option<u16>> + use<'a> {
        let data = self.data;
        let stride = self.stride();
        let prefix = self.qualifier.prefix();
        let start = match self.range {
            Range::Span(start, _) => start,
            Range::All | Range::Count(_) => 0,
        };
        (0..self.range.count()).map(move |n| {
            if prefix > 0 {
                u16::try_from(little_endian(&data[n * stride..][..prefix])).ok()
            } else {
                Some(start + n as u16)
            }
        })
    }

    /// Empty if the header has only indices, or objects that are not in the table.
    pub fn objects(&self) -> impl Iterator<Item = Object<'a>> + use<'a> {
        let header = *self;
        let stride = self.stride();
        let variation = self.variation.filter(|_| self.has_objects);
        let count = variation.map_or(0, |_| self.range.count());
        self.each_index()
            .take(count)
            .enumerate()
            .filter_map(move |(n, index)| {
                let variation = variation?;
                let index = index?;
                let (place, shift) = match variation.encoding {
                    Encoding::Packed(bits) => {
                        let bit = n * usize::from(bits);
                        let octet = bit / 8;
                        (octet..octet + 1, bit % 8)
                    }
                    _ => {
                        let start = n * stride;
                        (start + header.qualifier.prefix()..start + stride, 0)
                    }
                };
                Some(Object {
                    variation,
                    index,
                    end: header.offset + place.end,
                    bytes: &header.data[place],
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
            Role::TimeAndInterval => ABSOLUTE_TIME,
            _ => 0,
        };
        let raw = little_endian(&self.bytes[start..start + self.variation.encoding.size()]);
        match self.variation.encoding {
            Encoding::State if self.variation.kind() == Some(Kind::DoubleBitInput) => {
                f64::from(self.bytes[0] >> DOUBLE_BIT_SHIFT)
            }
            Encoding::State => f64::from(self.bytes[0] >> BINARY_SHIFT),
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
            // The one object whose time comes first.
            (_, Role::TimeAndInterval) => Some(Timestamp::from_millis(little_endian(
                &self.bytes[..ABSOLUTE_TIME],
            ))),
            (TimeField::Absolute, _) => Some(Timestamp::from_millis(tail(ABSOLUTE_TIME))),
            (TimeField::Relative, _) => common.map(|base| base.shifted(tail(RELATIVE_TIME) as i64)),
        }
    }

    pub fn command(&self) -> Option<(Command, Status)> {
        let Role::Command(_) = self.variation.role else {
            return None;
        };
        let command = match *self.bytes {
            // No analog command is as long as a relay output block.
            [code, count, a, b, c, d, e, f, g, h, _status] => Command::Binary(Crob {
                code,
                count,
                on_ms: u32::from_le_bytes([a, b, c, d]),
                off_ms: u32::from_le_bytes([e, f, g, h]),
            }),
            _ => Command::Analog(self.variation, self.number()),
        };
        Some((command, Status(self.bytes.last()? & STATUS_BITS)))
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
            // A variation without flags is sent only for points that are plainly online.
            _ if !self.variation.flags => Flags::ONLINE,
            Kind::DoubleBitInput => Flags(self.bytes[0] & DOUBLE_BIT_FLAGS),
            _ => Flags(self.bytes[0] & BINARY_FLAGS),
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::protocol::app::{Fragment, Qualifier, measurements, put_range_header};
    use crate::protocol::seeded_cases;

    fn is_point_of_fixed_size(variation: &Variation) -> bool {
        variation.size > 0 && matches!(variation.role, Role::Static(_) | Role::Event(_))
    }

    /// A value that the variation holds exactly.
    fn value_for(variation: Variation, raw: i16) -> f64 {
        match variation.encoding {
            Encoding::State if variation.kind() == Some(Kind::DoubleBitInput) => {
                f64::from(raw as u8 % 4)
            }
            Encoding::State => f64::from(raw as u8 % 2),
            Encoding::U16 | Encoding::U32 => f64::from(raw as u16),
            Encoding::F32 | Encoding::F64 => f64::from(raw) / 64.0,
            _ => f64::from(raw),
        }
    }

    /// A response that ends where its one object should start.
    fn response_for(variation: Variation, index: u16) -> Vec<u8> {
        let mut fragment = vec![0xC0, 0x81, 0, 0];
        put_range_header(
            &mut fragment,
            variation.group,
            variation.number,
            Qualifier::Range16,
            index,
            index,
        );
        fragment
    }

    proptest! {
        #![proptest_config(seeded_cases())]

        #[test]
        fn every_variation_gives_back_what_it_can_hold(
            raw: i16,
            flags in 0..32u8,
            millis in 0..1u64 << 48,
            index: u16,
        ) {
            for variation in Variation::all().filter(is_point_of_fixed_size) {
                let value = value_for(variation, raw);
                let mut fragment = response_for(variation, index);
                variation.put(&mut fragment, value, Flags(flags), millis);
                let response = Fragment::parse(&fragment).unwrap();
                let [back] = measurements(&response).unwrap().try_into().unwrap();
                prop_assert_eq!((back.id.index, back.value.number()), (index, value));
                prop_assert_eq!(
                    back.flags,
                    if variation.flags { Flags(flags) } else { Flags::ONLINE }
                );
                prop_assert_eq!(
                    back.time.map(|time| time.millis()),
                    (variation.time == TimeField::Absolute).then_some(millis)
                );
            }
        }
    }
}
