//! Checked scalars for settings: a value that has been read is within its limits.

use std::borrow::Cow;
use std::ops::Deref;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// No timer is longer, so adding one to an instant cannot overflow.
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// A duration of at least `MIN_MS` milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span<const MIN_MS: u64 = 0>(pub Duration);

/// A duration that cannot be zero.
pub type Timeout = Span<1>;

impl<const MIN_MS: u64> Span<MIN_MS> {
    pub const fn millis(millis: u64) -> Self {
        Self(Duration::from_millis(millis))
    }

    pub const fn secs(secs: u64) -> Self {
        Self(Duration::from_secs(secs))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(span) if span < Duration::from_millis(MIN_MS) => {
                Err(format!("{text} is too short; use {MIN_MS}ms or more"))
            }
            Ok(span) if span > LONGEST => Err(format!("{text} is too long; use a year or less")),
            Ok(span) => Ok(Self(span)),
            Err(_) => Err(format!(
                "{text:?} is not a duration; write a number and a unit, such as 500ms, 5s or 10m"
            )),
        }
    }
}

impl<const MIN_MS: u64> Deref for Span<MIN_MS> {
    type Target = Duration;

    fn deref(&self) -> &Duration {
        &self.0
    }
}

impl<'de, const MIN_MS: u64> Deserialize<'de> for Span<MIN_MS> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}

impl<const MIN_MS: u64> JsonSchema for Span<MIN_MS> {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "anyOf": [{ "type": "string", "pattern": "^[0-9]" }, { "const": 0 }],
            "examples": ["500ms", "5s"]
        })
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Within<const MIN: usize, const MAX: usize>(pub usize);

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Within<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = i64::deserialize(deserializer)?;
        match usize::try_from(number) {
            Ok(number) if (MIN..=MAX).contains(&number) => Ok(Self(number)),
            _ => Err(D::Error::custom(format!(
                "{number} is out of range; use {MIN} to {MAX}"
            ))),
        }
    }
}

impl<const MIN: usize, const MAX: usize> JsonSchema for Within<MIN, MAX> {
    fn schema_name() -> Cow<'static, str> {
        format!("Integer_{MIN}_{MAX}").into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "integer", "minimum": MIN, "maximum": MAX })
    }
}

/// Makes a type readable from a scalar with `$parse`, and gives it a JSON Schema.
macro_rules! scalar {
    ($type:ty, $parse:expr, $($schema:tt)+) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let parse: fn(&str) -> Result<Self, String> = $parse;
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                parse(text.trim()).map_err(serde::de::Error::custom)
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($($schema)+)
            }
        }
    };
}
pub(crate) use scalar;

/// Makes an enum from `named_enum!` readable by its names.
macro_rules! by_name {
    ($type:ty) => {
        $crate::units::scalar!(
            $type,
            |text| {
                let choices = <$type>::ALL.map(|variant| (variant, variant.name()));
                $crate::units::choose(text, choices)
            },
            { "enum": <$type>::ALL.map(<$type>::name) }
        );
    };
}
pub(crate) use by_name;

/// The choice named `text`, or a message that lists them.
pub fn choose<T>(
    text: &str,
    choices: impl IntoIterator<Item = (T, &'static str)>,
) -> Result<T, String> {
    let mut names = Vec::new();
    for (choice, name) in choices {
        if name.eq_ignore_ascii_case(text) {
            return Ok(choice);
        }
        names.push(name);
    }
    Err(format!(
        "{text:?} is not a choice here; use one of {}",
        names.join(", ")
    ))
}
