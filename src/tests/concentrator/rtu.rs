//! Modbus RTU, whose replies do not name their requests.

use super::devices::{Manner, Meter, OddReads};
use super::*;

const METER: &str = "{ name: meter, modbus: /test/bus, baud: 19200, poll: 200ms, timeout: 300ms }";
const TWO_READS: &str = "points: { analog_inputs: [
    { index: 0, from: { source: meter, holding: 0 } }, { index: 1, from: { source: meter, holding: 100 } }] }";

fn started(odd_reads: OddReads) -> (Meter, Rig, Master) {
    let mut meter = Meter::new("serial:///test/bus");
    meter.odd_reads = odd_reads;
    let rig = Rig::start(&config(METER, TWO_READS));
    meter.run(&rig, 1000);
    let master = rig.master(1);
    (meter, rig, master)
}

/// No event has shown a register's value as another's, and both points end up online.
#[track_caller]
fn assert_never_swapped(master: &mut Master) {
    for event in master
        .take_all(EVENTS)
        .iter()
        .flat_map(Response::measurements)
    {
        let is_online = event.flags.contains(Flags::ONLINE);
        assert!(
            !is_online || event.value.number() == f64::from(1000 + 100 * event.id.index),
            "{event:?}"
        );
    }
    assert_eq!(
        [read(master, "1E", 0), read(master, "1E", 1)][..],
        online([1000, 1100])
    );
}

#[test]
fn a_late_or_doubled_reply_is_not_taken_for_the_next_reads() {
    let late = [330, 500, 700, 1500, 4000].map(Manner::After);
    let doubled = [0, 3, 8, 250].map(Manner::Twice);
    for odd_reads in [OddReads::Answered, OddReads::Refused, OddReads::Ignored] {
        for fault in late.into_iter().chain(doubled).chain([Manner::Never]) {
            for position in 0..2 {
                let (mut meter, rig, mut master) = started(odd_reads);
                meter.script.extend(vec![meter.usual; position]);
                meter.script.push_back(fault);
                println!("{odd_reads:?} odd reads, and read {position} is answered {fault:?}");
                meter.run(&rig, 8000);
                assert_never_swapped(&mut master);
            }
        }
    }
}

#[test]
fn a_device_that_is_slower_than_its_timeout_for_a_while_gives_no_wrong_value() {
    for odd_reads in [OddReads::Answered, OddReads::Refused] {
        for delay in [310, 350, 450, 650, 1000] {
            println!("{odd_reads:?} odd reads, and each reply takes {delay} ms");
            let (mut meter, rig, mut master) = started(odd_reads);
            meter.script.extend([Manner::After(delay); 8]);
            meter.run(&rig, 12_000);
            assert_never_swapped(&mut master);
        }
    }
}

#[test]
fn a_reply_to_an_earlier_process_or_an_earlier_binding_is_not_taken() {
    let (mut meter, rig, master) = started(OddReads::Answered);
    meter.script.extend([meter.usual, Manner::After(200)]);
    while !meter.script.is_empty() {
        meter.run(&rig, 1);
    }
    drop((rig, master));
    let rig = Rig::start(&config(METER, TWO_READS));
    meter.run(&rig, 2000);
    let mut master = rig.master(1);
    assert_never_swapped(&mut master);

    meter.script.push_back(Manner::After(400));
    meter.run(&rig, 350);
    rig.reload(&config(
        METER,
        "points: { analog_inputs: [{ index: 0, from: { source: meter, holding: 200 } }] }",
    ));
    master.take_all(EVENTS);
    meter.run(&rig, 2000);
    let shown: Vec<_> = take_events(&mut master)
        .into_iter()
        .filter(|(_, flags)| *flags == Flags::ONLINE)
        .collect();
    assert_eq!(shown, online([1200]));
}

#[test]
fn a_healthy_device_gets_no_extra_reads_even_if_its_registers_are_equal() {
    for second in [1000, 1100] {
        let (mut meter, rig, mut master) = started(OddReads::Refused);
        meter.registers.insert(100, second);
        meter.run(&rig, 1000);
        meter.reads = 0;
        meter.run(&rig, 2000);
        assert_eq!(meter.reads, 20);
        assert_eq!(
            read(&mut master, "1E", 1),
            (f64::from(second), Flags::ONLINE)
        );
    }
}

