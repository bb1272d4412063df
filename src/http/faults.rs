//! Faults on demand: reading them, setting them, and showing them in listings and the trace.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::error::ApiError;
use super::extract::{Body, NamedOutstation};
use crate::actors::channel::Traced;
use crate::actors::directory::OutstationHandle;
use crate::actors::faults::{FaultSwitch, strike};
use crate::clock;
use crate::config::plan::MasterPlan;
use crate::outstation::faults::{FaultKind, Faults, Mishap};
use crate::protocol::explain::Explainer;
use crate::protocol::hex;
use crate::protocol::link::parse_frame;

fn switch(outstation: &OutstationHandle) -> Result<&Arc<FaultSwitch>, ApiError> {
    let cause = "this outstation allows no faults; add `faults: {}` to its configuration";
    let switch = outstation.faults.as_ref();
    switch.ok_or_else(|| ApiError::new(StatusCode::FORBIDDEN, cause))
}

pub async fn get(NamedOutstation(outstation): NamedOutstation) -> Result<Json<Value>, ApiError> {
    let schedule = switch(&outstation)?.schedule();
    Ok(Json(describe(&schedule.plan.faults)))
}

pub async fn set(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let switch = switch(&outstation)?;
    let faults = read(body.parse("an object such as {\"drop\": 0.1}")?)?;
    check(&outstation, &faults)?;
    let kinds: Vec<_> = faults.kinds().map(FaultKind::name).collect();
    tracing::info!(
        outstation = &**outstation.plan.name(),
        faults = kinds.join(","),
        episodes = faults.timeline.len(),
        "faults set"
    );
    switch.set(&outstation, faults).await;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct OnceBody {
    once: Mishap,
    #[serde(default)]
    masters: Vec<u16>,
}

pub async fn once(
    NamedOutstation(outstation): NamedOutstation,
    body: Body,
) -> Result<StatusCode, ApiError> {
    switch(&outstation)?;
    let OnceBody { once, masters } = body.parse("an object such as {\"once\": \"restart\"}")?;
    let chosen = Faults {
        masters,
        ..Faults::default()
    };
    check(&outstation, &chosen)?;
    tracing::info!(outstation = &**outstation.plan.name(), fault = %once, "a fault on demand");
    strike(&outstation, once, |master| chosen.covers(master)).await;
    Ok(StatusCode::NO_CONTENT)
}

fn read(keys: Map<String, Value>) -> Result<Faults, ApiError> {
    // Each key is tried alone first, since an error does not say which key it is about.
    for (key, value) in &keys {
        if let Err(error) = Faults::deserialize(json!({ key: value })) {
            return Err(ApiError::bad(format!("{key}: {error}")));
        }
    }
    Faults::deserialize(Value::Object(keys)).map_err(|error| ApiError::bad(error.to_string()))
}

fn check(outstation: &OutstationHandle, faults: &Faults) -> Result<(), ApiError> {
    let masters = outstation.plan.masters.iter();
    let addresses: Vec<_> = masters.filter_map(|master| master.address).collect();
    let checked = faults.check(&addresses);
    checked.map_err(|error| ApiError::bad(error.to_string()))
}

/// In the shape that `set` takes.
fn describe(faults: &Faults) -> Value {
    let text = |span: Duration| humantime::format_duration(span).to_string();
    let mut timeline = Vec::new();
    for episode in &faults.timeline {
        timeline.push(json!({
            "at": text(*episode.at),
            "lasts": episode.lasts.map(|lasts| text(*lasts)),
            "share": episode.share.0,
            "faults": episode.faults.as_ref().map(describe),
            "once": episode.once.map(Mishap::name),
        }));
    }
    json!({
        "delay": text(*faults.delay),
        "drop": faults.drop.0,
        "corrupt": faults.corrupt.0,
        "duplicate": faults.duplicate.0,
        "wrong_sequence": faults.wrong_sequence.0,
        "silent": faults.silent,
        "indications": faults.iin().names(),
        "clock_skew": faults.clock_skew.to_string(),
        "control_status": faults.control_status.map(|failure| failure.0.to_string()),
        "masters": faults.masters,
        "seed": faults.seed,
        "timeline": timeline,
    })
}

/// The names of the faults that a master has at this moment.
pub fn in_force(outstation: &OutstationHandle, master: &MasterPlan) -> Vec<&'static str> {
    let Some(switch) = &outstation.faults else {
        return Vec::new();
    };
    match switch.schedule().in_force(clock::mono(), master.address) {
        Some(faults) => faults.kinds().map(FaultKind::name).collect(),
        None => Vec::new(),
    }
}

/// A mark in the trace, with the frames that the fault struck.
pub fn mark(kind: FaultKind, traced: &Traced) -> Value {
    let mut explainer = Explainer::default();
    let mut lines = Vec::new();
    let mut rest = &traced.bytes[..];
    while let Ok((frame, length)) = parse_frame(rest) {
        lines.extend(explainer.frame(&frame).lines);
        rest = &rest[length..];
    }
    json!({
        "time": traced.time.to_string(),
        "peer": traced.peer,
        "fault": kind.name(),
        "hex": hex(&traced.bytes, " "),
        "summary": format!("fault on demand: {kind}"),
        "lines": lines,
    })
}
