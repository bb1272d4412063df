//! The turns of a Modbus line: controls first, and then the unit whose poll is most overdue.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::ModbusDevice;
use super::client::{Client, Ending, Transaction};
use super::ledger::{Detour, Intent};
use super::request::{Fault, ModbusRequest};
use super::unit::{self, Unit};
use crate::clearance::Fate;
use crate::master::{OrderQueue, QueuedOrder};
use crate::protocol::app::{Function, Status};
use crate::protocol::time::earliest;
use crate::sources::{Device, Dispatch, FeedSetup, LineIo, LineOutput, Poller};

/// An order's controls, each a write of its own.
struct OrderWrites {
    unit: u64,
    /// Those of the controls that are done.
    statuses: Vec<Status>,
    /// For each of the others, its write, or the status that it has without one.
    rest: VecDeque<Result<ModbusRequest, Status>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ModbusWire {
    /// It is opened when there is something to send, so a device may close it when idle.
    Closed,
    Opening,
    Open,
}

/// Whom the outstanding call serves.
#[derive(Clone, Copy)]
struct Errand {
    unit: u64,
    /// The present order, rather than the unit's round.
    is_for_order: bool,
}

pub(super) struct ModbusPoller {
    is_serial: bool,
    wire: ModbusWire,
    client: Client,
    units: Vec<Unit>,
    next_id: u64,
    orders: OrderQueue<OrderWrites>,
    /// The order that has the line.
    order: Option<QueuedOrder<OrderWrites>>,
    errand: Option<Errand>,
    /// Since when a request has waited for the line to fall silent.
    blocked_since: Option<Instant>,
}

impl ModbusPoller {
    pub fn new(device: &ModbusDevice) -> Self {
        Self {
            is_serial: device.dial.serial().is_some(),
            wire: ModbusWire::Closed,
            client: Client::new(device.rtu, device.dial.serial().cloned()),
            units: Vec::new(),
            next_id: 0,
            orders: OrderQueue::default(),
            order: None,
            errand: None,
            blocked_since: None,
        }
    }

    fn position(&self, id: u64) -> Option<usize> {
        self.units.iter().position(|unit| unit.id == id)
    }

    fn timeout(&self) -> Duration {
        self.units
            .iter()
            .map(|unit| unit.device.timeout)
            .max()
            .unwrap_or_default()
    }

    fn can_reach(&self, id: u64) -> bool {
        self.position(id)
            .is_some_and(|position| !self.units[position].feed.is_down())
    }

    fn handle_ending(
        &mut self,
        io: &mut LineIo,
        errand: Errand,
        call: Transaction,
        ending: Ending,
    ) {
        let position = self.position(errand.unit);
        if let Some(position) = position {
            let unit = &mut self.units[position];
            let bad_replies = std::mem::take(&mut self.client.bad_replies);
            unit.feed.stats().bad_replies.add(bad_replies);
            unit.was_cut_short = false;
        }
        if call.request.is_write() {
            self.finish_write(io, position, &call, ending);
            return;
        }
        let Some(position) = position else { return };
        let unit = &mut self.units[position];
        let result = match ending {
            Ending::Failed(fault) => Err(fault),
            Ending::Reply(reply) if call.intent == Intent::Wanted => {
                unit.handle_reply(&call.request, &reply)
            }
            // An order's detours are bounded by its time.
            Ending::Reply(_) | Ending::TryAgain if errand.is_for_order => Ok(()),
            Ending::Reply(_) | Ending::TryAgain => unit.count_detour(),
        };
        if let Err(fault) = result {
            self.fail(io, position, &fault);
        }
    }

