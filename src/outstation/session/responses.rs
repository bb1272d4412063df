//! Turns each answer into a response, fragment by fragment, and takes the master's confirms.

use std::time::Instant;

use super::exchange::{Purpose, Reply, Rest, Sequel, Unconfirmed};
use super::{Service, Session};
use crate::outstation::events::{Fetch, Receipt};
use crate::outstation::job::{Answer, EventQuery, Work};
use crate::outstation::settings::ApplicationConfirm;
use crate::protocol::app::{AppControl, Function, Iin, RESPONSE_HEADER, Sequence};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;
use crate::protocol::time::Now;

impl Session {
    pub(super) fn complete(
        &mut self,
        now: Now,
        purpose: Purpose,
        answer: Answer,
        is_orphaned: bool,
    ) {
        let is_outdated = answer.outcome.is_outdated;
        match purpose {
            Purpose::Reply(reply) if is_outdated => self.serve_again(reply.source, is_orphaned),
            Purpose::Read { rest, .. } if is_outdated => self.serve_again(rest.source, is_orphaned),
            Purpose::Reply(reply) => self.finish_reply(now, reply, &answer, is_orphaned),
            Purpose::Read { .. } | Purpose::Unsolicited if is_orphaned => {}
            Purpose::Read {
                sequence,
                received,
                rest,
            } => self.send_fragment(now, sequence, received, rest, answer),
            Purpose::Unsolicited => self.send_unsolicited(now, answer),
            Purpose::Release => {}
        }
    }

    /// A reload overtook the request, which is now read under the new configuration.
    fn serve_again(&mut self, source: Address, is_orphaned: bool) {
        let Some(request) = self.repeats.take(source) else {
            return;
        };
        // A broadcast needs no connection to be answered on.
        if !is_orphaned || request.broadcast.is_some() {
            self.inbox.push_front(request);
        }
    }

    fn finish_reply(&mut self, now: Now, mut reply: Reply, answer: &Answer, is_orphaned: bool) {
        let statuses = &answer.outcome.statuses;
        if let Some(echo) = reply.echo {
            echo.put_statuses(&mut reply.fragment, statuses.iter().copied());
            self.finish_controls(*echo, statuses, is_orphaned);
        }
        let errors = reply.errors | answer.outcome.errors;
        self.count_errors(errors);
        if reply.is_silent {
            self.repeats.answer(now, reply.source, None);
            return;
        }
        let control = AppControl::single(reply.sequence);
        let control = self.seal(&mut reply.fragment, control, answer.iin | errors);
        if is_orphaned {
            tracing::debug!("the master has gone, so the response is kept for its retry");
        } else {
            self.stats.observe_response(now.mono - reply.received);
            self.send_response(now, &reply.fragment, control, None, None);
        }
        self.repeats.answer(now, reply.source, Some(reply.fragment));
    }

    fn send_fragment(
        &mut self,
        now: Now,
        sequence: Sequence,
        received: Option<Instant>,
        mut rest: Rest,
        answer: Answer,
    ) {
        rest.snapshot = rest.snapshot.or(answer.outcome.snapshot);
        rest.errors |= answer.outcome.errors;
        let (mut fragment, receipt, more_events) = match answer.events {
            Some(events) => (events.fragment, events.receipt, events.rest),
            None => (vec![0; RESPONSE_HEADER], None, None),
        };
        // Static data is newer than every event, and so follows them all.
        if more_events.is_none() {
            self.put_static_data(&mut fragment, &mut rest);
        }
        // Where one fragment is all there is, events left over show in the class bits, and static
        // data is an error.
        let is_single = !self.terms.settings.application.multi_fragment;
        rest.errors |= Iin::PARAMETER_ERROR.when(is_single && rest.snapshot.is_some());
        let first = received.is_some();
        let last = is_single || (more_events.is_none() && rest.snapshot.is_none());
        // Only a confirm releases events, or calls for the next fragment.
        let confirm = receipt.is_some() || !last;
        let control = AppControl {
            first,
            last,
            confirm,
            unsolicited: false,
            sequence,
        };
        let control = self.seal(&mut fragment, control, answer.iin | rest.errors);
        if let Some(received) = received {
            self.stats.observe_response(now.mono - received);
            self.count_errors(rest.errors);
        }
        let source = rest.source;
        let sequel = (!last).then_some(Sequel {
            events: more_events,
            rest,
        });
        self.send_response(now, &fragment, control, receipt, sequel);
        // A repeat of the read gets the same first fragment, while that awaits its confirm.
        let remembered = (first && control.confirm).then_some(fragment);
        self.repeats.answer(now, source, remembered);
    }

