//! Faults on demand.

use super::prelude::*;
use super::rig::single;
use crate::actors::faults::strike;
use crate::outstation::faults::{FaultKind, Mishap};

const READ_TIME: &str = "01 3201 07 01";

fn set(rig: &Rig, json: &str) {
    let outstation = rig.outstation("rtu");
    let switch = outstation.faults.as_ref().unwrap();
    rig.run(switch.set(&outstation, serde_json::from_str(json).unwrap()));
}

fn once(rig: &Rig, mishap: Mishap) {
    rig.run(strike(&rig.outstation("rtu"), mishap, |_| true));
    rig.settle();
}

fn count(rig: &Rig, kind: FaultKind) -> u64 {
    rig.stats(0).faults.get().unwrap().0[kind as usize].get()
}

fn latch() -> String {
    crob(0, 3, 1, 0, 0)
}

fn is_answered(master: &mut Master) -> bool {
    master.send(READ_TIME);
    master.try_receive().is_some()
}

fn fleet(count: usize, faults: &str) -> Rig {
    let yaml = single(&format!("count: {count}, faults: {faults}"));
    Rig::start(&yaml.replace("name: rtu", "name: 'rtu{n}'"))
}

#[test]
fn a_delay_keeps_the_order_and_its_end_lets_everything_go() {
    let (rig, mut master) = Rig::with("faults: { delay: 2s }");
    master.send(READ_TIME);
    master.silent_for(1000);
    master.send(READ_TIME);
    master.silent_for(990);
    rig.wait(20);
    assert_eq!(
        master.receive().control.sequence.next().value(),
        master.sequence
    );
    master.silent_for(100);
    set(&rig, "{}");
    assert_eq!(master.receive().control.sequence.value(), master.sequence);
    assert_eq!(count(&rig, FaultKind::Delay), 2);
}

#[test]
fn a_delay_holds_only_so_much() {
    let (rig, mut master) = Rig::with("faults: { delay: 1h }");
    for _ in 0..100 {
        assert!(master.link(0xC9).is_empty());
    }
    set(&rig, "{}");
    assert_eq!(master.controls().len(), 64);
    assert_eq!(count(&rig, FaultKind::Drop), 36);
}

#[test]
fn a_delayed_response_cannot_pass_for_a_later_one_with_its_number() {
    let (rig, mut master) = Rig::with("faults: { delay: 10s }");
    rig.stir(BinaryInput, [0]);
    for _ in 0..16 {
        master.send(EVENTS);
        rig.wait(100);
    }
    rig.stir(BinaryInput, [1]);
    master.send(EVENTS);
    rig.settle();
    set(&rig, "{}");
    let mut response = master.receive();
    while response.control.sequence.value() != master.sequence {
        response = master.receive();
    }
    assert_eq!(response.indices(), [0, 1]);
}

#[test]
fn what_was_held_for_one_connection_does_not_reach_the_next() {
    let (rig, mut first) = Rig::with("faults: { delay: 2s }");
    assert!(!is_answered(&mut first));
    drop(first);
    rig.settle();
    rig.master(1).silent_for(5000);
}

#[test]
fn a_control_whose_response_was_dropped_acts_once_and_the_link_still_answers() {
    let (rig, mut master) = Rig::with("faults: { drop: 1 }");
    let request = format!("05 {}", latch());
    master.send(&request);
    master.silent_for(1000);
    assert_eq!(master.link(0xC9), [0x0B]);
    set(&rig, "{}");
    assert_eq!(master.repeat(&request).statuses(), [Status::SUCCESS]);
    assert_eq!(rig.operated(), [0]);
}

#[test]
fn a_corrupt_response_differs_only_in_its_crc() {
    let (rig, mut master) = Rig::with("faults: { corrupt: 1 }");
    master.send(EVENTS);
    rig.settle();
    let damaged = master.read();
    let mut sound = frame(0x44, 1, 10, &damaged[10..15]);
    assert_ne!(damaged, sound);
    sound[16] = !sound[16];
    assert_eq!(damaged, sound);
}

