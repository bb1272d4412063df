//! Reads one entry of a point list.

use std::sync::Arc;
use std::time::Duration;

use super::document::At;
use super::keys::{FollowsKeys, FrozenKeys, PointKeys};
use super::scalars::{Many, boolean};
use crate::modbus::Format;
use crate::outstation::table::{
    CrobPattern, Decider, Follower, OperateMode, OutputAction, OutputSpec, Point, PointSpec,
    keys_for_all_digits,
};
use crate::protocol::app::{Encoding, Role, TimeField, Variation};
use crate::protocol::point::{Classes, DOUBLE_BIT_STATES, Kind, PointId, Value};
use crate::protocol::unhex;
use crate::sources::simulation::Waveform;

/// Whether a key means anything for a kind of point.
pub fn applies(key: &str, kind: Kind) -> bool {
    match key {
        "scale" | "deadband" => kind.is_analog() || kind.is_counter(),
        "debounce" => matches!(kind, Kind::BinaryInput | Kind::DoubleBitInput),
        "rollover" | "frozen" => kind == Kind::Counter,
        "indicates" => kind == Kind::BinaryInput,
        "simulate" => kind != Kind::OctetString,
        "follows" => matches!(
            kind,
            Kind::BinaryInput | Kind::DoubleBitInput | Kind::AnalogInput
        ),
        "model" | "accept" | "action" => kind == Kind::BinaryOutput,
        "min" | "max" => kind == Kind::AnalogOutput,
        "operate" | "approval" | "command_class" | "command_event" => kind.is_output(),
        _ => true,
    }
}

/// The value that `text` spells for a point of this kind.
pub fn parse_value(
    kind: Kind,
    text: &str,
    scale: Option<f64>,
    rollover: f64,
) -> Result<Value, String> {
    let number = || {
        text.trim()
            .parse::<f64>()
            .ok()
            .filter(|number| number.is_finite())
    };
    let (number, wanted) = match kind {
        Kind::OctetString => return octets(text.as_bytes()),
        Kind::DoubleBitInput => {
            let named = DOUBLE_BIT_STATES
                .iter()
                .position(|state| state.eq_ignore_ascii_case(text))
                .map(|state| state as f64);
            let state = named.or(number().filter(|state| [0.0, 1.0, 2.0, 3.0].contains(state)));
            (
                state.or(boolean(text).map(|on| Value::state(kind, on))),
                "on, off, intermediate or indeterminate".into(),
            )
        }
        _ if kind.is_binary() => (boolean(text).map(f64::from), "true or false".into()),
        _ if kind.is_counter() => {
            let largest = (rollover - 1.0) / scale.unwrap_or(1.0);
            let fits = |count: &f64| {
                (0.0..=largest).contains(count) && (scale.is_some() || count.fract() == 0.0)
            };
            (
                number().filter(fits),
                format!(
                    "a {}number from 0 to {largest}",
                    if scale.is_some() { "" } else { "whole " }
                ),
            )
        }
        _ => (number(), "a number".to_string()),
    };
    number
        .map(Value::Number)
        .ok_or_else(|| format!("{text:?} is not a value for {kind}s; use {wanted}"))
}

pub fn parse_hex(text: &str) -> Result<Value, String> {
    octets(&unhex(text).ok_or("this is not hexadecimal; write two digits for each octet")?)
}

fn octets(bytes: &[u8]) -> Result<Value, String> {
    match bytes.len() {
        1..=255 => Ok(Value::Octets(bytes.into())),
        length => Err(format!("the string has {length} octets; use 1 to 255")),
    }
}

/// One entry, whose points differ only in index and name.
pub(super) struct PointEntry<'a> {
    pub at: &'a At<'a>,
    pub kind: Kind,
    pub keys: &'a PointKeys,
}

