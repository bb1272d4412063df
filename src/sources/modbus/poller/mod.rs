//! The turns of a Modbus line: the ends of pulses first, then controls, and then the unit whose poll
//! is most overdue.

mod controls;
mod endings;

use std::io;
use std::time::{Duration, Instant};

use super::ModbusDevice;
use super::client::{Client, Transaction};
use super::ledger::{Detour, Intent};
use super::orders::OrderWrites;
use super::pulses::Pulses;
use super::request::{Fault, ModbusRequest};
use super::settling::Settling;
use super::unit::{Addressee, Unit};
use crate::master::{OrderQueue, QueuedOrder, Safekeeping};
use crate::modbus::{OwedWrite, Write};
use crate::protocol::time::earliest;
use crate::sources::{Device, Dispatch, Feed, FeedSetup, LineIo, LineOutput, Manners, Poller};
use crate::wires::Dial;

#[derive(Clone, Copy, PartialEq, Eq)]
enum ModbusWire {
    /// It is opened when there is something to send, so a device may close it when idle.
    Closed,
    Opening,
    Open(Usage),
}

/// How far a connection has got.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Usage {
    Unused,
    Asked,
    /// With the time of the latest reply.
    Answered(Instant),
}

/// Whom a call serves.
#[derive(Clone)]
struct Errand {
    addressee: Addressee,
    cause: Cause,
}

#[derive(Clone, PartialEq)]
enum Cause {
    Round,
    /// The next control of the order that has the line.
    Order(Write),
    Pulse(OwedWrite),
}

impl Cause {
    fn write(&self) -> Option<&Write> {
        match self {
            Self::Round => None,
            Self::Order(write) | Self::Pulse(OwedWrite { write, .. }) => Some(write),
        }
    }
}

pub(super) struct ModbusPoller {
    dial: Dial,
    manners: Manners,
    wire: ModbusWire,
    /// The device has closed a connection as soon as it had answered.
    hangs_up: bool,
    client: Client,
    units: Vec<Unit>,
    next_id: u64,
    /// Those with a pulse, until its end has been recorded as owed.
    unrecorded: OrderQueue<OrderWrites>,
    orders: OrderQueue<OrderWrites>,
    /// The order that has the line.
    order: Option<QueuedOrder<OrderWrites>>,
    pulses: Pulses,
    /// The latest request was for a pulse, and failed.
    has_pulse_failed: bool,
    /// The registers that have just been read for this write of one bit.
    present: Option<(Cause, Vec<u16>)>,
    settling: Settling,
    errand: Option<Errand>,
    /// The wire is not opened, and no request is sent, before this.
    ready_at: Option<Instant>,
    /// Since when a request has waited for the line to fall silent.
    blocked_since: Option<Instant>,
}

impl ModbusPoller {
    pub fn new(device: &ModbusDevice) -> Self {
        Self {
            dial: device.dial.clone(),
            manners: Manners::default(),
            wire: ModbusWire::Closed,
            client: Client::new(device.rtu, device.dial.serial().cloned()),
            units: Vec::new(),
            next_id: 0,
            unrecorded: OrderQueue::default(),
            orders: OrderQueue::default(),
            order: None,
            pulses: Pulses::default(),
            has_pulse_failed: false,
            hangs_up: false,
            present: None,
            settling: Settling::default(),
            errand: None,
            ready_at: None,
            blocked_since: None,
        }
    }

    fn position(&self, addressee: Addressee) -> Option<usize> {
        self.units
            .iter()
            .position(|unit| unit.addressee().id == addressee.id)
    }

    fn named(&self, source: &str) -> Option<usize> {
        self.units
            .iter()
            .position(|unit| &*unit.feed.source().name == source)
    }

    fn close(&mut self, io: &mut LineIo, how: LineOutput) {
        if self.wire != ModbusWire::Closed {
            self.wire = ModbusWire::Closed;
            self.blocked_since = None;
            io.push(how);
        }
    }

