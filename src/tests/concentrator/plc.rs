//! A Modbus device, on TCP or RTU, which can be given any bad habit.

use std::collections::HashMap;

use super::devices::{Wire, modbus_crc};
use super::{caught_up, config};
use crate::protocol::hex;
use crate::tests::prelude::*;

pub const TCP: &str = "name: plc, modbus: 'tcp://plc.test', poll: 200ms, timeout: 300ms";
pub const RTU: &str = "name: plc, modbus: /test/plc, baud: 115200, poll: 200ms, timeout: 300ms";

/// What the device does with a request, in place of the usual.
#[derive(Clone, Copy)]
pub enum Habit {
    Usual,
    Ignore,
    /// It acts, and its reply is lost.
    Mute,
    Exception(u8),
    BadCrc,
    /// Its reply names unit 2.
    OtherUnit,
    /// It answers, and closes the connection.
    HangUp,
}

type Habits = Box<dyn FnMut(&str) -> Habit>;

/// Unit 1. A holding register or coil that has not been set is 0.
pub struct Plc {
    pub wire: Wire,
    pub registers: HashMap<u16, u16>,
    pub coils: HashMap<u16, bool>,
    /// Is given each request's PDU, in hexadecimal.
    pub habit: Habits,
    /// Its adapter returns every request.
    pub echoes: bool,
    /// The time, unit and PDU of each request, to any unit.
    pub heard: Vec<(u64, u8, String)>,
    /// Milliseconds before each reply.
    pub latency: u64,
    /// Milliseconds from its reply to function 6 until the register changes.
    pub scan_time: u64,
    /// It sends this before its next reply.
    pub greeting: Vec<u8>,
    /// The time, address and value of each register that is yet to change.
    unapplied: Vec<(u64, u16, u16)>,
    is_serial: bool,
    is_rtu: bool,
}

impl Plc {
    pub fn at(url: &str) -> Self {
        let is_serial = url.starts_with("serial");
        Self {
            wire: Wire::new(url),
            registers: HashMap::new(),
            coils: HashMap::new(),
            habit: Box::new(|_| Habit::Usual),
            echoes: false,
            heard: Vec::new(),
            latency: if is_serial { 10 } else { 0 },
            scan_time: 0,
            greeting: Vec::new(),
            unapplied: Vec::new(),
            is_serial,
            is_rtu: is_serial,
        }
    }

    pub fn tcp() -> Self {
        Self::at("tcp://plc.test:502")
    }

    pub fn rtu() -> Self {
        Self::at("serial:///test/plc")
    }

    /// Its source needs `framing: rtu`.
    pub fn rtu_over_tcp() -> Self {
        Self {
            is_rtu: true,
            ..Self::tcp()
        }
    }

    /// `keys` add to those of its source.
    pub fn config(&self, keys: &str, points: &str) -> String {
        let source = if self.is_serial { RTU } else { TCP };
        config(
            &format!("{{ <<: {{ {source} }}, {keys} }}"),
            &format!("points: {{ {points} }}"),
        )
    }

    /// A host that has had time to poll it, and its master.
    pub fn start(&mut self, keys: &str, points: &str) -> (Rig, Master) {
        let rig = Rig::start(&self.config(keys, points));
        self.run(&rig, 500);
        let master = caught_up(&rig);
        (rig, master)
    }

    /// For this many of the requests that start so.
    pub fn misbehave(&mut self, start: &'static str, habit: Habit, mut times: usize) {
        self.habit = Box::new(move |request| {
            if times == 0 || !request.starts_with(start) {
                return Habit::Usual;
            }
            times -= 1;
            habit
        });
    }

    pub fn count(&self, start: &str) -> usize {
        self.heard
            .iter()
            .filter(|(_, _, request)| request.starts_with(start))
            .count()
    }

    pub fn timed_writes(&self) -> Vec<(u64, &str)> {
        let writes = self
            .heard
            .iter()
            .filter(|(_, _, request)| &request[..2] > "04");
        writes
            .map(|(time, _, request)| (*time, request.as_str()))
            .collect()
    }

