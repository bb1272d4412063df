//! `decode`: explains frames that were pasted as hexadecimal.

use std::io::Read;
use std::process::ExitCode;

use super::{Outcome, print};
use crate::protocol::explain::Explainer;
use crate::protocol::unhex;

const MAX_INPUT: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Frames in hexadecimal, in any usual spelling; standard input if absent
    hex: Vec<String>,
}

pub(super) fn run(args: &Args) -> Outcome {
    let mut text = args.hex.join(" ");
    if text.is_empty() || text == "-" {
        let mut bytes = Vec::new();
        if std::io::stdin()
            .take(MAX_INPUT + 1)
            .read_to_end(&mut bytes)? as u64
            > MAX_INPUT
        {
            return Err(format!(
                "the input is over the limit of {} MiB; decode it in parts",
                MAX_INPUT >> 20
            )
            .into());
        }
        text = crate::config::decode_text(&bytes)?.text;
    }
    let explanations = Explainer::default().stream(&octets(&text)?);
    if explanations.is_empty() {
        return Err(
            "there is nothing to decode; give octets such as 05 64 05 C0 01 00 00 04 E9 21"
                .to_string()
                .into(),
        );
    }
    let block = |(n, lines): (usize, &Vec<String>)| {
        format!(
            "Frame {}\n{}",
            n + 1,
            lines
                .iter()
                .map(|line| format!("  {line}\n"))
                .collect::<String>()
        )
    };
    print(
        explanations
            .iter()
            .map(|explanation| &explanation.lines)
            .enumerate()
            .map(block)
            .collect::<Vec<_>>()
            .join("\n"),
    )?;
    Ok(
        if explanations.iter().any(|explanation| explanation.faulty) {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        },
    )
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

/// The part of a hex dump's line between its offset and its text column, if that is what the line is.
/// `expected` is the offset that it would have.
fn dump_body(line: &str, expected: usize) -> Option<&str> {
    let (offset, rest) = line.trim_start().split_once([' ', '\t'])?;
    let digits = offset.trim_end_matches(':').trim_start_matches("0x");
    usize::from_str_radix(digits, 16).ok().filter(|offset| {
        digits.len() >= 4 && (*offset == expected || *offset == 0 && expected > 0)
    })?;
    let rest = rest.trim_start();
    // Two spaces also part the eighth octet from the ninth.
    let gap = rest
        .match_indices("  ")
        .map(|(at, _)| at)
        .find(|&at| at != 23 || rest[at..].starts_with("   "));
    Some(&rest[..gap.unwrap_or(rest.len())])
}

/// Reads plain hexadecimal, hex dumps, and log lines that have other text before the frame.
fn octets(text: &str) -> Result<Vec<u8>, String> {
    let (text, mut bytes) = (text.to_lowercase(), Vec::new());
    // Where the present dump began, once a line has shown that this is one.
    let mut dump_start = None;
    for (number, line) in text.lines().enumerate() {
        let line = line.split('#').next().unwrap_or(line);
        let body = dump_body(line, dump_start.map_or(0, |start| bytes.len() - start))
            .filter(|_| dump_start.is_some() || bytes.is_empty());
        if body.is_some() && dump_body(line, 0).is_some() {
            dump_start = Some(bytes.len());
        } else if dump_start
            .is_some_and(|start| usize::from_str_radix(line.trim(), 16) == Ok(bytes.len() - start))
        {
            continue;
        }
        let parsed: Vec<_> = words(body.unwrap_or(line))
            .map(|text| (text, word(text)))
            .collect();
        let starts_frame = |at: &usize| {
            parsed[*at..]
                .iter()
                .map_while(|(_, octets)| octets.clone())
                .flatten()
                .take(2)
                .eq([5, 0x64])
        };
        let start = match parsed.iter().rposition(|(_, octets)| octets.is_none()) {
            None => 0,
            Some(bad) => (bad..parsed.len()).find(starts_frame).ok_or_else(|| {
                format!(
                    "line {}: {:?} is not hexadecimal; write two digits for each octet",
                    number + 1,
                    parsed[bad].0
                )
            })?,
        };
        bytes.extend(
            parsed[start..]
                .iter()
                .filter_map(|(_, octets)| octets.as_ref())
                .flatten(),
        );
    }
    Ok(bytes)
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
            "{ 0x05, 0x64, 0xB, 0xC4, 0x4, 0x0, 0x3, 0x0, 0xE4, 0x2B, 0xE5, 0xC0, 0x1, 0x2, 0x0, 0x6, 0x98, 0x5C };",
            r"b'\x05\x64\x0b\xc4\x04\x00\x03\x00\xe4\x2b\xe5\xc0\x01\x02\x00\x06\x98\x5c'",
            "18:33:26.058 TX: 05h 64h 0Bh C4h 04h 00h 03h 00h E4h 2Bh E5h C0h 01h 02h 00h 06h 98h 5Ch",
            "0000   05 64 0b c4 04 00 03 00 e4 2b e5 c0 01 02 00 06   .d.......+......\n0010   98 5c    .\\",
            "00000000  05 64 0b c4 04 00 03 00  e4 2b e5 c0 01 02 00 06  |.d.......+......|\n00000010  98 5c    |.\\|\n00000012",
            "00000000: 0564 0bc4 0400 0300 e42b e5c0 0102 0006  .d.......+......\n00000010: 985c   .\\",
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