    /// When the unanswered read of one unit must give way to another's control, or its pulse.
    fn cut_at(&self) -> Option<Instant> {
        let silent = self.client.silent_unit()?;
        let errand = self
            .errand
            .as_ref()
            .filter(|errand| errand.cause == Cause::Round)?;
        let waiting = self
            .orders
            .first()
            .filter(|waiting| waiting.target.addressee.unit != silent);
        // A pulse that is a little long does less harm than a read that is given up needlessly.
        let is_failing = self
            .position(errand.addressee)
            .is_none_or(|at| self.units[at].is_failing());
        earliest([
            waiting.map(|waiting| waiting.order.send_by),
            self.pulses.neighbours_end(silent).filter(|_| is_failing),
        ])
    }

    fn cut_short(&mut self, io: &mut LineIo) {
        self.client.abandon();
        let errand = self.errand.take();
        let Some(position) = errand.and_then(|errand| self.position(errand.addressee)) else {
            return;
        };
        let unit = &mut self.units[position];
        // A unit is not taken for dead before its time is up. But a stream of controls must not
        // hide its death.
        if unit.feed.is_down() || unit.was_cut_short {
            self.handle_fault(io, position, &Fault::Timeout, None);
        } else {
            tracing::debug!(
                unit = unit.device.unit,
                "gave up a read for a neighbour's control"
            );
            unit.was_cut_short = true;
        }
    }

    /// What the line is to do next, if anything is due.
    fn next_errand(&mut self, io: &mut LineIo) -> Option<Errand> {
        let now = io.now.mono;
        let of_pulse = |(addressee, owed)| Errand {
            addressee,
            cause: Cause::Pulse(owed),
        };
        // Pulses that cannot be ended take turns with the rest, or they would have the whole line.
        if let Some(pulse) = self.pulses.due(now, !self.has_pulse_failed) {
            return Some(of_pulse(pulse));
        }
        if let Some((addressee, write)) = self.next_write(io) {
            return Some(Errand {
                addressee,
                cause: Cause::Order(write),
            });
        }
        let unit = self.units.iter_mut().min_by_key(|unit| unit.turn_at());
        if let Some(unit) = unit.filter(|unit| unit.turn_at() <= now) {
            unit.take_turn(now);
            self.present = None;
            return Some(Errand {
                addressee: unit.addressee(),
                cause: Cause::Round,
            });
        }
        self.pulses.due(now, true).map(of_pulse)
    }

    /// Sends the next request, if there is one and the line is ready for it.
    fn advance(&mut self, io: &mut LineIo) {
        while self.errand.is_none() {
            let Some(errand) = self.next_errand(io) else {
                self.blocked_since = None;
                self.present = None;
                return;
            };
            if self.client.is_out_of_step() && self.wire != ModbusWire::Opening {
                self.close(io, LineOutput::Close);
            }
            if self.ready_at.is_some_and(|ready_at| io.now.mono < ready_at) {
                return;
            }
            if !matches!(self.wire, ModbusWire::Open(_)) {
                self.open(io, errand.addressee);
                return;
            }
            let Some(request) = self.request_for(io, &errand) else {
                continue;
            };
            // A write that crosses the close could not be sent again.
            if request.is_write()
                && self.hangs_up
                && matches!(self.wire, ModbusWire::Open(Usage::Answered(_)))
            {
                self.close(io, LineOutput::Close);
                continue;
            }
            if self
                .client
                .ready_at()
                .is_some_and(|ready_at| io.now.mono < ready_at)
            {
                self.wait_for_silence(io, &errand);
                return;
            }
            self.blocked_since = None;
            self.send(io, errand, request);
        }
    }

