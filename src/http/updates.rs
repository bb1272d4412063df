//! Reads an array of point updates, all of it, before any is applied.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::error::ApiError;
use super::extract::Body;
use crate::config::{parse_hex, parse_value, suggest};
use crate::outstation::points::Update;
use crate::outstation::table::{Point, PointTable};
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::Stamp;
use crate::units::choose;

/// Text that is borrowed from the body where it has no escapes.
#[derive(Deserialize)]
struct BorrowedText<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "an object such as {\"name\": \"voltage\", \"value\": 230}"
)]
pub struct PostedPoint<'a> {
    #[serde(borrow)]
    r#type: Option<BorrowedText<'a>>,
    index: Option<u16>,
    name: Option<BorrowedText<'a>>,
    value: Option<Json>,
    flags: Option<Vec<BorrowedText<'a>>>,
    time: Option<BorrowedText<'a>>,
    /// A listing has these, and may be posted back as it is.
    #[serde(rename = "unit")]
    _unit: Option<IgnoredAny>,
    #[serde(rename = "frozen")]
    _frozen: Option<IgnoredAny>,
}

/// Why an entry cannot be applied.
#[derive(Debug, thiserror::Error)]
pub enum EntryError {
    #[error("type {0}")]
    UnknownType(String),
    #[error("no point is named {name:?}; {suggestion}")]
    UnknownName { name: String, suggestion: String },
    #[error("give `name`, or both `type` and `index`")]
    Unidentified,
    #[error("the name is that of {0}, which `type` or `index` contradicts")]
    Contradiction(PointId),
    #[error("there is no {0}")]
    NoSuchPoint(PointId),
    #[error("{0} is calculated; update its inputs, or force it")]
    Calculated(PointId),
    #[error("{point}: {cause}")]
    BadField { point: String, cause: FieldError },
}

/// What is wrong with an entry's value, flags or time.
#[derive(Debug, thiserror::Error)]
pub enum FieldError {
    #[error("`value` is required")]
    NoValue,
    #[error("the number is too large")]
    TooLarge,
    #[error("use text, or {{\"hex\": \"01ff\"}}")]
    NoHex,
    #[error("the value must be {0}")]
    WrongShape(&'static str),
    #[error("{name:?} is not one of its flags; {suggestion}")]
    UnknownFlag { name: String, suggestion: String },
    /// In the words of the parser that refused it.
    #[error("{0}")]
    Unreadable(String),
}

fn unreadable(cause: impl ToString) -> FieldError {
    FieldError::Unreadable(cause.to_string())
}

/// What `convert` makes of each entry of the body, or an error that names the first bad one.
pub fn parse<T>(
    body: &Body,
    convert: impl Fn(&PostedPoint<'_>) -> Result<T, EntryError>,
) -> Result<Vec<T>, ApiError> {
    const SHAPE: &str = "a JSON array of points";
    let entries: Vec<PostedPoint<'_>> = match body.parse(SHAPE) {
        Ok(entries) => entries,
        Err(error) => {
            // Only now is the body read again entry by entry, to say which is at fault.
            let raw_entries: Vec<&RawValue> = body.parse(SHAPE)?;
            for (position, raw) in raw_entries.into_iter().enumerate() {
                if let Err(cause) = serde_json::from_str::<PostedPoint<'_>>(raw.get()) {
                    return Err(ApiError::in_entry(position, cause));
                }
            }
            return Err(error);
        }
    };
    entries
        .iter()
        .enumerate()
        .map(|(position, entry)| {
            convert(entry).map_err(|cause| ApiError::in_entry(position, cause))
        })
        .collect()
}

