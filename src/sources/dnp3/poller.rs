//! Keeps the wire of a DNP3 line open, and joins the master on it to the sources' feeds.

use std::io;
use std::time::{Duration, Instant};

use super::polled::Polled;
use crate::master::{Failure, Hold, Line, Order, Report, Safekeeping, Station, Timing};
use crate::protocol::app::{Function, Status};
use crate::protocol::time::earliest;
use crate::sources::{
    Device, Dispatch, Feed, FeedSetup, LineIo, LineOutput, Manners, Poller, Procedure, Target,
};
use crate::wires::{Backoff, Dial};

const REDIAL: Backoff = Backoff {
    least: Duration::from_millis(250),
    most: Duration::from_secs(5),
};

enum Dnp3Wire {
    /// `None` to open it at once.
    Closed {
        retry_at: Option<Instant>,
    },
    Opening,
    Open {
        since: Instant,
    },
}

pub(super) struct Dnp3Poller {
    dial: Dial,
    line: Line,
    devices: Vec<Polled>,
    wire: Dnp3Wire,
    /// Times that the wire has failed since a poll last succeeded.
    failures: u32,
}

impl Dnp3Poller {
    pub fn new(dial: Dial) -> Self {
        Self {
            dial,
            line: Line::default(),
            devices: Vec::new(),
            wire: Dnp3Wire::Closed { retry_at: None },
            failures: 0,
        }
    }

    fn timeout(&self) -> Duration {
        self.devices
            .iter()
            .map(|device| device.options.timeout)
            .max()
            .unwrap_or_default()
    }

    fn named(&self, source: &str) -> Option<&Polled> {
        let mut devices = self.devices.iter();
        devices.find(|device| &*device.feed.source().name == source)
    }

    fn take_reports(&mut self, io: &mut LineIo) {
        while let Some((station, report)) = self.line.poll_report() {
            self.take_report(io, station, report);
        }
        // Nothing says whose a damaged frame was, so the line's first source counts them all.
        if let Some(first) = self.devices.first() {
            let dropped = std::mem::take(&mut self.line.dropped);
            first.feed.stats().bad_replies.add(dropped);
        }
    }

    fn take_report(&mut self, io: &mut LineIo, station: Station, report: Report) {
        let is_it = |device: &&mut Polled| device.options.station() == station;
        // A device that a reload has removed has nothing more to say but what became of its controls.
        let Some(device) = self.devices.iter_mut().find(is_it) else {
            if let Report::Controls(order, statuses) = report {
                io.push(LineOutput::Statuses(order, statuses));
            }
            return;
        };
        let line = &mut self.line;
        match report {
            Report::Values(values) => device.deliver(io, values),
            Report::Indicated(iin) => device.indicate(io, iin),
            Report::IntegrityBegun => device.begin_integrity(),
            Report::Overflowed { is_new: true } => device.feed.mark_overflowed(io),
            Report::Overflowed { is_new: false } => device.feed.pass_on_loss(io),
            Report::Lost(loss) => device.lose_events(io, loss),
            Report::Noted(note) => device.note(note),
            Report::Polled {
                integrity,
                iin,
                took,
            } => {
                self.failures = 0;
                device.finish_poll(io, line, integrity, iin, took);
            }
            Report::Read(read, outcome) => device.finish_read(io, line, read, outcome),
            Report::ListedInVain(read) => device.make_up_for(line, read),
            Report::Controls(order, statuses) => device.finish_order(io, line, order, statuses),
            Report::Missed(failure) => {
                device.miss(io, &failure);
                self.review_wire(io, &failure);
            }
            Report::Failed(failure) => {
                device.fail(io, &failure);
                self.review_wire(io, &failure);
            }
            Report::Greeted => {}
        }
    }

