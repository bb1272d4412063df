//! What a master asks of a device, and in which order.

use std::time::Instant;

use super::{Duty, Options, TimeProcedure};
use crate::protocol::app::{Function, Iin, Qualifier, put_count_header, put_range_header};
use crate::protocol::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// A harmless request. After it, a control cannot be mistaken for a repeat of an earlier run's.
    Greet,
    DisableUnsolicited,
    ClearRestart,
    MeasureDelay,
    RecordTime,
    /// The milliseconds that a request takes to reach the device.
    WriteTime {
        delay: i64,
    },
    WriteRecordedTime(Timestamp),
    Integrity,
    EnableUnsolicited,
    Events,
}

impl Task {
    pub fn request(self, duty: Duty, wall: Timestamp) -> (Function, Vec<u8>) {
        let mut body = Vec::new();
        match self {
            // Reading events would take them from the device's own master.
            Self::Integrity if duty == Duty::Look => put_classes(&mut body, &[0]),
            // Events go before static data, so that an older event cannot overwrite a newer value.
            Self::Integrity => put_classes(&mut body, &[1, 2, 3, 0]),
            Self::Events | Self::EnableUnsolicited | Self::DisableUnsolicited => {
                put_classes(&mut body, &[1, 2, 3]);
            }
            Self::ClearRestart => {
                // IIN1.7 is index 7 of g80v1.
                put_range_header(&mut body, 80, 1, Qualifier::Range8, 7, 7);
                body.push(0);
            }
            Self::WriteTime { delay } => put_time(&mut body, 1, wall.shifted(delay)),
            Self::WriteRecordedTime(time) => put_time(&mut body, 3, time),
            Self::Greet | Self::MeasureDelay | Self::RecordTime => {}
        }
        let function = match self {
            Self::Integrity | Self::Events => Function::READ,
            Self::EnableUnsolicited => Function::ENABLE_UNSOLICITED,
            Self::DisableUnsolicited => Function::DISABLE_UNSOLICITED,
            Self::Greet | Self::MeasureDelay => Function::DELAY_MEASURE,
            Self::RecordTime => Function::RECORD_CURRENT_TIME,
            Self::ClearRestart | Self::WriteTime { .. } | Self::WriteRecordedTime(_) => {
                Function::WRITE
            }
        };
        (function, body)
    }
}

/// Class 0 is g60v1, and so on.
fn put_classes(body: &mut Vec<u8>, classes: &[u8]) {
    for class in classes {
        put_count_header(body, 60, class + 1, Qualifier::All, 0);
    }
}

fn put_time(body: &mut Vec<u8>, variation: u8, time: Timestamp) {
    put_count_header(body, 50, variation, Qualifier::Count8, 1);
    body.extend_from_slice(&time.octets());
}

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
/// `next` only looks. Call `mark_started` as a task is sent, `again` if it fails, and `handle_iin`
/// with each response.
#[derive(Debug)]
pub struct Agenda {
    options: Options,
    greet: bool,
    disable: bool,
    clear_restart: bool,
    pub time: Option<Task>,
    enable: bool,
    /// Unsolicited responses are not enabled until a poll has been completed.
    owes_poll: bool,
    integrity_at: Instant,
    events_at: Instant,
    /// The indications last seen. Tasks follow a bit's rise, so a bit that never clears causes no
    /// endless requests.
    seen: Iin,
}

impl Agenda {
    /// The start-up sequence.
    pub fn new(options: Options, now: Instant) -> Self {
        let wants_unsolicited = options.duty.wants_unsolicited();
        Self {
            options,
            greet: options.duty == Duty::Operate,
            disable: wants_unsolicited,
            clear_restart: false,
            time: None,
            enable: wants_unsolicited,
            owes_poll: false,
            integrity_at: now,
            events_at: now + options.poll,
            seen: Iin::NONE,
        }
    }

    pub fn handle_iin(&mut self, now: Instant, iin: Iin, during_integrity: bool) {
        let risen = Iin(iin.0 & !self.seen.0);
        self.seen = iin;
        // Either bit means that changes may have gone unreported.
        if risen.intersects(Iin::RESTART | Iin::OVERFLOW) && !during_integrity {
            self.integrity_at = now;
        }
        let Duty::Manage { unsolicited, time } = self.options.duty else {
            return;
        };
        if risen.intersects(Iin::RESTART) {
            self.clear_restart = true;
            // A device that has restarted has forgotten that it may send unsolicited responses.
            self.enable = unsolicited;
        }
        if risen.intersects(Iin::NEED_TIME) {
            self.time = match time {
                TimeProcedure::Delay => Some(Task::MeasureDelay),
                TimeProcedure::Lan => Some(Task::RecordTime),
                TimeProcedure::Never => None,
            };
        }
    }

    /// A task is to be done, or done again, by `at`.
    pub fn again(&mut self, task: Task, at: Instant) {
        match task {
            Task::Greet => self.greet = true,
            Task::DisableUnsolicited => self.disable = true,
            Task::ClearRestart => self.clear_restart = true,
            Task::EnableUnsolicited => self.enable = true,
            Task::Integrity => self.integrity_at = self.integrity_at.min(at),
            Task::Events => self.events_at = self.events_at.min(at),
            // A time that was measured earlier is stale, so its procedure starts afresh.
            Task::MeasureDelay | Task::WriteTime { .. } => self.time = Some(Task::MeasureDelay),
            Task::RecordTime | Task::WriteRecordedTime(_) => self.time = Some(Task::RecordTime),
        }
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
        self.again(Task::Events, now);
    }

    pub fn mark_polled(&mut self) {
        self.owes_poll = false;
    }

    /// The next task and when it is due; `now` if it is owed already.
    pub fn next(&self, now: Instant) -> Option<(Task, Instant)> {
        let owed = [
            self.disable.then_some(Task::DisableUnsolicited),
            self.clear_restart.then_some(Task::ClearRestart),
            self.time,
            (self.integrity_at <= now).then_some(Task::Integrity),
            (self.enable && !self.owes_poll).then_some(Task::EnableUnsolicited),
        ];
        match (self.options.duty, owed.into_iter().flatten().next()) {
            (Duty::Operate, _) => self.greet.then_some((Task::Greet, now)),
            (_, Some(task)) => Some((task, now)),
            (Duty::Look, None) => Some((Task::Integrity, self.integrity_at)),
            _ if self.integrity_at <= self.events_at => Some((Task::Integrity, self.integrity_at)),
            _ => Some((Task::Events, self.events_at)),
        }
    }

    pub fn mark_started(&mut self, now: Instant, task: Task) {
        match task {
            Task::Greet => self.greet = false,
            Task::DisableUnsolicited => self.disable = false,
            Task::ClearRestart => self.clear_restart = false,
            Task::EnableUnsolicited => self.enable = false,
            Task::Integrity => {
                self.integrity_at = now + self.options.integrity;
                // It reads the events too.
                self.events_at = now + self.options.poll;
            }
            Task::Events => self.events_at = now + self.options.poll,
            _ => self.time = None,
        }
    }
}
