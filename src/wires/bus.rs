//! The turn to transmit on a serial line that many outstations share. Touches no clock or port.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Serial;
use crate::protocol::link::Address;

/// Time for a master, and the converters on the way, to start a reply.
const REACTION: Duration = Duration::from_millis(50);
/// The octets of an application confirm and of the link frame that may go before it.
const CONFIRM_OCTETS: usize = 25;

/// Something to transmit, with whatever its sender wants back.
#[derive(Debug)]
pub struct Turn<T> {
    pub source: Address,
    pub length: usize,
    /// It answers the master. Anything else waits for a quiet line.
    pub asked: bool,
    pub item: T,
}

pub struct Bus<T> {
    line: Serial,
    queue: VecDeque<Turn<T>>,
    /// The end of the latest octet heard, and of the latest transmission.
    heard: Instant,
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
            self.handle_addressed(turn.source);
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
        for turn in self
            .queue
            .iter_mut()
            .filter(|turn| turn.source == outstation)
        {
            turn.asked = true;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next().map(|(_, due)| due)
    }

    /// What to write now, and the time by which a prompt confirm of it would have arrived.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(T, Instant)> {
        let (position, _) = self.next().filter(|(_, due)| *due <= now)?;
        let turn = self.queue.remove(position)?;
        self.handle_sent(now, turn.length);
        Some((
            turn.item,
            self.sending_until + self.line.wire_time(CONFIRM_OCTETS),
        ))
    }

    /// When something that need not wait for a quiet line may start. Nothing starts before the last has left,
    /// so nothing waits in the system's buffer, where it could not be taken back.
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

    fn next(&self) -> Option<(usize, Instant)> {
        match self.queue.iter().position(|turn| turn.asked) {
            Some(position) => Some((position, self.free_at())),
            None => self.queue.front().map(|_| {
                (
                    0,
                    self.sending_until.max(self.heard) + self.quiet() + self.backoff,
                )
            }),
        }
    }

    /// Long enough for the master to have begun its confirm or its next request.
    fn quiet(&self) -> Duration {
        REACTION + self.line.reply_delay + self.line.wire_time(4)
    }

    fn draw_backoff(&mut self) {
        self.backoff = self.quiet().mul_f64(self.random.f64());
    }
}
