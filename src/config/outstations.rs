//! Reads `outstations`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::Files;
use super::document::{At, Node, NodeId};
use super::fleet::{Member, Registry};
use super::keys::{AttributeKeys, OutstationKeys};
use super::limits;
use super::masters::{self, Claimant, MasterEntry, SessionClaims};
use super::plan::{ChannelPlan, MasterPlan, OutstationPlan};
use super::point_set::{self, Draft};
use super::profiles::Profiles;
use super::shards::stable_hash;
use crate::outstation::expression::Compiler;
use crate::outstation::faults::{FaultPlan, Faults};
use crate::outstation::points::{Identity, MAX_ATTRIBUTE_TEXT};
use crate::outstation::settings::{Keep, Settings};
use crate::outstation::table::{OutputAction, PointTable};
use crate::protocol::link::Address;
use crate::protocol::point::Kind;
use crate::sources::Source;
use crate::sources::simulation::Simulation;
use crate::wires::Target;

/// Points in all outstations together, and points defined separately rather than shared by a fleet.
const MAX_POINTS: usize = 200_000_000;
const MAX_DEFINED_POINTS: usize = 5_000_000;
/// A response header, an object header, an index and the longest string.
const STRING_FRAGMENT: usize = 4 + 7 + 2 + 255;

/// The value of each of `point_set::KEYS`, if the entry has one.
type PointNodes = [Option<NodeId>; point_set::KEYS.len()];

struct OutstationReader<'a, 'b> {
    files: &'b Files,
    channels: &'b Registry<ChannelPlan>,
    sources: &'b Registry<Source>,
    /// Points by the nodes that they were read from, which are kept so that their addresses stay
    /// theirs.
    drafts: HashMap<PointNodes, (Arc<Node>, Rc<Draft<'a>>)>,
    claims: SessionClaims,
    compiler: Compiler,
    points: usize,
    defined_points: usize,
}

/// What the members of one fleet have in common.
struct FleetTemplate<'a> {
    at: At<'a>,
    keys: OutstationKeys,
    settings: Arc<Settings>,
    faults: Option<Arc<Faults>>,
    masters: Vec<MasterEntry<'a>>,
    draft: Rc<Draft<'a>>,
    texts: Arc<BTreeMap<u8, String>>,
    switches_to_modbus: bool,
}

