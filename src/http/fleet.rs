//! Listings of outstations, channels and sources. They read counters alone, and so ask no actor.

use axum::Json;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Host;
use super::error::{Outstation, Params};
use crate::actors::channel::Refusal;
use crate::actors::directory::{Fleet, OutstationHandle, SourceHandle};
use crate::config::plan::MasterPlan;
use crate::outstation::stats::{Count, SessionStats};
use crate::protocol::app::{Function, Iin};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::point::Classes;
use crate::protocol::time::Timestamp;

/// From this fill, in thousandths, a buffer is a problem.
const FILLING: u64 = 800;

/// The part of a listing that a request asks for.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Window {
    search: String,
    offset: usize,
    limit: Option<usize>,
    /// Only the outstations that have a problem.
    problems: bool,
}

impl Window {
    pub fn matches(&self, text: &str) -> bool {
        self.search.is_empty() || text.to_lowercase().contains(&self.search.to_lowercase())
    }

    /// A JSON array, made one item at a time, with the length of the whole listing in a header.
    pub fn respond<T>(&self, items: Vec<T>, describe: impl Fn(T) -> Value) -> Response {
        let total = items.len();
        let shown = items
            .into_iter()
            .skip(self.offset)
            .take(self.limit.unwrap_or(usize::MAX));
        let body = format!(
            "[{}]",
            shown
                .map(|item| describe(item).to_string())
                .collect::<Vec<_>>()
                .join(",")
        );
        (
            [
                (CONTENT_TYPE.as_str(), "application/json".into()),
                ("x-total-count", total.to_string()),
            ],
            body,
        )
            .into_response()
    }
}

pub async fn outstations(State(shared): Host, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    let wanted = |outstation: &&std::sync::Arc<OutstationHandle>| {
        let plan = &outstation.plan;
        let found = window.matches(plan.name())
            || plan
                .masters
                .iter()
                .any(|master| window.matches(&master.channel))
            || plan.address.to_string() == window.search;
        found && (!window.problems || !problems(&fleet, outstation).is_empty())
    };
    window.respond(
        fleet.each_outstation().filter(wanted).collect(),
        |outstation| describe(&fleet, outstation),
    )
}

pub async fn outstation(State(shared): Host, Outstation(outstation): Outstation) -> Json<Value> {
    Json(describe(&shared.fleet(), &outstation))
}

pub async fn channels(State(shared): Host, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    window.respond(
        fleet
            .each_channel()
            .filter(|channel| window.matches(&channel.plan.name))
            .collect(),
        |channel| {
            json!({
                "name": channel.plan.name,
                "url": channel.plan.wire.url(channel.bound),
                "protocol": if channel.stats.modbus.get() == 1 { "modbus" } else { "dnp3" },
                "connections": channel.stats.connections.get(),
                "frames_received": channel.stats.frames_received.get(),
                "drops": by_reason(DropReason::ALL.map(DropReason::name), &channel.stats.drops.0),
                "refusals": by_reason(Refusal::ALL.map(Refusal::name), &channel.stats.refusals.0),
            })
        },
    )
}

pub async fn sources(State(shared): Host, Params(window): Params<Window>) -> Response {
    let fleet = shared.fleet();
    window.respond(
        fleet
            .each_source()
            .filter(|source| window.matches(&source.source.name))
            .collect(),
        source,
    )
}

fn source(handle: &SourceHandle) -> Value {
    json!({
        "name": handle.source.name,
        "protocol": handle.source.device.name(),
        "line": handle.source.line(),
        "up": handle.stats.up.get() == 1,
        "polls": handle.stats.polls.get(),
        "failures": handle.stats.failures.get(),
        "overflows": handle.stats.overflows.get(),
        "last_success": time(&handle.stats.last_success),
    })
}

fn by_reason<const N: usize>(names: [&str; N], counts: &[Count; N]) -> Value {
    names
        .into_iter()
        .zip(counts)
        .filter(|(_, count)| count.get() > 0)
        .map(|(name, count)| (name, count.get()))
        .collect()
}

fn time(millis: &Count) -> Option<String> {
    Some(millis.get())
        .filter(|millis| *millis > 0)
        .map(|millis| Timestamp::from_millis(millis).to_string())
}

/// In words, what keeps a master from getting its data.
fn problems(fleet: &Fleet, outstation: &OutstationHandle) -> Vec<String> {
    let mut problems = Vec::new();
    for (master, session) in outstation.plan.masters.iter().zip(&outstation.sessions) {
        let (stats, label) = (&session.stats, &master.label);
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
    let sources = outstation
        .plan
        .sources
        .iter()
        .filter_map(|name| fleet.sources.get(name));
    problems.extend(
        sources
            .filter(|source| source.stats.up.get() == 0)
            .map(|source| format!("source {} is down", source.source.name)),
    );
    let trouble = outstation
        .sessions
        .iter()
        .any(|session| session.stats.iin().intersects(Iin::DEVICE_TROUBLE));
    problems.extend(trouble.then(|| "device trouble".into()));
    problems
}

fn describe(fleet: &Fleet, outstation: &OutstationHandle) -> Value {
    let plan = &outstation.plan;
    json!({
        "name": plan.name(),
        "address": plan.address.0,
        "profile": plan.profile,
        "problems": problems(fleet, outstation),
        "sessions": plan.masters.iter().zip(&outstation.sessions).map(|(master, handle)| session(master, &handle.stats)).collect::<Value>(),
        "sources": plan.sources.iter().filter_map(|name| fleet.sources.get(name)).map(source).collect::<Value>(),
    })
}

fn session(master: &MasterPlan, stats: &SessionStats) -> Value {
    let last = time(&stats.last_request_time)
        .map(|time| json!({ "time": time, "function": Function(stats.last_function.get() as u8).to_string() }));
    json!({
        "master": master.label,
        "channel": master.channel,
        "read_only": master.read_only,
        "state": if stats.connected.get() == 1 { "connected" } else { "disconnected" },
        "iin": stats.iin().names(),
        "unsolicited_classes": Classes::from_bits(stats.unsolicited_classes.get() as u8).numbers().collect::<Vec<_>>(),
        "requests": stats.requests.total(),
        "errors": stats.request_errors.get(),
        "events_queued": stats.events_queued.get(),
        "events_lost": stats.event_overflows.get(),
        "confirm_timeouts": stats.confirm_timeouts.get(),
        "drops": by_reason(DropReason::ALL.map(DropReason::name), &stats.drops.0),
        "last_request": last,
    })
}
