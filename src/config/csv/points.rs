//! Turns a point list into the tree that the same points would make in YAML, so that one set of
//! rules checks both.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::columns::{self, Cell, Column, FILLERS};
use super::numbers::{Numbers, looks_rounded};
use super::sheet::{Sheet, SheetRow, unguard};
use crate::config::Files;
use crate::config::document::{At, Data, FilePosition, Node, Problems, yaml};
use crate::config::point::applies;
use crate::protocol::point::Kind;

fn kind(text: &str) -> Option<Kind> {
    let letters = text
        .to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
        .replace("analogue", "analog");
    // Dropping the plural also makes "statu" of "status", and "o" of "OS".
    let kind = match letters.trim_end_matches('s') {
        "bi" | "di" | "binary" | "binaryinput" | "digitalinput" | "statu" | "statusinput" => {
            Kind::BinaryInput
        }
        "dbi"
        | "dbbi"
        | "dpi"
        | "doublebit"
        | "doublebitinput"
        | "doublebitbinary"
        | "doublebitbinaryinput" => Kind::DoubleBitInput,
        "ci" | "bc" | "cnt" | "ctr" | "counter" | "counterinput" | "binarycounter"
        | "accumulator" => Kind::Counter,
        "ai" | "analog" | "analoginput" => Kind::AnalogInput,
        "bo" | "do" | "crob" | "control" | "binaryoutput" | "digitaloutput"
        | "binaryoutputstatu" => Kind::BinaryOutput,
        "ao" | "setpoint" | "analogoutput" | "analogoutputstatu" => Kind::AnalogOutput,
        "o" | "string" | "octetstring" => Kind::OctetString,
        _ => return None,
    };
    Some(kind)
}

/// The position `at`, holding the points of the file that it names; nothing if the file cannot be
/// read.
pub fn read<'a>(at: &At<'a>, files: &Files, path: &str) -> At<'a> {
    let wanted = "the columns `type` and `index`";
    let data = match Sheet::read(at, files, path, columns::is_header, wanted) {
        Some(sheet) => lists(at, &sheet),
        None => Data::Null,
    };
    at.with(Node::new(at.node.place.clone(), data))
}

/// A list of entries for each kind of point, under the key that it has in YAML.
fn lists(at: &At<'_>, sheet: &Sheet<'_>) -> Data {
    let reader = RowReader::new(sheet, at.problems);
    // If every row was refused, the list is not empty, and that has been told.
    let file = sheet.place(&sheet.header, None).file;
    if sheet.rows.is_empty() && !at.problems.has_errors_in(&file) {
        let message = "the list has no points; add some below the header";
        sheet.error(&sheet.header, 0, message);
    }
    let mut by_kind: BTreeMap<Kind, Vec<Arc<Node>>> = BTreeMap::new();
    for row in &sheet.rows {
        if let Some((kind, entry)) = reader.entry(row) {
            by_kind.entry(kind).or_default().push(entry);
        }
    }
    let mut lists = Vec::new();
    for (kind, entries) in by_kind {
        let list = Node::new(at.node.place.clone(), Data::List(entries));
        lists.push((format!("{kind}s"), list));
    }
    Data::Map(lists)
}

struct RowReader<'a> {
    sheet: &'a Sheet<'a>,
    columns: Vec<(usize, &'static Column)>,
    numbers: Numbers,
}

impl<'a> RowReader<'a> {
    fn new(sheet: &'a Sheet<'a>, problems: &Problems) -> Self {
        let columns = columns::find(sheet, problems);
        let numeric_cells = columns
            .iter()
            .filter(|(_, column)| column.cell == Cell::Number)
            .flat_map(|&(position, _)| sheet.rows.iter().map(move |row| row.cell(position)));
        let numbers = Numbers::learn(numeric_cells, sheet.delimiter);
        Self {
            sheet,
            columns,
            numbers,
        }
    }

    fn entry(&self, row: &SheetRow) -> Option<(Kind, Arc<Node>)> {
        let (&(type_at, _), others) = self.columns.split_first()?;
        let Some(kind) = kind(row.cell(type_at)) else {
            let message = format!(
                "{:?} is not a point type; use one such as AI, BI, DBI, Counter, BO or AO",
                row.cell(type_at)
            );
            self.sheet.error(row, type_at, message);
            return None;
        };
        let mut own = Vec::new();
        let mut from: Vec<(String, _)> = Vec::new();
        for &(position, column) in others {
            let text = row.cell(position);
            if text.is_empty() && column.name == "index" {
                self.sheet
                    .error(row, position, "the index is missing; fill it in");
                return None;
            }
            if self.says_nothing(column, kind, text) {
                continue;
            }
            let place = self.sheet.place(row, Some(position));
            let node = match self.data(column, kind, text, &place) {
                Ok(data) => Node::new(place, data),
                Err(message) => {
                    self.sheet.error(row, position, message);
                    continue;
                }
            };
            match column.from {
                Some(key) => from.push((key.into(), node)),
                None => own.push((column.name.into(), node)),
            }
        }
        let place = self.sheet.place(row, None);
        // A point with no source has nothing to invert.
        if from.iter().any(|(key, _)| key != "invert") {
            own.push(("from".into(), Node::new(place.clone(), Data::Map(from))));
        }
        Some((kind, Node::new(place, Data::Map(own))))
    }

