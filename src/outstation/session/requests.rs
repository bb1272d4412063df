//! Turns each request into a job: repeats, deferral, and what the session does itself.

use std::time::Duration;

use super::exchange::{Incoming, Purpose, Reply, Rest};
use super::objects::{indications_object, put_delay, time_object};
use super::repeats::Recalled;
use super::{Service, Session};
use crate::outstation::action::{Action, Freeze, Part, Pick, Write};
use crate::outstation::events::{Fetch, Selector};
use crate::outstation::job::{EventQuery, Work};
use crate::outstation::request::{self, Read, Request, WriteRequest, WrittenTime};
use crate::protocol::app::{AppControl, Fragment, Function, Iin, RESPONSE_HEADER, Status};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;
use crate::protocol::time::{Now, Stamp, Timestamp};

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
                self.confirm_unsolicited(now, sequence);
            }
            Function::CONFIRM => self.confirm_response(now, sequence),
            // A confirm is the only thing from a master that may have the unsolicited bit.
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
        self.count_request(function, incoming.received);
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
        match fallback {
            Some(Recalled::Response(response)) => self.repeats.answer(now, source, Some(response)),
            Some(Recalled::Silence) => self.repeats.answer(now, source, None),
            None => {}
        }
    }

    fn count_request(&self, function: Function, received: Now) {
        self.stats.requests.0[function.position()].increment();
        self.stats.last_request_time.set(received.wall.millis());
        self.stats.last_function.set(function.0.into());
    }

    /// A read is a repeat only while its response awaits a confirm, since that confirm must mean
    /// the same events whichever copy the master saw.
    fn recall(&mut self, incoming: &Incoming, function: Function) -> Option<Recalled> {
        if function == Function::READ && self.unconfirmed.is_none() {
            return None;
        }
        let window = *self.terms.settings.controls.repeat_window;
        let recalled = self.repeats.recall(incoming, window)?;
        match recalled {
            Recalled::Silence if function == Function::READ => None,
            _ => Some(recalled),
        }
    }

    fn repeat(&mut self, now: Now, function: Function, recalled: Recalled) {
        tracing::debug!(%function, "a repeat, answered from memory");
        if function != Function::READ {
            self.stats.repeats.increment();
            self.pending.repeated = Some(function);
        }
        let Recalled::Response(response) = recalled else {
            return;
        };
        self.send(now, &response, true);
        if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.sent = now.mono;
        }
    }

    /// Submits the request's job. For an operate, returns what a repeat is to get if the answer is
    /// lost.
    fn start(&mut self, now: Now, incoming: &Incoming, request: &Fragment<'_>) -> Option<Recalled> {
        let function = request.function;
        let needs_response = matches!(
            function,
            Function::READ | Function::SELECT | Function::OPERATE | Function::DELAY_MEASURE
        );
        // A broadcast is never answered, and these are of no use without their response.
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
        let acted = match parsed {
            Ok((parsed, errors)) => {
                reply.errors = errors;
                self.act(now, incoming, request, parsed, &mut reply)
            }
            Err(errors) => Err(errors),
        };
        let work = match acted {
            Ok(work) => work,
            // A refusal is a response with no objects.
            Err(errors) => {
                reply.fragment.truncate(RESPONSE_HEADER);
                reply.errors = errors;
                Work::Nothing
            }
        };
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

    /// If the host dies while a control is under way, nobody knows whether it acted, and `timeout`
    /// says just that.
    fn fallback(&self, function: Function, reply: &Reply) -> Option<Recalled> {
        if function == Function::SELECT {
            return None;
        }
        let echo = reply.echo.as_ref()?;
        if reply.is_silent {
            return Some(Recalled::Silence);
        }
        let mut response = reply.fragment.clone();
        echo.put_statuses(&mut response, std::iter::repeat(Status::TIMEOUT));
        self.seal(&mut response, AppControl::single(reply.sequence), Iin::NONE);
        Some(Recalled::Response(response))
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
            let object = time_object(self.shown_clock().apply(Stamp::host(now)));
            read.parts.push(Part::Encoded(object));
        }
        if let Some((start, stop)) = read.indications {
            let iin = self.own_iin() | Iin(self.stats.events_iin.get() as u16);
            let object = indications_object(iin, start, stop);
            read.parts.push(Part::Encoded(object));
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
        let query = EventQuery {
            fetch,
            reads_class_0: read.class_0,
            ..EventQuery::default()
        };
        self.submit(purpose, work, query);
    }

    pub(super) fn fetch(&self, selectors: Vec<Selector>) -> Fetch {
        let limit = self.terms.settings.application.max_response.0;
        Fetch {
            selectors,
            limit,
            cut: None,
            clock: self.shown_clock(),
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
                let controls = self.start_controls(incoming, request, controls, reply)?;
                return Ok(Work::Controls(controls));
            }
            Request::Write(writes) => self.write(incoming.received, writes)?,
            Request::AssignClass(assignments) => Some(Action::AssignClass(assignments)),
            Request::Unsolicited(classes) => {
                let allowed = classes & self.terms.settings.unsolicited.allowed();
                if function == Function::ENABLE_UNSOLICITED {
                    self.unsolicited.enable(allowed);
                } else {
                    self.unsolicited.disable(allowed);
                }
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
                // The master takes this from the round trip, so the pause before a reply counts.
                let turnaround = self.wire.as_ref().and_then(|wire| wire.turnaround);
                let held = now.mono - received.mono;
                put_delay(
                    &mut reply.fragment,
                    held.max(turnaround.unwrap_or_default()),
                );
                None
            }
            // A restart's response says how long the outstation will be silent.
            _ => {
                let cold = function == Function::COLD_RESTART;
                put_delay(&mut reply.fragment, self.terms.settings.restart.delay(cold));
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

    fn write(&mut self, received: Now, mut writes: WriteRequest) -> Result<Option<Action>, Iin> {
        if self.terms.read_only && !writes.points.is_empty() {
            return Err(Iin::NO_FUNCTION);
        }
        if let Some(written) = writes.time {
            let (time, then) = match written {
                WrittenTime::OnArrival(time) => (time, received),
                WrittenTime::WhenRecorded(time) => {
                    // Each "record current time" serves one write.
                    let recorded = self.clock.recorded.take().ok_or(Iin::PARAMETER_ERROR)?;
                    (time, recorded)
                }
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
