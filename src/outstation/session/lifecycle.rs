//! What a session keeps through a restart of the outstation, a reload, a panic and a stop of the
//! host.

use std::time::Duration;

use super::exchange::Purpose;
use super::{Phase, Service, Session, Terms};
use crate::outstation::job::{EventQuery, Work};
use crate::outstation::saved::SavedRequest;
use crate::protocol::time::Now;

impl Session {
    /// The outstation restarts, and is silent for `delay`. A control that is under way goes on, and
    /// its response is remembered for the master that repeats it.
    pub fn handle_restart(&mut self, now: Now, delay: Duration) {
        self.abandon_exchange();
        self.indications.broadcast = None;
        self.show_restart();
        if self.service != Service::Stopping {
            self.service = Service::Restarting {
                until: now.mono + delay,
            };
        }
        self.advance(now);
    }

    /// The configuration has changed. The master sees a restart, so that it reads everything again,
    /// but what is under way goes on: a confirm still counts, a control is still answered, and a
    /// select still stands.
    pub fn handle_reload(&mut self, now: Now, terms: Terms) {
        let master = if terms.master == self.terms.master {
            self.master
        } else {
            terms.master.or(self.master)
        };
        let has_moved = terms.outstation != self.terms.outstation || master != self.master;
        self.master = master;
        if let Some(injector) = &mut self.injector {
            injector.handle_master(now.mono, terms.master);
        }
        self.terms = terms;
        self.show_restart();
        if has_moved {
            self.abandon_exchange();
            self.reset_link();
        } else if let Some(link) = self.wire.as_mut().and_then(|wire| wire.link.as_mut()) {
            link.set_options(self.terms.settings.link_options());
        }
        self.advance(now);
    }

    /// An actor that had the session's job has panicked, so no answer may come. The master sees a
    /// restart.
    pub fn handle_lost_job(&mut self, now: Now) {
        self.pending.job = None;
        self.phase = Phase::Ready;
        self.repeats.forget_unanswered();
        self.handle_restart(now, Duration::ZERO);
    }

    /// A new session in place of one that panicked. It keeps what stops a master from being misled:
    /// its clock, the memory of its requests, and the run of sequence numbers.
    pub fn replacing(old: &mut Self) -> Self {
        let mut session = Self::new(old.terms.clone(), old.stats.clone());
        session.repeats = std::mem::take(&mut old.repeats);
        session.repeats.forget_unanswered();
        session.serial = old.serial;
        session.injector = old.injector.take();
        session.clock.shift = old.clock.shift;
        session.unsolicited.next_sequence = old.unsolicited.next_sequence;
        session.pending.deselect = true;
        // Any answer says how many events are waiting.
        session.submit(Purpose::Release, Work::Nothing, EventQuery::default());
        session
    }

    /// Makes a new session serve nothing until `handle_recalled`.
    pub fn await_recall(&mut self) {
        self.phase = Phase::Starting;
    }

    /// These requests were answered by an earlier process or session, and must not act again. A
    /// session that is running already knows better.
    pub fn handle_recalled(&mut self, now: Now, requests: Vec<SavedRequest>) {
        if matches!(self.phase, Phase::Starting) {
            self.repeats.restore(now, requests);
            self.phase = Phase::Ready;
            self.advance(now);
        }
    }

    pub fn handle_stop(&mut self, now: Now) {
        self.service = Service::Stopping;
        self.advance(now);
    }

    /// No answer is owed to the master, and no confirm that would release events can still come
    /// from it.
    pub fn is_settled(&self) -> bool {
        let has_events_in_flight = self
            .unconfirmed
            .as_ref()
            .is_some_and(|unconfirmed| unconfirmed.has_events())
            || self.unsolicited.defers_reads();
        matches!(self.phase, Phase::Ready) && (self.wire.is_none() || !has_events_in_flight)
    }

    fn show_restart(&mut self) {
        let settings = &self.terms.settings;
        self.unsolicited.restart(&settings.unsolicited);
        self.clock.restart(settings.time_sync);
        self.indications.restart = settings.restart.indicate;
    }
}
