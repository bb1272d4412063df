//! DNP3 devices that would keep the host busy for ever, or leave it with a value that is stale.

use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};

use futures_util::FutureExt;
use tokio::io::AsyncReadExt;
use tokio::sync::oneshot;

use super::ied::{Habit, INTEGRITY, Ied, SEVEN};
use super::*;
use crate::actors::line::LineInput;
use crate::tests::disk::{Condition, Disk};

const ANALOG: &str = "analog_inputs: [{ index: 0, from: { source: ied } }]";
const EVENT_POLL: &str = "013C02063C03063C0406";

fn analog(value: u8) -> String {
    format!("1E01 00 00 00 01 {value:02X}000000")
}

fn untimed(value: u8) -> String {
    format!("2001 17 01 00 01 {value:02X}000000")
}

fn timed(value: u8) -> String {
    format!("2003 17 01 00 01 {value:02X}000000 {}", time(value.into()))
}

fn ignore(ied: &mut Ied, is_ignored: fn(&str) -> bool) {
    ied.habit = Box::new(move |request| {
        if is_ignored(request) {
            Habit::Ignore
        } else {
            Habit::Usual
        }
    });
}

fn set_off_scan(rig: &Rig, is_off: bool) {
    let source = &rig.shared.fleet().sources["ied"];
    source.stats.off_scan.set(is_off.into());
    let rescan = LineInput::Rescan(oneshot::channel().0);
    assert!(source.line.send(rescan).is_ok());
}

fn poll_now(rig: &Rig) {
    let source = &rig.shared.fleet().sources["ied"];
    assert!(source.line.send(LineInput::PollNow("ied".into())).is_ok());
}

fn last_error(rig: &Rig) -> String {
    format!("{:?}", source_stats(rig, "ied").remarks().last_error)
}

/// Runs until the device hears a request or a confirm, and returns it.
fn next_heard(ied: &mut Ied, rig: &Rig) -> String {
    ied.heard.clear();
    for _ in 0..5000 {
        ied.run(rig, 1);
        if let Some((_, request)) = ied.heard.last() {
            return request.clone();
        }
    }
    panic!("the host has fallen silent");
}

/// Sends a fragment that asks for a confirm: the first after a request, or the next after a confirm.
fn say_fragment(ied: &mut Ied, heard: &str, is_last: bool, body: &str) {
    let control = match heard {
        "00" => 0x20 | ((ied.sequence + 1) % 16),
        _ => 0xA0 | ied.sequence,
    };
    let last = if is_last { 0x40 } else { 0 };
    ied.say(&format!("{:02X} 81 {body}", control | last));
}

#[test]
fn no_operate_follows_a_select_that_is_answered_off_scan() {
    let output = "binary_outputs: [{ index: 0, from: { source: ied, operate: select } }]";
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 1h, timeout: 2s", output);
    ied.ignore_next(1);
    master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
    let select = next_heard(&mut ied, &rig);
    set_off_scan(&rig, true);
    ied.run(&rig, 1000);
    ied.say(&format!("C{:X} 81 0000 {}", ied.sequence, &select[2..]));
    ied.run(&rig, 100);
    assert_eq!(ied.controls(), [select]);
    assert_eq!(master.receive().statuses(), [Status::DOWNSTREAM_FAIL]);
}

#[test]
fn a_device_that_ignores_confirms_is_asked_only_at_each_poll() {
    for (events, iin) in [
        (timed(8), Iin(2)),
        (untimed(8), Iin(2)),
        (timed(8), Iin(2) | Iin::OVERFLOW),
        ("C801 17 01 00 AA".into(), Iin(2)),
    ] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start("", ANALOG);
        ied.ignores_confirms = true;
        ied.iin = iin;
        ied.events = events.clone();
        ied.groups.insert(30, analog(8));
        ied.class_0 = analog(8);
        ied.run(&rig, 1000);
        ied.heard.clear();
        ied.run(&rig, 1000);
        assert_eq!(ied.requests("01").len(), 5, "{events}");
        assert!(notes(&rig, "ied").concat().contains("the same events"));
        assert_eq!(read(&mut master, "1E", 0), (8.0, Flags::ONLINE));
    }
}

