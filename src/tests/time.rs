//! Time: one clock for each master.

use super::prelude::*;
use crate::outstation::points::Update;
use crate::protocol::time::Timestamp;

fn write(master: &mut Master, millis: u64) -> Response {
    master.ask(&format!("02 3201 07 01 {}", time(millis)))
}

#[test]
fn the_hosts_stamps_are_shifted_for_each_master_and_a_sources_are_not() {
    let (rig, mut first) = Rig::with("time_sync: at_start, masters: [{ address: 1 }, { address: 2 }]");
    let start = rig.now();
    rig.stir(BinaryInput, [0]);
    write(&mut first, 5001);
    let supplied = Some(Timestamp::from_millis(777));
    rig.update([Update { time: supplied, ..Update::online(PointId::new(BinaryInput, 1), 1.0) }]);
    assert_eq!(first.take(EVENTS).times(), [5000, 777]);
    let other = rig.master(2).take(EVENTS);
    assert_eq!((other.times(), other.has(Iin::NEED_TIME)), (vec![start, 777], true));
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
    assert_eq!(master.ask("01 3201 07 01").body(), bytes(&format!("3201 07 01 {now}")));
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
    assert_eq!(master.ask("01 3201 07 01").body(), bytes(&format!("3201 07 01 {}", time(8700))));
}
