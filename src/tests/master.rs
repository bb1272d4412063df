//! A master that does only what a test tells it to. Its framing and CRC share no code with the
//! host's.

use std::collections::{HashMap, VecDeque};

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::rig::Rig;
use crate::protocol::app::{AppControl, Fragment, Iin, Measurement, Status, measurements};
use crate::protocol::{hex, unhex};

pub const CLASS_0: &str = "01 3C0106";
pub const EVENTS: &str = "01 3C0206 3C0306 3C0406";
pub const CLEAR_RESTART: &str = "02 5001 00 07 07 00";

pub fn bytes(text: &str) -> Vec<u8> {
    unhex(text).unwrap()
}

/// A time as six octets of hexadecimal.
pub fn time(millis: u64) -> String {
    hex(&millis.to_le_bytes()[..6], "")
}

/// One g12v1 under its own header.
pub fn crob(index: u8, code: u8, count: u8, on_ms: u32, off_ms: u32) -> String {
    format!(
        "0C01 17 01 {index:02X} {code:02X} {count:02X} {:08X} {:08X} 00",
        on_ms.swap_bytes(),
        off_ms.swap_bytes()
    )
}

pub fn crc(block: &[u8]) -> [u8; 2] {
    let step = |crc: u16, _| {
        if crc & 1 == 1 {
            crc >> 1 ^ 0xA6BC
        } else {
            crc >> 1
        }
    };
    (!block
        .iter()
        .fold(0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), step)))
    .to_le_bytes()
}

pub fn frame(control: u8, destination: u16, source: u16, payload: &[u8]) -> Vec<u8> {
    let header = [
        [5, 0x64],
        [payload.len() as u8 + 5, control],
        destination.to_le_bytes(),
        source.to_le_bytes(),
    ];
    [header.as_flattened()]
        .into_iter()
        .chain(payload.chunks(16))
        .flat_map(|block| [block, &crc(block)].concat())
        .collect()
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub control: u8,
    pub destination: u16,
    pub source: u16,
    pub payload: Vec<u8>,
    pub raw: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Response {
    pub source: u16,
    pub control: AppControl,
    pub iin: Iin,
    pub bytes: Vec<u8>,
}

impl Response {
    fn fragment(&self) -> Fragment<'_> {
        Fragment::parse(&self.bytes).unwrap()
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[4..]
    }

    pub fn has(&self, bits: Iin) -> bool {
        self.iin.intersects(bits)
    }

    pub fn errors(&self) -> Iin {
        Iin(self.iin.0 & Iin::REQUEST_ERRORS.0)
    }

    pub fn is_null(&self) -> bool {
        self.body().is_empty() && self.errors() == Iin::NONE
    }

    /// Each header, as in `g2v2/28`.
    pub fn headers(&self) -> Vec<String> {
        let headers = self.fragment().headers().map(Result::unwrap);
        headers
            .map(|header| {
                format!(
                    "g{}v{}/{:02X}",
                    header.group, header.number, header.qualifier as u8
                )
            })
            .collect()
    }

    pub fn measurements(&self) -> Vec<Measurement> {
        measurements(&self.fragment()).unwrap()
    }

    pub fn indices(&self) -> Vec<u16> {
        self.measurements()
            .iter()
            .map(|measurement| measurement.id.index)
            .collect()
    }

    pub fn values(&self) -> Vec<f64> {
        self.measurements()
            .iter()
            .map(|measurement| measurement.value.number())
            .collect()
    }

    pub fn times(&self) -> Vec<u64> {
        self.measurements()
            .iter()
            .map(|measurement| measurement.time.unwrap().millis())
            .collect()
    }

    pub fn statuses(&self) -> Vec<Status> {
        let objects = self
            .fragment()
            .headers()
            .flat_map(|header| header.unwrap().objects());
        objects.map(|object| object.command().unwrap().1).collect()
    }
}

