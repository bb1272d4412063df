//! A point goes offline only for a fault of its own block or device that retries cannot hide, and
//! always while its source is off scan.

use std::collections::BTreeMap;

use super::{Feat, Model, devices_on};
use crate::tests::seeded::Millis;
use crate::tests::seeded::habits::Habit;
use crate::tests::seeded::site::{DEVICES, Origin, SOURCE_TIMEOUT};

/// How long a fault can take to show: a select holds the polls back, and then the retries run out.
const MEMORY: Millis = 8000;
/// After this long without a fault, no reply is still on its way.
const CALM: Millis = 2500;

#[derive(Default)]
pub struct Outages {
    /// For each device, the latest fault that may take it down whatever its retries.
    pub grave: [Option<Millis>; DEVICES.len()],
    /// For each device, when each message was lost. Each may cost one try.
    losses: [Vec<Millis>; DEVICES.len()],
    /// When each input's block was last refused.
    refusals: BTreeMap<Origin, Millis>,
    /// For each device, when it said that it was busy.
    busy: [Vec<Millis>; DEVICES.len()],
    off_scan: [Option<Millis>; DEVICES.len()],
    /// For each station, the origin of each input that was online at the latest look.
    online: BTreeMap<usize, Vec<Option<Origin>>>,
}

impl Model {
    pub fn lose_message(&mut self, device: usize) {
        self.delay_line(DEVICES[device].line);
        self.outages.losses[device].push(self.now);
    }

    /// Call when a device says that it is busy. It has as long as its retries would take.
    pub fn is_busy_too_long(&mut self, device: usize) -> bool {
        let patience = (self.habits().retries + 1) * SOURCE_TIMEOUT;
        let now = self.now;
        let times = &mut self.outages.busy[device];
        times.retain(|&at| now < at + patience + CALM);
        times.push(now);
        times[0] + patience <= now
    }

    pub fn refuse_block(&mut self, origin: Origin) {
        self.outages.refusals.insert(origin, self.now);
    }

    /// As after the device's restart, the host will know again only the events that have a time.
    pub fn take_off_scan(&mut self, device: usize) {
        self.outages.off_scan[device].get_or_insert(self.now);
        self.reboot_device(device);
        self.trouble_device(device);
    }

    pub fn put_on_scan(&mut self, device: usize) {
        self.outages.off_scan[device] = None;
    }

    pub fn is_line_calm(&self, line: usize) -> bool {
        devices_on(line).all(|device| self.troubled[device] + CALM < self.now)
    }

    pub fn check_stale_frame_had_cause(&mut self, device: usize) {
        assert!(
            !self.is_line_calm(DEVICES[device].line),
            "the host lost count of its frames to {}",
            DEVICES[device].name
        );
        self.lose_message(device);
    }

    /// Whether each of a station's inputs is online.
    pub fn see_inputs(&mut self, station: usize, are_online: &[bool]) {
        let bound = self.layout().stations[station].inputs.clone();
        let before = self.outages.online.remove(&station).unwrap_or_default();
        let mut online = Vec::new();
        for (point, (origin, &is_online)) in bound.into_iter().zip(are_online).enumerate() {
            online.push(origin.filter(|_| is_online));
            let Some(origin) = origin else { continue };
            if self.outages.off_scan[origin.device].is_some_and(|since| since < self.now) {
                assert!(!is_online, "{origin:?} is online, and off scan");
                self.achieve(Feat::OffScanMarked);
            }
            if before.get(point) != Some(&Some(origin)) {
                continue;
            }
            let has_cause = self.may_be_offline(origin);
            assert!(
                is_online || has_cause,
                "{origin:?} went offline for no reason"
            );
            if !has_cause && self.recent_losses(origin.device) > 0 {
                self.achieve(Feat::LossHidden);
            }
        }
        self.outages.online.insert(station, online);
    }

    /// The station's points start afresh when it comes back.
    pub(super) fn forget_inputs(&mut self, station: usize) {
        self.outages.online.remove(&station);
    }

    fn recent_losses(&self, device: usize) -> u64 {
        let losses = self.outages.losses[device].iter();
        losses.filter(|&&at| self.now < at + MEMORY).count() as u64
    }

    fn may_be_offline(&self, origin: Origin) -> bool {
        let is_recent = |at: Option<Millis>| at.is_some_and(|at| self.now < at + MEMORY);
        let spec = &DEVICES[origin.device];
        let mut spare_tries = self.habits().retries;
        // A second silence may send the last retry to the other address.
        if self.habits().has(Habit::MuteFirstAddress) && spec.is_on_network() {
            spare_tries = spare_tries.min(1);
        }
        self.recent_losses(origin.device) > spare_tries
            || is_recent(self.outages.grave[origin.device])
            || is_recent(self.outages.refusals.get(&origin).copied())
            || spec.is_dnp3() && is_recent(self.disk_troubled())
    }
}
