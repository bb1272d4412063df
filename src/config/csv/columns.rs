//! The columns of a point list, and how they are found in a header.

use super::sheet::Sheet;
use crate::config::document::Problems;

/// A shorter name is one letter away from too many other words to call those misspellings.
const MIN_MISSPELT: usize = 5;

/// How a column's cells are written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cell {
    Text,
    Number,
    Word,
    /// Words separated by spaces or commas.
    Words,
    /// YAML on one line.
    Flow,
}

pub(super) struct Column {
    pub name: &'static str,
    pub cell: Cell,
    /// Its key under `from`, if that is where it belongs.
    pub from: Option<&'static str>,
    aliases: &'static [&'static str],
}

const fn own(name: &'static str, cell: Cell, aliases: &'static [&'static str]) -> Column {
    Column {
        name,
        cell,
        from: None,
        aliases,
    }
}

const fn from(
    name: &'static str,
    key: &'static str,
    cell: Cell,
    aliases: &'static [&'static str],
) -> Column {
    Column {
        name,
        cell,
        from: Some(key),
        aliases,
    }
}

/// In the order in which they are written.
pub(super) const COLUMNS: &[Column] = &[
    own(
        "type",
        Cell::Word,
        &["point_type", "dnp_type", "dnp3_type", "object_type"],
    ),
    own(
        "index",
        Cell::Number,
        &[
            "point_index",
            "dnp_index",
            "dnp3_index",
            "point_number",
            "idx",
            "point",
        ],
    ),
    own(
        "name",
        Cell::Text,
        &["point_name", "tag", "tag_name", "signal_name"],
    ),
    own(
        "unit",
        Cell::Text,
        &["units", "eng_units", "engineering_units"],
    ),
    own("value", Cell::Number, &["initial_value", "initial"]),
    own("class", Cell::Words, &["event_class", "dnp_class"]),
    own("static", Cell::Word, &["static_variation"]),
    own("event", Cell::Word, &["event_variation"]),
    own("scale", Cell::Number, &["scale_factor", "scaling"]),
    own("deadband", Cell::Number, &["dead_band"]),
    own("debounce", Cell::Word, &[]),
    own("class_0", Cell::Word, &[]),
    own("indicates", Cell::Word, &[]),
    own("rollover", Cell::Number, &[]),
    from("source", "source", Cell::Text, &[]),
    from("source_type", "type", Cell::Word, &[]),
    from("source_index", "index", Cell::Number, &[]),
    from("coil", "coil", Cell::Number, &[]),
    from("discrete", "discrete", Cell::Number, &["discrete_input"]),
    from("holding", "holding", Cell::Number, &["holding_register"]),
    from("input", "input", Cell::Number, &["input_register"]),
    from("format", "format", Cell::Word, &[]),
    from("order", "order", Cell::Word, &["byte_order"]),
    from("bit", "bit", Cell::Number, &[]),
    from("multiplier", "multiplier", Cell::Number, &[]),
    from("offset", "offset", Cell::Number, &[]),
    from("column", "column", Cell::Text, &[]),
    from("health", "health", Cell::Word, &[]),
    own("model", Cell::Words, &[]),
    own("operate", Cell::Words, &[]),
    own("action", Cell::Word, &[]),
    own("approval", Cell::Word, &[]),
    own("min", Cell::Number, &[]),
    own("max", Cell::Number, &[]),
    own("command_class", Cell::Words, &[]),
    own("command_event", Cell::Word, &[]),
    own("accept", Cell::Flow, &[]),
    own("frozen", Cell::Flow, &[]),
    own("simulate", Cell::Flow, &[]),
    own("follows", Cell::Flow, &[]),
];

/// The position of a column in a header. Its own name wins over an alias.
fn locate(column: &Column, header: &[String]) -> Option<usize> {
    [column.name]
        .iter()
        .chain(column.aliases)
        .find_map(|name| header.iter().position(|cell| cell == name))
}

/// Whether the row has the first two columns, `type` and `index`.
pub(super) fn is_header(row: &[String]) -> bool {
    COLUMNS[..2]
        .iter()
        .all(|column| locate(column, row).is_some())
}

/// The known columns with their positions, `type` first. The others are reported.
pub(super) fn find(sheet: &Sheet<'_>, problems: &Problems) -> Vec<(usize, &'static Column)> {
    let header = sheet.header.normalised();
    let mut known = Vec::new();
    let mut absent = Vec::new();
    for column in COLUMNS {
        match locate(column, &header) {
            Some(position) => known.push((position, column)),
            None => absent.push(column.name),
        }
    }
    for (position, name) in header.iter().enumerate() {
        if known.iter().any(|(used, _)| *used == position) {
            continue;
        }
        let meant = absent.iter().find(|other| {
            other.len() >= MIN_MISSPELT && strsim::damerau_levenshtein(name, other) == 1
        });
        if known.iter().any(|(used, _)| header[*used] == *name) {
            let message = "two columns have this name; remove one";
            sheet.error(&sheet.header, position, message);
        } else if let Some(meant) = meant {
            let message = format!("unknown column; did you mean `{meant}`?");
            sheet.error(&sheet.header, position, message);
        } else if sheet.rows.iter().any(|row| !row.cell(position).is_empty()) {
            let place = sheet.place(&sheet.header, Some(position));
            problems.warn(&place, "", "this column is ignored");
        }
    }
    known
}
