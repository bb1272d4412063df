//! The course of a poll: its fragments, a refusal, and its end.

use super::values::Offer;
use super::{Association, Exchange, ExchangeStage};
use crate::master::quirks::Recourse;
use crate::master::tasks::{Purpose, Task};
use crate::master::{Duty, Failure, Note, Read, ReadOutcome, Report, Safekeeping};
use crate::protocol::app::{AppControl, Contents, EventLoss, Fragment, Iin, Measurement};
use crate::protocol::point::Classes;
use crate::protocol::time::Now;

impl Association {
    pub(super) fn handle_poll_fragment(
        &mut self,
        now: Now,
        (purpose, read): (Purpose, Read),
        mut exchange: Exchange,
        response: &Fragment<'_>,
    ) {
        let task = Task::Poll(purpose, read);
        if let ExchangeStage::Holding(held) = &exchange.stage {
            // The device has gone on without the confirm, so it is done with those events.
            self.intake.passed.confirm(held.fragment);
        }
        exchange.is_refused = exchange.fragments == 0
            && response.iin.intersects(Iin::REQUEST_ERRORS)
            && response.objects.is_empty();
        if exchange.is_refused && !self.goes_on_after_refusal(now, purpose, read, response) {
            return;
        }
        let contents = Contents::of(response, read.is_only_events());
        // Events that await their confirm are taken as far as they go, or they would come for ever.
        if let Some(error) = contents.malformation
            && contents.values.is_empty()
            && !(response.control.confirm && contents.loss == EventLoss::Unknown)
            && !task.is_optional()
        {
            self.agenda.handle_silence(Some(task), now.mono);
            self.count_miss(now, Failure::Malformed(error), self.options.retries);
            return;
        }
        exchange.sequence = response.control.sequence;
        exchange.is_heard = true;
        exchange.fragments += 1;
        if contents.values.iter().any(Measurement::is_event) {
            exchange
                .first_events
                .get_or_insert(self.intake.fragments + 1);
        }
        match self.offer(now, response, contents, Some(task)) {
            Offer::Taken => self.continue_poll(now, task, exchange, response.control, response.iin),
            Offer::Held(held) => {
                self.exchange = Some(Exchange {
                    stage: ExchangeStage::Holding(held),
                    ..exchange
                })
            }
            Offer::Declined => self.fetch_again(now, Some(task), Safekeeping::Failed),
        }
    }

    /// Whether the refusal is to be taken for an empty response. If not, the poll is over.
    fn goes_on_after_refusal(
        &mut self,
        now: Now,
        purpose: Purpose,
        read: Read,
        response: &Fragment<'_>,
    ) -> bool {
        let recourse = self.agenda.quirks.handle_refusal(purpose, read);
        let note = match (purpose, &recourse) {
            (Purpose::Integrity, Recourse::AskAgain) => Some(Note::Class0Alone),
            (Purpose::Events, Recourse::AskAgain) => Some(Note::ClassesOneByOne),
            (Purpose::Listed(_), _) => Some(Note::Refused(Task::Poll(purpose, read))),
            _ => None,
        };
        self.reports.extend(note.map(Report::Noted));
        if recourse == Recourse::GoOn {
            return true;
        }
        self.confirm(now, response.control);
        self.standing.has_answered = true;
        if recourse == Recourse::AskAgain {
            self.agenda.again(Task::Poll(purpose, read), now.mono);
        } else {
            self.fail(now, Failure::Refused(response.iin));
        }
        false
    }

    /// The classes that have events waiting which this read has left in the device.
    pub(super) fn classes_behind(&self, read: Read, iin: Iin) -> Classes {
        if read.is_only_events() || self.options.duty == Duty::Look {
            return Classes::NONE;
        }
        (iin.classes() & self.agenda.quirks.readable()).without(read.classes())
    }

    /// Confirms a fragment of a poll's response, and waits for the next or finishes the poll.
    pub(super) fn continue_poll(
        &mut self,
        now: Now,
        task: Task,
        exchange: Exchange,
        control: AppControl,
        iin: Iin,
    ) {
        self.confirm(now, control);
        if !control.last {
            let stage = ExchangeStage::Awaiting {
                due: now.mono + self.options.timeout,
            };
            self.exchange = Some(Exchange {
                stage,
                sequence: control.sequence.next(),
                sent: now,
                ..exchange
            });
        } else if let Task::Poll(purpose, read) = task {
            self.review_events(now, purpose, read, &exchange, iin);
            self.finish_poll(now, purpose, read, &exchange, iin);
        }
    }

    /// Asks for the events that a poll has left, or forgets those that can no longer come again.
    fn review_events(
        &mut self,
        now: Now,
        purpose: Purpose,
        read: Read,
        exchange: &Exchange,
        iin: Iin,
    ) {
        // The class bits leave out the events of an unsolicited response that is in flight.
        let is_settled = !self.intake.holds_unsolicited();
        let has_read_all = read.classes() == Classes::ALL && !exchange.is_refused;
        if iin.classes().is_empty() {
            if is_settled && has_read_all {
                let first = exchange.first_events.unwrap_or(self.intake.fragments + 1);
                self.intake.passed.forget_before(first);
            }
        // A class bit that never clears, with no events behind it, must not cause endless polls.
        } else if exchange.first_events.is_some()
            || purpose == Purpose::Integrity && !self.agenda.quirks.readable().is_empty()
        {
            self.agenda.poll_events(now.mono);
        }
        if is_settled && !read.classes().is_empty() {
            self.intake.unkept_since = None;
        }
    }

    fn finish_poll(
        &mut self,
        now: Now,
        purpose: Purpose,
        read: Read,
        exchange: &Exchange,
        iin: Iin,
    ) {
        self.standing.has_answered = true;
        self.agenda.quirks.mark_answered(Task::Poll(purpose, read));
        match purpose {
            Purpose::Integrity => self.standing.is_down = false,
            Purpose::Events => self.agenda.mark_events_read(now.mono, read),
            Purpose::Listed(_) => return,
            Purpose::Extra => {
                let outcome = if exchange.is_refused {
                    ReadOutcome::Refused
                } else {
                    ReadOutcome::Answered
                };
                self.reports.push_back(Report::Read(read, outcome));
                return;
            }
        }
        self.standing.misses = 0;
        if purpose == Purpose::Integrity || self.agenda.quirks.is_round_over() {
            self.reports.push_back(Report::Polled {
                integrity: purpose == Purpose::Integrity,
                iin,
                took: now.mono - exchange.started,
            });
        }
        if let Some(ignored) = self.agenda.mark_polled(now.mono) {
            self.do_without(ignored, Note::Ignored(ignored));
        }
    }

    /// The device does not know a request. `note` says so, unless another takes its place.
    pub(super) fn do_without(&mut self, task: Task, note: Note) {
        let has_fallback = self.agenda.fall_back(task);
        let note = if has_fallback { Note::PlainTime } else { note };
        self.reports.push_back(Report::Noted(note));
        if let Task::Poll(Purpose::Extra, read) = task {
            self.reports
                .push_back(Report::Read(read, ReadOutcome::Ignored));
        }
    }
}