#[test]
fn a_backlog_drains_at_once_though_its_responses_look_alike() {
    let pair = untimed(8) + &untimed(9);
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 1s", ANALOG);
    ied.events = pair.clone();
    ied.backlog = pair.clone();
    ied.iin = Iin(2);
    next_heard(&mut ied, &rig);
    let began = ied.wire.now;
    for _ in 0..20 {
        ied.backlog = pair.clone();
        while !ied.backlog.is_empty() {
            next_heard(&mut ied, &rig);
        }
    }
    assert!(ied.wire.now - began < 200);
    ied.iin = Iin::NONE;
    ied.run(&rig, 20);
    assert_eq!(take_events(&mut master), online([8, 9].repeat(21)));
    assert_eq!(notes(&rig, "ied"), [""; 0]);
}

#[test]
fn an_earlier_outage_does_not_delay_the_news_of_a_death_while_the_disk_fails() {
    let disk = Disk::new();
    let mut ied = Ied::with(SEVEN);
    ied.habit = Box::new(|_| Habit::HangUp);
    let rig = Rig::start_on(&Ied::config("", ANALOG), &disk);
    ied.run(&rig, 10_000);
    let mut master = caught_up(&rig);
    ied.habit = Box::new(|_| Habit::Usual);
    ied.events = timed(7);
    next_heard(&mut ied, &rig);
    disk.set(Condition::Failing);
    ied.run(&rig, 300);
    assert_eq!(read(&mut master, "1E", 0), (7.0, Flags::ONLINE));
    drop(ied);
    rig.wait(1500);
    assert_eq!(read(&mut master, "1E", 0), (7.0, Flags::COMM_LOST));
}

#[test]
fn a_response_that_never_ends_takes_the_source_down() {
    for objects in ["", SEVEN] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start("", ANALOG);
        ied.ignore_next(usize::MAX);
        while source_stats(&rig, "ied").failures.get() == 0 {
            assert!(ied.wire.now < 2000);
            let heard = next_heard(&mut ied, &rig);
            say_fragment(&mut ied, &heard, false, &format!("0000 {objects}"));
        }
        assert_eq!(read(&mut master, "1E", 0), (7.0, Flags::COMM_LOST));
        assert!(last_error(&rig).contains("does not end"));
    }
}

#[test]
fn a_long_slow_response_is_read_to_its_end() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("poll: 1h", ANALOG);
    ied.ignore_next(usize::MAX);
    poll_now(&rig);
    for index in (0..60).rev() {
        let heard = next_heard(&mut ied, &rig);
        ied.run(&rig, 250);
        let body = format!("0000 1E01 00 {index:02X} {index:02X} 01 08000000");
        say_fragment(&mut ied, &heard, index == 0, &body);
    }
    ied.run(&rig, 10);
    assert_eq!(take_events(&mut master), online([8]));
    assert_eq!(source_stats(&rig, "ied").retries.get(), 0);
}

#[test]
fn a_device_that_ignores_some_class_reads_is_read_in_the_forms_that_it_answers() {
    let habits: [fn(&str) -> bool; 4] = [
        |request| !request.contains("3C01"),
        |request| request.matches("3C").count() > 1,
        |request| request == INTEGRITY,
        |request| request == EVENT_POLL,
    ];
    for (position, is_ignored) in habits.into_iter().enumerate() {
        for retries in [0, 2] {
            let mut ied = Ied::with(SEVEN);
            ignore(&mut ied, is_ignored);
            let (rig, mut master) = ied.start(&format!("retries: {retries}"), ANALOG);
            ied.run(&rig, 15_000);
            let early = take_events(&mut master);
            let has_flapped = early.contains(&(7.0, Flags::COMM_LOST));
            assert!(retries == 0 || !has_flapped, "{position}");
            ied.heard.clear();
            ied.events = untimed(8) + &untimed(9);
            ied.class_0 = analog(9);
            ied.run(&rig, 2000);
            let events = take_events(&mut master);
            assert_eq!(events, online([8, 9]), "{position} {retries}");
            assert!(!ied.requests("01").iter().any(|read| is_ignored(read)));
            assert!(notes(&rig, "ied")[0].contains("does not answer a read of class"));
        }
    }
}

