//! Turns each answer into a response, fragment by fragment, and takes the master's confirms.

use std::time::Instant;

use super::Session;
use super::requests::Selected;
use crate::outstation::events::{Fetch, Receipt};
use crate::outstation::job::{Action, Answer, EventQuery};
use crate::outstation::points::Snapshot;
use crate::outstation::settings::ApplicationConfirm;
use crate::protocol::app::{AppControl, Function, Iin, RESPONSE_HEADER, Sequence, Status};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;
use crate::protocol::time::Now;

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
    pub sequence: Sequence,
    pub fragment: Vec<u8>,
    pub errors: Iin,
    pub silent: bool,
    pub received: Instant,
    pub status_offsets: Vec<usize>,
    pub is_select: bool,
}

/// What a read carries from one fragment to the next.
pub(super) struct Rest {
    pub snapshot: Option<Snapshot>,
    pub errors: Iin,
}

/// A solicited fragment that asked for a confirm.
pub(super) struct Unconfirmed {
    sequence: Sequence,
    pub sent: Instant,
    receipt: Option<Receipt>,
    told_of_broadcast: bool,
    /// The events and static data still to come.
    next: Option<(Option<Fetch>, Rest)>,
}

impl Session {
    pub(super) fn complete(&mut self, now: Now, purpose: Purpose, answer: Answer, orphaned: bool) {
        let orphaned = orphaned || self.wire.is_none();
        match purpose {
            Purpose::Reply(reply) => self.finish_reply(now, reply, &answer, orphaned),
            Purpose::Read { sequence, received, rest } if !orphaned => {
                self.send_fragment(now, sequence, received, rest, answer)
            }
            Purpose::Unsolicited if !orphaned => self.send_unsolicited(now, answer),
            _ => {}
        }
    }

    fn finish_reply(&mut self, now: Now, mut reply: Reply, answer: &Answer, orphaned: bool) {
        let statuses = &answer.outcome.statuses;
        for (&offset, status) in reply.status_offsets.iter().zip(statuses) {
            reply.fragment[offset] = status.0;
        }
        if !reply.is_select {
            statuses.iter().for_each(|status| self.stats.controls.0[status.position()].increment());
        } else if !orphaned && !statuses.is_empty() && statuses.iter().all(|&status| status == Status::SUCCESS) {
            let objects = self.last.as_ref().map(|last| last.objects().to_vec()).unwrap_or_default();
            let expires = reply.received + *self.settings.controls.select_timeout;
            self.selected = Some(Selected { sequence: reply.sequence, objects, expires });
        }
        let errors = reply.errors | answer.outcome.errors;
        self.stats.request_errors.add(errors.intersects(Iin::REQUEST_ERRORS).into());
        if reply.silent {
            return;
        }
        let control = self.seal(&mut reply.fragment, AppControl::single(reply.sequence), answer.iin | errors);
        if !orphaned {
            self.stats.observe_response(now.mono - reply.received);
            self.send_response(now, &reply.fragment, control, None, None);
        }
        // Kept even if the connection has gone, for the master that reconnects and repeats its control.
        self.remember(Some(reply.fragment));
    }

