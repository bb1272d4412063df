//! Copies of what crosses a line, for whoever is watching one of its sources.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::cutter::{Cut, CutKind, Cutter, Framing};
use crate::actors::channel::TraceDirection;
use crate::protocol::time::{Now, Timestamp};
use crate::sources::{FeedSetup, Source};

/// After this silence, octets that make no frame yet are shown as they are.
const SILENCE: Duration = Duration::from_secs(1);

/// One frame, or one stretch of octets that makes none.
#[derive(Debug)]
pub struct TracedCut {
    pub time: Timestamp,
    pub direction: TraceDirection,
    pub cut: Cut,
}

pub struct Tracer {
    pub source: Arc<Source>,
    pub cuts: mpsc::Sender<TracedCut>,
}

/// Tell it of all that is sent and received and of each break, and call `handle_timeout` by
/// `deadline`. It looks at no octet while nobody is watching.
#[derive(Default)]
pub struct LineTrace {
    watch: Option<Watch>,
}

struct Watch {
    framing: Framing,
    tracers: Vec<Tracer>,
    /// Those of the line's sources.
    units: Vec<u16>,
    received: Cutter,
    /// When the last of the octets that are held arrived.
    heard: Now,
    /// The unit that the latest request went to.
    asked: Option<u16>,
}

impl LineTrace {
    /// A source that has no wire has no frames, and its tracer is dropped.
    pub fn add(&mut self, now: Now, tracer: Tracer, feeds: &[FeedSetup]) {
        let Some(framing) = Framing::of(&tracer.source.device) else {
            return;
        };
        let watch = self.watch.get_or_insert_with(|| Watch {
            framing,
            tracers: Vec::new(),
            units: Vec::new(),
            received: Cutter::new(framing),
            heard: now,
            asked: None,
        });
        watch.tracers.push(tracer);
        watch.learn(feeds);
        self.forget_closed_tracers();
    }

    /// Ends the trace of each source that has left the line, or is now another device.
    pub fn configure(&mut self, feeds: &[FeedSetup]) {
        let Some(watch) = &mut self.watch else {
            return;
        };
        watch.tracers.retain(|tracer| {
            let mut sources = feeds.iter().map(|feed| &feed.source);
            sources.any(|source| {
                source.name == tracer.source.name && source.address == tracer.source.address
            })
        });
        watch.learn(feeds);
        self.forget_closed_tracers();
    }

    pub fn handle_sent(&mut self, now: Now, octets: &[u8]) {
        self.forget_closed_tracers();
        let Some(watch) = &mut self.watch else {
            return;
        };
        // A Modbus request ends the exchange before it. A DNP3 device may be speaking unasked.
        if watch.framing != Framing::Dnp3 {
            watch.flush();
        }
        watch.received.expect_echo(octets);
        for cut in watch.framing.cut_sent(octets) {
            watch.asked = cut.unit;
            watch.tell(now.wall, TraceDirection::Sent, &cut);
        }
    }

    pub fn handle_received(&mut self, now: Now, octets: &[u8]) {
        self.forget_closed_tracers();
        let Some(watch) = &mut self.watch else {
            return;
        };
        watch.heard = now;
        for cut in watch.received.handle_octets(octets) {
            watch.tell(now.wall, TraceDirection::Received, &cut);
        }
    }

    /// The wire has closed or is a new one, so the rest of a frame will not come.
    pub fn handle_break(&mut self) {
        if let Some(watch) = &mut self.watch {
            watch.flush();
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.handle_break();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let watch = self.watch.as_ref()?;
        let is_holding = watch.received.is_holding();
        is_holding.then(|| watch.heard.mono + SILENCE)
    }

    fn forget_closed_tracers(&mut self) {
        let Some(watch) = &mut self.watch else {
            return;
        };
        watch.tracers.retain(|tracer| !tracer.cuts.is_closed());
        if watch.tracers.is_empty() {
            self.watch = None;
        }
    }
}

impl Watch {
    fn learn(&mut self, feeds: &[FeedSetup]) {
        let devices = feeds.iter().map(|feed| &feed.source.device);
        self.units = devices.map(|device| device.unit()).collect();
        let has_echo = feeds.iter().any(|feed| feed.source.manners.echo);
        self.received.set_echo(has_echo);
    }

