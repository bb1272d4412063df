//! The history: what it records, and what it outlives.

use super::disk::{Condition, Disk};
use super::prelude::*;
use super::rig::single;
use crate::actors::points::{self, Wait};
use crate::outstation::history::{Entry, History, Occurrence};
use crate::outstation::points::{Database, Update};
use crate::protocol::point::Value;
use crate::protocol::time::Now;
use crate::store::{Backend, Batch, Content, Durability};

const POINTS: &str = "points: {
    counters: [{ index: 0, name: count, value: 0, class: none }],
    analog_inputs: [
      { index: 0, name: volts, unit: V, value: 230, deadband: 2 },
      { index: 1, name: high, calculate: 'volts > 240' }],
    binary_outputs: [{ index: 0, name: breaker, value: false }],
    analog_outputs: [{ index: 0, name: limit, value: 0, scale: 10, max: 5 }] }";

fn keeping(capacity: usize) -> String {
    single(&format!("history: {{ capacity: {capacity} }}, {POINTS}"))
}

fn renamed(yaml: &str, keys: &str) -> String {
    yaml.replace("name: rtu,", keys)
}

fn entries(rig: &Rig) -> Vec<Entry> {
    let history = rig.inspect(|database| database.history().cloned());
    history.iter().flat_map(History::entries).cloned().collect()
}

fn story(rig: &Rig) -> Vec<String> {
    let tell = |entry: Entry| {
        let what = match entry.occurrence {
            Occurrence::Change(reading) => reading.value.number().to_string(),
            Occurrence::Force(reading) => format!("forced {}", reading.value.number()),
            Occurrence::Release(reading) => format!("released {}", reading.value.number()),
            Occurrence::Control(record, _) => record.status.to_string(),
        };
        format!("{} {what}", entry.subject.name.as_deref().unwrap_or("?"))
    };
    entries(rig).into_iter().map(tell).collect()
}

fn counts(values: impl IntoIterator<Item = u32>) -> Vec<String> {
    let tell = |value| format!("count {value}");
    values.into_iter().map(tell).collect()
}

/// Counts up in one update, and says whether that was acknowledged.
fn count(rig: &Rig, name: &str, values: impl IntoIterator<Item = u32>) -> Durability {
    let update = |value: u32| Update::online(PointId::new(Counter, 0), value.into());
    let updates: Vec<_> = values.into_iter().map(update).collect();
    let work = |database: &mut Database, now: Now| database.handle_updates(now, updates);
    let points = &rig.outstation(name).points;
    rig.run(points::change(points, Wait::UntilStored, Box::new(work)))
        .unwrap()
}

fn force_volts(rig: &Rig, value: Option<f64>) {
    rig.change("rtu", move |database, now| {
        database.handle_force(now, PointId::new(AnalogInput, 0), value.map(Value::Number));
    });
}

/// One entry of each sort.
fn live_a_little(rig: &Rig) {
    let mut master = rig.master(1);
    rig.set(AnalogInput, 0, 231);
    rig.set(AnalogInput, 0, 235);
    rig.set(Counter, 0, 1);
    master.operate(&crob(0, 0x41, 1, 100, 20));
    master.operate("2902 17 01 00 6400 00");
    master.operate(&crob(7, 3, 1, 0, 0));
    force_volts(rig, Some(250.0));
    force_volts(rig, None);
    force_volts(rig, None);
    master.take_all(EVENTS);
}

#[test]
fn changes_controls_and_forces_are_recorded_in_order_and_outlive_confirms() {
    let rig = Rig::start(&keeping(100));
    live_a_little(&rig);
    assert_eq!(
        story(&rig),
        [
            "volts 235",
            "count 1",
            "breaker success",
            "breaker 1",
            "limit out_of_range",
            "? not_supported",
            "volts forced 250",
            "high 1",
            "volts released 235",
            "high 0",
        ]
    );
}

#[test]
fn a_cold_restart_records_what_it_resets() {
    let rig = Rig::start(&keeping(100));
    rig.set(AnalogInput, 0, 250);
    rig.master(1).ask("0D");
    assert_eq!(story(&rig), ["volts 250", "high 1", "volts 230", "high 0"]);
}

#[test]
fn every_sort_of_entry_comes_back_from_the_disk_as_it_was() {
    let disk = Disk::new();
    let rig = Rig::start_on(&keeping(100), &disk);
    live_a_little(&rig);
    rig.wait(200);
    let before = entries(&rig);
    drop(rig);
    assert_eq!(before.len(), 10);
    assert_eq!(entries(&Rig::start_on(&keeping(100), &disk)), before);
}

