//! The task behind one connection: it frames what arrives, writes what is sent, and keeps the
//! line's timers.

mod modbus;
mod output;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::coop;

use self::modbus::ModbusInput;
use super::arrivals::Arrivals;
use super::outlet::{ConnectionInput, Outgoing, Outlet};
use super::transit::Transit;
use super::{ChannelInput, Refusal};
use crate::clock;
use crate::config::plan::ChannelPlan;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Frame, KeepAlive, Parser};
use crate::protocol::time::earliest;
use crate::wires::bus::Bus;
use crate::wires::udp::MAX_DATAGRAM;
use crate::wires::{Peer, Stream};

/// Frames from one connection that may be inside the host at once. With none left, it is not read.
const PERMITS: usize = 32;
/// How long after its last request a peer that has closed its sending side is still written to.
const LINGER: Duration = Duration::from_millis(20);
const READ_BUFFER: usize = 512;

/// Travels with a frame, and frees a place for another when dropped. Of the copies of a broadcast,
/// the last has it.
pub type Permit = Option<OwnedSemaphorePermit>;

/// What a connection's task is given before its stream is open.
pub(super) struct ConnectionSetup {
    pub outlet: Arc<Outlet>,
    pub plan: Arc<ChannelPlan>,
    pub inputs: mpsc::UnboundedReceiver<ConnectionInput>,
    /// When a peer that has sent no valid frame is disconnected.
    pub first_frame_by: Option<Instant>,
}

/// The state of one connection's task. The channel reaches it only through its `Outlet`.
struct ConnectionTask {
    setup: ConnectionSetup,
    stream: Stream,
    peer: Peer,
    parser: Parser,
    /// Present while the port speaks Modbus.
    modbus: Option<ModbusInput>,
    permits: Arc<Semaphore>,
    keep_alive: KeepAlive,
    bus: Option<Box<Bus<Outgoing>>>,
    /// Made for the first frame that a route brings.
    transit: Option<Box<Transit>>,
    /// Inputs that came while a write was waiting.
    deferred: VecDeque<ConnectionInput>,
    /// When octets were last read.
    heard: Instant,
    arrivals: Arrivals,
    /// The earliest that the latest octets can have reached the host.
    arrived: Instant,
}

