//! What masters hear when a source and its backup tell of the same changes at different times.

use super::ied::{Ied, SOURCE};
use super::mapping::{analog_event, binary_event};
use super::plc::{Habit, Plc, TCP};
use super::*;

/// Binary input 0 is off, and analog input 0 is 7.
const AT_REST: &str = "0102 00 00 00 01  1E01 00 00 00 01 07000000";
const BACKED: &str = "[{ index: 0, from: { source: ied, backup: { source: spare } } }]";

struct Relays {
    main: Ied,
    spare: Ied,
    rig: Rig,
    master: Master,
}

impl Relays {
    /// The spare has just been polled, and is polled every `period`.
    fn start(period: &str) -> Self {
        let mut main = Ied::with(AT_REST);
        let mut spare = Ied::new("tcp://spare.test:20000", AT_REST);
        let spare_keys = SOURCE.replace("ied", "spare").replace("200ms", period);
        let sources = format!("{{ {SOURCE} }}, {{ {spare_keys} }}");
        let points = format!("points: {{ binary_inputs: {BACKED}, analog_inputs: {BACKED} }}");
        let rig = Rig::start(&config(&sources, &points));
        Ied::run_all(&mut [&mut main, &mut spare], &rig, 100);
        let master = caught_up(&rig);
        Self {
            main,
            spare,
            rig,
            master,
        }
    }

    /// The events that the master gets in this time.
    fn run(&mut self, millis: u64) -> Vec<(f64, Flags)> {
        Ied::run_all(&mut [&mut self.main, &mut self.spare], &self.rig, millis);
        take_events(&mut self.master)
    }
}

fn trip(millis: u64) -> String {
    binary_event(0, true, millis) + &binary_event(0, false, millis + 150)
}

#[test]
fn a_late_copy_is_not_passed_on_whenever_the_source_dies() {
    for skew in [0, 4, 2000] {
        for (period, lifetime) in [("1s", 3000), ("1s", 0), ("4s", 0)] {
            let mut relays = Relays::start(period);
            relays.main.events = trip(100);
            relays.spare.events = trip(100 + skew);
            assert_eq!(relays.run(250 + lifetime), online([1, 0]));
            relays.main.ignore_next(usize::MAX);
            assert_eq!(relays.run(5000), [], "{skew} {period} {lifetime}");
        }
    }
}

#[test]
fn only_what_follows_the_copies_is_passed_on() {
    let mut relays = Relays::start("1s");
    relays.main.events = trip(100);
    relays.spare.events = trip(100) + &trip(400);
    assert_eq!(relays.run(250), online([1, 0]));
    relays.main.ignore_next(usize::MAX);
    assert_eq!(relays.run(3000), online([1, 0]));
}

#[test]
fn an_early_copy_is_not_passed_on() {
    let mut relays = Relays::start("20ms");
    relays.spare.events = trip(100);
    assert_eq!(relays.run(50), []);
    relays.main.events = trip(100);
    assert_eq!(relays.run(100), online([1, 0]));
    relays.main.ignore_next(usize::MAX);
    assert_eq!(relays.run(3000), []);
}

#[test]
fn what_the_source_outlived_is_not_passed_on() {
    let mut relays = Relays::start("1s");
    relays.main.events = analog_event(1, 50) + &analog_event(1, 7);
    relays.spare.events = analog_event(1, 51) + &analog_event(1, 7);
    assert_eq!(relays.run(3000), online([50, 7]));
    relays.main.ignore_next(usize::MAX);
    assert_eq!(relays.run(3000), []);
}

#[test]
fn a_backup_that_differs_is_shown_once_it_has_been_asked_again() {
    let mut relays = Relays::start("4s");
    relays.main.events = analog_event(1, 8);
    assert_eq!(relays.run(250), online([8]));
    relays.main.ignore_next(usize::MAX);
    assert_eq!(relays.run(3000), [(8.0, Flags::COMM_LOST)]);
    assert_eq!(relays.run(1000), online([7]));
}

fn run(plcs: &mut [Plc; 2], rig: &Rig, millis: u64) {
    for _ in 0..millis {
        rig.settle();
        for plc in &mut *plcs {
            plc.step();
        }
    }
}

/// A coil of the first, backed by that of the second, which is polled every `period`.
fn coils(period: &str) -> ([Plc; 2], Rig, Master) {
    let mut plcs = [Plc::tcp(), Plc::at("tcp://spare.test:502")];
    let spare = TCP.replace("plc", "spare").replace("200ms", period);
    let points = "points: { binary_inputs: [{ index: 0, from: { source: plc, coil: 0, backup: { source: spare, coil: 0 } } }] }";
    let rig = Rig::start(&config(&format!("{{ {TCP} }}, {{ {spare} }}"), points));
    run(&mut plcs, &rig, 100);
    let master = caught_up(&rig);
    (plcs, rig, master)
}

#[test]
fn a_reading_from_before_the_last_change_does_not_undo_it() {
    let (mut plcs, rig, mut master) = coils("4s");
    for plc in &mut plcs {
        plc.coils.insert(0, true);
    }
    run(&mut plcs, &rig, 500);
    plcs[0].misbehave("", Habit::Ignore, usize::MAX);
    run(&mut plcs, &rig, 5000);
    let expected = [
        (1.0, Flags::ONLINE),
        (1.0, Flags::COMM_LOST),
        (1.0, Flags::ONLINE),
    ];
    assert_eq!(take_events(&mut master), expected);
}

#[test]
fn changes_that_polls_of_the_backup_saw_are_passed_on_with_their_times() {
    let (mut plcs, rig, mut master) = coils("100ms");
    plcs[0].misbehave("", Habit::Ignore, usize::MAX);
    plcs[1].coils.insert(0, true);
    run(&mut plcs, &rig, 300);
    plcs[1].coils.insert(0, false);
    run(&mut plcs, &rig, 3000);
    let response = master.take(EVENTS);
    assert_eq!(response.values(), [1.0, 0.0]);
    let times = response.times();
    assert!((200..=400).contains(&(times[1] - times[0])), "{times:?}");
}
