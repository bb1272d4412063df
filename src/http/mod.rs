//! The HTTP interface: health, metrics, the API and the page.

mod error;
mod extract;
mod faults;
mod fleet;
mod guard;
mod history;
mod json;
mod listing;
mod metrics;
mod page;
mod pcap;
mod points;
mod source;
mod streams;
mod updates;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use self::error::ApiError;
pub use self::json::value as json_value;
use crate::actors::directory::Shared;
use crate::actors::host::threads_respond;
use crate::logging::RateLimit;
use crate::wires::tls::Tls;
use crate::wires::{Stream, tcp};

pub const MAX_BODY: usize = 16 << 20;
const MAX_CONNECTIONS: usize = 1024;
/// For a TLS handshake, a request's headers (and so an idle connection), and a client that reads
/// nothing.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const HEALTH_TIMEOUT: Duration = Duration::from_secs(2);

type SharedState = State<Arc<Shared>>;

fn router(shared: Arc<Shared>) -> Router {
    let outstation = Router::new()
        .route("/", get(fleet::outstation))
        .route("/points", get(points::list).post(points::update))
        .route("/force", post(points::force))
        .route("/release", post(points::release))
        .route(
            "/state",
            get(points::state)
                .put(points::set_state)
                .post(points::set_state),
        )
        .route("/faults", get(faults::get).put(faults::set))
        .route("/faults/once", post(faults::once))
        .route("/controls", get(points::controls))
        .route("/history", get(history::list))
        .route("/approvals/{id}", post(streams::approve))
        .route("/stream", get(streams::changes))
        .route("/trace", get(streams::trace));
    let guarded = Router::new()
        .route("/", get(page::page))
        .route("/api/v1/outstations", get(fleet::outstations))
        .route("/api/v1/channels", get(fleet::channels))
        .route("/api/v1/sources", get(fleet::sources))
        .route("/api/v1/pcap", post(pcap::convert))
        .nest("/api/v1/outstations/{name}", outstation)
        .nest("/api/v1/sources/{name}", source::router())
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route does not take that method",
            )
        })
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(axum::middleware::from_fn_with_state(
            shared.clone(),
            guard::check,
        ));
    let open = Router::new()
        .route("/healthz", get(health))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics::scrape));
    open.merge(guarded).with_state(shared)
}

async fn health(State(shared): SharedState) -> (StatusCode, &'static str) {
    if threads_respond(&shared, HEALTH_TIMEOUT).await {
        (StatusCode::OK, "ok\n")
    } else {
        (
            StatusCode::SERVICE_UNAVAILABLE,
            "a worker thread is not responding\n",
        )
    }
}

async fn ready(State(shared): SharedState) -> (StatusCode, &'static str) {
    if shared.stats.ready.get() == 1 {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not ready\n")
    }
}

/// Serves for ever.
pub async fn serve(listener: TcpListener, shared: Arc<Shared>) {
    static FAILURES: RateLimit = RateLimit::new(5);
    let router = router(shared.clone());
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let warn = |cause: &dyn std::fmt::Display| {
        if FAILURES.allows() {
            tracing::warn!(%cause, "an HTTP connection was not accepted");
        }
    };
    loop {
        let (socket, _) = tcp::accept(&listener, |error| warn(&error)).await;
        let Ok(place) = places.clone().try_acquire_owned() else {
            warn(&format_args!("{MAX_CONNECTIONS} are open"));
            continue;
        };
        tcp::drop_if_stalled(&socket, HEADER_TIMEOUT);
        let router = router.clone();
        let tls = shared.fleet().plan.http.tls.clone();
        tokio::spawn(async move {
            serve_connection(socket, tls, router).await;
            drop(place);
        });
    }
}

/// A connection that fails is its client's concern, and is not logged.
async fn serve_connection(socket: TcpStream, tls: Option<Tls>, router: Router) {
    let stream: Stream = match tls {
        Some(tls) => match timeout(HEADER_TIMEOUT, tls.accept(socket)).await {
            Ok(Ok((stream, _certificate))) => stream,
            Ok(Err(_)) | Err(_) => return,
        },
        None => Box::new(socket),
    };
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await;
}
