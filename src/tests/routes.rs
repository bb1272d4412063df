//! Routes between channels, as the MORSE radio modem makes them.

use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;

use super::network::Endpoint;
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
    let rig = Rig::start(&super::rig::single(
        "address: 4, masters: [{ address: 3 }], restart: { indicate: false }",
    ));
    let mut master = rig.connect("c", 3, 4);
    // The printed response has transport sequence number 32.
    (0..32).for_each(|_| drop(master.ask(EVENTS)));
    master.write(&bytes(
        "05 64 0B C4 04 00 03 00 E4 2B E5 C0 01 02 00 06 98 5C",
    ));
    rig.settle();
    assert_eq!(
        master.read(),
        bytes("05 64 0A 44 03 00 04 00 7C AE E0 C0 81 00 00 C1 F0")
    );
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
    [master, device, other]
        .iter_mut()
        .for_each(|end| end.silent_for(100));
    assert_eq!(
        ["c1", "c2", "c3"].map(|name| rig.channel(name).drops.total()),
        [1, 1, 1]
    );
}

#[test]
fn stations_reach_each_other_whatever_their_direction_bit() {
    let (rig, [mut near, mut far, mut other]) = network();
    for control in [0x44, 0xC4] {
        for destination in [3, 0xFFFF] {
            let inward = frame(control, destination, 4, &bytes("C0 C0 01 3C0106"));
            far.write(&inward);
            rig.settle();
            assert_eq!(near.read(), inward);
        }
        let outward = frame(control, 4, 3, &bytes("C0 C0 81 0000"));
        near.write(&outward);
        rig.settle();
        assert_eq!(far.read(), outward);
    }
    other.silent_for(100);
}

#[test]
fn masters_says_which_side_an_address_among_the_outstations_is_on() {
    let route = "{ from: near, to: far, outstations: 1-9, masters: 3 }";
    let rig = Rig::start(&config(LISTENER, route));
    let mut ends = ["near", "far"].map(|channel| rig.connect(channel, 3, 10));
    for (side, sent) in [frame(0x49, 4, 3, &[]), frame(0x8B, 3, 4, &[])]
        .iter()
        .enumerate()
    {
        ends[side].write(sent);
        rig.settle();
        assert_eq!(&ends[1 - side].read(), sent);
    }
}

#[test]
fn no_frame_goes_round_between_wires_that_echo() {
    for routes in [
        "{ from: near, to: far, outstations: 1-9 }",
        "{ from: near, to: far, outstations: 4 }, { from: far, to: near, outstations: 3 }",
        "{ from: near, to: far, outstations: 4 }, { from: near, to: far, outstations: 3 }",
    ] {
        for (control, destination, source, side) in [
            (0xC4, 4, 3, 0),
            (0x44, 3, 4, 1),
            (0xC4, 0xFFFF, 3, 0),
            (0xC4, 0xFFFF, 4, 1),
        ] {
            let rig = Rig::start(&config(LISTENER, routes));
            let mut ends = ["near", "far"].map(|channel| rig.connect(channel, 3, 10));
            let sent = frame(control, destination, source, &bytes("C0 C0 00"));
            ends[side].write(&sent);
            let mut heard = [Vec::new(), Vec::new()];
            for _ in 0..5 {
                for (end, heard) in ends.iter_mut().zip(&mut heard) {
                    rig.wait(100);
                    let octets = end.read();
                    end.write(&octets);
                    heard.extend(octets);
                }
            }
            assert_eq!(
                (&heard[side], &heard[1 - side]),
                (&vec![], &sent),
                "{routes}"
            );
        }
    }
}

