//! A call through a modem, as a stream.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Interval, MissedTickBehavior, interval};
use tracing::debug;

use super::script::Modem;
use crate::wires::stream::Duplex;

/// A whole result line, so that the same words inside a frame are unlikely to end a call.
const HANG_UP: &[u8] = b"\r\nNO CARRIER\r";
/// How often the carrier detect signal is read.
const WATCH_PERIOD: Duration = Duration::from_secs(1);

pub trait CarrierDetect {
    /// False also where the port has no such signal.
    fn has_carrier(&mut self) -> bool;
}

#[derive(Clone, Copy, PartialEq)]
enum Carrier {
    /// The latest octets match this much of `HANG_UP`.
    Present {
        matched: usize,
    },
    Lost,
}

impl Carrier {
    fn after(self, byte: u8) -> Self {
        let Self::Present { matched } = self else {
            return Self::Lost;
        };
        // An octet that breaks a match may start another.
        let matched = if byte == HANG_UP[matched] {
            matched + 1
        } else {
            usize::from(byte == HANG_UP[0])
        };
        if matched == HANG_UP.len() {
            Self::Lost
        } else {
            Self::Present { matched }
        }
    }
}

/// A stream that fails when the carrier is lost. Only a read notices, so keep one waiting.
pub struct ModemCall<P> {
    port: P,
    carrier: Carrier,
    /// Ticks while the carrier detect signal is being watched.
    watch: Option<Interval>,
}

/// Runs the modem's scripts, and returns the call that they have set up.
pub async fn establish<P: Duplex + CarrierDetect>(
    mut port: P,
    modem: &Modem,
) -> io::Result<ModemCall<P>> {
    debug!("running the modem's init script");
    modem.init.run(&mut port).await?;
    debug!("running the modem's connect script");
    modem.connect.run(&mut port).await?;
    // A signal that is low at the start of a call is not wired, and says nothing about its end.
    let watch = port.has_carrier().then(watch_timer);
    debug!(carrier_detect = watch.is_some(), "the call is up");
    Ok(ModemCall {
        port,
        carrier: Carrier::Present { matched: 0 },
        watch,
    })
}

fn watch_timer() -> Interval {
    let mut timer = interval(WATCH_PERIOD);
    timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
    timer
}

impl<P: CarrierDetect> ModemCall<P> {
    /// Reads the signal if that is due, and has the task woken when it is next due.
    fn watch_carrier(&mut self, cx: &mut Context<'_>) {
        let Some(watch) = &mut self.watch else {
            return;
        };
        while watch.poll_tick(cx).is_ready() {
            if !self.port.has_carrier() {
                debug!("the carrier detect signal has dropped");
                self.carrier = Carrier::Lost;
            }
        }
    }
}

impl<P: Duplex + CarrierDetect> AsyncRead for ModemCall<P> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.watch_carrier(cx);
        if self.carrier == Carrier::Lost {
            let error = io::Error::new(io::ErrorKind::ConnectionAborted, "the carrier was lost");
            return Poll::Ready(Err(error));
        }
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.port).poll_read(cx, buffer))?;
        // The read that brings the hang-up succeeds, since a frame may have come before it.
        for &byte in &buffer.filled()[start..] {
            self.carrier = self.carrier.after(byte);
        }
        Poll::Ready(Ok(()))
    }
}

impl<P: Duplex> AsyncWrite for ModemCall<P> {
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
