//! Unsolicited responses: the null response at start, the triggers, retries and back-off.

use std::time::Instant;

use super::Session;
use super::responses::Purpose;
use crate::outstation::events::{Levels, Receipt, Selector, Wanted};
use crate::outstation::job::{Action, Answer, EventQuery};
use crate::outstation::settings::{UnsolicitedMode, UnsolicitedSettings};
use crate::protocol::app::{AppControl, Iin, RESPONSE_HEADER, Sequence};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::Classes;
use crate::protocol::time::{Now, earliest};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Awaiting {
        sent: Instant,
    },
    BeforeRetry {
        until: Instant,
    },
    /// The master has disabled it. It is not sent again, but a confirm that crossed the request still counts.
    Ended,
}

/// One response and its identical repeats.
struct Series {
    fragment: Vec<u8>,
    sequence: Sequence,
    phase: Phase,
    retries: usize,
    /// `None` for the null response.
    receipt: Option<Receipt>,
    classes: Classes,
    /// More events were waiting than it could hold.
    partial: bool,
    told_of_broadcast: bool,
    /// The indications that are not the session's own.
    iin: Iin,
}

#[derive(Default)]
pub(super) struct Unsolicited {
    pub enabled: Classes,
    owes_null: bool,
    pub next_sequence: Sequence,
    levels: Levels,
    /// Since when each class has had events waiting.
    since: [Option<Instant>; 3],
    series: Option<Box<Series>>,
    backoff_until: Option<Instant>,
}

impl Unsolicited {
    pub fn new(settings: &UnsolicitedSettings) -> Self {
        let mut unsolicited = Self::default();
        unsolicited.restart(settings);
        unsolicited
    }

    /// The sequence number runs on, so that the master cannot take the next response for a repeat.
    pub fn restart(&mut self, settings: &UnsolicitedSettings) {
        self.enabled = if settings.mode == UnsolicitedMode::Forced { settings.allowed() } else { Classes::NONE };
        self.owes_null = settings.is_on() && settings.null_response;
        self.abandon();
    }

    pub fn abandon(&mut self) {
        (self.series, self.backoff_until) = (None, None);
    }

    pub fn handle_levels(&mut self, now: Instant, levels: Levels) {
        self.levels = levels;
        for (since, level) in self.since.iter_mut().zip(levels) {
            *since = (level > 0).then(|| since.unwrap_or(now));
        }
    }

    pub fn set_enabled(&mut self, classes: Classes, enable: bool) {
        if enable {
            (self.enabled, self.backoff_until) = (self.enabled | classes, None);
            return;
        }
        self.enabled = self.enabled.without(classes);
        if let Some(series) = self.series.as_mut().filter(|series| series.classes.intersects(classes)) {
            series.phase = Phase::Ended;
        }
    }

    pub fn defers_reads(&self) -> bool {
        self.series
            .as_ref()
            .is_some_and(|series| series.receipt.is_some() && matches!(series.phase, Phase::Awaiting { .. }))
    }

    pub fn in_flight(&self) -> Option<Receipt> {
        self.series.as_ref().filter(|_| self.defers_reads())?.receipt.clone()
    }

    /// A read may carry the same events, so a series that has any is over.
    pub fn yield_to_read(&mut self) {
        self.series.take_if(|series| series.receipt.is_some());
    }

    fn take_sequence(&mut self) -> Sequence {
        let sequence = self.next_sequence;
        self.next_sequence = sequence.next();
        sequence
    }

    fn phase(&self) -> Option<Phase> {
        self.series.as_ref().map(|series| series.phase).filter(|&phase| phase != Phase::Ended)
    }
}

impl Session {
    pub(super) fn unsolicited_deadline(&self) -> Option<Instant> {
        match self.unsolicited.phase() {
            Some(Phase::Awaiting { sent }) => self.overdue_at(sent, *self.settings.unsolicited.confirm_timeout),
            Some(Phase::BeforeRetry { until }) => self.wire.as_ref().map(|_| until),
            _ => self.next_series_at(),
        }
    }

    /// When the next series should start, if nothing changes.
    fn next_series_at(&self) -> Option<Instant> {
        let state = &self.unsolicited;
        let wire = self.wire.as_ref().filter(|wire| wire.link.is_some())?;
        if self.unconfirmed.is_some() || state.phase().is_some() {
            return None;
        }
        let triggers = self.settings.unsolicited.triggers();
        let class_due = |n: usize| {
            let since = state.since[n].filter(|_| state.enabled.intersects(Classes::EACH[n]))?;
            Some(if state.levels[n] >= triggers[n].count.0 { since } else { since + *triggers[n].delay })
        };
        let due = if state.owes_null { wire.opened } else { earliest((0..3).map(class_due))? };
        Some(due.max(state.backoff_until.unwrap_or(due)))
    }

