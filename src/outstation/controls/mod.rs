//! The owner of every request with controls, from its arrival to its one answer.

mod intake;
mod open;
mod selects;
mod surroundings;

use std::collections::VecDeque;
use std::time::Instant;

pub use self::selects::Selects;
pub use self::surroundings::{DeskOutput, Forward, Question, Surroundings};

use self::open::{OpenControl, OpenRequest, Progress, give_up};
use super::masters::MasterId;
use super::points::Database;
use crate::protocol::app::{Function, Iin, Status};
use crate::protocol::point::PointId;
use crate::protocol::time::{Now, earliest};

/// The question has timed out, been answered, or been withdrawn.
#[derive(Debug, PartialEq, Eq)]
pub struct NotAsked;

/// Decides each control, or waits for the source or program that does.
///
/// Call any `handle_*` method, or change the database; then `review`; then `poll_output` until it
/// is empty. Call `review` by `deadline` too. Every request ends in exactly one
/// [`DeskOutput::Answer`], whatever happens meanwhile.
///
/// An output acts, and the attempt is recorded, at the moment when its own control is decided. So
/// an answer never disowns what a device or program has already done.
#[derive(Default)]
pub struct ControlDesk {
    waiting: Vec<OpenRequest>,
    selects: Selects<PointId>,
    /// The host is stopping, and takes no more controls.
    is_closed: bool,
    outputs: VecDeque<DeskOutput>,
}

impl ControlDesk {
    /// The master's select is over.
    pub fn handle_deselect(&mut self, master: MasterId) {
        let outputs = self.selects.end(master);
        if !outputs.is_empty() {
            self.outputs
                .push_back(DeskOutput::Deselect(master, outputs));
        }
    }

    /// A line's answer to an order. It has no statuses if the line ended, or failed, before it knew
    /// them.
    pub fn handle_statuses(
        &mut self,
        now: Now,
        database: &mut Database,
        order: u64,
        statuses: &[Status],
    ) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.controls.len() {
                if let Progress::WithSource {
                    order: own,
                    place,
                    clearance,
                    ..
                } = &waiting.controls[position].progress
                    && *own == order
                {
                    let status = match statuses.get(*place) {
                        Some(&status) => status,
                        None => give_up(clearance),
                    };
                    waiting.decide(now, database, position, status);
                }
            }
        }
    }

    /// A program's answer to a question.
    pub fn handle_approval(
        &mut self,
        now: Now,
        database: &mut Database,
        question: u64,
        status: Status,
    ) -> Result<(), NotAsked> {
        let is_open = |open: &OpenControl| match open.progress {
            Progress::WithProgram {
                question: own,
                give_up_at,
            } => own == question && now.mono < give_up_at,
            _ => false,
        };
        for waiting in &mut self.waiting {
            if let Some(position) = waiting.controls.iter().position(is_open) {
                waiting.decide(now, database, position, status);
                return Ok(());
            }
        }
        Err(NotAsked)
    }

    /// After a reload, `has_changed` says which indices no longer mean the output that they did.
    pub fn handle_reload(&mut self, has_changed: impl Fn(PointId) -> bool) {
        for master in self.selects.holders(|&output| has_changed(output)) {
            self.handle_deselect(master);
        }
        for waiting in &mut self.waiting {
            for open in &mut waiting.controls {
                open.is_outdated |= has_changed(open.control.output());
            }
        }
    }

    /// The outstation restarts, which ends every select, and every control that has not yet been
    /// sent or approved.
    pub fn handle_restart(&mut self) {
        self.handle_reload(|_| true);
    }

    /// Refuses every request from now on. Those that are waiting go on.
    pub fn handle_close(&mut self) {
        self.is_closed = true;
    }

    /// Waits no longer for any source or program.
    pub fn handle_abort(&mut self, now: Now, database: &mut Database) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.controls.len() {
                let status = match &waiting.controls[position].progress {
                    Progress::WithSource { clearance, .. } => give_up(clearance),
                    Progress::WithProgram { .. } => Status::CANCELLED,
                    Progress::Decided(_) => continue,
                };
                waiting.decide(now, database, position, status);
            }
        }
    }

    /// Ends what is overdue or may no longer act, and answers the requests that are wholly decided.
    pub fn review(&mut self, now: Now, database: &mut Database, surroundings: &impl Surroundings) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.controls.len() {
                if let Some(status) = waiting.objection(now, database, surroundings, position) {
                    waiting.decide(now, database, position, status);
                }
            }
        }
        while let Some(position) = self.waiting.iter().position(OpenRequest::is_decided) {
            let waiting = self.waiting.remove(position);
            self.answer(database, waiting);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let controls = self.waiting.iter().flat_map(|waiting| &waiting.controls);
        earliest(controls.map(|open| open.progress.give_up_at()))
    }

    pub fn poll_output(&mut self) -> Option<DeskOutput> {
        self.outputs.pop_front()
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    fn answer(&mut self, database: &Database, waiting: OpenRequest) {
        debug_assert!(waiting.is_decided(), "every control has its status");
        let master = waiting.ticket.master;
        let mut statuses = Vec::new();
        let mut errors = Iin::NONE;
        for open in &waiting.controls {
            let Progress::Decided(status) = open.progress else {
                continue;
            };
            // A control for an index that does not exist is a parameter error as well.
            let is_unknown = database.table().find(open.control.output()).is_none();
            errors |= Iin::PARAMETER_ERROR.when(is_unknown && status == Status::NOT_SUPPORTED);
            let is_busy = status == Status::ALREADY_ACTIVE;
            errors |=
                Iin::ALREADY_EXECUTING.when(is_busy && database.settings().controls.refuse_busy);
            statuses.push(status);
        }
        // A select stands only if all of it succeeded.
        if waiting.function == Function::SELECT
            && statuses.iter().any(|&status| status != Status::SUCCESS)
        {
            self.handle_deselect(master);
        }
        if !waiting.selected.is_empty() {
            self.outputs
                .push_back(DeskOutput::Deselect(master, waiting.selected));
        }
        self.outputs.push_back(DeskOutput::Answer(
            waiting.ticket,
            waiting.query,
            statuses,
            errors,
        ));
    }
}
