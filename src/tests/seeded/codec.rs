//! As much of DNP3 as the simulated peers need, written apart from the host's own.

use std::fmt;

use super::site::Value;
use crate::tests::master::{crc, frame};

// The application control octet.
pub const FIRST: u8 = 0x80;
pub const FINAL: u8 = 0x40;
pub const WANTS_CONFIRM: u8 = 0x20;
pub const UNSOLICITED: u8 = 0x10;
pub const SEQUENCE: u8 = 0x0F;

// Functions.
pub const CONFIRM: u8 = 0;
pub const READ: u8 = 1;
pub const WRITE: u8 = 2;
pub const SELECT: u8 = 3;
pub const OPERATE: u8 = 4;
pub const DIRECT_OPERATE: u8 = 5;
pub const ENABLE_UNSOLICITED: u8 = 20;
pub const DISABLE_UNSOLICITED: u8 = 21;
pub const RESPONSE: u8 = 0x81;
pub const UNSOLICITED_RESPONSE: u8 = 0x82;

// Indications, with the first octet low.
pub const CLASS_1_WAITING: u16 = 0x0002;
pub const RESTARTED: u16 = 0x0080;
pub const PARAMETER_ERROR: u16 = 0x0400;
pub const OVERFLOWED: u16 = 0x0800;

// Statuses of a control.
pub const SUCCESS: u8 = 0;
pub const TIMEOUT: u8 = 1;
pub const NO_SELECT: u8 = 2;
pub const HARDWARE_ERROR: u8 = 6;

pub const ONLINE: u8 = 0x01;

// The link control octet of unconfirmed data.
pub const FROM_MASTER: u8 = 0xC4;
pub const FROM_OUTSTATION: u8 = 0x44;

pub const CLASS_0: [u8; 3] = [60, 1, 6];
pub const EVENT_CLASSES: [u8; 9] = [60, 2, 6, 60, 3, 6, 60, 4, 6];

/// The host's own, as a master.
pub const HOST_ADDRESS: u16 = 1;

// Codes of a binary control.
pub const PULSE_ON: u8 = 0x01;
pub const CLOSE: u8 = 0x41;
pub const TRIP: u8 = 0x81;
/// No seed has this many controls.
const ON_TIME_STEP: u16 = 500;

// The transport header.
const FIRST_SEGMENT: u8 = 0x40;
const FINAL_SEGMENT: u8 = 0x80;

pub fn next_sequence(sequence: u8) -> u8 {
    (sequence + 1) & SEQUENCE
}

/// The frame of a fragment that fits in one.
pub fn framed(control: u8, destination: u16, source: u16, fragment: &[u8]) -> Vec<u8> {
    frame(
        control,
        destination,
        source,
        &[&[FIRST_SEGMENT | FINAL_SEGMENT], fragment].concat(),
    )
}

/// An application fragment or a Modbus request, and whom it is for.
pub struct Message {
    pub destination: u16,
    pub octets: Vec<u8>,
}

/// Takes the frames of the next fragment from `input`, if all have arrived. The host never
/// interleaves two.
pub fn take_fragment(input: &mut Vec<u8>) -> Option<Message> {
    let mut octets = Vec::new();
    let mut start = 0;
    loop {
        let header = input.get(start..start + 10)?;
        assert_eq!(
            header[..2],
            [0x05, 0x64],
            "the host sent something that is not a frame"
        );
        let destination = u16::from_le_bytes([header[4], header[5]]);
        let length = usize::from(header[2]) - 5;
        let end = start + 10 + length + 2 * length.div_ceil(16);
        let blocks = input.get(start + 10..end)?;
        let segment_start = octets.len();
        for block in blocks.chunks(18) {
            let (data, check) = block.split_at(block.len() - 2);
            assert_eq!(check, crc(data), "the host sent a damaged frame");
            octets.extend(data);
        }
        start = end;
        if length == 0 {
            continue;
        }
        let transport = octets.remove(segment_start);
        if transport & FINAL_SEGMENT != 0 {
            input.drain(..end);
            return Some(Message {
                destination,
                octets,
            });
        }
    }
}

/// Takes the next frame from `input`, as its control octet and then its fragment if it has one. What
/// the host sends a device fits in one frame.
pub fn take_frame(input: &mut Vec<u8>) -> Option<Message> {
    let header = input.get(..10)?;
    let control = header[3];
    let mut message = if header[2] == 5 {
        let destination = u16::from_le_bytes([header[4], header[5]]);
        input.drain(..10);
        Message {
            destination,
            octets: Vec::new(),
        }
    } else {
        take_fragment(input)?
    };
    message.octets.insert(0, control);
    Some(message)
}

