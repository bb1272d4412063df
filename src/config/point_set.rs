//! Reads an outstation's `points`, and the keys that refer to them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::document::{At, Node};
use super::expressions::Expressions;
use super::fleet::{Member, Registry, check_name};
use super::from::Tie;
use super::keys::{FromKeys, Indication, PointKeys, PointsKeys, TerminalKeys};
use super::plan::PointSet;
use super::point::PointEntry;
use super::scalars::{Indices, boolean};
use super::{Files, csv, profiles};
use crate::outstation::expression::Compiler;
use crate::outstation::table::{Point, PointTable, Wiring};
use crate::protocol::app::Variation;
use crate::protocol::point::{Kind, PointId};
use crate::sources::simulation::Waveform;
use crate::sources::{Binding, Device, Source};
use crate::wires::{Scheme, Target};

/// The keys of an outstation that `read` depends on.
pub const KEYS: [&str; 4] = ["points", "terminals", "objects", "strict_objects"];

/// The port of a terminal's address that names none.
const TELNET_PORT: u16 = 23;

/// A source that points take their values from.
pub(super) struct SourceUse<'a> {
    /// Its name, with {n} unfilled.
    pub template: String,
    /// Where it was first named.
    at: At<'a>,
    /// The protocol that the `from` keys were checked for.
    protocol: &'static str,
}

impl SourceUse<'_> {
    /// The name of this source for one member of the fleet.
    pub fn resolve(&self, member: Member, sources: &Registry<Source>) -> Option<Arc<str>> {
        let source = sources.find(&self.at, &member.fill(&self.template))?;
        if source.device.name() != self.protocol {
            self.at.error(format!(
                "{:?} is not a {} source like the fleet's first; make them alike",
                source.name, self.protocol
            ));
            return None;
        }
        Some(source.name.clone())
    }
}

/// Points as read, with what still depends on the member of the fleet.
pub(super) struct Draft<'a> {
    pub set: Arc<PointSet>,
    pub waveforms: Arc<[(PointId, f64, Waveform)]>,
    /// Bindings refer to these by position.
    pub sources: Vec<SourceUse<'a>>,
    pub terminals: Vec<(u16, Target)>,
    /// A name has {n} in it, so each member of a fleet needs its own.
    pub per_member: bool,
}

#[derive(Default)]
struct PointSetBuilder<'a> {
    points: BTreeMap<PointId, Point>,
    names: HashSet<Arc<str>>,
    wiring: Wiring,
    expressions: Expressions<'a>,
    bindings: Vec<Binding>,
    waveforms: Vec<(PointId, f64, Waveform)>,
    sources: Vec<SourceUse<'a>>,
    entries: Vec<(Kind, Indices, Arc<Node>)>,
    /// The points that other points need, and where that was said.
    references: Vec<(PointId, At<'a>)>,
    per_member: bool,
    /// The outstation's `objects`, if its responses keep to them.
    own_objects: Vec<Variation>,
}

/// `outstation` is the whole entry. Names are filled in for `member`.
pub(super) fn read<'a>(
    outstation: &At<'a>,
    files: &Files,
    sources: &Registry<Source>,
    member: Member,
    compiler: &mut Compiler,
) -> Draft<'a> {
    let mut builder = PointSetBuilder::default();
    let is_strict = outstation
        .key("strict_objects")
        .node
        .text()
        .and_then(boolean);
    if is_strict == Some(true) && outstation.has("objects") {
        builder.own_objects = outstation.key("objects").read().unwrap_or_default();
    }
    let mut at = outstation.key("points");
    if let Some(path) = at.node.text().map(String::from) {
        builder.per_member = path.contains("{n}");
        at = csv::points::read(&at, files, &member.fill(&path));
    }
    if at.exists() {
        builder.add_lists(&at, sources, member);
    }
    for (id, at) in &builder.references {
        // A built-in example that refers into a list which the user has replaced is left idle.
        if !builder.points.contains_key(id) && !profiles::is_built_in(at) {
            at.error(format!("there is no {id}; add it, or correct the index"));
        }
    }
    builder
        .expressions
        .wire(&builder.points, compiler, &mut builder.wiring);
    let mut terminals = Vec::new();
    for at in outstation.key("terminals").items() {
        if let Some(terminal) = builder.add_terminal(&at) {
            terminals.push(terminal);
        }
    }
    builder.bindings.sort_by_key(|binding| binding.point);
    let table = Arc::new(PointTable::new(builder.points, builder.wiring));
    let set = Arc::new(PointSet {
        table,
        bindings: builder.bindings.into(),
        entries: builder.entries,
    });
    Draft {
        set,
        waveforms: builder.waveforms.into(),
        sources: builder.sources,
        terminals,
        per_member: builder.per_member || builder.expressions.per_member,
    }
}

impl<'a> PointSetBuilder<'a> {
    fn add_lists(&mut self, at: &At<'a>, sources: &Registry<Source>, member: Member) {
        let Some(PointsKeys { .. }) = at.read() else {
            return;
        };
        // Frozen counters have no list: they come with their counters.
        for kind in Kind::points().filter(|&kind| kind != Kind::FrozenCounter) {
            for entry in at.key(&format!("{kind}s")).items() {
                self.add_entry(&entry, kind, sources, member);
            }
        }
    }

