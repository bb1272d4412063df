//! Finds frames in a stream of octets, and finds them again after damage.

use tracing::debug;

use super::crc::crc;
use super::frame::{
    Address, BLOCK_WITH_CRC, CRC, Frame, HEADER, LinkControl, MIN_LENGTH, START, frame_length,
};
use crate::protocol::drop_reason::DropReason;

/// What is wrong with the octets where a frame should start. Offsets count from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    NoStart,
    Incomplete { needed: usize },
    Length(u8),
    Crc { offset: usize, expected: [u8; 2] },
}

/// A stretch of a frame that has a CRC of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FramePart {
    Header,
    /// Counted from 1.
    Block(usize),
}

impl FramePart {
    /// The part that holds the octet at `offset`.
    pub fn at(offset: usize) -> Self {
        match offset.checked_sub(HEADER) {
            None => Self::Header,
            Some(into_body) => Self::Block(into_body / BLOCK_WITH_CRC + 1),
        }
    }
}

/// Reads the frame at the start of `bytes`, and says how many octets it took.
pub fn parse_frame(bytes: &[u8]) -> Result<(Frame, usize), FrameError> {
    if !bytes.iter().zip(START).all(|(&byte, start)| byte == start) {
        return Err(FrameError::NoStart);
    }
    let header: &[u8; HEADER] = bytes
        .first_chunk()
        .ok_or(FrameError::Incomplete { needed: HEADER })?;
    checked(header, 0)?;
    let [_, _, length, control, d0, d1, s0, s1, _, _] = *header;
    if length < MIN_LENGTH {
        return Err(FrameError::Length(length));
    }
    let needed = frame_length(length);
    let mut payload = Vec::with_capacity(usize::from(length - MIN_LENGTH));
    // Blocks are checked as they arrive, so a frame that was cut short is given up at its next CRC.
    for start in (HEADER..needed).step_by(BLOCK_WITH_CRC) {
        let end = needed.min(start + BLOCK_WITH_CRC);
        let block = bytes
            .get(start..end)
            .ok_or(FrameError::Incomplete { needed })?;
        payload.extend_from_slice(checked(block, start)?);
    }
    let frame = Frame {
        control: LinkControl(control),
        destination: Address(u16::from_le_bytes([d0, d1])),
        source: Address(u16::from_le_bytes([s0, s1])),
        payload,
    };
    Ok((frame, needed))
}

/// The block without its CRC, if that is right. `start` is the block's offset in its frame.
fn checked(block: &[u8], start: usize) -> Result<&[u8], FrameError> {
    let (data, found) = block.split_at(block.len() - CRC);
    let expected = crc(data);
    if found != expected {
        let offset = start + data.len();
        return Err(FrameError::Crc { offset, expected });
    }
    Ok(data)
}

/// Cuts a stream of octets into frames.
///
/// After each `handle_bytes`, call `poll_frame` until it gives `None`. The parser then holds at
/// most one unfinished frame, and the octets of one read.
///
/// It keeps no timer. If `has_partial_frame` and the rest will not come, because the line has gone
/// quiet or the datagram has ended, call `abandon_partial_frame` and poll again.
#[derive(Debug, Default)]
pub struct Parser {
    buffer: Vec<u8>,
    /// Where the octets that have not been parsed start.
    position: usize,
    /// Octets skipped after a bad frame belong to it, and are not reported again as noise.
    resynchronising: bool,
}

impl Parser {
    pub fn handle_bytes(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.position);
        self.position = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// The next frame or fault; `None` when more octets are needed.
    pub fn poll_frame(&mut self) -> Option<Result<Frame, DropReason>> {
        loop {
            let rest = &self.buffer[self.position..];
            let reason = match parse_frame(rest) {
                Ok((frame, length)) => {
                    self.position += length;
                    self.resynchronising = false;
                    return Some(Ok(frame));
                }
                Err(FrameError::Incomplete { .. }) => return None,
                Err(FrameError::NoStart) => DropReason::Noise,
                Err(FrameError::Length(_)) => DropReason::BadLength,
                Err(FrameError::Crc { offset, .. }) if offset < HEADER => DropReason::HeaderCrc,
                Err(FrameError::Crc { .. }) => DropReason::BodyCrc,
            };
            // A damaged frame's length cannot be trusted, so a good one may start inside it.
            let next_start = rest[1..].iter().position(|&byte| byte == START[0]);
            let skipped = next_start.map_or(rest.len(), |at| at + 1);
            self.position += skipped;
            let is_reported = self.resynchronising && reason == DropReason::Noise;
            self.resynchronising = true;
            if !is_reported {
                debug!(%reason, skipped, "looking for the start of the next frame");
                return Some(Err(reason));
            }
        }
    }

    pub fn has_partial_frame(&self) -> bool {
        self.position < self.buffer.len()
    }

    /// Gives up on the unfinished frame. Whole frames that it swallowed come out of `poll_frame`.
    pub fn abandon_partial_frame(&mut self) {
        let held = self.buffer.len() - self.position;
        debug!(held, "giving up an unfinished frame");
        self.position = self.buffer.len().min(self.position + 1);
        self.resynchronising = true;
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::protocol::seeded_cases;
    // The test master's encoder, which shares no code with this layer.
    use crate::tests::frame;

    #[test]
    fn a_damaged_frame_is_reported_once_and_the_next_is_found() {
        let good = frame(0xC4, 10, 1, b"payload");
        let mut damaged = good.clone();
        damaged[HEADER] ^= 1;
        let mut parser = Parser::default();
        parser.handle_bytes(&damaged);
        parser.handle_bytes(&good);
        assert_eq!(parser.poll_frame(), Some(Err(DropReason::BodyCrc)));
        assert_eq!(parser.poll_frame().unwrap().unwrap().payload, b"payload");
        assert_eq!(parser.poll_frame(), None);
    }

    proptest! {
        #![proptest_config(seeded_cases())]

        #[test]
        fn a_frame_from_another_encoder_comes_back_the_same(
            control: u8,
            to: u16,
            from: u16,
            payload in vec(any::<u8>(), 0..=250),
        ) {
            let octets = frame(control, to, from, &payload);
            let (parsed, length) = parse_frame(&octets).unwrap();
            prop_assert_eq!(
                (parsed.encode(), length, parsed.payload),
                (octets.clone(), octets.len(), payload)
            );
        }

        #[test]
        fn no_frame_survives_a_flipped_bit(payload in vec(any::<u8>(), 0..=250), bit: usize) {
            let mut octets = frame(0xC4, 10, 1, &payload);
            let position = bit / 8 % octets.len();
            octets[position] ^= 1 << (bit % 8);
            prop_assert!(parse_frame(&octets).is_err());
        }
    }
}
