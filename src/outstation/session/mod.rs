//! One master's session: its link, sequence numbers, confirms, select, indications and clock.
//!
//! Requests are served one at a time. Each becomes a job, and the next is not looked at until the answer is back.

mod clock;
mod requests;
mod responses;
mod unsolicited;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::clock::MasterClock;
use self::requests::{LastRequest, Selected};
use self::responses::{Purpose, Unconfirmed};
use self::unsolicited::Unsolicited;
use super::events::Levels;
use super::job::{Action, Answer, EventQuery, Job, Ticket};
use super::settings::Settings;
use super::stats::SessionStats;
use super::table::PointTable;
use crate::protocol::app::Iin;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Endpoint, Frame};
use crate::protocol::time::{Now, earliest};
use crate::protocol::transport::Reassembler;

/// Requests that may wait their turn.
const MAX_INBOX: usize = 64;

/// Who a session is between.
#[derive(Clone, Copy, Debug)]
pub struct Parties {
    pub outstation: Address,
    /// `None` until a master of any address speaks.
    pub master: Option<Address>,
    /// The master's position in the outstation's list.
    pub position: usize,
    pub read_only: bool,
}

/// Octets for the wire.
#[derive(Debug)]
pub struct Transmit {
    pub bytes: Vec<u8>,
    /// It answers the master, so on a shared line it has the turn.
    pub asked: bool,
}

#[derive(Debug)]
struct Incoming {
    bytes: Vec<u8>,
    broadcast: Option<Address>,
    received: Now,
}

/// The connection that the session is on.
struct Wire {
    /// `None` until the master's address is known.
    link: Option<Endpoint>,
    /// On a slow line, the pause before each reply. Its owner reports when each transmission has left.
    turnaround: Option<Duration>,
    opened: Instant,
    unsent: usize,
    /// Confirm timers run from here at the earliest.
    clear_at: Instant,
    asked: bool,
}

struct Waiting {
    serial: u32,
    purpose: Purpose,
    /// The connection has changed since, so the answer is not sent.
    orphaned: bool,
}

pub struct Session {
    settings: Arc<Settings>,
    table: Arc<PointTable>,
    parties: Parties,
    stats: Arc<SessionStats>,
    wire: Option<Wire>,
    broadcasts: Reassembler,
    inbox: VecDeque<Incoming>,
    /// A read that waits for an unsolicited response to be confirmed or to time out.
    deferred: Option<Incoming>,
    job: Option<Job>,
    waiting: Option<Waiting>,
    serial: u32,
    unconfirmed: Option<Box<Unconfirmed>>,
    unsolicited: Unsolicited,
    last: Option<LastRequest>,
    selected: Option<Selected>,
    clock: MasterClock,
    restarted: bool,
    /// The address of a broadcast that the master has yet to be told about.
    broadcast: Option<Address>,
    silent_until: Option<Instant>,
    dropped: Option<DropReason>,
}

impl Session {
    pub fn new(settings: Arc<Settings>, table: Arc<PointTable>, parties: Parties, stats: Arc<SessionStats>) -> Self {
        Self {
            unsolicited: Unsolicited::new(&settings.unsolicited),
            clock: MasterClock::new(settings.time_sync),
            restarted: settings.restart.indicate,
            settings,
            table,
            parties,
            stats,
            wire: None,
            broadcasts: Reassembler::default(),
            inbox: VecDeque::new(),
            deferred: None,
            job: None,
            waiting: None,
            serial: 0,
            unconfirmed: None,
            last: None,
            selected: None,
            broadcast: None,
            silent_until: None,
            dropped: None,
        }
    }

    /// Takes over from the session of an earlier configuration what keeps a master from being misled: its clock, the
    /// memory of its latest request, and the run of sequence numbers.
    pub fn succeed(&mut self, old: Self) {
        (self.last, self.serial, self.clock.shift) =
            (old.last.filter(|last| !last.is_read()), old.serial, old.clock.shift);
        self.unsolicited.next_sequence = old.unsolicited.next_sequence;
        // Any answer says how many events are waiting.
        self.submit(Purpose::Release, Action::Nothing, EventQuery::default());
    }

