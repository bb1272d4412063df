//! Frames that pass through, unchanged, between channels.

use actix::Addr;

use super::{Channel, ChannelInput, ConnectionId, Outgoing, Permit};
use crate::config::plan::Route;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;

/// One direction of a route, as the channel that it leaves from sees it.
pub struct Hop {
    pub route: Route,
    /// Towards the outstations, rather than back to the masters.
    pub outward: bool,
    pub next: Addr<Channel>,
}

impl Hop {
    fn carries(&self, frame: &Frame) -> bool {
        let route = &self.route;
        match self.outward {
            true => {
                route.has_master(frame.source)
                    && (frame.destination.is_broadcast() || route.has_outstation(frame.destination))
            }
            false => route.has_outstation(frame.source) && route.has_master(frame.destination),
        }
    }
}

impl Channel {
    /// Passes a frame to every channel that a route leads to, once each.
    pub(super) fn forward(&mut self, id: ConnectionId, frame: &Frame, permit: &mut Permit) -> Result<(), DropReason> {
        // A two-wire line hears its own transmissions, and a frame's direction bit keeps those from going round.
        let mut targets: Vec<&Addr<Self>> = Vec::new();
        for hop in self.hops.iter().filter(|hop| hop.outward == frame.control.sent_by_master() && hop.carries(frame)) {
            if !targets.contains(&&hop.next) {
                targets.push(&hop.next);
                hop.next.do_send(ChannelInput::Forward(frame.clone(), permit.take()));
                self.stats.frames_forwarded.increment();
            }
        }
        targets.first().ok_or(DropReason::UnknownAddress)?;
        if let Some(earlier) = self.routed.insert(frame.source, id).filter(|earlier| *earlier != id) {
            self.close_if_spare(earlier);
        }
        Ok(())
    }

    /// Sends a frame to where its destination last spoke from, or to everyone if it has not.
    pub(super) fn send_forwarded(&mut self, frame: &Frame) {
        let known = self.routed.get(&frame.destination).and_then(|id| self.connections.get(id));
        let everyone = || self.connections.values().filter(|connection| connection.ready).collect();
        let targets: Vec<_> = known.map_or_else(everyone, |connection| vec![connection]);
        if targets.is_empty() || self.modbus.is_some() {
            return self.stats.drops.0[DropReason::NoConnection as usize].increment();
        }
        for connection in targets {
            connection.outlet.write(Outgoing {
                bytes: frame.encode(),
                asked: true,
                source: frame.source,
                sender: None,
            });
        }
    }
}
