//! The definitions of an outstation's points. Never changes, so a whole fleet shares one.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::calculations::Calculations;
pub use super::definition::{
    Contact, CrobPattern, Decider, Model, OperateMode, OutputAction, OutputSpec, Point, PointSpec,
};
use super::expression::{Evaluation, Expression};
use super::reading::Reading;
use super::values::{Sample, Values};
use crate::protocol::app::Variation;
use crate::protocol::point::{Classes, Flags, Kind, PointId, Value};
use crate::protocol::time::Stamp;

/// An input that an output moves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Follower {
    pub input: PointId,
    pub delay: Duration,
    /// The state that the input takes when the output turns on; `None` to copy the output.
    pub sets: Option<bool>,
    /// The input shows this contact of the output, and nothing else moves it.
    pub contact: Option<Contact>,
}

/// What points do to each other and to the outstation.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wiring {
    pub followers: BTreeMap<PointId, Vec<Follower>>,
    /// The binary inputs that put the outstation in local control, and those that indicate device
    /// trouble.
    pub local: Vec<PointId>,
    pub trouble: Vec<PointId>,
    /// Those that indicate a corrupt configuration.
    pub corrupt: Vec<PointId>,
    /// The virtual terminal ports, each with the classes of its events.
    pub terminals: BTreeMap<u16, Classes>,
    pub calculations: Calculations,
    /// By the output that each guards.
    pub interlocks: BTreeMap<PointId, Expression>,
}

impl Wiring {
    /// The inputs that an output moves.
    pub(super) fn followers_of(&self, output: PointId) -> &[Follower] {
        self.followers.get(&output).map_or(&[], Vec::as_slice)
    }

    /// The classes of a terminal port's events; `None` if `id` is no such port.
    pub fn terminal(&self, id: PointId) -> Option<&Classes> {
        if id.kind != Kind::Terminal {
            return None;
        }
        self.terminals.get(&id.index)
    }
}

#[derive(Debug)]
pub struct PointTable {
    columns: [Vec<Point>; Kind::POINT_KINDS],
    names: HashMap<Arc<str>, PointId>,
    pub wiring: Wiring,
    pub initial: Arc<Values>,
}

impl PartialEq for PointTable {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || self.columns == other.columns && self.wiring == other.wiring
    }
}

impl PointTable {
    pub fn new(points: BTreeMap<PointId, Point>, wiring: Wiring) -> Self {
        let mut columns: [Vec<Point>; Kind::POINT_KINDS] = Default::default();
        let mut names = HashMap::new();
        for (id, point) in points {
            // A frozen counter goes by its counter's name, which stays the counter's.
            if let Some(name) = &point.name
                && id.kind != Kind::FrozenCounter
            {
                names.insert(name.clone(), id);
            }
            columns[id.kind as usize].push(point);
        }
        for column in &mut columns {
            count_alike(column);
        }
        let mut table = Self {
            initial: Arc::new(Values::initial(&columns)),
            columns,
            names,
            wiring,
        };
        table.initial = Arc::new(table.calculated_from(&table.initial));
        table
    }

    /// These values, with each calculated point given its result.
    fn calculated_from(&self, inputs: &Values) -> Values {
        let mut values = inputs.clone();
        for calculation in self.wiring.calculations.all() {
            let kind = calculation.point.kind;
            let Some((position, point)) = self.find(calculation.point) else {
                continue;
            };
            let last = values.column(kind)[position];
            let evaluation = self.evaluate(&calculation.expression, &values);
            let (number, flags) = calculation.result(point, evaluation, last.value);
            let reading = Reading {
                value: Value::Number(number),
                flags,
                stamp: last.stamp,
            };
            values.put(kind, position, &reading);
        }
        values
    }

    pub(super) fn evaluate(&self, expression: &Expression, values: &Values) -> Evaluation {
        expression.evaluate(|id| match self.find(id) {
            Some((position, _)) => values.column(id.kind)[position],
            None => Sample {
                value: f64::NAN,
                stamp: Stamp::default(),
                flags: Flags::default(),
            },
        })
    }

    /// The points of a kind, by rising index.
    pub fn column(&self, kind: Kind) -> &[Point] {
        self.columns.get(kind as usize).map_or(&[], Vec::as_slice)
    }

    /// Every point, with its position in its column.
    pub fn iter(&self) -> impl Iterator<Item = (PointId, usize, &Point)> {
        Kind::points().flat_map(|kind| {
            self.column(kind)
                .iter()
                .enumerate()
                .map(move |(at, point)| (PointId::new(kind, point.index), at, point))
        })
    }

    /// A point, with its position in its column.
    pub fn find(&self, id: PointId) -> Option<(usize, &Point)> {
        let column = self.column(id.kind);
        // Indices mostly run from zero without a gap, and then the index is the position.
        let guess = usize::from(id.index);
        if let Some(point) = column.get(guess)
            && point.index == id.index
        {
            return Some((guess, point));
        }
        let position = column
            .binary_search_by_key(&id.index, |point| point.index)
            .ok()?;
        Some((position, &column[position]))
    }

    /// Whether a control for this index means the same in both tables.
    pub fn has_same_output(&self, other: &Self, id: PointId) -> bool {
        match (self.find(id), other.find(id)) {
            (Some((_, own)), Some((_, theirs))) => {
                own.name == theirs.name
                    && own.scale == theirs.scale
                    && own.spec.output == theirs.spec.output
            }
            _ => false,
        }
    }

    /// 1 for a point that does not exist.
    pub fn scale_of(&self, id: PointId) -> f64 {
        self.find(id).map_or(1.0, |(_, point)| point.scale)
    }

    pub fn named(&self, name: &str) -> Option<PointId> {
        self.names.get(name).copied()
    }

    /// The positions of the points with indices from `start` to `stop`.
    pub fn positions(&self, kind: Kind, start: u16, stop: u16) -> Range<usize> {
        let column = self.column(kind);
        let first = column.partition_point(|point| point.index < start);
        let end = column.partition_point(|point| point.index <= stop);
        first..end
    }

    /// The default variation and the scale of a point's events; `None` if there is no such point.
    pub fn event_format(&self, id: PointId) -> Option<(Variation, f64)> {
        if self.wiring.terminal(id).is_some() {
            let terminal_event = Variation::find(113, 0)?;
            return Some((terminal_event, 1.0));
        }
        let subject = id.kind.subject();
        let (_, point) = self.find(PointId::new(subject, id.index))?;
        let is_command = id.kind != subject;
        let variation = match &point.spec.output {
            Some(output) if is_command => output.command_event,
            _ => point.spec.event,
        };
        Some((variation, point.scale))
    }
}

/// Works out each point's [`Point::alike`], from the last point back.
fn count_alike(column: &mut [Point]) {
    let form = |point: &Point| (point.class_0, point.variation, point.scale);
    for position in (1..column.len()).rev() {
        let point = &column[position - 1];
        let next = &column[position];
        if point.index + 1 == next.index && form(point) == form(next) {
            column[position - 1].alike = next.alike + 1;
        }
    }
}

/// The keys that make an analog point send double floats, as advice to the user.
pub fn keys_for_all_digits(kind: Kind) -> &'static str {
    if kind == Kind::AnalogOutput {
        "to keep every digit, give the point `static: g40v4` and `event: g42v8`, or `scale: 1` for 32-bit integers"
    } else {
        "to keep every digit, give the point `static: g30v6` and `event: g32v8`, or `scale: 1` for 32-bit integers"
    }
}
