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

impl FilePosition {
    pub fn whole_file(file: &Arc<str>) -> Self {
        Self::line(file, 0)
    }

    pub fn line(file: &Arc<str>, line: usize) -> Self {
        Self {
            file: file.clone(),
            line,
            ..Self::default()
        }
    }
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

/// A value of a file. Nodes are shared, as between a profile and the outstations that use it.
#[derive(Debug, PartialEq)]
pub struct Node {
    pub place: FilePosition,
    pub data: Data,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(usize);

impl Node {
    pub fn new(place: FilePosition, data: Data) -> Arc<Self> {
        Arc::new(Self { place, data })
    }

    /// Tells one node from another of the same content, for as long as it is alive.
    pub fn id(self: &Arc<Self>) -> NodeId {
        NodeId(Arc::as_ptr(self) as usize)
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
        let is_replaced = |key: &String| above.iter().any(|(other, _)| other == key);
        let mut entries: Vec<_> = below
            .iter()
            .filter(|(key, _)| !is_replaced(key))
            .cloned()
            .collect();
        for (key, node) in above {
            let merged = match base.get(key) {
                Some(under) => Self::merge(under, node),
                None => node.clone(),
            };
            entries.push((key.clone(), merged));
        }
        Self::new(over.place.clone(), Data::Map(entries))
    }

    /// The value on one line, as both YAML and JSON read it.
    pub fn flow(&self) -> String {
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        match &self.data {
            Data::Null => "null".into(),
            Data::Bool(value) => value.to_string(),
            Data::Number(number, _) => number.to_string(),
            Data::Text(text) => quoted(text),
            Data::List(items) => {
                let items: Vec<_> = items.iter().map(|item| item.flow()).collect();
                format!("[{}]", items.join(", "))
            }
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
