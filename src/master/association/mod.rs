//! A master's conversation with one device.

mod responses;
mod values;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::values::{Held, Intake};
use super::orders::{Order, QueuedOrder};
use super::tasks::{Agenda, Task};
use super::{Failure, Options, Report, Station};
use crate::clearance::{Clearance, Fate};
use crate::protocol::app::{AppControl, Function, Iin, Sequence, Status};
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
    fragments: usize,
    /// The number of its first fragment with events.
    first_events: Option<u64>,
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

/// What is known of the device's health.
#[derive(Default)]
struct Standing {
    /// It has stopped answering. One that has hung might act on a control long afterwards, so it is
    /// sent none.
    is_down: bool,
    /// It is not polled before this.
    rests_until: Option<Instant>,
    /// Its latest poll was given up for a neighbour's control.
    was_cut_short: bool,
    /// The indications that it last showed, as far as they matter here.
    shown: Iin,
    /// What has happened since it last showed the overflow bit.
    relief: Relief,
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
    /// The select that the device has accepted, and until when polls wait for its operate.
    selected: Option<(Order, Instant)>,
    standing: Standing,
}

impl Association {
    pub fn new(options: Options, now: Now) -> Self {
        Self {
            options,
            link: new_link(options),
            reports: VecDeque::new(),
            rest: Duration::ZERO,
            is_retired: false,
            agenda: Agenda::new(options, now.mono),
            sequence: Sequence::default(),
            exchange: None,
            intake: Intake::default(),
            selected: None,
            standing: Standing::default(),
        }
    }

    /// Takes new settings for the same device, and starts it up afresh.
    pub fn set_options(&mut self, now: Now, options: Options) {
        self.options = options;
        self.agenda = Agenda::new(options, now.mono);
    }

    pub fn is_busy(&self) -> bool {
        self.exchange.is_some()
    }

    /// Nothing is under way, not even the confirm of an unsolicited response.
    pub fn is_idle(&self) -> bool {
        self.exchange.is_none() && !self.intake.holds_unsolicited() && !self.link.has_output()
    }

    pub fn is_down(&self) -> bool {
        self.standing.is_down
    }

    pub fn poll_integrity(&mut self, now: Now) {
        self.agenda.again(Task::Integrity, now.mono);
    }

    /// The wire is open again, and the device is tried at once.
    pub fn handle_opened(&mut self, now: Now) {
        self.link = new_link(self.options);
        self.agenda = Agenda::new(self.options, now.mono);
        self.standing.rests_until = None;
    }

    /// The wire has closed. The owner knows why, so there is no report of the failure.
    pub fn handle_closed(&mut self, now: Now) {
        self.give_up(now);
        self.intake.abandon_unsolicited();
        self.link = new_link(self.options);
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
            self.fail(now, Failure::Timeout);
        }
    }

    pub fn response_deadline(&self) -> Option<Instant> {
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
        if task == Task::Integrity {
            self.reports.push_back(Report::IntegrityBegun);
        }
        let (function, body) = task.request(self.options.duty, now.wall);
        self.ask(now, function, &body, Asked::Task(task));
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

    /// Its poll has had no answer at all, so another request would disturb nothing that is known.
    pub fn is_silent(&self) -> bool {
        matches!(
            self.exchange,
            Some(Exchange {
                asked: Asked::Task(_),
                is_heard: false,
                ..
            })
        )
    }

    /// Gives up a silent poll for the sake of a neighbour's control.
    pub fn cut_short(&mut self, now: Now) {
        // A device is not taken for dead before its time is up. But a stream of controls must not
        // hide its death.
        if self.standing.is_down || self.standing.was_cut_short {
            self.fail(now, Failure::Timeout);
        } else if let Some(Exchange {
            asked: Asked::Task(task),
            ..
        }) = self.exchange.take()
        {
            tracing::debug!(
                station = self.options.outstation.0,
                "gave up a poll for a neighbour's control"
            );
            self.standing.was_cut_short = true;
            self.agenda.again(task, now.mono);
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
            fragments: 0,
            first_events: None,
        });
    }

    fn send(&mut self, now: Now, function: Function, body: &[u8]) -> Sequence {
        let sequence = self.sequence;
        tracing::debug!(station = self.options.outstation.0, %function, sequence = sequence.value(), "request");
        self.sequence = sequence.next();
        self.selected = None;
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
        // Unconfirmed data is never queued, so it is never refused.
        let _ = self.link.send(now.mono, fragment);
    }

    fn fail(&mut self, now: Now, failure: Failure) {
        self.give_up(now);
        self.reports.push_back(Report::Failed(failure));
    }

    /// Gives the device up for now. It gets the start-up sequence again after its rest.
    /// An unsolicited response that waits for the disk is still confirmed, so that a stop leaves
    /// nothing to repeat.
    fn give_up(&mut self, now: Now) {
        match self.exchange.take().map(|exchange| exchange.asked) {
            Some(Asked::Order(order)) => self.refuse(&order, Status::TIMEOUT),
            // The operate itself was never sent.
            Some(Asked::Reselect(waiting)) => self.refuse(&waiting.order, Status::DOWNSTREAM_FAIL),
            Some(Asked::Task(_)) | None => {}
        }
        self.intake.forget_last_fragments();
        self.agenda = Agenda::new(self.options, now.mono);
        self.selected = None;
        self.standing = Standing {
            is_down: true,
            rests_until: Some(now.mono + self.rest),
            ..Standing::default()
        };
    }
}

fn new_link(options: Options) -> Endpoint {
    let link = LinkOptions {
        is_master: true,
        confirm: ConfirmMode::Never,
        retries: 0,
        max_frame: MAX_FRAME,
        max_fragment: MAX_FRAGMENT,
        reset_user: true,
    };
    Endpoint::new(link, options.master, options.outstation)
}
