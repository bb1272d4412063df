//! The owner of every request with controls, from its arrival to its one answer.

mod selects;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

pub use self::selects::Selects;
use super::job::{ControlRequest, EventQuery, Ticket};
use super::masters::MasterId;
use super::points::{Database, Decision};
use super::table::Decider;
use crate::clearance::{Clearance, Fate};
use crate::protocol::app::{Control, Function, Iin, Status};
use crate::protocol::link::Address;
use crate::protocol::point::PointId;
use crate::protocol::time::{Now, earliest};

/// A line answers within this many of its source's timeouts: two for its turn, a select, and the operate.
const LINE_TIMEOUTS: u32 = 4;
/// Beyond those, for the time on a slow wire. By then the line is stuck.
const LINE_MARGIN: Duration = Duration::from_secs(30);

/// What the desk asks of its owner about the world beyond the outstation.
pub trait Surroundings {
    /// The source that an output is bound to, by its position in the outstation's list, and that source's timeout.
    fn source_of(&self, output: PointId) -> Option<(usize, Duration)>;

    /// A program is listening for questions.
    fn has_program(&self) -> bool;

    /// The master is still configured, and is not read-only.
    fn may_operate(&self, master: MasterId) -> bool;

    /// A number that no other order or question has had.
    fn new_id(&self) -> u64;
}

/// One source's share of a request.
#[derive(Debug)]
pub struct Forward {
    pub id: u64,
    pub source: usize,
    pub master: MasterId,
    pub function: Function,
    pub controls: Vec<Control>,
    pub received: Instant,
    /// One for each control.
    pub clearances: Vec<Clearance>,
}

/// A control that awaits an outside program's decision.
#[derive(Clone, Debug)]
pub struct Question {
    pub id: u64,
    pub master: Address,
    pub function: Function,
    pub control: Control,
}

#[derive(Debug)]
pub enum DeskOutput {
    Forward(Forward),
    Ask(Question),
    /// A master's select of these outputs is over, which their sources' lines should know.
    Deselect(MasterId, Vec<PointId>),
    Answer(Ticket, EventQuery, Vec<Status>, Iin),
}

/// The question has timed out, been answered, or been withdrawn.
#[derive(Debug, PartialEq, Eq)]
pub struct NotAsked;

/// Where one control stands.
enum Stage {
    /// `place` is its position in the order.
    WithSource {
        order: u64,
        place: usize,
        clearance: Clearance,
        give_up_at: Instant,
    },
    WithProgram {
        question: u64,
        give_up_at: Instant,
    },
    Decided(Status),
}

struct Step {
    control: Control,
    stage: Stage,
    /// The outstation has restarted, or a reload has given the control's index to another output or bound it elsewhere.
    is_outdated: bool,
}

/// A request that has not been answered.
struct Waiting {
    ticket: Ticket,
    query: EventQuery,
    function: Function,
    master: Address,
    steps: Vec<Step>,
    /// For an operate, what its select covered.
    selected: Vec<PointId>,
}

/// Decides each control, or waits for the source or program that does.
///
/// Call any `handle_*` method, or change the database; then `review`; then `poll_output` until it is empty. Call
/// `review` by `deadline` too. Every request ends in exactly one [`DeskOutput::Answer`], whatever happens meanwhile.
///
/// An output acts, and the attempt is recorded, at the moment when its own control is decided. So an answer never
/// disowns what a device or program has already done.
#[derive(Default)]
pub struct ControlDesk {
    waiting: Vec<Waiting>,
    selects: Selects<PointId>,
    /// The host is stopping, and takes no more controls.
    is_closed: bool,
    outputs: VecDeque<DeskOutput>,
}

