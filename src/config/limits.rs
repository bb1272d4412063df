//! Warns where an outstation asks for what its profile's device could not do. It runs all the same.

use std::sync::Arc;

use super::document::{At, Data, Node};
use super::keys::{ChannelKeys, LimitKeys, OutstationKeys};
use super::plan::ChannelPlan;
use super::profiles::is_built_in;
use super::scalars::{boolean, integer};
use crate::outstation::settings::Settings;
use crate::outstation::table::{Point, PointTable};
use crate::protocol::app::Variation;
use crate::protocol::point::{Kind, PointId};
use crate::units::Span;

/// A limit whose name starts with this is on the serial ports of the outstation's masters.
const SERIAL: &str = "serial.";
const SERIAL_KEYS: [&str; 4] = ["baud", "parity", "stop_bits", "frame_timeout"];
/// Deeper than any setting, so a longer path is still reported as wrong.
const MAX_DEPTH: usize = 8;

/// Checks `limits` itself, and each of the outstation's own settings that it names.
pub(super) fn check_settings(outstation: &At<'_>) {
    let limits = outstation.key("limits");
    if limits.exists() && !matches!(limits.node.data, Data::Map(_)) {
        limits.error("expected a group of limits; write one such as `link.retries: { max: 5 }`");
    }
    for (path, _) in limits.node.entries() {
        let limit = limits.key(path);
        if !is_built_in(&limit) {
            check_limit(&limit, path);
        }
        let mut setting = outstation.clone();
        for key in path.split('.') {
            setting = setting.key(key);
        }
        if let Some(value) = setting.node.text()
            && let Some(breach) = breach(&limit, value)
        {
            setting.warn(breach);
        }
    }
}

/// Checks the channel of one of the outstation's masters.
pub(super) fn check_channel(outstation: &At<'_>, master: &At<'_>, channel: &ChannelPlan) {
    let Some(serial) = channel.wire.serial() else {
        return;
    };
    let values = [
        serial.baud.to_string(),
        serial.parity.to_string(),
        serial.stop_bits.to_string(),
        humantime::format_duration(serial.frame_timeout).to_string(),
    ];
    let mut breaches = Vec::new();
    for (key, value) in SERIAL_KEYS.iter().zip(values) {
        let limit = outstation.key("limits").key(&format!("{SERIAL}{key}"));
        if let Some(breach) = breach(&limit, &value) {
            breaches.push(format!("`{key}` {breach}"));
        }
    }
    if breaches.is_empty() {
        return;
    }
    let owner = if master.has("channel") {
        master
    } else {
        outstation
    };
    let message = format!("on channel {:?}, {}", channel.name, breaches.join(", and "));
    owner.key("channel").warn(message);
}

/// Under `strict_objects`, tells of points that are sent as something else, and of those whose
/// source can fail unseen.
pub(super) fn check_objects(outstation: &At<'_>, settings: &Settings, table: &PointTable) {
    if !settings.strict_objects {
        return;
    }
    let mut foreign = None;
    let mut hidden = None;
    for (id, _, point) in table.iter() {
        foreign = foreign.or_else(|| foreign_variation(settings, id, point));
        let can_fail = point.spec.sourced || table.wiring.calculations.gives(id);
        if hidden.is_none() && can_fail && id.kind != Kind::OctetString {
            hidden = flagless_variation(settings, point).map(|variation| (id, variation));
        }
    }
    let mut faults = Vec::new();
    if let Some((id, variation)) = hidden {
        faults.push(format!(
            "{id} may be sent as {variation}, which has no flags, so its quality is hidden and the \
             loss of its source will not show; add {} to `objects`, or set `strict_objects: false`",
            variation.with_flags()
        ));
    }
    if let Some((id, variation)) = foreign {
        faults.push(format!(
            "{id} is sent as {variation}, which the device does not have; \
             change the point, or add that to `objects`"
        ));
    }
    if !faults.is_empty() {
        outstation.key("points").warn(faults.join("; also, "));
    }
}

