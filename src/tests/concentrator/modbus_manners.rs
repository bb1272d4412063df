//! Modbus devices as they are: lossy, busy, behind gateways and adapters that echo.

use super::plc::{Habit, Plc, RTU};
use super::*;

const TWO_BLOCKS: &str = "analog_inputs: [
    { index: 0, from: { source: plc, holding: 0 } }, { index: 1, from: { source: plc, holding: 100, format: u32, order: cdab } }]";
const SETPOINT: &str = "analog_outputs: [{ index: 0, from: { source: plc, holding: 5 } }]";
/// Sets analog output 0 to 9.
const SET_NINE: &str = "2902 17 01 00 0900 00";
const SECOND_BLOCK: &str = "030064";

/// With 7 in its first block and 8 in its second.
fn devices() -> impl Iterator<Item = Plc> {
    [Plc::tcp, Plc::rtu].into_iter().map(|make| {
        let mut plc = make();
        plc.registers.extend([(0, 7), (100, 8)]);
        plc
    })
}

fn lost(value: u32) -> (f64, Flags) {
    (value.into(), Flags::COMM_LOST)
}

#[test]
fn a_read_is_tried_again_after_a_silence_a_gateways_exception_or_a_busy_reply() {
    for habit in [
        Habit::Ignore,
        Habit::Exception(10),
        Habit::Exception(11),
        Habit::Exception(6),
        Habit::Exception(5),
    ] {
        for mut plc in devices() {
            let (rig, mut master) = plc.start("", TWO_BLOCKS);
            plc.misbehave(SECOND_BLOCK, habit, 2);
            plc.run(&rig, 3000);
            assert_eq!(take_events(&mut master), []);
            assert_eq!(source_stats(&rig, "plc").retries.get(), 2);
        }
    }
}

#[test]
fn a_unit_is_down_once_its_retries_are_spent() {
    for habit in [Habit::Ignore, Habit::Exception(11)] {
        for mut plc in devices() {
            let (rig, mut master) = plc.start("", TWO_BLOCKS);
            plc.misbehave("", habit, 3);
            plc.run(&rig, 4000);
            assert_eq!(
                take_events(&mut master),
                [vec![lost(7), lost(8)], online([7, 8])].concat()
            );
        }
    }
}

#[test]
fn a_retry_waits_for_its_neighbours_turn() {
    let dead = RTU.replace("name: plc", "name: dead, unit: 2");
    let points = "points: { analog_inputs: [{ index: 0, from: { source: plc, holding: 0 } }, { index: 1, from: { source: dead, holding: 0 } }] }";
    let mut plc = Plc::rtu();
    let rig = Rig::start(&config(&format!("{{ {dead} }}, {{ {RTU} }}"), points));
    plc.run(&rig, 1200);
    let units: Vec<_> = plc.heard.iter().map(|(_, unit, _)| *unit).collect();
    assert_eq!(
        units.iter().filter(|&&unit| unit == 2).count(),
        3,
        "{units:?}"
    );
    assert!(!units.windows(2).any(|pair| pair == [2, 2]), "{units:?}");
}

#[test]
fn a_block_that_fails_or_stays_busy_is_lost_alone() {
    for code in [4, 6] {
        for mut plc in devices() {
            let (rig, mut master) = plc.start("", TWO_BLOCKS);
            plc.misbehave(SECOND_BLOCK, Habit::Exception(code), usize::MAX);
            plc.run(&rig, 3000);
            plc.registers.insert(0, 9);
            plc.run(&rig, 1000);
            assert_eq!(take_events(&mut master), [lost(8), (9.0, Flags::ONLINE)]);
            assert_eq!(source_stats(&rig, "plc").up.get(), 1);
            assert!(notes(&rig, "plc")[0].contains("holding 100 to 101"));

            plc.misbehave("", Habit::Usual, 0);
            plc.run(&rig, 1000);
            assert_eq!(take_events(&mut master), online([8]));
        }
    }
}

#[test]
fn a_block_that_is_never_answered_does_not_keep_the_others_down() {
    for (ignored, good) in [("0300000001", 1), (SECOND_BLOCK, 0)] {
        for mut plc in devices() {
            plc.misbehave(ignored, Habit::Ignore, usize::MAX);
            let (rig, mut master) = plc.start("", TWO_BLOCKS);
            plc.run(&rig, 4000);
            master.take_all(EVENTS);
            plc.run(&rig, 4000);
            assert_eq!(take_events(&mut master), []);
            assert_eq!(
                read(&mut master, "1E", good),
                (f64::from(7 + good), Flags::ONLINE)
            );
            assert!(
                read(&mut master, "1E", 1 - good)
                    .1
                    .contains(Flags::COMM_LOST)
            );
        }
    }
}

#[test]
fn a_bad_crc_is_counted_and_named() {
    let mut plc = Plc::rtu();
    let (rig, mut master) = plc.start("", TWO_BLOCKS);
    plc.misbehave("", Habit::BadCrc, 1);
    plc.run(&rig, 2000);
    let stats = source_stats(&rig, "plc");
    assert_eq!(stats.bad_replies.get(), 1);
    assert!(stats.remarks().last_error.unwrap().1.contains("bad CRC"));
    assert_eq!(take_events(&mut master), []);
}

