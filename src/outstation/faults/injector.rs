//! One session's faults: which of its responses they strike, and what is held back.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use super::settings::Share;
use super::{FaultKind, Faults, Mishap, Schedule};
use crate::protocol::app::{AppControl, Sequence};
use crate::protocol::link::{Address, parse_frame};
use crate::protocol::time::earliest;

/// Transmissions that a delay may hold. One more drops the oldest.
const MAX_HELD: usize = 64;
/// Half way round, so that a wrong number is not that of a request which came just before or after.
const SEQUENCE_ERROR: u8 = 8;

/// A fault has struck.
#[derive(Debug)]
pub struct Struck {
    pub kind: FaultKind,
    /// The frames that it struck, as they were before; empty if it struck none.
    pub frames: Vec<u8>,
}

/// What a master matches a response by, and what tells it from another with the same number.
#[derive(Clone, Copy)]
struct Label {
    unsolicited: bool,
    sequence: Sequence,
    digest: u64,
}

impl Label {
    fn could_pass_for(self, other: Self) -> bool {
        self.unsolicited == other.unsolicited
            && self.sequence == other.sequence
            && self.digest != other.digest
    }
}

struct Held {
    /// Empty once it has been dropped.
    bytes: Vec<u8>,
    asked: bool,
    since: Instant,
    /// `None` if it has no response in it.
    label: Option<Label>,
}

/// The faults of one session. The same schedule, seed and traffic give the same faults.
///
/// Pass each fragment through `handle_fragment` on its way to the link, and what the link then has
/// to send through `handle_transmit`. Each of those comes out of `poll_transmit` once and in order,
/// with no octets if it was dropped. After any call, drain `poll_transmit`, `poll_mishap` and
/// `poll_struck`, and call `handle_timeout` by `deadline`.
pub struct Injector {
    schedule: Schedule,
    master: Option<Address>,
    /// What is in force.
    faults: Faults,
    next_change: Option<Instant>,
    /// How far the timeline has been followed.
    followed_to: Option<Instant>,
    random: fastrand::Rng,
    /// Of the latest fragment.
    label: Option<Label>,
    held: VecDeque<Held>,
    mishaps: VecDeque<Mishap>,
    struck: VecDeque<Struck>,
}

impl Injector {
    /// `identity` is different for each session, and the same from run to run.
    pub fn new(now: Instant, schedule: Schedule, master: Option<Address>, identity: u64) -> Self {
        let mut injector = Self {
            random: fastrand::Rng::with_seed(identity ^ schedule.plan.faults.seed),
            schedule,
            master,
            faults: Faults::default(),
            next_change: None,
            followed_to: None,
            label: None,
            held: VecDeque::new(),
            mishaps: VecDeque::new(),
            struck: VecDeque::new(),
        };
        injector.follow_timeline(now);
        injector
    }

    /// Takes over what an earlier set of faults was holding back.
    pub fn succeed(&mut self, earlier: Self) {
        self.held = earlier.held;
        self.label = earlier.label;
    }

    /// For a session that was not there when they were due.
    pub fn forget_mishaps(&mut self) {
        self.mishaps.clear();
    }

    pub fn faults(&self) -> &Faults {
        &self.faults
    }

    /// A reload may have given the session's master another address.
    pub fn handle_master(&mut self, now: Instant, master: Option<Address>) {
        self.master = master;
        self.follow_timeline(now);
    }

    /// What was held back belonged to the connection that the session has left.
    pub fn handle_connection_change(&mut self) {
        self.held.clear();
    }

    /// The host is stopping, and the answers that it owes must not wait.
    pub fn end_delay(&mut self) {
        self.faults.delay.0 = Default::default();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.next_change.is_some_and(|due| due <= now) {
            self.follow_timeline(now);
        }
    }

    pub fn handle_mishap(&mut self, mishap: Mishap) {
        self.mishaps.push_back(mishap);
    }

