//! The requests that a master makes of its own accord.

use std::fmt;

use super::Read;
use crate::protocol::app::{Function, Qualifier, put_count_header, put_range_header};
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
    EnableUnsolicited,
    Poll(Purpose, Read),
}

/// Why something is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Integrity,
    Events,
    /// The user has listed it, at this position.
    Listed(usize),
    /// The owner has asked for it, once.
    Extra,
}

impl Task {
    pub fn request(self, wall: Timestamp) -> (Function, Vec<u8>) {
        let mut body = Vec::new();
        match self {
            Self::Poll(_, read) => read.put(&mut body),
            Self::EnableUnsolicited | Self::DisableUnsolicited => Read::ALL_EVENTS.put(&mut body),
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
            Self::Poll(..) => Function::READ,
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

    /// A device that never answers it can still be of use.
    pub fn is_optional(self) -> bool {
        !matches!(
            self,
            Self::Greet | Self::Poll(Purpose::Integrity | Purpose::Events, _)
        )
    }

    /// Whether both ask the same thing of the device, whatever time they carry.
    pub fn is_like(self, other: Self) -> bool {
        match (self, other) {
            (Self::Poll(_, own), Self::Poll(_, theirs)) => own == theirs,
            _ => std::mem::discriminant(&self) == std::mem::discriminant(&other),
        }
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Poll(_, read) => return write!(f, "a read of {read}"),
            Self::Greet | Self::MeasureDelay => "a delay measurement (function 23)",
            Self::DisableUnsolicited => "disabling unsolicited responses",
            Self::EnableUnsolicited => "enabling unsolicited responses",
            Self::ClearRestart => "clearing the restart indication",
            Self::RecordTime => "recording the time (function 24)",
            Self::WriteTime { .. } => "a write of the time",
            Self::WriteRecordedTime(_) => "a write of the recorded time",
        })
    }
}

fn put_time(body: &mut Vec<u8>, variation: u8, time: Timestamp) {
    put_count_header(body, 50, variation, Qualifier::Count8, 1);
    body.extend_from_slice(&time.octets());
}
