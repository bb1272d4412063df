//! Connections: which one a session follows, and the limits on them.

use super::prelude::*;
use crate::actors::channel::Refusal;

fn with_channel(channel: &str, outstation: &str) -> Rig {
    Rig::start(&format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0', {channel} }}]
outstations: [{{ name: rtu, profile: base, channel: c, {outstation} }}]"
    ))
}

fn refusals(rig: &Rig, refusal: Refusal) -> u64 {
    rig.channel("c").refusals.0[refusal as usize].get()
}

fn drops(rig: &Rig, reason: DropReason) -> u64 {
    rig.channel("c").drops.0[reason as usize].get()
}

#[test]
fn many_outstations_share_a_connection_and_many_connections_a_port() {
    let rig = Rig::start(
        "channels: [{ name: c, listen: 'tcp://127.0.0.1:0' }]
outstations: [{ name: 'rtu{n}', count: 20, profile: base, channel: c, masters: [{ address: 1 }, { address: 2 }] }]",
    );
    for mut master in [rig.master(1), rig.master(2)] {
        (10..30).for_each(|address| master.send_to(address, EVENTS));
        let mut sources: Vec<_> = master
            .frames()
            .iter()
            .map(|frame| (frame.source, frame.destination))
            .collect();
        sources.sort_unstable();
        assert_eq!(
            sources,
            (10..30)
                .map(|address| (address, master.address))
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_session_follows_the_newest_connection_that_speaks_and_a_probe_displaces_nobody() {
    let (rig, mut first) = Rig::with("unsolicited: { mode: enabled }");
    first.subscribe();
    let mut second = rig.master(1);
    second.write(b"GET / HTTP/1.1\r\n\r\n");
    second.write(&frame(0x44, 10, 1, &bytes("C0 C0 81 0000")));
    rig.stir(BinaryInput, [0]);
    assert_eq!(first.unsolicited().indices(), [0]);
    second.silent_for(100);

    second.send(CLEAR_RESTART);
    assert_eq!(
        [second.receive(), second.receive()]
            .iter()
            .flat_map(Response::indices)
            .collect::<Vec<_>>(),
        [0]
    );
    first.silent_for(20_000);

    drop(second);
    rig.wait(100);
    assert_eq!(
        first.unsolicited().indices(),
        [0],
        "the displaced master has its session back"
    );
}

#[test]
fn a_new_connection_has_a_fresh_link_and_the_same_indications_events_and_enables() {
    let (rig, mut master) = Rig::with("unsolicited: { mode: enabled }");
    master.subscribe();
    master.ask(CLEAR_RESTART);
    assert_eq!(master.link(0xC0), [0]);
    drop(master);
    rig.wait(100);
    rig.stir(BinaryInput, [3]);
    assert_eq!(rig.stats(0).connected.get(), 0);

    let mut master = rig.master(1);
    let at_once = master.unsolicited();
    assert_eq!(
        (at_once.indices(), at_once.has(Iin::RESTART)),
        (vec![3], false)
    );
    assert_eq!(
        master.link(0xF2),
        [1],
        "the link has not been reset on this connection"
    );
}

#[test]
fn a_frame_for_an_unknown_pair_is_counted_and_the_connection_stays() {
    let (rig, mut master) = Rig::with("");
    master.send_to(11, CLASS_0);
    master.write(&frame(0xC9, 10, 2, &[]));
    master.silent_for(100);
    assert_eq!(drops(&rig, DropReason::UnknownAddress), 2);
    assert!(master.ask(EVENTS).is_null());
}

#[test]
fn framing_recovers_from_noise_a_cut_frame_and_any_division_of_the_stream() {
    let (rig, mut master) = Rig::with("");
    let request = master.next_request(EVENTS);
    master.write(&[&[0x05, 0x05, 0x64, 0xFF][..], &request[..14], &request].concat());
    assert!(master.receive().is_null());
    assert_eq!(
        (
            drops(&rig, DropReason::Noise),
            drops(&rig, DropReason::HeaderCrc),
            drops(&rig, DropReason::BodyCrc)
        ),
        (1, 1, 1)
    );
    for octet in master.next_request(EVENTS) {
        master.silent_for(100);
        master.write(&[octet]);
    }
    assert!(master.receive().is_null());
}

#[test]
fn keep_alive_asks_for_link_status_and_closes_a_dead_connection() {
    let (rig, mut master) = Rig::with("link: { keep_alive: 60s }");
    master.ask(EVENTS);
    for answers in [true, false] {
        master.silent_for(59_900);
        rig.wait(100);
        assert_eq!(master.controls(), [0x49]);
        if answers {
            assert!(master.link(0x8B).is_empty());
        }
    }
    master.silent_for(1900);
    assert!(!master.closed);
    master.silent_for(200);
    assert!(master.closed);
    assert_eq!(
        (
            refusals(&rig, Refusal::KeepAlive),
            rig.stats(0).connected.get()
        ),
        (1, 0)
    );
}

#[test]
fn a_peer_from_another_network_cannot_speak_as_a_master_or_be_given_its_session() {
    let rig = with_channel(
        "",
        "unsolicited: { mode: enabled }, masters: [{ address: 1, allow_from: 10.1.0.0/16 }]",
    );
    let from = |peer| Master::new(rig.clone(), rig.open("c", peer, 4096), 1, 10);
    let mut stranger = from("10.2.0.1:5");
    stranger.send(CLASS_0);
    stranger.send_to(0xFFFF, &format!("06 {}", crob(0, 3, 1, 0, 0)));
    stranger.silent_for(1000);
    assert_eq!(
        (
            drops(&rig, DropReason::PeerNotAllowed),
            rig.operated().len()
        ),
        (1, 0)
    );
    assert!(from("10.1.0.1:5").unsolicited().is_null());
}

#[test]
fn connections_past_a_limit_are_closed_at_once_and_a_silent_one_after_its_time() {
    let rig = with_channel(
        "max_connections: 3, max_connections_per_address: 2, first_frame_timeout: 10s",
        "",
    );
    let mut peers = [1, 1, 1, 2, 3].map(|host| {
        Master::new(
            rig.clone(),
            rig.open("c", &format!("10.0.0.{host}:5"), 4096),
            1,
            10,
        )
    });
    let closed =
        |peers: &mut [Master; 5]| peers.each_mut().map(|peer| (peer.read(), peer.closed).1);
    assert_eq!(closed(&mut peers), [false, false, true, false, true]);
    peers[0].ask(EVENTS);
    rig.wait(10_000);
    assert_eq!(closed(&mut peers), [false, true, true, true, true]);
    assert_eq!(
        [
            Refusal::AddressLimit,
            Refusal::ChannelLimit,
            Refusal::NoValidFrame
        ]
        .map(|why| refusals(&rig, why)),
        [1, 1, 2]
    );
}

#[test]
fn a_peer_that_never_reads_is_cut_off_and_loses_no_event() {
    let rig = with_channel("", "masters: [{ address: 1 }, { address: 2 }]");
    rig.stir(BinaryInput, [0]);
    let (mut stalled, mut other) = (
        Master::new(rig.clone(), rig.open("c", "", 100), 1, 10),
        rig.master(2),
    );
    stalled.send("01 3C0206 3C0106");
    assert_eq!(other.take(EVENTS).indices(), [0]);
    rig.wait(30_000);
    assert_eq!(refusals(&rig, Refusal::UnreadOutput), 1);
    assert_eq!(rig.master(1).take(EVENTS).indices(), [0]);
}

#[test]
fn a_peer_whose_unread_output_passes_the_limit_is_cut_off_at_once() {
    let rig = with_channel("max_unread: 4096", "");
    let mut stalled = Master::new(rig.clone(), rig.open("c", "", 1000), 1, 10);
    (0..30).for_each(|_| stalled.send(CLASS_0));
    rig.settle();
    assert_eq!(
        (
            refusals(&rig, Refusal::UnreadOutput),
            rig.channel("c").connections.get()
        ),
        (1, 0)
    );
}

#[test]
fn a_burst_of_requests_is_answered_in_order_with_none_dropped() {
    let (_, mut master) = Rig::with("");
    (0..1000).for_each(|_| master.send(EVENTS));
    assert!(
        master
            .frames()
            .iter()
            .map(|frame| frame.payload[1] & 15)
            .eq((0..16).cycle().take(1000))
    );
}

#[test]
fn a_channel_that_dials_serves_the_master_that_it_reaches() {
    let mut centre = super::network::Endpoint::new("tcp://centre.test:20000");
    let rig = Rig::start(
        "channels: [{ name: c, connect: 'tcp://centre.test' }]
outstations: [{ name: rtu, profile: base, channel: c }]",
    );
    rig.settle();
    let mut master = Master::new(rig, centre.accept().unwrap(), 1, 10);
    assert!(master.ask(EVENTS).is_null());
}
