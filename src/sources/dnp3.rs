//! DNP3 devices as sources.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::Duration;

use tokio::sync::mpsc;

use super::master_link::MasterLink;
use super::{Device, Dispatch, Feed, Origin, refusing};
use crate::clock;
use crate::master::{Failure, Options, Report};
use crate::outstation::points::Update;
use crate::protocol::app::{Measurement, Status};
use crate::protocol::point::{PointId, Value};
use crate::wires::{Backoff, Dial};

const REDIAL: Backoff = Backoff { least: Duration::from_millis(250), most: Duration::from_secs(5) };

/// For each point of a device, the taps and bindings that take it.
type Takers = HashMap<PointId, Vec<(usize, usize)>>;

pub async fn run(dial: &Dial, feeds: &mut [Feed], dispatches: &mut mpsc::Receiver<Dispatch>) {
    let options = |feed: &Feed| if let Device::Dnp3(_, options) = feed.source.device { Some(options) } else { None };
    let devices: Vec<Options> = feeds.iter().filter_map(options).collect();
    let takers: Vec<Takers> = feeds.iter().map(takers).collect();
    let mut failures = 0;
    loop {
        let error = match refusing(dispatches, Status::DOWNSTREAM_FAIL, MasterLink::open(dial, &devices)).await {
            Ok(link) => {
                let polls = |feeds: &[Feed]| feeds.iter().map(|feed| feed.stats.polls.get()).sum::<u64>();
                let before = polls(feeds);
                let error = serve(link, dial, feeds, &takers, dispatches).await;
                failures = if polls(feeds) > before { 0 } else { failures };
                error
            }
            Err(error) => error,
        };
        for feed in feeds.iter_mut() {
            feed.mark_failed(&error).await;
        }
        refusing(dispatches, Status::DOWNSTREAM_FAIL, tokio::time::sleep(REDIAL.pause(failures))).await;
        failures += 1;
    }
}

fn takers(feed: &Feed) -> Takers {
    let mut takers = Takers::new();
    for (tap, bindings) in feed.taps.iter().map(|tap| &tap.bindings).enumerate() {
        for (position, binding) in bindings.iter().enumerate() {
            if let Origin::Dnp3(id) = binding.origin {
                takers.entry(id).or_default().push((tap, position));
            }
        }
    }
    takers
}

/// Serves one connection until it fails. Controls that are under way then lose their reply, which reads as failure.
async fn serve(
    mut link: MasterLink,
    dial: &Dial,
    feeds: &mut [Feed],
    takers: &[Takers],
    dispatches: &mut mpsc::Receiver<Dispatch>,
) -> io::Error {
    let (mut replies, mut serial) = (HashMap::new(), 0);
    let mut seen = vec![HashSet::new(); feeds.len()];
    loop {
        let (device, report) = tokio::select! {
            biased;
            Some(dispatch) = dispatches.recv() => {
                if feeds[dispatch.device].is_down() {
                    dispatch.refuse(Status::DOWNSTREAM_FAIL);
                } else {
                    serial += 1;
                    replies.insert(serial, dispatch.reply);
                    link.line.handle_order(dispatch.device, serial, dispatch.order);
                }
                continue;
            }
            next = link.next() => match next {
                Ok(next) => next,
                Err(error) => return error,
            },
        };
        let feed = &mut feeds[device];
        feed.stats.bad_replies.add(std::mem::take(&mut link.dropped));
        match report {
            Report::Values(values) => {
                seen[device].extend(values.iter().filter(|value| !value.is_event()).map(|value| value.id));
                let held = deliver(feed, &takers[device], values).await;
                link.line.handle_held(clock::now(), device, held);
            }
            Report::Polled { integrity, took, .. } => {
                if integrity {
                    // A point that the device does not report cannot be vouched for.
                    let seen = std::mem::take(&mut seen[device]);
                    let absent = |origin: &Origin| matches!(origin, Origin::Dnp3(id) if !seen.contains(id));
                    feed.deliver_each(|binding| absent(&binding.origin).then(|| Update::lost(binding.point))).await;
                }
                feed.mark_polled(took).await;
            }
            Report::Failed(failure) => {
                feed.stats.bad_replies.add(matches!(failure, Failure::Malformed(_)).into());
                // Over a network, silence from every device may be a connection that died without a word.
                if failure == Failure::Timeout && link.line.is_dead() && dial.serial().is_none() {
                    return io::Error::new(io::ErrorKind::TimedOut, failure);
                }
                feed.mark_failed(&failure).await;
            }
            Report::Greeted => {}
            Report::Controls(serial, statuses) => drop(replies.remove(&serial).map(|reply| reply.send(statuses))),
        }
    }
}

/// Passes values on in order, with their own flags and times. Says whether the events among them are safe.
async fn deliver(feed: &Feed, takers: &Takers, values: Vec<Measurement>) -> bool {
    let mut updates = vec![Vec::new(); feed.taps.len()];
    for value in &values {
        for &(tap, position) in takers.get(&value.id).into_iter().flatten() {
            let binding = &feed.taps[tap].bindings[position];
            updates[tap].push(Update {
                id: binding.point,
                value: Some(match &value.value {
                    Value::Number(raw) => Value::Number(binding.to_point(*raw)),
                    octets => octets.clone(),
                }),
                flags: value.flags,
                stamp: value.stamp(),
                is_event: value.is_event(),
            });
        }
    }
    let events = values.iter().filter(|value| value.is_event()).count() as u64;
    let held = feed.deliver(updates, events > 0).await;
    feed.stats.events.add(if held { events } else { 0 });
    held
}
