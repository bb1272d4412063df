//! Frames that pass through, unchanged, between channels.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::Addr;

use super::outlet::ConnectionInput;
use super::{Channel, ChannelInput, ConnectionHandle, ConnectionId, Forwarded, Permit};
use crate::config::plan::Route;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;
use crate::wires::Peer;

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
    fn takes(&self, frame: &Frame) -> bool {
        carries(&self.route, self.outward, frame)
    }

    /// Whether the frame came by the other direction of this route.
    pub(super) fn brings(&self, forwarded: &Forwarded) -> bool {
        self.next == forwarded.from && carries(&self.route, !self.outward, &forwarded.frame)
    }

    /// Whether a peer of this channel may send along the route, and hear from it.
    fn admits(&self, peer: &Peer) -> bool {
        !self.outward || self.route.admission.admits(peer)
    }
}

/// Addresses say which way a frame goes, since stations that are peers set its direction bit as they
/// please. That decides only where the addresses would fit either way.
fn carries(route: &Route, outward: bool, frame: &Frame) -> bool {
    let Frame {
        source,
        destination,
        ..
    } = *frame;
    let is_broadcast = destination.is_broadcast();
    let fits_outward =
        route.has_master(source) && (is_broadcast || route.has_outstation(destination));
    let fits_inward =
        route.has_outstation(source) && (is_broadcast || route.has_master(destination));
    if fits_outward && fits_inward && !is_broadcast {
        frame.control.sent_by_master() == outward
    } else if outward {
        fits_outward
    } else {
        fits_inward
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
        let covering = || {
            let taking = self
                .routes
                .iter()
                .filter(|direction| direction.takes(frame));
            taking.filter(|direction| !self.evades_a_route(direction, frame))
        };
        if covering().next().is_none() {
            return Err(DropReason::UnknownAddress);
        }
        if self.echoes.has(arrived, frame) {
            return Err(DropReason::WrongDirection);
        }
        let connection = self.connections.get(&id).ok_or(DropReason::NoConnection)?;
        let mut targets: Vec<&Addr<Self>> = Vec::new();
        for direction in covering().filter(|direction| direction.admits(&connection.peer)) {
            if !targets.contains(&&direction.next) {
                targets.push(&direction.next);
            }
        }
        if targets.is_empty() {
            return Err(DropReason::PeerNotAllowed);
        }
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

    /// A master's frame for the outstations of one route must pass that route's rules. The way back
    /// of another, between the same channels, is no way round them.
    fn evades_a_route(&self, direction: &RouteDirection, frame: &Frame) -> bool {
        let governs = |other: &RouteDirection| {
            let is_for_it =
                frame.destination.is_broadcast() || other.route.has_outstation(frame.destination);
            other.outward && other.next == direction.next && is_for_it
        };
        !direction.outward && frame.control.sent_by_master() && self.routes.iter().any(governs)
    }

    /// Sends a frame to where its destination last spoke from, or to everyone if it has not.
    pub(super) fn send_forwarded(&mut self, forwarded: &Forwarded) {
        let frame = &forwarded.frame;
        let bringing = || {
            self.routes
                .iter()
                .filter(|direction| direction.brings(forwarded))
        };
        // A reload may have taken the route away since the frame set out.
        if bringing().next().is_none() {
            self.discard_forwarded(DropReason::UnknownAddress, frame);
            return;
        }
        self.echoes.expect(forwarded.arrived, frame);
        let may_hear = |connection: &&ConnectionHandle| {
            bringing().any(|direction| direction.admits(&connection.peer))
        };
        let known = self
            .routed
            .get(&frame.destination)
            .and_then(|id| self.connections.get(id))
            .filter(may_hear);
        let (targets, reason) = match known {
            Some(connection) => (vec![connection], "its destination last spoke there"),
            None => {
                let ready = self
                    .connections
                    .values()
                    .filter(|connection| connection.ready)
                    .filter(may_hear);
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
