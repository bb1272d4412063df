//! Chooses and encodes the events of one fragment, oldest first.

use smallvec::{SmallVec, smallvec};

use super::queue::{Queue, Slot};
use crate::outstation::fetch::{EventFragment, Fetch, Selector};
use crate::outstation::lane::{LaneId, Queued, Receipt};
use crate::outstation::table::PointTable;
use crate::protocol::app::{
    Iin, Qualifier, RESPONSE_HEADER, TimeField, Variation, put_count_header,
};
use crate::protocol::point::{Classes, PointId, Value};
use crate::protocol::time::{Stamper, Timestamp};

/// The octets of a header with a 16-bit count, and of a common time object with its header.
const HEADER: usize = 5;
const COMMON_TIME: usize = 10;
/// The octets of the index before each event.
const INDEX: usize = 2;

/// Fills one fragment with the oldest events that `fetch` asks for. They stay in the queue.
pub(super) fn take(
    queue: &Queue,
    table: &PointTable,
    mut fetch: Fetch,
    next_serial: u64,
) -> EventFragment {
    let cut = fetch.cut.unwrap_or(next_serial);
    fetch.cut = Some(cut);
    let mut encoder = EventEncoder::new();
    let mut cursors: SmallVec<[usize; 8]> = smallvec![0; queue.lanes.len()];
    let mut receipt = None;
    let mut classes = Classes::NONE;
    let mut is_full = false;
    while let Some(next) = oldest_wanted(queue, &mut cursors, &fetch.selectors, cut) {
        let Candidate { lane, event, .. } = next;
        // An event whose point has gone is not sent, but the receipt covers it.
        if let Some((own, scale)) = table.event_format(PointId::new(lane.kind, event.index)) {
            let asked = fetch.selectors[next.selector].variation;
            let variation = asked.unwrap_or_else(|| default_variation(own, event));
            let Ok(()) = encoder.put(variation, scale, event, &fetch) else {
                is_full = true;
                break;
            };
        }
        fetch.selectors[next.selector].limit -= 1;
        cursors[next.position] += 1;
        classes = classes | lane.classes;
        let receipt = receipt.get_or_insert_with(|| blank_receipt(queue));
        receipt.marks[next.position] = event.serial;
    }
    // An event too large for an empty fragment must not make a response endless.
    let rest = (is_full && receipt.is_some()).then_some(fetch);
    EventFragment {
        fragment: encoder.out,
        receipt,
        classes,
        rest,
    }
}

/// An event that could be the next to go out.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    event: &'a Queued,
    lane: LaneId,
    /// The lane's position in the queue.
    position: usize,
    /// The position of the first selector that asks for it.
    selector: usize,
}

/// The oldest event before `cut` that a selector asks for. Each lane is read at its cursor, which
/// is first moved past any gap.
#[inline]
fn oldest_wanted<'a>(
    queue: &'a Queue,
    cursors: &mut [usize],
    selectors: &[Selector],
    cut: u64,
) -> Option<Candidate<'a>> {
    let mut oldest = None;
    let mut before = cut;
    for (position, lane) in queue.lanes.iter().enumerate() {
        let cursor = &mut cursors[position];
        while let Some(Slot::Gap(_)) = lane.slots.get(*cursor) {
            *cursor += 1;
        }
        if let Some(Slot::Event(event)) = lane.slots.get(*cursor)
            && event.serial < before
            && let Some(selector) = selectors.iter().position(|own| own.takes(lane.id))
        {
            before = event.serial;
            oldest = Some(Candidate {
                event,
                lane: lane.id,
                position,
                selector,
            });
        }
    }
    oldest
}

fn blank_receipt(queue: &Queue) -> Receipt {
    Receipt {
        marks: smallvec![0; queue.lanes.len()],
        showed_overflow: queue.iin(None).intersects(Iin::OVERFLOW),
    }
}

/// An absolute time claims to be synchronised. Only a relative one can say that it is not, and only
/// states have those.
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

