//! An outstation's history, filtered, as JSON or as a CSV file.

mod sheet;

use axum::http::StatusCode;
use axum::response::Response;
use serde::{Deserialize, Deserializer};
use serde_json::Value as Json;

use super::error::ApiError;
use super::extract::{NamedOutstation, Params};
use super::json;
use super::listing::Window;
use crate::actors::points::inspect;
use crate::outstation::history::{Entry, History, Occurrence, Subject};
use crate::protocol::time::Timestamp;

#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    #[default]
    Oldest,
    Newest,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Format {
    #[default]
    Json,
    Csv,
}

/// What a request asks for, beside its [`Window`].
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Selection {
    #[serde(deserialize_with = "time")]
    since: Option<Timestamp>,
    #[serde(deserialize_with = "time")]
    until: Option<Timestamp>,
    /// A whole name, or a type and an index such as `analog_input 3`.
    point: Option<String>,
    order: Order,
    format: Format,
}

fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Timestamp>, D::Error> {
    let text = String::deserialize(deserializer)?;
    text.parse().map(Some).map_err(serde::de::Error::custom)
}

impl Selection {
    fn admits(&self, entry: &Entry) -> bool {
        let time = entry.time();
        let Subject { id, name, .. } = &entry.subject;
        let is_point = |point: &str| name.as_deref() == Some(point) || id.to_string() == point;
        self.since.is_none_or(|since| time.since(since) >= 0)
            && self.until.is_none_or(|until| time.since(until) <= 0)
            && self.point.as_deref().is_none_or(is_point)
    }
}

pub async fn list(
    NamedOutstation(outstation): NamedOutstation,
    Params(window): Params<Window>,
    Params(selection): Params<Selection>,
) -> Result<Response, ApiError> {
    let history = inspect(&outstation.points, |database| database.history().cloned()).await?;
    // A long history would hold up every other request on this thread.
    let answer = move || respond(history.as_ref(), &window, &selection);
    tokio::task::spawn_blocking(answer).await.map_err(failed)?
}

fn respond(
    history: Option<&History>,
    window: &Window,
    selection: &Selection,
) -> Result<Response, ApiError> {
    let is_found = |Subject { id, name, .. }: &Subject| {
        window.matches(name.as_deref().unwrap_or("")) || window.matches(&id.to_string())
    };
    let mut entries: Vec<_> = history
        .into_iter()
        .flat_map(History::entries)
        .filter(|entry| selection.admits(entry) && is_found(&entry.subject))
        .collect();
    if matches!(selection.order, Order::Newest) {
        entries.reverse();
    }
    match selection.format {
        Format::Json => Ok(window.respond(entries, describe)),
        Format::Csv => sheet::respond(window, entries).map_err(failed),
    }
}

fn failed(cause: impl std::fmt::Display) -> ApiError {
    let cause = format!("the history could not be listed: {cause}");
    ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, cause)
}

/// Shaped as in the listings of points and of controls. A force or a release also has `action`.
fn describe(entry: &Entry) -> Json {
    let subject = &entry.subject;
    let (reading, action) = match &entry.occurrence {
        Occurrence::Change(reading) => (reading, None),
        Occurrence::Force(reading) => (reading, Some("force")),
        Occurrence::Release(reading) => (reading, Some("release")),
        Occurrence::Control(record, scale) => return json::attempt(subject, *scale, record),
    };
    let mut object = json::reading(subject, reading, entry.time());
    if let Some(action) = action {
        object.insert("action".into(), action.into());
    }
    object.into()
}
