//! The device profile: an outstation's identity, limits and timers.

use std::time::Duration;

use crate::cli::output::list;
use crate::cli::summary::level_text;
use crate::config::plan::OutstationPlan;
use crate::outstation::settings::{Keep, Settings, TimeSync};
use crate::protocol::link::MAX_FRAME;
use crate::protocol::point::Kind;

pub const HEADINGS: [&str; 2] = ["Property", "Value"];

// Variations of group 0.
const PRODUCT_NAME: u8 = 250;
const MANUFACTURER: u8 = 252;

type PropertyRow = [String; 2];

pub fn rows(outstation: &OutstationPlan) -> Vec<PropertyRow> {
    let settings = &outstation.settings;
    let mut rows = identity_rows(outstation);
    rows.extend(framing_rows(settings));
    rows.extend(application_rows(settings));
    rows.extend(unsolicited_rows(settings));
    rows.extend(buffer_rows(outstation));
    rows
}

fn row(property: impl ToString, value: impl ToString) -> PropertyRow {
    [property.to_string(), value.to_string()]
}

fn time(span: Duration) -> String {
    humantime::format_duration(span).to_string()
}

fn yes_or_no(is: bool) -> &'static str {
    if is { "yes" } else { "no" }
}

fn identity_rows(outstation: &OutstationPlan) -> Vec<PropertyRow> {
    let texts = &outstation.identity.texts;
    let attribute = |variation| texts.get(&variation).cloned().unwrap_or_default();
    let mut masters = Vec::new();
    for master in &outstation.masters {
        let mut text = master.label.to_string();
        if master.any && master.address.is_some() {
            text += " or any";
        }
        if master.read_only {
            text += " (read only)";
        }
        masters.push(text);
    }
    vec![
        row("Vendor", attribute(MANUFACTURER)),
        row("Device", attribute(PRODUCT_NAME)),
        row("Link address", outstation.address),
        row("Masters", list(masters)),
        row("A master needs", level_text(outstation.level())),
    ]
}

fn framing_rows(settings: &Settings) -> Vec<PropertyRow> {
    let link = &settings.link;
    let application = &settings.application;
    let frame = format!("{} sent, {MAX_FRAME} received", link.max_frame.0);
    let fragment = format!(
        "{} sent, {} received",
        application.max_response.0, application.max_request.0
    );
    let timeout = time(*link.confirm_timeout);
    let confirms = format!(
        "{}; timeout {timeout}, {} retries",
        link.confirm, link.retries.0
    );
    let keep_alive = if link.keep_alive.is_zero() {
        "none".into()
    } else {
        time(*link.keep_alive)
    };
    vec![
        row("Self-address", yes_or_no(link.self_address)),
        row("Largest frame", frame),
        row("Largest fragment", fragment),
        row(
            "Multi-fragment responses",
            yes_or_no(application.multi_fragment),
        ),
        row("Link confirms", confirms),
        row("Keep-alive", keep_alive),
    ]
}

fn application_rows(settings: &Settings) -> Vec<PropertyRow> {
    let Settings {
        application,
        controls,
        restart,
        ..
    } = settings;
    let timeout = time(*application.confirm_timeout);
    let confirms = format!("{}; timeout {timeout}", application.confirm);
    let cold = time(*restart.cold_delay);
    let warm = time(*restart.warm_delay);
    let asks_for_time = match settings.time_sync {
        TimeSync::Never => "never".into(),
        TimeSync::Accept => "never, but takes it".into(),
        TimeSync::AtStart => "at start".into(),
        TimeSync::Every(period) => format!("at start, and every {}", time(period)),
    };
    vec![
        row("Application confirms", confirms),
        row("Select timeout", time(*controls.select_timeout)),
        row("Controls in one request", controls.max_per_request.0),
        row("Restart delay", format!("cold {cold}, warm {warm}")),
        row("Sets the restart indication", yes_or_no(restart.indicate)),
        row("Asks for the time", asks_for_time),
    ]
}

fn unsolicited_rows(settings: &Settings) -> Vec<PropertyRow> {
    let unsolicited = &settings.unsolicited;
    let mut rows = vec![row("Unsolicited responses", unsolicited.mode)];
    if !unsolicited.is_on() {
        return rows;
    }
    let timeout = time(*unsolicited.confirm_timeout);
    let retries = unsolicited.retries.0;
    let delay = time(*unsolicited.retry_delay);
    let pause = time(*unsolicited.backoff);
    rows.push(row(
        "Unsolicited retries",
        format!(
            "timeout {timeout}; {retries} retries, {delay} after each; then a pause of {pause}"
        ),
    ));
    for (class, trigger) in (1..).zip(unsolicited.triggers()) {
        let when = if trigger.allowed {
            format!(
                "at {} events or after {}",
                trigger.count.0,
                time(*trigger.delay)
            )
        } else {
            "never".into()
        };
        rows.push(row(format!("Class {class} is sent"), when));
    }
    rows
}

/// A row for each kind of point that makes events.
fn buffer_rows(outstation: &OutstationPlan) -> Vec<PropertyRow> {
    let mut rows = Vec::new();
    for kind in Kind::points() {
        let points = outstation.table().column(kind);
        if points.iter().all(|point| point.spec.classes.is_empty()) {
            continue;
        }
        let buffer = outstation.settings.events.of(kind);
        let keeps = if buffer.keep == Keep::All {
            "all events"
        } else {
            "the last of each point"
        };
        rows.push(row(
            format!("Event buffer, {}", kind.name().replace('_', " ")),
            format!("{} for each master, keeping {keeps}", buffer.capacity.0),
        ));
    }
    rows
}