/// Serves a stream until it fails or ends, and returns why.
pub(super) async fn run(setup: ConnectionSetup, stream: Stream, peer: Peer) -> io::Error {
    let now = clock::mono();
    let bus = setup
        .plan
        .wire
        .serial()
        .map(|serial| Box::new(Bus::new(serial.clone(), now, fastrand::u64(..))));
    let mut connection = ConnectionTask {
        setup,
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

impl ConnectionTask {
    async fn serve(&mut self) -> io::Result<Infallible> {
        let datagrams = self.setup.plan.wire.is_datagram();
        let mut buffer = vec![0; if datagrams { MAX_DATAGRAM } else { READ_BUFFER }];
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        let mut timer_set_for = None;
        // Set once the peer has closed its sending side.
        let mut linger_until = None;
        loop {
            // The timer moves only for an earlier deadline, so that traffic costs no timer work.
            if let Some(deadline) = earliest([self.deadline(), linger_until])
                && timer_set_for.is_none_or(|set| deadline < set)
            {
                timer.as_mut().reset(deadline.into());
                timer_set_for = Some(deadline);
            }
            let is_open = linger_until.is_none();
            tokio::select! {
                biased;
                Some(input) = next_input(&mut self.deferred, &mut self.setup.inputs) => {
                    self.obey(input).await?;
                }
                () = &mut timer, if timer_set_for.is_some() => {
                    timer_set_for = None;
                    if linger_until.is_some_and(|end| end <= clock::mono()) {
                        let cause = "the peer closed the connection";
                        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, cause));
                    }
                    // The line has not been silent if octets came while this task was busy.
                    let unread = read(&mut self.stream, &mut buffer, &mut self.arrivals);
                    if let Some(Ok(length @ 1..)) = unread.now_or_never() {
                        self.receive(&buffer[..length], datagrams).await?;
                    }
                    self.expire().await?;
                }
                length = read(&mut self.stream, &mut buffer, &mut self.arrivals), if is_open => {
                    match length? {
                        0 => linger_until = Some(self.heard + LINGER),
                        length => self.receive(&buffer[..length], datagrams).await?,
                    }
                }
            }
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let partial = self.parser.has_partial_frame();
        earliest([
            self.setup.first_frame_by,
            self.keep_alive.deadline(),
            self.transmit_deadline(),
            self.modbus_deadline(),
            partial.then(|| self.heard + self.setup.plan.frame_timeout),
        ])
    }

    async fn receive(&mut self, bytes: &[u8], is_datagram: bool) -> io::Result<()> {
        self.heard = clock::mono();
        self.arrived = self.arrivals.handle_read(self.heard, bytes.len());
        if let Some(bus) = &mut self.bus {
            bus.handle_bytes(self.heard);
        }
        if let Some(modbus) = &mut self.modbus {
            modbus.handle_bytes(self.heard, bytes);
            return self.pass_modbus_requests(self.heard).await;
        }
        self.parser.handle_bytes(bytes);
        self.pass_frames().await?;
        // A frame never continues in the next datagram.
        if is_datagram {
            self.abandon_partial_frame().await?;
        }
        Ok(())
    }

    async fn pass_frames(&mut self) -> io::Result<()> {
        while let Some(parsed) = self.parser.poll_frame() {
            let frame = match parsed {
                Ok(frame) => frame,
                Err(reason) => {
                    self.discard(reason);
                    continue;
                }
            };
            self.setup.first_frame_by = None;
            self.keep_alive.handle_frame(self.heard);
            if let Some(bus) = &mut self.bus
                && frame.control.sent_by_master()
            {
                bus.handle_addressed(frame.destination);
            }
            let permit = self.permit().await?;
            let outlet = &self.setup.outlet;
            outlet
                .channel
                .do_send(ChannelInput::Frame(outlet.id, frame, self.arrived, permit));
        }
        Ok(())
    }

    fn discard(&self, reason: DropReason) {
        let ConnectionSetup { outlet, plan, .. } = &self.setup;
        outlet.stats.discard(&plan.name, &self.peer, reason, None);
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
                Some(input) = next_input(&mut self.deferred, &mut self.setup.inputs) => {
                    self.obey(input).await?;
                }
                () = clock::until(deadline) => self.transmit().await?,
                permit = &mut permit => return Ok(permit.ok()),
            }
        }
    }

    async fn abandon_partial_frame(&mut self) -> io::Result<()> {
        if self.parser.has_partial_frame() {
            self.discard(DropReason::IncompleteFrame);
        }
        // What looked like the start of a frame may have hidden whole ones.
        while self.parser.has_partial_frame() {
            self.parser.abandon_partial_frame();
            self.pass_frames().await?;
        }
        Ok(())
    }

    async fn expire(&mut self) -> io::Result<()> {
        let now = clock::mono();
        if self.setup.first_frame_by.is_some_and(|due| due <= now) {
            return Err(self.setup.outlet.stats.cut_off(Refusal::NoValidFrame));
        }
        self.expire_modbus(now).await?;
        if self.heard + self.setup.plan.frame_timeout <= now {
            self.abandon_partial_frame().await?;
        }
        match self.keep_alive.handle_timeout(now) {
            Ok(Some(probe)) => self.send_probe(&probe),
            Ok(None) => {}
            Err(_) => return Err(self.setup.outlet.stats.cut_off(Refusal::KeepAlive)),
        }
        self.transmit().await
    }

    fn send_probe(&self, probe: &Frame) {
        tracing::debug!(
            source = probe.source.0,
            destination = probe.destination.0,
            silent_for = ?clock::mono().saturating_duration_since(self.heard),
            "sending a keep-alive probe"
        );
        self.setup.outlet.write(Outgoing {
            bytes: probe.encode(),
            asked: false,
            source: probe.source,
            sender: None,
        });
    }
}

async fn next_input(
    deferred: &mut VecDeque<ConnectionInput>,
    inputs: &mut mpsc::UnboundedReceiver<ConnectionInput>,
) -> Option<ConnectionInput> {
    match deferred.pop_front() {
        Some(input) => Some(input),
        None => inputs.recv().await,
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
