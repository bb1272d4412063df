//! Opens a wire, trying each fallback address, with back-off between rounds.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::debug;

use super::spec::{Dial, Serial};
use super::stream::{Peer, Stream};
use super::target::{Scheme, Target};
use super::tls::Tls;
use super::{modem, serial, tcp, udp};

/// More would change nothing, and in the end overflow.
const MAX_DOUBLINGS: u32 = 20;
/// A pause is lengthened at random by up to this part of itself.
const JITTER: f64 = 0.2;

/// Doubles from `least` to `most`, with jitter so that a fleet does not redial in step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Backoff {
    pub least: Duration,
    pub most: Duration,
}

impl Backoff {
    /// The pause after this many failures in a row.
    pub fn pause(self, failures: u32) -> Duration {
        let pause = self
            .least
            .saturating_mul(1 << failures.min(MAX_DOUBLINGS))
            .min(self.most.max(self.least));
        pause.mul_f64(1.0 + JITTER * fastrand::f64())
    }
}

pub struct Dialer<'a> {
    pub dial: &'a Dial,
    /// For each address, including its TLS handshake.
    pub timeout: Duration,
}

impl Dialer<'_> {
    pub async fn open(&self) -> io::Result<(Stream, Peer)> {
        self.open_with_max_stall(None).await
    }

    /// With `max_stall`, a TCP connection whose peer takes nothing for that long ends, and what it
    /// holds is not sent.
    pub async fn open_with_max_stall(
        &self,
        max_stall: Option<Duration>,
    ) -> io::Result<(Stream, Peer)> {
        #[cfg(test)]
        if let Some(opened) = crate::tests::network::open(self.dial) {
            return opened;
        }
        let (targets, tls, bind) = match self.dial {
            Dial::Serial(spec) => return Ok((open_serial(spec).await?, Peer::default())),
            Dial::Network { targets, tls, bind } => (targets, tls, bind),
        };
        // The caller hears only of the last address.
        let mut failure = io::Error::other("no address to connect to");
        for target in targets {
            let attempt = connect(target, tls.as_ref(), *bind, max_stall);
            failure = match timeout(self.timeout, attempt).await {
                Ok(Ok(opened)) => return Ok(opened),
                Ok(Err(error)) => error,
                Err(_) => io::ErrorKind::TimedOut.into(),
            };
            debug!(address = %target, error = %failure, "could not connect");
        }
        Err(failure)
    }
}

async fn open_serial(spec: &Serial) -> io::Result<Stream> {
    let port = serial::open(spec)?;
    match &spec.modem {
        Some(modem) => Ok(Box::new(modem::establish(port, modem).await?)),
        None => Ok(Box::new(port)),
    }
}

async fn connect(
    target: &Target,
    tls: Option<&Tls>,
    bind: Option<SocketAddr>,
    max_stall: Option<Duration>,
) -> io::Result<(Stream, Peer)> {
    let place = (target.host.as_str(), target.port);
    if target.scheme == Scheme::Udp {
        let mut addresses = tokio::net::lookup_host(place).await?;
        let address = addresses.next().ok_or(io::ErrorKind::NotFound)?;
        let stream = udp::connect(address, bind)?;
        let peer = Peer {
            address: Some(address),
            certificate: None,
        };
        return Ok((Box::new(stream), peer));
    }
    let socket = TcpStream::connect(place).await?;
    tcp::tune(&socket);
    if let Some(patience) = max_stall {
        tcp::drop_if_stalled(&socket, patience);
    }
    let address = socket.peer_addr().ok();
    let (stream, certificate): (Stream, _) = match tls {
        Some(tls) if target.scheme == Scheme::Tls => tls.connect(socket, &target.host).await?,
        _ => (Box::new(socket), None),
    };
    Ok((
        stream,
        Peer {
            address,
            certificate,
        },
    ))
}
