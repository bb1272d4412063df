//! Reads a text file however it was saved.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The largest configuration, point list or recording.
pub const MAX_FILE: u64 = 32 << 20;

pub struct DecodedText {
    /// With every line ending as `\n`.
    pub text: String,
    /// The file is not Unicode and names no encoding, so Windows-1252 was assumed.
    pub guessed: bool,
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}; check the path", path.display()))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!(
            "{} is larger than the limit of {} MiB; split it, or use fleets",
            path.display(),
            MAX_FILE >> 20
        ));
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<DecodedText, String> {
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return Err("this is a workbook or an archive, not text; save the sheet as CSV".into());
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, ..] => (UTF_16BE, 0),
        _ if str::from_utf8(bytes).is_ok() => (UTF_8, 0),
        _ => (WINDOWS_1252, 0),
    });
    // Text in a code page almost never holds a UTF-8 sequence by chance, so a file with both is mixed.
    let unicode = encoding == UTF_8
        || encoding == WINDOWS_1252 && bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    if unicode && let Err(error) = str::from_utf8(bytes) {
        let line = 1 + bytes[..error.valid_up_to()]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        return Err(format!(
            "line {line} is not UTF-8, though the rest is; retype its special characters"
        ));
    }
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.ok_or_else(|| {
        format!(
            "this is not valid {} text; save it as UTF-8",
            encoding.name()
        )
    })?;
    if let Some((before, _)) = text.split_once('\0') {
        return Err(format!(
            "line {} has a NUL character; remove it",
            1 + before.matches('\n').count()
        ));
    }
    // Old Windows tools end a file with Ctrl-Z, and some tools add a second mark to a file that has one.
    let text = text
        .trim_start_matches('\u{FEFF}')
        .trim_end_matches('\u{1A}');
    let text = text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    Ok(DecodedText {
        text,
        guessed: encoding == WINDOWS_1252,
    })
}
