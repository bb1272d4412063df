//! The iZAZ relay.

use super::*;

fn quiet(keys: &str) -> (Rig, Master) {
    device(
        "izaz",
        &format!("unsolicited: {{ mode: disabled }}, {keys}"),
    )
}

#[test]
fn it_has_only_the_manuals_functions_and_objects() {
    let (rig, mut master) = device("izaz", "");
    master.subscribe();
    assert_eq!(functions(&rig, &mut master), [1, 2, 5, 13, 14, 20, 21, 23]);
    assert_eq!(
        readable(&mut master),
        "1.2 2.2 20.6 22.1 22.5 30.1 30.3 30.5 32.1 32.3 32.5 32.7"
    );
    master.send(&format!("06 {}", crob(0, 1, 1, 100, 0)));
    master.silent_for(100);
    assert!(rig.operated().is_empty());
    let (rig, mut master) = quiet("");
    assert_eq!(functions(&rig, &mut master), [1, 2, 5, 13, 14, 23]);
}

#[test]
fn it_receives_one_segment_and_sends_fragments_of_2048() {
    let (_, mut master) =
        quiet("points: { analog_inputs: [{ index: 0-499, scale: 1, value: 0 }] }");
    let read = |count: usize| format!("01 1E00 17 {count:02X} {}", "00".repeat(count));
    assert_eq!(master.take(&read(243)).values().len(), 243);
    master.send(&read(244));
    master.silent_for(100);
    let sizes: Vec<_> = master
        .take_all(CLASS_0)
        .iter()
        .map(|fragment| fragment.bytes.len())
        .collect();
    assert!(matches!(sizes[..], [2040..=2048, _]), "{sizes:?}");
}

#[test]
fn it_confirms_every_response_within_a_second_and_frames_only_if_told_to() {
    let (rig, mut master) = quiet("");
    let response = master.ask(CLASS_0);
    assert!(response.control.confirm && !response.has(Iin::NEED_TIME));
    rig.wait(1000);
    assert_eq!(rig.stats(0).confirm_timeouts.get(), 1);

    let (rig, mut master) = quiet("link: { confirm: always, retries: 5 }");
    master.send(CLASS_0);
    rig.wait(400);
    assert_eq!(master.controls(), [0x40; 6]);
}

#[test]
fn its_time_is_written_and_read() {
    let (_, mut master) = quiet("");
    assert_eq!(master.take("17").headers(), ["g52v2/07"]);
    assert!(
        master
            .take(&format!("02 3201 07 01 {}", time(5000)))
            .is_null()
    );
    assert_eq!(
        master.take("01 3201 07 01").body(),
        bytes(&format!("3201 07 01 {}", time(5002)))
    );
}

#[test]
fn it_is_address_1_and_never_asks_for_the_time() {
    let keys = "profile: izaz, masters: [{ address: 100 }]";
    let rig = Rig::start(&crate::tests::rig::single(keys));
    let mut master = rig.connect("c", 100, 1);
    master.subscribe();
    assert!(!master.take(CLASS_0).has(Iin::NEED_TIME));
    master.take("0D");
    rig.wait(2000);
    assert!(!master.unsolicited().has(Iin::NEED_TIME));
}

#[test]
fn class_0_has_only_its_own_objects_whatever_the_flags() {
    for keys in ["", "points: { counters: [{ index: 0 }] }"] {
        let (_, mut master) = quiet(keys);
        assert_eq!(
            master.take(CLASS_0).headers(),
            ["g1v2/00", "g20v6/00", "g30v1/00"]
        );
        // The relay has this variation with flags, so it can still stand in.
        assert_eq!(master.take("01 1E03 06").headers(), ["g30v1/00"]);
    }
}

#[test]
fn under_simulation_its_binary_inputs_are_online_from_each_start() {
    let (rig, mut master) = quiet("simulation: { enabled: true }");
    let online = bytes(&format!("0102 00 00 08 {}", "01".repeat(9)));
    assert_eq!(master.take("01 0102 06").body(), online);
    master.take("0D");
    rig.wait(2000);
    assert_eq!(master.take("01 0102 06").body(), online);
}

#[test]
fn simulation_makes_up_no_state_for_an_input_that_follows_a_device() {
    let outstation = crate::tests::rig::single(
        "profile: izaz, address: 10, masters: [{ address: 1 }], unsolicited: { mode: disabled },
             simulation: { enabled: true },
             points: { binary_outputs: [{ index: 0-1, from: { source: s, coil: 0 } }] }",
    );
    let source = "sources: [{ name: s, modbus: 'tcp://plc.test:502' }]";
    let rig = Rig::start(&format!("{source}\n{outstation}"));
    let response = rig.master(1).take("01 0102 00 00 01");
    assert_eq!(response.body(), bytes("0102 00 00 01 02 01"));
}

