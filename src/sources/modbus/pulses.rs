//! The writes that end pulses, each tried until its device takes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::unit::{Addressee, MAX_DETOURS};
use crate::modbus::{OwedWrite, Write};
use crate::protocol::time::earliest;
use crate::sources::{LineIo, LineOutput, Source, SourceStats};

/// Between two tries, beside the rest that a silent unit gives its neighbours.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum PulsePhase {
    /// The first write of this order has not been sent.
    Unsent(u64),
    Running(Instant),
    /// A try has failed, or an earlier line left it. The next is due then.
    Overdue(Instant),
}

struct Pulse {
    owed: OwedWrite,
    addressee: Addressee,
    stats: Arc<SourceStats>,
    phase: PulsePhase,
    /// Requests in this try that brought nothing.
    detours: usize,
    /// Its source has left the line, so it gets one try. After that it is for whichever line has the
    /// device next.
    is_orphan: bool,
}

/// Call `add` before an order with a pulse is recorded, and `begin` once its first write may have
/// acted. Send what `due` gives, and answer with `finish` or `postpone`. Call `drop_unsent` after
/// any order has ended.
#[derive(Default)]
pub(super) struct Pulses(Vec<Pulse>);

impl Pulse {
    fn due(&self) -> Option<Instant> {
        match self.phase {
            PulsePhase::Unsent(_) => None,
            PulsePhase::Running(due) | PulsePhase::Overdue(due) => Some(due),
        }
    }

    fn is_overdue(&self) -> bool {
        matches!(self.phase, PulsePhase::Overdue(_))
    }
}

impl Pulses {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a pulse is under way on bits that this write would change.
    pub fn is_in_the_way(&self, source: &Source, write: &Write) -> bool {
        let mut all = self.0.iter().map(|pulse| &pulse.owed);
        all.any(|owed| source.has_device(&owed.device) && owed.write.overlaps(write))
    }

    pub fn add(
        &mut self,
        order: u64,
        owed: OwedWrite,
        addressee: Addressee,
        stats: Arc<SourceStats>,
    ) {
        self.push(owed, addressee, stats, PulsePhase::Unsent(order));
    }

    /// Takes on a write that is owed to a device of this line, unless it is known already.
    pub fn adopt(
        &mut self,
        now: Instant,
        owed: OwedWrite,
        addressee: Addressee,
        stats: Arc<SourceStats>,
    ) {
        if self.position(&owed).is_none() {
            self.push(owed, addressee, stats, PulsePhase::Overdue(now));
            self.count_overdue();
        }
    }

    /// After a reload. `find` gives the present settings of a device, if it is still on the line. If
    /// not, its pulses end at once.
    pub fn readdress(
        &mut self,
        now: Instant,
        find: impl Fn(&str) -> Option<(Addressee, Arc<SourceStats>)>,
    ) {
        for pulse in &mut self.0 {
            let found = find(&pulse.owed.device);
            pulse.is_orphan = found.is_none();
            match (found, &mut pulse.phase) {
                (Some((addressee, stats)), _) => {
                    pulse.stats.pulses_owed.set(0);
                    pulse.addressee = addressee;
                    pulse.stats = stats;
                }
                (None, PulsePhase::Running(due) | PulsePhase::Overdue(due)) => *due = now,
                (None, PulsePhase::Unsent(_)) => {}
            }
        }
        self.count_overdue();
    }

    pub fn begin(&mut self, now: Instant, order: u64, length: Duration, end: &Write) {
        let is_it = |pulse: &&mut Pulse| {
            pulse.phase == PulsePhase::Unsent(order) && pulse.owed.write == *end
        };
        if let Some(pulse) = self.0.iter_mut().find(is_it) {
            let length = if pulse.is_orphan {
                Duration::ZERO
            } else {
                length
            };
            pulse.phase = PulsePhase::Running(now + length);
        }
    }