    /// Over a network, silence from every device may be a connection that died without a word, or
    /// an address that accepts and has nothing behind it. Another is tried before the last retry.
    fn review_wire(&mut self, io: &mut LineIo, failure: &Failure) {
        let is_silence = matches!(
            failure,
            Failure::Timeout | Failure::NoAcknowledgment | Failure::Unusable(_)
        );
        let is_suspect = self.line.is_on_last_try() || io.has_caller && self.line.is_failing();
        let is_network = self.dial.serial().is_none();
        if !(is_silence && is_suspect && is_network && matches!(self.wire, Dnp3Wire::Open { .. })) {
            return;
        }
        io.push(LineOutput::MoveOn);
        self.line.handle_closed(io.now, None);
        if self.line.is_dead() && !io.has_caller {
            self.back_off(io);
        } else {
            self.wire = Dnp3Wire::Closed { retry_at: None };
        }
    }

    fn back_off(&mut self, io: &LineIo) {
        // Until its retries are spent a device's values stand, so older failures must not space
        // them out.
        if let Some(misses) = self.line.fewest_misses() {
            self.failures = self.failures.min(misses.saturating_sub(1));
        }
        self.wire = Dnp3Wire::Closed {
            retry_at: Some(io.now.mono + REDIAL.pause(self.failures)),
        };
        self.failures = self.failures.saturating_add(1);
    }

    fn hurry_redial(&mut self) {
        if let Dnp3Wire::Closed { retry_at } = &mut self.wire {
            *retry_at = None;
        }
    }
}

impl Poller for Dnp3Poller {
    fn configure(&mut self, io: &mut LineIo, feeds: Vec<FeedSetup>) {
        let manners = Manners::of_line(feeds.iter().map(|setup| &*setup.source));
        let mut earlier = std::mem::take(&mut self.devices);
        let mut owed = Vec::new();
        for setup in feeds {
            let Device::Dnp3(device) = &setup.source.device else {
                continue;
            };
            let options = device.options.clone();
            let station = options.station();
            let position = earlier
                .iter()
                .position(|device| device.options.station() == station);
            let Some(position) = position else {
                self.devices.push(Polled::new(options, Feed::new(setup)));
                continue;
            };
            let mut device = earlier.swap_remove(position);
            device.options = options;
            let new_origins = device.feed.rebind(io, setup);
            if !new_origins.is_empty() {
                owed.push(station);
            }
            self.devices.push(device);
        }
        for device in earlier {
            device.retire(io);
        }
        let options: Vec<_> = self
            .devices
            .iter()
            .map(|device| device.options.clone())
            .collect();
        let timing = Timing {
            connect_delay: manners.connect_delay,
            request_delay: manners.request_delay,
            ..Timing::on(self.dial.serial(), self.timeout())
        };
        self.line.configure(io.now, timing, &options);
        for station in owed {
            self.line.poll_integrity(station);
        }
        self.take_reports(io);
    }

    fn feed(&self, source: &str) -> Option<&Feed> {
        Some(&self.named(source)?.feed)
    }

    fn poll_now(&mut self, io: &mut LineIo, source: &str) {
        if let Some(device) = self.named(source) {
            self.line.poll_now(io.now, device.options.station());
            self.hurry_redial();
        }
    }

    fn handle_opened(&mut self, io: &mut LineIo) {
        self.wire = Dnp3Wire::Open { since: io.now.mono };
        self.line.handle_opened(io.now);
        // The other address may be the other half of a redundant pair, with values of its own. So
        // may a new caller.
        for device in &self.devices {
            if self.dial.has_fallback() || device.feed.source().listening.is_some() {
                self.line.poll_integrity(device.options.station());
            }
        }
    }

    fn handle_called(&mut self, _: &mut LineIo) {
        self.hurry_redial();
    }

    fn handle_closed(&mut self, io: &mut LineIo, cause: &io::Error) {
        match self.wire {
            // Many devices close a connection that is idle. One that has served is no failure.
            Dnp3Wire::Open { since } if self.line.has_answered() => {
                self.line.handle_closed(io.now, None);
                let retry_at = Some(since + REDIAL.least);
                self.wire = Dnp3Wire::Closed { retry_at };
            }
            _ => {
                if matches!(self.wire, Dnp3Wire::Open { .. }) {
                    io.push(LineOutput::MoveOn);
                }
                self.line
                    .handle_closed(io.now, Some(Failure::Wire(cause.to_string())));
                self.back_off(io);
            }
        }
        self.take_reports(io);
    }

