//! The implementation table: every request that an outstation takes, and every object that it sends.

use std::collections::BTreeMap;

use super::list;
use crate::config::plan::OutstationPlan;
use crate::outstation::support::{FUNCTIONS, qualifiers};
use crate::protocol::app::{Function, Qualifier, Role, TimeField, Variation};
use crate::protocol::point::Kind;

/// Functions that are a request by themselves.
const BARE: [Function; 4] = [
    Function::COLD_RESTART,
    Function::WARM_RESTART,
    Function::DELAY_MEASURE,
    Function::RECORD_CURRENT_TIME,
];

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

/// The response functions and qualifiers with which the variation is sent.
fn responses(outstation: &OutstationPlan, variation: Variation) -> (&'static str, &'static str) {
    let settings = &outstation.settings;
    let with_events = if settings.unsolicited.is_on() {
        "129, 130"
    } else {
        "129"
    };
    let relative = || {
        Variation::all().any(|row| {
            row.time == TimeField::Relative
                && settings.has_variation(row)
                && is_present(outstation, row.role)
        })
    };
    match variation.role {
        Role::Static(_) if variation.size == 0 && variation.number > 0 => ("129", "00, 01"),
        Role::Static(_) | Role::Deadband => ("129", "00, 01, 17, 28"),
        Role::Event(_) => (with_events, "28"),
        Role::Command(_) => ("129", "echo of the request"),
        Role::Attribute | Role::Indications => ("129", "00"),
        Role::Time => ("129", "07"),
        Role::Delay
            if BARE[..3]
                .iter()
                .any(|&function| settings.has_function(function)) =>
        {
            ("129", "07")
        }
        Role::CommonTime if relative() => (with_events, "07"),
        _ => ("", ""),
    }
}

/// A row for each set of functions that take the object with the same qualifiers.
fn object_rows(outstation: &OutstationPlan, variation: Variation, any: bool) -> Vec<[String; 6]> {
    let mut by_qualifiers: BTreeMap<Vec<u8>, Vec<u8>> = BTreeMap::new();
    for function in FUNCTIONS
        .into_iter()
        .filter(|&function| outstation.settings.has_function(function))
    {
        let mut codes: Vec<_> = qualifiers(function, variation.role, any)
            .iter()
            .map(|&qualifier: &Qualifier| qualifier as u8)
            .collect();
        codes.sort_unstable();
        if !codes.is_empty() {
            by_qualifiers.entry(codes).or_default().push(function.0);
        }
    }
    let (object, description, (functions, sent_with)) = match any {
        true => (
            format!("g{}v0", variation.group),
            format!("{}, any variation", variation.group_name()),
            ("", ""),
        ),
        false => (
            variation.to_string(),
            variation.description(),
            responses(outstation, variation),
        ),
    };
    let mut requests: Vec<_> = by_qualifiers
        .into_iter()
        .map(|(codes, asked)| {
            (
                list(asked),
                list(codes.iter().map(|code| format!("{code:02X}"))),
            )
        })
        .collect();
    requests.sort();
    if requests.is_empty() && !functions.is_empty() {
        requests.push(Default::default());
    }
    requests
        .into_iter()
        .map(|(asked, codes)| {
            [
                object.clone(),
                description.clone(),
                asked,
                codes,
                functions.into(),
                sent_with.into(),
            ]
        })
        .collect()
}

pub fn rows(outstation: &OutstationPlan) -> Vec<[String; 6]> {
    let (settings, mut rows, mut group) = (&outstation.settings, Vec::new(), None);
    for variation in Variation::all().filter(|row| is_present(outstation, row.role)) {
        // A variation with flags stands in for a listed one without, whenever a point is not plainly online.
        let stands_in = || {
            Variation::of_group(variation.group).any(|bare| {
                !bare.flags && settings.has_variation(bare) && bare.with_flags() == variation
            })
        };
        let named = settings.has_variation(variation);
        if (named || stands_in()) && group.replace(variation.group) != Some(variation.group) {
            rows.extend(object_rows(outstation, variation, true));
        }
        if named {
            rows.extend(object_rows(outstation, variation, false));
        } else if stands_in() {
            let (functions, sent_with) = responses(outstation, variation);
            rows.push([
                variation.to_string(),
                variation.description(),
                String::new(),
                String::new(),
                functions.into(),
                sent_with.into(),
            ]);
        }
    }
    let bare = BARE
        .into_iter()
        .filter(|&function| settings.has_function(function));
    rows.extend(bare.map(|function| {
        [
            "none".into(),
            function.to_string().replace('_', " "),
            function.0.to_string(),
            String::new(),
            "129".into(),
            String::new(),
        ]
    }));
    rows
}
