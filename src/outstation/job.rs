//! What travels round from a session, through the points and the events, and back.

use std::time::{Duration, Instant};

use super::events::{EventFragment, Fetch, Levels, Receipt};
use super::masters::MasterId;
use super::points::{Part, Pick, Snapshot};
use crate::protocol::app::{Control, Function, Iin, Status};
use crate::protocol::link::Address;
use crate::protocol::point::{Classes, Kind};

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

/// What the database does at once. It names points by their positions, which a reload may change.
#[derive(Debug)]
pub enum Action {
    Read(Vec<Part>),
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
    /// The master has set its clock forward by this many milliseconds, and its timed freeze must follow.
    ClockMoved(i64),
}

#[derive(Clone, Debug)]
pub struct Freeze {
    pub counters: Vec<Pick>,
    pub clear: bool,
    /// When to freeze, and the period of repeats (zero for none); `None` for now.
    pub schedule: Option<(Instant, Duration)>,
}

impl Freeze {
    /// The period of its repeats, if it has any.
    pub fn interval(&self) -> Option<Duration> {
        self.schedule
            .map(|(_, interval)| interval)
            .filter(|interval| !interval.is_zero())
    }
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
    /// The job was made under an earlier configuration, and nothing was done. Its request must be read again.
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
