//! How protocol and wire types are spelled in a file.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::net::IpAddr;

use ipnet::IpNet;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::master::TimeProcedure;
use crate::modbus::{ByteOrder, Format};
use crate::outstation::settings::{ApplicationConfirm, TimeSync, UnsolicitedMode};
use crate::outstation::support::FUNCTIONS;
use crate::outstation::table::{Contact, Model, OperateMode, OutputAction};
use crate::protocol::app::{Function, Operation, Qualifier, Variation};
use crate::protocol::link::{Address, ConfirmMode};
use crate::protocol::point::{Classes, Kind};
use crate::sources::{DeviceIndication, FreezeScope, Procedure};
use crate::units::{Timeout, by_name, choose, scalar};
use crate::wires::Parity;
use crate::wires::modem::Script;

by_name!(ApplicationConfirm);
by_name!(Contact);
by_name!(ByteOrder);
by_name!(ConfirmMode);
by_name!(DeviceIndication);
by_name!(Format);
by_name!(FreezeScope);
by_name!(Kind);
by_name!(Model);
by_name!(OperateMode);
by_name!(OutputAction);
by_name!(Parity);
by_name!(Procedure);
by_name!(TimeProcedure);
by_name!(UnsolicitedMode);

scalar!(Variation, str::parse, {
    "enum": Variation::all().map(|row| row.to_string()).collect::<Vec<_>>()
});
scalar!(Script, Script::parse, { "type": "string" });
scalar!(Address, address, { "type": "integer", "minimum": 0, "maximum": Address::MAX.0 });
scalar!(Classes, class, { "enum": [1, 2, 3, 0, "none"] });
scalar!(Function, function, { "type": ["integer", "string"] });
scalar!(TimeSync, time_sync, { "type": "string", "examples": ["never", "accept", "at_start", "10m"] });
scalar!(Qualifier, qualifier, { "type": ["integer", "string"], "examples": ["0x06"] });
scalar!(MasterAddress, MasterAddress::parse, {
    "anyOf": [{ "type": "integer" }, { "const": "any" }]
});
scalar!(Indices, Indices::parse, { "type": ["integer", "string"], "examples": [0, "1-15"] });
scalar!(ControlCode, ControlCode::parse, {
    "type": ["integer", "string"], "examples": ["pulse_on", "0x80"]
});
scalar!(Sentinel, Sentinel::parse, { "type": ["number", "string"], "examples": [-9999, "0xFFFF"] });
scalar!(Network, Network::parse, { "type": "string", "examples": ["10.0.0.0/24"] });

/// A decimal or hexadecimal whole number.
pub fn integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => i64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

pub fn address(text: &str) -> Result<Address, String> {
    let address = integer(text)
        .and_then(|number| u16::try_from(number).ok())
        .map(Address);
    address
        .filter(|address| *address <= Address::MAX)
        .ok_or_else(|| format!("{text} is not an address; use 0 to {}", Address::MAX))
}

fn class(text: &str) -> Result<Classes, String> {
    match text.to_ascii_lowercase().as_str() {
        "none" | "0" => Ok(Classes::NONE),
        number => number
            .parse()
            .map(Classes::of)
            .ok()
            .filter(|class| !class.is_empty())
            .ok_or_else(|| format!("{text:?} is not a class; use 1, 2, 3 or none")),
    }
}

fn function(text: &str) -> Result<Function, String> {
    let known = Function::NAMED
        .into_iter()
        .filter(|(function, _)| FUNCTIONS.contains(function) || *function == Function::CONFIRM);
    let by_code = known
        .clone()
        .find(|(function, _)| integer(text) == Some(function.0.into()));
    match by_code {
        Some((function, _)) => Ok(function),
        None => choose(text, known),
    }
}

fn qualifier(text: &str) -> Result<Qualifier, String> {
    let code = integer(text);
    let mut known = Qualifier::EVERY.iter().copied();
    known
        .find(|&qualifier| code == Some(qualifier as i64))
        .ok_or_else(|| {
            format!("{text:?} is not a qualifier; use 0x00, 0x01, 0x06, 0x07, 0x08, 0x17 or 0x28")
        })
}

