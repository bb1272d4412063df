//! `check`: reports every error, or else what the configuration would serve.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Outcome, load, plural, print};
use crate::config::plan::Plan;
use crate::config::shards;

#[derive(clap::Args)]
pub struct Args {
    config: PathBuf,
}

pub(super) fn run(args: &Args) -> Outcome {
    let plan = load(&args.config)?;
    let mut report = format!("{} is valid: {}.\n", args.config.display(), census(&plan));
    let mut levels: BTreeMap<u8, Vec<&str>> = BTreeMap::new();
    let mut known = (std::ptr::null(), 0);
    for outstation in &plan.outstations {
        // A fleet shares its points, and so its level.
        if known.0 != std::sync::Arc::as_ptr(&outstation.points) {
            known = (
                std::sync::Arc::as_ptr(&outstation.points),
                outstation.level(),
            );
        }
        levels.entry(known.1).or_default().push(outstation.name());
    }
    for (level, names) in levels {
        report += &format!(
            "A master needs {} for {}.\n",
            level_text(level),
            some_of(&names, 5)
        );
    }
    if plan.shards > 1 {
        let assignment = shards::assign(&plan)?;
        for shard in 0..plan.shards {
            let channels = plan
                .channels
                .iter()
                .map(|channel| &*channel.name)
                .filter(|name| assignment[*name] == shard);
            let outstations = plan
                .outstations
                .iter()
                .filter(|outstation| assignment[&outstation.masters[0].channel] == shard);
            let (channels, outstations): (Vec<_>, Vec<_>) = (
                channels.collect(),
                outstations.map(|outstation| &**outstation.name()).collect(),
            );
            report += &format!(
                "shard {shard}\n  channels: {}\n  outstations: {}\n",
                some_of(&channels, usize::MAX),
                some_of(&outstations, 100)
            );
        }
    }
    print(report)
}

pub(super) fn census(plan: &Plan) -> String {
    let sessions = plan
        .outstations
        .iter()
        .map(|outstation| outstation.masters.len())
        .sum();
    let counts = [
        (plan.outstations.len(), "outstation"),
        (sessions, "session"),
        (plan.channels.len(), "channel"),
        (plan.sources.len(), "source"),
        (plan.routes.len(), "route"),
    ];
    counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, noun)| plural(*count, noun))
        .collect::<Vec<_>>()
        .join(", ")
}

pub(super) fn level_text(level: u8) -> String {
    if level > 4 {
        "DNP3 subset level 4 and objects beyond it".into()
    } else {
        format!("DNP3 subset level {level}")
    }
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
