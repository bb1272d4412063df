//! Tells a long response from one that will never end.

use std::collections::HashSet;
use std::time::Duration;

use crate::protocol::app::Contents;
use crate::protocol::point::PointId;

/// Fragments in a row that may bring nothing new.
const MAX_IDLE_FRAGMENTS: usize = 16;
const MAX_FRAGMENTS: usize = 10_000;
/// The timeouts that a whole response may take. On a serial line, each has room for a full frame.
const MAX_TIMEOUTS: u32 = 1000;

/// What the fragments of one response have brought.
#[derive(Default)]
pub(super) struct Progress {
    pub fragments: usize,
    /// An event has been passed on.
    pub has_news: bool,
    idle_fragments: usize,
    points: HashSet<PointId>,
}

impl Progress {
    pub fn mark_fragment(&mut self, contents: &Contents) {
        self.fragments += 1;
        let known = self.points.len();
        let statics = contents.values.iter().filter(|value| !value.is_event());
        self.points.extend(statics.map(|value| value.id));
        // Objects that cannot be read may well be new ones.
        if self.points.len() > known || !contents.unread.is_empty() {
            self.idle_fragments = 0;
        } else {
            self.idle_fragments += 1;
        }
    }

    /// The latest fragment had an event that was not known.
    pub fn mark_news(&mut self) {
        self.has_news = true;
        self.idle_fragments = 0;
    }

    pub fn is_endless(&self, taken: Duration, timeout: Duration) -> bool {
        self.idle_fragments >= MAX_IDLE_FRAGMENTS
            || self.fragments >= MAX_FRAGMENTS
            || taken >= timeout.saturating_mul(MAX_TIMEOUTS)
    }
}
