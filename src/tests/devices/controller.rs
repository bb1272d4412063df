//! The CPM712/713 controller.

use super::*;

fn subscribed(keys: &str) -> (Rig, Master) {
    let (rig, mut master) = device("cpm71x", &format!("link: {{ keep_alive: 0s }}, {keys}"));
    master.subscribe();
    (rig, master)
}

#[test]
fn it_is_4_to_master_3_and_answers_any_other() {
    let rig = Rig::start(&crate::tests::rig::single("profile: cpm71x"));
    let mut master = rig.connect("c", 77, 4);
    let [null] = master.frames().try_into().unwrap();
    assert_eq!((null.source, null.destination), (4, 3));
    master.send_to(0xFFFC, EVENTS);
    master.silent_for(100);
    master.send(EVENTS);
    assert!(
        master
            .frames()
            .iter()
            .map(|frame| frame.destination)
            .eq([77, 77])
    );
}

#[test]
fn it_has_the_manuals_functions_and_objects() {
    let (rig, mut master) = subscribed("");
    assert_eq!(
        functions(&rig, &mut master),
        [1, 2, 3, 4, 5, 7, 9, 13, 14, 20, 21, 23]
    );
    let expected = "1.1 1.2 2.1 2.2 2.3 10.1 10.2 11.1 11.2 13.1 13.2 20.1 20.2 20.5 20.6 21.1 21.2 21.5 21.6 21.9 21.10 \
            22.1 22.2 22.5 22.6 23.1 23.2 23.5 23.6 30.1 30.2 30.3 30.4 30.5 32.1 32.2 32.3 32.4 32.5 32.7 34.1 34.2 34.3 \
            40.1 40.2 40.3 42.1 42.2 42.3 42.4 42.5 42.7 43.1 43.2 43.3 43.4 43.5 43.7";
    assert_eq!(readable(&mut master), expected);
}

#[test]
fn eight_masters_each_have_their_own_indications_clock_and_counts() {
    let masters: Vec<_> = (1..=8)
        .map(|address| format!("{{ address: {address} }}"))
        .collect();
    let keys = format!(
        "profile: cpm71x, address: 10, unsolicited: {{ null_response: false }}, masters: [{}]",
        masters.join(", ")
    );
    let (rig, mut first) = Rig::with(&keys);
    first.ask(&format!("{CLEAR_RESTART} 3201 07 01 {}", time(5000)));
    first.ask("14 3C0206");
    first.ask("16");
    let state = |position| {
        let stats = rig.stats(position);
        (
            stats.iin(),
            stats.unsolicited_classes.get(),
            stats.requests.total(),
            stats.request_errors.get(),
        )
    };
    assert_eq!(state(0), (Iin::NONE, 1, 3, 1));
    assert!((1..8).all(|position| state(position) == (Iin::RESTART | Iin::NEED_TIME, 0, 0, 0)));
}

#[test]
fn its_smallest_frames_and_fragments_are_kept_to_with_three_link_retries() {
    let keys =
        "unsolicited: { mode: disabled }, application: { max_response: 100, max_request: 100 }";
    let (rig, mut master) = device(
        "cpm71x",
        &format!("{keys}, link: {{ max_frame: 28, confirm: multi_frame }}"),
    );
    master.send(CLASS_0);
    assert_eq!(
        (master.controls(), master.link(0x80)),
        (vec![0x40], vec![0x73])
    );
    for _ in 0..3 {
        master.silent_for(1990);
        rig.wait(10);
        assert_eq!(master.frames()[0].raw.len(), 28);
    }
    master.silent_for(20_000);
}

#[test]
fn each_output_takes_only_its_model_and_a_request_only_ten_controls() {
    let (rig, mut master) = subscribed("");
    for (index, taken) in [&[3, 4][..], &[0x41, 0x81], &[1]].into_iter().enumerate() {
        for code in [1, 2, 3, 4, 0x41, 0x81] {
            rig.wait(20);
            assert_eq!(
                master.operate(&crob(index as u8, code, 1, 10, 10)) == Status::SUCCESS,
                taken.contains(&code)
            );
        }
    }
    let statuses = master
        .ask(&format!("05 {}", crob(0, 3, 1, 0, 0).repeat(11)))
        .statuses();
    assert_eq!(statuses[9..], [Status::SUCCESS, Status::TOO_MANY_OPS]);
}

#[test]
fn an_output_that_is_flagged_offline_is_not_operated() {
    let (rig, mut master) = subscribed("");
    rig.update([Update::lost(PointId::new(BinaryOutput, 0))]);
    assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), Status::HARDWARE_ERROR);
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);
    rig.set(BinaryOutput, 0, 0);
    assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), Status::SUCCESS);
}

