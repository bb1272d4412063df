//! Chooses between one point's source and its backup, so that masters hear of each change once.
//!
//! The two tell of the same changes, each in its own time. Whichever is ahead has its changes kept
//! until the other tells of them too, or has been asked since and did not.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::outstation::points::Update;
use crate::protocol::point::{Flags, Value};
use crate::protocol::time::{Now, Stamp, Timestamp};

/// The backup's changes that are kept, in case the main source has died before it told of them.
const MAX_UNTOLD: usize = 32;
/// The main source's changes that are kept, to know the backup's copies by.
const MAX_TOLD: usize = 128;
/// How much later than the main source the backup may itself notice a change.
const MAX_LAG: Duration = Duration::from_secs(1);
/// Two devices' times for one change are this close, if their clocks agree.
const SAME_MOMENT_MS: i64 = 100;

/// What the points are to be given.
#[derive(Default)]
pub struct MergedUpdates {
    pub updates: Vec<Update>,
    pub has_lost_events: bool,
}

struct Change {
    update: Update,
    arrived: Instant,
}

/// What one source has given for the point.
#[derive(Default)]
struct Witness {
    latest: Option<Update>,
    last_good_value: Option<Value>,
}

#[derive(Default)]
pub(super) struct Failover {
    main: Witness,
    backup: Witness,
    /// The backup has told all that it knew at this time.
    backup_asked: Option<Instant>,
    is_on_backup: bool,
    /// The backup's latest value was a copy, and the point has not been given it.
    has_withheld: bool,
    /// The main source's changes that the backup has not told of.
    told: VecDeque<Change>,
    /// The backup's changes that the main source has not told of.
    untold: VecDeque<Change>,
    has_dropped_untold: bool,
}

impl Failover {
    pub fn take_from_main(&mut self, now: Now, update: Update, out: &mut MergedUpdates) {
        let is_change = self.main.take(&update);
        if is_change {
            self.note_told(now, &update);
        }
        if is_good(&update) && is_reading(&update) {
            self.note_main_asked(now.mono);
        }
        if self.main.is_good() || !self.backup.is_good() {
            self.is_on_backup = false;
        }
        self.show_backup_if_due(out);
        if !self.is_on_backup {
            out.updates.push(update);
        }
    }

    pub fn take_from_backup(&mut self, now: Now, update: Update, out: &mut MergedUpdates) {
        let is_change = self.backup.take(&update);
        let is_copy = is_change && !is_reading(&update) && self.strike_off_told(&update);
        if is_good(&update) && is_reading(&update) {
            self.backup_asked = Some(now.mono);
        }
        self.has_withheld = is_copy;
        if self.is_on_backup && !is_copy {
            out.updates.push(update);
        } else if is_change && !is_copy {
            self.keep_untold(now, update);
        }
        self.show_backup_if_due(out);
    }

    /// The main source has told all that it knew at `asked`, and it outranks the backup.
    pub fn note_main_asked(&mut self, asked: Instant) {
        if self.main.is_good() {
            self.untold.retain(|change| change.arrived > asked);
            self.has_dropped_untold &= self.untold.len() == MAX_UNTOLD;
        }
    }

    pub fn note_backup_asked(&mut self, asked: Instant, out: &mut MergedUpdates) {
        self.backup_asked = self.backup_asked.max(Some(asked));
        self.show_backup_if_due(out);
    }

    fn show_backup_if_due(&mut self, out: &mut MergedUpdates) {
        let is_shown = self.is_on_backup && !self.has_withheld;
        if is_shown || self.main.is_good() || !self.backup.is_good() || self.is_backup_behind() {
            return;
        }
        self.is_on_backup = true;
        self.has_withheld = false;
        let untold = self.untold.drain(..);
        out.updates.extend(untold.map(|change| change.update));
        out.has_lost_events |= std::mem::take(&mut self.has_dropped_untold);
        out.updates.extend(self.backup.present());
    }

