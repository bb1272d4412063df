//! One master's session: its link, sequence numbers, confirms, select, indications and clock.

mod attached;
mod clock;
mod controls;
mod exchange;
mod faults;
mod lifecycle;
mod objects;
mod repeats;
mod requests;
mod responses;
mod series;
mod unsolicited;
mod wire;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::attached::Attached;
use self::clock::MasterClock;
use self::exchange::{Incoming, Purpose, Selected, Unconfirmed};
use self::repeats::Repeats;
use self::series::Unsolicited;
pub use self::wire::Transmit;
use super::events::Levels;
use super::faults::Injector;
use super::job::{Answer, EventQuery, Job, Ticket, Work};
use super::masters::MasterId;
use super::saved::SavedRequest;
use super::settings::Settings;
use super::stats::SessionStats;
use super::table::PointTable;
use crate::protocol::app::{Function, Iin};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Frame};
use crate::protocol::time::{Now, earliest};
use crate::protocol::transport::Reassembler;

/// Requests that may wait their turn.
const MAX_INBOX: usize = 64;

/// What the configuration says of one session.
#[derive(Clone)]
pub struct Terms {
    pub id: MasterId,
    pub outstation: Address,
    /// `None` for a master of any address.
    pub master: Option<Address>,
    pub read_only: bool,
    pub settings: Arc<Settings>,
    pub table: Arc<PointTable>,
}

/// What a session's owner must pass on, in this order.
#[derive(Debug)]
#[allow(
    clippy::large_enum_variant,
    reason = "it is only ever returned, and jobs are the most common"
)]
pub enum SessionOutput {
    /// The master's select is over.
    Deselect,
    /// These are now the requests that must not act again, even after a restart of the host.
    Remember(Vec<SavedRequest>),
    Job(Job),
    /// A request was answered from memory. It has been counted.
    Repeated(Function),
    /// Something was dropped. It has been counted.
    Dropped(DropReason),
}

/// Whether the session can take up its next request.
enum Phase {
    /// Its queue, and the requests that it must not repeat, are still being taken up.
    Starting,
    Ready,
    /// A job is on its way round.
    Working {
        serial: u32,
        purpose: Purpose,
        /// The master or its connection has changed since, so the response is remembered and not
        /// sent.
        is_orphaned: bool,
    },
}

/// How far the outstation is in service.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Service {
    Running,
    /// A master has restarted it, and it is silent.
    Restarting {
        until: Instant,
    },
    /// The host is stopping. No more events go out, so that the confirms of those in flight are the
    /// last.
    Stopping,
}

/// The indications that belong to the session, other than the clock's.
struct Indications {
    restart: bool,
    /// The address of a broadcast that the master has yet to be told about.
    broadcast: Option<Address>,
}

/// The outstation as one master sees it.
///
/// Call any `handle_*` method; then `poll_transmit`, and `poll_output` until it is empty; then call
/// `handle_timeout` by `deadline`. An early timeout is harmless.
///
/// Requests are served one at a time. Each becomes a [`Job`], which the owner takes round the
/// points and the events, and the next is not looked at until `handle_answer` has brought that
/// back. Confirms wait in the same line, so one never overtakes the request before it.
pub struct Session {
    terms: Terms,
    stats: Arc<SessionStats>,
    /// The master's address: the configured one, until another that is allowed has spoken.
    master: Option<Address>,
    wire: Option<Attached>,
    broadcasts: Reassembler,
    inbox: VecDeque<Incoming>,
    /// A read that waits for an unsolicited response to be confirmed or to time out.
    deferred: Option<Incoming>,
    service: Service,
    phase: Phase,
    /// That of the latest job.
    serial: u32,
    /// The solicited fragment that awaits its confirm.
    unconfirmed: Option<Box<Unconfirmed>>,
    unsolicited: Unsolicited,
    repeats: Repeats,
    selected: Option<Selected>,
    clock: MasterClock,
    indications: Indications,
    pending: Pending,
    /// `None` unless the outstation has allowed faults on demand.
    injector: Option<Box<Injector>>,
}

/// What `poll_output` has yet to return.
#[derive(Default)]
struct Pending {
    deselect: bool,
    job: Option<Job>,
    repeated: Option<Function>,
    dropped: Option<DropReason>,
}

impl Session {
    pub fn new(terms: Terms, stats: Arc<SessionStats>) -> Self {
        Self {
            stats,
            master: terms.master,
            wire: None,
            broadcasts: Reassembler::default(),
            inbox: VecDeque::new(),
            deferred: None,
            service: Service::Running,
            phase: Phase::Ready,
            serial: 0,
            unconfirmed: None,
            unsolicited: Unsolicited::new(&terms.settings.unsolicited),
            repeats: Repeats::default(),
            selected: None,
            clock: MasterClock::new(terms.settings.time_sync),
            indications: Indications {
                restart: terms.settings.restart.indicate,
                broadcast: None,
            },
            pending: Pending::default(),
            injector: None,
            terms,
        }
    }

    /// The session moves to a new connection. `turnaround` is given for a line whose owner calls
    /// `handle_sent`.
    pub fn handle_connected(&mut self, now: Now, turnaround: Option<Duration>) {
        self.abandon_exchange();
        self.repeats.handle_connected();
        self.forget_held();
        self.wire = Some(Attached::new(now.mono, self.new_link(), turnaround));
        self.advance(now);
    }

    pub fn handle_disconnected(&mut self, now: Now) {
        // What arrived whole before the line dropped still counts: a last confirm, or a control
        // that wants no answer. The rest of the exchange is forgotten when the next connection
        // arrives.
        self.wire = None;
        self.forget_held();
        self.deferred = None;
        self.advance(now);
    }

