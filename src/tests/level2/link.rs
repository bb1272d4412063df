//! Sections 6 and 7: the link layer and the transport function.

use crate::tests::master::crc;
use crate::tests::prelude::*;

const ACK: u8 = 0x00;
const NACK: u8 = 0x01;
const DATA: u8 = 0x44;
const RESET: u8 = 0x40;
const CONFIRMING: &str = "link: { confirm: always, retries: 2, confirm_timeout: 1s }";

/// Reads class 1 in a frame with this control octet, and returns those of the frames that come
/// back.
fn read_with(master: &mut Master, control: u8) -> Vec<u8> {
    master.control = control;
    master.send("01 3C0206");
    master.controls()
}

#[test]
fn p6_1_2_confirmed_data_needs_a_reset_and_an_alternating_count_bit() {
    let (_, mut master) = Rig::with("");
    assert_eq!(read_with(&mut master, 0xC4), [DATA]);
    assert_eq!(read_with(&mut master, 0xF3), [NACK]);
    assert_eq!(read_with(&mut master, 0xD3), [NACK]);
    for _ in 0..3 {
        assert_eq!(master.link(0xC0), [ACK]);
        for control in [0xF3, 0xD3, 0xF3] {
            assert_eq!(read_with(&mut master, control), [ACK, DATA]);
        }
    }
    assert_eq!(master.link(0xC0), [ACK]);
    assert_eq!(read_with(&mut master, 0xD3), [ACK]);
    assert_eq!(read_with(&mut master, 0xF3), [ACK, DATA]);
    assert_eq!(read_with(&mut master, 0xF3), [ACK]);
    assert_eq!(
        master.link(0xD2),
        [ACK],
        "a test frame takes the next count bit"
    );
    assert_eq!(read_with(&mut master, 0xF3), [ACK, DATA]);
}

#[test]
fn p6_3_2_link_status_is_given_whatever_the_count_bit() {
    let (_, mut master) = Rig::with("");
    assert_eq!(master.link(0xC9), [0x0B]);
    assert_eq!(master.link(0xE9), [0x0B]);
}

#[test]
fn p6_4_2_an_unacknowledged_frame_is_repeated_as_configured() {
    let (rig, mut master) = Rig::with(CONFIRMING);
    assert_eq!(read_with(&mut master, 0xC4), [RESET]);
    master.write(&frame(0x80, 10, 1, &[]));
    let first = master.frames();
    assert_eq!(first[0].control, 0x73);
    for _ in 0..2 {
        master.silent_for(990);
        rig.wait(10);
        assert_eq!(master.frames(), first);
    }
    master.silent_for(10_000);
    assert_eq!(rig.stats(0).link_retries.get(), 2);
    assert_eq!(
        read_with(&mut master, 0xC4),
        [RESET],
        "a link that failed is reset before its next use"
    );
}

#[test]
fn p6_5_2_direction_and_count_valid_bits_suit_each_frame() {
    assert_eq!(read_with(&mut Rig::with("").1, 0xC4), [DATA]);
    let (_, mut master) = Rig::with(CONFIRMING);
    assert_eq!(read_with(&mut master, 0xC4), [RESET]);
    assert_eq!(master.link(0x80), [0x73]);
    assert!(master.link(0x80).is_empty());
    assert_eq!(read_with(&mut master, 0xC4), [0x53]);
}

/// Sets one octet of the header, and gives the header the CRC that then belongs to it.
fn altered(mut frame: Vec<u8>, position: usize, octet: u8) -> Vec<u8> {
    frame[position] = octet;
    let sum = crc(&frame[..8]);
    frame[8..10].copy_from_slice(&sum);
    frame
}

fn flipped(mut frame: Vec<u8>, position: usize) -> Vec<u8> {
    frame[position] ^= 0x10;
    frame
}

