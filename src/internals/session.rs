//! A whole outstation: requests, link frames, updates, time and reconnections in any order.

use std::sync::Arc;
use std::time::Duration;

use super::input::{FROM_MASTER, carried, outstation, pieces};
use crate::config::plan::OutstationPlan;
use crate::outstation::controls::{ControlDesk, DeskOutput, Surroundings};
use crate::outstation::events::{EventBuffer, Recipient};
use crate::outstation::job::{EventQuery, Job, Outcome, Ticket, Work};
use crate::outstation::masters::MasterId;
use crate::outstation::points::{Database, Effect, Update};
use crate::outstation::session::{Session, SessionOutput};
use crate::protocol::app::{Control, Fragment, Function, Status, measurements};
use crate::protocol::link::{Address, Frame, LinkControl, parse_frame};
use crate::protocol::point::{Flags, Kind, PointId};
use crate::protocol::time::{Now, Timestamp, earliest};
use crate::protocol::transport::Reassembler;

const MASTER: MasterId = MasterId(0);
const FIRST_BROADCAST: u16 = 0xFFFD;
/// More turns than these mean that a loop would never end.
const MAX_TIMEOUTS: usize = 100_000;
const MAX_JOBS: usize = 1000;

/// No source and no program.
struct Alone;

impl Surroundings for Alone {
    fn source_of(&self, _: &Control) -> Result<(usize, Duration), Status> {
        Err(Status::DOWNSTREAM_FAIL)
    }

    fn has_program(&self) -> bool {
        false
    }

    fn may_operate(&self, _: MasterId) -> bool {
        true
    }

    fn new_id(&self) -> u64 {
        0
    }
}

/// The state machines, joined as the actors join them.
struct FuzzedOutstation {
    plan: Arc<OutstationPlan>,
    now: Now,
    session: Session,
    database: Database,
    desk: ControlDesk,
    events: EventBuffer,
    received: Reassembler,
}

/// Whatever happens, all that is sent is well formed and within its limits, and every timer moves
/// on.
pub fn session(data: &[u8]) {
    let Some((&choice, script)) = data.split_first() else {
        return;
    };
    let mut outstation = FuzzedOutstation::new(outstation(choice).clone());
    for (&step, rest) in pieces(script).filter_map(<[u8]>::split_first) {
        outstation.step(step, rest);
        outstation.settle();
    }
}

impl FuzzedOutstation {
    fn new(plan: Arc<OutstationPlan>) -> Self {
        let recipient = Recipient {
            id: MASTER,
            key: plan.masters[0].key(),
            stats: Arc::default(),
        };
        let mut session = Session::new(plan.terms(0, MASTER), recipient.stats.clone());
        let now = Now {
            wall: Timestamp::from_millis(1 << 40),
            ..crate::clock::now()
        };
        session.handle_connected(now, None);
        let database = plan.database();
        let events = EventBuffer::new(
            plan.settings.clone(),
            plan.table().clone(),
            vec![recipient],
            true,
        );
        Self {
            plan,
            now,
            session,
            database,
            desk: ControlDesk::default(),
            events,
            received: Reassembler::default(),
        }
    }

    /// The low three bits of `step` choose what happens, and the others vary it.
    fn step(&mut self, step: u8, rest: &[u8]) {
        let now = self.now;
        let address = self.plan.address.0;
        match (step % 8, rest) {
            // A request.
            (0..=2, _) => {
                let frame = carried(FROM_MASTER, 1, address, rest);
                self.session.handle_frame(now, &frame);
            }
            // A request to one of the three broadcast addresses.
            (3, _) => {
                let broadcast = FIRST_BROADCAST + u16::from(step % 3);
                let frame = carried(FROM_MASTER, 1, broadcast, rest);
                self.session.handle_frame(now, &frame);
            }
            // Any link frame, from one of two addresses.
            (4, [control, payload @ ..]) => {
                let frame = Frame {
                    control: LinkControl(*control),
                    source: Address(1 + u16::from(step / 128)),
                    destination: Address(address),
                    payload: payload.to_vec(),
                };
                self.session.handle_frame(now, &frame);
            }
            // A new value.
            (5, &[index, value, flags, ..]) => {
                let kind = Kind::ALL[usize::from(step / 8) % 7];
                let value = if kind.is_state() {
                    f64::from(value % 2)
                } else {
                    f64::from(value as i8).powi(5)
                };
                let update = Update::online(PointId::new(kind, index.into()), value);
                self.database.handle_updates(
                    now,
                    [Update {
                        flags: Flags(flags & 0x3F),
                        ..update
                    }],
                );
            }
            // Up to half a minute passes.
            (6, _) => self.pass(Duration::from_millis(u64::from(step / 8).pow(3))),
            _ if step < 128 => self.session.handle_connected(now, None),
            _ => self.session.handle_disconnected(now),
        }
    }

