//! YAML and CSV in, a checked plan out.

mod channels;
pub mod csv;
mod document;
mod files;
mod fleet;
mod keys;
mod outstations;
pub mod plan;
mod point;
mod point_set;
mod profiles;
mod routes;
pub mod scalars;
pub mod shards;
mod sources;
mod wires;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

pub use document::text::decode as decode_text;
use document::{At, Data, FilePosition, Problems, text, yaml};
pub use document::{Problem, suggest};
use files::Files;
pub use files::Fingerprints;
pub use keys::TlsKeys;
use keys::{HostKeys, HttpKeys};
use plan::{HttpPlan, Plan, Token};
pub use point::{parse_hex, parse_value};
pub use wires::{serial_path, tls_from_files};

pub const DEMO: &str = include_str!("../../configs/demo.yaml");
pub const STARTER: &str = include_str!("../../configs/starter.yaml");

/// Shorter tokens can be guessed.
const MIN_TOKEN: usize = 8;

/// The result of reading a configuration, and every file that was looked for on the way.
pub struct Loaded {
    pub plan: Result<Plan, Vec<Problem>>,
    pub files: Fingerprints,
}

pub fn load(path: &Path) -> Loaded {
    let (files, problems) = (
        Files::new(path.parent().unwrap_or(Path::new(""))),
        Problems::default(),
    );
    let name: Arc<str> = path.display().to_string().into();
    let text = files.text(
        Path::new(path.file_name().unwrap_or_default()),
        &name,
        &problems,
    );
    let text = text.map_err(|message| {
        problems.error(
            &FilePosition {
                file: name.clone(),
                ..FilePosition::default()
            },
            "",
            message,
        )
    });
    finish(text.ok().as_deref(), &name, files, problems)
}

/// Reads a configuration that is not a file. Its relative paths start at `folder`.
pub fn parse(text: &str, name: &str, folder: &Path) -> Loaded {
    finish(
        Some(text),
        &name.into(),
        Files::new(folder),
        Problems::default(),
    )
}

pub fn json_schema() -> String {
    let settings = schemars::generate::SchemaSettings::draft07();
    format!(
        "{:#}",
        settings
            .into_generator()
            .into_root_schema_for::<HostKeys>()
            .as_value()
    )
}

fn finish(text: Option<&str>, name: &Arc<str>, files: Files, problems: Problems) -> Loaded {
    let plan = text
        .and_then(|text| yaml::parse(text, name, &problems))
        .and_then(|root| build(&At::root(root, &problems), &files));
    let plan = match (plan, problems.finish()) {
        (Some(plan), (errors, warnings)) if errors.is_empty() => Ok(Plan { warnings, ..plan }),
        (_, (errors, _)) => Err(errors),
    };
    Loaded {
        plan,
        files: files.read.into_inner(),
    }
}

fn build(at: &At<'_>, files: &Files) -> Option<Plan> {
    if at.node.data == Data::Null {
        at.error("the file is empty; `dnp3-host init` writes a starter");
        return None;
    }
    let keys: HostKeys = at.read()?;
    let http = http(&at.key("http"), &keys.http, files);
    let channels = channels::read(
        &at.key("channels"),
        files,
        http.as_ref().map(|http| http.listen),
        keys.shards.0,
    );
    let sources = sources::read(&at.key("sources"), files, &channels);
    let profiles = profiles::Profiles::read(&at.key("profiles"));
    let outstations = outstations::read(
        &at.key("outstations"),
        files,
        &profiles,
        &channels,
        &sources,
    );
    let routes = routes::read(&at.key("routes"), &channels, &outstations);
    if !at.has("outstations") && !at.has("routes") {
        at.key("outstations")
            .error("there is nothing to serve; add an outstation or a route");
    }
    let plan = Plan {
        http: http?,
        threads: keys.threads.map(|threads| threads.0),
        state_dir: keys.state_dir.map(|folder| files.folder.join(folder)),
        detail: keys.metrics.detail,
        watch: keys.reload.watch.then_some(*keys.reload.interval),
        shards: keys.shards.0,
        channels: channels.into_values(),
        routes,
        sources: sources.into_values(),
        outstations,
        elsewhere: Vec::new(),
        warnings: Vec::new(),
    };
    if plan.shards > 1 {
        at.key("shards").check(shards::assign(&plan));
    }
    Some(plan)
}

fn http(at: &At<'_>, keys: &HttpKeys, files: &Files) -> Option<HttpPlan> {
    let token = keys.token_file.as_ref().and_then(|path| {
        let token = at
            .key("token_file")
            .check(files.bytes(path).and_then(|bytes| text::decode(&bytes)))?
            .text
            .trim()
            .to_string();
        let usable = token.len() >= MIN_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic());
        let remedy =
            format!("the token is too short or has spaces; write one word of {MIN_TOKEN} or more ASCII characters");
        at.key("token_file").check(usable.then_some(Token(token)).ok_or(remedy))
    });
    let tls = keys
        .tls
        .as_ref()
        .and_then(|tls| wires::tls(&at.key("tls"), tls, files, false));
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

pub fn http_address(text: &str) -> Result<SocketAddr, String> {
    text.replacen("localhost:", "127.0.0.1:", 1)
        .parse()
        .map_err(|_| {
            format!("{text:?} is not an address and port; write one such as 127.0.0.1:9620")
        })
}
