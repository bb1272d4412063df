//! What travels round from a session, through the points and the events, and back.

use std::time::Instant;

pub use super::action::{Action, Write};
use super::fetch::{EventFragment, Fetch, Levels};
use super::lane::Receipt;
use super::masters::MasterId;
use super::snapshot::Snapshot;
use crate::protocol::app::{Control, Function, Iin, Status};
use crate::protocol::link::Address;

/// Names a job: whose it is, and which of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub master: MasterId,
    pub serial: u32,
}

#[derive(Debug)]
pub struct Job {
    pub ticket: Ticket,
    pub work: Work,
    pub query: EventQuery,
}

/// What a job needs done before its events are added.
#[derive(Debug)]
pub enum Work {
    Nothing,
    Action(Action),
    Controls(ControlRequest),
}

#[derive(Clone, Debug)]
pub struct ControlRequest {
    pub function: Function,
    pub master: Address,
    pub controls: Vec<Control>,
    /// The session has refused the request already; it comes here to be recorded.
    pub refusal: Option<Status>,
    pub received: Instant,
}

/// The events' share of a job.
#[derive(Debug, Default)]
pub struct EventQuery {
    /// What the master has just confirmed.
    pub release: Option<Receipt>,
    /// What an unsolicited response is carrying, which the class bits leave out.
    pub in_flight: Option<Receipt>,
    pub fetch: Option<Fetch>,
    /// The master is getting the present value of every point, which makes good a loss upstream.
    pub reads_class_0: bool,
}

/// What the points made of an action.
#[derive(Debug, Default)]
pub struct Outcome {
    pub snapshot: Option<Snapshot>,
    pub statuses: Vec<Status>,
    pub errors: Iin,
    /// The job was made under an earlier configuration, and nothing was done. Its request must be
    /// read again.
    pub is_outdated: bool,
}

#[derive(Debug)]
pub struct Answer {
    pub ticket: Ticket,
    pub outcome: Outcome,
    pub events: Option<EventFragment>,
    /// The class, overflow, local and trouble bits.
    pub iin: Iin,
    pub levels: Levels,
}
