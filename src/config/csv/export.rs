//! Writes an outstation's points as a list that loads back unchanged.

use std::collections::BTreeMap;

use super::columns::{COLUMNS, Cell};
use super::sheet::guard;
use crate::config::document::text::BYTE_ORDER_MARK;
use crate::config::document::{Data, Node};
use crate::config::plan::OutstationPlan;
use crate::config::scalars::integer;
use crate::outstation::table::Point;
use crate::protocol::hex;
use crate::protocol::point::{DOUBLE_BIT_STATES, Kind, PointId, Value};
use crate::sources::{Binding, Origin, bindings_of};

type Cells = BTreeMap<&'static str, String>;

/// The columns that every list has, used or not.
const ALWAYS: [&str; 7] = ["type", "index", "name", "unit", "class", "static", "event"];

pub fn point_list(outstation: &OutstationPlan) -> Result<Vec<u8>, csv::Error> {
    let mut rows = BTreeMap::new();
    for (kind, indices, entry) in &outstation.points.entries {
        for id in (indices.first..=indices.last).map(|index| PointId::new(*kind, index)) {
            if let Some((_, point)) = outstation.table().find(id) {
                let step = id.index - indices.first;
                rows.insert(id, cells(outstation, id, point, entry, step));
            }
        }
    }
    let used =
        |name: &&str| ALWAYS.contains(name) || rows.values().any(|row| row.contains_key(name));
    let names: Vec<_> = COLUMNS
        .iter()
        .map(|column| column.name)
        .filter(used)
        .collect();
    // The mark is how Excel knows that the file is UTF-8.
    let plain = rows
        .values()
        .flat_map(Cells::values)
        .all(|cell| cell.is_ascii());
    let start = if plain {
        String::new()
    } else {
        BYTE_ORDER_MARK.into()
    };
    let mut writer = csv::Writer::from_writer(start.into_bytes());
    writer.write_record(&names)?;
    for row in rows.values() {
        writer.write_record(
            names
                .iter()
                .map(|name| row.get(name).map_or("", String::as_str)),
        )?;
    }
    writer
        .into_inner()
        .map_err(|error| error.into_error().into())
}

/// The cells of the point that is `step` into its entry's range.
fn cells(
    outstation: &OutstationPlan,
    id: PointId,
    point: &Point,
    entry: &Node,
    step: u16,
) -> Cells {
    let mut cells = Cells::new();
    for column in COLUMNS {
        let node = match column.from {
            Some(key) => entry.get("from").and_then(|from| from.get(key)),
            None => entry.get(column.name),
        };
        if let Some(node) = node {
            cells.insert(column.name, spell(node, column.cell));
        }
    }
    // These replace what was written for the whole range, or left to a default.
    cells.extend([
        ("type", id.kind.to_string()),
        ("index", id.index.to_string()),
        ("name", guard(point.name.as_deref().unwrap_or_default())),
        ("class", point.spec.classes.to_string()),
        ("static", point.variation.to_string()),
        ("event", point.spec.event.to_string()),
    ]);
    if let Some(value) = &point.spec.initial {
        cells.insert("value", spell_value(id.kind, value));
    }
    let wiring = &outstation.table().wiring;
    if let Some(expression) = wiring.calculations.expression_of(id) {
        cells.insert("calculate", guard(expression.text()));
    }
    if let Some(expression) = wiring.interlocks.get(&id) {
        cells.insert("interlock", guard(expression.text()));
    }
    if let Some(follows) = entry.get("follows") {
        cells.insert("follows", spell_follows(follows, step));
    }
    let bindings = bindings_of(&outstation.points.bindings, id);
    if let Some(main) = bindings.first() {
        cells.insert("source", guard(&outstation.sources[main.source]));
        for (key, number) in place_in_source(main) {
            let column = if key == "index" { "source_index" } else { key };
            cells.insert(column, number.to_string());
        }
    }
    let backup = bindings.iter().find(|binding| binding.share.is_backup);
    let written = entry.get("from").and_then(|from| from.get("backup"));
    if let Some((backup, written)) = backup.zip(written) {
        cells.insert("backup", spell_backup(outstation, backup, written));
    }
    cells
}

