//! Reads `sources`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::document::At;
use super::fleet::{Member, Registry};
use super::keys::{Framing, SourceKeys, Timestamps};
use super::plan::ChannelPlan;
use super::wires::{SERIAL_KEYS, WireReader};
use super::{Files, csv};
use crate::master::{Duty, Options};
use crate::sources::replay::Recording;
use crate::sources::{Device, ModbusDevice, Replay, Source};

const MODBUS_KEYS: &[&str] = &["unit", "framing", "max_gap", "max_registers"];
const DNP3_KEYS: &[&str] = &["address", "master_address", "integrity", "unsolicited", "time_sync"];
const REPLAY_KEYS: &[&str] = &["speed", "repeat", "timestamps"];

pub(super) fn read(at: &At<'_>, files: &Files, channels: &Registry<ChannelPlan>) -> Registry<Source> {
    let mut sources = Registry::new("source");
    let (mut lines, mut addresses, mut recordings) = (HashMap::<String, Source>::new(), HashSet::new(), HashMap::new());
    for at in at.items() {
        let Some(keys) = at.read::<SourceKeys>() else { continue };
        let (reader, protocol) = (WireReader::new(&at, keys.wire(), files), at.one_of(&["modbus", "dnp3", "replay"]));
        for (owner, own_keys) in [("modbus", MODBUS_KEYS), ("dnp3", DNP3_KEYS), ("replay", REPLAY_KEYS)] {
            if protocol.is_some_and(|protocol| protocol != owner) {
                at.forbid(own_keys, &format!("this applies only to a {owner} source"));
            }
        }
        sources.add(&at, keys.name.as_deref(), keys.count, |member, name| {
            let device = match protocol? {
                "modbus" => modbus(&at, &keys, &reader, member),
                "dnp3" => dnp3(&at, &keys, &reader, member),
                _ => replay(&at, &keys, files, member, &mut recordings),
            };
            let (source, at) = (Source { name, device: device? }, at.key(protocol?));
            let first = lines.entry(source.line()).or_insert_with(|| source.clone());
            let framing =
                |source: &Source| if let Device::Modbus(_, device) = &source.device { Some(device.rtu) } else { None };
            if first.device.dial() != source.device.dial() || framing(first) != framing(&source) {
                at.error(format!(
                    "source {:?} uses this line with other settings or another protocol; make them agree",
                    first.name
                ));
            }
            if let Device::Dnp3(_, options) = &source.device
                && !addresses.insert((source.line(), options.outstation, options.master))
            {
                at.error("another source has the same line and addresses; use that one for both");
            }
            let port = source.device.dial().and_then(|dial| dial.serial()).map(|serial| &serial.path);
            if let Some(port) = port
                && let Some(channel) =
                    channels.values().find(|channel| channel.wire.serial().is_some_and(|s| s.path == *port))
            {
                at.error(format!("channel {:?} uses this port; choose another", channel.name));
            }
            Some(source)
        });
    }
    sources
}

fn modbus(at: &At<'_>, keys: &SourceKeys, reader: &WireReader<'_>, member: Member) -> Option<Device> {
    let dial = reader.dial("modbus", &keys.modbus.0, member, 502)?;
    if dial.is_datagram() {
        at.key("modbus").error("Modbus does not run over UDP here; use tcp://");
    }
    let rtu = keys.framing.map_or(dial.serial().is_some(), |framing| framing == Framing::Rtu);
    if rtu && keys.unit == 0 {
        at.key("unit").error("unit 0 is the broadcast on an RTU line; use 1 to 247");
    }
    let (max_gap, max_registers) = (keys.max_gap.0 as u16, keys.max_registers.0 as u16);
    Some(Device::Modbus(
        dial,
        ModbusDevice { unit: keys.unit, rtu, poll: *keys.poll, timeout: *keys.timeout, max_gap, max_registers },
    ))
}

fn dnp3(at: &At<'_>, keys: &SourceKeys, reader: &WireReader<'_>, member: Member) -> Option<Device> {
    let (dial, address) =
        (reader.dial("dnp3", &keys.dnp3.0, member, 20_000), at.require("address", keys.address, "10"));
    let options = Options {
        master: keys.master_address,
        outstation: address?,
        duty: Duty::Manage { unsolicited: keys.unsolicited, time: keys.time_sync },
        timeout: *keys.timeout,
        poll: *keys.poll,
        integrity: *keys.integrity,
    };
    Some(Device::Dnp3(dial?, options))
}

fn replay(
    at: &At<'_>,
    keys: &SourceKeys,
    files: &Files,
    member: Member,
    recordings: &mut HashMap<String, Option<Arc<Recording>>>,
) -> Option<Device> {
    at.forbid(&[SERIAL_KEYS, &["poll", "timeout", "tls", "bind"]].concat(), "this does not apply to a replay");
    if !(0.001..=1e6).contains(&keys.speed) {
        at.key("speed").error("this is out of range; use 0.001 to 1000000");
    }
    let path = member.fill(keys.replay.as_ref()?);
    let read = |path: &String| csv::recording::read(&at.key("replay"), files, path).map(Arc::new);
    let recording = recordings.entry(path).or_insert_with_key(read).clone()?;
    let recorded_times = keys.timestamps == Timestamps::Recorded;
    if recorded_times && recording.rows.iter().any(|row| row.time.is_none()) {
        at.key("timestamps")
            .error("the file has no dates with a zone; add them (such as 2024-05-01T10:00:00Z), or use `now`");
    }
    Some(Device::Replay(Replay { recording, speed: keys.speed, repeat: keys.repeat, recorded_times }))
}
