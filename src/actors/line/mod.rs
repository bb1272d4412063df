//! The task behind one line of sources: it opens the wire, and carries out what the line's poller
//! decides.

mod cutter;
mod trace;
mod wire;

use std::collections::HashMap;
use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;

pub use self::cutter::{CutKind, Framing};
use self::trace::LineTrace;
pub use self::trace::{TracedCut, Tracer};
use self::wire::{LineWire, WireEvent};
use super::ActorKind;
use super::directory::Shared;
use super::points::{Points, PointsInput, Wait};
use crate::clock;
use crate::master::{Hold, Safekeeping};
use crate::modbus::OwedWrite;
use crate::outstation::masters::MasterId;
use crate::protocol::app::Status;
use crate::sources::{Delivery, Dispatch, Feed, FeedSetup, LineIo, LineOutput, Source, SourceLine};
use crate::store::{Durability, Store};
use crate::wires::Dial;
use crate::wires::udp::MAX_DATAGRAM;

const PAUSE_AFTER_PANIC: Duration = Duration::from_secs(1);
/// With this many fragments waiting for the disk, the wire is not read.
const MAX_HOLDS: usize = 1024;
const READ_BUFFER: usize = 1024;

/// A line's sources, and the outstations that draw on them.
#[derive(Clone, Default)]
pub struct LineSetup {
    pub feeds: Vec<FeedSetup>,
    /// What the feeds' subscribers refer to by position.
    pub outstations: Vec<Addr<Points>>,
}

/// The mailbox is bounded by its senders: a session has one request under way at a time.
pub enum LineInput {
    Configure(LineSetup),
    /// With the outstation that awaits its statuses.
    Dispatch(Box<Dispatch>, Addr<Points>),
    Deselect(MasterId),
    /// A source has been taken off scan or put back, as its stats say. The sender is dropped once
    /// its points are marked.
    Rescan(oneshot::Sender<()>),
    /// With the name of the source.
    PollNow(Arc<str>),
    Inspect(Arc<str>, Inspection),
    Trace(Tracer),
    /// Drops the sender once every event that has been passed on is confirmed to its device.
    Drain(oneshot::Sender<()>),
    /// Finishes the control and the confirm that are under way, and ends.
    Stop,
}

/// Is given the source's feed, unless the source is off scan or has gone.
pub type Inspection = Box<dyn FnOnce(Option<&Feed>) + Send>;

/// What outlasts a panic.
struct Lasting {
    shared: Arc<Shared>,
    /// Any of the line's sources, all of which have the same wire and protocol.
    model: Arc<Source>,
    inbox: mpsc::UnboundedReceiver<LineInput>,
    setup: LineSetup,
    /// Who awaits each order.
    clients: HashMap<u64, Addr<Points>>,
    trace: LineTrace,
    is_stopping: bool,
}

struct LineDriver<'a> {
    lasting: &'a mut Lasting,
    line: SourceLine,
    io: LineIo,
    wire: LineWire,
    rescanned: Vec<oneshot::Sender<()>>,
    drained: Vec<oneshot::Sender<()>>,
    holds: FuturesUnordered<LocalBoxFuture<'static, (Hold, Safekeeping)>>,
    /// Each resolves to the id of an order, once what it will owe is on record.
    records: FuturesUnordered<LocalBoxFuture<'static, (u64, Safekeeping)>>,
}

/// Serves a line until it is told to stop. `predecessor` resolves when an earlier line has let go
/// of the same wire.
pub async fn run(
    shared: Arc<Shared>,
    model: Arc<Source>,
    inbox: mpsc::UnboundedReceiver<LineInput>,
    predecessor: Option<oneshot::Receiver<()>>,
) {
    if let Some(predecessor) = predecessor {
        let _ = predecessor.await;
    }
    let span = tracing::debug_span!("line", wire = model.line());
    let mut lasting = Lasting {
        shared,
        model,
        inbox,
        setup: LineSetup::default(),
        clients: HashMap::new(),
        trace: LineTrace::default(),
        is_stopping: false,
    };
    let mut has_panicked = false;
    loop {
        let serve = async { LineDriver::new(&mut lasting).serve(has_panicked).await };
        has_panicked = AssertUnwindSafe(serve)
            .catch_unwind()
            .instrument(span.clone())
            .await
            .is_err();
        // An outstation that gets no statuses tells from the order's clearance whether it may have
        // acted.
        for (order, client) in lasting.clients.drain() {
            client.do_send(PointsInput::Statuses(order, Vec::new()));
        }
        if !has_panicked {
            break;
        }
        lasting
            .shared
            .note_panic(ActorKind::Source, &lasting.model.name);
        tokio::time::sleep(PAUSE_AFTER_PANIC).await;
    }
    lasting.inbox.close();
    while let Ok(input) = lasting.inbox.try_recv() {
        if let LineInput::Dispatch(dispatch, client) = input {
            client.do_send(PointsInput::Statuses(dispatch.order.id, Vec::new()));
        }
    }
}