    fn send_fragment(
        &mut self,
        now: Now,
        sequence: Sequence,
        received: Option<Instant>,
        mut rest: Rest,
        answer: Answer,
    ) {
        let application = &self.settings.application;
        rest.snapshot = rest.snapshot.or(answer.outcome.snapshot);
        rest.errors |= answer.outcome.errors;
        let (mut fragment, receipt, more_events) = match answer.batch {
            Some(batch) => (batch.fragment, batch.receipt, batch.rest),
            None => (vec![0; RESPONSE_HEADER], None, None),
        };
        if let Some(snapshot) = rest.snapshot.as_mut().filter(|_| more_events.is_none()) {
            fragment.reserve(application.max_response.0 - fragment.len());
            let done = snapshot.write(&self.table, &mut fragment, application.max_response.0, self.clock.shift);
            // An object too large for an empty fragment must not make the response endless.
            let stuck = !done && fragment.len() == RESPONSE_HEADER;
            rest.errors |= Iin::PARAMETER_ERROR.when(stuck);
            rest.snapshot.take_if(|_| done || stuck);
        }
        // Where one fragment is all there is, events left over show in the class bits, and static data is an error.
        rest.errors |= Iin::PARAMETER_ERROR.when(!application.multi_fragment && rest.snapshot.is_some());
        let last = !application.multi_fragment || more_events.is_none() && rest.snapshot.is_none();
        let (first, confirm) = (received.is_some(), receipt.is_some() || !last);
        let control = AppControl { first, last, confirm, unsolicited: false, sequence };
        let control = self.seal(&mut fragment, control, answer.iin | rest.errors);
        if let Some(received) = received {
            self.stats.observe_response(now.mono - received);
            self.stats.request_errors.add(rest.errors.intersects(Iin::REQUEST_ERRORS).into());
        }
        self.send_response(now, &fragment, control, receipt, (!last).then_some((more_events, rest)));
        self.remember((first && control.confirm).then_some(fragment));
    }

    /// Writes the header of a response, and returns its control field.
    pub(super) fn seal(&self, fragment: &mut [u8], mut control: AppControl, iin: Iin) -> AppControl {
        control.confirm |= self.settings.application.confirm == ApplicationConfirm::Always
            || self.broadcast == Some(Address::BROADCAST_CONFIRMED);
        let function = if control.unsolicited { Function::UNSOLICITED_RESPONSE } else { Function::RESPONSE };
        let [low, high] = (iin | self.own_iin()).0.to_le_bytes();
        fragment[..RESPONSE_HEADER].copy_from_slice(&[control.octet(), function.0, low, high]);
        control
    }

    /// Notes that a response has carried the broadcast bit. Says whether it takes a confirm to clear it.
    pub(super) fn tell_of_broadcast(&mut self) -> bool {
        self.broadcast.take_if(|address| *address != Address::BROADCAST_CONFIRMED);
        self.broadcast.is_some()
    }

    fn send_response(
        &mut self,
        now: Now,
        fragment: &[u8],
        control: AppControl,
        receipt: Option<Receipt>,
        next: Option<(Option<Fetch>, Rest)>,
    ) {
        self.send(now, fragment, true);
        let (sequence, told_of_broadcast) = (control.sequence, self.tell_of_broadcast());
        self.unconfirmed = control
            .confirm
            .then(|| Box::new(Unconfirmed { sequence, sent: now.mono, receipt, told_of_broadcast, next }));
    }

    fn remember(&mut self, response: Option<Vec<u8>>) {
        if let Some(last) = &mut self.last {
            last.response = response;
        }
    }

    pub(super) fn confirm_response(&mut self, now: Now, sequence: Sequence) {
        self.expire_confirm(now);
        let Some(confirmed) =
            self.unconfirmed.take_if(|unconfirmed| unconfirmed.sequence == sequence).map(|boxed| *boxed)
        else {
            return self.discard(DropReason::UnexpectedConfirm);
        };
        self.stats.confirms.increment();
        self.broadcast.take_if(|_| confirmed.told_of_broadcast);
        self.last.take_if(|last| last.is_read());
        let query = EventQuery { release: confirmed.receipt, ..EventQuery::default() };
        match confirmed.next {
            Some((fetch, rest)) => {
                let purpose = Purpose::Read { sequence: sequence.next(), received: None, rest };
                self.submit(purpose, Action::Nothing, EventQuery { fetch, ..query });
            }
            None if query.release.is_some() => self.submit(Purpose::Release, Action::Nothing, query),
            None => {}
        }
    }

    pub(super) fn confirm_deadline(&self) -> Option<Instant> {
        self.overdue_at(self.unconfirmed.as_ref()?.sent, *self.settings.application.confirm_timeout)
    }

    pub(super) fn expire_confirm(&mut self, now: Now) {
        if self.confirm_deadline().is_some_and(|due| due <= now.mono) {
            self.stats.confirm_timeouts.increment();
            self.unconfirmed = None;
        }
    }
}
