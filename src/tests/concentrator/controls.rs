//! A control that waits: it acts once or not at all, on the output that was meant, and its status
//! is the truth.

use tokio::sync::{broadcast, oneshot};

use super::devices::Relay;
use super::*;
use crate::actors::points::{Notice, PointsInput};
use crate::outstation::controls::NotAsked;
use crate::tests::disk::Disk;
use crate::tests::rig::single;

const OUTPUTS: &str = "points: { binary_outputs: [{ index: 0-1, from: { source: relay } }] }";
const TWO_MASTERS: &str = "masters: [{ address: 1 }, { address: 2 }]";
const SELECT: u8 = 3;
const OPERATE: u8 = 4;
const DIRECT: u8 = 5;
const TRIP: u8 = 0x81;
const CLOSE: u8 = 0x41;

fn request(function: u8, index: u8, code: u8) -> String {
    format!("{function:02X} {}", crob(index, code, 1, 0, 0))
}

/// The status of a control that the relay, if it gets it, answers at once.
fn status(relay: &mut Relay, rig: &Rig, master: &mut Master, request: &str) -> Status {
    master.send(request);
    relay.run(rig, 20);
    master.receive().statuses()[0]
}

/// A program that decides controls.
struct Program {
    notices: broadcast::Receiver<Notice>,
    _token: Option<std::sync::Arc<()>>,
}

impl Program {
    fn new(rig: &Rig) -> Self {
        let (notices, token) = rig.watch_as_program();
        Self {
            notices,
            _token: token,
        }
    }

    fn approve(&mut self, rig: &Rig) -> Result<(), NotAsked> {
        let Ok(Notice::Question(question)) = self.notices.try_recv() else {
            panic!("nothing was asked")
        };
        let (reply, taken) = oneshot::channel();
        rig.outstation("rtu").points.do_send(PointsInput::Approve(
            question.id,
            Status::SUCCESS,
            reply,
        ));
        rig.run(taken).unwrap()
    }
}

#[test]
fn an_approval_operates_only_the_output_that_it_was_asked_about() {
    let pump = "points: { binary_outputs: [{ index: 0, name: pump, approval: http }] }";
    let cases = [
        (
            "points: { binary_outputs: [{ index: 0, name: breaker, operate: select }] }".into(),
            Status::CANCELLED,
        ),
        (pump.replace("pump", "breaker"), Status::CANCELLED),
        (
            format!("{pump}, masters: [{{ address: 1, read_only: true }}]"),
            Status::NOT_AUTHORIZED,
        ),
        (format!("{pump}, time_sync: 1h"), Status::SUCCESS),
    ];
    for (changed, status) in cases {
        let (rig, mut master) = Rig::with(pump);
        let mut program = Program::new(&rig);
        master.send(&request(DIRECT, 0, CLOSE));
        rig.settle();
        rig.reload(&single(&changed));
        let has_acted = status == Status::SUCCESS;
        assert_eq!(program.approve(&rig).is_ok(), has_acted, "{changed}");
        assert_eq!(master.receive().statuses(), [status], "{changed}");
        assert_eq!(
            rig.value(BinaryOutput, 0),
            f64::from(has_acted),
            "{changed}"
        );
    }
}

