//! `profile`: an outstation's device profile, implementation table and point list, from the same settings and tables
//! that serve it.

pub mod implementation;

use std::path::PathBuf;
use std::time::Duration;

use super::check::level_text;
use super::{Outcome, load, print};
use crate::config::csv::export::point_list;
use crate::config::plan::OutstationPlan;
use crate::config::suggest;
use crate::outstation::settings::{Keep, TimeSync};
use crate::outstation::table::Point;
use crate::protocol::point::{Kind, PointId};

#[derive(clap::Args)]
pub struct Args {
    config: PathBuf,
    /// The outstation
    name: String,
    /// Print only the point list, as CSV that `points:` loads
    #[arg(long)]
    csv: bool,
}

pub(super) fn run(args: &Args) -> Outcome {
    let plan = load(&args.config)?;
    let names = plan
        .outstations
        .iter()
        .map(|outstation| &**outstation.name());
    let unknown = || {
        format!(
            "no outstation is named {:?}; {}",
            args.name,
            suggest(&args.name, names)
        )
    };
    let outstation = plan
        .outstations
        .iter()
        .find(|outstation| **outstation.name() == args.name)
        .ok_or_else(unknown)?;
    if args.csv {
        print(point_list(outstation).map_err(|error| error.to_string())?)
    } else {
        print(document(outstation))
    }
}

pub fn document(outstation: &OutstationPlan) -> String {
    let headings = [
        "Object",
        "Description",
        "Request functions",
        "Request qualifiers",
        "Response functions",
        "Response qualifiers",
    ];
    let points = outstation
        .table()
        .iter()
        .filter(|(id, _, point)| id.kind != Kind::FrozenCounter || point.class_0);
    format!(
        "# {}\n\n## Device profile\n\n{}\n## Implementation table\n\nFunctions are decimal and qualifiers hexadecimal. \
         Variation 0 asks for each point's default.\n\n{}\n## Point list\n\n{}",
        escape(outstation.name()),
        table(["Property", "Value"], properties(outstation)),
        table(headings, implementation::rows(outstation)),
        table(
            [
                "Type", "Index", "Name", "Unit", "Class", "Static", "Event", "Scale", "Deadband",
                "Controls"
            ],
            points.map(|(id, _, point)| point_row(id, point))
        ),
    )
}

/// Text that Markdown shows as it is.
fn escape(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    let inside_word = |at: usize| {
        at > 0
            && chars[at - 1].is_alphanumeric()
            && chars.get(at + 1).is_some_and(|next| next.is_alphanumeric())
    };
    let escaped = |(at, &c): (usize, &char)| match c {
        '<' => "&lt;".into(),
        '>' => "&gt;".into(),
        '&' => "&amp;".into(),
        '_' if inside_word(at) => c.into(),
        '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' => format!("\\{c}"),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    chars.iter().enumerate().map(escaped).collect()
}

fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let line = |row: [String; N]| format!("| {} |\n", row.map(|cell| escape(&cell)).join(" | "));
    format!(
        "| {} |\n|{}\n{}",
        headings.join(" | "),
        "---|".repeat(N),
        rows.into_iter().map(line).collect::<String>()
    )
}

fn time(span: Duration) -> String {
    humantime::format_duration(span).to_string()
}

fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