    fn finish_write(
        &mut self,
        io: &mut LineIo,
        position: Option<usize>,
        call: &Transaction,
        ending: Ending,
    ) {
        let result = match ending {
            Ending::Reply(reply) => call.request.decode(&reply),
            // A write is never sent again.
            Ending::TryAgain => Err(Fault::BadReply),
            Ending::Failed(fault) => Err(fault),
        };
        let status = match result {
            Ok(_) => Status::SUCCESS,
            Err(fault) => fault.status(),
        };
        if let Some(order) = &mut self.order {
            order.target.statuses.push(status);
        }
        // The output's status is read back at once.
        if let Some(position) = position {
            self.units[position].poll_soon(io.now.mono);
        }
        if self.client.is_out_of_step() {
            self.close(io);
        }
    }

    fn fail(&mut self, io: &mut LineIo, position: usize, fault: &Fault) {
        let is_shared = self.units.len() > 1;
        self.units[position].fail(io, fault, is_shared);
        // Over a network, silence from every unit may be a connection that died without a word.
        let is_dead =
            matches!(fault, Fault::Timeout) && self.units.iter().all(|unit| unit.feed.is_down());
        if is_dead && !self.is_serial || self.client.is_out_of_step() {
            self.close(io);
        }
    }

    fn close(&mut self, io: &mut LineIo) {
        if self.wire == ModbusWire::Open {
            self.wire = ModbusWire::Closed;
            io.push(LineOutput::Close);
        }
    }

    /// When the unanswered read of one unit must give way to another's control.
    fn cut_at(&self) -> Option<Instant> {
        let silent = self
            .client
            .silent_unit()
            .filter(|_| self.errand.is_some_and(|errand| !errand.is_for_order))?;
        let waiting = self.orders.first()?;
        let is_neighbour = self.units[self.position(waiting.target.unit)?].device.unit != silent;
        is_neighbour.then_some(waiting.order.send_by)
    }

    fn cut_short(&mut self, io: &mut LineIo) {
        self.client.abandon();
        let errand = self.errand.take();
        let Some(position) = errand.and_then(|errand| self.position(errand.unit)) else {
            return;
        };
        let unit = &mut self.units[position];
        // A unit is not taken for dead before its time is up. But a stream of controls must not
        // hide its death.
        if unit.feed.is_down() || unit.was_cut_short {
            self.fail(io, position, &Fault::Timeout);
        } else {
            tracing::debug!(
                unit = unit.device.unit,
                "gave up a read for a neighbour's control"
            );
            unit.was_cut_short = true;
        }
    }

    /// Refuses the orders that are too late or cannot be sent, so that none acts late.
    fn drop_hopeless_orders(&mut self, io: &mut LineIo) {
        let units = &self.units;
        let is_unreachable = |waiting: &QueuedOrder<OrderWrites>| {
            units
                .iter()
                .all(|unit| unit.id != waiting.target.unit || unit.feed.is_down())
        };
        let mut hopeless = self.orders.remove(is_unreachable);
        hopeless.extend(self.orders.remove_lapsed(io.now.mono));
        for waiting in hopeless {
            tracing::debug!("dropped a control that cannot be sent in time");
            io.refuse(&waiting.order, Status::DOWNSTREAM_FAIL);
        }
    }

    /// The next write to send, with its unit. Orders that need no more are answered on the way.
    fn next_write(&mut self, io: &mut LineIo) -> Option<(u64, ModbusRequest)> {
        loop {
            let mut waiting = self.order.take().or_else(|| self.orders.pop())?;
            let can_send = io.now.mono < waiting.drop_at && self.can_reach(waiting.target.unit);
            let writes = &mut waiting.target;
            while let Some(next) = writes.rest.front() {
                let is_withdrawn = waiting.order.clearances[writes.statuses.len()].is_withdrawn();
                match next {
                    Ok(request) if can_send && !is_withdrawn => {
                        let write = (writes.unit, request.clone());
                        self.order = Some(waiting);
                        return Some(write);
                    }
                    Ok(_) => writes.statuses.push(Status::DOWNSTREAM_FAIL),
                    Err(status) => writes.statuses.push(*status),
                }
                writes.rest.pop_front();
            }
            io.push(LineOutput::Statuses(
                waiting.order.id,
                waiting.target.statuses,
            ));
        }
    }

