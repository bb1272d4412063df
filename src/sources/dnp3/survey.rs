//! Reads by group the points that are mapped, and that a device has left out of its class 0.

use std::collections::BTreeSet;

use crate::master::{GroupRange, ListedPoll, Read, ReadOutcome};
use crate::protocol::app::{Role, Variation};
use crate::protocol::point::{Kind, PointId};

/// Call `expect` with the points that are wanted, and `mark_given` with each static value. Then
/// make each read that `next_read` gives, and answer it with `handle_outcome`. When there is none,
/// `take_missing` has the points that the device does not have.
#[derive(Default)]
pub(super) struct Survey {
    missing: BTreeSet<PointId>,
    tried: Vec<(GroupRange, ReadOutcome)>,
}

impl Survey {
    pub fn expect(&mut self, points: impl IntoIterator<Item = PointId>) {
        self.missing.extend(points);
        self.tried.clear();
    }

    pub fn mark_given(&mut self, point: PointId) {
        self.missing.remove(&point);
    }

    pub fn handle_outcome(&mut self, read: Read, outcome: ReadOutcome) {
        if let Read::Group(range) = read {
            self.tried.push((range, outcome));
        }
    }

    pub fn next_read(&self, listed: &[ListedPoll]) -> Option<Read> {
        let next = Kind::points().find_map(|kind| self.next_read_of(kind, listed));
        next.map(Read::Group)
    }

    pub fn take_missing(&mut self) -> BTreeSet<PointId> {
        std::mem::take(self).missing
    }

    /// First what the user has listed, since it may be the only form that the device takes. Then
    /// the whole group, and if that is refused, the range.
    fn next_read_of(&self, kind: Kind, listed: &[ListedPoll]) -> Option<GroupRange> {
        let mut missing = self
            .missing
            .range(PointId::new(kind, 0)..=PointId::new(kind, u16::MAX));
        let first = missing.next()?.index;
        let last = missing.next_back().map_or(first, |point| point.index);
        let group = static_group(kind)?;
        let of_group = |poll: &ListedPoll| match poll.read {
            Read::Group(range) if range.group == group => Some(range),
            _ => None,
        };
        let whole = GroupRange {
            group,
            variation: 0,
            indices: None,
        };
        let is_new = |range: &GroupRange| self.tried.iter().all(|(tried, _)| tried != range);
        if let Some(range) = listed
            .iter()
            .filter_map(of_group)
            .chain([whole])
            .find(is_new)
        {
            return Some(range);
        }
        let is_latest_refused = self.tried.iter().rfind(|(tried, _)| tried.group == group)
            == Some(&(whole, ReadOutcome::Refused));
        is_latest_refused.then_some(GroupRange {
            indices: Some((first, last)),
            ..whole
        })
    }
}

/// Whether `read` asks for the static value of `point`.
pub(super) fn covers(read: Read, point: PointId) -> bool {
    match read {
        Read::Classes { class_0, .. } => class_0,
        Read::Group(range) => {
            let (first, last) = range.indices.unwrap_or((0, u16::MAX));
            (first..=last).contains(&point.index) && static_group(point.kind) == Some(range.group)
        }
    }
}

fn static_group(kind: Kind) -> Option<u8> {
    let variation = Variation::all().find(|row| row.role == Role::Static(kind))?;
    Some(variation.group)
}
