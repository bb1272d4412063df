//! No event is lost or repeated by a reload or a stop.

use super::devices::Relay;
use super::*;
use crate::outstation::points::Update;
use crate::protocol::point::Value;
use crate::tests::disk::{Condition, Disk};
use crate::tests::rig::single;

fn two_channels(masters: &str) -> String {
    format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0' }}, {{ name: backup, listen: 'tcp://127.0.0.2:0' }}]
outstations: [{{ name: rtu, profile: base, channel: c, masters: [{masters}] }}]"
    )
}

#[test]
fn a_backup_masters_events_stay_its_own_when_the_first_entry_goes_or_moves() {
    let both = two_channels("{ address: 1 }, { address: 1, channel: backup }");
    for masters in [
        "{ address: 1, channel: backup }",
        "{ address: 1, channel: backup }, { address: 1 }",
    ] {
        for is_restart in [false, true] {
            let disk = Disk::new();
            let mut rig = Rig::start_on(&both, &disk);
            rig.stir(Counter, [0; 5]);
            rig.master(1).take(EVENTS);
            if is_restart {
                rig.stop();
                drop(rig);
                rig = Rig::start_on(&two_channels(masters), &disk);
            } else {
                rig.reload(&two_channels(masters));
            }
            assert_eq!(
                take_events(&mut rig.connect("backup", 1, 10)),
                online(1..=5)
            );
            rig.reload(&both);
            assert!(rig.master(1).take(EVENTS).is_null());
        }
    }
}

#[test]
fn a_master_that_was_left_out_gets_its_events_back_and_is_told_of_those_it_missed() {
    for has_missed in [false, true] {
        let (rig, _) = Rig::with("");
        rig.stir(Counter, [0, 0]);
        rig.reload(&single("masters: [{ address: 11 }]"));
        rig.stir(Counter, vec![0; has_missed.into()]);
        rig.reload(&single(""));
        let response = rig.master(1).take(EVENTS);
        assert_eq!(response.values(), [1.0, 2.0]);
        assert_eq!(response.has(Iin::OVERFLOW), has_missed);
    }
}

#[test]
fn reloads_that_add_and_remove_a_neighbour_repeat_no_event_and_drop_no_connection() {
    let points = format!("points: {{ {COUNTER} }}");
    let alone = config(RELAY, &points);
    let with_neighbour =
        format!("{alone}  - {{ name: other, profile: base, channel: c, address: 11, {points} }}");
    let disk = Disk::new();
    disk.set(Condition::Healthy(std::time::Duration::from_millis(20)));
    let (mut relay, rig, mut master) = Relay::started(|| Rig::start_on(&alone, &disk));
    for round in 0..40 {
        relay.count_up();
        relay.run(&rig, 3 + round % 7 * 5);
        rig.reload(if round % 2 == 0 {
            &with_neighbour
        } else {
            &alone
        });
    }
    relay.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online(1..=40));
    assert_eq!(relay.connections(), 1);
    assert!(relay.events.is_empty());
}

#[test]
fn a_link_that_is_cut_before_the_confirm_repeats_no_event() {
    let disk = Disk::new();
    let yaml = config(RELAY, &format!("points: {{ {COUNTER} }}"));
    let (mut relay, rig, mut master) = Relay::started(|| Rig::start_on(&yaml, &disk));
    disk.set(Condition::Hung);
    relay.count_up();
    relay.count_up();
    relay.run(&rig, 300);
    relay.cut_link();
    disk.set(Disk::PROMPT);
    relay.count_up();
    relay.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online([1, 2, 3]));
}

#[test]
fn a_confirm_counts_after_a_reload_of_its_outstation() {
    let (rig, mut master) = Rig::with("");
    rig.stir(Counter, [0]);
    let sent = master.ask(EVENTS);
    rig.reload(&single("time_sync: 1h"));
    rig.wait(100);
    master.confirm(&sent);
    assert!(master.ask(EVENTS).is_null());

    rig.reload(&single("unsolicited: { mode: enabled }"));
    master.subscribe();
    rig.stir(Counter, [0]);
    let sent = master.unsolicited();
    rig.reload(&single("unsolicited: { mode: enabled }, time_sync: 1h"));
    rig.wait(100);
    master.confirm(&sent);
    assert!(master.unsolicited().has(Iin::RESTART));
    assert!(master.ask(EVENTS).is_null());
}

#[test]
fn a_stop_waits_for_a_confirm_within_its_five_seconds() {
    for (is_confirmed, left) in [(true, &[][..]), (false, &[1])] {
        let disk = Disk::new();
        let rig = Rig::start_on(&single(""), &disk);
        let mut master = rig.master(1);
        rig.stir(Counter, [0]);
        let sent = master.ask(EVENTS);
        let stopping = rig.begin_stop();
        rig.wait(1000);
        assert!(!stopping.is_done());
        if is_confirmed {
            master.confirm(&sent);
        }
        rig.wait(if is_confirmed { 100 } else { 3900 });
        assert!(stopping.is_done());
        drop((rig, master));
        assert_eq!(
            take_events(&mut Rig::start_on(&single(""), &disk).master(1)),
            online(left.to_vec())
        );
    }
}

#[test]
fn a_stop_confirms_the_events_that_it_has_taken_from_a_device() {
    let disk = Disk::new();
    let yaml = config(RELAY, &format!("points: {{ {COUNTER} }}"));
    let (mut relay, rig, _) = Relay::started(|| Rig::start_on(&yaml, &disk));
    disk.set(Condition::Healthy(std::time::Duration::from_millis(500)));
    relay.count_up();
    relay.run(&rig, 300);
    let stopping = rig.begin_stop();
    assert_eq!(relay.events, [1]);
    relay.run(&rig, 3000);
    assert!(stopping.is_done() && relay.events.is_empty());
}

#[test]
fn text_that_no_longer_fits_a_fragment_is_cut_to_fit_and_blocks_nothing() {
    let terminal = "terminals: [{ index: 0, connect: 'tcp://nowhere.test' }]";
    let (rig, mut master) = Rig::with(terminal);
    let text: Vec<u8> = (0..=254).collect();
    for piece in [&text[..], b"end"] {
        let value = Some(Value::Octets(piece.into()));
        rig.update([Update {
            value,
            ..Update::online(PointId::new(Terminal, 0), 0.0)
        }]);
    }
    rig.stir(Counter, [0]);
    rig.reload(&single(&format!(
        "{terminal}, application: {{ max_response: 100 }}"
    )));
    let mut received = Vec::new();
    let mut counts = Vec::new();
    for event in master
        .take_all(EVENTS)
        .iter()
        .flat_map(Response::measurements)
    {
        match event.value {
            Value::Octets(octets) => received.extend_from_slice(&octets),
            Value::Number(count) => counts.push(count),
        }
    }
    assert_eq!(received, [&text[..], b"end"].concat());
    assert_eq!(counts, [1.0]);
}
