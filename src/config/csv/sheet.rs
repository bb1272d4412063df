//! Finds the table in a CSV file: its delimiter, its header row and its cells.

use std::path::Path;
use std::sync::Arc;

use crate::config::Files;
use crate::config::document::text::BYTE_ORDER_MARK;
use crate::config::document::{At, FilePosition, Problems};

/// The header is looked for in this many rows.
const MAX_PREAMBLE: usize = 50;
/// In the order in which they are tried.
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const ZERO_WIDTH_SPACE: char = '\u{200B}';

pub struct SheetRow {
    /// As a spreadsheet numbers it.
    pub number: usize,
    pub cells: Vec<String>,
    /// A quotation mark was left open, so a cell holds what look like further rows.
    has_open_quote: bool,
}

impl SheetRow {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The cells as the names of columns.
    pub fn normalised(&self) -> Vec<String> {
        self.cells.iter().map(|cell| normalise(cell)).collect()
    }

    fn is_blank(&self) -> bool {
        self.cells.iter().all(String::is_empty)
    }

    fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#') && self.cells[1..].iter().all(String::is_empty)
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
fn normalise(header: &str) -> String {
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

/// Each row that is not blank.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = SheetRow> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    reader
        .into_records()
        .map_while(Result::ok)
        .map(move |record| SheetRow {
            number: row_number(text, &record),
            cells: record.iter().map(clean).collect(),
            has_open_quote: record.iter().any(|cell| holds_rows(cell, delimiter)),
        })
        .filter(|row| !row.is_blank())
}

fn row_number(text: &str, record: &csv::StringRecord) -> usize {
    let Some(position) = record.position() else {
        return 0;
    };
    // The reader counts from before any empty lines that it skipped.
    let rest = &text[position.byte() as usize..];
    let skipped = rest.bytes().take_while(|&byte| byte == b'\n').count();
    position.line() as usize + skipped
}

/// Wrapped text may have a delimiter on a later line, but hardly two.
fn holds_rows(cell: &str, delimiter: u8) -> bool {
    let mut later_lines = cell.lines().skip(1);
    later_lines.any(|line| line.matches(char::from(delimiter)).count() >= 2)
}

fn clean(cell: &str) -> String {
    // A space after the delimiter hides a quotation mark from the reader.
    let quoted = cell
        .strip_prefix(" \"")
        .and_then(|rest| rest.trim_end().strip_suffix('"'));
    let is_invisible =
        |c: char| c.is_whitespace() || matches!(c, BYTE_ORDER_MARK | ZERO_WIDTH_SPACE);
    quoted.unwrap_or(cell).trim_matches(is_invisible).into()
}

/// The first delimiter that gives a header, and the number of rows before that.
fn find_header(text: &str, is_header: fn(&[String]) -> bool) -> Option<(u8, usize)> {
    DELIMITERS.into_iter().find_map(|delimiter| {
        let mut candidates = rows(text, delimiter).take(MAX_PREAMBLE);
        let preamble = candidates.position(|row| is_header(&row.normalised()))?;
        Some((delimiter, preamble))
    })
}

impl<'a> Sheet<'a> {
    /// Reads the file that the key at `at` names. Its header is the first row whose normalised
    /// cells pass `is_header`.
    pub fn read(
        at: &At<'a>,
        files: &Files,
        path: &str,
        is_header: fn(&[String]) -> bool,
        wanted: &str,
    ) -> Option<Self> {
        let file: Arc<str> = files.folder.join(path).display().to_string().into();
        let text = files.text(Path::new(path), &file, at.problems);
        let text = at.check(text.map_err(|cause| format!("{path}: {cause}")))?;
        let Some((delimiter, preamble)) = find_header(&text, is_header) else {
            let message = format!(
                "no header row was found; add one with {wanted}, separated by commas or semicolons"
            );
            at.problems
                .error(&FilePosition::line(&file, 1), "", message);
            return None;
        };
        let mut table = rows(&text, delimiter).skip(preamble);
        let header = table.next()?;
        let mut sheet = Self {
            delimiter,
            header,
            rows: Vec::new(),
            file,
            problems: at.problems,
        };
        for row in table {
            sheet.add_row(row);
        }
        Some(sheet)
    }

    fn add_row(&mut self, row: SheetRow) {
        // Files that were joined repeat their header.
        if row.cells == self.header.cells {
            return;
        }
        let mut beyond_header = self.header.cells.len()..row.cells.len();
        if row.has_open_quote {
            let message =
                "a quotation mark in this row is not closed, and swallows the next rows; close it";
            self.error(&row, 0, message);
        } else if let Some(extra) = beyond_header.find(|&column| !row.cell(column).is_empty()) {
            let message = "the row has more cells than the header; put quotes round a value that \
                           has a delimiter in it";
            self.error(&row, extra, message);
        } else if !row.is_comment() {
            self.rows.push(row);
        }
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

/// Whether a spreadsheet would take the text for a formula, or strip the apostrophe that guards
/// one.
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
