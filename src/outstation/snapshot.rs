//! Static data as it was at one moment, written out fragment by fragment.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::action::{Part, Pick, Selection};
use super::settings::Settings;
use super::table::{Point, PointTable};
use super::values::{Sample, Values};
use crate::protocol::app::{
    Encoding, Qualifier, Role, TimeField, Variation, put_count_header, put_range_header,
};
use crate::protocol::point::{Flags, Kind, PointId};
use crate::protocol::time::Shift;

/// The octets of the longest object header, which has a 16-bit range.
const LONGEST_HEADER: usize = 7;

#[derive(Debug)]
pub struct Snapshot {
    /// The points as they were defined then, so that a reload does not disturb a response that has
    /// begun.
    pub(super) table: Arc<PointTable>,
    pub(super) values: Arc<Values>,
    pub(super) settings: Arc<Settings>,
    pub(super) parts: VecDeque<Part>,
}

impl Snapshot {
    /// Appends what fits within `limit` octets of `out`, and says whether that was all.
    pub fn write(&mut self, out: &mut Vec<u8>, limit: usize, clock: Shift) -> bool {
        while let Some(part) = self.parts.front_mut() {
            match part {
                Part::Encoded(bytes) if out.len() + bytes.len() > limit => return false,
                Part::Encoded(bytes) => out.extend_from_slice(bytes),
                Part::Attribute(_) => {}
                Part::Points(selection) => {
                    while selection.pick.count() > 0 {
                        let encoder = StaticEncoder {
                            selection,
                            points: self.table.column(selection.kind),
                            samples: self.values.column(selection.kind),
                            values: &self.values,
                            settings: &self.settings,
                            clock,
                        };
                        let done = encoder.write_header(out, limit);
                        if done == 0 {
                            return false;
                        }
                        selection.pick.skip(done);
                    }
                }
            }
            self.parts.pop_front();
        }
        true
    }
}

/// How a point goes out. Points share a header only if they have the same form.
#[derive(Clone, Copy, PartialEq)]
struct Form {
    variation: Variation,
    /// The variation's number in the header, which for a string is its length.
    number: u8,
}

impl Form {
    /// The size of one object, in bits.
    fn bits(self) -> usize {
        match self.variation.encoding {
            Encoding::Packed(bits) => usize::from(bits),
            Encoding::Octets => 8 * usize::from(self.number),
            _ => 8 * self.variation.size,
        }
    }
}

/// Encodes the points of one selection.
struct StaticEncoder<'a> {
    selection: &'a Selection,
    points: &'a [Point],
    samples: &'a [Sample],
    values: &'a Values,
    settings: &'a Settings,
    clock: Shift,
}

