//! Entries that `count` repeats, and the names that they go by.

use std::collections::HashMap;
use std::sync::Arc;

use super::document::{At, suggest};
use super::keys::MAX_FLEET;
use crate::units::Within;

const MAX_NAME: usize = 80;

/// One member of a fleet, or an entry by itself.
#[derive(Clone, Copy)]
pub struct Member {
    /// From 1.
    pub number: usize,
}

impl Member {
    pub const FIRST: Self = Self { number: 1 };

    pub fn fill(self, text: &str) -> String {
        text.replace("{n}", &self.number.to_string())
    }

    /// `first`, raised by `step` for each member before this one; `None` past 65535.
    pub fn raise(self, first: u16, step: u16) -> Option<u16> {
        u16::try_from(usize::from(first) + (self.number - 1) * usize::from(step)).ok()
    }
}

/// Names are parts of URLs and labels.
pub fn check_name(name: &str) -> Result<(), String> {
    if name.is_empty()
        || name.len() > MAX_NAME
        || name.trim() != name
        || name.chars().any(char::is_control)
    {
        return Err(format!(
            "a name must have 1 to {MAX_NAME} octets, with no control characters or outer spaces; \
             change it"
        ));
    }
    Ok(())
}

/// Things of one sort, by name. A name whose entry was wrong is known without a value, so that its
/// users are not blamed as well.
pub struct Registry<T> {
    what: &'static str,
    positions: HashMap<Arc<str>, usize>,
    values: Vec<Option<Arc<T>>>,
}

impl<T> Registry<T> {
    pub fn new(what: &'static str) -> Self {
        Self {
            what,
            positions: HashMap::new(),
            values: Vec::new(),
        }
    }

    /// Makes each member of the entry at `at` with `make`.
    pub fn add(
        &mut self,
        at: &At<'_>,
        name: Option<&str>,
        count: Option<Within<1, MAX_FLEET>>,
        mut make: impl FnMut(Member, Arc<str>) -> Option<T>,
    ) {
        let what = self.what;
        let count = count.map_or(1, |count| count.0);
        let Some(template) = at.require("name", name, what) else {
            // The rest of the entry may have errors of its own to tell.
            make(Member::FIRST, "".into());
            return;
        };
        if self.values.len() + count > MAX_FLEET {
            at.key("count").error(format!(
                "this makes more than the limit of {MAX_FLEET} {what}s; use fewer"
            ));
            return;
        }
        for member in (1..=count).map(|number| Member { number }) {
            let name: Arc<str> = member.fill(template).into();
            if let Err(message) = check_name(&name) {
                at.key("name").error(message);
            }
            let namesake = self.positions.insert(name.clone(), self.values.len());
            if namesake.is_some() {
                let remedy = if member.number > 1 && !template.contains("{n}") {
                    "put {n} in it"
                } else {
                    "rename one"
                };
                at.key("name")
                    .error(format!("two {what}s are named {name:?}; {remedy}"));
            }
            self.values.push(make(member, name).map(Arc::new));
        }
    }

    /// What `name` refers to; an error at `at` if it is unknown.
    pub fn find(&self, at: &At<'_>, name: &str) -> Option<&Arc<T>> {
        let Some(&position) = self.positions.get(name) else {
            // A suggestion is costly, and each member of a fleet would ask for it again.
            if !at.is_reported() {
                at.error(format!(
                    "no {} is named {name:?}; {}",
                    self.what,
                    suggest(name, self.positions.keys().map(|name| &**name))
                ));
            }
            return None;
        };
        self.values[position].as_ref()
    }

    pub fn values(&self) -> impl Iterator<Item = &Arc<T>> {
        self.values.iter().flatten()
    }

    pub fn into_values(self) -> Vec<Arc<T>> {
        self.values.into_iter().flatten().collect()
    }
}
