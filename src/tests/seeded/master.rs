//! A master that polls, confirms, sets its clock and carries an operator's controls, over a link
//! with faults.

use std::collections::VecDeque;

use super::Millis;
use super::codec::*;
use super::host::Host;
use super::operator::{Operator, Order};
use super::scene::{Fault, Scene};
use super::site::{MASTER_EPOCH, SEATS, STATIONS, Seat};
use super::wire::Wire;

const RESPONSE_TIMEOUT: Millis = 1200;
/// Well within the host's confirm timeout.
const SLOWEST_CONFIRM: Millis = 300;
const CLEAR_RESTART: [u8; 6] = [80, 1, 0x00, 7, 7, 0];
const READ_ANALOGS: [u8; 5] = [FIRST | FINAL, READ, 30, 0, 6];

#[derive(Clone, Copy, PartialEq)]
enum Task {
    ClearRestart,
    Subscribe,
    SetClock,
    EventPoll,
    IntegrityPoll,
}

struct Awaited {
    task: Task,
    asked: Millis,
    /// Of the next fragment.
    sequence: u8,
    deadline: Millis,
}

struct PendingConfirm {
    due: Millis,
    control: u8,
    events: Vec<Sample>,
}

pub struct Master {
    id: usize,
    seat: &'static Seat,
    subscribes: bool,
    wire: Option<Wire>,
    connect_at: Millis,
    /// The latest request.
    request: Vec<u8>,
    request_went_on_this_wire: bool,
    awaited: Option<Awaited>,
    confirms: VecDeque<PendingConfirm>,
    tasks: VecDeque<Task>,
    next_poll: Millis,
    operator: Option<Operator>,
}

impl Master {
    pub fn new(scene: &mut Scene, id: usize) -> Self {
        let seat = &SEATS[id];
        let subscribes = scene.rng.bool();
        Self {
            id,
            seat,
            subscribes: subscribes && STATIONS[seat.station].unsolicited,
            wire: None,
            connect_at: scene.rng.u64(..500),
            request: vec![scene.rng.u8(..16)],
            request_went_on_this_wire: false,
            awaited: None,
            confirms: VecDeque::new(),
            tasks: VecDeque::new(),
            next_poll: 0,
            operator: None,
        }
    }

    pub fn is_operating(&self) -> bool {
        self.operator.is_some()
    }

    /// Does nothing if the master is busy with another control, or is not connected.
    pub fn operate(&mut self, scene: &mut Scene, point: usize, selects: bool) {
        if self.operator.is_none() && self.wire.is_some() && scene.model.layout().has_seat(self.id)
        {
            self.operator = Some(Operator::new(scene, self.id, point, selects));
        }
    }

    /// Ends an outage, and polls at once.
    pub fn mend(&mut self) {
        self.connect_at = 0;
        self.next_poll = 0;
    }

    /// The link breaks, and takes any confirm that the host has yet to read.
    pub fn cut(&mut self, scene: &mut Scene, until: Millis) {
        note!(scene.now(), "{} is cut off until {until}", self.seat.name);
        self.lose_confirms(scene);
        self.close(scene);
        self.connect_at = until;
    }

    /// The master's entry is gone from the configuration.
    pub fn unseat(&mut self, scene: &mut Scene) {
        self.lose_confirms(scene);
        self.abandon_request(scene);
        self.operator = None;
    }

    /// The host has closed the link. That excuses no repeat, since a stop must wait for a prompt
    /// confirm.
    pub fn close(&mut self, scene: &mut Scene) {
        for confirm in self.confirms.drain(..) {
            scene.model.confirm(self.id, confirm.events);
        }
        self.abandon_request(scene);
        self.wire = None;
        self.request_went_on_this_wire = false;
        if let Some(operator) = &mut self.operator {
            operator.release_host();
        }
    }

    fn lose_confirms(&mut self, scene: &mut Scene) {
        for confirm in self.confirms.drain(..) {
            scene.model.lose_confirm(self.id, confirm.events);
        }
        scene.model.doubt_confirms(self.id, scene.now());
    }

    fn abandon_request(&mut self, scene: &mut Scene) {
        let awaited = self.awaited.take();
        if awaited.is_some_and(|awaited| awaited.task == Task::IntegrityPoll) {
            scene.model.lose_integrity_poll(self.id);
        }
    }

