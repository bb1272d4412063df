//! DNP3 devices as they are: lossy, short of functions, and free with their objects.

use super::ied::{Habit, INTEGRITY, Ied, SEVEN, SOURCE};
use super::*;

const ANALOG: &str = "analog_inputs: [{ index: 0, from: { source: ied } }]";
const BINARY: &str = "binary_inputs: [{ index: 0, from: { source: ied } }]";
const OUTPUT: &str = "binary_outputs: [{ index: 0, from: { source: ied } }]";
const OFF: &str = "0102 00 00 00 01";

fn analog_event(value: u8) -> String {
    format!("2001 17 01 00 01 {value:02X}000000")
}

#[test]
fn lost_replies_within_the_retries_change_no_point() {
    for (keys, lost, is_seen) in [
        ("", 1, false),
        ("", 2, false),
        ("", 3, true),
        ("retries: 0", 1, true),
        ("retries: 5", 5, false),
    ] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start(keys, ANALOG);
        ied.ignore_next(lost);
        ied.run(&rig, 3000);
        let flap = vec![(7.0, Flags::COMM_LOST), (7.0, Flags::ONLINE)];
        let expected = if is_seen { flap } else { Vec::new() };
        assert_eq!(take_events(&mut master), expected, "{keys} {lost}");
    }
}

#[test]
fn a_retry_waits_for_its_neighbours_turn() {
    let on_bus = SOURCE.replace("'tcp://ied.test'", "/test/bus, baud: 115200");
    let dead = on_bus
        .replace("name: ied", "name: dead")
        .replace("address: 10", "address: 11");
    let mut ied = Ied::new("serial:///test/bus", SEVEN);
    let rig = Rig::start(&config(
        &format!("{{ {dead} }}, {{ {on_bus} }}"),
        &format!("points: {{ {ANALOG} }}"),
    ));
    ied.run(&rig, 1100);
    assert_eq!(ied.requests("01").len(), 3);
    assert_eq!(source_stats(&rig, "dead").retries.get(), 2);
}

#[test]
fn a_control_whose_reply_is_lost_is_not_sent_again_and_costs_no_point() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 10s", &format!("{ANALOG}, {OUTPUT}"));
    ied.ignore_next(1);
    master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
    ied.run(&rig, 2000);
    assert_eq!(master.receive().statuses(), [Status::TIMEOUT]);
    assert_eq!(ied.controls().len(), 1);
    assert_eq!(take_events(&mut master), []);
}

#[test]
fn a_device_that_closes_idle_connections_is_dialled_again_unseen() {
    let mut ied = Ied::with(SEVEN);
    ied.closes_when_idle = Some(150);
    let (rig, mut master) = ied.start("poll: 1s, retries: 0", &format!("{ANALOG}, {OUTPUT}"));
    for pause in [130, 170, 190, 400, 777] {
        ied.run(&rig, pause);
        master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
        ied.run(&rig, 260);
        assert_eq!(master.receive().statuses(), [Status::SUCCESS], "{pause}");
    }
    assert!(ied.wire.connections > 5);
    assert_eq!(ied.controls().len(), 5);
    assert_eq!(take_events(&mut master), []);
}

#[test]
fn a_device_that_accepts_and_closes_at_once_is_down() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("", ANALOG);
    ied.ignore_next(usize::MAX);
    for _ in 0..100 {
        ied.wire.stream = None;
        ied.run(&rig, 20);
    }
    assert_eq!(take_events(&mut master), [(7.0, Flags::COMM_LOST)]);
}

#[test]
fn an_address_that_accepts_and_stays_mute_is_left_for_the_next() {
    let mut first = Ied::with(SEVEN);
    let mut second = Ied::new("tcp://other.test:20000", &SEVEN.replace("07", "08"));
    let (rig, mut master) = first.start("dnp3: ['tcp://ied.test', 'tcp://other.test']", ANALOG);
    first.ignore_next(usize::MAX);
    Ied::run_all(&mut [&mut first, &mut second], &rig, 3000);
    assert_eq!(take_events(&mut master), online([8]));
    assert_eq!([first.wire.connections, second.wire.connections], [1, 1]);
}

