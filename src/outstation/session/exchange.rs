//! What a session holds of an exchange with its master, from the request to the last confirm.

use std::time::Instant;

use crate::outstation::events::{Fetch, Receipt};
use crate::outstation::snapshot::Snapshot;
use crate::protocol::app::{Iin, Sequence, Status};
use crate::protocol::link::Address;
use crate::protocol::time::Now;

/// A whole request that waits its turn.
#[derive(Debug)]
pub(super) struct Incoming {
    pub octets: Vec<u8>,
    pub source: Address,
    /// The broadcast address that it was sent to.
    pub broadcast: Option<Address>,
    pub received: Now,
}

/// What the answer to a job is for.
pub(super) enum Purpose {
    Reply(Reply),
    /// A fragment of a read's response. `received` is given for the first.
    Read {
        sequence: Sequence,
        received: Option<Instant>,
        rest: Rest,
    },
    Unsolicited,
    Release,
}

/// The response to any request but a read, complete except for its header and statuses.
pub(super) struct Reply {
    pub source: Address,
    pub sequence: Sequence,
    pub fragment: Vec<u8>,
    pub errors: Iin,
    /// The request wants no response.
    pub is_silent: bool,
    pub received: Instant,
    pub echo: Option<Box<Echo>>,
}

/// What a read carries from one fragment to the next.
pub(super) struct Rest {
    pub source: Address,
    pub snapshot: Option<Snapshot>,
    pub errors: Iin,
}

/// The events and static data that a response has still to send.
pub(super) struct Sequel {
    pub events: Option<Fetch>,
    pub rest: Rest,
}

/// A solicited fragment that asked for a confirm.
pub(super) struct Unconfirmed {
    pub sequence: Sequence,
    pub sent: Instant,
    pub receipt: Option<Receipt>,
    pub told_of_broadcast: bool,
    pub sequel: Option<Sequel>,
}

impl Unconfirmed {
    pub fn has_events(&self) -> bool {
        self.receipt.is_some()
    }
}

/// A select, and the operate that may follow it.
pub(super) struct Selected {
    pub sequence: Sequence,
    pub objects: Vec<u8>,
    pub expires: Instant,
}

/// What a response with controls needs to be completed.
pub(super) struct Echo {
    /// Where each control's status is in the response.
    pub status_offsets: Vec<usize>,
    /// For a select, what stands if it succeeds.
    pub select: Option<Selected>,
}

impl Echo {
    pub fn put_statuses(&self, response: &mut [u8], statuses: impl IntoIterator<Item = Status>) {
        for (&offset, status) in self.status_offsets.iter().zip(statuses) {
            response[offset] = status.0;
        }
    }
}
