//! Puts commits in one order, groups them into numbered batches, and decides when the store is
//! failing.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::modbus::OwedWrite;
use crate::outstation::saved::{MasterChange, Saved, SavedChanges};
use crate::protocol::time::earliest;

/// A write that has taken this long is a failing store, though it may yet succeed.
pub const FAILING_AFTER: Duration = Duration::from_secs(5);
/// How long changes that nobody is waiting for are gathered, which spares the disk.
const GATHER: Duration = Duration::from_millis(100);
/// How often a failing disk is tried.
const RETRY: Duration = Duration::from_secs(1);
/// The most changes in one batch, so that confirms reach the disk promptly under any load.
const MAX_BATCH: usize = 100_000;
/// Changes that may wait for the disk. Beyond this they are dropped, and the outstation is written
/// whole later.
const MAX_BACKLOG: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Stored,
    NotStored,
}

#[derive(Debug)]
pub enum Content {
    /// Builds on the outstation's earlier commits. An empty one is stored once those are.
    Changes(SavedChanges),
    /// Replaces whatever is stored.
    Whole(Saved),
    /// Replaces all that is stored of the writes that are owed to devices. They go by a name of
    /// their own, in the place of an outstation's.
    Owed(Vec<OwedWrite>),
    /// Changes were dropped, so what is stored is out of date.
    Gap,
    Removed,
}

impl Content {
    /// Roughly, the rows that it writes.
    fn weight(&self) -> usize {
        1 + match self {
            Self::Changes(changes) => {
                let of_masters: usize = changes
                    .masters
                    .iter()
                    .map(|(_, changes)| changes.len())
                    .sum();
                changes.points.row_count() + changes.events.len() + of_masters
            }
            Self::Whole(saved) => saved.points.row_count() + saved.event_count(),
            Self::Owed(writes) => writes.len(),
            Self::Gap | Self::Removed => 0,
        }
    }

    /// The record of a control guards against a second operation only once it is on disk, so it is
    /// not gathered.
    fn records_a_control(&self) -> bool {
        let Self::Changes(changes) = self else {
            // A pulse that has been ended is ended again after a crash, until that is stored.
            return matches!(self, Self::Owed(_));
        };
        let mut all = changes.masters.iter().flat_map(|(_, changes)| changes);
        all.any(|change| matches!(change, MasterChange::Requests(requests) if !requests.is_empty()))
    }
}

/// `W` is whoever waits to hear that it is stored.
pub struct Commit<W> {
    pub outstation: Arc<str>,
    pub content: Content,
    pub waiter: Option<W>,
}

/// One transaction. Without contents it is a probe, which asks only whether the disk takes writes.
#[derive(Debug)]
pub struct Batch {
    /// Higher than that of any batch before it.
    pub sequence: u64,
    pub contents: Vec<(Arc<str>, Content)>,
}

#[derive(Debug, PartialEq)]
pub enum JournalOutput<W> {
    Tell(W, Durability),
    /// The outstation must commit itself whole.
    Rewrite(Arc<str>),
}

/// The batch that is with the backend.
struct Writing<W> {
    since: Instant,
    stalled: bool,
    written: Vec<Arc<str>>,
    removed: Vec<Arc<str>>,
    waiters: Vec<W>,
}

/// The way of every commit to the disk.
///
/// Call any `handle_*` method, and then `poll_batch`, and `poll_output` until it is empty. Each
/// batch must be answered with `handle_written`, and no other is made until then. Call
/// `handle_timeout` by `deadline`.
///
/// Nothing is held back after a failure. The journal notes which outstations have missed a commit,
/// and asks for each of them whole once the disk takes writes again.
pub struct Journal<W> {
    sequence: u64,
    pending: VecDeque<Commit<W>>,
    /// The weight of `pending`.
    backlog: usize,
    /// Outstations whose latest pending commit is a gap.
    gaps: BTreeSet<Arc<str>>,
    write_at: Option<Instant>,
    writing: Option<Writing<W>>,
    /// Outstations that have missed a commit.
    stale: BTreeSet<Arc<str>>,
    /// Outstations to delete. They wait until none is stale, since one of those may have taken over
    /// their events.
    removals: BTreeSet<Arc<str>>,
    probe_at: Option<Instant>,
    failing: bool,
    outputs: VecDeque<JournalOutput<W>>,
}

