//! Makes one value of a point's several: the two contacts of a double-bit input, and a source and
//! its backup.

use std::collections::HashMap;

use super::{Contact, Mapping, Share};
use crate::outstation::points::Update;
use crate::protocol::point::{Flags, PointId, Value};

/// The events of a backup that are kept for each point, in case its main source turns out to have
/// died before it told of them.
const MAX_UNTOLD: usize = 32;

/// What one source has last given for a point.
#[derive(Default)]
struct Side {
    open: Option<Update>,
    closed: Option<Update>,
    whole: Option<Update>,
}

#[derive(Default)]
struct Merged {
    main: Side,
    backup: Side,
    is_on_backup: bool,
    /// The backup's events since it parted from the main source.
    untold: Vec<Update>,
    has_dropped_untold: bool,
}

/// What the points are to be given.
#[derive(Default)]
pub struct MergedUpdates {
    pub updates: Vec<Update>,
    pub has_lost_events: bool,
}

/// Give it every update for which [`Merger::is_needed`] holds, in order, and tell it of each point
/// that a reload binds anew.
#[derive(Default)]
pub struct Merger {
    points: HashMap<PointId, Merged>,
}

impl Merger {
    /// Whether any point has more than one binding.
    pub fn is_needed(mapping: &Mapping) -> bool {
        let mut neighbours = mapping.bindings.windows(2);
        neighbours.any(|pair| pair[0].point == pair[1].point)
    }

    pub fn forget(&mut self, points: &[PointId]) {
        for point in points {
            self.points.remove(point);
        }
    }

    pub fn merge(&mut self, mapping: &Mapping, updates: Vec<(Share, Update)>) -> MergedUpdates {
        let is_halfway = halfway_marks(&updates);
        let mut out = MergedUpdates::default();
        for ((share, update), is_halfway) in updates.into_iter().zip(is_halfway) {
            if super::bindings_of(&mapping.bindings, update.id).len() < 2 {
                out.updates.push(update);
                continue;
            }
            let merged = self.points.entry(update.id).or_default();
            let side = if share.is_backup {
                &mut merged.backup
            } else {
                &mut merged.main
            };
            let Some(whole) = side.take(share.contact, update, is_halfway) else {
                continue;
            };
            if share.is_backup {
                merged.take_from_backup(whole, &mut out);
            } else {
                merged.take_from_main(whole, &mut out);
            }
        }
        out
    }
}

/// For each update, whether the other contact follows as of the same moment. The state between the
/// two never existed.
fn halfway_marks(updates: &[(Share, Update)]) -> Vec<bool> {
    let mut marks = vec![false; updates.len()];
    let mut unpaired: HashMap<(PointId, bool), usize> = HashMap::new();
    for (position, (share, update)) in updates.iter().enumerate() {
        if share.contact.is_none() {
            continue;
        }
        let side = (update.id, share.is_backup);
        let Some(before) = unpaired.insert(side, position) else {
            continue;
        };
        let (earlier_share, earlier) = &updates[before];
        // Events without times are two moments, for all that is known.
        let is_same_moment = earlier.is_event == update.is_event
            && earlier.stamp == update.stamp
            && (!update.is_event || update.stamp.is_some());
        if is_same_moment && earlier_share != share {
            marks[before] = true;
            unpaired.remove(&side);
        }
    }
    marks
}

impl Side {
    /// Returns the side's whole value, if this update gives it a new one.
    fn take(
        &mut self,
        contact: Option<Contact>,
        update: Update,
        is_halfway: bool,
    ) -> Option<Update> {
        let whole = match contact {
            None => update,
            Some(contact) => self.pair(contact, update).filter(|_| !is_halfway)?,
        };
        self.whole = Some(whole.clone());
        Some(whole)
    }

    /// The state that both contacts make, with the worse quality of the two.
    fn pair(&mut self, contact: Contact, update: Update) -> Option<Update> {
        match contact {
            Contact::Open => self.open = Some(update.clone()),
            Contact::Closed => self.closed = Some(update.clone()),
        }
        let (Some(open), Some(closed)) = (&self.open, &self.closed) else {
            // One contact cannot vouch for the point, but its loss is the point's.
            return update.value.is_none().then_some(update);
        };
        let mut flags = open.flags | closed.flags;
        if !is_good(open) || !is_good(closed) {
            flags = flags.without(Flags::ONLINE);
        }
        let states = open.value.as_ref().zip(closed.value.as_ref());
        let value =
            states.map(|(open, closed)| Value::Number(open.number() + 2.0 * closed.number()));
        Some(Update {
            value,
            flags,
            ..update
        })
    }

    fn is_good(&self) -> bool {
        self.whole.as_ref().is_some_and(is_good)
    }

    /// What it has now, as of now.
    fn present(&self) -> Option<Update> {
        let whole = self.whole.clone()?;
        Some(Update {
            stamp: None,
            is_event: false,
            ..whole
        })
    }
}

impl Merged {
    fn take_from_main(&mut self, update: Update, out: &mut MergedUpdates) {
        if is_good(&update) || !self.backup.is_good() {
            self.is_on_backup = false;
            if is_good(&update) {
                self.untold.clear();
                self.has_dropped_untold = false;
            }
            out.updates.push(update);
        } else if !self.is_on_backup {
            self.change_over(out);
            out.updates.extend(self.backup.present());
        }
    }

    fn take_from_backup(&mut self, update: Update, out: &mut MergedUpdates) {
        if self.is_on_backup {
            out.updates.push(update);
        } else if self.main.is_good() {
            self.keep_if_untold(update);
        } else if is_good(&update) {
            self.change_over(out);
            out.updates.push(update);
        }
    }

    fn change_over(&mut self, out: &mut MergedUpdates) {
        self.is_on_backup = true;
        out.updates.append(&mut self.untold);
        out.has_lost_events |= std::mem::take(&mut self.has_dropped_untold);
    }

    fn keep_if_untold(&mut self, update: Update) {
        let shown = self.main.whole.as_ref().map(|main| &main.value);
        let is_told = self.untold.is_empty() && shown == Some(&update.value);
        if !update.is_event || !is_good(&update) || is_told {
            return;
        }
        if self.untold.len() == MAX_UNTOLD {
            self.untold.remove(0);
            self.has_dropped_untold = true;
        }
        self.untold.push(update);
    }
}

fn is_good(update: &Update) -> bool {
    update.value.is_some()
        && update.flags.contains(Flags::ONLINE)
        && !update.flags.contains(Flags::COMM_LOST)
}
