//! Outputs that take a control only while an expression is true and of good quality.

use super::prelude::*;
use super::rig::single;
use crate::outstation::points::Update;
use crate::protocol::point::Value;

const SETPOINT: &str = "2902 17 01 00 0900 00";

fn guarded_by(interlock: &str, more: &str) -> String {
    format!(
        "points: {{
           binary_inputs: [{{ index: 0, name: permit, value: true }}, {{ index: 1, name: unset }}],
           double_bit_inputs: [{{ index: 0, name: earthed, value: 'off' }}],
           binary_outputs: [{{ index: 0, value: false, interlock: '{interlock}', {more} }}],
           analog_outputs: [{{ index: 0, value: 0, interlock: '{interlock}' }}] }}"
    )
}

fn latch_on(index: u8) -> String {
    crob(index, 3, 1, 0, 0)
}

fn status(master: &mut Master, function: &str) -> Status {
    let response = master.ask(&format!("{function} {}", latch_on(0)));
    response.statuses()[0]
}

#[test]
fn an_interlock_is_judged_at_select_and_again_at_operate() {
    let (rig, mut master) = Rig::with(&guarded_by("permit", ""));
    assert_eq!(status(&mut master, "03"), Status::SUCCESS);
    rig.set(BinaryInput, 0, 0);
    assert_eq!(status(&mut master, "04"), Status::BLOCKED);
    assert_eq!(status(&mut master, "03"), Status::BLOCKED);
    assert_eq!(status(&mut master, "05"), Status::BLOCKED);
    assert_eq!(master.operate(SETPOINT), Status::BLOCKED);
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);

    rig.set(BinaryInput, 0, 1);
    assert_eq!(status(&mut master, "03"), Status::SUCCESS);
    assert_eq!(status(&mut master, "04"), Status::SUCCESS);
    assert_eq!(master.operate(SETPOINT), Status::SUCCESS);
    assert_eq!(rig.value(BinaryOutput, 0), 1.0);
}

#[test]
fn a_true_interlock_of_bad_quality_blocks() {
    let permit = PointId::new(BinaryInput, 0);
    let (rig, mut master) = Rig::with(&guarded_by("permit", ""));
    let chatter = Flags::from_name(BinaryInput, "chatter_filter").unwrap();
    for flags in [Flags(0), Flags::COMM_LOST, Flags::ONLINE | chatter] {
        rig.update([Update {
            flags,
            ..Update::online(permit, 1.0)
        }]);
        assert_eq!(status(&mut master, "05"), Status::BLOCKED);
    }
    rig.change("rtu", move |database, now| {
        database.handle_force(now, permit, Some(Value::Number(1.0)));
    });
    assert_eq!(status(&mut master, "05"), Status::BLOCKED);
    for interlock in ["!unset", "permit || unset", "permit / 0 > 1"] {
        let (_, mut master) = Rig::with(&guarded_by(interlock, ""));
        assert_eq!(status(&mut master, "05"), Status::BLOCKED, "{interlock}");
    }
}

#[test]
fn a_switch_between_its_positions_is_neither_on_nor_off() {
    for (interlock, passing_state) in [("earthed", 2), ("!earthed", 1)] {
        let (rig, mut master) = Rig::with(&guarded_by(interlock, ""));
        let passing = (0..4).filter(|&state| {
            rig.set(DoubleBitInput, 0, state);
            status(&mut master, "05") == Status::SUCCESS
        });
        assert_eq!(Vec::from_iter(passing), [passing_state]);
    }
}

#[test]
fn a_waiting_control_is_blocked_once_its_interlock_fails() {
    let (rig, mut master) = Rig::with(&guarded_by("permit", "approval: http"));
    let _program = rig.watch_as_program();
    master.send(&format!("05 {}", latch_on(0)));
    master.silent_for(500);
    rig.set(BinaryInput, 0, 0);
    assert_eq!(master.receive().statuses(), [Status::BLOCKED]);
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);
}

#[test]
fn an_interlock_that_a_reload_adds_is_judged_at_the_operate() {
    let (rig, mut master) = Rig::with(&guarded_by("true", ""));
    assert_eq!(status(&mut master, "03"), Status::SUCCESS);
    rig.reload(&single(&guarded_by("!permit", "")));
    assert_eq!(status(&mut master, "04"), Status::BLOCKED);
}

#[test]
fn one_request_cannot_close_two_outputs_that_exclude_each_other() {
    let (rig, mut master) = Rig::with(
        "points: { binary_outputs: [
           { index: 0, name: mains, value: false, interlock: '!generator' },
           { index: 1, name: generator, value: false, interlock: '!mains' }] }",
    );
    let response = master.ask(&format!("05 {} {}", latch_on(0), latch_on(1)));
    assert_eq!(response.statuses(), [Status::SUCCESS, Status::BLOCKED]);
    assert_eq!(rig.operated(), [0]);
}
