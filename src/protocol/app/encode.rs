//! Writes object headers and objects.

use super::headers::Qualifier;
use super::table::{Encoding, TimeField, Variation};
use crate::protocol::point::{Flags, Kind};

fn put_number(out: &mut Vec<u8>, qualifier: Qualifier, number: u16) {
    out.extend_from_slice(&number.to_le_bytes()[..qualifier.width()]);
}

pub fn put_range_header(out: &mut Vec<u8>, group: u8, number: u8, qualifier: Qualifier, start: u16, stop: u16) {
    put_count_header(out, group, number, qualifier, start);
    put_number(out, qualifier, stop);
}

/// Also writes a header for "all", which has no count.
pub fn put_count_header(out: &mut Vec<u8>, group: u8, number: u8, qualifier: Qualifier, count: u16) {
    out.extend_from_slice(&[group, number, qualifier as u8]);
    put_number(out, qualifier, count);
}

/// The nearest integer, halves away from zero. Saturates, and gives 0 for NaN.
#[inline]
fn nearest(value: f64) -> i64 {
    (value + 0.5f64.next_down().copysign(value)) as i64
}

impl Encoding {
    /// Whether the value can be written without clamping. Counters wrap, so they always fit.
    #[inline]
    pub fn holds(self, value: f64) -> bool {
        match self {
            Self::I16 => value > -32_768.5 && value < 32_767.5,
            Self::I32 => value > -2_147_483_648.5 && value < 2_147_483_647.5,
            Self::F32 => value.abs() <= f64::from(f32::MAX) || value.is_nan(),
            _ => true,
        }
    }

    #[inline]
    pub fn put(self, out: &mut Vec<u8>, value: f64) {
        match self {
            Self::U16 => out.extend_from_slice(&(nearest(value) as u16).to_le_bytes()),
            Self::U32 => out.extend_from_slice(&(nearest(value) as u32).to_le_bytes()),
            Self::I16 => out.extend_from_slice(&(nearest(value).clamp(-0x8000, 0x7FFF) as i16).to_le_bytes()),
            Self::I32 => out.extend_from_slice(&(nearest(value).clamp(-0x8000_0000, 0x7FFF_FFFF) as i32).to_le_bytes()),
            Self::F32 => out.extend_from_slice(&(value as f32).clamp(f32::MIN, f32::MAX).to_le_bytes()),
            Self::F64 => out.extend_from_slice(&value.to_le_bytes()),
            _ => {}
        }
    }
}

impl Variation {
    /// Writes one static value or event of fixed size. `time` is absolute or relative, as the variation needs.
    #[inline]
    pub fn put(self, out: &mut Vec<u8>, value: f64, flags: Flags, time: u64) {
        if self.flags {
            out.push(match (self.encoding, self.kind()) {
                (Encoding::State, Some(Kind::DoubleBitInput)) => flags.0 & 0x3F | (value as u8) << 6,
                (Encoding::State, _) => flags.0 & 0x7F | u8::from(value != 0.0) << 7,
                // This octet is a status, and has no over-range bit.
                (_, Some(Kind::AnalogCommand)) => flags.0,
                (encoding, _) if encoding.holds(value) => flags.0,
                _ => (flags | Flags::OVER_RANGE).0,
            });
        }
        self.encoding.put(out, value);
        match self.time {
            TimeField::Untimed => {}
            TimeField::Absolute => out.extend_from_slice(&time.to_le_bytes()[..6]),
            TimeField::Relative => out.extend_from_slice(&time.to_le_bytes()[..2]),
        }
    }
}
