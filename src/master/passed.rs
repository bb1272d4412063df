//! The events that have been passed on, so that those which a device sends again are not passed on
//! twice.
//!
//! A device sends an event until it is confirmed. While the confirm has not been sent, the same
//! event again is surely that one. Once it has, it may have been lost, and then only the event's
//! time can tell a repeat from a new change.

use std::collections::HashMap;

use crate::protocol::app::Measurement;
use crate::protocol::point::{PointId, Value};

/// With more events than this in memory, those from before the latest fragment are forgotten.
const MAX_REMEMBERED: usize = 4096;

struct PassedEvent {
    event: Measurement,
    is_confirmed: bool,
    /// The latest two fragments that carried it. A poll and an unsolicited response may both await
    /// their confirms.
    fragments: [u64; 2],
}

#[derive(Default)]
pub(super) struct Passed {
    /// Each point's events, oldest first.
    points: HashMap<PointId, Vec<PassedEvent>>,
}

impl Passed {
    /// Leaves out of `values` the events that have been passed on, and remembers the others as in
    /// `fragment`. Fragments are numbered in rising order.
    pub fn sift(&mut self, fragment: u64, values: &mut Vec<Measurement>) {
        // A device keeps each point's events in order, so each match is looked for after the one
        // before.
        let mut searched: HashMap<PointId, usize> = HashMap::new();
        let mut fresh = Vec::with_capacity(values.len());
        for value in values.drain(..) {
            if !value.is_event() {
                fresh.push(value);
                continue;
            }
            let remembered = self.points.entry(value.id).or_default();
            let start = searched.get(&value.id).copied().unwrap_or(0);
            if let Some(position) =
                (start..remembered.len()).find(|&at| is_repeat(remembered, at, &value))
            {
                let earlier = &mut remembered[position];
                earlier.fragments = [fragment, earlier.fragments[0]];
                searched.insert(value.id, position + 1);
                continue;
            }
            // What the device still had of this point would have come before a new event.
            remembered
                .retain(|earlier| earlier.fragments[0] == fragment || earlier.event.time.is_some());
            remembered.push(PassedEvent {
                event: value.clone(),
                is_confirmed: false,
                fragments: [fragment; 2],
            });
            searched.insert(value.id, remembered.len());
            fresh.push(value);
        }
        *values = fresh;
        if self.points.values().map(Vec::len).sum::<usize>() > MAX_REMEMBERED {
            self.forget_before(fragment);
        }
    }

    /// The fragment's confirm has been sent, or it wanted none.
    pub fn confirm(&mut self, fragment: u64) {
        for remembered in self.points.values_mut().flatten() {
            remembered.is_confirmed |= remembered.fragments.contains(&fragment);
        }
        self.retain(|remembered| !remembered.is_confirmed || remembered.event.time.is_some());
    }

    pub fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    pub fn has_unconfirmed(&self) -> bool {
        self.points
            .values()
            .flatten()
            .any(|remembered| !remembered.is_confirmed)
    }

    /// The device has sent all that it has, starting with this fragment. Older events will not come
    /// again.
    pub fn forget_before(&mut self, fragment: u64) {
        self.retain(|remembered| remembered.fragments[0] >= fragment);
    }

    /// The device has restarted. If it kept its events, only their times can show that.
    pub fn forget_untimed(&mut self) {
        self.retain(|remembered| remembered.event.time.is_some());
    }

    fn retain(&mut self, keep: impl Fn(&PassedEvent) -> bool) {
        for remembered in self.points.values_mut() {
            remembered.retain(&keep);
        }
        self.points.retain(|_, remembered| !remembered.is_empty());
        if self.points.is_empty() {
            self.points.shrink_to_fit();
        }
    }
}

pub(super) fn is_same_event(one: &Measurement, other: &Measurement) -> bool {
    let is_same_value = match (&one.value, &other.value) {
        (Value::Number(one), Value::Number(other)) => one.to_bits() == other.to_bits(),
        (one, other) => one == other,
    };
    is_same_value && one.id == other.id && one.flags == other.flags && one.time == other.time
}

fn is_repeat(remembered: &[PassedEvent], position: usize, event: &Measurement) -> bool {
    let earlier = &remembered[position];
    if !is_same_event(&earlier.event, event) {
        return false;
    }
    // A point that has changed twice at one time has a stopped or coarse clock, which cannot tell
    // its events apart.
    let has_twin = remembered[position + 1..]
        .iter()
        .any(|later| later.event.time == event.time);
    !earlier.is_confirmed || !has_twin
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::app::Variation;
    use crate::protocol::point::{Flags, Kind};
    use crate::protocol::time::Timestamp;

    /// The states of those events of one binary input that are passed on. Each is a state and
    /// perhaps a time.
    fn sift(passed: &mut Passed, fragment: u64, events: &[(u8, Option<u64>)]) -> Vec<f64> {
        let event = |&(state, time): &(u8, Option<u64>)| Measurement {
            id: PointId::new(Kind::BinaryInput, 0),
            variation: Variation::find(2, 2).unwrap(),
            value: Value::Number(state.into()),
            flags: Flags::ONLINE,
            time: time.map(Timestamp::from_millis),
            synchronised: true,
        };
        let mut values = events.iter().map(event).collect();
        passed.sift(fragment, &mut values);
        values.iter().map(|value| value.value.number()).collect()
    }

    #[test]
    fn events_that_were_never_confirmed_are_known_again_without_a_time() {
        let mut passed = Passed::default();
        assert_eq!(sift(&mut passed, 1, &[(1, None), (0, None)]), [1.0, 0.0]);
        assert_eq!(
            sift(&mut passed, 2, &[(1, None), (0, None), (1, None)]),
            [1.0]
        );
        passed.confirm(2);
        assert_eq!(sift(&mut passed, 3, &[(1, None), (0, None)]), [1.0, 0.0]);
    }

    #[test]
    fn events_whose_confirm_was_lost_are_known_again_by_their_times() {
        let mut passed = Passed::default();
        sift(&mut passed, 1, &[(1, Some(5)), (0, Some(6))]);
        passed.confirm(1);
        assert_eq!(
            sift(&mut passed, 2, &[(1, Some(5)), (0, Some(6)), (1, Some(7))]),
            [1.0]
        );
    }

    #[test]
    fn a_stopped_clock_costs_no_event() {
        let mut passed = Passed::default();
        for fragment in 1..4 {
            assert_eq!(
                sift(&mut passed, fragment, &[(1, Some(0)), (0, Some(0))]),
                [1.0, 0.0]
            );
            passed.confirm(fragment);
        }
    }
}
