use std::time::Duration;

use super::*;
use crate::outstation::table::{Point, PointSpec, Wiring};
use crate::protocol::app::Variation;
use crate::protocol::point::{Flags, Kind, Value};
use crate::protocol::time::{Era, Eras, Timestamp};

static ERAS: Eras = Eras::new();

/// A database of one class 1 point, which starts online at zero.
struct OnePoint {
    database: Database,
    id: PointId,
    start: Now,
}

impl OnePoint {
    fn new(kind: Kind, adjust: impl FnOnce(&mut PointSpec)) -> Self {
        let mut spec = PointSpec {
            unit: String::new(),
            initial: Some(Value::Number(0.0)),
            classes: Classes::of(1),
            event: Variation::find(32, 1).unwrap(),
            deadband: 0.0,
            fixed_deadband: false,
            volatile: false,
            debounce: Duration::ZERO,
            rollover: 100.0,
            sourced: false,
            output: None,
        };
        adjust(&mut spec);
        let point = Point {
            index: 0,
            alike: 0,
            class_0: true,
            variation: Variation::find(30, 1).unwrap(),
            scale: 1.0,
            name: None,
            spec: Arc::new(spec),
        };
        let id = PointId::new(kind, 0);
        let table = PointTable::new(BTreeMap::from([(id, point)]), Wiring::default());
        Self {
            database: Database::new(Arc::default(), Arc::new(table), Identity::default()),
            id,
            start: Now {
                mono: Instant::now(),
                wall: Timestamp::from_millis(1_000_000),
                era: Era::FIRST,
                eras: &ERAS,
            },
        }
    }

    fn at(&self, millis: u64) -> Now {
        self.start
            .at(self.start.mono + Duration::from_millis(millis))
    }

    fn set(&mut self, millis: u64, value: f64) {
        let update = Update::online(self.id, value);
        self.database.handle_updates(self.at(millis), [update]);
    }

    /// The value and flags of each event since the last call.
    fn events(&mut self) -> Vec<(f64, Flags)> {
        let events = self.database.poll_changes().events;
        events
            .iter()
            .map(|event| (event.reading.value.number(), event.reading.flags))
            .collect()
    }
}

#[test]
fn a_deadband_is_measured_from_the_latest_event() {
    let mut analog = OnePoint::new(Kind::AnalogInput, |spec| spec.deadband = 5.0);
    for value in [3.0, 5.0, 6.0, 10.0, 0.5] {
        analog.set(0, value);
    }
    assert_eq!(
        analog.events(),
        [(6.0, Flags::ONLINE), (0.5, Flags::ONLINE)]
    );
}

#[test]
fn a_point_that_loses_its_source_keeps_its_value_and_reports_it() {
    let mut analog = OnePoint::new(Kind::AnalogInput, |spec| spec.deadband = 5.0);
    analog.set(0, 3.0);
    let lost = Update::lost(analog.id);
    analog.database.handle_updates(analog.at(1), [lost]);
    assert_eq!(analog.events(), [(3.0, Flags::COMM_LOST)]);
}

#[test]
fn a_state_that_chatters_is_reported_at_once_and_again_when_the_debounce_ends() {
    let debounce = Duration::from_millis(50);
    let mut binary = OnePoint::new(Kind::BinaryInput, |spec| spec.debounce = debounce);
    for (millis, state) in [(0, 1.0), (10, 0.0), (20, 1.0), (30, 0.0)] {
        binary.set(millis, state);
    }
    assert_eq!(binary.events(), [(1.0, Flags::ONLINE)]);
    assert_eq!(binary.database.deadline(), Some(binary.at(50).mono));
    binary.database.handle_timeout(binary.at(50));
    assert_eq!(binary.events(), [(0.0, Flags::ONLINE)]);
}

#[test]
fn a_counter_wraps_at_its_rollover_in_either_direction() {
    let mut counter = OnePoint::new(Kind::Counter, |_| {});
    for (given, kept) in [(99.0, 99.0), (100.0, 0.0), (205.0, 5.0), (-1.0, 99.0)] {
        counter.set(0, given);
        assert_eq!(counter.database.actual(counter.id), Some(kept));
    }
}

#[test]
fn a_forced_point_hides_updates_until_it_is_released() {
    let mut analog = OnePoint::new(Kind::AnalogInput, |_| {});
    let forced = Some(Value::Number(9.0));
    analog
        .database
        .handle_force(analog.at(0), analog.id, forced);
    analog.set(1, 4.0);
    assert_eq!(
        analog.events(),
        [(9.0, Flags::ONLINE | Flags::LOCAL_FORCED)]
    );
    analog.database.handle_force(analog.at(2), analog.id, None);
    assert_eq!(analog.events(), [(4.0, Flags::ONLINE)]);
}
