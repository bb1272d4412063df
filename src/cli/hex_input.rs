//! Reads octets from pasted text: plain hexadecimal, hex dumps, and log lines.

use crate::protocol::link::START;
use crate::protocol::unhex;

/// A first word with fewer digits is an octet, and not the offset of a dump.
const MIN_OFFSET_DIGITS: usize = 4;
/// Where the eighth octet of a dump's line ends: eight pairs of digits, and the spaces between.
const HALF_LINE: usize = 8 * 2 + 7;

/// The octets in the text. A line may have other text before a frame, and a comment after `#`.
pub fn octets(text: &str) -> Result<Vec<u8>, String> {
    let text = text.to_lowercase();
    let mut bytes = Vec::new();
    // Where in `bytes` the present dump began, once a line has shown that this is one.
    let mut dump_start = None;
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or(line);
        let dumped = dump_start.map(|start| bytes.len() - start);
        // After plain hexadecimal, a line that starts with 0000 is more of the same.
        let may_be_dump = dump_start.is_some() || bytes.is_empty();
        let digits = match dump_line(line) {
            Some((0, body)) if may_be_dump => {
                dump_start = Some(bytes.len());
                body
            }
            // A dump may end with its length, on a line of its own.
            _ if dumped.is_some() && bare_offset(line) == dumped => continue,
            Some((offset, body)) if Some(offset) == dumped => body,
            _ => line,
        };
        let found = line_octets(digits).map_err(|word| {
            format!("line {number}: {word:?} is not hexadecimal; write two digits for each octet")
        })?;
        bytes.extend(found);
    }
    Ok(bytes)
}

/// The offset of a line that looks like part of a dump, and what it has before its text column.
fn dump_line(line: &str) -> Option<(usize, &str)> {
    let (offset, rest) = line.trim_start().split_once([' ', '\t'])?;
    let digits = offset.trim_end_matches(':').trim_start_matches("0x");
    if digits.len() < MIN_OFFSET_DIGITS {
        return None;
    }
    let offset = usize::from_str_radix(digits, 16).ok()?;
    let rest = rest.trim_start();
    // Two spaces come before the text column, but they also part the eighth octet from the ninth.
    let mut gaps = rest.match_indices("  ").map(|(at, _)| at);
    let end = gaps.find(|&at| at != HALF_LINE || rest[at..].starts_with("   "));
    Some((offset, &rest[..end.unwrap_or(rest.len())]))
}

/// The number on a line that has nothing else.
fn bare_offset(line: &str) -> Option<usize> {
    usize::from_str_radix(line.trim(), 16).ok()
}

/// The octets on one line. Words that are not hexadecimal are skipped if a frame starts after the
/// last of them; otherwise that word is the error.
fn line_octets(line: &str) -> Result<Vec<u8>, &str> {
    let words: Vec<_> = words(line).collect();
    let parsed: Vec<_> = words.iter().map(|text| word(text)).collect();
    let octets_from = |at: usize| parsed[at..].iter().flatten().flatten().copied();
    let start = match parsed.iter().rposition(Option::is_none) {
        None => 0,
        Some(bad) => (bad + 1..parsed.len())
            .find(|&at| octets_from(at).take(START.len()).eq(START))
            .ok_or(words[bad])?,
    };
    Ok(octets_from(start).collect())
}

/// The octets that one word spells, such as `05`, `0564`, `0x5`, `05h` or `$05`.
fn word(word: &str) -> Option<Vec<u8>> {
    let marked = word
        .strip_prefix("0x")
        .or(word.strip_prefix(['x', '$']))
        .or(word.strip_suffix('h'));
    match marked {
        Some(digit) if digit.len() == 1 => unhex(&format!("0{digit}")),
        _ => unhex(&marked.unwrap_or(word).replace("0x", "")),
    }
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split(|c: char| c.is_whitespace() || ",:;-._\\[](){}<>\"'|".contains(c))
        .filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use super::octets;

    #[test]
    fn every_usual_spelling_gives_the_same_octets() {
        let frame = [
            0x05, 0x64, 0x0B, 0xC4, 4, 0, 3, 0, 0xE4, 0x2B, 0xE5, 0xC0, 1, 2, 0, 6, 0x98, 0x5C,
        ];
        for spelling in [
            "05 64 0B C4 04 00 03 00 E4 2B E5 C0 01 02 00 06 98 5C",
            "05640bc404000300e42be5c001020006985c\n",
            "0564 0BC4 0400 0300 E42B\r\nE5C0 0102 0006 985C",
            "05:64:0b:c4:04:00:03:00:e4:2b:e5:c0:01:02:00:06:98:5c",
            "05-64-0B-C4-04-00-03-00-E4-2B-E5-C0-01-02-00-06-98-5C # a read",
            "{ 0x05, 0x64, 0xB, 0xC4, 0x4, 0x0, 0x3, 0x0, \
             0xE4, 0x2B, 0xE5, 0xC0, 0x1, 0x2, 0x0, 0x6, 0x98, 0x5C };",
            r"b'\x05\x64\x0b\xc4\x04\x00\x03\x00\xe4\x2b\xe5\xc0\x01\x02\x00\x06\x98\x5c'",
            "18:33:26.058 TX: 05h 64h 0Bh C4h 04h 00h 03h 00h \
             E4h 2Bh E5h C0h 01h 02h 00h 06h 98h 5Ch",
            "0000   05 64 0b c4 04 00 03 00 e4 2b e5 c0 01 02 00 06   .d.......+......\n\
             0010   98 5c    .\\",
            "00000000  05 64 0b c4 04 00 03 00  e4 2b e5 c0 01 02 00 06  |.d.......+......|\n\
             00000010  98 5c    |.\\|\n00000012",
            "00000000: 0564 0bc4 0400 0300 e42b e5c0 0102 0006  .d.......+......\n\
             00000010: 985c   .\\",
        ] {
            assert_eq!(octets(spelling), Ok(frame.to_vec()), "{spelling}");
        }
    }

    #[test]
    fn a_stray_digit_is_named_with_its_line() {
        assert_eq!(
            octets("05 64\n0B C 04").unwrap_err(),
            "line 2: \"c\" is not hexadecimal; write two digits for each octet"
        );
    }
}