#[test]
fn a_control_that_is_with_its_device_gets_the_devices_answer_whatever_a_reload_changes() {
    let before = config(RELAY, OUTPUTS);
    let reloads = [
        config(RELAY, &format!("{OUTPUTS}, time_sync: 1h")),
        format!("{before}  - {{ name: other, profile: base, channel: c, address: 11, {OUTPUTS} }}"),
        config(&RELAY.replace("200ms", "300ms"), OUTPUTS),
        config("", ""),
        config(RELAY, &format!("{OUTPUTS}, masters: [{{ address: any }}]")),
        before
            .replace("name: c,", "name: d,")
            .replace("channel: c", "channel: d"),
        config(RELAY, &format!("name: new, renamed_from: rtu, {OUTPUTS}")),
    ];
    for reload in reloads {
        let (mut relay, rig, mut master) = Relay::started(|| Rig::start(&before));
        relay.control_delay = 500;
        master.send(&request(DIRECT, 0, TRIP));
        relay.run(&rig, 100);
        rig.reload(&reload);
        relay.run(&rig, 500);
        assert_eq!(master.receive().statuses(), [Status::SUCCESS], "{reload}");
        assert_eq!(
            master.repeat(&request(DIRECT, 0, TRIP)).statuses(),
            [Status::SUCCESS],
            "{reload}"
        );
        assert_eq!(relay.controls, [(DIRECT, 0)], "{reload}");
    }
}

#[test]
fn a_control_whose_link_breaks_is_a_timeout_only_if_it_was_sent() {
    for comes_back in [true, false] {
        let yaml = config(RELAY, &format!("{OUTPUTS}, {TWO_MASTERS}"));
        let (mut relay, rig, mut first) = Relay::started(|| Rig::start(&yaml));
        let mut second = rig.master(2);
        relay.control_delay = 500;
        first.send(&request(DIRECT, 0, TRIP));
        relay.run(&rig, 10);
        second.send(&request(DIRECT, 1, TRIP));
        relay.run(&rig, 10);
        relay.cut_link();
        let (status, sent) = if comes_back {
            (Status::SUCCESS, &[(DIRECT, 0), (DIRECT, 1)][..])
        } else {
            relay.refuse_connections();
            (Status::DOWNSTREAM_FAIL, &[(DIRECT, 0)][..])
        };
        relay.run(&rig, 2000);
        assert_eq!(first.receive().statuses(), [Status::TIMEOUT]);
        assert_eq!(second.receive().statuses(), [status]);
        assert_eq!(relay.controls, sent);
    }
}

#[test]
fn a_control_that_waits_for_its_line_is_checked_again() {
    let yaml = config(RELAY, &format!("{OUTPUTS}, {TWO_MASTERS}"));
    let rebind: fn(&Rig) = |rig| {
        let moved = OUTPUTS.replace("relay", "relay, index: 4-5");
        rig.reload(&config(RELAY, &format!("{moved}, {TWO_MASTERS}")));
    };
    let go_local: fn(&Rig) = |rig| rig.change("rtu", |database, _| database.local_switch = true);
    for (change, status) in [(rebind, Status::CANCELLED), (go_local, Status::LOCAL)] {
        let (mut relay, rig, mut first) = Relay::started(|| Rig::start(&yaml));
        let mut second = rig.master(2);
        relay.control_delay = 500;
        first.send(&request(DIRECT, 0, TRIP));
        relay.run(&rig, 10);
        second.send(&request(DIRECT, 1, TRIP));
        relay.run(&rig, 10);
        change(&rig);
        relay.run(&rig, 2000);
        assert_eq!(first.receive().statuses(), [Status::SUCCESS]);
        assert_eq!(second.receive().statuses(), [status]);
        assert_eq!(relay.controls, [(DIRECT, 0)]);
    }
}

#[test]
fn another_masters_restart_of_the_outstation_leaves_a_sent_control_its_answer_and_cancels_an_unsent_one()
 {
    let yaml = config(
        RELAY,
        &format!("{OUTPUTS}, masters: [{{ address: 1 }}, {{ address: 2 }}, {{ address: 3 }}]"),
    );
    let (mut relay, rig, mut first) = Relay::started(|| Rig::start(&yaml));
    let mut second = rig.master(2);
    relay.control_delay = 200;
    first.send(&request(DIRECT, 0, TRIP));
    relay.run(&rig, 10);
    second.send(&request(DIRECT, 1, TRIP));
    rig.master(3).ask("0E");
    relay.run(&rig, 1000);
    assert_eq!(
        first.repeat(&request(DIRECT, 0, TRIP)).statuses(),
        [Status::SUCCESS]
    );
    assert_eq!(
        second.repeat(&request(DIRECT, 1, TRIP)).statuses(),
        [Status::CANCELLED]
    );
    assert_eq!(relay.controls, [(DIRECT, 0)]);
}

