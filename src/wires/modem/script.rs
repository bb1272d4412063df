//! Scripts of commands for a modem, and the replies to wait for.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};
use tracing::debug;

use crate::wires::stream::Duplex;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// The longest timeout or pause.
const MAX_SECONDS: f64 = 86_400.0;
/// How much of what the modem has said is kept while waiting for a reply.
const MAX_HEARD: usize = 256;
/// Takes a modem from a call back to its commands.
const ESCAPE: &str = "+++";

/// The scripts of one modem. Both are run, in this order, for each call.
#[derive(Clone, Debug, PartialEq)]
pub struct Modem {
    pub init: Script,
    pub connect: Script,
}

#[derive(Debug, thiserror::Error)]
enum ScriptError {
    #[error("a quotation mark is not closed; add the closing one")]
    OpenQuote,
    #[error("{0:?} is not a time; use 0 to {MAX_SECONDS} seconds")]
    NotATime(String),
    #[error("the last step is incomplete; give each command its reply, or \"\" for none")]
    Incomplete,
}

#[derive(Clone, Debug, PartialEq)]
enum ScriptStep {
    /// How long each later reply may take. Zero waits for ever, as a modem that answers calls must.
    Timeout(Duration),
    /// From here on, the script fails if the modem says this.
    Abort(String),
    Pause(Duration),
    /// Either may be empty, to only wait or only send.
    Exchange {
        command: String,
        reply: String,
    },
}

/// Steps of two words each: `TIMEOUT`, `PAUSE` or `ABORT` and its value, or a command and its
/// reply.
///
/// `run` has the port to itself until it ends, and reads nothing beyond the last reply. Each run
/// starts with the default timeout and no aborts. It stops at the first failure and never retries:
/// the caller closes the port, and dials again when it chooses.
///
/// A command may hold a PIN, so errors and log lines name a step only by its number or its reply.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Script(Vec<ScriptStep>);

impl Script {
    pub fn parse(text: &str) -> Result<Self, String> {
        steps(text).map(Self).map_err(|error| error.to_string())
    }

    pub(super) async fn run(&self, port: &mut impl Duplex) -> io::Result<()> {
        let mut patience = DEFAULT_TIMEOUT;
        let mut aborts = Vec::new();
        for (number, step) in (1..).zip(&self.0) {
            match step {
                ScriptStep::Timeout(Duration::ZERO) => patience = Duration::MAX,
                ScriptStep::Timeout(limit) => patience = *limit,
                ScriptStep::Abort(text) => aborts.push(text.as_str()),
                ScriptStep::Pause(pause) => sleep(*pause).await,
                ScriptStep::Exchange { command, reply } => {
                    let exchanged = exchange(port, command, reply, &aborts, patience).await;
                    if let Err(error) = exchanged {
                        debug!(step = number, %error, "the modem script failed");
                        return Err(error);
                    }
                }
            }
        }
        Ok(())
    }
}

fn steps(text: &str) -> Result<Vec<ScriptStep>, ScriptError> {
    words(text)?.chunks(2).map(step).collect()
}

/// Splits at white space, except between quotation marks.
fn words(text: &str) -> Result<Vec<&str>, ScriptError> {
    let mut words = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('"') {
        let (quoted, after) = after.split_once('"').ok_or(ScriptError::OpenQuote)?;
        words.extend(before.split_whitespace());
        words.push(quoted);
        rest = after;
    }
    words.extend(rest.split_whitespace());
    Ok(words)
}

fn step(pair: &[&str]) -> Result<ScriptStep, ScriptError> {
    match *pair {
        ["TIMEOUT", value] => seconds(value).map(ScriptStep::Timeout),
        ["PAUSE", value] => seconds(value).map(ScriptStep::Pause),
        ["ABORT", text] if !text.is_empty() => Ok(ScriptStep::Abort(text.into())),
        [command, reply] => Ok(ScriptStep::Exchange {
            command: command.into(),
            reply: reply.into(),
        }),
        _ => Err(ScriptError::Incomplete),
    }
}

fn seconds(word: &str) -> Result<Duration, ScriptError> {
    match word.parse() {
        Ok(seconds @ 0.0..=MAX_SECONDS) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err(ScriptError::NotATime(word.into())),
    }
}

async fn exchange(
    port: &mut impl Duplex,
    command: &str,
    reply: &str,
    aborts: &[&str],
    patience: Duration,
) -> io::Result<()> {
    let line = match command {
        // The escape sequence must be followed by silence.
        "" | ESCAPE => command.to_string(),
        _ => format!("{command}\r"),
    };
    port.write_all(line.as_bytes()).await?;
    match timeout(patience, expect(port, reply, aborts)).await {
        Ok(heard) => heard,
        Err(_) => {
            let message = format!("the modem did not say {reply:?}");
            Err(io::Error::new(io::ErrorKind::TimedOut, message))
        }
    }
}

/// Reads one octet at a time, so that nothing after the reply is taken from the call.
async fn expect(port: &mut impl Duplex, reply: &str, aborts: &[&str]) -> io::Result<()> {
    let mut heard = Vec::new();
    while !heard.ends_with(reply.as_bytes()) {
        if heard.len() == 2 * MAX_HEARD {
            heard.drain(..MAX_HEARD);
        }
        heard.push(port.read_u8().await?);
        let abort = aborts
            .iter()
            .find(|abort| heard.ends_with(abort.as_bytes()));
        if let Some(abort) = abort {
            let message = format!("the modem said {abort:?}");
            return Err(io::Error::new(io::ErrorKind::ConnectionRefused, message));
        }
    }
    Ok(())
}
