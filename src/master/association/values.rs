//! Takes a device's values, and confirms its events only once the owner has them safe.

use std::time::{Duration, Instant};

use super::{Asked, Association, Exchange, ExchangeStage, Relief};
use crate::master::passed::Passed;
use crate::master::tasks::{Purpose, Task};
use crate::master::{Duty, Failure, FragmentValues, Hold, Note, Report, Safekeeping};
use crate::protocol::app::{AppControl, Contents, EventLoss, Fragment, Iin, Measurement, Sequence};
use crate::protocol::point::Classes;
use crate::protocol::time::Now;

/// A device may have stopped waiting for a confirm that is later than this.
const LATE_CONFIRM: Duration = Duration::from_secs(1);
/// How soon events that could not be kept are asked for again, and how long that may go on before
/// it is a failure.
const UNKEPT_RETRY: Duration = Duration::from_millis(500);
const UNKEPT_LIMIT: Duration = Duration::from_secs(5);

/// A fragment whose confirm waits for the owner.
pub(super) struct Held {
    pub fragment: u64,
    pub control: AppControl,
    iin: Iin,
    since: Instant,
}

/// The latest solicited fragment, if it asked for a confirm.
struct LastResponse {
    sequence: Sequence,
    objects: Vec<u8>,
    is_confirmed: bool,
}

/// The state of the flow of events from one device.
#[derive(Default)]
pub(super) struct Intake {
    pub passed: Passed,
    /// The number of the latest fragment with events.
    pub fragments: u64,
    /// How many events have been passed on.
    pub events_passed: usize,
    /// With its octets.
    unsolicited: Option<(Held, Vec<u8>)>,
    /// The unsolicited response that was last confirmed, to know its repeats by.
    last_unsolicited: Vec<u8>,
    last_response: Option<LastResponse>,
    /// The owner can keep no events now.
    is_refusing: bool,
    /// Since when events have been on offer that the owner has not had safe.
    pub unkept_since: Option<Instant>,
    /// The latest confirm was left out for being late.
    has_withheld: bool,
}

/// What outlasts a time in which the device is not polled.
pub struct EventMemory {
    passed: Passed,
    fragments: u64,
}

impl Intake {
    /// Another master may read the device meanwhile, so only its time will show an event to be an
    /// old one.
    pub fn into_memory(mut self) -> Option<EventMemory> {
        self.passed.forget_untimed();
        (!self.passed.is_empty()).then_some(EventMemory {
            passed: self.passed,
            fragments: self.fragments,
        })
    }

    pub fn from_memory(memory: EventMemory) -> Self {
        Self {
            passed: memory.passed,
            fragments: memory.fragments,
            ..Self::default()
        }
    }

    pub fn holds_unsolicited(&self) -> bool {
        self.unsolicited.is_some()
    }

    /// What has been passed on is still remembered, since the device will send it again.
    pub fn abandon_unsolicited(&mut self) {
        self.unsolicited = None;
    }

    pub fn forget_last_fragments(&mut self) {
        self.last_unsolicited.clear();
        self.last_response = None;
    }

    pub fn note_response(&mut self, response: &Fragment<'_>) {
        let AppControl {
            confirm, sequence, ..
        } = response.control;
        self.last_response = confirm.then(|| LastResponse {
            sequence,
            objects: response.objects.to_vec(),
            is_confirmed: false,
        });
    }

    pub fn note_confirm(&mut self, of: AppControl) {
        if let Some(last) = &mut self.last_response {
            last.is_confirmed |= !of.unsolicited && of.sequence == last.sequence;
        }
    }

    pub fn handle_restart(&mut self) {
        self.passed.forget_untimed();
    }
}

/// What became of a fragment's values.
pub(super) enum Offer {
    /// Nothing in it needs keeping before the confirm.
    Taken,
    Held(Held),
    /// Its events are left with the device.
    Declined,
}

impl Association {
    /// Events have been passed on that the device, which is answering, will send again.
    pub fn owes_confirm(&self) -> bool {
        !self.standing.is_down && self.intake.passed.has_unconfirmed()
    }

    pub fn set_refusing(&mut self, is_refusing: bool) {
        self.intake.is_refusing = is_refusing;
    }

    /// The owner has the events of a fragment safe, or cannot make them so. A hold that was given
    /// up is ignored.
    pub fn handle_kept(&mut self, now: Now, fragment: u64, safekeeping: Safekeeping) {
        let is_held = |exchange: &mut Exchange| match &exchange.stage {
            ExchangeStage::Holding(held) => held.fragment == fragment,
            ExchangeStage::Awaiting { .. } => false,
        };
        let unsolicited = self
            .intake
            .unsolicited
            .take_if(|(held, _)| held.fragment == fragment);
        if let Some((held, octets)) = unsolicited {
            if self.may_confirm(now, &held, safekeeping) {
                self.intake.last_unsolicited = octets;
                self.confirm(now, held.control);
            } else {
                self.fetch_again(now, None, safekeeping);
            }
            return;
        }
        let exchange = self.exchange.take_if(is_held);
        if let Some(exchange) = exchange
            && let ExchangeStage::Holding(held) = &exchange.stage
            && let Asked::Task(task) = exchange.asked
        {
            let Held { control, iin, .. } = *held;
            if self.may_confirm(now, held, safekeeping) {
                self.continue_poll(now, task, exchange, control, iin);
            } else {
                self.fetch_again(now, Some(task), safekeeping);
            }
        }
    }

