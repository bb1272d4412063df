//! Link frames and their encoding.

use std::fmt;

use super::crc::crc;
use crate::protocol::named_enum;

pub const MAX_FRAME: usize = 292;
pub(super) const START: [u8; 2] = [0x05, 0x64];
pub(super) const HEADER: usize = 10;
pub(super) const BLOCK: usize = 16;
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

    pub fn is_broadcast(self) -> bool {
        self.0 >= 0xFFFD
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
    pub fn new(from_master: bool, function: LinkFunction, count_bit: bool) -> Self {
        Self(u8::from(from_master) << 7 | u8::from(count_bit) << 5 | function.bits())
    }

    pub fn sent_by_master(self) -> bool {
        self.0 & 0x80 != 0
    }

    pub fn primary(self) -> bool {
        self.0 & 0x40 != 0
    }

    pub fn count_bit(self) -> bool {
        self.0 & 0x20 != 0
    }

    /// In a secondary frame: the peer has no room for more.
    pub fn flow_control(self) -> bool {
        !self.primary() && self.0 & 0x10 != 0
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
    /// The function, unless its code is unknown or disagrees with the FCV bit or the presence of data.
    pub fn function(&self) -> Option<LinkFunction> {
        let bits = self.control.0 & if self.control.primary() { 0x5F } else { 0x4F };
        let function = LinkFunction::ALL
            .into_iter()
            .find(|function| function.bits() == bits)?;
        (function.carries_data() != self.payload.is_empty()).then_some(function)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let (first, rest) = (
            self.payload.first().copied(),
            self.payload.get(1..).unwrap_or_default(),
        );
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
    let payload = usize::from(length).saturating_sub(5);
    HEADER + payload + 2 * payload.div_ceil(BLOCK)
}

/// The largest payload that keeps a frame within `max_frame` octets.
pub(super) fn payload_limit(max_frame: usize) -> usize {
    let body = max_frame.saturating_sub(HEADER);
    (body / (BLOCK + 2) * BLOCK + (body % (BLOCK + 2)).saturating_sub(2)).clamp(2, MAX_PAYLOAD)
}

/// The payload is `first`, if there is one, and then `rest`, so that a segment need not be copied behind its header.
pub(super) fn put_frame(
    out: &mut Vec<u8>,
    control: LinkControl,
    to: Address,
    from: Address,
    first: Option<u8>,
    rest: &[u8],
) {
    let rest = &rest[..rest.len().min(MAX_PAYLOAD - 1)];
    let length = 5 + u8::from(first.is_some()) + rest.len() as u8;
    let ([d0, d1], [s0, s1]) = (to.0.to_le_bytes(), from.0.to_le_bytes());
    out.reserve(frame_length(length));
    put_block(
        out,
        &[START[0], START[1], length, control.0, d0, d1, s0, s1],
    );
    let Some(first) = first else { return };
    let (head, rest) = rest.split_at(rest.len().min(BLOCK - 1));
    let mut block = [first; BLOCK];
    block[1..=head.len()].copy_from_slice(head);
    put_block(out, &block[..=head.len()]);
    let (whole, tail) = rest.as_chunks::<BLOCK>();
    whole.iter().for_each(|block| put_block(out, block));
    if !tail.is_empty() {
        put_block(out, tail);
    }
}

#[inline(always)]
fn put_block(out: &mut Vec<u8>, block: &[u8]) {
    out.extend_from_slice(block);
    out.extend_from_slice(&crc(block));
}
