//! Panics and reloads: what is kept, and who is not disturbed.

use super::prelude::*;
use crate::actors::events::EventsInput;
use crate::actors::points;
use crate::actors::session::SessionInput;

fn two(keys: &str) -> String {
    format!(
        "channels: [{{ name: c, listen: 'tcp://127.0.0.1:0' }}]
outstations:
  - {{ <<: {{ name: rtu, profile: base, channel: c, masters: [{{ address: 1 }}, {{ address: 2 }}] }}, {keys} }}
  - {{ name: other, profile: base, channel: c, address: 11 }}"
    )
}

/// Both masters of `rtu` and the master of `other`, with restart bits cleared and one event waiting
/// in `rtu`.
fn running() -> (Rig, [Master; 3]) {
    let rig = Rig::start(&two(""));
    let mut masters = [(1, 10), (2, 10), (1, 11)].map(|(from, to)| rig.connect("c", from, to));
    masters
        .iter_mut()
        .for_each(|master| drop(master.ask(CLEAR_RESTART)));
    rig.set(AnalogInput, 1, 5);
    (rig, masters)
}

fn restarted(masters: &mut [Master; 3]) -> [bool; 3] {
    masters
        .each_mut()
        .map(|master| master.ask(CLASS_0).has(Iin::RESTART))
}

#[test]
fn a_panic_restarts_its_session_or_outstation_alone_and_loses_no_event() {
    let session: fn(&Rig) = |rig| {
        rig.outstation("rtu").sessions[0]
            .address
            .do_send(SessionInput::Panic)
    };
    let events: fn(&Rig) = |rig| rig.outstation("rtu").events.do_send(EventsInput::Panic);
    let points: fn(&Rig) = |rig| {
        assert_eq!(
            rig.run(points::change(
                &rig.outstation("rtu").points,
                points::Wait::UntilApplied,
                Box::new(|_, _| panic!("injected"))
            )),
            Err(points::Gone)
        );
    };
    for (inject, affected) in [
        (session, [true, false, false]),
        (events, [true, true, false]),
        (points, [true, true, false]),
    ] {
        let (rig, mut masters) = running();
        masters[0].ask(EVENTS);
        inject(&rig);
        rig.settle();
        assert_eq!(
            (restarted(&mut masters), rig.shared.stats.panics.total()),
            (affected, 1)
        );
        rig.set(AnalogInput, 1, 6);
        assert_eq!(
            [0, 1].map(|position| masters[position].take(EVENTS).values()),
            [[5.0, 6.0]; 2]
        );
    }
}

#[test]
fn a_reload_leaves_an_unchanged_outstation_in_the_middle_of_its_exchange() {
    let (rig, mut masters) = running();
    let sent = masters[0].ask(EVENTS);
    masters[1].ask(&format!("03 {}", crob(0, 3, 1, 0, 0)));
    rig.reload(&two("").replace("address: 11", "address: 11, time_sync: 1h"));
    masters[0].confirm(&sent);
    assert!(masters[0].ask(EVENTS).is_null());
    assert_eq!(
        masters[1]
            .ask(&format!("04 {}", crob(0, 3, 1, 0, 0)))
            .statuses(),
        [Status::SUCCESS]
    );
    assert_eq!(restarted(&mut masters), [false, false, true]);
}

#[test]
fn a_changed_outstation_keeps_its_connections_and_the_values_and_events_that_still_apply() {
    let (rig, mut masters) = running();
    rig.set(AnalogInput, 7, 8);
    masters[1].ask(EVENTS);
    rig.reload(&two(
        "masters: [{ address: 3 }, { address: 2 }], points: { analog_inputs: [{ index: 1-2, value: 9 }] }",
    ));
    assert_eq!(
        masters[1].take("01 3C0306 1E0006").values(),
        [5.0, 5.0, 9.0]
    );
    assert!(rig.master(3).ask(EVENTS).is_null());
    masters[0].send(EVENTS);
    masters[0].silent_for(100);
    assert!(!masters[0].closed);
}
