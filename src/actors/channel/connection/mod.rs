//! The task behind one connection: it frames what arrives, writes what is sent, and keeps the line's timers.

mod output;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::coop;

use super::arrivals::Arrivals;
use super::outlet::{Command, Outgoing, Outlet};
use super::transit::Transit;
use super::{ChannelInput, Refusal};
use crate::clock;
use crate::config::plan::ChannelPlan;
use crate::modbus::server;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{KeepAlive, Parser};
use crate::protocol::time::earliest;
use crate::wires::bus::Bus;
use crate::wires::udp::MAX_DATAGRAM;
use crate::wires::{Peer, Stream};

/// Frames from one connection that may be inside the host at once. With none left, it is not read.
const PERMITS: usize = 32;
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
    /// Made for the first frame that a route brings.
    transit: Option<Box<Transit>>,
    /// Commands that came while a write was waiting.
    deferred: VecDeque<Command>,
    heard: Instant,
    arrivals: Arrivals,
    /// The earliest that the latest octets can have reached the host.
    arrived: Instant,
}

/// Serves a stream until it fails or ends, and returns why.
pub(super) async fn run(link: Link, stream: Stream, peer: Peer) -> io::Error {
    let now = clock::mono();
    let bus = link
        .plan
        .wire
        .serial()
        .map(|serial| Box::new(Bus::new(serial.clone(), now, fastrand::u64(..))));
    let mut connection = Connection {
        link,
        stream,
        peer,
        parser: Parser::default(),
        modbus: None,
        permits: Arc::new(Semaphore::new(PERMITS)),
        keep_alive: KeepAlive::new(now),
        bus,
        transit: None,
        deferred: VecDeque::new(),
        heard: now,
        arrivals: Arrivals::default(),
        arrived: now,
    };
    let Err(error) = connection.serve().await;
    error
}

