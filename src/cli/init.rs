//! `init`: writes a starter configuration.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::error::{CliError, CliResult};
use super::output::print;
use crate::config::STARTER;

#[derive(clap::Args)]
pub struct InitArgs {
    /// The file to write; - for standard output
    #[arg(default_value = "dnp3-host.yaml")]
    file: PathBuf,
}

pub(super) fn run(args: &InitArgs) -> CliResult {
    if args.file.as_os_str() == "-" {
        return print(STARTER);
    }
    write_starter(&args.file).map_err(|cause| CliError::CannotWrite {
        path: args.file.clone(),
        cause,
    })?;
    let path = args.file.display();
    print(format!(
        "Wrote {path}. Serve it with: dnp3-host run {path}\n"
    ))
}

/// Fails if the file exists.
fn write_starter(path: &Path) -> io::Result<()> {
    File::create_new(path)?.write_all(STARTER.as_bytes())
}