#[test]
fn the_second_confirm_of_a_duplicate_releases_nothing() {
    let (rig, mut master) = Rig::with("faults: { duplicate: 1 }");
    rig.stir(BinaryInput, [0]);
    let response = master.ask(EVENTS);
    assert_eq!(master.receive(), response);
    rig.stir(BinaryInput, [1]);
    master.confirm(&response);
    master.confirm(&response);
    assert_eq!(master.ask(EVENTS).indices(), [1]);
}

#[test]
fn the_confirm_of_a_wrong_sequence_number_releases_nothing() {
    let (rig, mut master) = Rig::with("faults: { wrong_sequence: 1 }");
    rig.stir(BinaryInput, [0]);
    master.send(EVENTS);
    let response = master.receive();
    assert_ne!(response.control.sequence.value(), master.sequence);
    master.confirm(&response);
    set(&rig, "{}");
    assert_eq!(master.ask(EVENTS).indices(), [0]);
}

#[test]
fn a_silent_outstation_hears_nothing_and_keeps_its_events() {
    let (rig, mut master) = Rig::with("faults: {}, unsolicited: { mode: enabled }");
    master.subscribe();
    set(&rig, r#"{"silent": true}"#);
    rig.stir(BinaryInput, [3]);
    master.send(&format!("05 {}", latch()));
    master.send_to(0xFFFF, &format!("06 {}", latch()));
    assert!(master.link(0xC9).is_empty());
    master.silent_for(1000);
    set(&rig, "{}");
    rig.wait(5000);
    assert_eq!(master.unsolicited().indices(), [3]);
    assert!(rig.operated().is_empty());
}

#[test]
fn no_mixture_of_faults_loses_an_event() {
    for seed in 0..20 {
        let (rig, mut master) = Rig::with(&format!(
            "faults: {{ delay: {}ms, drop: 0.3, duplicate: 0.3, wrong_sequence: 0.3, seed: {seed} }}",
            seed * seed * 5
        ));
        let mut seen = Vec::new();
        for value in 1..=60 {
            if value == 55 {
                set(&rig, "{}");
            }
            rig.set(Counter, 0, value);
            master.send(EVENTS);
            rig.wait(50);
            while let Some(response) = master.try_receive() {
                if response.control.sequence.value() == master.sequence {
                    seen.extend(response.values());
                    master.confirm(&response);
                }
            }
        }
        let missing = (1..=60).find(|value| !seen.contains(&f64::from(*value)));
        assert_eq!(missing, None, "seed {seed}");
    }
}

#[test]
fn a_run_repeats_and_members_of_a_fleet_differ() {
    let answers = |seed: u64, address: u16| {
        let rig = fleet(2, &format!("{{ drop: 0.5, seed: {seed} }}"));
        let mut master = rig.connect("c", 1, address);
        (0..64)
            .map(|_| is_answered(&mut master))
            .collect::<Vec<_>>()
    };
    let first = answers(1, 10);
    assert!((16..48).contains(&first.iter().filter(|answered| **answered).count()));
    assert_eq!(first, answers(1, 10));
    assert_ne!(first, answers(1, 11));
    assert_ne!(first, answers(2, 10));
}

#[test]
fn faults_can_be_for_one_master() {
    let (rig, mut first) = Rig::with(
        "masters: [{ address: 1 }, { address: 2 }], faults: { silent: true, masters: [2] }",
    );
    assert!(is_answered(&mut first));
    assert!(!is_answered(&mut rig.master(2)));
}

#[test]
fn a_control_that_is_given_a_status_does_not_act() {
    let (rig, mut master) = Rig::with("faults: { control_status: hardware_error }");
    assert_eq!(master.operate(&latch()), Status::HARDWARE_ERROR);
    set(&rig, "{}");
    assert_eq!(
        master.ask(&format!("03 {}", latch())).statuses(),
        [Status::SUCCESS]
    );
    set(&rig, r#"{"control_status": "blocked"}"#);
    assert_eq!(
        master.ask(&format!("04 {}", latch())).statuses(),
        [Status::BLOCKED]
    );
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);
}

#[test]
fn indications_and_a_skew_last_as_long_as_their_fault() {
    let (rig, mut master) = Rig::with("faults: { indications: [device_trouble], clock_skew: -1h }");
    rig.stir(BinaryInput, [0]);
    let faulty = master.ask(EVENTS);
    set(&rig, "{}");
    let sound = master.ask(EVENTS);
    assert!(faulty.has(Iin::DEVICE_TROUBLE) && !sound.has(Iin::DEVICE_TROUBLE));
    assert_eq!(sound.times()[0] - faulty.times()[0], 3_600_000);
}

#[test]
fn a_restart_an_overflow_and_a_disconnect_cost_no_event() {
    let (rig, mut master) = Rig::with("faults: {}");
    master.ask(CLEAR_RESTART);
    rig.stir(BinaryInput, [0]);
    once(&rig, Mishap::Restart);
    assert!(!is_answered(&mut master));
    rig.wait(500);
    assert!(master.ask(READ_TIME).has(Iin::RESTART));
    once(&rig, Mishap::Overflow);
    assert!(master.take(CLASS_0).has(Iin::OVERFLOW));
    assert!(!master.ask(READ_TIME).has(Iin::OVERFLOW));
    once(&rig, Mishap::Disconnect);
    master.read();
    assert!(master.closed);
    assert_eq!(rig.master(1).ask(EVENTS).indices(), [0]);
}

#[test]
fn a_tenth_of_a_fleet_goes_silent_for_a_minute() {
    let rig = fleet(
        50,
        "{ timeline: [{ at: 30s, lasts: 1m, share: 0.1, faults: { silent: true } }] }",
    );
    let mut masters: Vec<_> = (10..60)
        .map(|address| rig.connect("c", 1, address))
        .collect();
    for (wait, expected) in [(29_000, 0), (1000, 5), (59_000, 5), (1000, 0)] {
        rig.wait(wait);
        let answered = masters.iter_mut().map(is_answered);
        assert_eq!(answered.filter(|answered| !answered).count(), expected);
    }
}

#[test]
fn a_mishap_in_a_timeline_happens_once() {
    let (rig, _master) = Rig::with(
        "faults: { timeline: [{ at: 1s, once: restart }, { at: 2s, lasts: 1s, faults: { drop: 1 } }] }",
    );
    rig.wait(900);
    assert_eq!(count(&rig, FaultKind::Restart), 0);
    rig.wait(10_000);
    assert_eq!(count(&rig, FaultKind::Restart), 1);
}

#[test]
fn a_reload_keeps_the_faults_unless_it_changes_their_key() {
    let (rig, mut master) = Rig::with("faults: {}");
    set(&rig, r#"{"silent": true}"#);
    rig.reload(&single("time_sync: at_start, faults: {}"));
    assert!(!is_answered(&mut master));
    rig.reload(&single("time_sync: at_start, faults: { seed: 1 }"));
    master.ask(CLEAR_RESTART);
    set(&rig, r#"{"silent": true}"#);
    rig.reload(&single("time_sync: at_start"));
    assert!(rig.outstation("rtu").faults.is_none());
    assert!(!master.ask(READ_TIME).has(Iin::RESTART));
}

#[test]
fn a_response_that_never_reached_a_serial_line_is_still_retried() {
    let rig = Rig::start(
        "channels: [{ name: c, serial: /no/such/port, retry: { min: 1d } }]
outstations: [{ name: rtu, profile: base, channel: c, faults: { drop: 1 },
                unsolicited: { mode: forced, null_response: false } }]",
    );
    let mut master = rig.master(1);
    rig.stir(BinaryInput, [0]);
    master.silent_for(7000);
    set(&rig, "{}");
    rig.wait(4000);
    assert_eq!(master.unsolicited().indices(), [0]);
}

#[test]
fn the_link_retries_a_confirmed_frame_that_was_dropped() {
    let (rig, mut master) = Rig::with("link: { confirm: always, retries: 1 }, faults: { drop: 1 }");
    rig.stir(BinaryInput, [0]);
    master.send(EVENTS);
    assert_eq!(master.controls(), [0x40], "the reset has no data");
    assert!(master.link(0x80).is_empty());
    set(&rig, "{}");
    rig.wait(2000);
    assert_eq!(master.receive().indices(), [0]);
}
