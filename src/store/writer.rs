//! The task that drives the journal, and hands its batches to the backend.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use tokio::sync::mpsc;

use super::journal::{Journal, JournalOutput};
use super::{Ack, Backend, Durability, FAILING_AFTER, StoreInput, StoreStats, WriteError};
use crate::clock;

/// Inputs that are taken at once, so that they share a batch.
const MAX_INPUTS: usize = 4096;

struct WriteInFlight {
    started: Instant,
    is_probe: bool,
    result: LocalBoxFuture<'static, Result<(), WriteError>>,
}

pub(super) struct JournalWriter {
    journal: Journal<Ack>,
    backend: Box<dyn Backend>,
    write: Option<WriteInFlight>,
    stats: Arc<StoreStats>,
    rewrite: Box<dyn Fn(Arc<str>)>,
}

impl JournalWriter {
    pub fn new(
        backend: Box<dyn Backend>,
        sequence: u64,
        stats: Arc<StoreStats>,
        rewrite: Box<dyn Fn(Arc<str>)>,
    ) -> Self {
        Self {
            journal: Journal::new(sequence),
            backend,
            write: None,
            stats,
            rewrite,
        }
    }

    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<StoreInput>) {
        let mut inputs = Vec::new();
        let mut closing = None;
        while closing.is_none() || !self.journal.is_idle() {
            tokio::select! {
                biased;
                result = finished(&mut self.write) => self.handle_result(result),
                () = clock::until(self.journal.deadline()) => self.handle_timeout(),
                count = inbox.recv_many(&mut inputs, MAX_INPUTS) => if count == 0 { return },
            }
            for input in inputs.drain(..) {
                match input {
                    StoreInput::Commit(commit) => self.journal.handle_commit(clock::mono(), commit),
                    StoreInput::Close(ack) => closing = Some(ack),
                }
            }
            if closing.is_some() {
                self.journal.handle_flush(clock::mono());
            }
            self.advance();
        }
        let durability = if self.journal.is_failing() {
            Durability::NotStored
        } else {
            Durability::Stored
        };
        drop(inbox);
        self.backend.close().await;
        if let Some(ack) = closing {
            let _ = ack.send(durability);
        }
    }

    fn handle_timeout(&mut self) {
        let was_failing = self.journal.is_failing();
        self.journal.handle_timeout(clock::mono());
        if self.journal.is_failing() && !was_failing {
            log_failure(&format_args!("a write has taken {FAILING_AFTER:?}"));
        }
    }

    fn handle_result(&mut self, result: Result<(), WriteError>) {
        let Some(write) = self.write.take() else {
            return;
        };
        let now = clock::mono();
        match &result {
            _ if write.is_probe => {}
            Ok(()) => {
                self.stats.commits.increment();
                self.stats
                    .commit_micros
                    .add((now - write.started).as_micros() as u64);
            }
            Err(error) => {
                self.stats.errors.increment();
                if !self.journal.is_failing() {
                    log_failure(error);
                }
            }
        }
        let durability = if result.is_ok() {
            Durability::Stored
        } else {
            Durability::NotStored
        };
        self.journal.handle_written(now, durability);
    }

    fn advance(&mut self) {
        let now = clock::mono();
        if let Some(batch) = self.journal.poll_batch(now) {
            tracing::trace!(
                sequence = batch.sequence,
                commits = batch.contents.len(),
                "writing a batch"
            );
            let is_probe = batch.contents.is_empty();
            self.write = Some(WriteInFlight {
                started: now,
                is_probe,
                result: self.backend.write(batch),
            });
        }
        if self.stats.failing.get() == 1 && !self.journal.is_failing() {
            tracing::info!("the store is up to date again");
        }
        // The gauge is set first, so that whoever is told of a failure finds it there.
        self.stats.failing.set(self.journal.is_failing().into());
        self.stats.backlog.set(self.journal.backlog() as u64);
        while let Some(output) = self.journal.poll_output() {
            match output {
                JournalOutput::Tell(ack, durability) => _ = ack.send(durability),
                JournalOutput::Rewrite(outstation) => (self.rewrite)(outstation),
            }
        }
    }
}

/// The result of the write in progress; never, if there is none.
async fn finished(write: &mut Option<WriteInFlight>) -> Result<(), WriteError> {
    match write {
        Some(write) => write.result.as_mut().await,
        None => std::future::pending().await,
    }
}

fn log_failure(error: &dyn std::fmt::Display) {
    tracing::error!(%error, "the store cannot be written; masters are still served, and updates are refused");
}
