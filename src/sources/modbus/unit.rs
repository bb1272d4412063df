//! One Modbus source: its rounds of polling, its retries, and what its replies mean for its points.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tokio_modbus::ExceptionCode::{
    self, Acknowledge, GatewayPathUnavailable, GatewayTargetDevice, IllegalDataAddress,
    IllegalDataValue, IllegalFunction, ServerDeviceBusy,
};

use super::ModbusDevice;
use super::request::{Fault, ModbusRequest};
use super::scans::{self, Scan, Showing};
use crate::modbus::{Register, Write};
use crate::sources::{Feed, FeedSetup, LineIo, Origin, Raw};

/// The longest that a silent unit on a shared line is left alone.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// Before a unit that is busy is asked again.
const BUSY_PAUSE: Duration = Duration::from_millis(100);
/// Requests in one round that may bring nothing, for each of its reads, before the unit is taken to
/// have failed.
pub(super) const MAX_DETOURS: usize = 8;

/// All that it takes to send a unit a request, even once its source has gone.
#[derive(Clone, Copy, Debug)]
pub(super) struct Addressee {
    /// Names the source for as long as its line runs.
    pub id: u64,
    pub unit: u8,
    pub timeout: Duration,
    pub writes_multiple: bool,
}

impl Addressee {
    /// Each try at a dead unit costs the others its timeout, so it gets a third of the line at most.
    pub fn rest(self) -> Duration {
        (2 * self.timeout).min(LONGEST_REST)
    }
}

/// A poll that has begun.
struct Round {
    started: Instant,
    /// Its place among the units. It moves back when a read has to be made again.
    turn_at: Instant,
    /// Requests since a block was last read.
    detours: usize,
    /// When the unit first said that it was busy, and how often it has.
    busy: Option<(Instant, u32)>,
    /// The unit has answered a read, if only to refuse it.
    has_answer: bool,
    refusal: Option<ExceptionCode>,
    values: Vec<(Register, f64)>,
    lost: HashSet<Origin>,
}

pub(super) struct Unit {
    id: u64,
    pub device: ModbusDevice,
    pub feed: Feed,
    /// Its latest read was given up for a neighbour's control.
    pub was_cut_short: bool,
    scans: Vec<Scan>,
    /// When it is next tried if it is down, or has nothing to read.
    due: Instant,
    /// Requests and connections that have failed since it last answered a read.
    misses: u32,
    /// It was last given up because it has none of the addresses to read.
    is_unreadable: bool,
    round: Option<Round>,
}

impl Unit {
    pub fn new(id: u64, now: Instant, device: ModbusDevice, setup: FeedSetup) -> Self {
        let feed = Feed::new(setup);
        let scans = scans::plan(&feed, &device, now);
        Self {
            id,
            device,
            feed,
            was_cut_short: false,
            scans,
            due: now,
            misses: 0,
            is_unreadable: false,
            round: None,
        }
    }

    pub fn addressee(&self) -> Addressee {
        Addressee {
            id: self.id,
            unit: self.device.unit,
            timeout: self.device.timeout,
            writes_multiple: self.device.writes_multiple,
        }
    }

    /// Takes new settings and bindings for the same device.
    pub fn rebind(&mut self, io: &mut LineIo, device: ModbusDevice, setup: FeedSetup) {
        let was_read = scans::wanted(&self.feed, &self.device);
        let owed = self.feed.rebind(io, setup);
        let has_changed = was_read != scans::wanted(&self.feed, &device) || device != self.device;
        self.device = device;
        if has_changed {
            // What the round has read so far is still true of its addresses.
            self.flush_if_up(io);
            self.scans = scans::plan(&self.feed, &self.device, io.now.mono);
            self.round = None;
        }
        if has_changed || !owed.is_empty() {
            self.poll_soon(io.now.mono);
        }
    }

    /// All of it is read at its next turn.
    pub fn poll_soon(&mut self, now: Instant) {
        self.hasten(now, |_| true);
    }

    /// An output's status is read back at once, and so is all that has no period of its own.
    pub fn read_back(&mut self, now: Instant, write: &Write) {
        let usual = self.device.poll;
        self.hasten(now, |scan| scan.period <= usual || scan.shows(write));
    }

    /// Some devices have outputs that can only be written.
    pub fn takes_controls(&self) -> bool {
        !self.feed.is_down() || self.is_unreadable
    }

    /// It is down, or its latest request has failed.
    pub fn is_failing(&self) -> bool {
        self.feed.is_down() || self.misses > 0
    }

    /// It is down, or will be if its next request fails too.
    pub fn is_on_last_try(&self) -> bool {
        // One lost reply says little against a connection.
        self.feed.is_down() || self.misses >= self.retries().max(2)
    }

    /// When it should have the line. Of several units, the earliest goes first.
    pub fn turn_at(&self) -> Instant {
        if let Some(round) = &self.round {
            return round.turn_at;
        }
        let first = self.scans.iter().map(|scan| scan.due).min();
        first.filter(|_| !self.feed.is_down()).unwrap_or(self.due)
    }

