//! What a master owes a device, and in which order.

use std::time::Instant;

use super::quirks::{Quirks, Verdict};
use super::tasks::{Purpose, Task};
use super::{Duty, Options, Read, TimeProcedure};
use crate::protocol::app::Iin;

impl Duty {
    fn wants_unsolicited(self) -> bool {
        match self {
            Self::Manage { unsolicited, .. } => unsolicited,
            Self::Look | Self::Follow | Self::Operate => false,
        }
    }
}

/// The tasks that are owed to one device.
///
/// `next` only looks. Call `mark_started` as a task is sent; `again` or `handle_silence` if it
/// fails; `handle_iin` with each response; and `mark_polled` at the end of each poll.
#[derive(Debug)]
pub(super) struct Agenda {
    pub quirks: Quirks,
    options: Options,
    greet: bool,
    disable: bool,
    clear_restart: bool,
    pub time: Option<Task>,
    integrity: bool,
    enable: bool,
    /// Unsolicited responses are not enabled until a poll has been completed.
    owes_poll: bool,
    pub extra: Option<Read>,
    /// A request has gone unanswered, and a poll comes next, to learn whether the device is there.
    probe: bool,
    /// That request, if the device can be of use without answering it.
    unanswered: Option<Task>,
    integrity_at: Instant,
    events_at: Instant,
    /// For each of the options' listed polls.
    listed_at: Vec<Instant>,
    /// The indications last seen. Tasks follow a bit's rise, so a bit that never clears causes no
    /// endless requests.
    seen: Iin,
}

impl Agenda {
    /// The start-up sequence.
    pub fn new(options: Options, now: Instant) -> Self {
        let wants_unsolicited = options.duty.wants_unsolicited();
        Self {
            quirks: Quirks::default(),
            greet: options.duty == Duty::Operate,
            disable: wants_unsolicited,
            clear_restart: false,
            time: None,
            integrity: true,
            enable: wants_unsolicited,
            owes_poll: false,
            extra: None,
            probe: false,
            unanswered: None,
            integrity_at: now,
            events_at: now + options.poll,
            listed_at: vec![now; options.polls.len()],
            seen: Iin::NONE,
            options,
        }
    }

    /// The start-up sequence again. If the device was silent at a request that it need not know,
    /// that one does not come first, or it might never be got past.
    pub fn restart(&mut self, now: Instant) {
        let old = std::mem::replace(self, Self::new(self.options.clone(), now));
        self.probe = old.unanswered.is_some();
        self.quirks = old.quirks;
        self.quirks.forget_refusals();
    }

    /// The connection is new, and the device has not been given up. It may have events that it could
    /// not send, and may have forgotten that it is allowed to.
    pub fn handle_redial(&mut self, now: Instant) {
        // One that hangs up on being allowed would otherwise be dialled for ever.
        if !self.quirks.has_ignored(Task::EnableUnsolicited) {
            self.enable = self.options.duty.wants_unsolicited();
        }
        self.owes_poll = true;
        self.poll_events(now);
        self.doubt_restart();
    }

    pub fn handle_iin(&mut self, iin: Iin, during_integrity: bool) {
        let risen = Iin(iin.0 & !self.seen.0);
        self.seen = iin;
        // Either bit means that changes may have gone unreported.
        if risen.intersects(Iin::RESTART | Iin::OVERFLOW) && !during_integrity {
            self.integrity = true;
        }
        if during_integrity {
            self.quirks.mark_waiting(iin.classes(), risen.classes());
        }
        let Duty::Manage { unsolicited, .. } = self.options.duty else {
            return;
        };
        if risen.intersects(Iin::RESTART) {
            self.clear_restart = true;
            // A device that has restarted has forgotten that it may send unsolicited responses.
            self.enable = unsolicited;
        }
        if risen.intersects(Iin::NEED_TIME) {
            self.begin_time();
        }
    }

    pub fn poll_integrity(&mut self) {
        self.integrity = true;
    }

    pub fn poll_events(&mut self, at: Instant) {
        self.events_at = self.events_at.min(at);
    }

