//! The one YAML loader.
//!
//! serde_yaml gives the values but not their positions, so a first pass over the text lists those, in the order in
//! which the values will arrive. That pass also bounds the size of the tree before any alias is expanded.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use saphyr_parser::{Event, Parser};
use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::{Data, FilePosition, Node, Problems};

const MAX_VALUES: usize = 4_000_000;
const MAX_DEPTH: usize = 64;

/// Where a value starts, and a scalar's spelling.
#[derive(Clone, Default)]
struct Mark {
    line: usize,
    column: usize,
    spelling: Option<Arc<str>>,
}

pub fn parse(text: &str, file: &Arc<str>, problems: &Problems) -> Option<Arc<Node>> {
    let fail = |line: usize, cause: &str| {
        let place = FilePosition {
            file: file.clone(),
            line,
            ..FilePosition::default()
        };
        let nearby: String = text
            .lines()
            .take(line)
            .skip(line.saturating_sub(2))
            .collect();
        problems.error(&place, "", format!("{cause}; {}", remedy(&nearby)));
    };
    let marks = marks(text)
        .map_err(|(line, cause)| fail(line, &cause))
        .ok()?;
    let mut builder = TreeBuilder {
        marks: marks.into_iter(),
        file,
        problems,
    };
    let tree = (&mut builder).deserialize(serde_yaml::Deserializer::from_str(text));
    tree.map_err(|error| {
        fail(
            error.location().map_or(0, |at| at.line()),
            &error.to_string(),
        )
    })
    .ok()
}

fn remedy(line: &str) -> &'static str {
    if line.contains('\t') {
        "indent with spaces, not tabs"
    } else if line.contains(['\u{A0}', '“', '”', '‘', '’']) {
        "retype the non-breaking spaces and curly quotes on this line and the one before"
    } else if line.contains("{n}") || line.contains("{i}") {
        "put text that has {n} or {i} in quotes"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    }
}

fn marks(text: &str) -> Result<Vec<Mark>, (usize, String)> {
    let (mut marks, mut open, mut anchors) = (Vec::<Mark>::new(), Vec::new(), HashMap::new());
    let mut octets = 0;
    for event in Parser::new_from_str(text) {
        let (event, span) =
            event.map_err(|error| (error.marker().line(), error.info().to_string()))?;
        let (mark, start) = (
            Mark {
                line: span.start.line(),
                column: span.start.col(),
                spelling: None,
            },
            marks.len(),
        );
        let line = mark.line;
        match event {
            Event::Scalar(spelling, _, anchor, _) => {
                anchors.insert(anchor, start..start + 1);
                marks.push(Mark {
                    spelling: Some(spelling.into()),
                    ..mark
                });
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((anchor, start));
                marks.push(mark);
            }
            Event::SequenceEnd | Event::MappingEnd => {
                anchors.extend(open.pop().map(|(anchor, first)| (anchor, first..start)))
            }
            Event::Alias(anchor) => marks.extend_from_within(
                anchors
                    .get(&anchor)
                    .cloned()
                    .ok_or((line, "an alias contains itself".into()))?,
            ),
            _ => {}
        }
        octets += marks[start..]
            .iter()
            .map(|mark| mark.spelling.as_deref().map_or(0, str::len))
            .sum::<usize>();
        if marks.len() > MAX_VALUES
            || open.len() > MAX_DEPTH
            || octets as u64 > 4 * super::text::MAX_FILE
        {
            return Err((
                line,
                format!(
                    "the file expands past the limit of {MAX_VALUES} values or {MAX_DEPTH} levels"
                ),
            ));
        }
    }
    Ok(marks)
}

struct TreeBuilder<'a> {
    marks: std::vec::IntoIter<Mark>,
    file: &'a Arc<str>,
    problems: &'a Problems,
}

impl<'de> DeserializeSeed<'de> for &mut TreeBuilder<'_> {
    type Value = Arc<Node>;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Arc<Node>, D::Error> {
        let Mark {
            line,
            column,
            spelling,
        } = self.marks.next().unwrap_or_default();
        let place = FilePosition {
            file: self.file.clone(),
            line,
            column,
            cell: None,
        };
        Ok(Node::new(
            place,
            deserializer.deserialize_any(DataVisitor {
                builder: self,
                spelling,
            })?,
        ))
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
        Ok(Data::Number(
            value,
            self.spelling
                .map_or_else(|| value.to_string(), |spelling| spelling.to_string()),
        ))
    }

    fn visit_str<E>(self, value: &str) -> Result<Data, E> {
        Ok(Data::Text(value.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Data, A::Error> {
        std::iter::from_fn(|| items.next_element_seed(&mut *self.builder).transpose())
            .collect::<Result<_, _>>()
            .map(Data::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Data, A::Error> {
        let (mut entries, mut keys, mut merged) = (Vec::new(), HashSet::new(), Vec::new());
        while let Some(key) = map.next_key_seed(&mut *self.builder)? {
            let mut value = map.next_value_seed(&mut *self.builder)?;
            // A value is known by its key's line, which is where a reader looks for it.
            if let Some(node) = Arc::get_mut(&mut value) {
                node.place = key.place.clone();
            }
            let complain = |name, message| self.builder.problems.error(&key.place, name, message);
            match (key.text(), &value.data) {
                (None, _) => complain(
                    "",
                    "a key must be plain text; put text that has {n} or {i} in quotes",
                ),
                (Some("<<"), Data::Map(_)) => merged.push(value.clone()),
                (Some("<<"), Data::List(maps))
                    if maps.iter().all(|map| matches!(map.data, Data::Map(_))) =>
                {
                    merged.extend(maps.clone())
                }
                (Some("<<"), _) => complain(
                    "<<",
                    "only groups of keys can be merged; give an alias of one",
                ),
                (Some(name), _) if keys.insert(name.to_string()) => {
                    entries.push((name.to_string(), value.clone()))
                }
                (Some(name), _) => complain(name, "this key is a duplicate; remove one of the two"),
            }
        }
        entries.extend(
            merged
                .iter()
                .flat_map(|map| map.entries())
                .filter(|(key, _)| keys.insert(key.clone()))
                .cloned(),
        );
        Ok(Data::Map(entries))
    }
}