#[test]
fn the_oldest_entries_are_dropped_in_memory_and_on_disk_a_row_at_a_time() {
    let disk = Disk::new();
    let rig = Rig::start_on(&keeping(300), &disk);
    count(&rig, "rtu", 1..=1000);
    let written = disk.rows_written();
    count(&rig, "rtu", [1001]);
    // The journal's number, the point, the new entry and the oldest.
    assert_eq!(disk.rows_written() - written, 4);
    assert_eq!(story(&rig), counts(702..=1001));
    drop(rig);
    let rig = Rig::start_on(&keeping(1000), &disk);
    count(&rig, "rtu", [1002]);
    assert_eq!(story(&rig), counts(702..=1002));
}

#[test]
fn a_reload_keeps_what_fits_under_the_names_that_it_had() {
    let rig = Rig::start(&keeping(5));
    count(&rig, "rtu", 1..=5);
    rig.reload(&keeping(2));
    rig.reload(&keeping(5).replace("name: count", "name: energy"));
    count(&rig, "rtu", [6]);
    rig.reload(&keeping(5).replace("index: 0, name: count", "index: 1"));
    assert_eq!(story(&rig), ["count 4", "count 5", "energy 6"]);
}

#[test]
fn a_control_that_waits_through_a_reload_is_recorded_for_the_output_that_it_was_sent_to() {
    let yaml = keeping(5).replace("name: breaker", "approval: http, name: breaker");
    let rig = Rig::start(&yaml);
    let _program = rig.watch_as_program();
    let mut master = rig.master(1);
    master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
    rig.settle();
    rig.reload(&yaml.replace("breaker", "pump"));
    assert_eq!(story(&rig), ["breaker cancelled"]);
}

#[test]
fn without_the_key_none_is_kept_and_a_stored_one_is_discarded() {
    let disk = Disk::new();
    let rig = Rig::start_on(&keeping(5), &disk);
    count(&rig, "rtu", [1]);
    drop(rig);
    let rig = Rig::start_on(&single(POINTS), &disk);
    count(&rig, "rtu", [2]);
    assert!(rig.inspect(|database| database.history().is_none()));
    let stored = &disk.contents().outstations["rtu"];
    assert_eq!(stored.points.history.entries, []);
}

#[test]
fn what_a_failing_disk_missed_is_written_once_it_mends() {
    let disk = Disk::new();
    let rig = Rig::start_on(&keeping(5), &disk);
    count(&rig, "rtu", [1]);
    disk.set(Condition::Failing);
    assert_eq!(count(&rig, "rtu", [2]), Durability::NotStored);
    rig.set(Counter, 0, 3);
    disk.set(Disk::PROMPT);
    rig.wait(2000);
    assert_eq!(count(&rig, "rtu", [4]), Durability::Stored);
    drop(rig);
    assert_eq!(story(&Rig::start_on(&keeping(5), &disk)), counts(1..=4));
}

#[test]
fn a_history_follows_a_new_name_and_goes_ahead_of_that_names_own() {
    let disk = Disk::new();
    let rig = Rig::start_on(&renamed(&keeping(9), "name: first,"), &disk);
    count(&rig, "first", [1]);
    rig.reload(&renamed(&keeping(9), "name: second, renamed_from: first,"));
    count(&rig, "second", [2]);
    drop(rig);
    let rig = Rig::start_on(&keeping(9), &disk);
    count(&rig, "rtu", [3]);
    let heir = renamed(&keeping(9), "name: rtu, renamed_from: second,");
    rig.reload(&heir);
    count(&rig, "rtu", [4]);
    drop(rig);
    assert_eq!(story(&Rig::start_on(&heir, &disk)), counts(1..=4));
}

#[test]
fn a_renaming_that_a_crash_left_half_done_repeats_no_entry() {
    let mut disk = Disk::new();
    let rig = Rig::start_on(&keeping(9), &disk);
    count(&rig, "rtu", [1, 2]);
    let copy = disk.contents().outstations.remove("rtu").unwrap();
    count(&rig, "rtu", [3]);
    let batch = Batch {
        sequence: 100,
        contents: vec![("old".into(), Content::Whole(copy))],
    };
    rig.run(disk.write(batch)).unwrap();
    drop(rig);
    let heir = renamed(&keeping(9), "name: rtu, renamed_from: old,");
    assert_eq!(story(&Rig::start_on(&heir, &disk)), counts(1..=3));
}
