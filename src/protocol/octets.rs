//! Octets as text and as numbers.

/// Octets as upper-case hexadecimal, with `gap` between them.
pub fn hex(bytes: &[u8], gap: &str) -> String {
    let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02X}")).collect();
    pairs.join(gap)
}

/// Reads pairs of hexadecimal digits, ignoring white space.
pub fn unhex(text: &str) -> Option<Vec<u8>> {
    let digits: String = text.split_whitespace().collect();
    hex::decode(digits).ok()
}

/// A little-endian unsigned integer of up to eight octets.
pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}
