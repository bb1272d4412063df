//! Who may use the API: the bearer token, and the checks that keep other web pages out.

use std::net::IpAddr;

use axum::body::HttpBody;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN, WWW_AUTHENTICATE};
use axum::http::{HeaderName, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::error::{ApiError, too_large};
use super::{Host, MAX_BODY, page};
use crate::config::plan::HttpPlan;

/// How many of the largest bodies may be in memory together. Further requests wait, unread.
const BODIES_AT_ONCE: usize = 8;

fn header(request: &Request, name: HeaderName) -> Option<&str> {
    request
        .headers()
        .get(name)
        .map(|value| value.to_str().unwrap_or(""))
}

pub async fn check(State(shared): Host, request: Request, next: Next) -> Response {
    let fleet = shared.fleet();
    if !has_token(&fleet.plan.http, &request) {
        let challenge = (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")]);
        // The page holds no data, and is how a browser comes to be asked for the token.
        return match request.uri().path() {
            "/" => (challenge.0, challenge.1, page::page().await).into_response(),
            _ => (
                challenge.1,
                ApiError::new(
                    challenge.0,
                    "send the token as `Authorization: Bearer TOKEN`",
                ),
            )
                .into_response(),
        };
    }
    let verdict = check_origin(&fleet.plan.http, &request).and_then(|()| check_body(&request));
    drop(fleet);
    match verdict {
        Ok(length) => {
            static ROOM: Semaphore = Semaphore::const_new(BODIES_AT_ONCE * MAX_BODY);
            // A request without a body must not queue behind those that wait for room.
            let _room = if length > 0 {
                ROOM.acquire_many(length).await.ok()
            } else {
                None
            };
            next.run(request).await
        }
        Err(refusal) => refusal.into_response(),
    }
}

fn has_token(http: &HttpPlan, request: &Request) -> bool {
    let Some(token) = &http.token else {
        return true;
    };
    let offered = header(request, AUTHORIZATION)
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    // Digests are compared, so the time taken tells nothing of the token, not even its length.
    offered.is_some_and(|(_, offered)| {
        digest(&SHA256, offered.trim().as_bytes())
            .as_ref()
            .ct_eq(digest(&SHA256, token.0.as_bytes()).as_ref())
            .into()
    })
}

/// Without a token, a page from elsewhere could reach a loopback listener by pointing its own name at 127.0.0.1.
fn check_origin(http: &HttpPlan, request: &Request) -> Result<(), ApiError> {
    let Some(host) = header(request, HOST).filter(|_| http.token.is_none()) else {
        return Ok(());
    };
    let name = host
        .rsplit_once(':')
        .filter(|_| !host.ends_with(']'))
        .map_or(host, |(name, _)| name)
        .trim_matches(['[', ']']);
    let named = |known: &str| known.eq_ignore_ascii_case(name);
    if !(name.parse::<IpAddr>().is_ok()
        || named("localhost")
        || http.allowed_hosts.iter().any(|known| named(known)))
    {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            format!("the host {name:?} is not allowed; add it to http.allowed_hosts"),
        ));
    }
    match header(request, ORIGIN)
        .map(|origin| origin.split_once("://").map(|(_, authority)| authority))
    {
        Some(origin) if origin != Some(host) => Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "requests from other sites are not allowed",
        )),
        _ => Ok(()),
    }
}

/// A browser sends JSON to another site only after asking, and nothing here says yes.
/// Returns the most octets that the body can have.
fn check_body(request: &Request) -> Result<u32, ApiError> {
    let media_type = header(request, CONTENT_TYPE).and_then(|value| value.split(';').next());
    if matches!(*request.method(), Method::POST | Method::PUT)
        && !media_type.is_some_and(|given| given.trim().eq_ignore_ascii_case("application/json"))
    {
        return Err(ApiError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the body with `Content-Type: application/json`",
        ));
    }
    match request
        .body()
        .size_hint()
        .upper()
        .unwrap_or(MAX_BODY as u64)
    {
        length if length > MAX_BODY as u64 => Err(too_large()),
        length => Ok(length as u32),
    }
}
