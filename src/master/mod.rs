//! The polling side of DNP3, for sources and for the `poll` and `operate` commands. Touches no clock, socket or runtime.

mod association;
mod controls;
mod line;
mod tasks;

use std::time::Duration;

pub use controls::Order;
pub use line::Line;

use crate::protocol::app::{Iin, Measurement, ParseError, Status};
use crate::protocol::link::Address;
use crate::protocol::named_enum;

named_enum! {
    /// How to answer a device that asks for the time.
    TimeProcedure {
        Delay = "delay",
        Lan = "lan",
        Never = "never",
    }
}

/// How much of a master to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Greets the device, and then sends controls and nothing else.
    Operate,
    /// Reads static data, and leaves the events and indications for the device's own master.
    Look,
    /// Also takes events.
    Follow,
    /// The whole start-up sequence, and recovery after restarts.
    Manage { unsolicited: bool, time: TimeProcedure },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Options {
    pub master: Address,
    pub outstation: Address,
    pub duty: Duty,
    pub timeout: Duration,
    /// The periods of event polls and of integrity polls.
    pub poll: Duration,
    pub integrity: Duration,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("no response")]
    Timeout,
    #[error("a response cannot be read: {0}")]
    Malformed(ParseError),
    #[error("the read was refused: {}", .0.names().join(", "))]
    Refused(Iin),
    #[error("its events cannot be stored")]
    NotHeld,
}

/// What a line has to tell its owner about one device.
#[derive(Debug, PartialEq)]
pub enum Report {
    /// The owner must answer with `handle_held` before it gives the line more input. Only then is the device confirmed.
    Values(Vec<Measurement>),
    /// A poll is complete.
    Polled {
        integrity: bool,
        iin: Iin,
        took: Duration,
    },
    /// The device has answered the greeting.
    Greeted,
    Failed(Failure),
    /// The result of the order with this number.
    Controls(u64, Vec<Status>),
}
