//! Reads the keys `calculate` and `interlock`, once every point has its name.

use std::collections::{BTreeMap, HashMap};

use super::document::{At, suggest};
use super::fleet::Member;
use super::point::PointEntry;
use super::scalars::Indices;
use crate::outstation::calculations::{Calculations, Cycle};
use crate::outstation::expression::{Compiler, Expression, ExpressionError};
use crate::outstation::table::{Point, Wiring};
use crate::protocol::point::{Kind, PointId};

/// The points of a cycle that its error names.
const MAX_NAMED_IN_CYCLE: usize = 8;

/// One entry's expression, for each index of its range.
struct Written<'a> {
    at: At<'a>,
    kind: Kind,
    indices: Indices,
    /// With {i} unfilled.
    template: String,
}

/// The expressions of one outstation's points.
#[derive(Default)]
pub(super) struct Expressions<'a> {
    written: Vec<Written<'a>>,
    /// One has {n} in it, so each member of a fleet needs its own.
    pub per_member: bool,
}

impl<'a> Expressions<'a> {
    pub fn add(&mut self, at: &At<'a>, entry: &PointEntry<'_>, indices: Indices, member: Member) {
        let (key, template) = if entry.kind.is_output() {
            ("interlock", &entry.keys.interlock)
        } else {
            ("calculate", &entry.keys.calculate)
        };
        let Some(template) = template else {
            // Elsewhere an empty key counts as absent, but here that would leave an output unguarded.
            if at.node.entries().iter().any(|(own, _)| own == key) {
                at.key(key)
                    .error("the expression is missing; write one, or remove the key");
            }
            return;
        };
        self.per_member |= template.contains("{n}");
        self.written.push(Written {
            at: at.key(key),
            kind: entry.kind,
            indices,
            template: member.fill(template),
        });
    }

    /// Adds the calculations and interlocks to `wiring`.
    pub fn wire(
        &self,
        points: &BTreeMap<PointId, Point>,
        compiler: &mut Compiler,
        wiring: &mut Wiring,
    ) {
        if self.written.is_empty() {
            return;
        }
        // A frozen counter goes by its counter's name, which stays the counter's.
        let names: HashMap<&str, PointId> = points
            .iter()
            .filter(|(id, _)| id.kind != Kind::FrozenCounter)
            .filter_map(|(&id, point)| Some((point.name.as_deref()?, id)))
            .collect();
        let mut calculated = BTreeMap::new();
        for written in &self.written {
            let expressions = written.compile(compiler, &names);
            if written.kind.is_output() {
                wiring.interlocks.extend(expressions);
            } else {
                calculated.extend(expressions);
            }
        }
        match Calculations::new(calculated) {
            Ok(calculations) => wiring.calculations = calculations,
            Err(cycles) => self.report_cycles(&cycles, points),
        }
    }

    fn report_cycles(&self, cycles: &[Cycle], points: &BTreeMap<PointId, Point>) {
        let name = |id: &PointId| points.get(id).and_then(|point| point.name.as_deref());
        for Cycle(members) in cycles {
            let Some(&first) = members.first() else {
                continue;
            };
            let Some(written) = self.written.iter().find(|written| written.covers(first)) else {
                continue;
            };
            let named = members.iter().take(MAX_NAMED_IN_CYCLE);
            let mut chain: Vec<&str> = named.filter_map(name).collect();
            if members.len() > MAX_NAMED_IN_CYCLE {
                chain.push("...");
            }
            chain.extend(name(&first));
            written.at.error(format!(
                "this is calculated from itself, in the cycle {}; break the cycle",
                chain.join(" -> ")
            ));
            if written.at.problems.is_full() {
                return;
            }
        }
    }
}

impl Written<'_> {
    fn covers(&self, id: PointId) -> bool {
        id.kind == self.kind && (self.indices.first..=self.indices.last).contains(&id.index)
    }

    /// Stops at the first index for which it is wrong.
    fn compile(
        &self,
        compiler: &mut Compiler,
        names: &HashMap<&str, PointId>,
    ) -> Vec<(PointId, Expression)> {
        let mut expressions = Vec::new();
        for index in self.indices.first..=self.indices.last {
            let text = self.template.replace("{i}", &index.to_string());
            match compiler.compile(&text, |name| names.get(name).copied()) {
                Ok(expression) => expressions.push((PointId::new(self.kind, index), expression)),
                Err(error) => {
                    self.report(&error, names);
                    break;
                }
            }
        }
        expressions
    }

    fn report(&self, error: &ExpressionError, names: &HashMap<&str, PointId>) {
        match error {
            // A suggestion is costly, and each member of a fleet would ask for it again.
            _ if self.at.is_reported() => {}
            ExpressionError::UnknownName(name) => {
                let remedy = suggest(name, names.keys().copied());
                self.at.error(format!("{error}; {remedy}"));
            }
            _ => self.at.error(error.to_string()),
        }
    }
}
