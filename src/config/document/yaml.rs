//! The one YAML loader.
//!
//! A file is parsed twice, on purpose. serde_yaml reads the values, and decides what is a number, a
//! boolean or null. But it cannot do three things that the messages need:
//!
//! - It gives a position only with an error, and stops at the first. Most faults here are found
//!   later, between entries (an unknown channel, an address used twice), and all are told at once,
//!   each with its line.
//! - It drops a number's spelling unless text is asked for, which is not known until profiles have
//!   been merged. A version `1.10` would become `1.1`.
//! - It limits how often aliases are followed, but not the size of what they expand to.
//!
//! So `marks` first lists positions and spellings with saphyr-parser, and bounds the size. Both
//! parsers meet the values in the order of the text, so the nth value takes the nth mark.
//! saphyr-parser alone would do, with scalars typed by hand, but reading the file with serde_yaml
//! is a requirement of the project.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::marks::{self, Mark, YamlError};
use super::{Data, FilePosition, Node, Problems};

/// The key whose value is a group, or a list of groups, to take further keys from.
const MERGE_KEY: &str = "<<";

/// `None` if the text is not YAML. A wrong key is reported and left out, and still gives a tree.
pub fn parse(text: &str, file: &Arc<str>, problems: &Problems) -> Option<Arc<Node>> {
    match build_tree(text, file, problems) {
        Ok(root) => Some(root),
        Err(YamlError { line, cause }) => {
            // A parser often notices a fault on the line after it.
            let nearby: String = text
                .lines()
                .take(line)
                .skip(line.saturating_sub(2))
                .collect();
            let message = format!("{cause}; {}", remedy(&nearby));
            problems.error(&FilePosition::line(file, line), "", message);
            None
        }
    }
}

fn build_tree(text: &str, file: &Arc<str>, problems: &Problems) -> Result<Arc<Node>, YamlError> {
    let mut builder = TreeBuilder {
        marks: marks::scan(text)?.into_iter(),
        file,
        problems,
    };
    let tree = builder.deserialize(serde_yaml::Deserializer::from_str(text));
    tree.map_err(|error| YamlError {
        line: error.location().map_or(0, |at| at.line()),
        cause: error.to_string(),
    })
}

fn remedy(line: &str) -> &'static str {
    if line.contains('\t') {
        "indent with spaces, not tabs"
    } else if line.contains(['\u{A0}', '“', '”', '‘', '’']) {
        "retype the non-breaking spaces and curly quotes on this line and the one before"
    } else if line.contains("{n}") || line.contains("{i}") {
        "put text that has {n} or {i} in quotes"
    } else if line.contains(": !") || line.contains(": `") {
        "put an expression that starts with ! or a backtick in quotes"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    }
}

/// Pairs each value from serde_yaml with the next mark.
struct TreeBuilder<'a> {
    marks: std::vec::IntoIter<Mark>,
    file: &'a Arc<str>,
    problems: &'a Problems,
}

impl<'de> DeserializeSeed<'de> for &mut TreeBuilder<'_> {
    type Value = Arc<Node>;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Arc<Node>, D::Error> {
        // An empty file has a null, and no mark for it.
        let mark = self.marks.next().unwrap_or_default();
        let place = FilePosition {
            file: self.file.clone(),
            line: mark.line,
            column: mark.column,
            cell: None,
        };
        let data = deserializer.deserialize_any(DataVisitor {
            builder: self,
            spelling: mark.spelling,
        })?;
        Ok(Node::new(place, data))
    }
}

struct DataVisitor<'a, 'b> {
    builder: &'a mut TreeBuilder<'b>,
    spelling: Option<Arc<str>>,
}

impl<'de> Visitor<'de> for DataVisitor<'_, '_> {
    type Value = Data;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a plain value, a list or a group of keys")
    }

    fn visit_unit<E>(self) -> Result<Data, E> {
        Ok(Data::Null)
    }

    fn visit_none<E>(self) -> Result<Data, E> {
        Ok(Data::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Data, E> {
        Ok(Data::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Data, E> {
        self.visit_f64(value as f64)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Data, E> {
        self.visit_f64(value as f64)
    }

    fn visit_u128<E: de::Error>(self, value: u128) -> Result<Data, E> {
        self.visit_f64(value as f64)
    }

    fn visit_f64<E>(self, value: f64) -> Result<Data, E> {
        let spelling = match self.spelling {
            Some(spelling) => spelling.to_string(),
            None => value.to_string(),
        };
        Ok(Data::Number(value, spelling))
    }

    fn visit_str<E>(self, value: &str) -> Result<Data, E> {
        Ok(Data::Text(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Data, A::Error> {
        let mut list = Vec::new();
        while let Some(item) = items.next_element_seed(&mut *self.builder)? {
            list.push(item);
        }
        Ok(Data::List(list))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let mut group = MapBuilder::default();
        while let Some(key) = map.next_key_seed(&mut *self.builder)? {
            let mut value = map.next_value_seed(&mut *self.builder)?;
            // A value is known by its key's line, which is where a reader looks for it.
            if let Some(node) = Arc::get_mut(&mut value) {
                node.place = key.place.clone();
            }
            if let Err(fault) = group.add(&key, value) {
                let name = key.text().unwrap_or_default();
                self.builder
                    .problems
                    .error(&key.place, name, fault.to_string());
            }
        }
        Ok(group.finish())
    }
}

#[derive(Debug, thiserror::Error)]
enum KeyFault {
    #[error("a key must be plain text; put text that has {{n}} or {{i}} in quotes")]
    NotText,
    #[error("only groups of keys can be merged; give an alias of one")]
    NotMergeable,
    #[error("this key is a duplicate; remove one of the two")]
    Duplicate,
}

#[derive(Default)]
struct MapBuilder {
    entries: Vec<(String, Arc<Node>)>,
    keys: HashSet<String>,
    merged: Vec<Arc<Node>>,
}

impl MapBuilder {
    fn add(&mut self, key: &Node, value: Arc<Node>) -> Result<(), KeyFault> {
        match key.text() {
            None => Err(KeyFault::NotText),
            Some(MERGE_KEY) => self.merge(&value),
            Some(name) if self.keys.contains(name) => Err(KeyFault::Duplicate),
            Some(name) => {
                self.push(name, value);
                Ok(())
            }
        }
    }

    fn push(&mut self, name: &str, value: Arc<Node>) {
        self.keys.insert(name.into());
        self.entries.push((name.into(), value));
    }

    fn merge(&mut self, value: &Arc<Node>) -> Result<(), KeyFault> {
        let maps = match &value.data {
            Data::List(items) => items,
            _ => std::slice::from_ref(value),
        };
        if !maps.iter().all(|map| matches!(map.data, Data::Map(_))) {
            return Err(KeyFault::NotMergeable);
        }
        self.merged.extend_from_slice(maps);
        Ok(())
    }

    /// The group's own keys win over merged ones, and an earlier merge over a later one.
    fn finish(mut self) -> Data {
        let merged = std::mem::take(&mut self.merged);
        for (name, value) in merged.iter().flat_map(|map| map.entries()) {
            if !self.keys.contains(name) {
                self.push(name, value.clone());
            }
        }
        Data::Map(self.entries)
    }
}
