//! What follows from the end of a call, or of the wire under it.

use std::time::Duration;

use super::{Cause, Errand, ModbusPoller, ModbusWire, Usage};
use crate::modbus::OwedWrite;
use crate::protocol::app::Status;
use crate::sources::modbus::client::{Ending, Transaction};
use crate::sources::modbus::ledger::Intent;
use crate::sources::modbus::request::{Fault, ModbusRequest};
use crate::sources::modbus::settling::REREAD_PAUSE;
use crate::sources::modbus::unit::{Addressee, Unit};
use crate::sources::{LineIo, LineOutput};

/// A close that comes this soon after a reply is part of it.
const HANG_UP: Duration = Duration::from_millis(50);
/// Before a wire that has failed is opened again.
const REOPEN_PAUSE: Duration = Duration::from_millis(250);

impl ModbusPoller {
    pub(super) fn handle_ending(
        &mut self,
        io: &mut LineIo,
        errand: Errand,
        call: Transaction,
        ending: Ending,
    ) {
        self.ready_at = self
            .ready_at
            .max(Some(io.now.mono + self.manners.request_delay));
        if let (Ending::Reply(_), ModbusWire::Open(usage)) = (&ending, &mut self.wire) {
            *usage = Usage::Answered(io.now.mono);
        }
        if let Some(position) = self.position(errand.addressee) {
            let unit = &mut self.units[position];
            let bad_replies = std::mem::take(&mut self.client.bad_replies);
            unit.feed.stats().bad_replies.add(bad_replies);
            unit.was_cut_short = false;
            if self.client.echo.is_seen() {
                unit.feed
                    .note("the line echoes what is sent; set `echo: true`");
            }
            if matches!(ending, Ending::Reply(_)) && self.client.echo.is_missing() {
                unit.feed
                    .note("the line does not echo, so writes will time out; remove `echo: true`");
            }
        }
        let wanted = (call.intent == Intent::Wanted).then_some(&call.request);
        match (ending, wanted) {
            (ending, Some(write)) if write.is_write() => {
                self.finish_write(io, &errand, write, ending)
            }
            (Ending::Failed(fault), wanted) => self.fail_errand(io, &errand, &fault, wanted),
            (Ending::Reply(reply), Some(read)) => self.finish_read(io, &errand, read, &reply),
            (Ending::Reply(_) | Ending::TryAgain, _) => self.count_detour(io, &errand),
        }
        if self.client.is_out_of_step() {
            self.close(io, LineOutput::Close);
        }
    }

    pub(super) fn lose_wire(&mut self, io: &mut LineIo, cause: &str) {
        let was = std::mem::replace(&mut self.wire, ModbusWire::Closed);
        self.blocked_since = None;
        // Many devices close a connection that is idle, or after each reply. One that has served is
        // no failure, though a request may have been on its way.
        let mut has_served = false;
        if let ModbusWire::Open(Usage::Answered(answered)) = was {
            has_served = true;
            self.hangs_up |= io.now.mono - answered < HANG_UP;
        }
        let fault = || Fault::Link(cause.into());
        if let Some(errand) = self.errand.take() {
            // A reply that came whole just before the end still counts.
            if let Some((call, mut ending)) = self.client.finish(fault()) {
                match ending {
                    Ending::Failed(_) if has_served && !call.request.is_write() => {
                        ending = Ending::TryAgain
                    }
                    Ending::Reply(_) | Ending::TryAgain => {
                        has_served = true;
                        self.hangs_up = true;
                    }
                    Ending::Failed(_) => {}
                }
                self.handle_ending(io, errand, call, ending);
            }
        } else if matches!(was, ModbusWire::Opening | ModbusWire::Open(Usage::Unused)) {
            for unit in &mut self.units {
                unit.handle_fault(io, &fault(), None, false);
            }
            while let Some((_, owed)) = self.pulses.due(io.now.mono, true) {
                self.pulses
                    .postpone(io.now.mono, &owed, &cause, Duration::ZERO);
            }
        }
        if has_served {
            return;
        }
        self.ready_at = self.ready_at.max(Some(io.now.mono + REOPEN_PAUSE));
        if was != ModbusWire::Opening {
            io.push(LineOutput::MoveOn);
        }
    }

    /// A read has failed. `read` is the one that the errand wanted, unless a detour failed first.
    pub(super) fn fail_errand(
        &mut self,
        io: &mut LineIo,
        errand: &Errand,
        fault: &Fault,
        read: Option<&ModbusRequest>,
    ) {
        if let Cause::Pulse(owed) = &errand.cause {
            self.postpone_pulse(io, errand.addressee, owed, fault);
        } else if let Some(position) = self.position(errand.addressee) {
            self.handle_fault(
                io,
                position,
                fault,
                read.filter(|_| errand.cause == Cause::Round),
            );
        }
    }

