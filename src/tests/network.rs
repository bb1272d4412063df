//! In-memory wires for what the host dials: sources, terminals, and channels that connect or use a
//! serial port.
//!
//! A host name that ends in `.test`, or a serial port under `/test/`, never reaches the system.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;

use tokio::io::DuplexStream;
use tokio::sync::mpsc;

use crate::wires::{Dial, Peer, Stream};

const CAPACITY: usize = 1 << 16;

thread_local! {
    static ENDPOINTS: RefCell<HashMap<String, mpsc::UnboundedSender<DuplexStream>>> = RefCell::default();
}

/// Something that the host can dial. Once it is dropped, attempts are refused.
pub struct Endpoint(mpsc::UnboundedReceiver<DuplexStream>);

impl Endpoint {
    /// `url` is such as `tcp://relay.test:20000` or `serial:///test/bus`.
    pub fn new(url: &str) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        ENDPOINTS.with_borrow_mut(|endpoints| endpoints.insert(url.into(), sender));
        Self(receiver)
    }

    /// The far end of the next wire that the host has opened.
    pub fn accept(&mut self) -> Option<DuplexStream> {
        self.0.try_recv().ok()
    }
}

/// `None` if the wire is a real one.
pub fn open(dial: &Dial) -> Option<io::Result<(Stream, Peer)>> {
    let urls = match dial {
        Dial::Serial(serial) if serial.path.starts_with("/test") => vec![dial.to_string()],
        Dial::Network { targets, .. }
            if targets.iter().all(|target| target.host.ends_with(".test")) =>
        {
            targets.iter().map(ToString::to_string).collect()
        }
        _ => return None,
    };
    for url in urls {
        let (near, far) = tokio::io::duplex(CAPACITY);
        let endpoint = ENDPOINTS.with_borrow(|endpoints| endpoints.get(&url).cloned());
        if endpoint.is_some_and(|endpoint| endpoint.send(far).is_ok()) {
            return Some(Ok((Box::new(near), Peer::default())));
        }
    }
    Some(Err(io::ErrorKind::ConnectionRefused.into()))
}