#[test]
fn a_trip_or_close_is_a_train_of_pulses_and_the_valve_stays_where_it_is_put() {
    let (rig, mut master) = subscribed("unsolicited: { class_1: { allowed: false } }");
    for (code, valve) in [(0x41, 1.0), (0x81, 0.0)] {
        assert_eq!(master.operate(&crob(1, code, 2, 100, 100)), Status::SUCCESS);
        for state in [1.0, 0.0, 1.0, 0.0] {
            assert_eq!(rig.value(BinaryOutput, 1), state);
            rig.wait(100);
        }
        rig.wait(5000);
        assert_eq!(rig.value(BinaryInput, 1), valve);
    }
}

#[test]
fn a_trip_and_a_close_each_pulse_their_own_contact() {
    let (rig, mut master) = subscribed(
        "points: { binary_inputs: [
               { index: 0, follows: { output: 1, contact: trip } },
               { index: 1, follows: { output: 1, contact: close } }] }",
    );
    let contacts = || [0, 1].map(|index| rig.value(BinaryInput, index));
    for (code, pulsed) in [(0x81, [1.0, 0.0]), (0x41, [0.0, 1.0])] {
        master.operate(&crob(1, code, 1, 100, 0));
        assert_eq!(contacts(), pulsed);
        rig.wait(100);
        assert_eq!(contacts(), [0.0, 0.0]);
    }
}

#[test]
fn a_pulsing_output_takes_only_a_cancel() {
    let (rig, mut master) = subscribed("");
    master.operate(&crob(1, 0x41, 1, 1000, 0));
    let refused = master.ask(&format!("05 {}", crob(1, 0x81, 1, 1000, 0)));
    assert!(refused.has(Iin::ALREADY_EXECUTING));
    assert_eq!(master.operate(&crob(1, 0x20, 1, 0, 0)), Status::SUCCESS);
    assert_eq!(rig.value(BinaryOutput, 1), 0.0);
}

#[test]
fn the_end_of_a_pulse_leaves_an_output_offline() {
    let (rig, mut master) = subscribed("");
    for (index, code) in [(1, 0x81), (2, 0x01)] {
        let pulses = crob(index, code, 2, 100, 100);
        assert_eq!(master.operate(&pulses), Status::SUCCESS);
        rig.update([Update::lost(PointId::new(BinaryOutput, index.into()))]);
        rig.wait(500);
        assert_eq!(rig.value(BinaryOutput, index.into()), 0.0);
        assert_eq!(master.operate(&pulses), Status::HARDWARE_ERROR);
    }
}

#[test]
fn a_request_does_not_cut_its_own_pulse_short() {
    let (rig, mut master) = subscribed("");
    let [close, trip] = [0x41, 0x81].map(|code| crob(1, code, 1, 1000, 0));
    let response = master.ask(&format!("05 {close} {trip}"));
    assert_eq!(
        response.statuses(),
        [Status::SUCCESS, Status::ALREADY_ACTIVE]
    );
    assert_eq!(rig.operated(), [1]);
}

#[test]
fn an_input_agrees_with_the_output_that_it_copies_at_a_start_and_a_warm_restart() {
    let (rig, mut master) = subscribed(
        "simulation: { enabled: true }, unsolicited: { class_1: { allowed: false } },
             points: { binary_outputs: [{ index: 0, value: true, volatile: true }] }",
    );
    assert_eq!(rig.value(BinaryInput, 0), 1.0);
    master.operate(&crob(0, 4, 1, 0, 0));
    rig.wait(5000);
    assert_eq!(rig.value(BinaryInput, 0), 0.0);
    master.ask("0E");
    rig.wait(5000);
    assert_eq!(rig.value(BinaryInput, 0), 1.0);
}

#[test]
fn a_crash_leaves_no_contact_on_and_no_simulated_input_without_a_value() {
    let yaml = crate::tests::rig::single(
            "profile: cpm71x, unsolicited: { mode: disabled }, restart: { binary_events: false },
             simulation: { enabled: true, interval: 1d },
             points: { binary_inputs: [{ index: 0, follows: { output: 1, contact: trip } }, { index: 1-2 }] }",
        );
    let disk = crate::tests::disk::Disk::new();
    let rig = Rig::start_on(&yaml, &disk);
    let mut master = rig.connect("c", 3, 4);
    master.take("0D");
    rig.wait(10_000);
    assert_eq!(
        master.operate(&crob(1, 0x81, 1, 60_000, 0)),
        Status::SUCCESS
    );
    rig.wait(1000);
    drop((rig, master));
    let rig = Rig::start_on(&yaml, &disk);
    let inputs = rig.connect("c", 3, 4).take("01 0102 06");
    assert_eq!(inputs.body(), bytes("0102 00 00 02 01 01 01"));
}

