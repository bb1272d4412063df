//! Events: what makes one, and that none leaves a queue except by its confirm or a flagged
//! overflow.

use super::prelude::*;
use crate::outstation::points::Update;

#[test]
fn whatever_interrupts_a_response_its_events_are_sent_again() {
    let interruptions: [fn(&Rig, Master) -> Master; 5] = [
        |rig, master| (rig.wait(5000), master).1,
        |_, mut master| (master.ask(CLEAR_RESTART), master).1,
        |rig, master| (drop(master), rig.wait(100), rig.master(1)).2,
        |rig, _replaced| rig.master(1),
        |rig, mut master| (master.ask("0E"), rig.wait(500), master).2,
    ];
    for interrupt in interruptions {
        let (rig, mut master) = Rig::with("");
        rig.stir(BinaryInput, [1, 2]);
        let sent = master.ask(EVENTS);
        let mut master = interrupt(&rig, master);
        master.confirm(&sent);
        assert_eq!(master.take(EVENTS).body(), sent.body());
        assert_eq!(
            (
                rig.stats(0).confirms.get(),
                rig.stats(0).events_queued.get()
            ),
            (1, 0)
        );
    }
}

#[test]
fn only_the_matching_confirm_of_the_same_master_releases_events() {
    let (rig, mut master) = Rig::with("masters: [{ address: 1 }, { address: 2 }]");
    rig.stir(BinaryInput, [1]);
    let sent = master.ask(EVENTS);
    rig.master(2).confirm(&sent);
    for wrong in [0xC1, 0xD0] {
        master.write(&master.framed(&[wrong, 0]));
    }
    rig.settle();
    assert_eq!(
        rig.stats(0).drops.0[DropReason::UnexpectedConfirm as usize].get(),
        2
    );
    assert_eq!(
        [0, 1].map(|position| rig.stats(position).events_queued.get()),
        [1, 1]
    );
    master.confirm(&sent);
    assert_eq!(
        [0, 1].map(|position| rig.stats(position).events_queued.get()),
        [0, 1]
    );
}

#[test]
fn a_confirm_releases_only_what_was_carried_whatever_was_added_replaced_or_evicted() {
    for (buffer, later, left) in [
        ("capacity: 9", &[3][..], &[3][..]),
        ("keep: last", &[1], &[1]),
        ("capacity: 2", &[3], &[3]),
        ("capacity: 2", &[3, 4, 5], &[4, 5]),
    ] {
        let (rig, mut master) = Rig::with(&format!("events: {{ analog_inputs: {{ {buffer} }} }}"));
        rig.stir(AnalogInput, [1, 2]);
        let sent = master.ask(EVENTS);
        rig.stir(AnalogInput, later.iter().copied());
        master.confirm(&sent);
        let next = master.take(EVENTS);
        assert_eq!(
            (next.indices(), next.has(Iin::OVERFLOW)),
            (left.to_vec(), later.len() == 3),
            "{buffer}"
        );
    }
}

#[test]
fn a_repeated_read_gets_the_same_events_so_that_its_confirm_means_one_thing() {
    let (rig, mut master) = Rig::with("");
    rig.stir(BinaryInput, [1]);
    let first = master.ask(EVENTS);
    rig.stir(BinaryInput, [2]);
    assert_eq!(master.repeat(EVENTS), first);
    master.confirm(&first);
    assert_eq!(master.repeat(EVENTS).indices(), [2]);
}

#[test]
fn capacity_counts_for_each_master_and_each_type() {
    let (rig, mut master) = Rig::with(
        "masters: [{ address: 1 }, { address: 2 }], events: { counters: { capacity: 3 } }",
    );
    rig.stir(BinaryInput, [7]);
    for index in 0..10 {
        rig.stir(Counter, [index]);
        let response = master.take("01 3C0406");
        assert_eq!(
            (response.indices(), response.has(Iin::OVERFLOW)),
            (vec![index], false)
        );
    }
    let late = rig.master(2).take(EVENTS);
    assert_eq!(
        (late.indices(), late.has(Iin::OVERFLOW)),
        (vec![7, 7, 8, 9], true)
    );
    assert_eq!(
        [0, 1].map(|position| rig.stats(position).event_overflows.get()),
        [0, 7]
    );
}

#[test]
fn class_bits_tell_what_is_left_after_this_response() {
    let (rig, mut master) = Rig::with("");
    rig.stir(BinaryInput, [0, 1]);
    rig.stir(Counter, [0]);
    for (request, left) in [
        ("01 3C02 07 01", "1 3"),
        ("01 3C0206", "3"),
        (CLEAR_RESTART, "3"),
        (EVENTS, "none"),
    ] {
        assert_eq!(master.take(request).iin.classes().to_string(), left);
    }
}

#[test]
fn the_overflow_bit_stays_until_a_confirm_makes_room_in_the_full_buffer() {
    let (rig, mut master) = Rig::with("events: { counters: { capacity: 1 } }");
    rig.stir(Counter, [0, 1]);
    rig.stir(BinaryInput, [0]);
    assert!(master.ask(EVENTS).has(Iin::OVERFLOW));
    assert!(master.take("01 3C0206").has(Iin::OVERFLOW));
    assert!(master.take("01 3C0406").has(Iin::OVERFLOW));
    assert!(!master.take(EVENTS).has(Iin::OVERFLOW));
}

