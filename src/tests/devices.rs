//! The three built-in profiles, against their makers' manuals.

use super::prelude::*;
use crate::outstation::points::Update;

fn device(profile: &str, keys: &str) -> (Rig, Master) {
    Rig::with(&format!(
        "profile: {profile}, address: 10, masters: [{{ address: 1 }}], {keys}"
    ))
}

/// The functions from 1 to 33 that are not refused as unsupported. Those without a response are
/// left out.
fn functions(rig: &Rig, master: &mut Master) -> Vec<u8> {
    let supported = |function: &u8| {
        let response = master.take(&format!("{function:02X} FF"));
        rig.settle();
        !response.has(Iin::NO_FUNCTION)
    };
    (1..33)
        .filter(|function| ![6, 8, 10, 12].contains(function))
        .filter(supported)
        .collect()
}

/// Every variation up to group 43 that a read is not refused for.
fn readable(master: &mut Master) -> String {
    let all = (1..=43).flat_map(|group| (1..=10).map(move |number| (group, number)));
    let known = all.filter(|(group, number)| {
        !master
            .take(&format!("01 {group:02X}{number:02X} 06"))
            .has(Iin::OBJECT_UNKNOWN)
    });
    known
        .map(|(group, number)| format!("{group}.{number}"))
        .collect::<Vec<_>>()
        .join(" ")
}

mod relay {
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
        let (rig, mut master) =
            quiet("points: { binary_inputs: [{ index: 0, indicates: corrupt }] }");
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
}

mod meter {
    use super::*;

    const COMMAND: &str = "03 00 00000000 01000000 00";

    /// Each analog input and counter has its index as its value.
    fn meter() -> (Rig, Master) {
        let (rig, master) = device("zmp8800", "");
        let points = [(AnalogInput, 40), (Counter, 25)]
            .map(|(kind, count)| (0..count).map(move |at| PointId::new(kind, at)));
        rig.update(
            points
                .into_iter()
                .flatten()
                .map(|id| Update::online(id, id.index.into())),
        );
        (rig, master)
    }

    /// The response is one frame with this length octet, no indications and these objects.
    #[track_caller]
    fn exchange(master: &mut Master, request: &str, length: u8, objects: &str) {
        master.send(request);
        let [frame] = master.frames().try_into().unwrap();
        assert_eq!(
            (frame.raw[2], frame.control, frame.payload[0] & 0xC0),
            (length, 0x44, 0xC0)
        );
        assert_eq!(
            frame.payload[1..],
            bytes(&format!("C{:X} 81 0000 {objects}", master.sequence))
        );
    }

    fn each(indices: std::ops::RangeInclusive<u8>, object: fn(u8) -> String) -> String {
        indices.map(object).collect()
    }

    #[test]
    fn the_manuals_link_exchanges() {
        let (_, mut master) = meter();
        assert_eq!(
            [0xC0, 0xC1, 0xC9].map(|control| master.link(control)),
            [[0x00], [0x00], [0x0B]]
        );
        assert_eq!(
            Rig::with("").1.link(0xC1),
            [0x0F],
            "other outstations do not take a reset of the user process"
        );
    }

    #[test]
    fn the_manuals_reads() {
        let (_, mut master) = meter();
        let short = |at| format!("{at:02X}00");
        let float = |at| format!("01{:08X}", f32::from(at).to_bits().swap_bytes());
        exchange(
            &mut master,
            "01 1E04 00 00 07",
            0x1F,
            &format!("1E04 00 00 07 {}", each(0..=7, short)),
        );
        exchange(
            &mut master,
            "01 1E05 00 03 07",
            0x28,
            &format!("1E05 00 03 07 {}", each(3..=7, float)),
        );
        exchange(
            &mut master,
            "01 1E04 01 0000 0A00",
            0x27,
            &format!("1E04 01 0000 0A00 {}", each(0..=10, short)),
        );
        exchange(
            &mut master,
            "01 1405 00 03 07",
            0x23,
            &format!(
                "1405 00 03 07 {}",
                each(3..=7, |at| format!("{:02X}000000", 10 * at))
            ),
        );
        exchange(
            &mut master,
            CLASS_0,
            0xD7,
            &format!("1E05 00 00 27 {}", each(0..=39, float)),
        );
    }

