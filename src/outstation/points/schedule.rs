//! Things to do later, at most one for each key.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

#[derive(Debug)]
pub struct Schedule<K, T> {
    tasks: BTreeMap<K, (Instant, T)>,
    order: BTreeSet<(Instant, K)>,
}

impl<K, T> Default for Schedule<K, T> {
    fn default() -> Self {
        Self {
            tasks: BTreeMap::new(),
            order: BTreeSet::new(),
        }
    }
}

impl<K: Copy + Ord, T> Schedule<K, T> {
    pub fn set(&mut self, key: K, due: Instant, task: T) {
        self.cancel(key);
        self.order.insert((due, key));
        self.tasks.insert(key, (due, task));
        debug_assert_eq!(self.order.len(), self.tasks.len());
    }

    pub fn cancel(&mut self, key: K) -> Option<T> {
        let (due, task) = self.tasks.remove(&key)?;
        self.order.remove(&(due, key));
        Some(task)
    }

    pub fn get(&self, key: K) -> Option<&T> {
        self.tasks.get(&key).map(|(_, task)| task)
    }

    pub fn due(&self, key: K) -> Option<Instant> {
        self.tasks.get(&key).map(|(due, _)| *due)
    }

    pub fn tasks(&self) -> impl Iterator<Item = &T> {
        self.tasks.values().map(|(_, task)| task)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.order.first().map(|(due, _)| *due)
    }

    /// The task that is due first, however far off that is.
    pub fn pop_first(&mut self) -> Option<(K, Instant, T)> {
        let &(due, key) = self.order.first()?;
        let task = self.cancel(key)?;
        Some((key, due, task))
    }

    /// The first task that is due, and when it fell due.
    pub fn pop_due(&mut self, now: Instant) -> Option<(Instant, T)> {
        let &(due, key) = self.order.first().filter(|(due, _)| *due <= now)?;
        let task = self.cancel(key)?;
        Some((due, task))
    }
}
