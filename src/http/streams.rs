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

use super::error::{ApiError, Body, Outstation, Params};
use super::{Host, json};
use crate::actors::channel::{ChannelInput, Traced};
use crate::actors::points::{Notice, PointsInput};
use crate::protocol::app::Status;
use crate::protocol::explain::Explainer;
use crate::protocol::hex;
use crate::protocol::link::parse_frame;
use crate::units::choose;

/// Transmissions that a tracer may fall behind by.
const TRACE_BACKLOG: usize = 1024;

fn event(name: &str, data: &Value) -> Event {
    Event::default().event(name).data(data.to_string())
}

/// Starts with `ready`, after which nothing is missed.
fn respond(batches: impl Stream<Item = Vec<Event>> + Send + 'static) -> impl IntoResponse {
    let events = stream::iter([event("ready", &json!({}))]).chain(batches.flat_map(stream::iter));
    Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Role {
    /// The watcher accepts or refuses controls.
    approve: bool,
}

pub async fn changes(
    State(shared): Host,
    Outstation(outstation): Outstation,
    Params(role): Params<Role>,
) -> Result<impl IntoResponse, ApiError> {
    let (reply, subscribed) = oneshot::channel();
    outstation.points.do_send(PointsInput::Watch {
        answers: role.approve,
        reply,
    });
    let subscription = subscribed.await.map_err(|_| ApiError::gone())?;
    let name = outstation.plan.name().clone();
    let notices = stream::unfold(subscription, async |(mut notices, answerer)| match notices
        .recv()
        .await
    {
        Err(RecvError::Closed) => None,
        notice => Some((notice, (notices, answerer))),
    });
    Ok(respond(notices.map(move |notice| {
        // A reload may have changed the points since the stream began.
        let current = shared.fleet().outstations.get(&name).cloned();
        let table = current.as_ref().unwrap_or(&outstation).plan.table();
        match notice {
            Ok(Notice::Points(points)) => points
                .iter()
                .map(|(id, reading)| {
                    event(
                        "point",
                        &json::point(table, *id, reading, shared.started).into(),
                    )
                })
                .collect(),
            Ok(Notice::Control(record)) => vec![event("control", &json::record(table, &record))],
            Ok(Notice::Question(question)) if role.approve => {
                let mut object =
                    json::control(table, question.master, question.function, &question.control);
                object.insert("id".into(), question.id.into());
                vec![event("approval", &object.into())]
            }
            Ok(Notice::Question(_)) => Vec::new(),
            Err(_) => vec![event("lagged", &json!({}))],
        }
    })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Decision {
    status: String,
}

pub async fn approve(
    Outstation(outstation): Outstation,
    Path((_, id)): Path<(String, String)>,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let decision: Decision = body.parse("an object such as {\"status\": \"success\"}")?;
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
            "that control is not awaiting a decision; it has timed out or been answered, so do not act on it",
        )),
    }
}

pub async fn trace(State(shared): Host, Outstation(outstation): Outstation) -> impl IntoResponse {
    let ((tracer, traced), fleet) = (mpsc::channel(TRACE_BACKLOG), shared.fleet());
    let names: HashSet<_> = outstation
        .plan
        .masters
        .iter()
        .map(|master| &master.channel)
        .collect();
    for channel in names
        .into_iter()
        .filter_map(|name| fleet.channels.get(name))
    {
        let _ = channel
            .address
            .send(ChannelInput::Trace(outstation.plan.address, tracer.clone()))
            .await;
    }
    let mut explainer = Explainer::default();
    let transmissions = stream::unfold(traced, async |mut traced| {
        Some((traced.recv().await?, traced))
    });
    respond(transmissions.map(move |traced| frames(&mut explainer, &traced)))
}

fn frames(explainer: &mut Explainer, traced: &Traced) -> Vec<Event> {
    let (mut events, mut rest) = (Vec::new(), &traced.bytes[..]);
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
