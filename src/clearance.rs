//! The one fact that an outstation and a source's line must agree on: whether a control has been
//! sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

const OPEN: u8 = 0;
const USED: u8 = 1;
const WITHDRAWN: u8 = 2;

/// Leave to send a control. The line uses it just before sending, and the outstation may withdraw
/// it until then. They may be on different threads, and exactly one of them succeeds.
#[derive(Clone, Debug, Default)]
pub struct Clearance(Arc<AtomicU8>);

/// What became of a clearance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The control may have left, and so may act.
    Used,
    /// The control has not left, and never will.
    Withdrawn,
}

impl Clearance {
    pub fn try_use(&self) -> Fate {
        self.settle(USED)
    }

    pub fn try_withdraw(&self) -> Fate {
        self.settle(WITHDRAWN)
    }

    pub fn is_withdrawn(&self) -> bool {
        self.0.load(SeqCst) == WITHDRAWN
    }

    fn settle(&self, wanted: u8) -> Fate {
        let settled = match self.0.compare_exchange(OPEN, wanted, SeqCst, SeqCst) {
            Ok(_) => wanted,
            Err(earlier) => earlier,
        };
        if settled == USED {
            Fate::Used
        } else {
            Fate::Withdrawn
        }
    }
}
