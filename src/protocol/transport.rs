//! The transport function: one header octet that splits fragments over link frames.

use super::drop_reason::DropReason;

/// The octet that starts each segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader(pub u8);

impl SegmentHeader {
    pub fn new(first: bool, last: bool, sequence: u8) -> Self {
        Self(u8::from(last) << 7 | u8::from(first) << 6 | sequence & 0x3F)
    }

    pub fn first(self) -> bool {
        self.0 & 0x40 != 0
    }

    pub fn last(self) -> bool {
        self.0 & 0x80 != 0
    }

    pub fn sequence(self) -> u8 {
        self.0 & 0x3F
    }
}

/// Joins segments into fragments.
#[derive(Debug, Default)]
pub struct Reassembler {
    fragment: Vec<u8>,
    /// The header and length of the latest segment of an unfinished fragment.
    previous: Option<(SegmentHeader, usize)>,
}

impl Reassembler {
    /// Takes a segment, and returns the fragment that it completes, of at most `limit` octets.
    pub fn handle_segment(
        &mut self,
        segment: &[u8],
        limit: usize,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        let Some((&header, data)) = segment.split_first() else {
            return Err(DropReason::BadFragment);
        };
        let header = SegmentHeader(header);
        if header.first() {
            self.fragment.clear();
        } else {
            match self.previous {
                Some((previous, length))
                    if previous == header
                        && length == data.len()
                        && self.fragment.ends_with(data) =>
                {
                    return Err(DropReason::DuplicateFrame);
                }
                Some((previous, _)) if (previous.sequence() + 1) & 0x3F == header.sequence() => {}
                _ => return self.abandon(DropReason::SegmentOutOfOrder),
            }
        }
        if self.fragment.len() + data.len() > limit {
            return self.abandon(DropReason::FragmentTooLarge);
        }
        self.fragment.extend_from_slice(data);
        self.previous = (!header.last()).then_some((header, data.len()));
        Ok(header.last().then(|| std::mem::take(&mut self.fragment)))
    }

    fn abandon(&mut self, reason: DropReason) -> Result<Option<Vec<u8>>, DropReason> {
        *self = Self::default();
        Err(reason)
    }
}
