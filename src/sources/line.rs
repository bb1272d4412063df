//! One line of sources, whatever their protocol: what its driver tells it, and what it asks of its
//! driver.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Delivery, Feed, FeedSetup, Origin, Source, SourceStats, Target};
use crate::master::{Hold, Order, Safekeeping};
use crate::modbus::OwedWrite;
use crate::outstation::controls::Selects;
use crate::outstation::masters::MasterId;
use crate::protocol::app::{Function, Status};
use crate::protocol::time::Now;

/// Controls for one source, in the device's terms.
#[derive(Debug)]
pub struct Dispatch {
    pub source: Arc<Source>,
    pub order: Order,
    /// One for each control.
    pub targets: Vec<Target>,
    /// When the master's request arrived.
    pub received: Instant,
}

/// What the driver is to do, in order.
pub enum LineOutput {
    /// Open the wire within this time, and call `handle_opened` or `handle_closed`.
    Open(Duration),
    /// Close the wire. No call follows.
    Close,
    /// Close a wire that has brought no answer, and prefer another address or caller at the next
    /// `Open`. No call follows.
    MoveOn,
    Transmit(Vec<u8>),
    /// Give each to the outstation at its position. With a hold, call `handle_kept` once all are
    /// stored, or one is not.
    Deliver(Vec<(usize, Delivery)>, Option<Hold>),
    /// Set the source's gauge. It comes after the values, so that whoever sees a source up finds
    /// them there.
    Health(Arc<SourceStats>, bool),
    /// Record that these writes are owed, and then call `handle_recorded` with this order's id.
    Record(u64, Vec<OwedWrite>),
    /// The write is no longer owed.
    Settle(OwedWrite),
    /// The statuses of the order with this id.
    Statuses(u64, Vec<Status>),
}

/// The present, and the way to the driver.
pub struct LineIo {
    pub now: Now,
    /// Events could not be made safe now.
    pub is_store_failing: bool,
    /// A device has dialled in, and waits for the wire in use to be given up.
    pub has_caller: bool,
    outputs: VecDeque<LineOutput>,
}

impl LineIo {
    pub fn new(now: Now) -> Self {
        Self {
            now,
            is_store_failing: false,
            has_caller: false,
            outputs: VecDeque::new(),
        }
    }

    pub fn push(&mut self, output: LineOutput) {
        self.outputs.push_back(output);
    }

    pub fn pop(&mut self) -> Option<LineOutput> {
        self.outputs.pop_front()
    }

    /// Answers an order that has not been sent.
    pub fn refuse(&mut self, order: &Order, status: Status) {
        self.push(LineOutput::Statuses(order.id, order.all(status)));
    }
}

/// One protocol's way of serving the sources of a line.
///
/// The driver calls any method, carries out what is then in the [`LineIo`], and calls
/// `handle_timeout`, which starts whatever is due. It calls that again by `deadline`. Every
/// dispatch ends in exactly one [`LineOutput::Statuses`].
pub trait Poller {
    /// Sets the line's sources, at the start and at each reload. What is under way for one that
    /// stays goes on, and so does a control that has been sent to one that goes. With none, the
    /// poller winds down.
    fn configure(&mut self, io: &mut LineIo, feeds: Vec<FeedSetup>);

    /// The feed of the source with this name.
    fn feed(&self, source: &str) -> Option<&Feed>;

    /// Reads all of the source as soon as it has its turn, though it be down and resting.
    fn poll_now(&mut self, _io: &mut LineIo, _source: &str) {}

    fn handle_opened(&mut self, _io: &mut LineIo) {}

    /// A device has dialled in, so an `Open` would succeed now.
    fn handle_called(&mut self, _io: &mut LineIo) {}

    /// The wire has failed, or could not be opened.
    fn handle_closed(&mut self, _io: &mut LineIo, _cause: &io::Error) {}

    fn handle_bytes(&mut self, _io: &mut LineIo, _bytes: &[u8]) {}

    fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        io.refuse(&dispatch.order, Status::NOT_SUPPORTED);
    }

    /// A write is on record as owed, perhaps to one of this line's devices. Follows `configure`.
    fn handle_owed(&mut self, _io: &mut LineIo, _owed: OwedWrite) {}

    fn handle_recorded(&mut self, _io: &mut LineIo, _order: u64, _safekeeping: Safekeeping) {}

    /// No operate will follow this owner's select.
    fn handle_deselect(&mut self, _owner: u64) {}

    fn handle_kept(&mut self, _io: &mut LineIo, _hold: Hold, _safekeeping: Safekeeping) {}

    fn handle_timeout(&mut self, io: &mut LineIo);

    fn deadline(&self, now: Instant) -> Option<Instant>;

    /// Events have been passed on that their device will send again, and that a new process would
    /// pass on again.
    fn owes_confirm(&self) -> bool {
        false
    }

    /// No control awaits its answer, and no device its confirm.
    fn is_idle(&self) -> bool {
        true
    }
}

/// A poller, behind the rule that every protocol shares: one master at a time may select an output
/// of a device, whichever outstations they reach it through.
pub struct SourceLine {
    pub poller: Box<dyn Poller>,
    /// By the device's address and the output's place in it.
    selects: Selects<(Arc<str>, Origin)>,
}

impl SourceLine {
    pub fn new(poller: Box<dyn Poller>) -> Self {
        Self {
            poller,
            selects: Selects::default(),
        }
    }

    pub fn handle_dispatch(&mut self, io: &mut LineIo, dispatch: Dispatch) {
        match self.arbitrate(&dispatch) {
            Ok(()) => self.poller.handle_dispatch(io, dispatch),
            Err(status) => io.refuse(&dispatch.order, status),
        }
    }

    pub fn handle_deselect(&mut self, master: MasterId) {
        self.selects.end(master);
        self.poller.handle_deselect(master.0);
    }

    fn arbitrate(&mut self, dispatch: &Dispatch) -> Result<(), Status> {
        let Dispatch {
            source,
            order,
            targets,
            received,
        } = dispatch;
        let master = MasterId(order.owner);
        let outputs: Vec<_> = targets
            .iter()
            .flat_map(|target| &target.places)
            .map(|place| (source.address.clone(), place.place()))
            .collect();
        let holders: Vec<_> = outputs
            .iter()
            .map(|output| self.selects.holder(output, *received))
            .collect();
        let mut rivals = holders.iter().flatten().filter(|&&holder| holder != master);
        match order.function {
            Function::SELECT => {
                if rivals.next().is_some() {
                    return Err(Status::BLOCKED_OTHER_MASTER);
                }
                for output in outputs {
                    self.selects.insert(master, output, *received + order.hold);
                }
            }
            // The select is ended by the outstation, once the whole request has been answered.
            Function::OPERATE if holders.iter().all(|&holder| holder == Some(master)) => {}
            Function::OPERATE => return Err(Status::NO_SELECT),
            // A direct operate acts, and whoever had selected the output must look again.
            _ => {
                for &rival in rivals {
                    self.handle_deselect(rival);
                }
            }
        }
        Ok(())
    }
}
