//! The ZMP8800+ meter.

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