#[test]
fn requests_keep_the_connect_delay_and_the_request_delay() {
    let mut ied = Ied::with(SEVEN);
    let (rig, _) = ied.start(
        "connect_delay: 500ms, request_delay: 400ms, poll: 1ms",
        ANALOG,
    );
    ied.run(&rig, 2000);
    let times: Vec<_> = ied.heard.iter().map(|(time, _)| *time).collect();
    assert!((490..510).contains(&times[0]), "{times:?}");
    assert_eq!(times.len(), 4, "{times:?}");
    assert!(
        times.windows(2).all(|pair| pair[1] - pair[0] >= 400),
        "{times:?}"
    );
    assert_eq!(source_stats(&rig, "ied").retries.get(), 0);
}

#[test]
fn an_event_is_read_whatever_the_widths_of_its_count_and_index() {
    let timed = time(1_600_000_000_000);
    for header in [
        "17 01 00",
        "18 0100 00",
        "19 01000000 00",
        "27 01 0000",
        "28 0100 0000",
        "29 01000000 0000",
        "37 01 00000000",
        "38 0100 00000000",
        "39 01000000 00000000",
        "00 00 00",
        "02 00000000 00000000",
    ] {
        let mut ied = Ied::with(OFF);
        let (rig, mut master) = ied.start("", BINARY);
        ied.events = format!("0202 {header} 81 {timed}");
        ied.run(&rig, 250);
        let response = master.take(EVENTS);
        assert_eq!(response.values(), [1.0], "{header}");
        assert_eq!(response.times(), [1_600_000_000_000]);
        assert!(ied.events.is_empty() && !response.has(Iin::OVERFLOW));
    }
}

#[test]
fn an_index_beyond_65535_is_no_other_points() {
    let mut ied = Ied::with(OFF);
    let (rig, mut master) = ied.start("", BINARY);
    ied.events = "0201 39 01000000 00000100 81  0201 02 00000100 00000100 81".into();
    ied.run(&rig, 250);
    assert_eq!(take_events(&mut master), []);
    assert!(ied.events.is_empty());
}

#[test]
fn an_unknown_object_of_known_length_costs_only_itself() {
    let frozen_analog_event = "2101 17 01 00 01 05000000";
    let sized = "4605 5B 01 0300 AABBCC";
    for (unknown, name, losses) in [(frozen_analog_event, "g33v1", 2), (sized, "g70v5", 0)] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start("", ANALOG);
        for _ in 0..2 {
            ied.events = format!("{} {unknown} {}", analog_event(8), analog_event(9));
            ied.run(&rig, 250);
            let response = master.take(EVENTS);
            assert_eq!(response.values(), [8.0, 9.0]);
            assert!(!response.has(Iin::OVERFLOW));
        }
        let [note] = notes(&rig, "ied").try_into().unwrap();
        assert!(note.contains(name), "{note}");
        assert_eq!(source_stats(&rig, "ied").overflows.get(), losses);
    }
}

#[test]
fn events_behind_what_cannot_be_read_are_counted_as_lost() {
    for unreadable in [
        "C801 17 01 00 AA",
        "2001 07 01 01 63000000",
        "2001 17 09 00",
    ] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start("", ANALOG);
        ied.events = format!("{} {unreadable} {}", analog_event(8), analog_event(9));
        ied.class_0 = SEVEN.replace("07", "09");
        ied.run(&rig, 250);
        let response = master.take(EVENTS);
        assert_eq!(response.values(), [8.0, 9.0], "{unreadable}");
        assert!(response.has(Iin::OVERFLOW) && ied.events.is_empty());
        assert_eq!(source_stats(&rig, "ied").overflows.get(), 1);
        assert_eq!(notes(&rig, "ied").len(), 1);
    }
}

#[test]
fn static_values_behind_an_unknown_object_are_read_by_group() {
    let mut ied = Ied::with(&format!("{OFF} C801 00 00 00 AA {SEVEN}"));
    ied.groups.insert(30, SEVEN.into());
    let (_rig, mut master) = ied.start("", &format!("{BINARY}, {ANALOG}"));
    assert_eq!(read(&mut master, "01", 0), (0.0, Flags::ONLINE));
    assert_eq!(read(&mut master, "1E", 0), (7.0, Flags::ONLINE));
    assert!(!master.take(EVENTS).has(Iin::OVERFLOW));
}

