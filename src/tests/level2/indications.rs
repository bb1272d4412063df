//! Sections 8.6 to 8.9: indications, time, restart and fragmentation.

use crate::outstation::points::Update;
use crate::tests::prelude::*;

#[test]
fn p8_6_1_2_the_restart_bit_is_cleared_only_by_writing_zero_to_it() {
    let (_, mut master) = Rig::with("");
    assert!(master.ask(CLASS_0).has(Iin::RESTART));
    let refused = master.ask("02 5001 00 07 07 01");
    assert!(refused.has(Iin::RESTART) && refused.has(Iin::PARAMETER_ERROR));
    let cleared = master.ask(CLEAR_RESTART);
    assert!(cleared.is_null() && !cleared.has(Iin::RESTART));
    assert!(!master.ask(CLASS_0).has(Iin::RESTART));
}

#[test]
fn p8_6_2_2_an_unknown_function_is_refused_once() {
    let (_, mut master) = Rig::with("");
    for function in ["70", "0F", "19", "20", "FF"] {
        assert_eq!(
            master.ask(&format!("{function} 3C0106")).errors(),
            Iin::NO_FUNCTION
        );
        assert_eq!(master.ask(CLASS_0).errors(), Iin::NONE);
    }
}

#[test]
fn p8_6_3_2_an_unknown_object_is_refused_once() {
    let (_, mut master) = Rig::with("");
    for object in ["0000", "0109", "3C05", "C801"] {
        assert_eq!(
            master.ask(&format!("01 {object} 06")).errors(),
            Iin::OBJECT_UNKNOWN,
            "{object}"
        );
        assert_eq!(master.ask(CLASS_0).errors(), Iin::NONE);
    }
}

#[test]
fn p8_6_4_2_in_local_control_every_control_is_refused() {
    let (rig, mut master) =
        Rig::with("points: { binary_inputs: [{ index: 9, indicates: local }] }");
    for (local, status) in [(1, Status::LOCAL), (0, Status::SUCCESS)] {
        rig.set(BinaryInput, 9, local);
        assert_eq!(master.ask(CLASS_0).has(Iin::LOCAL_CONTROL), local == 1);
        assert_eq!(
            master
                .ask(&format!("03 {}", crob(0, 3, 1, 0, 0)))
                .statuses(),
            [status]
        );
        assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), status);
        assert_eq!(master.operate("2902 17 01 01 0500 00"), status);
    }
    assert_eq!(rig.operated(), [0, 1]);
}

#[test]
fn p8_6_4_3_one_output_in_local_control_is_refused_alone() {
    let (rig, mut master) = Rig::with("");
    let flags = Flags::ONLINE | Flags::LOCAL_FORCED;
    rig.update([Update {
        flags,
        ..Update::online(PointId::new(BinaryOutput, 0), 0.0)
    }]);
    let status = master.ask("01 0A00 00 00 01");
    assert!(status.has(Iin::LOCAL_CONTROL));
    assert_eq!(status.body(), bytes("0A02 00 00 01 11 01"));
    assert_eq!(master.operate(&crob(0, 3, 1, 0, 0)), Status::LOCAL);
    assert_eq!(master.operate(&crob(1, 3, 1, 0, 0)), Status::SUCCESS);
    rig.set(BinaryOutput, 0, 0);
    assert!(!master.ask(CLASS_0).has(Iin::LOCAL_CONTROL));
}

/// The first response after a broadcast that clears the restart bit.
fn after_broadcast(master: &mut Master, address: u16, control: u8) -> Response {
    assert_eq!(master.link(0xC0), [0]);
    master.control = control;
    master.send_to(address, CLEAR_RESTART);
    master.silent_for(3000);
    master.control = 0xC4;
    let response = master.ask(EVENTS);
    assert!(response.has(Iin::BROADCAST) && !response.has(Iin::RESTART));
    response
}

#[test]
fn p8_6_5_2_a_broadcast_acts_in_silence_and_shows_in_one_response() {
    for control in [0xC4, 0xF3] {
        let (_, mut master) = Rig::with("");
        after_broadcast(&mut master, 0xFFFF, control);
        assert!(!master.ask(EVENTS).has(Iin::BROADCAST));
    }
}

