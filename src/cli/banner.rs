//! What `run` prints once it is serving.

use std::net::{Ipv4Addr, SocketAddr};

use super::summary::census;
use crate::actors::directory::Fleet;
use crate::config::plan::OutstationPlan;
use crate::wires::Wire;

/// Channels named at start-up; the rest are counted.
const CHANNELS_SHOWN: usize = 12;

/// What is listening, and a command to try.
pub fn banner(fleet: &Fleet, http: SocketAddr) -> String {
    let version = env!("CARGO_PKG_VERSION");
    let mut served = census(&fleet.plan);
    if served.is_empty() {
        served = "nothing".into();
    }
    let mut text = format!("dnp3-host {version} is serving {served}.\n");
    for channel in fleet.each_channel().take(CHANNELS_SHOWN) {
        let name = &channel.plan.name;
        let verb = match channel.plan.wire {
            Wire::Dial(_) => "opens",
            Wire::Listen { .. } | Wire::Udp { .. } => "listens on",
        };
        let url = channel.plan.wire.url(channel.bound);
        text += &format!("  channel {name} {verb} {url}\n");
    }
    let more = fleet.channels.len().saturating_sub(CHANNELS_SHOWN);
    if more > 0 {
        text += &format!("  and {more} more channels\n");
    }
    let scheme = match fleet.plan.http.tls {
        Some(_) => "https",
        None => "http",
    };
    text += &format!("  the page, the API and /metrics are at {scheme}://{http}/\n");
    let mut outstations = fleet.plan.outstations.iter();
    if let Some(command) = outstations.find_map(|outstation| poll_command(fleet, outstation)) {
        text += &format!("Try: {command}\n");
    }
    text
}

/// A command that polls the outstation, if its first master's channel listens without TLS.
fn poll_command(fleet: &Fleet, outstation: &OutstationPlan) -> Option<String> {
    let master = &outstation.masters[0];
    let channel = fleet.channels.get(&master.channel)?;
    if channel.plan.wire.tls().is_some() {
        return None;
    }
    let mut reachable = channel.bound?;
    if reachable.ip().is_unspecified() {
        reachable.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let program = std::env::args().next().unwrap_or("dnp3-host".into());
    let url = channel.plan.wire.url(Some(reachable));
    let outstation = outstation.address;
    // A master that may have any address can as well be 1.
    let master = master.address.map_or(1, |address| address.0);
    Some(format!(
        "{program} poll {url} --outstation {outstation} --master {master}"
    ))
}
