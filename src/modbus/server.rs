//! The Modbus that a port speaks after an output has switched it.
//!
//! The framing is written here because the library's server cannot take over a stream that is already open.

use std::collections::BTreeMap;

use super::{Area, ByteOrder, Format, Register};
use crate::outstation::points::Values;
use crate::outstation::table::PointTable;
use crate::protocol::point::Kind;

/// Analog input `n` is at register `2n`, and counter `n` at `COUNTERS + 2n`.
const COUNTERS: u32 = 1000;
/// Writing 1 here returns the port to DNP3.
const WAY_BACK: u16 = 9999;
const MAX_READ: u16 = 125;
const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);

/// A request, with what its reply must echo.
#[derive(Debug)]
pub struct Request {
    /// The transaction identifier of Modbus TCP; `None` for RTU.
    transaction: Option<[u8; 2]>,
    pub unit: u8,
    pdu: Vec<u8>,
}

/// Takes the next whole request from `buffer`, and discards what cannot start one.
pub fn take_request(buffer: &mut Vec<u8>, rtu: bool) -> Option<Request> {
    loop {
        let length = match (rtu, &buffer[..]) {
            (true, [_, 15 | 16, _, _, _, _, count, ..]) => Some(9 + usize::from(*count)),
            (true, [_, _, _, _, _, _, _, _, ..]) => Some(8),
            (false, [_, _, 0, 0, 0, length @ 2..=255, ..]) => Some(6 + usize::from(*length)),
            (false, [_, _, _, _, _, _, ..]) => None,
            _ => return None,
        };
        if let Some(length) = length {
            let frame = buffer.get(..length)?;
            let request = match rtu {
                false => Some(Request {
                    transaction: Some([frame[0], frame[1]]),
                    unit: frame[6],
                    pdu: frame[7..].to_vec(),
                }),
                true => (CRC.checksum(frame) == 0).then(|| Request {
                    transaction: None,
                    unit: frame[0],
                    pdu: frame[1..length - 2].to_vec(),
                }),
            };
            if request.is_some() {
                buffer.drain(..length);
                return request;
            }
        }
        buffer.remove(0);
    }
}

impl Request {
    pub fn returns_to_dnp3(&self) -> bool {
        self.pdu == [&[6][..], &WAY_BACK.to_be_bytes(), &[0, 1]].concat()
    }

    /// The reply, framed like the request.
    pub fn answer(&self, table: &PointTable, values: &Values) -> Vec<u8> {
        let exception = |code| vec![self.pdu[0] | 0x80, code];
        let pdu = match self.pdu[..] {
            [function @ (3 | 4), a, b, 0, count] if (1..=MAX_READ).contains(&count.into()) => {
                let (map, start) = (
                    registers(table, values),
                    u32::from(u16::from_be_bytes([a, b])),
                );
                let words: Option<Vec<_>> = (start..start + u32::from(count))
                    .map(|at| Some(map.get(&at)?.to_be_bytes()))
                    .collect();
                words.map_or_else(
                    || exception(2),
                    |words| [&[function, 2 * count][..], words.as_flattened()].concat(),
                )
            }
            [3 | 4, ..] => exception(3),
            [6, ..] if self.returns_to_dnp3() => self.pdu.clone(),
            [6, ..] => exception(2),
            _ => exception(1),
        };
        match self.transaction {
            Some([a, b]) => [&[a, b, 0, 0, 0, pdu.len() as u8 + 1, self.unit][..], &pdu].concat(),
            None => {
                let frame = [&[self.unit][..], &pdu].concat();
                [&frame[..], &CRC.checksum(&frame).to_le_bytes()].concat()
            }
        }
    }
}

/// The numbers that DNP3 carries: analogs as floats and counters as integers, most significant word first.
fn registers(table: &PointTable, values: &Values) -> BTreeMap<u32, u16> {
    let mut map = BTreeMap::new();
    for (kind, base, limit, format) in [
        (Kind::AnalogInput, 0, COUNTERS, Format::F32),
        (Kind::Counter, COUNTERS, WAY_BACK.into(), Format::U32),
    ] {
        let register = Register {
            area: Area::Holding,
            address: 0,
            format,
            order: ByteOrder::Abcd,
            bits: None,
        };
        for (point, sample) in table.column(kind).iter().zip(values.column(kind)) {
            let addresses = base + 2 * u32::from(point.index)..limit;
            map.extend(
                addresses.zip(
                    register
                        .encode(sample.value * point.scale)
                        .unwrap_or(vec![0xFFFF; 2]),
                ),
            );
        }
    }
    map
}