impl<W> Journal<W> {
    /// `sequence` is that of the latest batch in the backend.
    pub fn new(sequence: u64) -> Self {
        Self {
            sequence,
            pending: VecDeque::new(),
            backlog: 0,
            gaps: BTreeSet::new(),
            write_at: None,
            writing: None,
            stale: BTreeSet::new(),
            removals: BTreeSet::new(),
            probe_at: None,
            failing: false,
            outputs: VecDeque::new(),
        }
    }

    pub fn handle_commit(&mut self, now: Instant, mut commit: Commit<W>) {
        let is_urgent = commit.waiter.is_some() || commit.content.records_a_control();
        if self.is_stalled() {
            self.tell(commit.waiter.take(), Durability::NotStored);
        }
        if self.backlog > MAX_BACKLOG && !matches!(commit.content, Content::Removed) {
            self.tell(commit.waiter.take(), Durability::NotStored);
            self.failing = true;
            // One gap stands for all that follow it, so that the backlog stays bounded.
            let is_first_gap = self.gaps.insert(commit.outstation.clone());
            if !is_first_gap {
                return;
            }
            commit.content = Content::Gap;
        } else if !self.gaps.is_empty() {
            self.gaps.remove(&commit.outstation);
        }
        self.backlog += commit.content.weight();
        self.pending.push_back(commit);
        let write_at = if is_urgent { now } else { now + GATHER };
        self.write_at = earliest([self.write_at, Some(write_at)]);
    }

    /// Gathers no longer.
    pub fn handle_flush(&mut self, now: Instant) {
        self.write_at = Some(now);
    }

    pub fn handle_written(&mut self, now: Instant, durability: Durability) {
        let Some(writing) = self.writing.take() else {
            return;
        };
        let was_probe = writing.written.is_empty() && writing.removed.is_empty();
        self.tell(writing.waiters, durability);
        // The pause runs from the end of a probe, or on a slow disk probes would leave no time for
        // anything else.
        if was_probe {
            self.probe_at = Some(now + RETRY);
        }
        match durability {
            Durability::Stored if was_probe => {
                self.outputs
                    .extend(self.stale.iter().cloned().map(JournalOutput::Rewrite));
                self.write_at = Some(now);
            }
            Durability::Stored => {}
            Durability::NotStored => {
                self.stale.extend(writing.written);
                self.removals.extend(writing.removed);
            }
        }
        self.review(now);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let Some(writing) = &mut self.writing else {
            return;
        };
        if writing.stalled || now < writing.since + FAILING_AFTER {
            return;
        }
        writing.stalled = true;
        self.failing = true;
        // The commits keep their places, since the write may yet succeed. Only those who wait are
        // let go.
        let mut waiters = std::mem::take(&mut writing.waiters);
        for commit in &mut self.pending {
            waiters.extend(commit.waiter.take());
        }
        self.tell(waiters, Durability::NotStored);
    }

    pub fn deadline(&self) -> Option<Instant> {
        match &self.writing {
            Some(writing) if writing.stalled => None,
            Some(writing) => Some(writing.since + FAILING_AFTER),
            None => earliest([self.write_at, self.probe_at]),
        }
    }

    pub fn poll_batch(&mut self, now: Instant) -> Option<Batch> {
        if self.writing.is_some() {
            return None;
        }
        if self.probe_at.is_some_and(|due| due <= now) {
            self.probe_at = Some(now + RETRY);
            // Whole outstations would only add to a long backlog.
            if self.backlog < MAX_BATCH {
                return Some(self.begin(now, Vec::new(), Vec::new()));
            }
        }
        while self.write_at.is_some_and(|due| due <= now) {
            let mut waiters = Vec::new();
            let contents = self.gather(now, &mut waiters);
            if !contents.is_empty() {
                return Some(self.begin(now, contents, waiters));
            }
            self.tell(waiters, Durability::Stored);
            self.review(now);
        }
        None
    }

