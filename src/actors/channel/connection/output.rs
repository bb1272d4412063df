//! What a connection's task writes: its own outstations' output, and the frames that routes bring.

use std::io;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio::task::coop;

use super::ConnectionTask;
use super::modbus::ModbusInput;
use crate::actors::channel::outlet::{ConnectionInput, Outgoing, Outlet};
use crate::actors::channel::transit::Transit;
use crate::actors::channel::{ChannelInput, Forwarded, Refusal, RouteDirection};
use crate::actors::session::SessionInput;
use crate::clock;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Address, Parser};
use crate::protocol::time::earliest;
use crate::wires::Stream;
use crate::wires::bus::Turn;

/// A peer that takes nothing for this long is disconnected.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// How a write with a time limit ended.
enum WriteEnd {
    Complete,
    /// The wire had not taken everything by the limit.
    Overdue,
}

impl ConnectionTask {
    pub(super) async fn obey(&mut self, input: ConnectionInput) -> io::Result<()> {
        match input {
            ConnectionInput::Write(item) => match &mut self.bus {
                Some(bus) => bus.push(Turn {
                    source: item.source,
                    length: item.bytes.len(),
                    asked: item.asked,
                    item: *item,
                }),
                None => self.write(&item).await?,
            },
            ConnectionInput::Forward(forwarded) => {
                let busy = self
                    .bus
                    .as_ref()
                    .is_some_and(|bus| bus.is_busy(clock::mono()));
                self.queue_forwarded(*forwarded, busy);
                self.transmit().await?;
            }
            ConnectionInput::Routes(routes) => self.apply_routes(&routes),
            ConnectionInput::KeepAlive(probe) => self.keep_alive.probe = Some(*probe),
            ConnectionInput::SpeakModbus => {
                self.modbus = Some(ModbusInput::new(&self.setup.plan, clock::mono()));
                self.reset_dnp3();
            }
            ConnectionInput::SpeakDnp3 => {
                self.modbus = None;
                self.reset_dnp3();
            }
        }
        Ok(())
    }

    /// Nothing that was under way outlasts a change of protocol.
    fn reset_dnp3(&mut self) {
        self.parser = Parser::default();
        self.keep_alive.probe = None;
        self.abandon_forwarded();
    }

    pub(super) fn transmit_deadline(&self) -> Option<Instant> {
        earliest([
            self.bus.as_ref().and_then(|bus| bus.deadline()),
            self.transit_deadline(),
            self.forward_at(),
        ])
    }

    /// Sends what has waited for its turn, if that has come. The host's own outstations go before
    /// forwarded frames.
    pub(super) async fn transmit(&mut self) -> io::Result<()> {
        self.expire_forwarded();
        if let Some(bus) = &mut self.bus
            && let Some((outgoing, clear_at)) = bus.poll_transmit(clock::mono())
        {
            self.write(&outgoing).await?;
            if let Some(session) = outgoing.sender {
                session.do_send(SessionInput::Sent(self.setup.outlet.id, clear_at));
            }
        }
        while self.forward_at().is_some_and(|due| due <= clock::mono()) {
            self.write_forwarded().await?;
        }
        Ok(())
    }

    async fn write(&mut self, Outgoing { source, bytes, .. }: &Outgoing) -> io::Result<()> {
        self.note_sent(*source, bytes);
        let end = self.write_by(bytes, clock::mono() + WRITE_TIMEOUT).await?;
        if let WriteEnd::Overdue = end {
            return Err(self.setup.outlet.stats.cut_off(Refusal::UnreadOutput));
        }
        self.setup.outlet.unread.subtract(bytes.len() as u64);
        Ok(())
    }

    /// A forwarded frame stays in its queue, where it can still be given up, until the wire takes
    /// some of it.
    async fn write_forwarded(&mut self) -> io::Result<()> {
        let now = clock::mono();
        let Some(transit) = &mut self.transit else {
            return Ok(());
        };
        let Some((frame, expiry)) = transit.poll_next(now) else {
            self.count_dropped();
            return Ok(());
        };
        let bytes = frame.encode();
        let Some(taken) = at_once(self.stream.write(&bytes)) else {
            transit.handle_blocked(now);
            self.count_dropped();
            return Ok(());
        };
        let taken = taken?;
        transit.handle_started(bytes.len());
        self.count_dropped();
        if let Some(bus) = &mut self.bus {
            bus.handle_sent(now, bytes.len());
        }
        self.note_sent(frame.source, &bytes);
        let end = self.write_by(&bytes[taken..], expiry).await?;
        if let WriteEnd::Complete = end {
            return Ok(());
        }
        // The rest of the frame would make it act late, and only closing takes back its start.
        let stats = &self.setup.outlet.stats;
        stats.discard_forwarded(&self.setup.plan.name, DropReason::Late, &frame);
        Err(stats.cut_off(Refusal::UnreadOutput))
    }

