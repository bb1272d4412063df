//! The thread that writes. After a failure it keeps nothing back: it notes which outstations are out of date on disk,
//! and asks for each of them whole once the disk takes writes again.

use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::{Ack, Content, Request, StoreStats, format};

/// How long changes that nobody is waiting for are gathered, which spares the disk.
const GATHER: Duration = Duration::from_millis(100);
/// The most changes in one transaction, so that confirms reach the disk promptly under any load.
const MAX_GROUP: u64 = 100_000;
const RETRY: Duration = Duration::from_secs(1);

struct Commit {
    outstation: Arc<str>,
    content: Content,
    ack: Option<Ack>,
}

pub struct Writer {
    database: Connection,
    /// Held for as long as the store is open.
    _lock: File,
    stats: Arc<StoreStats>,
    /// Outstations that have missed a commit. Only a whole one brings them up to date.
    stale: HashSet<Arc<str>>,
}

impl Writer {
    pub fn new(database: Connection, lock: File, stats: Arc<StoreStats>) -> Self {
        Self { database, _lock: lock, stats, stale: HashSet::new() }
    }

    pub fn run(mut self, inbox: &Receiver<Request>, rewrite: impl Fn(&str)) {
        let mut retry_at = Instant::now();
        loop {
            let (group, closing) = self.gather(inbox);
            self.commit(group);
            if let Some(ack) = closing {
                let whole = self.stale.is_empty();
                drop(self);
                ack.map(|ack| ack.send(whole));
                return;
            }
            if !self.stale.is_empty() && retry_at <= Instant::now() && self.stats.backlog.get() < MAX_GROUP {
                if self.probe().is_ok() {
                    self.stale.iter().for_each(|outstation| rewrite(outstation));
                }
                retry_at = Instant::now() + RETRY;
            }
        }
    }

    /// The next group, and whether it is the last.
    fn gather(&self, inbox: &Receiver<Request>) -> (Vec<Commit>, Option<Option<Ack>>) {
        let (mut group, mut weight) = (Vec::new(), 0);
        let mut until = Instant::now() + if self.stale.is_empty() { 3600 * RETRY } else { RETRY };
        while weight < MAX_GROUP {
            match inbox.recv_timeout(until.saturating_duration_since(Instant::now())) {
                Ok(Request::Commit { outstation, content, ack }) => {
                    until = until.min(Instant::now() + if ack.is_some() { Duration::ZERO } else { GATHER });
                    weight += content.weight().max(1);
                    self.stats.backlog.subtract(content.weight());
                    group.push(Commit { outstation, content, ack });
                }
                Ok(Request::Close(ack)) => return (group, Some(Some(ack))),
                Err(RecvTimeoutError::Disconnected) => return (group, Some(None)),
                Err(RecvTimeoutError::Timeout) => break,
            }
        }
        (group, None)
    }

    fn commit(&mut self, mut group: Vec<Commit>) {
        let started = Instant::now();
        let mut refused: Vec<_> = group.extract_if(.., |commit| !self.admit(commit)).collect();
        if !group.is_empty() {
            match self.write(&group) {
                Ok(()) => {
                    self.stats.commits.increment();
                    self.stats.commit_micros.add(started.elapsed().as_micros() as u64);
                }
                Err(error) => {
                    self.stats.errors.increment();
                    if self.stats.failing.get() == 0 {
                        tracing::error!(%error, "the store cannot be written; masters are still served, and updates are refused");
                    }
                    let needed = group.iter().filter(|commit| !matches!(commit.content, Content::Removed));
                    self.stale.extend(needed.map(|commit| commit.outstation.clone()));
                    refused.append(&mut group);
                }
            }
        }
        if self.stats.failing.get() == 1 && self.stale.is_empty() {
            tracing::info!("the store is up to date again");
        }
        self.stats.failing.set((!self.stale.is_empty()).into());
        for (commits, stored) in [(group, true), (refused, false)] {
            commits.into_iter().filter_map(|commit| commit.ack).for_each(|ack| _ = ack.send(stored));
        }
    }

    /// Whether a commit builds on what is stored.
    fn admit(&mut self, commit: &Commit) -> bool {
        match commit.content {
            Content::Changes(..) => {}
            Content::Gap => drop(self.stale.insert(commit.outstation.clone())),
            Content::Whole(_) | Content::Removed => drop(self.stale.remove(&commit.outstation)),
        }
        !self.stale.contains(&commit.outstation)
    }

    fn write(&mut self, group: &[Commit]) -> rusqlite::Result<()> {
        let transaction = self.database.transaction()?;
        group.iter().try_for_each(|commit| format::write(&transaction, &commit.outstation, &commit.content))?;
        transaction.commit()
    }

    /// A small write, which costs less than finding out with a whole fleet's state.
    fn probe(&self) -> rusqlite::Result<()> {
        let _ = self.database.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)");
        self.database.execute_batch("INSERT INTO probe VALUES (zeroblob(65536)); DELETE FROM probe;")
    }
}