    fn says_nothing(&self, column: &Column, kind: Kind, text: &str) -> bool {
        let is_filler = !is_text(column, kind) && FILLERS.contains(&text.to_lowercase().as_str());
        let is_off = column.cell == Cell::Switch && columns::switch(text) == Some(false);
        if text.is_empty() || is_filler || is_off {
            return true;
        }
        // A spreadsheet often has a neutral value all the way down a column, even in the rows that
        // it does not apply to.
        let is_unused = !applies(column.name, kind)
            || (kind.is_state() && matches!(column.name, "multiplier" | "offset"));
        let neutral = match column.name {
            "scale" | "multiplier" => "1",
            _ => "0",
        };
        is_unused && self.numbers.plain(text).is_ok_and(|plain| plain == neutral)
    }

    fn data(
        &self,
        column: &Column,
        row_kind: Kind,
        text: &str,
        place: &FilePosition,
    ) -> Result<Data, String> {
        let is_text = is_text(column, row_kind);
        Ok(match column.cell {
            Cell::Number if is_text && text.starts_with("{\"hex\"") => flow(text, place)?,
            Cell::Number if is_text => Data::Text(unguard(text).into()),
            Cell::Number => Data::Text(self.numbers.plain(text)?),
            // A cell that wraps its text has line breaks, which are no part of a name.
            Cell::Text => Data::Text(unguard(text).replace(['\n', '\t'], " ")),
            Cell::Word if column.name == "source_type" => {
                Data::Text(kind(text).map_or(text, |kind| kind.name()).into())
            }
            Cell::Switch if columns::switch(text) == Some(true) => Data::Text("true".into()),
            Cell::Word | Cell::Switch => Data::Text(text.into()),
            Cell::Numbers => {
                let mut numbers = Vec::new();
                for word in text.split_whitespace() {
                    let word = word.trim_end_matches([',', ';']);
                    if looks_rounded(word) {
                        return Err(format!(
                            "a spreadsheet has rounded this to {word}, which the device's value \
                             would never equal; write it in hexadecimal, such as 0x80000000, or \
                             in full in a cell that is formatted as text"
                        ));
                    }
                    // A whole number may have more digits than a float keeps.
                    let plain = match word.parse::<i128>() {
                        Ok(_) => word.into(),
                        Err(_) => self.numbers.plain(word)?,
                    };
                    numbers.push(Node::new(place.clone(), Data::Text(plain)));
                }
                Data::List(numbers)
            }
            Cell::Words => words(text, place),
            Cell::Flow => flow(text, place)?,
        })
    }
}

/// Whether the cell is taken as it is written. An octet string's value is, though other values are
/// numbers.
fn is_text(column: &Column, kind: Kind) -> bool {
    column.cell == Cell::Text || (kind == Kind::OctetString && column.name == "value")
}

fn words(text: &str, place: &FilePosition) -> Data {
    let words = text
        .split([' ', ',', ';', '+', '/'])
        .filter(|word| !word.is_empty() && !word.eq_ignore_ascii_case("class"))
        // A whole number that went through a data frame comes back as 1.0.
        .map(|word| word.trim_end_matches(".0"))
        .map(|word| Node::new(place.clone(), Data::Text(word.into())));
    Data::List(words.collect())
}

/// Reads a cell that holds YAML.
fn flow(text: &str, place: &FilePosition) -> Result<Data, String> {
    let problems = Problems::default();
    let node = yaml::parse(text, &place.file, &problems);
    if let Some(error) = problems.finish().errors.pop() {
        return Err(error.message);
    }
    debug_assert!(node.is_some(), "a failed parse reports its cause");
    Ok(node.map_or(Data::Null, |node| moved(&node, place)))
}

/// A copy in which every value is at `place`, so that its errors point to the cell.
fn moved(node: &Node, place: &FilePosition) -> Data {
    let child = |node: &Arc<Node>| Node::new(place.clone(), moved(node, place));
    match &node.data {
        Data::List(items) => Data::List(items.iter().map(child).collect()),
        Data::Map(entries) => {
            let entries = entries.iter().map(|(key, node)| (key.clone(), child(node)));
            Data::Map(entries.collect())
        }
        scalar => scalar.clone(),
    }
}
