//! The parsers, one layer at a time.

use super::{outstation, pieces};
use crate::master::{
    Duty, FragmentValues, Line, Options, Report, Safekeeping, TimeProcedure, Timing,
};
use crate::outstation::request;
use crate::protocol::app::{Fragment, measurements};
use crate::protocol::explain::Explainer;
use crate::protocol::link::{Address, Frame, LinkControl, Parser, parse_frame};
use crate::protocol::transport::Reassembler;

/// One segment from `source`, with a valid header and CRCs.
pub(super) fn carried(control: u8, source: u16, destination: u16, fragment: &[u8]) -> Frame {
    let payload = [&[0xC0], &fragment[..fragment.len().min(249)]].concat();
    Frame {
        control: LinkControl(control),
        source: Address(source),
        destination: Address(destination),
        payload,
    }
}

/// A stream gives the same frames however it is cut, and each encodes back to itself.
pub fn link(data: &[u8]) {
    // A fuzzer cannot guess a CRC, so pieces of odd length are put into frames.
    let framed = |piece: &[u8]| match piece {
        [control, rest @ ..] if piece.len() % 2 == 1 => carried(*control, 1, 2, rest).encode(),
        _ => piece.to_vec(),
    };
    let stream: Vec<u8> = pieces(data).flat_map(framed).collect();
    let frames = |size: usize| {
        let (mut parser, mut frames) = (Parser::default(), Vec::new());
        for chunk in stream.chunks(size) {
            parser.handle_bytes(chunk);
            frames.extend(std::iter::from_fn(|| parser.poll_frame()).flatten());
        }
        frames
    };
    let whole = frames(usize::MAX);
    assert_eq!(whole, frames(1 + data.len() % 19));
    for frame in whole {
        assert_eq!(
            parse_frame(&frame.encode()).map(|(again, _)| again),
            Ok(frame)
        );
    }
    Explainer::default().stream(&stream);
}

/// A fragment is within its limit, and ends with the segment that completed it.
pub fn transport(data: &[u8]) {
    let mut reassembler = Reassembler::default();
    for segment in pieces(data) {
        if let Ok(Some(fragment)) = reassembler.handle_segment(segment, 300) {
            assert!(
                fragment.len() <= 300
                    && fragment.ends_with(&segment[1..])
                    && segment[0] & 0x80 != 0
            );
        }
    }
}

pub fn request(data: &[u8]) {
    if let Some(fragment) = Fragment::parse(data) {
        let plan = outstation(data[0]);
        let _ = request::parse(&fragment, &plan.settings, plan.table());
        Explainer::default().frame(&carried(0xC4, 1, 2, data));
    }
}

/// A master takes any series of responses, and is never left with a deadline in the past.
pub fn response(data: &[u8]) {
    let _ = Fragment::parse(data).map(|fragment| measurements(&fragment));
    let second = std::time::Duration::from_secs(1);
    let options = Options {
        master: Address(1),
        outstation: Address(2),
        duty: Duty::Manage {
            unsolicited: true,
            time: TimeProcedure::ALL[data.len() % 3],
        },
        timeout: second,
        poll: second,
        integrity: 5 * second,
    };
    let mut now = crate::clock::now();
    let mut line = Line::default();
    line.configure(now, Timing::on(None, second), &[options]);
    line.handle_opened(now);
    for fragment in pieces(data) {
        line.handle_timeout(now);
        line.poll_transmit(now.mono);
        assert!(
            line.deadline(now.mono)
                .is_some_and(|deadline| deadline > now.mono)
        );
        now = now.at(now.mono + second / 4);
        line.handle_bytes(now, &carried(0x44, 2, 1, fragment).encode());
        while let Some((_, report)) = line.poll_report() {
            if let Report::Values(FragmentValues {
                values,
                hold: Some(hold),
                ..
            }) = report
            {
                line.handle_kept(
                    now,
                    hold,
                    if values.len() == 7 {
                        Safekeeping::Failed
                    } else {
                        Safekeeping::Safe
                    },
                );
            }
        }
    }
}
