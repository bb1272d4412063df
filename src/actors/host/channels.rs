//! Matches channels to sockets and threads, and tells each which sessions and routes it has.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;

use super::HostError;
use crate::actors::channel::{Channel, ChannelInput, Hop, Seat, Socket};
use crate::actors::directory::{ChannelHandle, Fleet, Shared};
use crate::actors::driver::Mailbox;
use crate::config::plan::{ChannelPlan, Plan};

enum Place {
    Running(ChannelHandle),
    New(Socket, Option<SocketAddr>),
}

/// For each channel of a plan, the channel that is running there already, or a socket of its own.
pub struct Bound(Vec<Place>);

/// A channel is known by its place, so that one which is renamed keeps its port and its connections.
pub fn bind(plan: &Plan, old: &Fleet) -> Result<Bound, HostError> {
    let namesake = |channel: &ChannelPlan| {
        old.channels
            .get(&channel.name)
            .filter(|old| old.plan.wire.same_place(&channel.wire))
    };
    let claimed: HashSet<_> = plan
        .channels
        .iter()
        .filter_map(|channel| namesake(channel))
        .map(|old| &old.plan.name)
        .collect();
    let mut spare: Vec<_> = old
        .channels
        .values()
        .filter(|old| !claimed.contains(&old.plan.name))
        .collect();
    let place = |channel: &Arc<ChannelPlan>| {
        let mut renamed = || {
            spare
                .iter()
                .position(|old| old.plan.wire.same_place(&channel.wire))
                .map(|at| spare.swap_remove(at))
        };
        match namesake(channel).or_else(&mut renamed) {
            Some(running) => Ok(Place::Running(ChannelHandle {
                plan: channel.clone(),
                ..running.clone()
            })),
            None => Socket::bind(&channel.wire)
                .map(|(socket, address)| Place::New(socket, address))
                .map_err(|cause| HostError::Bind {
                    channel: channel.name.clone(),
                    url: channel.wire.url(None),
                    cause,
                }),
        }
    };
    plan.channels
        .iter()
        .map(place)
        .collect::<Result<_, _>>()
        .map(Bound)
}

/// Starts the new channels. They accept nothing until they are configured.
pub fn start(
    shared: &Arc<Shared>,
    plan: &Plan,
    Bound(places): Bound,
) -> HashMap<Arc<str>, ChannelHandle> {
    let running = places.iter().filter_map(|place| {
        if let Place::Running(handle) = place {
            Some(handle)
        } else {
            None
        }
    });
    let mut threads: HashMap<Arc<str>, usize> = running
        .map(|handle| (handle.plan.name.clone(), handle.thread))
        .collect();
    let mut tenants: HashMap<&str, usize> = HashMap::new();
    plan.outstations
        .iter()
        .for_each(|outstation| *tenants.entry(&outstation.masters[0].channel).or_default() += 1);
    let mut load = vec![0; shared.threads.len()];
    threads
        .iter()
        .for_each(|(name, thread)| load[*thread] += 1 + tenants.get(&**name).unwrap_or(&0));
    // The channels of one outstation share a thread, so that its messages never cross to another.
    let mut place_together = |names: &[&Arc<str>]| {
        let idlest = (0..load.len())
            .min_by_key(|&thread| load[thread])
            .unwrap_or(0);
        let thread = names
            .iter()
            .find_map(|name| threads.get(*name).copied())
            .unwrap_or(idlest);
        for name in names {
            threads.entry(Arc::clone(name)).or_insert_with(|| {
                load[thread] += 1 + tenants.get(&***name).unwrap_or(&0);
                thread
            });
        }
    };
    plan.outstations.iter().for_each(|outstation| {
        place_together(
            &outstation
                .masters
                .iter()
                .map(|master| &master.channel)
                .collect::<Vec<_>>(),
        )
    });
    plan.channels
        .iter()
        .for_each(|channel| place_together(&[&channel.name]));
    let handle = |(plan, place): (&Arc<ChannelPlan>, Place)| match place {
        Place::Running(handle) => handle,
        Place::New(socket, bound) => {
            let (mailbox, thread) = (Mailbox::new(), threads[&plan.name]);
            let handle = ChannelHandle {
                plan: plan.clone(),
                address: mailbox.address.clone(),
                stats: Arc::default(),
                bound,
                thread,
            };
            let (host, own) = (shared.clone(), handle.clone());
            mailbox.start(&shared.threads[thread], move || {
                Channel::new(host, own.plan, own.stats, own.address, socket)
            });
            handle
        }
    };
    plan.channels
        .iter()
        .zip(places)
        .map(handle)
        .map(|handle| (handle.plan.name.clone(), handle))
        .collect()
}

/// Stops the channels that have gone, and gives the others their sessions and routes.
pub fn configure(fleet: &Fleet, old: &Fleet) {
    let running: HashSet<_> = fleet
        .channels
        .values()
        .map(|channel| Arc::as_ptr(&channel.stats))
        .collect();
    let gone = old
        .channels
        .values()
        .filter(|channel| !running.contains(&Arc::as_ptr(&channel.stats)));
    gone.for_each(|channel| channel.address.do_send(ChannelInput::Stop));
    let mut tables: HashMap<&str, (Vec<Seat>, Vec<Hop>)> = HashMap::new();
    for outstation in fleet.each_outstation() {
        for (position, (master, session)) in outstation
            .plan
            .masters
            .iter()
            .zip(&outstation.sessions)
            .enumerate()
        {
            tables.entry(&master.channel).or_default().0.push(Seat::new(
                session.address.clone(),
                outstation.plan.clone(),
                position,
            ));
        }
    }
    for route in &fleet.plan.routes {
        for (here, there, outward) in [
            (&route.from, &route.to, true),
            (&route.to, &route.from, false),
        ] {
            tables.entry(here).or_default().1.push(Hop {
                route: route.clone(),
                outward,
                next: fleet.channels[there].address.clone(),
            });
        }
    }
    for (name, channel) in &fleet.channels {
        let (seats, hops) = tables.remove(&**name).unwrap_or_default();
        channel.address.do_send(ChannelInput::Configure {
            plan: channel.plan.clone(),
            seats,
            hops,
        });
    }
}
