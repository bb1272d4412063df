//! Reads `channels`.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use super::Files;
use super::document::At;
use super::fleet::{Member, Registry};
use super::keys::ChannelKeys;
use super::plan::ChannelPlan;
use super::wires::{DNP3_PORT, WireReader, serial_path};
use crate::wires::{Backoff, Scheme, Wire};

/// TCP and UDP number their ports apart.
#[derive(PartialEq, Eq, Hash)]
enum PortNumber {
    Tcp(u16),
    Udp(u16),
}

/// Who has which port, so that two listeners never ask for the same one. An owner is named as
/// messages name it.
#[derive(Default)]
struct TakenPorts {
    network: HashMap<PortNumber, Vec<(IpAddr, Arc<str>)>>,
    serial: HashMap<PathBuf, Arc<str>>,
}

impl TakenPorts {
    /// The earlier owner, if there is one.
    fn claim(&mut self, wire: &Wire, owner: Arc<str>) -> Option<Arc<str>> {
        let (port, ip) = match wire {
            Wire::Listen { address, .. } => (PortNumber::Tcp(address.port()), address.ip()),
            Wire::Udp { address, .. } => (PortNumber::Udp(address.port()), address.ip()),
            Wire::Dial(dial) => return self.serial.insert(dial.serial()?.path.clone(), owner),
        };
        // For port 0 the system chooses a free one.
        if matches!(port, PortNumber::Tcp(0) | PortNumber::Udp(0)) {
            return None;
        }
        let owners = self.network.entry(port).or_default();
        let earlier = owners
            .iter()
            .find(|(other, _)| *other == ip || other.is_unspecified() || ip.is_unspecified())
            .map(|(_, name)| name.clone());
        owners.push((ip, owner));
        earlier
    }
}

pub(super) fn read(
    at: &At<'_>,
    files: &Files,
    http: Option<SocketAddr>,
    shards: usize,
) -> Registry<ChannelPlan> {
    let mut channels = Registry::new("channel");
    let mut taken = TakenPorts::default();
    if let Some(address) = http {
        taken.claim(
            &Wire::Listen { address, tls: None },
            "the HTTP listener".into(),
        );
    }
    for at in at.items() {
        let Some(keys) = at.read::<ChannelKeys>() else {
            continue;
        };
        let reader = WireReader::new(&at, keys.wire(), files);
        let key = at.one_of(&["listen", "connect", "serial"]);
        if keys.shard.is_some_and(|shard| shard.0 >= shards) {
            at.key("shard").error(format!(
                "shards count from 0 to {}; lower this, or raise `shards`",
                shards - 1
            ));
        }
        channels.add(&at, keys.name.as_deref(), keys.count, |member, name| {
            let key = key?;
            let wire = wire(&at, key, &keys, &reader, member)?;
            if let Some(owner) = taken.claim(&wire, format!("channel {name:?}").into()) {
                at.key(key).error(format!(
                    "{} is also used by {owner}; choose another",
                    wire.url(None)
                ));
            }
            Some(ChannelPlan {
                name,
                wire,
                retry: Backoff {
                    least: *keys.retry.min,
                    most: *keys.retry.max,
                },
                frame_timeout: *keys.frame_timeout,
                first_frame_timeout: *keys.first_frame_timeout,
                max_connections: keys.max_connections.0,
                max_connections_per_address: keys.max_connections_per_address.0,
                max_unread: keys.max_unread.0,
                shard: keys.shard.map(|shard| shard.0),
            })
        });
    }
    channels
}

/// `key` is the one of `listen`, `connect` and `serial` that the entry has.
fn wire(
    at: &At<'_>,
    key: &str,
    keys: &ChannelKeys,
    reader: &WireReader<'_>,
    member: Member,
) -> Option<Wire> {
    let wire = match (key, &keys.listen, &keys.serial) {
        ("listen", Some(url), _) => {
            at.forbid(&["bind", "retry"], "this does not apply to a listener");
            let target = reader.target(key, url, member, DNP3_PORT)?;
            let address = at.key(key).check(target.local());
            let tls = reader.tls_for(target.scheme);
            let peer = keys
                .peer
                .as_ref()
                .and_then(|peer| reader.socket_address("peer", peer, member));
            if target.scheme == Scheme::Udp {
                Wire::Udp {
                    address: address?,
                    peer,
                }
            } else {
                Wire::Listen {
                    address: address?,
                    tls: tls.ok()?,
                }
            }
        }
        ("serial", _, Some(path)) => {
            Wire::Dial(reader.serial(serial_path(path).unwrap_or(path), member))
        }
        _ => Wire::Dial(reader.dial(key, &keys.connect.0, member, DNP3_PORT)?),
    };
    if !matches!(wire, Wire::Udp { .. }) {
        at.forbid(&["peer"], "this applies only to a udp:// listener");
    }
    Some(wire)
}