impl<'a> LineDriver<'a> {
    fn new(lasting: &'a mut Lasting) -> Self {
        let line = SourceLine::new(lasting.model.device.poller());
        let wire = LineWire::new(lasting.model.clone());
        Self {
            lasting,
            line,
            io: LineIo::new(clock::now()),
            wire,
            rescanned: Vec::new(),
            drained: Vec::new(),
            holds: FuturesUnordered::new(),
            records: FuturesUnordered::new(),
        }
    }

    async fn serve(mut self, has_panicked: bool) {
        if has_panicked {
            self.configure_poller();
            // What a poller does when its wire will not open is to give up all its sources.
            self.line.poller.handle_timeout(&mut self.io);
            self.line
                .poller
                .handle_closed(&mut self.io, &io::Error::other("its line was restarted"));
        }
        let dial = self.lasting.model.device.dial();
        let buffer_size = if dial.is_some_and(Dial::is_datagram) {
            MAX_DATAGRAM
        } else {
            READ_BUFFER
        };
        let mut buffer = vec![0; buffer_size];
        loop {
            self.advance().await;
            self.rescanned.clear();
            if !self.drained.is_empty() && !self.line.poller.owes_confirm() {
                self.drained.clear();
            }
            if self.lasting.is_stopping && self.line.poller.is_idle() {
                return;
            }
            let now = clock::mono();
            self.lasting.trace.handle_timeout(now);
            let deadlines = [
                self.line.poller.deadline(now),
                self.lasting.trace.deadline(),
            ];
            let deadline = deadlines.into_iter().flatten().min();
            // Whatever has happened is seen before a timer, so that a reply that came in time is
            // never late.
            tokio::select! {
                biased;
                Some((hold, safekeeping)) = self.holds.next() => {
                    self.look_around();
                    self.line.poller.handle_kept(&mut self.io, hold, safekeeping);
                }
                Some((order, safekeeping)) = self.records.next() => {
                    self.look_around();
                    self.line.poller.handle_recorded(&mut self.io, order, safekeeping);
                }
                // A line that is stopping may have no sender left, and still has its last control
                // to finish.
                input = self.lasting.inbox.recv(), if !self.lasting.is_stopping => {
                    self.take(input.unwrap_or(LineInput::Stop));
                }
                event = self.wire.next_event(&mut buffer), if self.holds.len() < MAX_HOLDS => {
                    self.handle_wire(event, &buffer);
                }
                () = clock::until(deadline) => {}
            }
        }
    }

    fn look_around(&mut self) {
        self.io.now = clock::now();
        let store = self.lasting.shared.store.get();
        self.io.is_store_failing = store.is_some_and(Store::is_failing);
        self.io.has_caller = self.wire.has_caller();
    }

    /// To the poller, a source that is off scan has been removed.
    fn configure_poller(&mut self) {
        let feeds = self.lasting.setup.feeds.iter().cloned();
        let (on_scan, off_scan): (Vec<_>, Vec<_>) =
            feeds.partition(|setup| setup.stats.off_scan.get() == 0);
        self.line.poller.configure(&mut self.io, on_scan);
        for owed in self.lasting.shared.owed.all() {
            self.line.poller.handle_owed(&mut self.io, owed);
        }
        for setup in off_scan {
            Feed::new(setup).mark_off_scan(&mut self.io);
        }
    }

    fn dispatch(&mut self, dispatch: Dispatch) {
        let is_off_scan = |setup: &FeedSetup| {
            setup.source.name == dispatch.source.name && setup.stats.off_scan.get() == 1
        };
        if self.lasting.setup.feeds.iter().any(is_off_scan) {
            tracing::debug!("refused a control, since its source is off scan");
            self.io.refuse(&dispatch.order, Status::DOWNSTREAM_FAIL);
        } else {
            self.line.handle_dispatch(&mut self.io, dispatch);
        }
    }

    fn take(&mut self, input: LineInput) {
        self.look_around();
        match input {
            LineInput::Configure(setup) => {
                self.lasting.trace.configure(&setup.feeds);
                self.lasting.setup = setup;
                self.configure_poller();
            }
            LineInput::Dispatch(dispatch, client) => {
                self.lasting.clients.insert(dispatch.order.id, client);
                self.dispatch(*dispatch);
            }
            LineInput::Deselect(master) => self.line.handle_deselect(master),
            LineInput::Rescan(done) => {
                self.configure_poller();
                self.rescanned.push(done);
            }
            LineInput::PollNow(source) => self.line.poller.poll_now(&mut self.io, &source),
            LineInput::Inspect(source, inspect) => inspect(self.line.poller.feed(&source)),
            LineInput::Trace(tracer) => {
                let Lasting { trace, setup, .. } = self.lasting;
                trace.add(self.io.now, tracer, &setup.feeds);
            }
            LineInput::Drain(drained) => self.drained.push(drained),
            LineInput::Stop => {
                self.lasting.is_stopping = true;
                self.take(LineInput::Configure(LineSetup::default()));
            }
        }
    }