#[test]
fn a_device_that_closes_after_each_reply_is_dialled_again_unseen() {
    let mut plc = devices().next().unwrap();
    plc.misbehave("", Habit::HangUp, usize::MAX);
    let (rig, mut master) = plc.start("retries: 0", &format!("{TWO_BLOCKS}, {SETPOINT}"));
    assert_eq!(
        plc.operate(&rig, &mut master, SET_NINE, 50),
        Status::SUCCESS
    );
    plc.run(&rig, 2000);
    assert_eq!(take_events(&mut master), []);
    assert_eq!(read(&mut master, "1E", 1), (8.0, Flags::ONLINE));
    assert_eq!(source_stats(&rig, "plc").failures.get(), 0);
}

#[test]
fn an_address_that_accepts_and_stays_mute_is_left_for_the_next() {
    let mut first = Plc::tcp();
    let mut second = Plc::at("tcp://other.test:502");
    first.misbehave("", Habit::Ignore, usize::MAX);
    second.registers.insert(0, 5);
    let (rig, mut master) =
        first.start("modbus: ['tcp://plc.test', 'tcp://other.test']", TWO_BLOCKS);
    for _ in 0..1000 {
        first.run(&rig, 1);
        second.step();
    }
    assert_eq!(take_events(&mut master), online([5, 0]));
}

#[test]
fn requests_keep_the_connect_delay_and_the_request_delay() {
    for mut plc in devices() {
        let (rig, _) = plc.start("connect_delay: 700ms, request_delay: 150ms", TWO_BLOCKS);
        plc.run(&rig, 1500);
        let times: Vec<_> = plc.heard.iter().map(|(time, ..)| *time).collect();
        assert!(
            (690..710).contains(&times[0]) && times.len() > 5,
            "{times:?}"
        );
        assert!(
            times.windows(2).all(|pair| pair[1] - pair[0] >= 150),
            "{times:?}"
        );
    }
}

#[test]
fn a_reload_keeps_what_the_poll_under_way_has_read() {
    for mut plc in devices() {
        let (rig, mut master) = plc.start("", TWO_BLOCKS);
        plc.misbehave(SECOND_BLOCK, Habit::Ignore, 1);
        plc.heard.clear();
        plc.registers.insert(0, 9);
        while plc.count("030000") == 0 {
            plc.run(&rig, 1);
        }
        plc.run(&rig, 20);
        plc.misbehave("", Habit::Ignore, usize::MAX);
        rig.reload(&plc.config("", &TWO_BLOCKS.replace("holding: 100", "holding: 200")));
        plc.run(&rig, 20);
        assert_eq!(read(&mut master, "1E", 0), (9.0, Flags::ONLINE));
    }
}

#[test]
fn an_echo_is_noticed_before_the_first_write_on_a_new_wire() {
    let mut plc = Plc::rtu();
    plc.echoes = true;
    let (rig, mut master) = plc.start("poll: 1h", SETPOINT);
    plc.wire.stream = None;
    plc.run(&rig, 300);
    plc.misbehave("06", Habit::Ignore, 1);
    assert_eq!(
        plc.operate(&rig, &mut master, SET_NINE, 1000),
        Status::TIMEOUT
    );
    assert_eq!(plc.count("06"), 1);
}

#[test]
fn an_echo_is_not_taken_for_the_devices_consent() {
    for keys in ["echo: true", ""] {
        let mut plc = Plc::rtu();
        plc.echoes = true;
        let (rig, mut master) = plc.start(keys, SETPOINT);
        for (habit, status) in [
            (Habit::Exception(3), Status::OUT_OF_RANGE),
            (Habit::Usual, Status::SUCCESS),
            (Habit::Ignore, Status::TIMEOUT),
        ] {
            // The write is the first frame after the port has been opened again.
            plc.wire.stream = None;
            plc.misbehave("06", habit, 1);
            assert_eq!(
                plc.operate(&rig, &mut master, SET_NINE, 1000),
                status,
                "{keys}"
            );
        }
        assert_eq!(read(&mut master, "28", 0), (9.0, Flags::ONLINE));
        assert_eq!(notes(&rig, "plc").len(), usize::from(keys.is_empty()));
    }
}

#[test]
fn a_write_is_sent_once_and_its_exception_says_whether_it_may_have_acted() {
    for (code, status) in [
        (5, Status::TIMEOUT),
        (6, Status::ALREADY_ACTIVE),
        (10, Status::DOWNSTREAM_FAIL),
        (11, Status::TIMEOUT),
    ] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start("", SETPOINT);
        plc.misbehave("06", Habit::Exception(code), 1);
        assert_eq!(plc.operate(&rig, &mut master, SET_NINE, 1000), status);
        assert_eq!(plc.writes(), ["0600050009"]);
    }
}

