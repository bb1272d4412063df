//! Bridges a virtual terminal port to a TCP endpoint.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix::Addr;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

use super::Points;
use crate::actors::driver::Task;
use crate::actors::events::{Events, EventsInput};
use crate::config::plan::OutstationPlan;
use crate::logging;
use crate::outstation::points::Update;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::{Kind, PointId, Value};
use crate::sources::Sink;
use crate::wires::{Backoff, Dial, Dialer, Target};

/// Writes from masters that may wait for the endpoint.
const BACKLOG: usize = 256;
const REDIAL: Backoff = Backoff { least: Duration::from_millis(250), most: Duration::from_secs(10) };
/// How often a full event buffer is looked at again.
const FULL_PAUSE: Duration = Duration::from_millis(50);
/// A response header, an object header and an index.
const OVERHEAD: usize = 11;

pub struct Terminal {
    pub index: u16,
    outstation: Arc<str>,
    writes: mpsc::Sender<Vec<u8>>,
    _task: Task,
}

struct Bridge {
    id: PointId,
    dial: Dial,
    chunk: usize,
    points: Addr<Points>,
    events: Addr<Events>,
}

impl Terminal {
    pub fn start(
        plan: &OutstationPlan,
        index: u16,
        target: Target,
        points: Addr<Points>,
        events: Addr<Events>,
    ) -> Self {
        let (writes, mut inbox) = mpsc::channel(BACKLOG);
        let (dial, chunk) = (
            Dial::Network { targets: vec![target], tls: None, bind: None },
            255.min(plan.settings.application.max_response.0 - OVERHEAD),
        );
        let (bridge, outstation) =
            (Bridge { id: PointId::new(Kind::Terminal, index), dial, chunk, points, events }, plan.name().clone());
        let task = Task::spawn(async move {
            let mut failures = 0;
            loop {
                let Err(error) = bridge.serve(&mut inbox, &mut failures).await;
                if failures == 0 {
                    tracing::warn!(outstation = &*outstation, index, endpoint = %bridge.dial, %error, "a terminal's endpoint is not connected");
                }
                tokio::time::sleep(REDIAL.pause(failures)).await;
                failures += 1;
            }
        });
        Self { index, outstation: plan.name().clone(), writes, _task: task }
    }

    pub fn write(&self, bytes: &[u8]) {
        let reason = DropReason::Backlog;
        if self.writes.try_send(bytes.to_vec()).is_err() && logging::allows_drop(reason) {
            tracing::warn!(outstation = &*self.outstation, index = self.index, %reason, "dropped terminal output");
        }
    }
}

impl Bridge {
    /// `failures` starts again from zero once the endpoint has said something.
    async fn serve(
        &self,
        inbox: &mut mpsc::Receiver<Vec<u8>>,
        failures: &mut u32,
    ) -> io::Result<std::convert::Infallible> {
        let (stream, _) = Dialer { dial: &self.dial, timeout: REDIAL.most }.open().await?;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let outward = async {
            while let Some(bytes) = inbox.recv().await {
                writer.write_all(&bytes).await?;
            }
            Err(io::ErrorKind::BrokenPipe.into())
        };
        let inward = async {
            let mut buffer = vec![0; self.chunk];
            loop {
                // A stream must not overflow, so the endpoint waits until a master has room.
                while self.room().await == 0 {
                    tokio::time::sleep(FULL_PAUSE).await;
                }
                let length = Some(reader.read(&mut buffer).await?)
                    .filter(|length| *length > 0)
                    .ok_or(io::ErrorKind::UnexpectedEof)?;
                *failures = 0;
                self.points
                    .update(
                        vec![Update {
                            value: Some(Value::Octets(buffer[..length].into())),
                            ..Update::online(self.id, 0.0)
                        }],
                        false,
                    )
                    .await;
            }
        };
        tokio::select! {
            ended = outward => ended,
            ended = inward => ended,
        }
    }

    async fn room(&self) -> usize {
        let (reply, room) = oneshot::channel();
        self.events.do_send(EventsInput::Room(Kind::Terminal, reply));
        room.await.unwrap_or(0)
    }
}