impl PostedPoint<'_> {
    pub fn point<'t>(&self, table: &'t PointTable) -> Result<(PointId, &'t Point), EntryError> {
        let kind = self.kind()?;
        let id = match (&self.name, kind, self.index) {
            (Some(BorrowedText(name)), ..) => find_named(table, name)?,
            (None, Some(kind), Some(index)) => PointId::new(kind, index),
            _ => return Err(EntryError::Unidentified),
        };
        if kind.is_some_and(|kind| kind != id.kind)
            || self.index.is_some_and(|index| index != id.index)
        {
            return Err(EntryError::Contradiction(id));
        }
        let (_, point) = table.find(id).ok_or(EntryError::NoSuchPoint(id))?;
        Ok((id, point))
    }

    pub fn update(&self, table: &PointTable) -> Result<Update, EntryError> {
        let update = self.reading(table)?;
        if table.wiring.calculations.gives(update.id) {
            return Err(EntryError::Calculated(update.id));
        }
        Ok(update)
    }

    /// What the entry gives for its point, whether or not that takes updates.
    pub fn reading(&self, table: &PointTable) -> Result<Update, EntryError> {
        let (id, point) = self.point(table)?;
        self.update_of(id, point).map_err(|cause| {
            let point = match &point.name {
                Some(name) => format!("{name} ({id})"),
                None => id.to_string(),
            };
            EntryError::BadField { point, cause }
        })
    }

    fn kind(&self) -> Result<Option<Kind>, EntryError> {
        let Some(BorrowedText(name)) = &self.r#type else {
            return Ok(None);
        };
        let kinds = Kind::points()
            .filter(|&kind| kind != Kind::FrozenCounter)
            .map(|kind| (kind, kind.name()));
        match choose(name, kinds) {
            Ok(kind) => Ok(Some(kind)),
            Err(cause) => Err(EntryError::UnknownType(cause)),
        }
    }

    fn update_of(&self, id: PointId, point: &Point) -> Result<Update, FieldError> {
        Ok(Update {
            id,
            value: Some(self.value(id.kind, point)?),
            flags: self.flags(id.kind)?,
            stamp: self.stamp()?,
            is_event: false,
        })
    }

    fn value(&self, kind: Kind, point: &Point) -> Result<Value, FieldError> {
        let scale = Some(point.scale).filter(|scale| *scale != 1.0);
        let parse =
            |text: &str| parse_value(kind, text, scale, point.spec.rollover).map_err(unreadable);
        let value = self.value.as_ref().ok_or(FieldError::NoValue)?;
        match (value, kind) {
            (Json::Number(number), _) if kind.is_analog() => number
                .as_f64()
                .map(Value::Number)
                .ok_or(FieldError::TooLarge),
            (Json::Bool(on), _) if kind.is_state() => Ok(Value::Number(Value::state(kind, *on))),
            (Json::Number(number), _) if kind != Kind::OctetString => parse(&number.to_string()),
            (Json::String(text), Kind::OctetString | Kind::DoubleBitInput) => parse(text),
            (Json::Object(object), Kind::OctetString) if object.len() == 1 => {
                let hex = object.get("hex").and_then(Json::as_str);
                parse_hex(hex.ok_or(FieldError::NoHex)?).map_err(unreadable)
            }
            (_, Kind::OctetString) => Err(FieldError::WrongShape("text, or {\"hex\": \"01ff\"}")),
            _ if kind.is_state() => Err(FieldError::WrongShape("true or false")),
            _ => Err(FieldError::WrongShape("a number")),
        }
    }

    fn flags(&self, kind: Kind) -> Result<Flags, FieldError> {
        let Some(names) = &self.flags else {
            return Ok(Flags::ONLINE);
        };
        let mut flags = Flags::default();
        for BorrowedText(name) in names {
            let Some(flag) = Flags::from_name(kind, name) else {
                return Err(FieldError::UnknownFlag {
                    name: name.to_string(),
                    suggestion: suggest(name, Flags::vocabulary(kind)),
                });
            };
            flags = flags | flag;
        }
        Ok(flags)
    }

    fn stamp(&self) -> Result<Option<Stamp>, FieldError> {
        let Some(BorrowedText(text)) = &self.time else {
            return Ok(None);
        };
        let time = text.parse().map_err(unreadable)?;
        Ok(Some(Stamp::supplied(time)))
    }
}

fn find_named(table: &PointTable, name: &str) -> Result<PointId, EntryError> {
    table.named(name).ok_or_else(|| {
        let names = table
            .iter()
            .filter_map(|(_, _, point)| point.name.as_deref());
        EntryError::UnknownName {
            name: name.into(),
            suggestion: suggest(name, names),
        }
    })
}