    fn handle_bytes(&mut self, io: &mut LineIo, bytes: &[u8]) {
        self.line.set_refusing(io.is_store_failing);
        self.line.handle_bytes(io.now, bytes);
        self.take_reports(io);
    }

    fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        let Dispatch {
            source,
            mut order,
            targets,
            ..
        } = dispatch;
        let Device::Dnp3(device) = &source.device else {
            io.refuse(&order, Status::DOWNSTREAM_FAIL);
            return;
        };
        let station = device.options.station();
        let polled = self
            .devices
            .iter_mut()
            .find(|device| device.options.station() == station);
        let Some(polled) = polled else {
            io.refuse(&order, Status::DOWNSTREAM_FAIL);
            return;
        };
        if order.function.is_freeze() {
            polled.begin_freeze(order.id, order.function);
        }
        match function_for(&order, &targets) {
            Some(function) => {
                order.function = function;
                self.line.handle_order(station, order);
            }
            // A select that the device is not sent succeeds if the operate could be.
            None if self.line.can_reach(station) => io.refuse(&order, Status::SUCCESS),
            None => io.refuse(&order, Status::DOWNSTREAM_FAIL),
        }
        self.take_reports(io);
    }

    fn handle_deselect(&mut self, owner: u64) {
        self.line.handle_deselect(owner);
    }

    fn handle_kept(&mut self, io: &mut LineIo, hold: Hold, safekeeping: Safekeeping) {
        self.line.handle_kept(io.now, hold, safekeeping);
        self.take_reports(io);
    }

    fn handle_timeout(&mut self, io: &mut LineIo) {
        // What is overdue comes first, since it may close the wire, or be followed by a read.
        self.line.expire(io.now);
        self.take_reports(io);
        if let Dnp3Wire::Closed { retry_at } = self.wire
            && retry_at.is_none_or(|due| due <= io.now.mono)
            && !self.devices.is_empty()
        {
            self.wire = Dnp3Wire::Opening;
            io.push(LineOutput::Open(self.timeout()));
        }
        self.line.start_next(io.now);
        self.take_reports(io);
        if let Some(octets) = self.line.poll_transmit(io.now.mono) {
            io.push(LineOutput::Transmit(octets));
        }
        // A device that is off scan may have only this one connection to give its maker's tool.
        let is_unused = self.devices.is_empty() && self.line.is_idle();
        if is_unused && !matches!(self.wire, Dnp3Wire::Closed { .. }) {
            io.push(LineOutput::Close);
            self.line.handle_closed(io.now, None);
            self.wire = Dnp3Wire::Closed { retry_at: None };
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        let redial = match self.wire {
            Dnp3Wire::Closed { retry_at } if !self.devices.is_empty() => retry_at.or(Some(now)),
            _ => None,
        };
        earliest([redial, self.line.deadline(now)])
    }

    fn owes_confirm(&self) -> bool {
        self.line.owes_confirm()
    }

    fn is_idle(&self) -> bool {
        self.line.is_idle()
    }
}

/// The function that the device is sent for an order; `None` for a select that it is not sent. An
/// operate that has no select before it is given one.
fn function_for(order: &Order, targets: &[Target]) -> Option<Function> {
    let wants = |procedure| {
        targets
            .iter()
            .any(|target| target.procedure == Some(procedure))
    };
    match order.function {
        Function::SELECT if wants(Procedure::Select) => Some(Function::SELECT),
        _ if wants(Procedure::Select) => Some(Function::OPERATE),
        Function::SELECT if wants(Procedure::Direct) => None,
        _ if wants(Procedure::Direct) => Some(Function::DIRECT_OPERATE),
        function => Some(function),
    }
}
