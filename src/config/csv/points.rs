//! Turns a point list into the tree that the same points would make in YAML, so that one set of rules checks both.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::numbers::Numbers;
use super::sheet::{Sheet, SheetRow, normalise, unguard};
use crate::config::Files;
use crate::config::document::{At, Data, FilePosition, Node, Problems, yaml};
use crate::config::point::applies;
use crate::protocol::point::Kind;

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

fn kind(text: &str) -> Option<Kind> {
    Some(
        match text
            .to_lowercase()
            .replace(|c: char| !c.is_alphanumeric(), "")
            .replace("analogue", "analog")
            .trim_end_matches('s')
        {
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
        },
    )
}

/// The position `at`, holding the points of the file that it names; nothing if the file cannot be read.
pub fn read<'a>(at: &At<'a>, files: &Files, path: &str) -> At<'a> {
    let is_header = |header: &[String]| {
        COLUMNS[..2]
            .iter()
            .all(|column| locate(column, header).is_some())
    };
    let data =
        Sheet::read(at, files, path, is_header, "the columns `type` and `index`").map(|sheet| {
            let columns = columns(&sheet, at.problems);
            if sheet.rows.is_empty()
                && !at
                    .problems
                    .has_errors_in(&sheet.place(&sheet.header, None).file)
            {
                sheet.error(
                    &sheet.header,
                    0,
                    "the list has no points; add some below the header",
                );
            }
            let numeric = |row| {
                columns
                    .iter()
                    .filter(|(_, column)| column.cell == Cell::Number)
                    .map(move |(at, _)| SheetRow::cell(row, *at))
            };
            let reader = RowReader {
                numbers: Numbers::learn(sheet.rows.iter().flat_map(numeric), sheet.delimiter),
                sheet: &sheet,
                columns,
            };
            let mut lists: BTreeMap<Kind, Vec<Arc<Node>>> = BTreeMap::new();
            sheet
                .rows
                .iter()
                .filter_map(|row| reader.entry(row))
                .for_each(|(kind, entry)| lists.entry(kind).or_default().push(entry));
            let list = |(kind, entries)| {
                (
                    format!("{kind}s"),
                    Node::new(at.node.place.clone(), Data::List(entries)),
                )
            };
            Data::Map(lists.into_iter().map(list).collect())
        });
    at.with(Node::new(at.node.place.clone(), data.unwrap_or(Data::Null)))
}

/// The known columns with their positions, `type` first. The others are reported.
fn columns(sheet: &Sheet<'_>, problems: &Problems) -> Vec<(usize, &'static Column)> {
    let header: Vec<_> = sheet
        .header
        .cells
        .iter()
        .map(|cell| normalise(cell))
        .collect();
    let known: Vec<_> = COLUMNS
        .iter()
        .filter_map(|column| Some((locate(column, &header)?, column)))
        .collect();
    for (position, name) in header
        .iter()
        .enumerate()
        .filter(|(at, _)| known.iter().all(|(used, _)| used != at))
    {
        let absent = COLUMNS
            .iter()
            .filter(|column| known.iter().all(|(_, used)| used.name != column.name));
        let misspelt = absent.into_iter().find(|column| {
            column.name.len() > 4 && strsim::damerau_levenshtein(name, column.name) == 1
        });
        if known.iter().any(|(used, _)| header[*used] == *name) {
            sheet.error(
                &sheet.header,
                position,
                "two columns have this name; remove one",
            );
        } else if let Some(column) = misspelt {
            sheet.error(
                &sheet.header,
                position,
                format!("unknown column; did you mean `{}`?", column.name),
            );
        } else if sheet.rows.iter().any(|row| !row.cell(position).is_empty()) {
            problems.warn(
                &sheet.place(&sheet.header, Some(position)),
                "",
                "this column is ignored",
            );
        }
    }
    known
}

struct RowReader<'a> {
    sheet: &'a Sheet<'a>,
    columns: Vec<(usize, &'static Column)>,
    numbers: Numbers,
}

impl RowReader<'_> {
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
        let (mut own, mut from) = (Vec::new(), Vec::new());
        for &(position, column) in others {
            let (text, place) = (row.cell(position), self.sheet.place(row, Some(position)));
            let is_text =
                column.cell == Cell::Text || kind == Kind::OctetString && column.name == "value";
            let filler = !is_text && ["-", "–", "n/a"].contains(&text.to_lowercase().as_str());
            // A spreadsheet often has a neutral value all the way down a column.
            let neutral = if matches!(column.name, "scale" | "multiplier") {
                "1"
            } else {
                "0"
            };
            let unused = !applies(column.name, kind)
                || kind.is_state() && matches!(column.name, "multiplier" | "offset");
            if text.is_empty() && column.name == "index" {
                self.sheet
                    .error(row, position, "the index is missing; fill it in");
                return None;
            } else if text.is_empty()
                || filler
                || unused && self.numbers.plain(text).is_ok_and(|plain| plain == neutral)
            {
                continue;
            }
            match self.data(column, text, is_text, &place) {
                Ok(data) => if column.from.is_some() {
                    &mut from
                } else {
                    &mut own
                }
                .push((
                    column.from.unwrap_or(column.name).into(),
                    Node::new(place, data),
                )),
                Err(message) => self.sheet.error(row, position, message),
            }
        }
        let place = self.sheet.place(row, None);
        if !from.is_empty() {
            own.push(("from".into(), Node::new(place.clone(), Data::Map(from))));
        }
        Some((kind, Node::new(place, Data::Map(own))))
    }

    fn data(
        &self,
        column: &Column,
        text: &str,
        is_text: bool,
        place: &FilePosition,
    ) -> Result<Data, String> {
        Ok(match column.cell {
            Cell::Number if is_text && text.starts_with("{\"hex\"") => flow(text, place)?,
            Cell::Flow => flow(text, place)?,
            // A cell that wraps its text has line breaks, which are no part of a name.
            Cell::Text => Data::Text(unguard(text).replace(['\n', '\t'], " ")),
            _ if is_text => Data::Text(unguard(text).into()),
            Cell::Number => Data::Text(self.numbers.plain(text)?),
            Cell::Words => {
                let words = text
                    .split([' ', ',', ';', '+', '/'])
                    .filter(|word| !word.is_empty() && !word.eq_ignore_ascii_case("class"));
                // A whole number that went through a data frame comes back as 1.0.
                Data::List(
                    words
                        .map(|word| {
                            Node::new(
                                place.clone(),
                                Data::Text(word.trim_end_matches(".0").into()),
                            )
                        })
                        .collect(),
                )
            }
            _ if column.name == "source_type" => {
                Data::Text(kind(text).map_or(text, |kind| kind.name()).into())
            }
            _ => Data::Text(text.into()),
        })
    }
}

fn flow(text: &str, place: &FilePosition) -> Result<Data, String> {
    fn moved(node: &Node, place: &FilePosition) -> Data {
        let child = |node: &Arc<Node>| Node::new(place.clone(), moved(node, place));
        match &node.data {
            Data::List(items) => Data::List(items.iter().map(child).collect()),
            Data::Map(entries) => Data::Map(
                entries
                    .iter()
                    .map(|(key, node)| (key.clone(), child(node)))
                    .collect(),
            ),
            scalar => scalar.clone(),
        }
    }
    let problems = Problems::default();
    match (
        yaml::parse(text, &place.file, &problems),
        problems.finish().0.pop(),
    ) {
        (Some(node), None) => Ok(moved(&node, place)),
        (_, problem) => Err(problem.map(|problem| problem.message).unwrap_or_default()),
    }
}
