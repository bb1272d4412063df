//! A disk that fails or hangs, and outstations that leave or change their names.

use futures_util::FutureExt;

use super::devices::Relay;
use super::*;
use crate::actors::points::{self, Wait};
use crate::store::Durability;
use crate::store::{Backend, Batch, Content};
use crate::tests::disk::{Condition, Disk};
use crate::tests::rig::single;

const DAY: u64 = 24 * 3600 * 1000;

fn with_counter_and_output() -> String {
    config(
        RELAY,
        &format!(
            "points: {{ {COUNTER}, binary_outputs: [{{ index: 0, from: {{ source: relay }} }}] }}"
        ),
    )
}

fn stored_names(disk: &Disk) -> Vec<String> {
    let mut names: Vec<_> = disk
        .contents()
        .outstations
        .keys()
        .map(ToString::to_string)
        .collect();
    names.sort();
    names
}

#[test]
fn a_hung_disk_is_a_failing_store_after_five_seconds_holds_up_no_control_and_recovers() {
    let disk = Disk::new();
    let (mut relay, rig, mut master) =
        Relay::started(|| Rig::start_on(&with_counter_and_output(), &disk));
    rig.wait(200);
    disk.set(Condition::Hung);
    relay.count_up();
    for (wait, is_failing) in [(4500, false), (3000, true)] {
        relay.run(&rig, wait);
        assert_eq!(rig.store_is_failing(), is_failing);
        master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
        relay.run(&rig, 10);
        assert_eq!(master.receive().statuses(), [Status::SUCCESS]);
    }
    let update = points::change(
        &rig.outstation("rtu").points,
        Wait::UntilStored,
        Box::new(|_, _| {}),
    );
    assert_eq!(rig.run(update), Ok(Durability::NotStored));
    assert_eq!(
        take_events(&mut master),
        [(1.0, Flags::ONLINE), (1.0, Flags::COMM_LOST)]
    );
    relay.count_up();
    assert_eq!(relay.events, [1, 2]);

    disk.set(Disk::PROMPT);
    relay.run(&rig, 2000);
    assert!(!rig.store_is_failing() && relay.events.is_empty());
    assert_eq!(take_events(&mut master), online([2]));
}

#[test]
fn one_failed_or_slow_write_repeats_no_event_and_loses_no_point() {
    for condition in [
        Condition::Failing,
        Condition::Healthy(std::time::Duration::from_secs(2)),
    ] {
        let disk = Disk::new();
        let (mut relay, rig, master) =
            Relay::started(|| Rig::start_on(&with_counter_and_output(), &disk));
        relay.run(&rig, 200);
        disk.set(condition);
        relay.count_up();
        relay.count_up();
        relay.run(&rig, 300);
        disk.set(Disk::PROMPT);
        assert_eq!(relay.events, [1, 2]);
        relay.count_up();
        relay.run(&rig, 3000);
        assert!(relay.events.is_empty());
        drop((rig, master));
        assert_eq!(
            take_events(&mut Rig::start_on(&with_counter_and_output(), &disk).master(1)),
            online(1..=3)
        );
    }
}

#[test]
fn the_store_recovers_from_a_failed_write_that_removed_an_outstation() {
    let both = config("", "") + "  - { name: other, profile: base, channel: c, address: 11 }";
    let disk = Disk::new();
    let rig = Rig::start_on(&both, &disk);
    let counted = crate::outstation::points::Update::online(PointId::new(Counter, 0), 9.0);
    disk.set(Condition::Failing);
    rig.change("other", move |database, now| {
        database.handle_updates(now, [counted])
    });
    rig.stir(Counter, [0]);
    rig.reload(&config("", ""));
    rig.wait(3000);
    assert!(rig.store_is_failing());
    disk.set(Disk::PROMPT);
    rig.wait(1500);
    assert!(!rig.store_is_failing());
    drop(rig);
    let rig = Rig::start_on(&both, &disk);
    assert_eq!(take_events(&mut rig.master(1)), online([1]));
    assert_eq!(take_events(&mut rig.connect("c", 1, 11)), online([9]));
}

/// A disk on which `rtu` has two events waiting.
fn with_two_events() -> Disk {
    let disk = Disk::new();
    let rig = Rig::start_on(&single(""), &disk);
    rig.stir(Counter, [0, 0]);
    rig.stop();
    disk
}

