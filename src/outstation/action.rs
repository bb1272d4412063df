//! What a request asks of the points.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::protocol::app::{Qualifier, Variation};
use crate::protocol::point::{Classes, Kind};

/// What the database does at once. It names points by their positions, which a reload may change.
#[derive(Debug)]
pub enum Action {
    Read(Vec<Part>),
    Write(Vec<Write>),
    Freeze(Freeze),
    AssignClass(Vec<(Kind, Pick, Classes)>),
    Restart { cold: bool },
}

#[derive(Debug)]
pub enum Write {
    /// An analog input's index, and its deadband as the wire carries it.
    Deadband(u16, f64),
    Attribute(u8, String),
    Terminal(u16, Vec<u8>),
    /// The master has set its clock forward by this many milliseconds, and its timed freeze must
    /// follow.
    ClockMoved(i64),
}

#[derive(Clone, Debug)]
pub struct Freeze {
    pub counters: Vec<Pick>,
    pub clear: bool,
    /// When to freeze, and the period of repeats (zero for none); `None` for now.
    pub schedule: Option<(Instant, Duration)>,
}

impl Freeze {
    /// The period of its repeats, if it has any.
    pub fn interval(&self) -> Option<Duration> {
        self.schedule
            .map(|(_, interval)| interval)
            .filter(|interval| !interval.is_zero())
    }
}

/// Some points of one kind, by their positions in the table.
#[derive(Clone, Debug)]
pub enum Pick {
    Span(Range<usize>),
    List(Vec<usize>),
}

impl Pick {
    pub fn count(&self) -> usize {
        match self {
            Self::Span(span) => span.len(),
            Self::List(list) => list.len(),
        }
    }

    pub fn positions(&self) -> impl Iterator<Item = usize> + '_ {
        let (span, list) = match self {
            Self::Span(span) => (span.clone(), &[][..]),
            Self::List(list) => (0..0, &list[..]),
        };
        span.chain(list.iter().copied())
    }

    /// Leaves out the first `count` points.
    pub(super) fn skip(&mut self, count: usize) {
        match self {
            Self::Span(span) => span.start += count,
            Self::List(list) => drop(list.drain(..count)),
        }
    }
}

#[derive(Debug)]
pub struct Selection {
    pub kind: Kind,
    pub pick: Pick,
    /// `None` for each point's own.
    pub variation: Option<Variation>,
    /// That of the request, which the response follows where it can.
    pub qualifier: Qualifier,
    /// Leave out the points that are not in class 0.
    pub class_0: bool,
}

/// One piece of the static data that a read asks for.
#[derive(Debug)]
pub enum Part {
    Points(Selection),
    /// The database turns these into `Encoded` parts as it takes the snapshot.
    Attribute(u8),
    Encoded(Vec<u8>),
}
