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
    include_str!("page/trace.js"),
    include_str!("page/outstation.js"),
    include_str!("page/main.js"),
);

/// The document, and a policy that lets nothing run or load but what is in it.
static PAGE: LazyLock<(String, String)> = LazyLock::new(|| {
    let hash = |text: &str| {
        format!(
            "'sha256-{}'",
            BASE64_STANDARD.encode(digest(&SHA256, text.as_bytes()))
        )
    };
    let policy = format!(
        "default-src 'none'; script-src {}; style-src {}; connect-src 'self'; img-src data:; form-action 'none'; base-uri 'none'; frame-ancestors 'none'",
        hash(SCRIPT),
        hash(STYLE)
    );
    (
        HTML.replace("/*style*/", STYLE)
            .replace("/*script*/", SCRIPT),
        policy,
    )
});

pub async fn page() -> impl IntoResponse {
    let (html, policy) = &*PAGE;
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, policy.as_str()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, html.as_str())
}
