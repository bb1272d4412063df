//! Made-up values that move. Seeded, and touches no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::f64::consts::TAU;
use std::sync::Arc;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::outstation::points::{Database, Update};
use crate::protocol::point::{Flags, Kind, PointId, Value};
use crate::units::Timeout;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Waveform {
    Sine {
        mean: f64,
        amplitude: f64,
        period: Timeout,
    },
    /// Moves by up to `step` at each interval.
    RandomWalk { min: f64, max: f64, step: f64 },
    /// Rises by `rate` a second from `min`, and starts again at `max`.
    Ramp {
        rate: f64,
        min: Option<f64>,
        max: Option<f64>,
    },
    /// Adds an analog input's value times `factor` each second, while that is positive.
    Integrate { analog_input: u16, factor: f64 },
    /// Changes state once every `period`.
    Toggle { period: Timeout },
}

/// The simulated points of an outstation.
#[derive(Clone, Debug, PartialEq)]
pub struct Simulation {
    /// Each point with its scale.
    pub points: Arc<[(PointId, f64, Waveform)]>,
    pub interval: Duration,
    pub seed: u64,
    /// The points that have no waveform get a first value too.
    pub all_online: bool,
}

pub struct Simulator {
    simulation: Simulation,
    random: fastrand::Rng,
    /// Where in its waveforms this outstation starts, from 0 to 1, so that a fleet does not move in
    /// step.
    phase: f64,
    ticks: u64,
    due: Instant,
    /// For each point, the part of a count that has yet to add up to a whole one.
    carry: Vec<f64>,
}

impl Simulator {
    pub fn new(simulation: Simulation, now: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(simulation.seed);
        let phase = random.f64();
        let due = now + simulation.interval.mul_f64(phase);
        let carry = vec![0.0; simulation.points.len()];
        Self {
            simulation,
            random,
            phase,
            ticks: 0,
            due,
            carry,
        }
    }

    pub fn simulation(&self) -> &Simulation {
        &self.simulation
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// First values for the points that have none.
    pub fn initial(&self, database: &Database) -> Vec<(PointId, f64)> {
        let mut values = Vec::new();
        for (id, _, waveform) in self.simulation.points.iter() {
            let reading = database.reading(*id);
            if reading.is_some_and(|reading| reading.flags == Flags::RESTART) {
                values.push((*id, self.first_value(id.kind, waveform)));
            }
        }
        if self.simulation.all_online {
            values.extend(self.resting_values(database));
        }
        values
    }

    /// For each point that has no value and nothing to give it one: that of the output that it
    /// copies, or else zero or off.
    fn resting_values(&self, database: &Database) -> Vec<(PointId, f64)> {
        let table = database.table();
        let mut moving: BTreeSet<_> = self.simulation.points.iter().map(|(id, ..)| *id).collect();
        let mut copied = BTreeMap::new();
        for (&output, followers) in &table.wiring.followers {
            if let Some(reading) = database.reading(output) {
                let copies = followers.iter().filter(|follower| follower.is_copy());
                copied.extend(copies.map(|copy| (copy.input, reading.value.number())));
            }
            // An input that follows a device's output is unknown until the device has answered.
            if table
                .find(output)
                .is_some_and(|(_, point)| point.spec.sourced)
            {
                moving.extend(followers.iter().map(|follower| follower.input));
            }
        }
        let mut values = Vec::new();
        for (id, position, point) in table.iter() {
            // A frozen value comes from a freeze, and a string has no zero.
            let can_rest = !matches!(id.kind, Kind::FrozenCounter | Kind::OctetString);
            let is_calculated = table.wiring.calculations.gives(id);
            let is_fed = point.spec.sourced || is_calculated || moving.contains(&id);
            let is_unset = database.values().column(id.kind)[position].flags == Flags::RESTART;
            if !can_rest || is_fed || !is_unset {
                continue;
            }
            let number = copied.get(&id).copied().unwrap_or(0.0);
            let value = if id.kind.is_state() {
                Value::state(id.kind, number != 0.0)
            } else {
                number
            };
            values.push((id, value));
        }
        values
    }

    /// The next values, if they are due. Each goes on from the point's present value, so resets and
    /// updates hold.
    pub fn handle_timeout(&mut self, now: Instant, database: &Database) -> Vec<Update> {
        if now < self.due {
            return Vec::new();
        }
        self.due = (self.due + self.simulation.interval).max(now);
        self.ticks += 1;
        let mut updates = Vec::new();
        for position in 0..self.simulation.points.len() {
            if let Some(value) = self.next_value(position, database) {
                let (id, ..) = self.simulation.points[position];
                updates.push(Update::online(id, value));
            }
        }
        updates
    }

    fn first_value(&self, kind: Kind, waveform: &Waveform) -> f64 {
        match *waveform {
            Waveform::Sine {
                mean,
                amplitude,
                period,
            } => mean + amplitude * self.sine(*period),
            Waveform::RandomWalk { min, max, .. } => min.midpoint(max),
            Waveform::Ramp { min, .. } => min.unwrap_or(0.0),
            Waveform::Integrate { .. } => 0.0,
            Waveform::Toggle { .. } => Value::state(kind, false),
        }
    }

    /// `None` if the point stays as it is.
    fn next_value(&mut self, position: usize, database: &Database) -> Option<f64> {
        let (id, _, ref waveform) = self.simulation.points[position];
        let value = database.actual(id)?;
        let seconds = self.simulation.interval.as_secs_f64();
        match *waveform {
            Waveform::Ramp { rate, min, max } => {
                let next = self.add(position, value, rate * seconds);
                Some(wrap(next, min.unwrap_or(0.0), max))
            }
            Waveform::Integrate {
                analog_input,
                factor,
            } => {
                let input = database.actual(PointId::new(Kind::AnalogInput, analog_input))?;
                let rate = (input * factor).max(0.0);
                Some(self.add(position, value, rate * seconds))
            }
            Waveform::Sine {
                mean,
                amplitude,
                period,
            } => Some(mean + amplitude * self.sine(*period)),
            Waveform::RandomWalk { min, max, step } => {
                let next = value + step * (2.0 * self.random.f64() - 1.0);
                Some(next.max(min).min(max))
            }
            Waveform::Toggle { period } => {
                let cycles_before = self.cycles(self.ticks - 1, *period) as u64;
                let cycles = self.cycles(self.ticks, *period) as u64;
                let is_on = value == Value::state(id.kind, true);
                (cycles > cycles_before).then(|| Value::state(id.kind, !is_on))
            }
        }
    }

    /// A counter moves by whole counts on the wire, and carries the rest to the next interval.
    fn add(&mut self, position: usize, value: f64, amount: f64) -> f64 {
        let (id, scale, _) = self.simulation.points[position];
        if id.kind != Kind::Counter {
            return value + amount;
        }
        let counts = self.carry[position] + amount * scale;
        self.carry[position] = if counts.is_finite() {
            counts.fract()
        } else {
            0.0
        };
        ((value * scale).round() + counts.trunc()) / scale
    }

    fn cycles(&self, ticks: u64, period: Duration) -> f64 {
        self.phase + ticks as f64 * self.simulation.interval.as_secs_f64() / period.as_secs_f64()
    }

    fn sine(&self, period: Duration) -> f64 {
        (TAU * self.cycles(self.ticks, period)).sin()
    }
}

fn wrap(value: f64, min: f64, max: Option<f64>) -> f64 {
    match max {
        Some(max) if !(min..=max).contains(&value) => min + (value - min).rem_euclid(max - min),
        _ => value,
    }
}
