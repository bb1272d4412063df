//! How the points start, take a new configuration, and end.

use std::sync::Arc;

use actix::{ActorContext, Context};
use tokio::sync::oneshot;

use super::Points;
use crate::actors::directory::OutstationHandle;
use crate::actors::events::{EventsInput, Legacy};
use crate::outstation::saved::{Saved, SavedPoints};
use crate::protocol::point::PointId;
use crate::protocol::time::Now;
use crate::sources::Merger;
use crate::sources::simulation::Simulator;

impl Points {
    /// Starts what the plan asks for beside the database.
    pub(super) fn begin(&mut self, now: Now) {
        let outstation = self.outstation.clone();
        let is_watched = self
            .extras
            .as_ref()
            .is_some_and(|extras| extras.watchers.is_some());
        self.database.tracking = self.shared.store.get().is_some() || is_watched;
        let simulation = outstation.plan.simulation.as_ref();
        // A simulation that has not changed goes on where it was.
        if self
            .simulator
            .as_ref()
            .map(|simulator| simulator.simulation())
            != simulation
        {
            self.simulator =
                simulation.map(|simulation| Box::new(Simulator::new(simulation.clone(), now.mono)));
        }
        self.preset(now);
        if self.extras.is_some() || !outstation.plan.terminals.is_empty() {
            self.extras().terminals.configure(
                &outstation.plan,
                &outstation.points,
                &outstation.events,
            );
        }
    }

    pub(super) fn preset(&mut self, now: Now) {
        let Some(simulator) = &self.simulator else {
            return;
        };
        for (id, value) in simulator.initial(&self.database) {
            self.database.preset(now, id, value);
        }
    }

    pub(super) fn restore(&mut self, now: Now, points: SavedPoints) {
        let drops_history = self.database.history().is_none() && !points.history.entries.is_empty();
        let missing = self.database.restore(now, points);
        // A cold restart stores its points from before they are preset.
        self.preset(now);
        self.warn_of_missing(missing);
        self.tell_events(EventsInput::Restored {
            points: self.stored_points(),
            is_outdated: missing > 0 || drops_history,
        });
    }

    pub(super) fn inherit(&mut self, mut legacy: Box<Legacy>) {
        let history = std::mem::take(&mut legacy.saved.points.history);
        self.database.inherit_history(history);
        self.tell_events(EventsInput::Inherit(legacy, self.stored_points()));
    }

    /// The change goes round like a job, through the events to the sessions, so that none is ahead
    /// of another.
    pub(super) fn reconfigure(&mut self, now: Now, outstation: Arc<OutstationHandle>) {
        let rebound = self.outstation.mapping.differences(&outstation.mapping);
        self.end_outdated_selects(&outstation, &rebound);
        let mut merger = self.merger.take().unwrap_or_default();
        merger.forget(&rebound);
        self.merger = Merger::is_needed(&outstation.mapping).then_some(merger);
        let old = std::mem::replace(&mut self.outstation, outstation);
        // Otherwise only its sources have changed, of which its masters need know nothing.
        if old.generation != self.outstation.generation {
            self.renew(now, &rebound);
            self.tell_events(EventsInput::Reconfigure(
                self.outstation.clone(),
                self.stored_points(),
            ));
        }
        self.database.handle_rebound(now, &rebound);
        self.preset(now);
    }

    /// A line holds back its polls for a select. So it is told of the end of one while the bindings
    /// still lead to it.
    fn end_outdated_selects(&mut self, next: &OutstationHandle, rebound: &[PointId]) {
        let Some(extras) = &mut self.extras else {
            return;
        };
        let table = self.outstation.plan.table();
        let has_changed = |output| {
            !table.has_same_output(next.plan.table(), output)
                || rebound.binary_search(&output).is_ok()
        };
        extras.desk.handle_reload(has_changed);
        for session in &self.outstation.sessions {
            if next.master(session.id).is_none() {
                extras.desk.handle_deselect(session.id);
            }
        }
        self.pass_desk_outputs();
    }

    /// Moves the values into a new database for the present plan.
    pub(super) fn renew(&mut self, now: Now, rebound: &[PointId]) {
        let old = std::mem::replace(&mut self.database, self.outstation.plan.database());
        let missing = self.database.succeed(now, old, rebound);
        self.warn_of_missing(missing);
        self.begin(now);
    }

    pub(super) fn remove(
        &mut self,
        now: Now,
        reply: oneshot::Sender<Saved>,
        ctx: &mut Context<Self>,
    ) {
        self.abort_controls(now);
        if let Some(extras) = &mut self.extras {
            for session in &self.outstation.sessions {
                extras.desk.handle_deselect(session.id);
            }
        }
        self.database.settle(now);
        self.flush(now);
        self.tell_events(EventsInput::Remove(self.database.save(), reply));
        ctx.stop();
    }

    fn warn_of_missing(&self, points: usize) {
        if points > 0 {
            let outstation = &**self.outstation.plan.name();
            tracing::warn!(
                outstation,
                points,
                "discarded the values of points that are no longer configured"
            );
        }
    }
}
