//! Why a command failed.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::Problem;

/// How a command ended. An error is printed, and exits with 1.
pub type CliResult = Result<ExitCode, CliError>;

#[derive(Debug, thiserror::Error)]
pub enum CliError {
    #[error("{}", describe(.0))]
    Config(Vec<Problem>),
    #[error("an HTTP listener beyond loopback needs a token; add `http.token_file`")]
    TokenNeeded,
    #[error(
        "the HTTP listener cannot use {address}: {cause}; free the port, or change http.listen"
    )]
    HttpListener {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("cannot write {}: {cause}; name another file", path.display())]
    CannotWrite { path: PathBuf, cause: io::Error },
    #[error("no outstation is named {name:?}; {hint}")]
    UnknownOutstation { name: String, hint: String },
    #[error("the input is over the limit of {mebibytes} MiB; decode it in parts")]
    InputTooLarge { mebibytes: u64 },
    #[error("there is nothing to decode; give octets such as 05 64 05 C0 01 00 00 04 E9 21")]
    NothingToDecode,
    #[error("certificates apply only to a tls:// address; change the URL")]
    CertificatesWithoutTls,
    #[error("that variation cannot carry {0}; use g41v3 or g41v4")]
    ValueDoesNotFit(f64),
    #[error("cannot open {url}: {cause}")]
    CannotOpen { url: String, cause: io::Error },
    #[error("{url}: {cause}")]
    Connection { url: String, cause: io::Error },
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A cause that another part of the crate has put into words.
    #[error("{0}")]
    Other(String),
}

impl CliError {
    pub fn other(cause: impl Display) -> Self {
        Self::Other(cause.to_string())
    }

    /// The command's own output was closed.
    pub fn is_broken_pipe(&self) -> bool {
        matches!(self, Self::Io(cause) if cause.kind() == io::ErrorKind::BrokenPipe)
    }
}

/// One problem to a line. Whoever prints the error puts "error: " before the first.
fn describe(problems: &[Problem]) -> String {
    let lines: Vec<_> = problems.iter().map(Problem::to_string).collect();
    lines.join("\nerror: ")
}
