//! Server-sent events: an outstation's changes and controls, and its frames.

use std::collections::HashSet;
use std::convert::Infallible;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{mpsc, oneshot};

use super::error::ApiError;
use super::extract::{Body, NamedOutstation, Params};
use super::{SharedState, faults, json};
use crate::actors::channel::{ChannelInput, Traced};
use crate::actors::points::{Notice, PointsInput};
use crate::outstation::table::PointTable;
use crate::protocol::app::Status;
use crate::protocol::explain::Explainer;
use crate::protocol::hex;
use crate::protocol::link::parse_frame;
use crate::protocol::time::Timestamp;
use crate::units::choose;

/// Transmissions that a tracer may fall behind by.
pub const TRACE_BACKLOG: usize = 1024;

pub fn event(name: &str, data: &Value) -> Event {
    Event::default().event(name).data(data.to_string())
}

/// Starts with `ready`, after which nothing is missed.
pub fn respond(batches: impl Stream<Item = Vec<Event>> + Send + 'static) -> impl IntoResponse {
    let events = stream::iter([event("ready", &json!({}))]).chain(batches.flat_map(stream::iter));
    Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WatchParams {
    /// The watcher accepts or refuses controls.
    approve: bool,
}

pub async fn changes(
    State(shared): SharedState,
    NamedOutstation(outstation): NamedOutstation,
    Params(params): Params<WatchParams>,
) -> Result<impl IntoResponse, ApiError> {
    let (reply, subscribed) = oneshot::channel();
    outstation.points.do_send(PointsInput::Watch {
        answers: params.approve,
        reply,
    });
    let subscription = subscribed.await.map_err(|_| ApiError::gone())?;
    let name = outstation.plan.name().clone();
    // `answerer` is only carried along, so that it lasts as long as the stream.
    let notices = stream::unfold(subscription, async |(mut notices, answerer)| {
        let notice = notices.recv().await;
        if let Err(RecvError::Closed) = notice {
            return None;
        }
        Some((notice, (notices, answerer)))
    });
    Ok(respond(notices.map(move |notice| {
        // A reload may have changed the points since the stream began.
        let current = shared.fleet().outstations.get(&name).cloned();
        let table = current.as_ref().unwrap_or(&outstation).plan.table();
        match notice {
            Ok(Notice::Question(_)) if !params.approve => Vec::new(),
            Ok(notice) => events_of(&notice, table, shared.started),
            Err(_) => vec![event("lagged", &json!({}))],
        }
    })))
}

fn events_of(notice: &Notice, table: &PointTable, started: Timestamp) -> Vec<Event> {
    match notice {
        Notice::Points(points) => points
            .iter()
            .map(|(id, reading)| json::point(table, *id, reading, started))
            .map(|object| event("point", &object.into()))
            .collect(),
        Notice::Control(record) => vec![event("control", &json::record(table, record))],
        Notice::Question(question) => {
            let mut object =
                json::control(table, question.master, question.function, &question.control);
            object.insert("id".into(), question.id.into());
            vec![event("approval", &object.into())]
        }
    }
}

#[derive(Deserialize)]
// Error messages keep this wording, whatever the type is called.
#[serde(deny_unknown_fields, expecting = "struct Decision")]
struct ApprovalBody {
    status: String,
}

pub async fn approve(
    NamedOutstation(outstation): NamedOutstation,
    Path((_, id)): Path<(String, String)>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let decision: ApprovalBody = body.parse("an object such as {\"status\": \"success\"}")?;
    let status = choose(&decision.status, Status::NAMED)
        .map_err(|cause| ApiError::bad(format!("status {cause}")))?;
    let (reply, taken) = oneshot::channel();
    outstation
        .points
        .do_send(PointsInput::Approve(id.parse().unwrap_or(0), status, reply));
    match taken.await {
        Ok(Ok(())) => Ok(StatusCode::NO_CONTENT),
        _ => Err(ApiError::new(
            StatusCode::GONE,
            "that control is not awaiting a decision; it has timed out or been answered, so do \
             not act on it",
        )),
    }
}

pub async fn trace(
    State(shared): SharedState,
    NamedOutstation(outstation): NamedOutstation,
) -> impl IntoResponse {
    let (tracer, traced) = mpsc::channel(TRACE_BACKLOG);
    let fleet = shared.fleet();
    let names: HashSet<_> = outstation
        .plan
        .masters
        .iter()
        .map(|master| &master.channel)
        .collect();
    for name in names {
        if let Some(channel) = fleet.channels.get(name) {
            let input = ChannelInput::Trace(outstation.plan.address, tracer.clone());
            // Awaited, so that no frame after `ready` is missed. A channel that has gone has none.
            let _ = channel.address.send(input).await;
        }
    }
    let mut explainer = Explainer::default();
    let transmissions = stream::unfold(traced, async |mut traced| {
        Some((traced.recv().await?, traced))
    });
    respond(transmissions.map(move |traced| frames(&mut explainer, &traced)))
}

fn frames(explainer: &mut Explainer, traced: &Traced) -> Vec<Event> {
    if let Some(kind) = traced.fault {
        return vec![event("fault", &faults::mark(kind, traced))];
    }
    let mut events = Vec::new();
    let mut rest = &traced.bytes[..];
    while let Ok((frame, length)) = parse_frame(rest) {
        let explanation = explainer.frame(&frame);
        let data = json!({
            "time": traced.time.to_string(),
            "direction": traced.direction.name(),
            "peer": traced.peer,
            "source": frame.source.0,
            "destination": frame.destination.0,
            "hex": hex(&rest[..length], " "),
            "summary": explanation.summary,
            "lines": explanation.lines,
        });
        events.push(event("frame", &data));
        rest = &rest[length..];
    }
    events
}
