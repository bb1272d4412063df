//! Reads an outstation's `points`, and the keys that refer to them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::document::At;
use super::fleet::{Member, Registry, check_name};
use super::keys::{Indication, PointKeys, PointsKeys, TerminalKeys};
use super::plan::PointSet;
use super::point::PointEntry;
use super::scalars::Indices;
use super::sources::FromEntry;
use super::{Files, csv};
use crate::outstation::table::{Point, PointTable, Wiring};
use crate::protocol::point::{Kind, PointId};
use crate::sources::simulation::Waveform;
use crate::sources::{Binding, Source};
use crate::wires::{Scheme, Target};

/// The keys of an outstation that `read` depends on.
pub const KEYS: [&str; 2] = ["points", "terminals"];

/// Points as read, with what still depends on the member of the fleet.
pub(super) struct Draft<'a> {
    pub set: Arc<PointSet>,
    pub waveforms: Arc<[(PointId, f64, Waveform)]>,
    /// Each source's name with {n} unfilled, where it was first used, and its protocol.
    pub sources: Vec<(String, At<'a>, &'static str)>,
    pub terminals: Vec<(u16, Target)>,
    /// A name has {n} in it, so each member of a fleet needs its own.
    pub per_member: bool,
}

#[derive(Default)]
struct PointSetBuilder<'a> {
    points: BTreeMap<PointId, Point>,
    names: HashSet<Arc<str>>,
    wiring: Wiring,
    bindings: Vec<Binding>,
    waveforms: Vec<(PointId, f64, Waveform)>,
    sources: Vec<(String, At<'a>, &'static str)>,
    entries: Vec<(Kind, Indices, Arc<super::document::Node>)>,
    /// The points that other points need, and where that was said.
    references: Vec<(PointId, At<'a>)>,
    per_member: bool,
}

/// `outstation` is the whole entry. Names are filled in for `member`.
pub(super) fn read<'a>(
    outstation: &At<'a>,
    files: &Files,
    sources: &Registry<Source>,
    member: Member,
) -> Draft<'a> {
    let (mut builder, mut at) = (PointSetBuilder::default(), outstation.key("points"));
    if let Some(path) = at.node.text().map(String::from) {
        builder.per_member = path.contains("{n}");
        at = csv::points::read(&at, files, &member.fill(&path));
    }
    if at.exists() && at.read::<PointsKeys>().is_some() {
        for kind in Kind::points().filter(|&kind| kind != Kind::FrozenCounter) {
            for entry in at.key(&format!("{kind}s")).items() {
                builder.add(&entry, kind, sources, member);
            }
        }
    }
    // A built-in example that refers into a list which the user has replaced is left idle.
    for (id, at) in builder
        .references
        .iter()
        .filter(|(id, at)| !builder.points.contains_key(id) && !super::profiles::is_built_in(at))
    {
        at.error(format!("there is no {id}; add it, or correct the index"));
    }
    let terminals = outstation
        .key("terminals")
        .items()
        .iter()
        .filter_map(|at| builder.terminal(at))
        .collect();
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
        per_member: builder.per_member,
    }
}

impl<'a> PointSetBuilder<'a> {
    fn add(
        &mut self,
        at: &At<'a>,
        kind: Kind,
        sources: &Registry<Source>,
        member: Member,
    ) -> Option<()> {
        let keys: PointKeys = at.read()?;
        let entry = PointEntry {
            at,
            kind,
            keys: &keys,
        };
        let (point, indices) = (entry.point(), at.require("index", keys.index, "0")?);
        let from = keys.from.as_ref().and_then(|from| {
            let at = at.key("from");
            let name = at.require("source", from.source.as_ref(), "meter")?;
            let device = &sources.find(&at.key("source"), &member.fill(name))?.device;
            let known = self.sources.iter().position(|(other, ..)| other == name);
            self.sources.extend(
                known
                    .is_none()
                    .then(|| (name.clone(), at.key("source"), device.name())),
            );
            Some((
                known.unwrap_or(self.sources.len() - 1),
                FromEntry {
                    at,
                    keys: from,
                    kind,
                    indices,
                    device,
                },
            ))
        });
        from.iter().for_each(|(_, from)| from.check());
        if let Some(Waveform::Integrate { analog_input, .. }) = keys.simulate {
            self.references.push((
                PointId::new(Kind::AnalogInput, analog_input),
                at.key("simulate"),
            ));
        }
        self.per_member |= keys.name.as_ref().is_some_and(|name| name.contains("{n}"));
        self.entries.push((kind, indices, at.node.clone()));
        let point = point?;
        entry.warn_of_rounding(&point);
        let frozen = entry.frozen(&point);
        for (step, index) in (0..=u16::MAX).zip(indices.first..=indices.last) {
            let id = PointId::new(kind, index);
            let name = keys
                .name
                .as_ref()
                .map(|template| self.name(at, template, index, member));
            if self
                .points
                .insert(
                    id,
                    Point {
                        index,
                        name: name.clone(),
                        ..point.clone()
                    },
                )
                .is_some()
            {
                at.key("index").error(format!(
                    "{id} is defined twice; remove one, or change its index"
                ));
                break;
            }
            if let Some(frozen) = &frozen {
                self.points.insert(
                    PointId::new(Kind::FrozenCounter, index),
                    Point {
                        index,
                        name: name.clone(),
                        ..frozen.clone()
                    },
                );
            }
            match keys.indicates {
                Some(Indication::Local) => self.wiring.local.push(id),
                Some(Indication::Trouble) => self.wiring.trouble.push(id),
                None => {}
            }
            self.waveforms.extend(
                keys.simulate
                    .clone()
                    .map(|waveform| (id, point.scale, waveform)),
            );
            for (output, follower) in entry.followed(index, step) {
                self.references.push((output, at.key("follows")));
                self.wiring
                    .followers
                    .entry(output)
                    .or_default()
                    .push(follower);
            }
            if let Some((source, from)) = &from {
                let (origin, keys) = (from.origin(step, name.as_deref()), from.keys);
                let binding = |origin| Binding {
                    point: id,
                    source: *source,
                    origin,
                    multiplier: keys.multiplier,
                    offset: keys.offset,
                };
                self.bindings.extend(origin.map(binding));
            }
        }
        Some(())
    }

    fn name(&mut self, at: &At<'_>, template: &str, index: u16, member: Member) -> Arc<str> {
        let name: Arc<str> = member
            .fill(template)
            .replace("{i}", &index.to_string())
            .into();
        if let Err(message) = check_name(&name) {
            at.key("name").error(message);
        } else if !self.names.insert(name.clone()) {
            at.key("name").error(format!(
                "two points are named {name:?}; rename one, or for a range put {{i}} in the name"
            ));
        }
        name
    }

    fn terminal(&mut self, at: &At<'_>) -> Option<(u16, Target)> {
        let keys: TerminalKeys = at.read()?;
        let (index, url) = (
            at.require("index", keys.index, "0"),
            at.require("connect", keys.connect, "tcp://127.0.0.1:1200"),
        );
        let target = at.key("connect").check(Target::parse(&url?, 23))?;
        if target.scheme != Scheme::Tcp {
            at.key("connect")
                .error("a terminal is bridged over TCP; use tcp://");
        }
        if self
            .wiring
            .terminals
            .insert(index?, keys.class.union())
            .is_some()
        {
            at.key("index")
                .error("two terminals have this index; change one");
        }
        Some((index?, target))
    }
}
