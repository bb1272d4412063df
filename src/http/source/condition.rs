//! How a source is, in words. It is read from the stats alone, and so asks no line.

use serde_json::{Value, json};

use crate::actors::directory::SourceHandle;
use crate::http::fleet::time;
use crate::protocol::named_enum;
use crate::sources::SourceStats;

named_enum! {
    Condition {
        Up = "up",
        Down = "down",
        OffScan = "off_scan",
    }
}

impl Condition {
    pub fn of(stats: &SourceStats) -> Self {
        match (stats.off_scan.get(), stats.up.get()) {
            (1, _) => Self::OffScan,
            (_, 1) => Self::Up,
            _ => Self::Down,
        }
    }
}

/// Each completes a sentence that starts with the source's name.
pub fn problems(stats: &SourceStats) -> Vec<String> {
    let mut problems = Vec::new();
    match Condition::of(stats) {
        Condition::Up => {}
        Condition::Down => problems.push(format!("is down: {}", why_down(stats))),
        Condition::OffScan => problems.push("is off scan".into()),
    }
    match stats.pulses_owed.get() {
        0 => {}
        1 => problems.push("owes the end of a pulse, so an output may still be on".into()),
        count => problems.push(format!(
            "owes the ends of {count} pulses, so outputs may still be on"
        )),
    }
    problems
}

fn why_down(stats: &SourceStats) -> String {
    match stats.remarks().last_error {
        // An error from before its latest answer is not why it is down now.
        Some((time, text)) if time.millis() >= stats.last_success.get() => text,
        _ => "it has not answered yet".into(),
    }
}

pub fn describe(handle: &SourceHandle) -> Value {
    let SourceHandle { source, stats, .. } = handle;
    let condition = Condition::of(stats);
    let remarks = stats.remarks();
    let last_error = remarks
        .last_error
        .map(|(time, text)| json!({ "time": time.to_string(), "text": text }));
    json!({
        "name": source.name,
        "protocol": source.device.name(),
        "line": source.line(),
        "unit": source.device.dial().map(|_| source.device.unit()),
        "up": condition == Condition::Up,
        "state": condition.name(),
        "problems": problems(stats),
        "last_error": last_error,
        "notes": remarks.notes,
        "polls": stats.polls.get(),
        "retries": stats.retries.get(),
        "failures": stats.failures.get(),
        "bad_replies": stats.bad_replies.get(),
        "events": stats.events.get(),
        "overflows": stats.overflows.get(),
        "pulses_owed": stats.pulses_owed.get(),
        "last_success": time(&stats.last_success),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_owed_pulse_is_a_problem_whether_the_source_is_up_or_off_scan() {
        let stats = SourceStats::default();
        assert_eq!(problems(&stats), ["is down: it has not answered yet"]);
        stats.up.set(1);
        stats.pulses_owed.set(1);
        let owed = "owes the end of a pulse, so an output may still be on";
        assert_eq!(problems(&stats), [owed]);
        stats.off_scan.set(1);
        assert_eq!(problems(&stats), ["is off scan", owed]);
    }
}
