//! Turns each request into a job: repeats, deferral, selects, and what the session does itself.

use std::time::{Duration, Instant};

use super::responses::{Purpose, Reply, Rest};
use super::{Incoming, Session};
use crate::outstation::events::{Fetch, Selector};
use crate::outstation::job::{Action, ControlRequest, EventQuery, Freeze};
use crate::outstation::points::Part;
use crate::outstation::request::{self, Read, Request, Writes};
use crate::protocol::app::{
    Control, Fragment, Function, Iin, Qualifier, RESPONSE_HEADER, Sequence, Status, put_count_header, put_range_header,
};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Address;
use crate::protocol::time::Now;

/// Kept so that a repeat gets the same response and does not act again.
pub(super) struct LastRequest {
    bytes: Vec<u8>,
    broadcast: bool,
    pub response: Option<Vec<u8>>,
}

impl LastRequest {
    pub fn is_read(&self) -> bool {
        self.bytes.get(1) == Some(&Function::READ.0)
    }

    pub fn objects(&self) -> &[u8] {
        self.bytes.get(2..).unwrap_or_default()
    }
}

/// A select that succeeded, and the operate that may follow it.
pub(super) struct Selected {
    pub sequence: Sequence,
    pub objects: Vec<u8>,
    pub expires: Instant,
}

impl Session {
    pub(super) fn serve(&mut self, now: Now, incoming: Incoming) {
        let whole =
            |request: &Fragment<'_>| request.control.first && request.control.last && !request.function.is_response();
        let Some(request) = Fragment::parse(&incoming.bytes).filter(whole) else {
            return self.discard(DropReason::BadFragment);
        };
        let (function, is_broadcast) = (request.function, incoming.broadcast.is_some());
        match function {
            Function::CONFIRM if is_broadcast => return self.discard(DropReason::BadBroadcast),
            Function::CONFIRM if request.control.unsolicited => {
                return self.confirm_unsolicited(now, request.control.sequence);
            }
            Function::CONFIRM => return self.confirm_response(now, request.control.sequence),
            _ if request.control.unsolicited => return self.discard(DropReason::BadFragment),
            Function::READ if self.unsolicited.defers_reads() && !is_broadcast => {
                (self.selected, self.last, self.deferred) = (None, None, Some(incoming));
                return;
            }
            _ => self.deferred = None,
        }
        self.stats.requests.0[function.position()].increment();
        self.stats.last_request_time.set(incoming.received.wall.millis());
        self.stats.last_function.set(function.0.into());
        if self.repeat(now, &incoming, function) {
            return;
        }
        self.unconfirmed = None;
        if is_broadcast && self.broadcast != Some(Address::BROADCAST_CONFIRMED) {
            self.broadcast = incoming.broadcast;
        }
        self.start(now, &incoming, &request);
        self.last = Some(LastRequest { bytes: incoming.bytes, broadcast: is_broadcast, response: None });
    }

    /// Answers a repeat from memory. A read is one only while its response awaits a confirm, since that confirm
    /// must mean the same events whichever copy the master saw.
    fn repeat(&mut self, now: Now, incoming: &Incoming, function: Function) -> bool {
        let same =
            |last: &&mut LastRequest| last.bytes == incoming.bytes && last.broadcast == incoming.broadcast.is_some();
        let Some(last) = self.last.as_mut().filter(same) else { return false };
        if function == Function::READ && (self.unconfirmed.is_none() || last.response.is_none()) {
            return false;
        }
        if let Some(response) = last.response.clone() {
            self.send(now, &response, true);
            self.unconfirmed.iter_mut().for_each(|unconfirmed| unconfirmed.sent = now.mono);
        }
        true
    }

    fn start(&mut self, now: Now, incoming: &Incoming, request: &Fragment<'_>) {
        let (function, selected) = (request.function, self.selected.take());
        let needs_response =
            matches!(function, Function::READ | Function::SELECT | Function::OPERATE | Function::DELAY_MEASURE);
        if incoming.broadcast.is_some() && needs_response {
            return self.discard(DropReason::BadBroadcast);
        }
        let mut reply = Reply {
            sequence: request.control.sequence,
            fragment: Vec::new(),
            errors: Iin::NONE,
            silent: function.is_no_ack() || incoming.broadcast.is_some(),
            received: incoming.received.mono,
            status_offsets: Vec::new(),
            is_select: function == Function::SELECT,
        };
        let action = match request::parse(request, &self.settings, &self.table) {
            Ok((Request::Read(read), errors)) => return self.start_read(now, read, errors, &reply),
            Ok((parsed, errors)) => {
                (reply.fragment, reply.errors) = (vec![0; RESPONSE_HEADER], errors);
                self.act(now, incoming.received, request, parsed, selected, &mut reply)
            }
            Err(errors) => Err(errors),
        };
        let action = action.unwrap_or_else(|errors| {
            (reply.fragment, reply.errors) = (vec![0; RESPONSE_HEADER], errors);
            Action::Nothing
        });
        let query = EventQuery { in_flight: self.unsolicited.in_flight(), ..EventQuery::default() };
        self.submit(Purpose::Reply(reply), action, query);
    }

