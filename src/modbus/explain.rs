//! Puts Modbus frames into words, and says what is wrong with octets that make none.

use super::Area;
use super::framing::{CRC, EXCEPTION};
use crate::protocol::explain::Explanation;
use crate::protocol::hex;

/// A transaction, a protocol and a length, which counts the rest.
const TCP_PREFIX: usize = 6;
/// A unit, a function and a CRC.
const SHORTEST_RTU: usize = 4;
const COIL_ON: u16 = 0xFF00;
/// Registers or bits in one line of an explanation.
const VALUES_PER_LINE: usize = 8;

/// The length of the Modbus TCP frame that has this header.
pub fn tcp_length(octets: &[u8]) -> Option<usize> {
    match *octets {
        [_, _, 0, 0, 0, length @ 2..=254, ..] => Some(TCP_PREFIX + usize::from(length)),
        _ => None,
    }
}

/// The length of the RTU reply that starts so, if its function is known.
pub fn rtu_reply_length(octets: &[u8]) -> Option<usize> {
    match *octets {
        [_, 1..=4, count, ..] => Some(5 + usize::from(count)),
        [_, 5 | 6 | 15 | 16, ..] => Some(8),
        [_, function, ..] if function & EXCEPTION != 0 => Some(5),
        _ => None,
    }
}

pub fn has_good_crc(frame: &[u8]) -> bool {
    // The CRC of a frame with its own CRC after it is zero.
    frame.len() >= SHORTEST_RTU && CRC.checksum(frame) == 0
}

/// Remembers the latest read, since its reply does not repeat the addresses.
pub struct ModbusExplainer {
    is_rtu: bool,
    read: Option<ReadInHand>,
}

#[derive(Clone, Copy)]
struct ReadInHand {
    envelope: Envelope,
    area: Area,
    start: u16,
    count: u16,
}

#[derive(Clone, Copy, PartialEq)]
struct Envelope {
    transaction: Option<u16>,
    unit: u8,
    function: u8,
}

impl ModbusExplainer {
    pub fn new(is_rtu: bool) -> Self {
        Self { is_rtu, read: None }
    }

    pub fn request(&mut self, frame: &[u8]) -> Explanation {
        self.read = None;
        let Some((envelope, data)) = self.open(frame) else {
            return self.stray(frame);
        };
        let [address, second] = match words(data)[..] {
            [address, second, ..] => [address, second],
            _ => return envelope.explain(format!("function {}", envelope.function), Vec::new()),
        };
        if let Some(area) = area_read_by(envelope.function) {
            self.read = Some(ReadInHand {
                envelope,
                area,
                start: address,
                count: second,
            });
            return envelope.explain(format!("read {}", span(area, address, second)), Vec::new());
        }
        // The values of a multiple write follow its address, its count and a count of octets.
        let values = data.get(5..).unwrap_or_default();
        let lines = match envelope.function {
            15 => value_lines(Area::Coil, address.into(), second.into(), values),
            16 => value_lines(Area::Holding, address.into(), second.into(), values),
            _ => Vec::new(),
        };
        let summary = match written(envelope.function, address, second) {
            Some(what) => format!("write {what}"),
            None => format!("function {}", envelope.function),
        };
        envelope.explain(summary, lines)
    }

    pub fn reply(&self, frame: &[u8]) -> Explanation {
        let Some((envelope, data)) = self.open(frame) else {
            return self.stray(frame);
        };
        if envelope.function & EXCEPTION != 0 {
            let refused = envelope.function & !EXCEPTION;
            let code = data.first().copied().unwrap_or_default();
            let meaning = exception_meaning(code);
            let summary = format!("exception {code} to function {refused}: {meaning}");
            return Explanation {
                faulty: true,
                ..envelope.explain(summary, Vec::new())
            };
        }
        if let Some(area) = area_read_by(envelope.function) {
            return self.values(envelope, area, data.get(1..).unwrap_or_default());
        }
        let what = match words(data)[..] {
            [address, second] => written(envelope.function, address, second),
            _ => None,
        };
        let summary = match what {
            Some(what) => format!("wrote {what}"),
            None => format!("reply to function {}", envelope.function),
        };
        envelope.explain(summary, Vec::new())
    }

    fn values(&self, envelope: Envelope, area: Area, values: &[u8]) -> Explanation {
        let is_answered = |read: &ReadInHand| {
            let count = usize::from(read.count);
            let length = if read.area.is_bits() {
                count.div_ceil(8)
            } else {
                2 * count
            };
            read.envelope == envelope && length == values.len()
        };
        let Some(read) = self.read.filter(is_answered) else {
            let length = values.len();
            let summary = format!("reply with {length} octets of {area}, to no request in view");
            return envelope.explain(summary, Vec::new());
        };
        let summary = format!("reply with {}", span(area, read.start, read.count));
        let lines = value_lines(area, read.start.into(), read.count.into(), values);
        envelope.explain(summary, lines)
    }

    /// For received octets that make no frame.
    pub fn stray(&self, octets: &[u8]) -> Explanation {
        let length = octets.len();
        let needed = if self.is_rtu {
            rtu_reply_length(octets)
        } else {
            tcp_length(octets)
        };
        let summary = match (needed, octets.split_last_chunk::<2>()) {
            (Some(needed), _) if needed > length => {
                format!("a frame that starts so needs {needed} octets, and only {length} came")
            }
            (Some(needed), Some((body, found))) if self.is_rtu && needed == length => {
                let found = hex(found, " ");
                let expected = hex(&CRC.checksum(body).to_le_bytes(), " ");
                format!("bad CRC: it is {found} and should be {expected}")
            }
            _ if self.is_rtu => format!("{length} octets are no Modbus RTU frame"),
            _ => format!("{length} octets are no Modbus TCP frame"),
        };
        Explanation {
            lines: vec![format!("ERROR: {summary}")],
            summary,
            faulty: true,
        }
    }