    /// Returns the fragment as it is to be sent.
    pub fn handle_fragment<'a>(&mut self, fragment: &'a [u8]) -> Cow<'a, [u8]> {
        let mut fragment = Cow::Borrowed(fragment);
        let Some(&first) = fragment.first() else {
            return fragment;
        };
        let mut control = AppControl::from_octet(first);
        let mut hasher = DefaultHasher::new();
        fragment.hash(&mut hasher);
        let mut label = Label {
            unsolicited: control.unsolicited,
            sequence: control.sequence,
            digest: hasher.finish(),
        };
        self.drop_lookalikes(label);
        if !self.faults.silent {
            if self.draws(self.faults.wrong_sequence) {
                control.sequence = Sequence::new(control.sequence.value() + SEQUENCE_ERROR);
                label.sequence = control.sequence;
                fragment.to_mut()[0] = control.octet();
                self.note(FaultKind::WrongSequence, &[]);
            }
            if !self.faults.indications.is_empty() {
                self.note(FaultKind::Indications, &[]);
            }
            if self.faults.clock_skew.0 != 0 {
                self.note(FaultKind::ClockSkew, &[]);
            }
        }
        self.label = Some(label);
        fragment
    }

    /// Takes whole frames. `asked` comes back with them.
    pub fn handle_transmit(&mut self, now: Instant, mut bytes: Vec<u8>, asked: bool) {
        let mut label = None;
        if self.faults.silent {
            self.note(FaultKind::Silent, &bytes);
            bytes.clear();
        } else if let Some(start) = start_of_data(&bytes) {
            let response = bytes.split_off(start);
            bytes.extend(self.spoil(response));
            label = self.label;
        }
        if !bytes.is_empty() && !self.faults.delay.is_zero() {
            self.note(FaultKind::Delay, &[]);
        }
        self.held.push_back(Held {
            bytes,
            asked,
            since: now,
            label,
        });
    }

    /// The next transmission that is due, and whether it was asked for.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Vec<u8>, bool)> {
        let is_due = self.release_at()? <= now;
        if !is_due && self.held.len() <= MAX_HELD {
            return None;
        }
        let Held { bytes, asked, .. } = self.held.pop_front()?;
        let kind = match (is_due, self.faults.silent) {
            (true, false) => return Some((bytes, asked)),
            (_, true) => FaultKind::Silent,
            (false, false) => FaultKind::Drop,
        };
        if !bytes.is_empty() {
            self.note(kind, &bytes);
        }
        Some((Vec::new(), asked))
    }

    pub fn poll_mishap(&mut self) -> Option<Mishap> {
        self.mishaps.pop_front()
    }

    pub fn poll_struck(&mut self) -> Option<Struck> {
        self.struck.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.next_change, self.release_at()])
    }

    /// Records a fault that has struck these frames.
    pub fn note(&mut self, kind: FaultKind, frames: &[u8]) {
        let frames = frames.to_vec();
        self.struck.push_back(Struck { kind, frames });
    }

    /// It goes by the present delay, so the end of a delay lets everything go at once.
    fn release_at(&self) -> Option<Instant> {
        Some(self.held.front()?.since + *self.faults.delay)
    }

    fn follow_timeline(&mut self, now: Instant) {
        let schedule = &self.schedule;
        self.faults = match schedule.in_force(now, self.master) {
            Some(faults) => faults.clone(),
            None => Faults::default(),
        };
        // The schedule has it already, and a whole fleet shares that copy.
        self.faults.timeline = Vec::new();
        let due = schedule.mishaps(self.followed_to, now, self.master);
        self.mishaps.extend(due);
        self.followed_to = Some(now);
        self.next_change = schedule.next_change(now);
    }

    fn draws(&mut self, share: Share) -> bool {
        self.random.f64() < share.0
    }

    /// What goes on the wire for the frames of a response.
    fn spoil(&mut self, mut frames: Vec<u8>) -> Vec<u8> {
        if self.draws(self.faults.drop) {
            self.note(FaultKind::Drop, &frames);
            return Vec::new();
        }
        if self.draws(self.faults.corrupt) {
            self.note(FaultKind::Corrupt, &frames);
            // Every frame ends in a CRC.
            if let Some(crc) = frames.last_mut() {
                *crc = !*crc;
            }
        }
        if self.draws(self.faults.duplicate) {
            self.note(FaultKind::Duplicate, &[]);
            frames.extend_from_within(..);
        }
        frames
    }

    /// Sequence numbers go round. The master would take a held response for the new one that has
    /// its number, and its confirm would release events that it has never seen.
    fn drop_lookalikes(&mut self, new: Label) {
        for held in &mut self.held {
            let is_lookalike = held.label.is_some_and(|label| label.could_pass_for(new));
            if is_lookalike && !held.bytes.is_empty() {
                self.struck.push_back(Struck {
                    kind: FaultKind::Drop,
                    frames: std::mem::take(&mut held.bytes),
                });
            }
        }
    }
}

/// Where the first frame with data starts. Those before it are the link's own.
fn start_of_data(bytes: &[u8]) -> Option<usize> {
    let mut start = 0;
    loop {
        let (frame, length) = parse_frame(&bytes[start..]).ok()?;
        if !frame.payload.is_empty() {
            return Some(start);
        }
        start += length;
    }
}
