//! Carries one source's values and health to every outstation that draws on it.

use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Binding, LineIo, LineOutput, Mapping, Origin, Raw, Share, Source, SourceStats};
use crate::logging::RateLimit;
use crate::master::Hold;
use crate::outstation::points::Update;
use crate::outstation::table::PointTable;
use crate::protocol::app::Encoding;
use crate::protocol::point::{PointId, Value};

/// A single float holds every whole number up to this.
const EXACT_IN_SINGLE: f64 = 16_777_216.0;

/// One outstation, as one of its sources sees it.
#[derive(Clone)]
pub struct Subscriber {
    /// Its position among the outstations of the line.
    pub position: usize,
    pub name: Arc<str>,
    pub table: Arc<PointTable>,
    pub mapping: Arc<Mapping>,
    /// Those of the mapping's bindings that are to this source.
    pub bindings: Vec<Binding>,
}

/// A source, and who draws on it, under one configuration.
#[derive(Clone)]
pub struct FeedSetup {
    pub source: Arc<Source>,
    pub stats: Arc<SourceStats>,
    pub subscribers: Vec<Subscriber>,
}

/// What a source has for one outstation.
#[derive(Debug)]
pub struct Delivery {
    /// The mapping that the updates were made under. A reload may have overtaken them.
    pub mapping: Arc<Mapping>,
    pub updates: Vec<(Share, Update)>,
    /// The device has lost events.
    pub has_lost_events: bool,
    /// The source of this name has answered a poll for its events that was sent at this time.
    /// Such a delivery has no updates.
    pub asked: Option<(Arc<str>, Instant)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    /// The first poll has neither succeeded nor failed.
    Unknown,
    Up,
    Down,
}

/// One value of the source.
#[derive(Default)]
struct Tap {
    /// The positions of the subscribers and bindings that take it.
    takers: Vec<(usize, usize)>,
    /// What the source last gave.
    latest: Option<Raw>,
}

/// For each subscriber, its updates.
type Updates = Vec<Vec<(Share, Update)>>;

pub struct Feed {
    setup: FeedSetup,
    by_origin: HashMap<Origin, Tap>,
    /// The subscribers that weigh this source against another, by their place in the setup.
    comparers: Vec<usize>,
    health: Health,
    /// A value has been passed on since the points were last marked as lost.
    has_vouched: bool,
    /// The points that have been logged as losing digits.
    rounded: HashSet<(Arc<str>, PointId)>,
}

impl Feed {
    pub fn new(setup: FeedSetup) -> Self {
        setup.stats.up.set(0);
        let by_origin = index_by_origin(&setup);
        let comparers = comparers(&setup);
        // The points may hold values from an earlier line to the same device.
        Self {
            setup,
            by_origin,
            comparers,
            health: Health::Unknown,
            has_vouched: true,
            rounded: HashSet::new(),
        }
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.setup.source
    }

    pub fn stats(&self) -> &SourceStats {
        &self.setup.stats
    }

    pub fn shared_stats(&self) -> Arc<SourceStats> {
        self.setup.stats.clone()
    }

    pub fn is_down(&self) -> bool {
        self.health == Health::Down
    }

    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    /// What the source last gave for this origin, before any conversion.
    pub fn latest(&self, origin: &Origin) -> Option<&Raw> {
        self.by_origin.get(origin)?.latest.as_ref()
    }

    pub fn bindings(&self) -> impl Iterator<Item = &Binding> {
        let subscribers = self.setup.subscribers.iter();
        subscribers.flat_map(|subscriber| &subscriber.bindings)
    }

    pub fn origins(&self) -> impl Iterator<Item = &Origin> {
        self.by_origin.keys()
    }

    /// Takes a new setup for the same device. Returns the origins that a point has only now been
    /// bound to, whose values are owed.
    pub fn rebind(&mut self, io: &mut LineIo, setup: FeedSetup) -> HashSet<Origin> {
        let old = std::mem::replace(&mut self.setup, setup);
        let old_taps = std::mem::replace(&mut self.by_origin, index_by_origin(&self.setup));
        self.comparers = comparers(&self.setup);
        for (origin, old_tap) in old_taps {
            if let Some(tap) = self.by_origin.get_mut(&origin) {
                tap.latest = old_tap.latest;
            }
        }
        self.setup.stats.up.set((self.health == Health::Up).into());
        let earlier: HashMap<_, _> = old
            .subscribers
            .iter()
            .map(|earlier| (&earlier.name, &earlier.mapping))
            .collect();
        let is_new = |subscriber: &Subscriber, binding: &Binding| {
            let earlier = earlier.get(&subscriber.name);
            !earlier.is_some_and(|earlier| earlier.agrees_with(&subscriber.mapping, binding.point))
        };
        let mut owed = HashSet::new();
        let mut updates = self.no_updates();
        for (subscriber, updates) in self.setup.subscribers.iter().zip(&mut updates) {
            for binding in subscriber
                .bindings
                .iter()
                .filter(|binding| is_new(subscriber, binding))
            {
                let update = self.health_update(binding);
                updates.extend(update.map(|update| (binding.share, update)));
                if binding.origin != Origin::Health {
                    owed.insert(binding.origin.clone());
                }
            }
        }
        self.send(io, updates, None);
        owed
    }

