//! Chooses and encodes the events of one fragment, oldest first.

use smallvec::{SmallVec, smallvec};

use super::queue::{LaneId, Queue, Queued, Receipt};
use crate::outstation::table::PointTable;
use crate::protocol::app::{
    Iin, Qualifier, RESPONSE_HEADER, TimeField, Variation, put_count_header,
};
use crate::protocol::point::{Classes, Kind, PointId, Value};
use crate::protocol::time::{Shift, Stamper, Timestamp};

/// The octets of a header with a 16-bit count, and of a common time object with its header.
const HEADER: usize = 5;
const COMMON_TIME: usize = 10;

#[derive(Clone, Copy, Debug)]
pub enum Wanted {
    Classes(Classes),
    Kind(Kind),
}

/// The events that one header of a read asks for.
#[derive(Clone, Copy, Debug)]
pub struct Selector {
    pub wanted: Wanted,
    /// `None` for each point's own.
    pub variation: Option<Variation>,
    /// How many more may be sent.
    pub limit: usize,
}

impl Selector {
    fn takes(&self, lane: LaneId) -> bool {
        self.limit > 0
            && match self.wanted {
                Wanted::Classes(classes) => classes.intersects(lane.classes),
                Wanted::Kind(kind) => kind == lane.kind,
            }
    }
}

#[derive(Debug)]
pub struct Fetch {
    pub selectors: Vec<Selector>,
    /// The size of the fragment.
    pub limit: usize,
    /// Events from this serial number on are newer than the response's snapshot, and wait for the next response.
    pub cut: Option<u64>,
    pub clock: Shift,
    /// The host's own stamps can be trusted.
    pub synchronised: bool,
}

#[derive(Debug)]
pub struct EventFragment {
    /// A fragment, with room for its header and then the events.
    pub fragment: Vec<u8>,
    /// `None` if there were no events.
    pub receipt: Option<Receipt>,
    pub classes: Classes,
    /// How to fetch the events that did not fit.
    pub rest: Option<Fetch>,
}

pub(super) fn take(
    queue: &Queue,
    table: &PointTable,
    mut fetch: Fetch,
    next_serial: u64,
) -> EventFragment {
    let cut = *fetch.cut.get_or_insert(next_serial);
    let mut writer = Writer {
        out: vec![0; RESPONSE_HEADER],
        open: None,
        common: None,
    };
    let mut cursors: SmallVec<[usize; 8]> = smallvec![0; queue.lanes.len()];
    let (mut receipt, mut classes) = (None::<Receipt>, Classes::NONE);
    let complete = loop {
        let mut oldest: Option<(usize, usize, &Queued)> = None;
        for (position, lane) in queue.lanes.iter().enumerate() {
            let cursor = &mut cursors[position];
            while lane
                .slots
                .get(*cursor)
                .is_some_and(|slot| slot.event().is_none())
            {
                *cursor += 1;
            }
            if let Some(event) = lane.slots.get(*cursor).and_then(|slot| slot.event())
                && event.serial < oldest.map_or(cut, |(.., other)| other.serial)
                && let Some(selector) = fetch
                    .selectors
                    .iter()
                    .position(|selector| selector.takes(lane.id))
            {
                oldest = Some((position, selector, event));
            }
        }
        let Some((position, selector, event)) = oldest else {
            break true;
        };
        let lane = queue.lanes[position].id;
        if let Some((own, scale)) = table.event_format(PointId::new(lane.kind, event.index)) {
            let variation = fetch.selectors[selector]
                .variation
                .unwrap_or_else(|| default_variation(own, event));
            let fitted = writer.put(variation, scale, event, &fetch);
            if !fitted {
                break false;
            }
        }
        fetch.selectors[selector].limit -= 1;
        cursors[position] += 1;
        classes = classes | lane.classes;
        let receipt = receipt.get_or_insert_with(|| Receipt {
            marks: smallvec![0; queue.lanes.len()],
            showed_overflow: queue.iin(None).intersects(Iin::OVERFLOW),
        });
        receipt.marks[position] = event.serial;
    };
    // An event too large for an empty fragment must not make a response endless.
    let rest = (!complete && receipt.is_some()).then_some(fetch);
    EventFragment {
        fragment: writer.out,
        receipt,
        classes,
        rest,
    }
}

/// An absolute time claims to be synchronised. Only a relative one can say that it is not, and only states have those.
fn default_variation(own: Variation, event: &Queued) -> Variation {
    if own.time != TimeField::Absolute
        || event.reading.stamp.stamper() != Stamper::UnsynchronisedSource
    {
        return own;
    }
    Variation::of_group(own.group)
        .find(|variation| variation.time == TimeField::Relative)
        .unwrap_or(own)
}

/// The header that events are being added under.
#[derive(Clone, Copy)]
struct OpenHeader {
    group: u8,
    number: u8,
    count: u16,
    count_at: usize,
}

struct Writer {
    out: Vec<u8>,
    open: Option<OpenHeader>,
    /// The latest common time in this fragment, and whether it is marked as synchronised.
    common: Option<(Timestamp, bool)>,
}

impl Writer {
    /// Appends an event, or returns false if it does not fit.
    fn put(&mut self, variation: Variation, scale: f64, event: &Queued, fetch: &Fetch) -> bool {
        let reading = &event.reading;
        let (number, size) = match &reading.value {
            Value::Octets(octets) => (octets.len() as u8, octets.len()),
            Value::Number(_) => (variation.number, variation.size),
        };
        let time = fetch.clock.apply(reading.stamp);
        let trusted = match reading.stamp.stamper() {
            Stamper::Host(_) => fetch.synchronised,
            Stamper::Source => true,
            Stamper::UnsynchronisedSource => false,
        };
        let relative = variation.time == TimeField::Relative;
        let reaches = |(base, marked): (Timestamp, bool)| {
            marked == trusted && (0..=0xFFFF).contains(&time.since(base))
        };
        let new_common = relative && !self.common.is_some_and(reaches);
        let open = self
            .open
            .filter(|open| (open.group, open.number) == (variation.group, number) && !new_common);
        let needed = 2
            + size
            + if open.is_some() { 0 } else { HEADER }
            + if new_common { COMMON_TIME } else { 0 };
        if self.out.len() + needed > fetch.limit {
            return false;
        }
        self.out.reserve(fetch.limit - self.out.len());
        if new_common {
            put_count_header(
                &mut self.out,
                51,
                if trusted { 1 } else { 2 },
                Qualifier::Count8,
                1,
            );
            self.out.extend_from_slice(&time.octets());
            self.common = Some((time, trusted));
        }
        let mut open = open.unwrap_or_else(|| {
            put_count_header(
                &mut self.out,
                variation.group,
                number,
                Qualifier::Index16,
                0,
            );
            OpenHeader {
                group: variation.group,
                number,
                count: 0,
                count_at: self.out.len() - 2,
            }
        });
        open.count += 1;
        self.out[open.count_at..][..2].copy_from_slice(&open.count.to_le_bytes());
        self.open = Some(open);
        self.out.extend_from_slice(&event.index.to_le_bytes());
        let base = self
            .common
            .filter(|_| relative)
            .map_or(0, |(base, _)| base.millis());
        match &reading.value {
            Value::Octets(octets) => self.out.extend_from_slice(octets),
            Value::Number(value) => variation.put(
                &mut self.out,
                value * scale,
                reading.flags,
                time.millis() - base,
            ),
        }
        true
    }
}
