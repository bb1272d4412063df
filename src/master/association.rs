//! A master's conversation with one device.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::controls::Order;
use super::tasks::{Agenda, Task};
use super::{Duty, Failure, Options, Report};
use crate::protocol::app::{AppControl, Fragment, Function, Iin, Measurement, Role, Sequence, Status, measurements};
use crate::protocol::drop_reason::DropReason;
use crate::protocol::link::{ConfirmMode, Endpoint, Frame, LinkOptions, MAX_FRAME};
use crate::protocol::time::{Now, earliest};

/// Some devices can be set to send more than the usual 2048 octets.
const MAX_FRAGMENT: usize = 8192;
/// Fragments in one response, so that a device cannot hold its line for ever.
const MAX_FRAGMENTS: usize = 10_000;
const MAX_ORDERS: usize = 64;

enum Asked {
    Task(Task),
    Order(u64, Order),
}

struct Exchange {
    asked: Asked,
    sequence: Sequence,
    started: Instant,
    /// When the request, or the confirm of the latest fragment, was sent.
    sent: Now,
    due: Instant,
    fragments: usize,
    had_events: bool,
}

/// A fragment whose values are with the owner.
struct Holding {
    control: AppControl,
    iin: Iin,
    /// An unsolicited fragment, to know its repeats by.
    bytes: Vec<u8>,
}

pub(super) struct Association {
    pub options: Options,
    pub link: Endpoint,
    pub reports: VecDeque<Report>,
    agenda: Agenda,
    sequence: Sequence,
    exchange: Option<Exchange>,
    holding: Option<Holding>,
    last_unsolicited: Vec<u8>,
    orders: VecDeque<(u64, Order)>,
    /// The select that the device has accepted, and until when polls wait for its operate.
    selected: Option<(Order, Instant)>,
    /// The device has stopped answering, and is left alone until then.
    resting: Option<Instant>,
    /// How long it is left alone.
    rest: Duration,
}

