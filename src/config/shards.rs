//! Divides one configuration among several processes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::plan::Plan;

/// The same on every machine and in every release, since stored events depend on it.
pub fn stable_hash(text: &str) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    crate::protocol::little_endian(&digest.as_ref()[..8])
}

/// Sets of channels that belong together.
struct Groups(Vec<usize>);

impl Groups {
    fn root(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.root(a), self.root(b));
        self.0[a.max(b)] = a.min(b);
    }
}

/// The shard of each channel. Channels that share an outstation, a route or a source's line go together.
///
/// A group without a `shard` key goes to the shard with which its first name hashes highest, so adding a shard moves
/// groups only onto the new one.
pub fn assign(plan: &Plan) -> Result<HashMap<Arc<str>, usize>, String> {
    let positions: HashMap<_, _> = plan
        .channels
        .iter()
        .enumerate()
        .map(|(at, channel)| (&channel.name, at))
        .collect();
    let lines: HashMap<_, _> = plan
        .sources
        .iter()
        .map(|source| (&source.name, source.line()))
        .collect();
    let (mut groups, mut line_users) = (Groups((0..plan.channels.len()).collect()), HashMap::new());
    for outstation in &plan.outstations {
        let mut channels = outstation
            .masters
            .iter()
            .filter_map(|master| positions.get(&master.channel).copied());
        let Some(first) = channels.next() else {
            continue;
        };
        let sharers = outstation
            .sources
            .iter()
            .map(|source| *line_users.entry(lines.get(source)).or_insert(first));
        channels
            .chain(sharers)
            .for_each(|other| groups.join(first, other));
    }
    plan.routes
        .iter()
        .for_each(|route| groups.join(positions[&route.from], positions[&route.to]));
    let (mut names, mut pins) = (HashMap::new(), HashMap::new());
    for (position, channel) in plan.channels.iter().enumerate() {
        let root = groups.root(position);
        names
            .entry(root)
            .and_modify(|name| *name = (&channel.name).min(*name))
            .or_insert(&channel.name);
        if let Some(shard) = channel.shard
            && let Some((other, _)) = pins
                .insert(root, (&channel.name, shard))
                .filter(|(_, other)| *other != shard)
        {
            return Err(format!(
                "channels {other:?} and {:?} share an outstation, route or source; give them one `shard`",
                channel.name
            ));
        }
    }
    let shard = |root| {
        let hashed = || {
            (0..plan.shards).max_by_key(|shard| stable_hash(&format!("{}/{shard}", names[&root])))
        };
        pins.get(&root)
            .map(|(_, shard)| *shard)
            .or_else(hashed)
            .unwrap_or(0)
    };
    Ok(plan
        .channels
        .iter()
        .enumerate()
        .map(|(at, channel)| (channel.name.clone(), shard(groups.root(at))))
        .collect())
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
    let (here, elsewhere): (Vec<_>, Vec<_>) = plan
        .outstations
        .into_iter()
        .partition(|o| shards[&o.masters[0].channel] == shard);
    plan.elsewhere = elsewhere
        .iter()
        .map(|outstation| {
            (
                outstation.name().clone(),
                shards[&outstation.masters[0].channel],
            )
        })
        .collect();
    let used: HashSet<_> = here
        .iter()
        .flat_map(|outstation| &outstation.sources)
        .collect();
    plan.sources.retain(|source| used.contains(&source.name));
    plan.outstations = here;
    Ok(plan)
}
