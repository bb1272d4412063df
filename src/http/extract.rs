//! What handlers take from a request. Each refuses a bad one with an `ApiError`.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::error::ApiError;
use crate::actors::directory::{OutstationHandle, Shared, SourceHandle};

const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// Some Windows tools put this before the JSON.
const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// The outstation that the path names.
pub struct NamedOutstation(pub Arc<OutstationHandle>);

impl FromRequestParts<Arc<Shared>> for NamedOutstation {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, ApiError> {
        let name = name_in_path(parts).await?;
        let found = shared.fleet().outstations.get(&*name).cloned();
        found.map(Self).ok_or_else(|| unknown("outstation", &name))
    }
}

/// The source that the path names.
pub struct NamedSource(pub SourceHandle);

impl FromRequestParts<Arc<Shared>> for NamedSource {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, ApiError> {
        let name = name_in_path(parts).await?;
        let found = shared.fleet().sources.get(&*name).cloned();
        found.map(Self).ok_or_else(|| unknown("source", &name))
    }
}

async fn name_in_path(parts: &mut Parts) -> Result<String, ApiError> {
    let params = RawPathParams::from_request_parts(parts, &())
        .await
        .map_err(|error| ApiError::bad(error.body_text()))?;
    let found = params.iter().find(|(key, _)| *key == "name");
    Ok(found.map_or("", |(_, name)| name).into())
}

fn unknown(what: &str, name: &str) -> ApiError {
    ApiError::new(
        StatusCode::NOT_FOUND,
        format!("no {what} is named {name:?}"),
    )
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
            Ok(Err(error)) if error.status() == StatusCode::PAYLOAD_TOO_LARGE => {
                Err(ApiError::too_large())
            }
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
        let json = self.0.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.0);
        serde_json::from_slice(json)
            .map_err(|error| ApiError::bad(format!("the body is not {shape}: {error}")))
    }
}
