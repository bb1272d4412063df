//! Whether a device is answering: its silences, its retries, and giving it up.

use std::time::Instant;

use super::{Asked, Association, Exchange, Relief, new_link};
use crate::master::tasks::Task;
use crate::master::{Failure, Report, Stray};
use crate::protocol::app::{Iin, Status};
use crate::protocol::time::Now;

/// What is known of the device's health.
#[derive(Default)]
pub(super) struct Standing {
    /// It has stopped answering. One that has hung might act on a control long afterwards, so it is
    /// sent none.
    pub is_down: bool,
    /// Requests and connections that have failed since it last completed a poll.
    pub misses: u32,
    /// It has answered a request in full on the present connection.
    pub has_answered: bool,
    /// It is not polled before this.
    pub rests_until: Option<Instant>,
    /// Its latest poll was given up for a neighbour's control.
    pub was_cut_short: bool,
    /// The indications that it last showed, as far as they matter here.
    pub shown: Iin,
    /// What has happened since it last showed the overflow bit.
    pub relief: Relief,
    /// What has come in place of the response that is awaited.
    pub stray: Option<Stray>,
}

impl Association {
    pub fn is_down(&self) -> bool {
        self.standing.is_down
    }

    pub fn has_answered(&self) -> bool {
        self.standing.has_answered
    }

    /// Its failures in a row, while it is not down.
    pub fn misses(&self) -> u32 {
        self.standing.misses
    }

    /// It is down, or its latest request has failed.
    pub fn is_failing(&self) -> bool {
        self.standing.is_down || self.standing.misses > 0
    }

    /// It is down, or will be if its next request fails too.
    pub fn is_on_last_try(&self) -> bool {
        let Standing {
            is_down, misses, ..
        } = self.standing;
        // One lost reply says little against a connection.
        is_down || misses >= self.options.retries.max(2)
    }

    /// The wire is open again, and the device is tried at once.
    pub fn handle_opened(&mut self, now: Now) {
        self.link = new_link(&self.options);
        self.standing.rests_until = None;
        self.standing.has_answered = false;
        // One that is down has its whole start-up sequence ahead of it.
        if !self.standing.is_down {
            self.agenda.handle_redial(now.mono);
        }
    }

    /// The wire has closed, or would not open. With no `failure`, that is not held against the
    /// device.
    pub fn handle_closed(&mut self, now: Now, failure: Option<Failure>) {
        match self.end_exchange() {
            // Some devices hang up on a request that they do not know.
            Some(task) if task.is_optional() => self.agenda.handle_silence(Some(task), now.mono),
            Some(task) => self.agenda.mark_unanswered(task, now.mono),
            None => {}
        }
        self.intake.abandon_unsolicited();
        self.intake.forget_last_fragments();
        self.link = new_link(&self.options);
        self.standing.has_answered = false;
        self.doubt_indications();
        if let Some(failure) = failure {
            self.count_miss(now, failure, self.options.retries);
        }
    }

    /// Its poll has had no answer at all, so another request would disturb nothing that is known.
    pub fn is_silent(&self) -> bool {
        matches!(
            self.exchange,
            Some(Exchange {
                asked: Asked::Task(_),
                is_heard: false,
                ..
            })
        )
    }

    /// Gives up a silent poll for the sake of a neighbour's control.
    pub fn cut_short(&mut self, now: Now) {
        // A device is not taken for dead before its time is up. But a stream of controls must not
        // hide its death.
        if self.standing.is_down || self.standing.was_cut_short {
            self.handle_silence(now);
        } else if let Some(task) = self.end_exchange() {
            tracing::debug!(
                station = self.options.outstation.0,
                "gave up a poll for a neighbour's control"
            );
            self.standing.was_cut_short = true;
            self.agenda.again(task, now.mono);
        }
    }

    /// Keeps the likeliest cause, in case the outstanding request goes unanswered.
    pub fn note_stray(&mut self, stray: Stray) {
        // The first fault causes the later ones, but noise may come before anything.
        if self.is_busy() && matches!(self.standing.stray, None | Some(Stray::Noise)) {
            self.standing.stray = Some(stray);
        }
    }

    /// The outstanding request has had no answer in time.
    pub(super) fn handle_silence(&mut self, now: Now) {
        let failure = match self.standing.stray.take() {
            Some(stray) => Failure::Unusable(stray),
            None if self.link.is_sending() => Failure::NoAcknowledgment,
            None => Failure::Timeout,
        };
        let task = self.end_exchange();
        self.miss_request(now, task, failure);
    }

    /// A request has come to nothing. `task` is `None` for a control.
    pub(super) fn miss_request(&mut self, now: Now, task: Option<Task>, failure: Failure) {
        self.agenda.handle_silence(task, now.mono);
        self.doubt_indications();
        // Only a poll can show whether the device is gone, or just does not know this request.
        let may_be_unknown =
            |task: Task| task.is_optional() || self.agenda.quirks.has_ignored(task);
        let least = u32::from(task.is_some_and(may_be_unknown));
        self.count_miss(now, failure, self.options.retries.max(least));
    }

    /// Gives the device up for now. It gets the start-up sequence again after its rest. An
    /// unsolicited response that waits for the disk is still confirmed, so that a stop leaves nothing
    /// to repeat.
    pub(super) fn fail(&mut self, now: Now, failure: Failure) {
        self.intake.forget_last_fragments();
        self.backlog.mark_drained();
        self.agenda.restart(now.mono);
        self.standing = Standing {
            is_down: true,
            rests_until: Some(now.mono + self.rest),
            has_answered: self.standing.has_answered,
            ..Standing::default()
        };
        self.reports.push_back(Report::Failed(failure));
    }

    pub(super) fn count_miss(&mut self, now: Now, failure: Failure, allowed: u32) {
        self.standing.misses += 1;
        if self.standing.is_down || self.standing.misses > allowed {
            self.fail(now, failure);
        } else {
            self.reports.push_back(Report::Missed(failure));
        }
    }

    /// Stops waiting for a response. A control is answered, and a task is returned.
    fn end_exchange(&mut self) -> Option<Task> {
        self.selected = None;
        // What still waits for a link acknowledgment must not leave when that comes late.
        self.link.abandon_queue();
        let exchange = self.exchange.take()?;
        match exchange.asked {
            Asked::Task(task) => {
                // A response may stall for want of our own confirm. Its read was not ignored.
                if exchange.first_events.is_some() {
                    self.agenda.quirks.mark_answered(task);
                }
                return Some(task);
            }
            Asked::Order(order) => self.refuse(&order, Status::TIMEOUT),
            // The operate itself was never sent.
            Asked::Reselect(waiting) => self.refuse(&waiting.order, Status::DOWNSTREAM_FAIL),
        }
        None
    }

    /// A response that was missed may have shown these bits clear, so they may now tell of something
    /// new.
    fn doubt_indications(&mut self) {
        self.standing.shown = Iin(self.standing.shown.0 & !Iin::RESTART.0);
    }
}
