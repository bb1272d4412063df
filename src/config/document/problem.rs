//! What is wrong with a configuration, gathered so that all of it can be told at once.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;

use super::FilePosition;

/// Reading stops here: by then the file has one fault many times over.
const MAX_ERRORS: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub place: FilePosition,
    pub key: String,
    /// The cause and then the remedy.
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = if self.place.line > 0 {
            format!(":{}", self.place.line)
        } else {
            String::new()
        };
        let key = self.place.cell.as_deref().unwrap_or(&self.key);
        let text = format!(
            "{}{line}: {key}{}{}",
            self.place.file,
            if key.is_empty() { "" } else { ": " },
            self.message
        );
        // The file's own text is quoted here, and must not start a line or drive a terminal.
        text.chars().try_for_each(|c| {
            if c.is_control() {
                write!(f, "{}", c.escape_default())
            } else {
                write!(f, "{c}")
            }
        })
    }
}

#[derive(Debug, Default)]
pub struct Problems {
    errors: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Problem>>,
    /// A fault in a fleet or a profile is met many times, and told once.
    seen: RefCell<HashSet<(FilePosition, String, bool)>>,
}

impl Problems {
    pub fn error(&self, place: &FilePosition, key: &str, message: impl Into<String>) {
        if !self.is_full() && self.is_new(place, key, true) {
            self.errors.borrow_mut().push(Problem {
                place: place.clone(),
                key: key.into(),
                message: message.into(),
            });
        }
    }

    pub fn warn(&self, place: &FilePosition, key: &str, message: impl Into<String>) {
        if self.warnings.borrow().len() < MAX_ERRORS && self.is_new(place, key, false) {
            self.warnings.borrow_mut().push(Problem {
                place: place.clone(),
                key: key.into(),
                message: message.into(),
            });
        }
    }

    pub fn has_error(&self, place: &FilePosition, key: &str) -> bool {
        self.is_full() || self.seen.borrow().contains(&identity(place, key, true))
    }

    pub fn has_errors_in(&self, file: &str) -> bool {
        self.errors
            .borrow()
            .iter()
            .any(|error| *error.place.file == *file)
    }

    pub fn is_full(&self) -> bool {
        self.errors.borrow().len() >= MAX_ERRORS
    }

    /// The errors and the warnings, each in the order of the files.
    pub fn finish(self) -> (Vec<Problem>, Vec<Problem>) {
        let (mut errors, mut warnings) = (self.errors.into_inner(), self.warnings.into_inner());
        errors.sort();
        warnings.sort();
        if let Some(last) = errors.last().filter(|_| errors.len() >= MAX_ERRORS) {
            let (place, message) = (
                FilePosition {
                    file: last.place.file.clone(),
                    ..FilePosition::default()
                },
                format!("stopped after {MAX_ERRORS} errors"),
            );
            errors.push(Problem {
                place,
                key: String::new(),
                message,
            });
        }
        (errors, warnings)
    }

    fn is_new(&self, place: &FilePosition, key: &str, error: bool) -> bool {
        self.seen.borrow_mut().insert(identity(place, key, error))
    }
}

/// Leaves out the path to the key, which differs between the users of one profile.
fn identity(place: &FilePosition, key: &str, error: bool) -> (FilePosition, String, bool) {
    (
        place.clone(),
        key.rsplit('.').next().unwrap_or(key).into(),
        error,
    )
}

/// A remedy for a name that is not among `known`: the nearest one, or else the list.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let mut known: Vec<&str> = known.into_iter().take(2000).collect();
    known.sort_unstable();
    let name: String = name.to_lowercase().chars().take(100).collect();
    let likeness = |other: &str| strsim::jaro_winkler(&name, &other.to_lowercase());
    match known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(nearest) if likeness(nearest) > 0.8 || known.len() > 40 => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("use one of {}", known.join(", ")),
        None => "define it first".into(),
    }
}
