//! Reads one entry of a point list.

use std::sync::Arc;
use std::time::Duration;

use super::document::At;
use super::keys::{FollowsKeys, FrozenKeys, PointKeys};
use super::scalars::{Many, boolean};
use super::value::{parse_hex, parse_value};
use crate::modbus::Format;
use crate::outstation::table::{
    CrobPattern, Decider, Follower, Model, OperateMode, OutputAction, OutputSpec, Point, PointSpec,
    keys_for_all_digits,
};
use crate::protocol::app::{Crob, Encoding, Role, TimeField, Variation};
use crate::protocol::point::{Classes, Kind, PointId, Value};
use crate::sources::simulation::Waveform;

/// Whether a key means anything for a kind of point.
pub fn applies(key: &str, kind: Kind) -> bool {
    match key {
        "scale" | "deadband" => kind.is_analog() || kind.is_counter(),
        "fixed_deadband" => kind == Kind::AnalogInput,
        "debounce" => matches!(kind, Kind::BinaryInput | Kind::DoubleBitInput),
        "rollover" | "frozen" => kind == Kind::Counter,
        "indicates" => kind == Kind::BinaryInput,
        "simulate" => kind != Kind::OctetString,
        "follows" => matches!(
            kind,
            Kind::BinaryInput | Kind::DoubleBitInput | Kind::AnalogInput
        ),
        "calculate" => !kind.is_output() && kind != Kind::OctetString,
        "interlock" => kind.is_output(),
        "model" | "accept" | "action" => kind == Kind::BinaryOutput,
        "min" | "max" => kind == Kind::AnalogOutput,
        "operate" | "approval" | "command_class" | "command_event" => kind.is_output(),
        _ => true,
    }
}

/// One entry, whose points differ only in index and name.
pub(super) struct PointEntry<'a> {
    pub at: &'a At<'a>,
    pub kind: Kind,
    pub keys: &'a PointKeys,
    /// The variations that the defaults are taken from, where any suits; empty for all.
    pub own_objects: &'a [Variation],
}

