//! Writing to standard output, and laying text out.

use std::io::{self, Write};
use std::process::ExitCode;

use super::error::CliResult;

/// Unlike `print!`, this fails rather than panics when the output is closed.
pub fn print(text: impl AsRef<[u8]>) -> CliResult {
    io::stdout().write_all(text.as_ref())?;
    Ok(ExitCode::SUCCESS)
}

/// The items, with commas between them.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    items.join(", ")
}

/// Rows with their columns lined up.
pub fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let mut widths = [0; N];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut text = String::new();
    for row in rows {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(widths) {
            line += &format!("{cell:width$}  ");
        }
        text += line.trim_end();
        text.push('\n');
    }
    text
}
