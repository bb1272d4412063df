//! Time: one clock for each master.

use super::prelude::*;
use crate::outstation::points::Update;
use crate::protocol::time::{Stamp, Timestamp};

fn write(master: &mut Master, millis: u64) -> Response {
    master.ask(&format!("02 3201 07 01 {}", time(millis)))
}

#[test]
fn the_hosts_stamps_are_shifted_for_each_master_and_a_sources_are_not() {
    let (rig, mut first) =
        Rig::with("time_sync: at_start, masters: [{ address: 1 }, { address: 2 }]");
    let start = rig.now();
    rig.stir(BinaryInput, [0]);
    write(&mut first, 5001);
    let supplied = Some(Stamp::supplied(Timestamp::from_millis(777)));
    rig.update([Update {
        stamp: supplied,
        ..Update::online(PointId::new(BinaryInput, 1), 1.0)
    }]);
    assert_eq!(first.take(EVENTS).times(), [5000, 777]);
    let other = rig.master(2).take(EVENTS);
    assert_eq!(
        (other.times(), other.has(Iin::NEED_TIME)),
        (vec![start, 777], true)
    );
    assert!(rig.now() - start < 100, "the host's clock has not moved");
}

#[test]
fn a_time_write_moves_no_timer() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    master.operate(&crob(0, 1, 1, 1000, 0));
    write(&mut master, 1 << 47);
    rig.wait(900);
    assert_eq!(rig.value(BinaryOutput, 0), 1.0);
    write(&mut master, 0);
    rig.wait(200);
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);
}

#[test]
fn without_time_sync_a_write_is_accepted_and_changes_nothing() {
    let (rig, mut master) = Rig::with("");
    let response = write(&mut master, 5000);
    assert!(response.is_null() && !response.has(Iin::NEED_TIME));
    let now = time(rig.now());
    assert_eq!(
        master.ask("01 3201 07 01").body(),
        bytes(&format!("3201 07 01 {now}"))
    );
}

#[test]
fn the_time_is_asked_for_again_after_its_period() {
    let (rig, mut master) = Rig::with("time_sync: 10m");
    write(&mut master, 5000);
    rig.wait(599_000);
    assert!(!master.ask(EVENTS).has(Iin::NEED_TIME));
    rig.wait(1000);
    assert!(master.ask(EVENTS).has(Iin::NEED_TIME));
}

#[test]
fn the_lan_procedure_counts_from_when_the_time_was_recorded() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    let recorded = format!("02 3203 07 01 {}", time(8000));
    assert_eq!(master.ask(&recorded).errors(), Iin::PARAMETER_ERROR);
    master.ask("18");
    rig.wait(698);
    assert!(!master.ask(&recorded).has(Iin::NEED_TIME));
    assert_eq!(
        master.ask("01 3201 07 01").body(),
        bytes(&format!("3201 07 01 {}", time(8700)))
    );
}

const HOUR: i64 = 3_600_000;

#[test]
fn a_step_of_the_systems_clock_does_not_move_a_masters() {
    let (rig, mut first) =
        Rig::with("time_sync: at_start, masters: [{ address: 1 }, { address: 2 }]");
    let start = rig.now();
    write(&mut first, 5000);
    rig.stir(BinaryInput, [0]);
    rig.step_wall(HOUR);
    rig.wait(999);
    rig.stir(BinaryInput, [1]);
    assert_eq!(first.take(EVENTS).times(), [5001, 6001]);
    assert_eq!(first.ask("01 3201 07 01").body()[4..], bytes(&time(6004)));
    // A master that has not set its clock is told the system's time, as it was at each event.
    assert_eq!(
        rig.master(2).take(EVENTS).times(),
        [start + 1, start + 1001 + HOUR as u64]
    );
}

#[test]
fn a_time_write_after_a_step_also_corrects_the_events_from_before_it() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    rig.stir(BinaryInput, [0]);
    rig.step_wall(-HOUR);
    write(&mut master, 5001);
    assert_eq!(master.take(EVENTS).times(), [5000]);
}

#[test]
fn a_timed_freeze_keeps_to_the_masters_clock_when_the_systems_is_stepped() {
    let keys =
        "time_sync: at_start, points: { counters: [{ index: 0, value: 7, frozen: { class: 3 } }] }";
    let (rig, mut master) = Rig::with(keys);
    write(&mut master, 5000);
    rig.step_wall(HOUR);
    assert!(
        master
            .ask(&format!("0B 3202 07 01 {} 00000000 140006", time(8000)))
            .is_null()
    );
    rig.step_wall(HOUR);
    rig.wait(2900);
    assert!(master.ask(EVENTS).is_null());
    rig.wait(200);
    assert_eq!(master.take(EVENTS).times(), [8000]);
}

#[test]
fn a_timed_freeze_follows_its_masters_time_write() {
    let keys =
        "time_sync: at_start, points: { counters: [{ index: 0, value: 7, frozen: { class: 3 } }] }";
    let (rig, mut master) = Rig::with(keys);
    write(&mut master, 5000);
    master.ask(&format!("0B 3202 07 01 {} 00000000 140006", time(60_000)));
    write(&mut master, 59_000);
    rig.wait(1100);
    assert_eq!(master.take(EVENTS).times(), [60_000]);
}
