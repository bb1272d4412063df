//! Freezing counters, now or at the times that a master has set.

use std::time::{Duration, Instant};

use super::Database;
use super::changes::{DeviceFreeze, Effect};
use super::scheduled::{ScheduleKey, Scheduled};
use crate::outstation::action::{Freeze, Pick};
use crate::outstation::masters::MasterId;
use crate::outstation::reading::Reading;
use crate::protocol::app::Iin;
use crate::protocol::point::{Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp, millis_between};

/// Repeated freezes come no faster, so that one request cannot keep a thread busy.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

impl Database {
    /// Freezes now, or schedules the freeze in place of any earlier one.
    pub(super) fn start_freeze(
        &mut self,
        now: Now,
        master: MasterId,
        freeze: Freeze,
    ) -> Result<(), Iin> {
        if freeze.clear && !self.can_clear(&freeze) {
            tracing::debug!(
                "refused a freeze-and-clear, since a counter is forced, calculated or sourced"
            );
            return Err(Iin::PARAMETER_ERROR);
        }
        match freeze.schedule {
            None => self.freeze(now, master, &freeze),
            Some((_, interval)) if !interval.is_zero() && interval < SHORTEST_INTERVAL => {
                return Err(Iin::PARAMETER_ERROR);
            }
            Some((first, _)) => self.schedule_freeze(first, master, freeze),
        }
        Ok(())
    }

    pub(super) fn run_scheduled_freeze(
        &mut self,
        now: Now,
        due: Now,
        master: MasterId,
        freeze: Freeze,
    ) {
        self.freeze(due, master, &freeze);
        if let Some(interval) = freeze.interval() {
            // Periods that passed while the host was suspended are skipped, and the phase is kept.
            let into_period = (now.mono - due.mono).as_nanos() % interval.as_nanos();
            let next = now.mono + interval - Duration::from_nanos(into_period as u64);
            self.schedule_freeze(next, master, freeze);
        }
    }

    /// A timed freeze is due at a time on its master's clock, which has just been set forward by
    /// `millis`.
    pub(super) fn move_freeze(&mut self, now: Now, master: MasterId, millis: i64) {
        let Some(due) = self.schedule.due(ScheduleKey::Freeze) else {
            return;
        };
        let Some(Scheduled::Freeze(owner, freeze)) = self.schedule.get(ScheduleKey::Freeze) else {
            return;
        };
        if *owner != master {
            return;
        }
        let freeze = freeze.clone();
        self.schedule.cancel(ScheduleKey::Freeze);
        let was_ahead = millis_between(now.mono, due);
        let mut ahead = was_ahead - millis;
        let interval = freeze
            .interval()
            .map(|interval| interval.as_millis() as i64);
        if ahead < 0 {
            // The clock has jumped over it. It is taken now rather than never.
            self.freeze(now, master, &freeze);
            let Some(interval) = interval else { return };
            ahead = ahead.rem_euclid(interval);
        } else if let Some(interval) = interval
            && was_ahead <= interval
            && ahead > 2 * interval
        {
            // A series that is running does not pause until a clock that was set far back has
            // caught up.
            ahead = ahead.rem_euclid(interval);
        }
        let due = now.mono + Duration::from_millis(ahead as u64);
        self.schedule_freeze(due, master, freeze);
    }

    fn schedule_freeze(&mut self, due: Instant, master: MasterId, freeze: Freeze) {
        self.schedule
            .set(ScheduleKey::Freeze, due, Scheduled::Freeze(master, freeze));
    }

    /// A device keeps its own count unless the freeze is passed on to it, and a forced counter's true
    /// count would be lost unseen.
    fn can_clear(&self, freeze: &Freeze) -> bool {
        let counters = self.table.column(Kind::Counter);
        let mut positions = freeze.counters.iter().flat_map(Pick::positions);
        positions.all(|position| {
            let counter = &counters[position];
            let id = PointId::new(Kind::Counter, counter.index);
            let is_passed_on = self.is_sourced(PointId::new(Kind::FrozenCounter, counter.index));
            (self.keeps_count(counter) || is_passed_on) && !self.forced.contains_key(&id)
        })
    }

    fn freeze(&mut self, now: Now, master: MasterId, freeze: &Freeze) {
        let table = self.table.clone();
        let counters = table.column(Kind::Counter);
        // A counter named twice is frozen once: a second freeze-and-clear would lose its count.
        let mut is_named = vec![false; counters.len()];
        for position in freeze.counters.iter().flat_map(Pick::positions) {
            is_named[position] = true;
        }
        let mut passed_on = Vec::new();
        for (position, counter) in counters.iter().enumerate() {
            if !is_named[position] {
                continue;
            }
            let frozen_id = PointId::new(Kind::FrozenCounter, counter.index);
            let Some((twin, frozen)) = table.find(frozen_id) else {
                continue;
            };
            if frozen.spec.sourced {
                passed_on.push(counter.index);
                continue;
            }
            let reading = Reading {
                stamp: Stamp::host(now),
                ..self.values.reading(Kind::Counter, position)
            };
            // Every freeze is an event, even if the count has not moved since the last.
            self.set(now, frozen_id.kind, twin, frozen, reading.clone(), true);
            if freeze.clear {
                let cleared = Reading {
                    value: Value::Number(0.0),
                    ..reading
                };
                self.set(now, Kind::Counter, position, counter, cleared, false);
            }
        }
        if !passed_on.is_empty() {
            self.changes.effects.push(Effect::Freeze(DeviceFreeze {
                master,
                counters: passed_on,
                clear: freeze.clear,
            }));
        }
    }
}
