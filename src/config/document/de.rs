//! Feeds a tree to serde. Serde stops at the first error, so a key that fails is reported, set aside, and the rest
//! is read again, until everything wrong has been told.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use super::{Data, FilePosition, Node, Problems, suggest};
use crate::config::scalars::{boolean, integer};

pub(super) fn join(path: &str, key: &str) -> String {
    if path.is_empty() {
        key.into()
    } else {
        format!("{path}.{key}")
    }
}

pub(super) fn read<T: DeserializeOwned>(
    node: &Arc<Node>,
    path: &str,
    problems: &Problems,
) -> Option<T> {
    let mut skipped = HashSet::new();
    loop {
        let error = match T::deserialize(NodeDeserializer {
            node,
            path: path.into(),
            skipped: &skipped,
            problems,
        }) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let (place, key) = error
            .at
            .as_ref()
            .map_or((&node.place, path), |at| (&at.place, &at.path));
        if !error.message.is_empty() {
            problems.error(place, key, error.message);
        }
        if !skipped.insert(error.at?.entry) || problems.is_full() {
            return None;
        }
    }
}

#[derive(Debug)]
struct Location {
    place: FilePosition,
    path: String,
    /// The identity of the map value to set aside.
    entry: usize,
}

#[derive(Debug)]
struct ReadError {
    /// Empty if the cause has been reported already.
    message: String,
    missing: Option<&'static str>,
    at: Option<Box<Location>>,
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ReadError {}

impl de::Error for ReadError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self {
            message: message.to_string(),
            missing: None,
            at: None,
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self {
            missing: Some(field),
            ..Self::custom(format_args!("`{field}` is required here; add it"))
        }
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::custom(format_args!(
            "{variant:?} is not a choice here; {}",
            suggest(variant, expected.iter().copied())
        ))
    }
}

#[derive(Clone)]
struct NodeDeserializer<'a> {
    node: &'a Arc<Node>,
    path: String,
    skipped: &'a HashSet<usize>,
    problems: &'a Problems,
}

fn identity(node: &Arc<Node>) -> usize {
    Arc::as_ptr(node) as usize
}

impl<'a> NodeDeserializer<'a> {
    fn expected(&self, wanted: &str) -> ReadError {
        let found = match (&self.node.data, self.node.text()) {
            (_, Some(text)) => format!("{:?}", text.chars().take(60).collect::<String>()),
            (Data::List(_), _) => "a list".into(),
            (Data::Null, _) => "nothing".into(),
            _ => "a group of keys".into(),
        };
        de::Error::custom(format_args!("found {found}; write {wanted}"))
    }

    fn number(&self) -> Option<f64> {
        let number = match &self.node.data {
            Data::Number(number, _) => Some(*number),
            Data::Text(text) => integer(text.trim())
                .map(|whole| whole as f64)
                .or(text.trim().parse().ok()),
            _ => None,
        };
        number.filter(|number| number.is_finite())
    }

    fn entries(self, keep: impl Fn(&str) -> bool) -> Entries<'a> {
        let wanted = |(key, node): &&(String, Arc<Node>)| {
            keep(key) && node.data != Data::Null && !self.skipped.contains(&identity(node))
        };
        Entries {
            rest: self.node.entries().iter().filter(wanted).rev().collect(),
            parent: self,
        }
    }
}

macro_rules! whole_numbers {
    ($($method:ident $type:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
            let (least, most) = ((<$type>::MIN as f64).max(-9e15), (<$type>::MAX as f64).min(9e15));
            match self.number().filter(|number| number.fract() == 0.0) {
                Some(number) if (least..=most).contains(&number) => visitor.visit_i64(number as i64),
                Some(_) => Err(self.expected(&format!("a whole number from {least} to {most}"))),
                None => Err(self.expected("a whole number")),
            }
        }
    )*};
}

impl<'de> de::Deserializer<'de> for NodeDeserializer<'_> {
    type Error = ReadError;

    whole_numbers! { deserialize_u8 u8, deserialize_u16 u16, deserialize_u32 u32, deserialize_u64 u64, deserialize_i64 i64, }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 f32 char str string bytes byte_buf unit unit_struct newtype_struct tuple tuple_struct identifier
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_str(
            self.node
                .text()
                .ok_or_else(|| self.expected("a single value"))?,
        )
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_bool(
            self.node
                .text()
                .and_then(boolean)
                .ok_or_else(|| self.expected("true or false"))?,
        )
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_f64(
            self.number()
                .ok_or_else(|| self.expected("a number, such as 0.5"))?,
        )
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_some(self)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_unit()
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        let items = if let Data::List(items) = &self.node.data {
            items
        } else {
            std::slice::from_ref(self.node)
        };
        visitor.visit_seq(Items {
            rest: items.iter(),
            parent: self,
        })
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.node.data {
            Data::Map(_) => visitor.visit_map(self.entries(|_| true)),
            _ => Err(self.expected("a group of keys")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ReadError> {
        let node = self.node;
        if !matches!(node.data, Data::Map(_)) {
            return Err(self.expected(&format!(
                "a group of keys, such as {{ {}: ... }}",
                fields.first().unwrap_or(&"key")
            )));
        }
        for (key, value) in node
            .entries()
            .iter()
            .filter(|(key, _)| !fields.contains(&key.as_str()))
        {
            let message = format!("unknown key; {}", suggest(key, fields.iter().copied()));
            self.problems
                .error(&value.place, &join(&self.path, key), message);
        }
        visitor
            .visit_map(self.entries(|key| fields.contains(&key)))
            .map_err(|mut error| {
                if error
                    .missing
                    .take()
                    .is_some_and(|field| node.get(field).is_some())
                {
                    error.message.clear();
                }
                error
            })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ReadError> {
        match (self.node.text(), self.node.entries()) {
            (Some(text), _) => visitor.visit_enum(StrDeserializer::new(text)),
            (None, [(_, only)]) if self.skipped.contains(&identity(only)) => {
                Err(de::Error::custom(""))
            }
            (None, [_]) => visitor.visit_enum(MapAccessDeserializer::new(self.entries(|_| true))),
            _ => Err(self.expected(&format!("exactly one of {}", variants.join(", ")))),
        }
    }
}

struct Items<'a> {
    parent: NodeDeserializer<'a>,
    rest: std::slice::Iter<'a, Arc<Node>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = ReadError;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, ReadError> {
        self.rest
            .next()
            .map(|node| {
                seed.deserialize(NodeDeserializer {
                    node,
                    ..self.parent.clone()
                })
            })
            .transpose()
    }
}

struct Entries<'a> {
    parent: NodeDeserializer<'a>,
    /// In reverse, so that the next is last.
    rest: Vec<&'a (String, Arc<Node>)>,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = ReadError;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, ReadError> {
        self.rest
            .last()
            .map(|(key, _)| seed.deserialize(StrDeserializer::new(key)))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, ReadError> {
        let (key, node) = self
            .rest
            .pop()
            .ok_or_else(|| de::Error::custom("a value is missing"))?;
        let path = || join(&self.parent.path, key);
        seed.deserialize(NodeDeserializer {
            node,
            path: path(),
            skipped: self.parent.skipped,
            problems: self.parent.problems,
        })
        .map_err(|mut error| {
            error.at.get_or_insert_with(|| {
                Box::new(Location {
                    place: node.place.clone(),
                    path: path(),
                    entry: identity(node),
                })
            });
            error
        })
    }
}
