//! Several devices on one line, with one request outstanding at a time.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::association::{Association, EventMemory};
use super::orders::{OrderQueue, QueuedOrder};
use super::{Failure, Hold, Options, Order, Read, Report, Safekeeping, Station, Stray};
use crate::protocol::app::Status;
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{Frame, Parser};
use crate::protocol::time::{Now, earliest};
use crate::wires::Serial;

/// The longest that a silent device is left alone.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// The octets of a request and of one full frame.
const EXCHANGE_OCTETS: usize = 320;
/// Devices that have left the line, and whose events are still known.
const MAX_MEMORIES: usize = 256;

/// What the wire under a line needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// The silence after which an unfinished frame is given up.
    pub frame_timeout: Duration,
    /// The pause between hearing and speaking.
    pub turnaround: Duration,
    /// A device is not late while a request and one full frame are still on the wire.
    pub on_wire: Duration,
    /// From opening the wire to the first request, and from a reply to the next.
    pub connect_delay: Duration,
    pub request_delay: Duration,
}

impl Timing {
    /// `timeout` is the longest of the devices'.
    pub fn on(serial: Option<&Serial>, timeout: Duration) -> Self {
        match serial {
            Some(serial) => Self {
                frame_timeout: serial.frame_timeout,
                turnaround: serial.reply_delay,
                on_wire: serial.wire_time(EXCHANGE_OCTETS),
                ..Self::default()
            },
            None => Self {
                frame_timeout: timeout,
                ..Self::default()
            },
        }
    }
}

/// The master's end of one line.
///
/// It starts closed. Call any `handle_*` method; then `expire`, `start_next` and
/// `poll_transmit`, with `poll_report` until it is empty after each; and call those again by
/// `deadline`. Each report of values with a [`Hold`] is to be answered with `handle_kept`, however
/// much later. Each order ends in exactly one [`Report::Controls`].
#[derive(Default)]
pub struct Line {
    /// Frames and fragments that were damaged or unexpected.
    pub dropped: u64,
    timing: Timing,
    devices: Vec<Association>,
    /// Of the devices that have left, oldest first. One that was off scan comes back.
    memories: VecDeque<(Station, EventMemory)>,
    orders: OrderQueue<Station>,
    /// The position of the device that was polled last.
    turn: Option<usize>,
    /// `None` while the wire is closed.
    wire: Option<OpenWire>,
    reports: VecDeque<(Station, Report)>,
}

struct OpenWire {
    parser: Parser,
    heard: Instant,
    /// No request starts before this.
    ready_at: Instant,
    /// When the frames that are waiting may go. It is not put off again, so that noise cannot
    /// silence the line.
    speak_at: Option<Instant>,
}

impl Line {
    /// Sets the devices. One that stays is not disturbed, and one that goes finishes what it has
    /// begun.
    pub fn configure(&mut self, now: Now, timing: Timing, devices: &[Options]) {
        self.timing = timing;
        let was_retired: Vec<_> = self
            .devices
            .iter()
            .map(|device| device.is_retired)
            .collect();
        for device in &mut self.devices {
            device.is_retired = true;
        }
        for options in devices {
            let options = Options {
                timeout: options.timeout + timing.on_wire + timing.request_delay,
                ..options.clone()
            };
            let position = self
                .position(options.station())
                .unwrap_or(self.devices.len());
            if position == self.devices.len() {
                self.add_device(now, options.clone());
            }
            let device = &mut self.devices[position];
            if device.options != options || was_retired.get(position) == Some(&true) {
                device.set_options(now, options.clone());
            }
            device.is_retired = false;
            // Each try at a dead device costs the others its timeout, so it gets a third of the
            // line at most.
            let share = if devices.len() > 1 {
                2 * options.timeout
            } else {
                Duration::ZERO
            };
            device.rest = share.max(options.poll).min(LONGEST_REST);
        }
        self.refuse_hopeless_orders();
    }

