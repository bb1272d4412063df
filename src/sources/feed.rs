//! Carries one source's values and health to every outstation that draws on it.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};

use super::{Binding, Origin, Source};
use crate::clock;
use crate::outstation::points::Update;
use crate::outstation::stats::Count;
use crate::protocol::point::{Flags, Kind, Value};

/// An outstation's points, as a source sees them.
pub trait Sink: Send + Sync {
    /// Resolves when the updates have been applied, and with `durable` stored; to false if they could not be.
    fn update(&self, updates: Vec<Update>, durable: bool) -> BoxFuture<'static, bool>;
}

#[derive(Debug, Default)]
pub struct SourceStats {
    pub up: Count,
    pub polls: Count,
    pub failures: Count,
    pub bad_replies: Count,
    pub events: Count,
    pub poll_micros: Count,
    /// In milliseconds since 1970.
    pub last_success: Count,
}

/// The points that one outstation takes from a source.
pub struct Tap {
    pub sink: Arc<dyn Sink>,
    pub bindings: Vec<Binding>,
}

pub struct Feed {
    pub source: Arc<Source>,
    pub taps: Vec<Tap>,
    pub stats: Arc<SourceStats>,
    /// `None` until the first poll succeeds or fails.
    up: Option<bool>,
}

impl Binding {
    /// The update for a number that the source gave.
    pub(super) fn update(&self, raw: f64) -> Update {
        let (kind, value) = (self.point.kind, self.to_point(raw));
        let valid = value.is_finite() && (kind != Kind::DoubleBitInput || (0.0..=3.0).contains(&value));
        match valid {
            true if kind.is_binary() => Update::online(self.point, (value != 0.0).into()),
            true => Update::online(self.point, value),
            // Not a value: the last one stays, and is no longer online.
            false if kind.is_analog() => Update { flags: Flags::REFERENCE_ERROR, ..Update::lost(self.point) },
            false => Update::lost(self.point),
        }
    }
}

impl Feed {
    pub fn new(source: Arc<Source>, taps: Vec<Tap>, stats: Arc<SourceStats>) -> Self {
        Self { source, taps, stats, up: None }
    }

    pub fn is_down(&self) -> bool {
        self.up == Some(false)
    }

    /// Gives each tap its updates, and says whether all of them took theirs.
    pub async fn deliver(&self, updates: impl IntoIterator<Item = Vec<Update>>, durable: bool) -> bool {
        let wanted = self.taps.iter().zip(updates).filter(|(_, updates)| !updates.is_empty());
        join_all(wanted.map(|(tap, updates)| tap.sink.update(updates, durable))).await.into_iter().all(|held| held)
    }

    /// Delivers what `update` makes of each binding.
    pub async fn deliver_each(&self, update: impl Fn(&Binding) -> Option<Update>) {
        self.deliver(self.taps.iter().map(|tap| tap.bindings.iter().filter_map(&update).collect()), false).await;
    }

    pub async fn mark_polled(&mut self, took: Duration) {
        self.stats.polls.increment();
        self.stats.poll_micros.add(took.as_micros() as u64);
        self.stats.last_success.set(clock::now().wall.millis());
        if self.up != Some(true) {
            tracing::info!(source = &*self.source.name, "the source is answering");
            self.set_health(true).await;
        }
    }

    pub async fn mark_failed(&mut self, cause: &dyn Display) {
        self.stats.failures.increment();
        if !self.is_down() {
            tracing::warn!(source = &*self.source.name, line = self.source.line(), %cause, "the source is down");
            self.set_health(false).await;
        }
    }

    async fn set_health(&mut self, up: bool) {
        self.up = Some(up);
        self.deliver_each(|binding| match binding.origin {
            Origin::Health => Some(Update::online(binding.point, Value::state(binding.point.kind, up))),
            _ => (!up).then(|| Update::lost(binding.point)),
        })
        .await;
        self.stats.up.set(up.into());
    }
}
