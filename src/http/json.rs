//! Points and controls as JSON.

use serde_json::{Map, Value as Json, json};

use crate::outstation::history::Subject;
use crate::outstation::points::{ControlRecord, Reading};
use crate::outstation::table::PointTable;
use crate::protocol::app::{Command, Control, Function};
use crate::protocol::hex;
use crate::protocol::link::Address;
use crate::protocol::point::{DOUBLE_BIT_STATES, Kind, PointId, Value};
use crate::protocol::time::Timestamp;

pub fn value(kind: Kind, value: &Value) -> Json {
    match value {
        Value::Octets(octets) => match str::from_utf8(octets) {
            Ok(text) if !text.chars().any(char::is_control) => text.into(),
            _ => json!({ "hex": hex(octets, "").to_lowercase() }),
        },
        Value::Number(state) if kind == Kind::DoubleBitInput => {
            DOUBLE_BIT_STATES[*state as usize & 3].into()
        }
        Value::Number(state) if kind.is_binary() => (*state != 0.0).into(),
        Value::Number(count) if kind.is_counter() && count.fract() == 0.0 => (*count as u64).into(),
        Value::Number(number) => (*number).into(),
    }
}

/// `started` stands in for the time of a point that has never been updated.
pub fn point(
    table: &PointTable,
    id: PointId,
    reading: &Reading,
    started: Timestamp,
) -> Map<String, Json> {
    let time = if reading.stamp == Default::default() {
        started
    } else {
        reading.stamp.time
    };
    self::reading(&Subject::of(table, id), reading, time)
}

pub fn reading(subject: &Subject, reading: &Reading, time: Timestamp) -> Map<String, Json> {
    let kind = subject.id.kind;
    let mut object = identity(subject);
    object.insert("value".into(), value(kind, &reading.value));
    object.insert("flags".into(), reading.flags.names(kind).into());
    object.insert("time".into(), time.to_string().into());
    if !subject.unit.is_empty() {
        object.insert("unit".into(), (*subject.unit).into());
    }
    object
}

/// The fields that say which point an object is about.
fn identity(subject: &Subject) -> Map<String, Json> {
    let mut object = Map::new();
    object.insert("type".into(), subject.id.kind.name().into());
    object.insert("index".into(), subject.id.index.into());
    if let Some(name) = subject.name.as_deref() {
        object.insert("name".into(), name.into());
    }
    object
}

pub fn control(
    table: &PointTable,
    master: Address,
    function: Function,
    control: &Control,
) -> Map<String, Json> {
    let output = control.output();
    let subject = Subject::of(table, output);
    request(&subject, table.scale_of(output), master, function, control)
}

fn request(
    subject: &Subject,
    scale: f64,
    master: Address,
    function: Function,
    control: &Control,
) -> Map<String, Json> {
    let command = match control.command {
        Command::Binary(crob) => json!({
            "operation": crob.operation_name(),
            "code": crob.code,
            "count": crob.count,
            "on_ms": crob.on_ms,
            "off_ms": crob.off_ms,
        }),
        Command::Analog(variation, wire) => {
            json!({ "value": wire / scale, "variation": variation.to_string() })
        }
    };
    let mut object = identity(subject);
    object.extend([
        ("master".into(), master.0.into()),
        ("function".into(), function.to_string().into()),
        ("command".into(), command),
    ]);
    object
}

pub fn record(table: &PointTable, record: &ControlRecord) -> Json {
    let output = record.control.output();
    attempt(&Subject::of(table, output), table.scale_of(output), record)
}

pub fn attempt(subject: &Subject, scale: f64, record: &ControlRecord) -> Json {
    let mut object = request(
        subject,
        scale,
        record.master,
        record.function,
        &record.control,
    );
    object.extend([
        ("time".into(), record.time.to_string().into()),
        ("status".into(), record.status.to_string().into()),
    ]);
    object.into()
}
