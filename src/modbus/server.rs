//! The Modbus that a port speaks after an output has switched it.
//!
//! TCP requests are delimited here and RTU requests in `listener`, since `framing` reads replies.

use std::collections::BTreeMap;

use super::framing::{EXCEPTION, rtu_frame, tcp_frame};
use super::{Area, ByteOrder, Format, Register};
use crate::outstation::points::Values;
use crate::outstation::table::PointTable;
use crate::protocol::point::Kind;

/// Analog input `n` is at register `2n`, and counter `n` at `COUNTERS + 2n`.
const COUNTERS: u32 = 1000;
/// Writing 1 here returns the port to DNP3.
const WAY_BACK: u16 = 9999;
/// The most registers in one read.
const MAX_READ: u8 = 125;
/// Stands for a value that does not fit its two registers.
const UNFIT: [u16; 2] = [0xFFFF; 2];

const READ_HOLDING: u8 = 3;
const READ_INPUT: u8 = 4;
const WRITE_REGISTER: u8 = 6;

/// A transaction, a protocol, and the length of the rest.
const TCP_PREFIX: usize = 6;

/// Why a request is refused.
enum ExceptionCode {
    Function = 1,
    Address = 2,
    Value = 3,
}

/// A request, with what its reply must echo.
#[derive(Debug)]
pub struct ServerRequest {
    /// The transaction identifier of Modbus TCP; `None` for RTU.
    transaction: Option<u16>,
    pub unit: u8,
    /// Never empty.
    pdu: Vec<u8>,
}

impl ServerRequest {
    /// Takes the next whole Modbus TCP request, and discards what cannot start one.
    pub fn take_tcp(buffer: &mut Vec<u8>) -> Option<Self> {
        loop {
            let prefix: [u8; TCP_PREFIX] = *buffer.first_chunk()?;
            let [high, low, 0, 0, 0, length @ 2..=255] = prefix else {
                buffer.remove(0);
                continue;
            };
            let end = TCP_PREFIX + usize::from(length);
            let (&unit, pdu) = buffer.get(TCP_PREFIX..end)?.split_first()?;
            let request = Self {
                transaction: Some(u16::from_be_bytes([high, low])),
                unit,
                pdu: pdu.to_vec(),
            };
            buffer.drain(..end);
            return Some(request);
        }
    }

    pub fn rtu(unit: u8, function: u8, data: &[u8]) -> Self {
        Self {
            transaction: None,
            unit,
            pdu: [&[function], data].concat(),
        }
    }

    pub fn returns_to_dnp3(&self) -> bool {
        let [high, low] = WAY_BACK.to_be_bytes();
        self.pdu == [WRITE_REGISTER, high, low, 0, 1]
    }

    /// The reply, framed like the request.
    pub fn answer(&self, table: &PointTable, values: &Values) -> Vec<u8> {
        let pdu = match self.serve(table, values) {
            Ok(pdu) => pdu,
            Err(code) => vec![self.pdu[0] | EXCEPTION, code as u8],
        };
        match self.transaction {
            Some(transaction) => tcp_frame(transaction, self.unit, &pdu),
            None => rtu_frame(self.unit, &pdu),
        }
    }

    fn serve(&self, table: &PointTable, values: &Values) -> Result<Vec<u8>, ExceptionCode> {
        match self.pdu[..] {
            [
                function @ (READ_HOLDING | READ_INPUT),
                high,
                low,
                0,
                count @ 1..=MAX_READ,
            ] => {
                let map = registers(table, values);
                let start = u32::from(u16::from_be_bytes([high, low]));
                let mut reply = vec![function, 2 * count];
                for address in start..start + u32::from(count) {
                    let word = map.get(&address).ok_or(ExceptionCode::Address)?;
                    reply.extend(word.to_be_bytes());
                }
                Ok(reply)
            }
            [READ_HOLDING | READ_INPUT, ..] => Err(ExceptionCode::Value),
            [WRITE_REGISTER, ..] if self.returns_to_dnp3() => Ok(self.pdu.clone()),
            [WRITE_REGISTER, ..] => Err(ExceptionCode::Address),
            _ => Err(ExceptionCode::Function),
        }
    }
}

/// The numbers that DNP3 carries: analogs as floats and counters as integers, most significant word
/// first.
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
            let words = register.encode(sample.value * point.scale);
            map.extend(addresses.zip(words.unwrap_or(UNFIT.to_vec())));
        }
    }
    map
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: [u8; 5] = [READ_HOLDING, 0, 0, 0, 2];

    #[test]
    fn a_tcp_request_is_found_behind_noise_once_it_is_whole() {
        let frame = tcp_frame(0x0102, 9, &READ);
        let mut buffer = [&[0xFF; 3], &frame[..8]].concat();
        assert!(ServerRequest::take_tcp(&mut buffer).is_none());
        buffer.extend(&frame[8..]);
        let request = ServerRequest::take_tcp(&mut buffer).unwrap();
        assert_eq!(request.transaction, Some(0x0102));
        assert_eq!(request.unit, 9);
        assert_eq!(request.pdu, READ);
        assert!(buffer.is_empty());
    }
}
