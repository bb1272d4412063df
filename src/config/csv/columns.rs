//! The columns of a point list, and how they are found in a header.

use super::sheet::Sheet;
use super::unused;
use crate::config::document::Problems;
use crate::config::scalars::{Sentinel, boolean};
use crate::sources::DeviceIndication;

/// What people write in a cell to say that it is empty.
pub(super) const FILLERS: [&str; 3] = ["-", "–", "n/a"];

/// How a column's cells are written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cell {
    Text,
    Number,
    Word,
    /// Yes or no.
    Switch,
    /// Numbers separated by spaces.
    Numbers,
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
    pub everyday: Option<Everyday>,
}

/// For a name that lists also use for notes of their own. If no cell could be the key's, the column
/// is not that key.
#[derive(Clone, Copy)]
pub(super) struct Everyday {
    could_hold: fn(&str) -> bool,
    /// What a cell should be, for a message.
    pub wanted: &'static str,
}

const EXPRESSION: Everyday = Everyday {
    could_hold: could_be_expression,
    wanted: "an expression",
};
const GROUP: Everyday = Everyday {
    could_hold: is_group,
    wanted: "a group in braces, such as { index: 4 }",
};
const INDICATION: Everyday = Everyday {
    could_hold: is_indication,
    wanted: "an indication, such as local",
};
const SENTINEL: Everyday = Everyday {
    could_hold: has_sentinel,
    wanted: "a number, such as -9999 or 0xFFFF",
};
const SWITCH: Everyday = Everyday {
    could_hold: is_switch,
    wanted: "one of true, false, yes, no, 1 and 0",
};

impl Column {
    /// Whether the cells at `position` could be this column's.
    pub fn could_be(&self, sheet: &Sheet<'_>, position: usize) -> bool {
        let mut cells = sheet.rows.iter().map(|row| row.cell(position));
        self.everyday
            .is_none_or(|everyday| cells.any(everyday.could_hold))
    }
}

const fn own(name: &'static str, cell: Cell, aliases: &'static [&'static str]) -> Column {
    Column {
        name,
        cell,
        from: None,
        aliases,
        everyday: None,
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
        everyday: None,
    }
}

/// A key of `from` whose name is an everyday word.
const fn from_if(name: &'static str, cell: Cell, everyday: Everyday) -> Column {
    Column {
        everyday: Some(everyday),
        ..from(name, name, cell, &[])
    }
}

/// A key of the point itself whose name is an everyday word.
const fn own_if(name: &'static str, cell: Cell, everyday: Everyday) -> Column {
    Column {
        everyday: Some(everyday),
        ..own(name, cell, &[])
    }
}

/// It is neither a mere yes or no, nor three words in a row.
fn could_be_expression(cell: &str) -> bool {
    let is_word = |word: &&str| {
        word.chars()
            .all(|c| c.is_alphanumeric() || "-,.".contains(c))
            && word.len() > 1
    };
    let words: Vec<_> = cell.split_whitespace().collect();
    let is_prose = !cell.contains('`') && words.windows(3).any(|run| run.iter().all(is_word));
    let is_mark = ["", "-", "n/a", "yes", "no"].contains(&cell.to_lowercase().as_str());
    !is_prose && !is_mark
}

fn is_group(cell: &str) -> bool {
    cell.starts_with('{')
}

fn is_switch(cell: &str) -> bool {
    switch(cell).is_some()
}

/// Yes or no, as people mark it in a column.
pub(super) fn switch(cell: &str) -> Option<bool> {
    match cell.to_ascii_lowercase().as_str() {
        "y" | "x" => Some(true),
        "n" => Some(false),
        other => boolean(other),
    }
}

fn is_indication(cell: &str) -> bool {
    let mut known = DeviceIndication::ALL.iter();
    known.any(|indication| indication.name().eq_ignore_ascii_case(cell))
}

fn has_sentinel(cell: &str) -> bool {
    let mut words = cell.split([' ', ',', ';']);
    words.any(|word| Sentinel::parse(word).is_ok())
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
    own("fixed_deadband", Cell::Switch, &[]),
    own_if("volatile", Cell::Switch, SWITCH),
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
    from_if("indication", Cell::Word, INDICATION),
    from_if("invert", Cell::Switch, SWITCH),
    from_if("invalid", Cell::Numbers, SENTINEL),
    from_if("open", Cell::Flow, GROUP),
    from_if("closed", Cell::Flow, GROUP),
    from_if("backup", Cell::Flow, GROUP),
    from_if("trip", Cell::Flow, GROUP),
    from_if("close", Cell::Flow, GROUP),
    from("source_poll", "poll", Cell::Word, &[]),
    from("source_operate", "operate", Cell::Word, &[]),
    from("source_pulse", "pulse", Cell::Switch, &[]),
    from("source_freeze", "freeze", Cell::Word, &[]),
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
    own_if("calculate", Cell::Text, EXPRESSION),
    own_if("interlock", Cell::Text, EXPRESSION),
];

/// The position of a column in a header. Its own name wins over an alias.
pub(super) fn locate(column: &Column, header: &[String]) -> Option<usize> {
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
    for column in COLUMNS {
        if let Some(position) = locate(column, &header)
            && column.could_be(sheet, position)
        {
            known.push((position, column));
        }
    }
    for (position, name) in header.iter().enumerate() {
        if known.iter().any(|(used, _)| *used == position) {
            continue;
        }
        if known.iter().any(|(used, _)| header[*used] == *name) {
            let message = "two columns have this name; remove one";
            sheet.error(&sheet.header, position, message);
        } else {
            unused::report(sheet, &header, position, problems);
        }
    }
    known
}
