//! Writes an outstation's points as a list that loads back unchanged.

use std::collections::BTreeMap;

use super::points::{COLUMNS, Cell};
use super::sheet::guard;
use crate::config::document::{Data, Node};
use crate::config::plan::OutstationPlan;
use crate::outstation::table::Point;
use crate::protocol::hex;
use crate::protocol::point::{DOUBLE_BIT_STATES, Kind, PointId, Value};
use crate::sources::{Binding, Origin};

type Cells = BTreeMap<&'static str, String>;

/// The columns that every list has, used or not.
const ALWAYS: [&str; 7] = ["type", "index", "name", "unit", "class", "static", "event"];

pub fn point_list(outstation: &OutstationPlan) -> Result<Vec<u8>, csv::Error> {
    let mut rows = BTreeMap::new();
    for (kind, indices, entry) in &outstation.points.entries {
        for id in (indices.first..=indices.last).map(|index| PointId::new(*kind, index)) {
            let point = outstation.table().find(id).map(|(_, point)| point);
            rows.extend(point.map(|point| {
                (
                    id,
                    cells(outstation, id, point, entry, id.index - indices.first),
                )
            }));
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
    let mut writer = csv::Writer::from_writer(if plain { Vec::new() } else { "\u{FEFF}".into() });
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
        let node = column.from.map_or(entry.get(column.name), |key| {
            entry.get("from").and_then(|from| from.get(key))
        });
        cells.extend(node.map(|node| (column.name, spell(node, column.cell))));
    }
    cells.extend([
        ("type", id.kind.to_string()),
        ("index", id.index.to_string()),
        ("name", guard(point.name.as_deref().unwrap_or_default())),
        ("class", point.spec.classes.to_string()),
        ("static", point.variation.to_string()),
        ("event", point.spec.event.to_string()),
    ]);
    if let Some(Value::Number(number)) = point.spec.initial {
        let text = match id.kind {
            Kind::DoubleBitInput => DOUBLE_BIT_STATES[number as usize & 3].into(),
            kind if kind.is_binary() => (number != 0.0).to_string(),
            _ => number.to_string(),
        };
        cells.insert("value", text);
    } else if let Some(Value::Octets(octets)) = &point.spec.initial {
        let text = str::from_utf8(octets).ok().filter(|text| {
            text.trim() == *text && !text.contains(|c: char| c.is_control() || c == '{')
        });
        cells.insert(
            "value",
            text.map_or_else(|| format!("{{\"hex\": \"{}\"}}", hex(octets, "")), guard),
        );
    }
    if let Some(follows) = entry.get("follows") {
        let shift = |(key, node): &(String, std::sync::Arc<Node>)| match node
            .text()
            .and_then(crate::config::scalars::integer)
        {
            Some(output) if key != "delay" => format!("\"{key}\": {}", output + i64::from(step)),
            _ => format!("\"{key}\": {}", node.flow()),
        };
        cells.insert(
            "follows",
            format!(
                "{{{}}}",
                follows
                    .entries()
                    .iter()
                    .map(shift)
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
        );
    }
    let bindings = &outstation.points.bindings;
    if let Ok(position) = bindings.binary_search_by_key(&id, |binding| binding.point) {
        place_in_source(outstation, &bindings[position], &mut cells);
    }
    cells
}

/// Replaces the start of a range with this point's own place.
fn place_in_source(outstation: &OutstationPlan, binding: &Binding, cells: &mut Cells) {
    cells.insert("source", guard(&outstation.sources[binding.source]));
    match &binding.origin {
        Origin::Dnp3(theirs) => drop(cells.insert("source_index", theirs.index.to_string())),
        Origin::Modbus(register) => {
            cells.insert(register.area.name(), register.address.to_string());
            cells.extend(
                register
                    .bits
                    .filter(|_| !register.area.is_bits())
                    .map(|(first, _)| ("bit", first.to_string())),
            );
        }
        Origin::Column(_) | Origin::Health => {}
    }
}

fn spell(node: &Node, cell: Cell) -> String {
    match (&node.data, node.text(), cell) {
        (_, Some(text), Cell::Text) => guard(text),
        (Data::Number(number, _), _, Cell::Number) => number.to_string(),
        (_, Some(text), _) => text.into(),
        (Data::List(items), _, Cell::Words) => items
            .iter()
            .filter_map(|item| item.text())
            .collect::<Vec<_>>()
            .join(" "),
        _ => node.flow(),
    }
}
