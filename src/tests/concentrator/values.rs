//! A value is online only while its own device vouches for it.

use super::devices::Relay;
use super::*;
use crate::protocol::point::Value;
use crate::tests::disk::Disk;

const ANALOG: &str = "points: { analog_inputs: [{ index: 0, from: { source: relay } }] }";
const SILENT: &str = "{ name: silent, dnp3: 'tcp://nowhere.test', address: 10 }";

#[test]
fn a_source_that_is_down_leaves_no_point_online_by_one_event_or_one_fragment() {
    let serial = RELAY.replace("'tcp://relay.test'", "/test/bus");
    let mut relay = Relay::new("serial:///test/bus");
    relay.is_mute = true;
    let rig = Rig::start(&config(&serial, ANALOG));
    relay.run(&rig, 8000);
    let mut master = rig.master(1);
    master.take(EVENTS);
    relay.say("F1 82 0000 2001 17 01 00 01 09000000");
    relay.run(&rig, 10);
    assert_eq!(
        take_events(&mut master),
        [(9.0, Flags::ONLINE), (9.0, Flags::COMM_LOST)]
    );

    let sequence = relay.await_request(&rig);
    relay.say(&format!("A{sequence:X} 81 0000 1E01 00 00 00 01 0B000000"));
    relay.run(&rig, 3000);
    assert_eq!(
        take_events(&mut master),
        [(11.0, Flags::ONLINE), (11.0, Flags::COMM_LOST)]
    );
}

#[test]
fn a_point_that_is_bound_elsewhere_is_not_online_until_its_new_source_gives_it() {
    let sources = format!("{RELAY}, {SILENT}");
    let cases = [
        (
            config(&sources, "points: { analog_inputs: [{ index: 0 }] }"),
            Flags::RESTART,
        ),
        (
            config(&sources, &ANALOG.replace("relay", "silent")),
            Flags::COMM_LOST,
        ),
        (
            config(&sources, &ANALOG.replace("relay", "relay, index: 5")),
            Flags::COMM_LOST,
        ),
        (
            config(&sources.replace("relay.test", "moved.test"), ANALOG),
            Flags::COMM_LOST,
        ),
        (
            config(&sources.replacen("address: 10", "address: 11", 1), ANALOG),
            Flags::COMM_LOST,
        ),
    ];
    for (changed, flags) in cases {
        let disk = Disk::new();
        let (mut relay, rig, mut master) =
            Relay::started(|| Rig::start_on(&config(&sources, ANALOG), &disk));
        rig.reload(&changed);
        assert_eq!(take_events(&mut master), [(7.0, flags)], "{changed}");
        relay.run(&rig, 1000);
        assert_eq!(read(&mut master, "1E", 0), (7.0, flags), "{changed}");
        rig.stop();
        drop((rig, master));
        assert_eq!(
            read(&mut Rig::start_on(&changed, &disk).master(1), "1E", 0),
            (7.0, flags),
            "{changed}"
        );
    }
}

#[test]
fn a_devices_value_does_not_come_back_online_in_a_point_that_was_unbound_while_the_host_was_stopped()
 {
    let disk = Disk::new();
    let (_, rig, master) = Relay::started(|| Rig::start_on(&config(RELAY, ANALOG), &disk));
    rig.stop();
    drop((rig, master));
    let rig = Rig::start_on(
        &config("", "points: { analog_inputs: [{ index: 0 }] }"),
        &disk,
    );
    assert_eq!(read(&mut rig.master(1), "1E", 0), (0.0, Flags::RESTART));
}

#[test]
fn an_initial_value_does_not_make_a_sourced_point_online_and_a_new_binding_is_read_at_once() {
    let (mut relay, rig, mut master) = Relay::started(|| Rig::start(&config(RELAY, "")));
    rig.reload(&config(
        RELAY,
        &ANALOG
            .replace("index: 0", "index: 20, value: 3")
            .replace("relay", "relay, index: 0"),
    ));
    assert_eq!(read(&mut master, "1E", 20), (3.0, Flags::RESTART));
    relay.run(&rig, 10);
    assert_eq!(read(&mut master, "1E", 20), (7.0, Flags::ONLINE));
    assert_eq!(relay.connections(), 1);
}

#[test]
fn a_reload_does_not_report_a_forced_point_again_or_end_a_pulse() {
    let (rig, mut master) = Rig::with("");
    let id = PointId::new(AnalogInput, 0);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, Some(Value::Number(5.0)))
    });
    master.take(EVENTS);
    master.operate(&crob(0, 1, 1, 1000, 0));
    rig.reload(&crate::tests::rig::single("time_sync: 1h"));
    assert!(master.ask(EVENTS).is_null());
    assert_eq!(
        read(&mut master, "1E", 0),
        (5.0, Flags::ONLINE | Flags::LOCAL_FORCED)
    );
    assert_eq!(rig.value(BinaryOutput, 0), 1.0);
    rig.wait(1000);
    assert_eq!(rig.value(BinaryOutput, 0), 0.0);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, None)
    });
    assert_eq!(take_events(&mut master), online([0]));
}