    #[test]
    fn the_manuals_resets_of_energy_and_statistics() {
        for (header, length, left) in [
            ("17 01 01", 0x1A, 0.0),
            ("28 0100 0100", 0x1C, 0.0),
            ("17 01 02", 0x1A, 24.0),
            ("28 0100 0200", 0x1C, 24.0),
        ] {
            let (rig, mut master) = meter();
            let objects = format!("0C01 {header} {COMMAND}");
            exchange(&mut master, &format!("05 {objects}"), length, &objects);
            assert_eq!((rig.value(Counter, 24), rig.operated().len()), (left, 1));
            assert_eq!(master.operate(&crob(1, 3, 1, 0, 1)), Status::NOT_SUPPORTED);
        }
    }

    #[test]
    fn the_manuals_switch_to_modbus_and_the_way_back() {
        let (rig, mut master) = meter();
        assert_eq!(
            master.operate(&format!("0C01 17 01 00 {COMMAND}")),
            Status::NOT_SUPPORTED
        );
        master.send(&format!("06 0C01 17 01 00 {COMMAND}"));
        master.silent_for(100);
        master.send(CLASS_0);
        master.silent_for(2000);
        let mut later = rig.master(1);
        for (request, reply) in [
            (
                "0001 0000 0006 01 03 0004 0002",
                "0001 0000 0007 01 03 04 40000000",
            ),
            (
                "0002 0000 0006 01 04 03EA 0002",
                "0002 0000 0007 01 04 04 0000000A",
            ),
            ("0003 0000 0006 01 03 0050 0001", "0003 0000 0003 01 83 02"),
            (
                "0004 0000 0006 01 06 270F 0001",
                "0004 0000 0006 01 06 270F 0001",
            ),
        ] {
            later.write(&bytes(request));
            rig.settle();
            assert_eq!(later.read(), bytes(reply));
        }
        assert_eq!(master.ask(CLASS_0).values().len(), 40);
    }

    #[test]
    fn the_manuals_error_reply_and_all_that_the_meter_lacks() {
        let (rig, mut master) = meter();
        assert_eq!(functions(&rig, &mut master), [1, 5]);
        assert_eq!(readable(&mut master), "20.5 30.4 30.5");
        assert_eq!(master.ask(CLEAR_RESTART).bytes[1..], bytes("81 00 01"));
        assert_eq!(master.ask(EVENTS).bytes[1..], bytes("81 00 00"));
        let too_much = master.ask(&format!("01 {}", "1E0506".repeat(11)));
        assert!(too_much.control.last && too_much.has(Iin::PARAMETER_ERROR));
        master.silent_for(100_000);
    }

    #[test]
    fn a_value_beyond_16_bits_is_clamped_in_the_variation_that_was_asked_for() {
        let (rig, mut master) = meter();
        rig.set(AnalogInput, 19, 40_000);
        rig.set(AnalogInput, 20, -40_000);
        let response = master.ask("01 1E04 00 12 14");
        assert_eq!(response.body(), bytes("1E04 00 12 14 1200 FF7F 0080"));
    }

    #[test]
    fn a_reset_by_function_6_does_nothing() {
        let (rig, mut master) = meter();
        for index in [1, 2] {
            master.send(&format!("06 0C01 17 01 0{index} {COMMAND}"));
            master.silent_for(100);
        }
        assert!(rig.operated().is_empty());
        assert_eq!(rig.value(Counter, 24), 24.0);
    }

    #[test]
    fn it_is_not_read_by_count_or_index() {
        let (_, mut master) = meter();
        for range in ["07 01", "17 01 00"] {
            let response = master.ask(&format!("01 1E05 {range}"));
            assert_eq!(response.bytes[1..], bytes("81 00 04"));
        }
    }

    #[test]
    fn a_counter_counts_tenths_up_to_999_999_999() {
        let (rig, mut master) = meter();
        rig.set(Counter, 0, 99_999_999.9);
        rig.set(Counter, 1, 100_000_000.2);
        assert_eq!(
            master.ask("01 1400 00 00 01").values(),
            [999_999_999.0, 2.0]
        );
    }
}

mod controller {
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
        let (_, mut master) = subscribed(
            "points: { analog_inputs: [{ index: 0 }, { index: 1, fixed_deadband: true }] }",
        );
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
}
