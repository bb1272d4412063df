//! Routes between channels, as the MORSE radio modem makes them.

use super::prelude::*;

fn network() -> (Rig, [Master; 3]) {
    let rig = Rig::start(
        "channels: [{ name: 'c{n}', count: 3, listen: 'tcp://127.0.0.1:0' }]
routes: [{ from: c1, to: c2, outstations: 4 }, { from: c1, to: c3, outstations: 5-9 }]
outstations: [{ name: rtu, profile: base, channel: c1, masters: [{ address: 3 }] }]",
    );
    let ends = ["c1", "c2", "c3"].map(|channel| rig.connect(channel, 3, 10));
    (rig, ends)
}

#[test]
fn the_radio_manuals_exchange_passes_unchanged_in_both_directions() {
    let (rig, [mut master, mut device, mut other]) = network();
    let request = bytes("05 64 0B C4 04 00 03 00 E4 2B E5 C0 01 02 00 06 98 5C");
    let response = bytes("05 64 0A 44 03 00 04 00 7C AE E0 C0 81 00 00 C1 F0");
    master.write(&request);
    rig.settle();
    assert_eq!(device.read(), request);
    device.write(&response);
    rig.settle();
    assert_eq!(master.read(), response);
    other.silent_for(100);
}

#[test]
fn an_outstation_answers_the_radio_manuals_request_as_printed() {
    let rig = Rig::start(&super::rig::single("address: 4, masters: [{ address: 3 }], restart: { indicate: false }"));
    let mut master = rig.connect("c", 3, 4);
    // The printed response has transport sequence number 32.
    (0..32).for_each(|_| drop(master.ask(EVENTS)));
    master.write(&bytes("05 64 0B C4 04 00 03 00 E4 2B E5 C0 01 02 00 06 98 5C"));
    rig.settle();
    assert_eq!(master.read(), bytes("05 64 0A 44 03 00 04 00 7C AE E0 C0 81 00 00 C1 F0"));
}

#[test]
fn a_broadcast_reaches_real_and_virtual_devices_through_one_port() {
    let (_, [mut master, mut device, mut other]) = network();
    master.send_to(0xFFFF, CLEAR_RESTART);
    assert_eq!([device.frames().len(), other.frames().len()], [1, 1]);
    assert!(master.ask(EVENTS).has(Iin::BROADCAST));
    device.silent_for(100);
}

#[test]
fn an_echo_a_damaged_frame_and_a_reply_from_the_wrong_side_go_no_further() {
    let (rig, [mut master, mut device, mut other]) = network();
    device.write(&frame(0xC9, 4, 3, &[]));
    other.write(&frame(0x0B, 3, 4, &[]));
    master.write(&[&frame(0xC9, 4, 3, &[])[..9], &[0]].concat());
    [master, device, other].iter_mut().for_each(|end| end.silent_for(100));
    assert_eq!(["c1", "c2", "c3"].map(|name| rig.channel(name).drops.total()), [1, 1, 1]);
}
