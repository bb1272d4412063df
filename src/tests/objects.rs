//! Objects beyond Level 2: output, command and frozen counter events, timed freezes and strings.

use super::prelude::*;
use crate::outstation::points::Update;
use crate::protocol::point::Value;

#[test]
fn a_control_makes_a_command_event_with_its_status_and_then_an_output_event() {
    let output = "[{ index: 0, value: 0, class: 1, command_class: 2";
    let (rig, mut master) = Rig::with(&format!(
        "points: {{ binary_outputs: {output} }}], analog_outputs: {output}, max: 9 }}] }}"
    ));
    let now = time(rig.now());
    master.operate(&crob(0, 3, 1, 0, 0));
    assert_eq!(
        master.take(EVENTS).body(),
        bytes(&format!(
            "0D02 28 0100 0000 80 {now} 0B02 28 0100 0000 81 {now}"
        ))
    );
    assert_eq!(
        master.operate("2902 17 01 00 0A00 00"),
        Status::OUT_OF_RANGE
    );
    assert_eq!(master.operate("2902 17 01 00 0900 00"), Status::SUCCESS);
    assert_eq!(
        master.take("01 2B0206 2A0206").body(),
        bytes("2B02 28 0200 0000 0C 0A00 0000 00 0900 2A02 28 0100 0000 01 0900")
    );
}

const FROZEN: &str = "points: { counters: [{ index: 0-1, value: 7, frozen: { class: 1 } }] }";

#[test]
fn every_freeze_makes_an_event_for_each_counter_that_it_names() {
    let (rig, mut master) = Rig::with(FROZEN);
    let now = time(rig.now());
    assert!(master.ask("09 1400 00 01 01 1400 17 01 01").is_null());
    assert_eq!(
        master.take("01 3C0206").body(),
        bytes(&format!("1705 28 0100 0100 01 07000000 {now}"))
    );
    assert_eq!([0, 1].map(|index| rig.value(Counter, index)), [7.0, 0.0]);
}

#[test]
fn a_timed_freeze_repeats_on_the_masters_clock() {
    let (rig, mut master) = Rig::with(&format!("time_sync: at_start, {FROZEN}"));
    master.ask(&format!("02 3201 07 01 {}", time(1_000_500)));
    assert!(
        master
            .ask(&format!("0B 3202 07 01 {} 10270000 1400 00 00 00", time(0)))
            .is_null()
    );
    rig.wait(30_000);
    assert_eq!(
        master.take("01 170006").times(),
        [1_010_000, 1_020_000, 1_030_000]
    );

    assert!(
        master
            .ask(&format!(
                "0B 3202 07 01 {} 00000000 1400 00 00 00",
                time(1_035_000)
            ))
            .is_null()
    );
    rig.wait(60_000);
    assert_eq!(master.take("01 170006").times(), [1_035_000]);
    for refused in [
        format!("3202 07 01 {} 00000000", time(5)),
        format!("3202 07 01 {} 01000000", time(0)),
        String::new(),
    ] {
        assert_eq!(
            master.ask(&format!("0B {refused} 140006")).errors(),
            Iin::PARAMETER_ERROR
        );
    }
}

#[test]
fn a_string_goes_out_in_the_variation_of_its_length() {
    let (rig, mut master) =
        Rig::with("points: { octet_strings: [{ index: 0-1, value: a, class: 2 }] }");
    let text = |text: &[u8]| Update {
        value: Some(Value::Octets(text.into())),
        ..Update::online(PointId::new(OctetString, 1), 0.0)
    };
    rig.update([text(b"xy"), text(b"xy"), text(b"xyz")]);
    assert_eq!(
        master.take("01 6F0006").body(),
        bytes("6F02 28 0100 0100 7879 6F03 28 0100 0100 78797A")
    );
    assert_eq!(
        master.ask("01 6E0006").body(),
        bytes("6E01 00 00 00 61 6E03 00 01 01 78797A")
    );
}

#[test]
fn local_and_trouble_follow_their_points_or_their_switches() {
    let (rig, mut master) = Rig::with(
        "points: { binary_inputs: [{ index: 0, indicates: local }, { index: 1, indicates: trouble }] }",
    );
    let mut bits =
        || [Iin::LOCAL_CONTROL, Iin::DEVICE_TROUBLE].map(|bit| master.ask(CLASS_0).has(bit));
    rig.set(BinaryInput, 1, 1);
    assert_eq!(bits(), [false, true]);
    rig.set(BinaryInput, 1, 0);
    rig.change("rtu", |database, _| database.local_switch = true);
    assert_eq!(bits(), [true, false]);
    assert_eq!(
        master.ask("01 5001 00 00 0F").body(),
        bytes("5001 00 00 0F A200")
    );
}
