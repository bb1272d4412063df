//! Says why a column of a point list is not read, and what it may have been meant for.

use std::collections::HashSet;

use super::columns::{COLUMNS, Column, FILLERS, locate};
use super::sheet::{Sheet, SheetRow, unguard};
use crate::config::document::Problems;
use crate::outstation::expression::Compiler;
use crate::protocol::point::{Kind, PointId};

/// A shorter name is one letter away from too many other words to call those misspellings.
const MIN_MISSPELT: usize = 5;
/// How far a header may be from an everyday name, if its cells fit that key too.
const MAX_SLIPS: usize = 2;

/// Reports the column at `position`, which is none of those that are read.
pub(super) fn report(sheet: &Sheet<'_>, header: &[String], position: usize, problems: &Problems) {
    let name = &header[position];
    let slips = |column: &Column| strsim::damerau_levenshtein(name, column.name);
    let absent = || {
        let all = COLUMNS.iter();
        all.filter(|column| locate(column, header).is_none())
    };
    let misspelt = absent().find(|column| {
        column.everyday.is_none() && column.name.len() >= MIN_MISSPELT && slips(column) == 1
    });
    if let Some(meant) = misspelt {
        let message = format!("unknown column; did you mean `{}`?", meant.name);
        sheet.error(&sheet.header, position, message);
        return;
    }
    let filled = || {
        let rows = sheet.rows.iter();
        rows.filter(|row| !row.cell(position).is_empty())
    };
    if filled().next().is_none() {
        return;
    }
    let namesake = COLUMNS.iter().find(|column| column.name == name);
    let note = filled().find(|row| !FILLERS.contains(&row.cell(position).to_lowercase().as_str()));
    if let Some((everyday, row)) = namesake.and_then(|column| column.everyday).zip(note) {
        let message = format!(
            "this column is ignored, as notes, since {:?} is not {}, and nor is any other cell",
            row.cell(position),
            everyday.wanted
        );
        problems.warn(&sheet.place(row, Some(position)), "", message);
        return;
    }
    let meant = absent()
        .filter(|column| slips(column) <= MAX_SLIPS && column.could_be(sheet, position))
        .filter(|column| column.everyday.is_some())
        .min_by_key(|column| slips(column));
    let place = sheet.place(&sheet.header, Some(position));
    match meant.map(|column| column.name) {
        // Ignoring it would leave outputs unguarded.
        Some("interlock") if has_condition(sheet, header, position) => {
            let message = "unknown column, with conditions on points in it; did you mean \
                           `interlock`? If these are notes, give it another name";
            problems.error(&place, "", message);
        }
        Some(meant) => {
            let message = format!("this column is ignored; did you mean `{meant}`?");
            problems.warn(&place, "", message);
        }
        None => problems.warn(&place, "", "this column is ignored"),
    }
}

/// Whether a cell of the column is an expression over points that the list names.
fn has_condition(sheet: &Sheet<'_>, header: &[String], position: usize) -> bool {
    let find = |name| {
        let column = COLUMNS.iter().find(|column| column.name == name)?;
        locate(column, header)
    };
    let (Some(name_at), Some(index_at)) = (find("name"), find("index")) else {
        return false;
    };
    let text = |row: &SheetRow, position| {
        let template = unguard(row.cell(position));
        template
            .replace("{i}", row.cell(index_at))
            .replace("{n}", "1")
    };
    let names: HashSet<_> = sheet.rows.iter().map(|row| text(row, name_at)).collect();
    // Nothing is evaluated, so any point will do for a name.
    let stand_in = PointId::new(Kind::BinaryInput, 0);
    let named = |name: &str| names.contains(name).then_some(stand_in);
    let mut compiler = Compiler::default();
    sheet.rows.iter().any(|row| {
        let compiled = compiler.compile(&text(row, position), named);
        compiled.is_ok_and(|expression| expression.inputs().next().is_some())
    })
}