    /// The position of the unit whose round is under way, or else is the most overdue.
    fn next_round(&mut self, now: Instant) -> Option<usize> {
        if let Some(position) = self.units.iter().position(Unit::is_in_round) {
            return Some(position);
        }
        let position = (0..self.units.len()).min_by_key(|&position| self.units[position].due)?;
        let unit = &mut self.units[position];
        if now < unit.due {
            return None;
        }
        unit.begin_round(now);
        Some(position)
    }

    /// Sends the next request, if there is one and the line is ready for it.
    fn advance(&mut self, io: &mut LineIo) {
        while self.errand.is_none() {
            let write = self.next_write(io);
            let position = match &write {
                Some((unit, _)) => self.position(*unit),
                None => self.next_round(io.now.mono),
            };
            let Some(position) = position else {
                self.blocked_since = None;
                return;
            };
            if self.client.is_out_of_step() {
                self.close(io);
            }
            if self.wire != ModbusWire::Open {
                self.open(io);
                return;
            }
            let next = write
                .map(|(_, request)| request)
                .or_else(|| self.units[position].next_read());
            let Some(request) = next else {
                if let Err(fault) = self.units[position].finish_round(io) {
                    self.fail(io, position, &fault);
                }
                continue;
            };
            if self
                .client
                .ready_at()
                .is_some_and(|ready_at| io.now.mono < ready_at)
            {
                self.wait_for_silence(io, position);
                return;
            }
            self.blocked_since = None;
            self.send(io, position, request);
        }
    }

    fn open(&mut self, io: &mut LineIo) {
        if self.wire == ModbusWire::Closed {
            self.wire = ModbusWire::Opening;
            io.push(LineOutput::Open(self.timeout()));
        }
    }

    /// A line that never falls silent can carry no request, and must not leave old values standing.
    fn wait_for_silence(&mut self, io: &mut LineIo, position: usize) {
        let since = *self.blocked_since.get_or_insert(io.now.mono);
        let timeout = self.units[position].device.timeout;
        let patience = timeout.max(Duration::from_secs(1));
        if io.now.mono - since > patience {
            self.blocked_since = Some(io.now.mono);
            let fault = Fault::Link("the line never falls silent".into());
            self.fail(io, position, &fault);
        }
    }

    /// Sends a request, or else the detour that must go before it.
    fn send(&mut self, io: &mut LineIo, position: usize, wanted: ModbusRequest) {
        let unit = &self.units[position];
        let errand = Errand {
            unit: unit.id,
            is_for_order: wanted.is_write(),
        };
        let mut call = Transaction {
            unit: unit.device.unit,
            request: wanted,
            intent: Intent::Wanted,
            timeout: unit.device.timeout,
        };
        if let Some((request, intent)) = self.detour(position, &call.request) {
            call.request = request;
            call.intent = intent;
        }
        if call.request.is_write() {
            let Some(waiting) = &mut self.order else {
                return;
            };
            let clearance = &waiting.order.clearances[waiting.target.statuses.len()];
            let fate = clearance.try_use();
            if fate == Fate::Withdrawn {
                return;
            }
            waiting.target.rest.pop_front();
        }
        self.errand = Some(errand);
        let frame = self.client.start(io.now.mono, call);
        io.push(LineOutput::Transmit(frame));
    }

    /// What must be asked first, if a late reply could be taken for the answer to `wanted`.
    fn detour(
        &mut self,
        position: usize,
        wanted: &ModbusRequest,
    ) -> Option<(ModbusRequest, Intent)> {
        let unit = &self.units[position];
        let address = unit.device.unit;
        let namesakes = self
            .units
            .iter()
            .filter(|other| other.device.unit == address);
        let ledger = self
            .client
            .ledger(address, namesakes.flat_map(Unit::reads))?;
        match ledger.detour(wanted)? {
            Detour::Repeat(read) => Some((read, Intent::Repeat)),
            Detour::Fence => {
                let is_fit = |fence: &ModbusRequest| {
                    fence.shape() != wanted.shape() && ledger.can_fence_with(fence)
                };
                let fence = unit.fences().into_iter().find(is_fit);
                Some((fence.unwrap_or_else(|| ledger.last_resort()), Intent::Fence))
            }
        }
    }
}

impl Poller for ModbusPoller {
    fn configure(&mut self, io: &mut LineIo, feeds: Vec<FeedSetup>) {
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
    }

