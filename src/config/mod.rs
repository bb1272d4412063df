//! YAML and CSV in, a checked plan out.
//!
//! `document` turns a file into a tree that remembers positions, and `keys` declares what may be in
//! it. One module for each section then reads its keys and checks them against the sections before
//! it. None stops at an error: see [`At`].

mod channels;
pub mod csv;
mod document;
mod expressions;
mod files;
mod fleet;
mod from;
mod http;
mod keys;
mod limits;
mod masters;
mod outstations;
pub mod plan;
mod point;
mod point_set;
mod profiles;
mod pulses;
mod routes;
pub mod scalars;
pub mod shards;
mod sources;
mod value;
mod wires;

use std::path::Path;
use std::sync::Arc;

use document::{At, Data, FilePosition, Problems, text, yaml};
pub use document::{Problem, suggest};
use files::Files;
pub use files::Fingerprints;
pub use http::http_address;
use keys::HostKeys;
pub use keys::TlsKeys;
use plan::Plan;
pub use value::{parse_hex, parse_value};
pub use wires::{serial_path, tls_from_files};

pub const DEMO: &str = include_str!("../../configs/demo.yaml");
pub const STARTER: &str = include_str!("../../configs/starter.yaml");

/// The result of reading a configuration, and every file that was looked for on the way.
pub struct Loaded {
    pub plan: Result<Plan, Vec<Problem>>,
    pub files: Fingerprints,
}

pub fn load(path: &Path) -> Loaded {
    let files = Files::new(path.parent().unwrap_or(Path::new("")));
    let problems = Problems::default();
    let name: Arc<str> = path.display().to_string().into();
    let file_name = Path::new(path.file_name().unwrap_or_default());
    let plan = match files.text(file_name, &name, &problems) {
        Ok(text) => read(&text, &name, &files, &problems),
        Err(error) => {
            problems.error(&FilePosition::whole_file(&name), "", error.to_string());
            None
        }
    };
    finish(plan, files, problems)
}

/// Reads a configuration that is not a file. Its relative paths start at `folder`.
pub fn parse(text: &str, name: &str, folder: &Path) -> Loaded {
    let files = Files::new(folder);
    let problems = Problems::default();
    let plan = read(text, &name.into(), &files, &problems);
    finish(plan, files, problems)
}

/// Text however it was saved, or a message for the user.
pub fn decode_text(bytes: &[u8]) -> Result<text::DecodedText, String> {
    text::decode(bytes).map_err(|error| error.to_string())
}

pub fn json_schema() -> String {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    let schema = generator.into_root_schema_for::<HostKeys>();
    format!("{:#}", schema.as_value())
}

/// A plan that was read past an error has parts missing, so any error discards it.
fn finish(plan: Option<Plan>, files: Files, problems: Problems) -> Loaded {
    let findings = problems.finish();
    let plan = match plan {
        Some(plan) if findings.errors.is_empty() => Ok(Plan {
            warnings: findings.warnings,
            ..plan
        }),
        _ => Err(findings.errors),
    };
    Loaded {
        plan,
        files: files.read.into_inner(),
    }
}

fn read(text: &str, name: &Arc<str>, files: &Files, problems: &Problems) -> Option<Plan> {
    let root = yaml::parse(text, name, problems)?;
    let at = At::root(root, problems);
    if at.node.data == Data::Null {
        at.error("the file is empty; `dnp3-host init` writes a starter");
        return None;
    }
    let keys: HostKeys = at.read()?;
    let http = http::read(&at.key("http"), &keys.http, files);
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
    pulses::warn_if_unstored(&plan, problems);
    if plan.shards > 1
        && let Err(message) = shards::assign(&plan)
    {
        at.key("shards").error(message);
    }
    Some(plan)
}
