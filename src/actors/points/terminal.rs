//! Bridges virtual terminal ports to TCP endpoints.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use actix::Addr;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf, ReadHalf, WriteHalf};
use tokio::sync::{mpsc, oneshot};

use super::{Change, Points, Wait, change};
use crate::actors::driver::OwnedTask;
use crate::actors::events::{Events, EventsInput};
use crate::config::plan::OutstationPlan;
use crate::outstation::job::Write;
use crate::outstation::points::Update;
use crate::outstation::stats::SessionStats;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::{Kind, PointId, Value};
use crate::wires::{Backoff, Dial, Dialer, Stream, Target};
use crate::{clock, logging};

/// Text is typed within this long of its write, or not at all.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// With this many octets waiting for the endpoint, writes are refused.
const BACKLOG: usize = 16 * 1024;
const REDIAL: Backoff = Backoff {
    least: Duration::from_millis(250),
    most: Duration::from_secs(10),
};
/// How often a full event buffer is looked at again.
const FULL_PAUSE: Duration = Duration::from_millis(50);
/// The most text that one event holds.
const MAX_CHUNK: usize = 255;
/// A response header, an object header and an index.
const OVERHEAD: usize = 11;

/// The terminals of one outstation. Ask `admit` before a write request acts, and then `write` each
/// of its texts.
#[derive(Default)]
pub struct Terminals(BTreeMap<u16, Terminal>);

struct Terminal {
    target: Target,
    state: Arc<TerminalState>,
    /// Bounded by `BACKLOG` and one request.
    texts: mpsc::UnboundedSender<QueuedText>,
    _task: OwnedTask,
}

/// What a terminal shares with its task.
struct TerminalState {
    outstation: Arc<str>,
    index: u16,
    connected: AtomicBool,
    /// Octets that masters have written and the endpoint has not taken.
    waiting: AtomicUsize,
    /// The most text that one event may hold and still fit a response.
    chunk: AtomicUsize,
}

/// Text on its way to the endpoint. It counts its own loss, so that no way of ending a connection
/// can hide one.
struct QueuedText {
    bytes: Vec<u8>,
    expiry: Instant,
    state: Arc<TerminalState>,
    author: Arc<SessionStats>,
    /// `None` once it has been typed.
    loss: Option<DropReason>,
}

/// A terminal's task, which keeps the endpoint connected and carries text both ways.
struct Bridge {
    state: Arc<TerminalState>,
    dial: Dial,
    points: Addr<Points>,
    events: Addr<Events>,
}

impl Terminals {
    /// Runs the plan's terminals. One whose target has not changed keeps its connection.
    pub fn configure(
        &mut self,
        plan: &OutstationPlan,
        points: &Addr<Points>,
        events: &Addr<Events>,
    ) {
        let max_response = plan.settings.application.max_response.0;
        let chunk = max_response.saturating_sub(OVERHEAD).clamp(1, MAX_CHUNK);
        let mut old = std::mem::take(&mut self.0);
        for (index, target) in &plan.terminals {
            let terminal = match old.remove(index) {
                Some(running) if running.target == *target => running,
                _ => Terminal::start(plan.name(), *index, target, points, events),
            };
            terminal.state.chunk.store(chunk, Relaxed);
            self.0.insert(*index, terminal);
        }
    }

    /// Whether all the text among these writes can go. If not, the request is to be refused whole,
    /// and is counted.
    pub fn admit(&self, writes: &[Write], author: &SessionStats) -> bool {
        for write in writes {
            let Write::Terminal(index, _) = write else {
                continue;
            };
            let Some(Terminal { state, .. }) = self.0.get(index) else {
                return false;
            };
            if let Some(reason) = state.refusal() {
                state.discard(reason, author);
                return false;
            }
        }
        true
    }

    /// Queues admitted text. If it is lost after all, that is counted against its author.
    pub fn write(&self, now: Instant, index: u16, bytes: Vec<u8>, author: Arc<SessionStats>) {
        let Some(terminal) = self.0.get(&index) else {
            return;
        };
        let state = terminal.state.clone();
        state.waiting.fetch_add(bytes.len(), Relaxed);
        let text = QueuedText {
            bytes,
            expiry: now + MAX_WAIT,
            state,
            author,
            loss: Some(DropReason::NoConnection),
        };
        // Text that is not sent is dropped here, which counts it.
        if terminal.state.connected.load(Relaxed) {
            let _ = terminal.texts.send(text);
        }
    }
}

impl Terminal {
    fn start(
        outstation: &Arc<str>,
        index: u16,
        target: &Target,
        points: &Addr<Points>,
        events: &Addr<Events>,
    ) -> Self {
        let state = Arc::new(TerminalState {
            outstation: outstation.clone(),
            index,
            connected: AtomicBool::new(false),
            waiting: AtomicUsize::new(0),
            chunk: AtomicUsize::new(MAX_CHUNK),
        });
        let dial = Dial::Network {
            targets: vec![target.clone()],
            tls: None,
            bind: None,
        };
        let bridge = Bridge {
            state: state.clone(),
            dial,
            points: points.clone(),
            events: events.clone(),
        };
        let (texts, inbox) = mpsc::unbounded_channel();
        Self {
            target: target.clone(),
            state,
            texts,
            _task: OwnedTask::spawn(bridge.run(inbox)),
        }
    }
}

