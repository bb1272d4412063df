//! Freezing counters, now or at the times that a master has set.

use std::time::Duration;

use super::{Database, Pick, Reading, Task, TaskKey};
use crate::outstation::job::Freeze;
use crate::outstation::masters::MasterId;
use crate::protocol::app::Iin;
use crate::protocol::point::{Kind, PointId, Value};
use crate::protocol::time::{Now, Stamp, millis_between};

/// Repeated freezes come no faster, so that one request cannot keep a thread busy.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);

impl Database {
    /// Returns the indication with which the request is refused, if it is.
    pub(super) fn start_freeze(&mut self, now: Now, master: MasterId, freeze: Freeze) -> Iin {
        if freeze.clear && !self.can_clear(&freeze) {
            tracing::debug!(
                "refused a freeze-and-clear, since a counter is forced or comes from a source"
            );
            return Iin::PARAMETER_ERROR;
        }
        match freeze.schedule {
            None => self.freeze(now, &freeze),
            Some((_, interval)) if !interval.is_zero() && interval < SHORTEST_INTERVAL => {
                return Iin::PARAMETER_ERROR;
            }
            Some((first, _)) => {
                self.schedule
                    .set(TaskKey::Freeze, first, Task::Freeze(master, freeze))
            }
        }
        Iin::NONE
    }

    pub(super) fn run_scheduled_freeze(
        &mut self,
        now: Now,
        due: Now,
        master: MasterId,
        freeze: Freeze,
    ) {
        self.freeze(due, &freeze);
        if let Some(interval) = freeze.interval() {
            // Periods that passed while the host was suspended are skipped, and the phase is kept.
            let into_period = (now.mono - due.mono).as_nanos() % interval.as_nanos();
            let next = now.mono + interval - Duration::from_nanos(into_period as u64);
            self.schedule
                .set(TaskKey::Freeze, next, Task::Freeze(master, freeze));
        }
    }

    /// A timed freeze is due at a time on its master's clock, which has just been set forward by `millis`.
    pub(super) fn move_freeze(&mut self, now: Now, master: MasterId, millis: i64) {
        let Some(due) = self.schedule.due(TaskKey::Freeze) else {
            return;
        };
        let Some(Task::Freeze(owner, freeze)) = self.schedule.get(TaskKey::Freeze) else {
            return;
        };
        if *owner != master {
            return;
        }
        let freeze = freeze.clone();
        self.schedule.cancel(TaskKey::Freeze);
        let was_ahead = millis_between(now.mono, due);
        let mut ahead = was_ahead - millis;
        let interval = freeze
            .interval()
            .map(|interval| interval.as_millis() as i64);
        if ahead < 0 {
            // The clock has jumped over it. It is taken now rather than never.
            self.freeze(now, &freeze);
            let Some(interval) = interval else { return };
            ahead = ahead.rem_euclid(interval);
        } else if let Some(interval) =
            interval.filter(|&interval| was_ahead <= interval && ahead > 2 * interval)
        {
            // A series that is running does not pause until a clock that was set far back has caught up.
            ahead = ahead.rem_euclid(interval);
        }
        let due = now.mono + Duration::from_millis(ahead as u64);
        self.schedule
            .set(TaskKey::Freeze, due, Task::Freeze(master, freeze));
    }

    /// A device keeps its own count, and a forced counter's true count would be lost unseen.
    fn can_clear(&self, freeze: &Freeze) -> bool {
        let counters = self.table.column(Kind::Counter);
        freeze
            .counters
            .iter()
            .flat_map(Pick::positions)
            .all(|position| {
                let counter = &counters[position];
                !counter.spec.sourced
                    && !self
                        .forced
                        .contains_key(&PointId::new(Kind::Counter, counter.index))
            })
    }

    fn freeze(&mut self, now: Now, freeze: &Freeze) {
        let table = self.table.clone();
        let counters = table.column(Kind::Counter);
        // A counter named twice is frozen once: a second freeze-and-clear would lose its count.
        let mut is_named = vec![false; counters.len()];
        for position in freeze.counters.iter().flat_map(Pick::positions) {
            is_named[position] = true;
        }
        for (position, counter) in counters
            .iter()
            .enumerate()
            .filter(|(position, _)| is_named[*position])
        {
            let Some((twin, frozen)) = table.find(PointId::new(Kind::FrozenCounter, counter.index))
            else {
                continue;
            };
            let reading = Reading {
                stamp: Stamp::host(now),
                ..self.values.reading(Kind::Counter, position)
            };
            self.set(
                now,
                Kind::FrozenCounter,
                twin,
                frozen,
                reading.clone(),
                true,
            );
            if freeze.clear {
                let cleared = Reading {
                    value: Value::Number(0.0),
                    ..reading
                };
                self.set(now, Kind::Counter, position, counter, cleared, false);
            }
        }
    }
}
