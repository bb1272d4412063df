//! Feeds a tree to serde. Serde stops at the first error, so a key that fails is reported, set
//! aside, and the rest is read again, until everything wrong has been told.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Visitor};

use super::{Data, FilePosition, Node, NodeId, Problems, suggest};
use crate::config::scalars::{boolean, integer};

/// Numbers are held as `f64`, in which every whole number up to this is exact.
const MAX_EXACT: f64 = 9e15;
/// The characters of a wrong value that a message quotes.
const MAX_QUOTED: usize = 60;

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
        let deserializer = NodeDeserializer {
            node,
            path: path.into(),
            skipped: &skipped,
            problems,
        };
        let ReadError { cause, culprit } = match T::deserialize(deserializer) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let Some(culprit) = culprit else {
            // The value is wrong as a whole, so there is nothing to set aside.
            cause.report(&node.place, path, problems);
            return None;
        };
        cause.report(&culprit.node.place, &culprit.path, problems);
        let is_progress = skipped.insert(culprit.node.id());
        if !is_progress || problems.is_full() {
            return None;
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
struct ReadError {
    cause: ReadCause,
    culprit: Option<Culprit>,
}

/// The innermost key whose value failed, which is the one to set aside.
#[derive(Debug)]
struct Culprit {
    node: Arc<Node>,
    path: String,
}

#[derive(Debug, thiserror::Error)]
enum ReadCause {
    #[error("{0}")]
    Wrong(String),
    /// Serde misses a key. The group that it belongs to decides whether it is really absent.
    #[error("`{0}` is required here; add it")]
    Missing(&'static str),
    /// It follows from a key that was reported and set aside.
    #[error("reported already")]
    Reported,
}

impl ReadCause {
    fn report(&self, place: &FilePosition, path: &str, problems: &Problems) {
        if !matches!(self, Self::Reported) {
            problems.error(place, path, self.to_string());
        }
    }
}

impl From<ReadCause> for ReadError {
    fn from(cause: ReadCause) -> Self {
        Self {
            cause,
            culprit: None,
        }
    }
}

impl de::Error for ReadError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        ReadCause::Wrong(message.to_string()).into()
    }

    fn missing_field(field: &'static str) -> Self {
        ReadCause::Missing(field).into()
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
    skipped: &'a HashSet<NodeId>,
    problems: &'a Problems,
}

impl<'a> NodeDeserializer<'a> {
    fn expected(&self, wanted: &str) -> ReadError {
        let found = match (&self.node.data, self.node.text()) {
            (_, Some(text)) => format!("{:?}", text.chars().take(MAX_QUOTED).collect::<String>()),
            (Data::List(_), _) => "a list".into(),
            (Data::Null, _) => "nothing".into(),
            _ => "a group of keys".into(),
        };
        de::Error::custom(format_args!("found {found}; write {wanted}"))
    }

    fn whole_number(&self, least: f64, most: f64) -> Result<i64, ReadError> {
        let least = least.max(-MAX_EXACT);
        let most = most.min(MAX_EXACT);
        match self.number().filter(|number| number.fract() == 0.0) {
            Some(number) if (least..=most).contains(&number) => Ok(number as i64),
            Some(_) => Err(self.expected(&format!("a whole number from {least} to {most}"))),
            None => Err(self.expected("a whole number")),
        }
    }

    /// Text counts too, since every cell of a CSV file is text.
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
            keep(key) && node.data != Data::Null && !self.skipped.contains(&node.id())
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
            visitor.visit_i64(self.whole_number(<$type>::MIN as f64, <$type>::MAX as f64)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for NodeDeserializer<'_> {
    type Error = ReadError;

    whole_numbers! {
        deserialize_u8 u8,
        deserialize_u16 u16,
        deserialize_u32 u32,
        deserialize_u64 u64,
        deserialize_i64 i64,
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 f32 char str string bytes byte_buf
        unit unit_struct newtype_struct tuple tuple_struct identifier
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.node.text() {
            Some(text) => visitor.visit_str(text),
            None => Err(self.expected("a single value")),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.node.text().and_then(boolean) {
            Some(value) => visitor.visit_bool(value),
            None => Err(self.expected("true or false")),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        match self.number() {
            Some(number) => visitor.visit_f64(number),
            None => Err(self.expected("a number, such as 0.5")),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_some(self)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        visitor.visit_unit()
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ReadError> {
        // One item by itself stands for a list of one.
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
        for (key, value) in node.entries() {
            if !fields.contains(&key.as_str()) {
                let message = format!("unknown key; {}", suggest(key, fields.iter().copied()));
                self.problems
                    .error(&value.place, &join(&self.path, key), message);
            }
        }
        let mut result = visitor.visit_map(self.entries(|key| fields.contains(&key)));
        if let Err(error) = &mut result
            && let ReadCause::Missing(field) = error.cause
        {
            // A key that is there, and yet missed, was set aside.
            error.cause = match node.get(field) {
                Some(_) => ReadCause::Reported,
                None => ReadCause::Wrong(error.cause.to_string()),
            };
        }
        result
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, ReadError> {
        match (self.node.text(), self.node.entries()) {
            (Some(text), _) => visitor.visit_enum(StrDeserializer::new(text)),
            (None, [(_, only)]) if self.skipped.contains(&only.id()) => {
                Err(ReadCause::Reported.into())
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
        let Some(node) = self.rest.next() else {
            return Ok(None);
        };
        let item = NodeDeserializer {
            node,
            ..self.parent.clone()
        };
        seed.deserialize(item).map(Some)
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
        let Some((key, _)) = self.rest.last() else {
            return Ok(None);
        };
        seed.deserialize(StrDeserializer::new(key)).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, ReadError> {
        let (key, node) = self
            .rest
            .pop()
            .ok_or_else(|| ReadCause::Wrong("a value is missing".into()))?;
        let path = || join(&self.parent.path, key);
        let mut result = seed.deserialize(NodeDeserializer {
            node,
            path: path(),
            ..self.parent
        });
        if let Err(error) = &mut result
            && error.culprit.is_none()
        {
            error.culprit = Some(Culprit {
                node: node.clone(),
                path: path(),
            });
        }
        result
    }
}
