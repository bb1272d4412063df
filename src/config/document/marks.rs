//! The first pass over a YAML file: where each value is, and how large the file is once its aliases
//! are expanded.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use saphyr_parser::{Event, Parser};

use super::text::MAX_FILE;

const MAX_VALUES: usize = 4_000_000;
const MAX_DEPTH: usize = 64;
/// The text of all scalars together.
const MAX_OCTETS: u64 = 4 * MAX_FILE;

/// Where a value starts, and a scalar's spelling.
#[derive(Clone, Default)]
pub(super) struct Mark {
    pub line: usize,
    pub column: usize,
    pub spelling: Option<Arc<str>>,
}

/// Why a file gives no tree at all.
pub(super) struct YamlError {
    /// 0 if it is not known.
    pub line: usize,
    pub cause: String,
}

/// A mark for each key and value in the order of the text, with a list or group before its
/// contents. An alias repeats the marks of its anchor, as serde_yaml repeats the values.
pub(super) fn scan(text: &str) -> Result<Vec<Mark>, YamlError> {
    let mut marks: Vec<Mark> = Vec::new();
    // The anchor and first mark of each list or group that has not ended yet.
    let mut open = Vec::new();
    let mut anchors: HashMap<_, Range<usize>> = HashMap::new();
    let mut octets = 0;
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| YamlError {
            line: error.marker().line(),
            cause: error.info().to_string(),
        })?;
        let line = span.start.line();
        let column = span.start.col();
        let next = marks.len();
        match event {
            Event::Scalar(spelling, _, anchor, _) => {
                anchors.insert(anchor, next..next + 1);
                marks.push(Mark {
                    line,
                    column,
                    spelling: Some(spelling.into()),
                });
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((anchor, next));
                marks.push(Mark {
                    line,
                    column,
                    spelling: None,
                });
            }
            Event::SequenceEnd | Event::MappingEnd => {
                if let Some((anchor, first)) = open.pop() {
                    anchors.insert(anchor, first..next);
                }
            }
            Event::Alias(anchor) => {
                // The parser refuses an unknown anchor, so this one has only not ended yet.
                let Some(anchored) = anchors.get(&anchor) else {
                    let cause = "an alias contains itself".into();
                    return Err(YamlError { line, cause });
                };
                marks.extend_from_within(anchored.clone());
            }
            _ => {}
        }
        for mark in &marks[next..] {
            octets += mark.spelling.as_deref().map_or(0, str::len) as u64;
        }
        if marks.len() > MAX_VALUES || open.len() > MAX_DEPTH || octets > MAX_OCTETS {
            let cause = format!(
                "the file expands past the limit of {MAX_VALUES} values or {MAX_DEPTH} levels"
            );
            return Err(YamlError { line, cause });
        }
    }
    Ok(marks)
}