/// A variation in which a master may be sent the point, with no flags whatever its quality.
fn flagless_variation(settings: &Settings, point: &Point) -> Option<Variation> {
    let readable =
        Variation::of_group(point.variation.group).filter(|row| settings.has_variation(*row));
    let mut sent = std::iter::once(point.variation).chain(readable);
    sent.find(|variation| !settings.stand_in(*variation).flags)
}

/// A variation outside `objects` that a poll of classes would bring.
fn foreign_variation(
    settings: &Settings,
    id: PointId,
    point: &Point,
) -> Option<(PointId, Variation)> {
    let has_events = !point.spec.classes.is_empty();
    let sent = [
        point.class_0.then_some(point.variation),
        has_events.then_some(point.spec.event),
    ];
    let mut sent = sent.into_iter().flatten();
    let foreign = sent.find(|&variation| !settings.has_variation(variation))?;
    Some((id, foreign))
}

/// Each bound is read as a value of the setting, which reports a wrong name or a wrong unit.
fn check_limit(limit: &At<'_>, path: &str) {
    if !limit.exists() || limit.read::<LimitKeys>().is_none() {
        return;
    }
    let mut bounds = choices(limit);
    bounds.extend(["min", "max"].map(|key| limit.key(key)));
    for bound in bounds.iter().filter(|bound| bound.exists()) {
        match path.strip_prefix(SERIAL) {
            Some(key) if SERIAL_KEYS.contains(&key) => {
                bound.with(nested(key, &bound.node)).read::<ChannelKeys>();
            }
            Some(_) => limit.error(format!(
                "a serial port has no such limit; use one of {}",
                SERIAL_KEYS.join(", ")
            )),
            None => {
                bound
                    .with(nested(path, &bound.node))
                    .read::<OutstationKeys>();
            }
        }
    }
}

/// The value, inside a group for each key of the path.
fn nested(path: &str, value: &Arc<Node>) -> Arc<Node> {
    let mut node = value.clone();
    for key in path.rsplit('.').take(MAX_DEPTH) {
        node = Node::new(value.place.clone(), Data::Map(vec![(key.into(), node)]));
    }
    node
}

fn choices<'a>(limit: &At<'a>) -> Vec<At<'a>> {
    let one_of = limit.key("one_of");
    if one_of.node.text().is_some() {
        vec![one_of]
    } else {
        one_of.items()
    }
}

/// What is wrong with the value, if it is outside the limit.
fn breach(limit: &At<'_>, value: &str) -> Option<String> {
    let choices = choices(limit);
    let choices: Vec<_> = choices.iter().filter_map(|at| at.node.text()).collect();
    if !choices.is_empty() && !choices.iter().any(|choice| is_same(choice, value)) {
        let choices = choices.join(" or ");
        return Some(format!(
            "{value} is not a setting of the profile's device, which has {choices}"
        ));
    }
    let size = magnitude(value)?;
    let bound = |key| {
        let text = limit.node.get(key)?.text()?;
        Some((text, magnitude(text)?))
    };
    if let Some((text, min)) = bound("min")
        && size < min
    {
        return Some(format!(
            "{value} is below what the profile's device allows; its least is {text}"
        ));
    }
    let (text, max) = bound("max")?;
    (size > max)
        .then(|| format!("{value} is above what the profile's device allows; its most is {text}"))
}

fn is_same(one: &str, other: &str) -> bool {
    let is_same_size = magnitude(one).is_some_and(|size| magnitude(other) == Some(size));
    let is_same_switch = boolean(one).is_some_and(|is_on| boolean(other) == Some(is_on));
    is_same_size || is_same_switch || one.eq_ignore_ascii_case(other)
}

/// A whole number, or a duration in milliseconds. `None` for a word.
fn magnitude(text: &str) -> Option<i64> {
    integer(text).or_else(|| Some(Span::<0>::parse(text).ok()?.as_millis() as i64))
}