impl StaticEncoder<'_> {
    /// `None` if the point is left out.
    #[inline]
    fn form(&self, position: usize) -> Option<Form> {
        let point = &self.points[position];
        if self.selection.class_0 && !point.class_0 {
            return None;
        }
        let mut variation = self.selection.variation.unwrap_or(point.variation);
        if !variation.flags {
            if variation.encoding == Encoding::Octets {
                let number = self.values.octets(position).len() as u8;
                return Some(Form { variation, number });
            }
            // A variation without flags says that the point is online and its value in range.
            let sample = &self.samples[position];
            if sample.flags != Flags::ONLINE
                || !variation.encoding.holds(sample.value * point.scale)
            {
                variation = self.settings.stand_in(variation);
            }
        }
        let number = variation.number;
        Some(Form { variation, number })
    }

    /// Writes the longest run that one header can hold, and returns how many points it has dealt
    /// with.
    fn write_header(&self, out: &mut Vec<u8>, limit: usize) -> usize {
        let Some(first) = self.selection.pick.positions().next() else {
            return 0;
        };
        let Some(form) = self.form(first) else {
            // Points that are alike are left out alike.
            return self.adjacent().min(self.known_alike(first));
        };
        let room_bits = 8 * limit.saturating_sub(out.len() + LONGEST_HEADER);
        // A read by index is answered by index, but packed bits cannot each have one before them.
        if self.selection.qualifier.prefix() > 0 && form.bits() >= 8 {
            self.write_indexed(out, form, room_bits)
        } else {
            self.write_range(out, first, form, room_bits)
        }
    }

    /// How many of the picked points, from the first on, are sure to be neighbours in the table.
    fn adjacent(&self) -> usize {
        match &self.selection.pick {
            Pick::Span(span) => span.len(),
            Pick::List(_) => 1,
        }
    }

    /// How many points, from this one on, the table knows to be defined alike.
    fn known_alike(&self, position: usize) -> usize {
        1 + usize::from(self.points[position].alike)
    }

    /// Writes a header with a count, and each object after its index.
    fn write_indexed(&self, out: &mut Vec<u8>, form: Form, room_bits: usize) -> usize {
        let pick = &self.selection.pick;
        let qualifier = self.selection.qualifier;
        let most = room_bits / (form.bits() + 8 * qualifier.prefix());
        let has_form = |&position: &usize| self.form(position) == Some(form);
        let count = pick.positions().take_while(has_form).take(most).count();
        if count == 0 {
            return 0;
        }
        let group = form.variation.group;
        put_count_header(out, group, form.number, qualifier, count as u16);
        for position in pick.positions().take(count) {
            let index = self.points[position].index.to_le_bytes();
            out.extend_from_slice(&index[..qualifier.prefix()]);
            self.put_run(out, form.variation, position..position + 1);
        }
        count
    }

    /// Writes a header with a range of indices, and its objects.
    fn write_range(&self, out: &mut Vec<u8>, first: usize, form: Form, room_bits: usize) -> usize {
        let most = self.adjacent().min(room_bits / form.bits());
        let count = self.run_length(first, form, most);
        if count == 0 {
            return 0;
        }
        let start = self.points[first].index;
        let stop = self.points[first + count - 1].index;
        let qualifier = if self.selection.qualifier == Qualifier::Range16 || stop > 255 {
            Qualifier::Range16
        } else {
            Qualifier::Range8
        };
        let group = form.variation.group;
        put_range_header(out, group, form.number, qualifier, start, stop);
        self.put_run(out, form.variation, first..first + count);
        count
    }

    /// How many points from `first` on, up to `most`, have this form and no gap in their indices.
    fn run_length(&self, first: usize, form: Form, most: usize) -> usize {
        let point = &self.points[first];
        let asked = self.selection.variation.unwrap_or(point.variation);
        // A variation with flags suits any value, so the table already knows how far it goes.
        let known = if asked.flags {
            most.min(self.known_alike(first))
        } else {
            0
        };
        let continues = |&offset: &usize| {
            let index = usize::from(self.points[first + offset].index);
            index == usize::from(point.index) + offset && self.form(first + offset) == Some(form)
        };
        known + (known..most).take_while(continues).count()
    }

    /// Writes the objects of neighbouring points.
    fn put_run(&self, out: &mut Vec<u8>, variation: Variation, run: Range<usize>) {
        let points = &self.points[run.clone()];
        let samples = &self.samples[run.clone()];
        match variation.encoding {
            Encoding::Packed(bits) => put_packed(out, bits, samples),
            Encoding::Octets => {
                for position in run {
                    out.extend_from_slice(self.values.octets(position));
                }
            }
            encoding if variation.role == Role::Deadband => {
                self.put_deadbands(out, encoding, points)
            }
            _ if variation.time == TimeField::Absolute => {
                for (point, sample) in points.iter().zip(samples) {
                    let time = self.clock.apply(sample.stamp).millis();
                    variation.put(out, sample.value * point.scale, sample.flags, time);
                }
            }
            _ => put_untimed(out, variation, points, samples),
        }
    }

    fn put_deadbands(&self, out: &mut Vec<u8>, encoding: Encoding, points: &[Point]) {
        let largest = match encoding {
            Encoding::U16 => f64::from(u16::MAX),
            _ => f64::from(u32::MAX),
        };
        for point in points {
            let id = PointId::new(Kind::AnalogInput, point.index);
            let scaled = self.values.deadband(id, point) * point.scale.abs();
            encoding.put(out, scaled.min(largest));
        }
    }
}

/// The first point of each octet is in its lowest bits.
fn put_packed(out: &mut Vec<u8>, bits: u8, samples: &[Sample]) {
    let pack = |chunk: &[Sample]| {
        let states = chunk.iter().rev().map(|sample| sample.value as u8);
        states.fold(0, |octet, state| octet << bits | state)
    };
    out.extend(samples.chunks(usize::from(8 / bits)).map(pack));
}

/// Points that are alike share a scale, so each stretch of them is encoded in one call.
fn put_untimed(out: &mut Vec<u8>, variation: Variation, points: &[Point], samples: &[Sample]) {
    let mut done = 0;
    while let Some(&Point { alike, scale, .. }) = points.get(done) {
        let end = samples.len().min(done + 1 + usize::from(alike));
        let scaled = |sample: &Sample| (sample.value * scale, sample.flags);
        variation.put_run(out, samples[done..end].iter().map(scaled));
        done = end;
    }
}