#[test]
fn what_is_mapped_and_not_in_class_0_is_read_by_group_and_never_flaps() {
    let counters = "counters: [{ index: 0-1, from: { source: ied, index: 3-4 } }]";
    let mut ied = Ied::with(SEVEN);
    ied.groups.insert(20, "1405 00 03 03 2A000000".into());
    let (rig, mut master) = ied.start("integrity: 500ms", &format!("{ANALOG}, {counters}"));
    ied.groups.insert(20, "1405 00 03 03 2B000000".into());
    ied.run(&rig, 2000);
    assert_eq!(take_events(&mut master), online([43]));
    assert_eq!(
        read(&mut master, "14", 1).1,
        Flags::RESTART | Flags::COMM_LOST
    );
    assert_eq!(ied.requests("0114"), ["01140006"; 5]);
    assert_eq!(notes(&rig, "ied"), ["the device does not report counter 4"]);
}

#[test]
fn a_group_that_is_refused_whole_is_read_by_range() {
    let mut ied = Ied::with(SEVEN);
    ied.groups.insert(20, "1405 00 03 03 2A000000".into());
    ied.refuse(|request| request == "01140006");
    let (_rig, mut master) = ied.start("", "counters: [{ index: 3, from: { source: ied } }]");
    assert_eq!(ied.requests("0114"), ["01140006", "011400000303"]);
    assert_eq!(read(&mut master, "14", 3), (42.0, Flags::ONLINE));
}

#[test]
fn a_request_that_is_always_ignored_costs_only_itself() {
    for retries in [0, 2] {
        let mut ied = Ied::with(SEVEN);
        ied.iin = Iin::RESTART | Iin::NEED_TIME;
        ied.habit = Box::new(|request| {
            if request.starts_with("013C") {
                Habit::Usual
            } else {
                Habit::Ignore
            }
        });
        let points =
            format!("{ANALOG}, counters: [{{ index: 0, class: none, from: {{ source: ied }} }}]");
        let (rig, mut master) =
            ied.start(&format!("unsolicited: true, retries: {retries}"), &points);
        ied.run(&rig, 8000);
        assert_eq!(take_events(&mut master), online([7]));
        assert_eq!(
            read(&mut master, "14", 0).1,
            Flags::RESTART | Flags::COMM_LOST
        );
        assert_eq!(ied.requests("15").len(), retries + 1);
        ied.heard.clear();
        ied.run(&rig, 1000);
        assert_eq!(ied.requests("").len(), ied.requests("013C").len());
    }
}

#[test]
fn listed_polls_are_made_each_at_its_period() {
    let polls = "polls: [{ class: 2, period: 250ms }, { group: 30, variation: 1, index: 0-300, period: 500ms }]";
    let mut ied = Ied::with(SEVEN);
    ied.groups.insert(30, SEVEN.replace("07", "08"));
    let (rig, mut master) = ied.start(&format!("poll: 1h, {polls}"), ANALOG);
    ied.run(&rig, 1000);
    assert_eq!(ied.requests("013C0306").len(), 5);
    assert_eq!(ied.requests("011E"), ["011E010100002C01"; 3]);
    assert_eq!(read(&mut master, "1E", 0), (8.0, Flags::ONLINE));
}

#[test]
fn a_static_read_does_not_get_ahead_of_older_events() {
    let mut ied = Ied::with(SEVEN);
    ied.groups.insert(30, SEVEN.into());
    let (rig, mut master) = ied.start("poll: 1h, polls: [{ group: 30, period: 200ms }]", ANALOG);
    ied.events = analog_event(8) + &analog_event(9);
    ied.groups.insert(30, SEVEN.replace("07", "09"));
    ied.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online([8, 9]));
}

