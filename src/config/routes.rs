//! Reads `routes`, and refuses overlaps and loops.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::document::At;
use super::fleet::Registry;
use super::keys::RouteKeys;
use super::plan::{ChannelPlan, OutstationPlan, Route};
use super::scalars::Indices;
use crate::protocol::link::Address;

const MAX_ROUTES: usize = 1000;

/// The lowest address that both have.
fn common(these: &[Indices], those: &[Indices]) -> Option<u16> {
    let pairs = these.iter().flat_map(|a| {
        those
            .iter()
            .map(move |b| (a.first.max(b.first), a.last.min(b.last)))
    });
    pairs
        .filter(|(first, last)| first <= last)
        .map(|(first, _)| first)
        .min()
}

pub(super) fn read(
    at: &At<'_>,
    channels: &Registry<ChannelPlan>,
    outstations: &[Arc<OutstationPlan>],
) -> Vec<Route> {
    let items = at.items();
    if items.len() > MAX_ROUTES {
        at.error(format!(
            "there are more than the limit of {MAX_ROUTES} routes; use address ranges"
        ));
        return Vec::new();
    }
    let mut hosted: HashMap<&str, Vec<&OutstationPlan>> = HashMap::new();
    for outstation in outstations.iter().filter(|_| !items.is_empty()) {
        outstation
            .masters
            .iter()
            .for_each(|master| hosted.entry(&master.channel).or_default().push(outstation));
    }
    let mut routes = Vec::new();
    for at in items {
        let Some(route) = at.read().and_then(|keys| route(&at, keys, channels)) else {
            continue;
        };
        let local = [&route.from, &route.to]
            .into_iter()
            .flat_map(|channel| hosted.get(&**channel))
            .flatten();
        let clash = local
            .into_iter()
            .find(|outstation| route.has_outstation(outstation.address));
        let clash = clash.map(|found| {
            format!(
                "address {} overlaps outstation {:?}; route other addresses",
                found.address,
                found.name()
            )
        });
        match clash
            .or_else(|| looped(&route, &routes))
            .or_else(|| overlap(&route, &routes))
        {
            Some(message) => at.key("outstations").error(message),
            None => routes.push(route),
        }
    }
    routes
}

fn route(at: &At<'_>, keys: RouteKeys, channels: &Registry<ChannelPlan>) -> Option<Route> {
    let channel = |key, name: Option<String>| {
        Some(
            channels
                .find(&at.key(key), &at.require(key, name, "scada")?)?
                .name
                .clone(),
        )
    };
    let (from, to) = (channel("from", keys.from), channel("to", keys.to));
    let outstations = at.require("outstations", Some(keys.outstations.0), "10-19")?;
    let masters = if keys.masters.0.is_empty() {
        vec![Indices {
            first: 0,
            last: Address::MAX.0,
        }]
    } else {
        keys.masters.0
    };
    for (key, ranges) in [("outstations", &outstations), ("masters", &masters)] {
        if ranges.iter().any(|range| range.last > Address::MAX.0) {
            at.key(key).error(format!(
                "broadcasts are forwarded by themselves; use addresses up to {}",
                Address::MAX
            ));
        }
    }
    Some(Route {
        from: from?,
        to: to?,
        outstations,
        masters,
    })
}

fn overlap(route: &Route, earlier: &[Route]) -> Option<String> {
    earlier.iter().find_map(|other| {
        let address = common(&route.outstations, &other.outstations)?;
        common(&route.masters, &other.masters)?;
        if other.from == route.from {
            Some(format!("address {address} overlaps the route to {:?}; give it one route", other.to))
        } else {
            (other.to == route.to).then(|| {
                format!(
                    "replies from address {address} overlap the route from {:?}; give each route its `masters`",
                    other.from
                )
            })
        }
    })
}

/// Whether some address of the route would find its way back to where it started.
fn looped(route: &Route, earlier: &[Route]) -> Option<String> {
    // A loop holds for a span of addresses, and every span starts where some range does.
    let starts = earlier
        .iter()
        .chain([route])
        .flat_map(|route| &route.outstations)
        .map(|range| Address(range.first));
    let returns = |&address: &Address| {
        let (mut reached, mut frontier) = (HashSet::from([&route.to]), vec![&route.to]);
        while let Some(channel) = frontier.pop() {
            let onward = earlier
                .iter()
                .filter(|other| other.from == *channel && other.has_outstation(address));
            frontier.extend(
                onward
                    .map(|other| &other.to)
                    .filter(|next| reached.insert(next)),
            );
        }
        reached.contains(&route.from)
    };
    let address = starts
        .filter(|&address| route.has_outstation(address))
        .find(returns)?;
    Some(format!(
        "address {address} would loop back to {:?}; remove a route, since replies return by themselves",
        route.from
    ))
}
