//! Keeping calculated points true to their inputs, and judging interlocks.
//!
//! Inputs that change together make one *moment*. Calculations run when it ends, each once and in
//! order of rank, so none shows a mixture of old and new. A moment ends with each call of the
//! database, before an input changes a second time, and between updates with different times.

use std::collections::{BTreeMap, BTreeSet};

use super::Database;
use crate::outstation::calculations::Calculation;
use crate::outstation::reading::{Reading, Update};
use crate::protocol::app::Status;
use crate::protocol::point::{PointId, Value};
use crate::protocol::time::{Now, Stamp};

#[derive(Default)]
pub(super) struct Moment {
    changed: BTreeSet<PointId>,
    /// The ranks of the calculations that must run, each with the time of its cause.
    due: BTreeMap<usize, Stamp>,
}

/// Which new results may be events.
#[derive(Clone, Copy)]
pub(super) enum Announce {
    Everything,
    /// For inputs that were restored, whose flags changed with no event.
    NewValues,
    /// For inputs that a cold restart has reset, which only the history is told.
    ToHistory,
    /// For inputs that were preset.
    Nothing,
}

impl Database {
    /// An output with an interlock takes a control only while that is true and of good quality.
    pub fn check_interlock(&self, output: PointId) -> Result<(), Status> {
        let Some(interlock) = self.table.wiring.interlocks.get(&output) else {
            return Ok(());
        };
        let evaluation = self.table.evaluate(interlock, &self.values);
        if evaluation.is_surely_true() {
            return Ok(());
        }
        tracing::debug!(
            %output,
            interlock = interlock.text(),
            result = evaluation.number,
            good_quality = evaluation.quality.is_good(),
            "refused a control, since its interlock does not hold"
        );
        Err(Status::BLOCKED)
    }

    #[inline]
    pub(super) fn is_calculated(&self, id: PointId) -> bool {
        self.table.wiring.calculations.gives(id)
    }

    /// Must follow each change in what a point shows.
    #[inline]
    pub(super) fn note_change(&mut self, id: PointId, stamp: Stamp) {
        let calculations = &self.table.wiring.calculations;
        if calculations.is_empty() {
            return;
        }
        let users = calculations.users_of(id);
        if users.is_empty() {
            return;
        }
        let moment = self.moment.get_or_insert_default();
        moment.changed.insert(id);
        moment.due.extend(users.iter().map(|&rank| (rank, stamp)));
    }

    /// Must come before a point changes, so that no state of an input is passed over.
    #[inline]
    pub(super) fn prepare_change(&mut self, now: Now, id: PointId) {
        if let Some(moment) = &self.moment
            && moment.changed.contains(&id)
        {
            self.end_moment(now);
        }
    }

    #[inline]
    pub(super) fn end_moment(&mut self, now: Now) {
        if self.moment.is_some() {
            self.run_due(now, Announce::Everything);
        }
    }

    /// Runs every calculation, after inputs or expressions have changed unseen.
    pub(super) fn recalculate(&mut self, now: Now, announce: Announce) {
        for rank in 0..self.table.wiring.calculations.all().len() {
            let moment = self.moment.get_or_insert_default();
            moment.due.entry(rank).or_insert(Stamp::host(now));
        }
        self.run_due(now, announce);
    }

    /// A calculation makes only those of higher rank due, so each runs once at most.
    pub(super) fn run_due(&mut self, now: Now, announce: Announce) {
        let table = self.table.clone();
        while let Some(moment) = &mut self.moment
            && let Some((rank, stamp)) = moment.due.pop_first()
        {
            // The moment is ending already, and `prepare_change` must not end it again.
            moment.changed.clear();
            let calculation = &table.wiring.calculations.all()[rank];
            self.calculate(now, calculation, stamp, announce);
        }
        self.moment = None;
    }

    fn calculate(&mut self, now: Now, calculation: &Calculation, stamp: Stamp, announce: Announce) {
        let table = self.table.clone();
        let id = calculation.point;
        let Some((position, point)) = table.find(id) else {
            return;
        };
        let last = self.unforced(id, position);
        let evaluation = table.evaluate(&calculation.expression, &self.values);
        let (number, flags) = calculation.result(point, evaluation, last.value.number());
        let reading = Reading {
            value: Value::Number(number),
            flags,
            stamp,
        };
        let has_moved = reading.value != last.value;
        if !has_moved && flags == last.flags {
            return;
        }
        let is_quiet = match announce {
            Announce::Everything => false,
            Announce::NewValues => !has_moved,
            Announce::ToHistory | Announce::Nothing => true,
        };
        // A forced point shows no change either way, and `set` keeps its result aside.
        if is_quiet && !self.forced.contains_key(&id) {
            if matches!(announce, Announce::ToHistory) {
                self.record_reset(now, id, position, &reading);
            }
            self.put(id.kind, position, &reading, number);
            self.note_change(id, stamp);
            self.track(id, position);
        } else {
            self.set(now, id.kind, position, point, reading, false);
        }
    }
}

/// What an update has in common with those that happened together with it: their time, or that
/// they are all present values. An event without a time is a moment of its own, and has nothing.
pub(super) fn simultaneity(update: &Update) -> Option<Option<Stamp>> {
    let is_untimed_event = update.is_event && update.stamp.is_none();
    (!is_untimed_event).then_some(update.stamp)
}