pub(super) fn read(
    at: &At<'_>,
    files: &Files,
    profiles: &Profiles,
    channels: &Registry<ChannelPlan>,
    sources: &Registry<Source>,
) -> Vec<Arc<OutstationPlan>> {
    let mut reader = OutstationReader {
        files,
        channels,
        sources,
        drafts: HashMap::new(),
        claims: SessionClaims::default(),
        compiler: Compiler::default(),
        points: 0,
        defined_points: 0,
    };
    let mut outstations = Registry::new("outstation");
    let mut former_names = Vec::new();
    for at in at.items() {
        let Some(at) = profiles.apply(&at) else {
            continue;
        };
        let Some(fleet) = reader.fleet(at) else {
            continue;
        };
        let keys = &fleet.keys;
        let make_member = |member, name| {
            let plan = reader.member(&fleet, member, name)?;
            if let Some(former_name) = &plan.renamed_from {
                former_names.push((former_name.clone(), fleet.at.key("renamed_from")));
            }
            Some(plan)
        };
        outstations.add(&fleet.at, keys.name.as_deref(), keys.count, make_member);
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
            at.error(format!(
                "two outstations were renamed from {name:?}; \
                 keep one, or for a fleet put {{n}} in it"
            ));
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
            history: keys.history.clone(),
            functions: keys.functions.clone(),
            objects: keys.objects.clone(),
            strict_objects: keys.strict_objects,
            qualifiers: keys.qualifiers.clone(),
        };
        let masters = masters::read(&at, keys.channel.as_deref(), self.files);
        let draft = self.shared_draft(&at)?;
        let table = &draft.set.table;
        self.points += table.iter().count() * keys.count.map_or(1, |count| count.0);
        if self.points > MAX_POINTS {
            at.key("count").error(format!(
                "this makes more than the limit of {MAX_POINTS} points; use fewer"
            ));
            return None;
        }
        check_fit(&at, &settings, table);
        warn_of_floods(&at, &settings, &draft);
        limits::check_settings(&at);
        limits::check_objects(&at, &settings, table);
        let switches_to_modbus = table
            .column(Kind::BinaryOutput)
            .iter()
            .filter_map(|point| point.spec.output.as_ref())
            .any(|output| output.action == Some(OutputAction::SwitchToModbus));
        let texts = Arc::new(texts(&at.key("attributes"), &keys.attributes));
        Some(FleetTemplate {
            faults: keys.faults.clone().map(Arc::new),
            at,
            keys,
            settings: Arc::new(settings),
            masters,
            draft,
            texts,
            switches_to_modbus,
        })
    }

    /// The first member's points. Entries that take them from one profile share one reading.
    fn shared_draft(&mut self, at: &At<'a>) -> Option<Rc<Draft<'a>>> {
        let nodes = point_set::KEYS.map(|key| at.node.get(key).map(Node::id));
        if let Some((_, draft)) = self.drafts.get(&nodes) {
            return Some(draft.clone());
        }
        let draft = self.draft(at, Member::FIRST)?;
        self.drafts.insert(nodes, (at.node.clone(), draft.clone()));
        Some(draft)
    }

    fn draft(&mut self, at: &At<'a>, member: Member) -> Option<Rc<Draft<'a>>> {
        if self.defined_points > MAX_DEFINED_POINTS {
            let limit = MAX_DEFINED_POINTS;
            at.key("points").error(format!(
                "more than the limit of {limit} points are defined separately; \
                 share them with `count` or a profile"
            ));
            return None;
        }
        let draft = point_set::read(at, self.files, self.sources, member, &mut self.compiler);
        self.defined_points += draft.set.table.iter().count();
        Some(Rc::new(draft))
    }

    fn member(
        &mut self,
        fleet: &FleetTemplate<'a>,
        member: Member,
        name: Arc<str>,
    ) -> Option<OutstationPlan> {
        let FleetTemplate { at, keys, .. } = fleet;
        let address = fleet.address(member);
        let masters = self.masters(fleet, member, &name, address);
        let draft = if fleet.draft.per_member && member.number > 1 {
            self.draft(at, member)?
        } else {
            fleet.draft.clone()
        };
        let address = address?;
        if masters.is_empty() {
            return None;
        }
        let mut sources = Vec::new();
        for used in &draft.sources {
            sources.push(used.resolve(member, self.sources)?);
        }
        let mut terminals = Vec::new();
        for (index, target) in &draft.terminals {
            let host = member.fill(&target.host);
            terminals.push((
                *index,
                Target {
                    host,
                    ..target.clone()
                },
            ));
        }
        let all_online = keys.simulation.all_online;
        let is_simulated = keys.simulation.enabled && (all_online || !draft.waveforms.is_empty());
        let simulation = is_simulated.then(|| Simulation {
            points: draft.waveforms.clone(),
            interval: *keys.simulation.interval,
            seed: stable_hash(&name) ^ keys.simulation.seed,
            all_online,
        });
        let former_name = keys.renamed_from.as_ref();
        Some(OutstationPlan {
            identity: Identity {
                name,
                texts: fleet.texts(member),
            },
            faults: fleet.faults(member, &masters),
            renamed_from: former_name.map(|template| member.fill(template).into()),
            address,
            profile: keys.profile.as_deref().map(Arc::from),
            settings: fleet.settings.clone(),
            masters,
            points: draft.set.clone(),
            sources,
            simulation,
            terminals,
        })
    }

    /// A member whose own address is wrong claims nothing, but its masters are still checked.
    fn masters(
        &mut self,
        fleet: &FleetTemplate<'a>,
        member: Member,
        name: &Arc<str>,
        address: Option<Address>,
    ) -> Vec<MasterPlan> {
        let claimant = address.map(|address| Claimant {
            at: &fleet.at,
            name,
            address,
            answers_self_address: fleet.settings.link.self_address,
            switches_to_modbus: fleet.switches_to_modbus,
        });
        let mut masters = Vec::new();
        for entry in &fleet.masters {
            let Some(master) = entry.plan(member, self.channels, &masters) else {
                continue;
            };
            if let Some(claimant) = &claimant {
                self.claims.claim(claimant, &entry.at, &master);
            }
            if let Some(channel) = self.channels.find(&entry.at, &master.channel) {
                limits::check_channel(&fleet.at, &entry.at, channel);
            }
            masters.push(master);
        }
        masters
    }
}

impl FleetTemplate<'_> {
    fn address(&self, member: Member) -> Option<Address> {
        let first = self.at.require("address", self.keys.address, "10")?;
        match member.raise(first.0, self.keys.address_step).map(Address) {
            Some(address) if address <= Address::MAX => Some(address),
            _ => {
                let message = format!(
                    "the fleet's addresses run past {}; start lower",
                    Address::MAX
                );
                self.at.key("address").error(message);
                None
            }
        }
    }

    fn faults(&self, member: Member, masters: &[MasterPlan]) -> Option<Box<FaultPlan>> {
        let faults = self.faults.clone()?;
        let addresses: Vec<_> = masters.iter().filter_map(|master| master.address).collect();
        self.at.key("faults").check(faults.check(&addresses))?;
        Some(Box::new(FaultPlan {
            faults,
            fleet_seed: stable_hash(self.keys.name.as_deref().unwrap_or_default()),
            member: member.number - 1,
        }))
    }

    /// The members share one copy, unless a text has {n} in it.
    fn texts(&self, member: Member) -> Arc<BTreeMap<u8, String>> {
        if !self.texts.values().any(|text| text.contains("{n}")) {
            return self.texts.clone();
        }
        let filled = self
            .texts
            .iter()
            .map(|(variation, text)| (*variation, member.fill(text)));
        Arc::new(filled.collect())
    }
}

