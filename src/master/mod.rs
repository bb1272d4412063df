//! The polling side of DNP3, for sources and for the `poll` and `operate` commands. Touches no
//! clock, socket or runtime.

mod agenda;
mod association;
mod backlog;
mod line;
mod orders;
mod passed;
mod progress;
mod quirks;
mod reads;
mod stray;
mod tasks;

use std::sync::Arc;
use std::time::Duration;

pub use line::{Line, Timing};
pub use orders::{Order, OrderQueue, QueuedOrder};
pub use reads::{GroupRange, ListedPoll, Read};
pub use stray::Stray;

use self::tasks::Task;
use crate::protocol::app::{EventLoss, Iin, Measurement, ParseError, Status, Unread};
use crate::protocol::link::{Address, ConfirmMode};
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

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub master: Address,
    pub outstation: Address,
    pub duty: Duty,
    pub timeout: Duration,
    /// The periods of event polls and of integrity polls.
    pub poll: Duration,
    pub integrity: Duration,
    pub polls: Arc<[ListedPoll]>,
    /// Further tries before the device is given up.
    pub retries: u32,
    /// The link is reset before the first request.
    pub resets_link: bool,
    pub link_confirm: ConfirmMode,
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
    /// The device has events that are older than these static values. A poll for them follows.
    pub has_events_behind: bool,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("no response")]
    Timeout,
    #[error("no acknowledgment at the link layer")]
    NoAcknowledgment,
    #[error("no usable response: {0}")]
    Unusable(Stray),
    #[error("a response does not end: the device sends fragments, and never the final one")]
    Endless,
    #[error("a response cannot be read: {0}")]
    Malformed(ParseError),
    #[error("{0}")]
    Wire(String),
    #[error("the read was refused: {}", .0.names().join(", "))]
    Refused(Iin),
    #[error("its events cannot be stored")]
    NotHeld,
}

/// Something that a device does, which its user should know of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Note {
    #[error(transparent)]
    Unread(Unread),
    #[error("the device refuses a read of several classes, so class 0 is read alone")]
    Class0Alone,
    #[error("the device refuses to give several classes of events at once, so each is tried alone")]
    ClassesOneByOne,
    #[error("the device lacks the procedure for setting its time, so the time is plainly written")]
    PlainTime,
    #[error(
        "the device gives the same events again after each confirm, so it is asked only at each poll"
    )]
    KeepsEvents,
    #[error("the device refuses {0}")]
    Refused(Task),
    #[error("the device does not answer {0}")]
    Ignored(Task),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadOutcome {
    Answered,
    Refused,
    /// The device answers polls, and never this.
    Ignored,
}

/// What a line has to tell its owner about one device.
#[derive(Debug, PartialEq)]
pub enum Report {
    Values(FragmentValues),
    /// The indications of a response, from a device that is being polled.
    Indicated(Iin),
    /// The static values from here to the next complete integrity poll are all that the device has
    /// in class 0.
    IntegrityBegun,
    /// The device says that it has lost events. If it is not new, it may be the loss that it told
    /// of last.
    Overflowed {
        is_new: bool,
    },
    /// The device has given up events that could not be read.
    Lost(EventLoss),
    Noted(Note),
    /// The end of a read that the owner asked for.
    Read(Read, ReadOutcome),
    /// The device has refused or ignored a listed poll.
    ListedInVain(Read),
    /// An integrity poll, or a poll for events, is complete.
    Polled {
        integrity: bool,
        iin: Iin,
        took: Duration,
    },
    /// The device has answered the greeting.
    Greeted,
    /// A request has failed, and the device is within its retries.
    Missed(Failure),
    Failed(Failure),
    /// The result of the order with this id.
    Controls(u64, Vec<Status>),
}
