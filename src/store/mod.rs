//! Durable state, in SQLite. One thread writes, in groups, so no actor waits on the disk.

mod format;
mod open;
mod writer;

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, mpsc};

pub use open::OpenError;
use tokio::sync::oneshot;

use crate::outstation::saved::{QueueChange, Saved, SavedPoints};
use crate::outstation::stats::Count;

/// Changes that may wait for the disk. Beyond this they are dropped, and the outstation is written whole later.
const MAX_BACKLOG: u64 = 2_000_000;

/// Told whether a commit is on disk.
pub type Ack = oneshot::Sender<bool>;

#[derive(Debug)]
pub enum Content {
    /// What has changed since the previous commit, by master.
    Changes(SavedPoints, Vec<(Arc<str>, Vec<QueueChange>)>),
    /// Replaces whatever is stored.
    Whole(Saved),
    /// Changes were dropped, so what is stored is out of date.
    Gap,
    Removed,
}

impl Content {
    fn weight(&self) -> u64 {
        match self {
            Self::Changes(points, queues) => {
                1 + (points.points.len() + queues.iter().map(|(_, changes)| changes.len()).sum::<usize>()) as u64
            }
            _ => 0,
        }
    }
}

enum Request {
    Commit {
        outstation: Arc<str>,
        content: Content,
        ack: Option<Ack>,
    },
    /// Commits what has come so far, and closes the store.
    Close(Ack),
}

#[derive(Debug, Default)]
pub struct StoreStats {
    /// 1 from a failed write until everything is on disk again.
    pub failing: Count,
    pub commits: Count,
    pub errors: Count,
    pub commit_micros: Count,
    pub backlog: Count,
}

/// A store that has been read, and is not yet being written.
pub struct Opened {
    pub saved: HashMap<Arc<str>, Saved>,
    database: rusqlite::Connection,
    lock: std::fs::File,
}

pub struct Store {
    requests: mpsc::Sender<Request>,
    pub stats: Arc<StoreStats>,
}

pub fn open(folder: &Path) -> Result<Opened, OpenError> {
    open::open(folder)
}

impl Opened {
    /// Starts the writer. It calls `rewrite` for each outstation that it needs whole, after a failure has passed.
    pub fn start(self, rewrite: impl Fn(&str) + Send + 'static) -> std::io::Result<Store> {
        let ((requests, inbox), stats) = (mpsc::channel(), Arc::<StoreStats>::default());
        let writer = writer::Writer::new(self.database, self.lock, stats.clone());
        std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&inbox, rewrite))?;
        Ok(Store { requests, stats })
    }
}

impl Store {
    pub fn commit(&self, outstation: &Arc<str>, content: Content, ack: Option<Ack>) {
        let content =
            if content.weight() > 0 && self.stats.backlog.get() > MAX_BACKLOG { Content::Gap } else { content };
        self.stats.backlog.add(content.weight());
        // If the writer has gone, the acknowledgment is dropped, which reads as a refusal.
        let _ = self.requests.send(Request::Commit { outstation: outstation.clone(), content, ack });
    }

    pub fn is_failing(&self) -> bool {
        self.stats.failing.get() != 0
    }

    /// Says whether everything is on disk.
    pub async fn close(&self) -> bool {
        let (ack, done) = oneshot::channel();
        let _ = self.requests.send(Request::Close(ack));
        done.await.unwrap_or(false)
    }
}
