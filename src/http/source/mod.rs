//! One source: how it is, polling it now, and taking it off scan.

pub mod condition;
mod points;
mod trace;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::timeout;

use self::condition::Condition;
use super::SharedState;
use super::error::ApiError;
use super::extract::{Body, NamedSource};
use crate::actors::directory::{Shared, SourceHandle};
use crate::actors::line::LineInput;
use crate::sources::Feed;

/// How long a request waits for a line, which a write that its peer does not take can hold up.
const LINE_TIMEOUT: Duration = Duration::from_secs(10);

pub fn router() -> Router<Arc<Shared>> {
    Router::new()
        .route("/", get(source))
        .route("/points", get(points::list))
        .route("/state", get(state).put(set_state).post(set_state))
        .route("/poll", post(poll_now))
        .route("/trace", get(trace::stream))
}

async fn source(NamedSource(handle): NamedSource) -> Json<Value> {
    Json(condition::describe(&handle))
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct ScanSwitch {
    off_scan: bool,
}

async fn state(NamedSource(handle): NamedSource) -> Json<ScanSwitch> {
    Json(ScanSwitch {
        off_scan: Condition::of(&handle.stats) == Condition::OffScan,
    })
}

async fn set_state(
    State(shared): SharedState,
    NamedSource(named): NamedSource,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let ScanSwitch { off_scan } = body.parse("an object such as {\"off_scan\": true}")?;
    let name = &*named.source.name;
    if named.stats.off_scan.get() != u64::from(off_scan) {
        let what = if off_scan {
            "taken off scan"
        } else {
            "put back on scan"
        };
        tracing::info!(source = name, "the source is {what}");
    }
    named.stats.off_scan.set(off_scan.into());
    // The line is looked up after the switch is set. So a reload that moves the source has either
    // published its new line by now, or has yet to configure it.
    let line = match shared.fleet().sources.get(name) {
        Some(handle) if Arc::ptr_eq(&handle.stats, &named.stats) => handle.line.clone(),
        _ => return Err(line_unavailable()),
    };
    let (done, marked) = oneshot::channel();
    let _ = line.send(LineInput::Rescan(done));
    match timeout(LINE_TIMEOUT, marked).await {
        Ok(_) => Ok(StatusCode::NO_CONTENT),
        Err(_) => Err(line_unavailable()),
    }
}

async fn poll_now(NamedSource(handle): NamedSource) -> Result<StatusCode, ApiError> {
    require_wire(&handle)?;
    if Condition::of(&handle.stats) == Condition::OffScan {
        let cause = "the source is off scan; put it back on scan first";
        return Err(ApiError::new(StatusCode::CONFLICT, cause));
    }
    tracing::debug!(source = &*handle.source.name, "asked to poll now");
    ask(&handle, LineInput::PollNow(handle.source.name.clone())).await?;
    Ok(StatusCode::ACCEPTED)
}

fn require_wire(handle: &SourceHandle) -> Result<(), ApiError> {
    match handle.source.device.dial() {
        Some(_) => Ok(()),
        None => Err(ApiError::new(
            StatusCode::CONFLICT,
            "a recording is not polled, and has no frames",
        )),
    }
}

/// Resolves once the line has taken the input, so that requests cannot pile up in its mailbox.
async fn ask(handle: &SourceHandle, input: LineInput) -> Result<(), ApiError> {
    let _ = handle.line.send(input);
    inspect(handle, |_| ()).await
}

/// Reads something from the source's feed, which it lacks while it is off scan.
async fn inspect<T: Send + 'static>(
    handle: &SourceHandle,
    read: impl FnOnce(Option<&Feed>) -> T + Send + 'static,
) -> Result<T, ApiError> {
    let (reply, result) = oneshot::channel();
    let answer = move |feed: Option<&Feed>| {
        let _ = reply.send(read(feed));
    };
    let input = LineInput::Inspect(handle.source.name.clone(), Box::new(answer));
    let _ = handle.line.send(input);
    match timeout(LINE_TIMEOUT, result).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(_)) | Err(_) => Err(line_unavailable()),
    }
}

fn line_unavailable() -> ApiError {
    ApiError::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "the source's line is busy, or a reload has changed it; try again",
    )
}
