//! Refusals, as JSON that names the entry and the cause.

use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use super::MAX_BODY;
use crate::actors::points::Gone;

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

    pub fn in_entry(entry: usize, cause: impl Display) -> Self {
        Self {
            entry: Some(entry),
            ..Self::bad(format!("entry {entry}: {cause}"))
        }
    }

    pub fn too_large() -> Self {
        let mebibytes = MAX_BODY >> 20;
        let cause = format!("the body is over the limit of {mebibytes} MiB; send it in parts");
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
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
        let body = match self.entry {
            Some(entry) => json!({ "error": self.cause, "entry": entry }),
            None => json!({ "error": self.cause }),
        };
        (self.status, Json(body)).into_response()
    }
}