#[test]
fn only_the_networks_that_a_route_allows_send_along_it_or_hear_from_it() {
    let route = "{ from: near, to: far, outstations: 4, allow_from: 192.0.2.0/24 }";
    let rig = Rig::start(&config(LISTENER, route));
    let [mut master, mut stranger] = ["192.0.2.7:1", "198.51.100.7:1"]
        .map(|peer| Master::new(rig.clone(), rig.open("near", peer, 4096), 3, 10));
    let mut device = rig.connect("far", 4, 3);
    stranger.write(&trip());
    device.silent_for(100);
    assert_eq!(drops(&rig, "near"), [(DropReason::PeerNotAllowed, 1)]);
    device.write(&reply());
    stranger.silent_for(100);
    assert_eq!(master.read(), reply());
    master.write(&trip());
    rig.settle();
    assert_eq!(device.read(), trip());
}

#[test]
fn a_route_the_other_way_is_no_way_round_allow_from() {
    let routes = "{ from: near, to: far, outstations: 4, allow_from: 192.0.2.0/24 },
        { from: far, to: near, outstations: 3 }";
    let rig = Rig::start(&config(LISTENER, routes));
    let mut stranger = rig.connect("near", 3, 10);
    let mut device = rig.connect("far", 4, 3);
    stranger.write(&trip());
    stranger.send_to(0xFFFF, CLEAR_RESTART);
    device.silent_for(100);
}

#[test]
fn the_echo_of_a_broadcast_does_not_act_again() {
    let masters = "[{ address: 3 }, { address: 3, channel: far }]";
    let rig = Rig::start(&config(LISTENER, ROUTE).replace("[{ address: 3 }]", masters));
    let mut master = rig.connect("near", 3, 10);
    let mut wire = rig.connect("far", 4, 3);
    master.send_to(0xFFFF, &format!("06 {}", crob(0, 3, 1, 0, 0)));
    rig.settle();
    let echo = wire.read();
    assert!(!echo.is_empty());
    wire.write(&echo);
    rig.settle();
    assert_eq!(rig.operated(), [0]);
}

/// 18 octets, or 150 ms at 1200 baud.
fn poll() -> Vec<u8> {
    frame(0xC4, 4, 3, &bytes("C0 C0 01 3C0106"))
}

fn trip() -> Vec<u8> {
    frame(
        0xC4,
        4,
        3,
        &bytes(&format!("C0 C1 06 {}", crob(0, 0x81, 1, 100, 0))),
    )
}

fn reply() -> Vec<u8> {
    frame(0x44, 3, 4, &bytes("C0 C0 81 0000"))
}

const SLOW: &str = "serial: /test/far, baud: 1200";
const LISTENER: &str = "listen: 'tcp://127.0.0.1:0', first_frame_timeout: 1d";
const ROUTE: &str = "{ from: near, to: far, outstations: 4 }";

/// Master 3 reaches the virtual outstation 10 on `near`, and by `routes` whatever is on `far`.
fn config(far: &str, routes: &str) -> String {
    format!(
        "channels: [{{ name: near, {LISTENER} }}, {{ name: far, {far} }}]
routes: [{routes}]
outstations: [{{ name: rtu, profile: base, channel: near, masters: [{{ address: 3 }}] }}]"
    )
}

/// The master, and the device at the end of a serial line.
fn serial_route(far: &str) -> (Rig, Master, Master) {
    let mut port = Endpoint::new("serial:///test/far");
    let rig = Rig::start(&config(far, ROUTE));
    rig.wait(100);
    let device = Master::new(rig.clone(), port.accept().unwrap(), 4, 3);
    (rig.clone(), rig.connect("near", 3, 10), device)
}

/// An end of a connection that holds only `capacity` octets.
fn narrow(rig: &Rig, channel: &str, capacity: usize) -> Master {
    Master::new(
        rig.clone(),
        rig.open(channel, "127.0.0.1:1", capacity),
        3,
        10,
    )
}

/// The frames that come in the next `millis`, each with how long it took.
fn watch(rig: &Rig, end: &mut Master, millis: u64) -> Vec<(u64, Vec<u8>)> {
    let start = rig.now();
    let mut seen = Vec::new();
    while rig.now() < start + millis {
        rig.wait(10);
        for frame in end.read_frames() {
            seen.push((rig.now() - start, frame.raw));
        }
    }
    seen
}

