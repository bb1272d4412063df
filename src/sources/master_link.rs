//! Drives a master's line over a stream.

use std::io;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::clock;
use crate::master::{Line, Options, Report};
use crate::protocol::link::Parser;
use crate::protocol::time::earliest;
use crate::wires::udp::MAX_DATAGRAM;
use crate::wires::{Dial, Dialer, Stream};

/// A peer that takes nothing for this long is dead.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct MasterLink {
    pub line: Line,
    /// Frames and fragments that were damaged or unexpected.
    pub dropped: u64,
    stream: Stream,
    parser: Parser,
    unsent: Vec<u8>,
    buffer: Vec<u8>,
    heard: Instant,
    frame_timeout: Duration,
    /// The pause that a serial line needs before we speak.
    turnaround: Duration,
}

impl MasterLink {
    pub async fn open(dial: &Dial, devices: &[Options]) -> io::Result<Self> {
        let timeout = devices.iter().map(|device| device.timeout).max().unwrap_or_default();
        let (stream, _) = Dialer { dial, timeout }.open().await?;
        // On a slow line, a device is not late while a request and one full frame are still on the wire.
        let on_wire = dial.serial().map_or(Duration::ZERO, |serial| serial.wire_time(320));
        let devices: Vec<_> =
            devices.iter().map(|device| Options { timeout: device.timeout + on_wire, ..*device }).collect();
        let (frame_timeout, turnaround) =
            dial.serial().map_or((timeout, Duration::ZERO), |s| (s.frame_timeout, s.reply_delay));
        Ok(Self {
            line: Line::new(&devices, clock::now()),
            dropped: 0,
            stream,
            parser: Parser::default(),
            unsent: Vec::new(),
            buffer: vec![0; MAX_DATAGRAM],
            heard: clock::mono(),
            frame_timeout,
            turnaround,
        })
    }

    /// Writes whatever the line has to send. Safe to cancel.
    pub async fn flush(&mut self) -> io::Result<()> {
        self.unsent.extend(std::iter::from_fn(|| self.line.poll_transmit()).flatten());
        if !self.unsent.is_empty() && !self.turnaround.is_zero() {
            clock::until(Some(self.heard + self.turnaround)).await;
        }
        let write = async {
            while !self.unsent.is_empty() {
                match self.stream.write(&self.unsent).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => drop(self.unsent.drain(..written)),
                }
            }
            self.stream.flush().await
        };
        tokio::time::timeout(WRITE_TIMEOUT, write).await?
    }

    /// The next report, with its device. Safe to cancel.
    pub async fn next(&mut self) -> io::Result<(usize, Report)> {
        loop {
            if let Some(report) = self.line.poll_report() {
                return Ok(report);
            }
            if let Some(frame) = self.parser.poll_frame() {
                self.dropped +=
                    u64::from(frame.and_then(|frame| self.line.handle_frame(clock::now(), &frame)).is_err());
                continue;
            }
            self.line.handle_timeout(clock::now());
            self.flush().await?;
            if let Some(report) = self.line.poll_report() {
                return Ok(report);
            }
            let stale = self.parser.has_partial_frame().then(|| self.heard + self.frame_timeout);
            tokio::select! {
                biased;
                read = self.stream.read(&mut self.buffer) => match read? {
                    0 => return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection")),
                    length => {
                        self.heard = clock::mono();
                        self.parser.handle_bytes(&self.buffer[..length]);
                    }
                },
                () = clock::until(earliest([self.line.deadline(clock::mono()), stale])) => {
                    if stale.is_some_and(|stale| stale <= clock::mono()) {
                        self.parser.abandon_partial_frame();
                    }
                }
            }
        }
    }
}
