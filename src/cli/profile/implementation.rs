//! The implementation table: every request that an outstation takes, and every object that it
//! sends.

use std::collections::BTreeMap;

use crate::cli::output::list;
use crate::config::plan::OutstationPlan;
use crate::outstation::support::{FUNCTIONS, qualifiers};
use crate::protocol::app::{Function, Role, TimeField, Variation};
use crate::protocol::point::Kind;

pub const HEADINGS: [&str; 6] = [
    "Object",
    "Description",
    "Request functions",
    "Request qualifiers",
    "Response functions",
    "Response qualifiers",
];

/// Functions that are a request by themselves.
const BARE: [Function; 4] = [
    Function::COLD_RESTART,
    Function::WARM_RESTART,
    Function::DELAY_MEASURE,
    Function::RECORD_CURRENT_TIME,
];

/// Functions that are answered with a delay.
const DELAYED: [Function; 3] = [
    Function::COLD_RESTART,
    Function::WARM_RESTART,
    Function::DELAY_MEASURE,
];

/// The two cells of a row that are about requests, or the two about responses.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Usage {
    functions: String,
    qualifiers: String,
}

impl Usage {
    fn new(functions: &str, qualifiers: &str) -> Self {
        Self {
            functions: functions.into(),
            qualifiers: qualifiers.into(),
        }
    }
}

/// Whether the outstation has anything of this sort.
fn is_present(outstation: &OutstationPlan, role: Role) -> bool {
    let has = |kind: Kind| !outstation.table().column(kind.subject()).is_empty();
    match role {
        Role::Event(Kind::Terminal) | Role::TerminalOutput => !outstation.terminals.is_empty(),
        Role::Static(kind) | Role::Event(kind) | Role::Command(kind) => has(kind),
        Role::Deadband => has(Kind::AnalogInput),
        Role::TimeAndInterval => has(Kind::FrozenCounter),
        Role::RecordedTime => outstation
            .settings
            .has_function(Function::RECORD_CURRENT_TIME),
        _ => true,
    }
}

/// Whether the outstation sends any event whose time counts from a common time.
fn has_relative_times(outstation: &OutstationPlan) -> bool {
    Variation::all().any(|row| {
        row.time == TimeField::Relative
            && outstation.settings.has_variation(row)
            && is_present(outstation, row.role)
    })
}

/// Whether the variation is sent in place of a listed one without flags, whenever a point is not
/// plainly online.
fn stands_in(outstation: &OutstationPlan, variation: Variation) -> bool {
    let settings = &outstation.settings;
    Variation::of_group(variation.group).any(|bare| {
        !bare.flags && settings.has_variation(bare) && settings.stand_in(bare) == variation
    })
}

/// How the variation is sent; `None` if it never is.
fn response(outstation: &OutstationPlan, variation: Variation) -> Option<Usage> {
    let settings = &outstation.settings;
    let with_events = if settings.unsolicited.is_on() {
        "129, 130"
    } else {
        "129"
    };
    let has_delays = DELAYED
        .iter()
        .any(|&function| settings.has_function(function));
    let (functions, qualifiers) = match variation.role {
        // Packed bits cannot each have an index.
        Role::Static(_) if variation.size == 0 && variation.number > 0 => ("129", "00, 01"),
        Role::Static(_) | Role::Deadband => ("129", "00, 01, 17, 28"),
        Role::Event(_) => (with_events, "28"),
        Role::Command(_) => ("129", "echo of the request"),
        Role::Attribute | Role::Indications => ("129", "00"),
        Role::Time => ("129", "07"),
        Role::Delay if has_delays => ("129", "07"),
        Role::CommonTime if has_relative_times(outstation) => (with_events, "07"),
        _ => return None,
    };
    Some(Usage::new(functions, qualifiers))
}

/// Each set of functions that take such an object with the same qualifiers. With `any`, the object
/// is variation 0.
fn requests(outstation: &OutstationPlan, role: Role, any: bool) -> Vec<Usage> {
    let mut by_qualifiers: BTreeMap<Vec<u8>, Vec<u8>> = BTreeMap::new();
    for function in FUNCTIONS {
        let mut accepted = qualifiers(function, role, any).to_vec();
        accepted.retain(|&qualifier| outstation.settings.has_qualifier(function, role, qualifier));
        if accepted.is_empty() || !outstation.settings.has_function(function) {
            continue;
        }
        let mut codes: Vec<_> = accepted.iter().map(|&qualifier| qualifier as u8).collect();
        codes.sort_unstable();
        by_qualifiers.entry(codes).or_default().push(function.0);
    }
    let mut requests = Vec::new();
    for (codes, functions) in by_qualifiers {
        requests.push(Usage {
            functions: list(functions),
            qualifiers: list(codes.iter().map(|code| format!("{code:02X}"))),
        });
    }
    requests.sort();
    requests
}

fn row(object: &str, description: &str, request: Usage, response: Usage) -> [String; 6] {
    [
        object.into(),
        description.into(),
        request.functions,
        request.qualifiers,
        response.functions,
        response.qualifiers,
    ]
}

/// The rows for variation 0 of this variation's group, which is only ever asked for.
fn group_rows(outstation: &OutstationPlan, variation: Variation) -> Vec<[String; 6]> {
    let object = format!("g{}v0", variation.group);
    let description = format!("{}, any variation", variation.group_name());
    requests(outstation, variation.role, true)
        .into_iter()
        .map(|request| row(&object, &description, request, Usage::default()))
        .collect()
}

fn variation_rows(outstation: &OutstationPlan, variation: Variation) -> Vec<[String; 6]> {
    // A variation that only stands in for another cannot be asked for.
    let mut requests = if outstation.settings.has_variation(variation) {
        requests(outstation, variation.role, false)
    } else {
        Vec::new()
    };
    let response = response(outstation, variation);
    // An object that is only ever sent still needs its row.
    if requests.is_empty() && response.is_some() {
        requests.push(Usage::default());
    }
    let response = response.unwrap_or_default();
    let object = variation.to_string();
    let description = variation.description();
    requests
        .into_iter()
        .map(|request| row(&object, &description, request, response.clone()))
        .collect()
}

pub fn rows(outstation: &OutstationPlan) -> Vec<[String; 6]> {
    let settings = &outstation.settings;
    let mut rows = Vec::new();
    let mut group = None;
    for variation in Variation::all() {
        let is_used = settings.has_variation(variation) || stands_in(outstation, variation);
        if !is_used || !is_present(outstation, variation.role) {
            continue;
        }
        if group != Some(variation.group) {
            group = Some(variation.group);
            rows.extend(group_rows(outstation, variation));
        }
        rows.extend(variation_rows(outstation, variation));
    }
    for function in BARE {
        if settings.has_function(function) {
            let description = function.to_string().replace('_', " ");
            let request = Usage::new(&function.0.to_string(), "");
            rows.push(row("none", &description, request, Usage::new("129", "")));
        }
    }
    rows
}