fn properties(outstation: &OutstationPlan) -> Vec<[String; 2]> {
    let (settings, yes) = (&outstation.settings, |is: bool| {
        if is { "yes" } else { "no" }.to_string()
    });
    let (link, application, unsolicited) =
        (&settings.link, &settings.application, &settings.unsolicited);
    let attribute = |variation| {
        outstation
            .identity
            .texts
            .get(&variation)
            .cloned()
            .unwrap_or_default()
    };
    let masters = outstation.masters.iter().map(|master| {
        let notes = [
            (master.any && master.address.is_some(), " or any"),
            (master.read_only, " (read only)"),
        ];
        format!(
            "{}{}",
            master.label,
            notes
                .iter()
                .filter(|(is, _)| *is)
                .map(|(_, note)| *note)
                .collect::<String>()
        )
    });
    let mut rows = vec![
        ("Vendor".to_string(), attribute(252)),
        ("Device".into(), attribute(250)),
        ("Link address".into(), outstation.address.to_string()),
        ("Masters".into(), list(masters)),
        ("A master needs".into(), level_text(outstation.level())),
        ("Self-address".into(), yes(link.self_address)),
        (
            "Largest frame".into(),
            format!("{} sent, 292 received", link.max_frame.0),
        ),
        (
            "Largest fragment".into(),
            format!(
                "{} sent, {} received",
                application.max_response.0, application.max_request.0
            ),
        ),
        (
            "Multi-fragment responses".into(),
            yes(application.multi_fragment),
        ),
        (
            "Link confirms".into(),
            format!(
                "{}; timeout {}, {} retries",
                link.confirm,
                time(*link.confirm_timeout),
                link.retries.0
            ),
        ),
        (
            "Keep-alive".into(),
            if link.keep_alive.is_zero() {
                "none".into()
            } else {
                time(*link.keep_alive)
            },
        ),
        (
            "Application confirms".into(),
            format!(
                "{}; timeout {}",
                application.confirm,
                time(*application.confirm_timeout)
            ),
        ),
        (
            "Select timeout".into(),
            time(*settings.controls.select_timeout),
        ),
        (
            "Controls in one request".into(),
            settings.controls.max_per_request.0.to_string(),
        ),
        (
            "Restart delay".into(),
            format!(
                "cold {}, warm {}",
                time(*settings.restart.cold_delay),
                time(*settings.restart.warm_delay)
            ),
        ),
        (
            "Sets the restart indication".into(),
            yes(settings.restart.indicate),
        ),
        (
            "Asks for the time".into(),
            match settings.time_sync {
                TimeSync::Never => "never".into(),
                TimeSync::AtStart => "at start".into(),
                TimeSync::Every(period) => format!("at start, and every {}", time(period)),
            },
        ),
        ("Unsolicited responses".into(), unsolicited.mode.to_string()),
    ];
    if unsolicited.is_on() {
        let (timeout, delay, pause) = (
            time(*unsolicited.confirm_timeout),
            time(*unsolicited.retry_delay),
            time(*unsolicited.backoff),
        );
        rows.push((
            "Unsolicited retries".into(),
            format!(
                "timeout {timeout}; {} retries, {delay} after each; then a pause of {pause}",
                unsolicited.retries.0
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
            rows.push((format!("Class {class} is sent"), when));
        }
    }
    for kind in Kind::points().filter(|&kind| {
        outstation
            .table()
            .column(kind)
            .iter()
            .any(|point| !point.spec.classes.is_empty())
    }) {
        let buffer = settings.events.of(kind);
        let keeps = if buffer.keep == Keep::All {
            "all events"
        } else {
            "the last of each point"
        };
        rows.push((
            format!("Event buffer, {}", kind.name().replace('_', " ")),
            format!("{} for each master, keeping {keeps}", buffer.capacity.0),
        ));
    }
    rows.into_iter()
        .map(|(property, value)| [property, value])
        .collect()
}

fn point_row(id: PointId, point: &Point) -> [String; 10] {
    let (spec, numeric) = (&point.spec, |number: f64| {
        if id.kind.is_analog() || id.kind.is_counter() {
            number.to_string()
        } else {
            String::new()
        }
    });
    let controls = spec.output.as_ref().map(|output| {
        let pattern = [
            ("code", output.pattern.code.map(u32::from)),
            ("count", output.pattern.count.map(u32::from)),
            ("on ms", output.pattern.on_ms),
            ("off ms", output.pattern.off_ms),
        ];
        let exact = list(
            pattern
                .iter()
                .filter_map(|(field, value)| Some(format!("{field} {}", (*value)?))),
        );
        let codes = if !exact.is_empty() {
            exact
        } else if id.kind.is_binary() {
            list(&output.models)
        } else {
            "setpoint".into()
        };
        format!("{codes}; by {}", list(&output.modes))
    });
    let classes = list(
        point
            .class_0
            .then_some(0)
            .into_iter()
            .chain(spec.classes.numbers()),
    );
    [
        id.kind.to_string(),
        id.index.to_string(),
        point.name.as_deref().unwrap_or_default().into(),
        spec.unit.clone(),
        if classes.is_empty() {
            "none".into()
        } else {
            classes
        },
        point.variation.to_string(),
        if spec.classes.is_empty() {
            String::new()
        } else {
            spec.event.to_string()
        },
        numeric(point.scale),
        numeric(spec.deadband),
        controls.unwrap_or_default(),
    ]
}
