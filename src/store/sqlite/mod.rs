//! The backend for a `state_dir`: one SQLite file, written by a thread of its own.

mod added;
mod codes;
mod format1;
mod history;
mod open;
mod owed;
mod read;
mod write;

use std::fs::File;
use std::sync::mpsc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rusqlite::Connection;
use tokio::sync::oneshot;

pub use self::open::{OpenError, open};
#[cfg(test)]
pub use self::{added::prepare as add_tables, read::contents, write::batch as write_batch};
use super::{Backend, Batch, WriteError};

const FORMAT: i64 = 2;
/// "DNP3" in ASCII.
const APPLICATION_ID: i64 = 0x444E_5033;

/// An event is stored once, with `owner` 0, however many masters wait for it. Each master has a
/// cursor in each lane, and waits for the events beyond it. Only events that do not fit that
/// pattern, such as those of an absent master, are stored for one master alone, whose `slot` is
/// then their `owner`.
pub const TABLES: &str = "
    CREATE TABLE journal (sequence INTEGER NOT NULL) STRICT;
    INSERT INTO journal VALUES (0);
    CREATE TABLE outstations (
        id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, next_serial INTEGER NOT NULL, absent_since INTEGER) STRICT;
    CREATE TABLE points (
        outstation INTEGER, kind INTEGER, idx INTEGER,
        reading BLOB NOT NULL, sourced INTEGER NOT NULL, reported INTEGER NOT NULL, deadband REAL, classes INTEGER,
        PRIMARY KEY (outstation, kind, idx)) STRICT, WITHOUT ROWID;
    CREATE TABLE attributes (
        outstation INTEGER, variation INTEGER, text TEXT NOT NULL,
        PRIMARY KEY (outstation, variation)) STRICT, WITHOUT ROWID;
    CREATE TABLE masters (
        outstation INTEGER, slot INTEGER, address INTEGER, channel TEXT,
        overflows INTEGER NOT NULL, upstream_loss INTEGER NOT NULL, absent_since INTEGER, absent_serial INTEGER,
        PRIMARY KEY (outstation, slot)) STRICT, WITHOUT ROWID;
    CREATE TABLE events (
        outstation INTEGER, owner INTEGER, lane INTEGER, serial INTEGER, idx INTEGER NOT NULL, reading BLOB NOT NULL,
        PRIMARY KEY (outstation, owner, lane, serial)) STRICT, WITHOUT ROWID;
    CREATE TABLE cursors (
        outstation INTEGER, slot INTEGER, lane INTEGER, released INTEGER NOT NULL,
        PRIMARY KEY (outstation, slot, lane)) STRICT, WITHOUT ROWID;
    CREATE TABLE requests (
        outstation INTEGER, slot INTEGER, source INTEGER,
        broadcast INTEGER NOT NULL, request BLOB NOT NULL, response BLOB, time INTEGER NOT NULL,
        PRIMARY KEY (outstation, slot, source)) STRICT, WITHOUT ROWID;
    CREATE TABLE probe (filler BLOB) STRICT;";

/// The `owner` of an event that every configured master shares. Slots count from 1.
const SHARED: i64 = 0;

type PendingBatch = (Batch, oneshot::Sender<rusqlite::Result<()>>);

struct Sqlite {
    jobs: mpsc::Sender<PendingBatch>,
    /// Resolves once the thread has closed the file.
    closed: oneshot::Receiver<()>,
}

impl Sqlite {
    /// `lock` is held for as long as the file is open.
    fn start(mut database: Connection, lock: File) -> std::io::Result<Self> {
        let (jobs, inbox) = mpsc::channel::<PendingBatch>();
        let (closing, closed) = oneshot::channel();
        std::thread::Builder::new()
            .name("store".into())
            .spawn(move || {
                for (batch, reply) in inbox {
                    let _ = reply.send(write::batch(&mut database, &batch));
                }
                drop(database);
                drop(lock);
                let _ = closing.send(());
            })?;
        Ok(Self { jobs, closed })
    }
}

impl Backend for Sqlite {
    fn write(&mut self, batch: Batch) -> LocalBoxFuture<'static, Result<(), WriteError>> {
        let (reply, result) = oneshot::channel();
        let _ = self.jobs.send((batch, reply));
        let outcome = async {
            match result.await {
                Ok(written) => written.map_err(|error| WriteError(error.into())),
                Err(_) => Err(WriteError("the store's thread has ended".into())),
            }
        };
        outcome.boxed_local()
    }

    fn close(self: Box<Self>) -> LocalBoxFuture<'static, ()> {
        drop(self.jobs);
        self.closed.map(|_| ()).boxed_local()
    }
}

#[cfg(test)]
mod tests;