impl ControlDesk {
    pub fn handle_request(
        &mut self,
        now: Now,
        database: &mut Database,
        surroundings: &impl Surroundings,
        (ticket, query): (Ticket, EventQuery),
        request: ControlRequest,
    ) {
        let mut waiting = Waiting {
            ticket,
            query,
            function: request.function,
            master: request.master,
            steps: Vec::new(),
            selected: Vec::new(),
        };
        // A master has one select, which its next request either uses or ends.
        if request.function == Function::OPERATE {
            waiting.selected = self.selects.end(ticket.master);
        } else {
            self.handle_deselect(ticket.master);
        }
        let mut forwards = BTreeMap::new();
        for (position, &control) in request.controls.iter().enumerate() {
            let stage = match self.vet(database, &waiting, &request, position) {
                Err(status) => Stage::Decided(status),
                Ok(Decider::Host) => Stage::Decided(Status::SUCCESS),
                Ok(Decider::Source) => forward(
                    surroundings,
                    &mut forwards,
                    ticket.master,
                    &request,
                    control,
                ),
                Ok(Decider::Program) => self.ask(database, surroundings, &request, control),
            };
            waiting.steps.push(Step {
                control,
                stage,
                is_outdated: false,
            });
        }
        // Every control is judged by the outstation as the request found it, before any of them acts.
        for position in 0..waiting.steps.len() {
            if let Stage::Decided(status) = waiting.steps[position].stage {
                waiting.decide(now, database, position, status);
            }
        }
        self.outputs
            .extend(forwards.into_values().map(DeskOutput::Forward));
        self.waiting.push(waiting);
    }

    /// The master's select is over.
    pub fn handle_deselect(&mut self, master: MasterId) {
        let outputs = self.selects.end(master);
        if !outputs.is_empty() {
            self.outputs
                .push_back(DeskOutput::Deselect(master, outputs));
        }
    }

    /// A line's answer to an order. It has no statuses if the line ended, or failed, before it knew them.
    pub fn handle_statuses(
        &mut self,
        now: Now,
        database: &mut Database,
        order: u64,
        statuses: &[Status],
    ) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.steps.len() {
                if let Stage::WithSource {
                    order: own,
                    place,
                    clearance,
                    ..
                } = &waiting.steps[position].stage
                    && *own == order
                {
                    let status = statuses
                        .get(*place)
                        .copied()
                        .unwrap_or_else(|| give_up(clearance));
                    waiting.decide(now, database, position, status);
                }
            }
        }
    }

    pub fn handle_approval(
        &mut self,
        now: Now,
        database: &mut Database,
        question: u64,
        status: Status,
    ) -> Result<(), NotAsked> {
        let is_open = |step: &Step| match step.stage {
            Stage::WithProgram {
                question: own,
                give_up_at,
            } => own == question && now.mono < give_up_at,
            _ => false,
        };
        for waiting in &mut self.waiting {
            if let Some(position) = waiting.steps.iter().position(is_open) {
                waiting.decide(now, database, position, status);
                return Ok(());
            }
        }
        Err(NotAsked)
    }

    /// After a reload, `has_changed` says which indices no longer mean the output that they did.
    pub fn handle_reload(&mut self, has_changed: impl Fn(PointId) -> bool) {
        for master in self.selects.holders(|&output| has_changed(output)) {
            self.handle_deselect(master);
        }
        for step in self
            .waiting
            .iter_mut()
            .flat_map(|waiting| &mut waiting.steps)
        {
            step.is_outdated |= has_changed(step.control.output());
        }
    }

    /// The outstation restarts, which ends every select, and every control that has not yet been sent or approved.
    pub fn handle_restart(&mut self) {
        self.handle_reload(|_| true);
    }

    /// Refuses every request from now on. Those that are waiting go on.
    pub fn handle_close(&mut self) {
        self.is_closed = true;
    }

    /// Waits no longer for any source or program.
    pub fn handle_abort(&mut self, now: Now, database: &mut Database) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.steps.len() {
                let status = match &waiting.steps[position].stage {
                    Stage::WithSource { clearance, .. } => give_up(clearance),
                    Stage::WithProgram { .. } => Status::CANCELLED,
                    Stage::Decided(_) => continue,
                };
                waiting.decide(now, database, position, status);
            }
        }
    }

    /// Ends what is overdue or may no longer act, and answers the requests that are wholly decided.
    pub fn review(&mut self, now: Now, database: &mut Database, surroundings: &impl Surroundings) {
        for waiting in &mut self.waiting {
            for position in 0..waiting.steps.len() {
                if let Some(status) = waiting.objection(now, database, surroundings, position) {
                    waiting.decide(now, database, position, status);
                }
            }
        }
        while let Some(position) = self.waiting.iter().position(Waiting::is_decided) {
            let waiting = self.waiting.remove(position);
            self.answer(database, waiting);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let steps = self.waiting.iter().flat_map(|waiting| &waiting.steps);
        earliest(steps.map(|step| match step.stage {
            Stage::WithSource { give_up_at, .. } | Stage::WithProgram { give_up_at, .. } => {
                Some(give_up_at)
            }
            Stage::Decided(_) => None,
        }))
    }

    pub fn poll_output(&mut self) -> Option<DeskOutput> {
        self.outputs.pop_front()
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty()
    }

    /// What the host itself has to say about a control. One that passes takes or cancels the output's select.
    fn vet(
        &mut self,
        database: &Database,
        waiting: &Waiting,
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
                self.selects
                    .insert(master, output, request.received + *settings.select_timeout)
            }
            // The session found its select, but another master's direct operate or a reload has ended it since.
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
    ) -> Stage {
        if !surroundings.has_program() {
            return Stage::Decided(Status::DOWNSTREAM_FAIL);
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
        Stage::WithProgram {
            question: id,
            give_up_at,
        }
    }

    fn answer(&mut self, database: &Database, waiting: Waiting) {
        let master = waiting.ticket.master;
        let mut statuses = Vec::new();
        let mut errors = Iin::NONE;
        for step in &waiting.steps {
            let Stage::Decided(status) = step.stage else {
                continue;
            };
            let is_unknown = database.table().find(step.control.output()).is_none();
            errors |= Iin::PARAMETER_ERROR.when(is_unknown && status == Status::NOT_SUPPORTED);
            statuses.push(status);
        }
        // A select stands only if all of it succeeded.
        if waiting.function == Function::SELECT
            && statuses.iter().any(|&status| status != Status::SUCCESS)
        {
            self.handle_deselect(master);
        }
        if !waiting.selected.is_empty() {
            self.outputs
                .push_back(DeskOutput::Deselect(master, waiting.selected));
        }
        self.outputs.push_back(DeskOutput::Answer(
            waiting.ticket,
            waiting.query,
            statuses,
            errors,
        ));
    }
}

