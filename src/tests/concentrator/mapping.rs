//! What points make of their sources' values.

use super::ied::{Ied, SEVEN, SOURCE};
use super::plc::Plc;
use super::*;

const PAIR: &str = "double_bit_inputs: [{ index: 0, from: { source: ied, open: { index: 3 }, closed: { index: 4 } } }]";
const INTERMEDIATE: u32 = 0;
const OFF: u32 = 1;
const ON: u32 = 2;

pub fn binary_event(index: u8, is_on: bool, millis: u64) -> String {
    format!(
        "0202 17 01 {index:02X} {}1 {}",
        if is_on { 8 } else { 0 },
        time(millis)
    )
}

pub fn analog_event(flags: u8, value: i32) -> String {
    format!("2001 17 01 00 {flags:02X} {:08X}", value.swap_bytes())
}

#[test]
fn invert_swaps_on_and_off_and_nothing_else() {
    let mut ied = Ied::with("0102 00 00 01 81 01  0302 00 00 03 01 41 81 C1");
    let points = "binary_inputs: [{ index: 0-1, from: { source: ied, invert: true } }, { index: 2, from: { source: ied, health: true, invert: true } }],
        double_bit_inputs: [{ index: 0-3, from: { source: ied, invert: true } }]";
    let (_rig, mut master) = ied.start("", points);
    assert_eq!(master.take("01 0100 06").values(), [0.0, 1.0, 0.0]);
    assert_eq!(master.take("01 0300 06").values(), [0.0, 2.0, 1.0, 3.0]);
}

#[test]
fn two_binaries_make_a_double_bit_input_with_each_step_at_its_time() {
    let mut ied = Ied::with("0102 00 03 04 81 01");
    let (rig, mut master) = ied.start("", PAIR);
    assert_eq!(read(&mut master, "03", 0), (OFF.into(), Flags::ONLINE));
    ied.events = [
        (3, false, 100),
        (4, true, 160),
        (4, false, 900),
        (3, true, 900),
    ]
    .map(|(index, is_on, millis)| binary_event(index, is_on, millis))
    .concat();
    ied.run(&rig, 250);
    let response = master.take(EVENTS);
    assert_eq!(response.values(), [INTERMEDIATE, ON, OFF].map(f64::from));
    assert_eq!(response.times(), [100, 160, 900]);

    // The worse of the two contacts gives the quality.
    ied.events = "0201 17 01 04 04".into();
    ied.run(&rig, 250);
    assert_eq!(take_events(&mut master), [(OFF.into(), Flags::COMM_LOST)]);
}

#[test]
fn two_contacts_that_change_between_polls_make_one_event() {
    let mut plc = Plc::tcp();
    plc.coils.insert(3, true);
    let points = "double_bit_inputs: [{ index: 0, from: { source: plc, open: { coil: 3 }, closed: { holding: 7, bit: 2 } } }]";
    let (rig, mut master) = plc.start("", points);
    plc.coils.insert(3, false);
    plc.registers.insert(7, 4);
    plc.run(&rig, 500);
    assert_eq!(take_events(&mut master), online([ON]));
}

#[test]
fn a_pair_is_not_online_while_one_contact_is_missing() {
    let mut ied = Ied::with("0102 00 04 04 81");
    let (_rig, mut master) = ied.start("", PAIR);
    assert!(!read(&mut master, "03", 0).1.contains(Flags::ONLINE));
}

#[test]
fn an_analog_makes_a_counter_only_while_it_could_be_a_count() {
    let mut ied = Ied::with(SEVEN);
    let points =
        "counters: [{ index: 0, from: { source: ied, type: analog_input, multiplier: 10 } }]";
    let (rig, mut master) = ied.start("", points);
    ied.events = analog_event(1, 8) + &analog_event(1, -1) + &analog_event(0x21, 9);
    ied.run(&rig, 250);
    let expected = [
        (80.0, Flags::ONLINE),
        (80.0, Flags::COMM_LOST),
        (90.0, Flags(0)),
    ];
    assert_eq!(take_events(&mut master), expected);
}

#[test]
fn a_negative_register_or_result_is_no_count() {
    let mut plc = Plc::tcp();
    plc.registers.insert(0, 5);
    let points = "analog_inputs: [{ index: 0, name: a, class: none, from: { source: plc, holding: 0, format: i16 } }],
        counters: [{ index: 0, from: { source: plc, holding: 0, format: i16 } }, { index: 1, calculate: a }]";
    let (rig, mut master) = plc.start("", points);
    plc.registers.insert(0, -5i16 as u16);
    plc.run(&rig, 500);
    assert_eq!(read(&mut master, "14", 0), (5.0, Flags::COMM_LOST));
    assert_eq!(read(&mut master, "14", 1), (5.0, Flags(0)));
}

#[test]
fn a_signed_32_bit_register_counts_on_past_its_sign() {
    let mut plc = Plc::tcp();
    plc.registers.extend([(0, 0x8000), (1, 3)]);
    let points = "counters: [{ index: 0, from: { source: plc, holding: 0, format: i32 } }]";
    let (_rig, mut master) = plc.start("", points);
    assert_eq!(read(&mut master, "14", 0), (2_147_483_651.0, Flags::ONLINE));
}