    pub(super) fn start_unsolicited(&mut self, now: Now) {
        if self.next_series_at().is_none_or(|due| due > now.mono) {
            return;
        }
        let selector =
            Selector { wanted: Wanted::Classes(self.unsolicited.enabled), variation: None, limit: usize::MAX };
        let fetch = (!self.unsolicited.owes_null).then(|| self.fetch(vec![selector]));
        self.submit(Purpose::Unsolicited, Action::Nothing, EventQuery { fetch, ..EventQuery::default() });
    }

    pub(super) fn send_unsolicited(&mut self, now: Now, answer: Answer) {
        let (mut fragment, receipt, classes, partial) = match answer.batch {
            None => (vec![0; RESPONSE_HEADER], None, Classes::NONE, false),
            // A request that came meanwhile goes first, rather than being deferred behind this.
            Some(_) if self.has_backlog() => return,
            Some(batch) if batch.receipt.is_some() => {
                (batch.fragment, batch.receipt, batch.classes, batch.rest.is_some())
            }
            Some(_) => return self.unsolicited.handle_levels(now.mono, Levels::default()),
        };
        let sequence = self.unsolicited.take_sequence();
        self.seal(&mut fragment, unsolicited_control(sequence), answer.iin);
        self.send(now, &fragment, false);
        self.stats.unsolicited_responses.increment();
        let (phase, told_of_broadcast, iin) =
            (Phase::Awaiting { sent: now.mono }, self.tell_of_broadcast(), answer.iin);
        let series =
            Series { fragment, sequence, phase, retries: 0, receipt, classes, partial, told_of_broadcast, iin };
        self.unsolicited.series = Some(Box::new(series));
    }

    pub(super) fn confirm_unsolicited(&mut self, now: Now, sequence: Sequence) {
        let Some(series) = self.unsolicited.series.take_if(|series| series.sequence == sequence) else {
            return self.discard(DropReason::UnexpectedConfirm);
        };
        self.stats.confirms.increment();
        self.broadcast.take_if(|_| series.told_of_broadcast);
        if series.receipt.is_none() {
            self.unsolicited.owes_null = false;
            return;
        }
        if !series.partial {
            // Whatever is left arrived after the response, so its delay starts afresh.
            self.unsolicited.since = self.unsolicited.since.map(|since| since.and(Some(now.mono)));
        }
        self.submit(Purpose::Release, Action::Nothing, EventQuery { release: series.receipt, ..EventQuery::default() });
    }

    pub(super) fn expire_unsolicited(&mut self, now: Now) {
        while self.unsolicited.phase().is_some() && self.unsolicited_deadline().is_some_and(|due| due <= now.mono) {
            let Some(mut series) = self.unsolicited.series.take() else { return };
            let settings = &self.settings.unsolicited;
            if let Phase::Awaiting { .. } = series.phase {
                self.stats.confirm_timeouts.increment();
                if self.deferred.is_some() {
                    return;
                } else if series.retries >= settings.retries.0 {
                    self.unsolicited.backoff_until = Some(now.mono + *settings.backoff);
                    return;
                }
                series.phase = Phase::BeforeRetry { until: now.mono + *settings.retry_delay };
            } else {
                self.retry(now, &mut series);
            }
            self.unsolicited.series = Some(series);
        }
    }

    fn retry(&mut self, now: Now, series: &mut Series) {
        // A null response is all indications. If they have changed it is a new response, with a new number.
        if series.receipt.is_none() && series.fragment[2..] != (series.iin | self.own_iin()).0.to_le_bytes() {
            series.sequence = self.unsolicited.take_sequence();
            self.seal(&mut series.fragment, unsolicited_control(series.sequence), series.iin);
        }
        self.send(now, &series.fragment, false);
        self.stats.unsolicited_retries.increment();
        (series.phase, series.retries) = (Phase::Awaiting { sent: now.mono }, series.retries + 1);
    }
}

fn unsolicited_control(sequence: Sequence) -> AppControl {
    AppControl { confirm: true, unsolicited: true, ..AppControl::single(sequence) }
}
