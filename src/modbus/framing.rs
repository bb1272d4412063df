//! Requests into frames, and frames out of what arrives, for Modbus TCP and RTU.

/// Marks the function code of a reply that refuses its request.
pub const EXCEPTION: u8 = 0x80;
pub(super) const CRC: crc::Crc<u16> = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS);
/// A transaction, a protocol, a length and a unit.
const TCP_HEADER: usize = 7;

/// A reply, and whose it is.
#[derive(Debug, PartialEq)]
pub struct Adu {
    /// 0 on an RTU line, which has none.
    pub transaction: u16,
    pub unit: u8,
    pub pdu: Vec<u8>,
}

/// The stream cannot be followed from here.
#[derive(Debug)]
pub struct OutOfStep;

pub fn tcp_frame(transaction: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    let length = pdu.len() as u16 + 1;
    [
        &transaction.to_be_bytes()[..],
        &[0, 0],
        &length.to_be_bytes(),
        &[unit],
        pdu,
    ]
    .concat()
}

pub fn rtu_frame(unit: u8, pdu: &[u8]) -> Vec<u8> {
    let mut frame = [&[unit], pdu].concat();
    frame.extend(CRC.checksum(&frame).to_le_bytes());
    frame
}

pub fn take_tcp(buffer: &mut Vec<u8>) -> Result<Option<Adu>, OutOfStep> {
    let (transaction, length, unit) = match buffer[..] {
        [high, low, 0, 0, 0, length @ 2..=254, unit, ..] => {
            (u16::from_be_bytes([high, low]), length, unit)
        }
        _ if buffer.len() < TCP_HEADER => return Ok(None),
        _ => return Err(OutOfStep),
    };
    let end = TCP_HEADER - 1 + usize::from(length);
    let Some(pdu) = buffer.get(TCP_HEADER..end).map(<[u8]>::to_vec) else {
        return Ok(None);
    };
    buffer.drain(..end);
    Ok(Some(Adu {
        transaction,
        unit,
        pdu,
    }))
}

/// Takes the next whole reply, and discards the noise before it.
///
/// Noise can look like the start of a long frame that never ends. So while the first frame is
/// unfinished, a later one is taken if `is_awaited` holds for it. Any frame will not do: a long
/// reply's data may hold one by chance.
pub fn take_rtu(buffer: &mut Vec<u8>, is_awaited: impl Fn(&Adu) -> bool) -> Option<Adu> {
    let mut noise = 0;
    for start in 0..buffer.len() {
        match parse_rtu(&buffer[start..]) {
            Rtu::Whole(adu) if start == noise || is_awaited(&adu) => {
                buffer.drain(..start + adu.pdu.len() + 3);
                return Some(adu);
            }
            Rtu::Noise if start == noise => noise += 1,
            _ => {}
        }
    }
    buffer.drain(..noise);
    None
}

/// Whether these octets, which hold no good frame, have a whole one of this unit's with a wrong CRC.
pub fn has_bad_crc(octets: &[u8], unit: u8, function: u8) -> bool {
    (0..octets.len()).any(|start| match &octets[start..] {
        rest @ [first, second, ..] if *first == unit && second & !EXCEPTION == function => {
            matches!(parse_rtu(rest), Rtu::Noise)
        }
        _ => false,
    })
}

enum Rtu {
    Whole(Adu),
    Unfinished,
    Noise,
}

fn parse_rtu(octets: &[u8]) -> Rtu {
    let length = match *octets {
        [_, 1..=4, count, ..] => 5 + usize::from(count),
        [_, 5 | 6 | 15 | 16, ..] => 8,
        [_, function, ..] if function & EXCEPTION != 0 => 5,
        [] | [_] | [_, 1..=4] => return Rtu::Unfinished,
        _ => return Rtu::Noise,
    };
    match octets.get(..length) {
        None => Rtu::Unfinished,
        // The CRC of a frame with its own CRC after it is zero.
        Some(frame) if CRC.checksum(frame) == 0 => Rtu::Whole(Adu {
            transaction: 0,
            unit: frame[0],
            pdu: frame[1..length - 2].to_vec(),
        }),
        Some(_) => Rtu::Noise,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Unit 17's reply to a read of three holding registers, with the CRC that the Modbus
    /// literature prints for it.
    const REPLY: [u8; 11] = [
        0x11, 0x03, 0x06, 0xAE, 0x41, 0x56, 0x52, 0x43, 0x40, 0x49, 0xAD,
    ];

    #[test]
    fn a_reply_is_found_in_pieces_and_behind_noise_that_looks_like_a_longer_frame() {
        let mut buffer = [&[0xFF, 0x00, 0x01, 0x03, 0xF0], &REPLY[..6]].concat();
        assert_eq!(take_rtu(&mut buffer, |adu| adu.unit == 17), None);
        buffer.extend(&REPLY[6..]);
        assert_eq!(take_rtu(&mut buffer, |_| false), None);
        assert_eq!(
            take_rtu(&mut buffer, |adu| adu.unit == 17).unwrap().pdu,
            REPLY[1..9]
        );
        assert!(buffer.is_empty());
        assert_eq!(rtu_frame(17, &REPLY[1..9]), REPLY);
    }
}
