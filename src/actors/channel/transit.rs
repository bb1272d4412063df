//! Forwarded frames that wait for a wire, and when each is given up. Touches no clock or socket.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use actix::Addr;

use super::{Channel, Permit};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Frame, MAX_FRAME};
use crate::protocol::time::earliest;
use crate::protocol::transport::SegmentHeader;
use crate::wires::Serial;

/// A frame starts within this long of reaching the host, or not at all. A full frame takes 2.4 s at
/// 1200 baud.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// How long waiting frames hold up the connection that they came from, which others may share.
const MAX_HOLD: Duration = Duration::from_secs(1);
/// Past this many waiting frames, one that no longer holds up its connection is not taken.
const MAX_WAITING: usize = 256;
/// The most of a fragment whose time on the wire its later frames may wait for: 4,096 octets,
/// framed.
const MAX_FRAGMENT: usize = 17 * MAX_FRAME;
/// How often a wire that takes nothing is tried again.
const RETRY: Duration = Duration::from_millis(20);

/// A frame on its way from one channel to another.
#[derive(Clone)]
pub struct Forwarded {
    pub(super) frame: Frame,
    /// The earliest that it can have reached the host.
    pub(super) arrived: Instant,
    pub(super) from: Addr<Channel>,
    /// Alive while the connection that it came from is open.
    pub(super) origin: Weak<()>,
    /// Shared by every copy of the frame.
    pub(super) permit: Option<Arc<Permit>>,
}

struct WaitingFrame {
    forwarded: Forwarded,
    /// Nothing was ahead of it, so its sender was right to take it as sent, and may hang up.
    found_idle: bool,
}

/// A fragment that has started to leave.
struct BegunFragment {
    source: Address,
    destination: Address,
    octets: usize,
}

/// The frames that wait for one connection, oldest first.
///
/// Call `handle_timeout` at `deadline`. When the wire is free, offer it the frame that `poll_next`
/// gives, and then call `handle_started` or `handle_blocked`. After any call, `poll_dropped` gives
/// what was given up.
pub(super) struct Transit {
    line: Option<Serial>,
    queue: VecDeque<WaitingFrame>,
    begun: Option<BegunFragment>,
    retry_at: Instant,
    /// No frame expires or gives back its permit before this.
    review_at: Option<Instant>,
    dropped: VecDeque<(Frame, DropReason)>,
}

impl Transit {
    pub fn new(line: Option<Serial>, now: Instant) -> Self {
        Self {
            line,
            queue: VecDeque::new(),
            begun: None,
            retry_at: now,
            review_at: None,
            dropped: VecDeque::new(),
        }
    }

    /// `busy` says that the wire is taken by something that is not in this queue.
    pub fn push(&mut self, now: Instant, forwarded: Forwarded, busy: bool) {
        let holds = now < forwarded.arrived + MAX_HOLD;
        if !holds && self.queue.len() >= MAX_WAITING {
            self.dropped
                .push_back((forwarded.frame, DropReason::Backlog));
            return;
        }
        let found_idle = !busy && self.queue.is_empty();
        let waiting = WaitingFrame {
            forwarded,
            found_idle,
        };
        self.keep_or_drop(now, waiting);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.review_at
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.review_at.is_some_and(|due| due <= now) {
            self.review(now);
        }
    }

    /// The routes have changed.
    pub fn handle_routes(&mut self, is_routed: impl Fn(&Forwarded) -> bool) {
        for waiting in std::mem::take(&mut self.queue) {
            if is_routed(&waiting.forwarded) {
                self.queue.push_back(waiting);
            } else {
                self.dropped
                    .push_back((waiting.forwarded.frame, DropReason::UnknownAddress));
            }
        }
    }

    /// The connection that the frames wait for has ended.
    pub fn handle_closed(&mut self) {
        for waiting in self.queue.drain(..) {
            self.dropped
                .push_back((waiting.forwarded.frame, DropReason::NoConnection));
        }
    }

    /// From when there is a frame to offer to the wire.
    pub fn ready_at(&self) -> Option<Instant> {
        self.queue.front().map(|_| self.retry_at)
    }

    /// The frame to start now, and the time by which the wire must have taken all of it.
    pub fn poll_next(&mut self, now: Instant) -> Option<(Frame, Instant)> {
        self.review(now);
        let next = &self.queue.front()?.forwarded;
        Some((next.frame.clone(), self.expiry(next)))
    }

    /// The wire took none of the frame.
    pub fn handle_blocked(&mut self, now: Instant) {
        self.retry_at = now + RETRY;
        if let Some(next) = self.queue.front_mut() {
            next.found_idle = false;
        }
    }

    /// The frame, of `length` octets, has started to leave.
    pub fn handle_started(&mut self, length: usize) {
        debug_assert!(!self.queue.is_empty(), "`poll_next` gave no frame");
        let Some(started) = self.queue.pop_front() else {
            return;
        };
        let frame = &started.forwarded.frame;
        let Some(header) = segment_header(frame) else {
            return;
        };
        let earlier = self.sent_of_fragment(frame);
        if !header.last() {
            let octets = MAX_FRAGMENT.min(earlier + length);
            self.begun = Some(BegunFragment {
                source: frame.source,
                destination: frame.destination,
                octets,
            });
        } else if self.begun_for(frame).is_some() {
            self.begun = None;
        }
    }

    pub fn poll_dropped(&mut self) -> Option<(Frame, DropReason)> {
        self.dropped.pop_front()
    }

    fn review(&mut self, now: Instant) {
        self.review_at = None;
        for waiting in std::mem::take(&mut self.queue) {
            self.keep_or_drop(now, waiting);
        }
    }

    fn keep_or_drop(&mut self, now: Instant, mut waiting: WaitingFrame) {
        let expiry = self.expiry(&waiting.forwarded);
        let is_abandoned = waiting.forwarded.origin.strong_count() == 0 && !waiting.found_idle;
        if expiry <= now || is_abandoned {
            let reason = if is_abandoned {
                DropReason::SenderGone
            } else {
                DropReason::Late
            };
            self.dropped.push_back((waiting.forwarded.frame, reason));
            return;
        }
        let release = waiting.forwarded.arrived + MAX_HOLD;
        let holds = now < release;
        if !holds {
            waiting.forwarded.permit = None;
        }
        let due = if holds { release } else { expiry };
        self.review_at = earliest([self.review_at, Some(due)]);
        self.queue.push_back(waiting);
    }

    /// Neither the line's own delay nor the earlier frames of its own fragment make a frame late.
    fn expiry(&self, forwarded: &Forwarded) -> Instant {
        let limit = forwarded.arrived + MAX_WAIT;
        match &self.line {
            Some(line) => {
                limit + line.reply_delay + line.wire_time(self.sent_of_fragment(&forwarded.frame))
            }
            None => limit,
        }
    }

    /// The octets that have left of the fragment that this frame continues.
    fn sent_of_fragment(&self, frame: &Frame) -> usize {
        let continues = segment_header(frame).is_some_and(|header| !header.first());
        self.begun_for(frame)
            .filter(|_| continues)
            .map_or(0, |begun| begun.octets)
    }

    fn begun_for(&self, frame: &Frame) -> Option<&BegunFragment> {
        self.begun
            .as_ref()
            .filter(|begun| begun.source == frame.source && begun.destination == frame.destination)
    }
}

fn segment_header(frame: &Frame) -> Option<SegmentHeader> {
    frame.payload.first().copied().map(SegmentHeader)
}