impl Waiting {
    fn is_decided(&self) -> bool {
        self.steps
            .iter()
            .all(|step| matches!(step.stage, Stage::Decided(_)))
    }

    fn decide(&mut self, now: Now, database: &mut Database, position: usize, status: Status) {
        let step = &mut self.steps[position];
        step.stage = Stage::Decided(status);
        tracing::debug!(function = %self.function, output = %step.control.output(), %status, "decided a control");
        // A select changes nothing, and is not an attempt to operate.
        if self.function != Function::SELECT {
            let decision = Decision {
                master: self.ticket.master,
                address: self.master,
                function: self.function,
                control: step.control,
                status,
                is_outdated: step.is_outdated,
            };
            database.handle_decision(now, &decision);
        }
    }

    /// The status with which a control that is still waiting must end now, if there is one.
    fn objection(
        &self,
        now: Now,
        database: &Database,
        surroundings: &impl Surroundings,
        position: usize,
    ) -> Option<Status> {
        let step = &self.steps[position];
        let refusal = || {
            if step.is_outdated {
                Some(Status::CANCELLED)
            } else if !surroundings.may_operate(self.ticket.master) {
                Some(Status::NOT_AUTHORIZED)
            } else {
                database.check_control(self.function, &step.control).err()
            }
        };
        match &step.stage {
            Stage::Decided(_) => None,
            Stage::WithProgram { give_up_at, .. } if *give_up_at <= now.mono => {
                Some(Status::TIMEOUT)
            }
            Stage::WithProgram { .. } => refusal(),
            Stage::WithSource {
                clearance,
                give_up_at,
                ..
            } if *give_up_at <= now.mono => Some(give_up(clearance)),
            Stage::WithSource { clearance, .. } => {
                let status = refusal()?;
                // Once it has been sent, only the device can say what happened.
                (clearance.try_withdraw() == Fate::Withdrawn).then_some(status)
            }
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
) -> Stage {
    let Some((source, timeout)) = surroundings.source_of(control.output()) else {
        return Stage::Decided(Status::DOWNSTREAM_FAIL);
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
    Stage::WithSource {
        order: order.id,
        place,
        clearance,
        give_up_at,
    }
}

/// The status of a control whose device's answer will not be known. `timeout` says that it may have acted.
fn give_up(clearance: &Clearance) -> Status {
    match clearance.try_withdraw() {
        Fate::Used => Status::TIMEOUT,
        Fate::Withdrawn => Status::DOWNSTREAM_FAIL,
    }
}