    pub fn step(&mut self, scene: &mut Scene, host: &Host) {
        let now = scene.now();
        self.operator.take_if(|operator| operator.is_done(now));
        let is_seated = scene.model.layout().has_seat(self.id);
        if self.wire.is_none() && is_seated && self.connect_at <= now {
            self.wire = host.connect(self.seat.channel);
        }
        let Some(wire) = &mut self.wire else { return };
        wire.fill();
        let closed = wire.closed;
        while let Some(message) = self
            .wire
            .as_mut()
            .and_then(|wire| take_fragment(&mut wire.input))
        {
            if is_seated && message.destination == self.seat.address {
                self.handle_fragment(scene, &message.octets);
            }
        }
        if closed {
            assert!(
                !host.is_running(),
                "the host dropped the connection of {}",
                self.seat.name
            );
            self.close(scene);
            return;
        }

        while let Some(confirm) = self.confirms.pop_front_if(|confirm| confirm.due <= now) {
            note!(now, "{} confirms {:02X}", self.seat.name, confirm.control);
            self.write(self.seat.address, &[confirm.control, CONFIRM]);
            scene.model.confirm(self.id, confirm.events);
        }
        if self
            .awaited
            .as_ref()
            .is_some_and(|awaited| awaited.deadline <= now)
        {
            self.abandon_request(scene);
        }
        if let Some(operator) = &mut self.operator
            && !host.is_running()
        {
            operator.release_host();
        }
        if is_seated && self.confirms.is_empty() && self.awaited.is_none() {
            if self.operator.is_some() {
                self.serve_operator(scene)
            } else {
                self.start_task(scene)
            }
        }
    }

    fn write(&mut self, source: u16, fragment: &[u8]) {
        let frame = framed(
            FROM_MASTER,
            STATIONS[self.seat.station].address,
            source,
            fragment,
        );
        self.wire.as_mut().unwrap().write(&frame);
    }

    fn sequence(&self) -> u8 {
        self.request[0] & SEQUENCE
    }

    fn compose(&mut self, function: u8, objects: &[u8]) {
        self.request = [
            &[FIRST | FINAL | next_sequence(self.sequence()), function],
            objects,
        ]
        .concat();
        self.request_went_on_this_wire = false;
    }

    fn send(&mut self, scene: &Scene) {
        note!(scene.now(), "{} asks {:02X?}", self.seat.name, self.request);
        self.write(self.seat.address, &self.request.clone());
        self.request_went_on_this_wire = true;
    }

    fn start_task(&mut self, scene: &mut Scene) {
        let now = scene.now();
        if self.tasks.is_empty() && self.next_poll <= now {
            self.next_poll = now + scene.rng.u64(300..1800);
            self.tasks.push_back(scene.pick(&[
                Task::EventPoll,
                Task::IntegrityPoll,
                Task::IntegrityPoll,
            ]));
            if !scene.model.has_set_clock(self.id) {
                self.tasks.push_back(Task::SetClock);
            }
        }
        let Some(task) = self.tasks.pop_front() else {
            return;
        };
        match task {
            Task::ClearRestart => self.compose(WRITE, &CLEAR_RESTART),
            Task::Subscribe => self.compose(ENABLE_UNSOLICITED, &EVENT_CLASSES),
            Task::SetClock => self.compose(
                WRITE,
                &[&[50, 1, 0x07, 1], &(MASTER_EPOCH + now).to_le_bytes()[..6]].concat(),
            ),
            Task::EventPoll => self.compose(READ, &EVENT_CLASSES),
            Task::IntegrityPoll => self.compose(READ, &[&EVENT_CLASSES[..], &CLASS_0].concat()),
        }
        self.send(scene);
        self.awaited = Some(Awaited {
            task,
            asked: now,
            sequence: self.sequence(),
            deadline: now + RESPONSE_TIMEOUT,
        });
    }

    fn serve_operator(&mut self, scene: &mut Scene) {
        let order = self.operator.as_mut().unwrap().poll_order(scene);
        match order {
            None => return,
            Some(Order::Send { function, objects }) => self.compose(function, &objects),
            Some(Order::Retry) => {
                if self.seat.any {
                    self.poll_from_second_address(scene);
                }
                let fault = scene.draw(&[(Fault::RetryOnNewConnection, 2)]);
                if fault.is_some() {
                    self.cut(scene, scene.now());
                    return;
                }
            }
        }
        let first = !self.request_went_on_this_wire;
        self.send(scene);
        self.operator.as_mut().unwrap().handle_sent(scene, first);
    }