    /// Passes values on in order. With `hold`, the line is told when they are safe.
    pub fn deliver(
        &mut self,
        io: &mut LineIo,
        values: impl IntoIterator<Item = (Origin, Raw)>,
        hold: Option<Hold>,
    ) {
        let mut updates = self.no_updates();
        for (origin, raw) in values {
            let Some(tap) = self.by_origin.get_mut(&origin) else {
                continue;
            };
            for &(position, binding) in &tap.takers {
                let subscriber = &self.setup.subscribers[position];
                let binding = &subscriber.bindings[binding];
                let update = binding.update(&raw);
                self.has_vouched |= update.value.is_some();
                if loses_digits(&subscriber.table, binding, &update) {
                    log_rounding(&mut self.rounded, subscriber, &update);
                }
                updates[position].push((binding.share, update));
            }
            tap.latest = Some(raw);
        }
        self.send(io, updates, hold);
    }

    /// Marks as lost the points of every origin for which `is_lost` holds.
    pub fn lose(&mut self, io: &mut LineIo, is_lost: impl Fn(&Origin) -> bool) {
        for (origin, tap) in &mut self.by_origin {
            if is_lost(origin) {
                tap.latest = None;
            }
        }
        let lost = |binding: &Binding| {
            (binding.origin != Origin::Health && is_lost(&binding.origin))
                .then(|| Update::lost(binding.point))
        };
        self.send(io, self.each(lost), None);
    }

    pub fn mark_polled(&mut self, io: &mut LineIo, took: Duration) {
        if self.health != Health::Up {
            tracing::info!(source = &*self.source().name, "the source is answering");
            self.set_health(io, Health::Up);
        }
        self.stats().polls.increment();
        self.stats().poll_micros.add(took.as_micros() as u64);
        self.stats().last_success.set(io.now.wall.millis());
        if let Some(asked) = io.now.mono.checked_sub(took) {
            self.tell_of_poll(io, asked);
        }
    }

    /// A poll for events that brings none still shows that the last values hold.
    fn tell_of_poll(&self, io: &mut LineIo, asked: Instant) {
        let mut deliveries = Vec::new();
        for &position in &self.comparers {
            let subscriber = &self.setup.subscribers[position];
            let delivery = Delivery {
                asked: Some((self.source().name.clone(), asked)),
                ..subscriber.delivery(Vec::new())
            };
            deliveries.push((subscriber.position, delivery));
        }
        if !deliveries.is_empty() {
            io.push(LineOutput::Deliver(deliveries, None));
        }
    }

    /// A request has failed, and the source is within its retries.
    pub fn mark_missed(&self, io: &LineIo, cause: &dyn Display) {
        tracing::debug!(source = &*self.source().name, %cause, "trying again");
        self.stats().retries.increment();
        self.stats().set_last_error(io.now.wall, cause.to_string());
    }

    /// Tells the user, once, of something that the device does.
    pub fn note(&self, text: &str) {
        let is_new = self.stats().add_note(text);
        if is_new {
            tracing::warn!(source = &*self.source().name, "{text}");
        }
    }

    /// A user has stopped its polling, so nothing vouches for its points.
    pub fn mark_off_scan(&mut self, io: &mut LineIo) {
        self.set_health(io, Health::Down);
    }

    pub fn mark_failed(&mut self, io: &mut LineIo, cause: &dyn Display) {
        self.stats().failures.increment();
        self.stats().set_last_error(io.now.wall, cause.to_string());
        if self.is_down() {
            tracing::debug!(source = &*self.source().name, %cause, "the source is still down");
        } else {
            tracing::warn!(source = &*self.source().name, line = self.source().line(), %cause, "the source is down");
        }
        // A source that is down may have sent part of a response since it was last given up.
        if !self.is_down() || self.has_vouched {
            self.set_health(io, Health::Down);
            self.has_vouched = false;
        }
    }

    pub fn mark_overflowed(&mut self, io: &mut LineIo) {
        static LINES: RateLimit = RateLimit::new(20);
        self.stats().overflows.increment();
        if LINES.allows() {
            tracing::warn!(
                source = &*self.source().name,
                "the source's event buffer has overflowed, so events are lost"
            );
        }
        self.pass_on_loss(io);
    }