#[test]
fn write_multiple_uses_functions_15_and_16() {
    for mut plc in devices() {
        let points = format!(
            "{SETPOINT}, binary_outputs: [{{ index: 0, from: {{ source: plc, coil: 3 }} }}]"
        );
        let (rig, mut master) = plc.start("write: multiple", &points);
        for control in [SET_NINE, &crob(0, 3, 1, 0, 0)] {
            assert_eq!(
                plc.operate(&rig, &mut master, control, 200),
                Status::SUCCESS
            );
        }
        assert_eq!(plc.writes(), ["1000050001020009", "0F000300010101"]);
    }
}

#[test]
fn a_value_that_means_none_is_not_shown_as_good() {
    for (keys, words) in [
        ("format: i32, invalid: -2147483648", [0x8000, 0]),
        (
            "format: i32, invalid: 0x80000000, multiplier: 1",
            [0x8000, 0],
        ),
        ("format: i32, invalid: 2147483648", [0x8000, 0]),
        ("format: u32, invalid: [1, -1]", [0xFFFF, 0xFFFF]),
        ("format: f32, invalid: -999.9", [0xC479, 0xF99A]),
        ("format: f32, invalid: 0xFF7FFFFF", [0xFF7F, 0xFFFF]),
    ] {
        let mut plc = Plc::tcp();
        let points = format!(
            "analog_inputs: [{{ index: 0, scale: 1, from: {{ source: plc, holding: 0, {keys} }} }}]"
        );
        let (rig, mut master) = plc.start("", &points);
        plc.registers.extend((0..).zip(words));
        plc.run(&rig, 500);
        plc.registers.clear();
        plc.run(&rig, 500);
        let expected = [(0.0, Flags::REFERENCE_ERROR), (0.0, Flags::ONLINE)];
        assert_eq!(take_events(&mut master), expected, "{keys}");
    }
}

#[test]
fn each_block_is_read_at_its_own_period() {
    let mut plc = Plc::tcp();
    let points = "analog_inputs: [
        { index: 0, from: { source: plc, holding: 0 } },
        { index: 1, from: { source: plc, holding: 1, poll: 50ms } },
        { index: 2, from: { source: plc, holding: 2, poll: 1h } }]";
    let (rig, mut master) = plc.start("", points);
    plc.heard.clear();
    plc.run(&rig, 2000);
    let counts = ["0300000001", "0300010001", "030002"].map(|read| plc.count(read));
    assert_eq!(counts, [10, 40, 0]);

    // The slow block does not wait its hour to come back after an outage.
    plc.misbehave("", Habit::Ignore, 4);
    plc.run(&rig, 3000);
    assert_eq!(
        take_events(&mut master),
        [vec![lost(0); 3], online([0; 3])].concat()
    );
}

#[test]
fn a_fault_costs_a_point_no_more_than_the_shorter_of_its_period_and_its_sources() {
    for (source, point, habit) in [
        ("poll: 20s", "holding: 0, poll: 200ms", Habit::Ignore),
        ("poll: 200ms", "holding: 0, poll: 20s", Habit::Exception(4)),
    ] {
        let mut plc = Plc::tcp();
        plc.misbehave("030000", habit, usize::MAX);
        let points = TWO_BLOCKS.replace("holding: 0", point);
        let (rig, mut master) = plc.start(source, &points);
        plc.run(&rig, 2000);
        assert!(!read(&mut master, "1E", 0).1.contains(Flags::ONLINE));
        plc.misbehave("", Habit::Usual, 0);
        plc.run(&rig, 1500);
        assert_eq!(read(&mut master, "1E", 0).1, Flags::ONLINE, "{source}");
    }
}

#[test]
fn a_modems_greeting_is_passed_over() {
    let mut plc = Plc::tcp();
    plc.greeting = b"IMEI865432109876543".to_vec();
    plc.registers.insert(0, 9);
    let (rig, mut master) = plc.start("", TWO_BLOCKS);
    assert_eq!(read(&mut master, "1E", 0), (9.0, Flags::ONLINE));
    assert_eq!(source_stats(&rig, "plc").retries.get(), 0);
}

#[test]
fn a_reply_from_another_unit_is_named_as_that() {
    for mut plc in devices() {
        plc.misbehave("", Habit::OtherUnit, usize::MAX);
        // Its octets are those that begin a reply from unit 1.
        plc.registers.insert(0, 0x0103);
        let (rig, _) = plc.start("", TWO_BLOCKS);
        let (_, cause) = source_stats(&rig, "plc").remarks().last_error.unwrap();
        assert!(cause.starts_with("the reply came from unit 2"), "{cause}");
    }
}

#[test]
fn a_declared_echo_that_does_not_come_is_noted() {
    for echoes in [false, true] {
        let mut plc = Plc::rtu();
        plc.echoes = echoes;
        let (rig, _) = plc.start("echo: true", TWO_BLOCKS);
        let notes = source_stats(&rig, "plc").remarks().notes.concat();
        assert_eq!(notes.contains("does not echo"), !echoes, "{notes}");
    }
}
