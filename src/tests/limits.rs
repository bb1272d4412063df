//! The warnings of what a profile's device could not do.

use std::path::Path;

use crate::config::{self, Problem};

const TCP: &str = "listen: 'tcp://127.0.0.1:0'";

/// The warnings, or else the errors, each as its key and message.
fn check(wire: &str, keys: &str) -> Result<Vec<String>, Vec<String>> {
    let yaml = format!(
        "channels: [{{ name: c, {wire} }}]
sources: [{{ name: s, modbus: 'tcp://127.0.0.1:1502' }}]
outstations: [{{ name: rtu, channel: c, masters: [{{ address: 100 }}], {keys} }}]"
    );
    let texts = |problems: &[Problem]| problems.iter().map(Problem::to_string).collect();
    match config::parse(&yaml, "test", Path::new("")).plan {
        Ok(plan) => Ok(texts(&plan.warnings)),
        Err(errors) => Err(texts(&errors)),
    }
}

#[track_caller]
fn assert_warns(wire: &str, keys: &str, expected: &str) {
    let warnings = check(wire, keys).unwrap();
    assert!(
        matches!(&warnings[..], [only] if only.contains(expected)),
        "{warnings:?}"
    );
}

#[test]
fn the_profiles_as_shipped_are_within_their_limits() {
    for profile in ["izaz", "zmp8800", "cpm71x"] {
        for wire in [TCP, "serial: /dev/ttyS0"] {
            assert_eq!(
                check(wire, &format!("address: 1, profile: {profile}")),
                Ok(vec![])
            );
        }
    }
}

#[test]
fn the_limits_of_the_built_in_profiles_are_valid_as_a_users_would_have_to_be() {
    for profile in [
        include_str!("../../configs/profiles/izaz.yaml"),
        include_str!("../../configs/profiles/zmp8800.yaml"),
        include_str!("../../configs/profiles/cpm71x.yaml"),
    ] {
        let lines = profile
            .lines()
            .skip_while(|line| *line != "limits:")
            .skip(1);
        let limits: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        assert!(!limits.is_empty());
        let keys = format!("address: 1, limits: {{ {} }}", limits.join(", "));
        assert_eq!(check(TCP, &keys), Ok(vec![]));
    }
}

#[test]
fn a_setting_outside_the_devices_limits_is_warned_of() {
    for (keys, expected) in [
        ("izaz, link: { retries: 6 }", "link.retries: 6 is above"),
        ("izaz, link: { confirm_timeout: 49ms }", "its least is 50ms"),
        (
            "izaz, unsolicited: { class_2: { delay: 2m } }",
            "its most is 60s",
        ),
        (
            "cpm71x, events: { counters: { capacity: 65536 } }",
            "its most is 65535",
        ),
        (
            "zmp8800, unsolicited: { mode: enabled }",
            "which has disabled",
        ),
    ] {
        assert_warns(TCP, &format!("address: 1, profile: {keys}"), expected);
    }
    assert_warns(
        "serial: /dev/ttyS0, baud: 300",
        "profile: cpm71x",
        "`baud` 300 is below",
    );
    for keys in [
        "link: { retries: 5, confirm_timeout: 1m }, unsolicited: { backoff: 600s }",
        "link: { retries: 6 }, limits: { link.retries: null }",
    ] {
        assert_eq!(check(TCP, &format!("profile: izaz, {keys}")), Ok(vec![]));
    }
}

#[test]
fn a_limit_that_could_never_apply_is_an_error() {
    for limits in [
        "5",
        "{ link.retires: { max: 5 } }",
        "{ link.retries: { most: 5 } }",
        "{ link.retries: { max: 5s } }",
        "{ serial.speed: { max: 9600 } }",
    ] {
        let keys = format!("address: 1, limits: {limits}");
        assert!(check(TCP, &keys).is_err(), "{limits}");
    }
}

#[test]
fn a_sourced_point_whose_quality_is_hidden_is_warned_of() {
    let keys = "profile: izaz, points: { counters: [{ index: 0, from: { source: s, input: 0 } }] }";
    assert_warns(TCP, keys, "g20v6, which has no flags");
    assert_eq!(
        check(TCP, &format!("{keys}, strict_objects: false")),
        Ok(vec![])
    );
}

#[test]
fn a_variation_that_hides_quality_is_warned_of_though_it_is_not_the_points_own() {
    let keys = "profile: zmp8800, address: 10, points: { analog_inputs: [{ index: 0, from: { source: s, input: 0 } }] }";
    assert_warns(TCP, keys, "g30v4, which has no flags");
}

#[test]
fn a_calculated_point_whose_quality_is_hidden_is_warned_of() {
    let keys =
        "profile: izaz, points: { counters: [{ index: 0, name: a }, { index: 1, calculate: a }] }";
    assert_warns(TCP, keys, "g20v6, which has no flags");
}

#[test]
fn a_point_for_which_the_device_has_no_object_is_warned_of() {
    let keys = "profile: izaz, points: { double_bit_inputs: [{ index: 0 }] }";
    assert_warns(TCP, keys, "g3v2, which the device does not have");
}

#[test]
fn an_outstation_with_its_masters_address_is_warned_of() {
    assert_warns(TCP, "address: 100", "has address 100 too");
}