    /// Everything that is read at all is to be read now.
    pub fn poll_everything(&mut self, now: Instant) {
        self.integrity = true;
        self.listed_at.fill(now);
    }

    /// A task is to be done again.
    pub fn again(&mut self, task: Task, now: Instant) {
        match task {
            Task::Greet => self.greet = true,
            Task::DisableUnsolicited => self.disable = true,
            Task::ClearRestart => self.clear_restart = true,
            Task::EnableUnsolicited => self.enable = true,
            Task::Poll(Purpose::Integrity, _) => self.integrity = true,
            Task::Poll(Purpose::Events, _) => self.poll_events(now),
            Task::Poll(Purpose::Listed(position), _) => {
                if let Some(due) = self.listed_at.get_mut(position) {
                    *due = now;
                }
            }
            Task::Poll(Purpose::Extra, read) => _ = self.extra.get_or_insert(read),
            // A time that was measured earlier is stale, so its procedure starts afresh.
            Task::MeasureDelay
            | Task::WriteTime { .. }
            | Task::RecordTime
            | Task::WriteRecordedTime(_) => self.begin_time(),
        }
    }

    /// A request has had no answer in time. `task` is `None` for a control.
    pub fn handle_silence(&mut self, task: Option<Task>, now: Instant) {
        self.probe = true;
        match task {
            Some(task) if task.is_optional() => self.unanswered = Some(task),
            Some(poll) => {
                // The silence before this one was not that request's doing.
                if let Some(earlier) = self.unanswered.take() {
                    self.again(earlier, now);
                }
                self.mark_unanswered(poll, now);
                self.doubt_restart();
            }
            None => {}
        }
    }

    /// A request that the device must answer has met silence, or a closed connection.
    pub fn mark_unanswered(&mut self, task: Task, now: Instant) {
        self.again(task, now);
        let Task::Poll(purpose, read) = task else {
            return;
        };
        self.quirks.mark_unanswered(purpose, read);
        // A read that it has never answered cannot show whether it is there.
        if purpose == Purpose::Events && !self.quirks.has_answered_events(read) {
            self.integrity = true;
        }
    }

    /// An integrity poll is complete, so the device is there. Returns the polls that it has now
    /// ignored too often.
    pub fn mark_integrity_read(&mut self, now: Instant, read: Read) -> Vec<Task> {
        let mut ignored = Vec::new();
        match self.quirks.judge_whole_read(read) {
            Verdict::Nothing => {}
            // An outage may have ended just as class 0 was tried alone.
            Verdict::Doubted => self.integrity = true,
            Verdict::Ignored(task) => {
                self.integrity_at = self.integrity_at.min(now + self.options.poll);
                ignored.push(task);
            }
        }
        if let Verdict::Ignored(task) = self.quirks.judge_event_read() {
            ignored.push(task);
        }
        if !ignored.is_empty() {
            self.poll_events(now);
        }
        ignored
    }

    /// The device has refused a request that is not a poll, or always ignores it. Returns whether
    /// something else is tried in its place.
    pub fn fall_back(&mut self, task: Task) -> bool {
        let has_plain_form = matches!(
            task,
            Task::MeasureDelay | Task::RecordTime | Task::WriteRecordedTime(_)
        );
        if has_plain_form {
            self.quirks.wants_plain_time = true;
            self.begin_time();
        }
        has_plain_form
    }

    /// An unsolicited response will not be confirmed. The device would defer a read until it had
    /// given up waiting, so unsolicited responses are disabled until a poll has fetched those
    /// events.
    pub fn end_unsolicited(&mut self, now: Instant) {
        if self.options.duty.wants_unsolicited() {
            self.disable = true;
            self.enable = true;
        }
        self.owes_poll = true;
        self.poll_events(now);
    }

    /// Returns the request that the device has now ignored too often, if there is one.
    pub fn mark_polled(&mut self, now: Instant) -> Option<Task> {
        self.owes_poll = false;
        let unanswered = self.unanswered.take()?;
        if self.quirks.count_silence(unanswered) > self.options.retries {
            return Some(unanswered);
        }
        self.again(unanswered, now);
        None
    }