#[test]
fn its_events_are_read_all_at_once() {
    let (_, mut master) = quiet("");
    for object in ["0202", "3C02"] {
        assert_eq!(master.take(&format!("01 {object} 06")).errors(), Iin::NONE);
        let counted = master.take(&format!("01 {object} 07 01"));
        assert_eq!(counted.errors(), Iin::PARAMETER_ERROR);
    }
}

#[test]
fn a_control_is_already_executing_until_its_pulse_ends_and_makes_a_class_1_event() {
    let (rig, mut master) = quiet("");
    let close = format!("05 {}", crob(0, 1, 1, 100, 0));
    assert!(!master.take(&close).has(Iin::ALREADY_EXECUTING));
    let refused = master.take(&close);
    assert!(refused.has(Iin::ALREADY_EXECUTING));
    assert_eq!(refused.statuses(), [Status::ALREADY_ACTIVE]);
    rig.wait(100);
    let events = master.take("01 3C02 06");
    assert_eq!(events.headers(), ["g2v2/28"]);
    assert!(!events.has(Iin::ALREADY_EXECUTING));
    assert_eq!(master.take(&close).statuses(), [Status::SUCCESS]);
}

#[test]
fn a_corrupt_configuration_is_indicated_by_a_switch_or_an_input() {
    let (rig, mut master) = quiet("");
    for is_on in [true, false] {
        rig.change("rtu", move |database, _| database.corrupt_switch = is_on);
        assert_eq!(master.take(EVENTS).has(Iin::CONFIGURATION_CORRUPT), is_on);
    }
    let (rig, mut master) = quiet("points: { binary_inputs: [{ index: 0, indicates: corrupt }] }");
    rig.set(BinaryInput, 0, 1);
    assert!(master.take(CLASS_0).has(Iin::CONFIGURATION_CORRUPT));
}

#[test]
fn each_type_has_its_class_and_measurements_go_out_scaled_past_their_deadband() {
    let (rig, mut master) = quiet("");
    rig.set(BinaryInput, 0, 1);
    [49.98, 49.99, 50.02]
        .into_iter()
        .for_each(|hertz| rig.set(AnalogInput, 7, hertz));
    [100, 105, 111]
        .into_iter()
        .for_each(|count| rig.set(Counter, 0, count));
    for (class, header, values) in [
        (2, "g2v2/28", &[1.0][..]),
        (3, "g32v3/28", &[4998.0, 5002.0]),
        (4, "g22v5/28", &[100.0, 111.0]),
    ] {
        let response = master.take(&format!("01 3C0{class}06"));
        assert_eq!(
            (response.headers(), &response.values()[..]),
            (vec![header.to_string()], values)
        );
    }
    assert_eq!(
        master.take("01 1400 07 01").body(),
        bytes("1406 00 00 00 6F00")
    );

    let (_, mut master) = quiet(
        "points: { analog_inputs: [{ index: 0, value: 1.5 }, { index: 1, value: 7000, scale: 0.001 }] }",
    );
    assert_eq!(
        master.take("01 1E0006").body(),
        bytes("1E05 00 00 00 01 0000C03F 1E01 00 01 01 01 07000000")
    );
}

#[test]
fn it_takes_one_single_pulse_in_a_request() {
    let (rig, mut master) = quiet("");
    for (code, count) in [(1, 2), (1, 0), (3, 1), (4, 1), (0x41, 1), (0x81, 1)] {
        assert_eq!(
            master.operate(&crob(0, code, count, 100, 0)),
            Status::NOT_SUPPORTED
        );
    }
    let two = master.take(&format!(
        "05 {} {}",
        crob(0, 1, 1, 100, 0),
        crob(1, 1, 1, 100, 0)
    ));
    assert_eq!(two.statuses(), [Status::SUCCESS, Status::TOO_MANY_OPS]);
    rig.wait(1000);
    assert_eq!(rig.value(BinaryInput, 0), 1.0);
}

#[test]
fn it_reports_unasked_at_five_events_retries_once_and_then_pauses_ten_minutes() {
    let (rig, mut master) = device("izaz", "link: { keep_alive: 0s }");
    let null = master.unsolicited();
    master.confirm(&null);
    rig.stir(BinaryInput, 0..4);
    master.silent_for(500);
    rig.stir(BinaryInput, [4]);
    let first = master.unsolicited();
    rig.wait(1000);
    assert_eq!(master.unsolicited(), first);
    master.silent_for(600_900);
    rig.wait(100);
    assert_eq!(master.unsolicited().indices(), [0, 1, 2, 3, 4]);
}

#[test]
fn its_indications_follow_its_state() {
    let (rig, mut master) = quiet("");
    rig.stir(BinaryInput, [7, 8]);
    let response = master.take(CLASS_0);
    assert!(response.has(Iin::LOCAL_CONTROL) && response.has(Iin::DEVICE_TROUBLE));
    assert_eq!(master.operate(&crob(0, 1, 1, 100, 0)), Status::LOCAL);
}