    /// The backup's value is from before the main source's last change, and would undo it.
    fn is_backup_behind(&self) -> bool {
        let last_change = self.told.back().map(|change| change.arrived);
        last_change > self.backup_asked
            && self.untold.is_empty()
            && self.backup.last_good_value != self.main.last_good_value
    }

    fn note_told(&mut self, now: Now, update: &Update) {
        let is_same = |change: &Change| {
            change.update.value == update.value || is_same_moment(&change.update, update)
        };
        if let Some(position) = self.untold.iter().position(is_same) {
            self.untold.drain(..=position);
            self.told.clear();
            return;
        }
        // What the backup said before this is out of date.
        self.untold.clear();
        self.has_dropped_untold = false;
        // Only its time can show that an overdue change has a copy.
        let asked = self.backup_asked;
        self.told
            .retain(|change| change.is_awaited(asked) || device_time(&change.update).is_some());
        if self.told.len() == MAX_TOLD {
            self.told.pop_front();
        }
        self.told.push_back(Change {
            update: update.clone(),
            arrived: now.mono,
        });
    }

    /// Whether the main source has told of this event of the backup's, or of a later one.
    fn strike_off_told(&mut self, event: &Update) -> bool {
        let asked = self.backup_asked;
        let is_original = |change: &Change| {
            change.update.value == event.value && change.is_awaited(asked)
                || is_same_moment(&change.update, event)
        };
        if let Some(position) = self.told.iter().position(is_original) {
            self.told.drain(..=position);
            return true;
        }
        let last_change = self.told.back().filter(|change| change.is_awaited(asked));
        let lead = last_change.and_then(|change| millis_after(&change.update, event));
        let is_overtaken = lead.is_some_and(|lead| lead > 0);
        if !is_overtaken {
            self.told.clear();
        }
        is_overtaken
    }

    fn keep_untold(&mut self, now: Now, mut update: Update) {
        if self.untold.is_empty() && update.value == self.main.last_good_value {
            return;
        }
        if self.untold.len() == MAX_UNTOLD {
            self.untold.pop_front();
            self.has_dropped_untold = true;
        }
        update.stamp.get_or_insert(Stamp::host(now));
        self.untold.push_back(Change {
            update,
            arrived: now.mono,
        });
    }
}

impl Change {
    /// Whether a backup that was last asked then may have yet to tell of it.
    fn is_awaited(&self, asked: Option<Instant>) -> bool {
        Some(self.arrived + MAX_LAG) > asked
    }
}

impl Witness {
    /// Returns whether the update is a change, reported or seen by a poll, to a good value.
    fn take(&mut self, update: &Update) -> bool {
        self.latest = Some(update.clone());
        if !is_good(update) {
            return false;
        }
        let before = std::mem::replace(&mut self.last_good_value, update.value.clone());
        update.is_event || before.is_some() && before != update.value
    }

    fn is_good(&self) -> bool {
        self.latest.as_ref().is_some_and(is_good)
    }

    /// What it has now, as of now.
    fn present(&self) -> Option<Update> {
        let latest = self.latest.clone()?;
        Some(Update {
            stamp: None,
            is_event: false,
            ..latest
        })
    }
}

pub(super) fn is_good(update: &Update) -> bool {
    update.value.is_some()
        && update.flags.contains(Flags::ONLINE)
        && !update.flags.contains(Flags::COMM_LOST)
}

/// It is the present value, and not the report of an earlier moment.
fn is_reading(update: &Update) -> bool {
    !update.is_event && update.stamp.is_none()
}

fn device_time(update: &Update) -> Option<Timestamp> {
    let stamp = update.stamp.filter(|stamp| stamp.is_supplied())?;
    Some(stamp.time)
}

fn millis_after(one: &Update, other: &Update) -> Option<i64> {
    Some(device_time(one)?.since(device_time(other)?))
}

/// Two devices agree on a state, but each measures a quantity a little differently.
fn is_same_moment(one: &Update, other: &Update) -> bool {
    let can_be_same = one.value == other.value || !one.id.kind.is_state();
    can_be_same && millis_after(one, other).is_some_and(|gap| gap.abs() <= SAME_MOMENT_MS)
}
