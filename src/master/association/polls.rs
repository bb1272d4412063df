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
        let taken = now.mono - exchange.started;
        if !response.control.last && exchange.progress.is_endless(taken, self.options.timeout) {
            self.miss_request(now, Some(task), Failure::Endless);
            return;
        }
        exchange.is_refused = exchange.progress.fragments == 0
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
        exchange.progress.mark_fragment(&contents);
        if contents.values.iter().any(Measurement::is_event) {
            exchange
                .first_events
                .get_or_insert(self.intake.fragments + 1);
        }
        let has_events = exchange.first_events.is_some() || contents.loss == EventLoss::Unknown;
        if has_events && exchange.front.is_none() {
            let events = contents.values.iter().filter(|value| value.is_event());
            exchange.front = Some(events.cloned().collect());
        }
        let passed_before = self.intake.events_passed;
        let offer = self.offer(now, response, contents, Some(task));
        if self.intake.events_passed > passed_before {
            exchange.progress.mark_news();
        }
        match offer {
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
        if read.is_only_events() || self.options.duty == Duty::Look || self.backlog.is_stuck() {
            return Classes::NONE;
        }
        // A read of a class may leave some of it, since a device need not give all at once.
        iin.classes() & self.agenda.quirks.readable()
    }

    /// Confirms a fragment of a poll's response, and waits for the next or finishes the poll.
    pub(super) fn continue_poll(
        &mut self,
        now: Now,
        task: Task,
        mut exchange: Exchange,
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
            self.review_backlog(read, &mut exchange, iin);
            self.review_events(now, purpose, read, &exchange, iin);
            self.finish_poll(now, purpose, read, &exchange, iin);
        }
    }

    fn review_backlog(&mut self, read: Read, exchange: &mut Exchange, iin: Iin) {
        if iin.classes().is_empty() {
            self.backlog.mark_drained();
            return;
        }
        let was_stuck = self.backlog.is_stuck();
        self.backlog.mark_polled(
            read.classes(),
            exchange.front.take(),
            exchange.progress.has_news,
        );
        if self.backlog.is_stuck() && !was_stuck {
            self.reports.push_back(Report::Noted(Note::KeepsEvents));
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
        // A class bit that never clears, with nothing new behind it, must not cause endless polls.
        let may_have_more = exchange.first_events.is_some()
            || purpose == Purpose::Integrity && !self.agenda.quirks.readable().is_empty();
        if iin.classes().is_empty() {
            if is_settled && has_read_all {
                let first = exchange.first_events.unwrap_or(self.intake.fragments + 1);
                self.intake.passed.forget_before(first);
            }
        } else if may_have_more && !self.backlog.is_stuck() {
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
            Purpose::Integrity => {
                self.standing.is_down = false;
                for ignored in self.agenda.mark_integrity_read(now.mono, read) {
                    self.reports
                        .push_back(Report::Noted(Note::Ignored(ignored)));
                }
            }
            Purpose::Events => self.agenda.mark_events_read(now.mono, read),
            Purpose::Listed(_) => {
                if exchange.is_refused {
                    self.reports.push_back(Report::ListedInVain(read));
                }
                return;
            }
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
        match task {
            Task::Poll(Purpose::Extra, read) => self
                .reports
                .push_back(Report::Read(read, ReadOutcome::Ignored)),
            Task::Poll(Purpose::Listed(_), read) => {
                self.reports.push_back(Report::ListedInVain(read))
            }
            _ => {}
        }
    }
}
