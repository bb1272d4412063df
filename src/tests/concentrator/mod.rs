//! The host between scripted devices and masters, through faults, reloads and restarts.

mod backups;
mod controls;
mod devices;
mod dnp3_limits;
mod dnp3_manners;
mod events;
mod ied;
mod interruptions;
mod mapping;
mod modbus_manners;
mod modbus_outputs;
mod plc;
mod pulses;
mod rtu;
mod store;
mod translation;
mod values;

use super::prelude::*;

const RELAY: &str =
    "{ name: relay, dnp3: 'tcp://relay.test', address: 10, unsolicited: false, poll: 200ms }";
const COUNTER: &str = "counters: [{ index: 0, from: { source: relay } }]";

/// The outstation `rtu` with these keys, and these sources. A test may append more outstations.
fn config(sources: &str, keys: &str) -> String {
    format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0', first_frame_timeout: 1d }}]
sources: [{sources}]
outstations:
  - {{ <<: {{ name: rtu, profile: base, channel: c }}, {keys} }}
"
    )
}

/// A point's value and flags, as the master reads them. `group` is in hexadecimal.
fn read(master: &mut Master, group: &str, index: u8) -> (f64, Flags) {
    let [point] = master
        .take(&format!("01 {group}00 00 {index:02X} {index:02X}"))
        .measurements()
        .try_into()
        .unwrap();
    (point.value.number(), point.flags)
}

/// Takes every waiting event, and returns the value and flags of each.
fn take_events(master: &mut Master) -> Vec<(f64, Flags)> {
    let fragments = master.take_all(EVENTS);
    let events = fragments.iter().flat_map(Response::measurements);
    events
        .map(|event| (event.value.number(), event.flags))
        .collect()
}

fn online(values: impl IntoIterator<Item = u32>) -> Vec<(f64, Flags)> {
    values
        .into_iter()
        .map(|value| (value.into(), Flags::ONLINE))
        .collect()
}

/// What a source has noted of its device.
fn notes(rig: &Rig, source: &str) -> Vec<String> {
    source_stats(rig, source).remarks().notes
}

fn source_stats(rig: &Rig, source: &str) -> std::sync::Arc<crate::sources::SourceStats> {
    rig.shared.fleet().sources[source].stats.clone()
}

/// Master 1, with no events waiting.
fn caught_up(rig: &Rig) -> Master {
    let mut master = rig.master(1);
    master.take_all(EVENTS);
    master
}
