//! Matches channels to sockets and threads, and tells each which sessions and routes it has.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::HostError;
use crate::actors::channel::{
    Channel, ChannelInput, ChannelSession, Destinations, RouteDirection, Socket,
};
use crate::actors::directory::{ChannelHandle, Fleet, Shared};
use crate::actors::driver::Mailbox;
use crate::config::plan::{ChannelPlan, Plan};

/// What will serve a channel of the new plan.
enum ChannelBasis {
    Running(ChannelHandle),
    New(Socket),
}

/// For each channel of a plan, the channel that is running there already, or a socket of its own.
pub struct Bound(Vec<ChannelBasis>);

/// A channel is known by its place, so that one which is renamed keeps its port and its
/// connections.
pub fn bind(plan: &Plan, old: &Fleet) -> Result<Bound, HostError> {
    let claimed: HashSet<_> = plan
        .channels
        .iter()
        .filter_map(|channel| namesake(old, channel))
        .map(|running| &running.plan.name)
        .collect();
    let mut unclaimed: Vec<_> = old
        .channels
        .values()
        .filter(|running| !claimed.contains(&running.plan.name))
        .collect();
    let mut bases = Vec::new();
    for channel in &plan.channels {
        let running = match namesake(old, channel) {
            Some(running) => Some(running),
            None => take_renamed(&mut unclaimed, channel),
        };
        let basis = match running {
            Some(running) => ChannelBasis::Running(ChannelHandle {
                plan: channel.clone(),
                ..running.clone()
            }),
            None => ChannelBasis::New(bind_socket(channel)?),
        };
        bases.push(basis);
    }
    Ok(Bound(bases))
}

/// The running channel that has both this one's name and its place.
fn namesake<'a>(old: &'a Fleet, channel: &ChannelPlan) -> Option<&'a ChannelHandle> {
    let running = old.channels.get(&channel.name)?;
    running
        .plan
        .wire
        .same_place(&channel.wire)
        .then_some(running)
}

fn take_renamed<'a>(
    unclaimed: &mut Vec<&'a ChannelHandle>,
    channel: &ChannelPlan,
) -> Option<&'a ChannelHandle> {
    let position = unclaimed
        .iter()
        .position(|running| running.plan.wire.same_place(&channel.wire))?;
    Some(unclaimed.swap_remove(position))
}

fn bind_socket(channel: &ChannelPlan) -> Result<Socket, HostError> {
    Socket::bind(&channel.wire).map_err(|cause| HostError::Bind {
        channel: channel.name.clone(),
        url: channel.wire.url(None),
        cause,
    })
}

/// Spreads channels over the threads. A channel weighs one, and one more for each outstation whose
/// first master is on it.
struct ThreadBalance<'a> {
    outstations_on: HashMap<&'a str, usize>,
    thread_of: HashMap<Arc<str>, usize>,
    /// The weight on each thread.
    load: Vec<usize>,
}

impl<'a> ThreadBalance<'a> {
    fn new(plan: &'a Plan, threads: usize) -> Self {
        let mut outstations_on = HashMap::new();
        for outstation in &plan.outstations {
            *outstations_on
                .entry(&*outstation.masters[0].channel)
                .or_default() += 1;
        }
        Self {
            outstations_on,
            thread_of: HashMap::new(),
            load: vec![0; threads],
        }
    }

    /// A channel that has a thread already stays there.
    fn place(&mut self, channel: &Arc<str>, thread: usize) {
        if self.thread_of.contains_key(channel) {
            return;
        }
        self.thread_of.insert(channel.clone(), thread);
        self.load[thread] += 1 + self.outstations_on.get(&**channel).unwrap_or(&0);
    }

    /// They join the first of them that has a thread, or else go to the idlest.
    fn place_together(&mut self, channels: &[&Arc<str>]) {
        let taken = channels
            .iter()
            .find_map(|name| self.thread_of.get(*name).copied());
        let idlest = (0..self.load.len()).min_by_key(|&thread| self.load[thread]);
        let thread = taken.or(idlest).unwrap_or(0);
        for channel in channels {
            self.place(channel, thread);
        }
    }
}

/// Starts the new channels. They accept nothing until they are configured.
pub fn start(
    shared: &Arc<Shared>,
    plan: &Plan,
    Bound(bases): Bound,
) -> HashMap<Arc<str>, ChannelHandle> {
    let mut balance = ThreadBalance::new(plan, shared.threads.len());
    for basis in &bases {
        if let ChannelBasis::Running(handle) = basis {
            balance.place(&handle.plan.name, handle.thread);
        }
    }
    // The channels of one outstation share a thread, so that its messages never cross to another.
    for outstation in &plan.outstations {
        let channels: Vec<_> = outstation
            .masters
            .iter()
            .map(|master| &master.channel)
            .collect();
        balance.place_together(&channels);
    }
    for channel in &plan.channels {
        balance.place_together(&[&channel.name]);
    }
    let mut handles = HashMap::new();
    for (channel, basis) in plan.channels.iter().zip(bases) {
        let handle = match basis {
            ChannelBasis::Running(handle) => handle,
            ChannelBasis::New(socket) => {
                start_one(shared, channel, socket, balance.thread_of[&channel.name])
            }
        };
        handles.insert(channel.name.clone(), handle);
    }
    handles
}

fn start_one(
    shared: &Arc<Shared>,
    plan: &Arc<ChannelPlan>,
    socket: Socket,
    thread: usize,
) -> ChannelHandle {
    let mailbox = Mailbox::new();
    let handle = ChannelHandle {
        plan: plan.clone(),
        address: mailbox.address.clone(),
        stats: Arc::default(),
        bound: socket.local_address(),
        thread,
    };
    let host = shared.clone();
    let own = handle.clone();
    mailbox.start(&shared.threads[thread], move || {
        Channel::new(host, own.plan, own.stats, own.address, socket)
    });
    handle
}

/// Stops the channels that have gone, and gives the others their sessions and routes.
pub fn configure(fleet: &Fleet, old: &Fleet) {
    // A renamed channel keeps its counters, so they tell which channels are the same.
    let running: HashSet<_> = fleet
        .channels
        .values()
        .map(|channel| Arc::as_ptr(&channel.stats))
        .collect();
    for channel in old.channels.values() {
        if !running.contains(&Arc::as_ptr(&channel.stats)) {
            channel.address.do_send(ChannelInput::Stop);
        }
    }
    let mut by_channel = destinations(fleet);
    for (name, channel) in &fleet.channels {
        let destinations = by_channel.remove(&**name).unwrap_or_default();
        let input = ChannelInput::Configure(channel.plan.clone(), destinations);
        channel.address.do_send(input);
    }
}

/// By channel name.
fn destinations(fleet: &Fleet) -> HashMap<&str, Destinations> {
    let mut by_channel: HashMap<&str, Destinations> = HashMap::new();
    for outstation in fleet.each_outstation() {
        for (master_position, master) in outstation.plan.masters.iter().enumerate() {
            let destinations = by_channel.entry(&master.channel).or_default();
            destinations.sessions.push(ChannelSession {
                handle: outstation.sessions[master_position].address.clone(),
                outstation: outstation.plan.clone(),
                master_position,
            });
        }
    }
    for route in &fleet.plan.routes {
        for (here, there, outward) in [
            (&route.from, &route.to, true),
            (&route.to, &route.from, false),
        ] {
            let destinations = by_channel.entry(here).or_default();
            destinations.routes.push(RouteDirection {
                route: route.clone(),
                outward,
                next: fleet.channels[there].address.clone(),
            });
        }
    }
    by_channel
}
