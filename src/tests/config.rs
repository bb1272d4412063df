//! Configurations: defaults, fleets and profiles, and what is said about a wrong one.

use std::path::Path;
use std::time::Duration;

use super::rig::{plan, single};
use crate::config;

fn errors(yaml: &str) -> Vec<String> {
    config::parse(yaml, "a.yaml", Path::new(""))
        .plan
        .unwrap_err()
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn every_error_is_told_at_once_with_its_line_key_and_remedy() {
    let told = errors(
        "threds: 2
channels:
  - { name: c, listen: 'tcp://127.0.0.1:99999' }
outstations:
  - name: rtu
    address: 65520
    channel: d
    masters: [{ address: 1 }]
    link: { confirm: sometimes, confirm_timeout: 2 }
    points:
      binary_inputs:
        - { index: 0-3, deadband: 1 }
        - { index: 3, static: g30v1 }
        - { index: 2 }
",
    );
    assert_eq!(
        told,
        [
            "a.yaml:1: threds: unknown key; did you mean `threads`?",
            "a.yaml:3: channels[0].listen: \"99999\" is not a port; use 0 to 65535",
            "a.yaml:6: outstations[0].address: 65520 is not an address; use 0 to 65519",
            "a.yaml:7: outstations[0].channel: no channel is named \"d\"; use one of c",
            "a.yaml:9: outstations[0].link.confirm: \"sometimes\" is not a choice here; use one of never, multi_frame, always",
            "a.yaml:9: outstations[0].link.confirm_timeout: \"2\" is not a duration; write a number and a unit, such as 500ms, 5s or 10m",
            "a.yaml:12: outstations[0].points.binary_inputs[0].deadband: this does not apply to binary_inputs; remove it",
            "a.yaml:13: outstations[0].points.binary_inputs[1].static: g30v1 is for analog input data; use one of g1v1, g1v2",
            "a.yaml:14: outstations[0].points.binary_inputs[2].index: binary_input 2 is defined twice; remove one, or change its index",
        ]
    );
}

#[test]
fn each_contradiction_and_each_limit_is_refused_with_its_cause() {
    const TWO: &str = "channels: [{ name: 'c{n}', count: 3, listen: 'tcp://127.0.0.1:0' }]\n";
    const RTU: &str = "address: 10, channel: c1, masters: [{ address: 1 }]";
    let nine: Vec<_> = (1..=9)
        .map(|address| format!("{{ address: {address} }}"))
        .collect();
    let doubling: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [*a{m}, *a{m}]\n", m = n - 1))
        .collect();
    for (yaml, cause) in [
        (format!("outstations: [{{ name: a, {RTU} }}, {{ name: b, {RTU} }}]"), "also has address 10"),
        (format!("outstations: [{{ name: a, count: 2, {RTU} }}]"), "put {n} in it"),
        (format!("outstations: [{{ name: a, {RTU}, address: 11 }}]"), "duplicate"),
        (format!("outstations: [{{ name: 'a{{n}}', count: 500001, {RTU} }}]"), "use 1 to 500000"),
        (format!("outstations: [{{ name: 'a{{n}}', count: 65519, {RTU} }}]"), "run past 65519"),
        (format!("outstations: [{{ name: a, address: 1, channel: c1, masters: [{}] }}]", nine.join(",")), "1 to 8 masters"),
        (format!("outstations: [{{ name: 'a{{n}}', count: 2, profile: zmp8800, {RTU} }}]"), "switches channel \"c1\" to Modbus"),
        (format!("outstations: [{{ name: 'a{{n}}', count: 9999, {RTU}, points: {{ counters: [{{ index: 0-65535 }}] }} }}]"), "limit of 200000000"),
        (format!("outstations: [{{ name: a, {RTU}, profile: p }}]\nprofiles: {{ p: {{ profile: p }} }}"), "in a circle"),
        (format!("outstations: [{{ name: a, {RTU} }}]\nhttp: {{ listen: '0.0.0.0:1' }}"), "needs a token"),
        (format!("outstations: [{{ name: a, {RTU} }}]\nroutes: [{{ from: c1, to: c2, outstations: 5-15 }}]"), "overlaps outstation \"a\""),
        ("routes: [{ from: c1, to: c2, outstations: 1-5 }, { from: c1, to: c3, outstations: 5 }]".into(), "overlaps the route"),
        ("routes: [{ from: c1, to: c2, outstations: 4 }, { from: c2, to: c3, outstations: 1-9 }, { from: c3, to: c1, outstations: 4 }]".into(), "loop"),
        (format!("outstations: [{{ name: a, {RTU}, points: {{ binary_outputs: [{{ index: 0, action: switch_to_modbus }}] }} }}]"), "direct_no_ack"),
        (format!("a0: &a0 x\n{doubling}"), "expands past the limit"),
        ("outstations:\n\t- name: a".into(), "not tabs"),
        (String::new(), "nothing to serve"),
    ] {
        let told = errors(&format!("{TWO}{yaml}"));
        assert!(told.len() == 1 && told[0].contains(cause), "{cause}: {told:#?}");
    }
}

#[test]
fn a_fleet_raises_its_ports_and_addresses_and_shares_its_points() {
    let plan = plan(
        "channels: [{ name: 'c{n}', count: 3, listen: 'tcp://127.0.0.1:30000' }]
sources: [{ name: 's{n}', count: 3, modbus: 'tcp://127.0.0.1:1502' }]
outstations:
  - { name: 'a{n}', count: 3, profile: base, channel: 'c{n}', address_step: 0,
      points: { counters: [{ index: 0, from: { source: 's{n}', holding: 0 } }] } }
  - { name: 'b{n}', count: 3, profile: base, channel: c1, address: 100, address_step: 5 }",
    );
    assert_eq!(
        (plan.channels[2].wire.url(None), plan.sources[2].line()),
        (
            "tcp://127.0.0.1:30002".into(),
            "tcp://127.0.0.1:1504".into()
        )
    );
    assert_eq!(
        plan.outstations
            .iter()
            .map(|each| each.address.0)
            .collect::<Vec<_>>(),
        [10, 10, 10, 100, 105, 110]
    );
    let [first, _, third, ..] = &plan.outstations[..] else {
        panic!()
    };
    assert_eq!(
        (&*third.masters[0].channel, &*third.sources[0]),
        ("c3", "s3")
    );
    assert!(std::sync::Arc::ptr_eq(first.table(), third.table()));
}

#[test]
fn keys_merge_over_a_profile_map_by_map_and_a_list_replaces_a_list() {
    let keys = "profile: cpm71x, unsolicited: { class_1: { count: 2 } }, points: { analog_outputs: [{ index: 4-5 }] }";
    let outstation = plan(&single(keys)).outstations.remove(0);
    let trigger = &outstation.settings.unsolicited.class_1;
    assert_eq!(
        (
            trigger.count.0,
            *trigger.delay,
            *outstation.settings.unsolicited.retry_delay
        ),
        (2, Duration::from_secs(5), Duration::from_secs(5))
    );
    let indices = |kind| {
        outstation
            .table()
            .column(kind)
            .iter()
            .map(|point| point.index)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [super::prelude::AnalogOutput, super::prelude::BinaryOutput].map(indices),
        [vec![4, 5], vec![0, 1, 2]]
    );
}

#[test]
fn any_one_list_of_a_built_in_profile_can_be_replaced() {
    for profile in ["izaz", "zmp8800", "cpm71x"] {
        for list in [
            "binary_inputs",
            "analog_inputs",
            "counters",
            "binary_outputs",
            "analog_outputs",
        ] {
            let keys = format!(
                "profile: {profile}, address: 1, masters: [{{ address: 1 }}], points: {{ {list}: [{{ index: 99 }}] }}"
            );
            assert!(
                plan(&single(&keys)).outstations[0]
                    .table()
                    .iter()
                    .any(|(id, ..)| id.index == 99)
            );
        }
    }
}

#[test]
fn the_subset_level_follows_the_variations_and_a_lossy_one_is_warned_of() {
    let check = |analog: &str| {
        let keys = format!(
            "profile: izaz, address: 10, masters: [{{ address: 1 }}], points: {{ counters: [], analog_inputs: [{{ index: 0, {analog} }}] }}"
        );
        let plan = plan(&single(&keys));
        (
            plan.outstations[0].level(),
            plan.warnings
                .iter()
                .map(|warning| warning.message.clone())
                .collect::<Vec<_>>(),
        )
    };
    assert_eq!(check(""), (4, vec![]));
    let warnings = [
        "g30v1 drops fractions; g30v5 keeps them",
        "g32v1 drops fractions and times; g32v7 keeps them",
    ];
    assert_eq!(
        check("static: g30v1, event: g32v1"),
        (1, warnings.map(String::from).to_vec())
    );
}

#[test]
fn adding_a_shard_moves_channels_only_onto_it_and_keeps_sharers_together() {
    let assign = |shards: usize| {
        let yaml = format!(
            "shards: {shards}
channels: [{{ name: 'a{{n}}', count: 40, listen: 'tcp://127.0.0.1:0' }}, {{ name: 'b{{n}}', count: 40, listen: 'tcp://127.0.0.1:0' }}]
sources: [{{ name: 's{{n}}', count: 40, modbus: 'tcp://127.0.0.1:1502' }}]
outstations:
  - &o {{ name: 'x{{n}}', count: 40, profile: base, channel: 'a{{n}}', points: {{ counters: [{{ index: 0, from: {{ source: 's{{n}}', input: 0 }} }}] }} }}
  - {{ <<: *o, name: 'y{{n}}', channel: 'b{{n}}' }}"
        );
        let shards = config::shards::assign(&plan(&yaml)).unwrap();
        let of = |name: &str| {
            (1..=40)
                .map(|n| shards[format!("{name}{n}").as_str()])
                .collect::<Vec<_>>()
        };
        assert_eq!(of("a"), of("b"));
        of("a")
    };
    let (three, four) = (assign(3), assign(4));
    assert!(
        four.contains(&3)
            && three
                .iter()
                .zip(&four)
                .all(|(before, after)| before == after || *after == 3)
    );
    // Stored events depend on this assignment, so no release may change it.
    assert_eq!(three[..12], [0, 0, 2, 1, 0, 1, 2, 1, 0, 2, 2, 2]);
}
