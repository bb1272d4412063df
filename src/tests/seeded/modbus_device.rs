//! A Modbus device whose inputs are so far apart that each takes a read of its own, all of one
//! size.

use super::Millis;
use super::codec::Message;
use super::habits::{Habit, SLOW_PERIOD, SLOW_SLOT};
use super::line::Device;
use super::scene::{Fault, Scene};
use super::site::{DEVICES, INPUTS, OUTPUTS, Origin, Protocol, SOURCE_TIMEOUT, SWITCHES};

const READ_HOLDING: u8 = 3;
const WRITE_REGISTER: u8 = 6;
const WRITE_REGISTERS: u8 = 16;
const EXCEPTION: u8 = 0x80;
const ILLEGAL_ADDRESS: u8 = 2;
const DEVICE_FAILURE: u8 = 4;
const BUSY: u8 = 6;
const GATEWAY_TIMEOUT: u8 = 11;
/// What comes before the unit on TCP: the transaction, the protocol and the length.
const TCP_HEADER: usize = 6;
/// The unit, the function and two words, which is the form of a read and of a single write.
const REQUEST: usize = 6;
/// A write of several registers has a count and a length before its one value.
const LONG_REQUEST: usize = 9;
/// Its low octet holds the switches. The device keeps changing the other.
pub const SWITCH_REGISTER: u16 = 600;
/// From the read of a register to the write of one of its bits: a slow reply, and a fence.
const LONGEST_MERGE: Millis = 3 * SOURCE_TIMEOUT;

pub fn input_register(slot: u16) -> u16 {
    100 * slot
}

pub fn output_register(slot: u16) -> u16 {
    500 + slot
}

fn crc(octets: &[u8]) -> [u8; 2] {
    let step = |crc: u16, _| {
        if crc & 1 == 1 {
            crc >> 1 ^ 0xA001
        } else {
            crc >> 1
        }
    };
    octets
        .iter()
        .fold(0xFFFF, |crc, &octet| {
            (0..8).fold(crc ^ u16::from(octet), step)
        })
        .to_le_bytes()
}

/// Takes the next request from `input`, without its checksum.
pub fn take_request(protocol: Protocol, input: &mut Vec<u8>) -> Option<Message> {
    let is_tcp = protocol == Protocol::ModbusTcp;
    let start = if is_tcp { TCP_HEADER } else { 0 };
    let end = start
        + if *input.get(start + 1)? == WRITE_REGISTERS {
            LONG_REQUEST
        } else {
            REQUEST
        };
    let length = if is_tcp { end } else { end + 2 };
    if input.len() < length {
        return None;
    }
    let mut octets: Vec<u8> = input.drain(..length).collect();
    if !is_tcp {
        let check = octets.split_off(end);
        assert_eq!(check, crc(&octets), "the host sent a damaged request");
    }
    Some(Message {
        destination: octets[start].into(),
        octets,
    })
}

struct Request {
    unit: u8,
    function: u8,
    register: u16,
    /// How many to read, or the value to write.
    argument: u16,
}

impl Request {
    fn parse(protocol: Protocol, octets: &[u8]) -> Self {
        let fields = match protocol {
            Protocol::ModbusTcp => &octets[TCP_HEADER..],
            _ => octets,
        };
        Self {
            unit: fields[0],
            function: fields[1],
            register: u16::from_be_bytes([fields[2], fields[3]]),
            argument: u16::from_be_bytes(*fields.last_chunk().unwrap()),
        }
    }
}

pub struct ModbusDevice {
    id: usize,
    protocol: Protocol,
    /// Refuses a read of a register that it lacks, where others give zero.
    strict: bool,
    switches: u8,
    /// The rest of the switches' register as it was last read, and when. It differs at each read.
    other_bits: (u8, Millis),
    /// When the input that may have a period of its own was last read.
    slow_read: Millis,
}

impl ModbusDevice {
    pub fn new(scene: &mut Scene, id: usize, protocol: Protocol) -> Self {
        Self {
            id,
            protocol,
            strict: scene.rng.bool(),
            switches: 0,
            other_bits: (0, 0),
            slow_read: 0,
        }
    }

    fn output(&self, register: u16) -> Option<Origin> {
        let slot = (0..OUTPUTS).find(|&slot| output_register(slot) == register)?;
        Some(Origin {
            device: self.id,
            slot,
        })
    }

    /// The exception that a fault puts in place of the reply to a read.
    fn spoil_read(&self, scene: &mut Scene, request: &Request) -> Option<u8> {
        let fault = draw_exception(scene, 40)?;
        let device = self.id;
        scene.model.delay_line(DEVICES[device].line);
        let is_lost = match fault {
            DEVICE_FAILURE => true,
            BUSY => scene.model.is_busy_too_long(device),
            _ => {
                scene.model.lose_message(device);
                false
            }
        };
        let slot = (0..INPUTS).find(|&slot| input_register(slot) == request.register);
        if let Some(slot) = slot.filter(|_| is_lost) {
            scene.model.refuse_block(Origin { device, slot });
        }
        Some(fault)
    }

