//! The polling side of DNP3, for sources and for the `poll` and `operate` commands. Touches no
//! clock, socket or runtime.

mod association;
mod line;
mod orders;
mod passed;
mod tasks;

use std::time::Duration;

pub use line::{Line, Timing};
pub use orders::{Order, OrderQueue, QueuedOrder};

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
    Manage {
        unsolicited: bool,
        time: TimeProcedure,
    },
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

impl Options {
    pub fn station(&self) -> Station {
        Station {
            outstation: self.outstation,
            master: self.master,
        }
    }
}

/// Names one device on a line, by its address and ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub outstation: Address,
    pub master: Address,
}

/// Names a fragment whose confirm waits until the owner has its events safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hold {
    station: Station,
    fragment: u64,
}

/// What the owner did with the events of a [`Hold`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safekeeping {
    Safe,
    /// They have been passed on, and might not outlast a crash.
    Failed,
}

/// The values of one fragment, without the events that have been reported before.
#[derive(Debug, PartialEq)]
pub struct FragmentValues {
    pub values: Vec<Measurement>,
    /// Covers the events that were left out too.
    pub hold: Option<Hold>,
    pub is_unsolicited: bool,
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
    Values(FragmentValues),
    /// The static values from here to the next complete integrity poll are all that the device has.
    IntegrityBegun,
    /// The device says that it has lost events. If it is not new, it may be the loss that it told
    /// of last.
    Overflowed {
        is_new: bool,
    },
    /// A poll is complete.
    Polled {
        integrity: bool,
        iin: Iin,
        took: Duration,
    },
    /// The device has answered the greeting.
    Greeted,
    Failed(Failure),
    /// The result of the order with this id.
    Controls(u64, Vec<Status>),
}
