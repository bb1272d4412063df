//! Reads a recording: a time column with either a column for each signal, or a name and a value on
//! each row.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::numbers::Numbers;
use super::sheet::{Sheet, SheetRow};
use crate::config::Files;
use crate::config::document::At;
use crate::config::scalars::boolean;
use crate::config::value::finite;
use crate::protocol::time::Timestamp;
use crate::sources::replay::{self, Recording};

const TIME: &[&str] = &["time", "timestamp", "datetime", "date_time", "seconds", "t"];
const NAME: &[&str] = &["name", "point", "tag"];
/// A longer recording is most likely one whose milliseconds were taken for seconds.
const LONGEST_MS: i64 = 10 * 366 * 24 * 3_600_000;
/// As seconds since 1970 this is thousands of years off, so a larger number is in another unit.
const MAX_SECONDS: f64 = 1e11;

/// Where a row's values are.
enum SignalColumns {
    /// A column for each signal, named by the header.
    Wide(Vec<usize>),
    /// One signal on each row.
    Long { name_at: usize, value_at: usize },
}

impl SignalColumns {
    /// The name of each signal in the row, and the column of its value.
    fn signals<'a>(&self, header: &'a SheetRow, row: &'a SheetRow) -> Vec<(&'a str, usize)> {
        match self {
            Self::Wide(columns) => columns
                .iter()
                .map(|&column| (header.cell(column), column))
                .collect(),
            Self::Long { name_at, value_at } => vec![(row.cell(*name_at), *value_at)],
        }
    }
}

fn position(header: &[String], names: &[&str]) -> Option<usize> {
    names
        .iter()
        .find_map(|name| header.iter().position(|cell| cell == name))
}

pub fn read(at: &At<'_>, files: &Files, path: &str) -> Option<Recording> {
    let is_header = |header: &[String]| header.len() > 1 && position(header, TIME).is_some();
    let sheet = Sheet::read(
        at,
        files,
        path,
        is_header,
        "a `time` column and a column for each signal",
    )?;
    let header = sheet.header.normalised();
    let time_at = position(&header, TIME)?;
    let cells = sheet.rows.iter().flat_map(|row| &row.cells);
    let numbers = Numbers::learn(cells.map(String::as_str), sheet.delimiter);
    let layout = match (position(&header, NAME), position(&header, &["value"])) {
        (Some(name_at), Some(value_at)) => SignalColumns::Long { name_at, value_at },
        _ => SignalColumns::Wide(signal_columns(&sheet, time_at, numbers)),
    };
    let mut recording = Recording::default();
    let mut positions = HashMap::new();
    // The times of the first row and of the latest.
    let mut span = None;
    for row in &sheet.rows {
        let (millis, time) = match time(row.cell(time_at), numbers) {
            Ok(time) => time,
            Err(message) => {
                sheet.error(row, time_at, message);
                continue;
            }
        };
        let (first, previous) = span.unwrap_or((millis, millis));
        if millis < previous || millis - first > LONGEST_MS {
            sheet.error(
                row,
                time_at,
                "this time is before the previous row's, or years after the first; \
                 sort the rows by time",
            );
            continue;
        }
        span = Some((first, millis));
        let mut values = Vec::new();
        for (name, cell) in layout.signals(&sheet.header, row) {
            let next = recording.columns.len();
            let column = *positions.entry(Recording::key(name)).or_insert(next);
            if column == next {
                recording.columns.push(name.into());
            }
            match value(row.cell(cell), numbers) {
                Ok(Some(value)) => values.push((column, value)),
                Ok(None) => {}
                Err(message) => sheet.error(row, cell, message),
            }
        }
        recording.rows.push(replay::Row {
            offset: Duration::from_millis((millis - first) as u64),
            time,
            values,
        });
    }
    if sheet.rows.is_empty() {
        sheet.error(
            &sheet.header,
            time_at,
            "the recording has no rows; add some",
        );
    }
    Some(recording)
}

/// The columns that hold signals. One with no value in it at all is a remark, and is left out.
fn signal_columns(sheet: &Sheet<'_>, time_at: usize, numbers: Numbers) -> Vec<usize> {
    // An ambiguous number counts, so that it is reported rather than passed over.
    let is_value = |row: &SheetRow, column| {
        numbers.plain(row.cell(column)).is_err()
            || matches!(value(row.cell(column), numbers), Ok(Some(_)))
    };
    let named = (0..sheet.header.cells.len())
        .filter(|&column| column != time_at && !sheet.header.cell(column).is_empty());
    let columns: Vec<_> = named
        .filter(|&column| sheet.rows.iter().any(|row| is_value(row, column)))
        .collect();
    let mut names = HashSet::new();
    for &column in &columns {
        let is_new = names.insert(Recording::key(sheet.header.cell(column)));
        if !is_new {
            sheet.error(
                &sheet.header,
                column,
                "two columns have this name; rename one",
            );
        }
    }
    columns
}

/// `None` for an empty cell, which leaves the point as it is.
fn value(cell: &str, numbers: Numbers) -> Result<Option<f64>, String> {
    if cell.is_empty() {
        return Ok(None);
    }
    let number = finite(&numbers.plain(cell)?).or(boolean(cell).map(f64::from));
    number.map(Some).ok_or_else(|| {
        format!("{cell:?} is not a value; write a number, true or false, or leave the cell empty")
    })
}

/// Milliseconds on the file's own scale, and the instant if the cell has a zone.
fn time(cell: &str, numbers: Numbers) -> Result<(i64, Option<Timestamp>), String> {
    if let Ok(time) = cell.parse::<Timestamp>() {
        return Ok((time.millis() as i64, Some(time)));
    }
    if let Some(seconds) = finite(&numbers.plain(cell)?)
        && (0.0..MAX_SECONDS).contains(&seconds)
    {
        return Ok(((seconds * 1000.0).round() as i64, None));
    }
    // A time without a zone still gives the spacing of the rows.
    match format!("{cell}Z").parse::<Timestamp>() {
        Ok(time) => Ok((time.millis() as i64, None)),
        Err(_) => Err(format!(
            "{cell:?} is not a time that reads only one way; \
             write seconds, or a time such as 2024-05-01T10:00:00Z"
        )),
    }
}
