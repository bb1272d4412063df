//! Matches what a device sends with what it was asked.

use super::{Asked, Association, Exchange, ExchangeStage, Relief};
use crate::master::orders::{Order, QueuedOrder};
use crate::master::tasks::{Purpose, Task};
use crate::master::{Note, Report, Station, Stray};
use crate::protocol::app::{Fragment, Function, Iin, Role, Status};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Frame, LinkFunction};
use crate::protocol::time::Now;

/// The timeouts that one fragment may take while its frames keep coming.
const MAX_TIMEOUTS_IN_FRAGMENT: u32 = 32;

impl Association {
    pub fn handle_frame(&mut self, now: Now, frame: &Frame) -> Result<(), DropReason> {
        let was_acknowledgment_due = self.link.is_sending();
        let taken = self.link.handle_frame(now.mono, frame);
        let is_refusal = matches!(
            frame.function(),
            Some(LinkFunction::Nack | LinkFunction::NotSupported)
        );
        if is_refusal && taken.is_err() {
            self.note_stray(Stray::LinkRefusal);
        }
        let Some(octets) = taken? else {
            if !frame.payload.is_empty() || was_acknowledgment_due {
                self.extend_wait(now);
            }
            return Ok(());
        };
        let response = Fragment::parse(&octets).ok_or(DropReason::BadFragment)?;
        match (response.function, response.control.unsolicited) {
            (Function::UNSOLICITED_RESPONSE, true) => {
                self.handle_unsolicited(now, &response, &octets);
                Ok(())
            }
            (Function::RESPONSE, false) => self.handle_response(now, &response),
            _ => Err(DropReason::BadFragment),
        }
    }

    /// A long response is still arriving, or the request has only now got through.
    fn extend_wait(&mut self, now: Now) {
        let timeout = self.options.timeout;
        if let Some(Exchange {
            stage: ExchangeStage::Awaiting { due },
            sent,
            is_heard,
            ..
        }) = &mut self.exchange
        {
            *due = (now.mono + timeout).min(sent.mono + MAX_TIMEOUTS_IN_FRAGMENT * timeout);
            *is_heard = true;
        }
    }

    fn handle_response(&mut self, now: Now, response: &Fragment<'_>) -> Result<(), DropReason> {
        let control = response.control;
        let is_expected = |exchange: &mut Exchange| {
            let sequence = match &exchange.stage {
                ExchangeStage::Awaiting { .. } => Some(exchange.sequence),
                // Some devices ask for a confirm, and go on without it.
                ExchangeStage::Holding(held) => {
                    (!held.control.last).then(|| exchange.sequence.next())
                }
            };
            sequence == Some(control.sequence)
                && control.first == (exchange.progress.fragments == 0)
        };
        let Some(exchange) = self.exchange.take_if(is_expected) else {
            self.note_stray(Stray::WrongSequence);
            self.rescue_events(now, response);
            return Err(DropReason::UnexpectedReply);
        };
        self.intake.note_response(response);
        tracing::debug!(station = self.options.outstation.0, iin = ?response.iin.names(), "response");
        self.standing.was_cut_short = false;
        self.standing.stray = None;
        // The response shows that the request arrived, though its acknowledgment did not.
        if self.link.is_sending() {
            self.link.abandon_queue();
        }
        let is_integrity = matches!(
            exchange.asked,
            Asked::Task(Task::Poll(Purpose::Integrity, _))
        );
        self.handle_iin(response.iin, is_integrity);
        self.reports.push_back(Report::Indicated(response.iin));
        if let Asked::Task(Task::Poll(purpose, read)) = exchange.asked {
            self.handle_poll_fragment(now, (purpose, read), exchange, response);
            return Ok(());
        }
        self.standing.has_answered = true;
        self.confirm(now, control);
        match exchange.asked {
            Asked::Task(task) => self.finish_task(now, task, exchange.sent, response),
            Asked::Order(order) => self.finish_order(now, order, response),
            Asked::Reselect(waiting) => self.finish_reselect(now, waiting, response),
        }
        Ok(())
    }

    pub(super) fn handle_iin(&mut self, iin: Iin, during_integrity: bool) {
        self.agenda.handle_iin(iin, during_integrity);
        let risen = Iin(iin.0 & !self.standing.shown.0);
        self.standing.shown = iin;
        if risen.intersects(Iin::OVERFLOW) {
            self.standing.relief = Relief::None;
            self.reports.push_back(Report::Overflowed { is_new: true });
        }
        if risen.intersects(Iin::RESTART) {
            self.intake.handle_restart();
        }
    }

    fn finish_task(&mut self, now: Now, task: Task, sent: Now, response: &Fragment<'_>) {
        self.agenda.quirks.mark_answered(task);
        let is_refused = response.iin.intersects(Iin::REQUEST_ERRORS);
        match task {
            Task::Greet => self.reports.push_back(Report::Greeted),
            // Many devices have no unsolicited responses, and polls do as well.
            Task::DisableUnsolicited | Task::EnableUnsolicited => {}
            _ if is_refused => self.do_without(task, Note::Refused(task)),
            Task::MeasureDelay => {
                let round_trip = (now.mono - sent.mono).as_millis() as i64;
                let delay = (round_trip - processing_delay(response)).max(0) / 2;
                self.agenda.time = Some(Task::WriteTime { delay });
            }
            Task::RecordTime => self.agenda.time = Some(Task::WriteRecordedTime(sent.wall)),
            _ => {}
        }
    }

    fn finish_order(&mut self, now: Now, order: Order, response: &Fragment<'_>) {
        let statuses = order.statuses(response);
        let is_accepted = statuses.iter().all(|&status| status == Status::SUCCESS);
        self.reports.push_back(Report::Controls(order.id, statuses));
        if order.function == Function::SELECT && is_accepted {
            let until = now.mono + order.hold;
            self.selected = Some((order, until));
        }
    }

    fn finish_reselect(
        &mut self,
        now: Now,
        waiting: QueuedOrder<Station>,
        response: &Fragment<'_>,
    ) {
        let statuses = waiting.order.statuses(response);
        if statuses.iter().any(|&status| status != Status::SUCCESS) {
            // The operate is not sent, so nothing has succeeded, and nothing may have acted.
            let unsent = |status| match status {
                Status::SUCCESS | Status::TIMEOUT => Status::NO_SELECT,
                refusal => refusal,
            };
            self.reports.push_back(Report::Controls(
                waiting.order.id,
                statuses.into_iter().map(unsent).collect(),
            ));
        } else if waiting.drop_at <= now.mono || self.is_retired {
            // The operate is a request of its own, and a device that is off scan is sent none.
            self.refuse(&waiting.order, Status::DOWNSTREAM_FAIL);
        } else {
            self.send_order(now, waiting.order);
        }
    }
}

/// The milliseconds in a response's time delay object.
fn processing_delay(response: &Fragment<'_>) -> i64 {
    let mut objects = response
        .headers()
        .map_while(Result::ok)
        .flat_map(|header| header.objects());
    let Some(delay) = objects.find(|object| object.variation.role == Role::Delay) else {
        return 0;
    };
    let unit = if delay.variation.number == 1 { 1000 } else { 1 };
    delay.number() as i64 * unit
}
