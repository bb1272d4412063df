//! Passes a master's freeze on to the devices that keep its counters.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Points, controls};
use crate::actors::directory::Shared;
use crate::actors::events::EventsInput;
use crate::clearance::Clearance;
use crate::master::{GroupRange, Order};
use crate::outstation::job::{EventQuery, Outcome, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::points::DeviceFreeze;
use crate::protocol::app::{Function, Iin, Status};
use crate::protocol::point::{Kind, PointId};
use crate::protocol::time::Now;
use crate::sources::{Dispatch, FreezeScope, Origin};

const ALL_COUNTERS: GroupRange = GroupRange {
    group: 20,
    variation: 0,
    indices: None,
};

/// A job whose answer waits for devices. A line answers every order, so it needs no timer.
pub(super) struct WaitingFreeze {
    pub ticket: Ticket,
    pub query: EventQuery,
    pub outcome: Outcome,
    /// Those that have not been answered.
    pub orders: Vec<u64>,
}

impl Points {
    /// Returns the orders that it has sent, one to each source.
    pub(super) fn pass_freeze(&self, now: Now, freeze: &DeviceFreeze) -> Vec<u64> {
        let mapping = &self.outstation.mapping;
        let mut by_source: BTreeMap<usize, Vec<(FreezeScope, u16)>> = BTreeMap::new();
        for &index in &freeze.counters {
            if let Some(binding) = mapping.find(PointId::new(Kind::Counter, index))
                && let Some(scope) = binding.rules.freeze
                && let Origin::Dnp3(theirs) = binding.origin
            {
                by_source
                    .entry(binding.source)
                    .or_default()
                    .push((scope, theirs.index));
            }
        }
        let mut orders = Vec::new();
        for (position, counters) in by_source {
            let source = mapping.sources[position].clone();
            let order = freeze_order(&self.shared, freeze, now.mono + source.patience(), counters);
            tracing::info!(source = &*source.name, function = %order.function, "passed a freeze on");
            orders.push(order.id);
            let dispatch = Dispatch {
                source,
                order,
                targets: Vec::new(),
                received: now.mono,
            };
            self.send_to_line(position, dispatch);
        }
        orders
    }

    /// Answers the job that waited for this order, if it waits for no other.
    pub(super) fn finish_freeze(&mut self, order: u64, statuses: &[Status]) {
        let freezes = &mut self.extras().freezes;
        let Some(position) = freezes
            .iter()
            .position(|freeze| freeze.orders.contains(&order))
        else {
            return;
        };
        let freeze = &mut freezes[position];
        freeze.orders.retain(|&other| other != order);
        freeze.outcome.errors |= Iin::PARAMETER_ERROR.when(statuses != [Status::SUCCESS]);
        if freeze.orders.is_empty() {
            let freeze = freezes.remove(position);
            self.answer_freeze(freeze);
        }
    }

    /// Waits no longer for any device.
    pub(super) fn abort_freezes(&mut self) {
        let Some(extras) = &mut self.extras else {
            return;
        };
        for mut freeze in std::mem::take(&mut extras.freezes) {
            freeze.outcome.errors |= Iin::PARAMETER_ERROR;
            self.answer_freeze(freeze);
        }
    }

    fn answer_freeze(&self, freeze: WaitingFreeze) {
        self.tell_events(EventsInput::Job(
            freeze.ticket,
            freeze.query,
            freeze.outcome,
        ));
    }
}

fn freeze_order(
    shared: &Shared,
    freeze: &DeviceFreeze,
    send_by: Instant,
    counters: Vec<(FreezeScope, u16)>,
) -> Order {
    let MasterId(owner) = freeze.master;
    Order {
        id: controls::new_id(shared),
        function: if freeze.clear {
            Function::FREEZE_CLEAR
        } else {
            Function::FREEZE
        },
        controls: Vec::new(),
        counters: ranges(counters),
        owner,
        send_by,
        hold: Duration::ZERO,
        clearances: vec![Clearance::default()],
    }
}

/// Names each counter once, since a second clear would lose its count.
fn ranges(mut counters: Vec<(FreezeScope, u16)>) -> Vec<GroupRange> {
    if counters.iter().any(|(scope, _)| *scope == FreezeScope::All) {
        return vec![ALL_COUNTERS];
    }
    counters.sort_unstable();
    let runs = counters.chunk_by(|(_, one), (_, next)| next - one <= 1);
    let range = |run: &[(FreezeScope, u16)]| GroupRange {
        indices: Some((run[0].1, run[run.len() - 1].1)),
        ..ALL_COUNTERS
    };
    runs.map(range).collect()
}