/// Checks the settings that are wrong only for these points, or for this type of point.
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

/// A source that is lost and comes back makes two events for each of its points, which must not
/// push the real ones out.
fn warn_of_floods(at: &At<'_>, settings: &Settings, draft: &Draft<'_>) {
    let mut counts: BTreeMap<(usize, Kind), usize> = BTreeMap::new();
    for bindings in draft
        .set
        .bindings
        .chunk_by(|one, other| one.point == other.point)
    {
        let first = &bindings[0];
        let point = draft.set.table.find(first.point);
        if point.is_some_and(|(_, point)| !point.spec.classes.is_empty()) {
            *counts.entry((first.source, first.point.kind)).or_default() += 1;
        }
    }
    for ((source, kind), points) in counts {
        let buffer = settings.events.of(kind);
        let events = match buffer.keep {
            Keep::All => 2 * points,
            Keep::Last => points,
        };
        if events > buffer.capacity.0 {
            let source = &draft.sources[source].template;
            at.key("events").key(&format!("{kind}s")).warn(format!(
                "one loss and return of source {source:?} makes {events} events, which would \
                 overflow this buffer of {}; raise its `capacity` well above that",
                buffer.capacity.0
            ));
        }
    }
}

/// The device attributes that are text, by their variation of group 0.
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
    let mut texts = BTreeMap::new();
    for (variation, key, text) in all {
        let Some(text) = text else {
            continue;
        };
        if text.len() > MAX_ATTRIBUTE_TEXT {
            at.key(key).error(format!(
                "this is too long; use {MAX_ATTRIBUTE_TEXT} octets or fewer"
            ));
        } else {
            texts.insert(variation, text.clone());
        }
    }
    texts
}
