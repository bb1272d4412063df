//! The present value of every point.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::definition::Point;
use super::reading::Reading;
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
        let samples = |column: &Vec<Point>| Arc::new(column.iter().map(initial_sample).collect());
        let strings = &columns[Kind::OctetString as usize];
        Self {
            columns: columns.each_ref().map(samples),
            octets: Arc::new(strings.iter().map(initial_octets).collect()),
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
        self.written_deadband(id).unwrap_or(point.spec.deadband)
    }

    /// The deadband that a master has written in place of the configuration's.
    pub(super) fn written_deadband(&self, id: PointId) -> Option<f64> {
        if id.kind != Kind::AnalogInput {
            return None;
        }
        self.deadbands.get(&id.index).copied()
    }

    pub(super) fn write_deadband(&mut self, index: u16, deadband: f64) {
        Arc::make_mut(&mut self.deadbands).insert(index, deadband);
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

fn initial_sample(point: &Point) -> Sample {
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
}

/// The wire has no empty string, so one that was never set is a single zero.
fn initial_octets(point: &Point) -> Arc<[u8]> {
    match &point.spec.initial {
        Some(Value::Octets(octets)) => octets.clone(),
        _ => Arc::from([0]),
    }
}

/// The value in each point's latest event, from which deadband and debounce are measured. It is the
/// present value unless one of those has held a change back, so a kind has a column here only once
/// that has happened.
#[derive(Debug, Default)]
pub(super) struct Reported(Vec<(Kind, Vec<f64>)>);

impl Reported {
    pub fn get(&self, values: &Values, kind: Kind, position: usize) -> f64 {
        match self.0.iter().find(|(own, _)| *own == kind) {
            Some((_, column)) => column[position],
            None => values.column(kind)[position].value,
        }
    }

    /// Must follow every change of the point in `values`.
    pub fn set(&mut self, values: &Values, kind: Kind, position: usize, reported: f64) {
        if let Some((_, column)) = self.0.iter_mut().find(|(own, _)| *own == kind) {
            column[position] = reported;
            return;
        }
        let samples = values.column(kind);
        if reported.to_bits() != samples[position].value.to_bits() {
            let mut column: Vec<_> = samples.iter().map(|sample| sample.value).collect();
            column[position] = reported;
            self.0.push((kind, column));
        }
    }
}
