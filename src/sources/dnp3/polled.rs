//! One DNP3 source: what the master reports of it, on its way to the points.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::survey::{Survey, covers};
use crate::master::{Failure, FragmentValues, Line, Note, Options, Read, ReadOutcome};
use crate::protocol::app::{EventLoss, Function, Iin, Measurement, Status, Unread};
use crate::protocol::point::{Kind, PointId};
use crate::sources::{DeviceIndication, Feed, LineIo, LineOutput, Origin, Raw};

/// The event polls that static values may wait for, so that a flood does not leave them stale.
const MAX_POLLS_WAITED: usize = 64;

/// A freeze that has been passed on. It is answered once the frozen values have been read back, so
/// that its master finds them there.
struct PassedFreeze {
    order: u64,
    function: Function,
    /// `None` until the device has answered.
    statuses: Option<Vec<Status>>,
}

/// An event takes the place of its point's parked value, though it may be the older of the two. So
/// the integrity poll is made again, but only once, or a busy device would never be left alone.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reread {
    Allowed,
    Owed,
    Asked,
    Spent,
}

pub(super) struct Polled {
    pub options: Options,
    pub feed: Feed,
    survey: Survey,
    is_surveying: bool,
    /// Static values that were read while older events waited in the device. Passed on now, each
    /// change would be an event twice, and out of order.
    parked: BTreeMap<PointId, Measurement>,
    /// The event polls that they have waited out, and whether the present one has brought any.
    polls_waited: usize,
    has_new_events: bool,
    reread: Reread,
    freezes: Vec<PassedFreeze>,
    /// The indications that the points were last given.
    indicated: Option<Iin>,
}

impl Polled {
    pub fn new(options: Options, feed: Feed) -> Self {
        Self {
            options,
            feed,
            survey: Survey::default(),
            is_surveying: false,
            parked: BTreeMap::new(),
            polls_waited: 0,
            has_new_events: false,
            reread: Reread::Spent,
            freezes: Vec::new(),
            indicated: None,
        }
    }

    /// Passes values on in order, with their own flags and times.
    pub fn deliver(&mut self, io: &mut LineIo, fragment: FragmentValues) {
        let FragmentValues {
            mut values,
            hold,
            is_unsolicited,
            has_events_behind,
        } = fragment;
        let mut events = 0;
        for value in &values {
            let was_parked = self.parked.remove(&value.id).is_some();
            if value.is_event() {
                if was_parked && self.reread == Reread::Allowed {
                    self.reread = Reread::Owed;
                }
                events += 1;
            } else {
                self.survey.mark_given(value.id);
            }
        }
        self.has_new_events |= events > 0;
        if has_events_behind {
            let statics = values.extract_if(.., |value| !value.is_event());
            self.parked.extend(statics.map(|value| (value.id, value)));
        }
        self.feed.deliver(io, values.iter().map(by_origin), hold);
        self.feed.stats().events.add(events);
        // The events are true, but a device that answers no poll might never tell of the next
        // change.
        if is_unsolicited && self.feed.is_down() {
            let told: HashSet<_> = values.iter().map(|value| Origin::Dnp3(value.id)).collect();
            self.feed.lose(io, |origin| told.contains(origin));
        }
    }

    pub fn indicate(&mut self, io: &mut LineIo, iin: Iin) {
        let of_points = DeviceIndication::ALL.map(|indication| {
            let is_on = iin.intersects(indication.bit());
            (indication, is_on)
        });
        let earlier = self.indicated.replace(iin);
        let changed = of_points.into_iter().filter(|(indication, is_on)| {
            earlier.is_none_or(|earlier| earlier.intersects(indication.bit()) != *is_on)
        });
        let values = changed
            .map(|(indication, is_on)| (Origin::Indication(indication), Raw::number(is_on.into())));
        self.feed.deliver(io, values, None);
    }

    pub fn note(&self, note: Note) {
        if let Note::Unread(Unread::Rest(_)) = note {
            self.feed.stats().bad_replies.increment();
        }
        self.feed.note(&note.to_string());
    }

    pub fn lose_events(&mut self, io: &mut LineIo, loss: EventLoss) {
        self.feed.stats().overflows.increment();
        // No master misses an event that no point could have taken.
        if loss == EventLoss::Unknown {
            self.feed.pass_on_loss(io);
        }
    }

    pub fn begin_integrity(&mut self) {
        self.is_surveying = false;
        self.reread = match self.reread {
            Reread::Asked => Reread::Spent,
            _ => Reread::Allowed,
        };
        self.survey = Survey::default();
        self.survey.expect(mapped(&self.feed));
        // A point may have been bound to an indication since it last changed.
        self.indicated = None;
    }

    pub fn finish_poll(
        &mut self,
        io: &mut LineIo,
        line: &mut Line,
        integrity: bool,
        iin: Iin,
        took: Duration,
    ) {
        if integrity {
            if self.parked.is_empty() && self.reread == Reread::Allowed {
                self.reread = Reread::Spent;
            }
            self.is_surveying = true;
            self.continue_survey(io, line);
        } else {
            self.release_parked(io, line, iin);
        }
        self.feed.mark_polled(io, took);
        self.answer_freezes(io);
    }

