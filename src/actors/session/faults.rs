//! The Session actor's share of faults on demand.

use actix::Context;

use super::SessionActor;
use crate::actors::events::EventsInput;
use crate::actors::faults::FaultInput;
use crate::clock;
use crate::config::shards::stable_hash;
use crate::outstation::faults::{FaultPlan, Injector, Mishap, Schedule};

impl SessionActor {
    pub(super) fn start_faults(&mut self) {
        if self.fault_switch.is_none() {
            return;
        }
        let mut injector = self.new_injector();
        // A master that a reload has added joins the timeline where it is.
        if self.outstation.generation > 0 {
            injector.forget_mishaps();
        }
        self.machine.handle_faults(injector);
    }

    pub(super) fn take_faults(&mut self, input: FaultInput) {
        match input {
            FaultInput::Switch(switch) => {
                self.fault_switch = switch;
                self.machine.handle_faults(self.new_injector());
            }
            // The request was made before a reload took the key away.
            _ if self.fault_switch.is_none() => {}
            FaultInput::Changed => self.machine.handle_faults(self.new_injector()),
            FaultInput::Once(mishap) => self.machine.handle_mishap(mishap),
        }
    }

    pub(super) fn flush_faults(&mut self, ctx: &mut Context<Self>) {
        let now = clock::now();
        let mut disconnects = false;
        while let Some(mishap) = self.machine.poll_mishap(now) {
            match mishap {
                Mishap::Disconnect => disconnects = true,
                Mishap::Overflow => {
                    let input = EventsInput::FeignedLoss(self.id());
                    self.outstation.events.do_send(input);
                }
                Mishap::Restart => {}
            }
        }
        while let Some(transmit) = self.machine.poll_faulty_transmit(now) {
            self.write(transmit, ctx);
        }
        while let Some(struck) = self.machine.poll_struck() {
            tracing::debug!(fault = %struck.kind, "a fault on demand");
            if let Some(attachment) = &self.attachment {
                attachment.outlet.mark(self.outstation.plan.address, struck);
            }
        }
        // Last, so that the trace still knows the peer of each mark.
        if disconnects && let Some(attachment) = &self.attachment {
            attachment.outlet.close("a fault on demand");
        }
    }

    /// With no switch it has no faults, and only lets go of what its forerunner held back.
    fn new_injector(&self) -> Injector {
        let now = clock::mono();
        let schedule = match &self.fault_switch {
            Some(switch) => switch.schedule(),
            None => Schedule {
                plan: FaultPlan::default(),
                started: now,
            },
        };
        let plan = &self.outstation.plan;
        let identity = stable_hash(&format!("{}\n{}", plan.name(), self.label()));
        Injector::new(now, schedule, plan.masters[self.position].address, identity)
    }
}