#[test]
fn a_device_that_has_only_class_0_is_read_whole_at_each_poll() {
    let mut ied = Ied::with(SEVEN);
    ied.refuse(|request| request != "013C0106");
    let (rig, mut master) = ied.start("", ANALOG);
    assert_eq!(ied.requests(""), [INTEGRITY, "013C0106"]);
    ied.run(&rig, 1000);
    ied.heard.clear();
    ied.class_0 = SEVEN.replace("07", "08");
    ied.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online([8]));
    assert_eq!(ied.requests(""), ["013C0106"; 5]);
    assert!(notes(&rig, "ied")[0].contains("class 0 is read alone"));
}

#[test]
fn a_device_that_takes_one_class_at_a_time_loses_no_event() {
    let mut ied = Ied::with(SEVEN);
    ied.refuse(|request| request.len() > "013C0106".len());
    let (rig, mut master) = ied.start("", ANALOG);
    for round in 0..3 {
        let first = 8 + 2 * round;
        ied.events = analog_event(first) + &analog_event(first + 1);
        ied.class_0 = SEVEN.replace("07", &format!("{:02X}", first + 1));
        ied.run(&rig, 700);
    }
    assert_eq!(take_events(&mut master), online(8..14));
}

#[test]
fn the_time_is_plainly_written_to_a_device_that_refuses_the_procedure() {
    for (procedure, function) in [("delay", "17"), ("lan", "18")] {
        let mut ied = Ied::with(SEVEN);
        ied.refuse(|request| matches!(request, "17" | "18"));
        let (rig, _) = ied.start(&format!("time_sync: {procedure}"), ANALOG);
        for iin in [Iin::NEED_TIME, Iin::NONE, Iin::NEED_TIME] {
            ied.iin = iin;
            ied.run(&rig, 300);
        }
        assert_eq!(ied.requests(function).len(), 1);
        assert_eq!(ied.requests("0232010701").len(), 2);
        assert_eq!(notes(&rig, "ied").len(), 1);
    }
}

#[test]
fn the_link_is_reset_and_confirmed_as_asked() {
    for (link, controls) in [
        ("reset: true", [0xC0, 0xC4, 0xC4]),
        ("confirm: always", [0xC0, 0xF3, 0xD3]),
    ] {
        let mut ied = Ied::with(SEVEN);
        ied.needs_reset = true;
        let (rig, mut master) = ied.start(&format!("link: {{ {link} }}"), ANALOG);
        ied.run(&rig, 150);
        assert_eq!(ied.link_controls, controls);

        // It restarts, and forgets the reset.
        ied.needs_reset = true;
        ied.events = analog_event(8);
        ied.run(&rig, 1000);
        assert_eq!(take_events(&mut master), online([8]));
        assert!(ied.events.is_empty());
    }
}

#[test]
fn confirmed_data_is_taken_from_a_device_that_has_not_reset_the_link() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("", ANALOG);
    let unsolicited = bytes(&format!("C0 F1 82 0000 {}", analog_event(8)));
    ied.wire.reply(0, frame(0x53, 1, 10, &unsolicited));
    ied.run(&rig, 20);
    assert_eq!(take_events(&mut master), online([8]));
    assert!(ied.link_controls.contains(&0x80));
}

#[test]
fn delta_counters_are_taken_as_counts() {
    let mut ied =
        Ied::with("1403 00 00 00 01 05000000  1408 00 01 01 0600  150B 00 00 00 07000000");
    let counters = "counters: [{ index: 0-1, from: { source: ied } }, { index: 2, from: { source: ied, type: frozen_counter, index: 0 } }]";
    let (rig, mut master) = ied.start("", counters);
    assert_eq!(master.take("01 1400 06").values(), [5.0, 6.0, 7.0]);
    ied.events = format!("1608 17 01 00 01 0900 {}", time(5));
    ied.run(&rig, 250);
    assert_eq!(take_events(&mut master), online([9]));
}