    /// Moves the clock on, stopping at each deadline.
    fn pass(&mut self, span: Duration) {
        let end = self.now.mono + span;
        for _ in 0..MAX_TIMEOUTS {
            let next = earliest([self.session.deadline(), self.database.deadline()])
                .filter(|due| *due <= end);
            self.now = self.now.at(next.unwrap_or(end).max(self.now.mono));
            self.database.handle_timeout(self.now);
            self.session.handle_timeout(self.now);
            self.settle();
            if next.is_none() {
                return;
            }
        }
        panic!("a timer does not move on");
    }

    /// Passes work between the machines until none has any.
    fn settle(&mut self) {
        for _ in 0..MAX_JOBS {
            let now = self.now;
            let mut job = None;
            if let Some(next) = self.next_job() {
                job = Some(self.work(next));
            }
            let changes = self.database.poll_changes();
            self.events
                .handle_events(changes.events, self.database.iin());
            let levels = self.events.poll_levels(MASTER);
            if let Some(levels) = levels {
                self.session.handle_levels(now, levels);
            }
            let is_idle = job.is_none() && levels.is_none();
            if let Some((ticket, query, outcome)) = job {
                let answer = self
                    .events
                    .handle_query(ticket, query, outcome)
                    .expect("the master has a queue");
                self.session.handle_answer(now, answer);
            }
            self.check_output();
            for effect in changes.effects {
                if let Effect::Restart(delay) = effect {
                    self.session.handle_restart(now, delay);
                }
            }
            if is_idle {
                return;
            }
        }
        panic!("the jobs never end");
    }

    fn next_job(&mut self) -> Option<Job> {
        loop {
            match self.session.poll_output()? {
                SessionOutput::Job(job) => return Some(job),
                SessionOutput::Deselect => self.desk.handle_deselect(MASTER),
                SessionOutput::Remember(requests) => self.events.handle_requests(MASTER, requests),
                SessionOutput::Repeated(_) | SessionOutput::Dropped(_) => {}
            }
        }
    }

    fn work(&mut self, job: Job) -> (Ticket, EventQuery, Outcome) {
        let Job {
            ticket,
            work,
            query,
        } = job;
        let request = match work {
            Work::Nothing => return (ticket, query, Outcome::default()),
            Work::Action(action) => {
                let outcome = self.database.handle_action(self.now, MASTER, action);
                return (ticket, query, outcome);
            }
            Work::Controls(request) => request,
        };
        self.desk.handle_request(
            self.now,
            &mut self.database,
            &Alone,
            (ticket, query),
            request,
        );
        self.desk.review(self.now, &mut self.database, &Alone);
        loop {
            let output = self
                .desk
                .poll_output()
                .expect("a control that waits for nobody is answered at once");
            if let DeskOutput::Answer(ticket, query, statuses, errors) = output {
                let outcome = Outcome {
                    statuses,
                    errors,
                    ..Outcome::default()
                };
                return (ticket, query, outcome);
            }
        }
    }

    fn check_output(&mut self) {
        let Some(transmit) = self.session.poll_transmit() else {
            return;
        };
        let settings = &self.plan.settings;
        let mut rest = &transmit.bytes[..];
        while !rest.is_empty() {
            let (frame, length) = parse_frame(rest).expect("a whole frame");
            assert!(length <= settings.link.max_frame.0 && frame.function().is_some());
            rest = &rest[length..];
            if let Ok(Some(bytes)) = self.received.handle_segment(&frame.payload, usize::MAX) {
                let response = Fragment::parse(&bytes).expect("a response header");
                assert!(bytes.len() <= settings.application.max_response.0);
                assert_eq!(
                    response.control.unsolicited,
                    response.function == Function::UNSOLICITED_RESPONSE
                );
                let values = measurements(&response).expect("well-formed objects");
                assert!(response.control.confirm || !values.iter().any(|value| value.is_event()));
            }
        }
    }
}