    pub fn finish_read(
        &mut self,
        io: &mut LineIo,
        line: &mut Line,
        read: Read,
        outcome: ReadOutcome,
    ) {
        if self.is_surveying {
            self.survey.handle_outcome(read, outcome);
            self.continue_survey(io, line);
            self.answer_freezes(io);
        }
    }

    /// A listed poll has brought nothing. An integrity poll gives its points a fresh value, or finds
    /// them lost.
    pub fn make_up_for(&self, line: &mut Line, read: Read) {
        if mapped(&self.feed).any(|point| covers(read, point)) {
            line.poll_integrity(self.options.station());
        }
    }

    pub fn miss(&self, io: &LineIo, failure: &Failure) {
        self.count_if_bad(failure);
        self.feed.mark_missed(io, failure);
    }

    pub fn fail(&mut self, io: &mut LineIo, failure: &Failure) {
        self.count_if_bad(failure);
        self.parked.clear();
        self.is_surveying = false;
        self.indicated = None;
        self.feed.mark_failed(io, failure);
        self.answer_freezes(io);
    }

    pub fn begin_freeze(&mut self, order: u64, function: Function) {
        self.freezes.push(PassedFreeze {
            order,
            function,
            statuses: None,
        });
    }

    /// Passes on the statuses of an order, at once unless it is a freeze that may have acted.
    pub fn finish_order(
        &mut self,
        io: &mut LineIo,
        line: &mut Line,
        order: u64,
        statuses: Vec<Status>,
    ) {
        let may_have_acted = matches!(statuses[..], [Status::SUCCESS | Status::TIMEOUT]);
        let freeze = self.freezes.iter_mut().find(|freeze| freeze.order == order);
        let Some(freeze) = freeze.filter(|_| may_have_acted) else {
            self.freezes.retain(|freeze| freeze.order != order);
            io.push(LineOutput::Statuses(order, statuses));
            return;
        };
        freeze.statuses = Some(statuses);
        let has_cleared = freeze.function == Function::FREEZE_CLEAR;
        let is_changed = |point: &PointId| {
            point.kind == Kind::FrozenCounter || point.kind == Kind::Counter && has_cleared
        };
        self.survey.expect(mapped(&self.feed).filter(is_changed));
        self.is_surveying = true;
        self.continue_survey(io, line);
        self.answer_freezes(io);
    }

    /// The source is no longer polled, so nothing will be read back.
    pub fn retire(mut self, io: &mut LineIo) {
        self.parked.clear();
        self.is_surveying = false;
        self.answer_freezes(io);
    }

    /// After an event poll. A device may give its backlog over several.
    fn release_parked(&mut self, io: &mut LineIo, line: &mut Line, iin: Iin) {
        let has_new_events = std::mem::take(&mut self.has_new_events);
        self.polls_waited += 1;
        let has_backlog = has_new_events && !iin.classes().is_empty();
        let is_waiting = !self.parked.is_empty() || self.reread == Reread::Owed;
        if has_backlog && is_waiting && self.polls_waited < MAX_POLLS_WAITED {
            return;
        }
        self.polls_waited = 0;
        let parked = std::mem::take(&mut self.parked);
        self.feed.deliver(io, parked.values().map(by_origin), None);
        match self.reread {
            Reread::Owed => {
                self.reread = Reread::Asked;
                line.poll_integrity(self.options.station());
            }
            Reread::Allowed => self.reread = Reread::Spent,
            Reread::Asked | Reread::Spent => {}
        }
    }

    fn count_if_bad(&self, failure: &Failure) {
        if matches!(failure, Failure::Malformed(_) | Failure::Endless) {
            self.feed.stats().bad_replies.increment();
        }
    }

    fn continue_survey(&mut self, io: &mut LineIo, line: &mut Line) {
        if let Some(read) = self.survey.next_read(&self.options.polls) {
            line.read_once(self.options.station(), read);
            return;
        }
        self.is_surveying = false;
        // A point that the device does not report cannot be vouched for.
        let missing = self.survey.take_missing();
        if missing.is_empty() {
            return;
        }
        self.feed.lose(
            io,
            |origin| matches!(origin, Origin::Dnp3(id) if missing.contains(id)),
        );
        // Many devices take controls and report no status.
        let mut inputs = missing.iter().filter(|point| !point.kind.is_output());
        if let Some(first) = inputs.next() {
            let others = match inputs.count() {
                0 => String::new(),
                more => format!(", nor {more} more of the points that are mapped"),
            };
            self.feed
                .note(&format!("the device does not report {first}{others}"));
        }
    }

    fn answer_freezes(&mut self, io: &mut LineIo) {
        if self.is_surveying || !self.parked.is_empty() {
            return;
        }
        for freeze in self
            .freezes
            .extract_if(.., |freeze| freeze.statuses.is_some())
        {
            io.push(LineOutput::Statuses(
                freeze.order,
                freeze.statuses.unwrap_or_default(),
            ));
        }
    }
}

fn by_origin(value: &Measurement) -> (Origin, Raw) {
    (Origin::Dnp3(value.id), value.into())
}

fn mapped(feed: &Feed) -> impl Iterator<Item = PointId> {
    feed.origins().filter_map(|origin| match origin {
        Origin::Dnp3(point) => Some(*point),
        _ => None,
    })
}
