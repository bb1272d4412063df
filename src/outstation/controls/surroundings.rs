//! What the control desk asks of its owner, and what it hands over.

use std::time::{Duration, Instant};

use crate::clearance::Clearance;
use crate::outstation::job::{EventQuery, Ticket};
use crate::outstation::masters::MasterId;
use crate::protocol::app::{Control, Function, Iin, Status};
use crate::protocol::link::Address;
use crate::protocol::point::PointId;

/// What the desk asks of its owner about the world beyond the outstation.
pub trait Surroundings {
    /// The source that a control goes to, by its position in the outstation's list, and how long
    /// it may wait for its turn there. An error refuses a control that means nothing to the device.
    fn source_of(&self, control: &Control) -> Result<(usize, Duration), Status>;

    /// A program is listening for questions.
    fn has_program(&self) -> bool;

    /// The master is still configured, and is not read-only.
    fn may_operate(&self, master: MasterId) -> bool;

    /// A number that no other order or question has had.
    fn new_id(&self) -> u64;
}

/// One source's share of a request.
#[derive(Debug)]
pub struct Forward {
    pub id: u64,
    pub source: usize,
    pub master: MasterId,
    pub function: Function,
    pub controls: Vec<Control>,
    pub received: Instant,
    /// One for each control.
    pub clearances: Vec<Clearance>,
}

/// A control that awaits an outside program's decision.
#[derive(Clone, Debug)]
pub struct Question {
    pub id: u64,
    pub master: Address,
    pub function: Function,
    pub control: Control,
}

#[derive(Debug)]
pub enum DeskOutput {
    Forward(Forward),
    Ask(Question),
    /// A master's select of these outputs is over, which their sources' lines should know.
    Deselect(MasterId, Vec<PointId>),
    Answer(Ticket, EventQuery, Vec<Status>, Iin),
}