    /// The session moves to a new connection. `turnaround` is given for a line whose owner calls `handle_sent`.
    pub fn handle_connected(&mut self, now: Now, turnaround: Option<Duration>) {
        self.abandon_exchange();
        self.wire = Some(Wire {
            link: self.new_link(),
            turnaround,
            opened: now.mono,
            unsent: 0,
            clear_at: now.mono,
            asked: false,
        });
        self.advance(now);
    }

    pub fn handle_disconnected(&mut self, now: Now) {
        // What arrived whole before the line dropped still counts: a last confirm, or a control that wants no answer.
        // The rest of the exchange is forgotten when the next connection arrives.
        (self.wire, self.deferred) = (None, None);
        self.advance(now);
    }

    pub fn handle_frame(&mut self, now: Now, frame: &Frame) {
        self.stats.frames_received.increment();
        match self.receive(now, frame) {
            Ok(Some(bytes)) if self.inbox.len() < MAX_INBOX => {
                let broadcast = Some(frame.destination).filter(|address| address.is_broadcast());
                self.inbox.push_back(Incoming { bytes, broadcast, received: now });
            }
            Ok(Some(_)) => self.discard(DropReason::Backlog),
            Ok(None) => {}
            Err(reason) => self.discard(reason),
        }
        self.advance(now);
    }

    /// A transmission has left a slow line, and a prompt reply to it would have arrived by `clear_at`.
    pub fn handle_sent(&mut self, clear_at: Instant) {
        if let Some(wire) = &mut self.wire {
            wire.unsent = wire.unsent.saturating_sub(1);
            wire.clear_at = wire.clear_at.max(clear_at);
        }
    }

    pub fn handle_answer(&mut self, now: Now, answer: Answer) {
        self.unsolicited.handle_levels(now.mono, answer.levels);
        if let Some(waiting) = self.waiting.take_if(|waiting| waiting.serial == answer.ticket.serial) {
            self.complete(now, waiting.purpose, answer, waiting.orphaned);
        }
        self.advance(now);
    }

    pub fn handle_levels(&mut self, now: Now, levels: Levels) {
        self.unsolicited.handle_levels(now.mono, levels);
        self.advance(now);
    }

    /// The outstation restarts, and is silent for `delay`. The latest request is remembered, so that a master which
    /// missed the response and repeats it does not act twice.
    pub fn handle_restart(&mut self, now: Now, delay: Duration) {
        self.abandon_exchange();
        (self.job, self.waiting, self.broadcast) = (None, None, None);
        self.unsolicited.restart(&self.settings.unsolicited);
        self.clock.restart(self.settings.time_sync);
        self.restarted = self.settings.restart.indicate;
        self.silent_until = Some(now.mono + delay);
        self.advance(now);
    }

    /// Harmless if early.
    pub fn handle_timeout(&mut self, now: Now) {
        if self.link_deadline().is_some_and(|due| due <= now.mono)
            && let Some(Wire { link: Some(link), clear_at, .. }) = &mut self.wire
        {
            *clear_at = now.mono;
            match link.handle_overdue(now.mono) {
                Ok(()) => self.stats.link_retries.increment(),
                Err(reason) => self.discard(reason),
            }
        }
        self.advance(now);
    }

    /// Valid once `poll_transmit` has been drained.
    pub fn deadline(&self) -> Option<Instant> {
        let application = match (&self.waiting, self.silent_until) {
            (Some(_), _) => None,
            (None, Some(until)) => Some(until),
            (None, None) => earliest([self.confirm_deadline(), self.unsolicited_deadline(), self.clock.deadline()]),
        };
        earliest([self.link_deadline(), application])
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.job.take()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        let wire = self.wire.as_mut()?;
        let (bytes, frames) = wire.link.as_mut()?.poll_transmit()?;
        self.stats.frames_sent.add(frames);
        wire.unsent += usize::from(wire.turnaround.is_some());
        Some(Transmit { bytes, asked: std::mem::take(&mut wire.asked) })
    }

    /// The reason for the latest drop, which has been counted already.
    pub fn poll_dropped(&mut self) -> Option<DropReason> {
        self.dropped.take()
    }

    /// Requests are waiting their turn.
    pub fn has_backlog(&self) -> bool {
        !self.inbox.is_empty()
    }

    fn new_link(&self) -> Option<Endpoint> {
        self.parties.master.map(|master| Endpoint::new(self.settings.link_options(), self.parties.outstation, master))
    }

