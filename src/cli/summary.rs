//! A plan in a few words.

use crate::config::plan::Plan;

/// The highest DNP3 subset level.
const TOP_LEVEL: u8 = 4;

/// How many of each thing the plan has, such as "2 outstations, 1 channel". Empty if it has
/// nothing.
pub fn census(plan: &Plan) -> String {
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
    let mut parts = Vec::new();
    for (count, noun) in counts {
        match count {
            0 => {}
            1 => parts.push(format!("1 {noun}")),
            _ => parts.push(format!("{count} {noun}s")),
        }
    }
    parts.join(", ")
}

pub fn level_text(level: u8) -> String {
    if level > TOP_LEVEL {
        format!("DNP3 subset level {TOP_LEVEL} and objects beyond it")
    } else {
        format!("DNP3 subset level {level}")
    }
}
