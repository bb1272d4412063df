//! Which faults an outstation has at each moment.

use std::sync::Arc;
use std::time::Instant;

use super::settings::{Episode, Faults, Mishap};
use crate::protocol::link::Address;

/// An outstation's faults, and its place in its fleet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FaultPlan {
    pub faults: Arc<Faults>,
    /// The same for every member of a fleet.
    pub fleet_seed: u64,
    /// From 0.
    pub member: usize,
}

/// Faults, with the moment from which their timeline counts.
#[derive(Clone, Debug)]
pub struct Schedule {
    pub plan: FaultPlan,
    pub started: Instant,
}

impl Schedule {
    /// The last episode that is under way for this master, or else the standing faults.
    pub fn in_force(&self, now: Instant, master: Option<Address>) -> Option<&Faults> {
        let is_under_way = |episode: &&Episode| {
            self.start_of(episode) <= now && self.end_of(episode).is_none_or(|end| now < end)
        };
        self.episodes()
            .filter(is_under_way)
            .filter_map(|episode| episode.faults.as_ref())
            .rev()
            .chain([&*self.plan.faults])
            .find(|faults| faults.covers(master))
    }

    /// What happens to this master later than `after`, up to and including `now`.
    pub(super) fn mishaps(
        &self,
        after: Option<Instant>,
        now: Instant,
        master: Option<Address>,
    ) -> impl Iterator<Item = Mishap> {
        let is_due = move |episode: &&Episode| {
            let start = self.start_of(episode);
            after.is_none_or(|after| after < start) && start <= now
        };
        let is_for_master = move |episode: &&Episode| {
            let faults = episode.faults.as_ref().unwrap_or(&self.plan.faults);
            faults.covers(master)
        };
        self.episodes()
            .filter(is_due)
            .filter(is_for_master)
            .filter_map(|episode| episode.once)
    }

    /// When an episode next starts or ends.
    pub(super) fn next_change(&self, now: Instant) -> Option<Instant> {
        self.episodes()
            .flat_map(|episode| [Some(self.start_of(episode)), self.end_of(episode)])
            .flatten()
            .filter(|change| *change > now)
            .min()
    }

    fn start_of(&self, episode: &Episode) -> Instant {
        self.started + *episode.at
    }

    fn end_of(&self, episode: &Episode) -> Option<Instant> {
        Some(self.start_of(episode) + *episode.lasts?)
    }

    /// Those that this member of the fleet takes part in.
    fn episodes(&self) -> impl DoubleEndedIterator<Item = &Episode> {
        let timeline = self.plan.faults.timeline.iter().enumerate();
        timeline
            .filter(|(position, episode)| self.takes_part(*position, episode.share.0))
            .map(|(_, episode)| episode)
    }

    /// Members are taken at even steps from a seeded start, so a tenth of fifty is exactly five.
    fn takes_part(&self, position: usize, share: f64) -> bool {
        let plan = &self.plan;
        let seed = (plan.fleet_seed ^ plan.faults.seed).wrapping_add(position as u64);
        let start = fastrand::Rng::with_seed(seed).f64();
        let taken_among = |members: usize| (start + share * members as f64).floor();
        taken_among(plan.member + 1) > taken_among(plan.member)
    }
}
