//! Calculated points: their values, quality and events, through every change of life.

use std::path::Path;

use super::disk::Disk;
use super::prelude::*;
use super::rig::{plan, single};
use crate::config;
use crate::outstation::points::Update;
use crate::protocol::point::Value;
use crate::protocol::time::{Stamp, Timestamp};

const A: PointId = id(BinaryInput, 0);
const B: PointId = id(BinaryInput, 1);
const SAFE: PointId = id(BinaryInput, 2);
const P: PointId = id(AnalogInput, 0);
const RESULT: PointId = id(AnalogInput, 1);
const ONLINE: Flags = Flags::ONLINE;
const OFFLINE: Flags = Flags(0);

const fn id(kind: Kind, index: u16) -> PointId {
    PointId { kind, index }
}

/// Only `safe` and `result` have events. `result` has these keys.
fn site(result: &str) -> String {
    single(&format!(
        "points: {{
           binary_inputs: [
             {{ index: 0, name: a, value: false, class: none }},
             {{ index: 1, name: b, value: false, class: none }},
             {{ index: 2, name: safe, calculate: 'a && !b' }}],
           double_bit_inputs: [{{ index: 0, name: position, value: 'on', class: none }}],
           analog_inputs: [
             {{ index: 0, name: p, value: 10, class: none }},
             {{ index: 1, name: result, {result} }}] }}"
    ))
}

fn calculating(expression: &str) -> String {
    site(&format!("calculate: '{expression}'"))
}

fn shown(rig: &Rig, id: PointId) -> (f64, Flags) {
    let reading = rig.inspect(move |database| database.reading(id).unwrap());
    (reading.value.number(), reading.flags)
}

fn events(rig: &Rig) -> Vec<(f64, Flags)> {
    let fragments = rig.master(1).take_all(EVENTS);
    let events = fragments.iter().flat_map(Response::measurements);
    events
        .map(|event| (event.value.number(), event.flags))
        .collect()
}

fn flagged(id: PointId, value: f64, flags: Flags) -> Update {
    Update {
        flags,
        ..Update::online(id, value)
    }
}

fn event_at(id: PointId, value: f64, millis: u64) -> Update {
    Update {
        stamp: Some(Stamp::supplied(Timestamp::from_millis(millis))),
        is_event: true,
        ..Update::online(id, value)
    }
}

fn force(rig: &Rig, id: PointId, value: Option<f64>) {
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, value.map(Value::Number));
    });
}

#[test]
fn a_calculation_starts_right_with_no_event_and_follows_its_inputs() {
    let rig = Rig::start(&calculating("p * 2 + 1"));
    assert_eq!(rig.master(1).ask("01 1E0006").values(), [10.0, 21.0]);
    assert_eq!(events(&rig), []);
    rig.set(AnalogInput, 0, 4);
    rig.set(BinaryInput, 0, 1);
    assert_eq!(events(&rig), [(9.0, ONLINE), (1.0, ONLINE)]);
}

#[test]
fn each_change_in_one_delivery_gives_an_event_with_the_inputs_time() {
    let rig = Rig::start(&calculating("p"));
    rig.update([(1.0, 1000), (0.0, 1020), (1.0, 1040)].map(|(on, at)| event_at(A, on, at)));
    let response = rig.master(1).take(EVENTS);
    assert_eq!(response.values(), [1.0, 0.0, 1.0]);
    assert_eq!(response.times(), [1000, 1020, 1040]);
    rig.update([0.0, 1.0, 0.0].map(|on| Update::online(A, on)));
    assert_eq!(events(&rig), [(0.0, ONLINE), (1.0, ONLINE), (0.0, ONLINE)]);
}

#[test]
fn inputs_that_change_together_show_no_mixture_of_old_and_new() {
    let rig = Rig::start(&calculating("p"));
    rig.update([Update::online(A, 1.0), Update::online(B, 1.0)]);
    rig.update([event_at(B, 0.0, 1000), event_at(A, 0.0, 1000)]);
    assert_eq!(events(&rig), []);
    rig.update([event_at(A, 1.0, 2000), event_at(B, 1.0, 2001)]);
    assert_eq!(rig.master(1).take(EVENTS).times(), [2000, 2001]);
}

