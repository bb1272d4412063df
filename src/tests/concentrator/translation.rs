//! What a master's control becomes for the device.

use super::ied::Ied;
use super::plc::{Habit, Plc};
use super::*;

const LATCH_ON: u8 = 0x03;
const LATCH_OFF: u8 = 0x04;
const CLOSE: u8 = 0x41;
const TRIP: u8 = 0x81;

fn output(keys: &str) -> String {
    format!("binary_outputs: [{{ index: 0, {keys} }}]")
}

/// A request as a device lists it.
fn spelt(request: &str) -> String {
    request.replace(' ', "")
}

fn direct(index: u8, code: u8, on_ms: u32) -> String {
    format!("05 {}", crob(index, code, 1, on_ms, 0))
}

#[test]
fn a_control_keeps_its_qualifier_and_its_function() {
    let mut ied = Ied::with("");
    let points = "binary_outputs: [{ index: 0-1, from: { source: ied } }, { index: 2, from: { source: ied, index: 300 } }]";
    let (rig, mut master) = ied.start("", points);
    let block = "03 01 00000000 00000000 00";
    let requests = [
        format!("05 0C01 17 02 00 {block} 01 {block}"),
        format!("05 0C01 28 0100 0100 {block}"),
        format!("06 0C01 17 01 00 {block}"),
    ];
    for request in &requests {
        master.send(request);
        ied.run(&rig, 50);
    }
    assert_eq!(ied.controls(), requests.map(|request| spelt(&request)));
    assert_eq!(master.receive().statuses(), [Status::SUCCESS; 2]);
    assert_eq!(master.receive().statuses(), [Status::SUCCESS]);

    // One octet cannot hold this index.
    ied.relay(&rig, &mut master, &direct(2, LATCH_ON, 0));
    assert_eq!(
        ied.controls()[3],
        spelt(&format!("05 0C01 28 0100 2C01 {block}"))
    );
}

#[test]
fn a_bare_trip_or_close_is_taken_only_by_an_output_that_names_it() {
    let mut ied = Ied::with("");
    let points = "binary_outputs: [
        { index: 0, accept: { code: 128 }, from: { source: ied } },
        { index: 1, value: false, accept: { code: [0x40, 0x80] } },
        { index: 2, from: { source: ied } }]";
    let (rig, mut master) = ied.start("", points);
    for (index, code, status) in [
        (0, 0x80, Status::SUCCESS),
        (0, 0x40, Status::NOT_SUPPORTED),
        (1, 0x40, Status::SUCCESS),
        (2, 0x80, Status::NOT_SUPPORTED),
    ] {
        assert_eq!(
            ied.relay(&rig, &mut master, &direct(index, code, 0))
                .statuses(),
            [status]
        );
    }
    assert_eq!(ied.controls(), [spelt(&direct(0, 0x80, 0))]);
    assert_eq!(rig.value(BinaryOutput, 1), 1.0);
}

#[test]
fn trip_and_close_go_to_two_indices_each_selected_first() {
    let mut ied = Ied::with("");
    let from = "from: { source: ied, operate: select, trip: { index: 4, code: pulse_on }, close: { index: 5, code: pulse_on, on_time: 2s } }";
    let (rig, mut master) = ied.start("", &output(from));
    for (request, index, on_ms) in [
        (direct(0, TRIP, 100), 4, 100),
        (format!("05 {}", crob(0, LATCH_OFF, 3, 0, 0)), 4, 500),
        (direct(0, CLOSE, 100), 5, 2000),
        (direct(0, LATCH_ON, 0), 5, 2000),
    ] {
        ied.heard.clear();
        assert_eq!(
            ied.relay(&rig, &mut master, &request).statuses(),
            [Status::SUCCESS]
        );
        let pulse = crob(index, 1, 1, on_ms, 0);
        assert_eq!(
            ied.controls(),
            ["03", "04"].map(|function| spelt(&format!("{function}{pulse}")))
        );
    }
    ied.heard.clear();
    assert_eq!(
        ied.relay(&rig, &mut master, &direct(0, 1, 100)).statuses(),
        [Status::NOT_SUPPORTED]
    );
    assert!(ied.controls().is_empty());
}

#[test]
fn a_select_that_the_device_refuses_is_not_followed_by_its_operate() {
    let mut ied = Ied::with("");
    let (rig, mut master) = ied.start("", &output("from: { source: ied, operate: select }"));
    ied.refuse(|request| request.starts_with("03"));
    assert_eq!(
        ied.relay(&rig, &mut master, &direct(0, TRIP, 0)).statuses(),
        [Status::NOT_SUPPORTED]
    );
    assert_eq!(ied.controls().len(), 1);
}

