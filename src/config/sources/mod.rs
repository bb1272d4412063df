//! Reads `sources`, and the `from` key of a point. Each protocol has a file here, with its own
//! keys.

mod dnp3;
mod modbus;
mod replay;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use schemars::JsonSchema;

use super::Files;
use super::document::{At, suggest};
use super::fleet::{Member, Registry};
use super::keys::{FromKeys, SourceKeys};
use super::plan::ChannelPlan;
use super::scalars::Indices;
use super::wires::WireReader;
use crate::protocol::point::Kind;
use crate::sources::{Device, Origin, Source};

/// How one protocol is written in the configuration.
struct Syntax {
    /// The key that chooses it, and gives the device's address.
    name: &'static str,
    /// Its keys in a source, `name` among them.
    source_keys: &'static [&'static str],
    /// Its keys in a point's `from`.
    from_keys: &'static [&'static str],
    /// Reads its keys, and returns what makes the device of each member of the fleet.
    read: for<'a> fn(&'a SourceEntry<'a>) -> Option<DeviceMaker<'a>>,
    /// Where the point that is a number of steps into its range, and has this name, gets its value.
    origin: fn(&FromEntry<'_>, u16, Option<&str>) -> Option<Origin>,
}

const PROTOCOLS: [Syntax; 3] = [modbus::SYNTAX, dnp3::SYNTAX, replay::SYNTAX];

/// Every key that a source may have, for the JSON Schema.
#[derive(Debug, JsonSchema)]
#[schemars(rename = "SourceKeys", deny_unknown_fields)]
#[allow(dead_code, reason = "it is never made")]
pub struct AnySourceKeys {
    #[schemars(flatten)]
    common: SourceKeys,
    #[schemars(flatten)]
    modbus: modbus::ModbusKeys,
    #[schemars(flatten)]
    dnp3: dnp3::Dnp3Keys,
    #[schemars(flatten)]
    replay: replay::ReplayKeys,
}

type DeviceMaker<'a> = Box<dyn Fn(Member) -> Option<Device> + 'a>;

/// One entry of `sources`.
struct SourceEntry<'a> {
    at: &'a At<'a>,
    keys: &'a SourceKeys,
    wire: WireReader<'a>,
    files: &'a Files,
    recordings: &'a replay::Recordings,
}

/// The lines that sources have taken so far.
struct TakenLines<'a> {
    channels: &'a Registry<ChannelPlan>,
    first_on: HashMap<String, Source>,
    /// Each DNP3 device's line and pair of addresses.
    stations: HashSet<(Arc<str>, u16)>,
}

pub(super) fn read(
    at: &At<'_>,
    files: &Files,
    channels: &Registry<ChannelPlan>,
) -> Registry<Source> {
    let mut sources = Registry::new("source");
    let mut lines = TakenLines {
        channels,
        first_on: HashMap::new(),
        stations: HashSet::new(),
    };
    let recordings = replay::Recordings::default();
    for at in at.items() {
        let Some(keys) = at.only(SourceKeys::KEYS).read::<SourceKeys>() else {
            continue;
        };
        let syntax = choose_protocol(&at);
        let wire = WireReader::new(&at, keys.wire(), files);
        let entry = SourceEntry {
            at: &at,
            keys: &keys,
            wire,
            files,
            recordings: &recordings,
        };
        let make_device = syntax.and_then(|syntax| (syntax.read)(&entry));
        sources.add(&at, keys.name.as_deref(), keys.count, |member, name| {
            let source = Source::new(name, make_device.as_ref()?(member)?);
            lines.claim(&at.key(source.device.name()), &source);
            Some(source)
        });
    }
    sources
}

/// Also reports each key that is another protocol's, or nobody's.
fn choose_protocol(at: &At<'_>) -> Option<&'static Syntax> {
    let mut known = SourceKeys::KEYS.to_vec();
    known.extend(PROTOCOLS.iter().flat_map(|syntax| syntax.source_keys));
    for (key, value) in at
        .node
        .entries()
        .iter()
        .filter(|(key, _)| !known.contains(&key.as_str()))
    {
        at.key(key).with(value.clone()).error(format!(
            "unknown key; {}",
            suggest(key, known.iter().copied())
        ));
    }
    let name = at.one_of(&PROTOCOLS.each_ref().map(|syntax| syntax.name))?;
    for other in PROTOCOLS.iter().filter(|syntax| syntax.name != name) {
        at.forbid(
            other.source_keys,
            &format!("this applies only to a {} source", other.name),
        );
    }
    PROTOCOLS.iter().find(|syntax| syntax.name == name)
}

impl TakenLines<'_> {
    fn claim(&mut self, at: &At<'_>, source: &Source) {
        let first = self
            .first_on
            .entry(source.line())
            .or_insert_with(|| source.clone());
        if !first.can_share_line_with(source) {
            let other = &first.name;
            at.error(format!(
                "source {other:?} uses this line with other settings or another protocol; \
                 make them agree"
            ));
        }
        if let Device::Dnp3(device) = &source.device {
            let is_first = self
                .stations
                .insert((source.address.clone(), device.options.master.0));
            if !is_first {
                at.error("another source has the same line and addresses; use that one for both");
            }
        }
        let Some(port) = source.device.dial().and_then(|dial| dial.serial()) else {
            return;
        };
        let has_port = |channel: &&Arc<ChannelPlan>| {
            channel
                .wire
                .serial()
                .is_some_and(|other| other.path == port.path)
        };
        if let Some(channel) = self.channels.values().find(has_port) {
            at.error(format!(
                "channel {:?} uses this port; choose another",
                channel.name
            ));
        }
    }
}

/// A `from` key, for a range of points.
pub(super) struct FromEntry<'a> {
    pub at: At<'a>,
    pub keys: &'a FromKeys,
    pub kind: Kind,
    pub indices: Indices,
    pub device: &'a Device,
}

impl FromEntry<'_> {
    /// Checks what holds for the whole range.
    pub fn check(&self) {
        let Self {
            at,
            keys,
            kind,
            device,
            ..
        } = self;
        for syntax in &PROTOCOLS {
            if keys.health {
                at.forbid(syntax.from_keys, "this cannot go with `health`");
            } else if syntax.name != device.name() {
                let reason = format!(
                    "this is for a {} source, and that one is {}",
                    syntax.name,
                    device.name()
                );
                at.forbid(syntax.from_keys, &reason);
            }
        }
        if kind.is_state() || *kind == Kind::OctetString {
            at.forbid(
                &["multiplier", "offset"],
                &format!("this does not apply to {kind}s"),
            );
        } else if keys.multiplier == 0.0 {
            at.key("multiplier")
                .error("this would lose the value; use a multiplier other than zero");
        }
    }

    /// Where the point that is `step` into the range gets its value.
    pub fn origin(&self, step: u16, name: Option<&str>) -> Option<Origin> {
        if !self.keys.health {
            let syntax = PROTOCOLS
                .iter()
                .find(|syntax| syntax.name == self.device.name())?;
            return (syntax.origin)(self, step, name);
        }
        if self.kind != Kind::BinaryInput {
            self.at
                .key("health")
                .error("health is on or off; use a binary input");
            return None;
        }
        Some(Origin::Health)
    }

    /// For a protocol that has only numbers.
    fn require_number(&self) -> Option<()> {
        if self.kind == Kind::OctetString {
            self.at
                .error("only a DNP3 source has octet strings; remove `from`");
            return None;
        }
        Some(())
    }
}
