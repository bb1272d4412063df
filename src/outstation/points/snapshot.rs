//! Static data as it was at one moment, written out fragment by fragment.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::values::{Sample, Values};
use crate::outstation::table::{Point, PointTable};
use crate::protocol::app::{
    Encoding, Qualifier, Role, TimeField, Variation, put_count_header, put_range_header,
};
use crate::protocol::point::{Flags, Kind, PointId};
use crate::protocol::time::Shift;

/// Some points of one kind, by their positions in the table.
#[derive(Clone, Debug)]
pub enum Pick {
    Span(Range<usize>),
    List(Vec<usize>),
}

impl Pick {
    pub fn count(&self) -> usize {
        match self {
            Self::Span(span) => span.len(),
            Self::List(list) => list.len(),
        }
    }

    pub fn positions(&self) -> impl Iterator<Item = usize> + '_ {
        let (span, list) = match self {
            Self::Span(span) => (span.clone(), &[][..]),
            Self::List(list) => (0..0, &list[..]),
        };
        span.chain(list.iter().copied())
    }

    fn skip(&mut self, count: usize) {
        match self {
            Self::Span(span) => span.start += count,
            Self::List(list) => drop(list.drain(..count)),
        }
    }
}

#[derive(Debug)]
pub struct Selection {
    pub kind: Kind,
    pub pick: Pick,
    /// `None` for each point's own.
    pub variation: Option<Variation>,
    /// That of the request, which the response follows where it can.
    pub qualifier: Qualifier,
    /// Leave out the points that are not in class 0.
    pub class_0: bool,
}

/// One piece of the static data that a read asks for.
#[derive(Debug)]
pub enum Part {
    Points(Selection),
    /// The database turns these into `Encoded` parts as it takes the snapshot.
    Attribute(u8),
    Encoded(Vec<u8>),
}

#[derive(Debug)]
pub struct Snapshot {
    /// The points as they were defined then, so that a reload does not disturb a response that has begun.
    pub(super) table: Arc<PointTable>,
    pub(super) values: Arc<Values>,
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
                        let (points, samples) = (
                            self.table.column(selection.kind),
                            self.values.column(selection.kind),
                        );
                        let writer = Writer {
                            selection,
                            points,
                            samples,
                            values: &self.values,
                            clock,
                        };
                        match writer.write_header(out, limit) {
                            0 => return false,
                            done => selection.pick.skip(done),
                        }
                    }
                }
            }
            self.parts.pop_front();
        }
        true
    }
}

struct Writer<'a> {
    selection: &'a Selection,
    points: &'a [Point],
    samples: &'a [Sample],
    values: &'a Values,
    clock: Shift,
}

impl Writer<'_> {
    /// The variation that a point goes out in, and its number; `None` if the point is left out.
    #[inline]
    fn form(&self, position: usize) -> Option<(Variation, u8)> {
        let point = &self.points[position];
        if self.selection.class_0 && !point.class_0 {
            return None;
        }
        let mut variation = self.selection.variation.unwrap_or(point.variation);
        if !variation.flags {
            let sample = &self.samples[position];
            if variation.encoding == Encoding::Octets {
                return Some((variation, self.values.octets(position).len() as u8));
            } else if sample.flags != Flags::ONLINE
                || !variation.encoding.holds(sample.value * point.scale)
            {
                variation = variation.with_flags();
            }
        }
        Some((variation, variation.number))
    }

    /// Writes the longest run that one header can hold, and returns how many points it has dealt with.
    fn write_header(&self, out: &mut Vec<u8>, limit: usize) -> usize {
        let pick = &self.selection.pick;
        let Some(first) = pick.positions().next() else {
            return 0;
        };
        let Some(form @ (variation, number)) = self.form(first) else {
            return if let Pick::Span(span) = pick {
                span.len().min(1 + usize::from(self.points[first].alike))
            } else {
                1
            };
        };
        let bits = match variation.encoding {
            Encoding::Packed(bits) => usize::from(bits),
            Encoding::Octets => 8 * usize::from(number),
            _ => 8 * variation.size,
        };
        // The longest header is seven octets.
        let room = 8 * limit.saturating_sub(out.len() + 7);
        let asked = self.selection.qualifier;
        if asked.prefix() > 0 && bits >= 8 {
            let alike = pick
                .positions()
                .take_while(|&position| self.form(position) == Some(form));
            let count = alike.take(room / (bits + 8 * asked.prefix())).count();
            if count > 0 {
                put_count_header(out, variation.group, number, asked, count as u16);
            }
            for position in pick.positions().take(count) {
                out.extend_from_slice(&self.points[position].index.to_le_bytes()[..asked.prefix()]);
                self.put_run(out, variation, position..position + 1);
            }
            return count;
        }
        let start = self.points[first].index;
        let consecutive = if let Pick::Span(span) = pick {
            span.len()
        } else {
            1
        };
        let continues = |&n: &usize| {
            usize::from(self.points[first + n].index) == usize::from(start) + n
                && self.form(first + n) == Some(form)
        };
        let most = consecutive.min(room / bits);
        // A variation with flags suits any value, so the table already knows how far it goes.
        let settled = self
            .selection
            .variation
            .unwrap_or(self.points[first].variation)
            .flags;
        let known = most.min(if settled {
            1 + usize::from(self.points[first].alike)
        } else {
            0
        });
        let count = known + (known..most).take_while(continues).count();
        if count > 0 {
            let stop = self.points[first + count - 1].index;
            let qualifier = if asked == Qualifier::Range16 || stop > 255 {
                Qualifier::Range16
            } else {
                Qualifier::Range8
            };
            put_range_header(out, variation.group, number, qualifier, start, stop);
            self.put_run(out, variation, first..first + count);
        }
        count
    }

    fn put_run(&self, out: &mut Vec<u8>, variation: Variation, run: Range<usize>) {
        let (points, samples) = (&self.points[run.clone()], &self.samples[run.clone()]);
        match variation.encoding {
            Encoding::Packed(bits) => {
                let pack = |chunk: &[Sample]| {
                    chunk
                        .iter()
                        .rev()
                        .fold(0, |octet, s| octet << bits | s.value as u8)
                };
                out.extend(samples.chunks(usize::from(8 / bits)).map(pack));
            }
            Encoding::Octets => {
                run.for_each(|position| out.extend_from_slice(self.values.octets(position)))
            }
            encoding if variation.role == Role::Deadband => {
                let largest = if encoding == Encoding::U16 {
                    f64::from(u16::MAX)
                } else {
                    f64::from(u32::MAX)
                };
                for point in points {
                    let deadband = self
                        .values
                        .deadband(PointId::new(Kind::AnalogInput, point.index), point);
                    encoding.put(out, (deadband * point.scale.abs()).min(largest));
                }
            }
            _ if variation.time == TimeField::Absolute => {
                for (point, sample) in points.iter().zip(samples) {
                    let time = self.clock.apply(sample.stamp).millis();
                    variation.put(out, sample.value * point.scale, sample.flags, time);
                }
            }
            _ => {
                let mut done = 0;
                while let Some(&Point { alike, scale, .. }) = points.get(done) {
                    let alike = &samples[done..samples.len().min(done + 1 + usize::from(alike))];
                    variation.put_run(
                        out,
                        alike
                            .iter()
                            .map(|sample| (sample.value * scale, sample.flags)),
                    );
                    done += alike.len();
                }
            }
        }
    }
}
