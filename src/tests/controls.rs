//! Controls: none runs twice, and each status is the truth.

use super::prelude::*;

fn latch(index: u8) -> String {
    crob(index, 3, 1, 0, 0)
}

#[test]
fn a_request_with_any_bad_part_does_not_act_at_all() {
    let (rig, mut master) = Rig::with("");
    for (tail, error) in [
        ("0C01 17 01 01 03", Iin::PARAMETER_ERROR),
        ("0C09 17 01 01", Iin::OBJECT_UNKNOWN),
        ("3C0106", Iin::OBJECT_UNKNOWN),
    ] {
        assert_eq!(
            master.ask(&format!("05 {} {tail}", latch(0))).errors(),
            error
        );
    }
    assert!(rig.operated().is_empty());
    assert!(
        master
            .ask(&format!("{CLEAR_RESTART} 5001 00 01 01 00"))
            .has(Iin::RESTART)
    );
}

#[test]
fn a_repeat_gets_the_stored_response_even_after_a_reconnection_or_a_reload() {
    let (rig, mut master) = Rig::with("");
    let request = format!("05 {}", latch(0));
    let first = master.ask(&request);
    rig.stir(BinaryInput, [0]);
    assert_eq!(master.repeat(&request), first);
    let mut master = rig.master(1);
    assert_eq!(master.ask(&request), first);
    rig.reload(&super::rig::single("time_sync: at_start"));
    assert_eq!(master.repeat(&request), first);
    assert_eq!(rig.operated(), [0]);

    master.repeat(&format!("05 {}", latch(1)));
    assert_eq!(
        rig.operated(),
        [0, 1],
        "other octets under the same number are a new request"
    );
}

#[test]
fn repeats_of_requests_without_a_response_and_of_freezes_do_not_act_again() {
    let (rig, mut master) = Rig::with("");
    let request = master.next_request(&format!("06 {}", latch(0)));
    master.write(&request.repeat(2));
    rig.set(Counter, 0, 5);
    master.ask("09 140006");
    master.repeat("09 140006");
    assert_eq!(
        (rig.operated(), rig.value(FrozenCounter, 0)),
        (vec![0], 5.0)
    );
}

#[test]
fn a_select_belongs_to_one_master_on_one_connection_and_any_other_request_cancels_it() {
    let (rig, mut master) = Rig::with("masters: [{ address: 1 }, { address: 2 }]");
    let (select, operate) = (format!("03 {}", latch(0)), format!("04 {}", latch(0)));
    master.ask(&select);
    let mut other = rig.master(2);
    other.sequence = master.sequence;
    assert_eq!(other.ask(&operate).statuses(), [Status::NO_SELECT]);
    assert_eq!(master.ask(&operate).statuses(), [Status::SUCCESS]);

    master.ask(&select);
    master.repeat(CLASS_0);
    assert_eq!(master.ask(&operate).statuses(), [Status::NO_SELECT]);

    master.ask(&select);
    let mut again = rig.master(1);
    again.sequence = master.sequence;
    assert_eq!(again.ask(&operate).statuses(), [Status::NO_SELECT]);
    assert_eq!(rig.operated(), [0]);
}

#[test]
fn a_master_of_any_address_cannot_use_anothers_select() {
    let (rig, mut master) = Rig::with("masters: [{ address: any }]");
    master.ask(&format!("03 {}", latch(0)));
    master.address = 2;
    assert_eq!(
        master.ask(&format!("04 {}", latch(0))).statuses(),
        [Status::NO_SELECT]
    );
    assert!(rig.operated().is_empty());
}

#[test]
fn a_read_only_master_changes_nothing_that_others_see() {
    let (rig, mut master) = Rig::with("masters: [{ address: 1, read_only: true }]");
    for function in ["03", "04", "05"] {
        assert_eq!(
            master.ask(&format!("{function} {}", latch(0))).statuses(),
            [Status::NOT_AUTHORIZED]
        );
    }
    for request in [
        "09 140006",
        "0D",
        "0E",
        "16 3C0406 010006",
        "02 2201 17 01 00 0100",
    ] {
        assert_eq!(master.ask(request).errors(), Iin::NO_FUNCTION, "{request}");
    }
    assert!(master.ask(CLEAR_RESTART).is_null() && rig.operated().is_empty());
}

#[test]
fn each_control_in_a_request_has_its_own_status() {
    let outputs =
        "[{ index: 0, model: latch }, { index: 1, operate: select }, { index: 2, approval: http }]";
    let (rig, mut master) = Rig::with(&format!("points: {{ binary_outputs: {outputs} }}"));
    let controls = [
        latch(0),
        crob(0, 1, 1, 5, 0),
        crob(0, 0x0F, 1, 0, 0),
        latch(1),
        latch(2),
        latch(7),
    ]
    .concat();
    let statuses: Vec<_> = master
        .ask(&format!("05 {controls}"))
        .statuses()
        .iter()
        .map(|status| status.0)
        .collect();
    assert_eq!(
        (statuses, rig.operated()),
        (vec![0, 4, 4, 4, 18, 4], vec![0])
    );
}

