//! Devices that do what a test has set them to, one simulated millisecond at a time.

use std::collections::{HashMap, VecDeque};

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::tests::network::Endpoint;
use crate::tests::prelude::*;

/// A device's end of its wire. Replies leave in order, each when it is due.
pub struct Wire {
    pub endpoint: Endpoint,
    pub stream: Option<DuplexStream>,
    pub received: Vec<u8>,
    replies: VecDeque<(u64, Vec<u8>)>,
    pub connections: usize,
    pub now: u64,
}

impl Wire {
    pub fn new(url: &str) -> Self {
        let endpoint = Endpoint::new(url);
        Self {
            endpoint,
            stream: None,
            received: Vec::new(),
            replies: VecDeque::new(),
            connections: 0,
            now: 0,
        }
    }

    fn receive(&mut self, rig: &Rig) {
        rig.settle();
        self.tick();
    }

    /// Takes what the last millisecond has brought.
    pub fn tick(&mut self) {
        self.now += 1;
        while let Some(stream) = self.endpoint.accept() {
            self.stream = Some(stream);
            self.received.clear();
            self.connections += 1;
        }
        if let Some(stream) = &mut self.stream {
            let _ = stream.read_to_end(&mut self.received).now_or_never();
        }
    }

    /// The host sends each frame in one piece.
    pub fn take_dnp3_frame(&mut self) -> Option<Vec<u8>> {
        let data = usize::from(*self.received.get(2)?) - 5;
        let length = 10 + data + 2 * data.div_ceil(16);
        Some(self.received.drain(..length).collect())
    }

    pub fn reply(&mut self, delay: u64, octets: Vec<u8>) {
        self.replies.push_back((self.now + delay, octets));
    }

    pub fn transmit(&mut self) {
        while let Some((_, octets)) = self.replies.pop_front_if(|(due, _)| *due <= self.now) {
            if let Some(stream) = &mut self.stream {
                let _ = stream.write_all(&octets).now_or_never();
            }
        }
    }
}

/// A DNP3 outstation at address 10, with counter 0, analog input 0, and outputs that take any
/// control.
pub struct Relay {
    wire: Wire,
    pub count: u32,
    pub analog: i32,
    /// The counter's unconfirmed events, which have no time.
    pub events: Vec<u32>,
    /// The sequence number of the response that awaits a confirm, and how many events it carried.
    in_flight: Option<(u8, usize)>,
    pub iin: Iin,
    pub is_mute: bool,
    /// Before the answer to a control, in milliseconds.
    pub control_delay: u64,
    /// The function and index of each control that it accepted.
    pub controls: Vec<(u8, u8)>,
    selected: Option<Vec<u8>>,
}

impl Relay {
    pub fn new(url: &str) -> Self {
        Self {
            wire: Wire::new(url),
            count: 0,
            analog: 7,
            events: Vec::new(),
            in_flight: None,
            iin: Iin::NONE,
            is_mute: false,
            control_delay: 0,
            controls: Vec::new(),
            selected: None,
        }
    }

    /// The relay of [`super::RELAY`], a host that has polled it, and its master 1 with no events
    /// waiting.
    pub fn started(start: impl FnOnce() -> Rig) -> (Self, Rig, Master) {
        let mut relay = Self::new("tcp://relay.test:20000");
        let rig = start();
        relay.run(&rig, 50);
        let mut master = rig.master(1);
        master.take_all(EVENTS);
        (relay, rig, master)
    }

    pub fn connections(&self) -> usize {
        self.wire.connections
    }

    pub fn awaits_confirm(&self) -> bool {
        self.in_flight.is_some()
    }

    pub fn count_up(&mut self) {
        self.count += 1;
        self.events.push(self.count);
    }

    pub fn cut_link(&mut self) {
        self.wire.stream = None;
        self.wire.replies.clear();
    }

    pub fn refuse_connections(&mut self) {
        self.wire.endpoint = Endpoint::new("tcp://elsewhere.test:1");
    }

    /// Sends a fragment, given in hexadecimal, whatever has been asked.
    pub fn say(&mut self, fragment: &str) {
        self.respond(0, &bytes(fragment));
    }

    /// The sequence number of the host's next request, which is left unanswered.
    pub fn await_request(&mut self, rig: &Rig) -> u8 {
        self.wire.received.clear();
        while self.wire.received.is_empty() {
            self.wire.receive(rig);
        }
        std::mem::take(&mut self.wire.received)[11] & 15
    }

    pub fn run(&mut self, rig: &Rig, millis: u64) {
        for _ in 0..millis {
            self.wire.receive(rig);
            while let Some(raw) = self.wire.take_dnp3_frame() {
                let blocks = raw[10..]
                    .chunks(18)
                    .flat_map(|block| &block[..block.len() - 2]);
                if raw[4] == 10 && !self.is_mute {
                    self.serve(&Vec::from_iter(blocks.skip(1).copied()));
                }
            }
            self.wire.transmit();
        }
    }

