//! Finds the requests on an RTU line, by its silences. Touches no clock or port.

use std::time::{Duration, Instant};

use tracing::debug;

use super::framing::{CRC, EXCEPTION};
use super::server::ServerRequest;
use crate::protocol::drop_reason::DropReason;

/// A unit, a function and a CRC.
const MIN_FRAME: usize = 4;
const MAX_FRAME: usize = 256;
/// The length of a request with a function from 1 to 6.
const PLAIN_REQUEST: usize = 8;
/// Older octets are dropped. This leaves room for a request behind the longest reply.
const MAX_HELD: usize = 2 * MAX_FRAME;

/// Modbus counts at least this many bits in a character.
const CHARACTER_BITS: u32 = 11;
/// Above this rate the silence between frames is `FAST_SILENCE`.
const FAST_BAUD: u32 = 19_200;
const FAST_SILENCE: Duration = Duration::from_micros(1750);
/// A USB adapter hands over what it has every 16 ms. This allows for as much again.
const ADAPTER_PAUSE: Duration = Duration::from_millis(32);
/// A UART may hold this many characters before it hands them over.
const FIFO_CHARACTERS: u32 = 16;

/// The silence that the held octets are waiting for.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    /// 3.5 characters, which end a frame on the wire.
    EndOfFrame,
    /// Longer than an adapter pauses between the pieces of one frame.
    LastPiece,
    /// The channel's `frame_timeout`.
    GiveUp,
}

/// Takes what a server hears on an RTU line, and gives the requests in it, for any unit.
///
/// Call `handle_bytes` for each read, and `poll_request` by `deadline` until it gives nothing. A
/// request is given only after 3.5 characters of silence, so it may be answered at once.
///
/// The host does not see the wire's own timing: an adapter splits frames and joins them. So a
/// silence ends a frame only if the CRC agrees. Only the frame just before a silence is given,
/// since the master no longer waits for a reply to an earlier one.
pub struct RtuListener {
    end_of_frame: Duration,
    last_piece: Duration,
    give_up: Duration,
    held: Vec<u8>,
    /// The places in `held` that followed a silence, in order.
    starts: Vec<usize>,
    /// The place in `held` that followed the last silence too long to be within a frame.
    fresh: usize,
    heard: Instant,
    wait: Wait,
    /// Octets that were no frame have been dropped, and that is still to be reported.
    dropped_noise: bool,
}

impl RtuListener {
    /// `character` is the time of one octet on this line.
    pub fn new(baud: u32, character: Duration, frame_timeout: Duration, now: Instant) -> Self {
        let character = character.max(Duration::from_secs(1) * CHARACTER_BITS / baud);
        let end_of_frame = if baud > FAST_BAUD {
            FAST_SILENCE
        } else {
            character * 7 / 2
        };
        let last_piece = ADAPTER_PAUSE.max(character * FIFO_CHARACTERS);
        Self {
            end_of_frame,
            last_piece,
            give_up: frame_timeout.max(last_piece),
            held: Vec::new(),
            starts: Vec::new(),
            fresh: 0,
            heard: now,
            wait: Wait::EndOfFrame,
            dropped_noise: false,
        }
    }

