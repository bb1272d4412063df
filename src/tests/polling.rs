//! The master role, against devices whose every response is written out.

use std::time::Duration;

use super::prelude::*;
use crate::master::{
    Duty, Failure, FragmentValues, Line, Options, Order, Report, Safekeeping, Station,
    TimeProcedure, Timing,
};
use crate::protocol::app::{Command, Control, Crob, Function};
use crate::protocol::hex;
use crate::protocol::link::{Address, ConfirmMode, parse_frame};
use crate::protocol::time::Now;

const INTEGRITY: &str = "013C02063C03063C04063C0106";
const POLL: &str = "013C02063C03063C0406";
const EVENT: &str = "0201 17 01 05 81";
const LATCH: &str = "0C012801000300030100000000000000000";

struct Bench {
    line: Line,
    now: Now,
    /// The device and the sequence number of the latest request.
    asked: (u16, u8),
}

impl Bench {
    fn new(devices: u16, unsolicited: bool) -> Self {
        let time = TimeProcedure::Delay;
        Self::with_duty(devices, Duty::Manage { unsolicited, time })
    }

    fn with_duty(devices: u16, duty: Duty) -> Self {
        let (second, now) = (Duration::from_secs(1), crate::clock::now());
        let options = |address| Options {
            master: Address(1),
            outstation: Address(address),
            duty,
            timeout: 2 * second,
            poll: second,
            integrity: 60 * second,
            polls: [].into(),
            retries: 0,
            resets_link: false,
            link_confirm: ConfirmMode::Never,
        };
        let mut line = Line::default();
        line.configure(
            now,
            Timing::default(),
            &Vec::from_iter((10..10 + devices).map(options)),
        );
        line.handle_opened(now);
        Self {
            line,
            now,
            asked: (0, 0),
        }
    }

    /// One device that has answered its first poll.
    fn started() -> Self {
        let mut bench = Self::new(1, false);
        bench.exchange(INTEGRITY, "0000");
        bench
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now.at(self.now.mono + Duration::from_millis(millis));
    }

    /// The function and objects of each fragment that the master sends now.
    fn sent(&mut self) -> Vec<String> {
        self.line.expire(self.now);
        self.line.start_next(self.now);
        let octets: Vec<u8> = self.line.poll_transmit(self.now.mono).unwrap_or_default();
        let (mut rest, mut fragments) = (&octets[..], Vec::new());
        while let Ok((frame, length)) = parse_frame(rest) {
            self.asked = (frame.destination.0, frame.payload[1] & 15);
            fragments.push(hex(&frame.payload[2..], ""));
            rest = &rest[length..];
        }
        fragments
    }

    fn receive(&mut self, fragment: &str) {
        self.line.handle_bytes(
            self.now,
            &frame(0x44, 1, self.asked.0, &bytes(&format!("C0 {fragment}"))),
        );
    }

    /// Every report that tells of an outcome, taking whatever values there are.
    fn reports(&mut self) -> Vec<Report> {
        let mut reports = Vec::new();
        while let Some((_, report)) = self.line.poll_report() {
            if let Report::Values(FragmentValues {
                hold: Some(hold), ..
            }) = report
            {
                self.line.handle_kept(self.now, hold, Safekeeping::Safe);
            }
            if !matches!(report, Report::IntegrityBegun | Report::Indicated(_)) {
                reports.push(report);
            }
        }
        reports
    }

    #[track_caller]
    fn exchange(&mut self, request: &str, response: &str) -> Vec<Report> {
        assert_eq!(self.sent(), [request]);
        self.receive(&format!("C{:X} 81 {response}", self.asked.1));
        self.reports()
    }

    fn order(&mut self, device: u16, function: Function) {
        let controls = vec![Control {
            index: 3,
            has_short_index: false,
            command: Command::Binary(Crob {
                code: 3,
                count: 1,
                on_ms: 0,
                off_ms: 0,
            }),
        }];
        let (send_by, hold) = (
            self.now.mono + Duration::from_secs(1),
            Duration::from_secs(5),
        );
        let station = Station {
            outstation: Address(10 + device),
            master: Address(1),
        };
        self.line.handle_order(
            station,
            Order {
                id: 7,
                function,
                controls,
                counters: Vec::new(),
                owner: 0,
                send_by,
                hold,
                clearances: vec![Default::default()],
            },
        );
    }
}

