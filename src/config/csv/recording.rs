//! Reads a recording: a time column with either a column for each signal, or a name and a value on each row.

use std::collections::HashMap;
use std::time::Duration;

use super::numbers::Numbers;
use super::sheet::{Sheet, SheetRow, normalise};
use crate::config::Files;
use crate::config::document::At;
use crate::config::scalars::boolean;
use crate::protocol::time::Timestamp;
use crate::sources::replay::{self, Recording};

const TIME: &[&str] = &["time", "timestamp", "datetime", "date_time", "seconds", "t"];
const NAME: &[&str] = &["name", "point", "tag"];
/// A longer recording is most likely one whose milliseconds were taken for seconds.
const LONGEST_MS: i64 = 10 * 366 * 24 * 3_600_000;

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
    let header: Vec<_> = sheet
        .header
        .cells
        .iter()
        .map(|cell| normalise(cell))
        .collect();
    let time_at = position(&header, TIME)?;
    let long = position(&header, NAME).zip(position(&header, &["value"]));
    let numbers = Numbers::learn(
        sheet
            .rows
            .iter()
            .flat_map(|row| &row.cells)
            .map(String::as_str),
        sheet.delimiter,
    );
    let signals = signal_columns(&sheet, time_at, numbers, long.is_some());
    let (mut recording, mut columns) = (Recording::default(), HashMap::new());
    let mut span = None;
    for row in &sheet.rows {
        let Ok((millis, time)) =
            time(row.cell(time_at), numbers).map_err(|message| sheet.error(row, time_at, message))
        else {
            continue;
        };
        let (first, previous) = span.unwrap_or((millis, millis));
        if millis < previous || millis - first > LONGEST_MS {
            sheet.error(
                row,
                time_at,
                "this time is before the previous row's, or years after the first; sort the rows by time",
            );
            continue;
        }
        span = Some((first, millis));
        let cells: Vec<(&str, usize)> = match long {
            Some((name_at, value_at)) => vec![(row.cell(name_at), value_at)],
            None => signals
                .iter()
                .map(|&column| (sheet.header.cell(column), column))
                .collect(),
        };
        let mut values = Vec::new();
        for (name, cell) in cells {
            let column = *columns.entry(Recording::key(name)).or_insert_with(|| {
                recording.columns.push(name.into());
                recording.columns.len() - 1
            });
            match value(row.cell(cell), numbers) {
                Ok(value) => values.extend(value.map(|value| (column, value))),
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
fn signal_columns(sheet: &Sheet<'_>, time_at: usize, numbers: Numbers, long: bool) -> Vec<usize> {
    let is_value = |row: &SheetRow, column| {
        numbers.plain(row.cell(column)).is_err()
            || matches!(value(row.cell(column), numbers), Ok(Some(_)))
    };
    let named = (0..sheet.header.cells.len())
        .filter(|&column| !long && column != time_at && !sheet.header.cell(column).is_empty());
    let columns: Vec<_> = named
        .filter(|&column| sheet.rows.iter().any(|row| is_value(row, column)))
        .collect();
    for (n, &column) in columns.iter().enumerate() {
        if columns[..n].iter().any(|&other| {
            Recording::key(sheet.header.cell(other)) == Recording::key(sheet.header.cell(column))
        }) {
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
    let number = numbers
        .plain(cell)?
        .parse::<f64>()
        .ok()
        .filter(|number| number.is_finite())
        .or(boolean(cell).map(f64::from));
    number.map(Some).ok_or_else(|| {
        format!("{cell:?} is not a value; write a number, true or false, or leave the cell empty")
    })
}

/// Milliseconds on the file's own scale, and the instant if the cell has a zone.
fn time(cell: &str, numbers: Numbers) -> Result<(i64, Option<Timestamp>), String> {
    if let Ok(time) = cell.parse::<Timestamp>() {
        return Ok((time.millis() as i64, Some(time)));
    }
    if let Some(seconds) = numbers
        .plain(cell)?
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..1e11).contains(seconds))
    {
        return Ok(((seconds * 1000.0).round() as i64, None));
    }
    // A time without a zone still gives the spacing of the rows.
    format!("{cell}Z").parse::<Timestamp>().map(|time| (time.millis() as i64, None)).map_err(|_| {
        format!("{cell:?} is not a time that reads only one way; write seconds, or a time such as 2024-05-01T10:00:00Z")
    })
}