    fn flush(&mut self) {
        for cut in self.received.flush() {
            self.tell(self.heard.wall, TraceDirection::Received, &cut);
        }
    }

    fn tell(&self, time: Timestamp, direction: TraceDirection, cut: &Cut) {
        for tracer in &self.tracers {
            if self.concerns(tracer.source.device.unit(), cut) {
                // A tracer that falls behind misses frames, and holds nothing up.
                let _ = tracer.cuts.try_send(TracedCut {
                    time,
                    direction,
                    cut: cut.clone(),
                });
            }
        }
    }

    /// Only what is known to be another source's is kept from a tracer.
    fn concerns(&self, unit: u16, cut: &Cut) -> bool {
        let owner = cut.unit.filter(|owner| self.units.contains(owner));
        match (self.framing, self.asked) {
            (Framing::Dnp3, _) | (_, None) => owner.is_none_or(|owner| owner == unit),
            // Whatever follows a Modbus request stands where its reply should.
            (_, Some(asked)) => asked == unit || cut.kind == CutKind::Frame && owner == Some(unit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock;
    use crate::modbus::framing::rtu_frame;

    fn feeds() -> Vec<FeedSetup> {
        let text = "
channels: [{ name: c, listen: 'tcp://127.0.0.1:0' }]
outstations: [{ name: o, profile: base, channel: c }]
sources:
  - { name: one, modbus: 'tcp://127.0.0.1', framing: rtu, unit: 1 }
  - { name: two, modbus: 'tcp://127.0.0.1', framing: rtu, unit: 2 }";
        let plan = crate::tests::plan(text);
        let feed = |source: &Arc<Source>| FeedSetup {
            source: source.clone(),
            stats: Arc::default(),
            subscribers: Vec::new(),
        };
        plan.sources.iter().map(feed).collect()
    }

    fn watching(backlog: usize) -> (LineTrace, mpsc::Receiver<TracedCut>) {
        let feeds = feeds();
        let (cuts, traced) = mpsc::channel(backlog);
        let source = feeds[0].source.clone();
        let mut trace = LineTrace::default();
        trace.add(clock::now(), Tracer { source, cuts }, &feeds);
        (trace, traced)
    }

    #[tokio::test]
    async fn a_slow_reader_misses_frames_and_one_that_has_left_costs_nothing() {
        let (mut trace, traced) = watching(2);
        let request = rtu_frame(1, &[3, 0, 0, 0, 1]);
        for _ in 0..5 {
            trace.handle_sent(clock::now(), &request);
        }
        assert_eq!(traced.len(), 2);
        drop(traced);
        trace.handle_received(clock::now(), &[1, 3]);
        assert!(trace.watch.is_none());
    }

    #[tokio::test]
    async fn noise_goes_to_the_unit_that_was_asked_once_the_line_is_silent() {
        let (mut trace, mut traced) = watching(8);
        let now = clock::now();
        trace.handle_sent(now, &rtu_frame(2, &[3, 0, 0, 0, 1]));
        trace.handle_received(now, &[0xEE]);
        trace.handle_sent(now, &rtu_frame(1, &[3, 0, 0, 0, 1]));
        trace.handle_received(now, &[0xFF]);
        assert_eq!(traced.try_recv().unwrap().cut.unit, Some(1));
        trace.handle_timeout(now.mono);
        assert!(traced.is_empty());
        trace.handle_timeout(trace.deadline().unwrap());
        assert_eq!(traced.try_recv().unwrap().cut.octets, [0xFF]);
        assert_eq!(trace.deadline(), None);
    }
}
