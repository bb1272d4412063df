//! Plays a recording into points.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Device, Feed, FeedSetup, LineIo, Origin, Poller, Protocol, Raw};
use crate::protocol::time::{Stamp, Timestamp};
use crate::wires::Dial;

/// Rows that are played at one go when many are due. The outstations take them before any more are.
const MAX_ROWS_AT_ONCE: usize = 256;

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
        self.columns
            .iter()
            .position(|column| Self::key(column) == Self::key(name))
    }

    pub fn key(name: &str) -> String {
        name.to_lowercase().replace(' ', "_")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Replay {
    pub recording: Arc<Recording>,
    pub speed: f64,
    pub repeat: bool,
    /// Stamp values with the times in the file, rather than the present.
    pub recorded_times: bool,
}

impl Replay {
    /// From one start to the next. A repeat follows the last row after the mean gap between rows.
    fn period(&self) -> Duration {
        let rows = &self.recording.rows;
        let length = rows.last().map_or(Duration::ZERO, |row| row.offset);
        let gap = length
            .checked_div(rows.len().saturating_sub(1) as u32)
            .filter(|gap| !gap.is_zero());
        (length + gap.unwrap_or(Duration::from_secs(1)))
            .div_f64(self.speed)
            .max(Duration::from_millis(1))
    }
}

impl Protocol for Replay {
    fn name(&self) -> &'static str {
        "replay"
    }

    fn dial(&self) -> Option<&Dial> {
        None
    }

    fn unit(&self) -> u16 {
        0
    }

    fn timeout(&self) -> Duration {
        Duration::ZERO
    }

    fn poller(&self) -> Box<dyn Poller> {
        Box::new(Player(None))
    }
}

/// A recording has its line to itself.
struct Player(Option<Playing>);

struct Playing {
    replay: Replay,
    feed: Feed,
    /// For each column.
    origins: Vec<Origin>,
    /// For each column, what it last gave, for a point that is bound to it later.
    latest: Vec<Option<Raw>>,
    start: Instant,
    next_row: usize,
}

impl Playing {
    fn new(now: Instant, replay: Replay, feed: Feed) -> Self {
        let columns = &replay.recording.columns;
        let origins = columns
            .iter()
            .map(|name| Origin::Column(Recording::key(name).into()))
            .collect();
        Self {
            origins,
            latest: vec![None; columns.len()],
            replay,
            feed,
            start: now,
            next_row: 0,
        }
    }

    fn next_due(&self) -> Option<Instant> {
        let row = self.replay.recording.rows.get(self.next_row)?;
        Some(self.start + row.offset.div_f64(self.replay.speed))
    }

    fn play_row(&mut self, io: &mut LineIo) {
        let rows = &self.replay.recording.rows;
        let row = &rows[self.next_row];
        let stamp = row
            .time
            .filter(|_| self.replay.recorded_times)
            .map(Stamp::supplied);
        let mut values = Vec::with_capacity(row.values.len());
        for &(column, value) in &row.values {
            let sample = Raw {
                stamp,
                ..Raw::number(value)
            };
            self.latest[column] = Some(sample.clone());
            values.push((self.origins[column].clone(), sample));
        }
        self.feed.deliver(io, values, None);
        self.feed.mark_polled(io, Duration::ZERO);
        self.next_row += 1;
        if self.next_row == rows.len() && self.replay.repeat {
            self.next_row = 0;
            self.start += self.replay.period();
        }
    }
}

impl Poller for Player {
    fn configure(&mut self, io: &mut LineIo, mut feeds: Vec<FeedSetup>) {
        let earlier = self.0.take();
        let Some(setup) = feeds.pop() else { return };
        let Device::Replay(replay) = setup.source.device.clone() else {
            return;
        };
        let Some(mut playing) = earlier else {
            self.0 = Some(Playing::new(io.now.mono, replay, Feed::new(setup)));
            return;
        };
        let owed = playing.feed.rebind(io, setup);
        if playing.replay == replay {
            let known = playing
                .origins
                .iter()
                .zip(&playing.latest)
                .filter(|(origin, _)| owed.contains(origin));
            let values =
                known.filter_map(|(origin, sample)| Some((origin.clone(), sample.clone()?)));
            playing.feed.deliver(io, values, None);
            self.0 = Some(playing);
            return;
        }
        let is_another_recording = playing.replay.recording != replay.recording;
        let mut playing = Playing::new(io.now.mono, replay, playing.feed);
        if is_another_recording {
            // The old recording's values stand only until this one's first row, whether or not that
            // replaces them.
            let first_row = playing
                .replay
                .recording
                .rows
                .iter()
                .take(1)
                .flat_map(|row| &row.values);
            let given: Vec<_> = first_row
                .map(|(column, _)| &playing.origins[*column])
                .collect();
            playing.feed.lose(io, |origin| !given.contains(&origin));
        }
        self.0 = Some(playing);
    }

    fn feed(&self, _: &str) -> Option<&Feed> {
        Some(&self.0.as_ref()?.feed)
    }

    fn handle_timeout(&mut self, io: &mut LineIo) {
        let Some(playing) = &mut self.0 else { return };
        for _ in 0..MAX_ROWS_AT_ONCE {
            if playing.next_due().is_none_or(|due| io.now.mono < due) {
                return;
            }
            playing.play_row(io);
        }
    }

    fn deadline(&self, _: Instant) -> Option<Instant> {
        self.0.as_ref()?.next_due()
    }
}
