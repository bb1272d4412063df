//! Opens a wire, trying each fallback address, with back-off between rounds.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::tls::Tls;
use super::{Dial, Peer, Scheme, Stream, Target, modem, serial, tcp, udp};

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
            .saturating_mul(1 << failures.min(20))
            .min(self.most.max(self.least));
        pause.mul_f64(1.0 + fastrand::f64() / 5.0)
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

    /// With `max_stall`, a TCP connection whose peer takes nothing for that long ends, and what it holds is not sent.
    pub async fn open_with_max_stall(
        &self,
        max_stall: Option<Duration>,
    ) -> io::Result<(Stream, Peer)> {
        #[cfg(test)]
        if let Some(opened) = crate::tests::network::open(self.dial) {
            return opened;
        }
        let (targets, tls, bind) = match self.dial {
            Dial::Serial(spec) => {
                let port = serial::open(spec)?;
                let stream: Stream = match &spec.modem {
                    Some(modem) => Box::new(modem::establish(port, modem).await?),
                    None => Box::new(port),
                };
                return Ok((stream, Peer::default()));
            }
            Dial::Network { targets, tls, bind } => (targets, tls, bind),
        };
        let mut failure = io::Error::other("no address to connect to");
        for target in targets {
            match timeout(
                self.timeout,
                connect(target, tls.as_ref(), *bind, max_stall),
            )
            .await
            {
                Ok(Ok(opened)) => return Ok(opened),
                Ok(Err(error)) => failure = error,
                Err(_) => failure = io::ErrorKind::TimedOut.into(),
            }
        }
        Err(failure)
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
        let address = tokio::net::lookup_host(place)
            .await?
            .next()
            .ok_or(io::ErrorKind::NotFound)?;
        return Ok((
            Box::new(udp::connect(address, bind)?),
            Peer {
                address: Some(address),
                certificate: None,
            },
        ));
    }
    let socket = TcpStream::connect(place).await?;
    tcp::tune(&socket);
    if let Some(patience) = max_stall {
        tcp::drop_if_stalled(&socket, patience);
    }
    let address = socket.peer_addr().ok();
    match tls.filter(|_| target.scheme == Scheme::Tls) {
        Some(tls) => tls
            .connect(socket, &target.host)
            .await
            .map(|(stream, certificate)| {
                (
                    stream,
                    Peer {
                        address,
                        certificate,
                    },
                )
            }),
        None => Ok((
            Box::new(socket),
            Peer {
                address,
                certificate: None,
            },
        )),
    }
}