impl Connection {
    async fn serve(&mut self) -> io::Result<std::convert::Infallible> {
        let datagrams = self.link.plan.wire.is_datagram();
        let mut buffer = vec![0; if datagrams { MAX_DATAGRAM } else { READ_BUFFER }];
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        let mut set = None;
        let mut ended = None;
        loop {
            // The timer moves only for an earlier deadline, so that traffic costs no timer work.
            if let Some(deadline) = earliest([self.deadline(), ended])
                .filter(|deadline| set.is_none_or(|set| *deadline < set))
            {
                timer.as_mut().reset(deadline.into());
                set = Some(deadline);
            }
            tokio::select! {
                biased;
                Some(command) = next_command(&mut self.deferred, &mut self.link.commands) => self.obey(command).await?,
                () = &mut timer, if set.is_some() => {
                    set = None;
                    if ended.is_some_and(|at| at <= clock::mono()) {
                        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the peer closed the connection"));
                    }
                    // The line has not been silent if octets came while this task was busy.
                    let unread = read(&mut self.stream, &mut buffer, &mut self.arrivals).now_or_never();
                    if let Some(Ok(length @ 1..)) = unread {
                        self.receive(&buffer[..length], datagrams).await?;
                    }
                    self.expire().await?;
                }
                length = read(&mut self.stream, &mut buffer, &mut self.arrivals), if ended.is_none() => match length? {
                    0 => ended = Some(self.heard + LINGER),
                    length => self.receive(&buffer[..length], datagrams).await?,
                },
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let partial = self.parser.has_partial_frame()
            || self
                .modbus
                .as_ref()
                .is_some_and(|pending| !pending.is_empty());
        earliest([
            self.link.first_frame_by,
            self.keep_alive.deadline(),
            self.transmit_deadline(),
            partial.then(|| self.heard + self.link.plan.frame_timeout),
        ])
    }

    async fn receive(&mut self, bytes: &[u8], whole: bool) -> io::Result<()> {
        self.heard = clock::mono();
        self.arrived = self.arrivals.handle_read(self.heard, bytes.len());
        if let Some(bus) = &mut self.bus {
            bus.handle_bytes(self.heard);
        }
        if let Some(pending) = &mut self.modbus {
            pending.extend_from_slice(bytes);
            return self.pass_modbus_requests().await;
        }
        self.parser.handle_bytes(bytes);
        self.pass_frames().await?;
        if whole {
            self.abandon_partial_frame().await?;
        }
        Ok(())
    }

    async fn pass_modbus_requests(&mut self) -> io::Result<()> {
        while let Some(pending) = &mut self.modbus
            && let Some(request) = server::take_request(pending, self.bus.is_some())
        {
            self.link.first_frame_by = None;
            let permit = self.permit().await?;
            self.link.outlet.channel.do_send(ChannelInput::Modbus(
                self.link.outlet.id,
                request,
                permit,
            ));
        }
        Ok(())
    }

    async fn pass_frames(&mut self) -> io::Result<()> {
        while let Some(parsed) = self.parser.poll_frame() {
            let frame = match parsed {
                Ok(frame) => frame,
                Err(reason) => {
                    self.link
                        .outlet
                        .stats
                        .discard(&self.link.plan.name, &self.peer, reason, None);
                    continue;
                }
            };
            self.link.first_frame_by = None;
            self.keep_alive.handle_frame(self.heard);
            if let Some(bus) = self.bus.as_mut().filter(|_| frame.control.sent_by_master()) {
                bus.handle_addressed(frame.destination);
            }
            let permit = self.permit().await?;
            self.link.outlet.channel.do_send(ChannelInput::Frame(
                self.link.outlet.id,
                frame,
                self.arrived,
                permit,
            ));
        }
        Ok(())
    }

    async fn permit(&mut self) -> io::Result<Permit> {
        match self.permits.clone().try_acquire_owned() {
            Ok(permit) => Ok(Some(permit)),
            // Boxed, so that a connection which never waits does not pay for the room.
            Err(_) => Box::pin(self.wait_for_permit()).await,
        }
    }

    /// Output goes on meanwhile, or the two ends of a route could each wait for the other.
    async fn wait_for_permit(&mut self) -> io::Result<Permit> {
        self.arrivals.handle_pause(clock::mono());
        let mut permit = pin!(self.permits.clone().acquire_owned());
        loop {
            let deadline = self.transmit_deadline();
            tokio::select! {
                biased;
                Some(command) = next_command(&mut self.deferred, &mut self.link.commands) => self.obey(command).await?,
                () = clock::until(deadline) => self.transmit().await?,
                permit = &mut permit => return Ok(permit.ok()),
            }
        }
    }

    async fn abandon_partial_frame(&mut self) -> io::Result<()> {
        if self.parser.has_partial_frame() {
            self.link.outlet.stats.discard(
                &self.link.plan.name,
                &self.peer,
                DropReason::IncompleteFrame,
                None,
            );
        }
        while self.parser.has_partial_frame() {
            self.parser.abandon_partial_frame();
            self.pass_frames().await?;
        }
        Ok(())
    }

    async fn expire(&mut self) -> io::Result<()> {
        let now = clock::mono();
        if self.link.first_frame_by.is_some_and(|due| due <= now) {
            return Err(self.link.outlet.stats.cut_off(Refusal::NoValidFrame));
        }
        if self.heard + self.link.plan.frame_timeout <= now {
            if let Some(pending) = &mut self.modbus {
                pending.clear();
            }
            self.abandon_partial_frame().await?;
        }
        if let Some(probe) = self
            .keep_alive
            .handle_timeout(now)
            .map_err(|_| self.link.outlet.stats.cut_off(Refusal::KeepAlive))?
        {
            self.link.outlet.write(Outgoing {
                bytes: probe.encode(),
                asked: false,
                source: probe.source,
                sender: None,
            });
        }
        self.transmit().await
    }
}

async fn next_command(
    deferred: &mut VecDeque<Command>,
    commands: &mut mpsc::UnboundedReceiver<Command>,
) -> Option<Command> {
    match deferred.pop_front() {
        Some(command) => Some(command),
        None => commands.recv().await,
    }
}

/// Reads, and tells `arrivals` if there is nothing to read.
async fn read(
    stream: &mut Stream,
    buffer: &mut [u8],
    arrivals: &mut Arrivals,
) -> io::Result<usize> {
    poll_fn(|cx| {
        let mut buffer = ReadBuf::new(buffer);
        let polled = Pin::new(&mut *stream).poll_read(cx, &mut buffer);
        // A task that has used up its turn is told to wait even if the stream has more.
        if polled.is_pending() && arrivals.is_behind() && coop::has_budget_remaining() {
            arrivals.handle_empty(clock::mono());
        }
        polled.map_ok(|()| buffer.filled().len())
    })
    .await
}
