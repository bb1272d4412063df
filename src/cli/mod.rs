//! The command line: one file for each command, and a few for what they share.

mod banner;
mod check;
mod decode;
mod error;
mod hex_input;
mod init;
mod load;
mod master_link;
mod operate;
mod output;
mod poll;
pub mod profile;
mod reload;
mod remote;
mod run;
mod summary;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::error::CliResult;
use self::output::print;
use crate::config;

/// Hosts many virtual DNP3 outstations in one process.
#[derive(Parser)]
#[command(name = "dnp3-host", version)]
struct Cli {
    #[command(subcommand)]
    command: CliCommand,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Serve a configuration until SIGTERM or SIGINT; SIGHUP reloads it
    Run(run::RunArgs),
    /// Report every error in a configuration, and what it would serve
    Check(check::CheckArgs),
    /// Read an outstation, as a master
    Poll(poll::PollArgs),
    /// Send one control, as a master
    Operate(operate::OperateArgs),
    /// Explain frames, layer by layer
    Decode(decode::DecodeArgs),
    /// Print an outstation's device profile, implementation table and point list
    Profile(profile::ProfileArgs),
    /// Write a commented starter configuration
    Init(init::InitArgs),
    /// Print a JSON Schema of the configuration, for editors
    Schema,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    match dispatch(Cli::parse().command) {
        Ok(code) => code,
        // A reader such as `head` has seen enough.
        Err(error) if error.is_broken_pipe() => ExitCode::FAILURE,
        Err(error) => {
            // Unlike `eprintln!`, this does not panic if stderr is closed.
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(command: CliCommand) -> CliResult {
    match command {
        CliCommand::Run(args) => run::run(args),
        CliCommand::Check(args) => check::run(&args),
        CliCommand::Poll(args) => remote::block_on(poll::run(&args)),
        CliCommand::Operate(args) => remote::block_on(operate::run(&args)),
        CliCommand::Decode(args) => decode::run(&args),
        CliCommand::Profile(args) => profile::run(&args),
        CliCommand::Init(args) => init::run(&args),
        CliCommand::Schema => print(config::json_schema() + "\n"),
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dnp3-host", &mut script);
            print(script)
        }
    }
}
