//! Divides one configuration among several processes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::plan::Plan;

/// The same on every machine and in every release, since stored events depend on it.
pub fn stable_hash(text: &str) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    crate::protocol::little_endian(&digest.as_ref()[..size_of::<u64>()])
}

/// Sets of channels that belong together, as a union-find over their positions in the plan.
struct ChannelGroups {
    parents: Vec<usize>,
}

impl ChannelGroups {
    /// Joins the channels that share an outstation, a route or a source's line.
    fn of(plan: &Plan) -> Self {
        let mut groups = Self {
            parents: (0..plan.channels.len()).collect(),
        };
        let positions: HashMap<_, _> = plan
            .channels
            .iter()
            .enumerate()
            .map(|(position, channel)| (&channel.name, position))
            .collect();
        let lines: HashMap<_, _> = plan
            .sources
            .iter()
            .map(|source| (&source.name, source.line()))
            .collect();
        let mut first_user_of_line = HashMap::new();
        for outstation in &plan.outstations {
            let mut channels = outstation
                .masters
                .iter()
                .filter_map(|master| positions.get(&master.channel).copied());
            let Some(first) = channels.next() else {
                continue;
            };
            for other in channels {
                groups.join(first, other);
            }
            for source in &outstation.sources {
                let user = *first_user_of_line.entry(lines.get(source)).or_insert(first);
                groups.join(first, user);
            }
        }
        for route in &plan.routes {
            groups.join(positions[&route.from], positions[&route.to]);
        }
        groups
    }

    /// The channel that stands for the group. Shortens the way there for the next call.
    fn root(&mut self, mut member: usize) -> usize {
        while self.parents[member] != member {
            self.parents[member] = self.parents[self.parents[member]];
            member = self.parents[member];
        }
        member
    }

    fn join(&mut self, a: usize, b: usize) {
        let a = self.root(a);
        let b = self.root(b);
        self.parents[a.max(b)] = a.min(b);
    }
}

/// The shard of each channel. Channels that share an outstation, a route or a source's line go
/// together.
///
/// A group without a `shard` key goes to the shard with which its first name hashes highest, so
/// adding a shard moves groups only onto the new one.
pub fn assign(plan: &Plan) -> Result<HashMap<Arc<str>, usize>, String> {
    let mut groups = ChannelGroups::of(plan);
    // By each group's root: its first name in sorted order, and a channel that asks for a shard.
    let mut first_names = HashMap::new();
    let mut pins = HashMap::new();
    for (position, channel) in plan.channels.iter().enumerate() {
        let root = groups.root(position);
        let first_name = first_names.entry(root).or_insert(&channel.name);
        *first_name = (&channel.name).min(*first_name);
        let Some(shard) = channel.shard else {
            continue;
        };
        let earlier = pins.insert(root, (&channel.name, shard));
        if let Some((other, other_shard)) = earlier
            && other_shard != shard
        {
            return Err(format!(
                "channels {other:?} and {:?} share an outstation, route or source; \
                 give them one `shard`",
                channel.name
            ));
        }
    }
    let mut shards = HashMap::new();
    for (position, channel) in plan.channels.iter().enumerate() {
        let root = groups.root(position);
        let shard = match pins.get(&root) {
            Some(&(_, shard)) => shard,
            None => hashed_shard(first_names[&root], plan.shards),
        };
        shards.insert(channel.name.clone(), shard);
    }
    Ok(shards)
}

fn hashed_shard(name: &str, shards: usize) -> usize {
    debug_assert!(shards > 0);
    (0..shards)
        .max_by_key(|shard| stable_hash(&format!("{name}/{shard}")))
        .unwrap_or(0)
}

/// The part of the plan that one shard serves.
pub fn select(mut plan: Plan, shard: usize) -> Result<Plan, String> {
    if shard >= plan.shards {
        return Err(format!(
            "there is no shard {shard}, as the configuration has `shards: {}`; raise that",
            plan.shards
        ));
    }
    let shards = assign(&plan)?;
    plan.channels
        .retain(|channel| shards[&channel.name] == shard);
    plan.routes.retain(|route| shards[&route.from] == shard);
    let mut here = Vec::new();
    for outstation in plan.outstations {
        // All the channels of an outstation are on one shard.
        let home = shards[&outstation.masters[0].channel];
        if home == shard {
            here.push(outstation);
        } else {
            plan.elsewhere.push((outstation.name().clone(), home));
        }
    }
    let used: HashSet<_> = here
        .iter()
        .flat_map(|outstation| &outstation.sources)
        .collect();
    plan.sources.retain(|source| used.contains(&source.name));
    plan.outstations = here;
    Ok(plan)
}
