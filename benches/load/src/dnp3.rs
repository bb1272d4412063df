//! As much of a DNP3 master as the benchmarks need.

use std::io::{ErrorKind, Read, Write};

static CRC: crc::Crc<u16, crc::Table<16>> = crc::Crc::<u16, crc::Table<16>>::new(&crc::CRC_16_DNP);

const INTEGRITY: &[u8] = &[1, 60, 2, 6, 60, 3, 6, 60, 4, 6, 60, 1, 6];
const EVENTS: &[u8] = INTEGRITY.split_at(10).0;

/// The frames of a fragment.
pub fn framed(control: u8, destination: u16, source: u16, fragment: &[u8]) -> Vec<u8> {
    let (mut out, last) = (Vec::new(), (fragment.len() - 1) / 249);
    for (n, data) in fragment.chunks(249).enumerate() {
        let header = [
            [5, 0x64],
            [data.len() as u8 + 6, control],
            destination.to_le_bytes(),
            source.to_le_bytes(),
        ];
        let segment = [
            &[u8::from(n == last) << 7 | u8::from(n == 0) << 6 | n as u8],
            data,
        ]
        .concat();
        for block in [header.as_flattened()]
            .into_iter()
            .chain(segment.chunks(16))
        {
            out.extend(block);
            out.extend(CRC.checksum(block).to_le_bytes());
        }
    }
    out
}

fn checked(block: &[u8]) -> &[u8] {
    let (data, sum) = block.split_at(block.len() - 2);
    assert_eq!(CRC.checksum(data).to_le_bytes(), sum, "a CRC is wrong");
    data
}

/// What a whole response held.
#[derive(Default)]
pub struct Response {
    pub statics: u64,
    /// The value of each event.
    pub events: Vec<u32>,
}

pub struct Master<S> {
    pub stream: S,
    address: u16,
    outstation: u16,
    sequence: u8,
    unparsed: Vec<u8>,
    fragment: Vec<u8>,
    response: Response,
}

impl<S: Read + Write> Master<S> {
    pub fn new(stream: S, address: u16, outstation: u16) -> Self {
        let (unparsed, fragment, response) = Default::default();
        Self {
            stream,
            address,
            outstation,
            sequence: 0,
            unparsed,
            fragment,
            response,
        }
    }

    pub fn ask(&mut self, integrity: bool) {
        self.sequence = (self.sequence + 1) % 16;
        self.send(if integrity { INTEGRITY } else { EVENTS });
    }

    /// Reads once, confirms what asks for it, and returns the response if it is complete.
    pub fn receive(&mut self) -> Option<Response> {
        let mut buffer = [0; 4096];
        match self.stream.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            read => self.unparsed.extend(
                &buffer[..read
                    .ok()
                    .filter(|length| *length > 0)
                    .expect("the server is there")],
            ),
        }
        while let Some(payload) = self.unparsed.get(2).map(|&length| usize::from(length) - 5) {
            let frame = self
                .unparsed
                .get(..10 + payload + 2 * payload.div_ceil(16))?;
            assert_eq!(checked(&frame[..10])[3], 0x44);
            let (start, last, length) = (self.fragment.len(), frame[10] & 0x80 != 0, frame.len());
            frame[10..]
                .chunks(18)
                .for_each(|block| self.fragment.extend(checked(block)));
            self.fragment.remove(start);
            self.unparsed.drain(..length);
            if last && self.take_fragment() {
                return Some(std::mem::take(&mut self.response));
            }
        }
        None
    }

    fn send(&mut self, request: &[u8]) {
        let fragment = [&[0xC0 | self.sequence], request].concat();
        self.stream
            .write_all(&framed(0xC4, self.outstation, self.address, &fragment))
            .expect("the request is sent");
    }

    /// Says whether it was the last of its response.
    fn take_fragment(&mut self) -> bool {
        let (&[control, function, _, errors], mut rest) =
            self.fragment.split_first_chunk().expect("a header");
        assert_eq!(
            (control & 0x1F, function, errors),
            (self.sequence, 0x81, 0),
            "an error or an overflow"
        );
        while let [group, variation, qualifier, tail @ ..] = rest {
            let word = |at: usize| usize::from(u16::from_le_bytes([tail[at], tail[at + 1]]));
            let (count, objects) = match qualifier {
                0x00 => (usize::from(tail[1] - tail[0]) + 1, &tail[2..]),
                0x01 => (word(2) - word(0) + 1, &tail[4..]),
                _ => (word(0), &tail[2..]),
            };
            let size = match (group, variation, qualifier) {
                (1, 2, 0 | 1) => 1,
                (20 | 30, 1, 0 | 1) => 5,
                (22, 5, 0x28) => 13,
                other => panic!("an unexpected object {other:?}"),
            };
            let data;
            (data, rest) = objects.split_at(count * size);
            if *qualifier == 0x28 {
                self.response.events.extend(
                    data.chunks(size)
                        .map(|at| u32::from_le_bytes([at[3], at[4], at[5], at[6]])),
                );
            } else {
                self.response.statics +=
                    data.chunks(size).filter(|point| point[0] == 1).count() as u64;
            }
        }
        self.fragment.clear();
        if control & 0x20 != 0 {
            self.send(&[0]);
        }
        self.sequence = (self.sequence + u8::from(control & 0x40 == 0)) % 16;
        control & 0x40 != 0
    }
}
