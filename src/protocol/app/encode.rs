//! Writes object headers and objects.

use super::headers::Qualifier;
use super::table::{
    ABSOLUTE_TIME, BINARY_FLAGS, BINARY_SHIFT, DOUBLE_BIT_FLAGS, DOUBLE_BIT_SHIFT, Encoding,
    RELATIVE_TIME, TimeField, Variation,
};
use crate::protocol::point::{Flags, Kind};

fn put_number(out: &mut Vec<u8>, qualifier: Qualifier, number: u16) {
    out.extend_from_slice(&number.to_le_bytes()[..qualifier.width()]);
}

pub fn put_range_header(
    out: &mut Vec<u8>,
    group: u8,
    number: u8,
    qualifier: Qualifier,
    start: u16,
    stop: u16,
) {
    put_count_header(out, group, number, qualifier, start);
    put_number(out, qualifier, stop);
}

/// Also writes a header for "all", which has no count.
pub fn put_count_header(
    out: &mut Vec<u8>,
    group: u8,
    number: u8,
    qualifier: Qualifier,
    count: u16,
) {
    out.extend_from_slice(&[group, number, qualifier as u8]);
    put_number(out, qualifier, count);
}

/// The nearest integer, halves away from zero. Saturates, and gives 0 for NaN.
#[inline]
fn nearest(value: f64) -> i64 {
    // Adding a whole half would round the largest number below 0.5 up to 1.
    (value + 0.5f64.next_down().copysign(value)) as i64
}

impl Encoding {
    /// Whether the value can be written without clamping. Counters wrap, so they always fit.
    #[inline(always)]
    pub fn holds(self, value: f64) -> bool {
        match self {
            Self::I16 => value > -32_768.5 && value < 32_767.5,
            Self::I32 => value > -2_147_483_648.5 && value < 2_147_483_647.5,
            Self::F32 => value.abs() <= f64::from(f32::MAX) || value.is_nan(),
            _ => true,
        }
    }

    /// The value's octets, least significant first.
    #[inline(always)]
    fn bits(self, value: f64) -> u64 {
        match self {
            Self::I16 => nearest(value).clamp(i16::MIN.into(), i16::MAX.into()) as u64,
            Self::I32 => nearest(value).clamp(i32::MIN.into(), i32::MAX.into()) as u64,
            Self::F32 => (value as f32).clamp(f32::MIN, f32::MAX).to_bits().into(),
            Self::F64 => value.to_bits(),
            _ => nearest(value) as u64,
        }
    }

    pub fn put(self, out: &mut Vec<u8>, value: f64) {
        out.extend_from_slice(&self.bits(value).to_le_bytes()[..self.size()]);
    }

    #[inline(always)]
    fn flags_octet(self, kind: Option<Kind>, value: f64, flags: Flags) -> u8 {
        match (self, kind) {
            (Self::State, Some(Kind::DoubleBitInput)) => {
                (flags.0 & DOUBLE_BIT_FLAGS) | (value as u8) << DOUBLE_BIT_SHIFT
            }
            (Self::State, _) => (flags.0 & BINARY_FLAGS) | u8::from(value != 0.0) << BINARY_SHIFT,
            // This octet is a status, and has no over-range bit.
            (_, Some(Kind::AnalogCommand)) => flags.0,
            _ if self.holds(value) => flags.0,
            _ => (flags | Flags::OVER_RANGE).0,
        }
    }

    /// Objects of `SIZE` octets: flags, and then the value.
    #[inline(always)]
    fn put_flagged<const SIZE: usize>(
        self,
        out: &mut Vec<u8>,
        kind: Option<Kind>,
        points: impl Run,
    ) {
        let start = out.len();
        out.resize(start + SIZE * points.len(), 0);
        let (objects, _) = out[start..].as_chunks_mut::<SIZE>();
        for (object, (value, flags)) in objects.iter_mut().zip(points) {
            object[0] = self.flags_octet(kind, value, flags);
            object[1..].copy_from_slice(&self.bits(value).to_le_bytes()[..SIZE - 1]);
        }
    }
}

/// The values and flags of some points.
pub trait Run: ExactSizeIterator<Item = (f64, Flags)> {}

impl<T: ExactSizeIterator<Item = (f64, Flags)>> Run for T {}

impl Variation {
    /// Writes static values that have no time. Each usual encoding gets a loop of its own, with
    /// nothing to decide inside it.
    pub fn put_run(self, out: &mut Vec<u8>, points: impl Run) {
        match (self.flags, self.encoding) {
            (true, Encoding::State) => Encoding::State.put_flagged::<1>(out, self.kind(), points),
            (true, Encoding::I16) => Encoding::I16.put_flagged::<3>(out, None, points),
            (true, Encoding::I32) => Encoding::I32.put_flagged::<5>(out, None, points),
            (true, Encoding::U32) => Encoding::U32.put_flagged::<5>(out, None, points),
            (true, Encoding::F32) => Encoding::F32.put_flagged::<5>(out, None, points),
            _ => {
                for (value, flags) in points {
                    self.put(out, value, flags, 0);
                }
            }
        }
    }

    /// Writes one static value or event of fixed size. `time` is absolute or relative, as the
    /// variation needs.
    pub fn put(self, out: &mut Vec<u8>, value: f64, flags: Flags, time: u64) {
        if self.flags {
            out.push(self.encoding.flags_octet(self.kind(), value, flags));
        }
        self.encoding.put(out, value);
        // An arm for each, so that each copy has a length that is known when it is compiled.
        match self.time {
            TimeField::Untimed => {}
            TimeField::Absolute => out.extend_from_slice(&time.to_le_bytes()[..ABSOLUTE_TIME]),
            TimeField::Relative => out.extend_from_slice(&time.to_le_bytes()[..RELATIVE_TIME]),
        }
    }
}
