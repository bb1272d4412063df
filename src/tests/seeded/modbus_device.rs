//! A Modbus device whose inputs are so far apart that each takes a read of its own, all of one
//! size.

use super::codec::Message;
use super::line::Device;
use super::scene::{Fault, Scene};
use super::site::{INPUTS, OUTPUTS, Origin, Protocol};

const READ_HOLDING: u8 = 3;
const WRITE_REGISTER: u8 = 6;
const EXCEPTION: u8 = 0x80;
const ILLEGAL_ADDRESS: u8 = 2;
const DEVICE_FAILURE: u8 = 4;
/// What comes before the unit on TCP: the transaction, the protocol and the length.
const TCP_HEADER: usize = 6;
/// The unit, the function and two words, which is the form of both requests.
const REQUEST: usize = 6;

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
    let length = if is_tcp {
        TCP_HEADER + REQUEST
    } else {
        REQUEST + 2
    };
    if input.len() < length {
        return None;
    }
    let mut octets: Vec<u8> = input.drain(..length).collect();
    if !is_tcp {
        let check = octets.split_off(REQUEST);
        assert_eq!(check, crc(&octets), "the host sent a damaged request");
    }
    Some(Message {
        destination: octets[octets.len() - REQUEST].into(),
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
    fn parse(octets: &[u8]) -> Self {
        let fields = &octets[octets.len() - REQUEST..];
        Self {
            unit: fields[0],
            function: fields[1],
            register: u16::from_be_bytes([fields[2], fields[3]]),
            argument: u16::from_be_bytes([fields[4], fields[5]]),
        }
    }
}

pub struct ModbusDevice {
    id: usize,
    protocol: Protocol,
    /// Refuses a read of a register that it lacks, where others give zero.
    strict: bool,
}

impl ModbusDevice {
    pub fn new(scene: &mut Scene, id: usize, protocol: Protocol) -> Self {
        Self {
            id,
            protocol,
            strict: scene.rng.bool(),
        }
    }

    fn output(&self, register: u16) -> Option<Origin> {
        let slot = (0..OUTPUTS).find(|&slot| output_register(slot) == register)?;
        Some(Origin {
            device: self.id,
            slot,
        })
    }

    fn read(&self, scene: &Scene, request: &Request) -> Result<Vec<u8>, u8> {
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
                None if self.strict && self.output(register).is_none() => {
                    return Err(ILLEGAL_ADDRESS);
                }
                None => 0,
            };
            data.extend(word.to_be_bytes());
        }
        Ok(data)
    }

    fn write(&self, scene: &mut Scene, request: &Request) -> Result<Vec<u8>, u8> {
        let output = self
            .output(request.register)
            .expect("a write to a register that is no output");
        let fault = scene.draw(&[(Fault::RefusedControl, 5)]);
        if fault.is_some() {
            scene.model.refuse_control(request.argument);
            return Err(DEVICE_FAILURE);
        }
        scene.model.act(request.argument, output);
        Ok([
            request.register.to_be_bytes(),
            request.argument.to_be_bytes(),
        ]
        .concat())
    }
}

impl Device for ModbusDevice {
    fn handle_request(&mut self, scene: &mut Scene, octets: &[u8]) -> Option<Vec<u8>> {
        let request = Request::parse(octets);
        let outcome = match request.function {
            READ_HOLDING => self.read(scene, &request),
            WRITE_REGISTER => self.write(scene, &request),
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
        let request = Request::parse(octets);
        if request.function == WRITE_REGISTER {
            scene.model.miss_control(request.argument);
        }
    }
}