#[test]
fn two_paths_from_one_input_make_no_glitch() {
    let (rig, _) = Rig::with(
        "points: { analog_inputs: [
           { index: 0, calculate: 'twice - 2 * p' },
           { index: 1, name: twice, calculate: 'same + same', class: none },
           { index: 2, name: same, calculate: p, class: none },
           { index: 3, name: p, value: 1, class: none }] }",
    );
    rig.set(AnalogInput, 3, 8);
    assert_eq!(rig.value(AnalogInput, 1), 16.0);
    assert_eq!(events(&rig), []);
}

#[test]
fn a_calculation_has_the_worst_quality_of_its_inputs() {
    let rig = Rig::start(&calculating("p + a"));
    let chatter = Flags::from_name(BinaryInput, "chatter_filter").unwrap();
    let over_range = ONLINE | Flags::OVER_RANGE;
    for (of_p, of_a, expected) in [
        (Flags::COMM_LOST, ONLINE, Flags::COMM_LOST),
        (ONLINE, OFFLINE, OFFLINE),
        (
            Flags::RESTART,
            Flags::COMM_LOST,
            Flags::RESTART | Flags::COMM_LOST,
        ),
        (over_range, ONLINE, over_range),
        (ONLINE, ONLINE | chatter, OFFLINE),
        (ONLINE, ONLINE, ONLINE),
    ] {
        rig.update([flagged(P, 10.0, of_p), flagged(A, 1.0, of_a)]);
        assert_eq!(shown(&rig, RESULT), (11.0, expected));
    }
}

#[test]
fn with_no_result_a_point_keeps_its_value_and_is_not_online() {
    let rig = Rig::start(&calculating("100 / p + !position"));
    let failed = (10.0, Flags::REFERENCE_ERROR);
    for (kind, value, expected) in [
        (AnalogInput, 0, failed),
        (AnalogInput, 10, (10.0, ONLINE)),
        (DoubleBitInput, 0, failed),
        (DoubleBitInput, 3, failed),
        (DoubleBitInput, 1, (11.0, ONLINE)),
    ] {
        rig.set(kind, 0, value);
        assert_eq!(shown(&rig, RESULT), expected);
    }
}

#[test]
fn a_force_passes_through_and_a_forced_calculation_keeps_up_unseen() {
    let rig = Rig::start(&calculating("p + safe"));
    let forced = ONLINE | Flags::LOCAL_FORCED;
    force(&rig, P, Some(50.0));
    rig.set(AnalogInput, 0, 20);
    assert_eq!(shown(&rig, RESULT), (50.0, forced));
    force(&rig, P, None);
    assert_eq!(shown(&rig, RESULT), (20.0, ONLINE));
    force(&rig, SAFE, Some(0.0));
    rig.set(BinaryInput, 0, 1);
    assert_eq!(shown(&rig, RESULT), (20.0, forced));
    force(&rig, SAFE, None);
    assert_eq!(shown(&rig, RESULT), (21.0, ONLINE));
}

#[test]
fn neither_an_update_nor_a_clear_moves_a_calculated_point() {
    let (rig, mut master) = Rig::with(
        "points: { counters: [
           { index: 0, name: count, value: 70 },
           { index: 1, calculate: 'count * 2', rollover: 100 }] }",
    );
    rig.set(Counter, 1, 5);
    assert_eq!(
        master.ask("09 1400 00 01 01").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(rig.value(Counter, 1), 40.0);
    master.ask("09 1400 00 00 00");
    assert_eq!(rig.value(Counter, 1), 0.0);
}