    fn handle_wire(&mut self, event: WireEvent, buffer: &[u8]) {
        self.look_around();
        let trace = &mut self.lasting.trace;
        match event {
            WireEvent::Read(length) => trace.handle_received(self.io.now, &buffer[..length]),
            WireEvent::Opened | WireEvent::Failed(_) => trace.handle_break(),
            WireEvent::Called => {}
        }
        match event {
            WireEvent::Called => self.line.poller.handle_called(&mut self.io),
            WireEvent::Opened => {
                tracing::debug!("the wire is open");
                self.line.poller.handle_opened(&mut self.io);
            }
            WireEvent::Read(length) => self
                .line
                .poller
                .handle_bytes(&mut self.io, &buffer[..length]),
            WireEvent::Failed(cause) => {
                tracing::debug!(%cause, "the wire is closed");
                self.wire.close();
                self.line.poller.handle_closed(&mut self.io, &cause);
            }
        }
    }

    /// Carries out what the poller has decided, and lets it start what is due.
    async fn advance(&mut self) {
        self.carry_out().await;
        self.look_around();
        self.line.poller.handle_timeout(&mut self.io);
        self.carry_out().await;
    }

    async fn carry_out(&mut self) {
        while let Some(output) = self.io.pop() {
            match output {
                LineOutput::Open(timeout) => {
                    if let Err(cause) = self.wire.open(timeout) {
                        self.handle_wire(WireEvent::Failed(cause), &[]);
                    }
                }
                LineOutput::MoveOn => {
                    tracing::debug!("gave up a wire that brings no answer");
                    self.wire.move_on();
                }
                LineOutput::Close => {
                    tracing::debug!("closed the wire");
                    self.wire.close();
                }
                LineOutput::Transmit(octets) => {
                    self.lasting.trace.handle_sent(self.io.now, &octets);
                    if let Err(cause) = self.wire.write(&octets).await {
                        self.handle_wire(WireEvent::Failed(cause), &[]);
                    }
                }
                LineOutput::Deliver(deliveries, hold) => self.deliver(deliveries, hold).await,
                LineOutput::Health(stats, is_up) => stats.up.set(is_up.into()),
                LineOutput::Record(order, writes) => self.record(order, writes),
                LineOutput::Settle(settled) => {
                    let settle = |owed: &mut Vec<_>| owed.retain(|write| *write != settled);
                    self.lasting.shared.change_owed(settle, None);
                }
                LineOutput::Statuses(order, statuses) => {
                    if let Some(client) = self.lasting.clients.remove(&order) {
                        client.do_send(PointsInput::Statuses(order, statuses));
                    }
                }
            }
        }
    }

    fn record(&mut self, order: u64, writes: Vec<OwedWrite>) {
        let (ack, acked) = oneshot::channel();
        self.lasting
            .shared
            .change_owed(|owed| owed.extend(writes), Some(ack));
        let recorded = acked.map(move |durability| match durability {
            Ok(Durability::Stored) => (order, Safekeeping::Safe),
            _ => (order, Safekeeping::Failed),
        });
        self.records.push(recorded.boxed_local());
    }

    /// Waits for the outstations, so that a source cannot outrun them, but never for the disk.
    async fn deliver(&mut self, deliveries: Vec<(usize, Delivery)>, hold: Option<Hold>) {
        let awaits_disk = hold.is_some() && self.lasting.shared.store.get().is_some();
        let wait = if awaits_disk {
            Wait::UntilStored
        } else {
            Wait::UntilApplied
        };
        let mut acks = Vec::new();
        for (position, delivery) in deliveries {
            let (ack, acked) = oneshot::channel();
            self.lasting.setup.outstations[position].do_send(PointsInput::Deliver {
                delivery,
                wait,
                ack,
            });
            acks.push(acked);
        }
        // An outstation that has been removed meanwhile drops its acknowledgment, and needs nothing
        // kept.
        let safekeeping = join_all(acks).map(|acks| {
            if acks.contains(&Ok(Durability::NotStored)) {
                Safekeeping::Failed
            } else {
                Safekeeping::Safe
            }
        });
        match hold {
            Some(hold) if awaits_disk => self
                .holds
                .push(safekeeping.map(move |kept| (hold, kept)).boxed_local()),
            Some(hold) => {
                let kept = safekeeping.await;
                self.look_around();
                self.line.poller.handle_kept(&mut self.io, hold, kept);
            }
            None => drop(safekeeping.await),
        }
    }
}