pub struct Master {
    rig: Rig,
    stream: DuplexStream,
    pub address: u16,
    pub outstation: u16,
    /// The control octet of the frames that carry requests.
    pub control: u8,
    /// Of the latest request.
    pub sequence: u8,
    /// The host has closed the connection.
    pub closed: bool,
    unparsed: Vec<u8>,
    segments: HashMap<u16, Vec<u8>>,
    responses: VecDeque<Response>,
}

impl Master {
    pub fn new(rig: Rig, stream: DuplexStream, address: u16, outstation: u16) -> Self {
        let (unparsed, segments, responses) = Default::default();
        Self {
            rig,
            stream,
            address,
            outstation,
            control: 0xC4,
            sequence: 15,
            closed: false,
            unparsed,
            segments,
            responses,
        }
    }

    /// Writes without letting the host run.
    pub fn write(&mut self, octets: &[u8]) {
        self.closed |= self
            .stream
            .write_all(octets)
            .now_or_never()
            .expect("the wire is full")
            .is_err();
    }

    /// Whatever has arrived, without letting the host run.
    pub fn read(&mut self) -> Vec<u8> {
        let mut octets = Vec::new();
        self.closed |= self
            .stream
            .read_to_end(&mut octets)
            .now_or_never()
            .is_some();
        octets
    }

    /// The whole frames that have arrived, without letting the host run.
    pub fn read_frames(&mut self) -> Vec<Frame> {
        let (octets, mut frames) = (self.read(), Vec::new());
        self.unparsed.extend(octets);
        while let Some(length) = self.unparsed.get(2).map(|&length| usize::from(length) - 5) {
            let length = 10 + length + 2 * length.div_ceil(16);
            if self.unparsed.len() < length {
                break;
            }
            let raw: Vec<u8> = self.unparsed.drain(..length).collect();
            let payload: Vec<u8> = raw[10..]
                .chunks(18)
                .flat_map(|block| &block[..block.len() - 2])
                .copied()
                .collect();
            let (destination, source) = (
                u16::from_le_bytes([raw[4], raw[5]]),
                u16::from_le_bytes([raw[6], raw[7]]),
            );
            assert_eq!(
                raw,
                frame(raw[3], destination, source, &payload),
                "a frame is damaged"
            );
            frames.push(Frame {
                control: raw[3],
                destination,
                source,
                payload,
                raw,
            });
        }
        frames
    }

    pub fn frames(&mut self) -> Vec<Frame> {
        self.rig.settle();
        self.read_frames()
    }

    /// The control octet of each frame that has arrived.
    pub fn controls(&mut self) -> Vec<u8> {
        self.frames().iter().map(|frame| frame.control).collect()
    }

    /// Sends a frame without data, and returns the control octets of what comes back.
    pub fn link(&mut self, control: u8) -> Vec<u8> {
        self.write(&frame(control, self.outstation, self.address, &[]));
        self.controls()
    }

    /// The frames of a fragment.
    pub fn framed(&self, fragment: &[u8]) -> Vec<u8> {
        let last = fragment.len().div_ceil(249) - 1;
        let segment = |(n, data): (usize, &[u8])| {
            let header = u8::from(n == last) << 7 | u8::from(n == 0) << 6 | n as u8;
            frame(
                self.control,
                self.outstation,
                self.address,
                &[&[header], data].concat(),
            )
        };
        fragment.chunks(249).enumerate().flat_map(segment).collect()
    }

    /// The frames of the next request, which is its function and objects in hexadecimal.
    pub fn next_request(&mut self, request: &str) -> Vec<u8> {
        self.sequence = (self.sequence + 1) % 16;
        self.framed(&[&[0xC0 | self.sequence], &bytes(request)[..]].concat())
    }

    pub fn send(&mut self, request: &str) {
        let octets = self.next_request(request);
        self.write(&octets);
    }