    fn note_sent(&self, source: Address, bytes: &[u8]) {
        let Outlet { stats, channel, .. } = &*self.setup.outlet;
        stats.octets_sent.add(bytes.len() as u64);
        if stats.tracers.get() > 0 && self.modbus.is_none() {
            channel.do_send(ChannelInput::Wrote(
                source,
                self.peer.address,
                bytes.to_vec(),
            ));
        }
    }

    async fn write_by(&mut self, mut bytes: &[u8], limit: Instant) -> io::Result<WriteEnd> {
        match at_once(write_rest(&mut self.stream, &mut bytes)) {
            Some(written) => written.map(|()| WriteEnd::Complete),
            None => Box::pin(self.wait_to_write(bytes, limit)).await,
        }
    }

    /// Nothing is read meanwhile, so a peer that does not read cannot ask for more. Forwarded
    /// frames still expire.
    async fn wait_to_write(&mut self, mut bytes: &[u8], limit: Instant) -> io::Result<WriteEnd> {
        self.arrivals.handle_pause(clock::mono());
        loop {
            let deadline = self.transit_deadline();
            tokio::select! {
                biased;
                () = clock::until(Some(limit)) => return Ok(WriteEnd::Overdue),
                () = clock::until(deadline) => self.expire_forwarded(),
                written = write_rest(&mut self.stream, &mut bytes) => {
                    return written.map(|()| WriteEnd::Complete);
                }
                Some(input) = self.setup.inputs.recv() => match input {
                    ConnectionInput::Forward(forwarded) => self.queue_forwarded(*forwarded, true),
                    ConnectionInput::Routes(routes) => self.apply_routes(&routes),
                    other => self.deferred.push_back(other),
                },
            }
        }
    }

    fn queue_forwarded(&mut self, forwarded: Forwarded, busy: bool) {
        let now = clock::mono();
        let line = self.setup.plan.wire.serial();
        let transit = self
            .transit
            .get_or_insert_with(|| Box::new(Transit::new(line.cloned(), now)));
        transit.push(now, forwarded, busy);
        self.count_dropped();
    }

    /// When the next forwarded frame may start.
    fn forward_at(&self) -> Option<Instant> {
        let ready = self.transit.as_ref()?.ready_at()?;
        match &self.bus {
            Some(bus) => Some(ready.max(bus.free_at())),
            None => Some(ready),
        }
    }

    fn transit_deadline(&self) -> Option<Instant> {
        self.transit.as_ref()?.deadline()
    }

    fn expire_forwarded(&mut self) {
        let Some(transit) = &mut self.transit else {
            return;
        };
        transit.handle_timeout(clock::mono());
        self.count_dropped();
    }

    fn apply_routes(&mut self, routes: &[RouteDirection]) {
        let Some(transit) = &mut self.transit else {
            return;
        };
        transit.handle_routes(|forwarded| routes.iter().any(|route| route.brings(forwarded)));
        self.count_dropped();
    }

    fn abandon_forwarded(&mut self) {
        let Some(transit) = &mut self.transit else {
            return;
        };
        transit.handle_closed();
        self.count_dropped();
    }

    fn count_dropped(&mut self) {
        let Some(transit) = &mut self.transit else {
            return;
        };
        let stats = &self.setup.outlet.stats;
        while let Some((frame, reason)) = transit.poll_dropped() {
            stats.discard_forwarded(&self.setup.plan.name, reason, &frame);
        }
    }
}

/// However the task ends, the forwarded frames that it leaves behind are counted.
impl Drop for ConnectionTask {
    fn drop(&mut self) {
        while let Ok(input) = self.setup.inputs.try_recv() {
            if let ConnectionInput::Forward(forwarded) = input {
                self.queue_forwarded(*forwarded, true);
            }
        }
        self.abandon_forwarded();
    }
}

/// Leaves in `bytes` what is still to be written, so it can be cancelled and called again.
async fn write_rest(stream: &mut Stream, bytes: &mut &[u8]) -> io::Result<()> {
    stream.write_all_buf(bytes).await?;
    stream.flush().await
}

/// The result, unless the wire itself would make it wait.
fn at_once<T>(work: impl Future<Output = T>) -> Option<T> {
    coop::unconstrained(work).now_or_never()
}
