//! The tree.

use std::sync::Arc;

/// Where a value was written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FilePosition {
    pub file: Arc<str>,
    /// From 1; 0 for the file as a whole.
    pub line: usize,
    pub column: usize,
    /// In a CSV file, the row and column in words, which stand in for a key.
    pub cell: Option<Arc<str>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    Null,
    Bool(bool),
    /// With its spelling, for where text is wanted: a version 1.10 is not 1.1.
    Number(f64, String),
    Text(String),
    List(Vec<Arc<Node>>),
    Map(Vec<(String, Arc<Node>)>),
}

#[derive(Debug, PartialEq)]
pub struct Node {
    pub place: FilePosition,
    pub data: Data,
}

impl Node {
    pub fn new(place: FilePosition, data: Data) -> Arc<Self> {
        Arc::new(Self { place, data })
    }

    pub fn entries(&self) -> &[(String, Arc<Self>)] {
        if let Data::Map(entries) = &self.data {
            entries
        } else {
            &[]
        }
    }

    /// A key with no value counts as absent.
    pub fn get(&self, key: &str) -> Option<&Arc<Self>> {
        self.entries()
            .iter()
            .find(|(name, node)| name == key && node.data != Data::Null)
            .map(|(_, node)| node)
    }

    /// Any scalar, as it was written.
    pub fn text(&self) -> Option<&str> {
        match &self.data {
            Data::Bool(value) => Some(if *value { "true" } else { "false" }),
            Data::Number(_, text) | Data::Text(text) => Some(text),
            _ => None,
        }
    }

    /// `over` laid on `base`, map by map; anything else replaces.
    pub fn merge(base: &Arc<Self>, over: &Arc<Self>) -> Arc<Self> {
        let (Data::Map(below), Data::Map(above)) = (&base.data, &over.data) else {
            return over.clone();
        };
        let kept = below
            .iter()
            .filter(|(key, _)| above.iter().all(|(other, _)| other != key))
            .cloned();
        let laid = above.iter().map(|(key, node)| {
            (
                key.clone(),
                base.get(key)
                    .map_or(node.clone(), |under| Self::merge(under, node)),
            )
        });
        Self::new(over.place.clone(), Data::Map(kept.chain(laid).collect()))
    }

    /// The value on one line, as both YAML and JSON read it.
    pub fn flow(&self) -> String {
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        match &self.data {
            Data::Null => "null".into(),
            Data::Bool(value) => value.to_string(),
            Data::Number(number, _) => number.to_string(),
            Data::Text(text) => quoted(text),
            Data::List(items) => format!(
                "[{}]",
                items
                    .iter()
                    .map(|item| item.flow())
                    .collect::<Vec<_>>()
                    .join(", ")
            ),
            Data::Map(entries) => {
                let entries: Vec<_> = entries
                    .iter()
                    .map(|(key, node)| format!("{}: {}", quoted(key), node.flow()))
                    .collect();
                format!("{{{}}}", entries.join(", "))
            }
        }
    }
}
