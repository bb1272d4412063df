//! Tells a quiet peer from a dead one.

use std::time::{Duration, Instant};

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
#[derive(Debug)]
pub struct KeepAlive {
    pub probe: Option<Probe>,
    /// The last frame heard, or the last probe sent since.
    since: Instant,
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
        (self.since, self.unanswered) = (now, 0);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.probe.map(|probe| {
            self.since
                + if self.unanswered == 0 {
                    probe.idle
                } else {
                    probe.timeout
                }
        })
    }

    /// The frame to send, if one is due.
    pub fn handle_timeout(&mut self, now: Instant) -> Result<Option<Frame>, PeerDead> {
        let Some(probe) = self
            .probe
            .filter(|_| self.deadline().is_some_and(|due| due <= now))
        else {
            return Ok(None);
        };
        if self.unanswered > probe.retries {
            return Err(PeerDead);
        }
        (self.since, self.unanswered) = (now, self.unanswered + 1);
        let control = LinkControl::new(false, LinkFunction::RequestStatus, false);
        Ok(Some(Frame {
            control,
            destination: probe.master,
            source: probe.outstation,
            payload: Vec::new(),
        }))
    }
}