#[test]
fn a_freeze_is_passed_on_once_and_answered_when_its_values_are_there() {
    for (scope, function, sent) in [("all", "07", "07140006"), ("named", "09", "091400000304")] {
        let mut ied = Ied::with("1405 00 03 04 05000000 06000000");
        ied.groups
            .insert(21, "1509 00 03 04 00000000 00000000".into());
        let counters = format!(
            "counters: [{{ index: 0-1, from: {{ source: ied, index: 3-4, freeze: {scope} }} }}]"
        );
        let (rig, mut master) = ied.start("", &counters);
        ied.groups
            .insert(21, "1509 00 03 04 08000000 09000000".into());
        ied.groups
            .insert(20, "1405 00 03 04 00000000 00000000".into());
        let request = format!("{function} 1400 06");
        assert_eq!(ied.relay(&rig, &mut master, &request).errors(), Iin::NONE);
        master.repeat(&request);
        assert_eq!(master.take("01 1500 06").values(), [8.0, 9.0]);
        let counts = if function == "09" {
            [0.0, 0.0]
        } else {
            [5.0, 6.0]
        };
        assert_eq!(master.take("01 1400 06").values(), counts);
        assert_eq!(ied.requests(function), [sent]);

        ied.refuse(|request| !request.starts_with("01"));
        assert_eq!(
            ied.relay(&rig, &mut master, &request).errors(),
            Iin::PARAMETER_ERROR
        );
    }
}

#[test]
fn a_freeze_is_answered_though_its_device_dies_or_its_source_is_removed() {
    let counters = "counters: [{ index: 0, from: { source: ied, freeze: all } }]";
    for is_removed in [false, true] {
        let mut ied = Ied::with("1405 00 00 00 05000000 1509 00 00 00 04000000");
        let (rig, mut master) = ied.start("", counters);
        ied.ignore_next(usize::MAX);
        master.send("07 1400 06");
        ied.run(&rig, 50);
        if is_removed {
            rig.reload(&config("", "points: { counters: [{ index: 0 }] }"));
        }
        ied.run(&rig, 2000);
        assert_eq!(master.receive().errors(), Iin::PARAMETER_ERROR);
        assert_eq!(ied.requests("07").len(), 1);
    }
}

#[test]
fn check_warns_when_one_loss_of_a_source_would_overflow_a_buffer() {
    let warnings = |keys: &str| {
        let yaml = config(&format!("{{ {SOURCE} }}"), keys);
        let warnings = crate::tests::rig::plan(&yaml).warnings;
        Vec::from_iter(warnings.iter().map(ToString::to_string))
    };
    let points = |last| {
        format!("points: {{ binary_inputs: [{{ index: 0-{last}, from: {{ source: ied }} }}] }}")
    };
    let [warning] = warnings(&points(599)).try_into().unwrap();
    assert!(
        warning.contains("events.binary_inputs") && warning.contains("1200 events"),
        "{warning}"
    );
    assert!(warnings(&points(399)).is_empty());
    let roomy = "events: { binary_inputs: { capacity: 5000 } }";
    assert!(warnings(&format!("{roomy}, {}", points(599))).is_empty());
}

#[test]
fn a_static_read_waits_for_a_backlog_that_takes_several_polls() {
    let mut ied = Ied::with(&format!("{OFF} {SEVEN}"));
    ied.groups.insert(30, SEVEN.into());
    let (rig, mut master) = ied.start("poll: 1h, polls: [{ group: 30, period: 200ms }]", ANALOG);
    ied.events = "0201 17 01 00 81".into();
    ied.backlog = analog_event(8) + &analog_event(9);
    ied.groups.insert(30, SEVEN.replace("07", "09"));
    ied.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online([8, 9]));
}

#[test]
fn a_device_that_hangs_up_on_a_read_by_group_does_not_flap() {
    let mut ied = Ied::with(SEVEN);
    ied.habit = Box::new(|request| {
        if request.starts_with("010A") {
            Habit::HangUp
        } else {
            Habit::Usual
        }
    });
    let (rig, mut master) = ied.start("", &format!("{ANALOG}, {OUTPUT}"));
    ied.run(&rig, 10_000);
    assert_eq!(take_events(&mut master), []);
    assert_eq!(ied.requests("010A").len(), 3);
}

#[test]
fn a_control_whose_link_reset_is_not_answered_is_reported_as_unsent() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 1h, link: { reset: true }", OUTPUT);
    ied.wire.stream = None;
    master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
    rig.wait(400);
    ied.run(&rig, 1000);
    assert_eq!(master.receive().statuses(), [Status::DOWNSTREAM_FAIL]);
    assert!(ied.controls().is_empty());
}
