//! What a device has shown that it cannot do, and how it is asked instead.

use super::tasks::{Purpose, Task};
use super::{Duty, Read};
use crate::protocol::point::Classes;

/// Requests whose silences are remembered.
const MAX_IGNORED: usize = 64;
/// A poll is given up after this many silences, each followed by an answer to another.
const SILENCES_OF_IGNORED_POLL: u32 = 3;
/// While integrity polls go unanswered, one in so many is for class 0 alone: at first, and once the
/// device has answered the whole read.
const ALONE_EVERY_AT_FIRST: u32 = 4;
const ALONE_EVERY_LATER: u32 = 16;

/// Where integrity polls come at each period, an ignored class is tried after one in so many.
const RETRY_IGNORED_EVERY: u32 = 64;

const WHOLE_READ: Task = Task::Poll(
    Purpose::Integrity,
    Read::Classes {
        events: Classes::ALL,
        class_0: true,
    },
);

#[derive(Debug, Default)]
pub(super) struct Quirks {
    /// It has refused or ignored class 0 together with the classes of events.
    wants_class_0_alone: bool,
    /// Set once it has refused or ignored several classes of events in one read.
    one_by_one: Option<OneByOne>,
    has_given_events: bool,
    /// It takes the time only as a plain write.
    pub wants_plain_time: bool,
    /// How often in a row each request has gone unanswered while polls did not.
    ignored: Vec<(Task, u32)>,
    /// Integrity polls in a row that have gone unanswered.
    integrity_silences: u32,
    /// Those that it has answered.
    integrity_reads: u32,
    has_answered_whole: bool,
    /// The latest read of events, if it went unanswered.
    silent_events: Option<Read>,
    /// The reads of events that it has answered since it was last given up.
    answered_events: Vec<Read>,
}

#[derive(Debug)]
struct OneByOne {
    /// Those that it has not refused.
    offered: Classes,
    /// Those that the present round has yet to read.
    left: Classes,
    /// Those whose events are older than static values that have been read. The round is not over
    /// until they have been read since.
    behind: Classes,
}

/// What follows from the refusal of a poll.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Recourse {
    /// The poll is to be made again, in its new form.
    AskAgain,
    /// The refusal stands for an empty response.
    GoOn,
    None,
}

/// What an answer to one poll shows about another that went unanswered.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Nothing,
    Doubted,
    /// It is from now on taken as refused.
    Ignored(Task),
}

impl Quirks {
    /// Forgets its refusals, since it may come back as another device. Its silences are costly to
    /// learn, and are forgotten one by one as it answers.
    pub fn forget_refusals(&mut self) {
        *self = Self {
            ignored: std::mem::take(&mut self.ignored),
            integrity_silences: self.integrity_silences,
            integrity_reads: self.integrity_reads,
            has_answered_whole: self.has_answered_whole,
            silent_events: self.silent_events,
            ..Self::default()
        };
    }

    pub fn integrity_read(&self, duty: Duty) -> Read {
        // Reading events would take them from the device's own master.
        let is_alone = self.wants_class_0_alone || duty == Duty::Look || self.tries_class_0_alone();
        Read::Classes {
            events: if is_alone {
                Classes::NONE
            } else {
                Classes::ALL
            },
            class_0: true,
        }
    }

    /// `None` if it has refused every class.
    pub fn event_read(&self) -> Option<Read> {
        let Some(OneByOne { offered, left, .. }) = self.one_by_one else {
            return Some(Read::ALL_EVENTS);
        };
        let round = if left.is_empty() { offered } else { left };
        round.numbers().next().map(Classes::of).map(Read::events)
    }

    /// The classes whose events can be fetched.
    pub fn readable(&self) -> Classes {
        self.one_by_one
            .as_ref()
            .map_or(Classes::ALL, |classes| classes.offered)
    }

    /// It may have no events at all, so only its static values would show a change.
    pub fn is_read_whole(&self) -> bool {
        self.readable().is_empty() || self.wants_class_0_alone && !self.has_given_events
    }

    /// Each class has had its read since the round of event polls began.
    pub fn is_round_over(&self) -> bool {
        self.one_by_one
            .as_ref()
            .is_none_or(|classes| classes.left.is_empty())
    }

    pub fn mark_events_read(&mut self, read: Read) {
        self.silent_events = None;
        if !self.has_answered_events(read) {
            self.answered_events.push(read);
        }
        self.advance_round(read);
    }

    fn advance_round(&mut self, read: Read) {
        if let Some(OneByOne {
            offered,
            left,
            behind,
        }) = &mut self.one_by_one
        {
            let round = if left.is_empty() { *offered } else { *left };
            *left = round.without(read.classes());
            *behind = behind.without(read.classes());
            if left.is_empty() {
                *left = *behind;
            }
        }
    }

    pub fn mark_behind(&mut self, classes: Classes) {
        if let Some(one_by_one) = &mut self.one_by_one {
            one_by_one.behind = one_by_one.behind | classes;
        }
    }