#[test]
fn the_bits_of_an_invalid_word_are_not_online() {
    let mut plc = Plc::tcp();
    plc.registers.insert(0, 0x8002);
    let points = "binary_inputs: [{ index: 0-1, from: { source: plc, holding: 0, bit: 14, invalid: 0xFFFF } }],
        double_bit_inputs: [{ index: 0, from: { source: plc, holding: 0, open: { bit: 0 }, closed: { bit: 1 }, invalid: -1 } }]";
    let (rig, mut master) = plc.start("", points);
    for (word, flags) in [(0xFFFF, Flags::COMM_LOST), (0x8002, Flags::ONLINE)] {
        plc.registers.insert(0, word);
        plc.run(&rig, 500);
        assert_eq!(read(&mut master, "01", 0), (0.0, flags));
        assert_eq!(read(&mut master, "01", 1), (1.0, flags));
        assert_eq!(read(&mut master, "03", 0), (ON.into(), flags));
    }
}

#[test]
fn a_modbus_pulse_without_a_store_is_warned_of() {
    for keys in ["pulse: true", "trip: { code: pulse_on }"] {
        let points =
            format!("binary_outputs: [{{ index: 0, from: {{ source: plc, coil: 1, {keys} }} }}]");
        let yaml = Plc::tcp().config("", &points);
        let is_warned = |yaml: &str| {
            let warnings = crate::tests::rig::plan(yaml).warnings;
            format!("{warnings:?}").contains("state_dir")
        };
        assert!(is_warned(&yaml), "{keys}");
        assert!(!is_warned(&format!("{yaml}state_dir: state\n")), "{keys}");
    }
}

#[test]
fn the_bits_of_an_analog_make_events_only_as_they_change() {
    let mut ied = Ied::with(SEVEN);
    let points = "binary_inputs: [{ index: 0-2, from: { source: ied, index: 0, bit: 1 } }, { index: 3, from: { source: ied, index: 0, bit: 31 } }]";
    let (rig, mut master) = ied.start("", points);
    assert_eq!(master.take("01 0100 06").values(), [1.0, 1.0, 0.0, 0.0]);
    ied.events = analog_event(1, 0b1110) + &analog_event(1, i32::MIN | 0b1110);
    ied.run(&rig, 250);
    let response = master.take(EVENTS);
    assert_eq!(
        (response.indices(), response.values()),
        (vec![2, 3], vec![1.0, 1.0])
    );
}

#[test]
fn an_indication_is_a_point_that_is_lost_with_its_device() {
    let mut ied = Ied::with(SEVEN);
    let points = "binary_inputs: [{ index: 0, from: { source: ied, indication: local } }, { index: 1, class: none, from: { source: ied, indication: trouble } }]";
    let (rig, mut master) = ied.start("", points);
    assert_eq!(read(&mut master, "01", 0), (0.0, Flags::ONLINE));
    ied.iin = Iin::LOCAL_CONTROL;
    ied.run(&rig, 500);
    ied.ignore_next(3);
    ied.run(&rig, 3000);
    let expected = [
        (1.0, Flags::ONLINE),
        (1.0, Flags::COMM_LOST),
        (1.0, Flags::ONLINE),
    ];
    assert_eq!(take_events(&mut master), expected);
    assert_eq!(read(&mut master, "01", 1), (0.0, Flags::ONLINE));
}

/// A point whose source gives 7 and whose backup gives 70.
fn backed_up() -> (Ied, Ied, Rig, Master) {
    let mut main = Ied::with(SEVEN);
    let mut spare = Ied::new("tcp://spare.test:20000", SEVEN);
    let sources = format!("{{ {SOURCE} }}, {{ {} }}", SOURCE.replace("ied", "spare"));
    let points = "points: { analog_inputs: [{ index: 0, from: { source: ied, backup: { source: spare, multiplier: 10 } } }] }";
    let rig = Rig::start(&config(&sources, points));
    Ied::run_all(&mut [&mut main, &mut spare], &rig, 100);
    let master = caught_up(&rig);
    (main, spare, rig, master)
}

#[test]
fn a_backup_stands_in_only_while_the_source_is_lost() {
    let (mut main, mut spare, rig, mut master) = backed_up();
    for (is_main_lost, is_spare_lost, expected) in [
        (false, true, vec![]),
        (false, false, vec![]),
        (true, false, online([70])),
        (true, true, vec![(70.0, Flags::COMM_LOST)]),
        (true, false, online([70])),
        (false, false, online([7])),
    ] {
        main.ignore_next(if is_main_lost { usize::MAX } else { 0 });
        spare.ignore_next(if is_spare_lost { usize::MAX } else { 0 });
        Ied::run_all(&mut [&mut main, &mut spare], &rig, 7000);
        assert_eq!(
            take_events(&mut master),
            expected,
            "{is_main_lost} {is_spare_lost}"
        );
    }
}

