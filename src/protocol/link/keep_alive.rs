//! Tells a quiet peer from a dead one.

use std::time::{Duration, Instant};

use tracing::debug;

use super::frame::{Address, Frame, LinkControl, LinkFunction};

/// Whom to ask for link status, and how patiently.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub outstation: Address,
    pub master: Address,
    pub idle: Duration,
    pub timeout: Duration,
    pub retries: usize,
}

/// One per connection: any valid frame on it is a sign of life, whichever outstation it is for.
///
/// Call `handle_frame` for each frame that arrives, and `handle_timeout` by `deadline`; an early
/// call does nothing. Send the frame that it returns, and close the connection on [`PeerDead`].
#[derive(Debug)]
pub struct KeepAlive {
    /// May be changed at any time. With `None` there is no deadline, and nothing is sent.
    pub probe: Option<Probe>,
    /// The last frame heard, or the last probe sent since.
    since: Instant,
    /// Probes sent since the last frame was heard.
    unanswered: usize,
}

/// The peer answered none of the probes.
#[derive(Debug, PartialEq, Eq)]
pub struct PeerDead;

impl KeepAlive {
    pub fn new(now: Instant) -> Self {
        Self {
            probe: None,
            since: now,
            unanswered: 0,
        }
    }

    pub fn handle_frame(&mut self, now: Instant) {
        self.since = now;
        self.unanswered = 0;
    }

    pub fn deadline(&self) -> Option<Instant> {
        let probe = self.probe?;
        let wait = match self.unanswered {
            0 => probe.idle,
            _ => probe.timeout,
        };
        Some(self.since + wait)
    }

    /// The frame to send, if one is due.
    pub fn handle_timeout(&mut self, now: Instant) -> Result<Option<Frame>, PeerDead> {
        let Some(probe) = self.probe else {
            return Ok(None);
        };
        if self.deadline().is_some_and(|due| now < due) {
            return Ok(None);
        }
        // The first probe is not a retry.
        if self.unanswered > probe.retries {
            debug!(master = %probe.master, probes = self.unanswered, "no keep-alive was answered");
            return Err(PeerDead);
        }
        if self.unanswered > 0 {
            debug!(master = %probe.master, retry = self.unanswered, "repeating a keep-alive");
        }
        self.since = now;
        self.unanswered += 1;
        let control = LinkControl::new(false, LinkFunction::RequestStatus, false);
        Ok(Some(Frame {
            control,
            destination: probe.master,
            source: probe.outstation,
            payload: Vec::new(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_peer_is_dead_after_the_probe_and_its_retries() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut keep_alive = KeepAlive::new(start);
        keep_alive.probe = Some(Probe {
            outstation: Address(10),
            master: Address(1),
            idle: Duration::from_secs(60),
            timeout: Duration::from_secs(2),
            retries: 1,
        });
        assert_eq!(keep_alive.handle_timeout(at(59)), Ok(None));
        assert!(matches!(keep_alive.handle_timeout(at(60)), Ok(Some(_))));

        keep_alive.handle_frame(at(61));
        assert_eq!(keep_alive.deadline(), Some(at(121)));
        assert!(matches!(keep_alive.handle_timeout(at(121)), Ok(Some(_))));
        assert!(matches!(keep_alive.handle_timeout(at(123)), Ok(Some(_))));
        assert_eq!(keep_alive.handle_timeout(at(125)), Err(PeerDead));
    }
}
