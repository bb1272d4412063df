//! A position in a document, from which to read, descend and complain.

use std::fmt::Display;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::{Data, Node, Problems, de};

/// A value, the path of keys that leads to it, and where to report what is wrong with it.
///
/// Readers do not stop at an error. They report it here and return `None`, so `None` means "absent,
/// or reported already", and a caller adds no error of its own. A reader with several keys reads
/// them all before its first `?`, so that each has its say.
#[derive(Clone)]
pub struct At<'a> {
    /// For a key that is absent, a null in its parent's place.
    pub node: Arc<Node>,
    pub path: String,
    pub problems: &'a Problems,
}

impl<'a> At<'a> {
    pub fn root(node: Arc<Node>, problems: &'a Problems) -> Self {
        Self {
            node,
            path: String::new(),
            problems,
        }
    }

    pub fn exists(&self) -> bool {
        self.node.data != Data::Null
    }

    pub fn has(&self, key: &str) -> bool {
        self.node.get(key).is_some()
    }

    pub fn key(&self, key: &str) -> Self {
        let node = self
            .node
            .get(key)
            .cloned()
            .unwrap_or_else(|| Node::new(self.node.place.clone(), Data::Null));
        Self {
            node,
            path: de::join(&self.path, key),
            problems: self.problems,
        }
    }

    /// The same position, with another value in it.
    pub fn with(&self, node: Arc<Node>) -> Self {
        Self {
            node,
            ..self.clone()
        }
    }

    /// The same group, without any but these keys.
    pub fn only(&self, keys: &[&str]) -> Self {
        let Data::Map(entries) = &self.node.data else {
            return self.clone();
        };
        let kept = entries
            .iter()
            .filter(|(key, _)| keys.contains(&key.as_str()))
            .cloned()
            .collect();
        self.with(Node::new(self.node.place.clone(), Data::Map(kept)))
    }

    /// The items of a list; none if the key is absent.
    pub fn items(&self) -> Vec<Self> {
        let item = |(n, node): (usize, &Arc<Node>)| Self {
            node: node.clone(),
            path: format!("{}[{n}]", self.path),
            problems: self.problems,
        };
        match &self.node.data {
            Data::List(items) => items.iter().enumerate().map(item).collect(),
            Data::Null => Vec::new(),
            _ => {
                self.error("expected a list; start each entry on its own line with `- `");
                Vec::new()
            }
        }
    }

    /// Reads the value and reports everything that is wrong with it. A key that is wrong is read as
    /// absent.
    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        de::read(&self.node, &self.path, self.problems)
    }

    /// `value`, after complaining if that is because `key` is absent rather than wrong.
    pub fn require<T>(&self, key: &str, value: Option<T>, example: &str) -> Option<T> {
        if !self.has(key) {
            self.key(key).error(format!(
                "this key is required; add one such as `{key}: {example}`"
            ));
        }
        value
    }

    /// Complains of each of `keys` that is present.
    pub fn forbid(&self, keys: &[&str], reason: &str) {
        for key in keys {
            if self.has(key) {
                self.key(key).error(format!("{reason}; remove it"));
            }
        }
    }

    /// Complains if more than one of `keys` is present.
    pub fn at_most_one_of(&self, keys: &[&'static str]) -> Option<&'static str> {
        let mut present = keys.iter().filter(|key| self.has(key));
        let first = present.next()?;
        if let Some(second) = present.next() {
            self.key(second)
                .error(format!("this cannot go with `{first}`; keep one of them"));
            return None;
        }
        Some(first)
    }

    /// The one of `keys` that is present.
    pub fn one_of(&self, keys: &[&'static str]) -> Option<&'static str> {
        if !keys.iter().any(|key| self.has(key)) {
            self.key(keys[0])
                .error(format!("one of {} is required; add one", keys.join(", ")));
        }
        self.at_most_one_of(keys)
    }

    /// The value, or `None` after reporting the error here.
    pub fn check<T>(&self, result: Result<T, impl Display>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(error) => {
                self.error(error.to_string());
                None
            }
        }
    }

    /// An error has been reported here already.
    pub fn is_reported(&self) -> bool {
        self.problems.has_error(&self.node.place, &self.path)
    }

    pub fn error(&self, message: impl Into<String>) {
        self.problems.error(&self.node.place, &self.path, message);
    }

    pub fn warn(&self, message: impl Into<String>) {
        self.problems.warn(&self.node.place, &self.path, message);
    }
}
