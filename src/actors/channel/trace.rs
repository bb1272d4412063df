//! Copies of an outstation's frames, for whoever is watching them.

use std::net::SocketAddr;

use tokio::sync::mpsc;

use super::{Channel, ConnectionId};
use crate::clock;
use crate::outstation::faults::{FaultKind, Struck};
use crate::protocol::link::Address;
use crate::protocol::named_enum;
use crate::protocol::time::Timestamp;

named_enum! {
    TraceDirection {
        Received = "received",
        Sent = "sent",
    }
}

/// Frames that crossed the wire.
#[derive(Debug)]
pub struct Traced {
    pub time: Timestamp,
    pub direction: TraceDirection,
    pub peer: Option<SocketAddr>,
    pub bytes: Vec<u8>,
    /// Given for the mark of a fault on demand, whose `bytes` are the frames that it struck.
    pub fault: Option<FaultKind>,
}

impl Channel {
    pub(super) fn add_tracer(&mut self, outstation: Address, tracer: mpsc::Sender<Traced>) {
        self.tracers.push((outstation, tracer));
        self.forget_closed_tracers();
    }

    pub(super) fn trace(
        &mut self,
        outstation: Address,
        direction: TraceDirection,
        peer: Option<SocketAddr>,
        bytes: &[u8],
    ) {
        self.tell_tracers(outstation, direction, peer, bytes, None);
    }

    pub(super) fn trace_fault(&mut self, id: ConnectionId, outstation: Address, struck: &Struck) {
        let connection = self.connections.get(&id);
        let peer = connection.and_then(|connection| connection.peer.address);
        let fault = Some(struck.kind);
        self.tell_tracers(
            outstation,
            TraceDirection::Sent,
            peer,
            &struck.frames,
            fault,
        );
    }

    fn tell_tracers(
        &mut self,
        outstation: Address,
        direction: TraceDirection,
        peer: Option<SocketAddr>,
        bytes: &[u8],
        fault: Option<FaultKind>,
    ) {
        self.forget_closed_tracers();
        // A broadcast or the self address may be for any outstation.
        let is_for_any = outstation > Address::MAX;
        for (wanted, tracer) in &self.tracers {
            if *wanted == outstation || is_for_any {
                // A tracer that falls behind misses frames, and holds nothing up.
                let _ = tracer.try_send(Traced {
                    time: clock::now().wall,
                    direction,
                    peer,
                    bytes: bytes.to_vec(),
                    fault,
                });
            }
        }
    }

    fn forget_closed_tracers(&mut self) {
        self.tracers.retain(|(_, tracer)| !tracer.is_closed());
        self.stats.tracers.set(self.tracers.len() as u64);
    }
}