    fn feed(&self, source: &str) -> Option<&crate::sources::Feed> {
        self.units
            .iter()
            .map(|unit| &unit.feed)
            .find(|feed| &*feed.source().name == source)
    }

    fn handle_opened(&mut self, io: &mut LineIo) {
        self.wire = ModbusWire::Open;
        self.client.handle_opened(io.now.mono);
    }

    fn handle_closed(&mut self, io: &mut LineIo, cause: &io::Error) {
        let was = std::mem::replace(&mut self.wire, ModbusWire::Closed);
        let fault = || Fault::Link(cause.to_string());
        if let Some(errand) = self.errand.take() {
            // A reply that came whole just before the end still counts.
            if let Some((call, ending)) = self.client.finish(fault()) {
                self.handle_ending(io, errand, call, ending);
            }
        } else if was == ModbusWire::Opening || self.blocked_since.is_some() {
            for unit in &mut self.units {
                unit.fail(io, &fault(), false);
            }
        }
        self.blocked_since = None;
    }

    fn handle_bytes(&mut self, io: &mut LineIo, bytes: &[u8]) {
        self.client.handle_bytes(io.now.mono, bytes);
    }

    fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        let Dispatch {
            source,
            order,
            targets: bindings,
            ..
        } = dispatch;
        let same_device = self
            .units
            .iter()
            .filter(|unit| unit.feed.source().address == source.address);
        let Some(unit) = same_device.max_by_key(|unit| unit.feed.source().name == source.name)
        else {
            io.refuse(&order, Status::DOWNSTREAM_FAIL);
            return;
        };
        let mut rest = VecDeque::new();
        for (control, binding) in order.controls.iter().zip(&bindings) {
            rest.push_back(match unit::write(control, binding) {
                Err(status) => {
                    tracing::debug!(%status, "refused a control that no Modbus write can carry");
                    Err(status)
                }
                Ok(_) if unit.feed.is_down() => {
                    tracing::debug!("refused a control, since its device is down");
                    Err(Status::DOWNSTREAM_FAIL)
                }
                // Modbus has no select, so one succeeds if the operate could be sent.
                Ok(Some(request)) if order.function != Function::SELECT => Ok(request),
                Ok(_) => Err(Status::SUCCESS),
            });
        }
        if rest.iter().all(Result::is_err) {
            io.push(LineOutput::Statuses(
                order.id,
                rest.into_iter().filter_map(Result::err).collect(),
            ));
        } else if self.orders.is_full() {
            io.refuse(&order, Status::PROCESSING_LIMITED);
        } else {
            let writes = OrderWrites {
                unit: unit.id,
                statuses: Vec::new(),
                rest,
            };
            let is_shared = self.units.len() > 1;
            let queued = QueuedOrder::new(writes, order, unit.device.timeout, is_shared);
            self.orders.push(queued);
        }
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
    }

    fn deadline(&self, _: Instant) -> Option<Instant> {
        let next_step = if self.errand.is_some() {
            earliest([self.client.deadline(), self.cut_at()])
        } else if self.wire == ModbusWire::Opening {
            self.order.as_ref().map(|waiting| waiting.drop_at)
        } else if self.blocked_since.is_some() {
            self.client.ready_at()
        } else {
            earliest(self.units.iter().map(|unit| Some(unit.due)))
        };
        earliest([next_step, self.orders.deadline()])
    }

    fn is_idle(&self) -> bool {
        self.order.is_none() && self.orders.first().is_none()
    }
}
