//! Modbus devices as sources, several to a line.

mod blocks;
mod client;
mod register;
pub mod server;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

pub use register::{Area, ByteOrder, Format, Register};
use tokio::sync::mpsc;
use tokio_modbus::ExceptionCode::{IllegalDataAddress, IllegalDataValue, IllegalFunction};

use self::blocks::Block;
use self::client::{Connection, Fault};
use super::{Binding, Device, Dispatch, Feed, ModbusDevice, Origin, refusing};
use crate::clock;
use crate::outstation::points::Update;
use crate::protocol::app::{Command, Control, Function, Operation, Status};
use crate::wires::Dial;

/// The longest that a silent unit on a shared line is left alone.
const LONGEST_REST: Duration = Duration::from_secs(10);

struct Unit<'a> {
    feed: &'a mut Feed,
    device: ModbusDevice,
    blocks: Vec<Block>,
    /// The values that the device refuses, which are logged once.
    refused: BTreeSet<Register>,
    due: Instant,
}

struct Line<'a> {
    connection: Connection<'a>,
    units: Vec<Unit<'a>>,
    dispatches: &'a mut mpsc::Receiver<Dispatch>,
}

fn register(binding: &Binding) -> Option<Register> {
    if let Origin::Modbus(register) = binding.origin { Some(register) } else { None }
}

pub async fn run(dial: &Dial, feeds: &mut [Feed], dispatches: &mut mpsc::Receiver<Dispatch>) {
    let mut units = Vec::new();
    for feed in feeds {
        let Device::Modbus(_, device) = feed.source.device.clone() else { continue };
        let registers = feed.taps.iter().flat_map(|tap| &tap.bindings).filter_map(register).collect();
        let blocks = blocks::plan(registers, device.max_gap, device.max_registers);
        units.push(Unit { feed, device, blocks, refused: BTreeSet::new(), due: clock::mono() });
    }
    let mut line = Line { connection: Connection::new(dial), units, dispatches };
    while let Some((next, due)) = line.units.iter().map(|unit| unit.due).enumerate().min_by_key(|(_, due)| *due) {
        tokio::select! {
            biased;
            Some(dispatch) = line.dispatches.recv() => line.control(dispatch).await,
            () = clock::until(Some(due)) => line.poll(next).await,
        }
    }
}

impl Line<'_> {
    async fn poll(&mut self, position: usize) {
        let (started, shared) = (clock::mono(), self.units.len() > 1);
        let result = self.read_all(position).await;
        let unit = &mut self.units[position];
        // The period is kept, but polls that were missed are not made up.
        unit.due = (unit.due + unit.device.poll).max(clock::mono());
        match result {
            Ok(values) => {
                let update = |binding: &Binding| {
                    Some(
                        values.get(&register(binding)?).map_or(Update::lost(binding.point), |&raw| binding.update(raw)),
                    )
                };
                unit.feed.deliver_each(update).await;
                unit.feed.mark_polled(clock::mono() - started).await;
            }
            Err(fault) => {
                if shared && matches!(fault, Fault::Timeout) {
                    unit.due = unit.due.max(clock::mono() + (2 * unit.device.timeout).min(LONGEST_REST));
                }
                unit.feed.stats.bad_replies.add(matches!(fault, Fault::BadReply).into());
                unit.feed.mark_failed(&fault).await;
            }
        }
    }

    async fn read_all(&mut self, position: usize) -> Result<BTreeMap<Register, f64>, Fault> {
        let (device, mut values, mut next) = (self.units[position].device.clone(), BTreeMap::new(), 0);
        if self.units.len() == 1 && self.units[0].feed.is_down() {
            refusing(self.dispatches, Status::DOWNSTREAM_FAIL, self.connection.open(&device)).await?;
        }
        self.connection.open(&device).await?;
        while let Some(block) = self.units[position].blocks.get(next).cloned() {
            // A control waits for one read, not for a whole poll.
            if let Ok(dispatch) = self.dispatches.try_recv() {
                self.control(dispatch).await;
            }
            let unit = &mut self.units[position];
            match self.connection.read(&device, &block).await {
                Ok(words) => values.extend(block.registers.iter().map(|register| {
                    let start = usize::from(register.address - block.start());
                    (*register, register.decode(&words[start..][..register.width().into()]))
                })),
                Err(Fault::Refused(code @ (IllegalDataAddress | IllegalDataValue | IllegalFunction))) => {
                    if let Some(smaller) = block.split() {
                        unit.blocks.splice(next..=next, smaller);
                        continue;
                    } else if unit.refused.insert(block.registers[0]) {
                        let (source, area, address) = (&*unit.feed.source.name, block.area.name(), block.start());
                        tracing::warn!(source, area, address, %code, "the device refuses this address; addresses count from zero");
                    }
                }
                Err(fault) => return Err(fault),
            }
            next += 1;
        }
        let nothing_readable = values.is_empty() && next > 0;
        if nothing_readable { Err(Fault::Refused(IllegalDataAddress)) } else { Ok(values) }
    }

    async fn control(&mut self, dispatch: Dispatch) {
        let (unit, order) = (&mut self.units[dispatch.device], &dispatch.order);
        let mut statuses = Vec::new();
        for (control, binding) in order.controls.iter().zip(&dispatch.bindings) {
            statuses.push(match words(control, binding) {
                Err(status) => status,
                Ok(_) if unit.feed.is_down() => Status::DOWNSTREAM_FAIL,
                // Modbus has no select, so one succeeds if the operate could be sent.
                Ok(_) if order.function == Function::SELECT => Status::SUCCESS,
                Ok(None) => Status::SUCCESS,
                Ok(Some((register, words))) => match self.connection.open(&unit.device).await {
                    Err(fault) => fault.status(),
                    Ok(_) if clock::mono() > order.send_by => Status::TIMEOUT,
                    Ok(_) => {
                        let written =
                            self.connection.write(&unit.device, register.area, register.address, &words).await;
                        // The output's status is read back at once.
                        unit.due = unit.due.min(clock::mono());
                        written.map_or_else(|fault| fault.status(), |()| Status::SUCCESS)
                    }
                },
            });
        }
        let _ = dispatch.reply.send(statuses);
    }
}

/// What to write for a control; `None` for a count of zero, which asks for nothing.
fn words(control: &Control, binding: &Binding) -> Result<Option<(Register, Vec<u16>)>, Status> {
    let register = register(binding).ok_or(Status::NOT_SUPPORTED)?;
    let value = match control.command {
        Command::Analog(_, value) => value,
        Command::Binary(crob) => match crob.operation() {
            _ if crob.count == 0 => return Ok(None),
            Some(Operation::LatchOn | Operation::Close) => binding.to_device(1.0),
            Some(Operation::LatchOff | Operation::Trip) => binding.to_device(0.0),
            // A pulse would be two writes, and losing the second would leave the output on.
            _ => return Err(Status::NOT_SUPPORTED),
        },
    };
    Ok(Some((register, register.encode(value).ok_or(Status::OUT_OF_RANGE)?)))
}