#[test]
fn a_mistyped_outstations_events_are_kept_for_a_day() {
    for (away, kept) in [(DAY - 1000, &[1, 2][..]), (DAY + 601_000, &[])] {
        let disk = with_two_events();
        let rig = Rig::start_on(&config("", "name: rut"), &disk);
        rig.wait(away);
        assert_eq!(stored_names(&disk).len(), usize::from(!kept.is_empty()));
        let now = rig.now();
        drop(rig);
        let rig = Rig::launch_at(now, &single(""), Some(&disk));
        assert_eq!(take_events(&mut rig.master(1)), online(kept.to_vec()));
    }
}

#[test]
fn an_outstation_that_a_reload_removed_comes_back_with_its_events_and_values() {
    let (rig, _) = Rig::with("");
    rig.stir(Counter, [0, 0]);
    rig.reload(&config("", "name: rut"));
    rig.reload(&single(""));
    assert_eq!(take_events(&mut rig.master(1)), online([1, 2]));
    assert_eq!(rig.value(Counter, 0), 2.0);
}

#[test]
fn renamed_from_carries_the_events_at_a_start_and_in_a_reload() {
    let renamed = config("", "name: new, renamed_from: rtu");
    for is_reload in [false, true] {
        let disk = with_two_events();
        let rig = Rig::start_on(
            &if is_reload {
                single("")
            } else {
                renamed.clone()
            },
            &disk,
        );
        rig.reload(&renamed);
        rig.wait(200);
        assert_eq!(stored_names(&disk), ["new"]);
        drop(rig);
        assert_eq!(
            take_events(&mut Rig::start_on(&renamed, &disk).master(1)),
            online([1, 2])
        );
    }
}

#[test]
fn renamed_from_that_is_added_late_puts_the_old_events_first() {
    let disk = with_two_events();
    let rig = Rig::start_on(&config("", "name: new"), &disk);
    let counted = crate::outstation::points::Update::online(PointId::new(Counter, 0), 9.0);
    rig.change("new", move |database, now| {
        database.handle_updates(now, [counted])
    });
    rig.reload(&config("", "name: new, renamed_from: rtu"));
    rig.stop();
    drop(rig);
    assert_eq!(stored_names(&disk), ["new"]);
    assert_eq!(
        take_events(&mut Rig::start_on(&config("", "name: new"), &disk).master(1)),
        online([1, 2, 9])
    );
}

#[test]
fn a_crash_that_leaves_the_events_under_both_names_repeats_none() {
    let mut disk = with_two_events();
    let stored = disk.contents();
    let copy = Batch {
        sequence: stored.sequence + 1,
        contents: vec![(
            "new".into(),
            Content::Whole(stored.outstations["rtu"].clone()),
        )],
    };
    disk.write(copy).now_or_never().unwrap().unwrap();
    let rig = Rig::start_on(&config("", "name: new, renamed_from: rtu"), &disk);
    assert_eq!(take_events(&mut rig.master(1)), online([1, 2]));
}

#[test]
fn a_disk_that_recovers_during_a_stop_repeats_no_event() {
    let disk = Disk::new();
    let (mut relay, rig, master) =
        Relay::started(|| Rig::start_on(&with_counter_and_output(), &disk));
    relay.run(&rig, 200);
    disk.set(Condition::Failing);
    relay.count_up();
    relay.run(&rig, 300);
    let stopping = rig.begin_stop();
    relay.run(&rig, 500);
    disk.set(Disk::PROMPT);
    relay.run(&rig, 3000);
    assert!(stopping.is_done() && relay.events.is_empty());
    drop((rig, master));
    assert_eq!(
        take_events(&mut Rig::start_on(&with_counter_and_output(), &disk).master(1)),
        online([1])
    );
}

#[test]
fn an_event_that_comes_while_a_stop_waits_for_a_pulse_is_not_repeated() {
    let disk = Disk::new();
    let yaml = config(
        RELAY,
        &format!("points: {{ {COUNTER}, binary_outputs: [{{ index: 0 }}] }}"),
    );
    let (mut relay, rig, mut master) = Relay::started(|| Rig::start_on(&yaml, &disk));
    master.send(&format!("05 {}", crob(0, 1, 1, 700, 0)));
    relay.run(&rig, 200);
    assert_eq!(master.receive().statuses(), [Status::SUCCESS]);
    let stopping = rig.begin_stop();
    relay.run(&rig, 20);
    disk.set(Condition::Failing);
    relay.count_up();
    relay.run(&rig, 700);
    disk.set(Disk::PROMPT);
    relay.run(&rig, 3000);
    assert!(stopping.is_done() && relay.events.is_empty());
    drop((rig, master));
    assert_eq!(
        take_events(&mut Rig::start_on(&yaml, &disk).master(1)),
        online([1])
    );
}
