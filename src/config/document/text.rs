//! Reads a text file however it was saved.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The largest configuration, point list or recording.
pub const MAX_FILE: u64 = 32 << 20;

/// How a zip archive (xlsx, ods) and an OLE file (xls) start.
const WORKBOOK_SIGNATURES: [&[u8]; 2] = [b"PK\x03\x04", b"\xD0\xCF\x11\xE0"];
pub const BYTE_ORDER_MARK: char = '\u{FEFF}';
const CTRL_Z: char = '\u{1A}';

#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("cannot read {}: {cause}; check the path", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error(
        "{} is larger than the limit of {} MiB; split it, or use fleets",
        path.display(),
        MAX_FILE >> 20
    )]
    TooLarge { path: PathBuf },
    #[error("this is a workbook or an archive, not text; save the sheet as CSV")]
    Workbook,
    #[error("line {line} is not UTF-8, though the rest is; retype its special characters")]
    MixedEncodings { line: usize },
    #[error("this is not valid {encoding} text; save it as UTF-8")]
    Malformed { encoding: &'static str },
    #[error("line {line} has a NUL character; remove it")]
    Nul { line: usize },
}

pub struct DecodedText {
    /// With every line ending as `\n`.
    pub text: String,
    /// The file is not Unicode and names no encoding, so Windows-1252 was assumed.
    pub guessed: bool,
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, TextError> {
    let unreadable = |cause| TextError::Unreadable {
        path: path.into(),
        cause,
    };
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(TextError::TooLarge { path: path.into() });
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<DecodedText, TextError> {
    if WORKBOOK_SIGNATURES
        .iter()
        .any(|signature| bytes.starts_with(signature))
    {
        return Err(TextError::Workbook);
    }
    let (encoding, mark_length) =
        Encoding::for_bom(bytes).unwrap_or_else(|| (guess_encoding(bytes), 0));
    // Text in a code page almost never holds a UTF-8 sequence by chance, so a file with both is
    // mixed.
    let has_utf8 = || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let should_be_utf8 = encoding == UTF_8 || (encoding == WINDOWS_1252 && has_utf8());
    if should_be_utf8 && let Err(error) = str::from_utf8(bytes) {
        let line = line_after(&bytes[..error.valid_up_to()]);
        return Err(TextError::MixedEncodings { line });
    }
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark_length..])
        .ok_or(TextError::Malformed {
            encoding: encoding.name(),
        })?;
    if let Some((before, _)) = text.split_once('\0') {
        let line = line_after(before.as_bytes());
        return Err(TextError::Nul { line });
    }
    // Old Windows tools end a file with Ctrl-Z, and some tools add a second mark to a file that has
    // one.
    let text = text
        .trim_start_matches(BYTE_ORDER_MARK)
        .trim_end_matches(CTRL_Z);
    let text = text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    Ok(DecodedText {
        text,
        guessed: encoding == WINDOWS_1252,
    })
}

/// For a file with no byte-order mark. In UTF-16, every other octet of ASCII text is zero.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, _, 0, ..] => UTF_16LE,
        [0, 1..=255, 0, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

/// The number of the line on which the text goes on after `start`.
fn line_after(start: &[u8]) -> usize {
    1 + start.iter().filter(|&&byte| byte == b'\n').count()
}
