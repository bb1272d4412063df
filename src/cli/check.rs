//! `check`: reports every error, or else what the configuration would serve.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::error::{CliError, CliResult};
use super::load::load;
use super::output::print;
use super::summary::{census, level_text};
use crate::config::plan::Plan;
use crate::config::shards;

/// Outstations that are named for each level, and for each shard. The rest are counted.
const NAMED_FOR_A_LEVEL: usize = 5;
const NAMED_FOR_A_SHARD: usize = 100;

#[derive(clap::Args)]
pub struct CheckArgs {
    config: PathBuf,
}

pub(super) fn run(args: &CheckArgs) -> CliResult {
    let plan = load(&args.config)?;
    let mut report = format!("{} is valid: {}.\n", args.config.display(), census(&plan));
    for (level, names) in outstations_by_level(&plan) {
        let level = level_text(level);
        let names = some_of(&names, NAMED_FOR_A_LEVEL);
        report += &format!("A master needs {level} for {names}.\n");
    }
    if plan.shards > 1 {
        report += &describe_shards(&plan)?;
    }
    print(report)
}

fn outstations_by_level(plan: &Plan) -> BTreeMap<u8, Vec<&str>> {
    let mut levels: BTreeMap<u8, Vec<&str>> = BTreeMap::new();
    // A fleet shares its points, and so its level.
    for fleet in plan
        .outstations
        .chunk_by(|a, b| Arc::ptr_eq(&a.points, &b.points))
    {
        let names = fleet.iter().map(|outstation| &**outstation.name());
        levels.entry(fleet[0].level()).or_default().extend(names);
    }
    levels
}

fn describe_shards(plan: &Plan) -> Result<String, CliError> {
    let assignment = shards::assign(plan).map_err(CliError::other)?;
    let mut text = String::new();
    for shard in 0..plan.shards {
        let channels: Vec<_> = plan
            .channels
            .iter()
            .map(|channel| &*channel.name)
            .filter(|name| assignment[*name] == shard)
            .collect();
        // All the channels of an outstation are in one shard.
        let outstations: Vec<_> = plan
            .outstations
            .iter()
            .filter(|outstation| assignment[&outstation.masters[0].channel] == shard)
            .map(|outstation| &**outstation.name())
            .collect();
        let channels = some_of(&channels, usize::MAX);
        let outstations = some_of(&outstations, NAMED_FOR_A_SHARD);
        text += &format!("shard {shard}\n  channels: {channels}\n  outstations: {outstations}\n");
    }
    Ok(text)
}

fn some_of(names: &[&str], limit: usize) -> String {
    match names.len() {
        0 => "none".into(),
        count if count > limit => {
            format!("{} and {} more", names[..limit].join(", "), count - limit)
        }
        _ => names.join(", "),
    }
}