impl PointEntry<'_> {
    /// Reports the keys that do not fit the kind of point, or each other.
    fn check(&self) {
        let Self { at, kind, keys, .. } = *self;
        for (key, _) in at.node.entries() {
            if !applies(key, kind) {
                at.forbid(&[key], &format!("this does not apply to {kind}s"));
            }
        }
        at.at_most_one_of(&["from", "simulate", "follows", "calculate", "approval"]);
        if at.has("from") {
            at.forbid(&["action"], "the source decides what this output does");
        }
        if let Some(scale) = keys.scale
            && (scale == 0.0 || (kind.is_counter() && scale < 0.0))
        {
            at.key("scale")
                .error("this would lose the value; use a scale above zero");
        }
        if keys.deadband < 0.0 {
            at.key("deadband")
                .error("a deadband cannot be negative; use 0 or more");
        }
        self.check_waveform();
    }

    /// The entry's point, with no index or name yet.
    pub fn point(&self) -> Option<Point> {
        self.check();
        let Self { at, kind, keys, .. } = *self;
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
        let variation = self.variation(&at.key("static"), Role::Static(kind), keys.r#static);
        let initial = self.initial();
        let event = self.event_variation(&at.key("event"), kind, keys.event, classes)?;
        let spec = PointSpec {
            unit: keys.unit.clone(),
            initial,
            classes,
            event,
            deadband: keys.deadband,
            fixed_deadband: keys.fixed_deadband,
            volatile: keys.volatile,
            debounce: *keys.debounce,
            rollover: keys.rollover.0 as f64,
            sourced: at.has("from"),
            output: self.output(),
        };
        Some(Point {
            index: 0,
            alike: 0,
            class_0: keys.class_0.unwrap_or(kind != Kind::OctetString),
            variation: variation?,
            scale: keys.scale.unwrap_or(1.0),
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
        if self.kind != Kind::Counter {
            return None;
        }
        let at = self.at.key("frozen");
        let kind = Kind::FrozenCounter;
        let passes_freezes = self.at.key("from").has("freeze");
        let keys = match at.node.text().and_then(boolean) {
            Some(false) if passes_freezes => {
                at.error("`freeze` needs a frozen value; remove one of them");
                return None;
            }
            Some(false) => return None,
            Some(true) => FrozenKeys::default(),
            None if at.exists() => at.read()?,
            None => FrozenKeys {
                class_0: false,
                ..FrozenKeys::default()
            },
        };
        let classes = keys.class.union();
        let variation = self.variation(&at.key("static"), Role::Static(kind), keys.r#static);
        let event = self.event_variation(&at.key("event"), kind, keys.event, classes)?;
        let spec = PointSpec {
            classes,
            event,
            deadband: 0.0,
            sourced: passes_freezes,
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
            contact,
            close,
            trip,
            delay,
        }) = self.keys.follows
        else {
            return Vec::new();
        };
        let at = self.at.key("follows");
        let input = PointId::new(self.kind, index);
        let paired = close.is_some() || trip.is_some();
        let is_clear = match output {
            Some(_) => !paired,
            None => paired && self.kind.is_state(),
        };
        if !is_clear {
            at.error(
                "say what the input follows; give `output`, or for a state `close` and `trip`",
            );
        }
        if output.is_none() || !self.kind.is_state() {
            at.forbid(&["contact"], "this is for a state that follows an `output`");
        }
        let kind = if self.kind.is_state() {
            Kind::BinaryOutput
        } else {
            Kind::AnalogOutput
        };
        let mut followed = Vec::new();
        for (first, sets) in [(output, None), (close, Some(true)), (trip, Some(false))] {
            if let Some(first) = first {
                let output = PointId::new(kind, first.saturating_add(step));
                followed.push((
                    output,
                    Follower {
                        input,
                        delay: *delay,
                        sets,
                        contact,
                    },
                ));
            }
        }
        followed
    }

    fn initial(&self) -> Option<Value> {
        let at = self.at.key("value");
        if !at.exists() {
            return None;
        }
        if let Some(text) = at.node.text() {
            let rollover = self.keys.rollover.0 as f64;
            return at.check(parse_value(self.kind, text, self.keys.scale, rollover));
        }
        if self.kind == Kind::OctetString
            && let Some(hex) = at.key("hex").node.text()
        {
            return at.check(parse_hex(hex));
        }
        at.error("expected a single value; write one such as 0, true or { hex: \"01FF\" }");
        None
    }

    /// The variation chosen at `at`, or the default, with a warning of what it drops.
    fn variation(&self, at: &At<'_>, role: Role, chosen: Option<Variation>) -> Option<Variation> {
        let variation = self.choose_variation(at, role, chosen)?;
        if chosen.is_some() {
            self.warn_of_loss(at, variation);
        }
        Some(variation)
    }

    /// A point in no class has no events, so then nothing is dropped and there is no warning.
    fn event_variation(
        &self,
        at: &At<'_>,
        kind: Kind,
        chosen: Option<Variation>,
        classes: Classes,
    ) -> Option<Variation> {
        if classes.is_empty() {
            self.choose_variation(at, Role::Event(kind), chosen)
        } else {
            self.variation(at, Role::Event(kind), chosen)
        }
    }

    fn choose_variation(
        &self,
        at: &At<'_>,
        role: Role,
        chosen: Option<Variation>,
    ) -> Option<Variation> {
        let Some(chosen) = chosen else {
            return self.default_variation(role);
        };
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
        Some(chosen)
    }

    /// The lossless variation, or failing that the device's own that keeps the most.
    fn default_variation(&self, role: Role) -> Option<Variation> {
        let lossless = Variation::lossless(role, self.keys.scale.is_some())?;
        if self.own_objects.contains(&lossless) {
            return Some(lossless);
        }
        let own = self.own_objects.iter().filter(|own| own.role == role);
        let fullest = own.max_by_key(|own| (own.flags, own.size));
        Some(fullest.copied().unwrap_or(lossless))
    }

    fn warn_of_loss(&self, at: &At<'_>, chosen: Variation) {
        let scaled = self.keys.scale.is_some();
        let drops_fractions = self.kind.is_analog() && !scaled && !chosen.encoding.is_float();
        let drops_times = matches!(chosen.role, Role::Event(_))
            && chosen.time == TimeField::Untimed
            && chosen.encoding != Encoding::Octets;
        let dropped = match (drops_fractions, drops_times) {
            (true, true) => "fractions and times",
            (true, false) => "fractions",
            (false, true) => "times",
            (false, false) => return,
        };
        if let Some(better) = Variation::lossless(chosen.role, scaled) {
            at.warn(format!("{chosen} drops {dropped}; {better} keeps them"));
        }
    }

    /// `None` for an input.
    fn output(&self) -> Option<OutputSpec> {
        let keys = self.keys;
        let command = self.kind.command()?;
        let millis = |span: Duration| u32::try_from(span.as_millis()).unwrap_or(u32::MAX);
        let min = keys.min.unwrap_or(f64::MIN);
        let max = keys.max.unwrap_or(f64::MAX);
        if min > max {
            self.at.key("min").error("this is above `max`; swap them");
        }
        let switches = keys.action == Some(OutputAction::SwitchToModbus);
        if switches && keys.operate.0 != [OperateMode::DirectNoAck] {
            self.at
                .key("operate")
                .error("after the switch no response could be sent; use `operate: direct_no_ack`");
        }
        let command_classes = keys.command_class.union();
        let event_at = self.at.key("command_event");
        let command_event =
            self.event_variation(&event_at, command, keys.command_event, command_classes)?;
        Some(OutputSpec {
            models: keys.model.0.clone(),
            modes: keys.operate.0.clone(),
            pattern: CrobPattern {
                codes: self.accepted_codes(),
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
            command_event,
        })
    }

    fn accepted_codes(&self) -> Vec<u8> {
        let codes: Vec<_> = self.keys.accept.code.0.iter().map(|code| code.0).collect();
        for &code in &codes {
            let model = Crob::once(code).meaning().map(Model::of);
            let cause = match model {
                None => "means nothing",
                Some(Some(model)) if !self.keys.model.0.contains(&model) => "is not in `model`",
                Some(_) => continue,
            };
            let message = format!("the code 0x{code:02X} {cause}, so it is refused all the same");
            self.at.key("accept").key("code").warn(message);
        }
        codes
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
