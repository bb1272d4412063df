//! What a session knows of the connection that it is on.

use std::time::{Duration, Instant};

use crate::protocol::link::Endpoint;

/// The connection that a session is on.
pub(super) struct Attached {
    /// `None` until the master's address is known.
    pub link: Option<Endpoint>,
    /// On a slow line, the pause before each reply. Its owner reports when each transmission has
    /// left.
    pub turnaround: Option<Duration>,
    pub opened: Instant,
    /// Transmissions that have yet to leave a slow line.
    pub unsent: usize,
    /// Confirm timers run from here at the earliest.
    pub clear_at: Instant,
    /// What the link has to send answers the master.
    pub asked: bool,
}

impl Attached {
    pub fn new(now: Instant, link: Option<Endpoint>, turnaround: Option<Duration>) -> Self {
        Self {
            link,
            turnaround,
            opened: now,
            unsent: 0,
            clear_at: now,
            asked: false,
        }
    }

    /// The link, once all that it has sent has left the line.
    pub fn clear_link(&self) -> Option<&Endpoint> {
        self.link.as_ref().filter(|_| self.unsent == 0)
    }
}
