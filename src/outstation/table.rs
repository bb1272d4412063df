//! The definitions of an outstation's points. Never changes, so a whole fleet shares one.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::points::Values;
use crate::protocol::app::{Crob, Operation, Variation};
use crate::protocol::named_enum;
use crate::protocol::point::{Classes, Kind, PointId, Value};

named_enum! {
    /// The family of control codes that a binary output takes.
    Model {
        Latch = "latch",
        Pulse = "pulse",
        TripClose = "trip_close",
    }
}

impl Model {
    pub fn of(operation: Operation) -> Option<Self> {
        match operation {
            Operation::LatchOn | Operation::LatchOff => Some(Self::Latch),
            Operation::PulseOn | Operation::PulseOff => Some(Self::Pulse),
            Operation::Close | Operation::Trip => Some(Self::TripClose),
            Operation::Cancel => None,
        }
    }
}

named_enum! {
    /// How a master may operate an output.
    OperateMode {
        Select = "select",
        Direct = "direct",
        DirectNoAck = "direct_no_ack",
    }
}

named_enum! {
    /// What an output does in place of changing its state.
    OutputAction {
        ResetCounters = "reset_counters",
        SwitchToModbus = "switch_to_modbus",
        Log = "log",
    }
}

/// Who has the last word on a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decider {
    Host,
    Source,
    Program,
}

/// The fields that a binary command must have. One that is absent may have any value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CrobPattern {
    pub code: Option<u8>,
    pub count: Option<u8>,
    pub on_ms: Option<u32>,
    pub off_ms: Option<u32>,
}

impl CrobPattern {
    pub fn matches(&self, crob: Crob) -> bool {
        self.code.is_none_or(|code| code == crob.code)
            && self.count.is_none_or(|count| count == crob.count)
            && self.on_ms.is_none_or(|on| on == crob.on_ms)
            && self.off_ms.is_none_or(|off| off == crob.off_ms)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputSpec {
    pub models: Vec<Model>,
    pub modes: Vec<OperateMode>,
    pub pattern: CrobPattern,
    pub action: Option<OutputAction>,
    pub decider: Decider,
    pub min: f64,
    pub max: f64,
    pub command_classes: Classes,
    pub command_event: Variation,
}

/// What all the points of one entry have in common.
#[derive(Clone, Debug, PartialEq)]
pub struct PointSpec {
    pub unit: String,
    pub initial: Option<Value>,
    pub classes: Classes,
    pub event: Variation,
    pub deadband: f64,
    pub debounce: Duration,
    /// The count on the wire at which a counter returns to zero.
    pub rollover: f64,
    /// The value comes from a field device, so it outlives a restart of the outstation and goes stale with the host's.
    pub sourced: bool,
    pub output: Option<OutputSpec>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub index: u16,
    /// How many of the points that follow have the next indices, and the same `class_0`, `variation` and `scale`.
    /// The table works this out.
    pub alike: u16,
    pub class_0: bool,
    pub variation: Variation,
    /// The wire carries the value times this.
    pub scale: f64,
    pub name: Option<Arc<str>>,
    pub spec: Arc<PointSpec>,
}

/// An input that an output moves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Follower {
    pub input: PointId,
    pub delay: Duration,
    /// The state that the input takes when the output turns on; `None` to copy the output.
    pub sets: Option<bool>,
}

/// What points do to each other and to the outstation.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wiring {
    pub followers: BTreeMap<PointId, Vec<Follower>>,
    /// The binary inputs that put the outstation in local control, and those that indicate device trouble.
    pub local: Vec<PointId>,
    pub trouble: Vec<PointId>,
    /// The virtual terminal ports, each with the classes of its events.
    pub terminals: BTreeMap<u16, Classes>,
}

impl Wiring {
    pub fn terminal(&self, id: PointId) -> Option<&Classes> {
        self.terminals
            .get(&id.index)
            .filter(|_| id.kind == Kind::Terminal)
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
            if let Some(name) = point
                .name
                .clone()
                .filter(|_| id.kind != Kind::FrozenCounter)
            {
                names.insert(name, id);
            }
            columns[id.kind as usize].push(point);
        }
        for column in &mut columns {
            for position in (1..column.len()).rev() {
                let (point, next) = (&column[position - 1], &column[position]);
                let form = |point: &Point| (point.class_0, point.variation, point.scale);
                if point.index + 1 == next.index && form(point) == form(next) {
                    column[position - 1].alike = next.alike + 1;
                }
            }
        }
        Self {
            initial: Arc::new(Values::initial(&columns)),
            columns,
            names,
            wiring,
        }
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

    pub fn find(&self, id: PointId) -> Option<(usize, &Point)> {
        let column = self.column(id.kind);
        let dense = Some(usize::from(id.index))
            .filter(|&at| column.get(at).is_some_and(|point| point.index == id.index));
        let position = dense.or_else(|| {
            column
                .binary_search_by_key(&id.index, |point| point.index)
                .ok()
        })?;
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

    pub fn named(&self, name: &str) -> Option<PointId> {
        self.names.get(name).copied()
    }

    /// The positions of the points with indices from `start` to `stop`.
    pub fn positions(&self, kind: Kind, start: u16, stop: u16) -> Range<usize> {
        let column = self.column(kind);
        column.partition_point(|point| point.index < start)
            ..column.partition_point(|point| point.index <= stop)
    }

    /// The default variation and the scale of a point's events; `None` if there is no such point.
    pub fn event_format(&self, id: PointId) -> Option<(Variation, f64)> {
        if self.wiring.terminal(id).is_some() {
            return Variation::find(113, 0).zip(Some(1.0));
        }
        let (_, point) = self.find(PointId::new(id.kind.subject(), id.index))?;
        let command_event = point
            .spec
            .output
            .as_ref()
            .filter(|_| id.kind != id.kind.subject());
        Some((
            command_event.map_or(point.spec.event, |output| output.command_event),
            point.scale,
        ))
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
