//! Controls that a source or an outside program decides. Other masters are served while they do.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use actix::{AsyncContext, Context};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, join_all};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{Notice, Points, PointsInput};
use crate::master::Order;
use crate::outstation::job::{ControlRequest, EventQuery, Ticket};
use crate::outstation::points::Verdict;
use crate::protocol::app::{Command, Control, Function, Status, Variation};
use crate::protocol::link::Address;
use crate::protocol::time::Now;
use crate::sources::{Binding, Dispatch, Origin};

/// Beyond a source's own timeouts, for the time on a slow wire. By then a line is stuck, and has sent nothing.
const MARGIN: Duration = Duration::from_secs(30);

/// A control that awaits an outside program's decision.
#[derive(Clone, Debug)]
pub struct Question {
    pub id: u64,
    pub master: Address,
    pub function: Function,
    pub control: Control,
}

/// Statuses to come, each with its control's position in the request.
type Pending = LocalBoxFuture<'static, Vec<(usize, Status)>>;

/// One source's share of a request: positions in it, the controls in the device's terms, and their bindings.
type Share = (Vec<usize>, Vec<Control>, Vec<Binding>);

impl Points {
    pub(super) fn begin_controls(
        &mut self,
        now: Now,
        ticket: Ticket,
        query: EventQuery,
        mut request: ControlRequest,
        ctx: &mut Context<Self>,
    ) {
        if self.extras.as_ref().is_some_and(|extras| extras.stopping) {
            request.refusal.get_or_insert(Status::CANCELLED);
        }
        let mut verdicts = self.database.vet(&request);
        let mut pending = self.ask_sources(ticket, &request, &verdicts);
        let for_program = verdicts.iter().enumerate().filter(|(_, verdict)| **verdict == Verdict::AskProgram);
        pending.extend(
            for_program.filter_map(|(position, _)| self.ask_program(now, position, &request)).collect::<Vec<_>>(),
        );
        if pending.is_empty() {
            let outcome = self.database.conclude(now, ticket.master, &request, verdicts);
            return self.flush(now, None, Some((ticket, query, outcome)));
        }
        self.extras().undecided += 1;
        let (points, generation) = (ctx.address(), self.generation);
        actix::spawn(async move {
            for (position, status) in join_all(pending).await.into_iter().flatten() {
                verdicts[position] = Verdict::Decided(status);
            }
            points.do_send(PointsInput::Decided { generation, ticket, query, request, verdicts });
        });
    }

    /// Sends each source its controls in one order. Those that get no status are left undecided, which is failure.
    fn ask_sources(&self, ticket: Ticket, request: &ControlRequest, verdicts: &[Verdict]) -> Vec<Pending> {
        let (bindings, mut orders) = (&self.plan.points.bindings, BTreeMap::<usize, Share>::new());
        for (position, control) in
            request.controls.iter().enumerate().filter(|(at, _)| verdicts[*at] == Verdict::AskSource)
        {
            let found = bindings.binary_search_by_key(&control.output(), |binding| binding.point).ok();
            if let Some((binding, (_, point))) =
                found.map(|at| &bindings[at]).zip(self.plan.table().find(control.output()))
            {
                let order = orders.entry(binding.source).or_default();
                order.extend([(position, downstream(control, point.scale, binding), binding.clone())]);
            }
        }
        let dispatch = |(source, (positions, controls, bindings)): (usize, Share)| {
            let fleet = self.shared.fleet();
            let source = fleet.sources.get(&self.plan.sources[source])?;
            let patience = source.source.device.timeout();
            let order = Order {
                // The device's answer is wanted for the record, even where the master wants none.
                function: if request.function.is_no_ack() { Function::DIRECT_OPERATE } else { request.function },
                controls,
                owner: (self.plan.name().clone(), ticket.master),
                send_by: request.received + patience,
                hold: *self.plan.settings.controls.select_timeout,
            };
            let ((reply, statuses), late) = (oneshot::channel(), order.all(Status::TIMEOUT));
            source.line.try_send(Dispatch { device: source.device, order, bindings, reply }).ok()?;
            let statuses =
                timeout(3 * patience + MARGIN, statuses).map(|result| result.map_or(late, Result::unwrap_or_default));
            Some(statuses.map(|statuses| positions.into_iter().zip(statuses).collect()).boxed_local())
        };
        orders.into_iter().filter_map(dispatch).collect()
    }

    /// `None` if no program is there to ask.
    fn ask_program(&mut self, now: Now, position: usize, request: &ControlRequest) -> Option<Pending> {
        static ASKED: AtomicU64 = AtomicU64::new(0);
        self.extras.as_ref().filter(|extras| Arc::strong_count(&extras.answerers) > 1)?;
        // Counted on from the start time, so that an answer meant for an earlier process matches nothing.
        let (id, (answer, status)) =
            (self.shared.started.millis() * 1000 + ASKED.fetch_add(1, Relaxed), oneshot::channel());
        self.extras().questions.insert(id, answer);
        self.notify(|| {
            Notice::Question(Question {
                id,
                master: request.master,
                function: request.function,
                control: request.controls[position],
            })
        });
        let patience =
            (request.received + *self.plan.settings.controls.approval_timeout).saturating_duration_since(now.mono);
        Some(
            timeout(patience, status)
                .map(move |result| vec![(position, result.ok().and_then(Result::ok).unwrap_or(Status::TIMEOUT))])
                .boxed_local(),
        )
    }
}

/// The control in the device's terms.
fn downstream(control: &Control, scale: f64, binding: &Binding) -> Control {
    let index = if let Origin::Dnp3(theirs) = binding.origin { theirs.index } else { control.index };
    let command = match control.command {
        Command::Analog(variation, wire) => {
            let value = binding.to_device(wire / scale);
            let whole = (value - value.round()).abs() < 1e-9;
            // The master's variation is kept if it can carry the converted value.
            let carries = |row: &Variation| row.encoding.holds(value) && (whole || row.encoding.is_float());
            Command::Analog(
                [variation].into_iter().chain(Variation::of_group(variation.group)).find(carries).unwrap_or(variation),
                value,
            )
        }
        binary => binary,
    };
    Control { index, command }
}