/// Every reason for which the channel has dropped something, with its count.
fn drops(rig: &Rig, channel: &str) -> Vec<(DropReason, u64)> {
    let stats = rig.channel(channel);
    let counts = DropReason::ALL.map(|reason| (reason, stats.drops.0[reason as usize].get()));
    counts.into_iter().filter(|(_, count)| *count > 0).collect()
}

#[test]
fn a_trip_behind_120_polls_at_1200_baud_is_dropped_after_three_seconds() {
    let (rig, mut master, mut device) = serial_route(SLOW);
    master.write(&[poll().repeat(120), trip()].concat());
    let seen = watch(&rig, &mut device, 30_000);
    assert_eq!(seen.len(), 20);
    assert!(
        seen.iter()
            .all(|(time, raw)| *time <= 3000 && *raw == poll())
    );
    assert!(
        seen.windows(2).all(|pair| pair[1].0 - pair[0].0 >= 140),
        "frames waited in the port's buffer"
    );
    assert_eq!(drops(&rig, "far"), [(DropReason::Late, 101)]);

    master.write(&trip());
    assert_eq!(watch(&rig, &mut device, 100), [(10, trip())]);
}

#[test]
fn frames_that_wait_when_their_master_hangs_up_are_dropped() {
    for (polls, sent) in [(3, 1), (120, 7)] {
        let (rig, mut master, mut device) = serial_route(SLOW);
        master.write(&[poll().repeat(polls), trip()].concat());
        drop(master);
        let seen = watch(&rig, &mut device, 30_000);
        assert_eq!(seen.len(), sent);
        assert_eq!(
            drops(&rig, "far"),
            [(DropReason::SenderGone, (polls + 1 - sent) as u64)]
        );
    }
}

#[test]
fn a_control_sent_onto_an_idle_line_just_before_a_close_still_goes() {
    let (rig, mut master, mut device) = serial_route(&format!("{SLOW}, reply_delay: 205ms"));
    device.write(&reply());
    rig.settle();
    master.write(&trip());
    drop(master);
    assert_eq!(watch(&rig, &mut device, 1000), [(210, trip())]);
}

#[test]
fn a_long_fragment_has_its_time_on_the_wire_but_a_control_behind_it_does_not() {
    let (rig, mut master, mut device) = serial_route(SLOW);
    master.outstation = 4;
    let fragment = master.framed(&[0; 2048]);
    master.write(&[fragment.clone(), trip()].concat());
    let seen = watch(&rig, &mut device, 30_000);
    assert_eq!(
        seen.into_iter()
            .flat_map(|(_, raw)| raw)
            .collect::<Vec<_>>(),
        fragment
    );
    assert_eq!(drops(&rig, "far"), [(DropReason::Late, 1)]);
}

#[test]
fn a_fragment_that_never_ends_is_cut_short() {
    let (rig, mut master, mut device) = serial_route("serial: /test/far, baud: 9600");
    master.outstation = 4;
    master.write(&master.framed(&[0; 249 * 60]));
    assert_eq!(watch(&rig, &mut device, 30_000).len(), 27);
    assert_eq!(drops(&rig, "far"), [(DropReason::Late, 33)]);
}

#[test]
fn a_master_is_read_no_faster_than_the_line_takes_its_frames() {
    let (rig, _, _device) = serial_route(SLOW);
    let mut wire = rig.open("near", "127.0.0.1:2", poll().len());
    let mut accepted = 0;
    for _ in 0..500 {
        if wire.write_all(&poll()).now_or_never().is_some() {
            accepted += 1;
        }
        rig.settle();
    }
    // Four have left, 32 have permits, one waits for a permit and one is in the socket.
    assert_eq!(accepted, 38);
}