/// A common time of occurrence (g51), from which the relative times after it are counted.
#[derive(Clone, Copy)]
struct CommonTime {
    time: Timestamp,
    is_synchronised: bool,
}

impl CommonTime {
    /// A relative time is 16 unsigned bits of milliseconds, and as synchronised as its common time.
    fn reaches(self, time: Timestamp, is_synchronised: bool) -> bool {
        self.is_synchronised == is_synchronised && (0..=0xFFFF).contains(&time.since(self.time))
    }
}

/// The event does not fit in the fragment.
struct FragmentFull;

struct EventEncoder {
    out: Vec<u8>,
    open: Option<OpenHeader>,
    /// The latest in this fragment.
    common: Option<CommonTime>,
}

impl EventEncoder {
    fn new() -> Self {
        Self {
            out: vec![0; RESPONSE_HEADER],
            open: None,
            common: None,
        }
    }

    /// Appends an event, after whatever headers it needs. If it does not fit, nothing is appended.
    fn put(
        &mut self,
        variation: Variation,
        scale: f64,
        event: &Queued,
        fetch: &Fetch,
    ) -> Result<(), FragmentFull> {
        let reading = &event.reading;
        let (number, size) = match &reading.value {
            // A string's variation is its length.
            Value::Octets(octets) => (octets.len() as u8, octets.len()),
            Value::Number(_) => (variation.number, variation.size),
        };
        let time = fetch.clock.apply(reading.stamp);
        let is_synchronised = match reading.stamp.stamper() {
            Stamper::Host(_) => fetch.synchronised,
            Stamper::Source => true,
            Stamper::UnsynchronisedSource => false,
        };
        let is_relative = variation.time == TimeField::Relative;
        let reaches = |common: CommonTime| common.reaches(time, is_synchronised);
        let needs_common = is_relative && !self.common.is_some_and(reaches);
        // A common time is an object of its own, and so ends the open header.
        let suits = |open: OpenHeader| open.group == variation.group && open.number == number;
        let needs_header = needs_common || !self.open.is_some_and(suits);

        let mut needed = INDEX + size;
        if needs_common {
            needed += COMMON_TIME;
        }
        if needs_header {
            needed += HEADER;
        }
        if self.out.len() + needed > fetch.limit {
            return Err(FragmentFull);
        }

        self.out.reserve(fetch.limit - self.out.len());
        if needs_common {
            self.put_common_time(CommonTime {
                time,
                is_synchronised,
            });
        }
        if needs_header {
            self.open_header(variation.group, number);
        }
        self.put_index(event.index);
        let millis = match self.common {
            Some(common) if is_relative => time.millis() - common.time.millis(),
            _ => time.millis(),
        };
        match &reading.value {
            Value::Octets(octets) => self.out.extend_from_slice(octets),
            Value::Number(value) => {
                variation.put(&mut self.out, value * scale, reading.flags, millis)
            }
        }
        Ok(())
    }

    fn put_common_time(&mut self, common: CommonTime) {
        let number = if common.is_synchronised { 1 } else { 2 };
        put_count_header(&mut self.out, 51, number, Qualifier::Count8, 1);
        self.out.extend_from_slice(&common.time.octets());
        self.common = Some(common);
    }

    fn open_header(&mut self, group: u8, number: u8) {
        put_count_header(&mut self.out, group, number, Qualifier::Index16, 0);
        self.open = Some(OpenHeader {
            group,
            number,
            count: 0,
            count_at: self.out.len() - 2,
        });
    }

    /// Starts one more object under the open header.
    #[inline]
    fn put_index(&mut self, index: u16) {
        debug_assert!(self.open.is_some(), "an object comes after its header");
        if let Some(open) = &mut self.open {
            open.count += 1;
            self.out[open.count_at..][..2].copy_from_slice(&open.count.to_le_bytes());
        }
        self.out.extend_from_slice(&index.to_le_bytes());
    }
}
