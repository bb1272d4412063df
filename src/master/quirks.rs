//! What a device has shown that it cannot do, and how it is asked instead.

use super::tasks::{Purpose, Task};
use super::{Duty, Read};
use crate::protocol::point::Classes;

/// Requests whose silences are remembered.
const MAX_IGNORED: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Quirks {
    /// It has refused class 0 together with the classes of events.
    wants_class_0_alone: bool,
    /// Set once it has refused several classes of events in one read.
    one_by_one: Option<OneByOne>,
    has_given_events: bool,
    /// It takes the time only as a plain write.
    pub wants_plain_time: bool,
    /// How often in a row each request has gone unanswered while polls did not.
    ignored: Vec<(Task, u32)>,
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

impl Quirks {
    /// Forgets its refusals, since it may come back as another device. Its silences are costly to
    /// learn, and are forgotten one by one as it answers.
    pub fn forget_refusals(&mut self) {
        *self = Self {
            ignored: std::mem::take(&mut self.ignored),
            ..Self::default()
        };
    }

    pub fn integrity_read(&self, duty: Duty) -> Read {
        // Reading events would take them from the device's own master.
        let is_alone = self.wants_class_0_alone || duty == Duty::Look;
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

    /// A class that it says has events is worth asking for again.
    pub fn mark_waiting(&mut self, classes: Classes) {
        if let Some(one_by_one) = &mut self.one_by_one {
            one_by_one.offered = one_by_one.offered | classes;
        }
    }

    pub fn handle_refusal(&mut self, purpose: Purpose, read: Read) -> Recourse {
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