impl TerminalState {
    fn refusal(&self) -> Option<DropReason> {
        if !self.connected.load(Relaxed) {
            Some(DropReason::NoConnection)
        } else if self.waiting.load(Relaxed) >= BACKLOG {
            Some(DropReason::Backlog)
        } else {
            None
        }
    }

    fn discard(&self, reason: DropReason, author: &SessionStats) {
        author.drops.0[reason as usize].increment();
        if logging::allows_drop(reason) {
            let outstation = &*self.outstation;
            tracing::warn!(outstation, index = self.index, %reason, "dropped terminal output");
        }
    }
}

impl Drop for QueuedText {
    fn drop(&mut self) {
        self.state.waiting.fetch_sub(self.bytes.len(), Relaxed);
        if let Some(reason) = self.loss {
            self.state.discard(reason, &self.author);
        }
    }
}

impl Bridge {
    async fn run(self, mut inbox: mpsc::UnboundedReceiver<QueuedText>) {
        let outstation = &*self.state.outstation;
        let index = self.state.index;
        let mut failures = 0;
        loop {
            let Err(error) = self.serve(&mut inbox, &mut failures).await;
            self.state.connected.store(false, Relaxed);
            // Text is for the connection that was open when it was written, never for the next.
            while let Ok(text) = inbox.try_recv() {
                drop(text);
            }
            if failures == 0 {
                tracing::warn!(
                    outstation,
                    index,
                    endpoint = %self.dial,
                    %error,
                    "a terminal's endpoint is not connected"
                );
            }
            let pause = REDIAL.pause(failures);
            tracing::debug!(outstation, index, ?pause, %error, "a terminal will dial again");
            tokio::time::sleep(pause).await;
            failures = failures.saturating_add(1);
        }
    }

    /// Serves one connection to the endpoint, until it fails.
    async fn serve(
        &self,
        inbox: &mut mpsc::UnboundedReceiver<QueuedText>,
        failures: &mut u32,
    ) -> io::Result<Infallible> {
        let dialer = Dialer {
            dial: &self.dial,
            timeout: REDIAL.most,
        };
        let (stream, _) = dialer.open_with_max_stall(Some(MAX_WAIT)).await?;
        self.state.connected.store(true, Relaxed);
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! {
            // An endpoint that has hung up is noticed before more is typed.
            biased;
            ended = self.report(reader, failures) => ended,
            ended = type_out(writer, inbox) => ended,
        }
    }

    /// Makes events of what the endpoint says. `failures` starts again from zero once it has said
    /// something.
    async fn report(
        &self,
        mut reader: ReadHalf<Stream>,
        failures: &mut u32,
    ) -> io::Result<Infallible> {
        let id = PointId::new(Kind::Terminal, self.state.index);
        loop {
            // A stream must not overflow, so the endpoint waits until a master has room.
            while self.room().await == 0 {
                tokio::time::sleep(FULL_PAUSE).await;
            }
            let bytes = self.read_chunk(&mut reader).await?;
            if bytes.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            *failures = 0;
            let update = Update {
                value: Some(Value::Octets(bytes[..].into())),
                ..Update::online(id, 0.0)
            };
            let apply: Change =
                Box::new(move |database, now| database.handle_updates(now, [update]));
            // If the points have gone, this task is about to be dropped with them.
            let _ = change(&self.points, Wait::UntilApplied, apply).await;
        }
    }

    /// The size is looked up when the octets come, since a reload may change it during the wait.
    async fn read_chunk(&self, reader: &mut ReadHalf<Stream>) -> io::Result<Vec<u8>> {
        poll_fn(|cx| {
            let mut space = [0; MAX_CHUNK];
            let mut buffer = ReadBuf::new(&mut space[..self.state.chunk.load(Relaxed)]);
            ready!(Pin::new(&mut *reader).poll_read(cx, &mut buffer))?;
            Poll::Ready(Ok(buffer.filled().to_vec()))
        })
        .await
    }

    async fn room(&self) -> usize {
        let (reply, room) = oneshot::channel();
        self.events
            .do_send(EventsInput::Room(Kind::Terminal, reply));
        room.await.unwrap_or(0)
    }
}

/// Late text ends the connection: what follows a gap in a stream could mean something else.
async fn type_out(
    mut writer: WriteHalf<Stream>,
    inbox: &mut mpsc::UnboundedReceiver<QueuedText>,
) -> io::Result<Infallible> {
    while let Some(mut text) = inbox.recv().await {
        tokio::select! {
            biased;
            () = clock::until(Some(text.expiry)) => {
                text.loss = Some(DropReason::Late);
                return Err(io::Error::new(io::ErrorKind::TimedOut, "the endpoint is not reading"));
            }
            written = writer.write_all(&text.bytes) => written?,
        }
        text.loss = None;
    }
    Err(io::ErrorKind::BrokenPipe.into())
}