#[test]
fn a_retry_after_a_restart_of_the_host_gets_the_stored_status_or_timeout() {
    for (delay, status) in [(0, Status::SUCCESS), (1000, Status::TIMEOUT)] {
        let disk = Disk::new();
        let (mut relay, rig, mut master) =
            Relay::started(|| Rig::start_on(&config(RELAY, OUTPUTS), &disk));
        relay.control_delay = delay;
        master.send(&request(DIRECT, 0, TRIP));
        relay.run(&rig, 20);
        let sequence = master.sequence;
        let now = rig.now();
        drop((rig, master));
        relay.cut_link();
        let rig = Rig::launch_at(now + 2000, &config(RELAY, OUTPUTS), Some(&disk));
        relay.run(&rig, 50);
        let mut master = rig.master(1);
        master.sequence = sequence;
        assert_eq!(
            master.repeat(&request(DIRECT, 0, TRIP)).statuses(),
            [status]
        );
        assert_eq!(relay.controls, [(DIRECT, 0)]);
    }
}

#[test]
fn on_a_new_connection_a_request_is_a_repeat_only_within_the_window() {
    for (keys, wait, operations) in [
        ("", 9000, 1),
        ("", 150_000, 2),
        ("controls: { repeat_window: 3m }", 150_000, 1),
    ] {
        let (rig, mut master) = Rig::with(keys);
        master.ask(&request(DIRECT, 0, TRIP));
        rig.wait(wait);
        assert_eq!(
            rig.master(1).ask(&request(DIRECT, 0, TRIP)).statuses(),
            [Status::SUCCESS]
        );
        assert_eq!(rig.operated().len(), operations);
        assert_eq!(rig.stats(0).repeats.get(), 2 - operations as u64);
    }
    let (rig, mut master) = Rig::with("");
    master.ask(&request(DIRECT, 0, TRIP));
    rig.wait(150_000);
    master.repeat(&request(DIRECT, 0, TRIP));
    assert_eq!(rig.operated(), [0]);
}

#[test]
fn polls_from_other_addresses_do_not_make_a_retry_act_again() {
    let (rig, mut master) = Rig::with("masters: [{ address: any }]");
    let first = master.ask(&request(DIRECT, 0, TRIP));
    for address in 2..40 {
        rig.master(address).ask(CLASS_0);
    }
    assert_eq!(master.repeat(&request(DIRECT, 0, TRIP)), first);
    assert_eq!(rig.operated(), [0]);
}

#[test]
fn a_select_blocks_other_masters_selects_while_it_stands_and_a_direct_operate_cancels_it() {
    let (rig, mut first) = Rig::with(TWO_MASTERS);
    let mut second = rig.master(2);
    let ask = |master: &mut Master, function, index, code| {
        master.ask(&request(function, index, code)).statuses()[0]
    };
    assert_eq!(ask(&mut first, SELECT, 0, TRIP), Status::SUCCESS);
    assert_eq!(
        ask(&mut second, SELECT, 0, CLOSE),
        Status::BLOCKED_OTHER_MASTER
    );
    assert_eq!(ask(&mut second, OPERATE, 0, CLOSE), Status::NO_SELECT);
    assert_eq!(ask(&mut second, SELECT, 1, CLOSE), Status::SUCCESS);
    assert_eq!(ask(&mut second, DIRECT, 0, CLOSE), Status::SUCCESS);
    assert_eq!(ask(&mut first, OPERATE, 0, TRIP), Status::NO_SELECT);
    assert_eq!(rig.operated(), [0]);

    let endings: [fn(&Rig, &mut Master); 3] = [
        |_, master| drop(master.ask(EVENTS)),
        |rig, _| rig.wait(5001),
        |rig, master| {
            *master = rig.master(1);
            rig.wait(100);
        },
    ];
    for end in endings {
        second.ask(EVENTS);
        assert_eq!(ask(&mut first, SELECT, 0, TRIP), Status::SUCCESS);
        end(&rig, &mut first);
        assert_eq!(ask(&mut second, SELECT, 0, CLOSE), Status::SUCCESS);
    }
}

