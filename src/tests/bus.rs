//! Many outstations on one serial line.

use super::prelude::*;
use crate::outstation::points::Update;

fn line(channel: &str, outstation: &str) -> (Rig, Master) {
    let rig = Rig::start(&format!(
        "channels: [{{ name: c, serial: /no/such/port, retry: {{ min: 1d }}, {channel} }}]
outstations: [{{ name: 'rtu{{n}}', profile: base, channel: c, {outstation} }}]"
    ));
    (rig.clone(), rig.master(1))
}

fn count(rig: &Rig, outstation: u16, value: u32) {
    let update = Update::online(PointId::new(Counter, 0), value.into());
    rig.change(&format!("rtu{outstation}"), |database, now| {
        database.handle_updates(now, [update])
    });
}

#[test]
fn p8_10_2_on_a_shared_line_only_the_addressed_outstation_answers() {
    let (rig, mut master) = line("", "count: 3");
    for address in [11, 10, 12] {
        master.send_to(address, CLASS_0);
        rig.wait(500);
        assert_eq!(
            master
                .frames()
                .iter()
                .map(|frame| frame.source)
                .collect::<Vec<_>>(),
            [address]
        );
    }
    master.send_to(13, CLASS_0);
    master.write(&frame(0x44, 1, 13, &bytes("C0 C0 81 0000")));
    master.send_to(0xFFFF, CLEAR_RESTART);
    master.silent_for(3000);
    assert!(master.ask(EVENTS).has(Iin::BROADCAST));
}

#[test]
fn p8_12_2_an_unsolicited_response_waits_for_a_quiet_line_and_a_random_back_off() {
    let (rig, mut master) = line("", "unsolicited: { mode: forced, null_response: false }");
    let mut waits = Vec::new();
    for value in 1..=8 {
        master.write(&[0]);
        count(&rig, 1, value);
        for _ in 0..50 {
            master.silent_for(20);
            master.write(&[0]);
        }
        let quiet = rig.now();
        let response = (0..200).find_map(|_| master.try_receive()).unwrap();
        waits.push(rig.now() - quiet);
        master.confirm(&response);
    }
    assert!(
        waits.iter().all(|wait| (54..=112).contains(wait)),
        "{waits:?}"
    );
    assert!(waits.iter().any(|wait| *wait != waits[0]), "{waits:?}");
}

#[test]
fn thirty_outstations_take_turns_and_lose_nothing() {
    let (rig, mut master) = line(
        "baud: 9600",
        "count: 30, unsolicited: { mode: forced }, link: { max_frame: 40 }",
    );
    let (mut random, mut made, mut received) = (fastrand::Rng::with_seed(1), [0; 30], [0; 30]);
    let (mut busy_until, mut on_wire, limit) = (0, None::<Response>, rig.now() + 3_600_000);
    while received != [20; 30] {
        let outstation = random.usize(..200);
        if let Some(made) = made.get_mut(outstation).filter(|made| **made < 20) {
            *made += 1;
            count(&rig, outstation as u16 + 1, *made);
        }
        rig.wait(5);
        let (now, frames) = (rig.now(), master.read_frames());
        assert!(now < limit, "an outstation is starved");
        if !frames.is_empty() {
            assert!(
                now >= busy_until && on_wire.is_none(),
                "two stations sent at once"
            );
            assert!(
                frames.iter().all(|frame| frame.source == frames[0].source),
                "frames are interleaved"
            );
            let octets: usize = frames.iter().map(|frame| frame.raw.len()).sum();
            busy_until = now + octets as u64 * 10_000 / 9600;
            on_wire = frames
                .iter()
                .filter_map(|frame| master.reassemble(frame))
                .next();
        }
        // The master hears a response only once it has crossed the wire, and misses one in ten.
        if let Some(response) = on_wire
            .take_if(|_| now >= busy_until)
            .filter(|_| random.usize(..10) > 0)
        {
            let seen = &mut received[usize::from(response.source) - 10];
            for value in response.values().into_iter().map(|value| value as u32) {
                assert!(value <= *seen + 1, "an event was lost");
                *seen = value.max(*seen);
            }
            master.outstation = response.source;
            master.confirm(&response);
        }
    }
}

#[test]
fn confirm_timers_allow_for_the_time_on_the_wire_at_1200_baud() {
    let keys = "application: { confirm: always, confirm_timeout: 1s }, points: { analog_inputs: [{ index: 0-299 }] }";
    let (rig, mut master) = line("baud: 1200", keys);
    let stats = rig.outstation("rtu1").sessions[0].stats.clone();
    let response = master.ask(CLASS_0);
    rig.wait(16_500);
    master.confirm(&response);
    assert_eq!((stats.confirms.get(), stats.confirm_timeouts.get()), (1, 0));
    master.ask(CLASS_0);
    rig.wait(19_000);
    assert_eq!(stats.confirm_timeouts.get(), 1);

    let (rig, mut master) = line(
        "baud: 1200",
        "link: { confirm: always, confirm_timeout: 50ms, retries: 1 }",
    );
    master.send(CLASS_0);
    assert_eq!(master.controls(), [0x40]);
    rig.wait(200);
    assert_eq!(master.link(0x80), [0x73]);
    master.silent_for(2000);
    rig.wait(1000);
    assert_eq!(master.controls(), [0x73]);
}

#[test]
fn a_reply_waits_for_its_delay_and_a_delay_measurement_owns_up_to_it() {
    let (rig, mut master) = line("reply_delay: 40ms", "");
    master.send("17");
    master.silent_for(38);
    rig.wait(2);
    assert_eq!(master.receive().body(), bytes("3402 07 01 2800"));
}

#[test]
fn an_unfinished_frame_is_given_up_after_the_frame_timeout() {
    let (rig, mut master) = line("frame_timeout: 100ms", "");
    for (pause, answered) in [(90, true), (110, false)] {
        let request = master.next_request(EVENTS);
        master.write(&request[..12]);
        rig.wait(pause);
        master.write(&request[12..]);
        assert_eq!(master.try_receive().is_some(), answered);
    }
    assert_eq!(
        rig.channel("c").drops.0[DropReason::IncompleteFrame as usize].get(),
        1
    );
}