impl Association {
    pub fn new(options: Options, now: Now, rest: Duration) -> Self {
        let link = LinkOptions {
            is_master: true,
            confirm: ConfirmMode::Never,
            retries: 0,
            max_frame: MAX_FRAME,
            max_fragment: MAX_FRAGMENT,
            reset_user: true,
        };
        Self {
            options,
            link: Endpoint::new(link, options.master, options.outstation),
            reports: VecDeque::new(),
            agenda: Agenda::new(options, now.mono),
            sequence: Sequence::default(),
            exchange: None,
            holding: None,
            last_unsolicited: Vec::new(),
            orders: VecDeque::new(),
            selected: None,
            resting: None,
            rest,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.exchange.is_some()
    }

    pub fn is_down(&self) -> bool {
        self.resting.is_some()
    }

    pub fn has_orders(&self) -> bool {
        !self.orders.is_empty()
    }

    pub fn handle_order(&mut self, number: u64, order: Order) {
        // A device that has hung might act on the request long afterwards, so it is not sent one.
        let refusal = match self.resting {
            Some(_) => Status::DOWNSTREAM_FAIL,
            None if self.orders.len() == MAX_ORDERS => Status::PROCESSING_LIMITED,
            None => return self.orders.push_back((number, order)),
        };
        self.reports.push_back(Report::Controls(number, order.all(refusal)));
    }

    pub fn handle_frame(&mut self, now: Now, frame: &Frame) -> Result<(), DropReason> {
        let Some(bytes) = self.link.handle_frame(now.mono, frame)? else {
            // A long response is still arriving.
            if let Some(exchange) = self.exchange.as_mut().filter(|_| !frame.payload.is_empty()) {
                exchange.due = (now.mono + self.options.timeout).min(exchange.sent.mono + 32 * self.options.timeout);
            }
            return Ok(());
        };
        let response = Fragment::parse(&bytes).ok_or(DropReason::BadFragment)?;
        match (response.function, response.control.unsolicited) {
            (Function::UNSOLICITED_RESPONSE, true) => self.handle_unsolicited(now, &response, &bytes),
            (Function::RESPONSE, false) => self.handle_response(now, &response),
            _ => Err(DropReason::BadFragment),
        }
    }

    /// The owner has the values of the latest report safe, or cannot take them.
    pub fn handle_held(&mut self, now: Now, held: bool) {
        let Some(Holding { control, iin, bytes }) = self.holding.take() else { return };
        if !held {
            return self.fail(now, Failure::NotHeld);
        }
        self.confirm(now, control);
        if control.unsolicited {
            self.last_unsolicited = bytes;
        } else if let Some(exchange) = self.exchange.as_mut().filter(|_| !control.last) {
            (exchange.sequence, exchange.sent, exchange.due) =
                (control.sequence.next(), now, now.mono + self.options.timeout);
        } else if let Some(Exchange { asked: Asked::Task(task), had_events, started, .. }) = self.exchange.take() {
            let integrity = task == Task::Integrity;
            if !iin.classes().is_empty() && (integrity || had_events) {
                self.agenda.poll_events_now(now.mono);
            }
            self.resting.take_if(|_| integrity);
            self.reports.push_back(Report::Polled { integrity, iin, took: now.mono - started });
        }
    }

    pub fn handle_timeout(&mut self, now: Now) {
        if self.holding.is_none() && self.exchange.as_ref().is_some_and(|exchange| exchange.due <= now.mono) {
            self.fail(now, Failure::Timeout);
        }
        while let Some((number, late)) = self.orders.pop_front_if(|(_, order)| order.send_by <= now.mono) {
            self.reports.push_back(Report::Controls(number, late.all(Status::TIMEOUT)));
        }
    }

    /// The next deadline of its own; `free` if the line could carry a new request.
    pub fn deadline(&self, now: Instant, free: bool) -> Option<Instant> {
        let response = self.exchange.as_ref().map(|exchange| exchange.due);
        let task = self.next_task(now).filter(|_| free).map(|(_, due)| due);
        earliest([response, task, self.orders.front().map(|(_, order)| order.send_by)])
    }

    /// Sends the next request if one is due, and says whether the line is now taken.
    pub fn start(&mut self, now: Now) -> bool {
        while let Some((number, order)) = self.orders.pop_front() {
            let matches =
                |(select, _): &mut (Order, Instant)| select.owner == order.owner && select.controls == order.controls;
            if order.function == Function::OPERATE && self.selected.take_if(matches).is_none() {
                self.reports.push_back(Report::Controls(number, order.all(Status::NO_SELECT)));
            } else if order.function.is_no_ack() {
                self.send(now, order.function, &order.body());
                self.reports.push_back(Report::Controls(number, Vec::new()));
            } else {
                self.ask(now, order.function, &order.body(), Asked::Order(number, order));
                return true;
            }
        }
        let Some((task, _)) = self.next_task(now.mono).filter(|(_, due)| *due <= now.mono) else { return false };
        self.agenda.mark_started(now.mono, task);
        let (function, body) = task.request(self.options.duty, now.wall);
        self.ask(now, function, &body, Asked::Task(task));
        true
    }

    fn next_task(&self, now: Instant) -> Option<(Task, Instant)> {
        let (task, due) = self.agenda.next(now)?;
        let waits = [self.resting, self.selected.as_ref().map(|(_, until)| *until)];
        Some((task, waits.into_iter().flatten().fold(due, Instant::max)))
    }

    fn ask(&mut self, now: Now, function: Function, body: &[u8], asked: Asked) {
        let (sequence, due) = (self.send(now, function, body), now.mono + self.options.timeout);
        self.exchange =
            Some(Exchange { asked, sequence, started: now.mono, sent: now, due, fragments: 0, had_events: false });
    }

    fn send(&mut self, now: Now, function: Function, body: &[u8]) -> Sequence {
        let sequence = self.sequence;
        (self.sequence, self.selected) = (sequence.next(), None);
        self.transmit(now, &[&[AppControl::single(sequence).octet(), function.0], body].concat());
        sequence
    }

    fn confirm(&mut self, now: Now, of: AppControl) {
        if of.confirm {
            let control = AppControl { unsolicited: of.unsolicited, ..AppControl::single(of.sequence) };
            self.transmit(now, &[control.octet(), Function::CONFIRM.0]);
        }
    }

    fn transmit(&mut self, now: Now, fragment: &[u8]) {
        // Unconfirmed data is never queued, so it is never refused.
        let _ = self.link.send(now.mono, fragment);
    }

    fn handle_unsolicited(&mut self, now: Now, response: &Fragment<'_>, bytes: &[u8]) -> Result<(), DropReason> {
        if matches!(self.options.duty, Duty::Look | Duty::Operate) {
            return Ok(());
        }
        if self.last_unsolicited == bytes && !response.objects.is_empty() {
            self.confirm(now, response.control);
            return Ok(());
        }
        let values = measurements(response).map_err(|_| DropReason::BadFragment)?;
        self.agenda.handle_iin(now.mono, response.iin, false);
        self.hold(response, values, bytes.to_vec());
        Ok(())
    }

    fn handle_response(&mut self, now: Now, response: &Fragment<'_>) -> Result<(), DropReason> {
        let control = response.control;
        let expected = |exchange: &mut Exchange| {
            exchange.sequence == control.sequence
                && control.first == (exchange.fragments == 0)
                && exchange.fragments < MAX_FRAGMENTS
        };
        let mut exchange = self.exchange.take_if(expected).ok_or(DropReason::UnexpectedReply)?;
        self.agenda.handle_iin(now.mono, response.iin, matches!(exchange.asked, Asked::Task(Task::Integrity)));
        match exchange.asked {
            Asked::Task(task @ (Task::Integrity | Task::Events)) => {
                let refused = response.iin.intersects(Iin::REQUEST_ERRORS) && response.objects.is_empty();
                match measurements(response) {
                    Err(error) => self.fail(now, Failure::Malformed(error)),
                    Ok(_) if refused && task == Task::Integrity => self.fail(now, Failure::Refused(response.iin)),
                    Ok(values) => {
                        exchange.fragments += 1;
                        exchange.had_events |= values.iter().any(Measurement::is_event);
                        self.exchange = Some(exchange);
                        self.hold(response, values, Vec::new());
                    }
                }
                return Ok(());
            }
            Asked::Task(Task::Greet) => self.reports.push_back(Report::Greeted),
            Asked::Task(_) if response.iin.intersects(Iin::REQUEST_ERRORS) => {}
            Asked::Task(Task::MeasureDelay) => {
                let round_trip = (now.mono - exchange.sent.mono).as_millis() as i64;
                self.agenda.time =
                    Some(Task::WriteTime { delay: (round_trip - processing_delay(response)).max(0) / 2 });
            }
            Asked::Task(Task::RecordTime) => self.agenda.time = Some(Task::WriteRecordedTime(exchange.sent.wall)),
            Asked::Task(_) => {}
            Asked::Order(number, order) => {
                let statuses = order.statuses(response);
                if order.function == Function::SELECT && statuses.iter().all(|&status| status == Status::SUCCESS) {
                    let until = now.mono + order.hold;
                    self.selected = Some((order, until));
                }
                self.reports.push_back(Report::Controls(number, statuses));
            }
        }
        self.confirm(now, control);
        Ok(())
    }

    fn hold(&mut self, response: &Fragment<'_>, values: Vec<Measurement>, bytes: Vec<u8>) {
        self.holding = Some(Holding { control: response.control, iin: response.iin, bytes });
        self.reports.push_back(Report::Values(values));
    }

    /// Gives the device up for now. It gets the start-up sequence again after its rest.
    fn fail(&mut self, now: Now, failure: Failure) {
        if let Some(Exchange { asked: Asked::Order(number, order), .. }) = self.exchange.take() {
            self.reports.push_back(Report::Controls(number, order.all(Status::TIMEOUT)));
        }
        let unsent =
            self.orders.drain(..).map(|(number, order)| Report::Controls(number, order.all(Status::DOWNSTREAM_FAIL)));
        self.reports.extend(unsent);
        self.reports.push_back(Report::Failed(failure));
        (self.agenda, self.selected) = (Agenda::new(self.options, now.mono), None);
        self.resting = Some(now.mono + self.rest);
    }
}

/// The milliseconds in a response's time delay object.
fn processing_delay(response: &Fragment<'_>) -> i64 {
    let mut objects = response.headers().map_while(Result::ok).flat_map(|header| header.objects());
    let delay = objects.find(|object| object.variation.role == Role::Delay);
    delay.map_or(0, |object| object.number() as i64 * if object.variation.number == 1 { 1000 } else { 1 })
}
