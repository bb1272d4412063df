//! Frames that pass through, unchanged, between channels.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::Addr;

use super::outlet::Command;
use super::{Channel, ChannelInput, ConnectionId, Forwarded, Permit};
use crate::config::plan::Route;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;

/// How long the system may keep what a routed device has not taken. It would otherwise deliver it minutes later.
const MAX_STALL: Duration = Duration::from_secs(5);

/// One direction of a route, as the channel that it leaves from sees it.
pub struct Hop {
    pub route: Route,
    /// Towards the outstations, rather than back to the masters.
    pub outward: bool,
    pub next: Addr<Channel>,
}

impl Hop {
    /// A two-wire line hears its own transmissions, and a frame's direction bit keeps those from going round.
    fn takes(&self, frame: &Frame) -> bool {
        self.outward == frame.control.sent_by_master() && self.covers(frame)
    }

    /// Whether the frame came by the other direction of this route.
    pub(super) fn brings(&self, forwarded: &Forwarded) -> bool {
        let frame = &forwarded.frame;
        self.next == forwarded.from
            && self.outward != frame.control.sent_by_master()
            && self.covers(frame)
    }

    fn covers(&self, frame: &Frame) -> bool {
        let route = &self.route;
        if frame.control.sent_by_master() {
            route.has_master(frame.source)
                && (frame.destination.is_broadcast() || route.has_outstation(frame.destination))
        } else {
            route.has_outstation(frame.source) && route.has_master(frame.destination)
        }
    }
}

impl Channel {
    /// Frames that wait here go no further if their route has gone.
    pub(super) fn set_hops(&mut self, hops: Vec<Hop>) {
        let old = std::mem::replace(&mut self.hops, hops.into());
        if old.is_empty() {
            return;
        }
        for connection in self.connections.values() {
            connection
                .outlet
                .command(Command::Routes(Box::new(self.hops.clone())));
        }
    }

    /// How long a new TCP connection may stall, if a route leads to devices on this channel.
    pub(super) fn max_stall(&self) -> Option<Duration> {
        self.hops
            .iter()
            .any(|hop| !hop.outward)
            .then_some(MAX_STALL)
    }

    /// Passes a frame to every channel that a route leads to, once each.
    pub(super) fn forward(
        &mut self,
        id: ConnectionId,
        frame: &Frame,
        arrived: Instant,
        permit: &mut Permit,
    ) -> Result<(), DropReason> {
        let mut targets: Vec<&Addr<Self>> = Vec::new();
        for hop in self.hops.iter().filter(|hop| hop.takes(frame)) {
            if !targets.contains(&&hop.next) {
                targets.push(&hop.next);
            }
        }
        if targets.is_empty() {
            return Err(DropReason::UnknownAddress);
        }
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        let forwarded = Forwarded {
            frame: frame.clone(),
            arrived,
            from: self.address.clone(),
            origin: Arc::downgrade(&connection.open),
            permit: Some(Arc::new(permit.take())),
        };
        for target in targets {
            target.do_send(ChannelInput::Forward(Box::new(forwarded.clone())));
            self.stats.frames_forwarded.increment();
        }
        let earlier = self.routed.insert(frame.source, id);
        if let Some(earlier) = earlier.filter(|earlier| *earlier != id) {
            self.close_if_spare(earlier);
        }
        Ok(())
    }

    /// Sends a frame to where its destination last spoke from, or to everyone if it has not.
    pub(super) fn send_forwarded(&mut self, forwarded: &Forwarded) {
        let frame = &forwarded.frame;
        if !self.hops.iter().any(|hop| hop.brings(forwarded)) {
            return self.stats.discard_forwarded(
                &self.plan.name,
                DropReason::UnknownAddress,
                frame,
            );
        }
        let known = self
            .routed
            .get(&frame.destination)
            .and_then(|id| self.connections.get(id));
        let everyone = || {
            self.connections
                .values()
                .filter(|connection| connection.ready)
                .collect()
        };
        let targets: Vec<_> = known.map_or_else(everyone, |connection| vec![connection]);
        // Nothing waits for a wire that is down or still being dialled.
        if targets.is_empty() || self.modbus.is_some() {
            return self
                .stats
                .discard_forwarded(&self.plan.name, DropReason::NoConnection, frame);
        }
        for connection in targets {
            if !connection.outlet.forward(forwarded.clone()) {
                self.stats
                    .discard_forwarded(&self.plan.name, DropReason::NoConnection, frame);
            }
        }
    }
}