#[test]
fn p8_6_5_3_a_broadcast_control_acts() {
    let (rig, mut master) = Rig::with("");
    master.send_to(0xFFFF, &format!("06 {}", crob(3, 3, 1, 100, 200)));
    master.silent_for(3000);
    assert_eq!(rig.operated(), [3]);
    assert!(master.ask(EVENTS).has(Iin::BROADCAST));
    assert!(!master.ask(EVENTS).has(Iin::BROADCAST));
}

#[test]
fn p8_6_5_4_the_broadcast_address_says_whether_a_confirm_is_needed() {
    let (_, mut master) = Rig::with("");
    assert!(after_broadcast(&mut master, 0xFFFE, 0xF3).control.confirm);
    assert!(master.take(EVENTS).has(Iin::BROADCAST));
    assert!(!master.ask(EVENTS).has(Iin::BROADCAST));
    assert!(!after_broadcast(&mut master, 0xFFFD, 0xF3).control.confirm);
    assert!(!master.ask(EVENTS).has(Iin::BROADCAST));
}

fn overflow(kind: Kind, class: &str) {
    let (rig, mut master) = Rig::with(&format!("events: {{ {kind}s: {{ capacity: 5 }} }}"));
    rig.stir(kind, 0..5);
    assert!(!master.ask(EVENTS).has(Iin::OVERFLOW));
    rig.stir(kind, [5]);
    for (index, flagged) in [(1, true), (2, false)] {
        let response = master.take(&format!("01 {class} 07 01"));
        assert_eq!(
            (response.indices(), response.has(Iin::OVERFLOW)),
            (vec![index], flagged)
        );
    }
    assert_eq!(rig.stats(0).event_overflows.get(), 1);
}

procedures! {
    p8_6_6_2_1_binary_overflow => overflow(BinaryInput, "3C02");
    p8_6_6_2_2_analog_overflow => overflow(AnalogInput, "3C03");
    p8_6_6_2_3_counter_overflow => overflow(Counter, "3C04");
    p8_6_6_2_4_double_bit_overflow => overflow(DoubleBitInput, "3C02");
}

#[test]
fn p8_7_1_2_a_delay_measurement_gives_the_time_taken() {
    assert_eq!(Rig::with("").1.ask("17").body(), bytes("3402 07 01 0000"));
}

#[test]
fn p8_7_2_2_a_time_write_clears_need_time_and_sets_event_times() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    assert!(master.ask(EVENTS).has(Iin::NEED_TIME));
    let response = master.ask(&format!("02 3201 07 01 {}", time(1_586_000_000_000)));
    assert!(response.is_null() && !response.has(Iin::NEED_TIME));
    rig.wait(4999);
    rig.stir(BinaryInput, [0]);
    assert_eq!(master.take(EVENTS).times(), [1_586_000_005_000]);
}

#[test]
fn p8_8_2_a_cold_restart_takes_the_time_that_it_says() {
    let (rig, mut master) = Rig::with("time_sync: at_start");
    master.ask(CLEAR_RESTART);
    master.ask(&format!("02 3201 07 01 {}", time(1000)));
    assert_eq!(master.ask("0D").body(), bytes("3402 07 01 D007"));
    rig.wait(1900);
    master.send(EVENTS);
    master.silent_for(100);
    let response = master.ask(EVENTS);
    assert!(response.has(Iin::RESTART) && response.has(Iin::NEED_TIME));
}

const SMALL: &str = "application: { max_response: 100 }";

#[test]
fn p8_9_1_2_fragments_are_marked_first_and_final_and_numbered() {
    let (_, mut master) = Rig::with(SMALL);
    master.sequence = 13;
    let fragments = master.take_all(CLASS_0);
    assert_eq!(
        fragments
            .iter()
            .map(|fragment| fragment.bytes[0])
            .collect::<Vec<_>>(),
        [0xAE, 0x2F, 0x40]
    );
    assert!(fragments.iter().all(|fragment| fragment.bytes.len() <= 100));
    assert_eq!(fragments.iter().flat_map(Response::values).count(), 60);
}

#[test]
fn p8_9_2_2_the_next_fragment_follows_only_a_timely_and_matching_confirm() {
    let (_, mut master) = Rig::with(SMALL);
    let first = master.ask(CLASS_0);
    master.silent_for(5000);
    master.confirm(&first);
    master.silent_for(5000);

    let first = master.ask(CLASS_0);
    master.confirm(&first);
    let second = master.receive();
    master.confirm(&first);
    master.silent_for(5000);
    master.confirm(&second);
    master.silent_for(5000);
}
