//! What a master can ask a device to report.

use std::fmt;
use std::time::Duration;

use crate::protocol::app::{Qualifier, put_count_header, put_range_header};
use crate::protocol::point::Classes;

const CLASS_GROUP: u8 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    Classes { events: Classes, class_0: bool },
    Group(GroupRange),
}

/// Some or all of the points of one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupRange {
    pub group: u8,
    /// 0 for the device's own choice.
    pub variation: u8,
    /// The first and the last; `None` for all.
    pub indices: Option<(u16, u16)>,
}

/// A read that the user has asked for, beside the event and integrity polls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedPoll {
    pub read: Read,
    pub period: Duration,
}

impl Read {
    pub const ALL_EVENTS: Self = Self::events(Classes::ALL);

    pub const fn events(events: Classes) -> Self {
        Self::Classes {
            events,
            class_0: false,
        }
    }

    /// The classes of events that it asks for.
    pub fn classes(self) -> Classes {
        match self {
            Self::Classes { events, .. } => events,
            Self::Group(_) => Classes::NONE,
        }
    }

    pub fn is_only_events(self) -> bool {
        matches!(self, Self::Classes { class_0: false, .. })
    }

    pub fn put(self, body: &mut Vec<u8>) {
        match self {
            Self::Group(range) => range.put(body),
            // Events go before static data, so that an older event cannot overwrite a newer value.
            Self::Classes { events, class_0 } => {
                for class in events.numbers().chain(class_0.then_some(0)) {
                    // Class 0 is variation 1, and so on.
                    put_count_header(body, CLASS_GROUP, class + 1, Qualifier::All, 0);
                }
            }
        }
    }
}

impl GroupRange {
    pub fn put(self, body: &mut Vec<u8>) {
        let Self {
            group, variation, ..
        } = self;
        let Some((first, last)) = self.indices else {
            put_count_header(body, group, variation, Qualifier::All, 0);
            return;
        };
        let qualifier = if last > u8::MAX.into() {
            Qualifier::Range16
        } else {
            Qualifier::Range8
        };
        put_range_header(body, group, variation, qualifier, first, last);
    }
}

impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Classes { events, class_0 } => {
                f.write_str("class")?;
                for class in events.numbers().chain(class_0.then_some(0)) {
                    write!(f, " {class}")?;
                }
                Ok(())
            }
            Self::Group(range) => {
                write!(f, "g{}v{}", range.group, range.variation)?;
                match range.indices {
                    Some((first, last)) => write!(f, ", indices {first} to {last}"),
                    None => Ok(()),
                }
            }
        }
    }
}
