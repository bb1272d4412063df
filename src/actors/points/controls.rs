//! Joins the control desk to the sources' lines, to outside programs and to the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{Notice, Points, PointsInput};
use crate::actors::directory::{OutstationHandle, Shared};
use crate::actors::events::EventsInput;
use crate::actors::line::LineInput;
use crate::master::Order;
use crate::outstation::controls::{DeskOutput, Forward, Surroundings};
use crate::outstation::job::{ControlRequest, EventQuery, Outcome, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::points::ControlRecord;
use crate::protocol::app::{Control, Status};
use crate::protocol::time::Now;
use crate::sources::Dispatch;

struct Around<'a> {
    shared: &'a Shared,
    outstation: &'a OutstationHandle,
    answerers: &'a Arc<()>,
}

impl Surroundings for Around<'_> {
    fn source_of(&self, control: &Control) -> Result<(usize, Duration), Status> {
        let mapping = &self.outstation.mapping;
        let binding = mapping
            .find(control.output())
            .ok_or(Status::DOWNSTREAM_FAIL)?;
        // No scale can make a control impossible to translate.
        binding.downstream(control, 1.0)?;
        Ok((binding.source, mapping.sources[binding.source].patience()))
    }

    fn has_program(&self) -> bool {
        Arc::strong_count(self.answerers) > 1
    }

    fn may_operate(&self, master: MasterId) -> bool {
        self.outstation
            .master(master)
            .is_some_and(|(master, _)| !master.read_only)
    }

    fn new_id(&self) -> u64 {
        new_id(self.shared)
    }
}

/// A number that no other order or question has had.
pub(super) fn new_id(shared: &Shared) -> u64 {
    static ISSUED: AtomicU64 = AtomicU64::new(0);
    // Counted on from the start time, so that an answer meant for an earlier process matches nothing.
    shared.started.millis() * 1000 + ISSUED.fetch_add(1, Relaxed)
}

impl Points {
    pub(super) fn begin_controls(
        &mut self,
        now: Now,
        ticket: Ticket,
        query: EventQuery,
        request: ControlRequest,
    ) {
        let extras = self.extras.get_or_insert_default();
        let around = Around {
            shared: &self.shared,
            outstation: &self.outstation,
            answerers: &extras.answerers,
        };
        extras
            .desk
            .handle_request(now, &mut self.database, &around, (ticket, query), request);
    }

    pub(super) fn review_controls(&mut self, now: Now) {
        let Some(extras) = &mut self.extras else {
            return;
        };
        let around = Around {
            shared: &self.shared,
            outstation: &self.outstation,
            answerers: &extras.answerers,
        };
        extras.desk.review(now, &mut self.database, &around);
    }

    pub(super) fn abort_controls(&mut self, now: Now) {
        if let Some(extras) = &mut self.extras {
            extras.desk.handle_abort(now, &mut self.database);
        }
        self.abort_freezes();
    }

    pub(super) fn pass_desk_outputs(&mut self) {
        while let Some(output) = self
            .extras
            .as_mut()
            .and_then(|extras| extras.desk.poll_output())
        {
            match output {
                DeskOutput::Forward(forward) => self.forward(forward),
                DeskOutput::Ask(question) => self.notify(|| Notice::Question(question)),
                DeskOutput::Deselect(master, outputs) => {
                    for binding in outputs
                        .into_iter()
                        .filter_map(|output| self.outstation.mapping.find(output))
                    {
                        let _ =
                            self.outstation.lines[binding.source].send(LineInput::Deselect(master));
                    }
                }
                DeskOutput::Answer(ticket, query, statuses, errors) => {
                    let outcome = Outcome {
                        statuses,
                        errors,
                        ..Outcome::default()
                    };
                    self.tell_events(EventsInput::Job(ticket, query, outcome));
                }
            }
        }
    }

    pub(super) fn log_control(
        &self,
        ControlRecord {
            master,
            function,
            control,
            status,
            ..
        }: &ControlRecord,
    ) {
        let plan = &self.outstation.plan;
        let output = control.output();
        tracing::info!(
            outstation = &**plan.name(),
            master = master.0,
            %function,
            r#type = output.kind.name(),
            index = output.index,
            name = plan.table().find(output).and_then(|(_, point)| point.name.as_deref()),
            command = %control.command,
            %status,
            "control"
        );
    }

    fn forward(&self, forward: Forward) {
        let OutstationHandle { plan, mapping, .. } = &*self.outstation;
        let source = mapping.sources[forward.source].clone();
        let mut controls = Vec::new();
        let mut targets = Vec::new();
        for control in &forward.controls {
            let Some(binding) = mapping.find(control.output()) else {
                continue;
            };
            let scale = plan
                .table()
                .find(control.output())
                .map_or(1.0, |(_, point)| point.scale);
            if let Ok((control, target)) = binding.downstream(control, scale) {
                controls.push(control);
                targets.push(target);
            }
        }
        tracing::debug!(source = &*source.name, function = %forward.function, "passed controls to their source");
        let order = Order {
            id: forward.id,
            function: forward.function,
            controls,
            counters: Vec::new(),
            owner: forward.master.0,
            send_by: forward.received + source.patience(),
            hold: *plan.settings.controls.select_timeout,
            clearances: forward.clearances,
        };
        let dispatch = Dispatch {
            source,
            order,
            targets,
            received: forward.received,
        };
        self.send_to_line(forward.source, dispatch);
    }

    /// `source` is a position in the mapping. The order is answered even if its line has gone.
    pub(super) fn send_to_line(&self, source: usize, dispatch: Dispatch) {
        let points = &self.outstation.points;
        let order = dispatch.order.id;
        let input = LineInput::Dispatch(Box::new(dispatch), points.clone());
        let has_line = self.outstation.lines[source].send(input).is_ok();
        if !has_line {
            points.do_send(PointsInput::Statuses(order, Vec::new()));
        }
    }
}
