//! The state of unsolicited reporting: what is enabled, what waits, and the series in flight.

use std::time::Instant;

use crate::outstation::events::{Levels, Receipt};
use crate::outstation::settings::{UnsolicitedMode, UnsolicitedSettings};
use crate::protocol::app::{Iin, Sequence};
use crate::protocol::point::Classes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SeriesStage {
    Awaiting {
        sent: Instant,
    },
    BeforeRetry {
        until: Instant,
    },
    /// The master has disabled it. It is not sent again, but a confirm that crossed the request
    /// still counts.
    Ended,
}

/// One response and its identical repeats.
pub(super) struct Series {
    pub fragment: Vec<u8>,
    pub sequence: Sequence,
    pub stage: SeriesStage,
    pub retries: usize,
    /// `None` for the null response.
    pub receipt: Option<Receipt>,
    pub classes: Classes,
    /// More events were waiting than it could hold.
    pub partial: bool,
    pub told_of_broadcast: bool,
    /// The indications that are not the session's own.
    pub iin: Iin,
}

/// What decides when a session speaks unasked.
///
/// Give it each change of the queue by `handle_levels`. Whenever the session has no job, and by
/// `unsolicited_deadline`, it calls `expire_unsolicited` and then `start_unsolicited`. The job that
/// this submits comes back to `send_unsolicited`, and the series lasts until `confirm_unsolicited`,
/// a read, or its last retry.
#[derive(Default)]
pub(super) struct Unsolicited {
    pub enabled: Classes,
    pub owes_null: bool,
    pub next_sequence: Sequence,
    pub levels: Levels,
    /// Since when each class has had events waiting.
    pub since: [Option<Instant>; 3],
    pub series: Option<Box<Series>>,
    pub backoff_until: Option<Instant>,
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
        // Events in flight may yet be confirmed. A null response in flight tells of an earlier
        // start.
        self.series.take_if(|series| series.receipt.is_none());
        if let Some(series) = &mut self.series
            && !settings.is_on()
        {
            series.stage = SeriesStage::Ended;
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

    pub fn enable(&mut self, classes: Classes) {
        self.enabled = self.enabled | classes;
        self.backoff_until = None;
    }

    pub fn disable(&mut self, classes: Classes) {
        self.enabled = self.enabled.without(classes);
        if let Some(series) = &mut self.series
            && series.classes.intersects(classes)
        {
            series.stage = SeriesStage::Ended;
        }
    }

    /// Events are in flight, and a read would carry them again.
    pub fn defers_reads(&self) -> bool {
        self.series.as_ref().is_some_and(|series| {
            series.receipt.is_some() && matches!(series.stage, SeriesStage::Awaiting { .. })
        })
    }

    pub fn in_flight(&self) -> Option<Receipt> {
        if !self.defers_reads() {
            return None;
        }
        self.series.as_ref()?.receipt.clone()
    }

    /// A read may carry the same events, so a series that has any is over.
    pub fn yield_to_read(&mut self) {
        self.series.take_if(|series| series.receipt.is_some());
    }

    pub fn take_sequence(&mut self) -> Sequence {
        let sequence = self.next_sequence;
        self.next_sequence = sequence.next();
        sequence
    }

    pub fn stage(&self) -> Option<SeriesStage> {
        let stage = self.series.as_ref()?.stage;
        (stage != SeriesStage::Ended).then_some(stage)
    }
}
