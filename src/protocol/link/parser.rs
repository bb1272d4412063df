//! Finds frames in a stream of octets, and finds them again after damage.

use super::crc::crc;
use super::frame::{Address, BLOCK, Frame, HEADER, LinkControl, START, frame_length};
use crate::protocol::drop_reason::DropReason;

/// What is wrong with the octets where a frame should start. Offsets count from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameError {
    NoStart,
    Incomplete { needed: usize },
    Length(u8),
    Crc { offset: usize, expected: [u8; 2] },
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
    if header[2] < 5 {
        return Err(FrameError::Length(header[2]));
    }
    let needed = frame_length(header[2]);
    let mut payload = Vec::with_capacity(usize::from(header[2]) - 5);
    // Blocks are checked as they arrive, so a frame that was cut short is given up at its next CRC.
    for start in (HEADER..needed).step_by(BLOCK + 2) {
        let block = bytes
            .get(start..needed.min(start + BLOCK + 2))
            .ok_or(FrameError::Incomplete { needed })?;
        payload.extend_from_slice(checked(block, start)?);
    }
    let address = |at: usize| Address(u16::from_le_bytes([header[at], header[at + 1]]));
    Ok((
        Frame {
            control: LinkControl(header[3]),
            destination: address(4),
            source: address(6),
            payload,
        },
        needed,
    ))
}

fn checked(block: &[u8], start: usize) -> Result<&[u8], FrameError> {
    let (data, found) = block.split_at(block.len() - 2);
    let expected = crc(data);
    if found == expected {
        Ok(data)
    } else {
        Err(FrameError::Crc {
            offset: start + data.len(),
            expected,
        })
    }
}

/// Holds at most one unfinished frame and the octets of one read.
#[derive(Debug, Default)]
pub struct Parser {
    buffer: Vec<u8>,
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
            self.position += 1 + rest[1..]
                .iter()
                .position(|&byte| byte == START[0])
                .unwrap_or(rest.len() - 1);
            if !std::mem::replace(&mut self.resynchronising, true) || reason != DropReason::Noise {
                return Some(Err(reason));
            }
        }
    }

    pub fn has_partial_frame(&self) -> bool {
        self.position < self.buffer.len()
    }

    /// Gives up on the unfinished frame. Whole frames that it swallowed come out of `poll_frame`.
    pub fn abandon_partial_frame(&mut self) {
        self.position = self.buffer.len().min(self.position + 1);
        self.resynchronising = true;
    }
}