#[test]
fn a_class_that_was_ignored_is_tried_again_while_its_events_wait() {
    let mut ied = Ied::with(SEVEN);
    ied.events = untimed(7);
    ignore(&mut ied, |request| request.matches("3C").count() > 1);
    let (rig, mut master) = ied.start("integrity: 10s", ANALOG);
    ied.run(&rig, 15_000);
    ignore(&mut ied, |request| {
        request.matches("3C").count() > 1 || request.contains("3C02")
    });
    ied.events = untimed(8) + &untimed(7);
    ied.run(&rig, 25_000);
    take_events(&mut master);
    ignore(&mut ied, |request| request.matches("3C").count() > 1);
    ied.run(&rig, 15_000);
    assert_eq!(take_events(&mut master), online([8, 7]));
}

#[test]
fn an_outage_of_any_length_leaves_a_device_polled_as_before() {
    for lost in 1..6 {
        let mut ied = Ied::with(SEVEN);
        ied.ignore_next(lost);
        let (rig, mut master) = ied.start("", ANALOG);
        for next in [lost, lost, 0] {
            ied.run(&rig, 1500);
            while source_stats(&rig, "ied").up.get() == 0 {
                assert!(ied.wire.now < 60_000);
                ied.run(&rig, 100);
            }
            ied.run(&rig, 300);
            ied.ignore_next(next);
        }
        take_events(&mut master);
        ied.heard.clear();
        ied.events = untimed(8) + &untimed(9);
        ied.run(&rig, 1000);
        assert_eq!(take_events(&mut master), online([8, 9]), "{lost}");
        assert_eq!(ied.requests("01"), [EVENT_POLL; 5]);
        assert_eq!(notes(&rig, "ied"), [""; 0]);
    }
}

#[test]
fn the_last_error_says_what_came_in_place_of_a_response() {
    fn response(sequence: u8, master: u16) -> Vec<u8> {
        frame(0x44, master, 10, &[0xC0, 0xC0 | sequence, 0x81, 0, 0])
    }
    fn damaged(sequence: u8) -> Vec<u8> {
        let mut octets = response(sequence, 1);
        octets[12] ^= 1;
        octets
    }
    type Reply = fn(u8) -> Vec<u8>;
    let replies: [(Reply, &str); 6] = [
        (damaged, "bad CRC"),
        (|sequence| response(sequence, 3), "to master address 3"),
        (|sequence| response(sequence ^ 5, 1), "sequence number"),
        (|_| frame(0x01, 1, 10, &[]), "NACK"),
        (|_| vec![0x55; 20], "make no frame"),
        (|_| Vec::new(), "no response"),
    ];
    for (reply, words) in replies {
        let mut ied = Ied::with(SEVEN);
        let (rig, _master) = ied.start("", ANALOG);
        ied.ignore_next(usize::MAX);
        next_heard(&mut ied, &rig);
        ied.wire.reply(0, reply(ied.sequence));
        ied.run(&rig, 310);
        assert!(last_error(&rig).contains(words), "{}", last_error(&rig));
        ied.run(&rig, 310);
        assert!(last_error(&rig).contains("no response"), "{words}");
    }
}

#[test]
fn a_new_caller_is_read_whole() {
    let address = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr());
    let address = address.unwrap();
    let keys = format!("dnp3: 'tcp://{address}', listen: true, timeout: 5s");
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start(&keys, ANALOG);
    for value in [7, 8] {
        ied.class_0 = analog(value);
        let mut socket = TcpStream::connect(address).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.set_nodelay(true).unwrap();
        let (near, mut far) = tokio::io::duplex(4096);
        ied.wire.stream = Some(near);
        ied.wire.received.clear();
        for _ in 0..1500 {
            let _ = socket.read_to_end(&mut ied.wire.received);
            ied.run(&rig, 1);
            let mut replies = Vec::new();
            let _ = far.read_to_end(&mut replies).now_or_never();
            socket.write_all(&replies).unwrap();
        }
        assert_eq!(take_events(&mut master), online([value.into()]));
    }
}

