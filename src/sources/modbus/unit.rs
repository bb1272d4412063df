//! One Modbus source: its reads, its round of polling, and what a control becomes for it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tokio_modbus::ExceptionCode::{IllegalDataAddress, IllegalDataValue, IllegalFunction};

use super::ModbusDevice;
use super::blocks::{self, Block};
use super::request::{Fault, ModbusRequest};
use crate::modbus::Register;
use crate::protocol::app::{Command, Control, Operation, Status};
use crate::sources::{Feed, FeedSetup, LineIo, Origin, Raw, Target};

/// The longest that a silent unit on a shared line is left alone.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// Requests in one round that may bring nothing, for each of its reads, before the unit is taken to
/// have failed.
const MAX_DETOURS: usize = 8;

/// A poll that has begun.
struct Round {
    started: Instant,
    /// The position of the next block.
    next: usize,
    /// Requests since a block was last read.
    detours: usize,
    /// `None` for an address that the device refuses.
    values: Vec<(Origin, Option<f64>)>,
}

pub(super) struct Unit {
    /// Names it for as long as its line runs.
    pub id: u64,
    pub device: ModbusDevice,
    pub feed: Feed,
    /// When its next round is due.
    pub due: Instant,
    /// Its latest read was given up for a neighbour's control.
    pub was_cut_short: bool,
    blocks: Vec<Block>,
    /// The values that the device refuses, which are logged once.
    refused: BTreeSet<Register>,
    round: Option<Round>,
}

impl Unit {
    pub fn new(id: u64, now: Instant, device: ModbusDevice, setup: FeedSetup) -> Self {
        let feed = Feed::new(setup);
        let blocks = plan(&feed, &device);
        Self {
            id,
            device,
            feed,
            due: now,
            was_cut_short: false,
            blocks,
            refused: BTreeSet::new(),
            round: None,
        }
    }

    /// Takes new settings and bindings for the same device.
    pub fn rebind(&mut self, io: &mut LineIo, device: ModbusDevice, setup: FeedSetup) {
        let was_read = registers(&self.feed);
        let owed = self.feed.rebind(io, setup);
        let has_changed = was_read != registers(&self.feed) || device != self.device;
        self.device = device;
        if has_changed {
            self.blocks = plan(&self.feed, &self.device);
            self.round = None;
        }
        if has_changed || !owed.is_empty() {
            self.poll_soon(io.now.mono);
        }
    }

    pub fn poll_soon(&mut self, now: Instant) {
        self.due = self.due.min(now);
    }

    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    pub fn begin_round(&mut self, now: Instant) {
        // The period is kept, but polls that were missed are not made up.
        self.due = (self.due + self.device.poll).max(now);
        self.round = Some(Round {
            started: now,
            next: 0,
            detours: 0,
            values: Vec::new(),
        });
    }

    pub fn reads(&self) -> impl Iterator<Item = ModbusRequest> {
        self.blocks.iter().map(read)
    }

    /// The round's next read; `None` once all have been made.
    pub fn next_read(&self) -> Option<ModbusRequest> {
        self.blocks.get(self.round.as_ref()?.next).map(read)
    }

    /// Reads that would serve as a fence, the likeliest to be answered first.
    pub fn fences(&self) -> Vec<ModbusRequest> {
        let mut fences: Vec<_> = self.reads().collect();
        // A shorter read asks for no address that the device may lack.
        for change in [-1, -2, 1, 2] {
            for block in &self.blocks {
                // The reply must differ in length by an octet or more.
                let step = if block.area.is_bits() { 8 } else { 1 };
                let count = block.count().saturating_add_signed(change * step);
                if count > 0 && count <= block.count().max(4 * step as u16) {
                    fences.push(ModbusRequest::Read {
                        area: block.area,
                        start: block.start(),
                        count,
                    });
                }
            }
        }
        fences
    }

    /// Counts a request that brought the round no further.
    pub fn count_detour(&mut self) -> Result<(), Fault> {
        let Some(round) = &mut self.round else {
            return Ok(());
        };
        round.detours += 1;
        if round.detours > MAX_DETOURS {
            Err(Fault::BadReply)
        } else {
            Ok(())
        }
    }

