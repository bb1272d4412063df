//! The printed implementation table, held against what the outstation does.

use super::prelude::*;
use crate::cli::profile::document;
use crate::outstation::points::Update;
use crate::protocol::app::{Role, Variation};

/// One row, as printed.
struct Row {
    object: String,
    functions: Vec<u8>,
    qualifiers: Vec<u8>,
    sent_with: String,
}

fn rows(markdown: &str) -> Vec<Row> {
    let table = markdown
        .split("## ")
        .find(|section| section.starts_with("Implementation"))
        .unwrap();
    let row = |line: &str| {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        let numbers = |cell: &str, radix| {
            cell.split(", ")
                .filter_map(|text| u8::from_str_radix(text, radix).ok())
                .collect()
        };
        Row {
            object: cells[1].into(),
            functions: numbers(cells[3], 10),
            qualifiers: numbers(cells[4], 16),
            sent_with: cells[6].into(),
        }
    };
    table
        .lines()
        .filter(|line| line.starts_with("| "))
        .skip(1)
        .map(row)
        .collect()
}

struct Device {
    rig: Rig,
    master: Master,
    /// An output, and a g12v1 that it takes.
    command: (u8, &'static str),
}

impl Device {
    /// The objects of a request that is right in every way but perhaps its function, object and
    /// qualifier.
    fn objects(&self, function: u8, group: u8, number: u8, qualifier: u8) -> String {
        let writes = matches!(function, 2..=6) || group == 50 && function != 1;
        let (index, number, data) = match (group, Variation::find(group, number)) {
            (0, _) => (0, 245, "01 01 41".into()),
            (12, _) => (self.command.0, number, format!("{} 00", self.command.1)),
            (80, _) => (7, number, "00".into()),
            (112, _) => (0, 1, "41".into()),
            (_, variation) => (
                0,
                number,
                "00".repeat(variation.map_or(0, |variation| variation.size)),
            ),
        };
        let range = match qualifier {
            0x00 => format!("{index:02X} {index:02X}"),
            0x01 => format!("{index:02X}00 {index:02X}00"),
            0x06 => String::new(),
            0x07 => "01".into(),
            0x08 => "0100".into(),
            0x17 => format!("01 {index:02X}"),
            _ => format!("0100 {index:02X}00"),
        };
        let before = match function {
            11 | 12 if group != 50 => "3202 07 01 000000000000 00000000",
            22 if group != 60 => "3C0206",
            _ => "",
        };
        format!(
            "{before} {group:02X}{number:02X} {qualifier:02X} {range} {}",
            if writes && qualifier != 6 { &data } else { "" }
        )
    }

    /// `None` for silence.
    fn send(&mut self, function: u8, objects: &str) -> Option<Response> {
        match function {
            4 => drop(self.master.take(&format!("03 {objects}"))),
            2 if objects.contains("3203") => drop(self.master.take("18")),
            _ => {}
        }
        self.master.send(&format!("{function:02X} {objects}"));
        let response = self.master.try_receive()?;
        self.rig.wait(if matches!(function, 13 | 14) {
            10_000
        } else {
            0
        });
        Some(response)
    }
}

fn check(keys: &str, command: (u8, &'static str)) {
    // Unsolicited responses are held back, so that each request gets nothing but its own response.
    let quiet =
        "null_response: false, class_1: &off { allowed: false }, class_2: *off, class_3: *off";
    let (rig, master) = Rig::with(&format!(
        "{keys}, address: 10, masters: [{{ address: 1 }}], unsolicited: {{ {quiet} }}"
    ));
    let plan = rig.outstation("rtu").plan.clone();
    let numeric = plan
        .table()
        .iter()
        .filter(|(id, ..)| id.kind != OctetString);
    rig.update(numeric.map(|(id, ..)| Update::online(id, 0.0)));
    let (rows, mut device) = (
        rows(&document(&plan)),
        Device {
            rig,
            master,
            command,
        },
    );
    assert!(rows.len() > 8);

    for row in &rows {
        let (group, number) = row
            .object
            .trim_start_matches('g')
            .split_once('v')
            .unwrap_or((&row.object[1..], "0"));
        for &function in &row.functions {
            let objects = |qualifier: &u8| {
                device.objects(
                    function,
                    group.parse().unwrap(),
                    number.parse().unwrap(),
                    *qualifier,
                )
            };
            let requests: Vec<_> = if row.object == "none" {
                vec![String::new()]
            } else {
                row.qualifiers.iter().map(objects).collect()
            };
            for objects in requests {
                let (what, operated) = (
                    format!("function {function}: {objects}"),
                    device.rig.operated().len(),
                );
                let response = device.send(function, &objects);
                assert_eq!(
                    response.is_none(),
                    matches!(function, 6 | 8 | 10 | 12),
                    "{what}"
                );
                assert_eq!(
                    device.rig.operated().len() - operated,
                    usize::from(matches!(function, 4..=6)),
                    "{what}"
                );
                response.inspect(|response| check_response(&rows, row, function, response, &what));
            }
        }
    }

    // What the table leaves out is refused, unless it is a type of which the outstation has no
    // point.
    let listed = |function, object: &str| {
        rows.iter()
            .any(|row| row.object == object && row.functions.contains(&function))
    };
    for variation in Variation::all()
        .filter(|row| matches!(row.role, Role::Static(_)) && !listed(1, &row.to_string()))
    {
        let response = device.send(
            1,
            &format!("{:02X}{:02X} 00 00 00", variation.group, variation.number),
        );
        assert_ne!(response.unwrap().errors(), Iin::NONE, "{variation}");
    }
    for function in [1, 2, 3, 5, 7, 9, 11, 13, 14, 20, 21, 22, 23, 24] {
        if !rows.iter().any(|row| row.functions.contains(&function)) {
            assert_eq!(
                device.send(function, "").unwrap().errors(),
                Iin::NO_FUNCTION,
                "{function}"
            );
        }
    }
}

fn check_response(rows: &[Row], row: &Row, function: u8, response: &Response, what: &str) {
    assert_eq!(response.errors(), Iin::NONE, "{what}");
    for header in response.headers() {
        let (object, qualifier) = header.split_once('/').unwrap();
        let promised = |row: &Row| {
            (row.object == object || object.starts_with(&format!("{}v", row.object)))
                && (row.sent_with.contains(qualifier) || row.sent_with.starts_with("echo"))
        };
        assert!(rows.iter().any(promised), "{what} got {header}");
    }
    let is_static = row
        .object
        .parse::<Variation>()
        .is_ok_and(|variation| matches!(variation.role, Role::Static(_)));
    if function == 1 && is_static {
        assert!(response.headers()[0].starts_with(&row.object), "{what}");
    }
}

#[test]
fn the_relay_does_what_its_table_says() {
    // A pulse of no length has ended before the next control.
    check("profile: izaz", (0, "01 01 00000000 00000000"));
}

#[test]
fn the_meter_does_what_its_table_says() {
    // No output as shipped takes both of the table's functions, and the switch would end the test.
    check(
        "profile: zmp8800, points: { binary_outputs: [{ index: 2, class_0: false, action: log, accept: { count: 0 } }] }",
        (2, "03 00 00000000 01000000"),
    );
}

#[test]
fn the_controller_does_what_its_table_says() {
    check("profile: cpm71x", (0, "03 01 00000000 00000000"));
}

#[test]
fn an_outstation_without_a_profile_does_what_its_table_says() {
    check(
        "points: { octet_strings: [{ index: 0, value: a, class: 1 }] }",
        (0, "03 01 00000000 00000000"),
    );
}
