//! Link frames and their encoding.

use std::fmt;

use super::crc::crc;
use crate::protocol::named_enum;

pub const MAX_FRAME: usize = 292;
/// The octets that start every frame.
pub const START: [u8; 2] = [0x05, 0x64];
/// Where the length octet is in a frame.
pub const LENGTH_AT: usize = 2;
/// The length octet counts the control octet and both addresses, and then the payload.
pub(super) const MIN_LENGTH: u8 = 5;
/// The header, with its CRC.
pub(super) const HEADER: usize = 10;
/// The octets of payload between one CRC and the next.
const BLOCK: usize = 16;
pub(super) const CRC: usize = 2;
pub(super) const BLOCK_WITH_CRC: usize = BLOCK + CRC;
const MAX_PAYLOAD: usize = 250;

/// A link address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u16);

impl Address {
    /// The highest address that a device can have.
    pub const MAX: Self = Self(0xFFEF);
    pub const SELF: Self = Self(0xFFFC);
    /// The broadcast whose indication stays set until the master confirms a response.
    pub const BROADCAST_CONFIRMED: Self = Self(0xFFFE);
    const FIRST_BROADCAST: Self = Self(0xFFFD);

    pub fn is_broadcast(self) -> bool {
        self >= Self::FIRST_BROADCAST
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

named_enum! {
    LinkFunction {
        Reset = "reset link",
        ResetUser = "reset user process",
        Test = "test link",
        ConfirmedData = "confirmed data",
        UnconfirmedData = "unconfirmed data",
        RequestStatus = "request link status",
        Ack = "ack",
        Nack = "nack",
        Status = "link status",
        NotSupported = "not supported",
    }
}

impl LinkFunction {
    /// The PRM bit, the FCV bit that the function demands, and its code.
    fn bits(self) -> u8 {
        match self {
            Self::Reset => 0x40,
            Self::ResetUser => 0x41,
            Self::Test => 0x52,
            Self::ConfirmedData => 0x53,
            Self::UnconfirmedData => 0x44,
            Self::RequestStatus => 0x49,
            Self::Ack => 0x00,
            Self::Nack => 0x01,
            Self::Status => 0x0B,
            Self::NotSupported => 0x0F,
        }
    }

    pub fn carries_data(self) -> bool {
        matches!(self, Self::ConfirmedData | Self::UnconfirmedData)
    }
}

/// The control octet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkControl(pub u8);

impl LinkControl {
    /// Direction: set by a master.
    const DIR: u8 = 0x80;
    /// Primary: the frame starts an exchange, rather than answering.
    const PRM: u8 = 0x40;
    /// The frame count bit, which alternates so that a repeat can be told.
    const FCB: u8 = 0x20;
    /// In a primary frame: the count bit is valid.
    const FCV: u8 = 0x10;
    /// In a secondary frame, the same bit is data flow control.
    const DFC: u8 = 0x10;
    const CODE: u8 = 0x0F;

    pub fn new(from_master: bool, function: LinkFunction, count_bit: bool) -> Self {
        let direction = if from_master { Self::DIR } else { 0 };
        let count = if count_bit { Self::FCB } else { 0 };
        Self(direction | count | function.bits())
    }

    pub fn sent_by_master(self) -> bool {
        self.0 & Self::DIR != 0
    }

    pub fn primary(self) -> bool {
        self.0 & Self::PRM != 0
    }

    pub fn count_bit(self) -> bool {
        self.0 & Self::FCB != 0
    }

    /// In a secondary frame: the peer has no room for more.
    pub fn flow_control(self) -> bool {
        !self.primary() && self.0 & Self::DFC != 0
    }

    /// The bits to compare with [`LinkFunction::bits`].
    fn function_bits(self) -> u8 {
        if self.primary() {
            self.0 & (Self::PRM | Self::FCV | Self::CODE)
        } else {
            self.0 & Self::CODE
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub control: LinkControl,
    pub destination: Address,
    pub source: Address,
    pub payload: Vec<u8>,
}

impl Frame {
    /// The function, unless its code is unknown or disagrees with the FCV bit or the presence of
    /// data.
    pub fn function(&self) -> Option<LinkFunction> {
        let bits = self.control.function_bits();
        let function = LinkFunction::ALL
            .into_iter()
            .find(|function| function.bits() == bits)?;
        let has_data = !self.payload.is_empty();
        (function.carries_data() == has_data).then_some(function)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let first = self.payload.first().copied();
        let rest = self.payload.get(1..).unwrap_or_default();
        put_frame(
            &mut out,
            self.control,
            self.destination,
            self.source,
            first,
            rest,
        );
        out
    }
}

/// The octets on the wire of a frame whose length octet is `length`.
pub fn frame_length(length: u8) -> usize {
    let payload = usize::from(length.saturating_sub(MIN_LENGTH));
    HEADER + payload + CRC * payload.div_ceil(BLOCK)
}

/// The largest payload that keeps a frame within `max_frame` octets.
pub(super) fn payload_limit(max_frame: usize) -> usize {
    let body = max_frame.saturating_sub(HEADER);
    let in_whole_blocks = body / BLOCK_WITH_CRC * BLOCK;
    let in_last_block = (body % BLOCK_WITH_CRC).saturating_sub(CRC);
    // The least that makes progress is a transport header and one octet.
    (in_whole_blocks + in_last_block).clamp(2, MAX_PAYLOAD)
}

/// The payload is `first`, if there is one, and then `rest`, so that a segment need not be copied
/// behind its header.
pub(super) fn put_frame(
    out: &mut Vec<u8>,
    control: LinkControl,
    to: Address,
    from: Address,
    first: Option<u8>,
    rest: &[u8],
) {
    let rest = &rest[..rest.len().min(MAX_PAYLOAD - 1)];
    let length = MIN_LENGTH + u8::from(first.is_some()) + rest.len() as u8;
    let [d0, d1] = to.0.to_le_bytes();
    let [s0, s1] = from.0.to_le_bytes();
    out.reserve(frame_length(length));
    put_block(
        out,
        &[START[0], START[1], length, control.0, d0, d1, s0, s1],
    );
    let Some(first) = first else { return };
    // Only the first block has to be put together. The others are slices of `rest`.
    let (head, rest) = rest.split_at(rest.len().min(BLOCK - 1));
    let mut block = [first; BLOCK];
    block[1..=head.len()].copy_from_slice(head);
    put_block(out, &block[..=head.len()]);
    let (whole, tail) = rest.as_chunks::<BLOCK>();
    for block in whole {
        put_block(out, block);
    }
    if !tail.is_empty() {
        put_block(out, tail);
    }
}

#[inline(always)]
fn put_block(out: &mut Vec<u8>, block: &[u8]) {
    out.extend_from_slice(block);
    out.extend_from_slice(&crc(block));
}
