//! Writes that a device has acknowledged, and may not show yet. Many PLCs apply a write at their next
//! scan. A register that was read before then and written back would undo it.

use std::time::{Duration, Instant};

use crate::modbus::Write;

/// A write that does not show after this long is one that the device has changed or let go.
const LONGEST_SCAN: Duration = Duration::from_millis(250);
/// Before a register that lacks a write is read again.
pub(super) const REREAD_PAUSE: Duration = Duration::from_millis(20);

struct Recent {
    unit: u8,
    write: Write,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Settling(Vec<Recent>);

impl Settling {
    pub fn add(&mut self, now: Instant, unit: u8, write: &Write) {
        let is_replaced = |recent: &Recent| recent.unit == unit && recent.write.overlaps(write);
        self.0
            .retain(|recent| now < recent.until && !is_replaced(recent));
        self.0.push(Recent {
            unit,
            write: write.clone(),
            until: now + LONGEST_SCAN,
        });
    }

    /// Whether `present`, which was read for `next`, lacks a write that may yet show.
    pub fn is_stale(&self, now: Instant, unit: u8, next: &Write, present: &[u16]) -> bool {
        let mut open = self.0.iter().filter(|recent| now < recent.until);
        open.any(|recent| {
            recent.unit == unit
                && recent.write.area == next.area
                && !recent.write.agrees_with(next.address, present)
        })
    }
}