fn time_sync(text: &str) -> Result<TimeSync, String> {
    match text {
        "never" | "0" | "0s" | "0m" => Ok(TimeSync::Never),
        "accept" => Ok(TimeSync::Accept),
        "at_start" => Ok(TimeSync::AtStart),
        _ => Timeout::parse(text)
            .map(|period| TimeSync::Every(*period))
            .map_err(|_| {
                format!(
                    "{text:?} is not a choice here; use never, accept, at_start or a period such as 10m"
                )
            }),
    }
}

/// An address, or `any`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MasterAddress(pub Option<Address>);

impl MasterAddress {
    fn parse(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("any") {
            return Ok(Self(None));
        }
        address(text)
            .map(|address| Self(Some(address)))
            .map_err(|error| format!("{error}, or any"))
    }
}

/// One number, or a range such as `1-15`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Indices {
    pub first: u16,
    pub last: u16,
}

impl Indices {
    fn parse(text: &str) -> Result<Self, String> {
        let number =
            |text: &str| integer(text.trim()).and_then(|number| u16::try_from(number).ok());
        let (first, last) = text.split_once(['-', '–']).unwrap_or((text, text));
        match (number(first), number(last)) {
            (Some(first), Some(last)) if first <= last => Ok(Self { first, last }),
            (Some(first), Some(last)) => Err(format!(
                "the range {text} runs backwards; write {last}-{first}"
            )),
            _ => Err(format!(
                "{text:?} is not a number from 0 to 65535, or a range such as 1-15"
            )),
        }
    }

    pub fn count(self) -> usize {
        usize::from(self.last - self.first) + 1
    }

    pub fn contains(self, number: u16) -> bool {
        (self.first..=self.last).contains(&number)
    }
}

/// The code of a binary control, by its name or as a number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ControlCode(pub u8);

impl ControlCode {
    fn parse(text: &str) -> Result<Self, String> {
        if let Some(number) = integer(text) {
            let code = u8::try_from(number).map(Self);
            return code.map_err(|_| format!("{number} is out of range; use 0 to 255"));
        }
        let operations = Operation::ALL.map(|operation| (operation.code(), operation.name()));
        choose(text, operations).map(Self)
    }
}

/// What a device sends when it has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sentinel {
    /// Written in hexadecimal, so the bits of a register whatever its format.
    Pattern(u64),
    Whole(i128),
    Fraction(f64),
}

impl Sentinel {
    pub fn parse(text: &str) -> Result<Self, String> {
        let sentinel = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(digits) => u64::from_str_radix(digits, 16).ok().map(Self::Pattern),
            None => {
                let whole = text.parse().ok().map(Self::Whole);
                whole.or_else(|| text.parse().ok().map(Self::Fraction))
            }
        };
        sentinel
            .ok_or_else(|| format!("{text:?} is not a number; write one such as -9999 or 0xFFFF"))
    }

    pub fn number(self) -> f64 {
        match self {
            Self::Pattern(bits) => bits as f64,
            Self::Whole(whole) => whole as f64,
            Self::Fraction(number) => number,
        }
    }
}

/// A network, or one address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network(pub IpNet);

impl Network {
    fn parse(text: &str) -> Result<Self, String> {
        let network = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not a network; write one such as 10.0.0.0/24"))
    }
}

/// A list, or one item by itself.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(transparent)]
pub struct Many<T>(pub Vec<T>);

impl<T> Default for Many<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: JsonSchema> JsonSchema for Many<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("Many_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let one = generator.subschema_for::<T>();
        let list = generator.subschema_for::<Vec<T>>();
        json_schema!({ "anyOf": [one, list] })
    }
}

impl Many<Classes> {
    pub fn union(&self) -> Classes {
        self.0.iter().fold(Classes::NONE, |all, class| all | *class)
    }
}

/// A key whose value is read in a later step, with its own places for errors. It has the schema of
/// `T`.
#[derive(Debug)]
pub struct Later<T>(PhantomData<T>);

impl<T> Default for Later<T> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T> Clone for Later<T> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl<T> PartialEq for Later<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<'de, T> Deserialize<'de> for Later<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        IgnoredAny::deserialize(deserializer).map(|_| Self::default())
    }
}

impl<T: JsonSchema> JsonSchema for Later<T> {
    fn schema_name() -> Cow<'static, str> {
        T::schema_name()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        generator.subschema_for::<T>()
    }
}
