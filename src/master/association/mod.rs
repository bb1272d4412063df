//! A master's conversation with one device.

mod polls;
mod responses;
mod standing;
mod values;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::standing::Standing;
pub(super) use self::values::EventMemory;
use self::values::{Held, Intake};
use super::agenda::Agenda;
use super::backlog::Backlog;
use super::orders::{Order, QueuedOrder};
use super::progress::Progress;
use super::tasks::{Purpose, Task};
use super::{Options, Read, Report, Station};
use crate::clearance::{Clearance, Fate};
use crate::protocol::app::{AppControl, Function, Measurement, Sequence, Status};
use crate::protocol::link::{ConfirmMode, Endpoint, LinkOptions, MAX_FRAME};
use crate::protocol::time::Now;

/// Some devices can be set to send more than the usual 2048 octets.
const MAX_FRAGMENT: usize = 8192;

enum Asked {
    Task(Task),
    Order(Order),
    /// The select of an operate, sent again because the device has had other requests since.
    Reselect(QueuedOrder<Station>),
}

enum ExchangeStage {
    Awaiting {
        due: Instant,
    },
    /// A fragment's events are with the owner, and the device awaits its confirm.
    Holding(Held),
}

/// A request and its response.
struct Exchange {
    asked: Asked,
    stage: ExchangeStage,
    /// That of the fragment that is awaited or held.
    sequence: Sequence,
    started: Instant,
    /// When the request, or the confirm of the latest fragment, was sent.
    sent: Now,
    /// The device has sent something since.
    is_heard: bool,
    progress: Progress,
    /// The response is an error indication, and nothing else.
    is_refused: bool,
    /// The number of its first fragment with events.
    first_events: Option<u64>,
    /// The events of that fragment, as far as they could be read.
    front: Option<Vec<Measurement>>,
}

/// A device clears its overflow bit once a confirm has made room. If the bit is still set after
/// that, and its buffer has filled again, it has lost more.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Relief {
    #[default]
    None,
    /// Some of its events have been confirmed.
    Partial,
    /// All of them have.
    Drained,
    /// It has shown the bit with no events at all, so the bit tells of nothing new until it has
    /// been clear.
    Stuck,
}

/// One device of a [`super::Line`], which decides when it may speak.
///
/// Call `start_task` or `start_order` only while no device of the line is busy. Its frames leave
/// through `link`, and what its owner must know through `reports`.
pub(super) struct Association {
    pub options: Options,
    pub link: Endpoint,
    pub reports: VecDeque<Report>,
    /// How long it is left alone after a failure.
    pub rest: Duration,
    /// It is no longer wanted, and only finishes what it has begun.
    pub is_retired: bool,
    agenda: Agenda,
    /// That of the next request.
    sequence: Sequence,
    exchange: Option<Exchange>,
    intake: Intake,
    backlog: Backlog,
    /// The select that the device has accepted, and until when polls wait for its operate.
    selected: Option<(Order, Instant)>,
    standing: Standing,
}

impl Association {
    pub fn new(options: Options, now: Now) -> Self {
        Self {
            link: new_link(&options),
            reports: VecDeque::new(),
            rest: Duration::ZERO,
            is_retired: false,
            agenda: Agenda::new(options.clone(), now.mono),
            options,
            sequence: Sequence::default(),
            exchange: None,
            intake: Intake::default(),
            backlog: Backlog::default(),
            selected: None,
            standing: Standing::default(),
        }
    }

    /// Takes new settings for the same device, and starts it up afresh.
    pub fn set_options(&mut self, now: Now, options: Options) {
        self.link.set_options(link_options(&options));
        self.agenda = Agenda::new(options.clone(), now.mono);
        self.options = options;
    }

    /// What it knows of the events that the device may send again, if anything.
    pub fn into_memory(self) -> Option<EventMemory> {
        self.intake.into_memory()
    }

    pub fn recall(&mut self, memory: EventMemory) {
        self.intake = Intake::from_memory(memory);
    }

    pub fn is_busy(&self) -> bool {
        self.exchange.is_some() || self.link.is_sending()
    }

    /// Nothing is under way, not even the confirm of an unsolicited response.
    pub fn is_idle(&self) -> bool {
        !self.is_busy() && !self.intake.holds_unsolicited() && !self.link.has_output()
    }

    pub fn poll_integrity(&mut self) {
        self.agenda.poll_integrity();
    }

    pub fn poll_now(&mut self, now: Now) {
        self.agenda.poll_everything(now.mono);
        self.standing.rests_until = None;
    }

    pub fn read_once(&mut self, read: Read) {
        self.agenda.extra = Some(read);
    }

    pub fn handle_deselect(&mut self, owner: u64) {
        self.selected.take_if(|(select, _)| select.owner == owner);
        // A select that the device has yet to answer must not hold back the polls either.
        if let Some(exchange) = &mut self.exchange
            && let Asked::Order(order) = &mut exchange.asked
            && order.owner == owner
        {
            order.hold = Duration::ZERO;
        }
    }

    pub fn handle_timeout(&mut self, now: Now) {
        if self.response_deadline().is_some_and(|due| due <= now.mono) {
            self.handle_silence(now);
        }
    }

