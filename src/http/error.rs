//! Refusals, as JSON that names the entry and the cause, and the extractors that make them.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::MAX_BODY;
use crate::actors::directory::{OutstationHandle, Shared};
use crate::actors::points::Gone;

const BODY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    cause: String,
    /// The position in the request's array, from 0.
    entry: Option<usize>,
}

impl ApiError {
    pub fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self {
            status,
            cause: cause.into(),
            entry: None,
        }
    }

    pub fn bad(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn in_entry(entry: usize, cause: &str) -> Self {
        Self {
            entry: Some(entry),
            ..Self::bad(format!("entry {entry}: {cause}"))
        }
    }

    /// The outstation went away while the request was with it.
    pub fn gone() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the outstation is restarting or has been removed; try again",
        )
    }
}

impl From<Gone> for ApiError {
    fn from(_: Gone) -> Self {
        Self::gone()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = self.entry.map_or_else(
            || json!({ "error": self.cause }),
            |entry| json!({ "error": self.cause, "entry": entry }),
        );
        (self.status, Json(body)).into_response()
    }
}

pub fn too_large() -> ApiError {
    ApiError::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!(
            "the body is over the limit of {} MiB; send it in parts",
            MAX_BODY >> 20
        ),
    )
}

/// The outstation that the path names.
pub struct Outstation(pub Arc<OutstationHandle>);

impl FromRequestParts<Arc<Shared>> for Outstation {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, ApiError> {
        let params = RawPathParams::from_request_parts(parts, shared)
            .await
            .map_err(|error| ApiError::bad(error.body_text()))?;
        let name = params
            .iter()
            .find(|(key, _)| *key == "name")
            .map_or("", |(_, name)| name);
        let found = shared.fleet().outstations.get(name).cloned();
        found.map(Self).ok_or_else(|| {
            ApiError::new(
                StatusCode::NOT_FOUND,
                format!("no outstation is named {name:?}"),
            )
        })
    }
}

pub struct Params<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        Query::try_from_uri(&parts.uri)
            .map(|Query(params)| Self(params))
            .map_err(|error| ApiError::bad(error.body_text()))
    }
}

/// A request's body, within the limits of size and time.
pub struct Body(Bytes);

impl<S: Send + Sync> FromRequest<S> for Body {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        match tokio::time::timeout(BODY_TIMEOUT, Bytes::from_request(request, state)).await {
            Ok(Ok(bytes)) => Ok(Self(bytes)),
            Ok(Err(error)) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => Err(too_large()),
            Ok(Err(error)) => Err(ApiError::bad(error.body_text())),
            Err(_) => Err(ApiError::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body did not arrive in time",
            )),
        }
    }
}

impl Body {
    /// `shape` says in words what was expected.
    pub fn parse<'a, T: Deserialize<'a>>(&'a self, shape: &str) -> Result<T, ApiError> {
        let json = self
            .0
            .strip_prefix("\u{FEFF}".as_bytes())
            .unwrap_or(&self.0);
        serde_json::from_slice(json)
            .map_err(|error| ApiError::bad(format!("the body is not {shape}: {error}")))
    }
}
