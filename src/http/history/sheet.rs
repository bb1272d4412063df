//! A history as a CSV file, in which no user's or device's text can act as a formula.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use serde_json::Value as Json;

use crate::config::csv::guard;
use crate::http::json;
use crate::http::listing::{TOTAL_COUNT, Window};
use crate::outstation::history::{Entry, Occurrence};
use crate::outstation::points::{ControlRecord, Reading};
use crate::protocol::app::Command;
use crate::protocol::point::Kind;

/// How Excel knows that a file is UTF-8.
const BYTE_ORDER_MARK: &str = "\u{FEFF}";
/// The fields of a `Row`. They are written even if no row follows.
const HEADER: [&str; 12] = [
    "time", "entry", "type", "index", "name", "value", "unit", "flags", "master", "function",
    "command", "status",
];

#[derive(Default)]
struct Row {
    time: String,
    entry: &'static str,
    kind: &'static str,
    index: u16,
    name: String,
    value: Cell,
    unit: String,
    flags: String,
    master: Option<u16>,
    function: String,
    command: String,
    status: String,
}

enum Cell {
    Number(String),
    Text(String),
}

impl Default for Cell {
    fn default() -> Self {
        Self::Text(String::new())
    }
}

impl Cell {
    /// All text is quoted: some spreadsheets split at semicolons, and `007` is not the number 7.
    fn spell(self) -> String {
        match self {
            Self::Number(number) => number,
            Self::Text(text) => format!("\"{}\"", text.replace('"', "\"\"")),
        }
    }
}

impl Row {
    fn cells(self) -> [Cell; HEADER.len()] {
        let master = self.master.map(|master| Cell::Number(master.to_string()));
        [
            Cell::Text(self.time),
            Cell::Text(self.entry.into()),
            Cell::Text(self.kind.into()),
            Cell::Number(self.index.to_string()),
            Cell::Text(self.name),
            self.value,
            Cell::Text(self.unit),
            Cell::Text(self.flags),
            master.unwrap_or_default(),
            Cell::Text(self.function),
            Cell::Text(self.command),
            Cell::Text(self.status),
        ]
    }
}

pub(super) fn respond(window: &Window, entries: Vec<&Entry>) -> csv::Result<Response> {
    let total = entries.len();
    // The writer would choose what to quote by how a cell looks, so the cells bring their own.
    let mut writer = csv::WriterBuilder::new()
        .quote_style(csv::QuoteStyle::Never)
        .from_writer(Vec::new());
    writer.write_record(HEADER.map(|name| Cell::Text(name.into()).spell()))?;
    for entry in window.part(entries) {
        writer.write_record(row(entry).cells().map(Cell::spell))?;
    }
    let mut file = writer.into_inner().map_err(|error| error.into_error())?;
    if !file.is_ascii() {
        file.splice(..0, BYTE_ORDER_MARK.bytes());
    }
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=\"history.csv\""),
    ];
    Ok((headers, [(TOTAL_COUNT, total.to_string())], file).into_response())
}

fn row(entry: &Entry) -> Row {
    let subject = &entry.subject;
    let kind = subject.id.kind;
    let details = match &entry.occurrence {
        Occurrence::Change(reading) => reading_cells("change", kind, reading),
        Occurrence::Force(reading) => reading_cells("force", kind, reading),
        Occurrence::Release(reading) => reading_cells("release", kind, reading),
        Occurrence::Control(record, scale) => control_cells(record, *scale),
    };
    Row {
        time: entry.time().to_string(),
        kind: kind.name(),
        index: subject.id.index,
        name: text_cell(subject.name.as_deref().unwrap_or("")),
        unit: text_cell(&subject.unit),
        ..details
    }
}

fn reading_cells(entry: &'static str, kind: Kind, reading: &Reading) -> Row {
    let value = match json::value(kind, &reading.value) {
        Json::String(text) => Cell::Text(text_cell(&text)),
        Json::Number(number) => Cell::Number(number.to_string()),
        Json::Null => Cell::default(),
        other => Cell::Text(other.to_string()),
    };
    Row {
        entry,
        value,
        flags: reading.flags.names(kind).join(" "),
        ..Row::default()
    }
}

fn control_cells(record: &ControlRecord, scale: f64) -> Row {
    let (command, value) = match record.control.command {
        Command::Binary(_) => (record.control.command.to_string(), None),
        Command::Analog(variation, wire) => (variation.to_string(), Some(wire / scale)),
    };
    let value = value.filter(|value| value.is_finite());
    Row {
        entry: "control",
        value: value.map_or_else(Cell::default, |value| Cell::Number(value.to_string())),
        master: Some(record.master.0),
        function: record.function.to_string(),
        command,
        status: record.status.to_string(),
        ..Row::default()
    }
}

/// A spreadsheet may trim a cell before it looks for a formula.
fn text_cell(text: &str) -> String {
    let trimmed = text.trim_start();
    if guard(trimmed) == trimmed {
        guard(text)
    } else {
        format!("'{text}")
    }
}