    pub fn response_deadline(&self) -> Option<Instant> {
        let link = self
            .link
            .waiting_since()
            .map(|sent| sent + self.options.timeout);
        self.awaits_until().or(link)
    }

    fn awaits_until(&self) -> Option<Instant> {
        match self.exchange.as_ref()?.stage {
            ExchangeStage::Awaiting { due } => Some(due),
            ExchangeStage::Holding(_) => None,
        }
    }

    /// When it next has something to ask.
    pub fn task_deadline(&self, now: Instant) -> Option<Instant> {
        self.next_task(now).map(|(_, due)| due)
    }

    /// Sends the next task's request if one is due.
    pub fn start_task(&mut self, now: Now) {
        let Some((task, _)) = self.next_task(now.mono).filter(|(_, due)| *due <= now.mono) else {
            return;
        };
        self.agenda.mark_started(now.mono, task);
        if let Task::Poll(Purpose::Integrity, _) = task {
            self.reports.push_back(Report::IntegrityBegun);
        }
        let (function, body) = task.request(now.wall);
        self.ask(now, function, &body, Asked::Task(task));
    }

    /// Resets the link if the next request needs that. The device is then busy until it answers.
    pub fn prepare_link(&mut self, now: Now) {
        if self.options.resets_link || self.options.link_confirm == ConfirmMode::Always {
            self.link.ensure_reset(now.mono);
        }
    }

    pub fn start_order(&mut self, now: Now, waiting: QueuedOrder<Station>) {
        let order = &waiting.order;
        let is_selected = |(select, _): &(Order, Instant)| {
            select.owner == order.owner && select.controls == order.controls
        };
        // A device holds one select, and drops it at any other request.
        if order.function == Function::OPERATE && !self.selected.as_ref().is_some_and(is_selected) {
            tracing::debug!("selecting again, since the device has had other requests");
            self.ask(
                now,
                Function::SELECT,
                &order.body(),
                Asked::Reselect(waiting),
            );
        } else {
            self.send_order(now, waiting.order);
        }
    }

    fn next_task(&self, now: Instant) -> Option<(Task, Instant)> {
        // A device that awaits the confirm of an unsolicited response would defer a read.
        if self.is_retired || self.intake.holds_unsolicited() {
            return None;
        }
        let (task, due) = self.agenda.next(now)?;
        let waits = [
            self.standing.rests_until,
            self.selected.as_ref().map(|(_, until)| *until),
        ];
        Some((task, waits.into_iter().flatten().fold(due, Instant::max)))
    }

    fn send_order(&mut self, now: Now, order: Order) {
        // The controls of one request go together, or not at all.
        let fates: Vec<_> = order.clearances.iter().map(Clearance::try_use).collect();
        if fates.contains(&Fate::Withdrawn) {
            self.refuse(&order, Status::CANCELLED);
        } else if order.function.is_no_ack() {
            self.send(now, order.function, &order.body());
            self.reports
                .push_back(Report::Controls(order.id, Vec::new()));
        } else {
            self.ask(now, order.function, &order.body(), Asked::Order(order));
        }
    }

    fn refuse(&mut self, order: &Order, status: Status) {
        self.reports
            .push_back(Report::Controls(order.id, order.all(status)));
    }

    fn ask(&mut self, now: Now, function: Function, body: &[u8], asked: Asked) {
        debug_assert!(
            self.exchange.is_none(),
            "one request is outstanding at a time"
        );
        let sequence = self.send(now, function, body);
        self.exchange = Some(Exchange {
            asked,
            stage: ExchangeStage::Awaiting {
                due: now.mono + self.options.timeout,
            },
            sequence,
            started: now.mono,
            sent: now,
            is_heard: false,
            progress: Progress::default(),
            is_refused: false,
            first_events: None,
            front: None,
        });
    }

    fn send(&mut self, now: Now, function: Function, body: &[u8]) -> Sequence {
        let sequence = self.sequence;
        tracing::debug!(station = self.options.outstation.0, %function, sequence = sequence.value(), "request");
        self.sequence = sequence.next();
        self.selected = None;
        self.standing.stray = None;
        let header = [AppControl::single(sequence).octet(), function.0];
        self.transmit(now, &[&header, body].concat());
        sequence
    }

    fn confirm(&mut self, now: Now, of: AppControl) {
        if of.confirm {
            let control = AppControl {
                unsolicited: of.unsolicited,
                ..AppControl::single(of.sequence)
            };
            self.transmit(now, &[control.octet(), Function::CONFIRM.0]);
            self.intake.note_confirm(of);
        }
    }

    fn transmit(&mut self, now: Now, fragment: &[u8]) {
        self.prepare_link(now);
        // A fragment that the link has no room for is as good as lost on the wire.
        let _ = self.link.send(now.mono, fragment);
    }
}

fn new_link(options: &Options) -> Endpoint {
    Endpoint::new(link_options(options), options.master, options.outstation)
}

fn link_options(options: &Options) -> LinkOptions {
    LinkOptions {
        is_master: true,
        confirm: options.link_confirm,
        // Requests are tried again whole, and a control is not.
        retries: 0,
        max_frame: MAX_FRAME,
        max_fragment: MAX_FRAGMENT,
        reset_user: true,
    }
}