#[test]
fn a_stalled_route_holds_up_a_virtual_outstation_for_one_second() {
    let (rig, mut master, _device) = serial_route(SLOW);
    master.write(&poll().repeat(5000));
    master.send(EVENTS);
    rig.wait(1000);
    assert!(master.receive().is_null());
    rig.wait(5000);
    assert_eq!(
        drops(&rig, "far"),
        [(DropReason::Backlog, 4737), (DropReason::Late, 243)]
    );
}

#[test]
fn time_unread_behind_a_blocked_response_counts_towards_a_frames_age() {
    let (rig, _, mut device) = serial_route(SLOW);
    let mut master = narrow(&rig, "near", 64);
    master.send(CLASS_0);
    rig.settle();
    master.write(&trip());
    rig.wait(10_000);
    assert_eq!(watch(&rig, &mut master, 1000).len(), 1);
    device.silent_for(1000);
    assert_eq!(drops(&rig, "far"), [(DropReason::Late, 1)]);
}

#[test]
fn frames_for_a_peer_that_does_not_read_are_dropped_in_either_direction() {
    for (from, to, octets) in [("near", "far", trip()), ("far", "near", reply())] {
        let rig = Rig::start(&config(LISTENER, ROUTE));
        let mut sender = rig.connect(from, 3, 10);
        let mut receiver = narrow(&rig, to, octets.len());
        sender.write(&octets.repeat(5));
        rig.wait(3100);
        assert_eq!(watch(&rig, &mut receiver, 1000).len(), 1);
        assert_eq!(drops(&rig, to), [(DropReason::Late, 4)]);

        sender.write(&octets.repeat(2));
        rig.wait(2000);
        assert_eq!(watch(&rig, &mut receiver, 1000).len(), 2);
    }
}

#[test]
fn a_frame_that_stalls_part_way_is_never_finished() {
    let rig = Rig::start(&config(LISTENER, ROUTE));
    let mut master = rig.connect("near", 3, 10);
    let mut device = narrow(&rig, "far", 20);
    master.write(&trip());
    rig.wait(3100);
    assert_eq!(device.read(), trip()[..20]);
    assert!(device.closed);
    assert_eq!(drops(&rig, "far"), [(DropReason::Late, 1)]);
}

#[test]
fn floods_in_both_directions_do_not_wait_for_each_other() {
    let (rig, [mut master, mut device, _]) = network();
    master.write(&poll().repeat(1000));
    device.write(&reply().repeat(1000));
    assert_eq!([master.frames().len(), device.frames().len()], [1000, 1000]);
    assert_eq!([drops(&rig, "c1"), drops(&rig, "c2")], [[], []]);
}

#[test]
fn nothing_is_kept_for_a_wire_that_breaks_or_is_being_dialled() {
    let (rig, mut master, device) = serial_route(SLOW);
    master.write(&poll().repeat(3));
    rig.settle();
    drop(device);
    rig.wait(100);
    master.write(&trip());
    rig.settle();
    let mut port = Endpoint::new("serial:///test/far");
    rig.wait(2500);
    Master::new(rig.clone(), port.accept().unwrap(), 4, 3).silent_for(5000);
    assert_eq!(drops(&rig, "far"), [(DropReason::NoConnection, 3)]);
}

#[test]
fn a_reload_drops_the_waiting_frames_only_of_a_route_that_it_removes() {
    for (routes, sent, dropped) in [
        ("", 1, 5),
        ("{ from: near, to: far, outstations: 4-9 }", 6, 0),
    ] {
        let (rig, mut master, mut device) = serial_route(SLOW);
        master.write(&[poll().repeat(5), trip()].concat());
        rig.settle();
        rig.reload(&config(SLOW, routes));
        assert_eq!(watch(&rig, &mut device, 5000).len(), sent);
        assert_eq!(rig.channel("far").drops.total(), dropped);
    }
}