    /// Stops waiting for the owner, so that a control can have the line. The device will send the
    /// events again.
    pub fn abandon_hold(&mut self, now: Now) {
        let is_holding =
            |exchange: &mut Exchange| matches!(exchange.stage, ExchangeStage::Holding(_));
        if let Some(Exchange {
            asked: Asked::Task(task),
            ..
        }) = self.exchange.take_if(is_holding)
        {
            tracing::debug!("gave up a confirm that waits for the disk");
            // It has just answered, so a stop must wait for it to be confirmed.
            self.standing.is_down = false;
            self.agenda.again(task, now.mono);
        }
    }

    pub(super) fn handle_unsolicited(&mut self, now: Now, response: &Fragment<'_>, octets: &[u8]) {
        let is_null = response.objects.is_empty();
        // These leave the device's events for its own master.
        let is_visitor = matches!(self.options.duty, Duty::Look | Duty::Operate);
        if is_null {
            self.ask_again_after_null(now);
        } else if is_visitor {
            return;
        }
        // A retry has the very same octets. Either its confirm was lost, or it has yet to be sent.
        if self.intake.last_unsolicited == octets && !is_null {
            self.confirm(now, response.control);
            return;
        }
        if let Some((held, held_octets)) = &mut self.intake.unsolicited
            && held_octets == octets
        {
            held.since = now.mono;
            return;
        }
        let contents = Contents::of(response, true);
        tracing::debug!(
            station = self.options.outstation.0,
            values = contents.values.len(),
            "unsolicited response"
        );
        self.handle_iin(response.iin, false);
        if !self.standing.is_down {
            self.reports.push_back(Report::Indicated(response.iin));
        }
        match self.offer(now, response, contents, None) {
            Offer::Taken => {
                self.intake.last_unsolicited = octets.to_vec();
                self.confirm(now, response.control);
            }
            Offer::Held(held) => self.intake.unsolicited = Some((held, octets.to_vec())),
            Offer::Declined => self.fetch_again(now, None, Safekeeping::Failed),
        }
    }

    /// Some devices drop every request until their null response is confirmed. A master that has no
    /// retries asks once more.
    fn ask_again_after_null(&mut self, now: Now) {
        let is_first = self.intake.last_unsolicited.is_empty();
        if self.options.retries == 0
            && is_first
            && self.is_silent()
            && let Some(Exchange {
                asked: Asked::Task(task),
                ..
            }) = self.exchange.take()
        {
            self.agenda.again(task, now.mono);
        }
    }

    /// A late reply to an earlier process can bear the number of our request, and be taken for its
    /// response. The true one follows it, and the device applies our confirm to that. So its events
    /// must not be dropped with it.
    pub(super) fn rescue_events(&mut self, now: Now, unexpected: &Fragment<'_>) {
        let Some(last) = &mut self.intake.last_response else {
            return;
        };
        if last.sequence != unexpected.control.sequence || last.objects == unexpected.objects {
            return;
        }
        last.objects = unexpected.objects.to_vec();
        // The values that were taken are the stale response's.
        self.agenda.poll_integrity();
        if !last.is_confirmed {
            // With no confirm, the device keeps its events for the next poll.
            self.abandon_hold(now);
            return;
        }
        let mut events = Contents::of(unexpected, false);
        events.values.retain(Measurement::is_event);
        // The confirm clears the device's overflow bit too.
        self.handle_iin(unexpected.iin, false);
        let already_confirmed = Fragment {
            control: AppControl {
                confirm: false,
                ..unexpected.control
            },
            ..*unexpected
        };
        self.offer(now, &already_confirmed, events, None);
    }