    pub fn send_to(&mut self, destination: u16, request: &str) {
        let outstation = std::mem::replace(&mut self.outstation, destination);
        self.send(request);
        self.outstation = outstation;
    }

    /// The fragment that a frame completes.
    pub fn reassemble(&mut self, frame: &Frame) -> Option<Response> {
        let (header, data) = frame.payload.split_first()?;
        let fragment = self.segments.entry(frame.source).or_default();
        assert_eq!(
            header & 0x40 != 0,
            fragment.is_empty(),
            "segments are out of order"
        );
        fragment.extend(data);
        let bytes = (header & 0x80 != 0).then(|| std::mem::take(fragment))?;
        let (control, iin) = (
            AppControl::from_octet(bytes[0]),
            Iin(u16::from_le_bytes([bytes[2], bytes[3]])),
        );
        assert_eq!(bytes[1], if control.unsolicited { 0x82 } else { 0x81 });
        Some(Response {
            source: frame.source,
            control,
            iin,
            bytes,
        })
    }

    pub fn try_receive(&mut self) -> Option<Response> {
        for frame in self.frames() {
            let response = self.reassemble(&frame);
            self.responses.extend(response);
        }
        self.responses.pop_front()
    }

    #[track_caller]
    pub fn receive(&mut self) -> Response {
        self.try_receive().expect("no response")
    }

    #[track_caller]
    pub fn unsolicited(&mut self) -> Response {
        let response = self.receive();
        assert!(
            response.control.unsolicited && response.control.confirm,
            "{response:?}"
        );
        response
    }

    /// Nothing at all arrives in the next `millis`.
    #[track_caller]
    pub fn silent_for(&mut self, millis: u64) {
        self.rig.wait(millis);
        assert_eq!(
            (self.read_frames(), self.responses.pop_front()),
            (Vec::new(), None)
        );
    }

    /// Sends a request, and returns the first fragment of its response, unconfirmed.
    #[track_caller]
    pub fn ask(&mut self, request: &str) -> Response {
        self.send(request);
        let response = self.receive();
        assert!(
            response.control.first && !response.control.unsolicited,
            "{response:?}"
        );
        assert_eq!(response.control.sequence.value(), self.sequence);
        response
    }

    /// Asks with the sequence number of the request before.
    #[track_caller]
    pub fn repeat(&mut self, request: &str) -> Response {
        self.sequence += 15;
        self.ask(request)
    }

    pub fn confirmation(&self, response: &Response) -> Vec<u8> {
        self.framed(&[0xC0 | response.bytes[0] & 0x1F, 0])
    }

    pub fn confirm(&mut self, response: &Response) {
        self.write(&self.confirmation(response));
        self.rig.settle();
    }

    /// Every fragment of a response, each confirmed if it asks to be.
    #[track_caller]
    pub fn take_all(&mut self, request: &str) -> Vec<Response> {
        let mut fragments = vec![self.ask(request)];
        loop {
            let latest = fragments[fragments.len() - 1].clone();
            if latest.control.confirm {
                self.confirm(&latest);
            }
            if latest.control.last {
                return fragments;
            }
            fragments.push(self.receive());
        }
    }

    /// A response of one fragment, confirmed if it asks to be.
    #[track_caller]
    pub fn take(&mut self, request: &str) -> Response {
        let [response] = self
            .take_all(request)
            .try_into()
            .expect("more than one fragment");
        response
    }

    /// The status of one direct operate.
    #[track_caller]
    pub fn operate(&mut self, objects: &str) -> Status {
        let [status] = self
            .take(&format!("05 {objects}"))
            .statuses()
            .try_into()
            .unwrap();
        status
    }

    /// Takes the null response, and enables all classes.
    #[track_caller]
    pub fn subscribe(&mut self) {
        let null = self.unsolicited();
        self.confirm(&null);
        assert!(self.take("14 3C0206 3C0306 3C0406").is_null());
    }
}