    pub fn mark_given_events(&mut self) {
        self.has_given_events = true;
    }

    /// A class that it says has events is worth asking for again. One that it ignores costs a
    /// timeout, so that is tried only if nothing else fetches its events; and where integrity polls
    /// come at each period, only as its bit rises and now and then.
    pub fn mark_waiting(&mut self, waiting: Classes, risen: Classes) {
        let mut worth_asking = waiting;
        for class in waiting.numbers().map(Classes::of) {
            let has_risen = !(risen & class).is_empty();
            let is_its_turn =
                !self.is_read_whole() || self.integrity_reads.is_multiple_of(RETRY_IGNORED_EVERY);
            let is_due = self.wants_class_0_alone && (has_risen || is_its_turn);
            if !is_due && self.has_ignored(Task::Poll(Purpose::Events, Read::events(class))) {
                worth_asking = worth_asking.without(class);
            }
        }
        if let Some(one_by_one) = &mut self.one_by_one {
            one_by_one.offered = one_by_one.offered | worth_asking;
        }
    }

    pub fn handle_refusal(&mut self, purpose: Purpose, read: Read) -> Recourse {
        match purpose {
            Purpose::Integrity => self.integrity_silences = 0,
            Purpose::Events => self.silent_events = None,
            Purpose::Listed(_) | Purpose::Extra => {}
        }
        match (purpose, &mut self.one_by_one) {
            (Purpose::Integrity, _) if read.classes().is_empty() => Recourse::None,
            (Purpose::Integrity, _) => {
                self.wants_class_0_alone = true;
                Recourse::AskAgain
            }
            (Purpose::Events, None) => {
                self.one_by_one = Some(OneByOne {
                    offered: Classes::ALL,
                    left: Classes::NONE,
                    behind: Classes::NONE,
                });
                Recourse::AskAgain
            }
            (Purpose::Events, Some(one_by_one)) => {
                one_by_one.offered = one_by_one.offered.without(read.classes());
                Recourse::GoOn
            }
            (Purpose::Listed(_) | Purpose::Extra, _) => Recourse::GoOn,
        }
    }

    pub fn mark_unanswered(&mut self, purpose: Purpose, read: Read) {
        match purpose {
            Purpose::Integrity => self.integrity_silences = self.integrity_silences.wrapping_add(1),
            Purpose::Events => self.silent_events = Some(read),
            Purpose::Listed(_) | Purpose::Extra => {}
        }
    }

    pub fn has_answered_events(&self, read: Read) -> bool {
        self.answered_events.contains(&read)
    }

    /// When it was last sent this request, it answered only another.
    pub fn has_ignored(&self, task: Task) -> bool {
        self.ignored.iter().any(|(other, _)| other.is_like(task))
    }

    /// Call when the device has answered the integrity poll `answered`.
    pub fn judge_whole_read(&mut self, answered: Read) -> Verdict {
        let was_trial = self.tries_class_0_alone() && !self.wants_class_0_alone;
        self.integrity_silences = 0;
        self.integrity_reads = self.integrity_reads.wrapping_add(1);
        if !answered.classes().is_empty() {
            self.has_answered_whole = true;
            return Verdict::Nothing;
        }
        if !was_trial {
            return Verdict::Nothing;
        }
        if self.count_silence(WHOLE_READ) < SILENCES_OF_IGNORED_POLL {
            return Verdict::Doubted;
        }
        self.wants_class_0_alone = true;
        Verdict::Ignored(WHOLE_READ)
    }

    /// Call when the device has answered an integrity poll.
    pub fn judge_event_read(&mut self) -> Verdict {
        let Some(read) = self.silent_events.take() else {
            return Verdict::Nothing;
        };
        let task = Task::Poll(Purpose::Events, read);
        if self.count_silence(task) < SILENCES_OF_IGNORED_POLL || self.event_read() != Some(read) {
            return Verdict::Doubted;
        }
        if self.handle_refusal(Purpose::Events, read) == Recourse::GoOn {
            self.advance_round(read);
        }
        Verdict::Ignored(task)
    }

    fn tries_class_0_alone(&self) -> bool {
        let every = if self.has_ignored(WHOLE_READ) {
            2
        } else if self.has_answered_whole {
            ALONE_EVERY_LATER
        } else {
            ALONE_EVERY_AT_FIRST
        };
        self.integrity_silences % every == every - 1
    }

    /// Returns how often in a row it has now ignored this request.
    pub fn count_silence(&mut self, task: Task) -> u32 {
        if let Some((_, count)) = self
            .ignored
            .iter_mut()
            .find(|(other, _)| other.is_like(task))
        {
            *count = count.saturating_add(1);
            return *count;
        }
        if self.ignored.len() == MAX_IGNORED {
            self.ignored.remove(0);
        }
        self.ignored.push((task, 1));
        1
    }

    pub fn mark_answered(&mut self, task: Task) {
        self.ignored.retain(|(other, _)| !other.is_like(task));
    }
}
