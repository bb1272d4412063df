//! Listings of outstations, channels and sources. They read counters alone, and so ask no actor.

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde_json::{Value, json};

use super::SharedState;
use super::extract::{NamedOutstation, Params};
use super::faults;
use super::listing::Window;
use super::source::condition;
use crate::actors::channel::Refusal;
use crate::actors::directory::{ChannelHandle, Fleet, OutstationHandle, SourceHandle};
use crate::config::plan::MasterPlan;
use crate::outstation::stats::{Count, SessionStats};
use crate::protocol::app::{Function, Iin};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::Classes;
use crate::protocol::time::Timestamp;

/// From this fill, in thousandths, a buffer is a problem.
const FILLING: u64 = 800;

pub async fn outstations(State(shared): SharedState, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    let listed = fleet
        .each_outstation()
        .filter(|outstation| is_found(&window, outstation))
        .filter(|outstation| !window.problems || !problems(&fleet, outstation).is_empty());
    window.respond(listed.collect(), |outstation| describe(&fleet, outstation))
}

/// By part of its name or of a channel's, or by its whole address.
fn is_found(window: &Window, outstation: &OutstationHandle) -> bool {
    let plan = &outstation.plan;
    window.matches(plan.name())
        || plan
            .masters
            .iter()
            .any(|master| window.matches(&master.channel))
        || plan.address.to_string() == window.search
}

pub async fn outstation(
    State(shared): SharedState,
    NamedOutstation(outstation): NamedOutstation,
) -> Json<Value> {
    Json(describe(&shared.fleet(), &outstation))
}

pub async fn channels(State(shared): SharedState, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    let listed = fleet
        .each_channel()
        .filter(|channel| window.matches(&channel.plan.name));
    window.respond(listed.collect(), channel)
}

fn channel(handle: &ChannelHandle) -> Value {
    let ChannelHandle { plan, stats, .. } = handle;
    json!({
        "name": plan.name,
        "url": plan.wire.url(handle.bound),
        "protocol": if stats.modbus.get() == 1 { "modbus" } else { "dnp3" },
        "connections": stats.connections.get(),
        "frames_received": stats.frames_received.get(),
        "drops": by_reason(DropReason::ALL.map(DropReason::name), &stats.drops.0),
        "refusals": by_reason(Refusal::ALL.map(Refusal::name), &stats.refusals.0),
    })
}

pub async fn sources(State(shared): SharedState, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    let listed = fleet
        .each_source()
        .filter(|source| window.matches(&source.source.name))
        .filter(|source| !window.problems || !condition::problems(&source.stats).is_empty());
    window.respond(listed.collect(), condition::describe)
}

fn by_reason<const N: usize>(names: [&str; N], counts: &[Count; N]) -> Value {
    names
        .into_iter()
        .zip(counts)
        .filter(|(_, count)| count.get() > 0)
        .map(|(name, count)| (name, count.get()))
        .collect()
}

pub fn time(millis: &Count) -> Option<String> {
    match millis.get() {
        0 => None,
        millis => Some(Timestamp::from_millis(millis).to_string()),
    }
}

/// In words, what keeps a master from getting its data.
fn problems(fleet: &Fleet, outstation: &OutstationHandle) -> Vec<String> {
    let mut problems = Vec::new();
    for (master, session) in outstation.plan.masters.iter().zip(&outstation.sessions) {
        let stats = &session.stats;
        let label = &master.label;
        let faults = faults::in_force(outstation, master);
        if !faults.is_empty() {
            problems.push(format!(
                "master {label} has faults on demand: {}",
                faults.join(", ")
            ));
        }
        if stats.connected.get() == 0 && stats.last_request_time.get() > 0 {
            problems.push(format!("master {label} has disconnected"));
        }
        if stats.iin().intersects(Iin::OVERFLOW) {
            problems.push(format!("master {label} has lost events"));
        } else if stats.queue_fill.get() >= FILLING {
            problems.push(format!(
                "master {label}'s queue is {}% full",
                stats.queue_fill.get() / 10
            ));
        }
    }
    for source in sources_of(fleet, outstation) {
        for problem in condition::problems(&source.stats) {
            problems.push(format!("source {} {problem}", source.source.name));
        }
    }
    let trouble = outstation
        .sessions
        .iter()
        .any(|session| session.stats.iin().intersects(Iin::DEVICE_TROUBLE));
    if trouble {
        problems.push("device trouble".into());
    }
    problems
}

fn sources_of<'a>(
    fleet: &'a Fleet,
    outstation: &'a OutstationHandle,
) -> impl Iterator<Item = &'a SourceHandle> {
    let names = outstation.plan.sources.iter();
    names.filter_map(|name| fleet.sources.get(name))
}

fn describe(fleet: &Fleet, outstation: &OutstationHandle) -> Value {
    let plan = &outstation.plan;
    let sessions: Value = plan
        .masters
        .iter()
        .zip(&outstation.sessions)
        .map(|(master, handle)| session(master, &handle.stats))
        .collect();
    let sources: Value = sources_of(fleet, outstation)
        .map(condition::describe)
        .collect();
    json!({
        "name": plan.name(),
        "address": plan.address.0,
        "profile": plan.profile,
        "history": plan.settings.history.is_some(),
        "allows_faults": outstation.faults.is_some(),
        "problems": problems(fleet, outstation),
        "sessions": sessions,
        "sources": sources,
    })
}

fn session(master: &MasterPlan, stats: &SessionStats) -> Value {
    let function = Function(stats.last_function.get() as u8);
    let last = time(&stats.last_request_time)
        .map(|time| json!({ "time": time, "function": function.to_string() }));
    let classes = Classes::from_bits(stats.unsolicited_classes.get() as u8);
    json!({
        "master": master.label,
        "channel": master.channel,
        "read_only": master.read_only,
        "state": if stats.connected.get() == 1 { "connected" } else { "disconnected" },
        "iin": stats.iin().names(),
        "unsolicited_classes": classes.numbers().collect::<Vec<_>>(),
        "requests": stats.requests.total(),
        "errors": stats.request_errors.get(),
        "events_queued": stats.events_queued.get(),
        "events_lost": stats.event_overflows.get(),
        "confirm_timeouts": stats.confirm_timeouts.get(),
        "drops": by_reason(DropReason::ALL.map(DropReason::name), &stats.drops.0),
        "last_request": last,
    })
}
