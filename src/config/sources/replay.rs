//! The keys of a source that plays a recording.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{DeviceMaker, FromEntry, SourceEntry, Syntax};
use crate::config::csv;
use crate::config::document::suggest;
use crate::config::wires::SERIAL_KEYS;
use crate::outstation::settings::keys;
use crate::sources::replay::{Recording, Replay};
use crate::sources::{Device, Origin};

pub(super) const SYNTAX: Syntax = Syntax {
    name: "replay",
    source_keys: ReplayKeys::KEYS,
    from_keys: &["column"],
    read,
    origin,
};

/// The keys of every source that has a wire.
const LINE_KEYS: &[&str] = &[
    "poll",
    "timeout",
    "retries",
    "connect_delay",
    "request_delay",
    "echo",
    "listen",
    "tls",
    "bind",
];

/// Each file is read once, however many sources play it. `None` if it could not be.
pub(super) type Recordings = RefCell<HashMap<String, Option<Arc<Recording>>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Timestamps {
    Now,
    Recorded,
}

keys! {
    ReplayKeys {
        /// A CSV file of timestamped values.
        replay: Option<String> = None,
        speed: f64 = 1.0,
        repeat: bool = false,
        timestamps: Timestamps = Timestamps::Now,
    }
}

fn read<'a>(entry: &'a SourceEntry<'a>) -> Option<DeviceMaker<'a>> {
    let at = entry.at;
    let keys: ReplayKeys = at.only(ReplayKeys::KEYS).read()?;
    at.forbid(
        &[SERIAL_KEYS, LINE_KEYS].concat(),
        "this does not apply to a replay",
    );
    if !(0.001..=1e6).contains(&keys.speed) {
        at.key("speed")
            .error("this is out of range; use 0.001 to 1000000");
    }
    Some(Box::new(move |member| {
        let path = member.fill(keys.replay.as_ref()?);
        let load = |path: &String| {
            csv::recording::read(&at.key("replay"), entry.files, path).map(Arc::new)
        };
        let recording = entry
            .recordings
            .borrow_mut()
            .entry(path)
            .or_insert_with_key(load)
            .clone()?;
        let recorded_times = keys.timestamps == Timestamps::Recorded;
        if recorded_times && recording.rows.iter().any(|row| row.time.is_none()) {
            let message = "the file has no dates with a zone; add them (such as \
                           2024-05-01T10:00:00Z), or use `now`";
            at.key("timestamps").error(message);
        }
        Some(Device::Replay(Replay {
            recording,
            speed: keys.speed,
            repeat: keys.repeat,
            recorded_times,
        }))
    }))
}

fn origin(from: &FromEntry<'_>, _: u16, name: Option<&str>) -> Option<Origin> {
    from.require_number()?;
    let Device::Replay(Replay { recording, .. }) = from.device else {
        return None;
    };
    let at = from.at.key("column");
    let column = at.check(
        from.keys
            .column
            .as_deref()
            .or(name)
            .ok_or("say which column; add `column`, or name the point"),
    )?;
    if recording.column(column).is_none() {
        let known = recording.columns.iter().map(String::as_str);
        at.error(format!(
            "the recording has no column {column:?}; {}",
            suggest(column, known)
        ));
        return None;
    }
    Some(Origin::Column(Recording::key(column).into()))
}
