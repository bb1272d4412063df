//! The arrival of a request: each control is refused, accepted, or passed to whoever decides it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ControlDesk;
use super::open::{OpenControl, OpenRequest, Progress};
use super::surroundings::{DeskOutput, Forward, Question, Surroundings};
use crate::clearance::Clearance;
use crate::outstation::job::{ControlRequest, EventQuery, Ticket};
use crate::outstation::masters::MasterId;
use crate::outstation::points::Database;
use crate::outstation::table::Decider;
use crate::protocol::app::{Control, Function, Status};
use crate::protocol::time::Now;

/// A line answers within this many of its source's timeouts: two for its turn, a select, and the
/// operate.
const LINE_TIMEOUTS: u32 = 4;
/// Beyond those, for the time on a slow wire. By then the line is stuck.
const LINE_MARGIN: Duration = Duration::from_secs(30);

impl ControlDesk {
    pub fn handle_request(
        &mut self,
        now: Now,
        database: &mut Database,
        surroundings: &impl Surroundings,
        (ticket, query): (Ticket, EventQuery),
        request: ControlRequest,
    ) {
        let mut waiting = OpenRequest {
            ticket,
            query,
            function: request.function,
            master: request.master,
            controls: Vec::new(),
            selected: Vec::new(),
            addressed: database.table().clone(),
        };
        // A master has one select, which its next request either uses or ends.
        if request.function == Function::OPERATE {
            waiting.selected = self.selects.end(ticket.master);
        } else {
            self.handle_deselect(ticket.master);
        }
        let mut forwards = BTreeMap::new();
        for (position, &control) in request.controls.iter().enumerate() {
            let progress = match self.vet(database, &waiting, &request, position) {
                Err(status) => Progress::Decided(status),
                Ok(Decider::Host) => Progress::Decided(Status::SUCCESS),
                Ok(Decider::Source) => forward(
                    surroundings,
                    &mut forwards,
                    ticket.master,
                    &request,
                    control,
                ),
                Ok(Decider::Program) => self.ask(database, surroundings, &request, control),
            };
            waiting.controls.push(OpenControl {
                control,
                progress,
                is_outdated: false,
            });
        }
        // Every control is judged by the outstation as the request found it, before any of them
        // acts. Only an interlock and a pulse are judged again, or one request could close two
        // outputs that exclude each other, or cut its own pulse short.
        for position in 0..waiting.controls.len() {
            let open = &waiting.controls[position];
            let Progress::Decided(mut status) = open.progress else {
                continue;
            };
            if status == Status::SUCCESS
                && let Err(refusal) = database.recheck_control(&open.control)
            {
                status = refusal;
            }
            waiting.decide(now, database, position, status);
        }
        for order in forwards.into_values() {
            self.outputs.push_back(DeskOutput::Forward(order));
        }
        self.waiting.push(waiting);
    }

    /// What the host itself has to say about a control. One that passes takes or cancels the
    /// output's select.
    fn vet(
        &mut self,
        database: &Database,
        waiting: &OpenRequest,
        request: &ControlRequest,
        position: usize,
    ) -> Result<Decider, Status> {
        let settings = &database.settings().controls;
        if let Some(refusal) = request.refusal {
            return Err(refusal);
        }
        if self.is_closed {
            return Err(Status::CANCELLED);
        }
        if position >= settings.max_per_request.0 {
            return Err(Status::TOO_MANY_OPS);
        }
        let control = &request.controls[position];
        let decider = database.check_control(request.function, control)?;
        let output = control.output();
        let master = waiting.ticket.master;
        let rival = self
            .selects
            .holder(&output, request.received)
            .filter(|&holder| holder != master);
        match (request.function, rival) {
            (Function::SELECT, Some(_)) => return Err(Status::BLOCKED_OTHER_MASTER),
            (Function::SELECT, None) => {
                let expires = request.received + *settings.select_timeout;
                self.selects.insert(master, output, expires);
            }
            // The session found its select, but another master's direct operate or a reload has
            // ended it since.
            (Function::OPERATE, _) if !waiting.selected.contains(&output) => {
                return Err(Status::NO_SELECT);
            }
            // The other master selected an output that is about to change, and must look again.
            (_, Some(rival)) => self.handle_deselect(rival),
            (_, None) => {}
        }
        Ok(decider)
    }

    fn ask(
        &mut self,
        database: &Database,
        surroundings: &impl Surroundings,
        request: &ControlRequest,
        control: Control,
    ) -> Progress {
        if !surroundings.has_program() {
            tracing::debug!("refused a control, since no program is there to approve it");
            return Progress::Decided(Status::DOWNSTREAM_FAIL);
        }
        let id = surroundings.new_id();
        let question = Question {
            id,
            master: request.master,
            function: request.function,
            control,
        };
        self.outputs.push_back(DeskOutput::Ask(question));
        let give_up_at = request.received + *database.settings().controls.approval_timeout;
        Progress::WithProgram {
            question: id,
            give_up_at,
        }
    }
}

/// Adds a control to its source's order.
fn forward(
    surroundings: &impl Surroundings,
    forwards: &mut BTreeMap<usize, Forward>,
    master: MasterId,
    request: &ControlRequest,
    control: Control,
) -> Progress {
    let (source, timeout) = match surroundings.source_of(&control) {
        Ok(found) => found,
        Err(status) => return Progress::Decided(status),
    };
    let order = forwards.entry(source).or_insert_with(|| Forward {
        id: surroundings.new_id(),
        source,
        master,
        function: request.function,
        controls: Vec::new(),
        received: request.received,
        clearances: Vec::new(),
    });
    let place = order.controls.len();
    let clearance = Clearance::default();
    order.controls.push(control);
    order.clearances.push(clearance.clone());
    let give_up_at = request.received + LINE_TIMEOUTS * timeout + LINE_MARGIN;
    Progress::WithSource {
        order: order.id,
        place,
        clearance,
        give_up_at,
    }
}
