//! Frames that pass through, unchanged, between channels.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::Addr;

use super::outlet::ConnectionInput;
use super::{Channel, ChannelInput, ConnectionId, Forwarded, Permit};
use crate::config::plan::Route;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;

/// How long the system may keep what a routed device has not taken. It would otherwise deliver it
/// minutes later.
const MAX_STALL: Duration = Duration::from_secs(5);

/// One direction of a route, as the channel that it leaves from sees it.
pub struct RouteDirection {
    pub route: Route,
    /// Towards the outstations, rather than back to the masters.
    pub outward: bool,
    /// The channel at the other end.
    pub next: Addr<Channel>,
}

impl RouteDirection {
    /// A two-wire line hears its own transmissions, and a frame's direction bit keeps those from
    /// going round.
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
    pub(super) fn set_routes(&mut self, routes: Vec<RouteDirection>) {
        let old = std::mem::replace(&mut self.routes, routes.into());
        if old.is_empty() {
            return;
        }
        for connection in self.connections.values() {
            connection
                .outlet
                .tell(ConnectionInput::Routes(Box::new(self.routes.clone())));
        }
    }

    /// How long a new TCP connection may stall, if a route leads to devices on this channel.
    pub(super) fn max_stall(&self) -> Option<Duration> {
        self.routes
            .iter()
            .any(|direction| !direction.outward)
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
        for direction in self
            .routes
            .iter()
            .filter(|direction| direction.takes(frame))
        {
            if !targets.contains(&&direction.next) {
                targets.push(&direction.next);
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
        tracing::debug!(
            peer = %connection.peer,
            source = frame.source.0,
            destination = frame.destination.0,
            channels = targets.len(),
            "forwarding a frame that a route covers"
        );
        for target in targets {
            target.do_send(ChannelInput::Forward(Box::new(forwarded.clone())));
            self.stats.frames_forwarded.increment();
        }
        let earlier = self.routed.insert(frame.source, id);
        if let Some(earlier) = earlier
            && earlier != id
        {
            self.close_if_spare(earlier);
        }
        Ok(())
    }

    /// Sends a frame to where its destination last spoke from, or to everyone if it has not.
    pub(super) fn send_forwarded(&mut self, forwarded: &Forwarded) {
        let frame = &forwarded.frame;
        // A reload may have taken the route away since the frame set out.
        if !self
            .routes
            .iter()
            .any(|direction| direction.brings(forwarded))
        {
            self.discard_forwarded(DropReason::UnknownAddress, frame);
            return;
        }
        let known = self
            .routed
            .get(&frame.destination)
            .and_then(|id| self.connections.get(id));
        let (targets, reason) = match known {
            Some(connection) => (vec![connection], "its destination last spoke there"),
            None => {
                let ready = self
                    .connections
                    .values()
                    .filter(|connection| connection.ready);
                (
                    ready.collect(),
                    "its destination has not spoken on any connection",
                )
            }
        };
        // Nothing waits for a wire that is down or still being dialled.
        if targets.is_empty() || self.modbus.is_some() {
            self.discard_forwarded(DropReason::NoConnection, frame);
            return;
        }
        for connection in targets {
            match connection.outlet.forward(forwarded.clone()) {
                Ok(()) => tracing::debug!(
                    peer = %connection.peer,
                    source = frame.source.0,
                    destination = frame.destination.0,
                    reason,
                    "queued a forwarded frame"
                ),
                Err(reason) => self.discard_forwarded(reason, frame),
            }
        }
    }

    fn discard_forwarded(&self, reason: DropReason, frame: &Frame) {
        self.stats.discard_forwarded(&self.plan.name, reason, frame);
    }
}