    /// Its turn has come. It begins a round, unless it is in one.
    pub fn take_turn(&mut self, now: Instant) {
        if self.round.is_some() {
            return;
        }
        let turn_at = self.turn_at();
        // Periods are kept, but polls that were missed are not made up.
        let following = |due: Instant, period: Duration| (due.min(now) + period).max(now);
        let periods = self.scans.iter().map(|scan| scan.period);
        self.due = following(self.due, periods.fold(self.device.poll, Duration::min));
        for scan in &mut self.scans {
            scan.is_pending = scan.due <= now || !self.feed.is_up();
            if scan.is_pending {
                scan.due = following(scan.due, scan.period);
            }
        }
        self.round = Some(Round {
            started: now,
            turn_at,
            detours: 0,
            busy: None,
            has_answer: false,
            refusal: None,
            values: Vec::new(),
            lost: HashSet::new(),
        });
    }

    pub fn reads(&self) -> impl Iterator<Item = ModbusRequest> {
        self.scans.iter().map(Scan::read)
    }

    /// The round's next read; `None` once all have been made.
    pub fn next_read(&self) -> Option<ModbusRequest> {
        Some(self.scans[self.next_scan()?].read())
    }

    /// Reads that would serve as a fence, the likeliest to be answered first.
    pub fn fences(&self) -> Vec<ModbusRequest> {
        let scans = || {
            self.scans
                .iter()
                .filter(|scan| scan.showing != Showing::Silent)
        };
        let mut fences: Vec<_> = scans().map(Scan::read).collect();
        // A shorter read asks for no address that the device may lack.
        for change in [-1, -2, 1, 2] {
            for Scan { block, .. } in scans() {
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
    pub fn handle_reply(
        &mut self,
        io: &mut LineIo,
        request: &ModbusRequest,
        reply: &[u8],
    ) -> Result<(), Fault> {
        let Some(position) = self.scan_of(request) else {
            return Ok(());
        };
        match request.decode(reply) {
            // The answer is a gateway's, and the device behind it has given none.
            Err(Fault::Refused(code @ (GatewayPathUnavailable | GatewayTargetDevice))) => {
                return Err(Fault::Unreachable(code));
            }
            Err(Fault::Refused(code)) => self.handle_refusal(io, position, code),
            Err(fault) => return Err(fault),
            Ok(words) => self.take_words(position, &words),
        }
        self.misses = 0;
        if let Some(round) = &mut self.round {
            round.detours = 0;
            round.has_answer = true;
        }
        Ok(())
    }

    /// Passes on the values of a round whose reads have all been made.
    pub fn finish_round(&mut self, io: &mut LineIo) {
        let has_no_data = self
            .scans
            .iter()
            .all(|scan| scan.showing != Showing::Answered);
        let refusal = self.round.as_ref().and_then(|round| round.refusal);
        if let Some(code) = refusal.filter(|_| has_no_data) {
            self.fail(io, &Fault::Refused(code), false);
            return;
        }
        self.flush(io);
        let Some(round) = self.round.take() else {
            return;
        };
        if round.has_answer || self.scans.is_empty() {
            self.misses = 0;
            self.feed.mark_polled(io, io.now.mono - round.started);
        }
    }

    /// A request has failed, or the wire has. `read` is the request, if it was one of the round's
    /// own. Returns whether that counts against the unit, rather than against one block.
    pub fn handle_fault(
        &mut self,
        io: &mut LineIo,
        fault: &Fault,
        read: Option<&ModbusRequest>,
        is_shared: bool,
    ) -> bool {
        let silent_scan = read
            .and_then(|read| self.scan_of(read))
            .filter(|_| fault.is_silence());
        if let Some(position) = silent_scan
            && self.is_silent_alone(position)
        {
            self.lose_silent_block(io, position);
            return false;
        }
        self.misses += 1;
        if !self.feed.is_down() && self.misses <= self.retries() {
            self.try_again(io, fault);
            return true;
        }
        if let Some(position) = silent_scan {
            self.suspect(position);
        }
        self.fail(io, fault, is_shared);
        true
    }

    fn retries(&self) -> u32 {
        self.feed.source().manners.retries
    }

    fn hasten(&mut self, now: Instant, is_wanted: impl Fn(&Scan) -> bool) {
        self.due = self.due.min(now);
        for scan in self.scans.iter_mut().filter(|scan| is_wanted(scan)) {
            scan.due = scan.due.min(now);
        }
    }

    /// A block that may be ignored comes last, when the others have shown that the unit is there.
    fn next_scan(&self) -> Option<usize> {
        self.round.as_ref()?;
        let pending = (0..self.scans.len()).filter(|&position| self.scans[position].is_pending);
        pending.min_by_key(|&position| self.scans[position].showing == Showing::Silent)
    }

    fn scan_of(&self, request: &ModbusRequest) -> Option<usize> {
        self.next_scan()
            .filter(|&position| self.scans[position].read() == *request)
    }

    fn take_words(&mut self, position: usize, words: &[u16]) {
        let scan = &mut self.scans[position];
        scan.is_pending = false;
        scan.showing = Showing::Answered;
        let Some(round) = &mut self.round else { return };
        for register in &scan.block.registers {
            let start = usize::from(register.address - scan.block.start());
            let value = register.decode(&words[start..][..register.width().into()]);
            round.values.push((*register, value));
        }
    }

    fn handle_refusal(&mut self, io: &mut LineIo, position: usize, code: ExceptionCode) {
        let is_about_request = matches!(
            code,
            IllegalDataAddress | IllegalDataValue | IllegalFunction
        );
        // The device may lack only one of the addresses, or take fewer at a time.
        if is_about_request && let Some(smaller) = self.scans[position].split() {
            self.scans.splice(position..=position, smaller);
            return;
        }
        if matches!(code, ServerDeviceBusy | Acknowledge) && self.waits_while_busy(io, position) {
            return;
        }
        let block = &self.scans[position].block;
        let hint = if is_about_request {
            "; addresses count from zero"
        } else {
            ""
        };
        self.feed
            .note(&format!("the device refuses {block}: {code}{hint}"));
        self.lose_block(position, Showing::Refused);
        // A passing fault must not cost a slow block its whole period.
        if !is_about_request {
            let scan = &mut self.scans[position];
            scan.due = scan.due.min(io.now.mono + self.device.poll);
        }
        if let Some(round) = &mut self.round {
            round.refusal = Some(code);
        }
    }

    /// Whether a unit that is busy is asked again. It has as long as a silent one would, unless the
    /// block is lost already.
    fn waits_while_busy(&mut self, io: &mut LineIo, position: usize) -> bool {
        let now = io.now.mono;
        let retries = self.retries();
        let Some(round) = &mut self.round else {
            return false;
        };
        let (since, times) = round.busy.get_or_insert((now, 0));
        *times += 1;
        let is_in_time = now < *since + (retries + 1) * self.device.timeout;
        let is_lost = self.scans[position].showing == Showing::Refused;
        if !is_in_time || is_lost && *times > retries.max(1) {
            return false;
        }
        round.turn_at = now + BUSY_PAUSE;
        self.feed.stats().retries.increment();
        self.flush_if_up(io);
        true
    }

    fn lose_block(&mut self, position: usize, showing: Showing) {
        let scan = &mut self.scans[position];
        scan.is_pending = false;
        scan.showing = showing;
        if let Some(round) = &mut self.round {
            round
                .lost
                .extend(scan.block.registers.iter().copied().map(Origin::Modbus));
        }
    }

    /// The unit was silent at this block before, and answers the others.
    fn is_silent_alone(&self, position: usize) -> bool {
        let has_answer = self.round.as_ref().is_some_and(|round| round.has_answer);
        self.scans[position].showing == Showing::Silent && (has_answer || self.feed.is_up())
    }

    fn lose_silent_block(&mut self, io: &LineIo, position: usize) {
        let rest = self.addressee().rest();
        let scan = &mut self.scans[position];
        scan.due = scan.due.max(io.now.mono + rest);
        self.feed.note(&format!(
            "the device does not answer a read of {}",
            scan.block
        ));
        self.lose_block(position, Showing::Silent);
    }

    fn suspect(&mut self, position: usize) {
        self.scans[position].showing = Showing::Silent;
        // Silence at every block is the unit's.
        if self
            .scans
            .iter()
            .all(|scan| scan.showing == Showing::Silent)
        {
            for scan in &mut self.scans {
                scan.showing = Showing::Answered;
            }
        }
    }

    /// The read is made again once every unit that is due has had its turn.
    fn try_again(&mut self, io: &mut LineIo, fault: &Fault) {
        self.feed.mark_missed(io, fault);
        self.flush_if_up(io);
        match &mut self.round {
            Some(round) => {
                round.turn_at = io.now.mono;
                round.detours = 0;
            }
            None => self.poll_soon(io.now.mono),
        }
    }

    /// What has been read does not wait for a block that is slow to come.
    fn flush_if_up(&mut self, io: &mut LineIo) {
        if self.feed.is_up() {
            self.flush(io);
        }
    }

    fn flush(&mut self, io: &mut LineIo) {
        let Some(round) = &mut self.round else { return };
        // Events come in the order of their addresses, whichever block was read first.
        round.values.sort_by_key(|(register, _)| *register);
        let raw = |(register, value)| (Origin::Modbus(register), Raw::number(value));
        self.feed.deliver(io, round.values.drain(..).map(raw), None);
        let lost = std::mem::take(&mut round.lost);
        if !lost.is_empty() {
            self.feed.lose(io, |origin| lost.contains(origin));
        }
    }

    fn fail(&mut self, io: &mut LineIo, fault: &Fault, is_shared: bool) {
        self.round = None;
        self.was_cut_short = false;
        self.misses = 0;
        self.is_unreadable = matches!(fault, Fault::Refused(IllegalDataAddress | IllegalFunction));
        if is_shared && fault.is_silence() {
            self.due = self.due.max(io.now.mono + self.addressee().rest());
        }
        self.feed.mark_failed(io, fault);
    }
}
