//! Finds the table in a CSV file: its delimiter, its header row and its cells.

use std::path::Path;
use std::sync::Arc;

use crate::config::Files;
use crate::config::document::{At, FilePosition, Problems};

/// The header is looked for in this many rows.
const MAX_PREAMBLE: usize = 50;

pub struct SheetRow {
    /// As a spreadsheet numbers it.
    pub number: usize,
    pub cells: Vec<String>,
}

impl SheetRow {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

pub struct Sheet<'a> {
    pub delimiter: u8,
    pub header: SheetRow,
    pub rows: Vec<SheetRow>,
    file: Arc<str>,
    problems: &'a Problems,
}

/// A header in lower case, with words joined by `_` and any remark in brackets left out.
pub fn normalise(header: &str) -> String {
    let plain = header
        .split(['(', '['])
        .next()
        .unwrap_or(header)
        .to_lowercase();
    plain
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

/// Each row that is not blank, and whether a quotation mark in it was left open.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (SheetRow, bool)> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    let rows = reader
        .into_records()
        .map_while(Result::ok)
        .map(move |record| {
            let (start, line) = record.position().map_or((0, 0), |position| {
                (position.byte() as usize, position.line() as usize)
            });
            // The reader counts from before any empty lines that it skipped.
            let number = line
                + text[start..]
                    .bytes()
                    .take_while(|&byte| byte == b'\n')
                    .count();
            let swallowed = |cell: &str| {
                cell.contains('\n')
                    && cell
                        .lines()
                        .skip(1)
                        .any(|line| line.matches(delimiter as char).count() >= 2)
            };
            let unclosed = record.iter().any(swallowed);
            // A space after the delimiter hides a quotation mark from the reader.
            let clean = |cell: &str| {
                let quoted = cell
                    .strip_prefix(" \"")
                    .and_then(|rest| rest.trim_end().strip_suffix('"'));
                quoted
                    .unwrap_or(cell)
                    .trim_matches(|c: char| {
                        c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}')
                    })
                    .to_string()
            };
            (
                SheetRow {
                    number,
                    cells: record.iter().map(clean).collect(),
                },
                unclosed,
            )
        });
    rows.filter(|(row, _)| row.cells.iter().any(|cell| !cell.is_empty()))
}

impl<'a> Sheet<'a> {
    /// Reads the file that the key at `at` names. Its header is the first row whose normalised cells pass `is_header`.
    pub fn read(
        at: &At<'a>,
        files: &Files,
        path: &str,
        is_header: fn(&[String]) -> bool,
        wanted: &str,
    ) -> Option<Self> {
        let file: Arc<str> = files.folder.join(path).display().to_string().into();
        let text = at.check(
            files
                .text(Path::new(path), &file, at.problems)
                .map_err(|cause| format!("{path}: {cause}")),
        )?;
        let header_at = |delimiter| {
            let found = |(row, _): (SheetRow, bool)| {
                is_header(
                    &row.cells
                        .iter()
                        .map(|cell| normalise(cell))
                        .collect::<Vec<_>>(),
                )
            };
            Some((
                rows(&text, delimiter).take(MAX_PREAMBLE).position(found)?,
                delimiter,
            ))
        };
        let Some((position, delimiter)) = [b',', b';', b'\t', b'|'].into_iter().find_map(header_at)
        else {
            let place = FilePosition {
                file,
                line: 1,
                ..FilePosition::default()
            };
            at.problems.error(
                &place,
                "",
                format!("no header row was found; add one with {wanted}, separated by commas or semicolons"),
            );
            return None;
        };
        let mut all = rows(&text, delimiter).skip(position);
        let mut sheet = Self {
            delimiter,
            header: all.next()?.0,
            rows: Vec::new(),
            file,
            problems: at.problems,
        };
        // Files that were joined repeat their header.
        for (row, unclosed) in all
            .filter(|(row, _)| row.cells != sheet.header.cells)
            .collect::<Vec<_>>()
        {
            if unclosed {
                sheet.error(
                    &row,
                    0,
                    "a quotation mark in this row is not closed, and swallows the next rows; close it",
                );
            } else if let Some(extra) = (sheet.header.cells.len()..row.cells.len())
                .find(|&column| !row.cell(column).is_empty())
            {
                sheet.error(
                    &row,
                    extra,
                    "the row has more cells than the header; put quotes round a value that has a delimiter in it",
                );
            } else if !(row.cell(0).starts_with('#') && row.cells[1..].iter().all(String::is_empty))
            {
                sheet.rows.push(row);
            }
        }
        Some(sheet)
    }

    pub fn place(&self, row: &SheetRow, column: Option<usize>) -> FilePosition {
        let cell = match column {
            Some(column) if self.header.cell(column).is_empty() => {
                format!("row {}, column {}", row.number, column + 1)
            }
            Some(column) => format!(
                "row {}, column {} ({})",
                row.number,
                column + 1,
                self.header.cell(column)
            ),
            None => format!("row {}", row.number),
        };
        FilePosition {
            file: self.file.clone(),
            line: row.number,
            column: column.map_or(0, |column| column + 1),
            cell: Some(cell.into()),
        }
    }

    pub fn error(&self, row: &SheetRow, column: usize, message: impl Into<String>) {
        self.problems
            .error(&self.place(row, Some(column)), "", message);
    }
}

/// Whether a spreadsheet would take the text for a formula, or strip the apostrophe that guards one.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches('\'')
        .starts_with(['=', '+', '-', '@', '\t', '\r'])
}

/// Text that a spreadsheet shows as text.
pub fn guard(text: &str) -> String {
    if needs_guard(text) {
        format!("'{text}")
    } else {
        text.into()
    }
}

pub fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'')
        .filter(|rest| needs_guard(rest))
        .unwrap_or(cell)
}
