//! Modem scripts, and the call that they set up.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Interval, MissedTickBehavior, interval, sleep, timeout};

use super::Duplex;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// How much of what the modem has said is kept while waiting for a reply.
const MAX_HEARD: usize = 256;
/// A whole result line, so that the same words inside a frame are unlikely to end a call.
const HANG_UP: &[u8] = b"\r\nNO CARRIER\r";

#[derive(Clone, Debug, PartialEq)]
enum Step {
    /// Zero waits for ever, as a modem that answers calls must.
    Timeout(Duration),
    Abort(String),
    Pause(Duration),
    Exchange {
        command: String,
        reply: String,
    },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Script(Vec<Step>);

impl Script {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pieces: Vec<_> = text.split('"').collect();
        if pieces.len() % 2 == 0 {
            return Err("a quotation mark is not closed; add the closing one".into());
        }
        let words = |(n, piece): (usize, &&'_ str)| -> Vec<String> {
            if n % 2 == 1 {
                vec![piece.to_string()]
            } else {
                piece.split_whitespace().map(String::from).collect()
            }
        };
        let words: Vec<String> = pieces.iter().enumerate().flat_map(words).collect();
        let seconds = |word: &str| {
            let seconds = word
                .parse::<f64>()
                .ok()
                .filter(|seconds| (0.0..=86_400.0).contains(seconds));
            seconds
                .map(Duration::from_secs_f64)
                .ok_or_else(|| format!("{word:?} is not a time; use 0 to 86400 seconds"))
        };
        let step = |pair: &[String]| match pair {
            [word, value] if word == "TIMEOUT" => seconds(value).map(Step::Timeout),
            [word, value] if word == "PAUSE" => seconds(value).map(Step::Pause),
            [word, text] if word == "ABORT" && !text.is_empty() => Ok(Step::Abort(text.clone())),
            [command, reply] => Ok(Step::Exchange {
                command: command.clone(),
                reply: reply.clone(),
            }),
            _ => Err(
                "the last step is incomplete; give each command its reply, or \"\" for none"
                    .to_string(),
            ),
        };
        words
            .chunks(2)
            .map(step)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// Errors name a step by its reply, since a command may hold a PIN.
    async fn run(&self, port: &mut impl Duplex) -> io::Result<()> {
        let (mut patience, mut aborts) = (DEFAULT_TIMEOUT, Vec::new());
        for step in &self.0 {
            match step {
                Step::Timeout(limit) => {
                    patience = if limit.is_zero() {
                        Duration::MAX
                    } else {
                        *limit
                    }
                }
                Step::Abort(text) => aborts.push(text.as_str()),
                Step::Pause(pause) => sleep(*pause).await,
                Step::Exchange { command, reply } => {
                    // The escape sequence must be followed by silence.
                    let ending = if command.is_empty() || command == "+++" {
                        ""
                    } else {
                        "\r"
                    };
                    port.write_all(format!("{command}{ending}").as_bytes())
                        .await?;
                    let late = |_| {
                        io::Error::new(
                            io::ErrorKind::TimedOut,
                            format!("the modem did not say {reply:?}"),
                        )
                    };
                    timeout(patience, expect(port, reply, &aborts))
                        .await
                        .map_err(late)??;
                }
            }
        }
        Ok(())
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
        if let Some(abort) = aborts
            .iter()
            .find(|abort| heard.ends_with(abort.as_bytes()))
        {
            return Err(io::Error::new(
                io::ErrorKind::ConnectionRefused,
                format!("the modem said {abort:?}"),
            ));
        }
    }
    Ok(())
}

#[derive(Clone, Debug, PartialEq)]
pub struct Modem {
    pub init: Script,
    pub connect: Script,
}

pub trait CarrierDetect {
    /// False also where the port has no such signal.
    fn has_carrier(&mut self) -> bool;
}

/// A stream that fails when the carrier is lost.
pub struct Call<P> {
    port: P,
    /// How much of `HANG_UP` the latest octets match.
    matched: usize,
    /// Ticks while the carrier detect signal is being watched.
    watch: Option<Interval>,
}

pub async fn establish<P: Duplex + CarrierDetect>(
    mut port: P,
    modem: &Modem,
) -> io::Result<Call<P>> {
    modem.init.run(&mut port).await?;
    modem.connect.run(&mut port).await?;
    let mut watch = port.has_carrier().then(|| interval(Duration::from_secs(1)));
    watch
        .iter_mut()
        .for_each(|watch| watch.set_missed_tick_behavior(MissedTickBehavior::Delay));
    Ok(Call {
        port,
        matched: 0,
        watch,
    })
}

impl<P: Duplex + CarrierDetect> AsyncRead for Call<P> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self
            .watch
            .as_mut()
            .is_some_and(|watch| watch.poll_tick(cx).is_ready())
        {
            if !self.port.has_carrier() {
                self.matched = HANG_UP.len();
            }
        }
        if self.matched == HANG_UP.len() {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the carrier was lost",
            )));
        }
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.port).poll_read(cx, buffer))?;
        self.matched = buffer.filled()[start..]
            .iter()
            .fold(self.matched, |matched, &byte| match HANG_UP.get(matched) {
                None => matched,
                Some(&next) if next == byte => matched + 1,
                Some(_) => usize::from(byte == HANG_UP[0]),
            });
        Poll::Ready(Ok(()))
    }
}

impl<P: Duplex> AsyncWrite for Call<P> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.port).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.port).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.port).poll_shutdown(cx)
    }
}
