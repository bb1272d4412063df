//! Reads `http`.

use std::net::SocketAddr;
use std::path::Path;

use super::Files;
use super::document::{At, text};
use super::keys::HttpKeys;
use super::plan::{HttpPlan, Token};
use super::wires::{self, PeerCheck};

/// Shorter tokens can be guessed.
const MIN_TOKEN: usize = 8;

pub(super) fn read(at: &At<'_>, keys: &HttpKeys, files: &Files) -> Option<HttpPlan> {
    let token = match &keys.token_file {
        Some(path) => read_token(&at.key("token_file"), path, files),
        None => None,
    };
    let tls = match &keys.tls {
        Some(tls) => wires::tls(&at.key("tls"), tls, files, PeerCheck::Optional),
        None => None,
    };
    let listen = at.key("listen").check(http_address(&keys.listen))?;
    if !listen.ip().is_loopback() && !at.has("token_file") {
        at.key("listen").error(
            "a listener beyond loopback needs a token; add `token_file`, or listen on 127.0.0.1",
        );
    }
    Some(HttpPlan {
        listen,
        token,
        tls,
        allowed_hosts: keys.allowed_hosts.0.clone(),
    })
}

fn read_token(at: &At<'_>, path: &Path, files: &Files) -> Option<Token> {
    let bytes = at.check(files.bytes(path))?;
    let decoded = at.check(text::decode(&bytes))?;
    let token = decoded.text.trim();
    if token.len() < MIN_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        at.error(format!(
            "the token is too short or has spaces; write one word of {MIN_TOKEN} or more ASCII \
             characters"
        ));
        return None;
    }
    Some(Token(token.into()))
}

pub fn http_address(text: &str) -> Result<SocketAddr, String> {
    let numeric = text.replacen("localhost:", "127.0.0.1:", 1);
    numeric.parse().map_err(|_| {
        format!("{text:?} is not an address and port; write one such as 127.0.0.1:9620")
    })
}
