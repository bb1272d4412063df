//! The parsers, one layer at a time.

use super::input::{FROM_MASTER, FROM_OUTSTATION, carried, outstation, pieces};
use crate::master::{
    Duty, FragmentValues, Line, Options, Report, Safekeeping, TimeProcedure, Timing,
};
use crate::outstation::request;
use crate::protocol::app::{Fragment, measurements};
use crate::protocol::explain::Explainer;
use crate::protocol::link::{Address, ConfirmMode, Frame, Parser, parse_frame};
use crate::protocol::transport::{Reassembler, SegmentHeader};

/// A stream gives the same frames however it is cut, and each encodes back to itself.
pub fn link(data: &[u8]) {
    // A fuzzer cannot guess a CRC, so pieces of odd length are put into frames.
    let framed = |piece: &[u8]| match piece {
        [control, rest @ ..] if piece.len() % 2 == 1 => carried(*control, 1, 2, rest).encode(),
        _ => piece.to_vec(),
    };
    let stream: Vec<u8> = pieces(data).flat_map(framed).collect();
    let whole = frames(&stream, usize::MAX);
    assert_eq!(whole, frames(&stream, 1 + data.len() % 19));
    for frame in whole {
        assert_eq!(
            parse_frame(&frame.encode()).map(|(again, _)| again),
            Ok(frame)
        );
    }
    Explainer::default().stream(&stream);
}

/// The good frames in a stream that is read `size` octets at a time.
fn frames(stream: &[u8], size: usize) -> Vec<Frame> {
    let mut parser = Parser::default();
    let mut frames = Vec::new();
    for chunk in stream.chunks(size) {
        parser.handle_bytes(chunk);
        while let Some(parsed) = parser.poll_frame() {
            frames.extend(parsed.ok());
        }
    }
    frames
}

/// A fragment is within its limit, and ends with the segment that completed it.
pub fn transport(data: &[u8]) {
    const LIMIT: usize = 300;
    let mut reassembler = Reassembler::default();
    for segment in pieces(data) {
        if let Ok(Some(fragment)) = reassembler.handle_segment(segment, LIMIT) {
            assert!(fragment.len() <= LIMIT);
            assert!(fragment.ends_with(&segment[1..]));
            assert!(SegmentHeader(segment[0]).last());
        }
    }
}

/// Any request is parsed or refused, and explained, without a panic.
pub fn request(data: &[u8]) {
    if let Some(fragment) = Fragment::parse(data) {
        let plan = outstation(data[0]);
        let _ = request::parse(&fragment, &plan.settings, plan.table());
        Explainer::default().frame(&carried(FROM_MASTER, 1, 2, data));
    }
}

/// A master takes any series of responses, and is never left with a deadline in the past.
pub fn response(data: &[u8]) {
    if let Some(fragment) = Fragment::parse(data) {
        // Either result will do, as long as there is no panic.
        let _ = measurements(&fragment);
    }
    let second = std::time::Duration::from_secs(1);
    let options = Options {
        polls: [].into(),
        retries: 2,
        resets_link: false,
        link_confirm: ConfirmMode::Never,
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
        line.expire(now);
        line.start_next(now);
        line.poll_transmit(now.mono);
        assert!(
            line.deadline(now.mono)
                .is_some_and(|deadline| deadline > now.mono)
        );
        now = now.at(now.mono + second / 4);
        line.handle_bytes(now, &carried(FROM_OUTSTATION, 2, 1, fragment).encode());
        while let Some((_, report)) = line.poll_report() {
            if let Report::Values(FragmentValues {
                values,
                hold: Some(hold),
                ..
            }) = report
            {
                // An arbitrary length, by which the fuzzer can make the store fail.
                let kept = match values.len() {
                    7 => Safekeeping::Failed,
                    _ => Safekeeping::Safe,
                };
                line.handle_kept(now, hold, kept);
            }
        }
    }
}
