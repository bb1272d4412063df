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

use super::error::ApiError;
use super::{MAX_BODY, SharedState, page};
use crate::config::plan::HttpPlan;

/// How many of the largest bodies may be in memory together. Further requests wait, unread.
const BODIES_AT_ONCE: usize = 8;

fn header(request: &Request, name: HeaderName) -> Option<&str> {
    request
        .headers()
        .get(name)
        .map(|value| value.to_str().unwrap_or(""))
}

pub async fn check(
    State(shared): SharedState,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    static ROOM: Semaphore = Semaphore::const_new(BODIES_AT_ONCE * MAX_BODY);
    // The fleet is not held while the request is served, or it would outlive a reload.
    {
        let fleet = shared.fleet();
        if !has_token(&fleet.plan.http, &request) {
            return Ok(challenge(request.uri().path() == "/").await);
        }
        check_origin(&fleet.plan.http, &request)?;
    }
    let _room = match check_body(&request)? {
        // A request without a body must not queue behind those that wait for room.
        0 => None,
        length => ROOM.acquire_many(length).await.ok(),
    };
    Ok(next.run(request).await)
}

async fn challenge(is_for_page: bool) -> Response {
    let headers = [(WWW_AUTHENTICATE, "Bearer")];
    // The page holds no data, and is how a browser comes to be asked for the token.
    if is_for_page {
        return (StatusCode::UNAUTHORIZED, headers, page::page().await).into_response();
    }
    let cause = "send the token as `Authorization: Bearer TOKEN`";
    (headers, ApiError::new(StatusCode::UNAUTHORIZED, cause)).into_response()
}

fn has_token(http: &HttpPlan, request: &Request) -> bool {
    let Some(token) = &http.token else {
        return true;
    };
    let authorization = header(request, AUTHORIZATION);
    let Some((scheme, offered)) = authorization.and_then(|value| value.split_once(' ')) else {
        return false;
    };
    if !scheme.eq_ignore_ascii_case("bearer") {
        return false;
    }
    // Digests are compared, so the time taken tells nothing of the token, not even its length.
    let offered = digest(&SHA256, offered.trim().as_bytes());
    let expected = digest(&SHA256, token.0.as_bytes());
    offered.as_ref().ct_eq(expected.as_ref()).into()
}

/// Without a token, a page from elsewhere could reach a loopback listener by pointing its own name
/// at 127.0.0.1.
fn check_origin(http: &HttpPlan, request: &Request) -> Result<(), ApiError> {
    if http.token.is_some() {
        return Ok(());
    }
    let Some(host) = header(request, HOST) else {
        return Ok(());
    };
    let name = host_name(host);
    let is_named = |known: &str| known.eq_ignore_ascii_case(name);
    let is_allowed = name.parse::<IpAddr>().is_ok()
        || is_named("localhost")
        || http.allowed_hosts.iter().any(|known| is_named(known));
    if !is_allowed {
        let cause = format!("the host {name:?} is not allowed; add it to http.allowed_hosts");
        return Err(ApiError::new(StatusCode::FORBIDDEN, cause));
    }
    let Some(origin) = header(request, ORIGIN) else {
        return Ok(());
    };
    match origin.split_once("://") {
        Some((_, authority)) if authority == host => Ok(()),
        _ => Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "requests from other sites are not allowed",
        )),
    }
}

/// A `Host` header without its port, or the brackets of an IPv6 address.
fn host_name(host: &str) -> &str {
    let name = match host.rsplit_once(':') {
        Some((name, _port)) if !host.ends_with(']') => name,
        _ => host,
    };
    name.trim_matches(['[', ']'])
}

/// A browser sends JSON to another site only after asking, and nothing here says yes.
/// Returns the most octets that the body can have.
fn check_body(request: &Request) -> Result<u32, ApiError> {
    let media_type = header(request, CONTENT_TYPE).and_then(|value| value.split(';').next());
    let is_json =
        media_type.is_some_and(|given| given.trim().eq_ignore_ascii_case("application/json"));
    if matches!(*request.method(), Method::POST | Method::PUT) && !is_json {
        return Err(ApiError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the body with `Content-Type: application/json`",
        ));
    }
    let declared = request.body().size_hint().upper();
    let length = declared.unwrap_or(MAX_BODY as u64);
    if length > MAX_BODY as u64 {
        return Err(ApiError::too_large());
    }
    Ok(length as u32)
}
