//! A pulse on a Modbus output is two writes, and the second is never forgotten.

use super::plc::{Habit, Plc};
use super::*;
use crate::tests::disk::{Condition, Disk};

const PULSED: &str = "binary_outputs: [{ index: 0, from: { source: plc, coil: 4, pulse: true } }]";
const ON: &str = "050004FF00";
const OFF: &str = "0500040000";

fn pulse(millis: u32) -> String {
    crob(0, 1, 1, millis, 0)
}

fn owed(rig: &Rig) -> u64 {
    source_stats(rig, "plc").pulses_owed.get()
}

fn started_on(plc: &mut Plc, disk: &Disk) -> (Rig, Master) {
    let rig = Rig::start_on(&plc.config("", PULSED), disk);
    plc.run(&rig, 500);
    let master = caught_up(&rig);
    (rig, master)
}

#[test]
fn a_pulse_lasts_its_time_and_only_where_it_is_asked_for() {
    let latch = crob(0, 3, 1, 0, 0);
    for (keys, control) in [
        ("coil: 4, pulse: true", &pulse(700)),
        ("coil: 4, close: { code: pulse_on, on_time: 700ms }", &latch),
    ] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start("", &PULSED.replace("coil: 4, pulse: true", keys));
        assert_eq!(plc.operate(&rig, &mut master, control, 50), Status::SUCCESS);
        assert_eq!(
            plc.operate(&rig, &mut master, &latch, 50),
            Status::ALREADY_ACTIVE
        );
        assert_eq!(owed(&rig), 0);
        plc.run(&rig, 2000);
        let [(on, ON), (off, OFF)] = plc.timed_writes()[..] else {
            panic!("{:?}", plc.writes());
        };
        assert!((690..710).contains(&(off - on)), "{on} {off}");
    }
    let mut plc = Plc::tcp();
    let (rig, mut master) = plc.start("", &PULSED.replace(", pulse: true", ""));
    assert_eq!(
        plc.operate(&rig, &mut master, &pulse(700), 50),
        Status::NOT_SUPPORTED
    );
}

#[test]
fn the_second_write_is_tried_until_it_is_taken() {
    for habit in [Habit::Ignore, Habit::Exception(6)] {
        for make in [Plc::tcp, Plc::rtu] {
            let mut plc = make();
            let (rig, mut master) = plc.start("", PULSED);
            plc.misbehave(OFF, habit, usize::MAX);
            assert_eq!(
                plc.operate(&rig, &mut master, &pulse(100), 3000),
                Status::SUCCESS
            );
            assert_eq!((owed(&rig), plc.coils[&4]), (1, true));
            plc.misbehave("", Habit::Usual, 0);
            plc.run(&rig, 2000);
            assert_eq!((owed(&rig), plc.coils[&4]), (0, false));
            assert_eq!(plc.count(ON), 1);
        }
    }
}

#[test]
fn a_first_write_is_followed_by_the_second_unless_it_surely_did_not_act() {
    for (habit, status, writes) in [
        (Habit::Mute, Status::TIMEOUT, &[ON, OFF][..]),
        (Habit::Exception(2), Status::NOT_SUPPORTED, &[ON]),
    ] {
        let disk = Disk::new();
        let mut plc = Plc::tcp();
        let (rig, mut master) = started_on(&mut plc, &disk);
        plc.misbehave(ON, habit, 1);
        assert_eq!(plc.operate(&rig, &mut master, &pulse(100), 2000), status);
        assert_eq!(plc.writes(), writes);
        assert_eq!(disk.contents().owed, []);
    }
}

