//! Modbus outputs on devices that are slow, hang up, or cannot be read back.

use super::plc::{Habit, Plc};
use super::*;
use crate::tests::disk::Disk;

const BITS: &str = "binary_outputs: [
    { index: 0, from: { source: plc, holding: 5, bit: 0, pulse: true } },
    { index: 1, from: { source: plc, holding: 5, bit: 1 } }]";
const PULSED: &str = "binary_outputs: [{ index: 0, from: { source: plc, coil: 4, pulse: true } }]";
const ON: &str = "050004FF00";
const OFF: &str = "0500040000";

fn latch_on(index: u8) -> String {
    crob(index, 3, 1, 0, 0)
}

#[test]
fn a_bit_is_written_after_a_poll_has_used_up_its_timeout() {
    for mut plc in [Plc::tcp(), Plc::rtu()] {
        let (rig, mut master) = plc.start("", BITS);
        plc.latency = 20;
        plc.heard.clear();
        plc.misbehave("03", Habit::Ignore, 1);
        while plc.heard.is_empty() {
            plc.run(&rig, 1);
        }
        plc.run(&rig, 5);
        let status = plc.operate(&rig, &mut master, &latch_on(1), 900);
        assert_eq!((status, plc.registers[&5]), (Status::SUCCESS, 2));
    }
}

#[test]
fn a_bit_write_does_not_undo_one_that_the_device_has_yet_to_apply() {
    let mut plc = Plc::tcp();
    let (rig, mut master) = plc.start("", BITS);
    plc.scan_time = 40;
    let both = [latch_on(0), latch_on(1)].concat();
    assert_eq!(plc.operate(&rig, &mut master, &both, 300), Status::SUCCESS);
    assert_eq!(plc.writes(), ["0600050001", "0600050003"]);

    // The pulse has ended 10 ms before the latch.
    plc.registers.clear();
    plc.operate(&rig, &mut master, &crob(0, 1, 1, 100, 0), 115);
    plc.operate(&rig, &mut master, &latch_on(1), 300);
    assert_eq!(plc.registers[&5], 2);
}

#[test]
fn a_bit_that_the_device_clears_is_not_set_again_by_its_neighbours_write() {
    let mut plc = Plc::tcp();
    let (rig, mut master) = plc.start("", BITS);
    plc.operate(&rig, &mut master, &latch_on(0), 10);
    plc.registers.clear();
    let status = plc.operate(&rig, &mut master, &latch_on(1), 400);
    assert_eq!(status, Status::SUCCESS);
    assert_eq!(plc.writes(), ["0600050001", "0600050002"]);
}

#[test]
fn a_device_that_hangs_up_after_each_reply_is_read_and_written() {
    for (make, keys) in [
        (Plc::tcp as fn() -> Plc, ""),
        (Plc::rtu_over_tcp, "framing: rtu"),
    ] {
        let mut plc = make();
        plc.misbehave("", Habit::HangUp, usize::MAX);
        let (rig, mut master) = plc.start(keys, BITS);
        plc.run(&rig, 1000);
        let status = plc.operate(&rig, &mut master, &latch_on(1), 900);
        assert_eq!(status, Status::SUCCESS, "{keys}");
        assert_eq!(plc.writes(), ["0600050002"]);
        assert_eq!(source_stats(&rig, "plc").failures.get(), 0);
    }
}

#[test]
fn the_trip_and_close_coils_of_one_output_are_never_on_together() {
    let pair = "binary_outputs: [{ index: 0, from: { source: plc,
        pulse: true, trip: { coil: 10 }, close: { coil: 11 } } }]";
    let mut plc = Plc::tcp();
    let (rig, mut master) = plc.start("", pair);
    let [trip, close] = [0x81, 0x41].map(|code| crob(0, code, 1, 1000, 0));
    assert_eq!(plc.operate(&rig, &mut master, &trip, 300), Status::SUCCESS);
    assert_eq!(
        plc.operate(&rig, &mut master, &close, 1000),
        Status::ALREADY_ACTIVE
    );
    master.send(&format!("05 {close}{trip}"));
    plc.run(&rig, 1500);
    assert_eq!(
        master.receive().statuses(),
        [Status::SUCCESS, Status::ALREADY_ACTIVE]
    );
    assert_eq!(
        plc.writes(),
        ["05000AFF00", "05000A0000", "05000BFF00", "05000B0000"]
    );
}

#[test]
fn a_close_on_an_output_that_pulses_is_a_pulse() {
    for (asked, length) in [(200, 200), (0, 500)] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start("", PULSED);
        let close = crob(0, 0x41, 1, asked, 0);
        assert_eq!(plc.operate(&rig, &mut master, &close, 900), Status::SUCCESS);
        let [(on, ON), (off, OFF)] = plc.timed_writes()[..] else {
            panic!("{:?}", plc.writes());
        };
        assert!((off - on).abs_diff(length) < 10, "{on} {off}");
    }
}

#[test]
fn a_pulse_that_meets_a_device_failure_is_still_ended() {
    let mut plc = Plc::tcp();
    let (rig, mut master) = plc.start("", PULSED);
    plc.misbehave(ON, Habit::Exception(4), 1);
    let status = plc.operate(&rig, &mut master, &crob(0, 1, 1, 100, 0), 500);
    assert_eq!(status, Status::HARDWARE_ERROR);
    assert_eq!(plc.writes(), [ON, OFF]);
}

#[test]
fn an_owed_pulse_follows_its_device_when_an_address_is_added() {
    let two_paths = "modbus: ['tcp://plc.test', 'tcp://spare.test']";
    for (keys, writes) in [(two_paths, &[ON, OFF][..]), ("unit: 2", &[ON])] {
        let disk = Disk::new();
        let mut plc = Plc::tcp();
        let rig = Rig::start_on(&plc.config("", PULSED), &disk);
        plc.run(&rig, 500);
        let mut master = caught_up(&rig);
        plc.operate(&rig, &mut master, &crob(0, 1, 1, 60_000, 0), 20);
        drop((rig, master));
        let rig = Rig::start_on(&plc.config(keys, PULSED), &disk);
        plc.run(&rig, 1000);
        assert_eq!(plc.writes(), writes);
        assert_eq!(disk.contents().owed, []);
    }
}

#[test]
fn a_coil_that_cannot_be_read_can_be_written() {
    let mut plc = Plc::tcp();
    plc.misbehave("01", Habit::Exception(2), usize::MAX);
    let (rig, mut master) = plc.start("", PULSED);
    let status = plc.operate(&rig, &mut master, &latch_on(0), 100);
    assert_eq!((status, plc.coils[&4]), (Status::SUCCESS, true));
    assert_eq!(
        read(&mut master, "0A", 0).1,
        Flags::COMM_LOST | Flags::RESTART
    );
}