    /// Forgets the pulses that never began, of the orders that are over.
    pub fn drop_unsent(&mut self, io: &mut LineIo, is_open: impl Fn(u64) -> bool) {
        let is_void =
            |pulse: &mut Pulse| matches!(pulse.phase, PulsePhase::Unsent(order) if !is_open(order));
        for pulse in self.0.extract_if(.., is_void) {
            io.push(LineOutput::Settle(pulse.owed));
        }
    }

    /// The write that has been due for longest. Unless `takes_overdue`, only one that has not been
    /// tried yet.
    pub fn due(&self, now: Instant, takes_overdue: bool) -> Option<(Addressee, OwedWrite)> {
        let due = self
            .0
            .iter()
            .filter(|pulse| pulse.due().is_some_and(|due| due <= now))
            .filter(|pulse| takes_overdue || !pulse.is_overdue());
        let first = due.min_by_key(|pulse| pulse.due())?;
        Some((first.addressee, first.owed.clone()))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.0.iter().map(Pulse::due))
    }

    /// When a pulse of any other unit should end.
    pub fn neighbours_end(&self, unit: u8) -> Option<Instant> {
        let running = self
            .0
            .iter()
            .filter(|pulse| pulse.addressee.unit != unit && !pulse.is_overdue());
        earliest(running.map(Pulse::due))
    }

    /// The device has taken the write.
    pub fn finish(&mut self, io: &mut LineIo, owed: &OwedWrite) {
        let Some(position) = self.position(owed) else {
            return;
        };
        let pulse = self.0.remove(position);
        if pulse.is_overdue() {
            tracing::info!(
                device = &*owed.device,
                address = owed.write.address,
                "an overdue pulse has been ended"
            );
        }
        pulse.stats.pulses_owed.set(0);
        self.count_overdue();
        io.push(LineOutput::Settle(pulse.owed));
    }

    /// A request on the way to the write has brought nothing. Too many are a failure.
    pub fn count_detour(&mut self, now: Instant, owed: &OwedWrite) {
        let Some(position) = self.position(owed) else {
            return;
        };
        self.0[position].detours += 1;
        if self.0[position].detours > MAX_DETOURS {
            self.postpone(now, owed, &"its replies cannot be trusted", Duration::ZERO);
        }
    }

    /// A try has failed. The next comes after `rest` or more.
    pub fn postpone(
        &mut self,
        now: Instant,
        owed: &OwedWrite,
        cause: &dyn std::fmt::Display,
        rest: Duration,
    ) {
        let Some(position) = self.position(owed) else {
            return;
        };
        let pulse = &mut self.0[position];
        if !pulse.is_overdue() {
            tracing::error!(
                device = &*owed.device,
                address = owed.write.address,
                %cause,
                "a pulse could not be ended, so its output may still be on"
            );
        }
        pulse.phase = PulsePhase::Overdue(now + rest.max(RETRY_PAUSE));
        pulse.detours = 0;
        let is_orphan = pulse.is_orphan;
        self.count_overdue();
        if is_orphan {
            self.0.remove(position);
        }
    }

    fn push(
        &mut self,
        owed: OwedWrite,
        addressee: Addressee,
        stats: Arc<SourceStats>,
        phase: PulsePhase,
    ) {
        self.0.push(Pulse {
            owed,
            addressee,
            stats,
            phase,
            detours: 0,
            is_orphan: false,
        });
    }

    fn position(&self, owed: &OwedWrite) -> Option<usize> {
        self.0.iter().position(|pulse| pulse.owed == *owed)
    }

    fn count_overdue(&self) {
        for Pulse { stats, .. } in &self.0 {
            let own = self
                .0
                .iter()
                .filter(|pulse| Arc::ptr_eq(&pulse.stats, stats));
            stats
                .pulses_owed
                .set(own.filter(|pulse| pulse.is_overdue()).count() as u64);
        }
    }
}