#[test]
fn what_only_the_backup_saw_while_the_source_was_dying_is_not_lost() {
    let (mut main, mut spare, rig, mut master) = backed_up();
    main.ignore_next(usize::MAX);
    spare.events = analog_event(1, 8) + &analog_event(1, 7);
    Ied::run_all(&mut [&mut main, &mut spare], &rig, 2000);
    assert_eq!(take_events(&mut master), online([80, 70]));
}

#[test]
fn keys_that_cannot_work_are_refused_with_the_reason() {
    for (points, reason) in [
        (
            "analog_inputs: [{ index: 0, from: { source: ied, invert: true } }]",
            "does not apply to analog_inputs",
        ),
        (
            "binary_outputs: [{ index: 0-1, from: { source: ied, trip: { index: 4 } } }]",
            "not a range",
        ),
        (
            "binary_outputs: [{ index: 0, from: { source: ied, backup: { source: ied } } }]",
            "one device only",
        ),
        (
            "binary_outputs: [{ index: 0, from: { source: ied, trip: { coil: 4 } } }]",
            "for a modbus source",
        ),
        (
            "binary_outputs: [{ index: 0, from: { source: plc, coil: 1, trip: { code: trip } } }]",
            "no such control",
        ),
        (
            "double_bit_inputs: [{ index: 0, from: { source: ied, open: { index: 4 } } }]",
            "where this contact is",
        ),
        (
            "binary_inputs: [{ index: 0, from: { source: ied, bit: 3 } }]",
            "which one of the device's points",
        ),
        (
            "binary_inputs: [{ index: 0, from: { source: ied, index: 0, bit: 32 } }]",
            "bits 0 to 31",
        ),
        (
            "binary_inputs: [{ index: 0, from: { source: plc, indication: local } }]",
            "for a dnp3 source",
        ),
        (
            "analog_inputs: [{ index: 0, from: { source: plc, holding: 0, invalid: 70000 } }]",
            "u16 cannot hold 70000",
        ),
        (
            "double_bit_inputs: [{ index: 0, from: { source: ied, open: { index: 4 }, closed: { index: 4 } } }]",
            "same place as `open`",
        ),
        (
            "binary_outputs: [{ index: 0, from: { source: plc, trip: { coil: 4 }, close: { coil: 4 } } }]",
            "same as `trip`",
        ),
        (
            "binary_inputs: [{ index: 0, from: { source: plc, holding: 0, format: u64, bit: 0, invalid: -1 } }]",
            "from 16 or 32 bits",
        ),
    ] {
        let yaml = config(
            &format!("{{ {SOURCE} }}, {{ {} }}", super::plc::TCP),
            &format!("points: {{ {points} }}"),
        );
        let yaml = yaml.replace("profile: base", "address: 10, masters: [{ address: 1 }]");
        let problems = crate::config::parse(&yaml, "a.yaml", "".as_ref())
            .plan
            .unwrap_err();
        let told = format!("{problems:?}");
        assert!(told.contains(reason), "{points}: {told}");
    }
}

#[test]
fn every_key_of_a_mapping_survives_a_point_list() {
    let sources = format!("{{ {SOURCE} }}, {{ {} }}", super::plc::TCP);
    let points = "points: {
        binary_inputs: [
            { index: 0-2, from: { source: ied, index: 9, bit: 3, invert: true, backup: { source: plc, holding: 4, bit: 15, invalid: 0xFFFF } } },
            { index: 3, from: { source: ied, indication: need_time } }],
        double_bit_inputs: [
            { index: 0, from: { source: plc, holding: 3, open: { bit: 1 }, closed: { coil: 2 }, poll: 50ms,
                backup: { source: ied, open: { index: 1 }, closed: { index: 2 } } } }],
        counters: [
            { index: 0-1, from: { source: ied, index: 4, freeze: named } },
            { index: 2, from: { source: ied, type: analog_input } }],
        analog_inputs: [
            { index: 0-1, scale: 1, from: { source: plc, input: 0, format: u64, invalid: [18446744073709551615, 0x80, -2] } },
            { index: 2, from: { source: plc, input: 20, format: f32, invalid: -999.9,
                backup: { source: plc, input: 22, format: f32, invalid: [0xFF7FFFFF, -1] } } }],
        binary_outputs: [
            { index: 0, accept: { code: [0x80, 0x40] },
                from: { source: ied, operate: select, trip: { index: 4, code: pulse_on }, close: { index: 5, on_time: 1s } } },
            { index: 1, from: { source: plc, holding: 9, trip: { value: 0xA5 } } },
            { index: 2-3, from: { source: plc, holding: 10, bit: 15, pulse: true } }],
        analog_outputs: [] }";
    let outstation = |keys: &str| {
        crate::tests::rig::plan(&config(&sources, keys))
            .outstations
            .remove(0)
    };
    let written = outstation(points);
    let path = std::env::temp_dir().join(format!("dnp3-host-mapping-{}.csv", std::process::id()));
    std::fs::write(
        &path,
        crate::config::csv::export::point_list(&written).unwrap(),
    )
    .unwrap();
    let read = outstation(&format!("points: {path:?}"));
    std::fs::remove_file(&path).unwrap();
    assert_eq!(read.points.bindings, written.points.bindings);
    assert_eq!(read.points, written.points);
}
