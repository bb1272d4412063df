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
            // Only its source can vouch for a sourced point, whatever value it starts with.
            let flags = if point.spec.initial.is_some() && !point.spec.sourced {
                Flags::ONLINE
            } else {
                Flags::RESTART
            };
            Sample {
                value,
                stamp: Stamp::default(),
                flags,
            }
        };
        // The wire has no empty string, so one that was never set is a single zero.
        let octets = |point: &Point| match &point.spec.initial {
            Some(Value::Octets(octets)) => octets.clone(),
            _ => Arc::from([0]),
        };
        Self {
            columns: columns
                .each_ref()
                .map(|column| Arc::new(column.iter().map(sample).collect())),
            octets: Arc::new(
                columns[Kind::OctetString as usize]
                    .iter()
                    .map(octets)
                    .collect(),
            ),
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
        Reading {
            value,
            flags: sample.flags,
            stamp: sample.stamp,
        }
    }

    pub fn deadband(&self, id: PointId, point: &Point) -> f64 {
        let written = self
            .deadbands
            .get(&id.index)
            .filter(|_| id.kind == Kind::AnalogInput);
        written.copied().unwrap_or(point.spec.deadband)
    }

    pub(super) fn put(&mut self, kind: Kind, position: usize, reading: &Reading) {
        if let (Kind::OctetString, Value::Octets(octets)) = (kind, &reading.value) {
            Arc::make_mut(&mut self.octets)[position] = octets.clone();
        }
        let sample = Sample {
            value: reading.value.number(),
            flags: reading.flags,
            stamp: reading.stamp,
        };
        Arc::make_mut(&mut self.columns[kind as usize])[position] = sample;
    }
}

/// The value in each point's latest event, from which deadband and debounce are measured. It is the present value unless
/// one of those has held a change back, so a kind has a column here only once that has happened.
#[derive(Debug, Default)]
pub(super) struct Reported(Vec<(Kind, Vec<f64>)>);

impl Reported {
    pub fn get(&self, values: &Values, kind: Kind, position: usize) -> f64 {
        let column = self.0.iter().find(|(own, _)| *own == kind);
        column.map_or(values.column(kind)[position].value, |(_, column)| {
            column[position]
        })
    }

    /// Must follow every change of the point in `values`.
    pub fn set(&mut self, values: &Values, kind: Kind, position: usize, reported: f64) {
        if let Some((_, column)) = self.0.iter_mut().find(|(own, _)| *own == kind) {
            column[position] = reported;
        } else if reported.to_bits() != values.column(kind)[position].value.to_bits() {
            self.0.push((
                kind,
                values
                    .column(kind)
                    .iter()
                    .map(|sample| sample.value)
                    .collect(),
            ));
            self.set(values, kind, position, reported);
        }
    }
}
