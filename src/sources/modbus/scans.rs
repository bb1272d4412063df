//! A unit's blocks, each with when it is next read and how its last read went.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::ModbusDevice;
use super::blocks::{self, Block};
use super::request::ModbusRequest;
use crate::modbus::{Register, Write};
use crate::sources::{Feed, Origin};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Showing {
    /// Also before its first read.
    Answered,
    Refused,
    /// The unit went silent at this read. Some do so at an address that they lack.
    Silent,
}

pub(super) struct Scan {
    pub block: Block,
    pub period: Duration,
    pub due: Instant,
    /// The present round has yet to read it.
    pub is_pending: bool,
    pub showing: Showing,
}

impl Scan {
    pub fn read(&self) -> ModbusRequest {
        ModbusRequest::Read {
            area: self.block.area,
            start: self.block.start(),
            count: self.block.count(),
        }
    }

    pub fn shows(&self, write: &Write) -> bool {
        let mut registers = self.block.registers.iter();
        registers.any(|register| register.area == write.area && register.address == write.address)
    }

    /// Smaller scans to stand in its place, if it has more than one value.
    pub fn split(&self) -> Option<Vec<Self>> {
        let part = |block| Self { block, ..*self };
        Some(self.block.split()?.into_iter().map(part).collect())
    }
}

/// Each register that is wanted, with the shortest period that it is wanted at.
pub(super) fn wanted(feed: &Feed, device: &ModbusDevice) -> BTreeMap<Register, Duration> {
    let mut wanted = BTreeMap::new();
    for binding in feed.bindings() {
        if let Origin::Modbus(register) = binding.origin {
            let period = binding.period.unwrap_or(device.poll);
            let shortest = wanted.entry(register).or_insert(period);
            *shortest = period.min(*shortest);
        }
    }
    wanted
}

/// Only registers with the same period are read together.
pub(super) fn plan(feed: &Feed, device: &ModbusDevice, now: Instant) -> Vec<Scan> {
    let mut by_period: BTreeMap<Duration, BTreeSet<Register>> = BTreeMap::new();
    for (register, period) in wanted(feed, device) {
        by_period.entry(period).or_default().insert(register);
    }
    let mut scans = Vec::new();
    for (period, registers) in by_period {
        for block in blocks::plan(registers, device.max_gap, device.max_registers) {
            scans.push(Scan {
                block,
                period,
                due: now,
                is_pending: false,
                showing: Showing::Answered,
            });
        }
    }
    scans
}
