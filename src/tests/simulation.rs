//! Simulated and replayed points.

use super::prelude::*;

/// The value of a point after each of 120 seconds.
fn history(keys: &str, kind: Kind, waveform: &str) -> Vec<f64> {
    let others = if kind == AnalogInput {
        ""
    } else {
        "analog_inputs: [{ index: 0, value: 0.75 }],"
    };
    let (rig, _) = Rig::with(&format!(
        "{keys} points: {{ {others} {kind}s: [{{ index: 0, simulate: {{ {waveform} }} }}] }}"
    ));
    (0..120)
        .map(|_| (rig.wait(1000), rig.value(kind, 0)).1)
        .collect()
}

fn range(values: &[f64]) -> (f64, f64) {
    values
        .iter()
        .fold((f64::MAX, f64::MIN), |(low, high), value| {
            (low.min(*value), high.max(*value))
        })
}

#[test]
fn a_sine_has_its_mean_amplitude_and_period() {
    let values = history(
        "",
        AnalogInput,
        "sine: { mean: 50, amplitude: 2, period: 1m }",
    );
    let (low, high) = range(&values);
    assert!((low - 48.0).abs() < 0.01 && (high - 52.0).abs() < 0.01);
    assert!((0..60).all(|second| (values[second] - values[second + 60]).abs() < 1e-9));
}

#[test]
fn a_random_walk_keeps_to_its_bounds_and_its_seed() {
    let walk = |keys| {
        history(
            keys,
            AnalogInput,
            "random_walk: { min: 0, max: 2, step: 0.5 }",
        )
    };
    let values = walk("");
    assert_eq!(range(&values), (0.0, 2.0));
    assert!(
        values
            .windows(2)
            .all(|pair| (pair[0] - pair[1]).abs() <= 0.5)
    );
    assert_eq!(values, walk(""));
    assert_ne!(values, walk("simulation: { seed: 1 },"));
}

#[test]
fn counters_rise_by_whole_counts_and_lose_no_fraction() {
    assert_eq!(
        history("", Counter, "ramp: { rate: 0.5 }")[..4],
        [0.0, 1.0, 1.0, 2.0]
    );
    assert_eq!(
        history("", Counter, "integrate: { analog_input: 0, factor: 2 }")[119],
        180.0
    );
    assert_eq!(
        history("", AnalogInput, "ramp: { rate: 2, min: 1, max: 6 }")[..4],
        [3.0, 5.0, 2.0, 4.0]
    );
}

#[test]
fn a_toggle_changes_once_in_each_period_and_nothing_moves_when_disabled() {
    let changes = |keys| {
        history(keys, BinaryInput, "toggle: { period: 10s }")
            .windows(2)
            .filter(|pair| pair[0] != pair[1])
            .count()
    };
    assert!((11..=12).contains(&changes("")));
    assert_eq!(changes("simulation: { enabled: false },"), 0);
}

#[test]
fn a_recording_plays_at_its_speed_and_starts_again() {
    let outstation = super::rig::single(
        "points: { analog_inputs: [{ index: 0, name: current, from: { source: fault } }] }",
    );
    let rig = Rig::start(&format!(
        "{outstation}\nsources: [{{ name: fault, replay: configs/examples/fault.csv, speed: 2, repeat: true }}]"
    ));
    rig.wait(8500);
    let response = rig.master(1).take(EVENTS);
    assert_eq!(response.values(), [180.5, 2450.0, 0.0, 176.25, 180.5]);
    assert_eq!(
        response
            .times()
            .iter()
            .map(|time| time - response.times()[0])
            .collect::<Vec<_>>(),
        [0, 1000, 1040, 6000, 8000]
    );
}