fn result(status: Status) -> Report {
    Report::Controls(7, vec![status])
}

#[test]
fn the_start_up_sequence_and_recovery_from_a_restart_and_an_overflow() {
    let mut bench = Bench::new(1, true);
    bench.exchange("153C02063C03063C0406", "9000");
    bench.exchange("02500100070700", "1000");
    assert_eq!(bench.sent(), ["17"]);
    bench.wait(110);
    bench.receive("C2 81 1000 3402 07 01 0A00");
    bench.exchange(
        &format!("0232010701{}", time(bench.now.wall.millis() + 50)),
        "0000",
    );
    bench.exchange(INTEGRITY, "0000");
    bench.exchange("143C02063C03063C0406", "0000");
    assert!(bench.sent().is_empty());

    bench.wait(1000);
    bench.exchange(POLL, "0008");
    bench.exchange(INTEGRITY, "0000");
    bench.receive("F0 82 8000");
    bench.reports();
    assert_eq!(bench.sent(), ["00", "02500100070700"]);
}

#[test]
fn events_are_confirmed_only_once_they_are_held() {
    for (held, sent) in [(Safekeeping::Safe, &["00"][..]), (Safekeeping::Failed, &[])] {
        let mut bench = Bench::started();
        bench.receive(&format!("F4 82 0000 {EVENT}"));
        let indicated = bench.line.poll_report().map(|(_, report)| report);
        assert_eq!(indicated, Some(Report::Indicated(Iin::NONE)));
        let Some((
            _,
            Report::Values(FragmentValues {
                hold: Some(hold), ..
            }),
        )) = bench.line.poll_report()
        else {
            panic!("no values")
        };
        assert!(bench.sent().is_empty());
        bench.line.handle_kept(bench.now, hold, held);
        assert_eq!(bench.sent(), sent);
    }
}

#[test]
fn a_repeated_unsolicited_response_is_confirmed_again_and_passed_on_once() {
    let mut bench = Bench::started();
    for reports in [1, 0] {
        bench.receive(&format!("F4 82 0000 {EVENT}"));
        assert_eq!(
            (bench.reports().len(), bench.sent()),
            (reports, vec!["00".into()])
        );
    }
}

#[test]
fn a_short_overlong_or_mismatched_response_gives_no_value() {
    for response in [
        "C1 81 0000 1E01 00 00 01 0105000000",
        "C1 81 0000 1E01 00 00 00 0105000000 07",
        "C2 81 0000 0102 00 00 00 81",
    ] {
        let mut bench = Bench::started();
        bench.wait(1000);
        assert_eq!(bench.sent(), [POLL]);
        bench.receive(response);
        bench.wait(2000);
        bench.sent();
        assert!(
            matches!(bench.reports()[..], [Report::Failed(_)]),
            "{response}"
        );
    }
}

#[test]
fn a_control_succeeds_only_if_the_device_echoes_it_with_success() {
    for (response, status) in [
        (format!("0000 {LATCH}0"), Status::SUCCESS),
        (format!("0000 {LATCH}7"), Status::LOCAL),
        (
            format!("0000 {}0", LATCH.replace("000300", "000400")),
            Status::TIMEOUT,
        ),
        ("0000".into(), Status::TIMEOUT),
        ("0001".into(), Status::NOT_SUPPORTED),
    ] {
        let mut bench = Bench::started();
        bench.order(0, Function::DIRECT_OPERATE);
        assert_eq!(
            bench.exchange(&format!("05{LATCH}0"), &response),
            [result(status)],
            "{response}"
        );
    }
}

