//! Who a master is. Its place in the configuration's list says nothing about that.

use std::sync::Arc;

use crate::protocol::link::Address;

/// Names one master's session for as long as it runs, through any reload. Unique in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MasterId(pub u64);

/// What a master is known by from one configuration, or one process, to the next.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MasterKey {
    /// `None` for any address.
    pub address: Option<Address>,
    /// `None` in a store of format 1, where it stands for the first master with this address.
    pub channel: Option<Arc<str>>,
}

/// For each of the `present` masters, the positions of the `earlier` ones that it may be.
///
/// A master is the earlier one with its address and channel. Failing that, its channel was renamed
/// or it was moved, and it is whichever earlier one with its address is left. If that leaves a
/// choice, each gets all the candidates: an event repeated is better than an event lost.
pub fn predecessors(earlier: &[&MasterKey], present: &[&MasterKey]) -> Vec<Vec<usize>> {
    let mut found = Vec::new();
    for (position, &key) in present.iter().enumerate() {
        if let Some(same) = earlier.iter().position(|&other| other == key) {
            found.push(vec![same]);
            continue;
        }
        let is_rival =
            |other: &&MasterKey| other.address == key.address && !earlier.contains(other);
        let is_first = !present[..position].iter().any(is_rival);
        let is_candidate = |other: &MasterKey| {
            other.address == key.address
                && !present.contains(&other)
                && (is_first || other.channel.is_some())
        };
        found.push(
            (0..earlier.len())
                .filter(|&at| is_candidate(earlier[at]))
                .collect(),
        );
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Masters are written as `1@main`, or as `1` for a store of format 1.
    fn found(earlier: &[&str], present: &[&str]) -> Vec<Vec<usize>> {
        let key = |text: &&str| {
            let mut parts = text.split('@');
            let address = Address(parts.next().unwrap().parse().unwrap());
            MasterKey {
                address: Some(address),
                channel: parts.next().map(Arc::from),
            }
        };
        let earlier: Vec<_> = earlier.iter().map(key).collect();
        let present: Vec<_> = present.iter().map(key).collect();
        predecessors(&Vec::from_iter(&earlier), &Vec::from_iter(&present))
    }

    #[test]
    fn a_master_is_itself_wherever_it_stands_in_the_list() {
        assert_eq!(
            found(&["1@main", "1@backup"], &["1@backup", "1@main"]),
            [[1], [0]]
        );
        assert_eq!(found(&["1@main", "1@backup"], &["1@backup"]), [[1]]);
        assert_eq!(
            found(&["1@main"], &["1@backup", "1@main", "2@main"]),
            [vec![], vec![0], vec![]]
        );
    }

    #[test]
    fn a_master_follows_a_renamed_channel_and_in_doubt_takes_every_candidate() {
        assert_eq!(
            found(&["1@main", "1@backup"], &["1@backup", "1@primary"]),
            [[1], [0]]
        );
        assert_eq!(
            found(&["1@main", "1@backup"], &["1@a", "1@b"]),
            [[0, 1], [0, 1]]
        );
    }

    #[test]
    fn a_master_without_a_channel_is_the_first_with_its_address() {
        assert_eq!(
            found(&["1", "1@b"], &["1@a", "1@b", "1@c"]),
            [vec![0], vec![1], vec![]]
        );
    }
}
