//! Turns each request into a job: repeats, deferral, and what the session does itself.

use std::time::Duration;

use super::repeats::Recalled;
use super::responses::{Purpose, Reply, Rest};
use super::{Incoming, Service, Session};
use crate::outstation::action::{Action, Freeze, Part, Pick, Write};
use crate::outstation::events::{Fetch, Selector};
use crate::outstation::job::{EventQuery, Work};
use crate::outstation::request::{self, Read, Request, Writes};
use crate::protocol::app::{
    AppControl, Fragment, Function, Iin, Qualifier, RESPONSE_HEADER, Status, put_count_header,
    put_range_header,
};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;
use crate::protocol::time::{Now, Timestamp};

impl Session {
    pub(super) fn serve(&mut self, now: Now, incoming: Incoming) {
        let Some(request) = Fragment::parse(&incoming.octets).filter(is_whole_request) else {
            self.discard(DropReason::BadFragment);
            return;
        };
        let function = request.function;
        let sequence = request.control.sequence;
        let is_broadcast = incoming.broadcast.is_some();
        match function {
            Function::CONFIRM if is_broadcast => self.discard(DropReason::BadBroadcast),
            Function::CONFIRM if request.control.unsolicited => {
                self.confirm_unsolicited(now, sequence)
            }
            Function::CONFIRM => self.confirm_response(now, sequence),
            _ if request.control.unsolicited => self.discard(DropReason::BadFragment),
            // Its events could not be confirmed before the host has gone, and would come again.
            Function::READ if self.service == Service::Stopping => {
                self.unconfirmed = None;
                self.discard(DropReason::Restarting);
            }
            // The read would carry the events that the unsolicited response has in flight.
            Function::READ if self.unsolicited.defers_reads() && !is_broadcast => {
                tracing::debug!(
                    sequence = sequence.value(),
                    "deferred a read until the unsolicited confirm"
                );
                self.cancel_select();
                self.repeats.take(incoming.source);
                self.deferred = Some(incoming);
            }
            _ => self.take_up(now, incoming),
        }
    }

    /// Serves a request that is not a confirm, and need not wait.
    fn take_up(&mut self, now: Now, incoming: Incoming) {
        let Some(request) = Fragment::parse(&incoming.octets) else {
            return;
        };
        let function = request.function;
        tracing::debug!(%function, sequence = request.control.sequence.value(), "request");
        self.deferred = None;
        self.stats.requests.0[function.position()].increment();
        self.stats
            .last_request_time
            .set(incoming.received.wall.millis());
        self.stats.last_function.set(function.0.into());
        if let Some(recalled) = self.recall(&incoming, function) {
            self.repeat(now, function, recalled);
            return;
        }
        // A new request means that the master has given up the response before it.
        self.unconfirmed = None;
        // A broadcast that needs a confirm is not displaced by one that does not.
        if incoming.broadcast.is_some()
            && self.indications.broadcast != Some(Address::BROADCAST_CONFIRMED)
        {
            self.indications.broadcast = incoming.broadcast;
        }
        let fallback = self.start(now, &incoming, &request);
        let source = incoming.source;
        self.repeats.begin(incoming);
        if let Some(Recalled(response)) = fallback {
            self.repeats.answer(now, source, response);
        }
    }

    /// A read is a repeat only while its response awaits a confirm, since that confirm must mean the same events
    /// whichever copy the master saw.
    fn recall(&mut self, incoming: &Incoming, function: Function) -> Option<Recalled> {
        if function == Function::READ && self.unconfirmed.is_none() {
            return None;
        }
        let recalled = self
            .repeats
            .recall(incoming, *self.terms.settings.controls.repeat_window)?;
        (function != Function::READ || recalled.0.is_some()).then_some(recalled)
    }

