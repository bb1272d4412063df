//! Made-up values that move. Seeded, and touches no clock.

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
}

pub struct Simulator {
    simulation: Simulation,
    random: fastrand::Rng,
    /// Where in its waveforms this outstation starts, from 0 to 1, so that a fleet does not move in step.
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
        let (due, carry) = (
            now + simulation.interval.mul_f64(phase),
            vec![0.0; simulation.points.len()],
        );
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
        let unset = self.simulation.points.iter().filter(|(id, ..)| {
            database
                .reading(*id)
                .is_some_and(|r| r.flags == Flags::RESTART)
        });
        let first = |(id, _, waveform): &(PointId, f64, Waveform)| match *waveform {
            Waveform::Sine {
                mean,
                amplitude,
                period,
            } => (*id, mean + amplitude * self.sine(*period)),
            Waveform::RandomWalk { min, max, .. } => (*id, min.midpoint(max)),
            Waveform::Ramp { min, .. } => (*id, min.unwrap_or(0.0)),
            Waveform::Integrate { .. } => (*id, 0.0),
            Waveform::Toggle { .. } => (*id, Value::state(id.kind, false)),
        };
        unset.map(first).collect()
    }

    /// The next values, if they are due. Each goes on from the point's present value, so resets and updates hold.
    pub fn handle_timeout(&mut self, now: Instant, database: &Database) -> Vec<Update> {
        if now < self.due {
            return Vec::new();
        }
        self.due = (self.due + self.simulation.interval).max(now);
        self.ticks += 1;
        let (points, seconds) = (
            self.simulation.points.clone(),
            self.simulation.interval.as_secs_f64(),
        );
        let mut next = |n: usize, id: PointId, scale: f64, waveform: &Waveform| {
            let value = database.actual(id)?;
            let mut counted = |amount: f64| {
                if id.kind != Kind::Counter {
                    return value + amount;
                }
                let counts = self.carry[n] + amount * scale;
                self.carry[n] = if counts.is_finite() {
                    counts.fract()
                } else {
                    0.0
                };
                ((value * scale).round() + counts.trunc()) / scale
            };
            Some(match *waveform {
                Waveform::Ramp { rate, min, max } => {
                    match (counted(rate * seconds), min.unwrap_or(0.0), max) {
                        (next, min, Some(max)) if !(min..=max).contains(&next) => {
                            min + (next - min).rem_euclid(max - min)
                        }
                        (next, ..) => next,
                    }
                }
                Waveform::Integrate {
                    analog_input,
                    factor,
                } => counted(
                    (database.actual(PointId::new(Kind::AnalogInput, analog_input))? * factor)
                        .max(0.0)
                        * seconds,
                ),
                Waveform::Sine {
                    mean,
                    amplitude,
                    period,
                } => mean + amplitude * self.sine(*period),
                Waveform::RandomWalk { min, max, step } => (value
                    + step * (2.0 * self.random.f64() - 1.0))
                    .max(min)
                    .min(max),
                Waveform::Toggle { period }
                    if self.cycles(self.ticks, *period) as u64
                        > self.cycles(self.ticks - 1, *period) as u64 =>
                {
                    Value::state(id.kind, value != Value::state(id.kind, true))
                }
                Waveform::Toggle { .. } => return None,
            })
        };
        let updates = points
            .iter()
            .enumerate()
            .filter_map(|(n, (id, scale, waveform))| {
                Some(Update::online(*id, next(n, *id, *scale, waveform)?))
            });
        updates.collect()
    }

    fn cycles(&self, ticks: u64, period: Duration) -> f64 {
        self.phase + ticks as f64 * self.simulation.interval.as_secs_f64() / period.as_secs_f64()
    }

    fn sine(&self, period: Duration) -> f64 {
        (TAU * self.cycles(self.ticks, period)).sin()
    }
}