#[test]
fn a_devices_overflow_is_shown_to_every_master_until_its_class_0_read_even_across_a_restart() {
    let yaml = config(
        RELAY,
        &format!("masters: [{{ address: 1 }}, {{ address: 2 }}], {ANALOG}"),
    ) + &format!(
        "  - {{ name: other, profile: base, channel: c, address: 11, {ANALOG} }}\n"
    ) + "  - { name: apart, profile: base, channel: c, address: 12 }";
    let disk = Disk::new();
    let (mut relay, rig, mut first) = Relay::started(|| Rig::start_on(&yaml, &disk));
    relay.iin = Iin::OVERFLOW;
    relay.run(&rig, 1000);
    assert_eq!(rig.shared.fleet().sources["relay"].stats.overflows.get(), 1);
    let shown =
        [EVENTS, EVENTS, CLASS_0, EVENTS].map(|request| first.take(request).has(Iin::OVERFLOW));
    assert_eq!(shown, [true, true, true, false]);
    rig.stop();
    drop((rig, first));
    let rig = Rig::start_on(&yaml, &disk);
    let sessions = [(1, 10), (2, 10), (1, 11), (1, 12)];
    let shown =
        sessions.map(|(from, to)| rig.connect("c", from, to).take(EVENTS).has(Iin::OVERFLOW));
    assert_eq!(shown, [false, true, true, false]);
}

#[test]
fn an_unsynchronised_time_stays_unsynchronised_through_the_store() {
    let yaml = config(
        RELAY,
        "points: { binary_inputs: [{ index: 0, from: { source: relay } }] }",
    );
    let disk = Disk::new();
    let (mut relay, rig, master) = Relay::started(|| Rig::start_on(&yaml, &disk));
    relay.say(&format!(
        "F1 82 0000 3302 07 01 {} 0203 17 01 00 81 0500",
        time(1000)
    ));
    relay.run(&rig, 10);
    relay.say(&format!(
        "F2 82 0000 3301 07 01 {} 0203 17 01 00 01 0500",
        time(2000)
    ));
    relay.run(&rig, 10);
    drop((rig, master));
    let response = Rig::start_on(&yaml, &disk).master(1).take(EVENTS);
    assert_eq!(response.headers(), ["g51v2/07", "g2v3/28", "g2v2/28"]);
    assert_eq!(response.times(), [1005, 2005]);
}

#[test]
fn a_clear_or_reset_that_cannot_take_effect_is_refused() {
    let reset = "binary_outputs: [{ index: 0, action: reset_counters }]";
    let (mut relay, rig, mut master) =
        Relay::started(|| Rig::start(&config(RELAY, &format!("points: {{ {COUNTER}, {reset} }}"))));
    relay.count_up();
    relay.run(&rig, 300);
    assert_eq!(master.ask("09 140006").errors(), Iin::PARAMETER_ERROR);
    assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), Status::NOT_SUPPORTED);
    assert_eq!(rig.value(FrozenCounter, 0), 0.0);

    rig.reload(&config("", &format!("points: {{ {reset} }}")));
    rig.set(Counter, 0, 40);
    let id = PointId::new(Counter, 0);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, Some(Value::Number(5.0)))
    });
    assert_eq!(master.ask("09 140006").errors(), Iin::PARAMETER_ERROR);
    assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), Status::LOCAL);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, None)
    });
    assert_eq!(read(&mut master, "14", 0), (40.0, Flags::ONLINE));
}

#[test]
fn check_warns_of_a_register_that_a_single_float_would_round_and_its_keys_keep_every_digit() {
    let meter = "{ name: meter, modbus: 'tcp://meter.test' }";
    let wide = "points: { analog_inputs: [{ index: 0, from: { source: meter, holding: 0, format: i32 } }] }";
    let [warning] = crate::tests::rig::plan(&config(meter, wide))
        .warnings
        .try_into()
        .unwrap();
    assert!(
        warning
            .to_string()
            .contains("`static: g30v6` and `event: g32v8`, or `scale: 1`"),
        "{warning}"
    );
    for keys in ["static: g30v6, event: g32v8", "scale: 1"] {
        let with_keys = |points: &str| points.replace("index: 0", &format!("index: 0, {keys}"));
        assert!(
            crate::tests::rig::plan(&config(meter, &with_keys(wide)))
                .warnings
                .is_empty()
        );
        let mut relay = Relay::new("tcp://relay.test:20000");
        relay.analog = 123_456_789;
        let rig = Rig::start(&config(RELAY, &with_keys(ANALOG)));
        relay.run(&rig, 50);
        assert_eq!(
            rig.master(1).take("01 3C0306 1E0006").values(),
            [123_456_789.0; 2]
        );
    }
}

#[test]
fn an_overflow_straight_after_another_is_told_too_and_a_bit_that_sticks_is_not() {
    let (mut relay, rig, mut master) =
        Relay::started(|| Rig::start(&config(RELAY, &format!("points: {{ {COUNTER} }}"))));
    let overflows = || rig.shared.fleet().sources["relay"].stats.overflows.get();
    relay.iin = Iin::OVERFLOW;
    relay.count_up();
    while !relay.awaits_confirm() {
        relay.run(&rig, 1);
    }
    // The buffer is full again before any response could show the bit clear.
    relay.count_up();
    relay.run(&rig, 1000);
    assert_eq!(overflows(), 2);
    master.take(CLASS_0);
    relay.count_up();
    relay.run(&rig, 1000);
    assert_eq!(overflows(), 2);
    assert!(!master.take(EVENTS).has(Iin::OVERFLOW));
}
