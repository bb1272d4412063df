//! Reads `routes`, and refuses overlaps and loops.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::document::At;
use super::fleet::Registry;
use super::keys::RouteKeys;
use super::plan::{Admission, ChannelPlan, OutstationPlan, Route};
use super::scalars::Indices;
use crate::protocol::link::Address;

const MAX_ROUTES: usize = 1000;

/// The lowest address that both have.
fn common(these: &[Indices], those: &[Indices]) -> Option<u16> {
    let overlap_start = |a: &Indices, b: &Indices| {
        let first = a.first.max(b.first);
        (first <= a.last.min(b.last)).then_some(first)
    };
    let pairs = these.iter().flat_map(|a| those.iter().map(move |b| (a, b)));
    pairs.filter_map(|(a, b)| overlap_start(a, b)).min()
}

#[derive(Debug, thiserror::Error)]
enum RouteConflict {
    #[error("address {address} overlaps outstation {name:?}; route other addresses")]
    Hosted { address: Address, name: Arc<str> },
    #[error(
        "address {address} would loop back to {from:?}; \
         remove a route, since replies return by themselves"
    )]
    Loop { address: Address, from: Arc<str> },
    #[error("address {address} overlaps the route to {to:?}; give it one route")]
    Requests { address: u16, to: Arc<str> },
    #[error(
        "replies from address {address} overlap the route from {from:?}; \
         give each route its `masters`"
    )]
    Replies { address: u16, from: Arc<str> },
}

/// The outstations that answer on each channel.
type HostedOn<'a> = HashMap<&'a str, Vec<&'a OutstationPlan>>;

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
    if items.is_empty() {
        return Vec::new();
    }
    let mut hosted = HostedOn::new();
    for outstation in outstations {
        for master in &outstation.masters {
            hosted.entry(&master.channel).or_default().push(outstation);
        }
    }
    let mut routes = Vec::new();
    for at in items {
        let Some(route) = route(&at, channels) else {
            continue;
        };
        let conflict = hosted_conflict(&route, &hosted)
            .or_else(|| looped(&route, &routes))
            .or_else(|| overlap(&route, &routes));
        match conflict {
            Some(conflict) => at.key("outstations").error(conflict.to_string()),
            None => routes.push(route),
        }
    }
    routes
}

fn route(at: &At<'_>, channels: &Registry<ChannelPlan>) -> Option<Route> {
    let keys: RouteKeys = at.read()?;
    let channel = |key, name: Option<String>| {
        let name = at.require(key, name, "scada")?;
        channels.find(&at.key(key), &name)
    };
    let from = channel("from", keys.from);
    let to = channel("to", keys.to);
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
    let from = from?;
    if from.wire.serial().is_some() {
        at.forbid(&["allow_from"], "the route's `from` is a serial port");
    }
    let admission = Admission {
        networks: keys.allow_from.0.iter().map(|network| network.0).collect(),
        certificates: Vec::new(),
    };
    Some(Route {
        from: from.name.clone(),
        to: to?.name.clone(),
        admission,
        outstations,
        masters,
    })
}

/// An outstation on either channel that has one of the route's addresses.
fn hosted_conflict(route: &Route, hosted: &HostedOn<'_>) -> Option<RouteConflict> {
    let found = [&route.from, &route.to]
        .into_iter()
        .filter_map(|channel| hosted.get(&**channel))
        .flatten()
        .find(|outstation| route.has_outstation(outstation.address))?;
    Some(RouteConflict::Hosted {
        address: found.address,
        name: found.name().clone(),
    })
}

/// An earlier route that would take the same requests, or the same replies.
fn overlap(route: &Route, earlier: &[Route]) -> Option<RouteConflict> {
    for other in earlier {
        let Some(address) = common(&route.outstations, &other.outstations) else {
            continue;
        };
        if common(&route.masters, &other.masters).is_none() {
            continue;
        }
        if other.from == route.from {
            let to = other.to.clone();
            return Some(RouteConflict::Requests { address, to });
        }
        if other.to == route.to {
            let from = other.from.clone();
            return Some(RouteConflict::Replies { address, from });
        }
    }
    None
}

/// An address of the route that would find its way back to where it started.
fn looped(route: &Route, earlier: &[Route]) -> Option<RouteConflict> {
    // A loop holds for a span of addresses, and every span starts where some range does.
    let address = earlier
        .iter()
        .chain([route])
        .flat_map(|route| &route.outstations)
        .map(|range| Address(range.first))
        .filter(|&address| route.has_outstation(address))
        .find(|&address| reachable(&route.to, address, earlier).contains(&*route.from))?;
    Some(RouteConflict::Loop {
        address,
        from: route.from.clone(),
    })
}

/// The channels that a frame for `address` gets to from `start`, that one included.
fn reachable<'a>(start: &'a str, address: Address, routes: &'a [Route]) -> HashSet<&'a str> {
    let mut reached = HashSet::from([start]);
    let mut frontier = vec![start];
    while let Some(channel) = frontier.pop() {
        for route in routes {
            let carries = *route.from == *channel && route.has_outstation(address);
            if carries && !reached.contains(&*route.to) {
                reached.insert(&route.to);
                frontier.push(&route.to);
            }
        }
    }
    reached
}