    /// `None` for a round that has nothing to read, which ends.
    fn request_for(&mut self, io: &mut LineIo, errand: &Errand) -> Option<ModbusRequest> {
        let Some(write) = errand.cause.write() else {
            let position = self.position(errand.addressee)?;
            let read = self.units[position].next_read();
            if read.is_none() {
                self.units[position].finish_round(io);
            }
            return read;
        };
        let present = self
            .present
            .as_ref()
            .filter(|(cause, _)| *cause == errand.cause);
        let words = match (&write.mask, present) {
            (None, _) => write.words.clone(),
            (Some(_), Some((_, present))) => write.merged(present),
            // The other bits are written back as they are now, not as the last poll found them.
            (Some(mask), None) => {
                return Some(ModbusRequest::Read {
                    area: write.area,
                    start: write.address,
                    count: mask.len() as u16,
                });
            }
        };
        Some(ModbusRequest::Write {
            area: write.area,
            address: write.address,
            is_multiple: errand.addressee.writes_multiple || words.len() > 1,
            words,
        })
    }

    fn open(&mut self, io: &mut LineIo, addressee: Addressee) {
        if self.wire == ModbusWire::Closed {
            self.wire = ModbusWire::Opening;
            let timeouts = self.units.iter().map(|unit| unit.device.timeout);
            io.push(LineOutput::Open(
                timeouts.fold(addressee.timeout, Duration::max),
            ));
        }
    }

    /// A line that never falls silent can carry no request, and must not leave old values standing.
    fn wait_for_silence(&mut self, io: &mut LineIo, errand: &Errand) {
        let since = *self.blocked_since.get_or_insert(io.now.mono);
        let patience = errand.addressee.timeout.max(Duration::from_secs(1));
        if io.now.mono - since > patience {
            self.blocked_since = Some(io.now.mono);
            let fault = Fault::Link("the line never falls silent".into());
            self.fail_errand(io, errand, &fault, None);
        }
    }

    /// Sends a request, or else the detour that must go before it.
    fn send(&mut self, io: &mut LineIo, errand: Errand, wanted: ModbusRequest) {
        let Addressee { unit, timeout, .. } = errand.addressee;
        let (request, intent) = self
            .detour(&errand, &wanted)
            .unwrap_or((wanted, Intent::Wanted));
        if request.is_write() {
            if matches!(errand.cause, Cause::Order(_)) && !self.clear_write() {
                return;
            }
            self.present = None;
        }
        if self.wire == ModbusWire::Open(Usage::Unused) {
            self.wire = ModbusWire::Open(Usage::Asked);
        }
        self.has_pulse_failed &= matches!(errand.cause, Cause::Pulse(_));
        self.errand = Some(errand);
        let call = Transaction {
            unit,
            request,
            intent,
            timeout,
        };
        let frame = self.client.start(io.now.mono, call);
        io.push(LineOutput::Transmit(frame));
    }

    /// What must be asked first, if a late reply could be taken for the answer to `wanted`.
    fn detour(
        &mut self,
        errand: &Errand,
        wanted: &ModbusRequest,
    ) -> Option<(ModbusRequest, Intent)> {
        let address = errand.addressee.unit;
        // Only a read can show whether the wire echoes, and an echo would pass for a write's reply.
        let needs_read = wanted.is_write() && !self.client.echo.has_been_tested();
        let namesakes = || self.units.iter().filter(|unit| unit.device.unit == address);
        let ledger = self
            .client
            .ledger(address, namesakes().flat_map(Unit::reads))?;
        // A late reply to the same read would do for a poll, but its bits must not be written back.
        let needs_own_reply =
            errand.cause != Cause::Round && !wanted.is_write() && ledger.is_owed(wanted);
        match ledger
            .detour(wanted)
            .or((needs_own_reply || needs_read).then_some(Detour::Fence))?
        {
            Detour::Repeat(read) => Some((read, Intent::Repeat)),
            Detour::Fence => {
                let is_fit = |fence: &ModbusRequest| {
                    fence.shape() != wanted.shape() && ledger.can_fence_with(fence)
                };
                let fence = namesakes().flat_map(Unit::fences).find(is_fit);
                Some((
                    fence.unwrap_or_else(|| ledger.last_resort(wanted)),
                    Intent::Fence,
                ))
            }
        }
    }
}

