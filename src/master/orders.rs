//! Controls on their way to a device, the queue in which they wait for its line, and the reading of
//! its answer.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::GroupRange;
use crate::clearance::Clearance;
use crate::protocol::app::{Control, Fragment, Function, Iin, Status};
use crate::protocol::time::earliest;

/// Orders that may wait for one line.
const MAX_ORDERS: usize = 64;

/// Controls, or a freeze, to send in one request, once or not at all.
#[derive(Clone, Debug)]
pub struct Order {
    /// Comes back with its statuses.
    pub id: u64,
    pub function: Function,
    pub controls: Vec<Control>,
    /// What a freeze covers.
    pub counters: Vec<GroupRange>,
    /// Who is asking. An operate follows a select directly only if both have the same owner.
    pub owner: u64,
    /// When it should have had its turn.
    pub send_by: Instant,
    /// After a select, how long polls wait so that the operate can follow it directly.
    pub hold: Duration,
    /// One for each control, or one for the freeze.
    pub clearances: Vec<Clearance>,
}

impl Order {
    pub fn all(&self, status: Status) -> Vec<Status> {
        vec![status; self.clearances.len()]
    }

    pub(super) fn body(&self) -> Vec<u8> {
        let mut body = Vec::new();
        Control::put_all(&self.controls, &mut body);
        for range in &self.counters {
            range.put(&mut body);
        }
        body
    }

    /// The device's status for each control.
    pub(super) fn statuses(&self, response: &Fragment<'_>) -> Vec<Status> {
        // Without a faithful echo, only a refusal of the whole request proves that nothing acted.
        let is_refused = response.iin.intersects(Iin::REQUEST_ERRORS);
        if self.function.is_freeze() {
            let status = if is_refused {
                Status::NOT_SUPPORTED
            } else {
                Status::SUCCESS
            };
            return self.all(status);
        }
        let unechoed = if is_refused {
            Status::NOT_SUPPORTED
        } else {
            Status::TIMEOUT
        };
        let mut objects = response
            .headers()
            .map_while(Result::ok)
            .flat_map(|header| header.objects());
        let mut statuses = Vec::new();
        for control in &self.controls {
            let echo = objects
                .next()
                .and_then(|object| Some((object.index, object.command()?)));
            statuses.push(match echo {
                Some((index, (command, status))) if control.is_echoed_by(index, command) => status,
                _ => unechoed,
            });
        }
        statuses
    }
}

/// An order that waits its turn. `T` says which device it is for.
#[derive(Debug)]
pub struct QueuedOrder<T> {
    pub target: T,
    pub order: Order,
    /// It is not sent after this.
    pub drop_at: Instant,
}

impl<T> QueuedOrder<T> {
    /// On a line that other devices share, an order is given its device's `timeout` once more. At
    /// `send_by` it cuts short a neighbour's unanswered poll, but it must wait out a neighbour's
    /// control.
    pub fn new(target: T, order: Order, timeout: Duration, is_shared: bool) -> Self {
        let drop_at = if is_shared {
            order.send_by + timeout
        } else {
            order.send_by
        };
        Self {
            target,
            order,
            drop_at,
        }
    }
}

/// The orders for one line, in the order of their arrival.
pub struct OrderQueue<T>(VecDeque<QueuedOrder<T>>);

impl<T> Default for OrderQueue<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> OrderQueue<T> {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_ORDERS
    }

    pub fn push(&mut self, waiting: QueuedOrder<T>) {
        self.0.push_back(waiting);
    }

    pub fn first(&self) -> Option<&QueuedOrder<T>> {
        self.0.front()
    }

    pub fn has(&self, order: u64) -> bool {
        self.0.iter().any(|waiting| waiting.order.id == order)
    }

    pub fn pop(&mut self) -> Option<QueuedOrder<T>> {
        self.0.pop_front()
    }

    /// Takes out the orders for which `is_doomed` holds. None of them has been sent.
    pub fn remove(&mut self, is_doomed: impl Fn(&QueuedOrder<T>) -> bool) -> Vec<QueuedOrder<T>> {
        let mut removed = Vec::new();
        while let Some(position) = self.0.iter().position(&is_doomed) {
            removed.extend(self.0.remove(position));
        }
        removed
    }

    /// Takes out the orders that are too late, or that their outstation has withdrawn.
    pub fn remove_lapsed(&mut self, now: Instant) -> Vec<QueuedOrder<T>> {
        self.remove(|waiting| {
            waiting.drop_at <= now || waiting.order.clearances.iter().all(Clearance::is_withdrawn)
        })
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.0.iter().map(|waiting| Some(waiting.drop_at)))
    }
}