    pub fn handle_opened(&mut self, now: Now) {
        self.wire = Some(OpenWire {
            parser: Parser::default(),
            heard: now.mono,
            ready_at: now.mono + self.timing.connect_delay,
            speak_at: None,
        });
        for device in &mut self.devices {
            device.handle_opened(now);
        }
    }

    /// The wire has closed, or would not open. A `failure` costs each device one of its retries.
    pub fn handle_closed(&mut self, now: Now, failure: Option<Failure>) {
        self.wire = None;
        for device in &mut self.devices {
            device.handle_closed(now, failure.clone());
        }
        self.refuse_hopeless_orders();
    }

    pub fn handle_bytes(&mut self, now: Now, bytes: &[u8]) {
        let is_reply = !self.is_free();
        let Some(wire) = &mut self.wire else { return };
        wire.heard = now.mono;
        // Only a reply puts the next request off, so that noise cannot silence the line.
        if is_reply {
            wire.ready_at = wire.ready_at.max(now.mono + self.timing.request_delay);
        }
        wire.parser.handle_bytes(bytes);
        self.take_frames(now);
    }

    pub fn handle_order(&mut self, station: Station, order: Order) {
        let Some(position) = self.position(station) else {
            self.refuse(station, &order, Status::DOWNSTREAM_FAIL);
            return;
        };
        if self.orders.is_full() {
            self.refuse(station, &order, Status::PROCESSING_LIMITED);
            return;
        }
        let timeout = self.devices[position].options.timeout;
        self.orders.push(QueuedOrder::new(
            station,
            order,
            timeout,
            self.devices.len() > 1,
        ));
        self.refuse_hopeless_orders();
    }

    /// No operate will follow this owner's select, so polls need not wait for one.
    pub fn handle_deselect(&mut self, owner: u64) {
        for device in &mut self.devices {
            device.handle_deselect(owner);
        }
    }

    pub fn handle_kept(&mut self, now: Now, hold: Hold, safekeeping: Safekeeping) {
        if let Some(position) = self.position(hold.station) {
            self.devices[position].handle_kept(now, hold.fragment, safekeeping);
        }
    }

    /// While the owner can keep no events, they are left with the devices.
    pub fn set_refusing(&mut self, is_refusing: bool) {
        for device in &mut self.devices {
            device.set_refusing(is_refusing);
        }
    }

    pub fn poll_integrity(&mut self, station: Station) {
        if let Some(position) = self.position(station) {
            self.devices[position].poll_integrity();
        }
    }

    /// Reads all of a device at its next turn, though it be resting.
    pub fn poll_now(&mut self, now: Now, station: Station) {
        if let Some(position) = self.position(station) {
            self.devices[position].poll_now(now);
        }
    }

    /// Ends in a [`Report::Read`], unless an integrity poll, a failure or another call overtakes it.
    pub fn read_once(&mut self, station: Station, read: Read) {
        if let Some(position) = self.position(station) {
            self.devices[position].read_once(read);
        }
    }

    /// Ends what is overdue.
    pub fn expire(&mut self, now: Now) {
        self.expire_partial_frame(now);
        for device in &mut self.devices {
            device.handle_timeout(now);
        }
        for QueuedOrder { target, order, .. } in self.orders.remove_lapsed(now.mono) {
            tracing::debug!("dropped a control whose turn came too late");
            self.refuse(target, &order, Status::DOWNSTREAM_FAIL);
        }
        self.make_way_for_order(now);
        self.refuse_hopeless_orders();
        self.remove_retired();
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let Some(wire) = &self.wire else {
            return self.orders.deadline();
        };
        let partial_frame = wire
            .parser
            .has_partial_frame()
            .then(|| wire.heard + self.timing.frame_timeout);
        let next_step = if self.is_free() {
            let order = self.orders.first().map(|_| now);
            let tasks = self.devices.iter().map(|device| device.task_deadline(now));
            earliest(tasks.chain([order])).map(|due| due.max(wire.ready_at))
        } else {
            earliest(self.devices.iter().map(Association::response_deadline))
        };
        let cut = self.silent_neighbour().map(|(_, at)| at);
        earliest([
            partial_frame,
            next_step,
            cut,
            wire.speak_at,
            self.orders.deadline(),
        ])
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        let wire = self.wire.as_mut()?;
        if !self.devices.iter().any(|device| device.link.has_output()) {
            wire.speak_at = None;
            return None;
        }
        let pause = self.timing.turnaround.max(self.timing.request_delay);
        let speak_at = *wire.speak_at.get_or_insert(wire.heard + pause);
        if now < speak_at {
            return None;
        }
        wire.speak_at = None;
        // A confirm goes before the request that follows it, whichever devices they are for.
        let mut octets = Vec::new();
        for is_busy in [false, true] {
            for device in self
                .devices
                .iter_mut()
                .filter(|device| device.is_busy() == is_busy)
            {
                if let Some((frames, _)) = device.link.poll_transmit() {
                    octets.extend(frames);
                }
            }
        }
        Some(octets)
    }

