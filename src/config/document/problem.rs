//! What is wrong with a configuration, gathered so that all of it can be told at once.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt;

use super::FilePosition;

/// Reading stops here: by then the file has one fault many times over.
const MAX_ERRORS: usize = 200;
/// Bounds on the work of one suggestion: the names that are compared, and the characters of the
/// wrong one.
const MAX_CANDIDATES: usize = 2000;
const MAX_COMPARED: usize = 100;
/// The Jaro-Winkler likeness above which a name is taken for a misspelling of another.
const MISSPELLING: f64 = 0.8;
/// More names than this are not listed.
const MAX_LISTED: usize = 40;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub place: FilePosition,
    pub key: String,
    /// The cause and then the remedy.
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.place.file.to_string();
        if self.place.line > 0 {
            text += &format!(":{}", self.place.line);
        }
        let key = self.place.cell.as_deref().unwrap_or(&self.key);
        if !key.is_empty() {
            text += &format!(": {key}");
        }
        text += &format!(": {}", self.message);
        // The file's own text is quoted here, and must not start a line or drive a terminal.
        for character in text.chars() {
            if character.is_control() {
                write!(f, "{}", character.escape_default())?;
            } else {
                write!(f, "{character}")?;
            }
        }
        Ok(())
    }
}

/// Problems of one severity. Each key keeps only its first, since a fault in a fleet or a profile
/// is met many times.
#[derive(Debug, Default)]
struct ProblemList {
    told: Vec<Problem>,
    seen: HashSet<(FilePosition, String)>,
}

impl ProblemList {
    fn add(&mut self, place: &FilePosition, key: &str, message: String) {
        if self.is_full() {
            return;
        }
        let is_new = self.seen.insert(identity(place, key));
        if is_new {
            self.told.push(Problem {
                place: place.clone(),
                key: key.into(),
                message,
            });
        }
    }

    fn is_full(&self) -> bool {
        self.told.len() >= MAX_ERRORS
    }

    fn into_sorted(mut self) -> Vec<Problem> {
        self.told.sort();
        self.told
    }
}

/// Leaves out the path to the key, which differs between the users of one profile.
fn identity(place: &FilePosition, key: &str) -> (FilePosition, String) {
    let last_key = key.rsplit('.').next().unwrap_or(key);
    (place.clone(), last_key.into())
}

/// Every reader reports here and goes on, and `finish` then says whether the whole was right.
#[derive(Debug, Default)]
pub struct Problems {
    errors: RefCell<ProblemList>,
    warnings: RefCell<ProblemList>,
}

/// What was reported, in the order of the files.
pub struct Findings {
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Problems {
    pub fn error(&self, place: &FilePosition, key: &str, message: impl Into<String>) {
        self.errors.borrow_mut().add(place, key, message.into());
    }

    pub fn warn(&self, place: &FilePosition, key: &str, message: impl Into<String>) {
        self.warnings.borrow_mut().add(place, key, message.into());
    }

    pub fn has_error(&self, place: &FilePosition, key: &str) -> bool {
        self.is_full() || self.errors.borrow().seen.contains(&identity(place, key))
    }

    pub fn has_errors_in(&self, file: &str) -> bool {
        let errors = self.errors.borrow();
        errors.told.iter().any(|error| *error.place.file == *file)
    }

    pub fn is_full(&self) -> bool {
        self.errors.borrow().is_full()
    }

    pub fn finish(self) -> Findings {
        let was_cut_short = self.is_full();
        let mut errors = self.errors.into_inner().into_sorted();
        if was_cut_short && let Some(last) = errors.last() {
            errors.push(Problem {
                place: FilePosition::whole_file(&last.place.file),
                key: String::new(),
                message: format!("stopped after {MAX_ERRORS} errors"),
            });
        }
        let warnings = self.warnings.into_inner().into_sorted();
        Findings { errors, warnings }
    }
}

/// A remedy for a name that is not among `known`: the nearest one, or else the list.
pub fn suggest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let mut known: Vec<&str> = known.into_iter().take(MAX_CANDIDATES).collect();
    known.sort_unstable();
    let name: String = name.to_lowercase().chars().take(MAX_COMPARED).collect();
    let likeness = |other: &str| strsim::jaro_winkler(&name, &other.to_lowercase());
    let nearest = known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        Some(nearest) if likeness(nearest) > MISSPELLING || known.len() > MAX_LISTED => {
            format!("did you mean `{nearest}`?")
        }
        Some(_) => format!("use one of {}", known.join(", ")),
        None => "define it first".into(),
    }
}
