//! The state of outstations that are not in the configuration. A mistyped name must not cost their
//! events.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::actors::directory::{Fleet, Shared};
use crate::actors::events::Legacy;
use crate::actors::points::PointsInput;
use crate::clock;
use crate::config::plan::OutstationPlan;
use crate::outstation::saved::{Saved, has_expired};
use crate::store::Content;

pub struct Absent {
    shared: Arc<Shared>,
    saved: BTreeMap<Arc<str>, Saved>,
}

impl Absent {
    /// At the start, every stored outstation is here until it is taken.
    pub fn new(shared: Arc<Shared>, stored: HashMap<Arc<str>, Saved>) -> Self {
        Self {
            shared,
            saved: stored.into_iter().collect(),
        }
    }

    pub fn contains(&self, name: &str) -> bool {
        self.saved.contains_key(name)
    }

    pub fn event_count(&self, name: &str) -> usize {
        self.saved.get(name).map_or(0, Saved::event_count)
    }

    pub fn insert(&mut self, name: Arc<str>, saved: Saved) {
        self.saved.insert(name, saved);
    }

    /// What an outstation is to start from: its own state, or else that of its former name.
    pub fn take_for(&mut self, plan: &OutstationPlan) -> Option<Legacy> {
        match self.saved.remove(plan.name()) {
            Some(saved) => Some(Legacy {
                saved,
                former_name: None,
            }),
            None => self.take_former(plan),
        }
    }

    /// Gives the events of former names to the outstations that now have state of their own, and
    /// keeps the rest for their day.
    pub fn settle(&mut self, fleet: &Fleet) {
        for plan in &fleet.plan.outstations {
            if let Some(legacy) = self.take_former(plan) {
                fleet.outstations[plan.name()]
                    .points
                    .do_send(PointsInput::Inherit(Box::new(legacy)));
            }
        }
        // Another shard serves these. The user has given up any events that they had here.
        for (name, _) in &fleet.plan.elsewhere {
            self.discard(name);
        }
        let newly_absent = self
            .saved
            .iter()
            .filter(|(_, saved)| saved.absent_since.is_none());
        for name in Vec::from_iter(newly_absent.map(|(name, _)| name.clone())) {
            self.keep(&name);
        }
    }

    pub fn expire(&mut self) {
        let now = clock::now().wall;
        let is_over = |saved: &Saved| {
            saved
                .absent_since
                .is_some_and(|since| has_expired(since, now))
        };
        let expired = self.saved.iter().filter(|(_, saved)| is_over(saved));
        for name in Vec::from_iter(expired.map(|(name, _)| name.clone())) {
            self.discard(&name);
        }
    }

    /// Makes the store hold what is here under this name, which may be nothing.
    pub fn commit(&self, name: &Arc<str>) {
        let Some(store) = self.shared.store.get() else {
            return;
        };
        let content = match self.saved.get(name) {
            Some(saved) => Content::Whole(saved.clone()),
            None => Content::Removed,
        };
        store.commit(name, content, None);
    }

    fn take_former(&mut self, plan: &OutstationPlan) -> Option<Legacy> {
        let (former_name, saved) = self.saved.remove_entry(plan.renamed_from.as_ref()?)?;
        tracing::info!(
            outstation = &**plan.name(),
            former_name = &*former_name,
            events = saved.event_count(),
            "took over the state of a former name"
        );
        Some(Legacy {
            saved,
            former_name: Some(former_name),
        })
    }

    fn keep(&mut self, name: &Arc<str>) {
        let Some(saved) = self.saved.get_mut(name) else {
            return;
        };
        saved.absent_since = Some(clock::now().wall);
        if saved.is_empty() {
            self.saved.remove(name);
        } else {
            tracing::warn!(
                outstation = &**name,
                events = saved.event_count(),
                "an outstation is no longer here; its state is kept for a day, for its name or a `renamed_from`"
            );
        }
        self.commit(name);
    }

    fn discard(&mut self, name: &Arc<str>) {
        let Some(saved) = self.saved.remove(name) else {
            return;
        };
        tracing::warn!(
            outstation = &**name,
            events = saved.event_count(),
            "discarded the state of an outstation that is no longer here"
        );
        self.commit(name);
    }
}
