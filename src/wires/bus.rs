//! The turn to transmit on a serial line that many outstations share. Touches no clock or port.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tracing::debug;

use super::spec::Serial;
use crate::protocol::link::Address;

/// Time for a master, and the converters on the way, to start a reply.
const REACTION: Duration = Duration::from_millis(50);
/// The octets of an application confirm and of the link frame that may go before it.
const CONFIRM_OCTETS: usize = 25;
/// The silence, in octets, that shows that a transmission has ended.
const GAP_OCTETS: usize = 4;

/// Something to transmit, with whatever its sender wants back.
#[derive(Debug)]
pub struct Turn<T> {
    pub source: Address,
    pub length: usize,
    /// It answers the master. Anything else waits for a quiet line.
    pub asked: bool,
    pub item: T,
}

/// Decides what is sent next on a shared line, and when.
///
/// Tell it of all traffic: `handle_bytes` for each read, `handle_addressed` for each frame from the
/// master, and `handle_sent` for anything that is written without `push`, which must wait until
/// `free_at`. Call `poll_transmit` by `deadline`, and write what it gives at once. Any of these
/// calls may move the deadline.
///
/// Answers go first, in order, as soon as the line is free. Anything else waits for a quiet line,
/// and then a random time more.
pub struct Bus<T> {
    line: Serial,
    queue: VecDeque<Turn<T>>,
    /// The end of the latest octet heard.
    heard: Instant,
    /// The end of the latest transmission.
    sending_until: Instant,
    /// Drawn again after any traffic, so that two stations which collided do not collide again.
    backoff: Duration,
    random: fastrand::Rng,
}

impl<T> Bus<T> {
    pub fn new(line: Serial, now: Instant, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let mut bus = Self {
            line,
            queue: VecDeque::new(),
            heard: now,
            sending_until: now,
            backoff: Duration::ZERO,
            random,
        };
        bus.draw_backoff();
        bus
    }

    pub fn push(&mut self, turn: Turn<T>) {
        if turn.asked {
            // What the outstation queued earlier must not be overtaken by its answer.
            self.handle_addressed(turn.source);
        } else {
            debug!(outstation = %turn.source, ahead = self.queue.len(), "waiting for a quiet line");
        }
        self.queue.push_back(turn);
    }

    pub fn handle_bytes(&mut self, now: Instant) {
        self.heard = now;
        self.draw_backoff();
    }

    /// The master has spoken to this outstation, so what it was holding back has the turn.
    /// Otherwise a line that is polled without pause would never be quiet enough.
    pub fn handle_addressed(&mut self, outstation: Address) {
        for turn in &mut self.queue {
            if turn.source == outstation && !turn.asked {
                debug!(%outstation, "addressed by the master; no longer waiting for a quiet line");
                turn.asked = true;
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next().map(|(_, due)| due)
    }

    /// What to write now, and the time by which a prompt confirm of it would have arrived.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(T, Instant)> {
        let (position, due) = self.next()?;
        if now < due {
            return None;
        }
        debug_assert!(self.sending_until <= now, "one transmission at a time");
        let turn = self.queue.remove(position)?;
        self.handle_sent(now, turn.length);
        let confirm_by = self.sending_until + self.line.wire_time(CONFIRM_OCTETS);
        Some((turn.item, confirm_by))
    }

    /// When something that need not wait for a quiet line may start. Nothing starts before the last
    /// has left, so nothing waits in the system's buffer, where it could not be taken back.
    pub fn free_at(&self) -> Instant {
        self.sending_until.max(self.heard + self.line.reply_delay)
    }

    /// Something is being sent, or is waiting to be.
    pub fn is_busy(&self, now: Instant) -> bool {
        now < self.sending_until || self.queue.iter().any(|turn| turn.asked)
    }

    /// This many octets have started to leave.
    pub fn handle_sent(&mut self, now: Instant, length: usize) {
        self.sending_until = now + self.line.wire_time(length);
        self.draw_backoff();
    }

    /// The place in the queue of what goes next, and when it may start.
    fn next(&self) -> Option<(usize, Instant)> {
        if self.queue.is_empty() {
            return None;
        }
        if let Some(position) = self.queue.iter().position(|turn| turn.asked) {
            return Some((position, self.free_at()));
        }
        let silent_since = self.sending_until.max(self.heard);
        Some((0, silent_since + self.quiet() + self.backoff))
    }

    /// Long enough for the master to have begun its confirm or its next request.
    fn quiet(&self) -> Duration {
        REACTION + self.line.reply_delay + self.line.wire_time(GAP_OCTETS)
    }

    fn draw_backoff(&mut self) {
        self.backoff = self.quiet().mul_f64(self.random.f64());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_goes_first_and_the_rest_waits_for_a_quiet_line() {
        let now = Instant::now();
        let mut bus = Bus::new(Serial::plain("line".into(), 9600), now, 1);
        let turn = |source, asked, item| Turn {
            source: Address(source),
            length: 10,
            asked,
            item,
        };
        bus.push(turn(10, false, "unsolicited"));
        assert_eq!(bus.poll_transmit(now), None);

        bus.push(turn(11, true, "answer"));
        assert_eq!(bus.poll_transmit(now).unwrap().0, "answer");
        assert!(bus.deadline().unwrap() >= bus.free_at() + REACTION);

        bus.handle_addressed(Address(10));
        assert_eq!(bus.poll_transmit(now), None);
        assert_eq!(bus.poll_transmit(bus.free_at()).unwrap().0, "unsolicited");
    }
}
