//! The ends of Modbus pulses that the host owes to devices. They are kept apart from the lines, so
//! that they outlast any one line, and with a store the process.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::directory::{Fleet, Shared};
use crate::modbus::OwedWrite;
use crate::store::{Ack, Content, Durability};

/// What the journal knows them by. No outstation has an empty name.
pub const JOURNAL_NAME: &str = "";

#[derive(Default)]
pub struct OwedWrites(Mutex<Vec<OwedWrite>>);

impl OwedWrites {
    pub fn all(&self) -> Vec<OwedWrite> {
        self.lock().clone()
    }

    pub fn restore(&self, stored: Vec<OwedWrite>) {
        *self.lock() = stored;
    }

    fn lock(&self) -> MutexGuard<'_, Vec<OwedWrite>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    /// Changes what is owed, and stores all of it.
    pub fn change_owed(&self, change: impl FnOnce(&mut Vec<OwedWrite>), ack: Option<Ack>) {
        // The lock is held until the commit is queued, so that commits are in the order of changes.
        let mut owed = self.owed.lock();
        change(&mut owed);
        match (self.store.get(), ack) {
            (Some(store), ack) => {
                store.commit(&Arc::from(JOURNAL_NAME), Content::Owed(owed.clone()), ack)
            }
            (None, Some(ack)) => _ = ack.send(Durability::Stored),
            (None, None) => {}
        }
    }

    /// At the start, gives up what is owed to devices that are no longer configured. After a reload
    /// it is kept, in case the device's source comes back.
    pub fn abandon_owed(&self, fleet: &Fleet) {
        let is_configured = |owed: &OwedWrite| {
            fleet
                .plan
                .sources
                .iter()
                .any(|source| source.has_device(&owed.device))
        };
        let mut abandoned = self.owed.all();
        abandoned.retain(|owed| !is_configured(owed));
        for OwedWrite { device, write } in &abandoned {
            tracing::error!(
                device = &**device,
                address = write.address,
                "a pulse was never ended, and no source has the address of its device now; its output may still be on"
            );
        }
        if !abandoned.is_empty() {
            self.change_owed(|owed| owed.retain(is_configured), None);
        }
    }
}
