//! What travels round from a session, through the points and the events, and back.

use std::time::{Duration, Instant};

use super::events::{Batch, Fetch, Levels, Receipt};
use super::points::{Part, Pick, Snapshot};
use crate::protocol::app::{Control, Function, Iin, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Kind};

/// Names a job: whose it is, and which of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The master's position in the outstation's list.
    pub master: usize,
    pub serial: u32,
}

#[derive(Debug)]
pub struct Job {
    pub ticket: Ticket,
    pub action: Action,
    pub query: EventQuery,
}

/// The points' share of a job.
#[derive(Debug)]
pub enum Action {
    Nothing,
    Read(Vec<Part>),
    Controls(ControlRequest),
    Write(Vec<Write>),
    Freeze(Freeze),
    AssignClass(Vec<(Kind, Pick, Classes)>),
    Restart { cold: bool },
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

#[derive(Debug)]
pub enum Write {
    /// An analog input's index, and its deadband as the wire carries it.
    Deadband(u16, f64),
    Attribute(u8, String),
    Terminal(u16, Vec<u8>),
}

#[derive(Clone, Debug)]
pub struct Freeze {
    pub counters: Vec<Pick>,
    pub clear: bool,
    /// When to freeze, and the period of repeats (zero for none); `None` for now.
    pub schedule: Option<(Instant, Duration)>,
}

/// The events' share of a job.
#[derive(Debug, Default)]
pub struct EventQuery {
    /// What the master has just confirmed.
    pub release: Option<Receipt>,
    /// What an unsolicited response is carrying, which the class bits leave out.
    pub in_flight: Option<Receipt>,
    pub fetch: Option<Fetch>,
}

/// What the points made of an action.
#[derive(Debug, Default)]
pub struct Outcome {
    pub snapshot: Option<Snapshot>,
    pub statuses: Vec<Status>,
    pub errors: Iin,
}

#[derive(Debug)]
pub struct Answer {
    pub ticket: Ticket,
    pub outcome: Outcome,
    pub batch: Option<Batch>,
    /// The class, overflow, local and trouble bits.
    pub iin: Iin,
    pub levels: Levels,
}
