//! `init`: writes a starter configuration.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use super::{Outcome, print};
use crate::config::STARTER;

#[derive(clap::Args)]
pub struct Args {
    /// The file to write; - for standard output
    #[arg(default_value = "dnp3-host.yaml")]
    file: PathBuf,
}

pub(super) fn run(args: &Args) -> Outcome {
    let path = args.file.display();
    if args.file.as_os_str() == "-" {
        return print(STARTER);
    }
    let written =
        File::create_new(&args.file).and_then(|mut file| file.write_all(STARTER.as_bytes()));
    written.map_err(|error| format!("cannot write {path}: {error}; name another file"))?;
    print(format!(
        "Wrote {path}. Serve it with: dnp3-host run {path}\n"
    ))
}