#[test]
fn selects_meet_at_the_device_whichever_outstations_they_come_through() {
    let yaml = config(RELAY, OUTPUTS)
        + &format!("  - {{ name: other, profile: base, channel: c, address: 11, {OUTPUTS} }}");
    let (mut relay, rig, mut first) = Relay::started(|| Rig::start(&yaml));
    let mut second = rig.connect("c", 1, 11);
    let mut ask = |master: &mut Master, function, index| {
        status(&mut relay, &rig, master, &request(function, index, TRIP))
    };
    assert_eq!(ask(&mut first, SELECT, 0), Status::SUCCESS);
    assert_eq!(ask(&mut second, SELECT, 0), Status::BLOCKED_OTHER_MASTER);
    assert_eq!(ask(&mut second, SELECT, 1), Status::SUCCESS);
    assert_eq!(ask(&mut first, OPERATE, 0), Status::SUCCESS);
    assert_eq!(ask(&mut second, OPERATE, 1), Status::SUCCESS);
    assert_eq!(ask(&mut first, SELECT, 0), Status::SUCCESS);
    assert_eq!(ask(&mut second, DIRECT, 0), Status::SUCCESS);
    assert_eq!(ask(&mut first, OPERATE, 0), Status::NO_SELECT);
    let acted: Vec<_> = relay
        .controls
        .into_iter()
        .filter(|(function, _)| *function != SELECT)
        .collect();
    assert_eq!(acted, [(OPERATE, 0), (OPERATE, 1), (DIRECT, 0)]);
}

#[test]
fn a_select_ends_at_the_device_when_a_reload_takes_away_its_outstation_master_or_binding() {
    let with_other = |keys: &str| {
        let other =
            format!("  - {{ name: other, profile: base, channel: c, address: 11, {keys} }}");
        config(RELAY, OUTPUTS) + &other
    };
    let reloads = [
        config(RELAY, OUTPUTS),
        with_other(&format!("masters: [{{ address: 2 }}], {OUTPUTS}")),
        with_other("points: { binary_outputs: [{ index: 0 }] }"),
    ];
    for reloaded in reloads {
        let (mut relay, rig, mut staying) = Relay::started(|| Rig::start(&with_other(OUTPUTS)));
        let mut leaving = rig.connect("c", 1, 11);
        let select = request(SELECT, 0, TRIP);
        assert_eq!(
            status(&mut relay, &rig, &mut leaving, &select),
            Status::SUCCESS
        );
        rig.reload(&reloaded);
        assert_eq!(
            status(&mut relay, &rig, &mut staying, &select),
            Status::SUCCESS,
            "{reloaded}"
        );
    }
}

#[test]
fn a_control_goes_next_while_a_dead_neighbour_on_its_line_is_being_tried() {
    for dead_timeout in ["2s", "30s"] {
        let healthy = RELAY.replace("'tcp://relay.test'", "/test/bus");
        let dead =
            format!("{{ name: dead, dnp3: /test/bus, address: 11, timeout: {dead_timeout} }}");
        let mut relay = Relay::new("serial:///test/bus");
        let rig = Rig::start(&config(&format!("{healthy}, {dead}"), OUTPUTS));
        relay.run(&rig, 20);
        let mut master = rig.master(1);
        master.send(&request(DIRECT, 0, TRIP));
        relay.run(&rig, 2020);
        assert_eq!(master.receive().statuses(), [Status::SUCCESS]);
        assert_eq!(relay.controls, [(DIRECT, 0)]);
    }
}