    pub fn poll_report(&mut self) -> Option<(Station, Report)> {
        for device in &mut self.devices {
            if let Some(report) = device.reports.pop_front() {
                return Some((device.options.station(), report));
            }
        }
        self.reports.pop_front()
    }

    /// No device is answering, so the fault may be the line's.
    pub fn is_dead(&self) -> bool {
        self.devices.iter().all(Association::is_down)
    }

    /// The fewest failures in a row of any device that is not down.
    pub fn fewest_misses(&self) -> Option<u32> {
        let living = self.devices.iter().filter(|device| !device.is_down());
        living.map(Association::misses).min()
    }

    /// No device has answered its latest request.
    pub fn is_failing(&self) -> bool {
        self.devices.iter().all(Association::is_failing)
    }

    /// One more failure each, and no device would be answering.
    pub fn is_on_last_try(&self) -> bool {
        self.devices.iter().all(Association::is_on_last_try)
    }

    /// A device has answered a request in full since the wire was opened.
    pub fn has_answered(&self) -> bool {
        self.devices.iter().any(Association::has_answered)
    }

    pub fn can_reach(&self, station: Station) -> bool {
        can_reach(&self.devices, station)
    }

    pub fn owes_confirm(&self) -> bool {
        self.devices.iter().any(Association::owes_confirm)
    }

    pub fn is_idle(&self) -> bool {
        self.orders.first().is_none() && self.devices.iter().all(Association::is_idle)
    }

    fn position(&self, station: Station) -> Option<usize> {
        self.devices
            .iter()
            .position(|device| device.options.station() == station)
    }

    fn add_device(&mut self, now: Now, options: Options) {
        let station = options.station();
        let mut device = Association::new(options, now);
        let position = self.memories.iter().position(|(its, _)| *its == station);
        if let Some((_, memory)) = position.and_then(|position| self.memories.remove(position)) {
            device.recall(memory);
        }
        self.devices.push(device);
    }

    fn remove_retired(&mut self) {
        let is_done = |device: &mut Association| {
            device.is_retired && device.is_idle() && device.reports.is_empty()
        };
        for device in self.devices.extract_if(.., is_done) {
            let station = device.options.station();
            let Some(memory) = device.into_memory() else {
                continue;
            };
            if self.memories.len() == MAX_MEMORIES {
                self.memories.pop_front();
            }
            self.memories.push_back((station, memory));
        }
    }

    fn is_free(&self) -> bool {
        !self.devices.iter().any(Association::is_busy)
    }

    fn take_frames(&mut self, now: Now) {
        while let Some(parsed) = self.wire.as_mut().and_then(|wire| wire.parser.poll_frame()) {
            if let Err(reason) = parsed.and_then(|frame| self.take_frame(now, &frame)) {
                tracing::debug!(%reason, "dropped");
                self.dropped += 1;
                if let Some(stray) = Stray::of(reason) {
                    self.note_stray(stray);
                }
            }
        }
    }

    /// Whatever arrives is most likely from the device that has been asked.
    fn note_stray(&mut self, stray: Stray) {
        for device in &mut self.devices {
            device.note_stray(stray);
        }
    }

