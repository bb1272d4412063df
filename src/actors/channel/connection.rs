//! The task behind one connection: it frames what arrives, writes what is sent, and keeps the line's timers.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::outlet::{Command, Outgoing, Outlet};
use super::{ChannelInput, Refusal};
use crate::actors::session::SessionInput;
use crate::clock;
use crate::config::plan::ChannelPlan;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{KeepAlive, Parser};
use crate::protocol::time::earliest;
use crate::sources::modbus::server;
use crate::wires::bus::{Bus, Turn};
use crate::wires::udp::MAX_DATAGRAM;
use crate::wires::{Peer, Stream};

/// Frames from one connection that may be inside the host at once. With none left, it is not read.
const PERMITS: usize = 32;
/// A peer that takes nothing for this long is disconnected.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long after its last request a peer that has closed its sending side is still written to.
const LINGER: Duration = Duration::from_millis(20);
const READ_BUFFER: usize = 512;

/// Travels with a frame, and frees a place for another when dropped. Of the copies of a broadcast, the last has it.
pub type Permit = Option<OwnedSemaphorePermit>;

/// What a connection's task is given before its stream is open.
pub(super) struct Link {
    pub outlet: Arc<Outlet>,
    pub plan: Arc<ChannelPlan>,
    pub commands: mpsc::UnboundedReceiver<Command>,
    /// When a peer that has sent no valid frame is disconnected.
    pub first_frame_by: Option<Instant>,
}

struct Connection {
    link: Link,
    stream: Stream,
    peer: Peer,
    parser: Parser,
    /// The unfinished request, while the port speaks Modbus.
    modbus: Option<Vec<u8>>,
    permits: Arc<Semaphore>,
    keep_alive: KeepAlive,
    bus: Option<Box<Bus<Outgoing>>>,
    heard: Instant,
}

/// Serves a stream until it fails or ends, and returns why.
pub(super) async fn run(link: Link, stream: Stream, peer: Peer) -> io::Error {
    let now = clock::mono();
    let bus = link.plan.wire.serial().map(|serial| Box::new(Bus::new(serial.clone(), now, fastrand::u64(..))));
    let (permits, keep_alive) = (Arc::new(Semaphore::new(PERMITS)), KeepAlive::new(now));
    let mut connection = Connection {
        link,
        stream,
        peer,
        parser: Parser::default(),
        modbus: None,
        permits,
        keep_alive,
        bus,
        heard: now,
    };
    let Err(error) = connection.serve().await;
    error
}

