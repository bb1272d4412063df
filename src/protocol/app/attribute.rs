//! Device attributes (group 0): values that carry their own type and length.

use super::encode::put_range_header;
use super::headers::Qualifier;
use crate::protocol::octets::{hex, little_endian};

/// The variation that asks for every attribute.
pub const ALL: u8 = 254;
/// The variation that asks which attributes exist.
pub const LIST: u8 = 255;

const GROUP: u8 = 0;
/// The length of a value must fit one octet.
const MAX_LENGTH: usize = 255;

// The tags that give the type of a value.
const TEXT: u8 = 1;
const UNSIGNED: u8 = 2;
const SIGNED: u8 = 3;
const VARIATION_LIST: u8 = 254;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attribute {
    Text(String),
    Unsigned(u32),
    /// Yes or no, which the standard sends as a signed integer.
    Flag(bool),
    /// Each variation, and whether it can be written.
    List(Vec<(u8, bool)>),
}

impl Attribute {
    /// The attribute under its own header, as a member of the standard set.
    pub fn encode(&self, variation: u8) -> Vec<u8> {
        let (tag, value) = match self {
            Self::Text(text) => (TEXT, text.bytes().take(MAX_LENGTH).collect()),
            Self::Unsigned(number) => (UNSIGNED, number.to_le_bytes().to_vec()),
            Self::Flag(flag) => (SIGNED, vec![u8::from(*flag)]),
            Self::List(list) => {
                let pairs = list
                    .iter()
                    .flat_map(|&(number, writable)| [number, writable.into()]);
                (VARIATION_LIST, pairs.collect())
            }
        };
        let mut out = Vec::new();
        put_range_header(&mut out, GROUP, variation, Qualifier::Range8, 0, 0);
        out.extend_from_slice(&[tag, value.len() as u8]);
        out.extend_from_slice(&value);
        out
    }
}

/// The text in an attribute object, if that is what it holds.
pub fn text(object: &[u8]) -> Option<&str> {
    match object {
        [TEXT, _, value @ ..] => str::from_utf8(value).ok(),
        _ => None,
    }
}

/// The value of an attribute object, in words.
pub fn describe(object: &[u8]) -> String {
    match object {
        [TEXT, _, value @ ..] => format!("{:?}", String::from_utf8_lossy(value)),
        [UNSIGNED, 1..=4, value @ ..] => little_endian(value).to_string(),
        [SIGNED, 1, value] => (*value as i8).to_string(),
        [VARIATION_LIST, _, pairs @ ..] => {
            let numbers: Vec<_> = pairs.iter().step_by(2).collect();
            format!("variations {numbers:?}")
        }
        other => hex(other, " "),
    }
}