    fn take_frame(&mut self, now: Now, frame: &Frame) -> Result<(), DropReason> {
        let own = Station {
            outstation: frame.destination,
            master: frame.source,
        };
        // An adapter that echoes has given us our own frame back.
        if frame.control.sent_by_master() && self.position(own).is_some() {
            return Ok(());
        }
        let station = Station {
            outstation: frame.source,
            master: frame.destination,
        };
        let Some(position) = self.position(station) else {
            if !frame.control.sent_by_master() {
                self.note_stray(Stray::OtherAddress {
                    outstation: station.outstation,
                    master: station.master,
                });
            }
            return Err(DropReason::UnknownAddress);
        };
        self.devices[position].handle_frame(now, frame)
    }

    fn expire_partial_frame(&mut self, now: Now) {
        let frame_timeout = self.timing.frame_timeout;
        while let Some(wire) = &mut self.wire
            && wire.parser.has_partial_frame()
            && wire.heard + frame_timeout <= now.mono
        {
            wire.parser.abandon_partial_frame();
            self.take_frames(now);
        }
    }

    /// The position of a device whose unanswered poll keeps another's control waiting, and when it
    /// must give way.
    fn silent_neighbour(&self) -> Option<(usize, Instant)> {
        let waiting = self.orders.first()?;
        let position = self.devices.iter().position(Association::is_silent)?;
        let is_neighbour = self.devices[position].options.station() != waiting.target;
        is_neighbour.then_some((position, waiting.order.send_by))
    }

    /// A control waits neither for the owner's disk nor, beyond its own time, for a dead neighbour.
    fn make_way_for_order(&mut self, now: Now) {
        if self.orders.first().is_none() {
            return;
        }
        for device in &mut self.devices {
            device.abandon_hold(now);
        }
        if let Some((position, _)) = self.silent_neighbour().filter(|(_, at)| *at <= now.mono) {
            self.devices[position].cut_short(now);
        }
    }

    /// If the line is free, sends the next request: controls first, then by turns.
    pub fn start_next(&mut self, now: Now) {
        if self
            .wire
            .as_ref()
            .is_none_or(|wire| now.mono < wire.ready_at)
        {
            return;
        }
        while self.is_free() {
            // An order stays in the queue during a link reset, where it can still be dropped unsent.
            let first = self.orders.first().map(|waiting| waiting.target);
            if let Some(position) = first.and_then(|station| self.position(station)) {
                self.devices[position].prepare_link(now);
                if !self.is_free() {
                    return;
                }
            }
            let Some(waiting) = self.orders.pop() else {
                break;
            };
            match self.position(waiting.target) {
                Some(position) => self.devices[position].start_order(now, waiting),
                None => self.refuse(waiting.target, &waiting.order, Status::DOWNSTREAM_FAIL),
            }
        }
        if !self.is_free() {
            return;
        }
        let count = self.devices.len();
        let first = self.turn.map_or(0, |last| last + 1);
        for position in (first..first + count).map(|position| position % count) {
            self.devices[position].start_task(now);
            if self.devices[position].is_busy() {
                self.turn = Some(position);
                return;
            }
        }
    }

    /// Refuses the orders for devices that cannot be reached, so that none is kept to be sent late.
    fn refuse_hopeless_orders(&mut self) {
        let devices = &self.devices;
        for QueuedOrder { target, order, .. } in self
            .orders
            .remove(|waiting| !can_reach(devices, waiting.target))
        {
            tracing::debug!("refused a control, since its device is down");
            self.refuse(target, &order, Status::DOWNSTREAM_FAIL);
        }
    }

    fn refuse(&mut self, station: Station, order: &Order, status: Status) {
        self.reports
            .push_back((station, Report::Controls(order.id, order.all(status))));
    }
}

fn can_reach(devices: &[Association], station: Station) -> bool {
    let device = devices
        .iter()
        .find(|device| device.options.station() == station);
    device.is_some_and(|device| !device.is_down() && !device.is_retired)
}
