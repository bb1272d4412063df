//! Warns of Modbus pulses that a crash could leave on.

use super::document::Problems;
use super::plan::Plan;
use crate::protocol::app::{Crob, Operation};
use crate::sources::{Binding, Origin, Redirect};

/// One key cures them all, so only the first such output is named.
pub(super) fn warn_if_unstored(plan: &Plan, problems: &Problems) {
    if plan.state_dir.is_some() {
        return;
    }
    for outstation in &plan.outstations {
        let points = &outstation.points;
        let Some(output) = points.bindings.iter().find(|binding| pulses(binding)) else {
            continue;
        };
        let id = output.point;
        for (kind, indices, entry) in &points.entries {
            if *kind == id.kind && (indices.first..=indices.last).contains(&id.index) {
                let message = format!(
                    "a crash during a Modbus pulse would leave {id} on; add `state_dir`, so that \
                     the next start ends the pulse"
                );
                problems.warn(&entry.place, "", message);
                return;
            }
        }
    }
}

fn pulses(binding: &Binding) -> bool {
    let rules = &binding.rules;
    let is_pulse = |redirect: &Redirect| {
        let operation = redirect.code.and_then(|code| Crob::once(code).operation());
        operation == Some(Operation::PulseOn)
    };
    let mut redirects = rules.redirects.trip.iter().chain(&rules.redirects.close);
    matches!(binding.origin, Origin::Modbus(_)) && (rules.may_pulse || redirects.any(is_pulse))
}