    fn put_static_data(&self, fragment: &mut Vec<u8>, rest: &mut Rest) {
        let Some(snapshot) = &mut rest.snapshot else {
            return;
        };
        let limit = self.terms.settings.application.max_response.0;
        fragment.reserve(limit.saturating_sub(fragment.len()));
        let is_done = snapshot.write(fragment, limit, self.shown_clock());
        // An object too large for an empty fragment must not make the response endless.
        let is_stuck = !is_done && fragment.len() == RESPONSE_HEADER;
        rest.errors |= Iin::PARAMETER_ERROR.when(is_stuck);
        if is_done || is_stuck {
            rest.snapshot = None;
        }
    }

    fn count_errors(&self, errors: Iin) {
        if errors.intersects(Iin::REQUEST_ERRORS) {
            tracing::debug!(
                errors = ?errors.names(),
                "the request is refused, in whole or in part"
            );
            self.stats.request_errors.increment();
        }
    }

    /// Writes the header of a response, and returns its control field.
    pub(super) fn seal(
        &self,
        fragment: &mut [u8],
        mut control: AppControl,
        iin: Iin,
    ) -> AppControl {
        let always = self.terms.settings.application.confirm == ApplicationConfirm::Always;
        // After a broadcast to this address, the master must confirm that it has seen the bit.
        let after_broadcast = self.indications.broadcast == Some(Address::BROADCAST_CONFIRMED);
        control.confirm |= always || after_broadcast;
        let function = if control.unsolicited {
            Function::UNSOLICITED_RESPONSE
        } else {
            Function::RESPONSE
        };
        let [low, high] = (iin | self.own_iin()).0.to_le_bytes();
        fragment[..RESPONSE_HEADER].copy_from_slice(&[control.octet(), function.0, low, high]);
        control
    }

    /// Notes that a response has carried the broadcast bit. Says whether it takes a confirm to
    /// clear it.
    pub(super) fn tell_of_broadcast(&mut self) -> bool {
        let needs_confirm = self.indications.broadcast == Some(Address::BROADCAST_CONFIRMED);
        if !needs_confirm {
            self.indications.broadcast = None;
        }
        needs_confirm
    }

    fn send_response(
        &mut self,
        now: Now,
        fragment: &[u8],
        control: AppControl,
        receipt: Option<Receipt>,
        sequel: Option<Sequel>,
    ) {
        let sequence = control.sequence;
        tracing::debug!(
            sequence = sequence.value(),
            octets = fragment.len(),
            events = receipt.is_some(),
            last = control.last,
            "response"
        );
        self.send(now, fragment, true);
        let told_of_broadcast = self.tell_of_broadcast();
        self.unconfirmed = control.confirm.then(|| {
            Box::new(Unconfirmed {
                sequence,
                sent: now.mono,
                receipt,
                told_of_broadcast,
                sequel,
            })
        });
    }

    pub(super) fn confirm_response(&mut self, now: Now, sequence: Sequence) {
        // A confirm that comes after its timeout does not count.
        self.expire_confirm(now);
        let matching = self
            .unconfirmed
            .take_if(|unconfirmed| unconfirmed.sequence == sequence);
        let Some(confirmed) = matching else {
            self.discard(DropReason::UnexpectedConfirm);
            return;
        };
        tracing::debug!(sequence = sequence.value(), "confirmed");
        self.stats.confirms.increment();
        if confirmed.told_of_broadcast {
            self.indications.broadcast = None;
        }
        self.repeats.forget_reads();
        let mut query = EventQuery {
            release: confirmed.receipt,
            ..EventQuery::default()
        };
        // A host that is stopping sends no further fragment.
        let sequel = confirmed
            .sequel
            .filter(|_| self.service != Service::Stopping);
        match sequel {
            Some(Sequel { events, rest }) => {
                // A reload may have changed the size of a fragment since the response began.
                let limit = self.terms.settings.application.max_response.0;
                query.fetch = events.map(|fetch| Fetch { limit, ..fetch });
                let purpose = Purpose::Read {
                    sequence: sequence.next(),
                    received: None,
                    rest,
                };
                self.submit(purpose, Work::Nothing, query);
            }
            None if query.release.is_some() => self.submit(Purpose::Release, Work::Nothing, query),
            None => {}
        }
    }

    pub(super) fn confirm_deadline(&self) -> Option<Instant> {
        let sent = self.unconfirmed.as_ref()?.sent;
        self.overdue_at(sent, *self.terms.settings.application.confirm_timeout)
    }

    pub(super) fn expire_confirm(&mut self, now: Now) {
        if self.confirm_deadline().is_some_and(|due| due <= now.mono) {
            tracing::debug!("no confirm came, so the response's events are unsent again");
            self.stats.confirm_timeouts.increment();
            self.unconfirmed = None;
        }
    }
}
