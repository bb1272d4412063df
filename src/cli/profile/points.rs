//! The point list.

use crate::cli::output::list;
use crate::config::plan::OutstationPlan;
use crate::outstation::table::Point;
use crate::protocol::point::{Kind, PointId};

pub const HEADINGS: [&str; 10] = [
    "Type", "Index", "Name", "Unit", "Class", "Static", "Event", "Scale", "Deadband", "Controls",
];

/// Every point, except the frozen counters that are not in class 0.
pub fn rows(outstation: &OutstationPlan) -> Vec<[String; 10]> {
    outstation
        .table()
        .iter()
        .filter(|(id, _, point)| id.kind != Kind::FrozenCounter || point.class_0)
        .map(|(id, _, point)| row(id, point))
        .collect()
}

fn row(id: PointId, point: &Point) -> [String; 10] {
    let spec = &point.spec;
    let has_events = !spec.classes.is_empty();
    let is_quantity = id.kind.is_analog() || id.kind.is_counter();
    [
        id.kind.to_string(),
        id.index.to_string(),
        point.name.as_deref().unwrap_or_default().into(),
        spec.unit.clone(),
        classes(point),
        point.variation.to_string(),
        cell_if(has_events, spec.event),
        cell_if(is_quantity, point.scale),
        cell_if(is_quantity, spec.deadband),
        controls(id.kind, point),
    ]
}

fn cell_if(applies: bool, value: impl ToString) -> String {
    if applies {
        value.to_string()
    } else {
        String::new()
    }
}

fn classes(point: &Point) -> String {
    let mut numbers = Vec::new();
    if point.class_0 {
        numbers.push(0);
    }
    numbers.extend(point.spec.classes.numbers());
    if numbers.is_empty() {
        "none".into()
    } else {
        list(numbers)
    }
}

/// What an output accepts, and by which functions. Empty for an input.
fn controls(kind: Kind, point: &Point) -> String {
    let Some(output) = &point.spec.output else {
        return String::new();
    };
    let pattern = [
        ("count", output.pattern.count.map(u32::from)),
        ("on ms", output.pattern.on_ms),
        ("off ms", output.pattern.off_ms),
    ];
    let mut exact = Vec::new();
    if !output.pattern.codes.is_empty() {
        let codes: Vec<_> = output.pattern.codes.iter().map(u8::to_string).collect();
        exact.push(format!("code {}", codes.join(" or ")));
    }
    for (field, value) in pattern {
        if let Some(value) = value {
            exact.push(format!("{field} {value}"));
        }
    }
    let codes = if !exact.is_empty() {
        list(exact)
    } else if kind.is_binary() {
        list(&output.models)
    } else {
        "setpoint".into()
    };
    format!("{codes}; by {}", list(&output.modes))
}
