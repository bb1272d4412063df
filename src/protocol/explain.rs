//! Puts frames into words, layer by layer, and says where a bad one is wrong.

use std::collections::HashMap;

use super::app::{
    Encoding, Fragment, Header, Iin, Measurement, Object, ParseError, Range, Role, Variation,
    attribute,
};
use super::link::{Address, Frame, FrameError, FramePart, LENGTH_AT, START, parse_frame};
use super::octets::hex;
use super::point::{DOUBLE_BIT_STATES, Kind, Value};
use super::time::Timestamp;
use super::transport::{Reassembler, SegmentHeader};

/// Above the usual 2048, as some devices are set to send more.
const MAX_FRAGMENT: usize = 16_384;
/// Address pairs with an unfinished fragment that are remembered at once.
const MAX_CONVERSATIONS: usize = 256;

/// What one frame, or one stretch of bad octets, means.
#[derive(Debug, Default)]
pub struct Explanation {
    /// The gist, in one line.
    pub summary: String,
    pub lines: Vec<String>,
    pub faulty: bool,
}

impl Explanation {
    fn fault(&mut self, text: String) {
        self.lines.push(format!("ERROR: {text}"));
        self.summary = text;
        self.faulty = true;
    }
}

/// Remembers unfinished fragments, so that frames are explained in the light of those before.
#[derive(Default)]
pub struct Explainer {
    conversations: HashMap<(Address, Address), Reassembler>,
}

impl Explainer {
    /// Explains every frame in `bytes`. Offsets count from its start.
    pub fn stream(&mut self, bytes: &[u8]) -> Vec<Explanation> {
        let mut explanations = Vec::new();
        let mut position = 0;
        while position < bytes.len() {
            let rest = &bytes[position..];
            let (explanation, length) = match parse_frame(rest) {
                Ok((frame, length)) => (self.frame(&frame), length),
                Err(error) => {
                    let next_start = rest[1..].windows(2).position(|pair| pair == START);
                    let skipped = next_start.map_or(rest.len(), |at| at + 1);
                    let mut explanation = Explanation::default();
                    explanation.fault(frame_fault(error, rest, position, skipped));
                    (explanation, skipped)
                }
            };
            explanations.push(explanation);
            position += length;
        }
        explanations
    }

    pub fn frame(&mut self, frame: &Frame) -> Explanation {
        let mut out = Explanation::default();
        let sender = if frame.control.sent_by_master() {
            "master"
        } else {
            "outstation"
        };
        let route = format!("link: {sender} {} -> {}", frame.source, frame.destination);
        let control = frame.control.0;
        let Some(function) = frame.function() else {
            out.lines.push(route);
            out.fault(format!(
                "control octet 0x{control:02X} is no link function, or disagrees with FCV or the \
                 length"
            ));
            return out;
        };
        let broadcast = note_if(frame.destination.is_broadcast(), " (broadcast)");
        out.lines.push(format!(
            "{route}{broadcast}, {function} (control 0x{control:02X})"
        ));
        out.summary = function.to_string();
        if let Some(&header) = frame.payload.first() {
            self.segment(frame, SegmentHeader(header), &mut out);
        }
        out
    }

    /// Explains the transport layer, and the fragment if this segment completes one.
    fn segment(&mut self, frame: &Frame, header: SegmentHeader, out: &mut Explanation) {
        let place = place(header.first(), header.last());
        let sequence = header.sequence();
        out.summary = format!("{place} segment");
        out.lines
            .push(format!("transport: {place} segment, sequence {sequence}"));
        if self.conversations.len() >= MAX_CONVERSATIONS {
            self.conversations.clear();
        }
        let reassembler = self
            .conversations
            .entry((frame.source, frame.destination))
            .or_default();
        match reassembler.handle_segment(&frame.payload, MAX_FRAGMENT) {
            Ok(Some(fragment)) => explain_fragment(&fragment, out),
            Ok(None) => {}
            Err(reason) => out.fault(format!(
                "the segment does not continue a fragment ({reason})"
            )),
        }
    }
}

fn note_if(applies: bool, note: &str) -> &str {
    if applies { note } else { "" }
}

fn place(first: bool, last: bool) -> &'static str {
    match (first, last) {
        (true, true) => "only",
        (true, false) => "first",
        (false, false) => "middle",
        (false, true) => "last",
    }
}

/// `bytes` start where the frame should, which is offset `at` of the stream.
fn frame_fault(error: FrameError, bytes: &[u8], at: usize, skipped: usize) -> String {
    match error {
        FrameError::NoStart => {
            format!("{skipped} octets at offset {at} are no frame: a frame starts with 05 64")
        }
        FrameError::Length(length) => format!(
            "the length at offset {} is {length}; the least is 5",
            at + LENGTH_AT
        ),
        FrameError::Incomplete { needed } => {
            format!(
                "the frame at offset {at} needs {needed} octets, and only {} are here",
                bytes.len()
            )
        }
        FrameError::Crc { offset, expected } => {
            let part = match FramePart::at(offset) {
                FramePart::Header => "header".into(),
                FramePart::Block(number) => format!("data block {number}"),
            };
            let found = hex(&bytes[offset..offset + expected.len()], " ");
            let expected = hex(&expected, " ");
            format!(
                "the CRC of the {part}, at offset {}, is {found} and should be {expected}",
                at + offset
            )
        }
    }
}