    /// The next task and when it is due; `now` if it is owed already.
    pub fn next(&self, now: Instant) -> Option<(Task, Instant)> {
        if self.options.duty == Duty::Operate {
            return self.greet.then_some((Task::Greet, now));
        }
        let integrity = Task::Poll(
            Purpose::Integrity,
            self.quirks.integrity_read(self.options.duty),
        );
        let events = self
            .quirks
            .event_read()
            .filter(|_| self.options.duty != Duty::Look);
        let events = events.map(|read| Task::Poll(Purpose::Events, read));
        let probe = events.filter(|_| !self.integrity).unwrap_or(integrity);
        let owed = [
            self.probe.then_some(probe),
            self.disable.then_some(Task::DisableUnsolicited),
            self.clear_restart.then_some(Task::ClearRestart),
            self.time,
            self.integrity.then_some(integrity),
            (self.enable && !self.owes_poll).then_some(Task::EnableUnsolicited),
            self.extra.map(|read| Task::Poll(Purpose::Extra, read)),
        ];
        if let Some(task) = owed.into_iter().flatten().next() {
            return Some((task, now));
        }
        let listed = self.options.polls.iter().zip(&self.listed_at).enumerate();
        let listed =
            listed.map(|(at, (poll, due))| (Task::Poll(Purpose::Listed(at), poll.read), *due));
        // A device with no events is read whole where it would have been asked for them.
        let events = events.unwrap_or(integrity);
        let has_event_polls = self.options.duty != Duty::Look;
        std::iter::once((integrity, self.integrity_at))
            .chain(has_event_polls.then_some((events, self.events_at)))
            .chain(listed)
            .min_by_key(|(_, due)| *due)
    }

    pub fn mark_started(&mut self, now: Instant, task: Task) {
        match task {
            Task::Greet => self.greet = false,
            Task::DisableUnsolicited => self.disable = false,
            Task::ClearRestart => self.clear_restart = false,
            Task::EnableUnsolicited => self.enable = false,
            Task::Poll(purpose, read) => self.mark_poll_started(now, purpose, read),
            _ => self.time = None,
        }
    }

    /// The device has answered a read of events, or refused it.
    pub fn mark_events_read(&mut self, now: Instant, read: Read) {
        self.quirks.mark_events_read(read);
        if !self.quirks.is_round_over() {
            self.poll_events(now);
        }
    }

    fn mark_poll_started(&mut self, now: Instant, purpose: Purpose, read: Read) {
        match purpose {
            Purpose::Integrity => {
                self.probe = false;
                self.integrity = false;
                // The owner asks afresh for whatever this leaves out.
                self.extra = None;
                self.integrity_at = now + self.options.integrity;
                if self.quirks.is_read_whole() {
                    self.integrity_at = self.integrity_at.min(now + self.options.poll);
                }
                if !read.classes().is_empty() || self.quirks.readable().is_empty() {
                    self.events_at = now + self.options.poll;
                }
            }
            Purpose::Events => {
                self.probe = false;
                self.events_at = now + self.options.poll;
            }
            Purpose::Listed(position) => {
                self.listed_at[position] = now + self.options.polls[position].period;
            }
            Purpose::Extra => self.extra = None,
        }
    }

    fn begin_time(&mut self) {
        let Duty::Manage { time, .. } = self.options.duty else {
            return;
        };
        self.time = match time {
            TimeProcedure::Never => None,
            _ if self.quirks.wants_plain_time => Some(Task::WriteTime { delay: 0 }),
            TimeProcedure::Delay => Some(Task::MeasureDelay),
            TimeProcedure::Lan => Some(Task::RecordTime),
        };
    }

    /// The device has been out of touch, so a restart bit that is still set may tell of another.
    fn doubt_restart(&mut self) {
        self.seen = Iin(self.seen.0 & !Iin::RESTART.0);
    }
}