#[test]
fn a_reload_that_changes_adds_or_removes_an_expression_leaves_the_point_right() {
    let rig = Rig::start(&calculating("p + 1"));
    rig.set(AnalogInput, 0, 20);
    rig.reload(&calculating("p + 2"));
    rig.reload(&site("calculate: 'p+2', unit: V"));
    rig.reload(&site(""));
    rig.reload(&calculating("p + 3"));
    assert_eq!(
        events(&rig),
        [
            (21.0, ONLINE),
            (22.0, ONLINE),
            (22.0, Flags::RESTART),
            (23.0, ONLINE)
        ]
    );
}

#[test]
fn a_restart_recalculates_from_what_was_stored() {
    let disk = Disk::new();
    let rig = Rig::start_on(&calculating("p + 1"), &disk);
    rig.set(AnalogInput, 0, 20);
    force(&rig, A, Some(1.0));
    assert_eq!(events(&rig).len(), 2);
    rig.wait(200);
    drop(rig);
    for (yaml, expected, new_events) in [
        // The force has ended with the process.
        (calculating("p + 1"), (21.0, ONLINE), vec![(0.0, ONLINE)]),
        (calculating("p + 2"), (22.0, ONLINE), vec![(22.0, ONLINE)]),
        (site(""), (0.0, Flags::RESTART), vec![]),
    ] {
        let rig = Rig::start_on(&yaml, &disk);
        assert_eq!(shown(&rig, RESULT), expected);
        assert_eq!(events(&rig), new_events);
        rig.stop();
    }
}

/// `p` is bound to a register of a meter that never answers, so only the test gives it values.
fn metered(register: u16, expression: &str) -> String {
    let from = format!("name: p, from: {{ source: meter, holding: {register} }}");
    let outstations = calculating(expression).replace("name: p, value: 10", &from);
    format!("sources: [{{ name: meter, modbus: 'tcp://meter.test' }}]\n{outstations}")
}

#[test]
fn a_sourced_input_that_is_rebound_or_restored_leaves_its_calculation_comm_lost() {
    let disk = Disk::new();
    let rig = Rig::start_on(&metered(0, "p + 1"), &disk);
    rig.wait(5000);
    rig.set(AnalogInput, 0, 20);
    assert_eq!(events(&rig).last(), Some(&(21.0, ONLINE)));
    // The new expression is never shown as good with the old register's value.
    rig.reload(&metered(1, "p + 2"));
    assert_eq!(events(&rig), [(22.0, Flags::COMM_LOST)]);
    rig.set(AnalogInput, 0, 30);
    assert_eq!(events(&rig), [(32.0, ONLINE)]);
    rig.stop();
    drop(rig);
    let rig = Rig::start_on(&metered(1, "p + 2"), &disk);
    assert_eq!(shown(&rig, RESULT), (32.0, Flags::COMM_LOST));
    assert_eq!(events(&rig), []);
}

#[test]
fn a_cold_restart_recalculates_from_the_initial_values_with_no_event() {
    let rig = Rig::start(&calculating("p + 1"));
    rig.set(AnalogInput, 0, 20);
    force(&rig, RESULT, Some(5.0));
    assert_eq!(events(&rig).len(), 2);
    rig.master(1).ask("0D");
    rig.wait(3000);
    assert_eq!(shown(&rig, RESULT), (11.0, ONLINE));
    assert_eq!(events(&rig), []);
}

#[test]
fn simulated_inputs_pulses_and_followers_drive_calculations() {
    let (rig, mut master) = Rig::with(
        "points: {
           binary_outputs: [{ index: 0, name: coil, value: false }],
           binary_inputs: [
             { index: 0, name: contact, value: false, class: none, follows: { output: 0, delay: 30ms } },
             { index: 1, calculate: 'coil != contact' }],
           analog_inputs: [
             { index: 0, name: ramp, simulate: { ramp: { rate: 1, min: 5 } } },
             { index: 1, calculate: 'ramp * 2' }] }",
    );
    assert_eq!(shown(&rig, RESULT), (10.0, ONLINE));
    let start = rig.now();
    master.operate(&crob(0, 1, 1, 100, 0));
    rig.wait(200);
    let response = master.take("01 020006");
    assert_eq!(response.values(), [1.0, 0.0, 1.0, 0.0]);
    assert_eq!(response.times(), [0, 30, 100, 130].map(|ms| start + ms));
    rig.wait(1000);
    assert_eq!(rig.value(AnalogInput, 1), 14.0);
}

