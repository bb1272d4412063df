//! Unsolicited responses: triggers, retries and back-off.

use super::prelude::*;

fn subscribed(keys: &str) -> (Rig, Master) {
    let (rig, mut master) = Rig::with(&format!("unsolicited: {{ mode: enabled, {keys} }}"));
    master.subscribe();
    (rig, master)
}

/// The next response comes after this long, give or take the rig's own steps.
#[track_caller]
fn after(rig: &Rig, master: &mut Master, millis: u64) -> Response {
    master.silent_for(millis - 15);
    rig.wait(15);
    master.unsolicited()
}

#[test]
fn events_are_sent_at_their_count_or_after_their_delay() {
    let (rig, mut master) = subscribed("class_1: { count: 3, delay: 2s }");
    rig.stir(BinaryInput, [0, 1]);
    let delayed = after(&rig, &mut master, 2000);
    assert_eq!(delayed.indices(), [0, 1]);
    master.confirm(&delayed);
    rig.stir(BinaryInput, [2, 3, 4]);
    assert_eq!(master.unsolicited().indices(), [2, 3, 4]);
}

#[test]
fn identical_retries_are_followed_by_a_pause_and_a_new_response() {
    let (rig, mut master) =
        subscribed("retries: 2, confirm_timeout: 1s, retry_delay: 500ms, backoff: 30s");
    rig.stir(BinaryInput, [0]);
    let first = master.unsolicited();
    rig.stir(BinaryInput, [1]);
    for _ in 0..2 {
        assert_eq!(after(&rig, &mut master, 1500), first);
    }
    let second = after(&rig, &mut master, 31_000);
    assert_eq!(
        (second.indices(), second.control.sequence),
        (vec![0, 1], first.control.sequence.next())
    );
    assert_eq!(
        (
            rig.stats(0).unsolicited_retries.get(),
            rig.stats(0).confirm_timeouts.get()
        ),
        (2, 3)
    );
}

#[test]
fn disabling_ends_a_series_of_retries_and_keeps_its_events() {
    let (rig, mut master) = subscribed("");
    rig.stir(BinaryInput, [0]);
    master.unsolicited();
    assert!(master.ask("15 3C0206").is_null());
    assert_eq!(
        master.ask(EVENTS).indices(),
        [0],
        "and the read is not deferred"
    );
    master.silent_for(100_000);
}

#[test]
fn in_forced_mode_classes_start_enabled_and_a_mask_keeps_one_out() {
    let (rig, mut master) = Rig::with("unsolicited: { mode: forced, class_2: { allowed: false } }");
    rig.stir(AnalogInput, [0]);
    rig.stir(Counter, [1]);
    let null = master.unsolicited();
    assert!(null.is_null());
    master.confirm(&null);
    let events = master.unsolicited();
    assert_eq!(events.indices(), [1]);
    master.confirm(&events);
    master.ask("14 3C0306");
    master.silent_for(60_000);
}

#[test]
fn a_backlog_goes_out_in_single_fragments_one_after_another() {
    let (rig, mut master) =
        Rig::with("unsolicited: { mode: enabled }, application: { max_response: 100 }");
    rig.stir(BinaryInput, (0..10).cycle().take(25));
    master.subscribe();
    for count in [10, 10, 5] {
        let response = master.unsolicited();
        assert_eq!(
            (
                response.control.first,
                response.control.last,
                response.indices().len()
            ),
            (true, true, count)
        );
        master.confirm(&response);
    }
    master.silent_for(60_000);
}

#[test]
fn nothing_is_sent_unasked_while_a_read_awaits_its_confirm() {
    let (rig, mut master) = subscribed("class_2: { count: 9, delay: 1h }");
    rig.stir(AnalogInput, [0]);
    let polled = master.ask(EVENTS);
    rig.stir(BinaryInput, [1]);
    master.silent_for(4000);
    master.confirm(&polled);
    assert_eq!(master.unsolicited().indices(), [1]);
}

#[test]
fn each_master_has_its_own_enables() {
    let (rig, mut first) =
        Rig::with("unsolicited: { mode: enabled }, masters: [{ address: 1 }, { address: 2 }]");
    let mut second = rig.master(2);
    for master in [&mut first, &mut second] {
        master.silent_for(1000);
        master.send(CLEAR_RESTART);
        while let Some(response) = master.try_receive() {
            master.confirm(&response);
        }
    }
    first.ask("14 3C0206");
    rig.stir(BinaryInput, [0]);
    assert_eq!(first.unsolicited().indices(), [0]);
    second.silent_for(10_000);
}
