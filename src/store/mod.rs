//! Durable state: a journal that orders and groups commits, in front of a backend that keeps them.
//!
//! No actor waits on the disk. It hands its commit to the [`Store`], with an acknowledgment to send
//! if anyone waits.

mod journal;
pub mod sqlite;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use tokio::sync::{mpsc, oneshot};

pub use self::journal::{Batch, Content, Durability, FAILING_AFTER};
use crate::modbus::OwedWrite;
use crate::outstation::saved::Saved;
use crate::outstation::stats::Count;

/// Told whether a commit is on disk.
pub type Ack = oneshot::Sender<Durability>;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct WriteError(pub Box<dyn std::error::Error + Send + Sync>);

/// Where batches are kept. It is given one at a time, in the order of their sequence numbers.
pub trait Backend {
    /// Keeps all of the batch or none of it, and resolves once that would outlast a power cut.
    fn write(&mut self, batch: Batch) -> LocalBoxFuture<'static, Result<(), WriteError>>;

    fn close(self: Box<Self>) -> LocalBoxFuture<'static, ()>;
}

/// What a backend held when it was opened.
#[derive(Debug, Default)]
pub struct Contents {
    /// That of the latest batch.
    pub sequence: u64,
    pub outstations: HashMap<Arc<str>, Saved>,
    pub owed: Vec<OwedWrite>,
}

#[derive(Debug, Default)]
pub struct StoreStats {
    /// 1 from a failed or stalled write until everything is on disk again.
    pub failing: Count,
    pub commits: Count,
    pub errors: Count,
    pub commit_micros: Count,
    pub backlog: Count,
}

enum StoreInput {
    Commit(journal::Commit<Ack>),
    /// Commits what has come so far, and closes the backend.
    Close(Ack),
}

pub struct Store {
    inputs: mpsc::UnboundedSender<StoreInput>,
    pub stats: Arc<StoreStats>,
}

impl Store {
    /// Starts the journal on this thread. After a failure has passed, it calls `rewrite` for each
    /// outstation that it needs whole.
    pub fn start(
        backend: Box<dyn Backend>,
        sequence: u64,
        rewrite: impl Fn(Arc<str>) + 'static,
    ) -> Self {
        let (inputs, inbox) = mpsc::unbounded_channel();
        let stats = Arc::<StoreStats>::default();
        let writer =
            writer::JournalWriter::new(backend, sequence, stats.clone(), Box::new(rewrite));
        tokio::task::spawn_local(writer.run(inbox));
        Self { inputs, stats }
    }

    pub fn commit(&self, outstation: &Arc<str>, content: Content, ack: Option<Ack>) {
        let commit = journal::Commit {
            outstation: outstation.clone(),
            content,
            waiter: ack,
        };
        if let Err(closed) = self.inputs.send(StoreInput::Commit(commit))
            && let StoreInput::Commit(journal::Commit {
                waiter: Some(ack), ..
            }) = closed.0
        {
            let _ = ack.send(Durability::NotStored);
        }
    }

    pub fn is_failing(&self) -> bool {
        self.stats.failing.get() != 0
    }

    /// Says whether everything is on disk.
    pub async fn close(&self) -> Durability {
        let (ack, done) = oneshot::channel();
        let _ = self.inputs.send(StoreInput::Close(ack));
        done.await.unwrap_or(Durability::NotStored)
    }
}