#[test]
fn a_masters_two_steps_are_two_or_one_as_the_device_needs() {
    for (procedure, functions) in [("select", &["03", "04"][..]), ("direct", &["05"])] {
        let mut ied = Ied::with("");
        let (rig, mut master) = ied.start(
            "",
            &output(&format!("from: {{ source: ied, operate: {procedure} }}")),
        );
        for function in ["03", "04"] {
            let request = format!("{function} {}", crob(0, TRIP, 1, 0, 0));
            assert_eq!(
                ied.relay(&rig, &mut master, &request).statuses(),
                [Status::SUCCESS]
            );
        }
        let controls = ied.controls();
        assert_eq!(
            Vec::from_iter(controls.iter().map(|control| &control[..2])),
            functions
        );
    }
}

#[test]
fn an_inverted_output_swaps_latches_and_never_makes_a_close_of_a_trip() {
    let mut ied = Ied::with("0A02 00 00 00 01");
    let (rig, mut master) = ied.start("", &output("from: { source: ied, invert: true }"));
    assert_eq!(read(&mut master, "0A", 0), (1.0, Flags::ONLINE));
    assert_eq!(
        ied.relay(&rig, &mut master, &direct(0, TRIP, 0)).statuses(),
        [Status::NOT_SUPPORTED]
    );
    ied.relay(&rig, &mut master, &direct(0, LATCH_OFF, 0));
    assert_eq!(ied.controls(), [spelt(&direct(0, LATCH_ON, 0))]);
}

#[test]
fn trip_and_close_go_to_two_coils_or_are_two_values() {
    for (keys, trip, close) in [
        (
            "trip: { coil: 4 }, close: { coil: 5 }",
            "050004FF00",
            "050005FF00",
        ),
        (
            "holding: 9, trip: { value: 0xA5 }, close: { value: 0x5A }",
            "06000900A5",
            "060009005A",
        ),
        ("coil: 2, invert: true", "050002FF00", "0500020000"),
    ] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start("", &output(&format!("from: {{ source: plc, {keys} }}")));
        for code in [TRIP, CLOSE] {
            assert_eq!(
                plc.operate(&rig, &mut master, &crob(0, code, 1, 0, 0), 50),
                Status::SUCCESS
            );
        }
        assert_eq!(plc.writes(), [trip, close]);
    }
}

#[test]
fn one_bit_is_written_into_the_register_as_it_is_now() {
    for make in [Plc::tcp, Plc::rtu] {
        let mut plc = make();
        let points = "binary_outputs: [{ index: 0-1, from: { source: plc, holding: 9, bit: 3 } }]";
        let (rig, mut master) = plc.start("poll: 1h", points);
        plc.registers.insert(9, 0x8011);
        master.send(&format!(
            "05 {} {}",
            crob(0, LATCH_ON, 1, 0, 0),
            crob(1, LATCH_OFF, 1, 0, 0)
        ));
        plc.run(&rig, 300);
        assert_eq!(master.receive().statuses(), [Status::SUCCESS; 2]);
        assert_eq!(plc.writes(), ["0600098019", "0600098009"]);
        assert_eq!(master.take("01 0A00 06").values(), [1.0, 0.0]);
    }
}

#[test]
fn a_bit_is_not_written_if_its_register_cannot_be_read() {
    for (habit, status) in [
        (Habit::Ignore, Status::DOWNSTREAM_FAIL),
        (Habit::Exception(11), Status::DOWNSTREAM_FAIL),
        (Habit::Exception(2), Status::NOT_SUPPORTED),
    ] {
        let mut plc = Plc::tcp();
        let (rig, mut master) = plc.start(
            "poll: 1h",
            &output("from: { source: plc, holding: 9, bit: 3 }"),
        );
        plc.misbehave("03", habit, usize::MAX);
        assert_eq!(
            plc.operate(&rig, &mut master, &crob(0, LATCH_ON, 1, 0, 0), 1000),
            status
        );
        assert!(plc.writes().is_empty());
    }
}

#[test]
fn a_bit_is_written_to_a_device_that_closes_after_each_reply() {
    let mut plc = Plc::tcp();
    plc.misbehave("", Habit::HangUp, usize::MAX);
    plc.registers.insert(9, 1);
    let (rig, mut master) = plc.start("", &output("from: { source: plc, holding: 9, bit: 3 }"));
    assert_eq!(
        plc.operate(&rig, &mut master, &crob(0, LATCH_ON, 1, 0, 0), 100),
        Status::SUCCESS
    );
    assert_eq!(plc.writes(), ["0600090009"]);
}