    fn receive(&mut self, now: Now, frame: &Frame) -> Result<Option<Vec<u8>>, DropReason> {
        if frame.control.primary() && self.silent_until.is_some_and(|until| now.mono < until) {
            return Err(DropReason::Restarting);
        }
        if frame.destination.is_broadcast() {
            self.parties.master.get_or_insert(frame.source);
            return self.broadcasts.handle_segment(&frame.payload, self.settings.application.max_request.0);
        }
        let known = self.wire.as_ref().ok_or(DropReason::NoConnection)?.link.as_ref().map(Endpoint::remote);
        if known != Some(frame.source) {
            // A session for any master now has another, which inherits no select and no stored response.
            if self.parties.master.replace(frame.source) != Some(frame.source) {
                self.last = None;
            }
            self.abandon_exchange();
            let link = self.new_link();
            if let Some(wire) = &mut self.wire {
                wire.link = link;
            }
        }
        let Some(Wire { link: Some(link), clear_at, asked, .. }) = &mut self.wire else { return Ok(None) };
        let was_sending = link.is_sending();
        let fragment = link.handle_frame(now.mono, frame);
        *asked |= link.has_output();
        if was_sending && !frame.control.primary() {
            *clear_at = now.mono;
        }
        fragment
    }

    /// Forgets everything that was under way with the master. Events in flight become unsent by being forgotten.
    fn abandon_exchange(&mut self) {
        self.inbox.clear();
        (self.deferred, self.unconfirmed, self.selected) = (None, None, None);
        self.unsolicited.abandon();
        if let Some(waiting) = &mut self.waiting {
            waiting.orphaned = true;
        }
    }

    /// Does whatever can be done now, up to the next job.
    fn advance(&mut self, now: Now) {
        self.silent_until.take_if(|until| *until <= now.mono);
        self.clock.handle_timeout(now.mono);
        while self.waiting.is_none() && self.silent_until.is_none() {
            if let Some(incoming) = self.inbox.pop_front() {
                self.serve(now, incoming);
                continue;
            }
            self.expire_confirm(now);
            self.expire_unsolicited(now);
            match self.deferred.take_if(|_| !self.unsolicited.defers_reads()) {
                Some(read) => self.serve(now, read),
                None => {
                    self.start_unsolicited(now);
                    break;
                }
            }
        }
        self.stats.connected.set(self.wire.is_some().into());
        self.stats.session_iin.set(self.own_iin().0.into());
        self.stats.unsolicited_classes.set(self.unsolicited.enabled.bits().into());
    }

    fn submit(&mut self, purpose: Purpose, action: Action, query: EventQuery) {
        self.serial = self.serial.wrapping_add(1);
        self.job = Some(Job { ticket: Ticket { master: self.parties.position, serial: self.serial }, action, query });
        self.waiting = Some(Waiting { serial: self.serial, purpose, orphaned: self.wire.is_none() });
    }

    fn send(&mut self, now: Now, fragment: &[u8], asked: bool) {
        let Some(Wire { link: Some(link), asked: has_turn, .. }) = &mut self.wire else {
            return self.discard(DropReason::NoConnection);
        };
        let sent = link.send(now.mono, fragment);
        *has_turn |= asked && link.has_output();
        if let Err(reason) = sent {
            self.discard(reason);
        }
    }

    fn own_iin(&self) -> Iin {
        Iin::RESTART.when(self.restarted)
            | Iin::NEED_TIME.when(self.clock.needs_time())
            | Iin::BROADCAST.when(self.broadcast.is_some())
    }

    fn link_deadline(&self) -> Option<Instant> {
        let wire = self.wire.as_ref().filter(|wire| wire.unsent == 0)?;
        Some(wire.link.as_ref()?.waiting_since()?.max(wire.clear_at) + *self.settings.link.confirm_timeout)
    }

    /// When a confirm for a fragment sent at `sent` is overdue; `None` while the fragment is still on its way.
    fn overdue_at(&self, sent: Instant, timeout: Duration) -> Option<Instant> {
        let wire = self.wire.as_ref().filter(|wire| wire.unsent == 0)?;
        wire.link.as_ref().filter(|link| !link.is_sending()).map(|_| sent.max(wire.clear_at) + timeout)
    }

    fn discard(&mut self, reason: DropReason) {
        self.stats.drops.0[reason as usize].increment();
        self.dropped = Some(reason);
    }
}
