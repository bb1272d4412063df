//! Makes one value of a point's several: the two contacts of a double-bit input, and a source and
//! its backup.

use std::collections::HashMap;
use std::time::Instant;

use super::failover::{Failover, MergedUpdates, is_good};
use super::{Contact, Mapping, Share};
use crate::outstation::points::Update;
use crate::protocol::point::{Flags, PointId, Value};
use crate::protocol::time::Now;

/// What one source has last given for a point.
#[derive(Default)]
struct Side {
    open: Option<Update>,
    closed: Option<Update>,
}

#[derive(Default)]
struct Merged {
    main: Side,
    backup: Side,
    failover: Failover,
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

    /// The source has answered a poll for its events that was sent at `asked`.
    pub fn note_asked(&mut self, mapping: &Mapping, source: &str, asked: Instant) -> MergedUpdates {
        let mut out = MergedUpdates::default();
        for binding in mapping.bindings.iter() {
            if *mapping.sources[binding.source].name != *source {
                continue;
            }
            let Some(merged) = self.points.get_mut(&binding.point) else {
                continue;
            };
            if binding.share.is_backup {
                merged.failover.note_backup_asked(asked, &mut out);
            } else {
                merged.failover.note_main_asked(asked);
            }
        }
        out
    }

    pub fn merge(
        &mut self,
        now: Now,
        mapping: &Mapping,
        updates: Vec<(Share, Update)>,
    ) -> MergedUpdates {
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
                merged.failover.take_from_backup(now, whole, &mut out);
            } else {
                merged.failover.take_from_main(now, whole, &mut out);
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
        match contact {
            None => Some(update),
            Some(contact) => self.pair(contact, update).filter(|_| !is_halfway),
        }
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
}