    /// The device has lost events, which any of its subscribers might have wanted.
    pub fn pass_on_loss(&self, io: &mut LineIo) {
        let loss = |subscriber: &Subscriber| {
            (
                subscriber.position,
                Delivery {
                    has_lost_events: true,
                    ..subscriber.delivery(Vec::new())
                },
            )
        };
        io.push(LineOutput::Deliver(
            self.setup.subscribers.iter().map(loss).collect(),
            None,
        ));
    }

    fn set_health(&mut self, io: &mut LineIo, health: Health) {
        self.health = health;
        self.send(io, self.each(|binding| self.health_update(binding)), None);
        io.push(LineOutput::Health(
            self.setup.stats.clone(),
            health == Health::Up,
        ));
    }

    /// What the source's health alone says of a point.
    fn health_update(&self, binding: &Binding) -> Option<Update> {
        let point = binding.point;
        match (self.health, &binding.origin) {
            (Health::Unknown, _) => None,
            (health, Origin::Health) => {
                Some(binding.update(&Raw::number((health == Health::Up).into())))
            }
            (Health::Down, _) => Some(Update::lost(point)),
            (Health::Up, _) => None,
        }
    }

    fn no_updates(&self) -> Updates {
        vec![Vec::new(); self.setup.subscribers.len()]
    }

    /// For each subscriber, what `update` makes of its bindings.
    fn each(&self, update: impl Fn(&Binding) -> Option<Update>) -> Updates {
        let shared = |binding: &Binding| Some((binding.share, update(binding)?));
        let of = |subscriber: &Subscriber| subscriber.bindings.iter().filter_map(shared).collect();
        self.setup.subscribers.iter().map(of).collect()
    }

    fn send(&self, io: &mut LineIo, updates: Updates, hold: Option<Hold>) {
        let mut deliveries = Vec::new();
        for (subscriber, updates) in self.setup.subscribers.iter().zip(updates) {
            // A hold also covers what a subscriber was given earlier and may not have stored.
            if !updates.is_empty() || hold.is_some() {
                deliveries.push((subscriber.position, subscriber.delivery(updates)));
            }
        }
        if !deliveries.is_empty() || hold.is_some() {
            io.push(LineOutput::Deliver(deliveries, hold));
        }
    }
}

impl Subscriber {
    fn delivery(&self, updates: Vec<(Share, Update)>) -> Delivery {
        Delivery {
            mapping: self.mapping.clone(),
            updates,
            has_lost_events: false,
            asked: None,
        }
    }
}

/// A source without events has none, since each of its polls gives the values themselves.
fn comparers(setup: &FeedSetup) -> Vec<usize> {
    if !setup.source.device.has_events() {
        return Vec::new();
    }
    let mut positions = Vec::new();
    for (position, subscriber) in setup.subscribers.iter().enumerate() {
        let has_backup = |binding: &Binding| {
            let all = super::bindings_of(&subscriber.mapping.bindings, binding.point);
            all.last().is_some_and(|last| last.share.is_backup)
        };
        if subscriber.bindings.iter().any(has_backup) {
            positions.push(position);
        }
    }
    positions
}

fn index_by_origin(setup: &FeedSetup) -> HashMap<Origin, Tap> {
    let mut by_origin: HashMap<Origin, Tap> = HashMap::new();
    for (position, subscriber) in setup.subscribers.iter().enumerate() {
        for (at, binding) in subscriber.bindings.iter().enumerate() {
            let takers = &mut by_origin.entry(binding.origin.clone()).or_default().takers;
            takers.reserve_exact(usize::from(takers.is_empty()));
            takers.push((position, at));
        }
    }
    by_origin
}

/// Whether the point's single floats miss the value by one of the device's counts or more.
fn loses_digits(table: &PointTable, binding: &Binding, update: &Update) -> bool {
    let Some(Value::Number(value)) = update.value else {
        return false;
    };
    if value.abs() <= EXACT_IN_SINGLE * binding.rules.multiplier.abs() / 2.0 {
        return false;
    }
    let Some((_, point)) = table.find(update.id) else {
        return false;
    };
    let is_single = point.variation.encoding == Encoding::F32
        || point.spec.event.encoding == Encoding::F32 && !point.spec.classes.is_empty();
    let wire = value * point.scale;
    let error = (f64::from(wire as f32) - wire).abs();
    is_single && error > (binding.rules.multiplier * point.scale).abs() / 2.0
}

fn log_rounding(
    logged: &mut HashSet<(Arc<str>, PointId)>,
    subscriber: &Subscriber,
    update: &Update,
) {
    static LINES: RateLimit = RateLimit::new(20);
    let key = (subscriber.name.clone(), update.id);
    if logged.contains(&key) || !LINES.allows() {
        return;
    }
    logged.insert(key);
    tracing::warn!(
        outstation = &*subscriber.name,
        point = %update.id,
        value = update.value.as_ref().map(|value| value.number()),
        "a single float rounds this value; {}",
        crate::outstation::table::keys_for_all_digits(update.id.kind),
    );
}
