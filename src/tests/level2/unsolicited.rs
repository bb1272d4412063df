//! Section 8.11: unsolicited responses. Sections 8.10 and 8.12 are with the tests of the serial
//! bus.

use crate::tests::prelude::*;

const ON: &str = "unsolicited: { mode: enabled, retries: 1000 }";

#[test]
fn p8_11_2_1_the_null_response_repeats_until_confirmed_and_no_data_follows_unasked() {
    let rig = Rig::start(&crate::tests::rig::single(&format!(
        "{ON}, masters: [{{ address: 2 }}]"
    )));
    assert_eq!(rig.master(2).frames()[0].destination, 2);

    let (rig, mut master) = Rig::with(ON);
    for _ in 0..3 {
        let null = master.unsolicited();
        assert!(null.is_null() && null.has(Iin::RESTART));
        master.silent_for(4990);
        rig.wait(10);
    }
    master.unsolicited();
    assert!(!master.ask(CLEAR_RESTART).has(Iin::RESTART));
    assert_eq!(master.ask(CLASS_0).values().len(), 60);
    rig.wait(5000);
    let null = master.unsolicited();
    assert!(null.is_null() && !null.has(Iin::RESTART));
    master.confirm(&null);
    rig.stir(BinaryInput, [0]);
    master.silent_for(60_000);
}

fn one_class(class: &str, kind: Kind) {
    let (rig, mut master) = Rig::with(ON);
    master.subscribe();
    assert!(master.ask("15 3C0206 3C0306 3C0406").is_null());
    [BinaryInput, AnalogInput, Counter]
        .into_iter()
        .for_each(|kind| rig.stir(kind, [4]));
    master.silent_for(20_000);
    assert!(master.ask(&format!("14 {class} 06")).is_null());
    let first = master.unsolicited();
    assert_eq!(
        first
            .measurements()
            .iter()
            .map(|event| event.id)
            .collect::<Vec<_>>(),
        [PointId::new(kind, 4)]
    );
    rig.stir(kind, [5]);
    rig.wait(5000);
    assert_eq!(master.unsolicited(), first);
    master.confirm(&first);
    let second = master.unsolicited();
    assert_eq!(
        (second.indices(), second.control.sequence),
        (vec![5], first.control.sequence.next())
    );
    master.confirm(&second);
    master.silent_for(60_000);
}

procedures! {
    p8_11_2_2_class_1 => one_class("3C02", BinaryInput);
    p8_11_2_3_class_2 => one_class("3C03", AnalogInput);
    p8_11_2_4_class_3 => one_class("3C04", Counter);
}

#[test]
fn p8_11_2_5_reads_wait_for_an_unsolicited_response_and_other_requests_do_not() {
    let (rig, mut master) = Rig::with(ON);
    master.subscribe();
    let outstanding = |master: &mut Master, index| {
        rig.stir(BinaryInput, [index]);
        master.unsolicited()
    };

    let sent = outstanding(&mut master, 0);
    assert!(master.ask(CLEAR_RESTART).is_null());
    master.send(EVENTS);
    master.silent_for(1000);
    master.confirm(&sent);
    assert!(
        master.receive().is_null(),
        "confirmed events are not read again"
    );

    outstanding(&mut master, 1);
    master.send(EVENTS);
    master.silent_for(4990);
    rig.wait(10);
    let polled = master.receive();
    assert_eq!(
        (polled.control.unsolicited, polled.indices()),
        (false, vec![1])
    );
    master.confirm(&polled);
    master.silent_for(20_000);

    let sent = outstanding(&mut master, 2);
    master.send(EVENTS);
    assert!(master.ask(CLEAR_RESTART).is_null());
    master.confirm(&sent);
    master.silent_for(20_000);

    let sent = outstanding(&mut master, 3);
    master.send(EVENTS);
    master.send(CLASS_0);
    master.confirm(&sent);
    assert_eq!(
        master.receive().control.sequence.value(),
        master.sequence,
        "only the later read is answered"
    );
    master.silent_for(20_000);
}

#[test]
fn p8_11_2_6_with_unsolicited_off_none_is_sent_and_none_can_be_enabled() {
    let (rig, mut master) = Rig::with("");
    rig.stir(BinaryInput, [0]);
    master.silent_for(20_000);
    for function in ["14", "15"] {
        assert_eq!(
            master
                .ask(&format!("{function} 3C0206 3C0306 3C0406"))
                .errors(),
            Iin::NO_FUNCTION
        );
    }
    master.silent_for(20_000);
}
