//! `poll`: reads an outstation as a master would.

use std::process::ExitCode;

use serde_json::{Value as Json, json};

use super::error::CliResult;
use super::output::{columns, print};
use super::remote::Remote;
use crate::master::{Duty, FragmentValues, Report, Safekeeping};
use crate::protocol::app::{Encoding, Iin, Measurement};
use crate::protocol::explain::value_text;
use crate::units::Timeout;
use crate::{clock, http};

#[derive(clap::Args)]
pub struct PollArgs {
    /// Keep going, and print each event. This confirms them, so they are no longer held for this
    /// master address
    #[arg(short, long)]
    follow: bool,
    /// Print JSON: an array, or with --follow one object to a line
    #[arg(long)]
    json: bool,
    /// How often --follow asks for events
    #[arg(long, default_value = "500ms", value_parser = Timeout::parse)]
    interval: Timeout,
    #[command(flatten)]
    remote: Remote,
}

pub(super) async fn run(args: &PollArgs) -> CliResult {
    let duty = if args.follow {
        Duty::Follow
    } else {
        Duty::Look
    };
    let mut link = args.remote.open(duty, *args.interval).await?;
    // Gathered over the fragments of an integrity poll, and printed at its end.
    let mut statics = Vec::new();
    loop {
        match args.remote.next(&mut link).await? {
            Report::Values(FragmentValues { values, hold, .. }) => {
                // An event is printed before it is confirmed, so that none is lost if the output
                // has closed.
                let (events, rest): (Vec<_>, Vec<_>) = values
                    .into_iter()
                    .partition(|value| args.follow && value.is_event());
                print(args.events_text(&events))?;
                statics.extend(rest);
                if let Some(hold) = hold {
                    link.line.handle_kept(clock::now(), hold, Safekeeping::Safe);
                }
            }
            Report::Polled {
                integrity: true,
                iin,
                ..
            } => {
                print(args.statics_text(&statics, iin))?;
                statics.clear();
                if !args.follow {
                    link.flush().await?;
                    return Ok(ExitCode::SUCCESS);
                }
            }
            _ => {}
        }
    }
}

impl PollArgs {
    fn events_text(&self, events: &[Measurement]) -> String {
        let line = if self.json { json_line } else { event_line };
        events.iter().map(line).collect()
    }

    fn statics_text(&self, values: &[Measurement], iin: Iin) -> String {
        if !self.json {
            table(values, iin)
        } else if self.follow {
            values.iter().map(json_line).collect()
        } else {
            let array: Json = values.iter().map(object).collect();
            format!("{array:#}\n")
        }
    }
}

fn json_line(measurement: &Measurement) -> String {
    format!("{}\n", object(measurement))
}

fn object(measurement: &Measurement) -> Json {
    let value = match measurement.variation.encoding {
        // The shortest decimal that is this single float, not all the digits of its double.
        Encoding::F32 => value_text(measurement).parse::<f64>().ok().into(),
        _ => http::json_value(measurement.id.kind, &measurement.value),
    };
    json!({
        "type": measurement.id.kind.name(),
        "index": measurement.id.index,
        "value": value,
        "flags": measurement.quality(),
        "time": measurement.time.map(|time| time.to_string()),
        "variation": measurement.variation.to_string(),
        "event": measurement.is_event(),
    })
}

fn table(values: &[Measurement], iin: Iin) -> String {
    let row = |value: &Measurement| {
        [
            value.id.kind.to_string(),
            value.id.index.to_string(),
            value_text(value),
            value.quality().join(","),
            value.variation.to_string(),
        ]
    };
    let mut rows = vec![["TYPE", "INDEX", "VALUE", "FLAGS", "OBJECT"].map(String::from)];
    rows.extend(values.iter().map(row));
    let indications = if iin == Iin::NONE {
        "none".into()
    } else {
        iin.names().join(", ")
    };
    format!("{}\nIndications: {indications}\n", columns(&rows))
}

fn event_line(event: &Measurement) -> String {
    let time = event
        .time
        .map_or("(no time)".into(), |time| time.to_string());
    format!(
        "{time:24}  {:16}  {:<5}  {:12}  {}\n",
        event.id.kind,
        event.id.index,
        value_text(event),
        event.quality().join(",")
    )
}