    fn read(&mut self, scene: &mut Scene, request: &Request) -> Result<Vec<u8>, u8> {
        if let Some(code) = self.spoil_read(scene, request) {
            return Err(code);
        }
        if request.register == input_register(SLOW_SLOT) && scene.has(Habit::SlowBlock) {
            let before = std::mem::replace(&mut self.slow_read, scene.now());
            if scene.now().abs_diff(before + SLOW_PERIOD) < 100 {
                scene.model.meet(Habit::SlowBlock);
            }
        }
        let mut data = vec![2 * request.argument as u8];
        for register in request.register..request.register + request.argument {
            let word = match (0..INPUTS).find(|&slot| input_register(slot) == register) {
                Some(slot) => scene
                    .model
                    .current(Origin {
                        device: self.id,
                        slot,
                    })
                    .number(),
                None if register == SWITCH_REGISTER => {
                    // A longer read is a fence, whose values are not used.
                    if request.argument == 1 {
                        self.other_bits = (self.other_bits.0.wrapping_add(1), scene.now());
                    }
                    u16::from_be_bytes([self.other_bits.0, self.switches])
                }
                None if self.strict && self.output(register).is_none() => {
                    return Err(ILLEGAL_ADDRESS);
                }
                None => 0,
            };
            data.extend(word.to_be_bytes());
        }
        Ok(data)
    }

    /// The controls that a write would carry out. One that ends a pulse has none.
    fn controls(&self, scene: &Scene, request: &Request) -> Vec<u16> {
        if request.register != SWITCH_REGISTER {
            return vec![request.argument];
        }
        let risen = request.argument as u8 & !self.switches;
        each_switch(risen)
            .map(|switch| scene.model.control_of(switch))
            .collect()
    }

    fn write(&mut self, scene: &mut Scene, request: &Request) -> Result<Vec<u8>, u8> {
        let is_multiple = request.function == WRITE_REGISTERS;
        assert_eq!(
            is_multiple,
            scene.has(Habit::WritesMultiple),
            "the host wrote with the wrong function"
        );
        if is_multiple {
            scene.model.meet(Habit::WritesMultiple);
        }
        let refusal = scene.draw(&[(Fault::RefusedControl, 5)]);
        let exception = refusal
            .map(|_| DEVICE_FAILURE)
            .or_else(|| draw_exception(scene, 10));
        let Some(code) = exception else {
            self.apply(scene, request);
            let echoed = if is_multiple { 1 } else { request.argument };
            return Ok([request.register.to_be_bytes(), echoed.to_be_bytes()].concat());
        };
        scene.model.delay_line(DEVICES[self.id].line);
        for control in self.controls(scene, request) {
            scene.model.refuse_control(control);
        }
        // A gateway cannot tell whether it was the request or the reply that was lost.
        if code == GATEWAY_TIMEOUT && scene.rng.bool() {
            self.apply(scene, request);
        }
        Err(code)
    }

    fn apply(&mut self, scene: &mut Scene, request: &Request) {
        if request.register != SWITCH_REGISTER {
            let output = self
                .output(request.register)
                .expect("a write to a register that is no output");
            scene.model.act(request.argument, output);
            return;
        }
        let [written, switches] = request.argument.to_be_bytes();
        let (other_bits, read) = self.other_bits;
        assert_eq!(written, other_bits, "the write of one bit reverted others");
        assert!(
            scene.now() < read + LONGEST_MERGE,
            "the write of one bit put back others as they were at {read}"
        );
        let before = std::mem::replace(&mut self.switches, switches);
        assert!(
            (before ^ switches).count_ones() <= 1,
            "one write moved several switches"
        );
        for switch in each_switch(switches & !before) {
            scene.model.begin_pulse(self.id, switch);
        }
        for switch in each_switch(before & !switches) {
            scene.model.end_pulse(self.id, switch);
        }
    }
}

fn each_switch(bits: u8) -> impl Iterator<Item = u16> {
    (0..SWITCHES).filter(move |switch| bits >> switch & 1 == 1)
}

/// Each kind strikes at odds of one in this many.
fn draw_exception(scene: &mut Scene, one_in: u64) -> Option<u8> {
    let odds = [
        Fault::DeviceFailure,
        Fault::DeviceBusy,
        Fault::GatewayTimeout,
    ]
    .map(|fault| (fault, one_in));
    let fault = scene.draw(&odds)?;
    note!(scene.now(), "it answers with {fault:?}");
    Some(match fault {
        Fault::DeviceFailure => DEVICE_FAILURE,
        Fault::DeviceBusy => BUSY,
        _ => GATEWAY_TIMEOUT,
    })
}

impl Device for ModbusDevice {
    fn handle_request(&mut self, scene: &mut Scene, octets: &[u8]) -> Option<Vec<u8>> {
        let request = Request::parse(self.protocol, octets);
        let outcome = match request.function {
            READ_HOLDING => self.read(scene, &request),
            WRITE_REGISTER | WRITE_REGISTERS => self.write(scene, &request),
            other => panic!("the host used Modbus function {other}"),
        };
        let body = match outcome {
            Ok(data) => [&[request.unit, request.function], &data[..]].concat(),
            Err(code) => vec![request.unit, request.function | EXCEPTION, code],
        };
        Some(match self.protocol {
            Protocol::ModbusTcp => {
                [&octets[..4], &(body.len() as u16).to_be_bytes(), &body].concat()
            }
            _ => [&body[..], &crc(&body)].concat(),
        })
    }

    fn miss_request(&mut self, scene: &mut Scene, octets: &[u8]) {
        let request = Request::parse(self.protocol, octets);
        if request.function != READ_HOLDING {
            for control in self.controls(scene, &request) {
                scene.model.miss_control(control);
            }
        }
    }
}