    pub fn handle_frame(&mut self, now: Now, frame: &Frame) {
        self.stats.frames_received.increment();
        if self.silences(frame) {
            return;
        }
        match self.receive(now, frame) {
            Ok(Some(octets)) if self.inbox.len() < MAX_INBOX => {
                let broadcast = Some(frame.destination).filter(|address| address.is_broadcast());
                self.inbox.push_back(Incoming {
                    octets,
                    source: frame.source,
                    broadcast,
                    received: now,
                });
            }
            Ok(Some(_)) => self.discard(DropReason::Backlog),
            Ok(None) => {}
            Err(reason) => self.discard(reason),
        }
        self.advance(now);
    }

    pub fn handle_answer(&mut self, now: Now, answer: Answer) {
        self.unsolicited.handle_levels(now.mono, answer.levels);
        let phase = std::mem::replace(&mut self.phase, Phase::Ready);
        match phase {
            Phase::Working {
                serial,
                purpose,
                is_orphaned,
            } if serial == answer.ticket.serial => {
                let is_orphaned = is_orphaned || self.wire.is_none();
                self.complete(now, purpose, answer, is_orphaned);
            }
            // The answer to a job that was given up after a panic.
            other => self.phase = other,
        }
        self.advance(now);
    }

    pub fn handle_levels(&mut self, now: Now, levels: Levels) {
        self.unsolicited.handle_levels(now.mono, levels);
        self.advance(now);
    }

    pub fn handle_timeout(&mut self, now: Now) {
        if let Some(injector) = &mut self.injector {
            injector.handle_timeout(now.mono);
        }
        self.expire_link(now);
        self.advance(now);
    }

    /// Valid once `poll_transmit` has been drained.
    pub fn deadline(&self) -> Option<Instant> {
        let application = match (&self.phase, self.service) {
            // The answer will come, and then whatever is overdue is seen to.
            (Phase::Starting | Phase::Working { .. }, _) => None,
            (Phase::Ready, Service::Restarting { until }) => Some(until),
            (Phase::Ready, _) => earliest([
                self.confirm_deadline(),
                self.unsolicited_deadline(),
                self.clock.deadline(),
            ]),
        };
        let faults = self.injector.as_deref().and_then(Injector::deadline);
        earliest([self.link_deadline(), application, faults])
    }

    pub fn poll_output(&mut self) -> Option<SessionOutput> {
        if self.pending.deselect {
            self.pending.deselect = false;
            return Some(SessionOutput::Deselect);
        }
        if let Some(requests) = self.repeats.poll_saved() {
            return Some(SessionOutput::Remember(requests));
        }
        if let Some(job) = self.pending.job.take() {
            return Some(SessionOutput::Job(job));
        }
        if let Some(function) = self.pending.repeated.take() {
            return Some(SessionOutput::Repeated(function));
        }
        self.pending.dropped.take().map(SessionOutput::Dropped)
    }

    /// Requests are waiting their turn.
    pub fn has_backlog(&self) -> bool {
        !self.inbox.is_empty()
    }

    fn is_ready(&self) -> bool {
        matches!(self.phase, Phase::Ready) && !matches!(self.service, Service::Restarting { .. })
    }

    /// Forgets everything that was under way with the master. Events in flight become unsent by
    /// being forgotten.
    fn abandon_exchange(&mut self) {
        self.inbox.clear();
        self.deferred = None;
        self.unconfirmed = None;
        self.cancel_select();
        self.repeats.forget_reads_and_selects();
        self.unsolicited.abandon();
        if let Phase::Working { is_orphaned, .. } = &mut self.phase {
            *is_orphaned = true;
        }
    }

    /// Does whatever can be done now, up to the next job.
    fn advance(&mut self, now: Now) {
        if matches!(self.service, Service::Restarting { until } if until <= now.mono) {
            self.service = Service::Running;
        }
        self.clock.handle_timeout(now.mono);
        while self.is_ready() {
            if let Some(incoming) = self.inbox.pop_front() {
                self.serve(now, incoming);
                continue;
            }
            if self.wire.is_none() {
                // No operate can follow on a connection that has gone, so other masters need not
                // wait for one.
                self.cancel_select();
            }
            self.expire_confirm(now);
            self.expire_unsolicited(now);
            if self.deferred.is_none() || self.unsolicited.defers_reads() {
                self.start_unsolicited(now);
                break;
            }
            if let Some(read) = self.deferred.take() {
                self.serve(now, read);
            }
        }
        self.publish();
    }

    /// Sets the session's gauges.
    fn publish(&self) {
        let enabled = self.unsolicited.enabled.bits();
        self.stats.connected.set(self.wire.is_some().into());
        self.stats.session_iin.set(self.own_iin().0.into());
        self.stats.unsolicited_classes.set(enabled.into());
    }

    fn submit(&mut self, purpose: Purpose, work: Work, query: EventQuery) {
        debug_assert!(
            matches!(self.phase, Phase::Ready),
            "a session has one job at a time"
        );
        self.serial = self.serial.wrapping_add(1);
        let ticket = Ticket {
            master: self.terms.id,
            serial: self.serial,
        };
        self.pending.job = Some(Job {
            ticket,
            work,
            query,
        });
        self.phase = Phase::Working {
            serial: self.serial,
            purpose,
            is_orphaned: self.wire.is_none(),
        };
    }

    fn own_iin(&self) -> Iin {
        Iin::RESTART.when(self.indications.restart)
            | Iin::NEED_TIME.when(self.clock.needs_time())
            | Iin::BROADCAST.when(self.indications.broadcast.is_some())
            | self.faults().map_or(Iin::NONE, |faults| faults.iin())
    }

    fn discard(&mut self, reason: DropReason) {
        self.stats.drops.0[reason as usize].increment();
        self.pending.dropped = Some(reason);
    }
}
