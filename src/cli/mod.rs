//! The command line: one file for each command.

mod check;
mod decode;
mod init;
mod master_link;
mod operate;
mod poll;
pub mod profile;
mod reload;
mod remote;
mod run;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::config::plan::Plan;
use crate::config::{self, Problem};

/// Hosts many virtual DNP3 outstations in one process.
#[derive(Parser)]
#[command(name = "dnp3-host", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a configuration until SIGTERM or SIGINT; SIGHUP reloads it
    Run(run::Args),
    /// Report every error in a configuration, and what it would serve
    Check(check::Args),
    /// Read an outstation, as a master
    Poll(poll::Args),
    /// Send one control, as a master
    Operate(operate::Args),
    /// Explain frames, layer by layer
    Decode(decode::Args),
    /// Print an outstation's device profile, implementation table and point list
    Profile(profile::Args),
    /// Write a commented starter configuration
    Init(init::Args),
    /// Print a JSON Schema of the configuration, for editors
    Schema,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("{0}")]
    Message(String),
    #[error("{}", describe(.0))]
    Config(Vec<Problem>),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

type Outcome = Result<ExitCode, Error>;

fn describe(problems: &[Problem]) -> String {
    problems
        .iter()
        .map(Problem::to_string)
        .collect::<Vec<_>>()
        .join("\nerror: ")
}

fn load(path: &Path) -> Result<Plan, Error> {
    let plan = config::load(path).plan.map_err(Error::Config)?;
    plan.warnings
        .iter()
        .try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"))?;
    Ok(plan)
}

fn print(text: impl AsRef<[u8]>) -> Outcome {
    io::stdout().write_all(text.as_ref())?;
    Ok(ExitCode::SUCCESS)
}

fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Rows with their columns lined up.
fn columns<const N: usize>(rows: &[[String; N]]) -> String {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        row.iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect::<String>()
    };
    rows.iter()
        .map(|row| format!("{}\n", line(row).trim_end()))
        .collect()
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(&args),
        Command::Poll(args) => remote::block_on(poll::run(&args)),
        Command::Operate(args) => remote::block_on(operate::run(&args)),
        Command::Decode(args) => decode::run(&args),
        Command::Profile(args) => profile::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Schema => print(config::json_schema() + "\n"),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dnp3-host", &mut script);
            print(script)
        }
    };
    outcome.unwrap_or_else(|error| {
        // A reader such as `head` has seen enough.
        if !matches!(&error, Error::Io(cause) if cause.kind() == io::ErrorKind::BrokenPipe) {
            let _ = writeln!(io::stderr(), "error: {error}");
        }
        ExitCode::FAILURE
    })
}