    /// Adds a point for each index of the entry.
    fn add_entry(&mut self, at: &At<'a>, kind: Kind, sources: &Registry<Source>, member: Member) {
        let Some(keys) = at.read::<PointKeys>() else {
            return;
        };
        let own_objects = self.own_objects.clone();
        let entry = PointEntry {
            at,
            kind,
            keys: &keys,
            own_objects: &own_objects,
        };
        let point = entry.point();
        let Some(indices) = at.require("index", keys.index, "0") else {
            return;
        };
        let mut binders = Vec::new();
        let backup = keys.from.as_ref().and_then(|from| from.backup.as_deref());
        let ties = [
            (at.key("from"), keys.from.as_ref(), false),
            (at.key("from").key("backup"), backup, true),
        ];
        for (at, from_keys, is_backup) in ties {
            if let Some(keys) = from_keys
                && let Some((source, device)) = self.use_source(&at, keys, sources, member)
            {
                let tie = Tie {
                    at,
                    keys,
                    kind,
                    indices,
                    device,
                    source,
                    is_backup,
                };
                binders.extend(tie.binder());
            }
        }
        if let Some(Waveform::Integrate { analog_input, .. }) = keys.simulate {
            let integrated = PointId::new(Kind::AnalogInput, analog_input);
            self.references.push((integrated, at.key("simulate")));
        }
        self.per_member |= keys.name.as_ref().is_some_and(|name| name.contains("{n}"));
        self.expressions.add(at, &entry, indices, member);
        self.entries.push((kind, indices, at.node.clone()));
        let Some(point) = point else {
            return;
        };
        entry.warn_of_rounding(&point);
        let frozen = entry.frozen(&point);
        for index in indices.first..=indices.last {
            let step = index - indices.first;
            let id = PointId::new(kind, index);
            let name = keys
                .name
                .as_ref()
                .map(|template| point_name(template, index, member));
            if let Some(name) = &name {
                self.claim_name(at, name);
            }
            let numbered = |point: &Point| Point {
                index,
                name: name.clone(),
                ..point.clone()
            };
            let earlier = self.points.insert(id, numbered(&point));
            if earlier.is_some() {
                at.key("index").error(format!(
                    "{id} is defined twice; remove one, or change its index"
                ));
                break;
            }
            if let Some(frozen) = &frozen {
                let frozen_id = PointId::new(Kind::FrozenCounter, index);
                self.points.insert(frozen_id, numbered(frozen));
            }
            match keys.indicates {
                Some(Indication::Local) => self.wiring.local.push(id),
                Some(Indication::Trouble) => self.wiring.trouble.push(id),
                Some(Indication::Corrupt) => self.wiring.corrupt.push(id),
                None => {}
            }
            if let Some(waveform) = &keys.simulate {
                self.waveforms.push((id, point.scale, waveform.clone()));
            }
            for (output, follower) in entry.followed(index, step) {
                self.references.push((output, at.key("follows")));
                let followers = self.wiring.followers.entry(output).or_default();
                followers.push(follower);
            }
            for binder in &binders {
                binder.bind(id, step, name.as_deref(), &mut self.bindings);
            }
        }
    }

    /// The device that a `from` key names, and its position among the sources in use.
    fn use_source<'s>(
        &mut self,
        from: &At<'a>,
        keys: &FromKeys,
        sources: &'s Registry<Source>,
        member: Member,
    ) -> Option<(usize, &'s Device)> {
        let template = from.require("source", keys.source.as_ref(), "meter")?;
        let at = from.key("source");
        let device = &sources.find(&at, &member.fill(template))?.device;
        let known = self
            .sources
            .iter()
            .position(|used| used.template == *template);
        if let Some(position) = known {
            return Some((position, device));
        }
        self.sources.push(SourceUse {
            template: template.clone(),
            at,
            protocol: device.name(),
        });
        Some((self.sources.len() - 1, device))
    }

    fn claim_name(&mut self, at: &At<'_>, name: &Arc<str>) {
        if let Err(message) = check_name(name) {
            at.key("name").error(message);
            return;
        }
        let is_new = self.names.insert(name.clone());
        if !is_new {
            at.key("name").error(format!(
                "two points are named {name:?}; rename one, or for a range put {{i}} in the name"
            ));
        }
    }

    fn add_terminal(&mut self, at: &At<'_>) -> Option<(u16, Target)> {
        let keys: TerminalKeys = at.read()?;
        let index = at.require("index", keys.index, "0");
        let url = at.require("connect", keys.connect, "tcp://127.0.0.1:1200");
        let target = at.key("connect").check(Target::parse(&url?, TELNET_PORT))?;
        if target.scheme != Scheme::Tcp {
            at.key("connect")
                .error("a terminal is bridged over TCP; use tcp://");
        }
        let index = index?;
        let earlier = self.wiring.terminals.insert(index, keys.class.union());
        if earlier.is_some() {
            at.key("index")
                .error("two terminals have this index; change one");
        }
        Some((index, target))
    }
}

fn point_name(template: &str, index: u16, member: Member) -> Arc<str> {
    let name = member.fill(template).replace("{i}", &index.to_string());
    name.into()
}
