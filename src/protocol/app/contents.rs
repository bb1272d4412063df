//! Reads as much of a response as can be read, and says what the rest may have been.

use super::fragment::Fragment;
use super::headers::{Header, ParseError, Range};
use super::objects::Measurement;
use super::table::{Role, TimeField, is_event_group};
use crate::protocol::time::Timestamp;

/// A part of a response that gave no values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unread {
    #[error("the device sends g{0}v{1}, which is not supported and is passed over")]
    Objects(u8, u8),
    #[error("the device sends events of g{0}v{1} with no indices, so they are passed over")]
    Unindexed(u8, u8),
    #[error("a response cannot be read to its end: {0}")]
    Rest(ParseError),
}

/// Whether events were among what could not be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum EventLoss {
    #[default]
    None,
    /// Only such as no point can take.
    Foreign,
    /// They may have been any point's.
    Unknown,
}

#[derive(Debug, Default)]
pub struct Contents {
    /// In order.
    pub values: Vec<Measurement>,
    pub unread: Vec<Unread>,
    pub loss: EventLoss,
    /// Its lengths do not add up, which casts doubt on all of it. Only its events are kept, since
    /// they cannot be read again.
    pub malformation: Option<ParseError>,
    /// Relative times count from the latest g51.
    common_time: Option<Timestamp>,
    is_unsynchronised: bool,
}

impl Contents {
    /// `is_only_events` says that nothing but events was asked for.
    pub fn of(response: &Fragment<'_>, is_only_events: bool) -> Self {
        let mut contents = Self::default();
        for header in response.headers() {
            match header {
                Ok(header) => contents.take(&header),
                Err(error) => contents.give_up(response, error, is_only_events),
            }
        }
        contents
    }

    fn take(&mut self, header: &Header<'_>) {
        let Header { group, number, .. } = *header;
        if header.range.count() == 0 {
            return;
        }
        let Some(variation) = header.variation else {
            self.unread.push(Unread::Objects(group, number));
            if is_event_group(group) {
                self.loss = self.loss.max(EventLoss::Foreign);
            }
            return;
        };
        // Static values with no indices start at zero, but events could be anyone's.
        let has_indices = header.qualifier.prefix() > 0 || matches!(header.range, Range::Span(..));
        if matches!(variation.role, Role::Event(_)) && !has_indices {
            self.unread.push(Unread::Unindexed(group, number));
            self.loss = EventLoss::Unknown;
            return;
        }
        for object in header.objects() {
            // A common time is v1 if the device's clock was set, and v2 if not.
            if variation.role == Role::CommonTime {
                self.common_time = object.time(None);
                self.is_unsynchronised = variation.number == 2;
            }
            if let Some(mut measurement) = object.measurement(self.common_time) {
                measurement.synchronised =
                    !self.is_unsynchronised || variation.time != TimeField::Relative;
                self.values.push(measurement);
            }
        }
    }

    fn give_up(&mut self, response: &Fragment<'_>, error: ParseError, is_only_events: bool) {
        self.unread.push(Unread::Rest(error));
        let control = response.control;
        let is_past_events = self.values.iter().any(|value| !value.is_event());
        // Events ask for a confirm, and nearly always come first. Any fragment but the last asks
        // for one whatever it holds.
        let may_hold_events = is_only_events
            || matches!(error, ParseError::UnknownObject(group, _) if is_event_group(group))
            || control.confirm && (control.last || !is_past_events);
        if may_hold_events {
            self.loss = EventLoss::Unknown;
        }
        if matches!(error, ParseError::Truncated | ParseError::Backwards(..)) {
            self.malformation = Some(error);
            self.values.retain(Measurement::is_event);
        }
    }
}

/// Every value in a response, in order; an error if it cannot be read to its end.
#[cfg(any(test, feature = "internals"))]
pub fn measurements(response: &Fragment<'_>) -> Result<Vec<Measurement>, ParseError> {
    let contents = Contents::of(response, false);
    match contents.unread.last() {
        Some(Unread::Rest(error)) => Err(*error),
        _ => Ok(contents.values),
    }
}