fn explain_fragment(bytes: &[u8], out: &mut Explanation) {
    let Some(fragment) = Fragment::parse(bytes) else {
        out.fault("the fragment ends inside its application header".into());
        return;
    };
    let control = fragment.control;
    out.summary = format!(
        "{}, sequence {}",
        fragment.function,
        control.sequence.value()
    );
    let confirm = note_if(control.confirm, ", asks for a confirm");
    let unsolicited = note_if(control.unsolicited, ", unsolicited");
    let place = place(control.first, control.last);
    out.lines.push(format!(
        "application: {}, {place} fragment{unsolicited}{confirm}",
        out.summary
    ));
    if fragment.function.is_response() {
        out.lines
            .push(format!("  indications: {}", indications_text(fragment.iin)));
    }
    let body_start = bytes.len() - fragment.objects.len();
    explain_body(&fragment, body_start, out);
}

/// Explains each object header, and adds their groups to the summary.
fn explain_body(fragment: &Fragment<'_>, body_start: usize, out: &mut Explanation) {
    let mut headers = fragment.headers();
    let mut common = None;
    let mut groups = Vec::new();
    loop {
        let offset = body_start + headers.position();
        match headers.next() {
            None => break,
            Some(Ok(header)) => {
                groups.push(format!("g{}v{}", header.group, header.number));
                explain_header(&header, &mut common, &mut out.lines);
            }
            // An object that the host lacks is no fault of the frame.
            Some(Err(error @ ParseError::UnknownObject(..))) => {
                out.lines.push(format!(
                    "  {error}; the rest of the fragment is not decoded"
                ));
            }
            Some(Err(error)) => {
                out.fault(format!("at octet {offset} of the fragment: {error}"));
                return;
            }
        }
    }
    groups.dedup();
    if !groups.is_empty() {
        out.summary = format!("{}: {}", out.summary, groups.join(" "));
    }
}

fn explain_header(header: &Header<'_>, common: &mut Option<Timestamp>, lines: &mut Vec<String>) {
    let name = match (header.variation, Variation::of_group(header.group).next()) {
        (Some(variation), _) => variation.description(),
        (None, Some(group)) if header.number == 0 => {
            format!("{}, any variation", group.group_name())
        }
        _ => "unsupported object".into(),
    };
    let range = match header.range {
        Range::All => "all".into(),
        Range::Span(start, stop) => format!("indices {start} to {stop}"),
        Range::Count(_) if !header.has_objects && header.qualifier.prefix() > 0 => {
            format!("indices {:?}", header.indices().collect::<Vec<_>>())
        }
        Range::Count(count) => format!("count {count}"),
    };
    let Header { group, number, .. } = header;
    let qualifier = header.qualifier as u8;
    lines.push(format!(
        "  g{group}v{number} {name}; qualifier 0x{qualifier:02X}, {range}"
    ));
    for object in header.objects() {
        if object.variation.role == Role::CommonTime {
            *common = object.time(None);
        }
        lines.push(format!(
            "    [{}] {}",
            object.index,
            describe_object(&object, *common)
        ));
    }
}

fn describe_object(object: &Object<'_>, common: Option<Timestamp>) -> String {
    if let Some((command, status)) = object.command() {
        return format!("{command}; status {status}");
    }
    if let Some(measurement) = object.measurement(common) {
        let time = measurement
            .time
            .map(|time| format!(" at {time}"))
            .unwrap_or_default();
        return format!(
            "{} ({}){time}",
            value_text(&measurement),
            measurement.quality().join(", ")
        );
    }
    match (object.variation.role, object.time(None)) {
        (Role::Attribute, _) => attribute::describe(object.bytes),
        (Role::TerminalOutput, _) => hex(object.bytes, " "),
        (Role::TimeAndInterval, Some(time)) => format!("{time}, then every {} ms", object.number()),
        (_, Some(time)) => time.to_string(),
        _ => object.number().to_string(),
    }
}

/// The indications by name, or "none".
fn indications_text(iin: Iin) -> String {
    let names = iin.names();
    if names.is_empty() {
        "none".into()
    } else {
        names.join(", ")
    }
}

/// A value as a person would write it. Strings are quoted and escaped, so they cannot drive a
/// terminal.
pub fn value_text(measurement: &Measurement) -> String {
    match (&measurement.value, measurement.id.kind) {
        (Value::Octets(octets), _) => format!("\"{}\"", octets.escape_ascii()),
        (Value::Number(state), Kind::DoubleBitInput) => {
            DOUBLE_BIT_STATES[*state as usize & 3].into()
        }
        (Value::Number(state), kind) if kind.is_binary() => {
            if *state == 0.0 { "off" } else { "on" }.into()
        }
        // The shortest decimal that is this single float, not all the digits of its double.
        (Value::Number(number), _) if measurement.variation.encoding == Encoding::F32 => {
            (*number as f32).to_string()
        }
        (Value::Number(number), _) => number.to_string(),
    }
}
