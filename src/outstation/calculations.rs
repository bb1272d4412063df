//! An outstation's calculated points, in an order in which each comes after all that it uses.

use std::collections::BTreeMap;

use super::definition::Point;
use super::expression::{Evaluation, Expression};
use crate::protocol::point::{Flags, PointId, Value};

#[derive(Clone, Debug, PartialEq)]
pub struct Calculation {
    pub point: PointId,
    pub expression: Expression,
}

impl Calculation {
    /// The point's value and flags. With no result it keeps its `last` value, and is not online.
    pub(super) fn result(&self, point: &Point, evaluation: Evaluation, last: f64) -> (f64, Flags) {
        let kind = self.point.kind;
        let flags = evaluation.quality.flags(kind);
        // A negative result would wrap, and pass for a huge count.
        let fits = |number: &f64| !kind.is_counter() || *number >= 0.0;
        match evaluation.number.filter(fits) {
            Some(number) if kind.is_state() => (Value::state(kind, number != 0.0), flags),
            Some(number) if kind.is_counter() => (point.rolled_over(number), flags),
            // Adding zero turns -0 into 0.
            Some(number) => (number + 0.0, flags),
            // No input's flag says why, so the point's own does.
            None if kind.is_analog() && flags.contains(Flags::ONLINE) => {
                (last, flags.without(Flags::ONLINE) | Flags::REFERENCE_ERROR)
            }
            None => (last, flags.without(Flags::ONLINE)),
        }
    }
}

/// Points of which each uses the next, and the last uses the first.
#[derive(Debug)]
pub struct Cycle(pub Vec<PointId>);

/// A calculation's *rank* is its position in the order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Calculations {
    ordered: Vec<Calculation>,
    ranks: BTreeMap<PointId, usize>,
    /// For each point, the ranks of the calculations that use it.
    users: BTreeMap<PointId, Vec<usize>>,
}

impl Calculations {
    pub fn new(mut unranked: BTreeMap<PointId, Expression>) -> Result<Self, Vec<Cycle>> {
        let mut calculations = Self::default();
        for point in dependency_order(&unranked) {
            if let Some(expression) = unranked.remove(&point) {
                calculations.push(Calculation { point, expression });
            }
        }
        if unranked.is_empty() {
            Ok(calculations)
        } else {
            Err(cycles(&unranked))
        }
    }

    fn push(&mut self, calculation: Calculation) {
        let rank = self.ordered.len();
        for input in calculation.expression.inputs() {
            self.users.entry(input).or_default().push(rank);
        }
        self.ranks.insert(calculation.point, rank);
        self.ordered.push(calculation);
    }

    /// By rank.
    pub fn all(&self) -> &[Calculation] {
        &self.ordered
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ordered.is_empty()
    }

    #[inline]
    pub fn gives(&self, point: PointId) -> bool {
        !self.is_empty() && self.ranks.contains_key(&point)
    }

    pub fn expression_of(&self, point: PointId) -> Option<&Expression> {
        let &rank = self.ranks.get(&point)?;
        Some(&self.ordered[rank].expression)
    }

    pub(super) fn users_of(&self, input: PointId) -> &[usize] {
        self.users.get(&input).map_or(&[], Vec::as_slice)
    }
}

/// Leaves out the points that are in a cycle, or that depend on one.
fn dependency_order(expressions: &BTreeMap<PointId, Expression>) -> Vec<PointId> {
    let mut users = BTreeMap::<PointId, Vec<PointId>>::new();
    let mut awaited = BTreeMap::<PointId, usize>::new();
    let mut ready = Vec::new();
    for (&point, expression) in expressions {
        for input in expression.inputs() {
            if expressions.contains_key(&input) {
                users.entry(input).or_default().push(point);
                *awaited.entry(point).or_default() += 1;
            }
        }
        if !awaited.contains_key(&point) {
            ready.push(point);
        }
    }
    let mut next = 0;
    while let Some(&point) = ready.get(next) {
        next += 1;
        for user in users.remove(&point).unwrap_or_default() {
            let count = awaited.entry(user).or_default();
            *count -= 1;
            if *count == 0 {
                ready.push(user);
            }
        }
    }
    ready
}

/// Each of these points uses another of them, so a walk from any ends in a cycle.
fn cycles(stuck: &BTreeMap<PointId, Expression>) -> Vec<Cycle> {
    let mut unvisited: BTreeMap<PointId, &Expression> =
        stuck.iter().map(|(&point, uses)| (point, uses)).collect();
    let mut cycles = Vec::new();
    while let Some((&start, _)) = unvisited.first_key_value() {
        let mut path = Vec::new();
        let mut point = start;
        while let Some(expression) = unvisited.remove(&point) {
            path.push(point);
            let mut inputs = expression.inputs();
            point = inputs
                .find(|input| stuck.contains_key(input))
                .unwrap_or(point);
        }
        // Otherwise the walk has met an earlier one, whose cycle is known.
        if let Some(first) = path.iter().position(|&visited| visited == point) {
            cycles.push(Cycle(path.split_off(first)));
        }
    }
    cycles
}
