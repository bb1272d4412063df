//! Reads an outstation's `masters`, and checks that each session can be told from the others on its
//! channel.

use std::collections::HashMap;
use std::sync::Arc;

use super::Files;
use super::document::At;
use super::fleet::{Member, Registry};
use super::keys::MasterKeys;
use super::plan::{Admission, ChannelPlan, MasterPlan};
use super::wires::read_certificates;
use crate::protocol::link::Address;

const MAX_MASTERS: usize = 8;

/// One entry of `masters`, with its certificates read once for the whole fleet.
pub(super) struct MasterEntry<'a> {
    pub at: At<'a>,
    keys: MasterKeys,
    admission: Arc<Admission>,
    /// Its own `channel` or else its outstation's, and the entry that should have that key.
    channel: Option<String>,
    channel_owner: At<'a>,
}

/// `channel` is the outstation's, for the masters that name none.
pub(super) fn read<'a>(
    outstation: &At<'a>,
    channel: Option<&str>,
    files: &Files,
) -> Vec<MasterEntry<'a>> {
    let list = outstation.key("masters");
    let items = list.items();
    if !(1..=MAX_MASTERS).contains(&items.len()) {
        list.error(format!(
            "an outstation has 1 to {MAX_MASTERS} masters; \
             list them, as in `masters: [{{ address: 1 }}]`"
        ));
    }
    let mut masters = Vec::new();
    for at in items.into_iter().take(MAX_MASTERS) {
        let Some(keys) = at.read::<MasterKeys>() else {
            continue;
        };
        let admission = Arc::new(admission(&at, &keys, files));
        let (channel_owner, channel) = if at.has("channel") {
            (at.clone(), keys.channel.clone())
        } else {
            (outstation.clone(), channel.map(String::from))
        };
        masters.push(MasterEntry {
            at,
            keys,
            admission,
            channel,
            channel_owner,
        });
    }
    masters
}

fn admission(at: &At<'_>, keys: &MasterKeys, files: &Files) -> Admission {
    let certificates = read_certificates(files, &keys.certificate.0);
    let certificates = at
        .key("certificate")
        .check(certificates)
        .unwrap_or_default();
    Admission {
        networks: keys.allow_from.0.iter().map(|network| network.0).collect(),
        certificates: certificates.iter().map(|der| der.to_vec()).collect(),
    }
}

impl MasterEntry<'_> {
    /// This master for one member of the fleet. `earlier` are that member's masters so far.
    pub fn plan(
        &self,
        member: Member,
        channels: &Registry<ChannelPlan>,
        earlier: &[MasterPlan],
    ) -> Option<MasterPlan> {
        let Self {
            at,
            keys,
            channel_owner,
            ..
        } = self;
        let address = at.require("address", keys.address, "1");
        let template = channel_owner.require("channel", self.channel.as_ref(), "scada")?;
        let channel = channels.find(&channel_owner.key("channel"), &member.fill(template))?;
        if channel.wire.tls().is_none() {
            at.forbid(&["certificate"], "the master's channel does not use TLS");
        }
        if channel.wire.serial().is_some() {
            at.forbid(&["allow_from"], "the master's channel is a serial port");
        }
        let address = address?.0;
        let mut label = address.map_or("any".into(), |address| address.to_string());
        if earlier.iter().any(|other| other.address == address) {
            label = format!("{label}@{}", channel.name);
        }
        Some(MasterPlan {
            label: label.into(),
            address,
            any: address.is_none() || !keys.check_source,
            channel: channel.name.clone(),
            read_only: keys.read_only,
            admission: self.admission.clone(),
        })
    }
}

/// An outstation, as far as the others on its channels are concerned.
pub(super) struct Claimant<'a> {
    pub at: &'a At<'a>,
    pub name: &'a Arc<str>,
    pub address: Address,
    pub answers_self_address: bool,
    pub switches_to_modbus: bool,
}

/// The frames that one session answers.
#[derive(PartialEq, Eq, Hash)]
struct AnsweredFrames {
    channel: Arc<str>,
    destination: Address,
    /// `None` for any.
    source: Option<Address>,
}

struct FirstOnChannel {
    name: Arc<str>,
    switches_to_modbus: bool,
}

/// What the outstations so far have taken on each channel.
#[derive(Default)]
pub(super) struct SessionClaims {
    answerers: HashMap<AnsweredFrames, Arc<str>>,
    first_on: HashMap<Arc<str>, FirstOnChannel>,
}

impl SessionClaims {
    /// Checks that the session is the only one to answer its addresses on its channel.
    pub fn claim(&mut self, outstation: &Claimant<'_>, master_at: &At<'_>, master: &MasterPlan) {
        let Claimant {
            at, name, address, ..
        } = *outstation;
        let channel = &master.channel;
        let frames_to = |destination| AnsweredFrames {
            channel: channel.clone(),
            destination,
            source: if master.any { None } else { master.address },
        };
        match self.answerers.insert(frames_to(address), name.clone()) {
            Some(other) if other == *name => master_at
                .key("address")
                .error("the outstation has this master twice on one channel; remove one"),
            Some(other) => at.key("address").error(format!(
                "{other:?} also has address {address} on channel {channel:?}; change one"
            )),
            None => {}
        }
        if master.address == Some(address) {
            master_at.key("address").warn(format!(
                "outstation {name:?} has address {address} too, and many masters and devices \
                 refuse that; change one"
            ));
        }
        if outstation.answers_self_address {
            let earlier = self
                .answerers
                .insert(frames_to(Address::SELF), name.clone());
            if let Some(other) = earlier
                && other != *name
            {
                at.key("link").key("self_address").error(format!(
                    "{other:?} also answers the self-address on channel {channel:?}; \
                     turn it off in one"
                ));
            }
        }
        self.share_channel(outstation, channel);
    }

    /// An outstation that can switch its channel to Modbus must be alone on it.
    fn share_channel(&mut self, outstation: &Claimant<'_>, channel: &Arc<str>) {
        let newcomer = FirstOnChannel {
            name: outstation.name.clone(),
            switches_to_modbus: outstation.switches_to_modbus,
        };
        let first = self.first_on.entry(channel.clone()).or_insert(newcomer);
        if first.name == *outstation.name {
            return;
        }
        let (switcher, other) = if outstation.switches_to_modbus {
            (outstation.name, &first.name)
        } else if first.switches_to_modbus {
            (&first.name, outstation.name)
        } else {
            return;
        };
        outstation.at.key("channel").error(format!(
            "{switcher:?} has an output that switches channel {channel:?} to Modbus, which would \
             cut off {other:?}; give it a channel of its own, or list its `binary_outputs` \
             without that one"
        ));
    }
}
