//! Sections 8.1 to 8.4: output status and controls.

use crate::tests::prelude::*;

const SELECT: u8 = 3;
const OPERATE: u8 = 4;
const DIRECT: u8 = 5;
const NO_ACK: u8 = 6;

/// A command object without its index, and the value that it leaves.
#[derive(Clone, Copy)]
struct Output {
    kind: Kind,
    header: &'static str,
    object: &'static str,
    value: f64,
}

const BINARY: Output = Output {
    kind: BinaryOutput,
    header: "0C01",
    object: "03 01 64000000 C8000000",
    value: 1.0,
};
const ANALOG: Output = Output {
    kind: AnalogOutput,
    header: "2902",
    object: "2A00",
    value: 42.0,
};

impl Output {
    fn to(self, qualifier: u8, indices: &[u8]) -> String {
        let high = if qualifier == 0x28 { "00" } else { "" };
        let objects: String = indices
            .iter()
            .map(|index| format!("{index:02X}{high} {} 00 ", self.object))
            .collect();
        format!(
            "{} {qualifier:02X} {:02X}{high} {objects}",
            self.header,
            indices.len()
        )
    }

    fn at(self, index: u8) -> String {
        self.to(0x28, &[index])
    }

    fn but(self, object: &'static str) -> String {
        Self { object, ..self }.at(0)
    }
}

/// Sends one control with this sequence number, and checks that the response echoes it with
/// `status`.
#[track_caller]
fn expect(
    master: &mut Master,
    sequence: u8,
    function: u8,
    objects: &str,
    status: Status,
) -> Response {
    master.sequence = sequence + 15;
    let response = master.ask(&format!("{function:02X} {objects}"));
    let mut echo = bytes(objects);
    *echo.last_mut().unwrap() = status.0;
    assert_eq!(response.body(), echo);
    response
}

/// Each step is a sequence number, a function, its status, and how often the output has acted by
/// then.
fn steps(output: Output, qualifier: u8, steps: &[(u8, u8, Status, usize)]) {
    let (rig, mut master) = Rig::with("");
    for &(sequence, function, status, operations) in steps {
        assert_eq!(
            expect(
                &mut master,
                sequence,
                function,
                &output.to(qualifier, &[2]),
                status
            )
            .errors(),
            Iin::NONE
        );
        assert_eq!(rig.operated(), vec![2; operations]);
        assert_eq!(
            rig.value(output.kind, 2),
            if operations > 0 { output.value } else { 0.0 }
        );
    }
}

const OK: Status = Status::SUCCESS;
const NO_SELECT: Status = Status::NO_SELECT;
const PLAIN: &[(u8, u8, Status, usize)] = &[(0, SELECT, OK, 0), (1, OPERATE, OK, 1)];
const SELECT_REPEATED: &[(u8, u8, Status, usize)] =
    &[(0, SELECT, OK, 0), (0, SELECT, OK, 0), (1, OPERATE, OK, 1)];
const SELECT_RENEWED: &[(u8, u8, Status, usize)] =
    &[(15, SELECT, OK, 0), (0, SELECT, OK, 0), (1, OPERATE, OK, 1)];
const OPERATE_REPEATED: &[(u8, u8, Status, usize)] = &[
    (15, SELECT, OK, 0),
    (0, OPERATE, OK, 1),
    (0, OPERATE, OK, 1),
];
const OPERATE_RENEWED: &[(u8, u8, Status, usize)] = &[
    (0, SELECT, OK, 0),
    (1, OPERATE, OK, 1),
    (2, OPERATE, NO_SELECT, 1),
];
const GAP: &[(u8, u8, Status, usize)] = &[
    (0, SELECT, OK, 0),
    (2, OPERATE, NO_SELECT, 0),
    (1, OPERATE, NO_SELECT, 0),
];

fn refused_after_select(select: &str, pause: u64, operate: &str, status: Status) {
    let (rig, mut master) = Rig::with("");
    expect(&mut master, 0, SELECT, select, OK);
    rig.wait(pause);
    expect(&mut master, 1, OPERATE, operate, status);
    expect(&mut master, 2, OPERATE, select, NO_SELECT);
    assert!(rig.operated().is_empty());
}