    /// The response goes to that other address, so this master never sees it.
    fn poll_from_second_address(&mut self, scene: &mut Scene) {
        let fault = scene.draw(&[(Fault::PollFromSecondAddress, 2)]);
        if fault.is_some() {
            note!(
                scene.now(),
                "{} is joined by a poll from a second address",
                self.seat.name
            );
            self.write(self.seat.address + 1, &READ_ANALOGS);
        }
    }

    fn handle_fragment(&mut self, scene: &mut Scene, fragment: &[u8]) {
        let control = fragment[0];
        let indications = u16::from_le_bytes([fragment[2], fragment[3]]);
        let objects = &fragment[4..];
        let lost = scene.draw(&[(Fault::LostResponse, 10)]).is_some();
        let verb = if lost { "misses" } else { "gets" };
        note!(
            scene.now(),
            "{} {verb} {control:02X}, indications {indications:04X}",
            self.seat.name
        );
        if !lost {
            self.handle_indications(scene, indications);
        }

        if control & UNSOLICITED != 0 {
            if !lost {
                self.take_events(scene, control, &samples(objects));
            }
        } else if self.awaited.is_some() {
            if !lost {
                self.handle_response(scene, control, objects);
            }
        } else if control & SEQUENCE == self.sequence()
            && matches!(
                self.request.get(1),
                Some(&(SELECT | OPERATE | DIRECT_OPERATE))
            )
            && let Some(operator) = &mut self.operator
        {
            operator.handle_answer(scene, objects, lost);
        }
    }

    fn handle_indications(&mut self, scene: &mut Scene, indications: u16) {
        if indications & OVERFLOWED != 0 {
            scene.model.see_overflow(self.id);
        }
        if indications & RESTARTED != 0 && !self.tasks.contains(&Task::ClearRestart) {
            self.tasks.push_back(Task::ClearRestart);
            if self.subscribes {
                self.tasks.push_back(Task::Subscribe);
            }
        }
    }

    fn handle_response(&mut self, scene: &mut Scene, control: u8, objects: &[u8]) {
        let Some(mut awaited) = self
            .awaited
            .take_if(|awaited| awaited.sequence == control & SEQUENCE)
        else {
            return;
        };
        let samples = samples(objects);
        self.take_events(scene, control, &samples);
        for sample in samples.iter().filter(|sample| sample.time.is_none()) {
            scene.model.show(self.id, awaited.asked, sample);
        }
        if awaited.task == Task::SetClock {
            scene.model.set_clock(self.id, awaited.asked);
        }
        if control & FINAL == 0 {
            awaited.sequence = next_sequence(awaited.sequence);
            awaited.deadline = scene.now() + RESPONSE_TIMEOUT;
            // The next request must not share a number with a fragment of this response.
            self.request[0] = awaited.sequence;
            self.awaited = Some(awaited);
        }
    }

    fn take_events(&mut self, scene: &mut Scene, control: u8, samples: &[Sample]) {
        if !samples.is_empty() {
            note!(scene.now(), "{} reads {samples:?}", self.seat.name);
        }
        let events: Vec<Sample> = samples
            .iter()
            .filter(|sample| sample.time.is_some())
            .copied()
            .collect();
        for event in &events {
            scene.model.deliver(self.id, event);
        }
        if control & WANTS_CONFIRM == 0 {
            assert!(
                events.is_empty(),
                "events came with no request for a confirm"
            );
            return;
        }
        let delay = match scene.draw(&[(Fault::LostConfirm, 8), (Fault::SlowConfirm, 2)]) {
            Some(Fault::LostConfirm) => {
                note!(scene.now(), "{} loses its confirm", self.seat.name);
                scene.model.lose_confirm(self.id, events);
                return;
            }
            Some(_) => scene.rng.u64(..SLOWEST_CONFIRM),
            None => 0,
        };
        let control = FIRST | FINAL | control & (UNSOLICITED | SEQUENCE);
        self.confirms.push_back(PendingConfirm {
            due: scene.now() + delay,
            control,
            events,
        });
    }
}
