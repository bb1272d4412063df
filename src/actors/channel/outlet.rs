//! The way out of a connection. Sessions hold it, so that a response costs no second pass through
//! the channel.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use actix::Addr;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::sync::mpsc;

use super::{
    Channel, ChannelInput, ChannelStats, ConnectionId, Forwarded, Refusal, RouteDirection,
};
use crate::actors::session::SessionActor;
use crate::outstation::faults::Struck;
use crate::outstation::stats::Count;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Probe};

pub struct Outgoing {
    pub bytes: Vec<u8>,
    /// It answers a master, so on a shared line it has the turn.
    pub asked: bool,
    pub source: Address,
    /// The session to tell when it has left a serial line.
    pub sender: Option<Addr<SessionActor>>,
}

/// What a connection's task is told. Boxed, because every connection's queue starts with room for
/// 32.
pub(super) enum ConnectionInput {
    Write(Box<Outgoing>),
    Forward(Box<Forwarded>),
    /// The channel's routes after a reload.
    Routes(Box<Arc<[RouteDirection]>>),
    KeepAlive(Box<Probe>),
    SpeakModbus,
    SpeakDnp3,
}

pub struct Outlet {
    pub id: ConnectionId,
    pub(super) channel: Addr<Channel>,
    pub(super) stats: Arc<ChannelStats>,
    pub(super) inputs: mpsc::UnboundedSender<ConnectionInput>,
    /// The socket, while it is open, if it is plain TCP. The lock keeps two threads' frames from
    /// interleaving.
    pub(super) socket: Mutex<Weak<OwnedWriteHalf>>,
    /// Octets sent here and not yet written, and the most that there may be.
    pub(super) unread: Count,
    pub(super) max_unread: u64,
}

impl Outlet {
    /// Writes or queues octets for the peer, or has the connection closed if too many are waiting
    /// already.
    pub fn write(&self, mut outgoing: Outgoing) {
        let socket = self.socket.lock().unwrap_or_else(PoisonError::into_inner);
        // With nothing ahead of it, a response need not wait for the connection's task to be woken.
        let may_bypass = self.unread.get() == 0 && self.stats.tracers.get() == 0;
        if may_bypass && let Some(socket) = socket.upgrade() {
            let written = socket.try_write(&outgoing.bytes).unwrap_or(0);
            self.stats.octets_sent.add(written as u64);
            if written == outgoing.bytes.len() {
                return;
            }
            outgoing.bytes.drain(..written);
        }
        let length = outgoing.bytes.len() as u64;
        let before = self.unread.fetch_add(length);
        if before + length <= self.max_unread {
            let queued = self.inputs.send(ConnectionInput::Write(outgoing.into()));
            if queued.is_ok() {
                return;
            }
        }
        self.stats.drops.0[DropReason::NoConnection as usize].increment();
        // Only the write that crosses the limit reports it.
        if (before..before + length).contains(&self.max_unread) {
            let cause = self.stats.cut_off(Refusal::UnreadOutput);
            self.channel.do_send(ChannelInput::Closed(self.id, cause));
        }
    }

    /// Marks a fault on demand in the outstation's trace, if anyone is watching.
    pub fn mark(&self, outstation: Address, struck: Struck) {
        if self.stats.tracers.get() > 0 {
            self.channel
                .do_send(ChannelInput::Struck(self.id, outstation, struck));
        }
    }

    pub fn close(&self, cause: &'static str) {
        let cause = std::io::Error::other(cause);
        self.channel.do_send(ChannelInput::Closed(self.id, cause));
    }

    /// Queues a frame from another channel, unless the connection has ended.
    pub(super) fn forward(&self, forwarded: Forwarded) -> Result<(), DropReason> {
        // The task decides when this frame leaves, so from now on only the task may write.
        self.write_directly_to(Weak::new());
        self.inputs
            .send(ConnectionInput::Forward(Box::new(forwarded)))
            .map_err(|_| DropReason::NoConnection)
    }

    pub(super) fn write_directly_to(&self, socket: Weak<OwnedWriteHalf>) {
        *self.socket.lock().unwrap_or_else(PoisonError::into_inner) = socket;
    }

    pub(super) fn tell(&self, input: ConnectionInput) {
        // A connection that has ended needs no more orders.
        let _ = self.inputs.send(input);
    }
}
