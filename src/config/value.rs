//! How a point's value is spelled, in a file or in a request to the API.

use super::scalars::boolean;
use crate::protocol::point::{DOUBLE_BIT_STATES, Kind, Value};
use crate::protocol::unhex;

/// An octet string's length is its variation, which is one octet and not zero.
const MAX_STRING: usize = 255;

/// The value that `text` spells for a point of this kind.
pub fn parse_value(
    kind: Kind,
    text: &str,
    scale: Option<f64>,
    rollover: f64,
) -> Result<Value, String> {
    let refuse = |wanted: &str| format!("{text:?} is not a value for {kind}s; use {wanted}");
    let number = match kind {
        Kind::OctetString => return octets(text.as_bytes()),
        Kind::DoubleBitInput => double_bit_state(text)
            .ok_or_else(|| refuse("on, off, intermediate or indeterminate"))?,
        _ if kind.is_binary() => boolean(text)
            .map(f64::from)
            .ok_or_else(|| refuse("true or false"))?,
        _ if kind.is_counter() => {
            // The wire carries a whole count, so only a scaled counter can have a fraction.
            let largest = (rollover - 1.0) / scale.unwrap_or(1.0);
            let fits = |count: &f64| {
                (0.0..=largest).contains(count) && (scale.is_some() || count.fract() == 0.0)
            };
            let whole = if scale.is_some() { "" } else { "whole " };
            finite(text)
                .filter(fits)
                .ok_or_else(|| refuse(&format!("a {whole}number from 0 to {largest}")))?
        }
        _ => finite(text).ok_or_else(|| refuse("a number"))?,
    };
    Ok(Value::Number(number))
}

pub fn parse_hex(text: &str) -> Result<Value, String> {
    let bytes = unhex(text).ok_or("this is not hexadecimal; write two digits for each octet")?;
    octets(&bytes)
}

pub(super) fn finite(text: &str) -> Option<f64> {
    let number: f64 = text.trim().parse().ok()?;
    number.is_finite().then_some(number)
}

/// A state's name, its number on the wire, or a boolean. So 1 is the state off, and not true.
fn double_bit_state(text: &str) -> Option<f64> {
    let number = finite(text);
    for (state, name) in (0..).map(f64::from).zip(DOUBLE_BIT_STATES) {
        if name.eq_ignore_ascii_case(text) || number == Some(state) {
            return Some(state);
        }
    }
    boolean(text).map(|on| Value::state(Kind::DoubleBitInput, on))
}

fn octets(bytes: &[u8]) -> Result<Value, String> {
    match bytes.len() {
        1..=MAX_STRING => Ok(Value::Octets(bytes.into())),
        length => Err(format!(
            "the string has {length} octets; use 1 to {MAX_STRING}"
        )),
    }
}