    pub(super) fn handle_fault(
        &mut self,
        io: &mut LineIo,
        position: usize,
        fault: &Fault,
        read: Option<&ModbusRequest>,
    ) {
        let is_shared = self.units.len() > 1;
        let is_units = self.units[position].handle_fault(io, fault, read, is_shared);
        // Over a network, silence from every unit may be a connection that died without a word, or
        // an address that accepts and has nothing behind it. Another is tried before the last retry.
        let may_be_the_wires = match fault {
            Fault::Timeout => self.dial.serial().is_none(),
            Fault::Unreachable(_) | Fault::BadReply | Fault::BadCrc | Fault::OtherUnit(_) => {
                self.dial.has_fallback()
            }
            Fault::Refused(_) | Fault::Link(_) => false,
        };
        let is_suspect = self.units.iter().all(Unit::is_on_last_try)
            || io.has_caller && self.units.iter().all(Unit::is_failing);
        if is_units && may_be_the_wires && is_suspect {
            self.close(io, LineOutput::MoveOn);
        }
    }

    fn finish_read(
        &mut self,
        io: &mut LineIo,
        errand: &Errand,
        read: &ModbusRequest,
        reply: &[u8],
    ) {
        match (&errand.cause, read.decode(reply)) {
            (Cause::Round, _) => self.finish_block(io, errand, read, reply),
            (_, Ok(words)) => self.take_present(io, errand, words),
            (Cause::Pulse(owed), Err(fault)) => {
                self.postpone_pulse(io, errand.addressee, owed, &fault);
            }
            // The write was never sent, so it cannot have acted.
            (Cause::Order(_), Err(fault)) => match fault.status() {
                Status::TIMEOUT => self.finish_step(io, Status::DOWNSTREAM_FAIL),
                refusal => self.finish_step(io, refusal),
            },
        }
    }

    /// Takes the registers that were read for the write of one bit, or has them read again.
    fn take_present(&mut self, io: &LineIo, errand: &Errand, words: Vec<u16>) {
        let now = io.now.mono;
        let unit = errand.addressee.unit;
        let is_stale = |write| self.settling.is_stale(now, unit, write, &words);
        if errand.cause.write().is_some_and(is_stale) {
            self.ready_at = self.ready_at.max(Some(now + REREAD_PAUSE));
        } else {
            self.present = Some((errand.cause.clone(), words));
        }
    }

    fn finish_block(
        &mut self,
        io: &mut LineIo,
        errand: &Errand,
        read: &ModbusRequest,
        reply: &[u8],
    ) {
        let Some(position) = self.position(errand.addressee) else {
            return;
        };
        let unit = &mut self.units[position];
        match unit.handle_reply(io, read, reply) {
            Err(fault) => self.handle_fault(io, position, &fault, Some(read)),
            Ok(()) if unit.next_read().is_none() => unit.finish_round(io),
            Ok(()) => {}
        }
    }

    fn finish_write(
        &mut self,
        io: &mut LineIo,
        errand: &Errand,
        request: &ModbusRequest,
        ending: Ending,
    ) {
        let result = match ending {
            Ending::Reply(reply) => request.decode(&reply),
            // A control is never sent again.
            Ending::TryAgain => Err(Fault::BadReply),
            Ending::Failed(fault) => Err(fault),
        };
        if let (Some(write), Ok(_)) = (errand.cause.write(), &result) {
            self.settling.add(io.now.mono, errand.addressee.unit, write);
        }
        match (&errand.cause, &result) {
            (Cause::Pulse(owed), Ok(_)) => self.pulses.finish(io, owed),
            (Cause::Pulse(owed), Err(fault)) => {
                self.postpone_pulse(io, errand.addressee, owed, fault)
            }
            (_, Ok(_)) => self.finish_step(io, Status::SUCCESS),
            (_, Err(fault)) => self.finish_step(io, fault.status()),
        }
        if let Some((position, write)) = self.position(errand.addressee).zip(errand.cause.write()) {
            let unit = &mut self.units[position];
            // A unit that is down keeps its rest, unless it has just shown that it is back.
            if result.is_ok() || !unit.feed.is_down() {
                unit.read_back(io.now.mono, write);
            }
        }
    }

    fn postpone_pulse(
        &mut self,
        io: &LineIo,
        addressee: Addressee,
        owed: &OwedWrite,
        fault: &Fault,
    ) {
        let is_costly = fault.is_silence() && self.units.len() > 1;
        let rest = if is_costly {
            addressee.rest()
        } else {
            Duration::ZERO
        };
        self.pulses.postpone(io.now.mono, owed, fault, rest);
        self.has_pulse_failed = true;
        let Some(position) = self.position(addressee) else {
            return;
        };
        // Only a poll says whether the unit and its connection are alive.
        let unit = &mut self.units[position];
        if !unit.feed.is_down() {
            let cause = format!("a pulse could not be ended: {fault}");
            unit.feed.mark_missed(io, &cause);
            unit.read_back(io.now.mono, &owed.write);
        }
    }

    fn count_detour(&mut self, io: &mut LineIo, errand: &Errand) {
        match (&errand.cause, self.position(errand.addressee)) {
            (Cause::Round, Some(position)) => {
                if let Err(fault) = self.units[position].count_detour() {
                    self.handle_fault(io, position, &fault, None);
                }
            }
            (Cause::Pulse(owed), _) => self.pulses.count_detour(io.now.mono, owed),
            // An order's detours are bounded by its time.
            _ => {}
        }
    }
}