type Damage<'a> = &'a [&'a dyn Fn(Vec<u8>) -> Vec<u8>];

/// No damaged request is answered or moves the count bit, and each is counted.
fn primary_is_ignored(damages: Damage<'_>) {
    for damage in damages {
        let (rig, mut master) = Rig::with("");
        assert_eq!(master.link(0xC0), [ACK]);
        master.control = 0xF3;
        let request = damage(master.next_request(CLASS_0));
        master.write(&request);
        master.silent_for(3000);
        assert_eq!(
            rig.channel("c").drops.total() + rig.stats(0).drops.total(),
            1,
            "{request:02X?}"
        );
        assert_eq!(read_with(&mut master, 0xF3), [ACK, DATA]);
    }
}

/// No damaged acknowledgment is taken for one, so the frame is repeated.
fn secondary_is_ignored(damages: Damage<'_>) {
    for damage in damages {
        let (rig, mut master) = Rig::with(CONFIRMING);
        assert_eq!(read_with(&mut master, 0xC4), [RESET]);
        assert_eq!(master.link(0x80), [0x73]);
        master.write(&damage(frame(0x80, 10, 1, &[])));
        master.silent_for(990);
        rig.wait(10);
        assert_eq!(master.controls(), [0x73]);
        assert!(master.link(0x80).is_empty());
        master.silent_for(5000);
    }
}

procedures! {
    p6_6_2_1_primary_with_wrong_start => primary_is_ignored(&[&|f| altered(f, 0, 0x09), &|f| altered(f, 1, 0xFF)]);
    p6_6_2_2_primary_with_unknown_function => for code in [5, 6, 7, 8, 10, 11, 12, 13, 14, 15] {
        primary_is_ignored(&[&|f| altered(f, 3, 0xC0 | code), &|f| altered(f, 3, 0xF0 | code)]);
    };
    p6_6_2_3_primary_for_another_address => primary_is_ignored(&[&|f| altered(f, 4, 11), &|f| altered(f, 5, 1)]);
    p6_6_2_4_primary_with_wrong_crc => primary_is_ignored(&[&|f| flipped(f, 8), &|f| flipped(f, 16)]);
    p6_6_2_5_primary_with_wrong_count_valid_bit => primary_is_ignored(&[
        &|f| altered(f, 3, 0xC3),
        &|f| altered(f, 3, 0xD4),
        &|_| frame(0xD0, 10, 1, &[]),
        &|_| frame(0xD9, 10, 1, &[]),
        &|_| frame(0xE2, 10, 1, &[]),
    ]);
    p6_6_3_1_secondary_with_wrong_start => secondary_is_ignored(&[&|f| altered(f, 0, 0x09), &|f| altered(f, 1, 0xFF)]);
    p6_6_3_2_secondary_with_unknown_function => for code in [2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13, 14] {
        secondary_is_ignored(&[&|f| altered(f, 3, 0x80 | code)]);
    };
    p6_6_3_3_secondary_for_another_address => secondary_is_ignored(&[&|f| altered(f, 4, 11)]);
    p6_6_3_4_secondary_with_wrong_crc => secondary_is_ignored(&[&|f| flipped(f, 9)]);
}

#[test]
fn p6_7_2_the_self_address_is_answered_from_the_real_one_if_enabled() {
    for (enabled, sources) in [(true, &[10][..]), (false, &[])] {
        let (_, mut master) = Rig::with(&format!("link: {{ self_address: {enabled} }}"));
        master.send_to(0xFFFC, "01 3C0206");
        assert_eq!(
            master
                .frames()
                .iter()
                .map(|frame| frame.source)
                .collect::<Vec<_>>(),
            sources
        );
    }
}

#[test]
fn p7_2_a_long_fragment_is_cut_into_numbered_segments() {
    let (_, mut master) = Rig::with("points: { analog_inputs: [{ index: 0-99, value: 0 }] }");
    let mut next = 0;
    for _ in 0..30 {
        master.send(CLASS_0);
        let frames = master.frames();
        let headers: Vec<_> = frames.iter().map(|frame| frame.payload[0]).collect();
        assert_eq!(
            headers,
            [0x40 | next, (next + 1) % 64, 0x80 | ((next + 2) % 64)]
        );
        assert_eq!(
            (frames[0].payload.len(), frames[1].payload.len()),
            (250, 250)
        );
        next = (next + 3) % 64;
    }
    master.send(EVENTS);
    assert_eq!(master.frames()[0].payload[0], 0xC0 | next);
}