    pub fn handle_bytes(&mut self, now: Instant, bytes: &[u8]) {
        if self.held.is_empty() || self.wait != Wait::EndOfFrame {
            self.starts.push(self.held.len());
        }
        if self.wait == Wait::GiveUp {
            self.fresh = self.held.len();
        }
        self.held.extend_from_slice(bytes);
        self.heard = now;
        self.wait = Wait::EndOfFrame;
        if self.held.len() > MAX_HELD {
            self.forget(self.held.len() - MAX_HELD);
            self.dropped_noise = true;
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let silence = match self.wait {
            Wait::EndOfFrame => self.end_of_frame,
            Wait::LastPiece => self.last_piece,
            Wait::GiveUp => self.give_up,
        };
        (!self.held.is_empty()).then(|| self.heard + silence)
    }

    /// The next request, or the reason why some octets were dropped.
    pub fn poll_request(&mut self, now: Instant) -> Option<Result<ServerRequest, DropReason>> {
        while self.deadline().is_some_and(|due| due <= now) {
            let start = match self.wait {
                Wait::EndOfFrame => {
                    self.wait = Wait::LastPiece;
                    self.certain_frame()
                }
                Wait::LastPiece => {
                    self.wait = Wait::GiveUp;
                    self.frame_behind_noise()
                }
                Wait::GiveUp => {
                    self.forget(self.held.len());
                    return Some(Err(DropReason::IncompleteFrame));
                }
            };
            if let Some(request) = start.and_then(|start| self.take(start)) {
                return Some(Ok(request));
            }
        }
        std::mem::take(&mut self.dropped_noise).then_some(Err(DropReason::Noise))
    }

    /// The start of a last frame that cannot be a piece of a longer one.
    fn certain_frame(&self) -> Option<usize> {
        let start = self.fresh + last_of_frames(&self.held[self.fresh..])?;
        let frame = &self.held[start..];
        // A frame whose CRC ends in zero has a good CRC without that octet too.
        let is_short = matches!(frame, [_, 1..=6, ..]) && frame.len() < PLAIN_REQUEST;
        (!is_short).then_some(start)
    }

    /// The start of a last frame, whatever came before it.
    fn frame_behind_noise(&self) -> Option<usize> {
        for &start in &self.starts {
            if let Some(last) = last_of_frames(&self.held[start..]) {
                return Some(start + last);
            }
        }
        // An adapter may have hidden the silence between the noise and the frame.
        (0..self.held.len()).rfind(|&start| is_frame(&self.held[start..]))
    }

    /// Empties the buffer, whose last frame is at `start`.
    fn take(&mut self, start: usize) -> Option<ServerRequest> {
        let (before, frame) = self.held.split_at(start);
        if !before.is_empty() && last_of_frames(before).is_none() {
            self.dropped_noise = true;
        }
        let request = request_in(frame);
        self.forget(self.held.len());
        request
    }

    /// Drops this many of the oldest octets.
    fn forget(&mut self, count: usize) {
        self.held.drain(..count);
        self.fresh = self.fresh.saturating_sub(count);
        self.starts.retain(|&start| start >= count);
        for start in &mut self.starts {
            *start -= count;
        }
    }
}

/// The CRC of a frame with its own CRC after it is zero.
fn is_frame(octets: &[u8]) -> bool {
    (MIN_FRAME..=MAX_FRAME).contains(&octets.len()) && CRC.checksum(octets) == 0
}

/// Where the last frame starts, if these octets are whole frames and nothing else.
fn last_of_frames(octets: &[u8]) -> Option<usize> {
    // For each place at which a run of whole frames ends, the start of the last of them.
    let mut last_start = vec![None; octets.len() + 1];
    for start in 0..octets.len() {
        if start > 0 && last_start[start].is_none() {
            continue;
        }
        let mut crc = CRC.digest();
        for (length, &octet) in (1..=MAX_FRAME).zip(&octets[start..]) {
            crc.update(&[octet]);
            if length >= MIN_FRAME && crc.clone().finalize() == 0 {
                last_start[start + length].get_or_insert(start);
            }
        }
    }
    last_start[octets.len()]
}

/// `None` for what can only be a reply. An adapter that echoes brings back the server's own.
fn request_in(frame: &[u8]) -> Option<ServerRequest> {
    let is_reply = match *frame {
        [_, 1..=4, count, ..] => {
            frame.len() != PLAIN_REQUEST && frame.len() == MIN_FRAME + 1 + usize::from(count)
        }
        [_, function, ..] => function & EXCEPTION != 0,
        _ => false,
    };
    if is_reply {
        debug!(length = frame.len(), "passing over a Modbus reply");
        return None;
    }
    let frame = match *frame {
        // A driver that lets go of the line can add a zero, which leaves the CRC good.
        [_, 1..=6, _, _, _, _, _, _, 0] => &frame[..PLAIN_REQUEST],
        _ => frame,
    };
    let [unit, function, data @ .., _, _] = frame else {
        return None;
    };
    Some(ServerRequest::rtu(*unit, *function, data))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::modbus::framing::rtu_frame;

    fn listener(baud: u32, bits: u32, now: Instant) -> RtuListener {
        let character = Duration::from_secs(1) * bits / baud;
        RtuListener::new(baud, character, Duration::from_secs(1), now)
    }

    #[test]
    fn a_frame_ends_after_three_and_a_half_characters_or_1750_microseconds() {
        let now = Instant::now();
        for (baud, bits, micros) in [
            (1200, 12, 35_000),
            (9600, 10, 4010),
            (19_200, 11, 2005),
            (38_400, 11, 1750),
        ] {
            let mut listener = listener(baud, bits, now);
            listener.handle_bytes(now, &rtu_frame(9, &[7]));
            let due = listener.deadline().unwrap();
            assert_eq!((due - now).as_micros(), micros);
            let early = due - Duration::from_micros(1);
            assert!(listener.poll_request(early).is_none());
            assert_eq!(listener.poll_request(due).unwrap().unwrap().unit, 9);
            assert_eq!(listener.deadline(), None);
        }
    }

    #[test]
    fn endless_noise_takes_bounded_room() {
        let mut now = Instant::now();
        let mut listener = listener(9600, 10, now);
        for _ in 0..2 * MAX_HELD {
            listener.handle_bytes(now, &[0x55]);
            now += Duration::from_millis(5);
            while let Some(heard) = listener.poll_request(now) {
                assert_eq!(heard.unwrap_err(), DropReason::Noise);
            }
        }
        assert_eq!(listener.held.len(), MAX_HELD);
        assert_eq!(listener.starts.len(), MAX_HELD);
    }
}