    /// Whose a frame is, and what follows its function code.
    fn open<'a>(&self, frame: &'a [u8]) -> Option<(Envelope, &'a [u8])> {
        let (transaction, unit, function, data) = match *frame {
            [unit, function, ref data @ .., _, _] if self.is_rtu => (None, unit, function, data),
            [high, low, _, _, _, _, unit, function, ref data @ ..] => {
                (Some(u16::from_be_bytes([high, low])), unit, function, data)
            }
            _ => return None,
        };
        let envelope = Envelope {
            transaction,
            unit,
            function,
        };
        Some((envelope, data))
    }
}

impl Envelope {
    fn explain(self, summary: String, values: Vec<String>) -> Explanation {
        let Self { unit, function, .. } = self;
        let heading = match self.transaction {
            Some(number) => format!("transaction {number}, unit {unit}, function {function}"),
            None => format!("unit {unit}, function {function}"),
        };
        Explanation {
            summary,
            lines: [vec![heading], values].concat(),
            faulty: false,
        }
    }
}

fn area_read_by(function: u8) -> Option<Area> {
    match function {
        1 => Some(Area::Coil),
        2 => Some(Area::Discrete),
        3 => Some(Area::Holding),
        4 => Some(Area::Input),
        _ => None,
    }
}

/// A write and its reply both start with an address, and then a value or a count.
fn written(function: u8, address: u16, second: u16) -> Option<String> {
    match (function, second) {
        (5, COIL_ON) => Some(format!("coil {address} on")),
        (5, 0) => Some(format!("coil {address} off")),
        (5, _) => Some(format!("coil {address} = 0x{second:04X}")),
        (6, _) => Some(format!("holding {address} = {second} (0x{second:04X})")),
        (15, _) => Some(span(Area::Coil, address, second)),
        (16, _) => Some(span(Area::Holding, address, second)),
        _ => None,
    }
}

fn span(area: Area, start: u16, count: u16) -> String {
    format!("{area} {start}, count {count}")
}

fn words(octets: &[u8]) -> Vec<u16> {
    let (pairs, _) = octets.as_chunks();
    pairs.iter().copied().map(u16::from_be_bytes).collect()
}

fn value_lines(area: Area, start: usize, count: usize, octets: &[u8]) -> Vec<String> {
    let values: Vec<_> = if area.is_bits() {
        let bits_of = |&octet: &u8| (0..8).map(move |bit| (octet >> bit & 1).to_string());
        octets.iter().flat_map(bits_of).take(count).collect()
    } else {
        let words = words(octets).into_iter();
        words.map(|word| format!("{word:04X}")).collect()
    };
    let addresses = (start..).step_by(VALUES_PER_LINE);
    let rows = addresses.zip(values.chunks(VALUES_PER_LINE));
    rows.map(|(address, row)| format!("{area} {address}: {}", row.join(" ")))
        .collect()
}

fn exception_meaning(code: u8) -> &'static str {
    match code {
        1 => "illegal function",
        2 => "illegal data address",
        3 => "illegal data value",
        4 => "device failure",
        5 => "accepted, and still at work",
        6 => "device busy",
        8 => "memory parity error",
        10 => "the gateway has no path",
        11 => "the gateway's device did not answer",
        _ => "not a standard code",
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::modbus::framing::{rtu_frame, tcp_frame};
    use crate::protocol::seeded_cases;

    #[test]
    fn a_reply_takes_its_addresses_only_from_its_own_request() {
        let mut explainer = ModbusExplainer::new(false);
        let request = explainer.request(&tcp_frame(9, 1, &[1, 0, 20, 0, 10]));
        assert_eq!(request.summary, "read coil 20, count 10");
        assert_eq!(
            explainer
                .reply(&tcp_frame(9, 1, &[1, 2, 0b101, 0b10]))
                .lines,
            [
                "transaction 9, unit 1, function 1",
                "coil 20: 1 0 1 0 0 0 0 0",
                "coil 28: 0 1"
            ]
        );
        let late = explainer.reply(&tcp_frame(8, 1, &[1, 2, 0, 0]));
        assert_eq!(
            late.summary,
            "reply with 2 octets of coil, to no request in view"
        );
    }

    #[test]
    fn writes_are_put_into_words() {
        let mut explainer = ModbusExplainer::new(true);
        let coil = rtu_frame(1, &[5, 0, 3, 0xFF, 0]);
        assert_eq!(explainer.request(&coil).summary, "write coil 3 on");
        assert_eq!(explainer.reply(&coil).summary, "wrote coil 3 on");
        let several = explainer.request(&rtu_frame(1, &[16, 0, 7, 0, 2, 4, 0x12, 0x34, 0, 1]));
        assert_eq!(several.summary, "write holding 7, count 2");
        assert_eq!(several.lines[1], "holding 7: 1234 0001");
    }

    proptest! {
        #![proptest_config(seeded_cases())]

        #[test]
        fn any_octets_get_a_summary(
            is_rtu: bool,
            octets in vec(prop_oneof![0..17u8, any::<u8>()], 0..20),
        ) {
            let mut explainer = ModbusExplainer::new(is_rtu);
            prop_assert!(!explainer.request(&octets).summary.is_empty());
            prop_assert!(!explainer.reply(&octets).summary.is_empty());
            prop_assert!(explainer.stray(&octets).faulty);
        }
    }
}
