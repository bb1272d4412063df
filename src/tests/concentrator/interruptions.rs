//! A DNP3 source that is interrupted part way through a control, a confirm or a round of polls.

use tokio::sync::oneshot;

use super::ied::{Habit, Ied, SEVEN};
use super::*;
use crate::actors::line::LineInput;
use crate::protocol::time::Timestamp;

const ANALOG: &str = "analog_inputs: [{ index: 0, from: { source: ied } }]";

#[test]
fn a_control_whose_link_reset_is_unanswered_fails_unsent() {
    for link in ["reset: true", "confirm: always"] {
        let output = "binary_outputs: [{ index: 0, from: { source: ied } }]";
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start(&format!("poll: 1h, link: {{ {link} }}"), output);
        // It takes a new connection, and then hears nothing on it.
        ied.run(&rig, 300);
        ied.wire.stream = None;
        ied.is_deaf = true;
        ied.run(&rig, 200);
        master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
        ied.run(&rig, 700);
        assert_eq!(
            master.receive().statuses(),
            [Status::DOWNSTREAM_FAIL],
            "{link}"
        );
        ied.is_deaf = false;
        ied.run(&rig, 2000);
        assert_eq!(ied.controls(), [""; 0]);
    }
}

#[test]
fn an_event_whose_confirm_was_lost_is_not_repeated_after_a_time_off_scan() {
    let event = format!("2003 17 01 00 01 08000000 {}", time(5));
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 1h", ANALOG);
    ied.class_0 = SEVEN.replace("07", "08");
    ied.say(&format!("F1 82 0000 {event}"));
    ied.run(&rig, 20);
    assert_eq!(take_events(&mut master), online([8]));

    ied.events = event;
    for off_scan in [1, 0] {
        let source = &rig.shared.fleet().sources["ied"];
        source.stats.off_scan.set(off_scan);
        assert!(
            source
                .line
                .send(LineInput::Rescan(oneshot::channel().0))
                .is_ok()
        );
        ied.run(&rig, 100);
    }
    assert!(ied.events.is_empty());
    let events = master.take(EVENTS).measurements();
    let its_time = Some(Timestamp::from_millis(5));
    assert!(events.iter().all(|event| event.time != its_time));
    assert_eq!(read(&mut master, "1E", 0), (8.0, Flags::ONLINE));
}

#[test]
fn a_static_value_waits_for_the_events_of_a_class_that_the_round_has_passed() {
    let mut ied = Ied::with(SEVEN);
    ied.habit = Box::new(|request| match request.matches("3C").count() {
        0 | 1 => Habit::Usual,
        _ => Habit::Refuse,
    });
    let (rig, mut master) = ied.start("", ANALOG);
    ied.run(&rig, 500);
    ied.heard.clear();
    while ied.requests("013C0206").is_empty() {
        ied.run(&rig, 1);
    }
    ied.events = "2001 17 02 00 01 08000000 00 01 09000000".into();
    ied.class_0 = SEVEN.replace("07", "09");
    let source = &rig.shared.fleet().sources["ied"];
    assert!(source.line.send(LineInput::PollNow("ied".into())).is_ok());
    ied.run(&rig, 500);
    assert_eq!(take_events(&mut master), online([8, 9]));
}

#[test]
fn an_event_that_comes_while_a_frame_is_unacknowledged_is_not_repeated() {
    let event = "2001 17 01 00 01 08000000";
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("link: { confirm: always }", ANALOG);
    ied.is_deaf = true;
    ied.run(&rig, 200);
    ied.events = event.into();
    ied.class_0 = SEVEN.replace("07", "08");
    ied.say(&format!("F1 82 0000 {event}"));
    ied.run(&rig, 20);
    ied.is_deaf = false;
    ied.run(&rig, 1500);
    assert!(ied.events.is_empty());
    assert_eq!(take_events(&mut master), online([8]));
}
