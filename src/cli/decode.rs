//! `decode`: explains frames that were pasted as hexadecimal.

use std::io::Read;
use std::process::ExitCode;

use super::error::{CliError, CliResult};
use super::hex_input::octets;
use super::output::print;
use crate::config::decode_text;
use crate::protocol::explain::Explainer;

const MAX_INPUT_MIB: u64 = 16;
const MAX_INPUT: u64 = MAX_INPUT_MIB << 20;

#[derive(clap::Args)]
pub struct DecodeArgs {
    /// Frames in hexadecimal, in any usual spelling; standard input if absent
    hex: Vec<String>,
}

pub(super) fn run(args: &DecodeArgs) -> CliResult {
    let mut text = args.hex.join(" ");
    if text.is_empty() || text == "-" {
        text = read_stdin()?;
    }
    let bytes = octets(&text).map_err(CliError::Other)?;
    let explanations = Explainer::default().stream(&bytes);
    if explanations.is_empty() {
        return Err(CliError::NothingToDecode);
    }
    let mut blocks = Vec::new();
    for (number, explanation) in (1..).zip(&explanations) {
        let mut block = format!("Frame {number}\n");
        for line in &explanation.lines {
            block += &format!("  {line}\n");
        }
        blocks.push(block);
    }
    print(blocks.join("\n"))?;
    if explanations.iter().any(|explanation| explanation.faulty) {
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

fn read_stdin() -> Result<String, CliError> {
    let mut bytes = Vec::new();
    // One octet more than the limit shows that there is too much.
    std::io::stdin()
        .take(MAX_INPUT + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_INPUT {
        return Err(CliError::InputTooLarge {
            mebibytes: MAX_INPUT_MIB,
        });
    }
    let decoded = decode_text(&bytes).map_err(CliError::other)?;
    Ok(decoded.text)
}