impl Poller for ModbusPoller {
    fn configure(&mut self, io: &mut LineIo, feeds: Vec<FeedSetup>) {
        // The last pulses of a line that is stopping are written in the same manner.
        if !feeds.is_empty() {
            self.manners = Manners::of_line(feeds.iter().map(|setup| &*setup.source));
            self.client.echo.is_declared = self.manners.echo;
        }
        let mut earlier = std::mem::take(&mut self.units);
        for setup in feeds {
            let Device::Modbus(device) = setup.source.device.clone() else {
                continue;
            };
            // Several sources may be one unit, each with a period of its own.
            let is_same = |unit: &Unit| {
                unit.feed.source().name == setup.source.name && unit.device.unit == device.unit
            };
            if let Some(position) = earlier.iter().position(is_same) {
                let mut unit = earlier.swap_remove(position);
                unit.rebind(io, device, setup);
                self.units.push(unit);
            } else {
                self.next_id += 1;
                self.units
                    .push(Unit::new(self.next_id, io.now.mono, device, setup));
            }
        }
        self.readdress_pulses(io);
    }

    fn feed(&self, source: &str) -> Option<&Feed> {
        Some(&self.units[self.named(source)?].feed)
    }

    fn poll_now(&mut self, io: &mut LineIo, source: &str) {
        if let Some(position) = self.named(source) {
            self.units[position].poll_soon(io.now.mono);
        }
    }

    fn handle_opened(&mut self, io: &mut LineIo) {
        self.wire = ModbusWire::Open(Usage::Unused);
        self.ready_at = Some(io.now.mono + self.manners.connect_delay);
        self.client.handle_opened(io.now.mono);
    }

    fn handle_called(&mut self, io: &mut LineIo) {
        for unit in self.units.iter_mut().filter(|unit| unit.is_failing()) {
            unit.poll_soon(io.now.mono);
        }
    }

    fn handle_closed(&mut self, io: &mut LineIo, cause: &io::Error) {
        self.lose_wire(io, &cause.to_string());
    }

    fn handle_bytes(&mut self, io: &mut LineIo, bytes: &[u8]) {
        self.client.handle_bytes(io.now.mono, bytes);
    }

    fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        self.take_order(io, dispatch);
    }

    fn handle_owed(&mut self, io: &mut LineIo, owed: OwedWrite) {
        self.adopt_pulse(io, owed);
    }

    fn handle_recorded(&mut self, io: &mut LineIo, order: u64, safekeeping: Safekeeping) {
        self.release_order(io, order, safekeeping);
    }

    fn handle_timeout(&mut self, io: &mut LineIo) {
        let ended = self.client.poll_ending(io.now.mono);
        if let Some((call, ending)) = ended
            && let Some(errand) = self.errand.take()
        {
            self.handle_ending(io, errand, call, ending);
        }
        if self.cut_at().is_some_and(|at| at <= io.now.mono) {
            self.cut_short(io);
        }
        self.drop_hopeless_orders(io);
        self.advance(io);
        self.drop_unsent_pulses(io);
        // A device that is off scan may have only this one connection to give its maker's tool.
        if self.units.is_empty() && self.is_idle() && self.errand.is_none() {
            self.close(io, LineOutput::Close);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let next_step = if self.errand.is_some() {
            earliest([self.client.deadline(), self.cut_at()])
        } else if self.wire == ModbusWire::Opening {
            // An order that has run out of time is answered once no pulse is ahead of it.
            self.order
                .as_ref()
                .map(|waiting| waiting.drop_at)
                .filter(|due| now < *due)
        } else if self.blocked_since.is_some() {
            self.client.ready_at()
        } else {
            let has_order = self.order.is_some() || self.orders.first().is_some();
            let rounds = self.units.iter().map(|unit| Some(unit.turn_at()));
            let due = earliest(rounds.chain([self.pulses.deadline(), has_order.then_some(now)]));
            due.map(|due| self.ready_at.map_or(due, |ready_at| ready_at.max(due)))
        };
        earliest([
            next_step,
            self.orders.deadline(),
            self.unrecorded.deadline(),
        ])
    }

    fn is_idle(&self) -> bool {
        self.order.is_none()
            && self.orders.first().is_none()
            && self.unrecorded.first().is_none()
            && self.pulses.is_empty()
    }
}