    /// Takes a read's reply. One that a reload has overtaken is ignored.
    pub fn handle_reply(&mut self, request: &ModbusRequest, reply: &[u8]) -> Result<(), Fault> {
        let Some(round) = &mut self.round else {
            return Ok(());
        };
        let Some(block) = self
            .blocks
            .get(round.next)
            .filter(|block| read(block) == *request)
        else {
            return Ok(());
        };
        round.detours = 0;
        match request.decode(reply) {
            Ok(words) => {
                for register in &block.registers {
                    let start = usize::from(register.address - block.start());
                    let value = register.decode(&words[start..][..register.width().into()]);
                    round.values.push((Origin::Modbus(*register), Some(value)));
                }
            }
            Err(Fault::Refused(
                code @ (IllegalDataAddress | IllegalDataValue | IllegalFunction),
            )) => {
                // The device may lack only one of the addresses, or take fewer at a time.
                if let Some(smaller) = block.split() {
                    self.blocks.splice(round.next..=round.next, smaller);
                    return Ok(());
                }
                let register = block.registers[0];
                round.values.push((Origin::Modbus(register), None));
                let is_news = self.refused.insert(register);
                if is_news {
                    tracing::warn!(
                        source = &*self.feed.source().name,
                        area = block.area.name(),
                        address = block.start(),
                        %code,
                        "the device refuses this address; addresses count from zero"
                    );
                }
            }
            Err(fault) => return Err(fault),
        }
        round.next += 1;
        Ok(())
    }

    /// Passes on the values of a round whose reads have all been made.
    pub fn finish_round(&mut self, io: &mut LineIo) -> Result<(), Fault> {
        let Some(round) = self.round.take() else {
            return Ok(());
        };
        if !round.values.is_empty() && round.values.iter().all(|(_, value)| value.is_none()) {
            return Err(Fault::Refused(IllegalDataAddress));
        }
        let refused: Vec<_> = round
            .values
            .iter()
            .filter(|v| v.1.is_none())
            .map(|v| v.0.clone())
            .collect();
        let values = round
            .values
            .into_iter()
            .filter_map(|(origin, value)| Some((origin, Raw::number(value?))));
        self.feed.deliver(io, values, None);
        self.feed.lose(io, |origin| refused.contains(origin));
        self.feed.mark_polled(io, io.now.mono - round.started);
        Ok(())
    }

    pub fn fail(&mut self, io: &mut LineIo, fault: &Fault, is_shared: bool) {
        self.round = None;
        self.was_cut_short = false;
        // Each try at a dead unit costs the others its timeout, so it gets a third of the line at
        // most.
        if is_shared && matches!(fault, Fault::Timeout) {
            self.due = self
                .due
                .max(io.now.mono + (2 * self.device.timeout).min(LONGEST_REST));
        }
        self.feed.mark_failed(io, fault);
    }
}

fn registers(feed: &Feed) -> BTreeSet<Register> {
    let register = |origin: &Origin| {
        if let Origin::Modbus(register) = origin {
            Some(*register)
        } else {
            None
        }
    };
    feed.origins().filter_map(register).collect()
}

fn plan(feed: &Feed, device: &ModbusDevice) -> Vec<Block> {
    blocks::plan(registers(feed), device.max_gap, device.max_registers)
}

fn read(block: &Block) -> ModbusRequest {
    ModbusRequest::Read {
        area: block.area,
        start: block.start(),
        count: block.count(),
    }
}

/// What to write for a control; `None` for a count of zero, which asks for nothing.
pub(super) fn write(control: &Control, binding: &Target) -> Result<Option<ModbusRequest>, Status> {
    let Origin::Modbus(register) = binding.origin else {
        return Err(Status::NOT_SUPPORTED);
    };
    let value = match control.command {
        Command::Analog(_, value) => value,
        Command::Binary(crob) => match crob.operation() {
            _ if crob.count == 0 => return Ok(None),
            Some(Operation::LatchOn | Operation::Close) => binding.on,
            Some(Operation::LatchOff | Operation::Trip) => binding.off,
            // A pulse would be two writes, and losing the second would leave the output on.
            _ => return Err(Status::NOT_SUPPORTED),
        },
    };
    let words = register.encode(value).ok_or(Status::OUT_OF_RANGE)?;
    Ok(Some(ModbusRequest::Write {
        area: register.area,
        address: register.address,
        words,
    }))
}