#[test]
fn a_lone_read_does_not_take_the_reply_to_an_earlier_processs_other_read() {
    let lone = |address| {
        format!(
            "points: {{ analog_inputs: [{{ index: 1, from: {{ source: meter, holding: {address} }} }}] }}"
        )
    };
    for delay in [200, 1500] {
        let mut meter = Meter::new("serial:///test/bus");
        meter.script.push_back(Manner::After(delay));
        meter.run(&Rig::start(&config(METER, &lone(0))), 100);
        let rig = Rig::start(&config(METER, &lone(100)));
        meter.run(&rig, 3000);
        assert_eq!(
            take_events(&mut rig.master(1))
                .into_iter()
                .filter(|(_, flags)| *flags == Flags::ONLINE)
                .collect::<Vec<_>>(),
            online([1100])
        );
    }
}

#[test]
fn a_doubled_reply_among_equal_values_puts_no_value_on_the_next_point() {
    let three_reads = TWO_READS.replace(
        "] }",
        ", { index: 2, from: { source: meter, holding: 200 } }] }",
    );
    let mut meter = Meter::new("serial:///test/bus");
    meter.registers.insert(100, 1000);
    let rig = Rig::start(&config(METER, &three_reads));
    meter.run(&rig, 1150);
    let mut master = rig.master(1);
    master.take(EVENTS);
    meter.registers.clear();
    meter.script.push_back(Manner::Twice(8));
    meter.run(&rig, 1000);
    assert_eq!(take_events(&mut master), online([1100]));
}

const OUTPUT: &str =
    "points: { analog_outputs: [{ index: 0, from: { source: meter, holding: 0 } }] }";
const SET_TO_5: &str = "05 2902 17 01 00 0500 00";

#[test]
fn a_write_goes_next_while_a_dead_neighbour_is_being_tried() {
    let dead = "{ name: dead, modbus: /test/bus, baud: 19200, unit: 2, timeout: 5s }";
    let points = OUTPUT.replace(
        "points: {",
        "points: { counters: [{ index: 0, from: { source: dead, holding: 0 } }],",
    );
    let mut meter = Meter::new("serial:///test/bus");
    let rig = Rig::start(&config(&format!("{METER}, {dead}"), &points));
    meter.run(&rig, 500);
    let mut master = rig.master(1);
    master.send(SET_TO_5);
    meter.run(&rig, 400);
    assert_eq!(master.receive().statuses(), [Status::SUCCESS]);
    assert_eq!(meter.writes, [(0, 5)]);
}

#[test]
fn a_write_whose_link_breaks_after_the_send_is_a_timeout() {
    let mut meter = Meter::new("tcp://gateway.test:502");
    let rig = Rig::start(&config(
        "{ name: meter, modbus: 'tcp://gateway.test', framing: rtu }",
        OUTPUT,
    ));
    meter.run(&rig, 500);
    let mut master = rig.master(1);
    meter.script.push_back(Manner::Never);
    master.send(SET_TO_5);
    meter.run(&rig, 50);
    meter.cut_link();
    meter.run(&rig, 50);
    assert_eq!(master.receive().statuses(), [Status::TIMEOUT]);
    assert_eq!(meter.writes, [(0, 5)]);
}

#[test]
fn each_write_of_a_request_is_checked_again_before_it_is_sent() {
    let mut meter = Meter::new("serial:///test/bus");
    let rig = Rig::start(&config(METER, &OUTPUT.replace("index: 0", "index: 0-1")));
    meter.run(&rig, 500);
    let mut master = rig.master(1);
    meter.script.push_back(Manner::After(200));
    master.send("05 2902 17 02 00 0500 00 01 0600 00");
    meter.run(&rig, 50);
    rig.change("rtu", |database, _| database.local_switch = true);
    meter.run(&rig, 500);
    assert_eq!(
        master.receive().statuses(),
        [Status::SUCCESS, Status::LOCAL]
    );
    assert_eq!(meter.writes, [(0, 5)]);
}
