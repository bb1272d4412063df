//! Where a session's faults on demand meet its frames, its controls and its clock.

use super::wire::Transmit;
use super::{Service, Session};
use crate::outstation::faults::{FaultKind, Faults, Injector, Mishap, Struck};
use crate::protocol::app::Status;
use crate::protocol::link::Frame;
use crate::protocol::time::{Now, Shift};

impl Session {
    /// These faults take the place of any others. From now on, after each `handle_*` method, drain
    /// `poll_mishap`, `poll_faulty_transmit` in place of `poll_transmit`, and `poll_struck`.
    pub fn handle_faults(&mut self, mut injector: Injector) {
        if let Some(earlier) = self.injector.take() {
            injector.succeed(*earlier);
        }
        self.injector = Some(Box::new(injector));
        // The counters are there before the first fault, so that a scrape sees them rise.
        self.stats.faults.get_or_init(Box::default);
        self.publish();
    }

    pub fn handle_mishap(&mut self, mishap: Mishap) {
        if let Some(injector) = &mut self.injector {
            injector.handle_mishap(mishap);
        }
    }

    pub fn has_injector(&self) -> bool {
        self.injector.is_some()
    }

    /// The next mishap that is due. The session sees to a restart, and its owner to the others.
    pub fn poll_mishap(&mut self, now: Now) -> Option<Mishap> {
        let injector = self.injector.as_mut()?;
        let mishap = injector.poll_mishap()?;
        injector.note(mishap.kind(), &[]);
        if mishap == Mishap::Restart {
            self.handle_restart(now, self.terms.settings.restart.delay(false));
        }
        Some(mishap)
    }

    pub fn poll_faulty_transmit(&mut self, now: Now) -> Option<Transmit> {
        let fresh = self.poll_transmit();
        let injector = self.injector.as_mut()?;
        if self.service == Service::Stopping {
            injector.end_delay();
        }
        if let Some(Transmit { bytes, asked }) = fresh {
            injector.handle_transmit(now.mono, bytes, asked);
        }
        loop {
            let (bytes, asked) = self.injector.as_mut()?.poll_transmit(now.mono)?;
            if !bytes.is_empty() {
                return Some(Transmit { bytes, asked });
            }
            // A slow line never reports what was dropped, and the confirm timers wait for that.
            if self.wire.as_ref()?.turnaround.is_some() {
                self.handle_sent(now.mono);
            }
        }
    }

    /// The next fault that has struck. It has been counted.
    pub fn poll_struck(&mut self) -> Option<Struck> {
        let struck = self.injector.as_mut()?.poll_struck()?;
        let counts = self.stats.faults.get_or_init(Box::default);
        counts.0[struck.kind as usize].increment();
        Some(struck)
    }

    pub(super) fn faults(&self) -> Option<&Faults> {
        self.injector.as_deref().map(Injector::faults)
    }

    /// Whether silence keeps this frame from being heard.
    pub(super) fn silences(&mut self, frame: &Frame) -> bool {
        match &mut self.injector {
            Some(injector) if injector.faults().silent => {
                injector.note(FaultKind::Silent, &frame.encode());
                true
            }
            _ => false,
        }
    }

    /// The status with which a fault refuses a request's controls.
    pub(super) fn refuse_by_fault(&mut self) -> Option<Status> {
        let injector = self.injector.as_mut()?;
        let failure = injector.faults().control_status?;
        injector.note(FaultKind::ControlStatus, &[]);
        Some(failure.0)
    }

    /// The master's clock, as its responses show it.
    pub(super) fn shown_clock(&self) -> Shift {
        match self.faults() {
            Some(faults) => self.clock.shift.skewed(faults.clock_skew.0),
            None => self.clock.shift,
        }
    }

    pub(super) fn forget_held(&mut self) {
        if let Some(injector) = &mut self.injector {
            injector.handle_connection_change();
        }
    }
}
