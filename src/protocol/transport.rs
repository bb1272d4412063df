//! The transport function: one header octet that splits fragments over link frames.

use tracing::debug;

use super::drop_reason::DropReason;

/// The octet that starts each segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader(pub u8);

impl SegmentHeader {
    pub const SIZE: usize = 1;
    const FIN: u8 = 0x80;
    const FIR: u8 = 0x40;
    const SEQUENCE: u8 = 0x3F;

    pub fn new(first: bool, last: bool, sequence: u8) -> Self {
        let first = if first { Self::FIR } else { 0 };
        let last = if last { Self::FIN } else { 0 };
        Self(first | last | (sequence & Self::SEQUENCE))
    }

    pub fn first(self) -> bool {
        self.0 & Self::FIR != 0
    }

    pub fn last(self) -> bool {
        self.0 & Self::FIN != 0
    }

    pub fn sequence(self) -> u8 {
        self.0 & Self::SEQUENCE
    }

    fn follows(self, previous: Self) -> bool {
        self.sequence() == (previous.sequence() + 1) & Self::SEQUENCE
    }
}

/// The latest segment of an unfinished fragment.
#[derive(Clone, Copy, Debug)]
struct LatestSegment {
    header: SegmentHeader,
    length: usize,
}

/// Joins segments into fragments.
///
/// Give `handle_segment` the payload of each data frame from one sender, in order. It keeps no
/// timer, and needs no reset after an error: an unfinished fragment is held until a segment
/// completes it, breaks its sequence or starts another.
#[derive(Debug, Default)]
pub struct Reassembler {
    fragment: Vec<u8>,
    /// `None` between fragments.
    latest: Option<LatestSegment>,
}

impl Reassembler {
    /// Takes a segment, and returns the fragment that it completes, of at most `limit` octets.
    pub fn handle_segment(
        &mut self,
        segment: &[u8],
        limit: usize,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        debug_assert!(self.latest.is_some() || self.fragment.is_empty());
        let Some((&header, data)) = segment.split_first() else {
            return Err(DropReason::BadFragment);
        };
        let header = SegmentHeader(header);
        if header.first() {
            // A first segment may have any sequence number, and replaces an unfinished fragment.
            self.fragment.clear();
        } else if self.is_repeat(header, data) {
            // An exact repeat is dropped alone, and the fragment goes on.
            return Err(DropReason::DuplicateFrame);
        } else if !self.is_next(header) {
            return self.abandon(DropReason::SegmentOutOfOrder);
        }
        if self.fragment.len() + data.len() > limit {
            return self.abandon(DropReason::FragmentTooLarge);
        }
        self.fragment.extend_from_slice(data);
        if header.last() {
            self.latest = None;
            return Ok(Some(std::mem::take(&mut self.fragment)));
        }
        self.latest = Some(LatestSegment {
            header,
            length: data.len(),
        });
        Ok(None)
    }

    fn is_repeat(&self, header: SegmentHeader, data: &[u8]) -> bool {
        self.latest.is_some_and(|latest| {
            latest.header == header && latest.length == data.len() && self.fragment.ends_with(data)
        })
    }

    fn is_next(&self, header: SegmentHeader) -> bool {
        self.latest
            .is_some_and(|latest| header.follows(latest.header))
    }

    fn abandon(&mut self, reason: DropReason) -> Result<Option<Vec<u8>>, DropReason> {
        debug!(%reason, held = self.fragment.len(), "giving up a fragment");
        *self = Self::default();
        Err(reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_skipped_and_the_sequence_goes_round() {
        let mut reassembler = Reassembler::default();
        let mut take = |segment: &[u8]| reassembler.handle_segment(segment, 10);
        assert_eq!(take(&[0x7F, 1]), Ok(None));
        assert_eq!(take(&[0x00, 2]), Ok(None));
        assert_eq!(take(&[0x00, 2]), Err(DropReason::DuplicateFrame));
        assert_eq!(take(&[0x81, 3]), Ok(Some(vec![1, 2, 3])));
    }

    #[test]
    fn a_gap_loses_the_whole_fragment() {
        let mut reassembler = Reassembler::default();
        let mut take = |segment: &[u8]| reassembler.handle_segment(segment, 10);
        assert_eq!(take(&[0x40, 1]), Ok(None));
        assert_eq!(take(&[0x02, 3]), Err(DropReason::SegmentOutOfOrder));
        assert_eq!(take(&[0x81, 2]), Err(DropReason::SegmentOutOfOrder));
    }
}