fn mismatch(select: Output, operate: &str) {
    refused_after_select(&select.at(0), 0, operate, NO_SELECT);
}

fn absent(keys: &str, objects: &str, function: u8) {
    let (rig, mut master) = Rig::with(keys);
    if function == NO_ACK {
        master.send(&format!("06 {objects}"));
        master.silent_for(3000);
    } else {
        assert_eq!(
            expect(&mut master, 0, function, objects, Status::NOT_SUPPORTED).errors(),
            Iin::PARAMETER_ERROR
        );
    }
    assert!(rig.operated().is_empty());
}

fn uninstalled(output: Output, function: u8) {
    absent("", &output.at(99), function);
}

fn unconfigured(output: Output, function: u8) {
    absent(
        &format!("points: {{ {}s: [] }}", output.kind),
        &output.at(0),
        function,
    );
}

fn direct(output: Output) {
    [0x17, 0x28]
        .into_iter()
        .for_each(|qualifier| steps(output, qualifier, &[(0, DIRECT, OK, 1), (1, DIRECT, OK, 2)]));
}

fn unacknowledged(output: Output) {
    let (rig, mut master) = Rig::with("");
    master.send(&format!("06 {}", output.to(0x17, &[1])));
    master.send(&format!("06 {}", output.to(0x28, &[2])));
    master.silent_for(3000);
    assert_eq!(
        (rig.operated(), rig.value(output.kind, 2)),
        (vec![1, 2], output.value)
    );
}

fn several(output: Output) {
    let (rig, mut master) = Rig::with("controls: { max_per_request: 4 }");
    let (four, five) = (
        output.to(0x28, &[3, 1, 4, 2]),
        output.to(0x28, &[5, 6, 7, 8, 9]),
    );
    expect(&mut master, 0, SELECT, &four, OK);
    expect(&mut master, 1, OPERATE, &four, OK);
    expect(&mut master, 2, SELECT, &five, Status::TOO_MANY_OPS);
    assert_eq!(master.ask(&format!("04 {five}")).statuses(), [NO_SELECT; 5]);
    assert_eq!(rig.operated(), [3, 1, 4, 2]);
}

fn status(output: Output, read: &str, header: &str) {
    let (_, mut master) =
        Rig::with("points: { analog_outputs: [{ index: 0-9, value: 0, static: g40v2 }] }");
    assert_eq!(master.operate(&output.at(1)), OK);
    let response = master.ask(read);
    assert_eq!(response.headers(), [header]);
    assert_eq!(response.values()[..3], [0.0, output.value, 0.0]);
    assert!(
        response
            .measurements()
            .iter()
            .all(|point| point.flags == Flags::ONLINE)
    );
}