#[test]
fn a_long_chain_is_calculated_and_a_long_cycle_is_told() {
    const LENGTH: u16 = 10_000;
    let chain = |last: &str| {
        let link = |n| format!("{{ index: {n}, name: x{n}, calculate: x{} + 1 }},", n + 1);
        let links: String = (0..LENGTH).map(link).collect();
        format!(
            "points: {{ analog_inputs: [{links} {{ index: {LENGTH}, name: x{LENGTH}, {last} }}] }}"
        )
    };
    let (rig, _) = Rig::with(&chain("value: 0"));
    rig.set(AnalogInput, LENGTH, 7);
    assert_eq!(rig.value(AnalogInput, 0), 10_007.0);
    let [error] = errors(&chain("calculate: x0")).try_into().unwrap();
    assert!(error.contains("x6 -> x7 -> ... -> x0"), "{error}");
}

#[test]
fn each_member_of_a_fleet_and_each_index_of_a_range_has_its_own_expression() {
    let yaml = single(
        "count: 2, points: { analog_inputs: [
           { index: 0-1, name: 'raw{i}', value: 5 },
           { index: 2-3, calculate: 'raw1 * {i} + {n}' }] }",
    );
    let plan = plan(&yaml.replace("name: rtu", "name: 'rtu{n}'"));
    let results = plan.outstations.iter().map(|outstation| {
        let database = outstation.database();
        [2, 3].map(|index| database.actual(id(AnalogInput, index)).unwrap())
    });
    assert_eq!(Vec::from_iter(results), [[11.0, 16.0], [12.0, 17.0]]);
}

fn errors(keys: &str) -> Vec<String> {
    let yaml = single(keys).replace("profile: base", "address: 10, masters: [{ address: 1 }]");
    let problems = config::parse(&yaml, "a.yaml", Path::new("")).plan;
    let problems = problems.err().unwrap_or_default();
    problems.into_iter().map(|error| error.message).collect()
}

#[test]
fn a_wrong_expression_is_refused_with_its_cause() {
    for (list, keys, cause) in [
        (
            "counters",
            "calculate: voltge",
            "no point is named \"voltge\"; did you mean `voltage`?",
        ),
        ("counters", "calculate: x + 1", "in the cycle x -> x;"),
        (
            "counters",
            "calculate: y }, { index: 1, name: y, calculate: x",
            "x -> y -> x;",
        ),
        ("counters", "calculate: label", "is an octet string"),
        ("counters", "calculate: voltage +", "found the end"),
        (
            "counters",
            "interlock: voltage",
            "does not apply to counters",
        ),
        (
            "counters",
            "calculate: 1, simulate: { ramp: { rate: 1 } }",
            "cannot go with `simulate`",
        ),
        (
            "binary_outputs",
            "calculate: voltage",
            "does not apply to binary_outputs",
        ),
        (
            "binary_outputs",
            "interlock: voltge",
            "did you mean `voltage`?",
        ),
        ("binary_outputs", "interlock: ''", "found the end"),
        (
            "binary_outputs",
            "interlock: null",
            "the expression is missing",
        ),
        (
            "binary_outputs",
            "interlock: !voltage && voltage",
            "starts with !",
        ),
        ("binary_outputs", "interlock: ! voltage", "starts with !"),
    ] {
        let told = errors(&format!(
            "points: {{ analog_inputs: [{{ index: 0, name: voltage }}],
               octet_strings: [{{ index: 0, name: label }}],
               {list}: [{{ index: 0, name: x, {keys} }}] }}"
        ));
        assert!(
            told.len() == 1 && told[0].contains(cause),
            "{keys}: {told:?}"
        );
    }
}
