//! Static data: snapshots, variations, ranges and qualifiers.

use super::prelude::*;
use crate::outstation::points::Update;

#[test]
fn static_data_is_one_snapshot_and_newer_events_wait_for_the_next_response() {
    let (rig, mut master) = Rig::with("application: { max_response: 100 }");
    rig.stir(AnalogInput, 0..10);
    let mut fragment = master.ask("01 3C0306 3C0106");
    let mut analogs = Vec::new();
    for _ in 0..20 {
        analogs.extend(
            fragment
                .measurements()
                .iter()
                .filter(|m| m.id.kind == AnalogInput)
                .map(|m| m.value.number()),
        );
        rig.stir(AnalogInput, 0..10);
        master.confirm(&fragment);
        let Some(next) = master.try_receive() else {
            break;
        };
        assert!(
            next.has(Iin(1 << 2)),
            "the class 2 bit shows what came later"
        );
        fragment = next;
    }
    assert_eq!(analogs, [1.0; 20]);
    assert_eq!(master.ask(EVENTS).values()[0], 2.0);
}

#[test]
fn a_variation_without_flags_is_used_only_for_points_that_are_plainly_online() {
    for (kind, group, bare, flagged) in [
        (BinaryInput, 1, 1, 2),
        (DoubleBitInput, 3, 1, 2),
        (Counter, 20, 6, 2),
        (AnalogInput, 30, 3, 1),
    ] {
        let (rig, mut master) = Rig::with("");
        rig.update([Update::lost(PointId::new(kind, 4))]);
        let response = master.ask(&format!("01 {group:02X}{bare:02X} 06"));
        assert_eq!(
            response.headers(),
            [bare, flagged, bare].map(|number| format!("g{group}v{number}/00"))
        );
        assert_eq!(response.indices(), (0..10).collect::<Vec<_>>());
    }
}

#[test]
fn a_value_too_large_is_clamped_and_flagged_and_a_counter_wraps() {
    let (rig, mut master) = Rig::with("");
    [(0, 32_767.4), (1, 32_767.5), (2, -1e40), (3, -2.5)]
        .into_iter()
        .for_each(|(at, value)| rig.set(AnalogInput, at, value));
    rig.set(Counter, 0, 65_537);
    for (request, response) in [
        ("1E02 00 00 03", "1E02 00 00 03 01FF7F 21FF7F 210080 01FDFF"),
        ("1E04 00 00 01", "1E04 00 00 00 FF7F 1E02 00 01 01 21FF7F"),
        ("1E01 00 02 02", "1E01 00 02 02 21 00000080"),
        ("1E05 00 02 02", "1E05 00 02 02 21 FFFF7FFF"),
        ("1402 00 00 00", "1402 00 00 00 01 0100"),
        ("2002 07 02", "2002 28 0200 0000 01FF7F 0100 21FF7F"),
    ] {
        assert_eq!(
            master.ask(&format!("01 {request}")).body(),
            bytes(response),
            "{request}"
        );
    }
}

#[test]
fn every_qualifier_gets_the_points_that_exist_and_an_error_for_the_rest() {
    let (_, mut master) =
        Rig::with("points: { counters: [{ index: 0-2 }, { index: 5 }, { index: 300 }] }");
    for (range, indices, headers, missing) in [
        ("00 01 02", &[1, 2][..], "00", false),
        ("01 0100 0200", &[1, 2], "01", false),
        ("00 02 06", &[2, 5], "00 00", true),
        ("00 07 09", &[], "", true),
        ("01 0000 FFFF", &[0, 1, 2, 5, 300], "01 01 01", true),
        ("06", &[0, 1, 2, 5, 300], "00 00 01", false),
        ("07 02", &[0, 1], "00", false),
        ("08 0400", &[0, 1, 2], "00", true),
        ("17 02 05 00", &[5, 0], "17", false),
        ("28 0200 2C01 0400", &[300], "28", true),
    ] {
        let response = master.ask(&format!("01 1400 {range}"));
        assert_eq!(
            (&response.indices()[..], response.has(Iin::PARAMETER_ERROR)),
            (indices, missing),
            "{range}"
        );
        assert_eq!(
            response.headers().join(" ").replace("g20v1/", ""),
            headers,
            "{range}"
        );
    }
}