    fn repeat(&mut self, now: Now, function: Function, Recalled(response): Recalled) {
        tracing::debug!(%function, "a repeat, answered from memory");
        if function != Function::READ {
            self.stats.repeats.increment();
            self.pending.repeated = Some(function);
        }
        let Some(response) = response else { return };
        self.send(now, &response, true);
        if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.sent = now.mono;
        }
    }

    /// Submits the request's job. For an operate, returns what a repeat is to get if the answer is lost.
    fn start(&mut self, now: Now, incoming: &Incoming, request: &Fragment<'_>) -> Option<Recalled> {
        let function = request.function;
        let needs_response = matches!(
            function,
            Function::READ | Function::SELECT | Function::OPERATE | Function::DELAY_MEASURE
        );
        if incoming.broadcast.is_some() && needs_response {
            self.cancel_select();
            self.discard(DropReason::BadBroadcast);
            return None;
        }
        let parsed = match request::parse(request, &self.terms.settings, &self.terms.table) {
            Ok((Request::Read(read), errors)) => {
                self.cancel_select();
                self.start_read(now, incoming, request, read, errors);
                return None;
            }
            other => other,
        };
        let mut reply = Reply {
            source: incoming.source,
            sequence: request.control.sequence,
            fragment: vec![0; RESPONSE_HEADER],
            errors: Iin::NONE,
            is_silent: function.is_no_ack() || incoming.broadcast.is_some(),
            received: incoming.received.mono,
            echo: None,
        };
        let acted = parsed.and_then(|(parsed, errors)| {
            reply.errors = errors;
            self.act(now, incoming, request, parsed, &mut reply)
        });
        let work = acted.unwrap_or_else(|errors| {
            reply.fragment.truncate(RESPONSE_HEADER);
            reply.errors = errors;
            Work::Nothing
        });
        // Any request but its own operate ends a select.
        self.cancel_select();
        let fallback = self.fallback(function, &reply);
        let query = EventQuery {
            in_flight: self.unsolicited.in_flight(),
            ..EventQuery::default()
        };
        self.submit(Purpose::Reply(reply), work, query);
        fallback
    }

    /// If the host dies while a control is under way, nobody knows whether it acted, and `timeout` says just that.
    fn fallback(&self, function: Function, reply: &Reply) -> Option<Recalled> {
        let echo = reply
            .echo
            .as_ref()
            .filter(|_| function != Function::SELECT)?;
        if reply.is_silent {
            return Some(Recalled(None));
        }
        let mut response = reply.fragment.clone();
        echo.put_statuses(&mut response, std::iter::repeat(Status::TIMEOUT));
        self.seal(&mut response, AppControl::single(reply.sequence), Iin::NONE);
        Some(Recalled(Some(response)))
    }

    fn start_read(
        &mut self,
        now: Now,
        incoming: &Incoming,
        request: &Fragment<'_>,
        mut read: Read,
        errors: Iin,
    ) {
        self.unsolicited.yield_to_read();
        if read.time {
            read.parts
                .push(Part::Encoded(time_object(self.clock.read(now))));
        }
        if let Some((start, stop)) = read.indications {
            let iin = self.own_iin() | Iin(self.stats.events_iin.get() as u16);
            read.parts
                .push(Part::Encoded(indications_object(iin, start, stop)));
        }
        let work = if read.parts.is_empty() {
            Work::Nothing
        } else {
            Work::Action(Action::Read(read.parts))
        };
        let fetch = (!read.events.is_empty()).then(|| self.fetch(read.events));
        let purpose = Purpose::Read {
            sequence: request.control.sequence,
            received: Some(incoming.received.mono),
            rest: Rest {
                source: incoming.source,
                snapshot: None,
                errors,
            },
        };
        self.submit(
            purpose,
            work,
            EventQuery {
                fetch,
                reads_class_0: read.class_0,
                ..EventQuery::default()
            },
        );
    }

    pub(super) fn fetch(&self, selectors: Vec<Selector>) -> Fetch {
        let limit = self.terms.settings.application.max_response.0;
        Fetch {
            selectors,
            limit,
            cut: None,
            clock: self.clock.shift,
            synchronised: self.clock.is_synchronised(),
        }
    }

    /// Does the session's own share of a request other than a read, and returns the rest.
    fn act(
        &mut self,
        now: Now,
        incoming: &Incoming,
        request: &Fragment<'_>,
        parsed: Request,
        reply: &mut Reply,
    ) -> Result<Work, Iin> {
        let function = request.function;
        let action = match parsed {
            Request::Read(_) => None,
            Request::Controls(controls) => {
                return self
                    .start_controls(incoming, request, controls, reply)
                    .map(Work::Controls);
            }
            Request::Write(writes) => self.write(incoming.received, writes)?,
            Request::AssignClass(assignments) => Some(Action::AssignClass(assignments)),
            Request::Unsolicited(classes) => {
                let allowed = classes & self.terms.settings.unsolicited.allowed();
                self.unsolicited
                    .set_enabled(allowed, function == Function::ENABLE_UNSOLICITED);
                None
            }
            Request::Freeze { counters, at } => Some(self.freeze(now, function, counters, at)?),
            Request::Bare => self.act_on_bare(now, incoming.received, function, reply),
        };
        match action {
            None => Ok(Work::Nothing),
            // Whatever reaches the points changes what the other masters see.
            Some(_) if self.terms.read_only => Err(Iin::NO_FUNCTION),
            Some(action) => Ok(Work::Action(action)),
        }
    }

    fn act_on_bare(
        &mut self,
        now: Now,
        received: Now,
        function: Function,
        reply: &mut Reply,
    ) -> Option<Action> {
        match function {
            Function::RECORD_CURRENT_TIME => {
                self.clock.recorded = Some(received);
                None
            }
            Function::DELAY_MEASURE => {
                let turnaround = self
                    .wire
                    .as_ref()
                    .and_then(|wire| wire.turnaround)
                    .unwrap_or_default();
                put_delay(
                    &mut reply.fragment,
                    (now.mono - received.mono).max(turnaround),
                );
                None
            }
            _ => {
                let cold = function == Function::COLD_RESTART;
                let restart = &self.terms.settings.restart;
                put_delay(
                    &mut reply.fragment,
                    if cold {
                        *restart.cold_delay
                    } else {
                        *restart.warm_delay
                    },
                );
                Some(Action::Restart { cold })
            }
        }
    }

    fn freeze(
        &mut self,
        now: Now,
        function: Function,
        counters: Vec<Pick>,
        at: Option<(Timestamp, Duration)>,
    ) -> Result<Action, Iin> {
        let mut schedule = None;
        if let Some((time, interval)) = at {
            let first = self
                .clock
                .next_occurrence(now, time, interval)
                .ok_or(Iin::PARAMETER_ERROR)?;
            schedule = Some((first, interval));
            self.clock.times_a_freeze = true;
        }
        let clear = matches!(
            function,
            Function::FREEZE_CLEAR | Function::FREEZE_CLEAR_NO_ACK
        );
        Ok(Action::Freeze(Freeze {
            counters,
            clear,
            schedule,
        }))
    }

    fn write(&mut self, received: Now, mut writes: Writes) -> Result<Option<Action>, Iin> {
        if self.terms.read_only && !writes.points.is_empty() {
            return Err(Iin::NO_FUNCTION);
        }
        if let Some((time, is_recorded)) = writes.time {
            let then = if is_recorded {
                self.clock.recorded.take().ok_or(Iin::PARAMETER_ERROR)?
            } else {
                received
            };
            let moved = self.clock.handle_write(received.mono, time, then);
            if moved != 0 && self.clock.times_a_freeze && !self.terms.read_only {
                writes.points.push(Write::ClockMoved(moved));
            }
        }
        if writes.clear_need_time {
            self.clock.stop_asking(received.mono);
        }
        if writes.clear_restart {
            self.indications.restart = false;
        }
        Ok((!writes.points.is_empty()).then_some(Action::Write(writes.points)))
    }
}

