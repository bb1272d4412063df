//! The events that a session asks for, and the fragment of them that it gets.

use super::lane::{LaneId, Receipt};
use crate::protocol::app::Variation;
use crate::protocol::point::{Classes, Kind};
use crate::protocol::time::Shift;

/// The events waiting in each class, counted no further than the number that triggers an
/// unsolicited response.
pub type Levels = [usize; 3];

#[derive(Clone, Copy, Debug)]
pub enum Wanted {
    Classes(Classes),
    Kind(Kind),
}

/// The events that one header of a read asks for.
#[derive(Clone, Copy, Debug)]
pub struct Selector {
    pub wanted: Wanted,
    /// `None` for each point's own.
    pub variation: Option<Variation>,
    /// How many more may be sent.
    pub limit: usize,
}

impl Selector {
    pub(super) fn takes(&self, lane: LaneId) -> bool {
        if self.limit == 0 {
            return false;
        }
        match self.wanted {
            Wanted::Classes(classes) => classes.intersects(lane.classes),
            Wanted::Kind(kind) => kind == lane.kind,
        }
    }
}

/// Asks for one fragment of events.
#[derive(Debug)]
pub struct Fetch {
    pub selectors: Vec<Selector>,
    /// The size of the fragment.
    pub limit: usize,
    /// Events from this serial number on are newer than the response's snapshot, and wait for the
    /// next response.
    pub cut: Option<u64>,
    pub clock: Shift,
    /// The host's own stamps can be trusted.
    pub synchronised: bool,
}

#[derive(Debug)]
pub struct EventFragment {
    /// A fragment, with room for its header and then the events.
    pub fragment: Vec<u8>,
    /// `None` if there were no events.
    pub receipt: Option<Receipt>,
    pub classes: Classes,
    /// How to fetch the events that did not fit.
    pub rest: Option<Fetch>,
}