    fn start_read(&mut self, now: Now, mut read: Read, errors: Iin, reply: &Reply) {
        self.unsolicited.yield_to_read();
        if read.time {
            let mut object = Vec::new();
            put_count_header(&mut object, 50, 1, Qualifier::Count8, 1);
            object.extend_from_slice(&self.clock.read(now).octets());
            read.parts.push(Part::Encoded(object));
        }
        if let Some((start, stop)) = read.indications {
            let (mut object, count) = (Vec::new(), usize::from(stop - start) + 1);
            put_range_header(&mut object, 80, 1, Qualifier::Range8, start, stop);
            let bits =
                u32::from((self.own_iin() | Iin(self.stats.events_iin.get() as u16)).0 >> start) & ((1 << count) - 1);
            object.extend_from_slice(&bits.to_le_bytes()[..count.div_ceil(8)]);
            read.parts.push(Part::Encoded(object));
        }
        let action = if read.parts.is_empty() { Action::Nothing } else { Action::Read(read.parts) };
        let fetch = (!read.events.is_empty()).then(|| self.fetch(read.events));
        let rest = Rest { snapshot: None, errors };
        let purpose = Purpose::Read { sequence: reply.sequence, received: Some(reply.received), rest };
        self.submit(purpose, action, EventQuery { fetch, ..EventQuery::default() });
    }

    pub(super) fn fetch(&self, selectors: Vec<Selector>) -> Fetch {
        let limit = self.settings.application.max_response.0;
        Fetch { selectors, limit, cut: None, clock: self.clock.shift, synchronised: self.clock.is_synchronised() }
    }

    /// Does the session's own share of a request other than a read, and returns the points' share.
    fn act(
        &mut self,
        now: Now,
        received: Now,
        request: &Fragment<'_>,
        parsed: Request,
        selected: Option<Selected>,
        reply: &mut Reply,
    ) -> Result<Action, Iin> {
        let function = request.function;
        let action = match parsed {
            Request::Read(_) => Action::Nothing,
            Request::Controls(controls) => return self.controls(received, request, controls, selected, reply),
            Request::Write(writes) => self.write(received, writes)?,
            Request::AssignClass(assignments) => Action::AssignClass(assignments),
            Request::Unsolicited(classes) => {
                let allowed = classes & self.settings.unsolicited.allowed();
                self.unsolicited.set_enabled(allowed, function == Function::ENABLE_UNSOLICITED);
                Action::Nothing
            }
            Request::Freeze { counters, at } => {
                let schedule = at.map(|(time, interval)| {
                    self.clock.next_occurrence(now, time, interval).zip(Some(interval)).ok_or(Iin::PARAMETER_ERROR)
                });
                let clear = matches!(function, Function::FREEZE_CLEAR | Function::FREEZE_CLEAR_NO_ACK);
                Action::Freeze(Freeze { counters, clear, schedule: schedule.transpose()? })
            }
            Request::Bare if function == Function::RECORD_CURRENT_TIME => {
                self.clock.recorded = Some(received);
                Action::Nothing
            }
            Request::Bare if function == Function::DELAY_MEASURE => {
                let turnaround = self.wire.as_ref().and_then(|wire| wire.turnaround).unwrap_or_default();
                put_delay(&mut reply.fragment, (now.mono - received.mono).max(turnaround));
                Action::Nothing
            }
            Request::Bare => {
                let (cold, restart) = (function == Function::COLD_RESTART, &self.settings.restart);
                put_delay(&mut reply.fragment, if cold { *restart.cold_delay } else { *restart.warm_delay });
                Action::Restart { cold }
            }
        };
        // Whatever reaches the points changes what the other masters see.
        if self.parties.read_only && !matches!(action, Action::Nothing) { Err(Iin::NO_FUNCTION) } else { Ok(action) }
    }

    fn write(&mut self, received: Now, writes: Writes) -> Result<Action, Iin> {
        if self.parties.read_only && !writes.points.is_empty() {
            return Err(Iin::NO_FUNCTION);
        }
        if let Some((time, is_recorded)) = writes.time {
            let host = if is_recorded { self.clock.recorded.take().ok_or(Iin::PARAMETER_ERROR)? } else { received };
            self.clock.handle_write(received.mono, time, host);
        }
        if writes.clear_need_time {
            self.clock.stop_asking(received.mono);
        }
        self.restarted &= !writes.clear_restart;
        Ok(if writes.points.is_empty() { Action::Nothing } else { Action::Write(writes.points) })
    }

    fn controls(
        &self,
        received: Now,
        request: &Fragment<'_>,
        controls: Vec<(Control, usize)>,
        selected: Option<Selected>,
        reply: &mut Reply,
    ) -> Result<Action, Iin> {
        reply.fragment.extend_from_slice(request.objects);
        // A control whose status could not be told does not act.
        if reply.fragment.len() > self.settings.application.max_response.0 && !reply.silent {
            return Err(Iin::PARAMETER_ERROR);
        }
        let matching =
            selected.filter(|s| s.sequence.next() == request.control.sequence && s.objects == request.objects);
        let refusal = match matching {
            _ if self.parties.read_only => Some(Status::NOT_AUTHORIZED),
            _ if request.function != Function::OPERATE => None,
            None => Some(Status::NO_SELECT),
            Some(select) => (received.mono > select.expires).then_some(Status::TIMEOUT),
        };
        reply.status_offsets = controls.iter().map(|(_, offset)| RESPONSE_HEADER + offset).collect();
        Ok(Action::Controls(ControlRequest {
            function: request.function,
            master: self.parties.master.unwrap_or(Address::SELF),
            controls: controls.into_iter().map(|(control, _)| control).collect(),
            refusal,
            received: received.mono,
        }))
    }
}

/// A time delay object: in milliseconds where they fit, otherwise in seconds, rounded up.
fn put_delay(out: &mut Vec<u8>, delay: Duration) {
    let coarse = || (1, u16::try_from(delay.as_millis().div_ceil(1000)).unwrap_or(u16::MAX));
    let (number, value) = u16::try_from(delay.as_millis()).map_or_else(|_| coarse(), |millis| (2, millis));
    put_count_header(out, 52, number, Qualifier::Count8, 1);
    out.extend_from_slice(&value.to_le_bytes());
}
