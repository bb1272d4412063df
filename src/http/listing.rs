//! Searching and paging, for every listing.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::Value;

/// The header that gives the length of a whole listing.
pub const TOTAL_COUNT: &str = "x-total-count";

/// The part of a listing that a request asks for.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Window {
    pub search: String,
    offset: usize,
    limit: Option<usize>,
    /// Only the outstations or sources that have a problem.
    pub problems: bool,
}

impl Window {
    pub fn matches(&self, text: &str) -> bool {
        self.search.is_empty() || text.to_lowercase().contains(&self.search.to_lowercase())
    }

    /// The items that the request asks for.
    pub fn part<T>(&self, items: Vec<T>) -> impl Iterator<Item = T> + use<T> {
        let limit = self.limit.unwrap_or(usize::MAX);
        items.into_iter().skip(self.offset).take(limit)
    }

    pub fn respond<T>(&self, items: Vec<T>, describe: impl Fn(T) -> Value) -> Response {
        array(items.len(), self.part(items).map(describe))
    }
}

/// A JSON array, made one item at a time, with the length of the whole listing in a header.
pub fn array(total: usize, shown: impl Iterator<Item = Value>) -> Response {
    let shown: Vec<_> = shown.map(|item| item.to_string()).collect();
    let headers = [
        (CONTENT_TYPE.as_str(), "application/json".into()),
        (TOTAL_COUNT, total.to_string()),
    ];
    (headers, format!("[{}]", shown.join(","))).into_response()
}