#[test]
fn each_event_keeps_the_value_flags_and_time_that_it_had() {
    let (rig, mut master) = Rig::with("");
    let (id, start) = (PointId::new(AnalogInput, 3), rig.now());
    let history = [
        (1.5, Flags::ONLINE),
        (1.5, Flags::COMM_LOST),
        (-2.0, Flags::ONLINE | Flags::OVER_RANGE),
    ];
    history.into_iter().for_each(|(value, flags)| {
        rig.update([Update {
            flags,
            ..Update::online(id, value)
        }])
    });
    let response = master.take(EVENTS);
    assert_eq!(
        response
            .measurements()
            .iter()
            .map(|event| (event.value.number(), event.flags))
            .collect::<Vec<_>>(),
        history
    );
    assert_eq!(response.times(), [start, start + 1, start + 2]);
}

#[test]
fn a_point_starts_online_with_a_value_and_with_the_restart_flag_without() {
    let (rig, mut master) =
        Rig::with("points: { binary_inputs: [{ index: 0, value: true }, { index: 1 }] }");
    assert_eq!(
        master.ask("01 3C0206 010006").body(),
        bytes("0102 00 00 01 81 02")
    );
    rig.set(BinaryInput, 0, 1);
    rig.set(BinaryInput, 1, 0);
    assert_eq!(master.take(EVENTS).indices(), [1]);
}

#[test]
fn the_deadband_is_measured_from_the_last_reported_value() {
    for kind in [AnalogInput, Counter] {
        let (rig, mut master) = Rig::with(&format!(
            "points: {{ {kind}s: [{{ index: 0, value: 10, deadband: 2 }}] }}"
        ));
        [11, 12, 13, 15, 11, 10]
            .into_iter()
            .for_each(|value| rig.set(kind, 0, value));
        assert_eq!(master.take(EVENTS).values(), [13.0, 10.0]);
    }
}

#[test]
fn a_master_reads_and_writes_deadbands_in_the_units_of_the_wire() {
    let (rig, mut master) = Rig::with(
        "points: { analog_inputs: [{ index: 0-1, value: 0, scale: 10, deadband: 0.5 }] }",
    );
    assert!(master.ask("02 2201 17 01 01 1E00").is_null());
    assert_eq!(
        master.ask("01 220206").body(),
        bytes("2202 00 00 01 05000000 1E000000")
    );
    assert_eq!(
        master.ask("02 2201 17 02 00 0900 07 0900").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(
        master.ask("02 2203 17 01 00 000080BF").errors(),
        Iin::PARAMETER_ERROR
    );
    [(0, 0.6), (1, 3.0), (1, 3.1)]
        .into_iter()
        .for_each(|(index, value)| rig.set(AnalogInput, index, value));
    assert_eq!(master.take(EVENTS).values(), [6.0, 31.0]);
}

#[test]
fn debounce_holds_changes_back_and_then_reports_the_state_if_it_differs() {
    let (rig, mut master) =
        Rig::with("points: { binary_inputs: [{ index: 0, value: false, debounce: 100ms }] }");
    let start = rig.now();
    rig.stir(BinaryInput, [0, 0, 0]);
    rig.wait(1000);
    assert_eq!(master.take(EVENTS).times(), [start]);

    rig.stir(BinaryInput, [0, 0]);
    assert_eq!(master.take(EVENTS).values(), [0.0]);
    rig.wait(100);
    assert_eq!(master.take(EVENTS).values(), [1.0]);
    rig.update([Update::lost(PointId::new(BinaryInput, 0))]);
    assert_eq!(
        master.take(EVENTS).measurements()[0].flags,
        Flags::COMM_LOST,
        "a change of flags is never held"
    );
}

#[test]
fn keeping_the_last_leaves_one_event_for_each_point_in_the_order_of_their_latest_changes() {
    let (rig, mut master) = Rig::with("events: { analog_inputs: { keep: last, capacity: 3 } }");
    rig.stir(AnalogInput, [0, 1, 2, 0, 0, 1]);
    let response = master.take(EVENTS);
    assert_eq!(
        (response.indices(), response.values()),
        (vec![2, 0, 1], vec![1.0, 3.0, 2.0])
    );
    assert!(!response.has(Iin::OVERFLOW));
}

#[test]
fn an_event_in_several_classes_is_read_by_any_of_them_and_sent_once() {
    let (rig, mut master) =
        Rig::with("points: { binary_inputs: [{ index: 0, value: false, class: [1, 3] }] }");
    for request in ["01 3C0206", "01 3C0406", EVENTS] {
        rig.stir(BinaryInput, [0]);
        assert_eq!(master.ask("01 3C0306").iin.classes().to_string(), "1 3");
        assert_eq!(master.take(request).indices(), [0]);
        assert!(master.ask(EVENTS).is_null());
    }
}

#[test]
fn assign_class_moves_later_events_and_class_0_ends_them() {
    let (rig, mut master) = Rig::with("");
    assert!(
        master
            .ask("16 3C0406 0100 00 01 02 3C0106 1E0006")
            .is_null()
    );
    rig.stir(BinaryInput, 0..4);
    rig.stir(AnalogInput, [0]);
    assert_eq!(master.take("01 3C0406").indices(), [1, 2]);
    assert_eq!(master.take(EVENTS).indices(), [0, 3]);
    assert_eq!(master.ask("16 010006").errors(), Iin::PARAMETER_ERROR);
}

#[test]
fn a_forced_point_is_flagged_and_hides_updates_until_it_is_released() {
    let (rig, mut master) = Rig::with("");
    let id = PointId::new(AnalogInput, 0);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, Update::online(id, 5.0).value)
    });
    rig.set(AnalogInput, 0, 7);
    rig.change("rtu", move |database, now| {
        database.handle_force(now, id, None)
    });
    let events: Vec<_> = master
        .take(EVENTS)
        .measurements()
        .iter()
        .map(|event| (event.value.number(), event.flags))
        .collect();
    assert_eq!(
        events,
        [
            (5.0, Flags::ONLINE | Flags::LOCAL_FORCED),
            (7.0, Flags::ONLINE)
        ]
    );
}
