//! The commissioning page: one document, with its style and script inside it.

use std::sync::LazyLock;

use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::digest::{SHA256, digest};

const HTML: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = concat!(
    include_str!("page/common.js"),
    include_str!("page/fleet.js"),
    include_str!("page/points.js"),
    include_str!("page/history.js"),
    include_str!("page/trace.js"),
    include_str!("page/faults.js"),
    include_str!("page/outstation.js"),
    include_str!("page/source.js"),
    include_str!("page/main.js"),
);

static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    HTML.replace("/*style*/", STYLE)
        .replace("/*script*/", SCRIPT)
});

/// Lets nothing run or load but what is in the document.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let script = hash_source(SCRIPT);
    let style = hash_source(STYLE);
    format!(
        "default-src 'none'; script-src {script}; style-src {style}; connect-src 'self'; \
         img-src data:; form-action 'none'; base-uri 'none'; frame-ancestors 'none'"
    )
});

/// How a policy names one inline script or style.
fn hash_source(text: &str) -> String {
    let hash = BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes()));
    format!("'sha256-{hash}'")
}

pub async fn page() -> impl IntoResponse {
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, DOCUMENT.as_str())
}
