//! DNP3 devices as sources.

use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::time::{Duration, Instant};

use super::{
    Binding, Device, Dispatch, Feed, FeedSetup, LineIo, LineOutput, Origin, Poller, Protocol,
};
use crate::master::{
    Failure, FragmentValues, Hold, Line, Options, Report, Safekeeping, Station, Timing,
};
use crate::outstation::points::Update;
use crate::protocol::app::{Measurement, Status};
use crate::protocol::point::{PointId, Value};
use crate::wires::{Backoff, Dial};

const REDIAL: Backoff = Backoff {
    least: Duration::from_millis(250),
    most: Duration::from_secs(5),
};

#[derive(Clone, Debug, PartialEq)]
pub struct Dnp3Device {
    pub dial: Dial,
    pub options: Options,
}

impl Protocol for Dnp3Device {
    fn name(&self) -> &'static str {
        "dnp3"
    }

    fn dial(&self) -> Option<&Dial> {
        Some(&self.dial)
    }

    fn unit(&self) -> u16 {
        self.options.outstation.0
    }

    fn timeout(&self) -> Duration {
        self.options.timeout
    }

    fn has_events(&self) -> bool {
        true
    }

    fn poller(&self) -> Box<dyn Poller> {
        Box::new(Dnp3Poller {
            dial: self.dial.clone(),
            line: Line::default(),
            devices: Vec::new(),
            wire: Dnp3Wire::Closed { retry_at: None },
            failures: 0,
        })
    }
}

enum Dnp3Wire {
    /// `None` before the first try.
    Closed {
        retry_at: Option<Instant>,
    },
    Opening,
    Open,
}

struct Polled {
    options: Options,
    feed: Feed,
    /// The points that the present integrity poll has given.
    seen: HashSet<PointId>,
}

struct Dnp3Poller {
    dial: Dial,
    line: Line,
    devices: Vec<Polled>,
    wire: Dnp3Wire,
    /// Times that the wire has closed since a poll last succeeded.
    failures: u32,
}

impl Dnp3Poller {
    fn timeout(&self) -> Duration {
        self.devices
            .iter()
            .map(|device| device.options.timeout)
            .max()
            .unwrap_or_default()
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
        if let Report::Controls(id, statuses) = report {
            io.push(LineOutput::Statuses(id, statuses));
            return;
        }
        // A device that a reload has removed has nothing more to say.
        let Some(device) = self
            .devices
            .iter_mut()
            .find(|device| device.options.station() == station)
        else {
            return;
        };
        match report {
            Report::Values(values) => device.deliver(io, values),
            Report::IntegrityBegun => device.seen.clear(),
            Report::Overflowed { is_new: true } => device.feed.mark_overflowed(io),
            Report::Overflowed { is_new: false } => device.feed.pass_on_loss(io),
            Report::Polled {
                integrity, took, ..
            } => {
                self.failures = 0;
                device.finish_poll(io, integrity, took);
            }
            // Over a network, silence from every device may be a connection that died without a
            // word.
            Report::Failed(failure @ Failure::Timeout)
                if self.line.is_dead() && self.dial.serial().is_none() =>
            {
                io.push(LineOutput::Close);
                self.lose_wire(io, &failure);
            }
            Report::Failed(failure) => {
                if matches!(failure, Failure::Malformed(_)) {
                    device.feed.stats().bad_replies.increment();
                }
                device.feed.mark_failed(io, &failure);
            }
            Report::Greeted | Report::Controls(..) => {}
        }
    }

    fn lose_wire(&mut self, io: &mut LineIo, cause: &dyn Display) {
        self.wire = Dnp3Wire::Closed {
            retry_at: Some(io.now.mono + REDIAL.pause(self.failures)),
        };
        self.failures = self.failures.saturating_add(1);
        self.line.handle_closed(io.now);
        for device in &mut self.devices {
            device.feed.mark_failed(io, cause);
        }
    }
}

