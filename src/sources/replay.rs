//! Plays a recording into points.

use std::collections::HashMap;
use std::time::Duration;

use super::{Feed, Origin, Replay};
use crate::clock;
use crate::outstation::points::Update;
use crate::protocol::point::{Kind, Value};
use crate::protocol::time::{Stamp, Timestamp};

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// Since the first row.
    pub offset: Duration,
    /// `None` where the file counts seconds from its start.
    pub time: Option<Timestamp>,
    /// Each with its column.
    pub values: Vec<(usize, f64)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recording {
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
}

impl Recording {
    /// A name matches whatever its case, and whether its words are parted by spaces or underscores.
    pub fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| Self::key(column) == Self::key(name))
    }

    pub fn key(name: &str) -> String {
        name.to_lowercase().replace(' ', "_")
    }
}

pub async fn run(replay: &Replay, feed: &mut Feed) {
    let Recording { rows, .. } = &*replay.recording;
    let mut takers: HashMap<usize, Vec<_>> = HashMap::new();
    for (tap, bindings) in feed.taps.iter().map(|tap| &tap.bindings).enumerate() {
        for binding in bindings {
            if let Origin::Column(name) = &binding.origin {
                takers
                    .entry(replay.recording.column(name).unwrap_or(usize::MAX))
                    .or_default()
                    .push((tap, binding.clone()));
            }
        }
    }
    // A repeat follows the last row after the mean gap between rows.
    let length = rows.last().map_or(Duration::ZERO, |row| row.offset);
    let gap = length.checked_div(rows.len().saturating_sub(1) as u32).filter(|gap| !gap.is_zero());
    let round = (length + gap.unwrap_or(Duration::from_secs(1))).div_f64(replay.speed).max(Duration::from_millis(1));
    let mut start = clock::mono();
    loop {
        for row in rows {
            clock::until(Some(start + row.offset.div_f64(replay.speed))).await;
            let mut updates = vec![Vec::new(); feed.taps.len()];
            for (column, value) in &row.values {
                for (tap, binding) in takers.get(column).into_iter().flatten() {
                    let kind = binding.point.kind;
                    let value = if kind == Kind::DoubleBitInput { Value::state(kind, *value != 0.0) } else { *value };
                    updates[*tap].push(Update {
                        stamp: row.time.filter(|_| replay.recorded_times).map(Stamp::supplied),
                        ..binding.update(value)
                    });
                }
            }
            feed.deliver(updates, false).await;
            feed.mark_polled(Duration::ZERO).await;
        }
        if !replay.repeat {
            return;
        }
        start += round;
    }
}
