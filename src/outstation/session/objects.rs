//! The objects that a session encodes itself, with no help from the points.

use std::time::Duration;

use crate::protocol::app::{Iin, Qualifier, put_count_header, put_range_header};
use crate::protocol::time::Timestamp;

/// g50v1.
pub(super) fn time_object(time: Timestamp) -> Vec<u8> {
    let mut object = Vec::new();
    put_count_header(&mut object, 50, 1, Qualifier::Count8, 1);
    object.extend_from_slice(&time.octets());
    object
}

/// g80v1, from bit `start` to bit `stop`.
pub(super) fn indications_object(iin: Iin, start: u16, stop: u16) -> Vec<u8> {
    let count = usize::from(stop - start) + 1;
    let bits = u32::from(iin.0 >> start) & ((1 << count) - 1);
    let mut object = Vec::new();
    put_range_header(&mut object, 80, 1, Qualifier::Range8, start, stop);
    object.extend_from_slice(&bits.to_le_bytes()[..count.div_ceil(8)]);
    object
}

/// g52: in milliseconds where they fit, otherwise in seconds, rounded up.
pub(super) fn put_delay(out: &mut Vec<u8>, delay: Duration) {
    let (variation, value) = match u16::try_from(delay.as_millis()) {
        Ok(millis) => (2, millis),
        Err(_) => {
            let seconds = delay.as_millis().div_ceil(1000);
            (1, u16::try_from(seconds).unwrap_or(u16::MAX))
        }
    };
    put_count_header(out, 52, variation, Qualifier::Count8, 1);
    out.extend_from_slice(&value.to_le_bytes());
}
