//! Unsolicited responses: the null response at start, the triggers, retries and back-off.

use std::time::Instant;

use super::responses::Purpose;
use super::{Service, Session};
use crate::outstation::events::{Levels, Receipt, Selector, Wanted};
use crate::outstation::job::{Answer, EventQuery, Work};
use crate::outstation::settings::{UnsolicitedMode, UnsolicitedSettings};
use crate::protocol::app::{AppControl, Iin, RESPONSE_HEADER, Sequence};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::Classes;
use crate::protocol::time::{Now, earliest};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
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
    stage: Stage,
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
        self.enabled = if settings.mode == UnsolicitedMode::Forced {
            settings.allowed()
        } else {
            Classes::NONE
        };
        self.owes_null = settings.is_on() && settings.null_response;
        self.backoff_until = None;
        // Events in flight may yet be confirmed. A null response in flight tells of an earlier start.
        self.series.take_if(|series| series.receipt.is_none());
        if let Some(series) = self.series.as_mut().filter(|_| !settings.is_on()) {
            series.stage = Stage::Ended;
        }
    }

    pub fn abandon(&mut self) {
        self.series = None;
        self.backoff_until = None;
    }

    pub fn handle_levels(&mut self, now: Instant, levels: Levels) {
        self.levels = levels;
        for (since, level) in self.since.iter_mut().zip(levels) {
            *since = (level > 0).then(|| since.unwrap_or(now));
        }
    }

    pub fn set_enabled(&mut self, classes: Classes, enable: bool) {
        if enable {
            self.enabled = self.enabled | classes;
            self.backoff_until = None;
            return;
        }
        self.enabled = self.enabled.without(classes);
        if let Some(series) = self
            .series
            .as_mut()
            .filter(|series| series.classes.intersects(classes))
        {
            series.stage = Stage::Ended;
        }
    }

    pub fn defers_reads(&self) -> bool {
        self.series.as_ref().is_some_and(|series| {
            series.receipt.is_some() && matches!(series.stage, Stage::Awaiting { .. })
        })
    }

    pub fn in_flight(&self) -> Option<Receipt> {
        self.series
            .as_ref()
            .filter(|_| self.defers_reads())?
            .receipt
            .clone()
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

    fn stage(&self) -> Option<Stage> {
        self.series
            .as_ref()
            .map(|series| series.stage)
            .filter(|&stage| stage != Stage::Ended)
    }
}

impl Session {
    pub(super) fn unsolicited_deadline(&self) -> Option<Instant> {
        match self.unsolicited.stage() {
            Some(Stage::Awaiting { sent }) => {
                self.overdue_at(sent, *self.terms.settings.unsolicited.confirm_timeout)
            }
            Some(Stage::BeforeRetry { until }) => self.wire.as_ref().map(|_| until),
            _ => self.next_series_at(),
        }
    }

    /// When the next series should start, if nothing changes.
    fn next_series_at(&self) -> Option<Instant> {
        let state = &self.unsolicited;
        let wire = self.wire.as_ref().filter(|wire| wire.link.is_some())?;
        // Only one response at a time may await its confirm.
        if self.unconfirmed.is_some()
            || state.stage().is_some()
            || self.service == Service::Stopping
        {
            return None;
        }
        let triggers = self.terms.settings.unsolicited.triggers();
        let class_due = |n: usize| {
            let since = state.since[n].filter(|_| state.enabled.intersects(Classes::EACH[n]))?;
            Some(if state.levels[n] >= triggers[n].count.0 {
                since
            } else {
                since + *triggers[n].delay
            })
        };
        let due = if state.owes_null {
            wire.opened
        } else {
            earliest((0..3).map(class_due))?
        };
        Some(due.max(state.backoff_until.unwrap_or(due)))
    }

    pub(super) fn start_unsolicited(&mut self, now: Now) {
        if self.next_series_at().is_none_or(|due| due > now.mono) {
            return;
        }
        let selector = Selector {
            wanted: Wanted::Classes(self.unsolicited.enabled),
            variation: None,
            limit: usize::MAX,
        };
        let fetch = (!self.unsolicited.owes_null).then(|| self.fetch(vec![selector]));
        self.submit(
            Purpose::Unsolicited,
            Work::Nothing,
            EventQuery {
                fetch,
                ..EventQuery::default()
            },
        );
    }

