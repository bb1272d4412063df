//! Drives a master's line to one outstation over a stream, for `poll` and `operate`.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::clock;
use crate::master::{Line, Options, Report, Station, Timing};
use crate::wires::udp::MAX_DATAGRAM;
use crate::wires::{Dial, Dialer, Stream};

/// A peer that takes nothing for this long is dead.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// Nothing is read or sent, and no timer runs, except during `next` and `flush`.
pub struct MasterLink {
    pub line: Line,
    pub station: Station,
    stream: Stream,
    buffer: Vec<u8>,
}

impl MasterLink {
    pub async fn open(dial: &Dial, options: Options) -> io::Result<Self> {
        let dialer = Dialer {
            dial,
            timeout: options.timeout,
        };
        let (stream, _) = dialer.open().await?;
        let station = options.station();
        let mut line = Line::default();
        line.configure(
            clock::now(),
            Timing::on(dial.serial(), options.timeout),
            &[options],
        );
        line.handle_opened(clock::now());
        Ok(Self {
            line,
            station,
            stream,
            buffer: vec![0; MAX_DATAGRAM],
        })
    }

    /// Writes whatever the line is ready to send.
    pub async fn flush(&mut self) -> io::Result<()> {
        let Some(octets) = self.line.poll_transmit(clock::mono()) else {
            return Ok(());
        };
        let write = async {
            self.stream.write_all(&octets).await?;
            self.stream.flush().await
        };
        tokio::time::timeout(WRITE_TIMEOUT, write).await?
    }

    /// Runs the line until it has something to report.
    pub async fn next(&mut self) -> io::Result<Report> {
        loop {
            if let Some((_, report)) = self.line.poll_report() {
                return Ok(report);
            }
            self.line.expire(clock::now());
            self.line.start_next(clock::now());
            self.flush().await?;
            if let Some((_, report)) = self.line.poll_report() {
                return Ok(report);
            }
            tokio::select! {
                // A response that has arrived counts, even if its deadline has passed too.
                biased;
                read = self.stream.read(&mut self.buffer) => match read? {
                    0 => return Err(closed()),
                    length => self.line.handle_bytes(clock::now(), &self.buffer[..length]),
                },
                () = clock::until(self.line.deadline(clock::mono())) => {}
            }
        }
    }
}

fn closed() -> io::Error {
    io::Error::new(
        io::ErrorKind::UnexpectedEof,
        "the peer closed the connection",
    )
}
