//! The frames that routes have lately put on a channel. A two-wire line hears its own transmissions,
//! and one that was forwarded again could act twice, or go round for ever.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::protocol::link::Frame;

/// Longer than a frame can wait for the slowest line, and take on it.
const MEMORY: Duration = Duration::from_secs(60);
/// More than can wait for a wire.
const MAX_FRAMES: usize = 512;

/// Oldest first.
#[derive(Default)]
pub(super) struct Echoes(VecDeque<(Instant, Frame)>);

impl Echoes {
    pub fn expect(&mut self, now: Instant, frame: &Frame) {
        self.0
            .retain(|(sent, earlier)| now < *sent + MEMORY && earlier != frame);
        if self.0.len() == MAX_FRAMES {
            self.0.pop_front();
        }
        self.0.push_back((now, frame.clone()));
    }

    /// A frame names its sender, so no station on this channel has reason to send the same.
    pub fn has(&self, now: Instant, frame: &Frame) -> bool {
        self.0
            .iter()
            .any(|(sent, earlier)| now < *sent + MEMORY && earlier == frame)
    }
}
