//! Sections 8.5 and 8.13 to 8.22: classes, static data, events and freezes.

use crate::tests::prelude::*;

/// What a read asks for, the points whose changes it gets, and the headers of the response.
type Case = (&'static str, Kind, &'static [&'static str]);

const CLASS_1: Case = ("3C02", BinaryInput, &["g2v2/28"]);
const CLASS_2: Case = ("3C03", AnalogInput, &["g32v7/28"]);
const CLASS_3: Case = ("3C04", Counter, &["g22v5/28"]);
const G2V0: Case = ("0200", BinaryInput, &["g2v2/28"]);
const G2V1: Case = ("0201", BinaryInput, &["g2v1/28"]);
const G2V2: Case = ("0202", BinaryInput, &["g2v2/28"]);
const G2V3: Case = ("0203", BinaryInput, &["g51v1/07", "g2v3/28"]);
const G4V0: Case = ("0400", DoubleBitInput, &["g4v2/28"]);
const G4V1: Case = ("0401", DoubleBitInput, &["g4v1/28"]);
const G4V2: Case = ("0402", DoubleBitInput, &["g4v2/28"]);
const G4V3: Case = ("0403", DoubleBitInput, &["g51v1/07", "g4v3/28"]);
const G22V0: Case = ("1600", Counter, &["g22v5/28"]);
const G32V0: Case = ("2000", AnalogInput, &["g32v7/28"]);

const ALL: &str = "06";
const TWO_BY_07: &str = "07 02";
const TWO_BY_08: &str = "08 0200";

fn events((object, kind, headers): Case, range: &str) {
    let (rig, mut master) = Rig::with("");
    assert!(master.ask(&format!("01 {object} {range}")).is_null());
    let start = rig.now();
    rig.stir(kind, [4, 0, 9, 2, 7]);
    let count = if range == ALL { 5 } else { 2 };
    let first = master.take(&format!("01 {object} {range}"));
    assert!(first.control.confirm);
    assert_eq!(first.headers(), headers);
    assert_eq!(first.indices(), [4, 0, 9, 2, 7][..count]);
    assert_eq!(first.iin.classes().is_empty(), count == 5);
    for (event, time) in first.measurements().iter().zip(start..) {
        assert_eq!(
            (event.value.number(), event.flags),
            (rig.value(kind, event.id.index), Flags::ONLINE)
        );
        assert!(event.time.is_none_or(|stamp| stamp.millis() == time));
    }
    assert_eq!(
        master.take(&format!("01 {object} 06")).indices(),
        [4, 0, 9, 2, 7][count..]
    );
    assert!(master.ask(EVENTS).is_null());
}

fn without_confirm((object, kind, _): Case) {
    let (rig, mut master) = Rig::with("");
    rig.stir(kind, [1, 2]);
    assert_eq!(master.ask(&format!("01 {object} 06")).indices(), [1, 2]);
    master.silent_for(10_000);
    rig.stir(kind, [3]);
    assert_eq!(master.take(&format!("01 {object} 06")).indices(), [1, 2, 3]);
    assert!(master.ask(EVENTS).is_null());
}

fn long_interval((object, kind, headers): Case) {
    let (rig, mut master) = Rig::with("");
    let start = rig.now();
    rig.stir(kind, [0, 1]);
    rig.wait(65_533);
    rig.stir(kind, [2, 3, 4]);
    let response = master.take(&format!("01 {object} 06"));
    assert_eq!(response.headers(), headers.repeat(2));
    assert_eq!(
        response.times(),
        [0, 1, 65_535, 65_536, 65_537].map(|offset| start + offset)
    );
}

/// A device that has none of a type gives an empty response, or says that it does not know the
/// object.
fn without(kind: Kind, object: &str) {
    let request = format!("01 {object} 06");
    assert!(
        Rig::with(&format!("points: {{ {kind}s: [] }}"))
            .1
            .ask(&request)
            .is_null()
    );
    let response = Rig::with("objects: [g60v1]").1.ask(&request);
    assert_eq!(
        (response.body(), response.errors()),
        (&[][..], Iin::OBJECT_UNKNOWN)
    );
}

fn statics(kind: Kind, object: &str, header: &str) {
    let (rig, mut master) = Rig::with("");
    for _ in 0..2 {
        rig.stir(kind, [0, 3, 9]);
        let response = master.ask(&format!("01 {object} 06"));
        assert!(!response.control.confirm);
        assert_eq!(response.headers(), [header]);
        assert_eq!(
            response.values(),
            (0..10)
                .map(|index| rig.value(kind, index))
                .collect::<Vec<_>>()
        );
        assert!(
            response
                .measurements()
                .iter()
                .all(|point| point.flags == Flags::ONLINE)
        );
    }
}

/// Whatever points are configured, those are what a read returns.
fn configured(kind: Kind, object: &str) {
    let (_, mut master) = Rig::with(&format!(
        "points: {{ {kind}s: [{{ index: 0 }}, {{ index: 41 }}, {{ index: 65535 }}] }}"
    ));
    assert_eq!(
        master.ask(&format!("01 {object} 06")).indices(),
        [0, 41, 65_535]
    );
    without(kind, object);
}

fn freeze(function: u8) {
    let (rig, mut master) = Rig::with("");
    let (clears, acknowledged) = (function >= 9, function % 2 == 1);
    let mut frozen_after = |freezes: bool| {
        if freezes && acknowledged {
            assert!(master.ask(&format!("{function:02X} 140006")).is_null());
        } else if freezes {
            master.send(&format!("{function:02X} 140006"));
            master.silent_for(3000);
        }
        master.ask("01 150006").values()[1]
    };
    rig.set(Counter, 1, 70);
    assert_eq!(frozen_after(true), 70.0);
    assert_eq!(frozen_after(true), if clears { 0.0 } else { 70.0 });
    rig.set(Counter, 1, 90);
    assert_ne!(frozen_after(false), 90.0);
    assert_eq!(frozen_after(true), 90.0);
}

procedures! {
    p8_5_2_2_1_class_1 => events(CLASS_1, ALL);
    p8_5_2_2_2_class_1_by_07 => events(CLASS_1, TWO_BY_07);
    p8_5_2_2_3_class_1_by_08 => events(CLASS_1, TWO_BY_08);
    p8_5_2_2_4_class_1_without_confirm => without_confirm(CLASS_1);
    p8_5_3_2_1_class_2 => events(CLASS_2, ALL);
    p8_5_3_2_2_class_2_by_07 => events(CLASS_2, TWO_BY_07);
    p8_5_3_2_3_class_2_by_08 => events(CLASS_2, TWO_BY_08);
    p8_5_3_2_4_class_2_without_confirm => without_confirm(CLASS_2);
    p8_5_4_2_1_class_3 => events(CLASS_3, ALL);
    p8_5_4_2_2_class_3_by_07 => events(CLASS_3, TWO_BY_07);
    p8_5_4_2_3_class_3_by_08 => events(CLASS_3, TWO_BY_08);
    p8_5_4_2_4_class_3_without_confirm => without_confirm(CLASS_3);

    p8_13_2_1_no_binary_inputs => without(BinaryInput, "0100");
    p8_13_2_2_binary_inputs => statics(BinaryInput, "0100", "g1v2/00");
    p8_13_2_3_configurable_binary_inputs => configured(BinaryInput, "0100");
    p8_14_2_1_no_binary_events => without(BinaryInput, "0200");
    p8_14_2_2_binary_events => events(G2V0, ALL);
    p8_14_2_3_binary_events_by_07 => events(G2V0, TWO_BY_07);
    p8_14_2_4_binary_events_by_08 => events(G2V0, TWO_BY_08);
    p8_14_2_5_binary_events_without_confirm => without_confirm(G2V0);
    p8_14_2_6_binary_events_without_time => events(G2V1, ALL);
    p8_14_2_7_binary_events_without_time_by_07 => events(G2V1, TWO_BY_07);
    p8_14_2_8_binary_events_without_time_by_08 => events(G2V1, TWO_BY_08);
    p8_14_2_9_binary_events_with_time => events(G2V2, ALL);
    p8_14_2_10_binary_events_with_time_by_07 => events(G2V2, TWO_BY_07);
    p8_14_2_11_binary_events_with_time_by_08 => events(G2V2, TWO_BY_08);
    p8_14_2_12_binary_events_with_relative_time => events(G2V3, ALL);
    p8_14_2_13_binary_events_with_relative_time_by_07 => events(G2V3, TWO_BY_07);
    p8_14_2_14_binary_events_with_relative_time_by_08 => events(G2V3, TWO_BY_08);
    p8_14_2_15_binary_events_over_a_long_interval => long_interval(G2V3);

    p8_16_1_2_1_no_counters => without(Counter, "1400");
    p8_16_1_2_2_counters => statics(Counter, "1400", "g20v1/00");
    p8_16_1_2_3_configurable_counters => configured(Counter, "1400");
    p8_16_2_2_1_no_frozen_counters => without(Counter, "1500");
    p8_16_2_2_2_freeze => freeze(7);
    p8_16_2_2_3_freeze_and_clear => freeze(9);
    p8_16_2_2_4_freeze_without_acknowledgment => freeze(8);
    p8_16_2_2_5_freeze_and_clear_without_acknowledgment => freeze(10);
    p8_17_2_1_no_counter_events => without(Counter, "1600");
    p8_17_2_2_counter_events => events(G22V0, ALL);
    p8_17_2_3_counter_events_by_07 => events(G22V0, TWO_BY_07);
    p8_17_2_4_counter_events_by_08 => events(G22V0, TWO_BY_08);
    p8_17_2_5_counter_events_without_confirm => without_confirm(G22V0);

    p8_18_2_1_no_analog_inputs => without(AnalogInput, "1E00");
    p8_18_2_2_analog_inputs => statics(AnalogInput, "1E00", "g30v5/00");
    p8_19_2_1_analog_events => events(G32V0, ALL);
    p8_19_2_2_analog_events_without_confirm => without_confirm(G32V0);

    p8_21_2_1_double_bit_inputs => statics(DoubleBitInput, "0300", "g3v2/00");
    p8_21_2_2_configurable_double_bit_inputs => configured(DoubleBitInput, "0300");
    p8_22_2_1_no_double_bit_events => without(DoubleBitInput, "0400");
    p8_22_2_2_double_bit_events => events(G4V0, ALL);
    p8_22_2_3_double_bit_events_by_07 => events(G4V0, TWO_BY_07);
    p8_22_2_4_double_bit_events_by_08 => events(G4V0, TWO_BY_08);
    p8_22_2_5_double_bit_events_without_confirm => without_confirm(G4V0);
    p8_22_2_6_double_bit_events_without_time => events(G4V1, ALL);
    p8_22_2_7_double_bit_events_without_time_by_07 => events(G4V1, TWO_BY_07);
    p8_22_2_8_double_bit_events_without_time_by_08 => events(G4V1, TWO_BY_08);
    p8_22_2_9_double_bit_events_with_time => events(G4V2, ALL);
    p8_22_2_10_double_bit_events_with_time_by_07 => events(G4V2, TWO_BY_07);
    p8_22_2_11_double_bit_events_with_time_by_08 => events(G4V2, TWO_BY_08);
    p8_22_2_12_double_bit_events_with_relative_time => events(G4V3, ALL);
    p8_22_2_13_double_bit_events_with_relative_time_by_07 => events(G4V3, TWO_BY_07);
    p8_22_2_14_double_bit_events_with_relative_time_by_08 => events(G4V3, TWO_BY_08);
    p8_22_2_15_double_bit_events_over_a_long_interval => long_interval(G4V3);
}

const STATIC: [&str; 6] = [
    "g1v2/00", "g3v2/00", "g20v1/00", "g30v5/00", "g10v2/00", "g40v3/00",
];

fn with_an_event_in_each_class() -> Master {
    let (rig, master) = Rig::with("");
    [Counter, BinaryInput, AnalogInput]
        .into_iter()
        .for_each(|kind| rig.stir(kind, [0]));
    master
}

#[test]
fn p8_5_1_2_class_0_is_all_static_data_and_no_events() {
    let response = with_an_event_in_each_class().ask(CLASS_0);
    assert_eq!(
        (response.headers(), response.values().len()),
        (STATIC.map(String::from).to_vec(), 60)
    );
    assert_eq!(
        (response.control.confirm, response.iin.classes().bits()),
        (false, 7)
    );
}

#[test]
fn p8_5_5_2_1_three_classes_come_in_one_response_oldest_first() {
    let mut master = with_an_event_in_each_class();
    assert_eq!(
        master.take(EVENTS).headers(),
        ["g22v5/28", "g2v2/28", "g32v7/28"]
    );
    assert!(master.ask(EVENTS).is_null());
}

#[test]
fn p8_5_5_2_2_events_come_before_static_data_whatever_the_order_asked() {
    for request in [
        "01 3C0206 3C0306 3C0406 3C0106",
        "01 3C0106 3C0406 3C0306 3C0206",
    ] {
        let headers = with_an_event_in_each_class().take(request).headers();
        assert_eq!(
            headers,
            [&["g22v5/28", "g2v2/28", "g32v7/28"][..], &STATIC].concat()
        );
    }
}

#[test]
fn p8_5_6_2_each_class_has_only_its_own_events() {
    let mut master = with_an_event_in_each_class();
    for (object, _, headers) in [CLASS_1, CLASS_2, CLASS_3] {
        assert_eq!(master.take(&format!("01 {object} 06")).headers(), headers);
        assert!(master.ask(&format!("01 {object} 06")).is_null());
    }
}

#[test]
fn p8_15_2_the_common_time_says_whether_the_clock_has_been_set() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    rig.stir(BinaryInput, [0, 1]);
    assert_eq!(master.take("01 020306").headers(), ["g51v2/07", "g2v3/28"]);
    assert!(
        master
            .ask(&format!("02 3201 07 01 {}", time(1_000_000)))
            .is_null()
    );
    rig.stir(BinaryInput, [0, 1]);
    let response = master.take("01 020306");
    assert_eq!(response.headers(), ["g51v1/07", "g2v3/28"]);
    assert_eq!(response.times(), [1_000_001, 1_000_002]);
}

#[test]
fn p8_20_2_many_groups_are_read_in_one_request() {
    let groups = [2, 4, 22, 23, 32, 11, 42, 1, 3, 20, 21, 30, 10, 40]
        .map(|group| format!("{group:02X}0006"))
        .concat();
    let response = with_an_event_in_each_class().take(&format!("01 {groups}"));
    let events: Vec<_> = response
        .measurements()
        .iter()
        .map(|point| point.is_event())
        .collect();
    assert_eq!(
        (response.errors(), events),
        (Iin::NONE, [&[true; 3][..], &[false; 70]].concat())
    );
}
