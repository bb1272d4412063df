//! What a session counts. Atomics, so that a scrape reads them without asking any actor.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::faults::FaultKind;
use crate::protocol::app::{Function, Iin, Status};
use crate::protocol::drop_reason::DropReason;

/// A counter or gauge.
#[derive(Debug, Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn increment(&self) {
        self.add(1);
    }

    pub fn add(&self, amount: u64) {
        self.fetch_add(amount);
    }

    /// Adds, and returns the count before.
    pub fn fetch_add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed)
    }

    pub fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One count for each value of a label.
#[derive(Debug)]
pub struct Counts<const N: usize>(pub [Count; N]);

impl<const N: usize> Default for Counts<N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Count::default()))
    }
}

impl<const N: usize> Counts<N> {
    pub fn total(&self) -> u64 {
        self.0.iter().map(Count::get).sum()
    }
}

pub type FaultCounts = Counts<{ FaultKind::ALL.len() }>;
pub type DropCounts = Counts<{ DropReason::ALL.len() }>;

/// The upper bounds of the response time buckets, in microseconds.
pub const RESPONSE_BUCKETS: [u64; 6] = [100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000];

#[derive(Debug, Default)]
pub struct SessionStats {
    pub connected: Count,
    pub frames_received: Count,
    pub frames_sent: Count,
    pub link_retries: Count,
    pub unsolicited_responses: Count,
    pub unsolicited_retries: Count,
    pub confirms: Count,
    pub confirm_timeouts: Count,
    /// Requests answered with an error indication.
    pub request_errors: Count,
    /// Requests, other than reads, that were answered from memory and did not act again.
    pub repeats: Count,
    pub requests: Counts<{ Function::NAMED.len() + 1 }>,
    pub controls: Counts<{ Status::NAMED.len() + 1 }>,
    pub drops: DropCounts,
    pub response_buckets: Counts<{ RESPONSE_BUCKETS.len() + 1 }>,
    pub response_micros: Count,
    /// The time of the latest request in milliseconds since 1970; 0 before the first.
    pub last_request_time: Count,
    pub last_function: Count,
    pub unsolicited_classes: Count,
    /// The indications that the session owns, and those that come with the events.
    pub session_iin: Count,
    pub events_iin: Count,
    pub events_queued: Count,
    pub events_confirmed: Count,
    pub event_overflows: Count,
    /// How full the fullest buffer is, in thousandths.
    pub queue_fill: Count,
    /// Empty unless the outstation has allowed faults on demand.
    pub faults: OnceLock<Box<FaultCounts>>,
}

impl SessionStats {
    pub fn observe_response(&self, elapsed: Duration) {
        let micros = elapsed.as_micros() as u64;
        self.response_buckets.0[RESPONSE_BUCKETS.partition_point(|&bound| bound < micros)]
            .increment();
        self.response_micros.add(micros);
    }

    pub fn iin(&self) -> Iin {
        Iin((self.session_iin.get() | self.events_iin.get()) as u16)
    }
}
