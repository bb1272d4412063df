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
use crate::sources::{Device, Listening, Manners, Origin, Source};
use crate::wires::{Dial, Scheme, Wire};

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

impl SourceEntry<'_> {
    fn manners(&self) -> Manners {
        Manners {
            retries: self.keys.retries.0 as u32,
            connect_delay: *self.keys.connect_delay,
            request_delay: *self.keys.request_delay,
            echo: self.keys.echo,
        }
    }

    fn listening(&self, device: &Device) -> Option<Listening> {
        if !self.keys.listen {
            self.at.forbid(&["allow_from"], "this needs `listen: true`");
            return None;
        }
        let targets = match device.dial()? {
            Dial::Network { targets, .. } => &targets[..],
            Dial::Serial(_) => &[],
        };
        let at = self.at.key(device.name());
        match targets {
            [target] if target.scheme != Scheme::Udp && target.port != 0 => Some(Listening {
                address: at.check(target.local())?,
                networks: self.keys.allow_from.0.iter().map(|net| net.0).collect(),
            }),
            _ => {
                at.error("to listen, give one tcp:// or tls:// address of this host, with a port");
                None
            }
        }
    }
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
            let device = make_device.as_ref()?(member)?;
            let listening = entry.listening(&device);
            let source = Source::new(name, device, entry.manners(), listening);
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
        let serial = source.device.dial().and_then(Dial::serial);
        if serial.is_none() && source.listening.is_none() {
            return;
        }
        let has_port = |channel: &&Arc<ChannelPlan>| match (&channel.wire, &source.listening) {
            (Wire::Listen { address, .. }, Some(Listening { address: own, .. })) => {
                let overlaps = address.ip() == own.ip()
                    || address.ip().is_unspecified()
                    || own.ip().is_unspecified();
                address.port() == own.port() && overlaps
            }
            (wire, _) => wire
                .serial()
                .zip(serial)
                .is_some_and(|(theirs, own)| theirs.path == own.path),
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
        let own_keys = self.syntax().map_or(&[][..], |syntax| syntax.from_keys);
        for syntax in &PROTOCOLS {
            if keys.health {
                at.forbid(syntax.from_keys, "this cannot go with `health`");
                continue;
            }
            for key in syntax.from_keys {
                if at.has(key) && !own_keys.contains(key) {
                    let reason = format!(
                        "this is for a {} source, and that one is {}",
                        syntax.name,
                        device.name()
                    );
                    at.forbid(&[key], &reason);
                }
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
            return (self.syntax()?.origin)(self, step, name);
        }
        if self.kind != Kind::BinaryInput {
            self.at
                .key("health")
                .error("health is on or off; use a binary input");
            return None;
        }
        Some(Origin::Health)
    }

    /// The lowest bit that the point takes from a DNP3 number. A register has its bits in itself.
    pub fn bit_of_number(&self, origin: &Origin, step: u16) -> Option<u8> {
        let Origin::Dnp3(_) = origin else {
            return None;
        };
        dnp3::bit(self, step)
    }

    /// The numbers by which the device says that it has no value, as they are decoded.
    pub fn invalid(&self) -> Vec<f64> {
        let sentinels = self.keys.invalid.0.iter();
        match self.device {
            Device::Modbus(_) => sentinels
                .filter_map(|&sentinel| modbus::decoded(self, sentinel))
                .collect(),
            _ => sentinels
                .flat_map(|&sentinel| dnp3::decoded(sentinel))
                .collect(),
        }
    }

    fn syntax(&self) -> Option<&'static Syntax> {
        let name = self.device.name();
        PROTOCOLS.iter().find(|syntax| syntax.name == name)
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
