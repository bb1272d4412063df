//! Several devices on one line, with one request outstanding at a time.

use std::time::{Duration, Instant};

use super::association::Association;
use super::{Options, Order, Report};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::Frame;
use crate::protocol::time::{Now, earliest};

/// The longest that a silent device on a shared line is left alone.
const LONGEST_REST: Duration = Duration::from_secs(10);

pub struct Line {
    devices: Vec<Association>,
    /// The device that had the line last.
    turn: usize,
}

impl Line {
    pub fn new(devices: &[Options], now: Now) -> Self {
        let association = |options: &Options| {
            // Each try at a dead device costs the others its timeout, so it gets a third of the line at most.
            let shared = if devices.len() > 1 { (2 * options.timeout).min(LONGEST_REST) } else { Duration::ZERO };
            Association::new(*options, now, shared.max(options.poll.min(LONGEST_REST)))
        };
        Self { devices: devices.iter().map(association).collect(), turn: devices.len().saturating_sub(1) }
    }

    pub fn handle_frame(&mut self, now: Now, frame: &Frame) -> Result<(), DropReason> {
        let addressed = |device: &&mut Association| {
            (device.options.outstation, device.options.master) == (frame.source, frame.destination)
        };
        self.devices.iter_mut().find(addressed).ok_or(DropReason::UnknownAddress)?.handle_frame(now, frame)
    }

    /// `number` comes back in the order's report.
    pub fn handle_order(&mut self, device: usize, number: u64, order: Order) {
        self.devices[device].handle_order(number, order);
    }

    pub fn handle_held(&mut self, now: Now, device: usize, held: bool) {
        self.devices[device].handle_held(now, held);
    }

    /// Expires what is overdue and, if the line is free, sends the next request: controls first, then by turns.
    pub fn handle_timeout(&mut self, now: Now) {
        self.devices.iter_mut().for_each(|device| device.handle_timeout(now));
        if self.devices.iter().any(Association::is_busy) {
            return;
        }
        if self.devices.iter_mut().any(|device| device.has_orders() && device.start(now)) {
            return;
        }
        let count = self.devices.len();
        let next = (1..=count).map(|step| (self.turn + step) % count).find(|&next| self.devices[next].start(now));
        self.turn = next.unwrap_or(self.turn);
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let free = !self.devices.iter().any(Association::is_busy);
        earliest(self.devices.iter().map(|device| device.deadline(now, free)))
    }

    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.devices.iter_mut().find_map(|device| device.link.poll_transmit()).map(|(bytes, _)| bytes)
    }

    pub fn poll_report(&mut self) -> Option<(usize, Report)> {
        self.devices.iter_mut().enumerate().find_map(|(position, device)| Some((position, device.reports.pop_front()?)))
    }

    /// No device is answering, so the fault may be the line's.
    pub fn is_dead(&self) -> bool {
        self.devices.iter().all(Association::is_down)
    }
}
