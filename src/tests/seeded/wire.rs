//! A peer's end of an in-memory stream, which never waits.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};

pub struct Wire {
    stream: DuplexStream,
    /// What has arrived and is not yet parsed.
    pub input: Vec<u8>,
    /// The host has closed its end.
    pub closed: bool,
}

impl Wire {
    pub fn new(stream: DuplexStream) -> Self {
        Self {
            stream,
            input: Vec::new(),
            closed: false,
        }
    }

    /// Adds all that has arrived to `input`.
    pub fn fill(&mut self) {
        let mut context = Context::from_waker(Waker::noop());
        let mut space = [0; 256];
        while !self.closed {
            let mut buffer = ReadBuf::new(&mut space);
            let progress = Pin::new(&mut self.stream).poll_read(&mut context, &mut buffer);
            if progress.is_pending() {
                return;
            }
            self.closed = buffer.filled().is_empty();
            self.input.extend(buffer.filled());
        }
    }

    /// A write to a closed wire is lost.
    pub fn write(&mut self, octets: &[u8]) {
        let mut context = Context::from_waker(Waker::noop());
        match Pin::new(&mut self.stream).poll_write(&mut context, octets) {
            Poll::Ready(Ok(written)) => {
                assert_eq!(written, octets.len(), "the host has stopped reading")
            }
            Poll::Ready(Err(_)) => {}
            Poll::Pending => panic!("the host has stopped reading"),
        }
    }
}
