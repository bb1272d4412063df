//! The meter's Modbus server on a serial line.

use super::prelude::*;

/// Unit 10's registers 4 and 5, which hold analog input 2.
const READ: &str = "0A 03 0004 0002";
const REPLY: &str = "0A 03 04 40200000";

/// Adds the CRC, with no code of the host's.
fn rtu(text: &str) -> Vec<u8> {
    let mut frame = bytes(text);
    let mut crc = 0xFFFF_u16;
    for &octet in &frame {
        crc ^= u16::from(octet);
        for _ in 0..8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xA001);
        }
    }
    frame.extend(crc.to_le_bytes());
    frame
}

/// A meter that has been switched to Modbus.
struct Line {
    rig: Rig,
    master: Master,
}

impl Line {
    fn new(keys: &str) -> Self {
        let rig = Rig::start(&format!(
            "channels: [{{ name: c, serial: /no/such/port, retry: {{ min: 1d }}, {keys} }}]
outstations: [{{ name: rtu, profile: zmp8800, channel: c, address: 10, masters: [{{ address: 1 }}] }}]"
        ));
        let mut master = rig.master(1);
        rig.set(AnalogInput, 2, 2.5);
        master.send(&format!("06 {}", crob(0, 3, 0, 0, 1)));
        master.silent_for(100);
        assert_eq!(rig.channel("c").modbus.get(), 1);
        Self { rig, master }
    }

    /// All that comes back for these pieces, each `gap` milliseconds after the last.
    fn send(&mut self, pieces: &[&[u8]], gap: u64) -> Vec<u8> {
        for piece in pieces {
            assert_eq!(self.master.read(), [0; 0], "a reply before the last piece");
            self.master.write(piece);
            self.rig.wait(gap);
        }
        self.rig.wait(100);
        self.master.read()
    }

    fn ask(&mut self, request: &str) -> Vec<u8> {
        self.send(&[&rtu(request)], 0)
    }

    fn drops(&self, reason: DropReason) -> u64 {
        self.rig.channel("c").drops.0[reason as usize].get()
    }
}

#[test]
fn the_reply_waits_for_three_and_a_half_characters_or_the_reply_delay() {
    for (keys, silent) in [
        ("baud: 1200", 32),
        ("baud: 9600", 4),
        ("baud: 115200", 1),
        ("baud: 9600, reply_delay: 20ms", 19),
    ] {
        let mut line = Line::new(keys);
        line.master.write(&rtu(READ));
        line.rig.wait(silent);
        assert_eq!(line.master.read(), [0; 0], "{keys}");
        line.rig.wait(2);
        assert_eq!(line.master.read(), rtu(REPLY), "{keys}");
    }
}

#[test]
fn an_unknown_function_of_any_length_gets_exception_1() {
    let mut line = Line::new("");
    for (function, data) in [
        (0x01, "0000 0008"),
        (0x07, ""),
        (0x08, "0000 1234 5678"),
        (0x10, "0000 0001 02 0001"),
        (0x11, ""),
        (0x17, "0000 0001 0002 0001 02 0005"),
        (0x2B, "0E 01 00"),
        (0x41, "01"),
        (0x6E, &"A5".repeat(252)),
    ] {
        let refusal = rtu(&format!("0A {:02X} 01", function | 0x80));
        assert_eq!(line.ask(&format!("0A {function:02X} {data}")), refusal);
        assert_eq!(line.ask(READ), rtu(REPLY));
    }
}

#[test]
fn a_read_of_the_wrong_length_gets_exception_3() {
    let mut line = Line::new("");
    assert_eq!(line.ask("0A 03 0004"), rtu("0A 83 03"));
    assert_eq!(line.ask("0A 03 0004 0002 0102"), rtu("0A 83 03"));
}

#[test]
fn broadcasts_and_echoes_of_its_own_replies_get_no_reply() {
    let mut line = Line::new("");
    for frame in [
        "00 03 0004 0002",
        "00 06 270F 0001",
        "00 11",
        REPLY,
        "0A 91 01",
    ] {
        assert_eq!(line.ask(frame), [0; 0], "{frame}");
    }
    assert_eq!(line.ask(READ), rtu(REPLY));
}

#[test]
fn a_request_is_served_wherever_an_adapter_splits_it() {
    let mut line = Line::new("");
    // Without its last octet, this one has a good CRC too.
    let mut reads = (0..=0xFFFF).map(|address| rtu(&format!("0A 03 {address:04X} 0001")));
    let ends_in_zero = reads.rfind(|frame| frame[7] == 0).unwrap();
    for (request, reply) in [
        (rtu(READ), REPLY),
        (rtu("0A 2B 0E 01 00"), "0A AB 01"),
        (ends_in_zero, "0A 83 02"),
    ] {
        for at in 1..request.len() {
            let (first, second) = request.split_at(at);
            assert_eq!(line.send(&[first, second], 16), rtu(reply), "at {at}");
        }
        let octets: Vec<_> = request.chunks(1).collect();
        assert_eq!(line.send(&octets, 16), rtu(reply));
    }
    assert_eq!(line.drops(DropReason::Noise), 0);
}

#[test]
fn other_units_frames_do_not_spoil_the_next_request_even_if_an_adapter_joins_them() {
    let mut line = Line::new("");
    for gap in [0, 6, 50] {
        let pieces = [
            "0B 03 0000 0001",
            "0B 03 02 1234",
            "0C 11",
            "0C 91 01",
            READ,
        ]
        .map(rtu);
        let pieces = pieces.each_ref().map(Vec::as_slice);
        assert_eq!(line.send(&pieces, gap), rtu(REPLY), "{gap} ms apart");
    }
    assert_eq!(line.drops(DropReason::Noise), 0);
}

#[test]
fn a_request_inside_another_units_frame_is_not_served() {
    let mut line = Line::new("");
    let inner: String = rtu(READ).iter().map(|o| format!("{o:02X}")).collect();
    for head in ["0B 03 0A", "0B 10 0000 0005 0A"] {
        let outer = rtu(&format!("{head} {inner} 1234"));
        assert_eq!(line.send(&[&outer], 0), [0; 0]);
        let (head, rest) = outer.split_at(bytes(head).len());
        let (inner, tail) = rest.split_at(8);
        assert_eq!(line.send(&[head, inner, tail], 16), [0; 0]);
    }
    assert_eq!(line.ask(READ), rtu(REPLY));
}

#[test]
fn a_broken_frame_is_counted_and_does_not_spoil_the_next_request() {
    let mut line = Line::new("");
    let mut wrong_crc = rtu(READ);
    wrong_crc[7] ^= 1;
    for broken in [wrong_crc, bytes("0A 10 0000 007B F6 01"), vec![0]] {
        for gap in [0, 6, 50] {
            let before = line.drops(DropReason::Noise);
            assert_eq!(line.send(&[&broken, &rtu(READ)], gap), rtu(REPLY));
            assert_eq!(line.drops(DropReason::Noise), before + 1);
        }
    }
    assert_eq!(line.send(&[&[0x55; 5000], &rtu(READ)], 6), rtu(REPLY));
    assert_eq!(line.send(&[&rtu(READ), &[0]], 0), rtu(REPLY));
}

#[test]
fn an_unfinished_request_is_given_up_after_the_frame_timeout() {
    let mut line = Line::new("frame_timeout: 200ms");
    let request = rtu(READ);
    let (first, second) = request.split_at(5);
    assert_eq!(line.send(&[first, second], 190), rtu(REPLY));
    assert_eq!(line.send(&[first, second], 210), [0; 0]);
    assert_eq!(line.drops(DropReason::IncompleteFrame), 2);
}
