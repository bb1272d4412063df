//! A line's wire: dialled at one of its addresses, or taken from those who have dialled in.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::clock;
use crate::sources::Source;
use crate::wires::callers::Callers;
use crate::wires::{Dial, Dialer, Stream};

/// A peer that takes nothing for this long is dead.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

enum WirePhase {
    Closed,
    /// Resolves with the position of the address that took the call.
    Dialling(LocalBoxFuture<'static, io::Result<(usize, Stream)>>),
    /// For a device to dial in, until then.
    Expecting(Instant),
    Open(Stream),
}

pub enum WireEvent {
    Opened,
    Read(usize),
    Failed(io::Error),
    /// A device has dialled in, and waits.
    Called,
}

pub struct LineWire {
    /// Any of the line's sources, all of which have the same wire.
    model: Arc<Source>,
    phase: WirePhase,
    /// The position of the address that is in use, or is to be tried first.
    address: usize,
    callers: Option<Callers>,
    /// A caller that has fallen silent. It cannot be called back, so it is kept until another speaks.
    silent_caller: Option<Stream>,
}

impl LineWire {
    pub fn new(model: Arc<Source>) -> Self {
        Self {
            model,
            phase: WirePhase::Closed,
            address: 0,
            callers: None,
            silent_caller: None,
        }
    }

    /// An error is for a port that cannot be listened on. Otherwise an event follows.
    pub fn open(&mut self, timeout: Duration) -> io::Result<()> {
        let Some(dial) = self.model.device.dial() else {
            return Ok(());
        };
        let Some(listening) = &self.model.listening else {
            let dialling = dial_in_turn(dial.each_address(), self.address, timeout);
            self.phase = WirePhase::Dialling(dialling.boxed_local());
            return Ok(());
        };
        if self.callers.is_none() {
            let networks = listening.networks.clone();
            let bound = Callers::bind(listening.address, dial.tls().cloned(), networks);
            let explain = |cause| io::Error::other(format!("cannot listen: {cause}"));
            self.callers = Some(bound.map_err(explain)?);
        }
        self.phase = WirePhase::Expecting(clock::mono() + timeout);
        Ok(())
    }

    pub fn close(&mut self) {
        self.phase = WirePhase::Closed;
    }

    /// Gives up a connection that has brought no answer, so that another is tried first.
    pub fn move_on(&mut self) {
        self.address = self.address.wrapping_add(1);
        let phase = std::mem::replace(&mut self.phase, WirePhase::Closed);
        if let WirePhase::Open(stream) = phase
            && self.callers.is_some()
        {
            // One that has never spoken does not take the place of one that has.
            self.silent_caller.get_or_insert(stream);
        }
    }

    pub fn has_caller(&mut self) -> bool {
        self.callers.as_mut().is_some_and(Callers::has_waiting)
    }

    pub async fn write(&mut self, octets: &[u8]) -> io::Result<()> {
        let WirePhase::Open(stream) = &mut self.phase else {
            return Ok(());
        };
        let write = async {
            stream.write_all(octets).await?;
            stream.flush().await
        };
        tokio::time::timeout(WRITE_TIMEOUT, write).await?
    }

    /// Safe to cancel.
    pub async fn next_event(&mut self, buffer: &mut [u8]) -> WireEvent {
        if matches!(self.phase, WirePhase::Expecting(_)) {
            let caller = self.callers.as_mut().and_then(Callers::take);
            if let Some(stream) = caller.or_else(|| self.silent_caller.take()) {
                self.phase = WirePhase::Open(stream);
                return WireEvent::Opened;
            }
        }
        let progress = tokio::select! {
            biased;
            progress = progress(&mut self.phase, buffer) => progress,
            () = arrival(&mut self.callers) => return WireEvent::Called,
        };
        match progress {
            Ok(Progress::Read(length)) => {
                self.silent_caller = None;
                WireEvent::Read(length)
            }
            Ok(Progress::Dialled(address, stream)) => {
                self.address = address;
                self.phase = WirePhase::Open(stream);
                WireEvent::Opened
            }
            Err(cause) => WireEvent::Failed(cause),
        }
    }
}

enum Progress {
    Dialled(usize, Stream),
    Read(usize),
}

async fn progress(phase: &mut WirePhase, buffer: &mut [u8]) -> io::Result<Progress> {
    match phase {
        WirePhase::Closed => std::future::pending().await,
        WirePhase::Dialling(dialling) => {
            let (address, stream) = dialling.await?;
            Ok(Progress::Dialled(address, stream))
        }
        WirePhase::Expecting(until) => {
            clock::until(Some(*until)).await;
            let cause = "the device has not dialled in";
            Err(io::Error::new(io::ErrorKind::TimedOut, cause))
        }
        WirePhase::Open(stream) => match stream.read(buffer).await? {
            0 => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the peer closed the connection",
            )),
            length => Ok(Progress::Read(length)),
        },
    }
}

async fn arrival(callers: &mut Option<Callers>) {
    match callers {
        Some(callers) => callers.arrival().await,
        None => std::future::pending().await,
    }
}

/// Tries each address once, starting at `first`. The error is that of the last.
async fn dial_in_turn(
    addresses: Vec<Dial>,
    first: usize,
    timeout: Duration,
) -> io::Result<(usize, Stream)> {
    let mut failure = io::Error::other("no address to connect to");
    for step in 0..addresses.len() {
        let position = first.wrapping_add(step) % addresses.len();
        let dial = &addresses[position];
        match (Dialer { dial, timeout }).open().await {
            Ok((stream, _)) => return Ok((position, stream)),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}
