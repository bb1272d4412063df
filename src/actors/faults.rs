//! The faults that an outstation has been asked for, and how its sessions come to hear of them.

use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::join_all;

use super::directory::OutstationHandle;
use super::session::SessionInput;
use crate::clock;
use crate::config::plan::OutstationPlan;
use crate::outstation::faults::{FaultPlan, Faults, Mishap, Schedule};
use crate::protocol::link::Address;

/// Only an outstation whose configuration allows faults has one.
pub struct FaultSwitch {
    configured: FaultPlan,
    schedule: Mutex<Schedule>,
}

pub enum FaultInput {
    /// A reload has changed the key `faults`, or removed it.
    Switch(Option<Arc<FaultSwitch>>),
    /// The switch has a new schedule. A session reads the switch that it has, so a request that a
    /// reload overtakes cannot bring back faults that are no longer allowed.
    Changed,
    Once(Mishap),
}

impl FaultSwitch {
    /// Starts the timeline of an outstation that allows faults.
    pub fn start(plan: &OutstationPlan) -> Option<Arc<Self>> {
        let configured = plan.faults.as_deref()?.clone();
        let schedule = Mutex::new(Schedule {
            plan: configured.clone(),
            started: clock::mono(),
        });
        Some(Arc::new(Self {
            configured,
            schedule,
        }))
    }

    pub fn schedule(&self) -> Schedule {
        let schedule = self.schedule.lock().unwrap_or_else(PoisonError::into_inner);
        schedule.clone()
    }

    /// Replaces the whole set, and resolves once every session has it.
    pub async fn set(&self, outstation: &OutstationHandle, faults: Faults) {
        let schedule = Schedule {
            plan: FaultPlan {
                faults: Arc::new(faults),
                ..self.configured
            },
            started: clock::mono(),
        };
        *self.schedule.lock().unwrap_or_else(PoisonError::into_inner) = schedule;
        tell(outstation, |_| true, || FaultInput::Changed).await;
    }
}

/// Makes a mishap happen to the masters that `is_chosen` picks by their addresses.
pub async fn strike(
    outstation: &OutstationHandle,
    mishap: Mishap,
    is_chosen: impl Fn(Option<Address>) -> bool,
) {
    tell(outstation, is_chosen, || FaultInput::Once(mishap)).await;
}

async fn tell(
    outstation: &OutstationHandle,
    is_chosen: impl Fn(Option<Address>) -> bool,
    input: impl Fn() -> FaultInput,
) {
    let mut deliveries = Vec::new();
    for (master, session) in outstation.plan.masters.iter().zip(&outstation.sessions) {
        if is_chosen(master.address) {
            deliveries.push(session.address.send(SessionInput::Faults(input())));
        }
    }
    // A session that a reload has removed meanwhile needs no faults.
    join_all(deliveries).await;
}

/// The outstation with the faults of its new plan. Unless the key has changed, a timeline runs on
/// and what was set over HTTP stays.
pub fn reload(outstation: Arc<OutstationHandle>, plan: &OutstationPlan) -> Arc<OutstationHandle> {
    let running = outstation.faults.as_ref().map(|switch| &switch.configured);
    if running == plan.faults.as_deref() {
        return outstation;
    }
    let faults = FaultSwitch::start(plan);
    for session in &outstation.sessions {
        let input = FaultInput::Switch(faults.clone());
        session.address.do_send(SessionInput::Faults(input));
    }
    Arc::new(OutstationHandle {
        faults,
        ..OutstationHandle::clone(&outstation)
    })
}