    pub fn poll_output(&mut self) -> Option<JournalOutput<W>> {
        self.outputs.pop_front()
    }

    pub fn is_failing(&self) -> bool {
        self.failing
    }

    /// Every commit has been written or given up.
    pub fn is_idle(&self) -> bool {
        self.writing.is_none() && self.pending.is_empty()
    }

    pub fn backlog(&self) -> usize {
        self.backlog
    }

    fn is_stalled(&self) -> bool {
        self.writing.as_ref().is_some_and(|writing| writing.stalled)
    }

    /// Takes the oldest commits, leaving out those that build on one that was lost.
    fn gather(&mut self, now: Instant, waiters: &mut Vec<W>) -> Vec<(Arc<str>, Content)> {
        let mut contents = Vec::new();
        let mut weight = 0;
        while weight < MAX_BATCH {
            let Some(Commit {
                outstation,
                content,
                waiter,
            }) = self.pending.pop_front()
            else {
                break;
            };
            weight += content.weight();
            match &content {
                Content::Gap => {
                    self.gaps.remove(&outstation);
                    self.mark_stale(now, outstation.clone());
                }
                Content::Removed => {
                    self.stale.remove(&outstation);
                    self.removals.insert(outstation.clone());
                }
                Content::Whole(_) | Content::Owed(_) => {
                    self.stale.remove(&outstation);
                    self.removals.remove(&outstation);
                }
                Content::Changes(_) => {}
            }
            if self.stale.contains(&outstation) {
                self.tell(waiter, Durability::NotStored);
                continue;
            }
            waiters.extend(waiter);
            match &content {
                Content::Changes(changes) if changes.is_empty() => {}
                Content::Changes(_) | Content::Whole(_) | Content::Owed(_) => {
                    contents.push((outstation, content))
                }
                Content::Gap | Content::Removed => {}
            }
        }
        self.backlog -= weight;
        if self.pending.is_empty() {
            self.write_at = None;
        }
        if self.stale.is_empty() {
            let removals = std::mem::take(&mut self.removals);
            contents.extend(
                removals
                    .into_iter()
                    .map(|outstation| (outstation, Content::Removed)),
            );
        }
        contents
    }

    fn begin(
        &mut self,
        now: Instant,
        contents: Vec<(Arc<str>, Content)>,
        waiters: Vec<W>,
    ) -> Batch {
        let mut writing = Writing {
            since: now,
            stalled: false,
            written: Vec::new(),
            removed: Vec::new(),
            waiters,
        };
        for (outstation, content) in &contents {
            match content {
                Content::Removed => writing.removed.push(outstation.clone()),
                _ => writing.written.push(outstation.clone()),
            }
        }
        writing
            .written
            .retain(|outstation| !writing.removed.contains(outstation));
        self.writing = Some(writing);
        self.sequence += 1;
        Batch {
            sequence: self.sequence,
            contents,
        }
    }

    fn mark_stale(&mut self, now: Instant, outstation: Arc<str>) {
        self.stale.insert(outstation);
        self.failing = true;
        self.probe_at.get_or_insert(now);
    }

    /// With no write in progress, the store is failing exactly if something is owed to it.
    fn review(&mut self, now: Instant) {
        self.failing = !self.stale.is_empty() || !self.removals.is_empty() || !self.gaps.is_empty();
        if self.failing {
            self.probe_at.get_or_insert(now + RETRY);
        } else {
            self.probe_at = None;
        }
    }

    fn tell(&mut self, waiters: impl IntoIterator<Item = W>, durability: Durability) {
        self.outputs.extend(
            waiters
                .into_iter()
                .map(|waiter| JournalOutput::Tell(waiter, durability)),
        );
    }
}

#[cfg(test)]
mod tests;
