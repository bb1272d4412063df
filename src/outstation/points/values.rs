//! The present value of every point.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Reading;
use crate::outstation::table::Point;
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::protocol::time::Stamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub value: f64,
    /// The value in the latest event, from which the deadband is measured.
    pub reported: f64,
    pub stamp: Stamp,
    pub flags: Flags,
}

/// Copied on write, column by column. So a snapshot costs nothing until a point changes under it,
/// and a fleet shares the columns that it has never changed.
#[derive(Clone, Debug)]
pub struct Values {
    columns: [Arc<Vec<Sample>>; Kind::POINT_KINDS],
    octets: Arc<Vec<Arc<[u8]>>>,
    /// Deadbands that a master has written, by the index of the analog input.
    pub deadbands: Arc<BTreeMap<u16, f64>>,
}

impl Values {
    pub fn initial(columns: &[Vec<Point>; Kind::POINT_KINDS]) -> Self {
        let sample = |point: &Point| {
            let value = point.spec.initial.as_ref().map_or(0.0, Value::number);
            let flags = if point.spec.initial.is_some() { Flags::ONLINE } else { Flags::RESTART };
            Sample { value, reported: value, stamp: Stamp::default(), flags }
        };
        // The wire has no empty string, so one that was never set is a single zero.
        let octets = |point: &Point| match &point.spec.initial {
            Some(Value::Octets(octets)) => octets.clone(),
            _ => Arc::from([0]),
        };
        Self {
            columns: columns.each_ref().map(|column| Arc::new(column.iter().map(sample).collect())),
            octets: Arc::new(columns[Kind::OctetString as usize].iter().map(octets).collect()),
            deadbands: Arc::default(),
        }
    }

    pub fn column(&self, kind: Kind) -> &[Sample] {
        &self.columns[kind as usize]
    }

    pub fn octets(&self, position: usize) -> &Arc<[u8]> {
        &self.octets[position]
    }

    pub fn reading(&self, kind: Kind, position: usize) -> Reading {
        let sample = &self.column(kind)[position];
        let value = match kind {
            Kind::OctetString => Value::Octets(self.octets[position].clone()),
            _ => Value::Number(sample.value),
        };
        Reading { value, flags: sample.flags, stamp: sample.stamp }
    }

    pub fn deadband(&self, id: PointId, point: &Point) -> f64 {
        let written = self.deadbands.get(&id.index).filter(|_| id.kind == Kind::AnalogInput);
        written.copied().unwrap_or(point.spec.deadband)
    }

    pub(super) fn sample_mut(&mut self, kind: Kind, position: usize) -> &mut Sample {
        &mut Arc::make_mut(&mut self.columns[kind as usize])[position]
    }

    pub(super) fn put(&mut self, kind: Kind, position: usize, reading: &Reading) {
        if let (Kind::OctetString, Value::Octets(octets)) = (kind, &reading.value) {
            Arc::make_mut(&mut self.octets)[position] = octets.clone();
        }
        let sample = self.sample_mut(kind, position);
        (sample.value, sample.flags, sample.stamp) = (reading.value.number(), reading.flags, reading.stamp);
    }
}
