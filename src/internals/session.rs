//! A whole outstation: requests, link frames, updates, time and reconnections in any order.

use std::sync::Arc;
use std::time::Duration;

use super::parsers::carried;
use super::{outstation, pieces};
use crate::actors::session::Role;
use crate::config::plan::OutstationPlan;
use crate::outstation::events::EventBuffer;
use crate::outstation::points::{Database, Effect, Update};
use crate::outstation::session::Session;
use crate::protocol::app::{Fragment, Function, measurements};
use crate::protocol::link::{Control, Frame, parse_frame};
use crate::protocol::point::{Flags, Kind, PointId};
use crate::protocol::time::{Now, Timestamp, earliest};
use crate::protocol::transport::Reassembler;

/// The three state machines, joined as the actors join them.
struct Outstation {
    plan: Arc<OutstationPlan>,
    now: Now,
    session: Session,
    database: Database,
    events: EventBuffer,
    received: Reassembler,
}

/// Whatever happens, all that is sent is well formed and within its limits, and every timer moves on.
pub fn session(data: &[u8]) {
    let Some((&choice, script)) = data.split_first() else { return };
    let mut outstation = Outstation::new(outstation(choice).clone());
    for (&step, rest) in pieces(script).filter_map(<[u8]>::split_first) {
        outstation.step(step, rest);
        outstation.settle();
    }
}

impl Outstation {
    fn new(plan: Arc<OutstationPlan>) -> Self {
        let (stats, settings, table) = (Arc::default(), plan.settings.clone(), plan.table().clone());
        let mut session = Role { plan: plan.clone(), position: 0, generation: 0 }.machine(Arc::clone(&stats));
        let now = Now { wall: Timestamp::from_millis(1 << 40), ..crate::clock::now() };
        session.handle_connected(now, None);
        let database = Database::new(settings.clone(), table.clone(), plan.identity.clone());
        let events = EventBuffer::new(settings, table, [("1".into(), stats)], true);
        Self { plan, now, session, database, events, received: Reassembler::default() }
    }

    fn step(&mut self, step: u8, rest: &[u8]) {
        let (now, address) = (self.now, self.plan.address.0);
        match (step % 8, rest) {
            (0..=2, _) => self.session.handle_frame(now, &carried(0xC4, 1, address, rest)),
            (3, _) => self.session.handle_frame(now, &carried(0xC4, 1, 0xFFFD + u16::from(step % 3), rest)),
            (4, [control, payload @ ..]) => {
                let frame = carried(0, 1 + u16::from(step / 128), address, &[]);
                self.session
                    .handle_frame(now, &Frame { control: Control(*control), payload: payload.to_vec(), ..frame });
            }
            (5, &[index, value, flags, ..]) => {
                let kind = Kind::ALL[usize::from(step / 8) % 7];
                let value = if kind.is_state() { f64::from(value % 2) } else { f64::from(value as i8).powi(5) };
                let update = Update::online(PointId::new(kind, index.into()), value);
                self.database.handle_updates(now, [Update { flags: Flags(flags & 0x3F), ..update }]);
            }
            (6, _) => self.pass(Duration::from_millis(u64::from(step / 8).pow(3))),
            _ if step < 128 => self.session.handle_connected(now, None),
            _ => self.session.handle_disconnected(now),
        }
    }

    fn pass(&mut self, span: Duration) {
        let end = self.now.mono + span;
        for _ in 0..100_000 {
            let next = earliest([self.session.deadline(), self.database.deadline()]).filter(|due| *due <= end);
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

    fn settle(&mut self) {
        for _ in 0..1000 {
            let (now, job) = (self.now, self.session.poll_job());
            let job = job.map(|job| (job.ticket, job.query, self.database.handle_action(now, 0, job.action)));
            let (changes, idle) = (self.database.poll_changes(), job.is_none());
            self.events.handle_events(&changes.events, self.database.iin());
            let levels = self.events.poll_levels(0).inspect(|&levels| self.session.handle_levels(now, levels));
            if let Some((ticket, query, outcome)) = job {
                self.session.handle_answer(now, self.events.handle_query(ticket, query, outcome));
            }
            self.check_output();
            for effect in changes.effects {
                if let Effect::Restart(delay) = effect {
                    self.session.handle_restart(now, delay);
                }
            }
            if idle && levels.is_none() {
                return;
            }
        }
        panic!("the jobs never end");
    }

    fn check_output(&mut self) {
        let Some(transmit) = self.session.poll_transmit() else { return };
        let (mut rest, settings) = (&transmit.bytes[..], &self.plan.settings);
        while !rest.is_empty() {
            let (frame, length) = parse_frame(rest).expect("a whole frame");
            assert!(length <= settings.link.max_frame.0 && frame.function().is_some());
            rest = &rest[length..];
            if let Ok(Some(bytes)) = self.received.handle_segment(&frame.payload, usize::MAX) {
                let response = Fragment::parse(&bytes).expect("a response header");
                assert!(bytes.len() <= settings.application.max_response.0);
                assert_eq!(response.control.unsolicited, response.function == Function::UNSOLICITED_RESPONSE);
                let values = measurements(&response).expect("well-formed objects");
                assert!(response.control.confirm || !values.iter().any(|value| value.is_event()));
            }
        }
    }
}