impl Connection {
    async fn serve(&mut self) -> io::Result<std::convert::Infallible> {
        let datagrams = self.link.plan.wire.is_datagram();
        let mut buffer = vec![0; if datagrams { MAX_DATAGRAM } else { READ_BUFFER }];
        let (mut timer, mut set) = (std::pin::pin!(tokio::time::sleep(Duration::ZERO)), None);
        let mut ended = None;
        loop {
            // The timer moves only for an earlier deadline, so that traffic costs no timer work.
            if let Some(deadline) =
                earliest([self.deadline(), ended]).filter(|deadline| set.is_none_or(|set| *deadline < set))
            {
                timer.as_mut().reset(deadline.into());
                set = Some(deadline);
            }
            tokio::select! {
                biased;
                Some(command) = self.link.commands.recv() => self.obey(command).await?,
                () = &mut timer, if set.is_some() => {
                    set = None;
                    if ended.is_some_and(|at| at <= clock::mono()) {
                        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection"));
                    }
                    // The line has not been silent if octets came while this task was busy.
                    if let Some(Ok(length @ 1..)) = self.stream.read(&mut buffer).now_or_never() {
                        self.receive(&buffer[..length], datagrams).await;
                    }
                    self.expire().await?;
                }
                read = self.stream.read(&mut buffer), if ended.is_none() => match read? {
                    0 => ended = Some(self.heard + LINGER),
                    length => self.receive(&buffer[..length], datagrams).await,
                },
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let partial =
            self.parser.has_partial_frame() || self.modbus.as_ref().is_some_and(|pending| !pending.is_empty());
        earliest([
            self.link.first_frame_by,
            self.keep_alive.deadline(),
            self.bus.as_ref().and_then(|bus| bus.deadline()),
            partial.then(|| self.heard + self.link.plan.frame_timeout),
        ])
    }

    async fn receive(&mut self, bytes: &[u8], whole: bool) {
        self.heard = clock::mono();
        if let Some(bus) = &mut self.bus {
            bus.handle_bytes(self.heard);
        }
        if let Some(pending) = &mut self.modbus {
            pending.extend_from_slice(bytes);
            while let Some(request) = server::take_request(pending, self.bus.is_some()) {
                self.link.first_frame_by = None;
                let permit = self.permits.clone().acquire_owned().await.ok();
                self.link.outlet.channel.do_send(ChannelInput::Modbus(self.link.outlet.id, request, permit));
            }
            return;
        }
        self.parser.handle_bytes(bytes);
        self.pass_frames().await;
        if whole {
            self.abandon_partial_frame().await;
        }
    }

    async fn pass_frames(&mut self) {
        while let Some(parsed) = self.parser.poll_frame() {
            let frame = match parsed {
                Ok(frame) => frame,
                Err(reason) => {
                    self.link.outlet.stats.discard(&self.link.plan.name, &self.peer, reason, None);
                    continue;
                }
            };
            self.link.first_frame_by = None;
            self.keep_alive.handle_frame(self.heard);
            if let Some(bus) = self.bus.as_mut().filter(|_| frame.control.sent_by_master()) {
                bus.handle_addressed(frame.destination);
            }
            let permit = self.permits.clone().acquire_owned().await.ok();
            self.link.outlet.channel.do_send(ChannelInput::Frame(self.link.outlet.id, frame, permit));
        }
    }

    async fn abandon_partial_frame(&mut self) {
        if self.parser.has_partial_frame() {
            self.link.outlet.stats.discard(&self.link.plan.name, &self.peer, DropReason::IncompleteFrame, None);
        }
        while self.parser.has_partial_frame() {
            self.parser.abandon_partial_frame();
            self.pass_frames().await;
        }
    }

    async fn obey(&mut self, command: Command) -> io::Result<()> {
        match (command, &mut self.bus) {
            (Command::Write(item), Some(bus)) => {
                bus.push(Turn { source: item.source, length: item.bytes.len(), asked: item.asked, item: *item })
            }
            (Command::Write(outgoing), None) => self.write(&outgoing).await?,
            (Command::KeepAlive(probe), _) => self.keep_alive.probe = Some(*probe),
            (Command::Modbus(on), _) => {
                (self.modbus, self.parser, self.keep_alive.probe) = (on.then(Vec::new), Parser::default(), None)
            }
        }
        Ok(())
    }

    async fn expire(&mut self) -> io::Result<()> {
        let now = clock::mono();
        if self.link.first_frame_by.is_some_and(|due| due <= now) {
            return Err(self.link.outlet.stats.cut_off(Refusal::NoValidFrame));
        }
        if self.heard + self.link.plan.frame_timeout <= now {
            self.modbus.iter_mut().for_each(Vec::clear);
            self.abandon_partial_frame().await;
        }
        if let Some(probe) =
            self.keep_alive.handle_timeout(now).map_err(|_| self.link.outlet.stats.cut_off(Refusal::KeepAlive))?
        {
            self.link.outlet.write(Outgoing {
                bytes: probe.encode(),
                asked: false,
                source: probe.source,
                sender: None,
            });
        }
        if let Some((outgoing, clear_at)) = self.bus.as_mut().and_then(|bus| bus.poll_transmit(now)) {
            self.write(&outgoing).await?;
            outgoing.sender.inspect(|session| session.do_send(SessionInput::Sent(self.link.outlet.id, clear_at)));
        }
        Ok(())
    }

    /// Nothing is read meanwhile, so a peer that does not read cannot ask for more.
    async fn write(&mut self, Outgoing { source, bytes, .. }: &Outgoing) -> io::Result<()> {
        let Outlet { stats, channel, unread, .. } = &*self.link.outlet;
        stats.octets_sent.add(bytes.len() as u64);
        if stats.tracers.get() > 0 && self.modbus.is_none() {
            channel.do_send(ChannelInput::Wrote(*source, self.peer.address, bytes.clone()));
        }
        let write = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        // The timer is made only if the write has to wait.
        let patience = async { Box::pin(tokio::time::sleep(WRITE_TIMEOUT)).await };
        tokio::select! {
            biased;
            written = write => written.map(|()| unread.subtract(bytes.len() as u64)),
            () = patience => Err(stats.cut_off(Refusal::UnreadOutput)),
        }
    }
}
