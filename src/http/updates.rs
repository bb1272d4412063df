//! Reads an array of point updates, all of it, before any is applied.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::error::{ApiError, Body};
use crate::config::{parse_hex, parse_value, suggest};
use crate::outstation::points::Update;
use crate::outstation::table::{Point, PointTable};
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::Stamp;
use crate::units::choose;

/// Text that is borrowed from the body where it has no escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "an object such as {\"name\": \"voltage\", \"value\": 230}"
)]
pub struct Entry<'a> {
    #[serde(borrow)]
    r#type: Option<Text<'a>>,
    index: Option<u16>,
    name: Option<Text<'a>>,
    value: Option<Json>,
    flags: Option<Vec<Text<'a>>>,
    time: Option<Text<'a>>,
    /// A listing has these, and may be posted back as it is.
    #[serde(rename = "unit")]
    _unit: Option<IgnoredAny>,
    #[serde(rename = "frozen")]
    _frozen: Option<IgnoredAny>,
}

/// What `convert` makes of each entry of the body, or an error that names the first bad one.
pub fn parse<T>(
    body: &Body,
    convert: impl Fn(&Entry<'_>) -> Result<T, String>,
) -> Result<Vec<T>, ApiError> {
    const SHAPE: &str = "a JSON array of points";
    let entries: Vec<Entry<'_>> = body.parse(SHAPE).or_else(|error| {
        // Only now is the body read again entry by entry, to say which is at fault.
        for (position, raw) in body.parse::<Vec<&RawValue>>(SHAPE)?.into_iter().enumerate() {
            serde_json::from_str::<Entry<'_>>(raw.get())
                .map_err(|error| ApiError::in_entry(position, &error.to_string()))?;
        }
        Err(error)
    })?;
    entries
        .iter()
        .enumerate()
        .map(|(position, entry)| {
            convert(entry).map_err(|cause| ApiError::in_entry(position, &cause))
        })
        .collect()
}

impl Entry<'_> {
    pub fn point<'t>(&self, table: &'t PointTable) -> Result<(PointId, &'t Point), String> {
        let kinds = Kind::points()
            .filter(|&kind| kind != Kind::FrozenCounter)
            .map(|kind| (kind, kind.name()));
        let kind = self
            .r#type
            .as_ref()
            .map(|name| choose(&name.0, kinds).map_err(|cause| format!("type {cause}")))
            .transpose()?;
        let id = match (&self.name, kind, self.index) {
            (Some(Text(name)), ..) => table.named(name).ok_or_else(|| {
                format!(
                    "no point is named {name:?}; {}",
                    suggest(
                        name,
                        table
                            .iter()
                            .filter_map(|(_, _, point)| point.name.as_deref())
                    )
                )
            })?,
            (None, Some(kind), Some(index)) => PointId::new(kind, index),
            _ => return Err("give `name`, or both `type` and `index`".into()),
        };
        if kind.is_some_and(|kind| kind != id.kind)
            || self.index.is_some_and(|index| index != id.index)
        {
            return Err(format!(
                "the name is that of {id}, which `type` or `index` contradicts"
            ));
        }
        table
            .find(id)
            .map(|(_, point)| (id, point))
            .ok_or_else(|| format!("there is no {id}"))
    }

    pub fn update(&self, table: &PointTable) -> Result<Update, String> {
        let (id, point) = self.point(table)?;
        let about = |cause: String| {
            point.name.as_ref().map_or_else(
                || format!("{id}: {cause}"),
                |name| format!("{name} ({id}): {cause}"),
            )
        };
        let value = self.value(id.kind, point).map_err(about)?;
        let flag = |all, Text(name): &Text<'_>| {
            let unknown = || {
                about(format!(
                    "{name:?} is not one of its flags; {}",
                    suggest(name, Flags::vocabulary(id.kind))
                ))
            };
            Flags::from_name(id.kind, name)
                .map(|flag| all | flag)
                .ok_or_else(unknown)
        };
        let flags = self.flags.as_ref().map_or(Ok(Flags::ONLINE), |names| {
            names.iter().try_fold(Flags::default(), flag)
        })?;
        let time = self
            .time
            .as_ref()
            .map(|time| time.0.parse().map_err(about))
            .transpose()?;
        Ok(Update {
            id,
            value: Some(value),
            flags,
            stamp: time.map(Stamp::supplied),
            is_event: false,
        })
    }

    fn value(&self, kind: Kind, point: &Point) -> Result<Value, String> {
        let parse = |text: &str| {
            parse_value(
                kind,
                text,
                Some(point.scale).filter(|scale| *scale != 1.0),
                point.spec.rollover,
            )
        };
        match (self.value.as_ref().ok_or("`value` is required")?, kind) {
            (Json::Number(number), _) if kind.is_analog() => number
                .as_f64()
                .map(Value::Number)
                .ok_or("the number is too large".into()),
            (Json::Bool(on), _) if kind.is_state() => Ok(Value::Number(Value::state(kind, *on))),
            (Json::Number(number), _) if kind != Kind::OctetString => parse(&number.to_string()),
            (Json::String(text), Kind::OctetString | Kind::DoubleBitInput) => parse(text),
            (Json::Object(object), Kind::OctetString) if object.len() == 1 => parse_hex(
                object
                    .get("hex")
                    .and_then(Json::as_str)
                    .ok_or("use text, or {\"hex\": \"01ff\"}")?,
            ),
            (_, Kind::OctetString) => Err("the value must be text, or {\"hex\": \"01ff\"}".into()),
            _ => Err(format!(
                "the value must be {}",
                if kind.is_state() {
                    "true or false"
                } else {
                    "a number"
                }
            )),
        }
    }
}
