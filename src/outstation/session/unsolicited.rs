//! Unsolicited responses: the null response at start, the triggers, retries and back-off.

use std::time::Instant;

use super::exchange::Purpose;
use super::series::{Series, SeriesStage};
use super::{Service, Session};
use crate::outstation::events::{Levels, Selector, Wanted};
use crate::outstation::job::{Answer, EventQuery, Work};
use crate::protocol::app::{AppControl, RESPONSE_HEADER, Sequence};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::Classes;
use crate::protocol::time::{Now, earliest};

impl Session {
    pub(super) fn unsolicited_deadline(&self) -> Option<Instant> {
        match self.unsolicited.stage() {
            Some(SeriesStage::Awaiting { sent }) => {
                self.overdue_at(sent, *self.terms.settings.unsolicited.confirm_timeout)
            }
            Some(SeriesStage::BeforeRetry { until }) => self.wire.as_ref().map(|_| until),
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
        let query = EventQuery {
            fetch,
            ..EventQuery::default()
        };
        self.submit(Purpose::Unsolicited, Work::Nothing, query);
    }

    pub(super) fn send_unsolicited(&mut self, now: Now, answer: Answer) {
        let mut series = Series {
            fragment: vec![0; RESPONSE_HEADER],
            sequence: self.unsolicited.next_sequence,
            stage: SeriesStage::Awaiting { sent: now.mono },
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
        tracing::debug!(
            sequence = series.sequence.value(),
            classes = %series.classes,
            "unsolicited response"
        );
        let control = unsolicited_control(series.sequence);
        self.seal(&mut series.fragment, control, answer.iin);
        self.send(now, &series.fragment, false);
        self.stats.unsolicited_responses.increment();
        series.told_of_broadcast = self.tell_of_broadcast();
        self.unsolicited.series = Some(Box::new(series));
    }

    pub(super) fn confirm_unsolicited(&mut self, now: Now, sequence: Sequence) {
        let in_flight = &mut self.unsolicited.series;
        let matching = in_flight.take_if(|series| series.sequence == sequence);
        let Some(series) = matching else {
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
            for since in self.unsolicited.since.iter_mut().flatten() {
                *since = now.mono;
            }
        }
        let query = EventQuery {
            release: series.receipt,
            ..EventQuery::default()
        };
        self.submit(Purpose::Release, Work::Nothing, query);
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
            if let SeriesStage::BeforeRetry { .. } = series.stage {
                self.retry(now, &mut series);
                self.unsolicited.series = Some(series);
                continue;
            }
            self.stats.confirm_timeouts.increment();
            let settings = &self.terms.settings.unsolicited;
            let may_back_off = series.receipt.is_some() || settings.null_backoff;
            if self.deferred.is_some() || self.service == Service::Stopping {
                tracing::debug!("no unsolicited confirm came, and the series gives way");
            } else if may_back_off && series.retries >= settings.retries.0 {
                tracing::debug!(
                    backoff = ?*settings.backoff,
                    "no unsolicited confirm came, and the retries are spent"
                );
                self.unsolicited.backoff_until = Some(now.mono + *settings.backoff);
            } else {
                series.stage = SeriesStage::BeforeRetry {
                    until: now.mono + *settings.retry_delay,
                };
                self.unsolicited.series = Some(series);
            }
        }
    }

    fn retry(&mut self, now: Now, series: &mut Series) {
        // A null response is all indications. If they have changed it is a new response, with a new
        // number.
        let iin = series.iin | self.own_iin();
        if series.receipt.is_none() && series.fragment[2..] != iin.0.to_le_bytes() {
            series.sequence = self.unsolicited.take_sequence();
            let control = unsolicited_control(series.sequence);
            self.seal(&mut series.fragment, control, series.iin);
        }
        series.stage = SeriesStage::Awaiting { sent: now.mono };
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