    /// Reports a fragment's values, without the events that have been reported before. `poll` is
    /// what asked for it, if anything did.
    pub(super) fn offer(
        &mut self,
        now: Now,
        response: &Fragment<'_>,
        contents: Contents,
        poll: Option<Task>,
    ) -> Offer {
        let Contents {
            mut values,
            unread,
            loss,
            ..
        } = contents;
        // Static values are the newest that a fragment has, wherever the device has put them.
        values.sort_by_key(|value| !value.is_event());
        self.watch_overflow(response.iin, &values);
        let control = response.control;
        let has_events = values.iter().any(Measurement::is_event);
        // Events that ask for no confirm have left the device already, and are taken whatever the
        // owner's state.
        let may_have_events = has_events || loss != EventLoss::None;
        if may_have_events && control.confirm && (self.intake.is_refusing || self.is_retired) {
            return Offer::Declined;
        }
        self.reports
            .extend(unread.into_iter().map(Note::Unread).map(Report::Noted));
        self.report_loss(loss, poll);
        let behind = match poll {
            Some(Task::Poll(_, read)) => self.classes_behind(read, response.iin),
            _ => Classes::NONE,
        };
        let has_events_behind = !behind.is_empty();
        if has_events_behind {
            self.agenda.quirks.mark_behind(behind);
            self.agenda.poll_events(now.mono);
        }
        let mut report = FragmentValues {
            values: Vec::new(),
            hold: None,
            is_unsolicited: control.unsolicited,
            has_events_behind,
        };
        let mut offer = Offer::Taken;
        // The record of a loss must be as safe as events are, before they leave the device.
        if has_events || loss == EventLoss::Unknown {
            self.agenda.quirks.mark_given_events();
            self.intake.fragments += 1;
            let fragment = self.intake.fragments;
            self.intake.passed.sift(fragment, &mut values);
            self.intake.events_passed += values.iter().filter(|value| value.is_event()).count();
            if control.confirm {
                self.intake.unkept_since.get_or_insert(now.mono);
                report.hold = Some(Hold {
                    station: self.options.station(),
                    fragment,
                });
                offer = Offer::Held(Held {
                    fragment,
                    control,
                    iin: response.iin,
                    since: now.mono,
                });
            } else {
                self.intake.passed.confirm(fragment);
            }
        }
        if !values.is_empty() || report.hold.is_some() {
            self.reports
                .push_back(Report::Values(FragmentValues { values, ..report }));
        }
        offer
    }

    fn report_loss(&mut self, loss: EventLoss, poll: Option<Task>) {
        if loss == EventLoss::None {
            return;
        }
        self.reports.push_back(Report::Lost(loss));
        // A point whose event was lost is out of date until its static value is read.
        let reads_statics = matches!(
            poll,
            Some(Task::Poll(Purpose::Integrity | Purpose::Extra, _))
        );
        if loss == EventLoss::Unknown && !reads_statics && !self.backlog.is_stuck() {
            self.agenda.poll_integrity();
        }
    }

    /// Reports an overflow that has followed another with no response between to show the bit
    /// clear.
    fn watch_overflow(&mut self, iin: Iin, values: &[Measurement]) {
        let relief = self.standing.relief;
        if !iin.intersects(Iin::OVERFLOW) || matches!(relief, Relief::None | Relief::Stuck) {
            return;
        }
        if values.iter().any(Measurement::is_event) {
            // A point whose event was lost is out of date until its static value is read.
            if values.iter().all(Measurement::is_event) && !self.backlog.is_stuck() {
                self.agenda.poll_integrity();
            }
            self.standing.relief = Relief::None;
            self.reports.push_back(Report::Overflowed {
                is_new: relief == Relief::Drained,
            });
        } else if iin.classes().is_empty() {
            self.standing.relief = Relief::Stuck;
        }
    }

    /// Whether to confirm a held fragment. If so, its events count as confirmed from now on.
    fn may_confirm(&mut self, now: Now, held: &Held, safekeeping: Safekeeping) -> bool {
        if safekeeping == Safekeeping::Failed {
            return false;
        }
        self.intake.unkept_since = None;
        // A confirm would wait behind the frame that is unacknowledged, and be dropped if that fails.
        if self.link.is_sending() {
            return false;
        }
        // A confirm that the device may ignore leaves it unknown whether the events will come
        // again. With none, they surely will, and are known. The next is sent however late, or a
        // slow disk would let none be confirmed.
        let is_late = now.mono - held.since > LATE_CONFIRM;
        self.intake.has_withheld = is_late && !self.intake.has_withheld && !self.is_retired;
        if self.intake.has_withheld {
            return false;
        }
        self.intake.passed.confirm(held.fragment);
        if self.standing.relief != Relief::Stuck {
            self.standing.relief = if held.iin.classes().is_empty() {
                Relief::Drained
            } else {
                Relief::Partial
            };
        }
        true
    }

    /// Events are left unconfirmed, and are asked for again. `poll` is the poll that brought them,
    /// if one did.
    pub(super) fn fetch_again(&mut self, now: Now, poll: Option<Task>, safekeeping: Safekeeping) {
        tracing::debug!(
            station = self.options.outstation.0,
            ?safekeeping,
            "left events unconfirmed, to ask again"
        );
        if poll.is_some() {
            self.standing.misses = 0;
            self.standing.has_answered = true;
        }
        let mut at = now.mono;
        if safekeeping == Safekeeping::Failed {
            at += UNKEPT_RETRY;
            // The fault is not the device's, so it still takes controls.
            self.standing.is_down &= poll.is_none();
            let unkept_since = *self.intake.unkept_since.get_or_insert(now.mono);
            if now.mono - unkept_since >= UNKEPT_LIMIT && !self.is_retired {
                // Its newest values are behind those events, so what the owner has can no longer be
                // vouched for.
                self.reports.push_back(Report::Failed(Failure::NotHeld));
                self.agenda.restart(now.mono);
                self.standing.rests_until = Some(now.mono + self.rest.max(UNKEPT_RETRY));
                return;
            }
        }
        match poll {
            Some(task) => self.agenda.again(task, now.mono),
            None => self.agenda.end_unsolicited(now.mono),
        }
        self.standing.rests_until = self.standing.rests_until.max(Some(at));
    }
}
