//! How kinds, lanes and readings are spelt in every format. These numbers are on users' disks, and
//! never change.

use rusqlite::{Error, Result};

use crate::outstation::events::LaneId;
use crate::outstation::points::Reading;
use crate::protocol::little_endian;
use crate::protocol::point::{Classes, Flags, Kind, Value};
use crate::protocol::time::{Era, Stamp, Stamper, Timestamp};

/// SQLite checks its own structure but not what is in a row, so each reading has a checksum.
const CHECKSUM: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_IBM_SDLC);

pub fn damaged(what: &str) -> Error {
    Error::ToSqlConversionFailure(format!("a stored {what} is not valid").into())
}

pub fn kind_code(kind: Kind) -> u8 {
    match kind {
        Kind::BinaryInput => 0,
        Kind::DoubleBitInput => 1,
        Kind::Counter => 2,
        Kind::FrozenCounter => 3,
        Kind::AnalogInput => 4,
        Kind::BinaryOutput => 5,
        Kind::AnalogOutput => 6,
        Kind::OctetString => 7,
        Kind::BinaryCommand => 8,
        Kind::AnalogCommand => 9,
        Kind::Terminal => 10,
    }
}

pub fn kind(code: u8) -> Result<Kind> {
    Kind::ALL
        .into_iter()
        .find(|&kind| kind_code(kind) == code)
        .ok_or_else(|| damaged("point type"))
}

/// One bit for each kind, at its code.
pub fn kinds_code(kinds: &[Kind]) -> u32 {
    kinds
        .iter()
        .fold(0, |bits, &kind| bits | 1 << kind_code(kind))
}

pub fn kinds(code: u32) -> Vec<Kind> {
    Kind::ALL
        .into_iter()
        .filter(|&kind| code >> kind_code(kind) & 1 == 1)
        .collect()
}

pub fn lane_code(lane: LaneId) -> u8 {
    kind_code(lane.kind) << 3 | lane.classes.bits()
}

pub fn lane(code: u8) -> Result<LaneId> {
    Ok(LaneId {
        kind: kind(code >> 3)?,
        classes: Classes::from_bits(code),
    })
}

pub fn serial(stored: i64) -> Result<u64> {
    u64::try_from(stored).map_err(|_| damaged("serial number"))
}

pub fn time(stored: i64) -> Timestamp {
    Timestamp::from_millis(stored.max(0) as u64)
}

/// Flags, whose clock gave the time, six octets of time, the value, and the checksum.
pub fn reading_code(reading: &Reading) -> Vec<u8> {
    let stamper = match reading.stamp.stamper() {
        Stamper::Host(_) => 0,
        Stamper::Source => 1,
        Stamper::UnsynchronisedSource => 2,
    };
    let mut blob = Vec::with_capacity(18);
    blob.extend_from_slice(&[reading.flags.0, stamper]);
    blob.extend_from_slice(&reading.stamp.time.octets());
    match &reading.value {
        Value::Number(number) => blob.extend_from_slice(&number.to_le_bytes()),
        Value::Octets(octets) => blob.extend_from_slice(octets),
    }
    with_checksum(blob)
}

pub fn with_checksum(mut body: Vec<u8>) -> Vec<u8> {
    body.extend_from_slice(&CHECKSUM.checksum(&body).to_le_bytes());
    body
}

/// What comes before the checksum, if that is right.
pub fn checked(blob: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = blob.split_last_chunk()?;
    (CHECKSUM.checksum(body).to_le_bytes() == *checksum).then_some(body)
}

pub fn reading(kind: Kind, blob: &[u8]) -> Result<Reading> {
    let body = checked(blob).ok_or_else(|| damaged("reading"))?;
    let ([flags, stamper, time @ ..], value) = body
        .split_first_chunk::<8>()
        .ok_or_else(|| damaged("reading"))?;
    let value = match (kind, value.len()) {
        (Kind::OctetString | Kind::Terminal, 1..=255) => Value::Octets(value.into()),
        (_, 8) => Value::Number(f64::from_bits(little_endian(value))),
        _ => return Err(damaged("value")),
    };
    let stamper = match stamper {
        // Eras are counted afresh in each process.
        0 => Stamper::Host(Era::FIRST),
        1 => Stamper::Source,
        2 => Stamper::UnsynchronisedSource,
        _ => return Err(damaged("time")),
    };
    let stamp = Stamp::new(Timestamp::from_millis(little_endian(time)), stamper);
    Ok(Reading {
        value,
        flags: Flags(*flags),
        stamp,
    })
}
