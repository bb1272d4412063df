//! A disk that outlives a host: the real format in memory, on simulated time, with faults on
//! demand.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rusqlite::Connection;
use tokio::sync::watch;

use crate::store::{Backend, Batch, Contents, WriteError, sqlite};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// A write takes this long.
    Healthy(Duration),
    Failing,
    /// A write neither ends nor fails until the condition changes.
    Hung,
}

#[derive(Clone)]
pub struct Disk {
    database: Rc<RefCell<Connection>>,
    condition: watch::Sender<Condition>,
}

impl Disk {
    pub const PROMPT: Condition = Condition::Healthy(Duration::ZERO);

    pub fn new() -> Self {
        let database = Connection::open_in_memory().unwrap();
        database.set_prepared_statement_cache_capacity(32);
        database.execute_batch(sqlite::TABLES).unwrap();
        sqlite::add_tables(&database).unwrap();
        Self {
            database: Rc::new(RefCell::new(database)),
            condition: watch::Sender::new(Self::PROMPT),
        }
    }

    pub fn set(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }

    /// The rows that have been inserted, changed or deleted so far.
    pub fn rows_written(&self) -> u64 {
        self.database.borrow().total_changes()
    }

    pub fn contents(&self) -> Contents {
        sqlite::contents(&self.database.borrow()).unwrap()
    }

    async fn store(self, batch: Batch) -> Result<(), WriteError> {
        let mut conditions = self.condition.subscribe();
        let condition = *conditions
            .wait_for(|condition| *condition != Condition::Hung)
            .await
            .unwrap();
        let Condition::Healthy(delay) = condition else {
            return Err(WriteError("the disk is failing".into()));
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        sqlite::write_batch(&mut self.database.borrow_mut(), &batch)
            .expect("a healthy disk takes every batch");
        Ok(())
    }
}

impl Backend for Disk {
    fn write(&mut self, batch: Batch) -> LocalBoxFuture<'static, Result<(), WriteError>> {
        self.clone().store(batch).boxed_local()
    }

    fn close(self: Box<Self>) -> LocalBoxFuture<'static, ()> {
        std::future::ready(()).boxed_local()
    }
}