impl PointEntry<'_> {
    /// The entry's point, with no index or name yet.
    pub fn point(&self) -> Option<Point> {
        let Self { at, kind, keys } = *self;
        for (key, _) in at
            .node
            .entries()
            .iter()
            .filter(|(key, _)| !applies(key, kind))
        {
            at.forbid(&[key], &format!("this does not apply to {kind}s"));
        }
        let feeds: Vec<_> = ["from", "simulate", "follows", "approval"]
            .into_iter()
            .filter(|key| at.has(key))
            .collect();
        if feeds.len() > 1 {
            at.one_of(&feeds);
        }
        if at.has("from") {
            at.forbid(&["action"], "the source decides what this output does");
        }
        if keys
            .scale
            .is_some_and(|scale| scale == 0.0 || kind.is_counter() && scale < 0.0)
        {
            at.key("scale")
                .error("this would lose the value; use a scale above zero");
        }
        if keys.deadband < 0.0 {
            at.key("deadband")
                .error("a deadband cannot be negative; use 0 or more");
        }
        self.check_waveform();
        let default_class = match kind {
            Kind::BinaryInput | Kind::DoubleBitInput => 1,
            Kind::AnalogInput => 2,
            Kind::Counter => 3,
            _ => 0,
        };
        let classes = keys
            .class
            .as_ref()
            .map_or(Classes::of(default_class), Many::union);
        let variation = self.variation(at, "static", Role::Static(kind), keys.r#static, true);
        let spec = PointSpec {
            unit: keys.unit.clone(),
            initial: self.initial(),
            classes,
            event: self.variation(
                at,
                "event",
                Role::Event(kind),
                keys.event,
                !classes.is_empty(),
            )?,
            deadband: keys.deadband,
            debounce: *keys.debounce,
            rollover: keys.rollover.0 as f64,
            sourced: at.has("from"),
            output: self.output(),
        };
        let (class_0, scale) = (
            keys.class_0.unwrap_or(kind != Kind::OctetString),
            keys.scale.unwrap_or(1.0),
        );
        Some(Point {
            index: 0,
            alike: 0,
            class_0,
            variation: variation?,
            scale,
            name: None,
            spec: Arc::new(spec),
        })
    }

    /// The default variations are single floats, which do not hold every value of a wide register.
    pub fn warn_of_rounding(&self, point: &Point) {
        let Some(from) = self.keys.from.as_ref().filter(|from| from.bit.is_none()) else {
            return;
        };
        let is_wide = matches!(
            from.format,
            Format::U32 | Format::I32 | Format::U64 | Format::I64
        );
        let is_default = self.keys.r#static.is_none() && point.variation.encoding == Encoding::F32;
        if is_wide && is_default {
            let remedy = keys_for_all_digits(self.kind);
            let message = format!(
                "{} rounds {} values beyond 16777216; {remedy}",
                point.variation, from.format
            );
            self.at.key("from").key("format").warn(message);
        }
    }

    /// The frozen twin of a counter. Without the `frozen` key it exists, but stays out of class 0.
    pub fn frozen(&self, counter: &Point) -> Option<Point> {
        let (at, kind) = (self.at.key("frozen"), Kind::FrozenCounter);
        let keys = match at.node.text().and_then(boolean) {
            _ if self.kind != Kind::Counter => return None,
            Some(false) => return None,
            None if at.exists() => at.read()?,
            _ => FrozenKeys {
                class_0: at.exists(),
                ..FrozenKeys::default()
            },
        };
        let classes = keys.class.union();
        let variation = self.variation(&at, "static", Role::Static(kind), keys.r#static, true);
        let event = self.variation(
            &at,
            "event",
            Role::Event(kind),
            keys.event,
            !classes.is_empty(),
        )?;
        let spec = PointSpec {
            classes,
            event,
            deadband: 0.0,
            sourced: false,
            ..(*counter.spec).clone()
        };
        Some(Point {
            class_0: keys.class_0,
            variation: variation?,
            spec: Arc::new(spec),
            ..counter.clone()
        })
    }

    /// The outputs that the input at `index` follows; `step` is its place in the entry's range.
    pub fn followed(&self, index: u16, step: u16) -> Vec<(PointId, Follower)> {
        let Some(FollowsKeys {
            output,
            close,
            trip,
            delay,
        }) = self.keys.follows
        else {
            return Vec::new();
        };
        let (at, input) = (self.at.key("follows"), PointId::new(self.kind, index));
        let paired = close.is_some() || trip.is_some();
        if output.is_some() == paired || paired && !self.kind.is_state() {
            at.error(
                "say what the input follows; give `output`, or for a state `close` and `trip`",
            );
        }
        let kind = if self.kind.is_state() {
            Kind::BinaryOutput
        } else {
            Kind::AnalogOutput
        };
        let follower = |(output, sets): (Option<u16>, _)| {
            Some((
                PointId::new(kind, output?.saturating_add(step)),
                Follower {
                    input,
                    delay: *delay,
                    sets,
                },
            ))
        };
        [(output, None), (close, Some(true)), (trip, Some(false))]
            .into_iter()
            .filter_map(follower)
            .collect()
    }

    fn initial(&self) -> Option<Value> {
        let at = Some(self.at.key("value")).filter(At::exists)?;
        at.check(
            match (
                at.node.text(),
                at.node.get("hex").and_then(|hex| hex.text()),
            ) {
                (Some(text), _) => parse_value(
                    self.kind,
                    text,
                    self.keys.scale,
                    self.keys.rollover.0 as f64,
                ),
                (None, Some(hex)) if self.kind == Kind::OctetString => parse_hex(hex),
                _ => Err(
                    "expected a single value; write one such as 0, true or { hex: \"01FF\" }"
                        .into(),
                ),
            },
        )
    }

    /// The variation chosen at `key`, or the default. `used` says whether to warn of what it drops.
    fn variation(
        &self,
        at: &At<'_>,
        key: &str,
        role: Role,
        chosen: Option<Variation>,
        used: bool,
    ) -> Option<Variation> {
        let scaled = self.keys.scale.is_some();
        let Some(chosen) = chosen else {
            return Variation::lossless(role, scaled);
        };
        let at = at.key(key);
        if chosen.role != role {
            let choices: Vec<_> = Variation::all()
                .filter(|row| row.role == role)
                .map(|row| row.to_string())
                .collect();
            at.error(format!(
                "{chosen} is for {} data; use one of {}",
                chosen.group_name(),
                choices.join(", ")
            ));
            return None;
        }
        let fractions = self.kind.is_analog() && !scaled && !chosen.encoding.is_float();
        let times = matches!(role, Role::Event(_))
            && chosen.time == TimeField::Untimed
            && chosen.encoding != Encoding::Octets;
        let dropped: Vec<_> = [(fractions, "fractions"), (times, "times")]
            .into_iter()
            .filter(|(is, _)| *is)
            .map(|(_, what)| what)
            .collect();
        if let Some(better) =
            Variation::lossless(role, scaled).filter(|_| used && !dropped.is_empty())
        {
            at.warn(format!(
                "{chosen} drops {}; {better} keeps them",
                dropped.join(" and ")
            ));
        }
        Some(chosen)
    }

    fn output(&self) -> Option<OutputSpec> {
        let (keys, role) = (self.keys, Role::Event(self.kind.command()?));
        let millis = |span: Duration| u32::try_from(span.as_millis()).unwrap_or(u32::MAX);
        let (min, max, command_classes) = (
            keys.min.unwrap_or(f64::MIN),
            keys.max.unwrap_or(f64::MAX),
            keys.command_class.union(),
        );
        if min > max {
            self.at.key("min").error("this is above `max`; swap them");
        }
        let switches = keys.action == Some(OutputAction::SwitchToModbus);
        if switches && keys.operate.0 != [OperateMode::DirectNoAck] {
            self.at
                .key("operate")
                .error("after the switch no response could be sent; use `operate: direct_no_ack`");
        }
        Some(OutputSpec {
            models: keys.model.0.clone(),
            modes: keys.operate.0.clone(),
            pattern: CrobPattern {
                code: keys.accept.code,
                count: keys.accept.count,
                on_ms: keys.accept.on_time.map(|span| millis(*span)),
                off_ms: keys.accept.off_time.map(|span| millis(*span)),
            },
            action: keys.action,
            decider: match (&keys.from, keys.approval) {
                (Some(_), _) => Decider::Source,
                (_, Some(_)) => Decider::Program,
                _ => Decider::Host,
            },
            min,
            max,
            command_classes,
            command_event: self.variation(
                self.at,
                "command_event",
                role,
                keys.command_event,
                !command_classes.is_empty(),
            )?,
        })
    }

    fn check_waveform(&self) {
        let kind = self.kind;
        let fault = match self.keys.simulate {
            None => return,
            Some(Waveform::Toggle { .. }) if kind.is_state() => return,
            _ if kind.is_state() => "a state can only toggle; use `toggle`",
            Some(Waveform::Toggle { .. }) => {
                "only a state can toggle; use sine, random_walk, ramp or integrate"
            }
            Some(Waveform::Sine { .. } | Waveform::RandomWalk { .. }) if kind.is_counter() => {
                "a counter only rises; use ramp or integrate"
            }
            Some(Waveform::RandomWalk { min, max, .. }) if min >= max => {
                "`min` is not below `max`; correct them"
            }
            Some(Waveform::Ramp {
                min,
                max: Some(max),
                ..
            }) if min.unwrap_or(0.0) >= max => "`min` is not below `max`; correct them",
            _ => return,
        };
        self.at.key("simulate").error(fault);
    }
}
