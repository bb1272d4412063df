//! Reads `outstations`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::Files;
use super::document::{At, Node};
use super::fleet::{Member, Registry};
use super::keys::{AttributeKeys, MasterKeys, OutstationKeys};
use super::plan::{Admission, ChannelPlan, MasterPlan, OutstationPlan};
use super::point_set::{self, Draft};
use super::profiles::Profiles;
use super::shards::stable_hash;
use super::wires::read_certificates;
use crate::outstation::points::{Identity, MAX_ATTRIBUTE_TEXT};
use crate::outstation::settings::{Keep, Settings};
use crate::outstation::table::{OutputAction, PointTable};
use crate::protocol::link::Address;
use crate::protocol::point::Kind;
use crate::sources::Source;
use crate::sources::simulation::Simulation;
use crate::wires::Target;

const MAX_MASTERS: usize = 8;
/// Points in all outstations together, and points defined separately rather than shared by a fleet.
const MAX_POINTS: usize = 200_000_000;
const MAX_DEFINED_POINTS: usize = 5_000_000;
/// A response header, an object header, an index and the longest string.
const STRING_FRAGMENT: usize = 4 + 7 + 2 + 255;

struct OutstationReader<'a, 'b> {
    files: &'b Files,
    channels: &'b Registry<ChannelPlan>,
    sources: &'b Registry<Source>,
    /// Points by the nodes that they were read from, which are kept so that their addresses stay theirs.
    drafts: HashMap<[usize; 2], (Arc<Node>, Rc<Draft<'a>>)>,
    /// Who answers each pair of addresses on each channel.
    pairs: HashMap<(Arc<str>, Address, Option<Address>), Arc<str>>,
    /// For each channel, its first outstation and whether that one can switch it to Modbus.
    tenants: HashMap<Arc<str>, (Arc<str>, bool)>,
    points: usize,
    defined_points: usize,
}

/// What the members of one fleet have in common.
struct FleetTemplate<'a> {
    at: At<'a>,
    keys: OutstationKeys,
    settings: Arc<Settings>,
    masters: Vec<(At<'a>, MasterKeys, Arc<Admission>)>,
    draft: Rc<Draft<'a>>,
    texts: Arc<BTreeMap<u8, String>>,
    switches: bool,
}

pub(super) fn read(
    at: &At<'_>,
    files: &Files,
    profiles: &Profiles,
    channels: &Registry<ChannelPlan>,
    sources: &Registry<Source>,
) -> Vec<Arc<OutstationPlan>> {
    let (drafts, pairs, tenants) = Default::default();
    let mut reader = OutstationReader {
        files,
        channels,
        sources,
        drafts,
        pairs,
        tenants,
        points: 0,
        defined_points: 0,
    };
    let mut outstations = Registry::new("outstation");
    let mut former_names = Vec::new();
    for at in at.items() {
        let Some(fleet) = profiles.apply(&at).and_then(|at| reader.fleet(at)) else {
            continue;
        };
        outstations.add(
            &fleet.at,
            fleet.keys.name.as_deref(),
            fleet.keys.count,
            |member, name| {
                let plan = reader.member(&fleet, member, name)?;
                if let Some(former_name) = &plan.renamed_from {
                    former_names.push((former_name.clone(), fleet.at.key("renamed_from")));
                }
                Some(plan)
            },
        );
    }
    let outstations = outstations.into_values();
    check_former_names(&former_names, &outstations);
    outstations
}

/// Stored state has one heir.
fn check_former_names(former_names: &[(Arc<str>, At<'_>)], outstations: &[Arc<OutstationPlan>]) {
    if former_names.is_empty() {
        return;
    }
    let present: HashSet<_> = outstations
        .iter()
        .map(|outstation| outstation.name())
        .collect();
    let mut claimed = HashSet::new();
    for (name, at) in former_names {
        let is_first_claim = claimed.insert(name);
        if present.contains(name) {
            at.error(format!(
                "an outstation is still named {name:?}; remove this key, or rename that one first"
            ));
        } else if !is_first_claim {
            at.error(format!("two outstations were renamed from {name:?}; keep one, or for a fleet put {{n}} in it"));
        }
    }
}

impl<'a> OutstationReader<'a, '_> {
    fn fleet(&mut self, at: At<'a>) -> Option<FleetTemplate<'a>> {
        let keys: OutstationKeys = at.read()?;
        let settings = Settings {
            time_sync: keys.time_sync,
            link: keys.link.clone(),
            application: keys.application.clone(),
            controls: keys.controls.clone(),
            restart: keys.restart.clone(),
            unsolicited: keys.unsolicited.clone(),
            events: keys.events.clone(),
            functions: keys.functions.clone(),
            objects: keys.objects.clone(),
        };
        let masters = at.key("masters").items();
        if !(1..=MAX_MASTERS).contains(&masters.len()) {
            at.key("masters").error(format!(
                "an outstation has 1 to {MAX_MASTERS} masters; list them, as in `masters: [{{ address: 1 }}]`"
            ));
        }
        let masters = masters
            .into_iter()
            .take(MAX_MASTERS)
            .filter_map(|at| self.master_keys(at))
            .collect();
        let identity = point_set::KEYS.map(|key| {
            at.node
                .get(key)
                .map_or(0, |node| Arc::as_ptr(node) as usize)
        });
        let draft = match self.drafts.get(&identity) {
            Some((_, draft)) => draft.clone(),
            None => self.draft(&at, Member { number: 1 })?,
        };
        self.drafts
            .entry(identity)
            .or_insert((at.node.clone(), draft.clone()));
        let table = &draft.set.table;
        self.points += table.iter().count() * keys.count.map_or(1, |count| count.0);
        if self.points > MAX_POINTS {
            at.key("count").error(format!(
                "this makes more than the limit of {MAX_POINTS} points; use fewer"
            ));
            return None;
        }
        check_fit(&at, &settings, table);
        let outputs = table
            .column(Kind::BinaryOutput)
            .iter()
            .filter_map(|point| point.spec.output.as_ref());
        let switches = outputs
            .into_iter()
            .any(|output| output.action == Some(OutputAction::SwitchToModbus));
        let texts = Arc::new(texts(&at.key("attributes"), &keys.attributes));
        Some(FleetTemplate {
            at,
            keys,
            settings: Arc::new(settings),
            masters,
            draft,
            texts,
            switches,
        })
    }

    fn draft(&mut self, at: &At<'a>, member: Member) -> Option<Rc<Draft<'a>>> {
        if self.defined_points > MAX_DEFINED_POINTS {
            let limit = MAX_DEFINED_POINTS;
            at.key("points").error(format!(
                "more than the limit of {limit} points are defined separately; share them with `count` or a profile"
            ));
            return None;
        }
        let draft = point_set::read(at, self.files, self.sources, member);
        self.defined_points += draft.set.table.iter().count();
        Some(Rc::new(draft))
    }

    fn master_keys(&self, at: At<'a>) -> Option<(At<'a>, MasterKeys, Arc<Admission>)> {
        let keys: MasterKeys = at.read()?;
        let certificates = at
            .key("certificate")
            .check(read_certificates(self.files, &keys.certificate.0))
            .unwrap_or_default();
        let admission = Admission {
            networks: keys.allow_from.0.iter().map(|network| network.0).collect(),
            certificates: certificates
                .iter()
                .map(|certificate| certificate.to_vec())
                .collect(),
        };
        Some((at, keys, Arc::new(admission)))
    }

    fn member(
        &mut self,
        fleet: &FleetTemplate<'a>,
        member: Member,
        name: Arc<str>,
    ) -> Option<OutstationPlan> {
        let FleetTemplate { at, keys, .. } = fleet;
        let address = at.require("address", keys.address, "10").and_then(|first| {
            let address = member
                .raise(first.0, keys.address_step)
                .map(Address)
                .filter(|address| *address <= Address::MAX);
            address.or_else(|| {
                at.key("address").check(Err(format!(
                    "the fleet's addresses run past {}; start lower",
                    Address::MAX
                )))
            })
        });
        let mut masters = Vec::new();
        for master in &fleet.masters {
            let plan = self.master(fleet, master, member, &masters);
            if let Some((plan, address)) = plan.as_ref().zip(address) {
                self.claim(fleet, &master.0, &name, address, plan);
            }
            masters.extend(plan);
        }
        let draft = if fleet.draft.per_member && member.number > 1 {
            self.draft(at, member)?
        } else {
            fleet.draft.clone()
        };
        let source = |(template, at, protocol): &(String, At<'_>, &str)| {
            let source = self.sources.find(at, &member.fill(template))?;
            let differs = || {
                format!(
                    "{:?} is not a {protocol} source like the fleet's first; make them alike",
                    source.name
                )
            };
            at.check(
                (source.device.name() == *protocol)
                    .then(|| source.name.clone())
                    .ok_or_else(differs),
            )
        };
        let terminal = |(index, target): &(u16, Target)| {
            (
                *index,
                Target {
                    host: member.fill(&target.host),
                    ..target.clone()
                },
            )
        };
        let texts = match fleet.texts.values().any(|text| text.contains("{n}")) {
            true => Arc::new(
                fleet
                    .texts
                    .iter()
                    .map(|(variation, text)| (*variation, member.fill(text)))
                    .collect(),
            ),
            false => fleet.texts.clone(),
        };
        Some(OutstationPlan {
            address: address?,
            profile: keys.profile.as_deref().map(Arc::from),
            settings: fleet.settings.clone(),
            masters: Some(masters).filter(|masters| !masters.is_empty())?,
            points: draft.set.clone(),
            sources: draft.sources.iter().map(source).collect::<Option<_>>()?,
            simulation: (keys.simulation.enabled && !draft.waveforms.is_empty()).then(|| {
                Simulation {
                    points: draft.waveforms.clone(),
                    interval: *keys.simulation.interval,
                    seed: stable_hash(&name) ^ keys.simulation.seed,
                }
            }),
            terminals: draft.terminals.iter().map(terminal).collect(),
            renamed_from: keys
                .renamed_from
                .as_ref()
                .map(|template| member.fill(template).into()),
            identity: Identity { name, texts },
        })
    }

    fn master(
        &self,
        fleet: &FleetTemplate<'a>,
        (at, keys, admission): &(At<'a>, MasterKeys, Arc<Admission>),
        member: Member,
        earlier: &[MasterPlan],
    ) -> Option<MasterPlan> {
        let address = at.require("address", keys.address, "1");
        let (owner, name) = if at.has("channel") {
            (at, &keys.channel)
        } else {
            (&fleet.at, &fleet.keys.channel)
        };
        let channel = self.channels.find(
            &owner.key("channel"),
            &member.fill(owner.require("channel", name.as_ref(), "scada")?),
        )?;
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
        let (any, channel) = (
            address.is_none() || !keys.check_source,
            channel.name.clone(),
        );
        Some(MasterPlan {
            label: label.into(),
            address,
            any,
            channel,
            read_only: keys.read_only,
            admission: admission.clone(),
        })
    }

    /// Checks that the session is the only one to answer its addresses on its channel.
    fn claim(
        &mut self,
        fleet: &FleetTemplate<'a>,
        at: &At<'a>,
        name: &Arc<str>,
        address: Address,
        master: &MasterPlan,
    ) {
        let channel = &master.channel;
        let mut claim = |address| {
            self.pairs.insert(
                (
                    channel.clone(),
                    address,
                    master.address.filter(|_| !master.any),
                ),
                name.clone(),
            )
        };
        match claim(address) {
            Some(other) if other == *name => at
                .key("address")
                .error("the outstation has this master twice on one channel; remove one"),
            Some(other) => fleet.at.key("address").error(format!(
                "{other:?} also has address {address} on channel {channel:?}; change one"
            )),
            None => {}
        }
        if let Some(other) = fleet
            .settings
            .link
            .self_address
            .then(|| claim(Address::SELF))
            .flatten()
            .filter(|other| other != name)
        {
            let message = format!(
                "{other:?} also answers the self-address on channel {channel:?}; turn it off in one"
            );
            fleet.at.key("link").key("self_address").error(message);
        }
        let (first, first_switches) = self
            .tenants
            .entry(channel.clone())
            .or_insert((name.clone(), fleet.switches));
        if first != name && (*first_switches || fleet.switches) {
            let (switcher, other) = if fleet.switches {
                (name, &*first)
            } else {
                (&*first, name)
            };
            fleet.at.key("channel").error(format!(
                "{switcher:?} has an output that switches channel {channel:?} to Modbus, which would cut off {other:?}; \
                 give it a channel of its own, or list its `binary_outputs` without that one"
            ));
        }
    }
}

fn check_fit(at: &At<'_>, settings: &Settings, table: &PointTable) {
    if settings.application.max_response.0 < STRING_FRAGMENT
        && !table.column(Kind::OctetString).is_empty()
    {
        let message =
            format!("an octet string might not fit in a fragment; use {STRING_FRAGMENT} or more");
        at.key("application").key("max_response").error(message);
    }
    if settings.events.terminals.keep == Keep::Last {
        at.key("events")
            .key("terminals")
            .key("keep")
            .error("a terminal is a stream, and needs every event; use `all`");
    }
}

fn texts(at: &At<'_>, keys: &AttributeKeys) -> BTreeMap<u8, String> {
    let all = [
        (242, "software_version", Some(&keys.software_version)),
        (243, "hardware_version", keys.hardware_version.as_ref()),
        (245, "location", Some(&keys.location)),
        (246, "id", Some(&keys.id)),
        (248, "serial_number", keys.serial_number.as_ref()),
        (250, "product", Some(&keys.product)),
        (252, "manufacturer", Some(&keys.manufacturer)),
    ];
    let text = |(variation, key, text): (u8, &str, Option<&String>)| {
        let fits = Some(text?.clone()).filter(|text| text.len() <= MAX_ATTRIBUTE_TEXT);
        Some((
            variation,
            at.key(key).check(fits.ok_or(format!(
                "this is too long; use {MAX_ATTRIBUTE_TEXT} octets or fewer"
            )))?,
        ))
    };
    all.into_iter().filter_map(text).collect()
}
