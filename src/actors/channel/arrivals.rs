//! How old the octets that a connection reads may be. Touches no clock or socket.
//!
//! A stream does not say when its octets came. Those that gathered while it was not read are dated
//! from when reading stopped, so that backpressure never makes a frame look younger than it is.

use std::time::{Duration, Instant};

/// This much unread input may have closed the receive window, and kept more waiting at the peer.
const WINDOW: usize = 16 * 1024;
/// How long, in all, the stream must then be empty before the peer is taken to have sent what it
/// kept.
const REFILL: Duration = Duration::from_millis(500);

/// Dates what one connection reads.
///
/// Call `handle_pause` whenever reading stops, `handle_read` for every read that gives octets, and,
/// while `is_behind`, `handle_empty` for every read that finds none.
#[derive(Default)]
pub(super) struct Arrivals(Option<Behind>);

/// Reading stopped at `since`, and has not caught up.
struct Behind {
    since: Instant,
    /// Read since then.
    octets: usize,
    empty_since: Option<Instant>,
    empty_for: Duration,
}

impl Arrivals {
    pub fn is_behind(&self) -> bool {
        self.0.is_some()
    }

    /// The stream is not being read.
    pub fn handle_pause(&mut self, now: Instant) {
        self.end_empty_spell(now);
        self.0.get_or_insert(Behind {
            since: now,
            octets: 0,
            empty_since: None,
            empty_for: Duration::ZERO,
        });
    }

    /// A read found nothing.
    pub fn handle_empty(&mut self, now: Instant) {
        match &mut self.0 {
            Some(behind) if behind.octets >= WINDOW => {
                behind.empty_since = behind.empty_since.or(Some(now))
            }
            _ => self.0 = None,
        }
    }

    /// Returns the earliest that these octets can have arrived.
    pub fn handle_read(&mut self, now: Instant, length: usize) -> Instant {
        self.end_empty_spell(now);
        let Some(behind) = &mut self.0 else {
            return now;
        };
        behind.octets = behind.octets.saturating_add(length);
        behind.since
    }

    fn end_empty_spell(&mut self, now: Instant) {
        let Some(behind) = &mut self.0 else { return };
        let Some(empty_since) = behind.empty_since.take() else {
            return;
        };
        behind.empty_for += now.saturating_duration_since(empty_since);
        if behind.empty_for >= REFILL {
            self.0 = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_peer_kept_behind_a_closed_window_is_as_old_as_the_pause() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut arrivals = Arrivals::default();
        arrivals.handle_pause(at(0));
        assert_eq!(arrivals.handle_read(at(1000), WINDOW), at(0));
        arrivals.handle_empty(at(1000));
        assert_eq!(arrivals.handle_read(at(1300), 18), at(0));
        arrivals.handle_empty(at(1300));
        assert_eq!(arrivals.handle_read(at(1600), 18), at(1600));
    }
}