impl Poller for Dnp3Poller {
    fn configure(&mut self, io: &mut LineIo, feeds: Vec<FeedSetup>) {
        let mut earlier = std::mem::take(&mut self.devices);
        let mut owed = Vec::new();
        for setup in feeds {
            let Device::Dnp3(Dnp3Device { options, .. }) = setup.source.device else {
                continue;
            };
            let Some(position) = earlier
                .iter()
                .position(|device| device.options.station() == options.station())
            else {
                self.devices.push(Polled {
                    options,
                    feed: Feed::new(setup),
                    seen: HashSet::new(),
                });
                continue;
            };
            let mut device = earlier.swap_remove(position);
            device.options = options;
            let new_origins = device.feed.rebind(io, setup);
            if !new_origins.is_empty() {
                owed.push(options.station());
            }
            self.devices.push(device);
        }
        let options: Vec<_> = self.devices.iter().map(|device| device.options).collect();
        self.line.configure(
            io.now,
            Timing::on(self.dial.serial(), self.timeout()),
            &options,
        );
        for station in owed {
            self.line.poll_integrity(io.now, station);
        }
        self.take_reports(io);
    }

    fn feed(&self, source: &str) -> Option<&Feed> {
        self.devices
            .iter()
            .map(|unit| &unit.feed)
            .find(|feed| &*feed.source().name == source)
    }

    fn handle_opened(&mut self, io: &mut LineIo) {
        self.wire = Dnp3Wire::Open;
        self.line.handle_opened(io.now);
    }

    fn handle_closed(&mut self, io: &mut LineIo, cause: &io::Error) {
        self.lose_wire(io, cause);
        self.take_reports(io);
    }

    fn handle_bytes(&mut self, io: &mut LineIo, bytes: &[u8]) {
        self.line.set_refusing(io.is_store_failing);
        self.line.handle_bytes(io.now, bytes);
        self.take_reports(io);
    }

    fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        match &dispatch.source.device {
            Device::Dnp3(device) => self
                .line
                .handle_order(device.options.station(), dispatch.order),
            _ => io.refuse(&dispatch.order, Status::DOWNSTREAM_FAIL),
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
        if let Dnp3Wire::Closed { retry_at } = self.wire
            && retry_at.is_none_or(|due| due <= io.now.mono)
            && !self.devices.is_empty()
        {
            self.wire = Dnp3Wire::Opening;
            io.push(LineOutput::Open(self.timeout()));
        }
        self.line.handle_timeout(io.now);
        self.take_reports(io);
        if let Some(octets) = self.line.poll_transmit(io.now.mono) {
            io.push(LineOutput::Transmit(octets));
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        match self.wire {
            Dnp3Wire::Closed { retry_at } => retry_at.filter(|_| !self.devices.is_empty()),
            Dnp3Wire::Opening => None,
            Dnp3Wire::Open => self.line.deadline(now),
        }
    }

    fn owes_confirm(&self) -> bool {
        self.line.owes_confirm()
    }

    fn is_idle(&self) -> bool {
        self.line.is_idle()
    }
}

impl Polled {
    /// Passes values on in order, with their own flags and times.
    fn deliver(&mut self, io: &mut LineIo, fragment: FragmentValues) {
        let FragmentValues {
            values,
            hold,
            is_unsolicited,
        } = fragment;
        let events = values.iter().filter(|value| value.is_event()).count();
        let statics = values.iter().filter(|value| !value.is_event());
        self.seen.extend(statics.map(|value| value.id));
        let by_origin = values
            .iter()
            .map(|value| (Origin::Dnp3(value.id), value.into()));
        self.feed.deliver(io, by_origin, hold);
        self.feed.stats().events.add(events as u64);
        // The events are true, but a device that answers no poll might never tell of the next
        // change.
        if is_unsolicited && self.feed.is_down() {
            let told: HashSet<_> = values.iter().map(|value| Origin::Dnp3(value.id)).collect();
            self.feed.lose(io, |origin| told.contains(origin));
        }
    }

    fn finish_poll(&mut self, io: &mut LineIo, integrity: bool, took: Duration) {
        if integrity {
            // A point that the device does not report cannot be vouched for.
            let seen = std::mem::take(&mut self.seen);
            self.feed.lose(
                io,
                |origin| matches!(origin, Origin::Dnp3(id) if !seen.contains(id)),
            );
        }
        self.feed.mark_polled(io, took);
    }
}