    pub(super) fn send_unsolicited(&mut self, now: Now, answer: Answer) {
        let mut series = Series {
            fragment: vec![0; RESPONSE_HEADER],
            sequence: self.unsolicited.next_sequence,
            stage: Stage::Awaiting { sent: now.mono },
            retries: 0,
            receipt: None,
            classes: Classes::NONE,
            partial: false,
            told_of_broadcast: false,
            iin: answer.iin,
        };
        if let Some(events) = answer.events {
            // A request that came meanwhile goes first, rather than being deferred behind this.
            if self.has_backlog() {
                return;
            }
            if events.receipt.is_none() {
                self.unsolicited.handle_levels(now.mono, Levels::default());
                return;
            }
            series.fragment = events.fragment;
            series.receipt = events.receipt;
            series.classes = events.classes;
            series.partial = events.rest.is_some();
        }
        series.sequence = self.unsolicited.take_sequence();
        tracing::debug!(sequence = series.sequence.value(), classes = %series.classes, "unsolicited response");
        self.seal(
            &mut series.fragment,
            unsolicited_control(series.sequence),
            answer.iin,
        );
        self.send(now, &series.fragment, false);
        self.stats.unsolicited_responses.increment();
        series.told_of_broadcast = self.tell_of_broadcast();
        self.unsolicited.series = Some(Box::new(series));
    }

    pub(super) fn confirm_unsolicited(&mut self, now: Now, sequence: Sequence) {
        let Some(series) = self
            .unsolicited
            .series
            .take_if(|series| series.sequence == sequence)
        else {
            self.discard(DropReason::UnexpectedConfirm);
            return;
        };
        tracing::debug!(
            sequence = sequence.value(),
            "the unsolicited response is confirmed"
        );
        self.stats.confirms.increment();
        if series.told_of_broadcast {
            self.indications.broadcast = None;
        }
        if series.receipt.is_none() {
            self.unsolicited.owes_null = false;
            return;
        }
        if !series.partial {
            // Whatever is left arrived after the response, so its delay starts afresh.
            self.unsolicited.since = self
                .unsolicited
                .since
                .map(|since| since.and(Some(now.mono)));
        }
        self.submit(
            Purpose::Release,
            Work::Nothing,
            EventQuery {
                release: series.receipt,
                ..EventQuery::default()
            },
        );
    }

    pub(super) fn expire_unsolicited(&mut self, now: Now) {
        while self.unsolicited.stage().is_some()
            && self
                .unsolicited_deadline()
                .is_some_and(|due| due <= now.mono)
        {
            let Some(mut series) = self.unsolicited.series.take() else {
                return;
            };
            if let Stage::BeforeRetry { .. } = series.stage {
                self.retry(now, &mut series);
                self.unsolicited.series = Some(series);
                continue;
            }
            self.stats.confirm_timeouts.increment();
            let settings = &self.terms.settings.unsolicited;
            if self.deferred.is_some() || self.service == Service::Stopping {
                tracing::debug!("no unsolicited confirm came, and the series gives way");
            } else if series.retries >= settings.retries.0 {
                tracing::debug!(backoff = ?*settings.backoff, "no unsolicited confirm came, and the retries are spent");
                self.unsolicited.backoff_until = Some(now.mono + *settings.backoff);
            } else {
                series.stage = Stage::BeforeRetry {
                    until: now.mono + *settings.retry_delay,
                };
                self.unsolicited.series = Some(series);
            }
        }
    }

    fn retry(&mut self, now: Now, series: &mut Series) {
        // A null response is all indications. If they have changed it is a new response, with a new number.
        if series.receipt.is_none()
            && series.fragment[2..] != (series.iin | self.own_iin()).0.to_le_bytes()
        {
            series.sequence = self.unsolicited.take_sequence();
            self.seal(
                &mut series.fragment,
                unsolicited_control(series.sequence),
                series.iin,
            );
        }
        series.stage = Stage::Awaiting { sent: now.mono };
        series.retries += 1;
        tracing::debug!(
            sequence = series.sequence.value(),
            retry = series.retries,
            "unsolicited response, again"
        );
        self.send(now, &series.fragment, false);
        self.stats.unsolicited_retries.increment();
    }
}

fn unsolicited_control(sequence: Sequence) -> AppControl {
    AppControl {
        confirm: true,
        unsolicited: true,
        ..AppControl::single(sequence)
    }
}