#[test]
fn a_control_whose_response_would_not_fit_does_not_act() {
    let (rig, mut master) = Rig::with("application: { max_response: 100 }");
    assert_eq!(
        master.ask(&format!("05 {}", latch(0).repeat(7))).errors(),
        Iin::PARAMETER_ERROR
    );
    assert!(rig.operated().is_empty());
}

#[test]
fn every_analog_variation_sets_the_value_and_what_is_not_a_number_is_refused() {
    let (rig, mut master) = Rig::with("points: { analog_outputs: [{ index: 0, scale: 10 }] }");
    for (object, value) in [
        ("01 17 01 00 60790600", 42_428.8),
        ("02 17 01 00 FBFF", -0.5),
        ("03 17 01 00 0000C841", 2.5),
        ("04 17 01 00 0000000000005940", 10.0),
    ] {
        assert_eq!(
            (
                master.operate(&format!("29{object} 00")),
                rig.value(AnalogOutput, 0)
            ),
            (Status::SUCCESS, value)
        );
    }
    assert_eq!(
        master.operate("2903 17 01 00 0000C07F 00"),
        Status::OUT_OF_RANGE
    );
}

const WATCHED: &str = "points: { binary_outputs: [{ index: 0, value: false, class: 1 }] }";

/// Each change of state, with its time since `start`.
fn edges(master: &mut Master, start: u64) -> Vec<(u64, f64)> {
    let response = master.take(EVENTS);
    response
        .times()
        .iter()
        .map(|time| time - start)
        .zip(response.values())
        .collect()
}

#[test]
fn a_train_of_pulses_keeps_its_on_and_off_times() {
    let (rig, mut master) = Rig::with(WATCHED);
    let start = rig.now();
    master.operate(&crob(0, 1, 2, 100, 250));
    rig.wait(5000);
    assert_eq!(
        edges(&mut master, start),
        [(0, 1.0), (100, 0.0), (350, 1.0), (450, 0.0)]
    );
}

#[test]
fn a_cancel_ends_a_pulse_and_a_count_of_zero_starts_none() {
    let (rig, mut master) = Rig::with(WATCHED);
    assert_eq!(master.operate(&crob(0, 1, 0, 100, 0)), Status::SUCCESS);
    let start = rig.now();
    master.operate(&crob(0, 1, 9, 1000, 1000));
    rig.wait(299);
    master.operate(&crob(0, 0x20, 1, 0, 0));
    rig.wait(60_000);
    assert_eq!(edges(&mut master, start), [(0, 1.0), (300, 0.0)]);
}

#[test]
fn a_breakers_position_follows_its_command_through_the_intermediate_state() {
    let (rig, mut master) = Rig::with(
        "points: { double_bit_inputs: [{ index: 0, value: 'off', follows: { output: 0, delay: 80ms } }] }",
    );
    let start = rig.now();
    master.operate(&crob(0, 0x41, 1, 0, 0));
    rig.wait(999);
    master.operate(&crob(0, 0x81, 1, 0, 0));
    rig.wait(1000);
    assert_eq!(
        edges(&mut master, start),
        [(0, 0.0), (80, 2.0), (1000, 0.0), (1080, 1.0)]
    );
}

#[test]
fn an_input_that_follows_with_no_delay_has_moved_by_the_next_request() {
    let (_, mut master) =
        Rig::with("points: { analog_inputs: [{ index: 0, follows: { output: 0 } }] }");
    master.send("06 2902 17 01 00 0700 00");
    assert_eq!(master.ask("01 1E0006").values(), [7.0]);
}

#[test]
fn a_restart_is_of_one_outstation_and_keeps_its_events() {
    let rig = Rig::start(
        "channels: [{ name: c, listen: 'tcp://127.0.0.1:0' }]
outstations:
  - { name: rtu, profile: base, channel: c, masters: [{ address: 1 }, { address: 2 }] }
  - { name: other, profile: base, channel: c, address: 11 }",
    );
    let [mut master, mut second, mut neighbour] =
        [(1, 10), (2, 10), (1, 11)].map(|(from, to)| rig.connect("c", from, to));
    for (request, delay, kept) in [("0E", 500, 5.0), ("0D", 2000, 0.0)] {
        second.ask(CLEAR_RESTART);
        neighbour.ask(CLEAR_RESTART);
        rig.set(AnalogInput, 0, 5);
        master.ask(request);
        assert!(!neighbour.ask(EVENTS).has(Iin::RESTART));
        rig.wait(delay);
        let response = second.ask(EVENTS);
        assert_eq!(
            (
                response.has(Iin::RESTART),
                response.values(),
                rig.value(AnalogInput, 0)
            ),
            (true, vec![5.0], kept)
        );
    }
}