#[test]
fn a_pulse_that_a_crash_cuts_is_ended_once_by_the_next_process() {
    let disk = Disk::new();
    let mut plc = Plc::tcp();
    let (rig, mut master) = started_on(&mut plc, &disk);
    assert_eq!(
        plc.operate(&rig, &mut master, &pulse(60_000), 20),
        Status::SUCCESS
    );
    drop((rig, master));

    // The device is away at first, and the host is killed once more.
    plc.misbehave("", Habit::Ignore, usize::MAX);
    let (rig, master) = started_on(&mut plc, &disk);
    assert_eq!(owed(&rig), 1);
    drop((rig, master));

    plc.misbehave("", Habit::Usual, 0);
    plc.heard.clear();
    for _ in 0..2 {
        let (rig, _) = started_on(&mut plc, &disk);
        assert_eq!(owed(&rig), 0);
    }
    assert_eq!(plc.writes(), [OFF]);
}

#[test]
fn a_pulse_is_ended_whatever_a_reload_or_a_stop_does() {
    let moved = PULSED.replace("coil: 4", "coil: 5");
    let unbound = config("", "points: { binary_outputs: [{ index: 0 }] }");
    for change in 0..4 {
        let mut plc = Plc::rtu();
        let (rig, mut master) = plc.start("", PULSED);
        assert_eq!(
            plc.operate(&rig, &mut master, &pulse(1000), 100),
            Status::SUCCESS
        );
        match change {
            0 => rig.reload(&plc.config("", &moved)),
            1 => rig.reload(&plc.config("baud: 57600", PULSED)),
            2 => rig.reload(&unbound),
            _ => _ = rig.begin_stop(),
        }
        plc.run(&rig, 2000);
        assert_eq!(plc.writes(), [ON, OFF], "{change}");
    }
}

#[test]
fn no_pulse_begins_while_its_end_cannot_be_recorded() {
    for condition in [Condition::Failing, Condition::Hung] {
        let disk = Disk::new();
        let mut plc = Plc::tcp();
        let (rig, mut master) = started_on(&mut plc, &disk);
        disk.set(condition);
        assert_eq!(
            plc.operate(&rig, &mut master, &pulse(100), 1000),
            Status::DOWNSTREAM_FAIL
        );
        assert_eq!(
            plc.operate(&rig, &mut master, &crob(0, 4, 1, 0, 0), 50),
            Status::SUCCESS
        );
        disk.set(Disk::PROMPT);
        plc.run(&rig, 3000);
        assert!(!rig.store_is_failing() && disk.contents().owed.is_empty());
        assert_eq!(
            plc.operate(&rig, &mut master, &pulse(100), 500),
            Status::SUCCESS
        );
        assert_eq!(plc.writes(), [OFF, ON, OFF]);
    }
}

#[test]
fn pulses_that_cannot_be_ended_do_not_hide_that_their_device_is_dead() {
    let points = format!(
        "{}, analog_inputs: [{{ index: 0, from: {{ source: plc, holding: 0 }} }}]",
        PULSED.replace("index: 0", "index: 0-2")
    );
    for habit in [Habit::Ignore, Habit::Exception(11)] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start("", &points);
        let pulses = [0, 1, 2].map(|index| crob(index, 1, 1, 100, 0)).concat();
        assert_eq!(plc.operate(&rig, &mut master, &pulses, 20), Status::SUCCESS);
        plc.misbehave("", habit, usize::MAX);
        plc.run(&rig, 3000);
        assert_eq!(
            (owed(&rig), read(&mut master, "1E", 0).1),
            (3, Flags::COMM_LOST)
        );
        plc.misbehave("05", habit, usize::MAX);
        plc.run(&rig, 3000);
        assert_eq!(read(&mut master, "1E", 0).1, Flags::ONLINE);
    }
}

#[test]
fn the_echo_of_a_new_processs_first_write_does_not_end_a_pulse() {
    let disk = Disk::new();
    let mut plc = Plc::rtu();
    plc.echoes = true;
    let (rig, mut master) = started_on(&mut plc, &disk);
    assert_eq!(
        plc.operate(&rig, &mut master, &pulse(60_000), 100),
        Status::SUCCESS
    );
    drop((rig, master));
    plc.misbehave(OFF, Habit::Exception(6), usize::MAX);
    let (rig, _) = started_on(&mut plc, &disk);
    assert_eq!((owed(&rig), disk.contents().owed.len()), (1, 1));
}
