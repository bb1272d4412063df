//! An interlocked output acts only while its permit is given, and is blocked only while it is not.

use super::Model;
use crate::tests::seeded::Millis;
use crate::tests::seeded::panel::GUARDED_OUTPUT;
use crate::tests::seeded::site::{MAX_STEP, SEATS};

pub(super) const BLOCKED: u8 = 15;

/// How a station's permit stood since it was last seen. It is given if it is on and online.
pub(super) struct PermitSpan {
    station: usize,
    until: Millis,
    is_given: bool,
}

impl Model {
    pub fn see_permit(&mut self, station: usize, is_given: bool) {
        self.permits.push(PermitSpan {
            station,
            until: self.now,
            is_given,
        });
    }

    /// Each way that the permit has stood since then.
    fn permits_since(&self, seat: usize, since: Millis) -> impl Iterator<Item = bool> {
        let station = SEATS[seat].station;
        let spans = self.permits.iter();
        spans
            .filter(move |span| span.station == station && since <= span.until)
            .map(|span| span.is_given)
    }

    /// A control has just acted, so it went within the last two steps.
    pub(super) fn check_permitted(&self, id: u16, seat: usize, point: usize) {
        let mut permits = self.permits_since(seat, self.now.saturating_sub(2 * MAX_STEP));
        assert!(
            point != GUARDED_OUTPUT || permits.any(|is_given| is_given),
            "control {id} acted against its interlock"
        );
    }

    pub(super) fn check_blocked(&self, id: u16, seat: usize, point: usize, began: Millis) {
        assert!(
            point == GUARDED_OUTPUT && self.permits_since(seat, began).any(|is_given| !is_given),
            "control {id} was blocked, though its interlock held"
        );
    }
}
