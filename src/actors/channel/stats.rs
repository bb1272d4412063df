//! What a channel counts, and the log lines that go with it.

use std::fmt::Display;
use std::io;

use crate::logging::{self, RateLimit};
use crate::outstation::stats::{Count, Counts, DropCounts};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;
use crate::protocol::named_enum;
use crate::wires::Peer;

named_enum! {
    /// Why the host refused or ended a connection, or could not make one.
    Refusal {
        ChannelLimit = "channel_limit",
        AddressLimit = "address_limit",
        Tls = "tls",
        NoValidFrame = "no_valid_frame",
        UnreadOutput = "unread_output",
        KeepAlive = "keep_alive",
        AcceptFailed = "accept_failed",
        OpenFailed = "open_failed",
    }
}

#[derive(Debug, Default)]
pub struct ChannelStats {
    pub connections: Count,
    pub opened: Count,
    pub frames_received: Count,
    pub frames_forwarded: Count,
    pub octets_sent: Count,
    pub drops: DropCounts,
    pub refusals: Counts<{ Refusal::ALL.len() }>,
    /// 1 while the port speaks Modbus.
    pub modbus: Count,
    /// While this is 0, connections copy nothing for a trace.
    pub tracers: Count,
}

impl ChannelStats {
    pub fn discard(&self, channel: &str, peer: &Peer, reason: DropReason, frame: Option<&Frame>) {
        self.drops.0[reason as usize].increment();
        if logging::allows_drop(reason) {
            let source = frame.map(|frame| frame.source.0);
            let destination = frame.map(|frame| frame.destination.0);
            tracing::warn!(channel, %peer, source, destination, %reason, "dropped");
        }
    }

    /// For a frame that a route brought, and that was to leave by this channel.
    pub fn discard_forwarded(&self, channel: &str, reason: DropReason, frame: &Frame) {
        self.drops.0[reason as usize].increment();
        if logging::allows_drop(reason) {
            let source = frame.source.0;
            let destination = frame.destination.0;
            tracing::warn!(channel, source, destination, %reason, "dropped a forwarded frame");
        }
    }

    /// Counts a refusal, and returns it as the error that ends the connection.
    pub fn cut_off(&self, refusal: Refusal) -> io::Error {
        self.refusals.0[refusal as usize].increment();
        io::Error::other(match refusal {
            Refusal::ChannelLimit => "the channel has its max_connections",
            Refusal::AddressLimit => "the address has its max_connections_per_address",
            Refusal::NoValidFrame => "no valid frame came within first_frame_timeout",
            Refusal::UnreadOutput => "the peer is not reading",
            Refusal::KeepAlive => "the peer did not answer a keep-alive",
            Refusal::Tls | Refusal::AcceptFailed | Refusal::OpenFailed => refusal.name(),
        })
    }
}

/// Logs a connection that was refused or could not be made.
pub(super) fn warn_of_failure(channel: &str, what: &dyn Display, cause: &io::Error) {
    static FAILURES: RateLimit = RateLimit::new(20);
    if FAILURES.allows() {
        tracing::warn!(channel, %cause, "{what}");
    }
}