    pub fn writes(&self) -> Vec<&str> {
        self.timed_writes()
            .into_iter()
            .map(|(_, write)| write)
            .collect()
    }

    /// The status of a direct operate, once the device has had `millis` to play its part.
    pub fn operate(
        &mut self,
        rig: &Rig,
        master: &mut Master,
        objects: &str,
        millis: u64,
    ) -> Status {
        master.send(&format!("05 {objects}"));
        self.run(rig, millis);
        master.receive().statuses()[0]
    }

    pub fn run(&mut self, rig: &Rig, millis: u64) {
        for _ in 0..millis {
            rig.settle();
            self.step();
        }
    }

    /// The host sends one request at a time, and each in one piece.
    pub fn step(&mut self) {
        self.wire.tick();
        let now = self.wire.now;
        for (_, address, value) in self.unapplied.extract_if(.., |(due, ..)| *due <= now) {
            self.registers.insert(address, value);
        }
        let request = std::mem::take(&mut self.wire.received);
        let habit = (!request.is_empty()).then(|| self.serve(&request));
        self.wire.transmit();
        if let Some(Habit::HangUp) = habit {
            self.wire.stream = None;
        }
    }

    fn serve(&mut self, request: &[u8]) -> Habit {
        if self.echoes {
            self.wire.reply(0, request.to_vec());
        }
        let body = if self.is_rtu {
            &request[..request.len() - 2]
        } else {
            &request[6..]
        };
        let text = hex(&body[1..], "");
        self.heard.push((self.wire.now, body[0], text.clone()));
        let habit = if body[0] == 1 {
            (self.habit)(&text)
        } else {
            Habit::Ignore
        };
        let pdu = match habit {
            Habit::Ignore => return habit,
            Habit::Exception(code) => vec![body[1] | 0x80, code],
            _ => self.carry_out(&body[1..]),
        };
        let unit = if let Habit::OtherUnit = habit { 2 } else { 1 };
        let mut reply = [&[unit], &pdu[..]].concat();
        if self.is_rtu {
            let [low, high] = modbus_crc(&reply);
            reply.extend([low, high ^ u8::from(matches!(habit, Habit::BadCrc))]);
        } else {
            reply = [&request[..4], &[0, reply.len() as u8], &reply].concat();
        }
        if !matches!(habit, Habit::Mute) {
            let greeting = std::mem::take(&mut self.greeting);
            self.wire.reply(self.latency, [greeting, reply].concat());
        }
        habit
    }

    fn carry_out(&mut self, pdu: &[u8]) -> Vec<u8> {
        let word = |at: usize| u16::from_be_bytes([pdu[at], pdu[at + 1]]);
        let address = word(1);
        let operand = word(3);
        let mut data = Vec::new();
        match pdu[0] {
            1 => {
                data.resize(operand.div_ceil(8).into(), 0);
                for n in 0..operand {
                    let is_on = self.coils.get(&(address + n)) == Some(&true);
                    data[usize::from(n / 8)] |= u8::from(is_on) << (n % 8);
                }
            }
            3 => {
                for n in 0..operand {
                    data.extend(
                        self.registers
                            .get(&(address + n))
                            .unwrap_or(&0)
                            .to_be_bytes(),
                    );
                }
            }
            5 => _ = self.coils.insert(address, operand == 0xFF00),
            6 if self.scan_time > 0 => {
                let due = self.wire.now + self.scan_time;
                self.unapplied.push((due, address, operand));
            }
            6 => _ = self.registers.insert(address, operand),
            15 => _ = self.coils.insert(address, pdu[6] == 1),
            16 => {
                for n in 0..operand {
                    self.registers
                        .insert(address + n, word(6 + 2 * usize::from(n)));
                }
            }
            other => panic!("the host used function {other}"),
        }
        if data.is_empty() {
            return pdu[..5].to_vec();
        }
        [&[pdu[0], data.len() as u8], &data[..]].concat()
    }
}