#[test]
fn fixing_a_deadband_undoes_a_masters_write() {
    let yaml = |is_fixed| {
        crate::tests::rig::single(&format!(
                "profile: cpm71x, unsolicited: {{ mode: disabled }},
                 points: {{ analog_inputs: [{{ index: 1, deadband: 2, fixed_deadband: {is_fixed} }}] }}"
            ))
    };
    let rig = Rig::start(&yaml(false));
    let mut master = rig.connect("c", 3, 4);
    assert_eq!(master.ask("02 2201 17 01 01 0700").errors(), Iin::NONE);
    rig.reload(&yaml(true));
    assert_eq!(
        master.ask("01 2201 00 01 01").body(),
        bytes("2201 00 01 01 0200")
    );
}

#[test]
fn its_null_response_repeats_evenly_until_it_is_confirmed() {
    let (rig, mut master) = device("cpm71x", "link: { keep_alive: 0s }");
    let null = master.unsolicited();
    for _ in 0..8 {
        master.silent_for(14_900);
        rig.wait(100);
        assert_eq!(master.unsolicited(), null);
    }
    master.confirm(&null);
    master.silent_for(100_000);
}

#[test]
fn its_binary_inputs_make_events_as_they_come_online_at_each_start() {
    let keys = "unsolicited: { mode: disabled }, simulation: { enabled: true, interval: 1d }";
    let (rig, mut master) = device("cpm71x", keys);
    for restart in ["0E", "0D"] {
        assert_eq!(master.take("01 0200 06").indices(), [0, 1, 2]);
        master.take(restart);
        rig.wait(9000);
    }
    assert_eq!(master.take("01 0200 06").indices(), [0, 1, 2]);

    let (rig, mut master) = device("cpm71x", "unsolicited: { mode: disabled }");
    assert!(master.take("01 0200 06").is_null());
    rig.set(BinaryInput, 1, 0);
    assert_eq!(master.take("01 0200 06").indices(), [1]);
}

#[test]
fn the_events_at_a_start_have_the_stored_states() {
    let yaml = crate::tests::rig::single(
        "profile: cpm71x, unsolicited: { mode: disabled }, simulation: { enabled: true, interval: 1d }",
    );
    let disk = crate::tests::disk::Disk::new();
    let rig = Rig::start_on(&yaml, &disk);
    rig.set(BinaryInput, 1, 1);
    rig.connect("c", 3, 4).take("01 0200 06");
    rig.stop();
    drop(rig);
    let rig = Rig::start_on(&yaml, &disk);
    let events = rig.connect("c", 3, 4).take("01 0200 06");
    assert_eq!(events.values(), [0.0, 1.0, 0.0]);
}

#[test]
fn a_deadband_is_written_only_where_the_point_allows_it() {
    let (_, mut master) =
        subscribed("points: { analog_inputs: [{ index: 0 }, { index: 1, fixed_deadband: true }] }");
    assert_eq!(master.ask("02 2201 17 01 00 0500").errors(), Iin::NONE);
    assert_eq!(
        master.ask("02 2201 17 01 01 0700").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(
        master.ask("01 2201 06").body(),
        bytes("2201 00 00 01 0500 0000")
    );
}

#[test]
fn a_warm_restart_resets_the_values_that_are_not_retained() {
    let (rig, mut master) = subscribed(
        "points: { analog_outputs: [{ index: 0, value: 1 }, { index: 1, value: 1, volatile: true }] }",
    );
    master.operate("2902 17 01 00 0300 00");
    master.operate("2902 17 01 01 0300 00");
    master.ask("0E");
    assert_eq!(
        [0, 1].map(|index| rig.value(AnalogOutput, index)),
        [3.0, 1.0]
    );
}

#[test]
fn a_warm_restart_keeps_values_and_a_cold_one_does_not() {
    for (function, delay, value) in [("0E", 2000, 3.0), ("0D", 9000, 0.0)] {
        let (rig, mut master) = subscribed("");
        master.operate("2902 17 01 00 0300 00");
        assert_eq!(
            master.ask(function).body()[4..],
            (delay as u16).to_le_bytes()
        );
        master.silent_for(delay - 10);
        rig.wait(10);
        assert!(master.unsolicited().has(Iin::NEED_TIME));
        assert_eq!(rig.value(AnalogOutput, 0), value);
    }
}

#[test]
fn it_holds_events_five_seconds_and_retries_three_times_five_seconds_apart() {
    let (rig, mut master) = subscribed("");
    let start = rig.now();
    rig.stir(AnalogInput, [0]);
    let heard = (0..1000).filter_map(|_| {
        (
            rig.wait(99),
            master.try_receive().map(|_| (rig.now() - start) / 1000),
        )
            .1
    });
    assert_eq!(heard.collect::<Vec<_>>(), [5, 20, 35, 50, 90]);
}