pub fn split_link_control(frame: &[u8]) -> (u8, &[u8]) {
    (frame[0], &frame[1..])
}

/// Takes a little-endian number from the front.
fn take(octets: &mut &[u8], width: usize) -> u64 {
    let (field, rest) = octets.split_at(width);
    *octets = rest;
    field
        .iter()
        .rev()
        .fold(0, |number, &octet| number << 8 | u64::from(octet))
}

/// An analog input as a master reads it.
#[derive(Clone, Copy)]
pub struct Sample {
    pub point: usize,
    pub flags: u8,
    pub number: u32,
    /// Events have one, and static values do not.
    pub time: Option<u64>,
}

impl Sample {
    pub fn is_online(&self) -> bool {
        self.flags & ONLINE != 0
    }
}

impl fmt::Debug for Sample {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match Value::from_number(self.number) {
            Some(value) => write!(out, "{}={value:?}", self.point)?,
            None => write!(out, "{}={}", self.point, self.number)?,
        }
        if self.flags != ONLINE {
            write!(out, "(flags {:02X})", self.flags)?;
        }
        match self.time {
            Some(time) => write!(out, "@{time}"),
            None => Ok(()),
        }
    }
}

/// The objects of a response to a read, which are g30v1 and g32v3.
pub fn samples(mut objects: &[u8]) -> Vec<Sample> {
    let rest = &mut objects;
    let mut samples = Vec::new();
    while !rest.is_empty() {
        let group = take(rest, 1);
        let variation = take(rest, 1);
        assert!(
            matches!((group, variation), (30, 1) | (32, 3)),
            "the host sent g{group}v{variation}"
        );
        let qualifier = take(rest, 1);
        let width = if matches!(qualifier, 0x00 | 0x17) {
            1
        } else {
            2
        };
        let is_range = qualifier <= 0x01;
        let positions = if is_range {
            let first = take(rest, width);
            first..take(rest, width) + 1
        } else {
            0..take(rest, width)
        };
        for position in positions {
            let point = if is_range {
                position
            } else {
                take(rest, width)
            };
            let flags = take(rest, 1) as u8;
            let number = take(rest, 4) as u32;
            let time = if group == 32 {
                Some(take(rest, 6))
            } else {
                None
            };
            samples.push(Sample {
                point: point as usize,
                flags,
                number,
                time,
            });
        }
    }
    samples
}

/// The on-time of a binary control, which tells its number.
pub fn on_time(control: u16) -> u16 {
    control + ON_TIME_STEP * (control % 4)
}

/// One g41v2, or with a code one g12v1. No two controls have the same value, so it tells which
/// control a device has been sent.
pub struct Command {
    pub index: u16,
    pub code: Option<u8>,
    pub value: u16,
    pub status: u8,
}

impl Command {
    /// Odd controls have indices of one octet, and even ones of two.
    pub fn encode(&self) -> Vec<u8> {
        let mut objects = match self.code {
            Some(_) => vec![12, 1],
            None => vec![41, 2],
        };
        if self.value % 2 == 1 {
            objects.extend([0x17, 1, self.index as u8]);
        } else {
            objects.extend([0x28, 1, 0]);
            objects.extend(self.index.to_le_bytes());
        }
        if let Some(code) = self.code {
            objects.extend([code, 1]);
            objects.extend(u64::from(on_time(self.value)).to_le_bytes());
        } else {
            objects.extend(self.value.to_le_bytes());
        }
        objects.push(self.status);
        objects
    }

    pub fn decode(objects: &[u8]) -> Option<Self> {
        let (width, mut rest) = match objects.get(2..)? {
            [0x17, 1, rest @ ..] => (1, rest),
            [0x28, 1, 0, rest @ ..] => (2, rest),
            _ => return None,
        };
        let index = take(&mut rest, width) as u16;
        let (code, value) = match (&objects[..2], rest) {
            ([41, 2], &[low, high, _]) => (None, u16::from_le_bytes([low, high])),
            ([12, 1], &[code, 1, low, high, 0, 0, 0, 0, 0, 0, _]) => {
                (Some(code), u16::from_le_bytes([low, high]) % ON_TIME_STEP)
            }
            _ => return None,
        };
        Some(Self {
            index,
            code,
            value,
            status: *rest.last()?,
        })
    }
}
