//! The session's end of its connection: the link, and when what was sent has left.

use std::time::{Duration, Instant};

use super::attached::Attached;
use super::{Service, Session};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Endpoint, Frame};
use crate::protocol::time::Now;

/// Octets for the wire.
#[derive(Debug)]
pub struct Transmit {
    pub bytes: Vec<u8>,
    /// It answers the master, so on a shared line it has the turn.
    pub asked: bool,
}

impl Session {
    /// A transmission has left a slow line, and a prompt reply to it would have arrived by
    /// `clear_at`.
    pub fn handle_sent(&mut self, clear_at: Instant) {
        if let Some(wire) = &mut self.wire {
            wire.unsent = wire.unsent.saturating_sub(1);
            wire.clear_at = wire.clear_at.max(clear_at);
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        let wire = self.wire.as_mut()?;
        let (bytes, frames) = wire.link.as_mut()?.poll_transmit()?;
        self.stats.frames_sent.add(frames);
        if wire.turnaround.is_some() {
            wire.unsent += 1;
        }
        let asked = std::mem::take(&mut wire.asked);
        Some(Transmit { bytes, asked })
    }

    pub(super) fn new_link(&self) -> Option<Endpoint> {
        Some(Endpoint::new(
            self.terms.settings.link_options(),
            self.terms.outstation,
            self.master?,
        ))
    }

    /// Returns the request that a frame completes.
    pub(super) fn receive(
        &mut self,
        now: Now,
        frame: &Frame,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        // A restarting outstation still hears the link acknowledgments of its last response.
        if frame.control.primary()
            && matches!(self.service, Service::Restarting { until } if now.mono < until)
        {
            return Err(DropReason::Restarting);
        }
        if frame.destination.is_broadcast() {
            self.master.get_or_insert(frame.source);
            let limit = self.terms.settings.application.max_request.0;
            return self.broadcasts.handle_segment(&frame.payload, limit);
        }
        let wire = self.wire.as_ref().ok_or(DropReason::NoConnection)?;
        if wire.link.as_ref().map(Endpoint::remote) != Some(frame.source) {
            self.turn_to(frame.source);
        }
        let Some(Attached {
            link: Some(link),
            clear_at,
            asked,
            ..
        }) = &mut self.wire
        else {
            return Ok(None);
        };
        let was_sending = link.is_sending();
        let fragment = link.handle_frame(now.mono, frame);
        *asked |= link.has_output();
        // Only now is it known that the frame has arrived, so the application's confirm timer
        // starts here.
        if was_sending && !frame.control.primary() {
            *clear_at = now.mono;
        }
        fragment
    }

    /// A session for any master now has another, which inherits no select and no confirm.
    fn turn_to(&mut self, master: Address) {
        tracing::debug!(address = master.0, "a master of another address has spoken");
        self.master = Some(master);
        self.abandon_exchange();
        self.reset_link();
    }

    pub(super) fn reset_link(&mut self) {
        let link = self.new_link();
        if let Some(wire) = &mut self.wire {
            wire.link = link;
        }
    }

    pub(super) fn send(&mut self, now: Now, fragment: &[u8], asked: bool) {
        let Some(Attached {
            link: Some(link),
            asked: has_turn,
            ..
        }) = &mut self.wire
        else {
            self.discard(DropReason::NoConnection);
            return;
        };
        let sent = match &mut self.injector {
            Some(injector) => link.send(now.mono, &injector.handle_fragment(fragment)),
            None => link.send(now.mono, fragment),
        };
        *has_turn |= asked && link.has_output();
        if let Err(reason) = sent {
            self.discard(reason);
        }
    }

    pub(super) fn link_deadline(&self) -> Option<Instant> {
        let wire = self.wire.as_ref()?;
        let sent = wire.clear_link()?.waiting_since()?;
        Some(sent.max(wire.clear_at) + *self.terms.settings.link.confirm_timeout)
    }

    pub(super) fn expire_link(&mut self, now: Now) {
        if self.link_deadline().is_none_or(|due| now.mono < due) {
            return;
        }
        let Some(Attached {
            link: Some(link),
            clear_at,
            ..
        }) = &mut self.wire
        else {
            return;
        };
        *clear_at = now.mono;
        match link.handle_overdue(now.mono) {
            Ok(()) => {
                tracing::debug!("no link confirm came, so the frame is sent again");
                self.stats.link_retries.increment();
            }
            Err(reason) => self.discard(reason),
        }
    }

    /// When a confirm for a fragment sent at `sent` is overdue; `None` while the fragment is still
    /// on its way.
    pub(super) fn overdue_at(&self, sent: Instant, timeout: Duration) -> Option<Instant> {
        let wire = self.wire.as_ref()?;
        let has_arrived = !wire.clear_link()?.is_sending();
        has_arrived.then(|| sent.max(wire.clear_at) + timeout)
    }
}
