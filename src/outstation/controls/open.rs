//! A request whose controls are being decided.

use std::sync::Arc;
use std::time::Instant;

use super::surroundings::Surroundings;
use crate::clearance::{Clearance, Fate};
use crate::outstation::job::{EventQuery, Ticket};
use crate::outstation::points::{Database, DecidedControl};
use crate::outstation::table::PointTable;
use crate::protocol::app::{Control, Function, Status};
use crate::protocol::link::Address;
use crate::protocol::point::PointId;
use crate::protocol::time::Now;

/// Where one control stands.
pub(super) enum Progress {
    /// `place` is its position in the order.
    WithSource {
        order: u64,
        place: usize,
        clearance: Clearance,
        give_up_at: Instant,
    },
    WithProgram {
        question: u64,
        give_up_at: Instant,
    },
    Decided(Status),
}

pub(super) struct OpenControl {
    pub control: Control,
    pub progress: Progress,
    /// The outstation has restarted, or a reload has given the control's index to another output or
    /// bound it elsewhere.
    pub is_outdated: bool,
}

/// A request that has not been answered.
pub(super) struct OpenRequest {
    pub ticket: Ticket,
    pub query: EventQuery,
    pub function: Function,
    pub master: Address,
    pub controls: Vec<OpenControl>,
    /// For an operate, what its select covered.
    pub selected: Vec<PointId>,
    /// The points as the request found them.
    pub addressed: Arc<PointTable>,
}

impl Progress {
    pub fn give_up_at(&self) -> Option<Instant> {
        match *self {
            Self::WithSource { give_up_at, .. } | Self::WithProgram { give_up_at, .. } => {
                Some(give_up_at)
            }
            Self::Decided(_) => None,
        }
    }
}

impl OpenRequest {
    pub fn is_decided(&self) -> bool {
        self.controls
            .iter()
            .all(|open| matches!(open.progress, Progress::Decided(_)))
    }

    /// Ends a control. Unless it is a select, the database records it and, on success, acts.
    pub fn decide(&mut self, now: Now, database: &mut Database, position: usize, status: Status) {
        let open = &mut self.controls[position];
        open.progress = Progress::Decided(status);
        tracing::debug!(
            function = %self.function,
            output = %open.control.output(),
            %status,
            "decided a control"
        );
        // A select changes nothing, and is not an attempt to operate.
        if self.function != Function::SELECT {
            let decision = DecidedControl {
                master: self.ticket.master,
                address: self.master,
                function: self.function,
                control: open.control,
                status,
                is_outdated: open.is_outdated,
                addressed: &self.addressed,
            };
            database.handle_decision(now, &decision);
        }
    }

    /// The status with which a control that is still waiting must end now, if there is one.
    pub fn objection(
        &self,
        now: Now,
        database: &Database,
        surroundings: &impl Surroundings,
        position: usize,
    ) -> Option<Status> {
        let open = &self.controls[position];
        let refusal = || {
            if open.is_outdated {
                Some(Status::CANCELLED)
            } else if !surroundings.may_operate(self.ticket.master) {
                Some(Status::NOT_AUTHORIZED)
            } else {
                database.check_control(self.function, &open.control).err()
            }
        };
        let is_overdue = open
            .progress
            .give_up_at()
            .is_some_and(|due| due <= now.mono);
        match &open.progress {
            Progress::Decided(_) => None,
            Progress::WithProgram { .. } if is_overdue => Some(Status::TIMEOUT),
            Progress::WithProgram { .. } => refusal(),
            Progress::WithSource { clearance, .. } if is_overdue => Some(give_up(clearance)),
            Progress::WithSource { clearance, .. } => {
                let status = refusal()?;
                // Once it has been sent, only the device can say what happened.
                match clearance.try_withdraw() {
                    Fate::Withdrawn => Some(status),
                    Fate::Used => None,
                }
            }
        }
    }
}

/// The status of a control whose device's answer will not be known. `timeout` says that it may have
/// acted.
pub(super) fn give_up(clearance: &Clearance) -> Status {
    match clearance.try_withdraw() {
        Fate::Used => Status::TIMEOUT,
        Fate::Withdrawn => Status::DOWNSTREAM_FAIL,
    }
}