#[test]
fn a_control_is_never_sent_twice_or_late() {
    let mut bench = Bench::started();
    bench.order(0, Function::DIRECT_OPERATE);
    assert_eq!(bench.sent().len(), 1);
    bench.wait(2000);
    assert!(bench.sent().is_empty());
    assert_eq!(
        bench.reports(),
        [result(Status::TIMEOUT), Report::Failed(Failure::Timeout)]
    );

    bench.wait(1000);
    bench.exchange(INTEGRITY, "0000");
    bench.wait(1000);
    assert_eq!(bench.sent(), [POLL]);
    bench.order(0, Function::DIRECT_OPERATE);
    bench.wait(1001);
    bench.receive(&format!("C{:X} 81 0000", bench.asked.1));
    bench.reports();
    assert_eq!(
        (bench.sent(), bench.reports()),
        (vec![POLL.into()], vec![result(Status::DOWNSTREAM_FAIL)])
    );
}

#[test]
fn no_poll_comes_between_a_select_and_its_operate() {
    let mut bench = Bench::started();
    bench.order(0, Function::SELECT);
    bench.exchange(&format!("03{LATCH}0"), &format!("0000 {LATCH}0"));
    bench.wait(3000);
    assert!(bench.sent().is_empty());
    bench.order(0, Function::OPERATE);
    assert_eq!(
        bench.exchange(&format!("04{LATCH}0"), &format!("0000 {LATCH}0")),
        [result(Status::SUCCESS)]
    );
    assert_eq!(bench.sent(), [POLL]);
}

#[test]
fn a_dead_device_holds_up_its_line_for_no_more_than_its_timeout() {
    let (mut bench, mut answered) = (Bench::new(2, false), Vec::new());
    for tick in 0..600 {
        if !bench.sent().is_empty() && bench.asked.0 == 11 {
            bench.receive(&format!("C{:X} 81 0000", bench.asked.1));
            answered.push(tick);
        }
        bench.reports();
        bench.wait(100);
    }
    assert!(
        answered.len() >= 39 && answered.windows(2).all(|pair| pair[1] - pair[0] <= 30),
        "{answered:?}"
    );
}

#[test]
fn events_behind_a_stale_response_with_the_same_number_are_taken_once() {
    let mut bench = Bench::new(1, false);
    assert_eq!(bench.sent(), [INTEGRITY]);
    bench.receive("E0 81 0000 0102 00 05 05 01");
    bench.reports();
    for _copy in 0..2 {
        bench.receive(&format!("E0 81 0008 {EVENT} 0102 00 05 05 81"));
    }
    let reports = bench.reports();
    let [
        Report::Overflowed { is_new: true },
        Report::Values(FragmentValues { values, .. }),
    ] = &reports[..]
    else {
        panic!("{reports:?}");
    };
    assert_eq!(values.len(), 1);
    assert!(values[0].is_event() && values[0].value.number() == 1.0);
}

#[test]
fn a_stale_response_that_is_still_held_is_not_confirmed_once_the_true_one_has_come() {
    let mut bench = Bench::new(1, false);
    assert_eq!(bench.sent(), [INTEGRITY]);
    bench.receive(&format!("E0 81 0000 {EVENT}"));
    bench.receive(&format!("E0 81 0000 {EVENT} 0201 17 01 06 81"));
    bench.reports();
    assert_eq!(bench.sent(), [INTEGRITY]);
}

#[test]
fn an_overflow_that_follows_another_unseen_brings_an_integrity_poll_too() {
    let mut bench = Bench::new(1, false);
    assert_eq!(bench.sent(), [INTEGRITY]);
    bench.receive(&format!("E0 81 0008 {EVENT} 0102 00 05 05 81"));
    bench.reports();
    assert_eq!(bench.sent(), ["00"]);
    bench.wait(1000);
    assert_eq!(bench.sent(), [POLL]);
    bench.receive("E1 81 0008 0201 17 01 06 81");
    bench.reports();
    assert_eq!(bench.sent(), ["00", INTEGRITY]);
}

#[test]
fn a_visitor_confirms_a_null_unsolicited_response_and_no_other() {
    for (duty, request) in [(Duty::Look, "013C0106"), (Duty::Operate, "17")] {
        let mut bench = Bench::with_duty(1, duty);
        assert_eq!(bench.sent(), [request]);
        bench.receive("F0 82 8000");
        assert_eq!(bench.sent(), ["00", request]);
        bench.receive(&format!("F1 82 8000 {EVENT}"));
        assert!(bench.sent().is_empty());
    }
}