/// The keys of `from` that replace the start of a range with this point's own place.
fn place_in_source(binding: &Binding) -> Vec<(&'static str, u16)> {
    let redirects = &binding.rules.redirects;
    // These are never part of a range, and stay as they were written.
    if binding.share.contact.is_some() || redirects.trip.is_some() || redirects.close.is_some() {
        return Vec::new();
    }
    let (place, bit) = match &binding.origin {
        Origin::Dnp3(theirs) => (("index", theirs.index), binding.bit),
        Origin::Modbus(register) => {
            let bits = register.bits.filter(|_| !register.area.is_bits());
            let place = (register.area.name(), register.address);
            (place, bits.map(|(first, _)| first).or(binding.bit))
        }
        Origin::Indication(_) | Origin::Column(_) | Origin::Health => return Vec::new(),
    };
    let mut keys = vec![place];
    keys.extend(bit.map(|bit| ("bit", bit.into())));
    keys
}

/// The `backup` key, with its source named and its place moved along its range.
fn spell_backup(outstation: &OutstationPlan, backup: &Binding, written: &Node) -> String {
    let mut entries = BTreeMap::new();
    for (key, node) in written.entries() {
        let spelt = if key == "invalid" {
            spell_sentinels(node)
        } else {
            node.flow()
        };
        entries.insert(key.as_str(), spelt);
    }
    let source = serde_json::Value::from(&*outstation.sources[backup.source]);
    entries.insert("source", source.to_string());
    for (key, number) in place_in_source(backup) {
        entries.insert(key, number.to_string());
    }
    let spelt: Vec<_> = entries
        .iter()
        .map(|(key, value)| format!("\"{key}\": {value}"))
        .collect();
    format!("{{{}}}", spelt.join(", "))
}

/// As they were written, since hexadecimal means a register's bits and decimal its value.
fn spell_sentinels(node: &Node) -> String {
    match &node.data {
        Data::List(items) => {
            let spelt: Vec<_> = items.iter().map(|item| spell_sentinels(item)).collect();
            format!("[{}]", spelt.join(", "))
        }
        _ => node.text().map_or_else(|| node.flow(), String::from),
    }
}

fn spell_value(kind: Kind, value: &Value) -> String {
    match value {
        Value::Number(state) if kind == Kind::DoubleBitInput => {
            DOUBLE_BIT_STATES[*state as usize % DOUBLE_BIT_STATES.len()].into()
        }
        Value::Number(state) if kind.is_binary() => (*state != 0.0).to_string(),
        Value::Number(number) => number.to_string(),
        Value::Octets(octets) => match str::from_utf8(octets) {
            Ok(text) if survives_as_text(text) => guard(text),
            _ => format!("{{\"hex\": \"{}\"}}", hex(octets, "")),
        },
    }
}

/// Cells are trimmed when they are read, and a brace could be taken for the hexadecimal form.
fn survives_as_text(text: &str) -> bool {
    text.trim() == text && !text.contains(|c: char| c.is_control() || c == '{')
}

/// The `follows` key, with its outputs moved `step` along their range.
fn spell_follows(follows: &Node, step: u16) -> String {
    let mut entries = Vec::new();
    for (key, node) in follows.entries() {
        let value = match node.text().and_then(integer) {
            Some(output) if key != "delay" => (output + i64::from(step)).to_string(),
            _ => node.flow(),
        };
        entries.push(format!("\"{key}\": {value}"));
    }
    format!("{{{}}}", entries.join(", "))
}

fn spell(node: &Node, cell: Cell) -> String {
    match (&node.data, node.text(), cell) {
        (_, Some(text), Cell::Text) => guard(text),
        (Data::Number(number, _), _, Cell::Number) => number.to_string(),
        (_, Some(text), _) => text.into(),
        (Data::List(items), _, Cell::Words | Cell::Numbers) => items
            .iter()
            .filter_map(|item| item.text())
            .collect::<Vec<_>>()
            .join(" "),
        _ => node.flow(),
    }
}