#[test]
fn neighbours_share_a_header_and_each_keeps_its_own_scale() {
    let analogs = "[{ index: 0-1, value: 1, scale: 2 }, { index: 2, value: 1, scale: 3 }, { index: 3-4, value: 1, scale: 2, class_0: false }]";
    let (_, mut master) = Rig::with(&format!("points: {{ analog_inputs: {analogs} }}"));
    let response = master.ask("01 1E0006");
    assert_eq!(
        (response.headers().len(), response.values()),
        (1, vec![2.0, 2.0, 3.0, 2.0, 2.0])
    );
    assert_eq!(
        master
            .ask(CLASS_0)
            .measurements()
            .iter()
            .filter(|point| point.id.kind == AnalogInput)
            .count(),
        3
    );
}

#[test]
fn a_malformed_request_gets_an_error_and_no_data() {
    let (rig, mut master) = Rig::with("");
    let requests = [
        "01 01",
        "01 0100 00 05",
        "01 0100 00 05 02",
        "01 0100 5B 01",
        "01 0100 17 02 01",
        "0D 3C0106",
        "05",
    ];
    for request in requests {
        let response = master.ask(request);
        assert_eq!(
            (response.body(), response.errors()),
            (&[][..], Iin::PARAMETER_ERROR),
            "{request}"
        );
    }
    assert_eq!(rig.stats(0).request_errors.get(), requests.len() as u64);
    for fragment in [
        "C0",
        "80 01 3C0106",
        "40 01 3C0106",
        "D0 01 3C0106",
        "C0 81 0000",
    ] {
        master.write(&master.framed(&bytes(fragment)));
        master.silent_for(100);
    }
    assert_eq!(
        rig.stats(0).drops.0[DropReason::BadFragment as usize].get(),
        5
    );
}

#[test]
fn class_0_holds_strings_and_frozen_counters_only_when_asked_to() {
    let class_0 = |counter: &str, string: &str| {
        let points = format!(
            "counters: [{{ index: 0, {counter} }}], octet_strings: [{{ index: 0, value: abc, {string} }}]"
        );
        let (_, mut master) = Rig::with(&format!("points: {{ {points} }}"));
        assert_eq!(
            master.ask("01 6E0006").body(),
            bytes("6E03 00 00 00 616263")
        );
        let headers = master.ask(CLASS_0).headers();
        ["g21v1/00", "g110v3/00"].map(|header| headers.contains(&header.into()))
    };
    assert_eq!(class_0("", ""), [false, false]);
    assert_eq!(
        class_0("frozen: { class: none }", "class_0: true"),
        [true, true]
    );
}

#[test]
fn a_request_in_several_segments_is_joined_up_to_the_limit() {
    let (rig, mut master) = Rig::with("application: { max_request: 500 }");
    let read = |count: usize| {
        format!(
            "01 0100 28 {:04X} {}",
            (count as u16).swap_bytes(),
            "0100".repeat(count)
        )
    };
    assert_eq!(master.ask(&read(246)).indices(), [1; 246]);
    master.send(&read(247));
    master.silent_for(100);
    assert_eq!(
        rig.stats(0).drops.0[DropReason::FragmentTooLarge as usize].get(),
        1
    );
}

#[test]
fn all_65536_points_of_a_type_are_read_in_order() {
    let (_, mut master) = Rig::with("points: { counters: [{ index: 0-65535, value: 3 }] }");
    assert!(
        master
            .take_all("01 140006")
            .iter()
            .flat_map(Response::indices)
            .eq(0..=u16::MAX)
    );
}

#[test]
fn only_long_fragments_ask_for_link_confirms_in_multi_frame_mode() {
    let (_, mut master) = Rig::with("link: { confirm: multi_frame, max_frame: 100 }");
    master.send(EVENTS);
    assert_eq!(master.controls(), [0x44]);
    master.send(CLASS_0);
    assert_eq!(master.controls(), [0x40]);
    assert_eq!(
        [(); 4].map(|()| master.link(0x80)),
        [&[0x73][..], &[0x53], &[0x73], &[]]
    );
}

#[test]
fn a_link_that_the_master_has_forgotten_is_reset_and_the_frame_sent_again() {
    let (_, mut master) = Rig::with("link: { confirm: always }");
    master.send(EVENTS);
    assert_eq!(
        [
            master.controls(),
            master.link(0x80),
            master.link(0x81),
            master.link(0x80)
        ],
        [[0x40], [0x73], [0x40], [0x73]]
    );
}