    fn serve(&mut self, request: &[u8]) {
        let sequence = request[0] & 15;
        let function = request[1];
        let mut objects = request[2..].to_vec();
        if function == 0 {
            if let Some((_, carried)) = self.in_flight.take_if(|(awaited, _)| *awaited == sequence)
            {
                self.events.drain(..carried);
            }
            return;
        }
        self.in_flight = None;
        let selected = self.selected.take();
        let mut delay = 0;
        match function {
            1 => objects = self.read(sequence, request.ends_with(&[0x3C, 1, 6])),
            4 if selected.as_ref() != Some(&objects) => {
                *objects.last_mut().unwrap() = Status::NO_SELECT.0
            }
            3..=5 => {
                let index_at = if objects[2] == 0x17 { 4 } else { 5 };
                self.controls.push((function, objects[index_at]));
                self.selected = (function == 3).then(|| objects.clone());
                delay = self.control_delay;
            }
            _ => objects.clear(),
        }
        let control = if self.in_flight.is_some() { 0xE0 } else { 0xC0 };
        self.respond(
            delay,
            &[
                &[control | sequence, 0x81],
                &self.iin.0.to_le_bytes()[..],
                &objects,
            ]
            .concat(),
        );
    }

    fn read(&mut self, sequence: u8, class_0: bool) -> Vec<u8> {
        let mut objects = Vec::new();
        if !self.events.is_empty() {
            self.in_flight = Some((sequence, self.events.len()));
            objects.extend([22, 1, 0x17, self.events.len() as u8]);
            for count in &self.events {
                objects.extend([0, 1]);
                objects.extend(count.to_le_bytes());
            }
        }
        if class_0 {
            objects.extend([20, 1, 0, 0, 0, 1]);
            objects.extend(self.count.to_le_bytes());
            objects.extend([30, 1, 0, 0, 0, 1]);
            objects.extend(self.analog.to_le_bytes());
        }
        objects
    }

    fn respond(&mut self, delay: u64, fragment: &[u8]) {
        self.wire
            .reply(delay, frame(0x44, 1, 10, &[&[0xC0], fragment].concat()));
    }
}

/// What a meter does with one request.
#[derive(Clone, Copy, Debug)]
pub enum Manner {
    After(u64),
    /// The second copy follows this many milliseconds after the first.
    Twice(u64),
    Never,
}

/// What a meter does with a read of more than one register.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OddReads {
    Answered,
    Refused,
    Ignored,
}

/// Modbus RTU unit 1, whose holding register `n` is `1000 + n` unless it has been set.
pub struct Meter {
    wire: Wire,
    pub registers: HashMap<u16, u16>,
    /// For the next requests; after them, `usual`.
    pub script: VecDeque<Manner>,
    pub usual: Manner,
    pub odd_reads: OddReads,
    pub reads: usize,
    pub writes: Vec<(u16, u16)>,
}

impl Meter {
    pub fn new(url: &str) -> Self {
        Self {
            wire: Wire::new(url),
            registers: HashMap::new(),
            script: VecDeque::new(),
            usual: Manner::After(10),
            odd_reads: OddReads::Answered,
            reads: 0,
            writes: Vec::new(),
        }
    }

    pub fn cut_link(&mut self) {
        self.wire.stream = None;
    }

    pub fn run(&mut self, rig: &Rig, millis: u64) {
        for _ in 0..millis {
            self.wire.receive(rig);
            for request in std::mem::take(&mut self.wire.received)
                .chunks(8)
                .filter(|request| request[0] == 1)
            {
                self.serve(request);
            }
            self.wire.transmit();
        }
    }

    fn serve(&mut self, request: &[u8]) {
        let address = u16::from_be_bytes([request[2], request[3]]);
        let operand = u16::from_be_bytes([request[4], request[5]]);
        let mut reply = request[..6].to_vec();
        if request[1] == 3 {
            self.reads += 1;
            reply = vec![1, 3, 2 * operand as u8];
            reply.extend((address..address + operand).flat_map(|at| {
                self.registers
                    .get(&at)
                    .unwrap_or(&(1000 + at))
                    .to_be_bytes()
            }));
            match self.odd_reads {
                OddReads::Refused if operand > 1 => reply = vec![1, 0x83, 2],
                OddReads::Ignored if operand > 1 => return,
                _ => {}
            }
        } else {
            self.writes.push((address, operand));
        }
        reply.extend(modbus_crc(&reply));
        match self.script.pop_front().unwrap_or(self.usual) {
            Manner::After(delay) => {
                // It works on one request at a time.
                let busy = self
                    .wire
                    .replies
                    .back()
                    .map_or(0, |(due, _)| due.saturating_sub(self.wire.now));
                self.wire.reply(busy + delay, reply);
            }
            Manner::Twice(gap) => {
                self.wire.reply(10, reply.clone());
                self.wire.reply(10 + gap, reply);
            }
            Manner::Never => {}
        }
    }
}

pub fn modbus_crc(frame: &[u8]) -> [u8; 2] {
    let step = |crc: u16, _| {
        if crc & 1 == 1 {
            crc >> 1 ^ 0xA001
        } else {
            crc >> 1
        }
    };
    frame
        .iter()
        .fold(0xFFFF, |crc, &octet| {
            (0..8).fold(crc ^ u16::from(octet), step)
        })
        .to_le_bytes()
}