procedures! {
    p8_1_2_binary_output_status => status(BINARY, "01 0A0006", "g10v2/00");
    p8_2_1_2_1_select_and_operate_with_28 => steps(BINARY, 0x28, PLAIN);
    p8_2_1_2_2_select_and_operate_with_17 => steps(BINARY, 0x17, PLAIN);
    p8_2_1_2_3_select_of_an_uninstalled_point => uninstalled(BINARY, SELECT);
    p8_2_1_2_4_operate_after_the_timeout => refused_after_select(&BINARY.at(0), 5001, &BINARY.at(0), Status::TIMEOUT);
    p8_2_1_2_5_operate_of_another_point => mismatch(BINARY, &BINARY.at(1));
    p8_2_1_2_6_operate_with_another_on_time => mismatch(BINARY, &BINARY.but("03 01 65000000 C8000000"));
    p8_2_1_2_7_operate_with_another_off_time => mismatch(BINARY, &BINARY.but("03 01 64000000 C9000000"));
    p8_2_1_2_8_operate_with_another_code => mismatch(BINARY, &BINARY.but("04 01 64000000 C8000000"));
    p8_2_1_2_9_operate_with_another_qualifier => mismatch(BINARY, &BINARY.to(0x17, &[0]));
    p8_2_1_2_10_select_with_no_outputs_configured => unconfigured(BINARY, SELECT);
    p8_2_1_2_11_select_repeated => steps(BINARY, 0x28, SELECT_REPEATED);
    p8_2_1_2_12_select_renewed => steps(BINARY, 0x28, SELECT_RENEWED);
    p8_2_1_2_13_operate_repeated => steps(BINARY, 0x28, OPERATE_REPEATED);
    p8_2_1_2_14_operate_renewed => steps(BINARY, 0x28, OPERATE_RENEWED);
    p8_2_1_2_15_gap_in_sequence_numbers => steps(BINARY, 0x28, GAP);
    p8_2_2_2_1_direct_operate => direct(BINARY);
    p8_2_2_2_2_direct_operate_of_an_uninstalled_point => uninstalled(BINARY, DIRECT);
    p8_2_2_2_3_direct_operate_with_no_outputs_configured => unconfigured(BINARY, DIRECT);
    p8_2_3_2_1_no_acknowledgment => unacknowledged(BINARY);
    p8_2_3_2_2_no_acknowledgment_for_an_uninstalled_point => uninstalled(BINARY, NO_ACK);
    p8_2_3_2_3_no_acknowledgment_with_no_outputs_configured => unconfigured(BINARY, NO_ACK);
    p8_2_4_2_several_controls => several(BINARY);

    p8_3_2_analog_output_status => status(ANALOG, "01 280006", "g40v2/00");
    p8_4_1_2_1_select_and_operate_with_28 => steps(ANALOG, 0x28, PLAIN);
    p8_4_1_2_2_select_and_operate_with_17 => steps(ANALOG, 0x17, PLAIN);
    p8_4_1_2_3_select_of_an_uninstalled_point => uninstalled(ANALOG, SELECT);
    p8_4_1_2_4_operate_after_the_timeout => refused_after_select(&ANALOG.at(0), 5001, &ANALOG.at(0), Status::TIMEOUT);
    p8_4_1_2_5_operate_with_another_value => mismatch(ANALOG, &ANALOG.but("2B00"));
    p8_4_1_2_6_operate_with_another_qualifier => mismatch(ANALOG, &ANALOG.to(0x17, &[0]));
    p8_4_1_2_7_select_with_no_outputs_configured => unconfigured(ANALOG, SELECT);
    p8_4_1_2_8_select_repeated => steps(ANALOG, 0x28, SELECT_REPEATED);
    p8_4_1_2_9_select_renewed => steps(ANALOG, 0x28, SELECT_RENEWED);
    p8_4_1_2_10_operate_repeated => steps(ANALOG, 0x28, OPERATE_REPEATED);
    p8_4_1_2_11_operate_renewed => steps(ANALOG, 0x28, OPERATE_RENEWED);
    p8_4_1_2_12_gap_in_sequence_numbers => steps(ANALOG, 0x28, GAP);
    p8_4_2_2_1_direct_operate => direct(ANALOG);
    p8_4_2_2_2_direct_operate_of_an_uninstalled_point => uninstalled(ANALOG, DIRECT);
    p8_4_2_2_3_direct_operate_with_no_outputs_configured => unconfigured(ANALOG, DIRECT);
    p8_4_3_2_1_no_acknowledgment => unacknowledged(ANALOG);
    p8_4_3_2_2_no_acknowledgment_for_an_uninstalled_point => uninstalled(ANALOG, NO_ACK);
    p8_4_3_2_3_no_acknowledgment_with_no_outputs_configured => unconfigured(ANALOG, NO_ACK);
    p8_4_4_2_several_controls => several(ANALOG);
}

#[test]
fn p8_2_5_2_1_complementary_codes_turn_an_output_on_and_off() {
    let (rig, mut master) = Rig::with("");
    for (code, state) in [(0x03, 1.0), (0x04, 0.0), (0x41, 1.0), (0x81, 0.0)] {
        assert_eq!(master.operate(&crob(0, code, 1, 100, 200)), OK);
        rig.wait(1000);
        assert_eq!(rig.value(BinaryOutput, 0), state);
    }
}

#[test]
fn p8_2_5_2_2_a_single_function_output_takes_each_usual_code() {
    let (rig, mut master) = Rig::with("points: { binary_outputs: [{ index: 0-4, action: log }] }");
    for (index, code) in (0..).zip([0x01, 0x03, 0x04, 0x41, 0x81]) {
        assert_eq!(master.operate(&crob(index, code, 25, 1100, 1200)), OK);
    }
    assert_eq!(rig.operated(), [0, 1, 2, 3, 4]);
}
