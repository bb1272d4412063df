//! Requests, and what their replies must look like.

use tokio_modbus::ExceptionCode;

use crate::modbus::Area;
use crate::modbus::framing::EXCEPTION;
use crate::protocol::app::Status;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ModbusRequest {
    Read {
        area: Area,
        start: u16,
        count: u16,
    },
    /// A coil is one word, 0 or 1.
    Write {
        area: Area,
        address: u16,
        words: Vec<u16>,
        /// With function 15 or 16, rather than 5 or 6.
        is_multiple: bool,
    },
}

/// All that a reply to a request must have, other than an exception. Replies to requests of one
/// shape cannot be told apart on an RTU line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub head: Vec<u8>,
    pub length: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the device refused: {0}")]
    Refused(ExceptionCode),
    #[error("no reply")]
    Timeout,
    #[error("the gateway cannot reach the device: {0}")]
    Unreachable(ExceptionCode),
    #[error("a reply has a bad CRC; check the baud rate, parity and wiring")]
    BadCrc,
    #[error("a reply does not match its request")]
    BadReply,
    #[error("the reply came from unit {0}; check `unit`, and the `timeout` of any neighbour")]
    OtherUnit(u8),
    #[error("{0}")]
    Link(String),
}

impl Fault {
    /// The status of a write that was sent, and met this fault. `timeout` says that it may have
    /// acted.
    pub fn status(&self) -> Status {
        use ExceptionCode::*;
        match self {
            Self::Refused(IllegalFunction | IllegalDataAddress) => Status::NOT_SUPPORTED,
            Self::Refused(IllegalDataValue) => Status::OUT_OF_RANGE,
            Self::Refused(ServerDeviceBusy) => Status::ALREADY_ACTIVE,
            Self::Refused(ServerDeviceFailure | MemoryParityError) => Status::HARDWARE_ERROR,
            // The device is still at work on it, or a gateway passed it on and heard nothing.
            Self::Refused(Acknowledge | GatewayTargetDevice) => Status::TIMEOUT,
            Self::Refused(_) => Status::DOWNSTREAM_FAIL,
            _ => Status::TIMEOUT,
        }
    }

    /// The device has said nothing.
    pub fn is_silence(&self) -> bool {
        matches!(self, Self::Timeout | Self::Unreachable(_))
    }
}

impl ModbusRequest {
    pub fn function(&self) -> u8 {
        match self {
            Self::Read {
                area: Area::Coil, ..
            } => 1,
            Self::Read {
                area: Area::Discrete,
                ..
            } => 2,
            Self::Read {
                area: Area::Holding,
                ..
            } => 3,
            Self::Read {
                area: Area::Input, ..
            } => 4,
            Self::Write {
                area, is_multiple, ..
            } => match (area, is_multiple) {
                (Area::Coil, false) => 5,
                (Area::Coil, true) => 15,
                (_, false) => 6,
                (_, true) => 16,
            },
        }
    }

    pub fn is_write(&self) -> bool {
        matches!(self, Self::Write { .. })
    }

    pub fn pdu(&self) -> Vec<u8> {
        let mut pdu = vec![self.function()];
        match self {
            Self::Read { start, count, .. } => put(&mut pdu, &[*start, *count]),
            Self::Write {
                area: Area::Coil,
                address,
                words,
                is_multiple,
            } => {
                let is_on = words.first() != Some(&0);
                if *is_multiple {
                    // One coil, in one octet.
                    put(&mut pdu, &[*address, 1]);
                    pdu.extend([1, is_on.into()]);
                } else {
                    put(&mut pdu, &[*address, if is_on { 0xFF00 } else { 0 }]);
                }
            }
            Self::Write {
                address,
                words,
                is_multiple: false,
                ..
            } => put(&mut pdu, &[*address, words[0]]),
            Self::Write { address, words, .. } => {
                put(&mut pdu, &[*address, words.len() as u16]);
                pdu.push(2 * words.len() as u8);
                put(&mut pdu, words);
            }
        }
        pdu
    }

    pub fn shape(&self) -> Shape {
        match *self {
            Self::Read { area, count, .. } => {
                let octets = if area.is_bits() {
                    count.div_ceil(8)
                } else {
                    2 * count
                };
                Shape {
                    head: vec![self.function(), octets as u8],
                    length: 2 + usize::from(octets),
                }
            }
            // A write's reply echoes its function, its address, and its value or count.
            Self::Write { .. } => Shape {
                head: self.pdu()[..5].to_vec(),
                length: 5,
            },
        }
    }

    /// Whether a reply could be the answer to this request.
    pub fn admits(&self, reply: &[u8]) -> bool {
        let shape = self.shape();
        self.is_refused_by(reply) || reply.len() == shape.length && reply.starts_with(&shape.head)
    }

    pub fn is_refused_by(&self, reply: &[u8]) -> bool {
        matches!(reply, [function, _] if *function == self.function() | EXCEPTION)
    }

    /// What a reply that it admits says. For a read, that is one word for each address: a register,
    /// or 0 or 1.
    pub fn decode(&self, reply: &[u8]) -> Result<Vec<u16>, Fault> {
        if self.is_refused_by(reply) {
            return Err(Fault::Refused(ExceptionCode::new(reply[1])));
        }
        let data = &reply[2..];
        Ok(match *self {
            Self::Read { area, count, .. } if area.is_bits() => (0..usize::from(count))
                .map(|bit| u16::from(data[bit / 8] >> (bit % 8) & 1))
                .collect(),
            Self::Read { .. } => data
                .chunks_exact(2)
                .map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
                .collect(),
            Self::Write { .. } => Vec::new(),
        })
    }
}

fn put(pdu: &mut Vec<u8>, words: &[u16]) {
    pdu.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}