/// A request is never more than one fragment.
fn is_whole_request(fragment: &Fragment<'_>) -> bool {
    fragment.control.first && fragment.control.last && !fragment.function.is_response()
}

/// g50v1.
fn time_object(time: Timestamp) -> Vec<u8> {
    let mut object = Vec::new();
    put_count_header(&mut object, 50, 1, Qualifier::Count8, 1);
    object.extend_from_slice(&time.octets());
    object
}

/// g80v1, from bit `start` to bit `stop`.
fn indications_object(iin: Iin, start: u16, stop: u16) -> Vec<u8> {
    let count = usize::from(stop - start) + 1;
    let bits = u32::from(iin.0 >> start) & ((1 << count) - 1);
    let mut object = Vec::new();
    put_range_header(&mut object, 80, 1, Qualifier::Range8, start, stop);
    object.extend_from_slice(&bits.to_le_bytes()[..count.div_ceil(8)]);
    object
}

/// g52: in milliseconds where they fit, otherwise in seconds, rounded up.
fn put_delay(out: &mut Vec<u8>, delay: Duration) {
    let (variation, value) = match u16::try_from(delay.as_millis()) {
        Ok(millis) => (2, millis),
        Err(_) => (
            1,
            u16::try_from(delay.as_millis().div_ceil(1000)).unwrap_or(u16::MAX),
        ),
    };
    put_count_header(out, 52, variation, Qualifier::Count8, 1);
    out.extend_from_slice(&value.to_le_bytes());
}