#[test]
fn a_listed_poll_that_stops_being_answered_leaves_no_old_value_online() {
    for is_refused in [true, false] {
        for (class_0, expected) in [
            (analog(8), (8.0, Flags::ONLINE)),
            (String::new(), (7.0, Flags::COMM_LOST)),
        ] {
            let mut ied = Ied::with(SEVEN);
            ied.groups.insert(30, SEVEN.into());
            let (rig, mut master) = ied.start("polls: [{ group: 30, period: 500ms }]", ANALOG);
            if is_refused {
                ied.groups.clear();
            } else {
                ignore(&mut ied, |request| request.starts_with("011E"));
            }
            ied.class_0 = class_0;
            ied.run(&rig, 5000);
            assert_eq!(take_events(&mut master), [expected], "{is_refused}");
        }
    }
}

#[test]
fn static_data_that_comes_before_older_events_has_the_last_word() {
    let events = timed(8) + &timed(9);
    for fragments in [
        vec![format!("0000 {} {events}", analog(10))],
        vec![format!("0200 {}", analog(10)), format!("0000 {events}")],
    ] {
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start("poll: 1h", ANALOG);
        ied.class_0 = analog(10);
        ied.ignore_next(1);
        poll_now(&rig);
        for body in &fragments {
            let heard = next_heard(&mut ied, &rig);
            say_fragment(&mut ied, &heard, fragments.last() == Some(body), body);
        }
        ied.run(&rig, 100);
        assert_eq!(take_events(&mut master), online([8, 9, 10]));
    }
}

#[test]
fn an_integrity_poll_does_not_get_ahead_of_the_backlog_that_it_leaves() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("", ANALOG);
    set_off_scan(&rig, true);
    ied.run(&rig, 100);
    take_events(&mut master);
    ied.events = timed(8) + &timed(9);
    ied.backlog = timed(10) + &timed(11);
    ied.class_0 = analog(11);
    set_off_scan(&rig, false);
    ied.run(&rig, 100);
    assert_eq!(take_events(&mut master), online(8..12));
}

#[test]
fn polled_events_whose_confirm_was_lost_are_not_repeated_after_a_time_off_scan() {
    let mut ied = Ied::with(SEVEN);
    let (rig, mut master) = ied.start("", ANALOG);
    ied.ignores_confirms = true;
    ied.events = timed(8) + &timed(9);
    ied.class_0 = analog(9);
    ied.run(&rig, 150);
    assert_eq!(take_events(&mut master), online([8, 9]));
    ied.ignores_confirms = false;
    for is_off in [true, false] {
        set_off_scan(&rig, is_off);
        ied.run(&rig, 500);
    }
    assert!(ied.events.is_empty());
    let off_and_on = [(9.0, Flags::COMM_LOST), (9.0, Flags::ONLINE)];
    assert_eq!(take_events(&mut master), off_and_on);
}

#[test]
fn a_device_that_hangs_up_on_unsolicited_settings_is_polled_without_them() {
    let mut ied = Ied::with(SEVEN);
    ied.habit = Box::new(|request| match &request[..2] {
        "14" | "15" => Habit::HangUp,
        _ => Habit::Usual,
    });
    let (rig, mut master) = ied.start("unsolicited: true", ANALOG);
    ied.run(&rig, 10_000);
    assert_eq!(take_events(&mut master), online([7]));
    let connections = ied.wire.connections;
    ied.events = untimed(8);
    ied.run(&rig, 3000);
    assert_eq!(take_events(&mut master), online([8]));
    assert_eq!(ied.wire.connections, connections);
}
