//! Cuts what crosses a line into frames for a trace. Unlike a poller's framing it loses no octet:
//! what makes no frame comes out too.

use crate::modbus::explain::{has_good_crc, rtu_reply_length, tcp_length};
use crate::protocol::link::{FrameError, START, parse_frame};
use crate::sources::Device;

/// The most octets that wait to become a frame. It is over three times the longest.
const MAX_HELD: usize = 1024;
/// In a Modbus TCP frame.
const UNIT_AT: usize = 6;
/// A DNP3 header, with its CRC.
const LINK_HEADER: usize = 10;
/// Set in a DNP3 control octet by a master.
const FROM_MASTER: u8 = 0x80;
/// The Modbus functions whose reply repeats the request.
const SINGLE_WRITES: [u8; 2] = [5, 6];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Dnp3,
    ModbusTcp,
    ModbusRtu,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CutKind {
    Frame,
    /// A Modbus request that the wire has returned.
    Echo,
    /// Noise, or a frame that is damaged or unfinished.
    Stray,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Cut {
    pub kind: CutKind,
    /// The device that it is to or from, if it says so reliably.
    pub unit: Option<u16>,
    pub octets: Vec<u8>,
}

impl Framing {
    /// `None` for a source that has no wire.
    pub fn of(device: &Device) -> Option<Self> {
        match device {
            Device::Dnp3(_) => Some(Self::Dnp3),
            Device::Modbus(device) if device.rtu => Some(Self::ModbusRtu),
            Device::Modbus(_) => Some(Self::ModbusTcp),
            Device::Replay(_) => None,
        }
    }

    /// One transmission is one Modbus request, or any number of DNP3 frames.
    pub fn cut_sent(self, octets: &[u8]) -> Vec<Cut> {
        if self != Self::Dnp3 {
            return vec![self.cut(CutKind::Frame, octets.to_vec())];
        }
        let mut cutter = Cutter::new(self);
        let mut cuts = cutter.handle_octets(octets);
        cuts.extend(cutter.flush());
        cuts
    }

    fn cut(self, kind: CutKind, octets: Vec<u8>) -> Cut {
        let unit = match (self, kind) {
            (Self::Dnp3, _) => outstation_of(&octets),
            (_, CutKind::Stray) => None,
            (Self::ModbusTcp, _) => octets.get(UNIT_AT).copied().map(u16::from),
            (Self::ModbusRtu, _) => octets.first().copied().map(u16::from),
        };
        Cut { kind, unit, octets }
    }

    /// The length of the received frame that `octets` start with, if it is whole and sound.
    fn frame_length(self, octets: &[u8]) -> Option<usize> {
        match self {
            Self::Dnp3 => parse_frame(octets).ok().map(|(_, length)| length),
            Self::ModbusTcp => tcp_length(octets).filter(|&length| length <= octets.len()),
            Self::ModbusRtu => {
                let frame = octets.get(..rtu_reply_length(octets)?)?;
                has_good_crc(frame).then_some(frame.len())
            }
        }
    }
}

/// The outstation's address in a DNP3 frame whose header is sound, whatever its body.
fn outstation_of(octets: &[u8]) -> Option<u16> {
    let header: &[u8; LINK_HEADER] = octets.first_chunk()?;
    let [_, _, _, control, to_low, to_high, from_low, from_high, ..] = *header;
    match parse_frame(header) {
        Ok(_) | Err(FrameError::Incomplete { .. }) if control & FROM_MASTER != 0 => {
            Some(u16::from_le_bytes([to_low, to_high]))
        }
        Ok(_) | Err(FrameError::Incomplete { .. }) => {
            Some(u16::from_le_bytes([from_low, from_high]))
        }
        Err(_) => None,
    }
}

/// Give it what is received, and `flush` it when the rest of a frame will not come.
pub struct Cutter {
    framing: Framing,
    held: Vec<u8>,
    /// The request that the wire may yet return.
    echo: Option<Vec<u8>>,
    /// The wire is known to return every request.
    has_echo: bool,
}

impl Cutter {
    pub fn new(framing: Framing) -> Self {
        Self {
            framing,
            held: Vec::new(),
            echo: None,
            has_echo: false,
        }
    }

    pub fn set_echo(&mut self, has_echo: bool) {
        self.has_echo = has_echo;
    }

    /// An echo that nobody has configured is shown too, unless it could be the reply.
    pub fn expect_echo(&mut self, request: &[u8]) {
        let function = match self.framing {
            // A DNP3 frame says for itself who sent it.
            Framing::Dnp3 => return,
            Framing::ModbusTcp => request.get(UNIT_AT + 1),
            Framing::ModbusRtu => request.get(1),
        };
        let is_like_reply = function.is_none_or(|function| SINGLE_WRITES.contains(function));
        self.echo = (self.has_echo || !is_like_reply).then(|| request.to_vec());
    }

    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn handle_octets(&mut self, octets: &[u8]) -> Vec<Cut> {
        let mut cuts = Vec::new();
        for chunk in octets.chunks(MAX_HELD) {
            self.held.extend_from_slice(chunk);
            while let Some((kind, length)) = self.find_certain() {
                cuts.push(self.take(kind, length));
            }
            if self.held.len() >= MAX_HELD {
                cuts.extend(self.flush());
            }
        }
        cuts
    }

    pub fn flush(&mut self) -> Vec<Cut> {
        let mut cuts = Vec::new();
        while self.is_holding() {
            let (kind, length) = self.find_certain().unwrap_or_else(|| self.find_final());
            cuts.push(self.take(kind, length));
        }
        cuts
    }

    /// What the held octets start with, if no later octet could change that.
    fn find_certain(&self) -> Option<(CutKind, usize)> {
        if let Some(length) = self.echo_length(&self.held) {
            return Some((CutKind::Echo, length));
        }
        if let Some(length) = self.framing.frame_length(&self.held) {
            return Some((CutKind::Frame, length));
        }
        // Only DNP3 marks where a frame starts, and so where damage ends.
        let is_damaged = self.framing == Framing::Dnp3
            && !matches!(parse_frame(&self.held), Err(FrameError::Incomplete { .. }));
        if !is_damaged {
            return None;
        }
        let mut pairs = self.held.windows(START.len()).skip(1);
        let skipped = pairs.position(|pair| pair == START)?;
        Some((CutKind::Stray, skipped + 1))
    }

    /// What the held octets start with, given that no more will come.
    fn find_final(&self) -> (CutKind, usize) {
        let starts_frame = |&start: &usize| {
            let rest = &self.held[start..];
            self.echo_length(rest).is_some() || self.framing.frame_length(rest).is_some()
        };
        match (1..self.held.len()).find(starts_frame) {
            Some(start) => (CutKind::Stray, start),
            // A function whose length is not known ends where the line falls silent.
            None if self.framing == Framing::ModbusRtu && has_good_crc(&self.held) => {
                (CutKind::Frame, self.held.len())
            }
            None => (CutKind::Stray, self.held.len()),
        }
    }

    fn echo_length(&self, octets: &[u8]) -> Option<usize> {
        let request = self.echo.as_ref()?;
        octets.starts_with(request).then_some(request.len())
    }

    fn take(&mut self, kind: CutKind, length: usize) -> Cut {
        if kind == CutKind::Echo {
            self.echo = None;
        }
        self.framing.cut(kind, self.held.drain(..length).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::CutKind::*;
    use super::*;
    use crate::modbus::framing::{rtu_frame, tcp_frame};
    use crate::protocol::seeded_cases;
    use crate::tests::frame;

    /// The kind, unit and length of each cut, when the octets come one at a time.
    fn trickle(cutter: &mut Cutter, parts: &[&[u8]]) -> Vec<(CutKind, Option<u16>, usize)> {
        let mut cuts = Vec::new();
        for octet in parts.concat() {
            cuts.extend(cutter.handle_octets(&[octet]));
        }
        cuts.extend(cutter.flush());
        let gist = |cut: &Cut| (cut.kind, cut.unit, cut.octets.len());
        cuts.iter().map(gist).collect()
    }

    #[test]
    fn dnp3_noise_and_damage_come_out_between_the_frames() {
        let good = frame(0x44, 1, 10, b"payload");
        let mut damaged = frame(0x44, 1, 11, b"payload");
        damaged[12] ^= 1;
        let parts: [&[u8]; 4] = [b"login:", &damaged, &good, &good[..5]];
        assert_eq!(
            trickle(&mut Cutter::new(Framing::Dnp3), &parts),
            [
                (Stray, None, 6),
                (Stray, Some(11), 19),
                (Frame, Some(10), 19),
                (Stray, None, 5)
            ]
        );
    }

    #[test]
    fn a_modbus_reply_is_found_behind_noise_and_an_echo() {
        let request = rtu_frame(7, &[3, 0, 100, 0, 1]);
        let mut cutter = Cutter::new(Framing::ModbusRtu);
        cutter.expect_echo(&request);
        let parts: [&[u8]; 3] = [&request, &[0xFF, 0], &rtu_frame(7, &[3, 2, 0, 9])];
        assert_eq!(
            trickle(&mut cutter, &parts),
            [(Echo, Some(7), 8), (Stray, None, 2), (Frame, Some(7), 7)]
        );
    }

    #[test]
    fn the_copy_of_a_write_is_its_reply_unless_the_wire_echoes() {
        let write = tcp_frame(1, 7, &[6, 0, 100, 0, 1]);
        let mut cutter = Cutter::new(Framing::ModbusTcp);
        cutter.expect_echo(&write);
        assert_eq!(trickle(&mut cutter, &[&write]), [(Frame, Some(7), 12)]);
        cutter.set_echo(true);
        cutter.expect_echo(&write);
        assert_eq!(
            trickle(&mut cutter, &[&write, &write]),
            [(Echo, Some(7), 12), (Frame, Some(7), 12)]
        );
    }

    proptest! {
        #![proptest_config(seeded_cases())]

        #[test]
        fn every_octet_comes_out_once_and_few_are_held(
            framing in prop::sample::select(
                &[Framing::Dnp3, Framing::ModbusTcp, Framing::ModbusRtu][..]
            ),
            reads in vec(vec(prop_oneof![0..7u8, Just(0x64), any::<u8>()], 0..700), 0..4),
        ) {
            let mut cutter = Cutter::new(framing);
            let mut cuts = Vec::new();
            for read in &reads {
                cuts.extend(cutter.handle_octets(read));
                prop_assert!(cutter.held.len() < MAX_HELD);
            }
            cuts.extend(cutter.flush());
            let octets: Vec<_> = cuts.into_iter().flat_map(|cut| cut.octets).collect();
            prop_assert_eq!(octets, reads.concat());
        }
    }
}
